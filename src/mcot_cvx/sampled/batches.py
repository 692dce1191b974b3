"""Drawing a sample: mini-batches of rows, dealt into independent folds.

Each fold, and all of them pooled, is an ordinary problem on tables for the dual solver. Where the choices are drawn
too, each batch of rows has its own draw of them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar, cast

import numpy as np
import pandas as pd

from mcot_cvx.config import memory_budget, require_memory
from mcot_cvx.errors import ModelError
from mcot_cvx.lowering.chunk import Summary
from mcot_cvx.lowering.population import Population
from mcot_cvx.lowering.program import Limits, assemble
from mcot_cvx.model.data import Array, plain
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.grouping import Grouping
from mcot_cvx.model.moment_values import means_in
from mcot_cvx.model.parameters import Values
from mcot_cvx.model.table import Table
from mcot_cvx.runtime import Total, parallel_map, parallel_sum
from mcot_cvx.sampled.model import Sampler
from mcot_cvx.spaces.table.lowering.chunk import TableChunk
from mcot_cvx.spaces.table.lowering.recipe import NoChoiceError, TableRecipe

T = TypeVar("T")

FOLDS = 20  # so standard errors have 19 degrees of freedom
_PIECE_NUMBERS = 4_000_000  # in one piece, were all its cells allowed
_KEPT_SHARE = 0.25  # of the memory budget, for pieces that stay lowered
_DRAWS_PER_MULTINOMIAL = 200  # one call of `multinomial` takes as long as this many single draws


class TooFewRows(Exception):
    """A fold misses a group. The message says which."""


class TooFewChoices(Exception):
    """The drawn choices do not suit some row. The message says how."""


@dataclass(frozen=True)
class SampleSize:
    """One fold's batches, the rows in each, and the choices drawn for each (0 if the choices are a table)."""

    batches: int
    rows: int
    choices: int

    @property
    def draws(self) -> int:
        return FOLDS * self.batches * self.rows

    def times(self, factor: float) -> "SampleSize":
        return replace(self, batches=math.ceil(self.batches * factor))


@dataclass(frozen=True, eq=False)
class Sample:
    size: SampleSize
    folds: list[Limits]
    pool: Limits


@dataclass(eq=False)
class BatchPiece:
    """Some rows, weighted by their share of a fold, and the recipe that holds their choices."""

    recipe: TableRecipe
    rows: Table
    kept: TableChunk | None = None  # if memory allows

    def chunk(self) -> TableChunk:
        return self.kept or self.recipe.lower(self.rows, 1.0)


class Batches(Population):
    """Pieces with their weights multiplied by `share`."""

    def __init__(self, pieces: list[BatchPiece], share: float = 1.0) -> None:
        self.pieces = pieces
        self._share = share

    def chunk(self, piece: BatchPiece) -> TableChunk:
        chunk = piece.chunk()
        return replace(chunk, weights=chunk.weights * self._share, offset=chunk.offset * self._share)

    def numbered(self) -> "Batches":
        """With the rows numbered through all the pieces, as in one table, which tells the chunks apart."""
        pieces = []
        first = 0
        for piece in self.pieces:
            rows = replace(piece.rows, positions=first + np.arange(len(piece.rows)))
            pieces.append(BatchPiece(piece.recipe, rows, piece.kept and replace(piece.kept, rows=rows)))
            first += len(rows)
        return Batches(pieces, self._share)

    def map(self, function: Callable[..., T], *arguments: object) -> list[T]:
        return parallel_map(lambda piece: function(self.chunk(piece), *arguments), self.pieces)

    def sum(self, function: Callable[..., Total], *arguments: object) -> Total:
        return parallel_sum(lambda piece: function(self.chunk(piece), *arguments), self.pieces)


