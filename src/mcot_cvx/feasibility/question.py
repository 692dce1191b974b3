"""The one question that every explanation is built from: how cheaply can these rows be loosened until they hold?"""

from dataclasses import dataclass

import numpy as np

from mcot_cvx.feasibility.rows import Rows
from mcot_cvx.model.data import Array

TIE_BREAK = 1e-3  # prices differ by up to this, so that a tie goes to one side rather than to all


@dataclass(frozen=True, eq=False)
class Proof:
    """Weights on the rows, and the least that any plan can make of the weighted sum of their excesses."""

    multipliers: Array
    shortfall: float


@dataclass(frozen=True, eq=False)
class Question:
    """Minimise `slack_prices · slacks + row_prices · overruns` over plans.

    A row may exceed its bound by `reach` times the slack of its group, and then by an overrun of its own. With
    no group and an infinite price it must hold. Slacks are not negative unless they are `signed`.
    """

    rows: Rows
    group: Array  # -1 for none
    reach: Array
    slack_prices: Array
    row_prices: Array
    signed: bool = False

    @classmethod
    def strict(cls, rows: Rows) -> "Question":
        return cls.priced(rows, np.full(len(rows), np.inf))

    @classmethod
    def priced(cls, rows: Rows, prices: Array) -> "Question":
        return cls(rows, np.full(len(rows), -1), np.zeros(len(rows)), np.zeros(0), prices)

    @classmethod
    def shared(cls, rows: Rows, group: Array, reach: Array, signed: bool = False) -> "Question":
        prices = 1 + TIE_BREAK * np.linspace(0, -1, group.max(initial=-1) + 1)
        return cls(rows, group, np.where(group >= 0, reach, 0.0), prices, np.full(len(rows), np.inf), signed)

    @property
    def must_hold(self) -> Array:
        return (self.group < 0) & (self.row_prices == np.inf)

    def by_group(self, values: Array) -> Array:
        return np.bincount(self.group + 1, values, len(self.slack_prices) + 1)[1:]

    def slacks(self, excess: Array) -> Array:
        """The least slacks that cover these excesses."""
        slacks, shares = np.full(len(self.slack_prices), -np.inf if self.signed else 0.0), self.group >= 0
        np.maximum.at(slacks, self.group[shares], excess[shares] / self.reach[shares])
        return slacks

    def overrun_cost(self, excess: Array) -> float:
        is_priced = self.row_prices < np.inf
        return float(self.row_prices[is_priced] @ np.maximum(excess[is_priced], 0))

    def cost(self, excess: Array) -> float:
        return float(self.slack_prices @ self.slacks(excess)) + self.overrun_cost(excess)

    def worst_rows(self, excess: Array) -> Array:
        """Multipliers that put each slack's price on the row that needs most of it, and charge every overrun."""
        multipliers = np.where((self.row_prices < np.inf) & (excess > 0), self.row_prices, 0.0)
        shares = np.flatnonzero(self.group >= 0)
        ordered = shares[np.argsort(-excess[shares] / self.reach[shares], kind="stable")]
        worst = ordered[np.unique(self.group[ordered], return_index=True)[1]]
        multipliers[worst] = self.slack_prices / self.reach[worst]
        return multipliers

    def normalised(self, proof: Proof) -> Proof | None:
        """The largest multiple of a proof that the prices allow. Its shortfall is a lower bound on the cost."""
        used = self.by_group(proof.multipliers * self.reach) / self.slack_prices
        largest = max(used.max(initial=0), (proof.multipliers / self.row_prices).max(initial=0))
        return Proof(proof.multipliers / largest, proof.shortfall / largest) if largest > 0 else None


@dataclass(frozen=True, eq=False)
class Finding:
    """A plan and a proof, between which the answer to a question lies."""

    question: Question
    means: Array
    excess: Array  # of each row under the plan
    sizes: Array  # what those are measured against
    kl: float
    multipliers: Array  # that tilt the reference into the plan
    proof: Proof
    accuracy: float  # that the method aims at, relative to the sizes

    @property
    def least_kl(self) -> float:
        """If every row must hold: the least divergence of a plan, free of the first-order error in `kl`."""
        return max(0.0, self.kl + float(self.multipliers @ self.excess))

    @property
    def margin(self) -> Array:
        """Per row, an addition to the bound that outweighs the errors of this finding."""
        return np.where(self.question.rows.is_constant, 0.0, 10 * self.accuracy * self.sizes)

    def holds(self, allowance: float, rows: Array | slice = slice(None)) -> bool:
        """Whether the plan meets the rows, to this share of their sizes."""
        return bool((self.excess <= allowance * self.sizes + self.question.rows.rounding)[rows].all())

    def refutes(self, allowance: float, proof: Proof | None = None) -> bool:
        """Whether the proof shows that no plan does."""
        proof = proof or self.proof
        return bool(proof.shortfall > proof.multipliers @ (allowance * self.sizes + self.question.rows.rounding))

    def is_optimal(self, allowance: float, gap: float = 0.0) -> bool:
        """Whether the plan and the proof agree to `allowance` or, if the answer is far larger than it, to `gap`."""
        question, weights = self.question, self.proof.multipliers
        if not self.holds(allowance, question.must_hold):
            return False
        if not question.signed and self.holds(allowance):
            return True
        size, cost = weights @ self.sizes, question.cost(self.excess - 0.5 * allowance * self.sizes)
        noise = max(allowance * size, min(gap * size, 1e-4 * abs(cost))) + 1e-14 * weights @ np.abs(
            question.rows.bounds
        )
        return bool(cost - self.proof.shortfall <= noise)
