"""One pass over all cells, which lists those of least reduced cost for each row and for each destination.

At multipliers `y` the reduced cost of a cell is `cost + y[destination]`, less the least of that in its row.
"""

import math
from typing import NamedTuple

import numpy as np

from mcot_cvx.linear.exact.pricing import best_arcs
from mcot_cvx.lowering.cells import Cells
from mcot_cvx.lowering.chunk import Chunk
from mcot_cvx.lowering.network import key_of
from mcot_cvx.model.data import Array
from mcot_cvx.runtime import exact_kernel
from mcot_cvx.spaces.kinds import network_of

_MAGNITUDE = 2**63 - 1  # every bit of a float but its sign
_STRIDE = 2654435761  # Knuth's multiplicative hash: it spreads consecutive rows evenly over their cells


class Quota(NamedTuple):
    """How many cells to list for each of so many `rows`, and for each destination, among those within the `margin`."""

    rows: int
    a_row: int
    a_destination: int
    margin: float = np.inf


class Listed(NamedTuple):
    """Some cells of one chunk, in rising order. Rows and cells have the chunk's own numbers."""

    key: int
    weights: Array  # per row
    best: Array  # per row, a cell of zero reduced cost
    least: Array  # per row, the least of `cost + y[destination]`
    rows: Array
    cells: Array
    features: Array  # or -1
    costs: Array


def has_indicators(chunk: Chunk) -> bool:
    return network_of(chunk).indicators() is not None


def list_cells(chunk: Chunk, of_feature: Array, multipliers: Array, quota: Quota | None) -> Listed:
    """Without a quota, every cell."""
    network = network_of(chunk)
    key = key_of(chunk)
    indicators = network.indicators()
    assert indicators is not None
    columns, features = indicators
    fans = Cells(network.fans.starts, columns, len(features))
    prices = multipliers[of_feature[features]]
    if quota is None:
        with np.errstate(over="ignore"):  # a ban near the largest float may well become infinite
            values = network.cost + fans.from_choices(prices)
        least = fans.by_row(np.minimum, values)
        best = best_arcs(network, values != fans.from_rows(least))
        every = (fans.row_numbers(), np.arange(fans.size), fans.from_choices(features), network.cost)
        return Listed(key, network.supply, best, least, *every)
    by_row = np.full((fans.rows, quota.a_row), -1)
    by_column = np.full((len(prices), math.ceil(quota.a_destination * fans.rows / quota.rows)), -1)
    least = np.empty(fans.rows)
    columns = np.zeros(0, dtype=np.int32) if columns is None else columns
    _select(fans.starts, columns, network.cost, prices, key, quota.margin, by_row, by_column, least)
    cells = np.sort(np.concatenate([by_row.ravel(), by_column.ravel()]))
    cells = cells[np.diff(cells, prepend=-1) > 0]
    rows, places = fans.places(cells)
    return Listed(key, network.supply, by_row[:, 0], least, rows, cells, features[places], network.cost[cells])


@exact_kernel
def _select(
    starts: Array,
    columns: Array,
    cost: Array,
    prices: Array,
    first: int,
    margin: float,
    by_row: Array,
    by_column: Array,
    least: Array,
) -> None:
    """Fill `by_row` and `by_column` with the best cells, best first. `columns` is empty if every cell is allowed."""
    row_values = np.empty(by_row.shape[1])
    column_values = np.full(by_column.shape, margin)
    worst = np.full(len(prices), margin)  # of the cells that each column has so far
    values = np.empty((starts[1:] - starts[:-1]).max())
    bits = values.view(np.int64)
    is_dense = len(columns) == 0
    for row in range(len(least)):
        begin = starts[row]
        size = starts[row + 1] - begin
        own = cost[begin : begin + size]
        if is_dense:
            for place in range(size):
                values[place] = own[place] + prices[place]
        else:
            for place in range(size):
                values[place] = own[place] + prices[columns[begin + place]]
        # Floats order as their bits do once negative ones are flipped, and an integer minimum vectorises.
        key = np.int64(_MAGNITUDE)
        for place in range(size):
            key = min(key, bits[place] ^ ((bits[place] >> 63) & _MAGNITUDE))
        lowest = np.int64(key ^ ((key >> 63) & _MAGNITUDE)).view(np.float64)
        least[row] = lowest

        # Each row begins somewhere else, so that rows whose cells tie do not all list the same ones.
        turn = ((first + row) * _STRIDE & 0xFFFFFFFF) * size >> 32
        row_values[:] = margin
        limit = margin
        for low, high in ((turn, size), (0, turn)):
            for at in range(np.uint64(low), np.uint64(high)):
                column = at if is_dense else np.uint64(columns[np.uint64(begin) + at])
                reduced = values[at] - lowest
                if reduced < limit:
                    limit = _insert(row_values, by_row[row], reduced, begin + np.int64(at))
                if reduced < worst[column]:
                    worst[column] = _insert(column_values[column], by_column[column], reduced, begin + np.int64(at))


@exact_kernel
def _insert(values: Array, cells: Array, value: float, cell: int) -> float:
    """Into a sorted list, whose last entry drops out. Returns the new last value."""
    slot = len(values) - 1
    while slot > 0 and values[slot - 1] > value:
        values[slot] = values[slot - 1]
        cells[slot] = cells[slot - 1]
        slot -= 1
    values[slot] = value
    cells[slot] = cell
    return values[-1]
