"""Standard errors of an optimum whose source is a sample.

`influences` says how each row moves a quantity, `spreads` adds up the squares, and `regularity` refuses where they
would mean nothing.
"""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from mcot_cvx.analysis.influences import Lines, Quotients, columns_of
from mcot_cvx.analysis.optimum import LEAK, Optimum, limits_of, linearised, problem_behind, sharpened, with_moments
from mcot_cvx.analysis.regularity import (
    STILL,
    checked_samples,
    kinked,
    require_fixed_multipliers,
    require_no_force,
    require_no_tie,
    sides_of,
    titles_in,
)
from mcot_cvx.analysis.spreads import Influence
from mcot_cvx.config import refusing_memory_errors
from mcot_cvx.errors import ModelError
from mcot_cvx.lowering.gibbs import Tilt
from mcot_cvx.lowering.program import Limits
from mcot_cvx.model.constraints import Requirement
from mcot_cvx.model.data import Array, listing, suggestion
from mcot_cvx.model.labels import labelled, member_text, size_of
from mcot_cvx.model.moment_values import filled_moment, is_empty
from mcot_cvx.model.moments import E, Moment
from mcot_cvx.model.ratios import denominator_of
from mcot_cvx.problem import BaseProblem
from mcot_cvx.results.solution import Record, Solution, record_of
from mcot_cvx.runtime import serial_blas

_USE = "sampling_error()"
_SAME = 1e-3  # relative: errors on the two sides of a kink that are this close are one


@refusing_memory_errors(_USE)
def sampling_error(
    solution: Solution, of: str | Moment | None = None
) -> float | pd.Series | tuple[float | pd.Series, ...]:
    """The standard error of an optimum, if the source's rows are an independent sample of a population.

    It says how much the answer would vary if as many rows were drawn afresh and the problem solved again. It is the
    sandwich estimate: `n / (n - 1) Σ w_i² (h_i - h̄)²` is the variance, with `h_i` the influence of row `i`.

    Weights are sampling weights, so a row is one observation whatever its weight. Their sum is held fixed, as the known
    size of the population in `total`. The shares of the groups of `by=` vary with the sample, and so does a bound that
    is a moment of the source. Each part of a `Joint` is a sample of its own.

    Parameters
    ----------
    solution
        What `Problem.solve` or `Joint.solve` returned.
    of
        The name of a constraint or a penalty, for its multipliers; or any moment, constrained or not. By default the
        error is that of `solution.value`.

    Returns
    -------
    float, Series or tuple
        Labelled like `solution.duals[of]` or `solution.evaluate(of)`.

    Raises
    ------
    ModelError
        The error does not exist: with one row, or a group of one; under constraints that another sample could not
        meet; for multipliers that are not unique; and for multipliers and moments at `epsilon=0` or beside a limit on
        the point of binding. A solution of `method="sampled"` is refused too.

    Examples
    --------
    >>> x, y = mc.Source({"p": np.linspace(0, 1, 100)}), mc.Choice({"p": [0.0, 1.0]})
    >>> problem = mc.Problem(x, y, cost=(x.p - y.p) ** 2, constraints={"cap": mc.E(y.p) <= 0.3}, epsilon=0.1)
    >>> solution = problem.solve()
    >>> round(solution.duals["cap"], 2), round(mc.sampling_error(solution, "cap"), 2)
    (0.4, 0.08)
    """
    problem = problem_behind(solution, _USE)
    _require_influence(solution, of)
    record = record_of(solution)
    limits = limits_of(solution, _USE)
    with serial_blas():
        if of is None:
            _require_no_tie_in_sets(problem, solution, limits)
            return _of_value(record, limits, solution.stats.tol)
        if isinstance(of, str):
            entry = _named(limits.program.declaration.requirements, of)
            return labelled(_by_adjoint(problem, solution, limits, entry), entry.indexes, of)
        moment = filled_moment(record.declaration.bind(of, f"The argument of {_USE}"), record.parameters)
        return labelled(_by_adjoint(problem, solution, limits, moment), moment.indexes)


def _require_influence(solution: Solution, of: object) -> None:
    if solution.stats.method == "sampled":
        raise ModelError(
            f"{_USE} needs an exact solution for the rows of a Source, and this one is from method='sampled'. Its "
            "value_stderr and duals_stderr are Monte Carlo errors. For the error of a sample, solve it by 'dual'."
        )
    if record_of(solution).plan.answer.kernel_multipliers is not None:
        raise ModelError(
            "This plan pays a huge cost that stands for a ban, beside which a sampling error is lost in rounding. "
            "Forbid such cells with allowed=, and make the constraint that needs them Soft."
        )
    if of is not None and not solution.epsilon > 0:
        raise ModelError(
            "At epsilon=0, or under a kl_budget that does not bind, the plan and the multipliers jump as the sample "
            "changes, so only the value has a sampling error. Make epsilon positive."
        )


