"""A schedule's load beside its limits."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mcot_cvx.ev.clock import HOUR, timestamps
from mcot_cvx.ev.schedule import Schedule
from mcot_cvx.ev.slots import NOISE

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LOAD = "#1f6fb2"
_ON_ARRIVAL = "#8a8a8a"
_LIMIT = "#c62828"
_BASE = "#c9a227"
_MOST_TICKS = 12


def draw_schedule(schedule: Schedule, title: str = "") -> "Figure":
    """The load beside the cap and beside charging on arrival.

    Under it are the ramp limit and the prices, if there are any. With flexible charging the energy, peak and bill
    are compared too.

    Parameters
    ----------
    schedule
        From `plan`, `replay` or `Scheduler.finish`.
    title
        Shown as it is.
    """
    from matplotlib.figure import Figure

    summary = schedule.summary
    steps = _steps(schedule)
    is_flexible = schedule.steps is not None
    edges = np.append(steps["from"], steps["to"].iloc[-1])
    heights = [3.6] + [1.5] * ((summary.ramp_kw_per_h is not None) + ("price" in steps))
    figure = Figure(figsize=(9, sum(heights) + 0.9 + 1.2 * is_flexible), layout="constrained")
    figure.suptitle(title, parse_math=False)
    rows = figure.add_gridspec(1 + is_flexible, height_ratios=[sum(heights), 0.7][: 1 + is_flexible])
    panels = rows[0].subgridspec(len(heights), 1, height_ratios=heights).subplots(sharex=True, squeeze=False)[:, 0]
    _draw_load(panels[0], steps, edges, "base load" if is_flexible else "carry-over")
    if summary.ramp_kw_per_h is not None:
        _draw_ramp(panels[1], steps["load"].to_numpy(), edges, summary.ramp_kw_per_h)
    if "price" in steps:
        panels[-1].stairs(steps["price"], edges, color=_LOAD, baseline=None)
        panels[-1].set(ylabel="price per kWh" if is_flexible else "price (h²/kWh)")
    _label_times(panels[-1], edges[-1], schedule.midnight)
    if is_flexible:
        pairs = summary.beside_on_arrival()[:3]
        for axes, pair in zip(rows[1].subgridspec(1, len(pairs)).subplots(squeeze=False)[0], pairs, strict=True):
            _draw_pair(axes, *pair)
    return figure


def _steps(schedule: Schedule) -> pd.DataFrame:
    """Either mode's loads and cap by interval, until the day is over and all charging has ended."""
    if (steps := schedule.steps) is not None:
        is_charging = (steps["load"] > steps["base"]) | (steps["on_arrival"] > steps["base"])
        return steps[steps["from"] < np.max(steps["to"][is_charging].to_numpy() + 1, initial=24)]
    time = schedule.load["time"]
    columns = {"from": time, "to": time + schedule.slot_minutes / 60, "on_arrival": schedule.on_arrival}
    prices = {} if schedule.prices is None else {"price": schedule.prices["price"]}
    return schedule.load.assign(**columns, **prices, cap=schedule.summary.cap_kw)


def _draw_load(axes: "Axes", steps: pd.DataFrame, edges: np.ndarray, base_label: str) -> None:
    load, on_arrival, base, cap = (steps[name].to_numpy() for name in ("load", "on_arrival", "base", "cap"))
    axes.stairs(load, edges, baseline=base, fill=True, color=_LOAD, alpha=0.2)
    axes.stairs(on_arrival, edges, color=_ON_ARRIVAL, baseline=None, label="on arrival")
    axes.stairs(load, edges, color=_LOAD, lw=1.6, baseline=None, label="scheduled")
    if base.any():
        axes.stairs(base, edges, fill=True, color=_BASE, alpha=0.45, label=base_label)
    highest = max(load.max(), on_arrival.max())
    in_view = cap[cap <= 10 * highest]
    label = f"cap, {cap[0]:,.6g} kW" if np.ptp(cap) == 0 else "cap"
    if not len(in_view):
        label += " (off the scale)"
    axes.stairs(cap, edges, color=_LIMIT, ls="--", lw=1.2, baseline=None, label=label)
    if (load > cap + NOISE).any():
        axes.stairs(np.maximum(load, cap), edges, baseline=cap, fill=True, color=_LIMIT, label="over the cap")
    top = max(in_view.max(initial=0), highest)
    bottom = 1.05 * min(base.min(), 0)
    axes.set(ylabel="load (kW)", ylim=(bottom, top + 0.2 * (top - bottom) or 1))
    _legend(axes)


def _draw_ramp(axes: "Axes", load: np.ndarray, edges: np.ndarray, ramp: float) -> None:
    slot = edges[1] - edges[0]
    changes = np.diff(load, prepend=load[0]) / slot
    axes.bar(edges[:-1], changes, width=slot, color=np.where(np.abs(changes) > ramp + NOISE / slot, _LIMIT, _LOAD))
    axes.axhline(ramp, color=_LIMIT, ls="--", lw=1.2, label=f"ramp limit, {ramp:,.10g} kW/h")
    axes.axhline(-ramp, color=_LIMIT, ls="--", lw=1.2)
    reach = max(ramp, np.abs(changes).max())
    axes.set(ylabel="change (kW/h)", ylim=(-1.15 * reach, 1.9 * reach))
    _legend(axes)


def _draw_pair(axes: "Axes", name: str, scheduled: float, on_arrival: float, decimals: int) -> None:
    bars = axes.barh(["on arrival", "scheduled"], [on_arrival, scheduled], color=[_ON_ARRIVAL, _LOAD])
    axes.bar_label(bars, fmt=f"{{:,.{decimals}f}}", padding=3, fontsize="small")
    axes.set_title(name, fontsize="medium", loc="left")
    axes.set(xticks=[], frame_on=False, xmargin=0.35)
    axes.tick_params(length=0, labelsize="small")


def _label_times(axes: "Axes", end: float, midnight: pd.Timestamp | None) -> None:
    spacing = next((hours for hours in (3, 6, 12) if end <= _MOST_TICKS * hours), 24 * np.ceil(end / 24 / _MOST_TICKS))
    if midnight is None:
        axes.set(xlabel="hours from midnight", xlim=(0, end), xticks=np.arange(0, end + NOISE, spacing))
        return
    # The ticks are on the site's clock, so that they stay at midnight after it has changed.
    clock = timestamps(np.arange(0, end + 2, spacing), midnight.tz_localize(None).normalize())
    times = clock.tz_localize(midnight.tz, ambiguous=np.ones(len(clock), bool), nonexistent="shift_forward")
    times = times[(times >= midnight) & (times <= midnight + (end + NOISE) * HOUR)]
    labels = times.strftime("%d %b")
    if spacing < 24:
        labels = times.strftime("%H:%M") + np.where(labels.duplicated(), "", "\n" + labels)
    axes.set(xlim=(0, end), xticks=(times - midnight) / HOUR, xticklabels=labels)


def _legend(axes: "Axes") -> None:
    axes.legend(ncols=5, loc="upper left", frameon=False, fontsize="small")
