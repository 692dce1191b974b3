"""A small shop: stock levels 0 to 4, an order of 0, 1 or 2, and a random demand."""

import numpy as np

import mcot_cvx as mc

STEPS = 12


def matrices(demand=(0.3, 0.4, 0.3)):
    found = np.zeros((3, 5, 5))
    for order, level, sold in np.ndindex(3, 5, 3):
        found[order, level, np.clip(level + order - sold, 0, 4)] += demand[sold]
    return found


def shops(rows=None, steps=STEPS, **arguments):
    x, t = mc.Source({"first": [1, 2, 3, 4]} if rows is None else rows), mc.Index("t", range(steps))
    arguments = {"transition": matrices(), "over": t, "start": "first"} | arguments
    return x, mc.Process({"level": range(5)}, {"order": range(3)}, **arguments), t


def problem(x, y, t, **arguments):
    return mc.Problem(x, y, **{"cost": ((y.level - 3) ** 2 + y.order / 2).sum(t), "epsilon": 0.5} | arguments)


def recursion(transitions, cost, epsilon, allowed=True, weights=1.0):
    """The soft Bellman recursion on dense arrays over (steps, states, actions, next states): values and policy."""
    cost = np.broadcast_to(cost, transitions.shape)
    allowed = (np.broadcast_to(allowed, transitions.shape) | (transitions == 0)).all(axis=3)
    weights = np.broadcast_to(weights, allowed.shape)
    value, is_viable, policy = np.zeros(cost.shape[1]), np.ones(cost.shape[1], dtype=bool), np.zeros(allowed.shape)
    for t in reversed(range(len(cost))):
        q = weights[t] * allowed[t] * (transitions[t] @ ~is_viable == 0)
        is_viable = q.any(axis=1)
        to_go = np.where(q > 0, (transitions[t] * (cost[t] + value)).sum(axis=2), np.inf)[is_viable]
        least = to_go.min(axis=1, keepdims=True)
        shares = q[is_viable] / q[is_viable].sum(axis=1, keepdims=True) * np.exp((least - to_go) / epsilon)
        value[is_viable] = least[:, 0] - epsilon * np.log(shares.sum(axis=1))
        policy[t, is_viable] = shares / shares.sum(axis=1, keepdims=True)
    return value, policy


def dense(given=None, steps=STEPS):
    return np.broadcast_to(np.swapaxes(matrices() if given is None else given, -3, -2), (steps, 5, 3, 5))
