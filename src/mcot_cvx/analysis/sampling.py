"""Standard errors of an optimum whose source is a sample, and the tests of whether they exist.

`influences` says how each row moves a quantity, and `spreads` adds up the squares. That needs the optimum to be smooth
in the rows' weights. It is not where the sample moves constraint rows that the plan cannot move (a tie), and, but for
the value, where it moves a weakly active row (a kink). See `optimum` for both.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mcot_cvx.analysis.covariances import feature_covariance
from mcot_cvx.analysis.influences import Lines, Quotients
from mcot_cvx.analysis.optimum import LEAK, Optimum, limits_of, linearised, problem_behind, sharpened, with_moments
from mcot_cvx.analysis.spreads import Influence, Samples, groups_key
from mcot_cvx.config import refusing_memory_errors
from mcot_cvx.errors import ModelError
from mcot_cvx.lowering.answer import Answer
from mcot_cvx.lowering.chunk import chunk_bytes
from mcot_cvx.lowering.gibbs import Tilt
from mcot_cvx.lowering.merging import merged_limits, smallest
from mcot_cvx.lowering.program import Limits, Program
from mcot_cvx.model.constraints import Requirement
from mcot_cvx.model.data import Array, listing, suggestion
from mcot_cvx.model.expressions import Constant, Index, Ufunc, as_expression
from mcot_cvx.model.grouping import Grouping
from mcot_cvx.model.labels import labelled, member_text, size_of
from mcot_cvx.model.moment_values import filled_moment, is_empty, means_in
from mcot_cvx.model.moments import E, Mean, Moment
from mcot_cvx.model.ratios import denominator_of
from mcot_cvx.model.tree import walk
from mcot_cvx.problem import BaseProblem
from mcot_cvx.results.solution import Record, Solution, record_of
from mcot_cvx.runtime import serial_blas
from mcot_cvx.spaces.kinds import tilted_sums

_USE = "sampling_error()"
_STILL = 1e-5  # of a constraint row's size: a smaller spread over the rows of the source is the solver's tolerance
_ON_BOUND = 10  # tolerances, within which a row of a solution that was not sharpened is on its bound
_FLAT_DUAL = (
    1e-3  # of the value's error: a dual that falls by less, as that error doubles, does not fix the multipliers
)
_MOST_TIES = 8  # the flattest directions, along which the dual is tried
_VAGUE = 0.75  # a denominator's error over its value: it is about 1 if one row meets a condition, and 0.71 if two do
_SAME = 1e-3  # relative: errors on the two sides of a kink that are this close are one


@refusing_memory_errors(_USE)
def sampling_error(solution: Solution, of: str | Moment | None = None) -> Any:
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
    float or Series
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
    (0.41, 0.08)
    """
    problem = problem_behind(solution, _USE)
    _require_influence(solution, of)
    record = record_of(solution)
    limits = limits_of(solution, _USE)
    with serial_blas():
        if of is None:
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


def _sides(limits: Limits) -> list[Moment]:
    return [side for entry in limits.program.declaration.requirements for side in entry.sides]


def _samples(program: Program, tilt: Tilt, limits: Limits, lines: Lines) -> Samples:
    """Refuses a group of one row, in a constraint or in any mean, and a condition that only one row meets."""
    checked: list[tuple[str, Mean, Array | bool]] = []
    for entry in limits.program.declaration.requirements:
        checked += [(entry.title, *found) for mean in means_in(*entry.sides) for found in _groups_in(mean)]
    checked += [(f"`{mean}`", mean, True) for mean in lines.quotients.means]
    samples = Samples(program, tilt, [mean for _, mean, _ in checked])
    for title, mean, is_used in checked:
        is_alone = (samples.group_sizes[groups_key(mean)] == 1) & is_used
        if is_alone.any():
            raise ModelError(
                f"There is no sampling error: {title} has a group of one row"
                f"{member_text(mean.indexes[:1], int(is_alone.argmax()))}, and one row shows nothing of its group's "
                "spread. Merge small groups. What must hold for each row belongs in allowed= or in the cost."
            )
    for node, (numbers, values) in zip(lines.quotients.divided, lines.denominators, strict=True):
        for members in _batches(numbers.size, lines):
            weights = _columns(lines.height, numbers.ravel()[members], 1 / values.ravel()[members])
            is_vague = samples.errors(lines.influence(weights, samples), numbers.size) > _VAGUE
            if is_vague.any():
                raise ModelError(
                    f"There is no sampling error: the denominator of `{node}` is about as small as its own error"
                    f"{member_text(node.factor_indexes, int(members[is_vague.argmax()]))}, as when only one row meets "
                    "a condition. Merge small groups, or widen the condition."
                )
    return samples


