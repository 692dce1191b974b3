"""The source of a problem on a Chain, in chunks of whole groups."""

import threading
from typing import Any

import numpy as np

from mcot_cvx.config import memory_budget, require_memory, settings, thread_count
from mcot_cvx.errors import TooLargeError
from mcot_cvx.lowering.chain.recipe import ChainRecipe
from mcot_cvx.lowering.population import _CHUNK_BYTES, _KEPT_SHARE, LocalPopulation
from mcot_cvx.model.table import Table

_WORTH_A_THREAD = 40_000  # transitions


class ChainPopulation(LocalPopulation):
    """A chunk's rows are not a run of the table: `members` has their numbers."""

    def __init__(self, recipe: ChainRecipe, rows: Table, total_weight: float) -> None:
        self._recipe, self._rows, self._total_weight = recipe, rows, total_weight
        recipe.chain.starts(rows)
        self.group, kind = recipe.grouped(rows)
        part = _parts(recipe, kind)[self.group]
        order = np.argsort(part, kind="stable")
        self.members = np.split(order, np.flatnonzero(np.diff(part[order])) + 1)
        self._parts = [rows] if len(self.members) == 1 else [rows.take(numbers) for numbers in self.members]
        self._kept, self._room, self._lock = {}, _KEPT_SHARE * memory_budget(), threading.Lock()

    def chunk(self, number: int) -> Any:
        return self._chunk(number)

    def thinned(self, rows: int) -> None:
        """Rows that are alike already share their work."""


def _parts(recipe: ChainRecipe, kind: np.ndarray) -> np.ndarray:
    """Each group's chunk: enough of them to keep each one small and every thread busy."""
    groups, edges = len(kind), len(recipe.edges.targets)
    horizon, states = len(recipe.chain.over), len(recipe.chain)
    size = f"{groups:,} distinct rows on a chain of {edges:,} transitions in all"
    if float(groups) * edges > settings.max_cells:
        raise TooLargeError(
            f"{size} is {float(groups) * edges:.3g} cells, over the limit of {settings.max_cells:.3g}. Round the "
            "columns that the cost and the moments read, so that more rows are alike, or raise "
            "mcot_cvx.settings.max_cells."
        )
    a_group, a_kind = 8 * (edges + states * (3 * horizon + 2 * recipe.terms)), 48 * states * recipe.features.terms
    require_memory(a_group + a_kind, f"Even one of {size}")
    ends = np.cumsum(a_group + a_kind * (np.diff(kind, prepend=-1) > 0))
    threads = thread_count()
    # A chunk holds at least one kind, so splitting a kind finer than its own size would only repeat it.
    count = int(np.ceil(ends[-1] / max(min(2 * _CHUNK_BYTES, memory_budget() / (16 * threads)), a_kind)))
    count = max(count, min(threads, groups * edges // _WORTH_A_THREAD))
    count = count if count < threads else -(-count // threads) * threads
    middles = ends - np.diff(ends, prepend=0) / 2
    return (middles * (count / ends[-1])).astype(np.int64)