class Strata:
    """Stratified sampling of a table: with replacement, by weight, and from each group of `by=` separately.

    So every group is in every draw with its exact weight, however rare it is.
    """

    def __init__(self, source: Table, groupings: list[Grouping]) -> None:
        rows = np.flatnonzero(source.weights > 0)
        strata = np.zeros(len(rows), dtype=np.int64)
        for by in groupings:
            combined = strata * len(by.index) + by.numbers(source)[rows]
            _, strata = np.unique(combined, return_inverse=True)
        order = np.argsort(strata, kind="stable")
        self._source = source
        self._rows = rows[order]
        self._strata = strata[order]  # of each of those rows

        row_shares = source.weights[self._rows] / source.total_weight
        self._shares = np.bincount(self._strata, row_shares)
        self._chances = row_shares / self._shares[self._strata]  # of a row within its stratum
        self._cumulative = np.cumsum(self._chances)  # rises from k to k + 1 over stratum k
        self._starts = np.searchsorted(self._strata, np.arange(len(self._shares) + 1))

    def __len__(self) -> int:
        return len(self._shares)

    def draw(self, rng: np.random.Generator, count: int) -> Table:
        """About `count` draws. A row drawn twice appears once, and the weights sum to 1."""
        quotas = np.ceil(count * self._shares * (1 - 1e-12)).astype(np.int64)
        counts = self._counts(rng, quotas)
        picked = np.flatnonzero(counts)
        weights = counts[picked] * (self._shares / quotas)[self._strata[picked]]
        return self._source.take(self._rows[picked]).reweighted(weights)

    def _counts(self, rng: np.random.Generator, quotas: Array) -> Array:
        """How often each row is drawn. The work grows with the rows or with the draws, whichever are fewer."""
        if quotas.sum() > len(self._rows) + _DRAWS_PER_MULTINOMIAL * len(quotas):
            parts = zip(quotas, np.split(self._chances, self._starts[1:-1]), strict=True)
            return np.concatenate([rng.multinomial(quota, chances / chances.sum()) for quota, chances in parts])
        strata = np.repeat(np.arange(len(quotas)), quotas)
        drawn = np.searchsorted(self._cumulative, np.sort(strata + rng.random(len(strata))), side="right")
        drawn = np.clip(drawn, self._starts[strata], self._starts[strata + 1] - 1)
        return np.bincount(drawn, minlength=len(self._rows))


class Dealer:
    """Draws samples of a problem. `whole` is the problem itself, lowered, when both its sides are tables."""

    def __init__(self, declaration: Declaration, parameters: Values, whole: Limits | None) -> None:
        self._declaration = declaration
        self._parameters = parameters
        self._whole = whole
        self._free_bytes = 0.0  # for pieces that stay lowered

        source = declaration.source
        means = means_in(*(side for entry in declaration.requirements for side in entry.sides))
        self._groupings = list({mean.by.key: mean.by for mean in means if mean.by is not None}.values())
        self._total_weight = source.total_weight if any(mean.is_total for mean in means) else 1.0
        self._rows = source if isinstance(source, Sampler) else Strata(source, self._groupings)

        self._recipe: TableRecipe | None = None  # shared by all batches, if the choices are a table
        if whole is not None:
            self._recipe = cast(TableRecipe, whole.program.recipe)
            self._recipe.partition(source.specimen)  # refuses too many cells, which lowering may not have visited
        elif declaration.choice.has_rows:
            self._recipe = TableRecipe.of(declaration)

    def cells(self, size: SampleSize) -> float:
        """The pairs of a row and a choice in a sample, allowed or not."""
        return self._distinct_rows(size) * (size.choices or len(self._declaration.choice))

    def deal(self, rng: np.random.Generator, size: SampleSize, check_time: Callable[[], None]) -> Sample:
        self._require_memory(size)
        self._free_bytes = _KEPT_SHARE * memory_budget()
        folds: list[Limits] = []
        all_pieces: list[BatchPiece] = []
        for _ in range(FOLDS):
            rows, pieces = self._draw_fold(rng, size, check_time)
            summaries = parallel_map(lambda piece: self._lower(piece, check_time), pieces)
            folds.append(self._limits([rows], Batches(pieces), sum(summaries[1:], summaries[0])))
            all_pieces += pieces
        summary = _averaged([fold.program.summary for fold in folds])
        sources = [fold.program.declaration.source for fold in folds]
        return Sample(size, folds, self._limits(sources, Batches(all_pieces, 1 / FOLDS), summary))

    def _distinct_rows(self, size: SampleSize) -> float:
        """At most. A table's rows that are drawn for the same choices merge, and each stratum rounds its quota up."""
        if isinstance(self._rows, Sampler):
            return float(size.draws)
        separate = size.batches if size.choices else 1
        rows = size.batches * size.rows // separate + len(self._rows) - 1
        return float(FOLDS * separate * min(rows, len(self._declaration.source)))

    def _draw_fold(
        self, rng: np.random.Generator, size: SampleSize, check_time: Callable[[], None]
    ) -> tuple[Table, list[BatchPiece]]:
        if self._recipe is not None and isinstance(self._rows, Strata):  # the batches merge into counts per row
            rows = self._rows.draw(rng, size.batches * size.rows)
            return rows, _pieces(self._recipe, rows)
        choice = self._declaration.choice
        batches = []
        pieces = []
        for _ in range(size.batches):
            check_time()
            rows = self._rows.draw(rng, size.rows)
            batches.append(rows)
            if isinstance(choice, Sampler):
                recipe = recipe_on(self._declaration, choice.draw(rng, size.choices))
                pieces += _pieces(recipe, rows.reweighted(rows.weights / (rows.total_weight * size.batches)))
        if isinstance(self._rows, Strata):
            return self._declaration.source, pieces
        rows = _stacked(batches, 1.0)
        self._check_groups(rows)
        if self._recipe is not None:
            pieces = _pieces(self._recipe, rows)
        return rows, pieces

    def _lower(self, piece: BatchPiece, check_time: Callable[[], None]) -> Summary:
        check_time()
        try:
            chunk = piece.chunk()
        except NoChoiceError as error:
            if self._recipe is None:
                raise TooFewChoices(str(error)) from None
            raise
        if chunk.nbytes <= self._free_bytes:
            self._free_bytes -= chunk.nbytes
            piece.kept = chunk
        return chunk.summary()

    def _limits(self, sources: list[Table], batches: Batches, summary: Summary) -> Limits:
        if self._whole is not None:  # what no plan can change is known exactly, so it adds no noise
            return replace(self._whole, program=replace(self._whole.program, population=batches))
        recipe = batches.pieces[0].recipe
        if isinstance(self._rows, Sampler):
            source = _stacked(sources, self._total_weight)
            recipe = TableRecipe(replace(recipe.declaration, source=source), recipe.features)
        return assemble(recipe, batches, summary).limits(self._parameters)

    def _check_groups(self, rows: Table) -> None:
        for by in self._groupings:
            counts = np.bincount(known_groups(by, rows), minlength=len(by.index))
            if not counts.all():
                raise TooFewRows(f"some folds drew no row with {by.index.name}={by.index.labels[counts.argmin()]!r}")

    def _require_memory(self, size: SampleSize) -> None:
        numbers = self._distinct_rows(size) * _width(self._declaration.source)
        numbers += FOLDS * size.batches * size.choices * _width(self._declaration.choice)
        copies = 3  # in its batch, its fold and the pool
        require_memory(8.0 * copies * numbers, f"A sample of {size.draws:,} rows", "raise tol")


