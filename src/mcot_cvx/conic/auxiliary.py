"""The two programmes that the conic method may solve beside the primal: phase one, and one for rows of no weight."""

from dataclasses import replace

import cvxpy as cp
import numpy as np

from mcot_cvx.conic.flows import Flows, least_ban
from mcot_cvx.conic.instance import Instance, MeasuredPoint
from mcot_cvx.conic.primal import Primal
from mcot_cvx.conic.solvers import Runner, Settings
from mcot_cvx.lowering.answer import Infeasible
from mcot_cvx.model.data import Array

_NO_MISS = 1e-11  # a solver does not notice a smaller one
_ROOM = 1.5  # times its least miss is what an inequality is given, which keeps its multiplier finite
# Shares of the tolerance. They overlap, so each miss is either granted or proved.
_GRANTED_MISS = 0.95
_PROVED_MISS = 0.9


def phase_one(instance: Instance, runner: Runner, settings: Settings, ban: float, sizes: Array) -> Instance | None:
    """The problem with its rows shifted by what little they must be missed by.

    It minimises the largest miss of a hard row, relative to `sizes`, over the arcs that cost less than `ban`. That
    has no cost and no entropy. Returns None if those arcs cannot meet the rows, and raises `Infeasible` if no arcs can.
    """
    rows = instance.rows
    budget = instance.kl_budget
    tol = runner.options.tol
    is_hard = rows.price == np.inf
    if not (is_hard.any() or budget is not None):
        return instance

    flows = Flows(instance.transport, rows.matrix, unit=np.inf, ban=ban, has_cones=budget is not None)
    worst = cp.Variable(nonneg=True)
    misses = cp.Variable(max(len(rows), 1))
    units = sizes + rows.rounding / tol
    primal = Primal(flows, rows, instance.convex.inline if instance.convex else None, misses)
    if len(rows):
        flows.constraints += [misses <= worst * units, -misses <= worst * units]
    if budget is not None:
        primal.limit_divergence(flows.divergence() - budget - worst * instance.budget_scale, flows.weight)
    if not runner.run(primal.minimising(flows.weight * worst), settings).has_point:
        return None
    if instance.proves_infeasible(primal.multipliers(), primal.budget_multiplier(), flows.policy(), _PROVED_MISS * tol):
        raise Infeasible

    least = float(worst.value)
    if least > tol:
        return None
    if least <= _NO_MISS:
        return instance
    room = units * min(_ROOM * least, max(least, _GRANTED_MISS * tol))
    shift = np.where(rows.is_linear & ~rows.is_equality, room, misses.value[: len(rows)])
    return replace(instance, rows=replace(rows, moved=np.where(is_hard, shift * rows.scale, 0.0)))


def with_weightless_rows(instance: Instance, found: MeasuredPoint, runner: Runner, settings: Settings) -> Array | None:
    """The policy, completed on the nodes that only rows of no weight reach. None if the solver fails or meets a limit.

    Such a row is no part of the plan or of the primal, yet it is owed a kernel. A row that grows light takes the
    multipliers as given, so its own programme has them added to the cost, and no constraints.
    """
    transport = instance.transport
    network = transport.network
    policy = found.figures.policy
    is_weightless = transport.is_start & (network.supply == 0)
    if not is_weightless.any():
        return policy
    matrix = instance.rows.limits.program.matrix
    epsilon = found.answer.epsilon
    _, cost = network.reduced(network.cost + network.scores(found.answer.multipliers @ matrix))
    unit = epsilon or found.size
    flows = Flows(
        transport,
        matrix[:0],
        unit=unit,
        ban=least_ban(cost, unit),
        has_cones=epsilon > 0,
        supply=is_weightless.astype(float),
        cost=cost,
    )
    objective = flows.cost + flows.divergence() if epsilon else flows.cost
    outcome = runner.run(cp.Problem(cp.Minimize(objective), flows.constraints), settings)
    if not outcome.has_point or runner.limit_reached():
        return None
    return np.where(network.masses(policy)[transport.tails] > 0, policy, flows.policy())
