"""`ev inspect`, and the options of every command that reads sessions."""

from __future__ import annotations

import functools
import io
import json
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import asdict
from inspect import signature
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mcot_cvx import McotError, ModelError
from mcot_cvx.cli.files import csv_text, write_files

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd

    from mcot_cvx.ev import Sessions

# `read_sessions` with the command line's overrides filled in.
Reader = Callable[[Path], "Sessions"]
SessionsFile = Annotated[
    Path, typer.Argument(metavar="FILE", help="Charging sessions: CSV, xlsx, JSON, JSON lines or Parquet.")
]

_OUTPUTS = ("sessions.csv", "skipped.csv", "load.png")


class Refusal(McotError):
    """An error with facts for `--json` to print beside its message."""

    def __init__(self, message: str, facts: Mapping[str, object]) -> None:
        super().__init__(message)
        self.facts = facts


def _override(flag: str, metavar: str, text: str) -> object:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel="Reading the file")


def _reader(
    column: Annotated[
        list[str] | None,
        _override("--column", "ROLE=NAME", "A role's column, as in arrival=Start; ROLE= for none. Repeatable."),
    ] = None,
    unit: Annotated[
        list[str] | None, _override("--unit", "ROLE=UNIT", "A unit, as in energy=Wh or need=min. Repeatable.")
    ] = None,
    date_order: Annotated[
        str | None, _override("--date-order", "ORDER", "dmy, mdy or ymd, for dates such as 01/02/24; or swapped.")
    ] = None,
    timezone: Annotated[
        str | None, _override("--timezone", "ZONE", "The site's time zone, such as Europe/Amsterdam.")
    ] = None,
    file_timezone: Annotated[
        str | None, _override("--file-timezone", "ZONE", "The zone that times are written in, if another.")
    ] = None,
    default_power: Annotated[
        float | None, _override("--default-power", "KW", "For sessions with no power and no charge time.")
    ] = None,
    site: Annotated[str | None, _override("--site", "NAME", "Read only this site from a file of several.")] = None,
    encoding: Annotated[str | None, _override("--encoding", "NAME", "Such as cp1250.")] = None,
    separator: Annotated[str | None, _override("--separator", "CHAR", "Between cells; or 'tab'.")] = None,
    decimal: Annotated[str | None, _override("--decimal", "MARK", "The decimal mark, '.' or ','.")] = None,
    header_row: Annotated[
        int | None, _override("--header-row", "ROW", "The row of column names, from 1; 0 for none.")
    ] = None,
    sheet: Annotated[str | None, _override("--sheet", "NAME", "The sheet of a workbook.")] = None,
    records: Annotated[
        str | None, _override("--records", "PATH", "Where the sessions are in JSON, such as data.items.")
    ] = None,
    max_megabytes: Annotated[float, _override("--max-megabytes", "MB", "The largest file to read.")] = 100.0,
) -> Reader:
    from mcot_cvx.ev import Layout, read_sessions

    return functools.partial(
        read_sessions,
        columns={role: name or None for role, name in _pairs("--column", column).items()},
        units=_pairs("--unit", unit),
        date_order=date_order,
        timezone=timezone,
        file_timezone=file_timezone,
        default_power=default_power,
        site=site,
        layout=Layout(
            encoding=encoding,
            separator=separator,
            decimal=decimal,
            header_row=header_row,
            sheet=sheet,
            records=records,
            max_megabytes=max_megabytes,
        ),
    )


def _pairs(flag: str, values: list[str] | None) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for value in values or ():
        role, equals, rest = value.partition("=")
        if not equals:
            raise ModelError(f"{flag} takes ROLE=VALUE, such as energy=..., not {value!r}.")
        if pairs.setdefault(role.strip(), rest) != rest:
            raise ModelError(f"{flag} is given twice for {role!r}.")
    return pairs


