"""The `Space` of a problem whose choices are the rows of a table, and the `Views` of its plans."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import cached_property, partial, reduce

import numpy as np
import pandas as pd
from scipy import sparse

from mcot_cvx.certificate.checks import Error
from mcot_cvx.certificate.sums import TIE, Coefficients, PlanSums, Totals, most_numbers, outlier_cuts, shares_of
from mcot_cvx.certificate.views import codes_of, columns_of, is_same, mismatch, worst_row, wrong_column
from mcot_cvx.config import memory_budget, settings
from mcot_cvx.errors import TooLargeError
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.dtypes import FLOAT, ValueType
from mcot_cvx.model.expressions import Apply, Expr
from mcot_cvx.model.labels import size_of
from mcot_cvx.model.moments import Mean
from mcot_cvx.results.solution import Solution, record_of
from mcot_cvx.spaces.table.certificate.cells import (
    CHUNK_BYTES,
    LIGHTEST,
    CellList,
    CellSetting,
    Joint,
    RowBlock,
    listed_cells,
    log_sum_exp,
    row_sums,
    rows_of,
    rows_scaled,
    spans_of,
    to_entries,
    widest,
)
from mcot_cvx.spaces.table.certificate.dense import CACHED_CELLS, DenseBlock
from mcot_cvx.spaces.table.certificate.features import RowPool, Shares, add_feature, hits_of, terms_of

POOLED_FROM = 2e7  # cells × members. Below it each row keeps a base of its own, which is more exact.
_POOL_BYTES = 1e9  # for all pools together, if the memory budget allows
_POOL_BYTES_PER_CELL = 80
_OWN_COLUMNS = ("row", "choice", "probability", "mass")  # of `to_frame()`

PooledTerms = dict[Hashable, list[tuple[RowPool, Expr]]]  # by `key_of`, the pool and the core of each term of a mean


class Grid:
    """A `Space` that is `Assignable`. It goes through the rows a block at a time."""

    def __init__(self, declaration: Declaration) -> None:
        self._declaration = declaration
        self._source = declaration.source
        self._choice = declaration.choice
        self._total_weight = float(self._source.weights.sum())
        self._listed = listed_cells(declaration)

    def size(self) -> int:
        return sum(len(block.places) for block in self._blocks())

    def open_cells(self) -> Array:
        """Rows × choices."""
        is_open = np.zeros((len(self._source), len(self._choice)), dtype=bool)
        for span, block in zip(self._spans, self._blocks(), strict=True):
            is_open[span].flat[block.places] = True
        return is_open

    def plan_of(self, solution: Solution) -> Joint:
        try:
            return sparse.csr_array(solution.plan())
        except TooLargeError:
            if not solution.epsilon:
                raise
            return record_of(solution).plan.policy

    def plan_from(self, kernel: sparse.csr_array) -> Joint:
        return rows_scaled(kernel, self._source.weights / self._total_weight)

    def views(self, plan: sparse.csr_array, kernel: sparse.csr_array) -> "TableViews":
        return TableViews(self._declaration, self._spans, plan, kernel)

    def distance(self, first: Joint, second: Joint) -> float:
        differences = (block.mass(first) - block.mass(second) for block in self._blocks())
        return float(sum(np.abs(difference.data).sum() for difference in differences)) / 2

    def cost_terms(self) -> Iterable[Array]:
        return (block.cost for block in self._blocks())

    def changed_cost(self, change: Callable[[Array], Array]) -> Expr:
        return Apply(change, (self._declaration.cost,), None, ValueType(FLOAT))

    def most_divergence(self) -> float:
        return -sum(
            float(block.weights @ block.cells.by_row(np.minimum, block.log_reference)) for block in self._blocks()
        )

    def sums(
        self,
        means: Sequence[Mean],
        plan: Joint | None,
        coefficients: Coefficients,
        epsilon: float,
        *,
        with_cost: bool = True,
    ) -> PlanSums:
        totals = Totals(means)
        shares = {key: Shares(*shares_of(mean, self._source)) for key, mean in totals.means.items()}
        with np.errstate(all="ignore"):
            pools, pooled = self._pools(totals, shares)
            is_bound = plan is None and epsilon == 0 and with_cost
            is_matrix = self._listed is None and self._declaration.reference is None
            if is_bound and is_matrix and pools and len(pooled) == len(shares) and all(p.is_one_row for p in pools):
                return self._dense_sums(totals, pools, pooled, coefficients)
            if pools:
                for block in self._blocks():
                    kernel = block.kernel(plan, totals)
                    for pool in pools:
                        pool.gather(block.cells, kernel, block.even)
            _add_pooled(totals, pooled, coefficients)

            features = {key: mean.expression for key, mean in totals.means.items() if key not in pooled}
            for block in self._blocks():
                cells = block.cells
                kernel = block.kernel(plan, totals)
                if not len(kernel):
                    continue
                scores = sum((pool.scores(cells) for pool in pools), np.zeros(len(kernel)))
                for key, feature in features.items():
                    own = shares[key].take(cells.rows)
                    total = totals.by_mean[key]
                    added = add_feature(total, feature, cells, kernel, block.even, own, coefficients.get(key))
                    scores += added * cells.spread(own.share)
                scores /= cells.spread(block.weights)
                totals.add_rows(block.weights, **_row_figures(block, kernel, scores, epsilon, with_cost))
        return totals.result()

    def _dense_sums(
        self, totals: Totals, pools: list[RowPool], pooled: PooledTerms, coefficients: Coefficients
    ) -> PlanSums:
        spans = list(spans_of(self._row_lengths, min(CACHED_CELLS, self._row_lengths[self._spans[0]].sum())))
        blocks = partial(map, partial(DenseBlock.of, self._declaration), spans)
        fits = 8 * self._row_lengths.sum() <= min(CHUNK_BYTES, memory_budget() / 4)
        kept = list(blocks()) if fits else []
        for block in kept or blocks():
            for pool in pools:
                pool.gather_dense(block)
        _add_pooled(totals, pooled, coefficients)
        for block in kept or blocks():
            if len(block.rows):
                weights = self._source.weights[block.rows] / self._total_weight
                scores = reduce(np.add, (pool.dense_scores(block.rows, weights) for pool in pools))
                totals.add_rows(weights, **block.figures(scores))
        return totals.result()

    def is_open(self, choices: Array) -> Array:
        rows = np.arange(len(choices))
        if len(self._spans) == 1:
            return self._only_block.find(rows * len(self._choice) + choices)[1]
        return CellSetting.on(self._declaration, CellList.one_each(self._source, self._choice, rows, choices)).is_open

    def values(self, mean: Mean, choices: Array) -> Array:
        rows = np.flatnonzero(self._source.weights)
        cells = CellList.one_each(self._source, self._choice, rows, choices[rows])
        shares = Shares(*shares_of(mean, self._source)).take(rows)
        members = size_of(mean.expression.indexes)
        total = np.zeros((size_of(mean.indexes) // members, members))
        hits = hits_of(mean.expression, cells)
        if hits is not None:
            np.add.at(total, (shares.group[hits.cells], hits.members), hits.values * shares.share[hits.cells])
            return total.ravel()
        for run, ((_, piece),) in cells.runs(mean.expression):
            shares.take(run).add_to(total, piece.values(mean.expression))
        return total.ravel()

    def _pools(self, totals: Totals, shares: dict[Hashable, Shares]) -> tuple[list[RowPool], PooledTerms]:
        """The pools in use, and the terms of each mean whose rows are worth merging."""
        cells = int(self._row_lengths.sum())
        if cells * sum(size_of(mean.expression.indexes) for mean in totals.means.values()) < POOLED_FROM:
            return [], {}
        room = min(_POOL_BYTES, memory_budget() / 4)
        known: dict[Hashable, RowPool] = {}
        used: dict[RowPool, None] = {}
        pooled: PooledTerms = {}
        for key, mean in totals.means.items():
            terms = []
            for term in terms_of(mean.expression):
                columns = term.columns
                if columns is None:
                    break
                name = (mean.key[1], mean.is_total, term.factor.key, columns)
                if name not in known:
                    known[name] = RowPool(self._source, self._choice, shares[key], term.factor, columns)
                terms.append((known[name], term.core))
            else:
                wanted = used | dict.fromkeys(pool for pool, _ in terms)
                fits = _POOL_BYTES_PER_CELL * sum(pool.size for pool in wanted) <= room
                if fits and sum(pool.size for pool, _ in terms) < cells:
                    used = wanted
                    pooled[key] = terms
        return list(used), pooled

    @cached_property
    def _row_lengths(self) -> Array:
        """How many cells of each row must be visited."""
        if self._listed is None:
            return np.full(len(self._source), len(self._choice))
        return np.diff(self._listed.indptr)

    @cached_property
    def _spans(self) -> list[slice]:
        declaration = self._declaration
        cells = self._row_lengths.sum()
        if cells > settings.max_cells:
            raise TooLargeError(
                f"The certificate visits every cell, and there are {cells:.3g}, over the limit of "
                f"{settings.max_cells:.3g}. Verify a smaller problem of the same form, or raise "
                "mcot_cvx.settings.max_cells."
            )
        parts = [part for part in (declaration.cost, declaration.allowed, declaration.reference) if part is not None]
        return list(spans_of(self._row_lengths, most_numbers(CHUNK_BYTES) // widest(*parts)))

    @cached_property
    def _only_block(self) -> RowBlock:
        return self._block(self._spans[0])

    def _blocks(self) -> Iterable[RowBlock]:
        return [self._only_block] if len(self._spans) == 1 else map(self._block, self._spans)

    def _block(self, span: slice) -> RowBlock:
        with np.errstate(all="ignore"):
            return RowBlock(self._declaration, self._listed, span, self._total_weight)


def _add_pooled(totals: Totals, pooled: PooledTerms, coefficients: Coefficients) -> None:
    for key, terms in pooled.items():
        for pool, core in terms:
            pool.add(totals.by_mean[key], core, coefficients.get(key))


def _row_figures(block: RowBlock, kernel: Array, scores: Array, epsilon: float, with_cost: bool) -> dict[str, Array]:
    """Each row's terms of `PlanSums`. `scores` is what the multipliers add to each cell's cost."""
    cells = block.cells
    cost = block.cost * with_cost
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


def _soft_minimum(cells: CellList, costs: Array, log_reference: Array, epsilon: float) -> Array:
    """Per row, `-epsilon log sum q exp(-costs / epsilon)`, or its limit at an epsilon of 0 or infinity."""
    if epsilon == np.inf:
        return cells.by_row(np.add, costs * np.exp(log_reference))
    least = cells.by_row(np.minimum, costs)
    if epsilon == 0:
        return least
    return least - epsilon * log_sum_exp(cells, log_reference - (costs - cells.spread(least)) / epsilon)


class TableViews:
    """`kernel()`, `to_frame()` and `sample()` against the certified plan. `spans` are blocks of rows."""

    can_check_frame = True

    def __init__(
        self, declaration: Declaration, spans: list[slice], plan: sparse.csr_array, kernel: sparse.csr_array
    ) -> None:
        self._source = declaration.source
        self._choice = declaration.choice
        self._weights = self._source.weights / self._source.weights.sum()
        self._spans = spans
        self._plan = plan
        self._kernel = kernel
        self.lines = kernel.nnz

    def kernel_error(self, kernel: sparse.csr_array) -> Error:
        if kernel.shape != self._plan.shape:
            return mismatch(f"its shape is {kernel.shape}")
        errors = np.empty(len(self._source))
        for span in self._spans:
            weights = self._weights[span]
            is_weightless = weights < LIGHTEST
            expected = rows_scaled(rows_of(self._plan, span), np.where(is_weightless, 0.0, 1 / weights))
            if is_weightless.any():
                expected = expected + rows_scaled(rows_of(self._kernel, span), 1.0 * is_weightless)
            difference = rows_of(kernel, span) - expected
            errors[span] = row_sums(difference, np.abs(difference.data))
        return worst_row(errors, self._source)

    def frame_error(self, frame: pd.DataFrame) -> Error:
        rows, choices, probabilities = self._cells()
        if len(frame) != len(rows):
            return mismatch(f"it has {len(frame):,} lines for {len(rows):,} cells in use")
        for name, table, positions in (("row", self._source, rows), ("choice", self._choice, choices)):
            if not is_same(frame[name], table.labels.to_flat_index()[positions]):
                return mismatch(f"the labels in column {name!r} are wrong")
            wrong = wrong_column(frame, columns_of(table), positions, table.symbol, _OWN_COLUMNS)
            if wrong is not None:
                return mismatch(f"column {wrong!r} is wrong")
        weights = self._weights[rows]
        errors = np.abs(frame["probability"].to_numpy() - probabilities)
        errors += np.abs(frame["mass"].to_numpy() - weights * probabilities) / np.maximum(weights, LIGHTEST)
        return worst_row(np.bincount(rows, errors, len(self._source)), self._source)

    def sample_error(self, drawn: pd.DataFrame) -> Error:
        if not drawn.index.equals(self._source.labels):
            return mismatch("its labels are not the source's")
        # A draw shows a choice's columns but not its number, so any cell in use that has those values will do.
        rows, choices, _ = self._cells()
        for name, column in columns_of(self._choice).items():
            if name not in drawn:
                return mismatch(f"column {name!r} is missing")
            try:
                by_row, by_choice = codes_of(drawn[name], column)
            except TypeError:  # lists and the like, which no expression can read either
                continue
            fits = by_choice[choices] == by_row[rows]
            rows = rows[fits]
            choices = choices[fits]
        is_impossible = np.bincount(rows, minlength=len(self._source)) == 0
        return worst_row(is_impossible.astype(float), self._source)

    def _cells(self) -> tuple[Array, Array, Array]:
        """The row, the choice and the probability of each cell in use."""
        kernel = self._kernel
        rows = to_entries(kernel, np.arange(kernel.shape[0]))
        is_used = kernel.data != 0
        return rows[is_used], kernel.indices[is_used], kernel.data[is_used]
