"""Some rows on a table, lowered: their allowed cells, reference, cost and feature operators."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate
from typing import Self

import numpy as np
from scipy import sparse

from mcot_cvx.lowering.cells import Cells
from mcot_cvx.lowering.chunk import Chunk, Summary, SummaryPart
from mcot_cvx.lowering.scattered import BlockCovariance, Scattered, Span, positions_in, span_of
from mcot_cvx.model.data import Array
from mcot_cvx.spaces.table.lowering.operators import (
    ChoiceOperator,
    GroupedOperator,
    Operator,
    cross_covariance,
    joint_covariance,
    paired_blocks,
)
from mcot_cvx.spaces.table.lowering.operators.matrices import bytes_of
from mcot_cvx.spaces.table.lowering.operators.written import written_covariance, written_out

_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly over [0, 1)
_NO_FIGURES = np.zeros((2, 0))  # of no features
_ENOUGH_ROWS = 20_000  # of a chunk, to tell its typical cost
_TIE = 1e-12  # of a row's least cost: an excess this small is the rounding of an equal cost


@dataclass(frozen=True, eq=False)
class FeatureLayout:
    """How a problem's features are numbered: first those that all rows share, then the members of groups."""

    size: int
    shared: int
    groups: int
    width: int  # members of each group
    grouped: int  # the last so many operators hold the members


