"""Derivatives by the implicit function theorem, and the tests of whether they exist."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mcot_cvx.analysis.local import Local, local_model, sharpened
from mcot_cvx.analysis.shifts import Shifts, shifts_of
from mcot_cvx.backends.highs import LinearProgram
from mcot_cvx.config import refusing_memory_errors, require_memory
from mcot_cvx.errors import ModelError
from mcot_cvx.lowering.answer import Infeasible
from mcot_cvx.model.data import Array, Data
from mcot_cvx.model.labels import labelled, labels_of, member_text, size_of
from mcot_cvx.model.moment_values import filled_moment
from mcot_cvx.model.moments import Moment
from mcot_cvx.model.parameters import Parameter
from mcot_cvx.problem import Problem, declaration_of, problem_of, program_of
from mcot_cvx.results.solution import Solution, record_of
from mcot_cvx.runtime import serial_blas
from mcot_cvx.spaces.kinds import plan_of

_LEAK = 1e-6  # a share of a vector that counts as none
_MOST_CHANGE = 1e4  # of a multiplier in the search below: enough for any push above the leak to show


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
    problem, values = _problem_of(solution, moment), solution.parameters
    if moment is not None:
        moment = declaration_of(problem).bind(moment, "The moment of sensitivity()")
    limits = program_of(problem, "sensitivity()", values).limits(values)
    is_smooth = problem.epsilon != 0 and _is_linear(problem)
    with serial_blas():
        try:
            answer = sharpened(problem, solution, limits) if is_smooth else record_of(solution).plan.answer
        except Infeasible:
            raise ModelError("There is no derivative: the bounds can be met only within the tolerance.") from None
        plan = plan_of(limits.program, answer) if is_smooth else record_of(solution).plan
        shifts = shifts_of(problem, plan, values, wrt, moment, direction)
        rates = shifts.cost - answer.multipliers @ shifts.bounds - answer.epsilon * shifts.budget
        if is_smooth:
            filled, asked = (None, ()) if moment is None else (filled_moment(moment, values), shifts.lagrangians)
            with local_model(problem, limits, answer, filled, asked) as local:
                moves, is_held = _moves(problem, local, shifts, answer.epsilon), _held(local)
                # With mixtures of the ties, `_held` cannot tell which of them matter, so all do.
                _refuse_ties(problem, local, shifts, moves, is_held | (not local.covariance.is_dense))
                if moment is not None:
                    rates = _moment_rates(problem, local, shifts, moves, is_held)
    rates, indexes = rates + 0.0, () if moment is None else moment.indexes  # no negative zeros
    if indexes and shifts.axes:
        return pd.DataFrame(rates, labels_of(indexes), labels_of(shifts.axes))
    return labelled(rates, indexes or shifts.axes)


def _problem_of(solution: object, moment: Moment | None) -> Problem:
    if not isinstance(solution, Solution):
        raise ModelError(f"sensitivity() takes what Problem.solve() returns, not a {type(solution).__name__}.")
    if not solution.stats.converged or (problem := problem_of(solution)) is None:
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


def _moves(problem: Problem, local: Local, shifts: Shifts, epsilon: float) -> sparse.csr_array:
    """How fast the bounds of the active rows rise, each in its own size."""
    moves = shifts.bounds[local.rows]
    if problem.kl_budget is not None:
        budget = sparse.csr_array(np.full((1, moves.shape[1]), -epsilon * shifts.budget))
        moves = sparse.vstack([moves, budget], format="csr")
    return moves.multiply(1 / local.size[:, None]).tocsr()


def _reach(moves: sparse.csr_array) -> Array:
    """The largest entry of each column."""
    return abs(moves).max(axis=0).toarray().ravel() if moves.shape[0] else np.zeros(moves.shape[1])


def _refuse_ties(problem: Problem, local: Local, shifts: Shifts, moves: sparse.csr_array, rows: Array) -> None:
    """Raise if the plan cannot follow the bounds of these rows."""
    flat = local.inverse(rows).flat()
    along = moves[rows].T @ flat
    if (stuck := np.abs(along).max(axis=1, initial=0) > _LEAK * _reach(moves)).any():
        tie = np.zeros(len(rows))
        tie[rows] = flat @ along[stuck.argmax()]
        reason = (
            f"the plan cannot follow it both ways, within rounding, because of {_names(problem, local, tie)}. "
            "Dependent constraints are tied there, or a bound is on the edge of the feasible set"
        )
        raise _none(shifts, stuck, reason, "Move tied bounds together, with direction= or a shared Parameter.")


def _moment_rates(problem: Problem, local: Local, shifts: Shifts, moves: sparse.csr_array, is_held: Array) -> Array:
    """Members × columns, by one solve for each column or for each member, whichever are fewer."""
    covariance, members, solve = local.covariance, local.members, local.inverse(is_held).solve
    held, weak, count = local.active[is_held], local.active[~is_held], min(members.shape[0], moves.shape[1])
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
    if is_felt.any() and (kinked := is_moved.any(axis=1)).any():
        column, culprits = moves[:, [int(kinked.argmax())]], np.zeros(len(is_held))
        culprits[~is_held] = (weak @ follow(column) - column[~is_held].toarray())[:, 0]
        reason = f"the plan has a kink at {_names(problem, local, culprits)}, weakly active: on the point of binding"
        raise _none(shifts, kinked, reason, "Move that bound a little to the side that you mean, and solve again.")
    if count == moves.shape[1]:
        rates = members @ follow(moves)
    else:
        rates = (moves[is_held].T @ solve(held @ covariance.times(members.toarray().T))).T
    return rates + shifts.constants - (0.0 if local.drift is None else members @ local.drift)


def _held(local: Local) -> Array:
    """The rows whose multiplier is inside its range, in this solution or in one with the same plan."""
    is_held = local.side == 0
    if is_held.all() or not local.covariance.is_dense:
        return is_held
    pushes = (local.side[:, None] * local.inverse(np.ones_like(is_held)).flat())[~is_held]
    if (np.abs(pushes) > _LEAK).any():
        # Among changes of the multipliers that leave the plan alone, find one that frees as many as possible.
        weak, free = pushes.shape
        cost, matrix = np.r_[np.zeros(free), -np.ones(weak)], np.hstack([-pushes, np.eye(weak)])
        lower, upper = np.repeat([-_MOST_CHANGE, 0], [free, weak]), np.repeat([_MOST_CHANGE, 1], [free, weak])
        found = LinearProgram(cost, matrix, -np.inf, _MOST_CHANGE * _LEAK, lower, upper).solve()
        assert found.x is not None  # no change at all is feasible
        is_held[~is_held] = found.x[free:] > 0.5
    return is_held


def _names(problem: Problem, local: Local, weights: Array) -> str:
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
    place, others = member_text(shifts.axes, int(columns.argmax())), int(columns.sum()) - 1
    place += f" (or {others:,} more of its {len(columns):,} members)" if others else ""
    choose = " direction= also picks out other members." if not columns.all() else ""
    return ModelError(f"There is no derivative with respect to {shifts.title}{place}: {reason}. {way_out}{choose}")
