"""Curves: the iterations of one solve, and the solutions of a sweep."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mcot_cvx.errors import ModelError
from mcot_cvx.model.data import listing
from mcot_cvx.plot._canvas import (
    BLUE,
    GREY,
    RED,
    axes_or_new,
    legend,
    name_ticks,
    require_solution,
    set_title,
    text,
    whole_ticks,
)
from mcot_cvx.results.solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_MARKED, _MOST_NAMED = 60, 10


def convergence(solution: Solution, *, ax: "Axes | None" = None) -> "Axes":
    """The gap, the dual's residual and the working epsilon before each iteration, and the gap at the end.

    Under a `kl_budget` it shows the last solve of the search.

    Parameters
    ----------
    solution
        What `Problem.solve` returned, or the `.solution` of a `NotConvergedError`.
    ax
        The Matplotlib Axes to draw on. The default is a new figure.
    """
    require_solution(solution, "convergence")
    stats = solution.stats
    if "history" not in stats.details:
        raise ModelError(f"The {stats.method} method keeps no history of its iterations; 'dual' and 'gradient' do.")
    epsilon, gap, residual = np.reshape(stats.details["history"], (-1, 3)).T
    ax, marker = axes_or_new(ax), "o" if len(gap) <= _MOST_MARKED else ""
    ax.semilogy(_positive(np.append(gap, solution.gap)), color=BLUE, marker=marker, ms=3, label="gap")
    ax.semilogy(_positive(residual), color="C1", marker=marker, ms=3, label="residual")
    epsilons = _positive(np.append(epsilon, solution.epsilon))
    ax.semilogy(epsilons, color=GREY, drawstyle="steps-post", label="epsilon")
    ax.axhline(stats.tol, color=RED, ls="--", lw=1.2, label="tol")
    ax.set_xlabel("iteration")
    whole_ticks(ax.xaxis)
    set_title(ax, f"The {stats.method} method", solution)
    legend(ax)
    return ax


def _positive(values: np.ndarray) -> np.ndarray:
    """An exact zero, such as the gap at zero multipliers, has no place on a logarithmic axis."""
    return np.where(values > 0, values, np.nan)


def sweep(
    table: pd.DataFrame, columns: str | Sequence[str] = ("value", "transport_cost"), *, ax: "Axes | None" = None
) -> "Axes":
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
    names, ax = _columns(table, columns), axes_or_new(ax)
    is_numeric = table.index.dtype.kind in "iuf" and np.isfinite(table.index).all()
    table = table.sort_index() if is_numeric else table
    places = table.index.to_numpy(float) if is_numeric else np.arange(len(table))
    is_log = is_numeric and table.index.name == "epsilon" and (places > 0).any()
    is_limit = is_log & (places == 0)
    for number, name in enumerate(names):
        values, label = table[name].to_numpy(float), text(name) if len(names) <= _MOST_NAMED else ""
        (line,) = ax.plot(places[~is_limit], values[~is_limit], marker="o", ms=3, label=label)
        for limit in values[is_limit & np.isfinite(values)]:
            ax.axhline(limit, color=line.get_color(), ls="--", lw=1, label="" if number else "at epsilon = 0")
    for status, colour in (("infeasible", RED), ("not converged", GREY)):
        if len(failed := places[(table["status"] == status).to_numpy() & ~is_limit]):
            ax.plot(
                failed, np.full(len(failed), 0.04), "x", color=colour, label=status, transform=ax.get_xaxis_transform()
            )
    if is_log:
        ax.set_xscale("log")
    elif not is_numeric:
        name_ticks(ax.xaxis, table.index)
    ax.set(xlabel=text(table.index.name or ""), ylabel=text(columns) if isinstance(columns, str) else "")
    if ax.get_legend_handles_labels()[0]:
        legend(ax)
    return ax


def _columns(table: pd.DataFrame, wanted: str | Sequence[str]) -> list[str]:
    known, names = table.columns.drop("status"), []
    for name in [wanted] if isinstance(wanted, str) else wanted:
        found = [name] if name in known else [column for column in known if str(column).startswith(f"{name}[")]
        if not found:
            raise ModelError(f"The sweep has no figures named {name!r}; it has {listing(known, 12)}.")
        names += found
    return names
