"""A plan as a heat map."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse

from mcot_cvx.errors import ModelError
from mcot_cvx.model.data import Array, is_complete
from mcot_cvx.model.evaluation import evaluate
from mcot_cvx.model.expressions import Column, Expr
from mcot_cvx.model.table import Table
from mcot_cvx.plot._canvas import axes_or_new, name_ticks, require_solution, set_title, text, whole_ticks
from mcot_cvx.results.solution import Solution, record_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BINS = 200


@dataclass(frozen=True, eq=False)
class _Bins:
    title: str
    places: Array  # of each row of a table
    edges: Array
    labels: pd.Index | None = None  # at 0, 1, ..., unless the axis is numeric
    is_whole: bool = False

    def summation(self) -> sparse.csr_array:
        rows = len(self.places)
        return sparse.csr_array((np.ones(rows), (self.places, np.arange(rows))), shape=(len(self.edges) - 1, rows))


def plan(
    solution: Solution, x: Expr | Hashable | None = None, y: Expr | Hashable | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """The mass that the plan puts on each pair, with the source across and the choices up.

    For a Chain or a Process it is the occupancy: the steps go across, and the states up.

    Parameters
    ----------
    solution
        What `Problem.solve` returned.
    x, y
        What to arrange each side by: a column's name or an expression, such as `x.pos[0]`. By default the table's
        column if it has just one, and otherwise its row labels. Mass at equal values is added up, and more than
        200 values are binned. For a Process, `y` may also read the actions.
    ax
        The Matplotlib Axes to draw on, by default new ones.
    """
    from matplotlib.colors import PowerNorm

    require_solution(solution, "plan")
    mass, rows, columns = record_of(solution).plan.heat_map()
    if x is not None and columns.axes:
        raise ModelError(f"With a {columns.kind} the steps go across. To arrange the states, pass y=, not x=.")
    across, up = _bins(rows, x), _bins(columns, y)
    image = (across.summation() @ mass @ up.summation().T).toarray().T
    ax = axes_or_new(ax)
    mesh = ax.pcolormesh(across.edges, up.edges, image, cmap="Blues", norm=PowerNorm(0.5, vmin=0), rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label="mass")
    for axis, bins in ((ax.xaxis, across), (ax.yaxis, up)):
        axis.set_label_text(text(bins.title))
        if bins.labels is not None:
            name_ticks(axis, bins.labels)
        elif bins.is_whole:
            whole_ticks(axis)
    set_title(ax, "Plan", solution)
    return ax


def _bins(table: Table, by: object) -> _Bins:
    title, values = _values(table, by)
    if values.dtype.kind not in "iuf":
        codes, labels = pd.factorize(values, use_na_sentinel=False)
        width = -(-len(labels) // _MOST_BINS)
        edges = np.append(np.arange(0, len(labels), width), len(labels)) - 0.5
        return _Bins(title, codes // width, edges, pd.Index(labels, tupleize_cols=False))
    if not np.isfinite(values).all():
        row = table.describe(int(np.isfinite(values).argmin()))
        raise ModelError(f"The plan cannot be arranged by {title}, which is missing or infinite at {row}.")
    points = np.unique(values).astype(float)
    steps = np.diff(points) if len(points) > 1 else np.array([max(1.0, 1e-3 * abs(points[0]))])
    ticks = (points - points[0]) / steps.min()
    if ticks[-1] < 4 * len(points) and np.abs(ticks - ticks.round()).max() < 0.01:  # a grid, perhaps with holes
        points = np.linspace(points[0], points[-1], round(ticks[-1]) + 1)
        steps = np.full(2, steps.min())
    edges = np.r_[points[0] - steps[0] / 2, (points[1:] + points[:-1]) / 2, points[-1] + steps[-1] / 2]
    if steps.max() < 1.01 * steps.min():  # equally many points in each bin, or there would be stripes
        edges = np.append(edges[: -1 : -(-len(points) // _MOST_BINS)], edges[-1])
    elif len(points) > _MOST_BINS:
        edges = np.linspace(points[0], points[-1], _MOST_BINS // 2 + 1)
    places = np.clip(np.searchsorted(edges, values, "right") - 1, 0, len(edges) - 2)
    return _Bins(title, places, edges, is_whole=bool((points % 1 == 0).all()))


def _values(table: Table, by: object) -> tuple[str, Array]:
    if by is None:
        columns = list(table.specimen.columns)
        if len(columns) != 1 or (only := table.values(columns[0])).ndim != 1 or not is_complete(only):
            title = table.labels.name or ("row" if table.symbol == "x" else "choice")
            return str(title), table.labels.to_flat_index().to_numpy()
        by = columns[0]
    if not isinstance(by, Expr):
        if not isinstance(by, Hashable):
            raise ModelError(f"{table.symbol}= takes a column's name or an expression, not a {type(by).__name__}.")
        by = Column(table, by)
    own, other = (by.source, by.choice) if table.symbol == "x" else (by.choice, by.source)
    if own is None or own.token != table.token or other is not None or len(by.indexes) > len(table.axes):
        raise ModelError(
            f"{table.symbol}= needs one value for each row of this problem's {table.kind}, and `{by}` is not that. "
            "Of a vector, pick a component."
        )
    if isinstance(by, Column):
        return str(by), table.values(by.name)
    values = evaluate(by, *((table, None) if by.source else (None, table))).reshape(-1, len(table))
    if not np.array_equal(values, np.broadcast_to(values[0], values.shape), equal_nan=values.dtype != object):
        raise ModelError(f"{table.symbol}= needs values that are the same at every step, and `{by}` is not that.")
    return str(by), values[0]
