"""Can the constraints be met at all? Asked without the cost, this is a linear programme if they are linear."""

from dataclasses import replace

import cvxpy as cp
import numpy as np

from mcot_cvx.conic.accuracy import Instance
from mcot_cvx.conic.flows import Flows, Scaling
from mcot_cvx.conic.primal import Primal
from mcot_cvx.conic.solvers import Runner, Settings
from mcot_cvx.lowering.answer import Infeasible
from mcot_cvx.model.data import Array

_NO_MISS = 1e-11  # a solver does not notice a smaller one
_SPARE = 1.5  # times its least miss is what an inequality is given, which keeps its multiplier finite
_MOST_MISS, _PROVED_MISS = 0.95, 0.9  # shares of the tolerance. They overlap, so each miss is granted or proved.


def with_room(instance: Instance, runner: Runner, settings: Settings, cutoff: float, sizes: Array) -> Instance | None:
    """The problem with its rows shifted by what little they must be missed by, each relative to its size.

    Returns None if the arcs that cost at most `cutoff` cannot meet them, and raises `Infeasible` if no arcs can.
    """
    rows, convex, budget, tol = instance.rows, instance.convex, instance.kl_budget, runner.options.tol
    is_hard = rows.price == np.inf
    if not (is_hard.any() or budget is not None):
        return instance
    flows = Flows(instance.transport, rows.matrix, Scaling(np.inf, cutoff), has_cones=budget is not None)
    worst = cp.Variable(nonneg=True)
    misses = cp.Variable(max(len(rows), 1))
    units = sizes + rows.rounding / tol
    primal = Primal(flows, rows, convex.inline if convex else None, misses)
    if len(rows):
        flows.constraints += [misses <= worst * units, -misses <= worst * units]
    if budget is not None:
        primal.limit_divergence(flows.divergence() - budget - worst * instance.budget_scale, flows.weight)
    if not runner.run(primal.minimising(flows.weight * worst), settings)[0]:
        return None
    if instance.proves_infeasible(primal.multipliers(), primal.budget_multiplier(), flows.policy(), _PROVED_MISS * tol):
        raise Infeasible
    if (least := float(worst.value)) > tol:
        return None
    if least <= _NO_MISS:
        return instance
    room = units * min(_SPARE * least, max(least, _MOST_MISS * tol))
    shift = np.where(rows.is_linear & ~rows.is_equality, room, misses.value[: len(rows)])
    return replace(instance, rows=replace(rows, moved=np.where(is_hard, shift * rows.scale, 0.0)))
