"""The sums for a bound at epsilon 0, with no plan, where the features read only the choice.

Rows × choices are then plain matrices, with +inf on the cells that are not open, and no cell need be listed. The
figures are those that `grid` computes cell by cell, with the reference standing in for the plan.
"""

from typing import NamedTuple

import numpy as np

from mcot_cvx.certificate.sums import TIE, check_deadline, outlier_cuts
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.spaces.table.certificate.cells import on_every_cell

CACHED_CELLS = 125_000  # of a block, so that the arrays made from it stay in the cache
_SAMPLED_ROWS = 4  # of a block, whose costs tell which are outliers


class DenseBlock(NamedTuple):
    """The rows of a span that have weight. `is_open` is None if all their cells are."""

    rows: Array
    cost: Array
    is_open: Array | None
    choice_weights: Array
    kl: Array  # of the reference on the open cells from that on the allowed ones

    @classmethod
    def of(cls, declaration: Declaration, span: slice) -> "DenseBlock":
        """The declaration must have no `reference=`."""
        check_deadline()
        setting = on_every_cell(declaration, span)
        weights = declaration.choice.weights
        cost = setting.cost
        is_open = None
        kl = np.zeros(len(cost))
        if declaration.allowed is not None or not weights.all() or cost.max() == np.inf:
            is_open = setting.is_open
            cost = np.where(is_open, cost, np.inf)
            if not np.array_equal(is_open, setting.is_allowed):
                kl = np.log((setting.is_allowed @ weights) / (is_open @ weights))
        is_kept = declaration.source.weights[span] > 0
        if is_open is not None:
            is_kept &= is_open.any(axis=1)
        if not is_kept.all():
            cost = cost[is_kept]
            is_open = None if is_open is None else is_open[is_kept]
        return cls(span.start + np.flatnonzero(is_kept), cost, is_open, weights, kl[is_kept])

    def mixtures(self, sizes: Array) -> Array:
        """The rows' references and their even kernels, each summed with these sizes: 2 × choices."""
        weights = np.stack([self.choice_weights, np.ones(len(self.choice_weights))])
        if self.is_open is None:
            return weights * (sizes.sum() / weights.sum(axis=1, keepdims=True))
        is_open = self.is_open.astype(float)
        return weights * ((sizes / (weights @ is_open.T)) @ is_open)

    def figures(self, scores: Array) -> dict[str, Array]:
        """Each row's terms of `PlanSums`. `scores` is what the multipliers add to the costs."""
        rows = np.arange(len(self.rows))
        cheapest = self.cost.argmin(axis=1)
        least = self.cost[rows, cheapest]
        extra = self.cost - least[:, None]
        soft_minimum = (extra + scores).min(axis=1)

        finite = extra
        counts: Array | int = extra.shape[1]
        reference = self.choice_weights.sum()
        if self.is_open is not None:
            finite = np.where(self.is_open, extra, 0.0)
            counts = self.is_open.sum(axis=1)
            reference = self.is_open @ self.choice_weights
        cut = outlier_cuts(finite[:: 1 + len(rows) // _SAMPLED_ROWS].ravel())[0]
        extra_cost = finite @ self.choice_weights / reference
        usual_cost = np.minimum(finite, cut).sum(axis=1) / counts

        extra[rows, cheapest] = np.inf
        next_best = extra.min(axis=1)
        tied = np.flatnonzero(next_best <= TIE * np.abs(least + next_best))
        is_move = extra[tied] > TIE * np.abs(self.cost[tied])
        next_best[tied] = np.where(is_move, extra[tied], np.inf).min(axis=1)
        return {
            "least_cost": least,
            "least_cost_size": np.abs(least),
            "extra_cost": extra_cost,
            "usual_cost": usual_cost,
            "next_best": next_best,
            "kl": self.kl,
            "soft_minimum": soft_minimum,
        }
