"""What the `ev` commands show and write."""

from __future__ import annotations

import json
import sys
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING

import typer

import mcot_cvx as mc

if TYPE_CHECKING:
    from mcot_cvx.ev import Day, Note, Schedule, Sessions, TimeSeries

OUTPUTS = ("schedule.csv", "load.csv", "prices.csv", "power.csv", "load.png", "manifest.json")
_MOST_LISTED = 10  # vehicles that are short. The JSON and schedule.csv have them all


@contextmanager
def showing_progress() -> Iterator[Callable[..., None]]:
    """A function of `(stage, done, total)` that moves a bar on the standard error, if that is a terminal."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    columns = (TextColumn("{task.description}"), BarColumn(), TimeElapsedColumn())
    with Progress(
        *columns, console=console, transient=True, redirect_stdout=False, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task("Reading sessions", total=None)

        def show(stage: str, done: int | None = None, total: int | None = None) -> None:
            bar.update(task, description=stage, completed=done, total=total)

        yield show


@dataclass
class Report:
    kind: str
    sessions: Sessions
    series: Mapping[str, TimeSeries]
    day: Day
    options: dict[str, object]
    warnings: list[str] = field(default_factory=list)

    @property
    def title(self) -> str:
        dates = self.day.dates
        zone = self.sessions.timezone or "the file's clock"
        kind = f"{self.kind} with flexible charging" if self.options["flexible"] else self.kind
        if len(dates) == 1:
            return f"{kind}: {dates[0]} ({zone})"
        if self.day.midnight is None:
            return f"{kind}: {len(dates)} days stacked ({zone})"
        return f"{kind}: {dates[0]} to {dates[-1]} ({zone})"

    def write(self, schedule: Schedule, out: Path | None) -> list[Path]:
        if out is None:
            return []
        written = mc.ev.write_schedule(schedule, out, self.title)
        for name in OUTPUTS:
            if (out / name).exists() and out / name not in written:
                self.warnings.append(f"The {name} in {str(out)!r} was there before, and is not of this schedule.")
        return written

    def facts(self) -> dict[str, object]:
        sessions = self.sessions
        day = self.day
        return self.options | {
            "dates": [date.isoformat() for date in day.dates],
            "timezone": sessions.timezone,
            "slot_minutes": day.slot_minutes,
            "sessions": {"read": len(sessions.table), "skipped": len(sessions.skipped), **day.counts},
            "energy_overstatement": None if self.options["flexible"] else day.overstatement,
            "carried_over": None if day.carried is None else len(day.carried),
            "night_before": day.night_before or None,
            "notes": self._notes(),
            "warnings": self.warnings,
            "report": [asdict(note) for note in sessions.report],
            "series": {name: [asdict(note) for note in each.report] for name, each in self.series.items()},
            "skipped": sessions.skipped.to_dict("records"),
        }

    def print(self, schedule: Schedule, written: list[Path], as_json: bool) -> None:
        short = _shortfalls(schedule)
        if as_json:
            facts = asdict(schedule.summary) | {"shortfalls": short} | self.facts() | {"files": list(map(str, written))}
            typer.echo(json.dumps(facts, indent=2, allow_nan=False))
            return
        section(self.title, [*str(schedule).splitlines(), *_highest_price(schedule)], first=True)
        lines = [f"{row['session']}: {row['shortfall']:,.3f} of {row['energy']:,.3f} kWh" for row in short]
        if len(lines) > _MOST_LISTED:
            lines[_MOST_LISTED:] = [f"and {len(lines) - _MOST_LISTED:,} more, in schedule.csv"]
        section("Short, by session", lines)
        section("The day", [note for note in self._notes() if note != schedule.night_before])
        notes = [("", note) for note in self.sessions.report]
        notes += [(f"--{name}: ", note) for name, each in self.series.items() for note in each.report]
        guesses = [where + note.summary for where, note in notes if note.guess and not note.warning]
        section("Assumed in reading (ev inspect shows every decision)", guesses)
        causes = Counter(self.sessions.skipped["reason"].map(lambda reason: reason.partition(":")[0]))
        doubts = [where + doubt(note) for where, note in notes if note.warning]
        doubts += [f"{count(number, 'row')} skipped: {cause}" for cause, number in causes.most_common()]
        section("Check", [*self.warnings, *doubts], colour="yellow")
        say("\n" + (f"Wrote {', '.join(map(repr, map(str, written)))}" if written else "Give --out DIR for the files."))

    def _notes(self) -> list[str]:
        """The last note is on the energy that slots overstate, and flexible charging has the metered energy."""
        is_needless = self.options["flexible"] and self.day.overstatement is not None
        return list(self.day.notes[:-1] if is_needless else self.day.notes)


def _highest_price(schedule: Schedule) -> list[str]:
    if schedule.prices is None or not schedule.prices["price"].any():
        return []
    highest = schedule.prices.loc[schedule.prices["price"].idxmax()]
    when = f"{highest['time']:.4g} h"
    if schedule.midnight is not None:
        when = f"{schedule.midnight + timedelta(hours=float(highest['time'])):%Y-%m-%d %H:%M}"
    return [f"The highest price is at {when}: {highest['price']:.3g} squared hours of delay a kWh"]


def _shortfalls(schedule: Schedule) -> list[dict[Hashable, object]]:
    if "shortfall" not in (table := schedule.table):
        return []
    short = table[table["shortfall"] > 0].sort_values("shortfall", ascending=False, kind="stable")
    return short[["session", "energy", "delivered", "shortfall"]].to_dict("records")


def doubt(note: Note) -> str:
    return note.summary + (f"; see {note.option}" if note.option else "")


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def section(heading: str, lines: list[str], colour: str | None = None, first: bool = False) -> None:
    if lines:
        say("\n" * (not first) + heading, bold=True)
        for line in lines:
            say(f"  {line}", colour)


def say(text: str, colour: str | None = None, bold: bool = False) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    typer.secho(text.encode(encoding, "backslashreplace").decode(encoding), fg=colour, bold=bold or None)
