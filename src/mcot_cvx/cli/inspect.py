"""`ev inspect`."""

from __future__ import annotations

import io
import json
from collections import Counter
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
import pandas as pd
import typer

from mcot_cvx.cli.ev_output import count, doubt, say, section, showing_progress
from mcot_cvx.cli.reading import Json, Reader, SessionsFile, reading_options
from mcot_cvx.files import csv_text, protect, write_files

if TYPE_CHECKING:
    from mcot_cvx.ev import Sessions

_OUTPUTS = ("sessions.csv", "skipped.csv", "load.png")


@reading_options
def inspect(
    file: SessionsFile,
    read: Reader,
    as_json: Json = False,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write sessions.csv, skipped.csv and load.png here.")
    ] = None,
) -> None:
    """Show how a file of charging sessions is understood: columns, units, assumptions and skipped rows."""
    protect([file], out, _OUTPUTS)
    written = []
    with showing_progress() as show:
        sessions = read(file)
        if out is not None:
            show("Writing files")
            contents = (csv_text(sessions.table), csv_text(sessions.skipped), _picture(sessions.table))
            written = write_files(out, dict(zip(_OUTPUTS, contents, strict=True)))
    if as_json:
        typer.echo(json.dumps(_facts(sessions) | {"files": list(map(str, written))}, indent=2))
    else:
        _print(sessions, written)


def _facts(sessions: Sessions) -> dict[str, object]:
    table = sessions.table
    return {
        "sessions": len(table),
        "first_arrival": table["arrival"].min().isoformat(),
        "last_departure": table["departure"].max().isoformat(),
        "timezone": sessions.timezone,
        "energy_kwh": round(float(table["energy"].sum()), 6),
        "median_power_kw": round(float(table["power"].median()), 6),
        "median_need_hours": round(float(table["need"].median()), 6),
        "median_stay_hours": round(float(sessions.connected.median()), 6),
        "columns": dict(sessions.columns),
        "report": [asdict(note) for note in sessions.report],
        "skipped": sessions.skipped.to_dict("records"),
    }


def _print(sessions: Sessions, written: list[Path]) -> None:
    facts = _facts(sessions)
    table = sessions.table
    skipped = count(len(sessions.skipped), "row")
    say(f"{count(len(table), 'session')}, {facts['energy_kwh']:,.3f} kWh; {skipped} skipped", bold=True)
    say(
        f"From {table['arrival'].min():%Y-%m-%d %H:%M} to {table['departure'].max():%Y-%m-%d %H:%M} "
        f"({sessions.timezone or 'no time zone'})"
    )
    say(
        f"Median stay {facts['median_stay_hours']:.2f} h, need {facts['median_need_hours']:.2f} h, "
        f"power {facts['median_power_kw']:.1f} kW"
    )
    section("Understood", [f"{note.topic:<9}{note.summary}" for note in sessions.report if not note.warning])
    section("Check", [f"{note.topic:<9}{doubt(note)}" for note in sessions.report if note.warning], "yellow")
    causes = sessions.skipped["reason"].map(lambda reason: reason.partition(":")[0])
    lines = []
    for cause, number in Counter(causes).most_common():
        row, reason = sessions.skipped[causes == cause].iloc[0]
        lines.append(f"{number:>7,}  {reason} ({'first in ' * (number > 1)}row {row})")
    section("Skipped", lines)
    if written:
        say(f"\nWrote {', '.join(repr(str(path)) for path in written)}")


def _load_on_arrival(table: pd.DataFrame) -> np.ndarray:
    """Mean kW in each quarter of an hour, days × 96 from the first arrival's midnight by the local clock."""
    clock = table["arrival"].dt.tz_localize(None)
    start = (clock - clock.min().normalize()).dt.total_seconds().to_numpy() / 900
    stop = start + 4 * table["need"].to_numpy()
    power = table["power"].to_numpy()
    slots = 96 * (int(stop.max()) // 96 + 1)
    steps = np.zeros(slots + 1)
    for edge, change in ((start, power), (stop, -power)):
        # A step part of the way through a slot is shared between that slot and the next.
        np.add.at(steps, edge.astype(int), change * (1 - edge % 1))
        np.add.at(steps, edge.astype(int) + 1, change * (edge % 1))
    return np.cumsum(steps)[:slots].reshape(-1, 96)


def _picture(table: pd.DataFrame) -> bytes:
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
    from matplotlib.figure import Figure

    load = _load_on_arrival(table)
    days = np.datetime64(table["arrival"].min().date()) + np.arange(len(load) + 1)
    figure = Figure(figsize=(9, 6), layout="constrained")
    figure.suptitle("Load if every vehicle charges on arrival")
    by_day, by_hour = figure.subplots(2)
    for values, label in ((load.max(axis=1), "peak"), (load.mean(axis=1), "mean")):
        by_day.step(days, np.append(values, values[-1]), where="post", label=f"{label} of the day", lw=1)
    locator = AutoDateLocator(minticks=3)
    by_day.xaxis.set_major_locator(locator)
    by_day.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    for values, label in (
        (load.max(axis=0), "highest on any day"),
        (load.mean(axis=0), "mean over the days"),
    ):
        by_hour.stairs(values, np.arange(97) / 4, label=label, baseline=None)
    zone = table["arrival"].dt.tz or "the file's clock"
    by_hour.set(xlabel=f"hour of the day ({zone})", xticks=range(0, 25, 3), xlim=(0, 24))
    for axes in (by_day, by_hour):
        axes.set(ylabel="kW", ylim=(0, 1.2 * load.max()))
        axes.legend(ncols=2, loc="upper left", frameon=False)
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=120)
    return picture.getvalue()
