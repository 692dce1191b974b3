"""Moments beside their bounds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from mcot_cvx.errors import ModelError
from mcot_cvx.model.constraints import Soft
from mcot_cvx.model.data import Array, suggestion
from mcot_cvx.model.expressions import Index
from mcot_cvx.model.labels import arrange, labels_of, shape_of
from mcot_cvx.model.moments import Absolute, Constraint, Moment
from mcot_cvx.plot._canvas import (
    BLUE,
    RED,
    axes_or_new,
    legend,
    name_ticks,
    require_solution,
    set_title,
    text,
    whole_ticks,
)
from mcot_cvx.problem import problem_of
from mcot_cvx.results.solution import Solution, record_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LINES, _MOST_MARKED = 100, 30
_COLOURS = ("C0", "C1", "C2", "C4", "C5", "C6", "C8", "C9")  # without the bounds' red
_BOUNDS = {"<=": "upper bound", ">=": "lower bound", "==": "target"}


@dataclass(frozen=True, eq=False)
class _Family:
    title: str
    quantity: str
    indexes: tuple[Index, ...]
    values: Array
    bounds: tuple[Array, ...] = ()  # NaN where there is none
    bound_name: str = ""


def moments(solution: Solution, what: str | Moment | None = None, *, ax: "Axes | None" = None) -> "Axes":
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
    require_solution(solution, "moments")
    family, ax = _family(solution, what), axes_or_new(ax)
    indexes = family.indexes
    numeric = [axis for axis, index in enumerate(indexes) if not index.is_label and len(index) > 2]
    along = max(numeric, key=lambda axis: len(indexes[axis]), default=None)
    if along is not None and family.values.size <= _MOST_LINES * len(indexes[along]):
        _draw_lines(ax, family, along)
    else:
        _draw_points(ax, family)
    low, high = ax.get_ylim()
    if high - low < 1e-5 * (size := max(abs(low), abs(high))):  # or the solver's tolerance would look like a miss
        ax.set_ylim(low - 0.1 * size, high + 0.1 * size)
    ax.set_ylabel(text(family.quantity, 40))
    set_title(ax, family.title, solution)
    if len(ax.get_legend_handles_labels()[0]) > 1:
        legend(ax)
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
    written = None if (problem := problem_of(solution)) is None else problem.constraints.get(name)
    written = written.constraint if isinstance(written, Soft) else written
    if not isinstance(written, Constraint):
        return side
    is_absolute = isinstance(written.left, Absolute)
    left = measured(written.bounded, name)
    values = np.broadcast_to(arrange(left.values, left.indexes, side.indexes), side.values.shape)
    with np.errstate(invalid="ignore"):
        bound = values + side.values if written.relation == ">=" else values - side.values
    bound = np.where(np.isfinite(bound), bound, np.nan)
    bounds = () if np.isnan(bound).all() else (bound, -bound) if is_absolute else (bound,)
    return _Family(
        name, left.quantity, side.indexes, values, bounds, "bounds" if is_absolute else _BOUNDS[written.relation]
    )


def _draw_lines(ax: "Axes", family: _Family, along: int) -> None:
    """One line along a numeric index for each combination of the other indexes."""
    from matplotlib import colormaps

    index, others = family.indexes[along], family.indexes[:along] + family.indexes[along + 1 :]
    order = np.argsort(index.values)
    places = index.values[order]
    if not np.isfinite(places).all():
        _draw_points(ax, family)
        return

    def lines(values: Array) -> Array:
        return np.moveaxis(values, along, -1).reshape(-1, len(index))[:, order]

    names = ", ".join(other.name for other in others)
    labels = [f"{text(names)} = {text(label, 24)}" for label in labels_of(others)] if others else ["plan"]
    colours: Sequence[str] | Array = _COLOURS if others else (BLUE,)
    if len(labels) > len(_COLOURS):  # shades in their order, of which the legend names five
        colours = colormaps["viridis"](np.linspace(0, 0.9, len(labels)))
        named = np.linspace(0, len(labels) - 1, 5).round()
        labels = [label if number in named else "" for number, label in enumerate(labels)]
    for line, label, colour in zip(lines(family.values), labels, colours, strict=False):
        ax.plot(places, line, color=colour, label=label, marker="o" if family.values.size <= _MOST_MARKED else "", ms=4)
    label = family.bound_name
    for bound in map(lines, family.bounds):
        is_shared = np.allclose(bound, bound[0], rtol=1e-9, atol=1e-12 * np.abs(family.values).max(), equal_nan=True)
        # A bound between two members that have none would not show as a line.
        marker = "_" if np.isnan(bound).any() else ""
        for line, colour in zip(bound, (RED,) if is_shared else colours, strict=False):
            ax.plot(places, line, color=colour, label=label, ls="--", lw=1.2, marker=marker)
            label = ""
    ax.set_xlabel(text(index.name))
    if (places % 1 == 0).all():
        whole_ticks(ax.xaxis)


def _draw_points(ax: "Axes", family: _Family) -> None:
    places = np.arange(family.values.size)
    ax.plot(places, family.values.ravel(), "o", color=BLUE, label="plan", ms=6 if len(places) <= _MOST_MARKED else 2)
    for number, bound in enumerate(family.bounds):
        label = "" if number else family.bound_name
        ax.hlines(bound.ravel(), places - 0.4, places + 0.4, color=RED, lw=1.5, label=label)
    name_ticks(ax.xaxis, labels_of(family.indexes) if family.indexes else [""])
    ax.set(xlabel=text(", ".join(index.name for index in family.indexes)), xlim=(-0.7, len(places) - 0.3))
