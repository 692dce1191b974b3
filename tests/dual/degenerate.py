"""Feasible problems with nearly dependent constraints, on or near the edge of what plans can reach."""

import numpy as np
from scipy.special import softmax

import mcot_cvx as mc


def near_degenerate(seed):
    """The problem, and the value of a plan that meets its constraints."""
    rng = np.random.default_rng(seed)
    rows, choices, count = rng.integers(1, 12), rng.integers(2, 12), rng.integers(2, 7)
    unit = 10.0 ** rng.integers(-8, 9)
    cost, epsilon = unit * rng.random((rows, choices)), unit * 10 ** rng.uniform(-4, 1)
    weights = rng.dirichlet(np.full(rows, rng.choice([0.3, 5])))
    features = rng.normal(size=(count, rows if rng.random() < 0.5 else 1, choices))
    if rng.random() < 0.3:
        features = features.round()
    for k in range(1, count):
        if rng.random() < 0.6:
            closeness = rng.choice([0, 10 ** rng.uniform(-10, -2)], p=[0.2, 0.8])
            features[k] = np.tensordot(rng.normal(size=k), features[:k], 1) + closeness * features[k]
    features = np.broadcast_to(features, (count, rows, choices))

    # A plan that nearly or wholly minimises a combination of the features lies at the edge.
    scores = np.tensordot(rng.normal(size=count) * (rng.random(count) < 0.7), features, 1)
    plan = softmax(-scores * rng.choice([1, 10, 100, 1e12]) + rng.normal(size=scores.shape), axis=1)
    x, y = mc.Source({"i": np.arange(rows)}, weights=weights), mc.Choice({"j": np.arange(choices)})
    constraints = {}
    for k, feature in enumerate(features * 10.0 ** rng.integers(-8, 9, (count, 1, 1))):
        moment, bound = mc.E(mc.matrix(feature, x, y)), weights @ (plan * feature).sum(axis=1)
        constraints[f"c{k}"] = (moment == bound, moment <= bound, moment >= bound)[rng.integers(3)]
    value = weights @ (plan * (cost + epsilon * np.log(np.maximum(plan * choices, 1e-300)))).sum(axis=1)
    return mc.Problem(x, y, cost=cost, constraints=constraints, epsilon=epsilon), value
