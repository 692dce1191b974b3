"""The `Space` of a problem whose choices are the rows of a table."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from mcot_cvx.certificate.checks import Error
from mcot_cvx.certificate.sums import TIE, Coefficients, Sums, Totals, most_numbers, outlier_cuts
from mcot_cvx.certificate.views import columns_of, is_same, mismatch, worst_row, wrong_column
from mcot_cvx.config import memory_budget
from mcot_cvx.errors import TooLargeError
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.dtypes import FLOAT, ValueType
from mcot_cvx.model.expressions import Apply, Expr
from mcot_cvx.model.labels import size_of
from mcot_cvx.model.moments import Mean
from mcot_cvx.results.solution import Solution, record_of
from mcot_cvx.spaces.table.certificate.cells import CHUNK_BYTES, LIGHTEST, Block, Cells, Joint, widest
from mcot_cvx.spaces.table.certificate.features import Pool, Shares, add_feature, hits_of, terms_of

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

    def views(self, plan: Array | sparse.csr_array, kernel: sparse.csr_array) -> "TableViews":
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


_OWN_COLUMNS = ("row", "choice", "probability", "mass")


class TableViews:
    """The `Views` of a plan on a table. `spans` are blocks of rows that fit in memory as dense arrays."""

    can_check_frame = True

    def __init__(
        self, declaration: Declaration, spans: list[slice], plan: Array | sparse.csr_array, kernel: sparse.csr_array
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
            shown = _dense(kernel, span)
            weights = self._weights[span, None]
            expected = _dense(self._plan, span) / np.maximum(weights, LIGHTEST)
            if (weights < LIGHTEST).any():
                expected = np.where(weights < LIGHTEST, _dense(self._kernel, span), expected)
            errors[span] = np.abs(shown - expected).sum(axis=1)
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
            declared = pd.Series(column)
            try:
                codes = pd.factorize(pd.concat([declared, drawn[name]], ignore_index=True))[0]
            except TypeError:  # lists and the like, which no expression can read either
                continue
            fits = codes[choices] == codes[len(declared) + rows]
            rows = rows[fits]
            choices = choices[fits]
        is_impossible = np.bincount(rows, minlength=len(self._source)) == 0
        return worst_row(is_impossible.astype(float), self._source)

    def _cells(self) -> tuple[Array, Array, Array]:
        """The row, the choice and the probability of each cell in use."""
        kernel = self._kernel
        rows = np.repeat(np.arange(kernel.shape[0]), np.diff(kernel.indptr))
        is_used = kernel.data != 0
        return rows[is_used], kernel.indices[is_used], kernel.data[is_used]


def _dense(matrix: Array | sparse.csr_array, span: slice) -> Array:
    if isinstance(matrix, np.ndarray):
        return matrix[span]
    is_whole = span.start == 0 and span.stop >= matrix.shape[0]
    return (matrix if is_whole else matrix[span]).toarray()
