"""What the pictures share. Matplotlib is imported on use."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from mcot_cvx.errors import ModelError
from mcot_cvx.results.solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

BLUE, RED, GREY = "#1f6fb2", "#c62828", "#777777"
_MOST_TICKS, _MOST_CHARACTERS = 20, 60


def axes_or_new(ax: object) -> "Axes":
    from matplotlib.axes import Axes

    if ax is None:
        import matplotlib.pyplot as plt

        return plt.subplots(layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise ModelError(f"ax= takes one Matplotlib Axes, not a {type(ax).__name__}.")
    return ax


def require_solution(solution: object, use: str) -> None:
    if not isinstance(solution, Solution):
        raise ModelError(f"plot.{use}() takes what Problem.solve() returns, not a {type(solution).__name__}.")


def text(label: object, most: int = _MOST_CHARACTERS) -> str:
    """A label, shortened, that Matplotlib neither typesets as mathematics nor hides from a legend."""
    parts = label if isinstance(label, tuple) else (label,)
    words = ", ".join(f"{part:g}" if isinstance(part, float) else str(part) for part in parts)
    words = words if len(words) <= most else words[: most - 3] + "..."
    return (" " if words.startswith("_") else "") + words.replace("$", r"\$")


def set_title(ax: "Axes", title: str, solution: Solution) -> None:
    ax.set_title(text(title) + ("" if solution.stats.converged else " (NOT CONVERGED)"))


def name_ticks(axis: "Axis", labels: Sequence[object] | pd.Index) -> None:
    """Label the positions 0, 1, ..., or as many of them as there is room for."""
    if isinstance(labels, pd.DatetimeIndex):  # by the local clock, and without seconds that are zero
        labels = labels.tz_localize(None).astype(str).str.replace(r"(:\d\d):00$", r"\1", regex=True)
    places = range(0, len(labels), 1 if len(labels) <= _MOST_TICKS else -(-2 * len(labels) // _MOST_TICKS))
    names = [text(labels[place], 24) for place in places]
    is_crowded = axis is axis.axes.xaxis and len(names) * max(map(len, names)) > 36
    slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
    axis.set_ticks(places, names, **slant)


def whole_ticks(axis: "Axis") -> None:
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))


def legend(ax: "Axes") -> None:
    ax.legend(fontsize="small")
