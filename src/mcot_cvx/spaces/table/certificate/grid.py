"""The `Space` of a problem whose choices are the rows of a table."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from mcot_cvx.certificate.sums import TIE, Coefficients, Sums, Totals, most_numbers, outlier_cuts
from mcot_cvx.config import memory_budget
from mcot_cvx.errors import TooLargeError
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.dtypes import FLOAT, ValueType
from mcot_cvx.model.expressions import Apply, Expr
from mcot_cvx.model.labels import size_of
from mcot_cvx.model.moments import Mean
from mcot_cvx.results.solution import Solution, record_of
from mcot_cvx.spaces.table.certificate.block import Block, Joint
from mcot_cvx.spaces.table.certificate.cells import CHUNK_BYTES, Cells, widest
from mcot_cvx.spaces.table.certificate.features import Shares, add_feature
from mcot_cvx.spaces.table.certificate.one_hot import hits_of
from mcot_cvx.spaces.table.certificate.pooling import Pool, terms_of
from mcot_cvx.spaces.table.certificate.views import TableViews

POOLED_FROM = 2e7  # rows × choices × members. Below it each row keeps a base of its own, which is more exact.
_POOL_BYTES = 1e9  # for all pools together, if the memory budget allows
_POOL_BYTES_PER_CELL = 80


class Grid:
    """A `Space` that is `Assignable` and `Viewable`. It goes through the rows a block at a time."""

    def __init__(self, declaration: Declaration) -> None:
        self._declaration, self._source, self._choice = declaration, declaration.source, declaration.choice
        self._total_weight = float(self._source.weights.sum())

    def size(self) -> int:
        with np.errstate(all="ignore"):
            return sum(int(block.is_open.sum()) for block in self._blocks())

    def open_cells(self) -> Array:
        """Rows × choices."""
        with np.errstate(all="ignore"):
            return np.vstack([block.is_open for block in self._blocks()])

    def plan_of(self, solution: Solution) -> Joint:
        try:
            plan = sparse.csr_array(solution.plan())
        except TooLargeError:
            if not solution.epsilon:
                raise
            return record_of(solution).plan.policy
        return plan.toarray() if len(self._spans) == 1 else plan

    def plan_from(self, kernel: sparse.csr_array) -> Joint:
        plan = sparse.csr_array(kernel, copy=True)
        plan.data *= np.repeat(self._source.weights / self._total_weight, np.diff(plan.indptr))
        return plan.toarray() if len(self._spans) == 1 else plan

    def views(self, plan: Array | sparse.csr_array, kernel: sparse.csr_array) -> TableViews:
        return TableViews(self._declaration, self._spans, plan, kernel)

    def distance(self, first: Joint, second: Joint) -> float:
        with np.errstate(all="ignore"):
            return float(sum(np.abs(block.mass(first) - block.mass(second)).sum() for block in self._blocks())) / 2

    def cost_terms(self) -> Iterable[Array]:
        with np.errstate(all="ignore"):
            yield from (block.cost for block in self._blocks())

    def changed_cost(self, change: Callable[[Array], Array]) -> Expr:
        return Apply(change, (self._declaration.cost,), None, ValueType(FLOAT))

    def most_divergence(self) -> float:
        with np.errstate(all="ignore"):
            return -sum(
                float(block.weights[block.is_used] @ block.cells.by_row(np.minimum, block.log_reference))
                for block in self._blocks()
            )

    def sums(
        self,
        means: Sequence[Mean],
        plan: Joint | None,
        coefficients: Coefficients,
        epsilon: float,
        *,
        with_cost: bool = True,
    ) -> Sums:
        totals = Totals(means)
        shares = {key: Shares.of(mean, self._source) for key, mean in totals.means.items()}
        with np.errstate(all="ignore"):
            pools, pooled = self._pools(totals, shares)
            for block in self._blocks() if pools else ():
                kernel = block.kernel(plan, totals)
                for pool in pools:
                    pool.gather(block.cells, kernel, block.even)
            for key, terms in pooled.items():
                for pool, core in terms:
                    pool.add(totals.by_mean[key], core, coefficients.get(key))
            for block in self._blocks():
                cells, kernel, weights = block.cells, block.kernel(plan, totals), block.weights[block.is_used]
                if not len(weights):
                    continue
                scores = sum((pool.scores(cells) for pool in pools), np.zeros(len(kernel)))
                for key, mean in totals.means.items():
                    if key not in pooled:
                        own, total = shares[key].take(cells.rows), totals.by_mean[key]
                        added = add_feature(
                            total, mean.expression, cells, kernel, block.even, own, coefficients.get(key)
                        )
                        scores += added * cells.spread(own.share)
                totals.add_rows(
                    weights, **_row_figures(block, kernel, scores / cells.spread(weights), epsilon, with_cost)
                )
        return totals.result()

    def is_open(self, choices: Array) -> Array:
        if len(self._spans) == 1:
            with np.errstate(all="ignore"):
                return self._only_block.is_open[np.arange(len(choices)), choices]
        declaration = self._declaration
        cells = Cells(self._source, self._choice, np.arange(len(choices)), np.ones(len(choices), dtype=int), choices)

        def chosen(expression: Expr) -> Array:
            return np.concatenate([piece.values(expression)[0] for _, ((_, piece),) in cells.runs(expression)])

        is_open = (self._choice.weights[choices] > 0) & (chosen(declaration.cost) != np.inf)
        if declaration.allowed is not None:
            is_open &= chosen(declaration.allowed) == 1
        if declaration.reference is not None:
            is_open &= chosen(declaration.reference) != 0
        return is_open

    def values(self, mean: Mean, choices: Array) -> Array:
        rows, members = np.flatnonzero(self._source.weights), size_of(mean.expression.indexes)
        cells = Cells(self._source, self._choice, rows, np.ones(len(rows), dtype=int), choices[rows])
        total, shares = np.zeros((size_of(mean.indexes) // members, members)), Shares.of(mean, self._source).take(rows)
        hits = hits_of(mean.expression, cells)
        if hits is not None:
            np.add.at(total, (shares.group[hits.cells], hits.members), hits.values * shares.share[hits.cells])
            return total.ravel()
        for run, ((_, piece),) in cells.runs(mean.expression):
            shares.take(run).add_to(total, piece.values(mean.expression))
        return total.ravel()

    def _pools(
        self, totals: Totals, shares: dict[Hashable, Shares]
    ) -> tuple[list[Pool], dict[Hashable, list[tuple[Pool, Expr]]]]:
        """The pools in use, and the terms of each mean whose rows are worth merging."""
        cells, room = len(self._source) * len(self._choice), min(_POOL_BYTES, memory_budget() / 4)
        if cells * sum(size_of(mean.expression.indexes) for mean in totals.means.values()) < POOLED_FROM:
            return [], {}
        known: dict[Hashable, Pool] = {}
        pooled: dict[Hashable, list[tuple[Pool, Expr]]] = {}
        used: dict[Pool, None] = {}
        for key, mean in totals.means.items():
            terms = []
            for term in terms_of(mean.expression):
                if (columns := term.columns) is None:
                    break
                name = (mean.key[1], mean.is_total, term.factor.key, columns)
                if name not in known:
                    known[name] = Pool(self._source, self._choice, shares[key], term.factor, columns)
                terms.append((known[name], term.core))
            else:
                wanted = used | dict.fromkeys(pool for pool, _ in terms)
                fits = _POOL_BYTES_PER_CELL * sum(pool.size for pool in wanted) <= room
                if fits and sum(pool.size for pool, _ in terms) < cells:
                    used, pooled[key] = wanted, terms
        return list(used), pooled

    @cached_property
    def _spans(self) -> list[slice]:
        declaration = self._declaration
        parts = [part for part in (declaration.cost, declaration.allowed, declaration.reference) if part is not None]
        step = max(1, most_numbers(CHUNK_BYTES) // (widest(*parts) * len(self._choice)))
        return [slice(first, first + step) for first in range(0, len(self._source), step)]

    @cached_property
    def _only_block(self) -> Block:
        return Block(self._declaration, self._spans[0], self._total_weight)

    def _blocks(self) -> Iterable[Block]:
        if len(self._spans) == 1:
            return [self._only_block]
        return (Block(self._declaration, span, self._total_weight) for span in self._spans)


def _row_figures(block: Block, kernel: Array, scores: Array, epsilon: float, with_cost: bool) -> dict[str, Array]:
    cells, cost = block.cells, block.cost * with_cost
    least = cells.by_row(np.minimum, cost)
    extra = cost - cells.spread(least)
    return {
        "least_cost": least,
        "least_cost_size": np.abs(least),
        "extra_cost": cells.by_row(np.add, extra * kernel),
        "usual_cost": cells.by_row(np.add, np.minimum(extra, outlier_cuts(extra)[0])) / cells.counts,
        "next_best": cells.by_row(np.minimum, np.where(extra > TIE * np.abs(cost), extra, np.inf)),
        "kl": cells.by_row(np.add, np.where(kernel > 0, kernel * (np.log(kernel) - block.log_reference), 0)),
        "soft_minimum": _soft_minimum(cells, extra + scores, block.log_reference, epsilon),
    }


def _soft_minimum(cells: Cells, costs: Array, log_reference: Array, epsilon: float) -> Array:
    """Per row, `-epsilon log sum q exp(-costs / epsilon)`, or its limit at an epsilon of 0 or infinity."""
    if epsilon == np.inf:
        return cells.by_row(np.add, costs * np.exp(log_reference))
    least = cells.by_row(np.minimum, costs)
    if epsilon == 0:
        return least
    logits = log_reference - (costs - cells.spread(least)) / epsilon
    top = cells.by_row(np.maximum, logits)
    return least - epsilon * (top + np.log(cells.by_row(np.add, np.exp(logits - cells.spread(top)))))
