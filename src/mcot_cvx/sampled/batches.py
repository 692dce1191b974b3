"""Mini-batches, dealt into independent folds. Each fold, and all of them pooled, is a problem for the dual."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import TypeVar, cast

import numpy as np
import pandas as pd

from mcot_cvx.config import memory_budget, require_memory
from mcot_cvx.errors import ModelError
from mcot_cvx.lowering.chunk import Summary
from mcot_cvx.lowering.population import Population
from mcot_cvx.lowering.program import Limits, assemble
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.moment_values import means_in
from mcot_cvx.model.parameters import Values
from mcot_cvx.model.table import Table
from mcot_cvx.runtime import Total, parallel_map, parallel_sum
from mcot_cvx.sampled.model import Sampler, stacked
from mcot_cvx.sampled.rows import Strata, group_columns
from mcot_cvx.spaces.table.lowering.chunk import TableChunk
from mcot_cvx.spaces.table.lowering.recipe import NoChoiceError, TableRecipe

T = TypeVar("T")

FOLDS = 20
_PIECE_NUMBERS = 4_000_000  # in one piece, were all its cells allowed
_KEPT_SHARE = 0.25  # of the memory budget


class TooFewRows(Exception):
    """A fold misses a group. The message says which."""


class TooFewChoices(Exception):
    """Some row is allowed none of the drawn choices. The message says which."""


@dataclass(frozen=True)
class Size:
    """One fold's batches, the rows in each, and the choices drawn for each (0 if the choices are a table)."""

    batches: int
    rows: int
    choices: int

    @property
    def draws(self) -> int:
        return FOLDS * self.batches * self.rows


@dataclass(eq=False)
class Piece:
    """Some rows, weighted by their share of a fold, and the recipe that holds their choices."""

    recipe: TableRecipe
    rows: Table
    kept: TableChunk | None = None  # if memory allows

    def chunk(self) -> TableChunk:
        return self.kept or self.recipe.lower(self.rows, 1.0)


class Batches(Population):
    """Pieces with their weights multiplied by `share`."""

    def __init__(self, pieces: list[Piece], share: float = 1.0) -> None:
        self.pieces, self._share = pieces, share

    def chunk(self, piece: Piece) -> TableChunk:
        chunk = piece.chunk()
        return replace(chunk, weights=chunk.weights * self._share, offset=chunk.offset * self._share)

    def numbered(self) -> "Batches":
        """With the rows numbered through all the pieces, as in one table, which tells the chunks apart."""
        pieces, first = [], 0
        for piece in self.pieces:
            rows = replace(piece.rows, positions=first + np.arange(len(piece.rows)))
            pieces.append(Piece(piece.recipe, rows, piece.kept and replace(piece.kept, rows=rows)))
            first += len(rows)
        return Batches(pieces, self._share)

    def map(self, function: Callable[..., T], *arguments: object) -> list[T]:
        return parallel_map(lambda piece: function(self.chunk(piece), *arguments), self.pieces)

    def sum(self, function: Callable[..., Total], *arguments: object) -> Total:
        return parallel_sum(lambda piece: function(self.chunk(piece), *arguments), self.pieces)


@dataclass(frozen=True, eq=False)
class Sample:
    size: Size
    folds: list[Limits]
    pool: Limits


def recipe_for(declaration: Declaration, choice: Table) -> TableRecipe:
    """Features remember their values on the choices, so each draw of choices has its own. They number alike."""
    return TableRecipe.of(replace(declaration, choice=choice))