def _named(requirements: Sequence[Requirement], name: str) -> Requirement:
    by_name = {entry.name: entry for entry in requirements}
    if name not in by_name:
        known = list(by_name)
        raise ModelError(
            f"There is no constraint or penalty {name!r}.{suggestion(name, known)} The problem has "
            f"{listing(known) if known else 'none'}. For the error of the value, leave `of` out."
        )
    return by_name[name]


def _of_value(record: Record, limits: Limits, tol: float) -> float:
    answer = record.plan.answer
    quotients = Quotients(limits.program.declaration, sides_of(limits))
    program, _ = with_moments(limits.program, quotients.denominators)
    lines = Lines(program, sides_of(limits), quotients, record.value_of)
    tilt = Tilt(lines.matrix.T @ lines.padded(answer.multipliers), answer.epsilon)
    samples = checked_samples(program, tilt, limits, lines)
    on_features, _, on_groups = lines.influence(answer.multipliers[:, None], samples)
    of_denominators = on_features - tilt.coefficients[:, None]  # the soft minimum holds the rest
    error = float(samples.errors(Influence(of_denominators, np.ones(1), on_groups))[0])
    require_fixed_multipliers(answer, limits, lines, program, error, tol)
    return error


def _require_no_tie_in_sets(problem: BaseProblem, solution: Solution, limits: Limits) -> None:
    """Only the linearised optimum knows which rows of a `Convex` bind. The value's error itself does not need it."""
    declaration = limits.program.declaration
    if not solution.epsilon > 0 or all(entry.kind != "convex" for entry in declaration.requirements):
        return
    quotients = Quotients(declaration, sides_of(limits))
    with ExitStack() as stack:
        try:
            needed = [*quotients.all, *quotients.denominators]
            optimum = stack.enter_context(linearised(problem, limits, record_of(solution).plan.answer, needed, True))
        except ModelError:  # it has no second derivatives
            return
        _Response(
            optimum, limits, Lines(optimum.plan.program, sides_of(limits), quotients, record_of(solution).value_of)
        )


class _Asked(NamedTuple):
    """Each member of what is asked, to first order: `G` and `e`. The last axis of each array runs over the members."""

    lines: Array  # their numbers
    on_lines: Array
    rows: Array  # of the constraints
    on_multipliers: Array


def _by_adjoint(problem: BaseProblem, solution: Solution, limits: Limits, of: Requirement | Moment) -> Array:
    declaration = limits.program.declaration
    parts = _affine_parts(of)
    costs = [E(declaration.cost)] if problem.kl_budget is not None else []
    moments = [*sides_of(limits), *costs, *parts]
    quotients = Quotients(declaration, moments)
    count = size_of(of.indexes)
    answer = sharpened(problem, solution, limits)
    needed = [*parts, *quotients.all, *quotients.denominators]
    with linearised(problem, limits, answer, needed, few_solves=count == 1) as optimum:
        record = replace(record_of(solution), plan=optimum.plan)
        response = _Response(optimum, limits, Lines(optimum.plan.program, moments, quotients, record.value_of))
        numbers = len(limits.bounds) + len(costs) + np.arange(len(parts) * count).reshape(len(parts), count)
        if isinstance(of, Moment):
            asked = _of_moment(of, numbers, record)
        else:
            asked = _of_multipliers(of, numbers, record, optimum, limits)
        errors = response.errors(optimum, asked)
        if optimum.stiffer is not None:
            others = response.errors(optimum.stiffer, asked)
            if not np.allclose(errors, others, rtol=_SAME, atol=LEAK * np.nan_to_num(errors).max(), equal_nan=True):
                raise kinked(titles_in(limits, 1.0 * ~limits.program.is_linear))
        return errors


def _affine_parts(of: Requirement | Moment) -> list[Moment]:
    """The moments on which it depends, besides multipliers. Each has its indexes."""
    if isinstance(of, Moment):
        return [of] if of.is_affine else list(of.children)
    denominator = denominator_of(of.sides)
    return [] if denominator is None else [denominator]


def _of_moment(moment: Moment, lines: Array, record: Record) -> _Asked:
    """A ratio `r = N / D` moves as `(N - r D) / D` does. Where it has no value, its weights are NaN."""
    weights = np.ones(lines.shape)
    if not moment.is_affine:
        numerators, denominators = (record.value_of(part).ravel() for part in moment.children)
        denominators = np.where(is_empty(denominators), np.nan, denominators)
        weights = np.array([1 / denominators, -numerators / denominators**2])
    return _Asked(lines, weights, lines[:0], weights[:0])


