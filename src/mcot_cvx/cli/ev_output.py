"""What `ev plan` and `ev replay` show and write."""

from __future__ import annotations

import io
import json
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from mcot_cvx import ModelError
from mcot_cvx.cli.files import csv_text, write_files

if TYPE_CHECKING:
    from mcot_cvx.ev import Day, Schedule, Sessions

_OUTPUTS = ("schedule.csv", "load.csv", "prices.csv", "load.png")


def protect(file: Path, out: Path | None) -> None:
    """Refuse, before any work, a folder that cannot take the results or where they would replace the input."""
    if out is not None and out.exists() and not out.is_dir():
        raise ModelError(f"{str(out)!r} is not a folder. Give another with --out.")
    if out is not None and any((out / name).resolve() == file.resolve() for name in _OUTPUTS):
        raise ModelError(f"Writing to {str(out)!r} would replace {file.name!r}. Give another folder with --out.")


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
    day: Day
    options: dict[str, Any]
    warnings: list[str] = field(default_factory=list)

    @property
    def title(self) -> str:
        dates, zone = self.day.dates, self.sessions.timezone or "the file's clock"
        return f"{self.kind}: {dates[0] if len(dates) == 1 else f'{len(dates)} days stacked'} ({zone})"

    def write(self, schedule: Schedule, out: Path | None) -> list[Path]:
        if out is None:
            return []
        from mcot_cvx.ev import draw_schedule

        picture = io.BytesIO()
        draw_schedule(schedule, self.title).savefig(picture, format="png", dpi=120)
        tables = {"schedule.csv": schedule.table, "load.csv": schedule.load, "prices.csv": schedule.prices}
        files = {name: csv_text(table) for name, table in tables.items() if table is not None}
        for name in tables.keys() - files.keys():
            if (out / name).exists():
                self.warnings.append(f"The {name} in {str(out)!r} was there before, and is not of this schedule.")
        return write_files(out, {**files, "load.png": picture.getvalue()})

    def facts(self) -> dict[str, Any]:
        sessions, day = self.sessions, self.day
        return self.options | {
            "dates": [date.isoformat() for date in day.dates],
            "timezone": sessions.timezone,
            "slot_minutes": day.slot_minutes,
            "sessions": {"read": len(sessions.table), "skipped": len(sessions.skipped), **day.counts},
            "energy_overstatement": day.overstatement,
            "notes": list(day.notes),
            "warnings": self.warnings,
            "report": [asdict(note) for note in sessions.report],
            "skipped": sessions.skipped.to_dict("records"),
        }

    def print(self, schedule: Schedule, written: list[Path], as_json: bool) -> None:
        if as_json:
            facts = asdict(schedule.summary) | self.facts() | {"files": list(map(str, written))}
            typer.echo(json.dumps(facts, indent=2, allow_nan=False))
            return
        _section(self.title, [*str(schedule).splitlines(), *self._prices(schedule)], first=True)
        _section("The day", list(self.day.notes))
        guesses = [note.summary for note in self.sessions.report if note.guess and not note.warning]
        _section("Assumed in reading (ev inspect shows every guess)", guesses)
        _section("Check", [*self.warnings, *self._doubts()], colour="yellow")
        _say(
            "\n" + (f"Wrote {', '.join(map(repr, map(str, written)))}" if written else "Give --out DIR for the files.")
        )

    def _prices(self, schedule: Schedule) -> list[str]:
        if schedule.prices is None or not schedule.prices["price"].any():
            return []
        dearest = schedule.prices.loc[schedule.prices["price"].idxmax()]
        return [f"The dearest slot is at {dearest['time']:.4g} h: {dearest['price']:.3g} squared hours of delay a kWh"]

    def _doubts(self) -> list[str]:
        doubts = [note for note in self.sessions.report if note.warning]
        causes = Counter(self.sessions.skipped["reason"].map(lambda reason: reason.partition(":")[0]))
        return [
            *(note.summary + (f"; see {note.option}" if note.option else "") for note in doubts),
            *(f"{count:,} row{'s' * (count > 1)} skipped: {cause}" for cause, count in causes.most_common()),
        ]


def _section(heading: str, lines: list[str], colour: str | None = None, first: bool = False) -> None:
    if lines:
        _say("\n" * (not first) + heading, bold=True)
        for line in lines:
            _say(f"  {line}", fg=colour)


def _say(text: str, **style: Any) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    typer.secho(text.encode(encoding, "backslashreplace").decode(encoding), **style)