def rows_per_piece(recipe: TableRecipe) -> int:
    per_cell = 2 + sum(block.numbers_per_cell() for block in recipe.features.blocks)
    return max(1, _PIECE_NUMBERS // (len(recipe.declaration.choice) * per_cell + recipe.features.size))


class Dealer:
    """Draws samples of a problem. `whole` is the problem itself, lowered, when both its sides are tables."""

    def __init__(self, declaration: Declaration, parameters: Values, whole: Limits | None) -> None:
        self.declaration, self.whole, self._parameters = declaration, whole, parameters
        source, choice = declaration.source, declaration.choice
        self._rows = source if isinstance(source, Sampler) else Strata(declaration)
        self._recipe = None if whole is None else cast(TableRecipe, whole.program.recipe)
        if whole is None and not isinstance(choice, Sampler):
            self._recipe = recipe_for(declaration, choice)
        means = means_in(*(side for entry in declaration.requirements for side in entry.sides))
        self._total_weight = source.total_weight if any(mean.is_total for mean in means) else 1.0
        self._room = 0.0

    def cells(self, size: Size) -> float:
        """The pairs of a row and a choice in a sample, allowed or not."""
        return self._distinct_rows(size) * (size.choices or len(self.declaration.choice))

    def _distinct_rows(self, size: Size) -> float:
        if isinstance(self._rows, Sampler):
            return float(size.draws)
        draws, rows = (size.batches, size.rows) if size.choices else (1, size.batches * size.rows)
        return float(FOLDS * draws * min(rows + len(self._rows) - 1, len(self.declaration.source)))

    def deal(self, rng: np.random.Generator, size: Size, check_time: Callable[[], None]) -> Sample:
        self._require_memory(size)
        self._room = _KEPT_SHARE * memory_budget()
        folds: list[Limits] = []
        pieces: list[Piece] = []
        for _ in range(FOLDS):
            rows, own = self._fold(rng, size, check_time)
            summaries = parallel_map(lambda piece: self._lower(piece, check_time), own)
            folds.append(self._limits([rows], Batches(own), sum(summaries[1:], summaries[0])))
            pieces += own
        programs = [fold.program for fold in folds]
        summary = _averaged([program.summary for program in programs])
        sources = [program.declaration.source for program in programs]
        return Sample(size, folds, self._limits(sources, Batches(pieces, 1 / FOLDS), summary))

    def _fold(self, rng: np.random.Generator, size: Size, check_time: Callable[[], None]) -> tuple[Table, list[Piece]]:
        if self._recipe is not None and isinstance(self._rows, Strata):  # the batches merge into counts per row
            rows = self._rows.draw(rng, size.batches * size.rows)
            return rows, _pieces(self._recipe, rows)
        batches, pieces, choice = [], [], self.declaration.choice
        for _ in range(size.batches):
            check_time()
            rows = self._rows.draw(rng, size.rows)
            batches.append(rows)
            if isinstance(choice, Sampler):
                share = rows.weights / (rows.total_weight * size.batches)
                pieces += _pieces(recipe_for(self.declaration, choice.draw(rng, size.choices)), rows.reweighted(share))
        if isinstance(self._rows, Strata):
            return self.declaration.source, pieces
        rows = _with_total(batches, 1.0)
        self._check_groups(rows)
        return rows, pieces if self._recipe is None else _pieces(self._recipe, rows)

    def _lower(self, piece: Piece, check_time: Callable[[], None]) -> Summary:
        check_time()
        try:
            chunk = piece.chunk()
        except NoChoiceError as error:
            if self._recipe is None:
                raise TooFewChoices(str(error)) from None
            raise
        if chunk.nbytes <= self._room:
            self._room -= chunk.nbytes
            piece.kept = chunk
        return chunk.summary()

    def _limits(self, sources: list[Table], batches: Batches, summary: Summary) -> Limits:
        if self.whole is not None:  # what no plan can change is known exactly, so it adds no noise
            return replace(self.whole, program=replace(self.whole.program, population=batches))
        recipe = batches.pieces[0].recipe
        if isinstance(self._rows, Sampler):
            source = _with_total(sources, self._total_weight)
            recipe = TableRecipe(replace(recipe.declaration, source=source), recipe.features)
        return assemble(recipe, batches, summary).limits(self._parameters)

    def _check_groups(self, rows: Table) -> None:
        for column in group_columns(self.declaration):
            known, drawn = self.declaration.source.groups(column.name), rows.groups(column.name)
            require_known_groups(column.name, known, drawn)
            if len(drawn) < len(known):
                raise TooFewRows(f"some folds drew no row with {column.name}={known.difference(drawn)[0]!r}")

    def _require_memory(self, size: Size) -> None:
        needed = 0.0
        for table, count in [
            (self.declaration.source, self._distinct_rows(size)),
            (self.declaration.choice, FOLDS * size.batches * size.choices),
        ]:
            width = 2 + sum(math.prod(column.shape[1:]) for column in table.specimen.columns.values())
            needed += 24.0 * count * width
        require_memory(needed, f"A sample of {size.draws:,} rows", "raise tol")


def require_known_groups(name: Hashable, known: pd.Index, drawn: pd.Index) -> None:
    if len(new := drawn.difference(known)):
        raise ModelError(
            f"The SampledSource drew {name}={new.tolist()[0]!r}, a group that its first draw did not have, so by= has "
            "no member for it. Group by a column with a few common values, or list the groups in an Index k and "
            f"multiply by (x[{name!r}] == k)."
        )


def _pieces(recipe: TableRecipe, rows: Table) -> list[Piece]:
    step = rows_per_piece(recipe)
    return [Piece(recipe, rows.take(slice(first, first + step))) for first in range(0, len(rows), step)]


def _with_total(parts: list[Table], total: float) -> Table:
    count = sum(map(len, parts))
    return stacked(parts, np.full(count, total / count))


def _averaged(summaries: list[Summary]) -> Summary:
    total, count = sum(summaries[1:], summaries[0]), len(summaries)
    shares = {name: getattr(total, name) / count for name in ("offset", "magnitudes", "least_cost", "log_costs")}
    return replace(total, **shares)
