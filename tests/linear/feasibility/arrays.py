"""Random problems as plain arrays, and a linear programme over their cells that shares nothing with the package."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linprog

import mcot_cvx as mc


@dataclass(frozen=True)
class Limit:
    relation: str
    features: np.ndarray  # members × rows × choices
    bound: np.ndarray
    unit: float  # in which the problem is declared


@dataclass(frozen=True)
class Case:
    weights: np.ndarray
    allowed: np.ndarray
    limits: dict

    @classmethod
    def drawn(cls, seed):
        rng = np.random.default_rng(seed)
        shape = rows, choices = rng.integers(1, 20), rng.integers(2, 10)
        weights, allowed = rng.dirichlet(np.ones(rows)), rng.random(shape) < 0.7
        allowed[np.arange(rows), rng.integers(choices, size=rows)] = True
        kernel, limits = rng.random(shape) ** 6 * allowed, {}
        plan = weights[:, None] * kernel / kernel.sum(axis=1, keepdims=True)
        for number in range(rng.integers(1, 6)):
            members, relation = rng.choice([1, 3, 8]), str(rng.choice(["<=", ">=", "==", "abs"]))
            features = (
                rng.normal(size=(members, *shape)) if rng.random() < 0.5 else rng.integers(2, size=(members, *shape))
            )
            bound = (features * plan).sum(axis=(1, 2)) + rng.normal(size=members) * rng.choice([0.0, 0.01, 0.3])
            bound = np.abs(bound) if relation == "abs" else bound
            limits[f"c{number}"] = Limit(relation, features, bound, 10.0 ** rng.choice([0, -9, 9]))
        return cls(weights, allowed, limits)

    def only(self, names):
        return replace(self, limits={name: self.limits[name] for name in names})

    def problem(self, relaxation=None):
        rows, choices = self.allowed.shape
        x, y = mc.Source({"i": np.arange(rows)}, weights=self.weights), mc.Choice({"j": np.arange(choices)})
        constraints = {}
        for name, limit in self.limits.items():
            index, table = mc.Index(f"k_{name}", np.arange(len(limit.bound))), limit.features * limit.unit
            moment = mc.E(mc.apply(lambda *at, table=table: table[tuple(a.astype(int) for a in at)], index, x.i, y.j))
            bound, amount = limit.bound * limit.unit, np.asarray((relaxation or {}).get(name, 0.0))
            constraints[name] = {
                "<=": moment <= bound + amount,
                ">=": moment >= bound - amount,
                "abs": abs(moment) <= bound + amount,
                "==": abs(moment - bound) <= amount if amount.any() else moment == bound,
            }[limit.relation]
        cost, allowed = (x.i / rows - y.j / choices) ** 2, mc.matrix(self.allowed, x, y)
        return mc.Problem(x, y, cost=cost, allowed=allowed, constraints=constraints, epsilon=0.1)

    def least_slack(self, sharing=None, loosened=None, lowest=0):
        """The least slack that the constraints in `sharing` (by default all) need, once others are `loosened`."""
        upper, bounds = [np.zeros((1, self.allowed.sum() + 1))], [[0.0]]
        for name, limit in self.limits.items():
            terms, bound = (limit.features * self.weights[:, None])[:, self.allowed], limit.bound
            sides = {"<=": [(1, 1)], ">=": [(-1, -1)], "==": [(1, 1), (-1, -1)], "abs": [(1, 1), (-1, 1)]}
            for left, right in sides[limit.relation]:
                upper.append(np.c_[left * terms, np.full(len(bound), -float(sharing is None or name in sharing))])
                bounds.append(right * bound + (loosened or {}).get(name, 0.0))
        sums = np.c_[self.allowed.nonzero()[0] == np.arange(len(self.weights))[:, None], 0 * self.weights]
        size = sums.shape[1]
        ranges = [(0, None)] * (size - 1) + [(lowest, None)]
        result = linprog(
            np.eye(size)[-1], 1e3 * np.vstack(upper), 1e3 * np.concatenate(bounds), sums, np.ones(len(sums)), ranges
        )
        return result.fun if result.status == 0 else np.inf

    def shortfall(self, certificate):
        """The least that a plan can make of the excesses, weighted as the certificate says."""
        scores, allowance = 0.0, 0.0
        for name, multipliers in certificate.items():
            limit = self.limits[name]
            weights = np.asarray(multipliers) * limit.unit
            assert limit.relation in ("==", "abs") or (weights >= 0).all()
            weights = -weights if limit.relation == ">=" else weights
            scores = scores + np.tensordot(weights, limit.features, 1)
            allowance += (np.abs(weights) if limit.relation == "abs" else weights) @ limit.bound
        return self.weights @ np.where(self.allowed, scores, np.inf).min(axis=1) - allowance