def _of_multipliers(entry: Requirement, lines: Array, record: Record, optimum: Optimum, limits: Limits) -> _Asked:
    """Refuses those that are not unique. A dual is the sum of its sides' multipliers, times any ratio's denominator."""
    span = limits.program.spans[entry.name]
    rows = np.arange(span.start, span.stop).reshape(len(entry.sides), -1)
    factors = 1.0 * limits.is_live[rows]
    ties = (optimum.picks.T @ optimum.flat()) * optimum.sizes[:, None]
    is_free = (np.abs((ties[rows] * factors[..., None]).sum(axis=0)) > LEAK).any(axis=1)
    if is_free.any():
        raise ModelError(
            f"The multiplier of {entry.title}{member_text(entry.indexes, int(is_free.argmax()))} is not unique, or "
            "infinite, so it has no sampling error. Constraints that bind depend on each other, as the shares of a "
            "pinned marginal do, or a bound is on the edge of the feasible set. Leave out a member that the others "
            "imply, or move that bound. The value and any moment still have their errors."
        )
    for denominator in _affine_parts(entry):
        factors *= record.value_of(denominator).ravel()
    multipliers = optimum.plan.answer.multipliers[rows].sum(axis=0)
    return _Asked(lines, np.broadcast_to(multipliers, lines.shape), rows, factors)


class _Response:
    """The adjoint of the sample. The lines start with the constraint rows and, under a KL budget, the cost."""

    def __init__(self, optimum: Optimum, limits: Limits, lines: Lines) -> None:
        program = optimum.plan.program
        answer = optimum.plan.answer
        self._rows = len(limits.bounds)
        self._lines = lines
        multipliers = lines.padded(answer.multipliers[: self._rows])
        self._tilt = Tilt(lines.matrix.T @ multipliers, answer.epsilon)
        self._samples = checked_samples(program, self._tilt, limits, lines)
        require_no_tie(optimum, limits, lines, self._samples)
        self._tilt_slopes = lines.slopes.T @ multipliers
        self._quotients = program.recipe.features.linear_map(lines.quotients.all, program.declaration.source)

    def errors(self, optimum: Optimum, asked: _Asked) -> Array:
        count = asked.lines.shape[1]
        batches = self._lines.batches(count)
        times = optimum.covariance.times
        # `A C`, if that takes fewer products than one for each member, and no more room than a batch.
        responses = None
        if len(optimum.side) < len(batches[0]):
            responses = times(optimum.active.T @ np.eye(len(optimum.side))).T
        is_kinked = self._are_weak_rows_moved(optimum)
        errors = np.empty(count)
        for members in batches:
            lines, on_lines, rows, on_multipliers = (part[:, members] for part in asked)
            weights = columns_of(self._lines.height, lines, np.nan_to_num(on_lines))
            own = self._lines.matrix.T @ weights
            pushed = self._tilt.epsilon * (optimum.picks @ columns_of(self._rows + 1, rows, on_multipliers))
            moved = optimum.active @ times(own) if responses is None else responses @ own
            adjoint = optimum.solve(moved - pushed)
            if is_kinked:
                require_no_force(optimum, own, pushed, adjoint)
            errors[members] = self._samples.errors(self._influence(optimum, weights, adjoint), count)
        return np.where(np.isnan(asked.on_lines).any(axis=0), np.nan, errors)

    def _are_weak_rows_moved(self, optimum: Optimum) -> bool:
        """Whether another sample would take some of them off their bounds, were they left out."""
        is_weak = ~optimum.is_held
        if not is_weak.any():
            return False
        mixture = is_weak[:, None] * np.random.default_rng(0).uniform(1, 2, (len(is_weak), 1))
        adjoint = optimum.solve(optimum.active @ optimum.covariance.times(optimum.active.T @ mixture))
        influence = self._influence(optimum, np.zeros((self._lines.height, 1)), adjoint - mixture)
        return bool(self._samples.errors(influence)[0] * self._samples.size**0.5 > STILL)

    def _influence(self, optimum: Optimum, weights: Array, adjoint: Array) -> Influence:
        """That of `v = G - u'A`, with `G` as weights on the lines and `u` on the binding rows."""
        pulls: Array | float = 0.0
        if self._tilt_slopes.any():
            covariances = optimum.covariance.times(self._lines.matrix.T @ weights - optimum.active.T @ adjoint)
            pulls = self._tilt_slopes[:, None] * (self._quotients @ covariances) / self._tilt.epsilon
        by_row = optimum.picks.T @ adjoint
        on_budget = by_row[-1]
        weights = weights - self._lines.padded(by_row[:-1])
        if on_budget.any():  # a row's divergence is `(φ - cost - z · f) / ε`
            weights[self._rows] = -on_budget
        on_features, _, on_groups = self._lines.influence(weights, self._samples, pulls)
        return Influence(on_features - np.outer(self._tilt.coefficients, on_budget), on_budget, on_groups)
