"""Reading a sparse matrix, or a column of `Pairs`, on some cells.

Usually the cells are the very pairs that it lists, and its stored values are the answer as they stand.
"""

import numpy as np

from mcot_cvx.lowering.cells import Cells
from mcot_cvx.model.data import Array, ListedValues


def listed_cells(values: ListedValues, rows: Array) -> tuple[Cells, slice | Array]:
    """The cells that the rows at these positions list, and where their values are stored."""
    pointers = values.entries.indptr
    firsts = pointers[rows]
    stops = pointers[rows + 1]
    counts = stops - firsts
    stored: slice | Array
    if np.array_equal(firsts[1:], stops[:-1]):
        stored = slice(firsts[0], stops[-1])
    else:
        stored = np.repeat(stops - np.cumsum(counts), counts)
        stored += np.arange(len(stored))
    columns = values.entries.indices[stored].astype(np.int32, copy=False)
    return Cells.from_counts(counts, columns, values.shape[1]), stored


def listed_on(values: ListedValues, rows: Array, cells: Cells) -> Array:
    """Shaped (cells, *indexes), and not to be written to. `rows` are the positions of the cells' rows."""
    listed, stored = listed_cells(values, rows)
    data = values.data[stored]
    if np.array_equal(listed.starts, cells.starts) and np.array_equal(listed.choice_numbers(), cells.choice_numbers()):
        return data
    # Both lists of places rise. The last place stands for any cell that is not listed.
    places = np.append(_places_in_grid(listed), cells.rows * cells.choices)
    wanted = _places_in_grid(cells)
    found = np.searchsorted(places, wanted)
    return values.picked(data, np.where(places[found] == wanted, found, -1))


def _places_in_grid(cells: Cells) -> Array:
    return cells.from_rows(np.arange(cells.rows) * cells.choices) + cells.choice_numbers()
