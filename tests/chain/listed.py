"""A small chain declared twice: as a Chain, and as an ordinary Choice with one row for each path."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

import mcot_cvx as mc

STATES, HORIZON, ROWS = 4, 4, 7


@dataclass
class Side:
    x: Any
    y: Any
    t: Any
    level: Any
    on: Any
    site: Any
    pos: Any
    nominal: Any = 1.0  # the law of the path, where the Choice does not know it

    def always(self, condition):
        return condition if isinstance(self.y, mc.Chain) else (~condition).sum(self.t) == 0

    def product(self, weight):
        return weight if isinstance(self.y, mc.Chain) else np.exp(np.log(weight).sum(self.t))

    def problem(self, reference=1.0, **arguments):
        return mc.Problem(self.x, self.y, reference=reference * self.nominal, **arguments)


class Twins:
    def __init__(self, seed=0):
        rng = np.random.default_rng(seed)
        weights = rng.random((HORIZON, STATES, STATES)) * (rng.random((HORIZON, STATES, STATES)) < 0.75)
        weights += 0.2 * np.eye(STATES) + 0.2 * np.roll(np.eye(STATES), 1, axis=1)
        self.transition = weights / weights.sum(axis=2, keepdims=True)
        self.rows = {
            "first": np.array([0, 1, 2, 3, 0, 2, 2]),
            "power": np.array([1.0, 1, 1, 2, 2, 3, 1]),
            "zone": np.array(list("aabbaba")),
            "path": rng.integers(0, STATES, (3, HORIZON))[[0, 0, 1, 1, 2, 2, 0]],
        }
        self.weights = np.array([1, 2, 0.5, 1, 3, 1, 0])
        states = {"level": np.arange(4.0), "on": np.array([0, 1, 0, 1]), "site": np.array(list("uuvw"))}
        pos, t = rng.normal(size=(STATES, 2)), mc.Index("t", 10 * np.arange(HORIZON))
        x = mc.Source(self.rows, self.weights)
        y = mc.Chain(states | {"pos": pos}, transition=self.transition, over=t, start="first")
        self.chain = Side(x, y, t, y.level, y.on, y.site, (y.pos[0], y.pos[1]))
        self.paths = paths = np.array(list(itertools.product(range(STATES), repeat=HORIZON)))
        columns = {name: values[paths] for name, values in (states | {"p0": pos[:, 0], "p1": pos[:, 1]}).items()}
        y = mc.Choice(columns)
        nominal = mc.matrix([self.law(self.transition, first) for first in self.rows["first"]], x, y)
        self.listed = Side(x, y, t, y.level[t], y.on[t], y.site[t], (y.p0[t], y.p1[t]), nominal)

    def law(self, matrices, first):
        """The probability of every path."""
        before = np.column_stack([np.full(len(self.paths), first), self.paths[:, :-1]])
        dense = np.array([m.toarray() if hasattr(m, "toarray") else m for m in matrices])
        return dense[np.arange(HORIZON), before, self.paths].prod(axis=1)

    def kernel(self, policy, firsts=None):
        firsts = self.rows["first"] if firsts is None else firsts
        return np.array([self.law(matrices, first) for matrices, first in zip(policy, firsts, strict=True)])
