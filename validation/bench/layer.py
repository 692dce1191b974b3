"""`mcot_cvx.torch.Layer`, forward and backward, against other differentiable solvers. The gradients must agree too."""

from importlib.util import find_spec
from itertools import cycle

import numpy as np

import mcot_cvx as mc
from validation.bench import problems
from validation.bench.timing import faster, loosest, side_by_side
from validation.findings import Skipped

_CONES_AGREE = 1e-4  # of the largest entry: cvxpylayers runs at its default accuracy, which favours it
_POT_AGREES = 1e-6


def _require(*modules):
    for module in modules:
        if find_spec(module) is None:
            raise Skipped(f"{module} is not installed; `make bench` installs it")


def _gradient(plan_of, costs, weights):
    """Of a linear function of the plan."""
    costs = costs.clone().requires_grad_()
    (plan_of(costs) * weights).sum().backward()
    return costs.grad.numpy()


def _difference(ours, theirs):
    return np.abs(ours - theirs).max() / np.abs(ours).max()


def _require_close(ours, theirs, most):
    if not _difference(ours, theirs) <= most:
        raise AssertionError(f"the gradients differ by {_difference(ours, theirs):.1e} of the largest entry")


def layer_batch(size=32, rows=50, choices=20, epsilon=0.3):
    """At an epsilon of 0.1 the backward pass of cvxpylayers 1.3 fails, or gives a wrong gradient."""
    _require("torch", "cvxpylayers")
    import cvxpy as cp
    import torch
    from cvxpylayers.torch import CvxpyLayer

    from mcot_cvx.torch import Layer

    random = np.random.default_rng(0)
    features = random.normal(size=(choices, 3))
    targets = random.dirichlet(np.ones(choices)) @ features
    batch = torch.tensor(random.random((size, rows, choices)))
    turns = cycle([batch, batch + 1])  # the same work, but no call finds its costs lowered already
    weights = torch.tensor(random.normal(size=(size, rows, choices)))

    x = mc.Source({"row": np.arange(rows)})
    y = mc.Choice({"features": features})
    cost = mc.Parameter("cost", np.zeros((rows, choices)))
    problem = mc.Problem(x, y, cost=cost, constraints={"means": mc.E(y.features) == targets}, epsilon=epsilon)
    layer = Layer(problem, [cost], ["plan"])

    kernel = cp.Variable((rows, choices))
    matrix = cp.Parameter((rows, choices))
    objective = cp.sum(cp.multiply(matrix, kernel)) - epsilon * cp.sum(cp.entr(kernel))
    rules = [cp.sum(kernel, axis=1) == 1, cp.sum(kernel, axis=0) @ features == rows * targets]
    peer = CvxpyLayer(cp.Problem(cp.Minimize(objective), rules), [matrix], [kernel])

    (our_seconds, ours), (peer_seconds, theirs) = side_by_side(
        lambda: _gradient(lambda costs: layer(costs)[0], next(turns), weights),
        lambda: _gradient(lambda costs: peer(costs)[0] / rows, batch, weights),
    )
    _require_close(ours, theirs, _CONES_AGREE)
    work = f"`Layer`, {size} problems of {rows} × {choices} with three moments, forward and backward"
    yield faster(work, our_seconds, "cvxpylayers", peer_seconds, 30, torch.get_num_threads())


def layer_pinned(size=1000, epsilon=0.05):
    _require("torch", "ot")
    import ot
    import torch

    from mcot_cvx.torch import Layer

    distances = torch.tensor(ot.dist(*problems.square_data(size, size)[:2]))
    turns = cycle([distances, distances + 1])  # the same work, but no call finds its costs lowered already
    weights = torch.tensor(np.random.default_rng(0).normal(size=(size, size)))
    even = torch.full((size,), 1 / size, dtype=torch.float64)

    x = mc.Source({"row": np.arange(size)})
    y = mc.Choice({"site": np.arange(size)})
    cost = mc.Parameter("cost", np.zeros((size, size)))
    marginal = mc.E(y.site == mc.Index("k", range(size))) == 1 / size
    layer = Layer(mc.Problem(x, y, cost=cost, constraints={"marginal": marginal}, epsilon=epsilon), [cost], ["plan"])

    def ours():
        return _gradient(lambda costs: layer(costs)[0], next(turns), weights)

    def peer(tolerance):
        def plan_of(costs):
            return ot.sinkhorn(even, even, costs, epsilon, stopThr=tolerance)

        return _gradient(plan_of, distances, weights)

    expected = ours()
    tolerance = loosest(lambda each: _difference(expected, peer(each)), np.logspace(-5, -12, 8), 0.0)
    (our_seconds, _), (peer_seconds, theirs) = side_by_side(ours, lambda: peer(tolerance))
    _require_close(expected, theirs, _POT_AGREES)
    work = f"`Layer`, {size:,} × {size:,} pinned, forward and backward"
    yield faster(work, our_seconds, "POT `sinkhorn` under autograd", peer_seconds, 5, torch.get_num_threads())


CASES = [layer_batch, layer_pinned]