def _batches(count: int, lines: Lines) -> list[Array]:
    """The numbers of so many quantities, as many at a time as have room for a column of weights each."""
    width = max(1, int(chunk_bytes() // (8 * max(*lines.matrix.shape, lines.slopes.shape[1]))))
    return np.split(np.arange(count), np.arange(width, count, width))


def _columns(height: int, places: Array, values: Array) -> Array:
    """A column for each member, with its values at its places. The last axis of both runs over the members."""
    columns = np.zeros((height, places.shape[-1]))
    columns[places, np.arange(places.shape[-1])] = values
    return columns


def _groups_in(mean: Mean) -> Iterator[tuple[Mean, Array | bool]]:
    """A mean on the groups of its `by=`, and on those of each `x.team == index` in it; and which of them it reads."""
    if mean.by is not None:
        yield mean, True
    for node in walk(mean.expression):
        if not (isinstance(node, Ufunc) and node.function is np.equal and node.indexes):
            continue
        for key, labels in (node.children, node.children[::-1]):
            if (
                key.source is not None
                and key.choice is None
                and not key.indexes
                and isinstance(labels, Index | Constant)
            ):
                with suppress(ModelError):  # a key that is missing in some rows
                    grouping = Grouping([key])
                    is_used = grouping.index.labels.isin(labels.values.ravel())
                    yield Mean(as_expression(1.0), grouping, True, mean.part), is_used


def _of_value(record: Record, limits: Limits, tol: float) -> float:
    answer = record.plan.answer
    quotients = Quotients(limits.program.declaration, _sides(limits))
    program, _ = with_moments(limits.program, quotients.denominators)
    lines = Lines(program, _sides(limits), quotients, record.value_of)
    tilt = Tilt(lines.matrix.T @ lines.padded(answer.multipliers), answer.epsilon)
    samples = _samples(program, tilt, limits, lines)
    on_features, _, on_groups = lines.influence(answer.multipliers[:, None], samples)
    of_denominators = on_features - tilt.coefficients[:, None]  # the soft minimum holds the rest
    error = float(samples.errors(Influence(of_denominators, np.ones(1), on_groups))[0])
    if _treats_rows_unlike(limits):
        _require_fixed_multipliers(answer, limits, lines, program, error, tol)
    return error


def _treats_rows_unlike(limits: Limits) -> bool:
    """Otherwise every row can give the constraints the same means, and what one sample can meet, any can."""
    declaration = limits.program.declaration
    if declaration.choice.space != "table":
        return bool(declaration.requirements)
    if any(mean.by is not None or mean.expression.source is not None for mean in means_in(*_sides(limits))):
        return True
    return limits.program.summary.cells < len(declaration.source) * len(declaration.choice)


def _require_fixed_multipliers(
    answer: Answer, limits: Limits, lines: Lines, wider: Program, error: float, tol: float
) -> None:
    """Refuse if the multipliers can move, at no loss in the dual, so far that the value's error is another.

    At a small epsilon the covariance is flat in many directions that the dual rules out within a short step. At zero
    there is no covariance, and that of a wide kernel shows the rows that depend on each other.
    """
    program = limits.program
    slack = limits.bounds - program.matrix @ answer.means
    sizes = _row_sizes(limits)
    rows = np.flatnonzero(program.is_linear & (np.abs(slack) <= _ON_BOUND * tol * sizes + limits.rounding))
    if not len(rows):
        return
    left = slack[rows] / sizes[rows]
    multipliers = answer.multipliers if answer.epsilon else np.zeros(len(sizes))
    tilt = Tilt(multipliers @ program.matrix, answer.epsilon or program.summary.largest_cost or 1.0)
    picks = sparse.csr_array((1 / sizes[rows], rows, np.arange(len(rows) + 1)), shape=(len(rows), len(sizes)))
    with feature_covariance(merged_limits(limits), tilt, True) as covariance:
        flat = covariance.inverse(picks @ program.matrix, left, np.zeros(len(rows))).flat()
    directions = picks.T @ flat
    if not flat.size:
        return
    samples = _samples(wider, Tilt(lines.matrix.T @ lines.padded(multipliers), tilt.epsilon), limits, lines)
    moves = _moves(lines, samples, directions)
    population = smallest(program).population.for_passes(tilt.epsilon)

    def dual(change: Array) -> float:
        moved = Tilt(tilt.coefficients + change @ program.matrix, tilt.epsilon)
        log_partition = population.sum(tilted_sums, moved, False).log_partition
        return float(-tilt.epsilon * log_partition - change[rows] @ limits.bounds[rows])

    unit = max(error, _FLAT_DUAL * min(tilt.epsilon, program.small_cost))
    for tie in np.flatnonzero(moves)[:_MOST_TIES]:
        step = directions[:, tie] * unit / moves[tie]
        if dual(0 * step) - max(dual(step), dual(-step)) < _FLAT_DUAL * unit:
            raise _tied(_titles(limits, directions[:, tie] * sizes))


def _row_sizes(limits: Limits) -> Array:
    """Of what the plan can change in each constraint row or, where that is nothing, of what the sample can."""
    program = limits.program
    sizes = np.where(program.spread > 0, program.spread, program.constant_sizes)
    return np.where(sizes > 0, sizes, 1.0)


def _moves(lines: Lines, samples: Samples, directions: Array) -> Array:
    """The standard error of some combinations of the constraint rows under a kernel that stays, or 0 if it is none."""
    if not directions.shape[1]:
        return np.zeros(0)
    errors = samples.errors(lines.influence(directions, samples), directions.shape[1])
    return np.where(errors * samples.size**0.5 > _STILL, errors, 0.0)


def _titles(limits: Limits, weights: Array) -> str:
    """The constraints that take part in a combination of the rows."""
    program = limits.program
    is_part = np.abs(weights) > 1e-3 * np.abs(weights).max()
    entries = [entry for entry in program.declaration.requirements if is_part[program.spans[entry.name]].any()]
    return " and ".join(entry.title for entry in entries[:3])


def _tied(names: str, more: str = "") -> ModelError:
    return ModelError(
        f"There is no sampling error, since another sample could break {names} in a way that no plan can mend. "
        "Bounds depend on each other through the source, or one is on the edge of what these rows can do. Bound means "
        f"in place of totals, write a bound that comes from the source as a moment, or make it Soft and move it.{more}"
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
    moments = [*_sides(limits), *costs, *parts]
    quotients = Quotients(declaration, moments)
    count = size_of(of.indexes)
    answer = sharpened(problem, solution, limits)
    needed = [*parts, *quotients.all, *quotients.denominators]
    with linearised(problem, limits, answer, needed, few_solves=count == 1) as optimum:
        record = replace(record_of(solution), plan=optimum.plan)
        response = _Response(optimum, limits, Lines(optimum.plan.program, moments, quotients, record.value_of))
        response.require_no_tie(optimum)
        numbers = len(limits.bounds) + len(costs) + np.arange(len(parts) * count).reshape(len(parts), count)
        if isinstance(of, Moment):
            asked = _of_moment(of, numbers, record)
        else:
            asked = _of_multipliers(of, numbers, record, optimum, limits)
        errors = response.errors(optimum, asked)
        if optimum.stiffer is not None:
            others = response.errors(optimum.stiffer, asked)
            if not np.allclose(errors, others, rtol=_SAME, atol=LEAK * np.nan_to_num(errors).max(), equal_nan=True):
                raise _kinked(_titles(limits, 1.0 * ~limits.program.is_linear))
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
        self._limits = limits
        self._rows = len(limits.bounds)
        self._lines = lines
        multipliers = lines.padded(answer.multipliers[: self._rows])
        self._tilt = Tilt(lines.matrix.T @ multipliers, answer.epsilon)
        self._samples = _samples(program, self._tilt, limits, lines)
        self._tilt_slopes = lines.slopes.T @ multipliers
        self._quotients = program.recipe.features.linear_map(lines.quotients.all, program.declaration.source)

    def require_no_tie(self, optimum: Optimum) -> None:
        is_binding = np.ones(len(optimum.side), dtype=bool)
        if not len(is_binding) or not _treats_rows_unlike(self._limits):
            return
        flat = optimum.inverse(is_binding).flat()
        directions = (optimum.picks.T @ flat)[: self._rows]
        # A row that no plan can change has no size of its own in the optimum.
        sizes = np.where(self._limits.program.spread > 0, optimum.sizes[:-1], _row_sizes(self._limits))
        lengths = np.linalg.norm(directions * sizes[:, None], axis=0)
        moves = _moves(self._lines, self._samples, directions / np.maximum(lengths, 1.0))
        if moves.any():
            more = " If the plan is all but a linear programme's, a larger epsilon may do."
            raise _tied(_titles(self._limits, directions[:, moves.argmax()] * sizes), more)

    def errors(self, optimum: Optimum, asked: _Asked) -> Array:
        count = asked.lines.shape[1]
        batches = _batches(count, self._lines)
        times = optimum.covariance.times
        # `A C`, if that takes fewer products than one for each member, and no more room than a batch.
        responses = None
        if len(optimum.side) < len(batches[0]):
            responses = times(optimum.active.T @ np.eye(len(optimum.side))).T
        is_kinked = self._are_weak_rows_moved(optimum)
        errors = np.empty(count)
        for members in batches:
            lines, on_lines, rows, on_multipliers = (part[:, members] for part in asked)
            weights = _columns(self._lines.height, lines, np.nan_to_num(on_lines))
            own = self._lines.matrix.T @ weights
            pushed = self._tilt.epsilon * (optimum.picks @ _columns(self._rows + 1, rows, on_multipliers))
            moved = optimum.active @ times(own) if responses is None else responses @ own
            adjoint = optimum.solve(moved - pushed)
            if is_kinked:
                _require_no_force(optimum, own, pushed, adjoint)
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
        return bool(self._samples.errors(influence)[0] * self._samples.size**0.5 > _STILL)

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


def _require_no_force(optimum: Optimum, own: Array, pushed: Array, adjoint: Array) -> None:
    """Refuse if a weakly active row would change the solution, were it held: if the adjoint leaves it a residual."""
    times = optimum.covariance.times
    moved = times(own)
    forces = (optimum.active @ (moved - times(optimum.active.T @ adjoint)) - pushed) * ~optimum.is_held[:, None]
    sizes = np.sqrt(np.abs(np.einsum("fk,fk->k", own, moved))) + np.abs(pushed).max(axis=0)
    is_felt = (np.abs(forces) > LEAK * sizes).any(axis=0)
    if is_felt.any():
        raise _kinked(optimum.names(forces[:, is_felt.argmax()]))


def _kinked(names: str) -> ModelError:
    return ModelError(
        f"There is no sampling error: {names} is on the point of binding, so it would bind in some samples and not in "
        "others. Move its bound to the side that you mean, or make it an equality. The value still has its error."
    )
