"""A schedule's load beside its limits."""

from typing import TYPE_CHECKING, Any

import numpy as np

from mcot_cvx.ev.schedule import Schedule

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LOAD, _ON_ARRIVAL, _LIMIT = "#1f6fb2", "#8a8a8a", "#c62828"


def draw_schedule(schedule: Schedule, title: str = "") -> "Figure":
    """The load and the cap; under them the load's change and the ramp limit, and a plan's prices, if there are any."""
    from matplotlib.figure import Figure

    summary, slot = schedule.summary, schedule.slot_minutes / 60
    load, on_arrival = schedule.load["load"].to_numpy(), schedule.on_arrival.to_numpy()
    edges = slot * np.arange(len(load) + 1)
    heights = [3.6] + [1.5] * ((summary.ramp_kw_per_h is not None) + (schedule.prices is not None))
    figure = Figure(figsize=(9, sum(heights) + 0.9), layout="constrained")
    panels = list(figure.subplots(len(heights), sharex=True, height_ratios=heights, squeeze=False)[:, 0])
    figure.suptitle(title, parse_math=False)

    top = panels[0]
    top.stairs(load, edges, fill=True, color=_LOAD, alpha=0.2)
    top.stairs(on_arrival, edges, color=_ON_ARRIVAL, label="on arrival")
    top.stairs(load, edges, color=_LOAD, lw=1.6, label="scheduled")
    if schedule.load["base"].any():
        top.stairs(schedule.load["base"], edges, fill=True, color=_LOAD, alpha=0.45, label="carry-over")
    highest = max(load.max(), on_arrival.max())
    is_in_view = summary.cap_kw <= 10 * highest
    label = f"cap, {summary.cap_kw:,.10g} kW" + " (off the scale)" * (not is_in_view)
    top.axhline(summary.cap_kw, color=_LIMIT, ls="--", lw=1.2, label=label)
    if summary.over_cap_kwh:
        over = np.maximum(load, summary.cap_kw)
        top.stairs(over, edges, baseline=summary.cap_kw, fill=True, color=_LIMIT, label="over the cap")
    top.set(ylabel="load (kW)", ylim=(0, 1.2 * max(highest, summary.cap_kw * is_in_view) or 1))
    _legend(top)

    if (ramp := summary.ramp_kw_per_h) is not None:
        axes, changes = panels[1], np.diff(load, prepend=load[0]) / slot
        colours = np.where(np.abs(changes) > ramp + 1e-6 / slot, _LIMIT, _LOAD)
        axes.bar(edges[:-1], changes, width=slot, color=colours)
        axes.axhline(ramp, color=_LIMIT, ls="--", lw=1.2, label=f"ramp limit, {ramp:,.10g} kW/h")
        axes.axhline(-ramp, color=_LIMIT, ls="--", lw=1.2)
        reach = max(ramp, summary.steepest_kw_per_h)
        axes.set(ylabel="change (kW/h)", ylim=(-1.15 * reach, 1.9 * reach))
        _legend(axes)
    if schedule.prices is not None:
        panels[-1].stairs(schedule.prices["price"], edges, color=_LOAD, baseline=None)
        panels[-1].set(ylabel="price (h²/kWh)")
    spacing = next((hours for hours in (3, 6, 12) if edges[-1] <= 14 * hours), 24 * np.ceil(edges[-1] / 24 / 14))
    panels[-1].set(xlabel="hours from midnight", xlim=(0, edges[-1]), xticks=np.arange(0, edges[-1] + 1e-9, spacing))
    return figure


def _legend(axes: Any) -> None:
    axes.legend(ncols=5, loc="upper left", frameon=False, fontsize="small")
