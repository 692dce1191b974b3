"""Problems so small that the time is the fixed cost of a solve. Times run from declaring, or from a new cost, on."""

from functools import partial

import numpy as np
from scipy.optimize import minimize

import mcot_cvx as mc
from validation.bench import peers, problems
from validation.bench.timing import faster, loosest, race, require_equal, side_by_side

_TOLERANCES = np.logspace(-2, -14, 25)
_EPSILON = 0.05
_COSTS = 20  # that take turns, so that no solve finds its own answer waiting


def small_pinned():
    data = problems.square_data(30, 30, epsilon=_EPSILON)

    def ours():
        return problems.pinned(*data).solve(progress=False).transport_cost

    tolerance = loosest(partial(peers.pot_transport_cost, *data), _TOLERANCES, ours())
    peer = partial(peers.pot_transport_cost, *data, tolerance)
    yield race("30 × 30 pinned, declared afresh", ours, "POT `sinkhorn2`", peer, 0.5)


def moments_data(rows=40, choices=25):
    """Unrelated costs, three features of the choice, and means of them that some plan has."""
    random = np.random.default_rng(0)
    features = random.normal(size=(choices, 3))
    return random.random((_COSTS, rows, choices)), features, random.dirichlet(np.ones(choices)) @ features


def moments_problem(costs, features, targets):
    x = mc.Source({"row": np.arange(costs.shape[1])})
    y = mc.Choice({"features": features})
    cost = mc.Parameter("cost", costs[0])
    return mc.Problem(x, y, cost=cost, constraints={"means": mc.E(y.features) == targets}, epsilon=_EPSILON)


def numpy_moments(cost, features, targets, tolerance):
    def dual(multipliers):
        logits = (cost + features @ multipliers) / -_EPSILON
        top = logits.max(axis=1, keepdims=True)
        kernel = np.exp(logits - top)
        sums = kernel.sum(axis=1, keepdims=True)
        value = _EPSILON * np.mean(top + np.log(sums / len(features))) + multipliers @ targets
        return value, targets - (kernel / sums).mean(axis=0) @ features

    options = {"gtol": tolerance, "ftol": 0}
    return -minimize(dual, np.zeros(len(targets)), jac=True, method="L-BFGS-B", options=options).fun


def new_cost():
    costs, features, targets = moments_data()
    problem = moments_problem(costs, features, targets)

    def ours():
        return np.array([problem.solve(parameters={"cost": cost}, progress=False).value for cost in costs])

    def peer(tolerance):
        return np.array([numpy_moments(cost, features, targets, tolerance) for cost in costs])

    values = ours()
    tolerance = loosest(lambda tolerance: np.abs(peer(tolerance) - values).max(), _TOLERANCES, 0.0)
    (our_seconds, values), (peer_seconds, peer_values) = side_by_side(ours, partial(peer, tolerance))
    require_equal(np.abs(values - peer_values).max(), 0.0)
    work = "40 × 25 with three moments, for a new cost `Parameter`"
    yield faster(work, our_seconds / _COSTS, "L-BFGS-B on the dual", peer_seconds / _COSTS, 1)


CASES = [small_pinned, new_cost]