def recipe_on(declaration: Declaration, choices: Table) -> TableRecipe:
    """Features remember their values on the choices, so each draw of choices has its own. They are numbered alike."""
    return TableRecipe.of(replace(declaration, choice=choices))


def rows_per_piece(recipe: TableRecipe) -> int:
    per_cell = 2 + sum(block.numbers_per_cell() for block in recipe.features.blocks)
    return max(1, _PIECE_NUMBERS // (len(recipe.declaration.choice) * per_cell + recipe.features.size))


def known_groups(by: Grouping, drawn: Table) -> Array:
    """The number of each drawn row's group."""
    numbers = by.numbers(drawn)
    if numbers.min() < 0:
        label = plain(by.labels_on(drawn)[numbers.argmin()])
        raise ModelError(
            f"The SampledSource drew {by.index.name}={label!r}, a group that its first draw did not have, so by= has "
            "no member for it. Group by keys with a few common values, or list the groups in an Index k and "
            f"multiply by ({by.children[0]} == k)."
        )
    return numbers


def _pieces(recipe: TableRecipe, rows: Table) -> list[BatchPiece]:
    step = rows_per_piece(recipe)
    return [BatchPiece(recipe, rows.take(slice(first, first + step))) for first in range(0, len(rows), step)]


def _width(table: Table) -> int:
    """The numbers in one row, with its weight and its position."""
    return 2 + sum(math.prod(column.shape[1:]) for column in table.specimen.columns.values())


def _stacked(parts: list[Table], total_weight: float) -> Table:
    """Draws of one sampler, one after another, with equal weights."""
    first = parts[0]
    columns = {}
    for name, column in first.columns.items():
        values = [part.raw(name) for part in parts]
        if isinstance(column, np.ndarray):
            columns[name] = np.concatenate(values)
        else:
            columns[name] = pd.concat(map(pd.Series, values)).array
    count = sum(map(len, parts))
    weights = np.full(count, total_weight / count)
    return Table(first.symbol, columns, pd.RangeIndex(count), weights, np.arange(count), first.token)


def _averaged(summaries: list[Summary]) -> Summary:
    total = sum(summaries[1:], summaries[0])
    weighted_sums = ("offset", "magnitudes", "least_cost", "log_costs")
    return replace(total, **{name: getattr(total, name) / len(summaries) for name in weighted_sums})
