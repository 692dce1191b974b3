"""Pictures of solutions. Each function draws on `ax`, or on a new pyplot figure, and returns the Axes."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import PowerNorm
from matplotlib.ticker import MaxNLocator
from scipy import sparse

from mcot_cvx.errors import ModelError
from mcot_cvx.model.constraints import Soft
from mcot_cvx.model.data import Array, is_complete, listing, suggestion
from mcot_cvx.model.evaluation import evaluate
from mcot_cvx.model.expressions import Column, Expr, Index
from mcot_cvx.model.labels import arrange, labels_of, shape_of
from mcot_cvx.model.moments import Absolute, Constraint, Moment
from mcot_cvx.model.ratios import Ratio, denominator_of
from mcot_cvx.model.symbols import Text
from mcot_cvx.model.table import Table
from mcot_cvx.problem import problem_of
from mcot_cvx.results.solution import Solution, record_of

__all__ = ["convergence", "moments", "plan", "sweep"]

_BLUE = "#1f6fb2"
_RED = "#c62828"
_GREY = "#777777"
_COLOURS = ("C0", "C1", "C2", "C4", "C5", "C6", "C8", "C9")  # without the bounds' red
_BOUND_NAMES = {"<=": "upper bound", ">=": "lower bound", "==": "target"}

# What a figure of the default size has room for.
_MOST_TICKS = 20
_MOST_BINS = 200
_MOST_LINES = 100
_MOST_MARKED_MEMBERS = 30
_MOST_MARKED_ITERATIONS = 60
_MOST_IN_LEGEND = 10


def _axes_or_new(ax: object) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt  # picks a backend

        return plt.subplots(layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise ModelError(f"ax= takes one Matplotlib Axes, not a {type(ax).__name__}.")
    return ax


def _require_solution(solution: object, use: str) -> None:
    if not isinstance(solution, Solution):
        raise ModelError(f"plot.{use}() takes what Problem.solve() returns, not a {type(solution).__name__}.")


def _text(label: object, most: int = 60) -> str:
    """A label, shortened, that Matplotlib neither typesets as mathematics nor hides from a legend."""
    parts = label if isinstance(label, tuple) else (label,)
    words = ", ".join(f"{part:g}" if isinstance(part, float) else str(part) for part in parts)
    if len(words) > most:
        words = words[: most - 3] + "..."
    if words.startswith("_"):
        words = " " + words
    return words.replace("$", r"\$")


def _set_title(ax: Axes, title: str, solution: Solution) -> None:
    ax.set_title(_text(title) + ("" if solution.stats.converged else " (NOT CONVERGED)"))


def _name_ticks(axis: Axis, labels: Sequence[object] | pd.Index) -> None:
    """Label the positions 0, 1, ..., or as many of them as there is room for."""
    if isinstance(labels, pd.DatetimeIndex):  # by the local clock, and without seconds that are zero
        labels = labels.tz_localize(None).astype(str).str.replace(r"(:\d\d):00$", r"\1", regex=True)
    step = 1 if len(labels) <= _MOST_TICKS else math.ceil(2 * len(labels) / _MOST_TICKS)
    places = range(0, len(labels), step)
    names = [_text(labels[place], 24) for place in places]
    if axis is axis.axes.xaxis and len(names) * max(map(len, names)) > 36:  # they would overlap
        axis.set_ticks(places, names, rotation=45, ha="right", rotation_mode="anchor")
    else:
        axis.set_ticks(places, names)


def _whole_ticks(axis: Axis) -> None:
    axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))


@dataclass(frozen=True, eq=False)
class _Bins:
    """One axis of a heat map."""

    title: str
    places: Array  # of each row of a table
    edges: Array
    labels: pd.Index | None = None  # at 0, 1, ..., unless the axis is numeric
    is_whole: bool = False

    def summation(self) -> sparse.csr_array:
        rows = len(self.places)
        return sparse.csr_array((np.ones(rows), (self.places, np.arange(rows))), shape=(len(self.edges) - 1, rows))


def plan(
    solution: Solution, x: Expr | Hashable | None = None, y: Expr | Hashable | None = None, *, ax: Axes | None = None
) -> Axes:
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
    _require_solution(solution, "plan")
    mass, rows, columns = record_of(solution).plan.heat_map()
    if x is not None and columns.axes:
        raise ModelError(f"With a {columns.kind} the steps go across. To arrange the states, pass y=, not x=.")
    across = _bins(rows, x)
    up = _bins(columns, y)
    image = (across.summation() @ mass @ up.summation().T).toarray().T
    ax = _axes_or_new(ax)
    mesh = ax.pcolormesh(across.edges, up.edges, image, cmap="Blues", norm=PowerNorm(0.5, vmin=0), rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label="mass")
    for axis, bins in ((ax.xaxis, across), (ax.yaxis, up)):
        axis.set_label_text(_text(bins.title))
        if bins.labels is not None:
            _name_ticks(axis, bins.labels)
        elif bins.is_whole:
            _whole_ticks(axis)
    _set_title(ax, "Plan", solution)
    return ax


def _bins(table: Table, by: object) -> _Bins:
    title, values = _values(table, by)
    if values.dtype.kind not in "iuf":
        codes, labels = pd.factorize(values, use_na_sentinel=False)
        width = math.ceil(len(labels) / _MOST_BINS)
        edges = np.append(np.arange(0, len(labels), width), len(labels)) - 0.5
        return _Bins(title, codes // width, edges, pd.Index(labels, tupleize_cols=False))
    if not np.isfinite(values).all():
        row = table.describe(int(np.isfinite(values).argmin()))
        raise ModelError(f"The plan cannot be arranged by {title}, which is missing or infinite at {row}.")
    points = np.unique(values).astype(float)
    edges = _edges(points)
    places = np.clip(np.searchsorted(edges, values, "right") - 1, 0, len(edges) - 2)
    return _Bins(title, places, edges, is_whole=bool((points % 1 == 0).all()))


def _edges(points: Array) -> Array:
    """Of bins around some rising numbers."""
    steps = np.diff(points) if len(points) > 1 else np.array([max(1.0, 1e-3 * abs(points[0]))])
    ticks = (points - points[0]) / steps.min()
    if ticks[-1] < 4 * len(points) and np.abs(ticks - ticks.round()).max() < 0.01:  # a grid, perhaps with holes
        points = np.linspace(points[0], points[-1], round(ticks[-1]) + 1)
        steps = np.full(2, steps.min())
    edges = np.r_[points[0] - steps[0] / 2, (points[1:] + points[:-1]) / 2, points[-1] + steps[-1] / 2]
    if steps.max() < 1.01 * steps.min():  # equally many points in each bin, or there would be stripes
        per_bin = math.ceil(len(points) / _MOST_BINS)
        return np.append(edges[:-1:per_bin], edges[-1])
    if len(points) > _MOST_BINS:
        return np.linspace(points[0], points[-1], _MOST_BINS // 2 + 1)
    return edges


def _values(table: Table, by: object) -> tuple[str, Array]:
    """The title of an axis, and a value for each row of its table."""
    is_source = table.symbol == "x"
    if by is None:
        columns = list(table.specimen.columns)
        if len(columns) != 1 or table.values(columns[0]).ndim != 1 or not is_complete(table.values(columns[0])):
            title = table.labels.name or ("row" if is_source else "choice")
            return str(title), table.labels.to_flat_index().to_numpy()
        by = columns[0]
    if not isinstance(by, Expr):
        if not isinstance(by, Hashable):
            raise ModelError(f"{table.symbol}= takes a column's name or an expression, not a {type(by).__name__}.")
        by = Column(table, by)
    own = by.source if is_source else by.choice
    other = by.choice if is_source else by.source
    if own is None or own.token != table.token or other is not None or len(by.indexes) > len(table.axes):
        raise ModelError(
            f"{table.symbol}= needs one value for each row of this problem's {table.kind}, and `{by}` is not that. "
            "Of a vector, pick a component."
        )
    if isinstance(by, Column):
        return str(by), table.values(by.name)
    values = evaluate(by, table, None) if is_source else evaluate(by, None, table)
    values = values.reshape(-1, len(table))
    if not np.array_equal(values, np.broadcast_to(values[0], values.shape), equal_nan=values.dtype != object):
        raise ModelError(f"{table.symbol}= needs values that are the same at every step, and `{by}` is not that.")
    return str(by), values[0]


@dataclass(frozen=True, eq=False)
class _Family:
    """The members of a moment, with their bounds."""

    title: str
    quantity: str
    indexes: tuple[Index, ...]
    values: Array
    bounds: tuple[Array, ...] = ()  # NaN where there is none
    bound_name: str = ""


def moments(solution: Solution, what: str | Moment | None = None, *, ax: Axes | None = None) -> Axes:
    """The left side of a constraint, member by member, against its right side.

    Parameters
    ----------
    solution
        What `Problem.solve` returned.
    what
        The name of a constraint or a penalty, which may be left out if there is only one; or any moment. A moment,
        a `Convex` and a `Penalty` have no bound to draw.
    ax
        The Matplotlib Axes to draw on. The default is a new figure.
    """
    _require_solution(solution, "moments")
    family = _family(solution, what)
    ax = _axes_or_new(ax)
    indexes = family.indexes
    numeric = [axis for axis, index in enumerate(indexes) if not index.is_label and len(index) > 2]
    along = max(numeric, key=lambda axis: len(indexes[axis]), default=None)
    if (
        along is not None
        and family.values.size <= _MOST_LINES * len(indexes[along])
        and np.isfinite(indexes[along].values).all()
    ):
        _draw_lines(ax, family, along)
    else:
        _draw_points(ax, family)
    low, high = ax.get_ylim()
    size = max(abs(low), abs(high))
    if high - low < 1e-5 * size:  # or the solver's tolerance would look like a miss
        ax.set_ylim(low - 0.1 * size, high + 0.1 * size)
    ax.set_ylabel(_text(family.quantity, 40))
    _set_title(ax, family.title, solution)
    if len(ax.get_legend_handles_labels()[0]) > 1:
        ax.legend(fontsize="small")
    return ax


def _family(solution: Solution, what: object) -> _Family:
    def measured(moment: Moment, title: str) -> _Family:
        moment = record_of(solution).declaration.bind(moment, "What plot.moments() draws")
        values = np.reshape(np.asarray(solution.evaluate(moment)), shape_of(moment.indexes))
        return _Family(title, str(moment), moment.indexes, values)

    if isinstance(what, Moment):
        return measured(what, "")
    entries = {entry.name: entry for entry in record_of(solution).declaration.requirements}
    name = next(iter(entries)) if what is None and len(entries) == 1 else what
    if not isinstance(name, str) or name not in entries:
        raise ModelError(
            f"plot.moments() draws a moment, or one of {list(entries)} by name; got `{what}`."
            f"{suggestion(what, list(entries))}"
        )
    side = measured(entries[name].sides[0], name)
    denominator = denominator_of(entries[name].sides)
    if denominator is not None:  # so that the side is in the ratio's own units
        side = measured(Ratio(entries[name].sides[0], denominator, Text(side.quantity)), name)
    problem = problem_of(solution)
    written = None if problem is None else problem.constraints.get(name)
    if isinstance(written, Soft):
        written = written.constraint
    if not isinstance(written, Constraint):
        return side

    # The declaration holds `left - bound`, or its negative under >=.
    left = measured(written.bounded, name)
    values = np.broadcast_to(arrange(left.values, left.indexes, side.indexes), side.values.shape)
    with np.errstate(invalid="ignore"):
        bound = values + side.values if written.relation == ">=" else values - side.values
    bound = np.where(np.isfinite(bound), bound, np.nan)
    if np.isnan(bound).all():
        return _Family(name, left.quantity, side.indexes, values)
    if isinstance(written.left, Absolute):
        return _Family(name, left.quantity, side.indexes, values, (bound, -bound), "bounds")
    return _Family(name, left.quantity, side.indexes, values, (bound,), _BOUND_NAMES[written.relation])


def _draw_lines(ax: Axes, family: _Family, along: int) -> None:
    """One line along a numeric index for each combination of the other indexes."""
    index = family.indexes[along]
    others = family.indexes[:along] + family.indexes[along + 1 :]
    order = np.argsort(index.values)
    places = index.values[order]

    def lines(values: Array) -> Array:
        return np.moveaxis(values, along, -1).reshape(-1, len(index))[:, order]

    names = ", ".join(other.name for other in others)
    labels = [f"{_text(names)} = {_text(label, 24)}" for label in labels_of(others)] if others else ["plan"]
    colours: Sequence[str] | Array = _COLOURS if others else (_BLUE,)
    if len(labels) > len(_COLOURS):  # shades in their order, of which the legend names five
        colours = colormaps["viridis"](np.linspace(0, 0.9, len(labels)))
        named = np.linspace(0, len(labels) - 1, 5).round()
        labels = [label if number in named else "" for number, label in enumerate(labels)]
    marker = "o" if family.values.size <= _MOST_MARKED_MEMBERS else ""
    for line, label, colour in zip(lines(family.values), labels, colours, strict=False):
        ax.plot(places, line, color=colour, label=label, marker=marker, ms=4)
    label = family.bound_name
    for bound in map(lines, family.bounds):
        is_shared = np.allclose(bound, bound[0], rtol=1e-9, atol=1e-12 * np.abs(family.values).max(), equal_nan=True)
        # A bound between two members that have none would not show as a line.
        marker = "_" if np.isnan(bound).any() else ""
        for line, colour in zip(bound, (_RED,) if is_shared else colours, strict=False):
            ax.plot(places, line, color=colour, label=label, ls="--", lw=1.2, marker=marker)
            label = ""
    ax.set_xlabel(_text(index.name))
    if (places % 1 == 0).all():
        _whole_ticks(ax.xaxis)


def _draw_points(ax: Axes, family: _Family) -> None:
    places = np.arange(family.values.size)
    size = 6 if len(places) <= _MOST_MARKED_MEMBERS else 2
    ax.plot(places, family.values.ravel(), "o", color=_BLUE, label="plan", ms=size)
    for number, bound in enumerate(family.bounds):
        label = "" if number else family.bound_name
        ax.hlines(bound.ravel(), places - 0.4, places + 0.4, color=_RED, lw=1.5, label=label)
    _name_ticks(ax.xaxis, labels_of(family.indexes) if family.indexes else [""])
    ax.set(xlabel=_text(", ".join(index.name for index in family.indexes)), xlim=(-0.7, len(places) - 0.3))


def convergence(solution: Solution, *, ax: Axes | None = None) -> Axes:
    """The gap, the dual's residual and the working epsilon before each iteration, and the gap at the end.

    Under a `kl_budget` it shows the last solve of the search.

    Parameters
    ----------
    solution
        What `Problem.solve` returned, or the `.solution` of a `NotConvergedError`.
    ax
        The Matplotlib Axes to draw on. The default is a new figure.
    """
    _require_solution(solution, "convergence")
    stats = solution.stats
    if "history" not in stats.details:
        raise ModelError(f"The {stats.method} method keeps no history of its iterations; 'dual' and 'gradient' do.")
    epsilon, gap, residual = np.reshape(stats.details["history"], (-1, 3)).T
    ax = _axes_or_new(ax)
    marker = "o" if len(gap) <= _MOST_MARKED_ITERATIONS else ""
    ax.semilogy(_positive(np.append(gap, solution.gap)), color=_BLUE, marker=marker, ms=3, label="gap")
    ax.semilogy(_positive(residual), color="C1", marker=marker, ms=3, label="residual")
    epsilons = _positive(np.append(epsilon, solution.epsilon))
    ax.semilogy(epsilons, color=_GREY, drawstyle="steps-post", label="epsilon")
    ax.axhline(stats.tol, color=_RED, ls="--", lw=1.2, label="tol")
    ax.set_xlabel("iteration")
    _whole_ticks(ax.xaxis)
    _set_title(ax, f"The {stats.method} method", solution)
    ax.legend(fontsize="small")
    return ax


def _positive(values: np.ndarray) -> np.ndarray:
    """An exact zero, such as the gap at zero multipliers, has no place on a logarithmic axis."""
    return np.where(values > 0, values, np.nan)


def sweep(
    table: pd.DataFrame, columns: str | Sequence[str] = ("value", "transport_cost"), *, ax: Axes | None = None
) -> Axes:
    """Columns of what `mcot_cvx.sweep` returns. Over epsilon this is the epsilon path.

    Epsilon gets a logarithmic axis, and its limit at 0 a dashed line. Values that were not solved are crosses.

    Parameters
    ----------
    table
        What `mcot_cvx.sweep` returned.
    columns
        The name of a family, such as "load", stands for all its members.
    ax
        The Matplotlib Axes to draw on. The default is a new figure.
    """
    if not isinstance(table, pd.DataFrame) or "status" not in table or table.empty:
        raise ModelError("plot.sweep() takes the table that mcot_cvx.sweep() returns.")
    names = _columns(table, columns)
    ax = _axes_or_new(ax)
    is_numeric = table.index.dtype.kind in "iuf" and np.isfinite(table.index).all()
    if is_numeric:
        table = table.sort_index()
        places = table.index.to_numpy(float)
    else:
        places = np.arange(len(table))
    is_log = is_numeric and table.index.name == "epsilon" and (places > 0).any()
    is_limit = is_log & (places == 0)
    for number, name in enumerate(names):
        values = table[name].to_numpy(float)
        label = _text(name) if len(names) <= _MOST_IN_LEGEND else ""
        (line,) = ax.plot(places[~is_limit], values[~is_limit], marker="o", ms=3, label=label)
        for limit in values[is_limit & np.isfinite(values)]:
            ax.axhline(limit, color=line.get_color(), ls="--", lw=1, label="" if number else "at epsilon = 0")
    for status, colour in (("infeasible", _RED), ("not converged", _GREY)):
        failed = places[(table["status"] == status).to_numpy() & ~is_limit]
        if len(failed):
            heights = np.full(len(failed), 0.04)  # just above the axis
            ax.plot(failed, heights, "x", color=colour, label=status, transform=ax.get_xaxis_transform())
    if is_log:
        ax.set_xscale("log")
    elif not is_numeric:
        _name_ticks(ax.xaxis, table.index)
    ax.set(xlabel=_text(table.index.name or ""), ylabel=_text(columns) if isinstance(columns, str) else "")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
    return ax


def _columns(table: pd.DataFrame, wanted: str | Sequence[str]) -> list[str]:
    known = table.columns.drop("status")
    names = []
    for name in [wanted] if isinstance(wanted, str) else wanted:
        found = [name] if name in known else [column for column in known if str(column).startswith(f"{name}[")]
        if not found:
            raise ModelError(f"The sweep has no figures named {name!r}; it has {listing(known, 12)}.")
        names += found
    return names
