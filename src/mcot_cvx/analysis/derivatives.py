"""Derivatives with respect to a bound, by the implicit function theorem, and the tests of whether they exist."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import linprog

from mcot_cvx.analysis.local import Local, local_model
from mcot_cvx.analysis.shifts import Shifts, shifts_of
from mcot_cvx.errors import ModelError
from mcot_cvx.lowering.answer import Infeasible
from mcot_cvx.model.data import Array
from mcot_cvx.model.labels import labelled, labels_of, member_text, size_of
from mcot_cvx.model.moments import Moment
from mcot_cvx.model.parameters import Parameter
from mcot_cvx.problem import Problem, declaration_of, problem_of
from mcot_cvx.results.solution import Solution
from mcot_cvx.runtime import serial_blas

_NO_VARIANCE = 1e-11  # of rows of size 1: any less is lost in rounding
_UNSETTLED = 1e-3  # logits that Newton's method would still move
_LEAK = 1e-6  # a share of a vector that counts as none


def sensitivity(
    solution: Solution, wrt: str | Parameter, moment: Moment | None = None, *, direction: Any = None
) -> Any:
    """The derivative of the optimal value, or of a moment of the optimal plan, with respect to a bound.

    With `A` the rows on their bounds, `G` the moment and `C` the mean conditional covariance of the features,
    raising the bounds by `db` moves the value by `-multipliers · db` and the moment by `G C A' (A C A')^+ db`.

    Parameters
    ----------
    wrt
        A constraint's name, for the right side of each of its members; a Parameter, or its name unless a
        constraint has it; or "kl_budget".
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
        The derivative does not exist, or the problem has `epsilon=0`, a `Convex`, a `Penalty` or a sampler.
    """
    problem = _problem_of(solution)
    if moment is not None:
        moment = declaration_of(problem).bind(moment, "The moment of sensitivity()")
    shifts = shifts_of(problem, solution.parameters, wrt, moment, direction)
    with serial_blas():
        try:
            local = local_model(problem, solution, moment)
        except Infeasible:
            raise ModelError("There is no derivative: the bounds can be met only within the tolerance.") from None
        rates = _rates(problem, local, shifts, moment is not None) + 0.0  # no negative zeros
    indexes = () if moment is None else moment.indexes
    if indexes and shifts.axes:
        return pd.DataFrame(rates, labels_of(indexes), labels_of(shifts.axes))
    return labelled(rates, indexes or shifts.axes)


def _problem_of(solution: Any) -> Problem:
    if not isinstance(solution, Solution):
        raise ModelError(f"sensitivity() takes what Problem.solve() returns, not a {type(solution).__name__}.")
    if not solution.stats.converged or (problem := problem_of(solution)) is None:
        raise ModelError("sensitivity() needs a solution, but this is an iterate that has not converged.")
    if problem.epsilon == 0 or problem.kl_budget == 0:
        raise ModelError(
            f"At {'epsilon' if problem.epsilon == 0 else 'kl_budget'}=0 the problem is not smooth and has no Hessian: "
            "solution.duals holds one of the value's slopes. Make it positive, or use sweep()."
        )
    for entry in declaration_of(problem).requirements:
        if entry.function is not None:
            raise ModelError(
                f"sensitivity() takes linear and Soft constraints only, and {entry.title} is a "
                f"{entry.kind.title()}. Take differences along a sweep() instead."
            )
    return problem


def _rates(problem: Problem, local: Local, shifts: Shifts, of_moment: bool) -> Array:
    moves = shifts.bounds[local.rows]
    if problem.kl_budget is not None:
        moves = np.vstack([moves, np.full(moves.shape[1], -local.epsilon * shifts.budget)])
    moves = moves / local.size[:, None]
    is_held = _held(local)
    variances, axes, is_flat = _spectrum(local, is_held)
    reach, along = np.abs(moves).max(axis=0, initial=0), axes.T @ moves[is_held]
    if (stuck := np.abs(along[is_flat]).max(axis=0, initial=0) > _LEAK * reach).any():
        tie = np.zeros(len(moves))
        tie[is_held] = axes[:, is_flat] @ along[is_flat, stuck.argmax()]
        reason = (
            f"the plan cannot follow it both ways, within rounding, because of {_names(problem, local, tie)}. "
            "Dependent constraints are tied there, or a bound is on the edge of the feasible set"
        )
        raise _none(shifts, stuck, reason, "Move tied bounds together, with direction= or a shared Parameter.")
    if not of_moment:
        return -local.multipliers @ shifts.bounds - local.epsilon * shifts.budget

    whitening = axes[:, ~is_flat] / np.sqrt(variances[~is_flat])
    steps, members = whitening.T @ moves[is_held], local.cross[:, is_held] @ whitening
    # A weakly active row that is moved off its bound binds on one side only. That is a kink in whatever it tilts.
    weak = local.covariance[np.ix_(~is_held, is_held)] @ whitening
    is_moved = np.abs(weak @ steps - moves[~is_held]) > _LEAK * reach
    scale = np.outer(local.deviation, np.sqrt(np.abs(np.diag(local.covariance)[~is_held])))
    is_felt = (np.abs(local.cross[:, ~is_held] - members @ weak.T) > _LEAK * scale) & (scale > 0)
    if is_felt.any() and (kinked := is_moved.any(axis=0)).any():
        culprits = np.zeros(len(moves))
        culprits[~is_held] = is_moved[:, kinked.argmax()]
        reason = f"the plan has a kink at {_names(problem, local, culprits)}, weakly active: on the point of binding"
        raise _none(shifts, kinked, reason, "Move that bound a little to the side that you mean, and solve again.")
    return members @ steps + shifts.constants


def _spectrum(local: Local, rows: Array) -> tuple[Array, Array, Array]:
    """The covariance of some rows, diagonalised, and the directions in which the plan cannot move them.

    On the edge of the feasible set the variance is not quite zero, but no larger than the slack that is left.
    """
    variances, axes = np.linalg.eigh(local.covariance[np.ix_(rows, rows)])
    noise = _NO_VARIANCE + 1e-14 * variances.max(initial=0)
    return variances, axes, variances <= np.maximum(noise, np.abs(local.slack[rows] @ axes) / _UNSETTLED)


def _held(local: Local) -> Array:
    """The rows whose multiplier is inside its range, in this solution or in one with the same plan."""
    is_held = local.side == 0
    if is_held.all():
        return is_held
    _, axes, is_flat = _spectrum(local, np.ones_like(is_held))
    pushes = (local.side[:, None] * axes[:, is_flat])[~is_held]
    if (np.abs(pushes) > _LEAK).any():
        # Among changes of the multipliers that leave the plan alone, find one that frees as many as possible.
        weak, free = pushes.shape
        found = linprog(
            np.r_[np.zeros(free), -np.ones(weak)],
            A_ub=np.hstack([-pushes, np.eye(weak)]),
            b_ub=np.full(weak, 1e-2),
            bounds=[(-1e4, 1e4)] * free + [(0, 1)] * weak,
        )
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