def reading_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command every override of `read_sessions`, in place of its parameter ``read: Reader``.

    If the command's ``as_json`` is set, an error is also printed as JSON.

    Examples
    --------
    ::

        @reading_options
        def count(file: SessionsFile, read: Reader) -> None:
            print(len(read(file).table))
    """
    reader: Callable[..., Reader] = _reader
    shared = signature(reader, eval_str=True).parameters
    own = signature(command, eval_str=True)
    parameters = [
        parameter.replace(kind=parameter.KEYWORD_ONLY)
        for parameter in (*own.parameters.values(), *shared.values())
        if parameter.name != "read"
    ]

    @functools.wraps(command)
    def run(**arguments: object) -> None:
        try:
            read = reader(**{name: arguments.pop(name) for name in shared})
            command(read=read, **arguments)
        except (McotError, OSError) as error:
            if arguments.get("as_json"):
                facts = error.facts if isinstance(error, Refusal) else {}
                typer.echo(json.dumps({"error": str(error), **facts}, indent=2))
            raise

    run.__signature__ = own.replace(parameters=parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


@reading_options
def inspect(
    file: SessionsFile,
    read: Reader,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON instead of a summary.")] = False,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write sessions.csv, skipped.csv and load.png here.")
    ] = None,
) -> None:
    """Show how a file of charging sessions is understood: columns, units, assumptions and skipped rows."""
    from rich.console import Console

    if out is not None and any((out / name).resolve() == file.resolve() for name in _OUTPUTS):
        raise ModelError(f"Writing to {str(out)!r} would replace {file.name!r}. Give another folder with --out.")
    written = []
    with Console(stderr=True).status("Reading sessions") as status:
        sessions = read(file)
        if out is not None:
            status.update("Writing files")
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
    from rich.console import Console
    from rich.text import Text

    console = Console(highlight=False, soft_wrap=True)

    def say(line: str, style: str = "") -> None:
        # `Text` keeps brackets in the user's names from being taken as markup.
        console.print(Text(line.encode(console.encoding, "backslashreplace").decode(console.encoding), style))

    facts, table = _facts(sessions), sessions.table
    skipped = _count(len(sessions.skipped), "row")
    say(f"{_count(len(table), 'session')}, {facts['energy_kwh']:,.3f} kWh; {skipped} skipped", "bold")
    say(
        f"From {table['arrival'].min():%Y-%m-%d %H:%M} to {table['departure'].max():%Y-%m-%d %H:%M} "
        f"({sessions.timezone or 'no time zone'})"
    )
    say(
        f"Median stay {facts['median_stay_hours']:.2f} h, need {facts['median_need_hours']:.2f} h, "
        f"power {facts['median_power_kw']:.1f} kW"
    )
    say("\nUnderstood", "bold")
    for note in sessions.report:
        if not note.warning:
            say(f"  {note.topic:<9}{note.summary}")
    if doubts := [note for note in sessions.report if note.warning]:
        say("\nCheck", "bold")
        for note in doubts:
            say(f"  {note.topic:<9}{note.summary}" + (f"; see {note.option}" if note.option else ""), "yellow")
    if len(sessions.skipped):
        say("\nSkipped", "bold")
        causes = sessions.skipped["reason"].str.partition(":")[0]
        for cause, count in Counter(causes).most_common():
            row, reason = sessions.skipped[causes == cause].iloc[0]
            say(f"  {count:>7,}  {reason} ({'first in ' * (count > 1)}row {row})")
    if written:
        say(f"\nWrote {', '.join(repr(str(path)) for path in written)}")


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _load_on_arrival(table: pd.DataFrame) -> np.ndarray:
    """Mean kW in each quarter of an hour, days × 96 from the first arrival's midnight by the local clock."""
    import numpy as np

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
    import numpy as np
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
    from matplotlib.figure import Figure

    load = _load_on_arrival(table)
    days = np.datetime64(table["arrival"].min().date()) + np.arange(len(load) + 1)
    figure = Figure(figsize=(9, 6), layout="constrained")
    figure.suptitle("Load if every vehicle charges on arrival")
    by_day, by_hour = figure.subplots(2)
    for values, label in ((load.max(axis=1), "peak"), (load.mean(axis=1), "mean")):
        by_day.step(days, np.append(values, values[-1]), where="post", label=f"{label} of the day", lw=1)
    by_day.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3))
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
