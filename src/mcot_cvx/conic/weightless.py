"""Rows of no weight. They are no part of the plan or of its programme, yet each is owed a kernel."""

import cvxpy as cp
import numpy as np

from mcot_cvx.conic.accuracy import Candidate, Instance
from mcot_cvx.conic.flows import Flows, Scaling
from mcot_cvx.conic.solvers import Runner, Settings
from mcot_cvx.lowering.cost_scales import APART
from mcot_cvx.model.data import Array


def with_weightless_rows(instance: Instance, found: Candidate, runner: Runner, settings: Settings) -> Array | None:
    """The policy, with a programme of their own for the nodes that only such rows reach. No mass moves.

    A row that grows light takes the multipliers as given, so there they are added to the cost. Returns None if
    the solver fails or meets a limit.
    """
    transport, network, policy = instance.transport, instance.transport.network, found.figures.policy
    if not (is_weightless := transport.is_start & (network.supply == 0)).any():
        return policy
    program, epsilon = instance.rows.limits.program, found.answer.epsilon
    cost = network.reduced(network.cost + network.scores(found.answer.multipliers @ program.matrix))[1]
    unit = epsilon or found.size
    flows = Flows(transport, program.matrix[:0], Scaling(unit, APART * unit), epsilon > 0, 1.0 * is_weightless, cost)
    objective = flows.cost + flows.divergence() if epsilon else flows.cost
    if not runner.run(cp.Problem(cp.Minimize(objective), flows.constraints), settings)[0] or runner.limit_reached():
        return None
    return np.where(network.masses(policy)[transport.tails] > 0, policy, flows.policy())
