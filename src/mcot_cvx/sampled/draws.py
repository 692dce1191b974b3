"""Drawing a choice for each of some given rows."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mcot_cvx.errors import ModelError
from mcot_cvx.lowering.gibbs import Tilt
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.table import Table
from mcot_cvx.results.plan import columns_at
from mcot_cvx.sampled.batches import recipe_for, rows_per_piece
from mcot_cvx.sampled.measures import crowding
from mcot_cvx.sampled.model import Sampler
from mcot_cvx.spaces.kinds import tilted_kernel
from mcot_cvx.spaces.table.lowering.recipe import NoChoiceError
from mcot_cvx.spaces.table.results import draw_cells

_LEAST_EFFECTIVE = 20  # candidates behind one row's draw
_MOST_CANDIDATES = 1 << 21
_ROWS_SHARING = 32  # one draw of candidates


def by_resampling(
    declaration: Declaration, tilt: Tilt, count: int, rows: Table, rng: np.random.Generator
) -> pd.DataFrame:
    """Pick among `count` fresh candidates by their Gibbs weights. A row that few of them suit gets more."""
    choice, parts = declaration.choice, []
    assert isinstance(choice, Sampler)
    is_waiting = np.ones(len(rows), dtype=bool)
    while len(waiting := np.flatnonzero(is_waiting)):
        if count > _MOST_CANDIDATES:
            raise ModelError(
                f"Too few of {count // 4:,} drawn choices are allowed and likely for {rows.describe(waiting[0])}: its "
                f"effective sample size is under {_LEAST_EFFECTIVE}. Draw choices nearer to where that row goes."
            )
        for group in _split(waiting, _ROWS_SHARING):
            for part in _resampled(declaration, tilt, choice.draw(rng, count), rows, group, rng):
                parts.append(part)
                is_waiting[part.index] = False
        count *= 4
    return pd.concat(parts).sort_index().set_axis(rows.labels)


def _resampled(
    declaration: Declaration, tilt: Tilt, candidates: Table, rows: Table, group: Array, rng: np.random.Generator
) -> Iterator[pd.DataFrame]:
    """Choices for those of the group that have enough candidates, under their rows' numbers."""
    recipe = recipe_for(declaration, candidates)
    pending = _split(group, rows_per_piece(recipe))
    while pending:
        numbers = pending.pop()
        try:
            chunk = recipe.lower(rows.take(numbers), 1.0)
        except NoChoiceError:
            pending += np.array_split(numbers, 2) if len(numbers) > 1 else []
            continue
        kernel = tilted_kernel(chunk, tilt)
        picked = chunk.cells.choice_numbers()[draw_cells(kernel, chunk.cells.starts, rng)]
        if (is_sound := crowding(chunk, kernel) <= 1 / _LEAST_EFFECTIVE).any():
            yield pd.DataFrame(columns_at(candidates, picked[is_sound]), index=numbers[is_sound])


def _split(numbers: Array, most: int) -> list[Array]:
    return np.array_split(numbers, -(-len(numbers) // most))