@dataclass(frozen=True, eq=False)
class TableChunk(Chunk):
    """Some rows, ready for a solver. On each of their allowed cells,

        declared cost = cost + row_cost
        log q         = cell_log_weight + choice_log_weight - row_log_norm

    Its operators, and its `offset`, cover only the features that its rows can have. Its methods number the
    features as the whole problem does.
    """

    space = "table"

    cells: Cells
    weights: Array  # shares of the whole source's weight
    row_cost: Array
    largest_cost: float
    cell_log_weight: Array | None
    choice_log_weight: Array
    row_log_norm: Array
    operators: list[Operator]
    spans: list[Span]
    layout: FeatureLayout
    cells_before_cost: Cells | None = field(default=None, kw_only=True)  # if a cost of +inf forbade some of them

    def blocks(self) -> Iterator[tuple[Operator, Span]]:
        """Each operator, and the features that it covers."""
        return zip(self.operators, self.spans, strict=True)

    def log_reference(self) -> Array:
        logs = self.cells.from_choices(self.choice_log_weight) - self.cells.from_rows(self.row_log_norm)
        return logs if self.cell_log_weight is None else logs + self.cell_log_weight

    def scores(self, coefficients: Array) -> Array:
        """Per cell, the features weighted by `coefficients`."""
        scores = np.zeros(self.cells.size)
        for operator, span in self.blocks():
            operator.add_scores(coefficients[span], scores)
        return scores

    def _by_feature(self, function: Callable[[Operator], Array], *shape: int) -> Scattered:
        return Scattered((self.layout.size, *shape), [(span, function(operator)) for operator, span in self.blocks()])

    def local_means(self, mass: Array) -> Scattered:
        return self._by_feature(lambda operator: operator.means(mass))

    def means(self, mass: Array) -> Array:
        return self.local_means(mass).dense()

    def magnitudes(self, mass: Array) -> Array:
        """The means of |f| and of f², stacked."""
        with np.errstate(over="ignore", invalid="ignore"):
            return self._by_feature(lambda operator: operator.magnitudes(mass).T, 2).dense().T

    def variances(self, mass: Array) -> Scattered:
        """The diagonal of the covariance, or an upper bound on it where that would cost many passes."""
        return self._by_feature(lambda operator: operator.variances(mass, self.weights))

    def covariance(self, mass: Array) -> Array:
        """The weighted sum of the rows' own covariances: features × features."""
        if self._written is None:
            square = joint_covariance(self.operators, mass, self.weights)
        else:
            square = written_covariance(self._written, self.cells.starts, mass, self.weights)
        return self._placed(square, self.spans, self.layout.size)

    @cached_property
    def _written(self) -> Array | None:
        return written_out(self.operators, self.cells.size)

    def with_cost(self, cost: Array, row_cost: Array, largest_cost: float) -> Self:
        twin = replace(self, cost=cost, row_cost=row_cost, largest_cost=largest_cost)
        if "_written" in vars(self):
            vars(twin)["_written"] = self._written
        return twin

    def block_covariance(self, mass: Array) -> BlockCovariance:
        """The same, without the zeros between groups."""
        layout = self.layout
        count = len(self.operators) - layout.grouped
        shared = self.operators[:count]
        spans = self.spans[:count]
        among_shared = self._placed(joint_covariance(shared, mass, self.weights), spans, layout.shared)
        within_shape = (layout.groups, layout.width, layout.width)
        across_shape = (layout.groups, layout.width, layout.shared)
        grouped = [operator for operator in self.operators[count:] if isinstance(operator, GroupedOperator)]
        if not grouped:
            return BlockCovariance(Scattered(within_shape, []), Scattered(across_shape, []), among_shared)
        groups = grouped[0].groups
        across = np.zeros((len(groups), layout.width, layout.shared))
        for first, stop in zip(grouped, accumulate(operator.width for operator in grouped), strict=True):
            for second, span in zip(shared, spans, strict=True):
                cross = cross_covariance(first, second, mass, self.weights)
                across[:, stop - first.width : stop, span] = cross.reshape(len(groups), first.width, -1)
        place = span_of(groups.numbers)
        within = Scattered(within_shape, [(place, self._within_groups(grouped, mass))])
        return BlockCovariance(within, Scattered(across_shape, [(place, across)]), among_shared)

    def _within_groups(self, grouped: list[GroupedOperator], mass: Array) -> Array:
        """Each group's covariance among its own members: groups × width × width."""
        if len(grouped) == 1:
            return grouped[0].covariance_blocks(mass, self.weights)
        parts: list[list[Array]] = [[] for _ in grouped]
        for later, operator in enumerate(grouped):
            for earlier in range(later):
                blocks = paired_blocks(operator, grouped[earlier], mass)
                parts[later].append(blocks)
                parts[earlier].append(blocks.transpose(0, 2, 1))
            parts[later].append(operator.covariance_blocks(mass, self.weights))
        return np.block(parts)

    @staticmethod
    def _placed(square: Array, spans: list[Span], size: int) -> Array:
        if len(square) == size:
            return square
        whole = np.zeros((size, size))
        numbers = positions_in(spans)
        whole[np.ix_(numbers, numbers)] = square
        return whole

    def _renumbered(self, matrix: sparse.csr_array) -> sparse.csr_array:
        entries = matrix.data, positions_in(self.spans)[matrix.indices], matrix.indptr
        return sparse.csr_array(entries, shape=(matrix.shape[0], self.layout.size))

    def factors(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """A thin matrix over the cells and a small one, whose product is cells × features."""
        pairs = [(sparse.csr_array((self.cells.size, 0)), sparse.csr_array((0, 0)))]
        pairs += [operator.factors() for operator in self.operators]
        thins, bases = ([sparse.csr_array(factor, dtype=float) for factor in side] for side in zip(*pairs, strict=True))
        return sparse.hstack(thins, format="csr"), self._renumbered(sparse.csr_array(sparse.block_diag(bases)))

    def features_at(self, numbers: Array) -> sparse.csr_array:
        """The features of some cells, in any order: those cells × features."""
        kept, places = np.unique(numbers, return_inverse=True)
        cells = self.cells.subset(kept)
        parts = [operator.restricted(kept, cells).explicit() for operator in self.operators if len(kept)]
        return self._renumbered(sparse.hstack([sparse.csr_array((len(kept), 0)), *parts], format="csr"))[places]

    def restricted(self, kept: Array) -> Self:
        """The same rows, with the same reference, on the cells numbered `kept`. They rise, and leave no row empty."""
        cells = self.cells.subset(kept)
        return replace(
            self,
            cells=cells,
            cost=self.cost[kept],
            cell_log_weight=None if self.cell_log_weight is None else self.cell_log_weight[kept],
            operators=[operator.restricted(kept, cells) for operator in self.operators],
        )

    def summary(self, picks: int = 1) -> Summary:
        return self.summary_part(picks).whole()

    def summary_part(self, picks: int = 1) -> SummaryPart:
        with np.errstate(over="ignore", invalid="ignore"):
            magnitudes = np.concatenate([_NO_FIGURES, *self._even_magnitudes()], axis=1)
        figures = np.concatenate([self.offset, magnitudes])
        by_feature = Scattered((self.layout.size, 4), [(span_of(positions_in(self.spans)), figures.T)])
        return SummaryPart(self.cost_summary(picks), by_feature)

    def cost_summary(self, picks: int = 1) -> Summary:
        """The typical cost is taken from `picks` cells of each row, or from all where no row can have more."""
        cells = self.cells
        if picks >= cells.choices:
            cost = self.cost
            counts = cells.counts
            share = (self.weights / counts).repeat(counts)
        else:  # which cell of a row does not depend on how rows are chunked
            step = cells.rows // _ENOUGH_ROWS | 1  # an odd step keeps out of time with most grids
            positions = np.arange(cells.rows) if self.rows.positions is None else self.rows.positions
            places = np.modf((positions[::step] * picks + np.arange(picks)[:, None]) * _GOLDEN + 0.5)[0]
            cost = self.cost[cells.starts[:-1:step] + (places * cells.counts[::step]).astype(np.int64)]
            share = self.weights[::step] * step
        is_move = cost > 0
        share = share * is_move
        log_costs = np.array([np.vdot(share, np.log(cost + ~is_move)), np.add.reduce(share, None)])
        least_cost = float(np.vdot(self.weights, self.row_cost))
        return Summary(cells.size, _NO_FIGURES, _NO_FIGURES, least_cost, self.largest_cost, log_costs)

    def _even_magnitudes(self) -> Iterator[Array]:
        """Each operator's, under the plan that spreads each row evenly over its cells."""
        cells = self.cells
        shares = self.weights / cells.counts
        mass = None
        for operator in self.operators:
            if cells.columns is None and isinstance(operator, ChoiceOperator):
                yield operator.choice_magnitudes(np.full(cells.choices, shares.sum()))
            else:
                if mass is None:
                    mass = cells.from_rows(shares)
                yield operator.magnitudes(mass)

    def next_best(self) -> tuple[Array, Array]:
        is_move = self.cost > self.cells.from_rows(_TIE * np.abs(self.row_cost))
        return self.cells.by_row(np.minimum, np.where(is_move, self.cost, np.inf)), self.weights

    def least_score(self, coefficients: Array) -> float:
        return float(self.weights @ self.cells.by_row(np.minimum, self.scores(coefficients)))

    @property
    def nbytes(self) -> int:
        own = [part for part in vars(self).values() if part is not self.choice_log_weight]
        if self.cells_before_cost is not None:
            own += vars(self.cells_before_cost).values()
        return bytes_of(*own, *self.spans, *vars(self.cells).values()) + sum(op.nbytes for op in self.operators)
