"""Small problems that many tests share."""

import numpy as np

import mcot_cvx as mc

GRID = np.linspace(0, 1, 100)

# epsilon: value, transport cost and multiplier of the paper's uniform example, by root finding
UNIFORM_ANSWERS = {
    0.001: (0.0727442780, 0.0697941403, 0.59116130),
    0.01: (0.0918938998, 0.0746483679, 0.61924865),
    1: (0.5876566059, 0.1789172564, 3.79978718),
    1000: (399.96914737, 0.1974733336, 3507.57301),
}
UNIFORM_LINEAR_VALUE = 0.0693959800


def uniform(epsilon=0.01, target=0.25):
    x, y = mc.Source({"v": GRID}), mc.Choice({"v": GRID})
    return mc.Problem(x, y, cost=(x.v - y.v) ** 2, constraints={"mean": mc.E(y.v) == target}, epsilon=epsilon)


def one_moment_value(cost, feature, target, epsilon, weights=None, reference=None):
    """The optimal value under `E[feature] == target`, by root finding on plain arrays."""
    from scipy.optimize import brentq
    from scipy.special import logsumexp, softmax

    cost = np.asarray(cost, dtype=float)
    weights = np.ones(len(cost)) if weights is None else np.asarray(weights, dtype=float)
    weights = weights / weights.sum()
    reference = np.broadcast_to(1.0 if reference is None else reference, cost.shape)
    with np.errstate(divide="ignore"):
        base = np.log(reference / reference.sum(axis=1, keepdims=True)) - cost / epsilon

    def miss(z):
        return weights @ (softmax(base - z * feature, axis=1) * feature).sum(axis=1) - target

    z = brentq(miss, -1e5, 1e5, xtol=1e-14)
    return -epsilon * (weights @ logsumexp(base - z * feature, axis=1) + z * target)
