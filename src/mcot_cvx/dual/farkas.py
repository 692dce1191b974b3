"""Proofs of infeasibility: weights on the constraint rows such that every plan misses their weighted sum."""

import numpy as np

from mcot_cvx.dual.gibbs import least_score
from mcot_cvx.dual.objective import Objective
from mcot_cvx.lowering.answer import Infeasible
from mcot_cvx.model.data import Array


def hard_part(objective: Objective, direction: Array) -> Array:
    """The weights that a proof may use."""
    return np.where(objective.price == np.inf, np.maximum(direction, objective.floor), 0.0)


def try_linear(objective: Objective, direction: Array, tol: float) -> bool:
    """Raise `Infeasible` if these weights on the linear constraints are a proof.

    A miss so small that the tolerance covers it, as when a bound on the very edge was rounded, moves the
    objective's bounds by just that much instead. Returns whether they moved.
    """
    direction = hard_part(objective, direction) * objective.is_linear
    if not direction.any():
        return False
    direction /= np.abs(direction).sum()
    shortfall = _least(objective, direction) - direction @ objective.bounds
    if shortfall <= 1e-14 * (1 + np.abs(direction) @ np.abs(objective.bounds)):
        return False
    moved = objective.bounds - objective.limits.bounds[objective.rows] / objective.scale
    room = np.sign(direction) * _allowance(objective, tol) - moved * (direction != 0)
    if shortfall > direction @ room:
        raise Infeasible
    # Room to spare keeps an inequality's multiplier finite; an equality has none to spare.
    share = shortfall / (direction @ room)
    objective.bounds = objective.bounds + room * np.where(objective.floor == 0, min(2 * share, 1), share)
    return True


def try_with_sets(objective: Objective, direction: Array, reach: float, tol: float) -> None:
    """The same with convex sets among the rows. `reach` is the most that those can add within their sets."""
    reach += float(direction[objective.is_linear] @ objective.bounds[objective.is_linear])
    if _least(objective, direction) - reach > np.abs(direction) @ _allowance(objective, tol):
        raise Infeasible


def _least(objective: Objective, direction: Array) -> float:
    return objective.population.sum(least_score, objective.transposed @ direction)


def _allowance(objective: Objective, tol: float) -> Array:
    return 0.9 * tol + objective.limits.rounding[objective.rows] / objective.scale
