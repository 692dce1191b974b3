"""Derivatives of the optimum by the implicit function theorem, and the tests of whether they exist.

The optimal kernel is `T ∝ q exp(-(cost + λ · f) / ε)`. Let `A` map the features to the constraint rows that are on
their bounds, and let `C` be the features' mean conditional covariance. A change in `λ` moves the features' means by
`dm = -C A' dλ / ε`, and those rows stay on their bounds if `A dm = db`. So

    d value = -λ · db,    dm = C A' (A C A')^+ db.

There is no derivative at a *tie*, where `db` leaves the range of `A C A'`. A moment has none at a *kink*, where a
weakly active row, on its bound with a multiplier at the end of its range, binds on one side of the move only.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mcot_cvx.analysis.covariances import FeatureCovariance, Inverse, feature_covariance
from mcot_cvx.analysis.shifts import Shifts, shifts_of
from mcot_cvx.backends.highs import LinearProgram
from mcot_cvx.config import refusing_memory_errors, require_memory
from mcot_cvx.errors import ModelError
from mcot_cvx.lowering.answer import Answer, Infeasible
from mcot_cvx.lowering.gibbs import Tilt
from mcot_cvx.lowering.program import Limits, Program
from mcot_cvx.model.data import Array, Data
from mcot_cvx.model.declaration import Requirement
from mcot_cvx.model.labels import labelled, labels_of, member_text, size_of
from mcot_cvx.model.moment_values import filled_moment
from mcot_cvx.model.moments import E, Moment
from mcot_cvx.model.parameters import Parameter
from mcot_cvx.options import Options
from mcot_cvx.problem import Problem, declaration_of, problem_of, program_of
from mcot_cvx.results.solution import Solution, record_of
from mcot_cvx.runtime import serial_blas
from mcot_cvx.solving.methods import choose_method
from mcot_cvx.spaces.kinds import lower, plan_of, tilted_magnitudes

_TOL = 1e-11  # to which the solution is solved again
_MOST_ITERATIONS = 200
_LEAST_ACCURACY = 1e-6  # of a solution that can be differentiated
_LEAK = 1e-6  # a share of a vector that counts as none
_MOST_CHANGE = 1e4  # of a multiplier, in `_held`: enough for any push above the leak to show
_NEAR = 1e-7  # of a row's size: a bound this close to where the row would be without it is at a kink


@dataclass(frozen=True, eq=False)
class _Linearisation:
    """The constraint rows that are on their bounds, each divided by its `size`.

    A KL budget is one more row, the last: to first order, the divergence is `-(cost + multipliers · f) / epsilon`.
    """

    rows: Array  # which of the program's are on their bounds
    size: Array
    slack: Array  # what the solver left
    side: Array  # +1 or -1 where the multiplier is at an end of its range and can only rise or fall; else 0
    covariance: FeatureCovariance
    active: sparse.csr_array  # those rows × features
    members: sparse.csr_array  # of the moment, in their own units × features
    drift: Array | None  # features × columns: how fast a Parameter in an expression lowers them, multipliers fixed

    def inverse(self, rows: Array) -> Inverse:
        return self.covariance.inverse(self.active[rows], self.slack[rows])


@contextmanager
def _linearised(
    problem: Problem, limits: Limits, answer: Answer, moment: Moment | None, lagrangians: Sequence[Moment]
) -> Iterator[_Linearisation]:
    extra = list(lagrangians)
    if moment is not None:
        extra.insert(0, moment)
    if problem.kl_budget is not None:
        extra.append(E(limits.program.declaration.cost))
    program, extra_rows = _with_moments(limits.program, extra)
    padding = (0, program.matrix.shape[0] - len(limits.bounds))
    bounds = np.pad(limits.bounds + limits.program.constants, padding, constant_values=np.inf) - program.constants
    tilt = Tilt(program.matrix.T @ np.pad(answer.multipliers, padding), answer.epsilon)

    with feature_covariance(Limits(program, bounds, np.pad(limits.rounding, padding)), tilt) as covariance:
        matrix = program.matrix[: len(limits.bounds)]
        feature_sizes = _feature_sizes(program, tilt, covariance)
        size = abs(matrix) @ feature_sizes
        size = np.where(size > 0, size, limits.scale)
        slack = bounds[: len(size)] - matrix @ covariance.means
        rows, side = _on_bounds(limits, answer, size, slack, covariance.variances(matrix))
        active = matrix[rows]
        size = size[rows]
        slack = slack[rows]
        if problem.kl_budget is not None:
            score = extra_rows[[-1]].toarray() + tilt.coefficients
            extra_rows = extra_rows[:-1]
            deviation = np.sqrt(max((score @ covariance.times(score.T)).item(), 0))
            if not deviation > 1e-5 * (abs(score[0]) + abs(tilt.coefficients)) @ feature_sizes:
                raise ModelError(
                    "Under this kl_budget the plan is too close to the linear programme's to have a Hessian."
                )
            active = sparse.vstack([active, sparse.csr_array(score)], format="csr")
            size = np.append(size, deviation)
            slack = np.append(slack, 0.0)
            side = np.append(side, 0.0)
        if len(size):
            active = sparse.diags_array(1 / size) @ active
        members = extra_rows.shape[0] - len(lagrangians)
        drift = covariance.times(extra_rows[members:].toarray().T) / answer.epsilon if lagrangians else None
        yield _Linearisation(rows, size, slack / size, side, covariance, active, extra_rows[:members], drift)


def _on_bounds(limits: Limits, answer: Answer, size: Array, slack: Array, variances: Array) -> tuple[Array, Array]:
    """`_Linearisation.rows` and `_Linearisation.side`."""
    program = limits.program
    near = _NEAR * np.minimum(size, limits.scale) + limits.rounding
    # How far each row would move if its multiplier alone went to either end of its range.
    rate = np.maximum(variances, 1e-16 * size**2) / answer.epsilon
    above = answer.multipliers - np.where(program.is_equality, -program.prices, 0.0)
    below = program.prices - answer.multipliers
    up = above * rate
    down = below * rate
    rows = np.flatnonzero((slack <= np.maximum(near, up)) & (-slack <= np.maximum(near, down)) & (slack < np.inf))
    return rows, np.where(np.minimum(up, down) > near, 0.0, np.where(above <= below, 1, -1))[rows]


def _sharpened(problem: Problem, solution: Solution, limits: Limits) -> Answer:
    """The solution after a few more Newton steps, which tell the constraints that bind from those that nearly do."""
    answer = record_of(solution).plan.answer
    method = choose_method("dual", limits.program.declaration, problem.epsilon, problem.kl_budget, None)
    error = np.inf if solution.stats.method == "sampled" else max(answer.gap, answer.violation)
    try:
        finer = method.run(limits, Options(_TOL, _MOST_ITERATIONS, None), answer.multipliers, None)
    except Infeasible:  # a bound lies beyond the edge, by less than the solution's own tolerance
        finer = method.run(limits, Options(_LEAST_ACCURACY / 100, _MOST_ITERATIONS, None), answer.multipliers, None)
    finer_error = max(finer.gap, finer.violation)
    best = min(error, finer_error)
    if not best <= _LEAST_ACCURACY:
        raise ModelError(f"A derivative needs a solution good to {_LEAST_ACCURACY:g}; the best is {best:.1e}.")
    if finer_error <= max(error, _LEAST_ACCURACY / 100):
        answer = finer
    if problem.kl_budget is not None and not (answer.epsilon > 0 and answer.kl > (1 - 1e-6) * problem.kl_budget):
        raise ModelError(
            f"kl_budget={problem.kl_budget:g} does not bind, so this is the linear programme, whose plan need not "
            "have a derivative. Use a smaller budget, or a positive epsilon."
        )
    return answer


def _with_moments(program: Program, moments: list[Moment]) -> tuple[Program, sparse.csr_array]:
    """A program that has the features of these moments too, and their rows in it."""
    declaration = program.declaration
    features = program.recipe.features
    if all(features.covers(moment) for moment in moments):
        return program, features.linear_map(moments, declaration.source)
    more = tuple(Requirement(f"{number + 1}: {moment}", "equality", (moment,)) for number, moment in enumerate(moments))
    wider = lower(replace(declaration, requirements=declaration.requirements + more))
    return wider, wider.matrix[program.matrix.shape[0] :]


def _feature_sizes(program: Program, tilt: Tilt, covariance: FeatureCovariance) -> Array:
    """A usual value of each feature where it is not zero. Huge values on cells that the plan avoids do not count."""
    first, second = program.summary.magnitudes
    planned = program.population.for_passes(tilt.epsilon).sum(tilted_magnitudes, tilt)
    variances = covariance.variances(sparse.eye_array(len(first), format="csr"))
    with np.errstate(divide="ignore", invalid="ignore"):
        under_plan = np.where(planned > 1e-100 * first, np.maximum(planned, variances / planned), np.inf)
        return np.where(first > 0, np.minimum(second / first, under_plan), 0.0)


@refusing_memory_errors("sensitivity()")
def sensitivity(
    solution: Solution, wrt: str | Parameter, moment: Moment | None = None, *, direction: Data | None = None
) -> Any:
    """The derivative of the optimal value, or of a moment of the optimal plan, with respect to a bound or a Parameter.

    With `A` the rows on their bounds, `G` the moment and `C` the mean conditional covariance of the features,
    raising the bounds by `db` moves the value by `-multipliers · db` and the moment by `G C A' (A C A')^+ db`.
    At `epsilon=0`, and beside a `Convex` or a `Penalty`, only the value has a derivative; at a corner it is a slope
    between those on the two sides.

    Parameters
    ----------
    solution
        What `Problem.solve` returned.
    wrt
        A constraint's name, for the right side of each of its members; a Parameter in a bound, a cost or a feature,
        or its name unless a constraint has it; or "kl_budget".
    moment
        Any moment, constrained or not. By default the derivative is that of `solution.value`.
    direction
        Move the members of the bound together, at these speeds: a number, an array, or a Series or dict in which
        missing labels stay put.

    Returns
    -------
    float, Series or DataFrame
        A DataFrame has a line per member of the moment and a column per member of the bound. What is a single
        number has no axis.

    Raises
    ------
    ModelError
        The derivative does not exist, or the problem has a sampler.

    Examples
    --------
    >>> x, y = mc.Source({"p": [1.0]}), mc.Choice({"p": [0.0, 1.0]})
    >>> problem = mc.Problem(x, y, cost=(x.p - y.p) ** 2, constraints={"cap": mc.E(y.p) <= 0.5}, epsilon=0.1)
    >>> round(mc.sensitivity(problem.solve(), "cap"), 6)
    -1.0
    """
    problem = _problem_of(solution, moment)
    values = solution.parameters
    if moment is not None:
        moment = declaration_of(problem).bind(moment, "The moment of sensitivity()")
    limits = program_of(problem, "sensitivity()", values).limits(values)
    is_smooth = problem.epsilon != 0 and _is_linear(problem)
    with serial_blas():
        plan = record_of(solution).plan
        if is_smooth:
            try:
                plan = plan_of(limits.program, _sharpened(problem, solution, limits))
            except Infeasible:
                raise ModelError("There is no derivative: the bounds can be met only within the tolerance.") from None
        answer = plan.answer
        shifts = shifts_of(problem, plan, values, wrt, moment, direction)
        rates = shifts.cost - answer.multipliers @ shifts.bounds - answer.epsilon * shifts.budget
        if is_smooth:
            filled = None if moment is None else filled_moment(moment, values)
            lagrangians = () if moment is None else shifts.lagrangians
            with _linearised(problem, limits, answer, filled, lagrangians) as local:
                moves = _moves(problem, local, shifts, answer.epsilon)
                is_held = _held(local)
                # With mixtures of the ties, `_held` cannot tell which of them matter, so all do.
                _refuse_ties(problem, local, shifts, moves, is_held | (not local.covariance.is_dense))
                if moment is not None:
                    rates = _moment_rates(problem, local, shifts, moves, is_held)
    rates = rates + 0.0  # no negative zeros
    indexes = () if moment is None else moment.indexes
    if indexes and shifts.axes:
        return pd.DataFrame(rates, labels_of(indexes), labels_of(shifts.axes))
    return labelled(rates, indexes or shifts.axes)


def _problem_of(solution: object, moment: Moment | None) -> Problem:
    if not isinstance(solution, Solution):
        raise ModelError(f"sensitivity() takes what Problem.solve() returns, not a {type(solution).__name__}.")
    problem = problem_of(solution)
    if problem is None or not solution.stats.converged:
        raise ModelError("sensitivity() needs a solution, but this is an iterate that has not converged.")
    if problem.kl_budget == 0:
        raise ModelError(
            "At kl_budget=0 the problem is not smooth and has no Hessian. Make it positive, or use sweep()."
        )
    if problem.epsilon == 0 and moment is not None:
        raise ModelError(
            "At epsilon=0 the optimal plan need not be unique, so only the value has a derivative. Make epsilon "
            "positive, or use sweep()."
        )
    for entry in declaration_of(problem).requirements:
        if entry.function is not None and moment is not None:
            raise ModelError(
                f"The derivative of a moment needs linear and Soft constraints only, and {entry.title} is a "
                f"{entry.kind.title()}. Take differences along a sweep() instead."
            )
    return problem


def _is_linear(problem: Problem) -> bool:
    return all(entry.function is None for entry in declaration_of(problem).requirements)


def _moves(problem: Problem, local: _Linearisation, shifts: Shifts, epsilon: float) -> sparse.csr_array:
    """How fast the bounds of the active rows rise, each in its own size."""
    moves = shifts.bounds[local.rows]
    if problem.kl_budget is not None:
        budget = sparse.csr_array(np.full((1, moves.shape[1]), -epsilon * shifts.budget))
        moves = sparse.vstack([moves, budget], format="csr")
    return moves.multiply(1 / local.size[:, None]).tocsr()


def _reach(moves: sparse.csr_array) -> Array:
    """The largest entry of each column."""
    return abs(moves).max(axis=0).toarray().ravel() if moves.shape[0] else np.zeros(moves.shape[1])


def _refuse_ties(problem: Problem, local: _Linearisation, shifts: Shifts, moves: sparse.csr_array, rows: Array) -> None:
    """Raise if the plan cannot follow the bounds of these rows."""
    flat = local.inverse(rows).flat()
    along = moves[rows].T @ flat
    stuck = np.abs(along).max(axis=1, initial=0) > _LEAK * _reach(moves)
    if stuck.any():
        tie = np.zeros(len(rows))
        tie[rows] = flat @ along[stuck.argmax()]
        reason = (
            f"the plan cannot follow it both ways, within rounding, because of {_names(problem, local, tie)}. "
            "Dependent constraints are tied there, or a bound is on the edge of the feasible set"
        )
        raise _none(shifts, stuck, reason, "Move tied bounds together, with direction= or a shared Parameter.")


def _moment_rates(
    problem: Problem, local: _Linearisation, shifts: Shifts, moves: sparse.csr_array, is_held: Array
) -> Array:
    """Members × columns, by one solve for each column or for each member, whichever are fewer."""
    covariance = local.covariance
    members = local.members
    solve = local.inverse(is_held).solve
    held = local.active[is_held]
    weak = local.active[~is_held]
    count = min(members.shape[0], moves.shape[1])
    size = 8.0 * (members.shape[0] * moves.shape[1] + 3 * count * sum(held.shape))
    require_memory(size, f"A table of {members.shape[0]:,} by {moves.shape[1]:,} derivatives")
    if local.drift is not None:
        moves = moves + sparse.csr_array(local.active @ local.drift)

    def follow(columns: sparse.csr_array) -> Array:
        """How fast the means of the features move with these bounds."""
        return covariance.times(held.T @ solve(columns[is_held].toarray()))

    # A weakly active row that is moved off its bound binds on one side only. That is a kink in whatever it tilts.
    probes = covariance.probes(weak.shape[0])
    offsets = solve(held @ covariance.times(weak.T @ probes))
    is_moved = np.abs(moves[is_held].T @ offsets - moves[~is_held].T @ probes) > _LEAK * _reach(moves)[:, None]
    scale = np.sqrt(np.outer(covariance.variances(members), covariance.variances(weak) @ probes**2))
    is_felt = (np.abs(members @ covariance.times(weak.T @ probes - held.T @ offsets)) > _LEAK * scale) & (scale > 0)
    kinked = is_moved.any(axis=1)
    if is_felt.any() and kinked.any():
        column = moves[:, [int(kinked.argmax())]]
        culprits = np.zeros(len(is_held))
        culprits[~is_held] = (weak @ follow(column) - column[~is_held].toarray())[:, 0]
        reason = f"the plan has a kink at {_names(problem, local, culprits)}, weakly active: on the point of binding"
        raise _none(shifts, kinked, reason, "Move that bound a little to the side that you mean, and solve again.")
    if count == moves.shape[1]:
        rates = members @ follow(moves)
    else:
        rates = (moves[is_held].T @ solve(held @ covariance.times(members.toarray().T))).T
    return rates + shifts.constants - (0.0 if local.drift is None else members @ local.drift)


def _held(local: _Linearisation) -> Array:
    """The rows whose multiplier is inside its range, in this solution or in one with the same plan."""
    is_held = local.side == 0
    if is_held.all() or not local.covariance.is_dense:
        return is_held
    pushes = (local.side[:, None] * local.inverse(np.ones_like(is_held)).flat())[~is_held]
    if (np.abs(pushes) > _LEAK).any():
        # Among changes of the multipliers that leave the plan alone, find one that frees as many as possible.
        weak, free = pushes.shape
        cost = np.repeat([0.0, -1.0], [free, weak])
        matrix = np.hstack([-pushes, np.eye(weak)])
        least = np.repeat([-_MOST_CHANGE, 0], [free, weak])
        most = np.repeat([_MOST_CHANGE, 1], [free, weak])
        found = LinearProgram(cost, matrix, -np.inf, _MOST_CHANGE * _LEAK, least, most).solve()
        assert found.x is not None  # no change at all is feasible
        is_held[~is_held] = found.x[free:] > 0.5
    return is_held


def _names(problem: Problem, local: _Linearisation, weights: Array) -> str:
    """The rows that weigh most, as the user knows them."""
    names = [(entry, row) for entry in declaration_of(problem).requirements for row in range(entry.size)]
    chosen = np.flatnonzero(np.abs(weights) > 1e-3 * np.abs(weights).max())
    found: dict[str, None] = {}
    for place in chosen[np.argsort(-np.abs(weights[chosen]).round(6), kind="stable")]:
        if place == len(local.rows):
            found["kl_budget"] = None
        else:
            entry, row = names[local.rows[place]]
            found[entry.title + member_text(entry.indexes, row % size_of(entry.indexes))] = None
    return " and ".join(list(found)[:3]) + (f" and {len(found) - 3:,} more" if len(found) > 3 else "")


def _none(shifts: Shifts, columns: Array, reason: str, way_out: str) -> ModelError:
    place = member_text(shifts.axes, int(columns.argmax()))
    others = int(columns.sum()) - 1
    if others:
        place += f" (or {others:,} more of its {len(columns):,} members)"
    choose = " direction= also picks out other members." if not columns.all() else ""
    return ModelError(f"There is no derivative with respect to {shifts.title}{place}: {reason}. {way_out}{choose}")
