"""The options of every command that reads sessions or series."""

from __future__ import annotations

import functools
import json
import shlex
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from inspect import signature
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, get_type_hints

import typer

import mcot_cvx as mc

if TYPE_CHECKING:
    from mcot_cvx.ev import Layout, Sessions, TimeSeries

SessionsFile = Annotated[
    Path, typer.Argument(metavar="FILE", help="Charging sessions: CSV, xlsx, JSON, JSON lines or Parquet.")
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON instead of a summary.")]
# By flag, what its series holds.
QUANTITIES = {"tariff": "price", "base": "power", "solar": "solar", "cap-file": "cap"}


class Refusal(mc.McotError):
    """An error with facts for `--json` to print beside its message."""

    def __init__(self, message: str, facts: Mapping[str, object]) -> None:
        super().__init__(message)
        self.facts = facts


def _override(flag: str, metavar: str, text: str) -> object:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel="Reading the file")


@dataclass(frozen=True)
class Reader:
    """`read_sessions` with the command line's overrides."""

    column: Annotated[
        list[str] | None,
        _override("--column", "ROLE=NAME", "A role's column, as in arrival=Start; ROLE= for none. Repeatable."),
    ] = None
    unit: Annotated[
        list[str] | None, _override("--unit", "ROLE=UNIT", "A unit, as in energy=Wh or need=min. Repeatable.")
    ] = None
    date_order: Annotated[
        str | None, _override("--date-order", "ORDER", "dmy, mdy or ymd, for dates such as 01/02/24; or swapped.")
    ] = None
    timezone: Annotated[
        str | None, _override("--timezone", "ZONE", "The site's time zone, such as Europe/Amsterdam.")
    ] = None
    file_timezone: Annotated[
        str | None, _override("--file-timezone", "ZONE", "The zone that times are written in, if another.")
    ] = None
    default_power: Annotated[
        float | None, _override("--default-power", "KW", "For sessions with no power and no charge time.")
    ] = None
    site: Annotated[str | None, _override("--site", "NAME", "Read only this site from a file of several.")] = None
    encoding: Annotated[str | None, _override("--encoding", "NAME", "Such as cp1250.")] = None
    separator: Annotated[str | None, _override("--separator", "CHAR", "Between cells; or 'tab'.")] = None
    decimal: Annotated[str | None, _override("--decimal", "MARK", "The decimal mark, '.' or ','.")] = None
    header_row: Annotated[
        int | None, _override("--header-row", "ROW", "The row of column names, from 1; 0 for none.")
    ] = None
    sheet: Annotated[str | None, _override("--sheet", "NAME", "The sheet of a workbook.")] = None
    records: Annotated[
        str | None, _override("--records", "PATH", "Where the sessions are in JSON, such as data.items.")
    ] = None
    max_megabytes: Annotated[float, _override("--max-megabytes", "MB", "The largest file to read.")] = 100.0

    def __call__(self, path: Path) -> Sessions:
        layout = {field.name: getattr(self, field.name) for field in fields(mc.ev.Layout)}
        return mc.ev.read_sessions(
            path,
            columns={role: name or None for role, name in pairs("--column", self.column).items()},
            units=pairs("--unit", self.unit),
            date_order=self.date_order,
            timezone=self.timezone,
            file_timezone=self.file_timezone,
            default_power=self.default_power,
            site=self.site,
            layout=mc.ev.Layout(**layout),
        )


def _series_flag(name: str, value: str, text: str) -> object:
    return typer.Option(f"--series-{name}", metavar=f"SERIES={value}", help=text, rich_help_panel="Reading a series")


_Pairs = list[str] | None


@dataclass(frozen=True)
class SeriesReader:
    """`read_series` with the command line's overrides. Each names its series by its flag or by its file."""

    series_column: Annotated[
        _Pairs, _series_flag("column", "NAME", "Its values, as in base=Net. SERIES is a flag or a file's name.")
    ] = None
    series_unit: Annotated[_Pairs, _series_flag("unit", "UNIT", "Its unit, as in tariff=EUR/MWh.")] = None
    series_time: Annotated[_Pairs, _series_flag("time", "NAME", "Its column of times.")] = None
    series_stamps: Annotated[_Pairs, _series_flag("stamps", "SIDE", "A time is the start or end of its step.")] = None
    series_zone: Annotated[_Pairs, _series_flag("zone", "ZONE", "The zone of its times, if not the site's.")] = None
    series_sign: Annotated[_Pairs, _series_flag("sign", "KIND", "Positive values are load or generation.")] = None
    series_year: Annotated[_Pairs, _series_flag("year", "YEAR", "For a file of months and days alone.")] = None
    series_header_row: Annotated[_Pairs, _series_flag("header-row", "ROW", "As --header-row.")] = None
    series_date_order: Annotated[_Pairs, _series_flag("date-order", "ORDER", "As --date-order.")] = None
    series_encoding: Annotated[_Pairs, _series_flag("encoding", "NAME", "As --encoding.")] = None
    series_separator: Annotated[_Pairs, _series_flag("separator", "CHAR", "As --separator.")] = None
    series_decimal: Annotated[_Pairs, _series_flag("decimal", "MARK", "As --decimal.")] = None
    series_sheet: Annotated[_Pairs, _series_flag("sheet", "NAME", "As --sheet.")] = None
    series_records: Annotated[_Pairs, _series_flag("records", "PATH", "As --records.")] = None

    def series_options(self, files: Mapping[str, list[Path]]) -> dict[tuple[str, Path], dict[str, str]]:
        """For each flag and file, what is said of it, by the last words of the option."""
        found: dict[tuple[str, Path], dict[str, str]] = {(flag, path): {} for flag in files for path in files[flag]}
        for field in fields(SeriesReader):
            option = "--" + field.name.replace("_", "-")
            for name, value in pairs(option, getattr(self, field.name)).items():
                named = [(flag, path) for flag, path in found if name in (flag, path.name) or Path(name) == path]
                if not named:
                    known = ", ".join(files) or "tariff, base, solar, cap-file"
                    raise mc.ModelError(f"{option} is for a given one of {known} or its file, not {name!r}.")
                if len({path for _, path in named}) > 1:
                    example = f"{option} {named[0][1]}={value}"
                    raise mc.ModelError(f"{option} {name}= fits {len(named)} files. Name one, as in {example}.")
                for each in named:
                    if found[each].setdefault(field.name.removeprefix("series_"), value) != value:
                        raise mc.ModelError(f"{option} is given twice for {each[1].name!r}.")
        return found

    def read_series(
        self, files: Mapping[str, list[Path]], zone: str | None, read: Reader
    ) -> dict[str, list[TimeSeries]]:
        """The series of each flag in `QUANTITIES`."""
        series: dict[str, list[TimeSeries]] = {flag: [] for flag in QUANTITIES}
        # Exports keep UTC wherever the site is, so only the user can say that it is the clock of a tariff too.
        knows_clock = zone != "UTC" or read.timezone is not None
        # A swap damaged the sessions' file. Undoing it in a sound series would move its days.
        order = None if read.date_order == "swapped" else read.date_order
        for (flag, path), given in self.series_options(files).items():
            name = flag if len(files[flag]) == 1 else str(path)
            one = mc.ev.read_series(
                path,
                QUANTITIES[flag],
                timezone=zone if knows_clock else None,
                columns={role: given[key] for role, key in (("value", "column"), ("time", "time")) if key in given},
                unit=given.get("unit"),
                stamps=given.get("stamps"),
                sign=given.get("sign"),
                year=_whole("--series-year", given.get("year")),
                date_order=given.get("date_order", order),
                file_timezone=given.get("zone"),
                layout=_series_layout(given, name, read.max_megabytes),
                name=name,
            )
            if not knows_clock and one.timezone is None and not _is_constant(one):
                raise mc.ModelError(
                    f"{path.name!r} names no time zone, and the sessions are in UTC, which need not be the site's "
                    "clock. Give the site's zone, such as --timezone Europe/Amsterdam or --timezone UTC, or this "
                    f"file's with --series-zone {shlex.quote(name)}=UTC."
                )
            series[flag].append(one)
        return series


def _is_constant(series: TimeSeries) -> bool:
    return series.daily and series.table["value"].nunique() == 1


def _series_layout(given: Mapping[str, str], name: str, max_megabytes: float) -> Layout:
    from mcot_cvx.ev.reading.options import OptionError

    try:
        return mc.ev.Layout(
            encoding=given.get("encoding"),
            separator=given.get("separator"),
            decimal=given.get("decimal"),
            header_row=_whole("--series-header-row", given.get("header_row")),
            sheet=given.get("sheet"),
            records=given.get("records"),
            max_megabytes=max_megabytes,
        )
    except OptionError as error:
        raise error.of_series(name) from None


def _whole(flag: str, text: str | None) -> int | None:
    if text is not None and not text.isdecimal():
        raise mc.ModelError(f"{flag} takes a whole number, not {text!r}.")
    return None if text is None else int(text)


def pairs(flag: str, values: list[str] | None) -> dict[str, str]:
    found: dict[str, str] = {}
    for value in values or ():
        role, equals, rest = value.partition("=")
        if not equals:
            example = "tariff" if "series" in flag else "energy"
            raise mc.ModelError(f"{flag} takes ROLE=VALUE, such as {example}=..., not {value!r}.")
        if found.setdefault(role.strip(), rest) != rest:
            raise mc.ModelError(f"{flag} is given twice for {role!r}.")
    return found


def with_options(command: Callable[..., None], name: str, group: type) -> Callable[..., None]:
    """Give a command the fields of a dataclass as options, and hand them to it as its parameter `name`."""
    hints = get_type_hints(group, include_extras=True)
    shared = {field: each.replace(annotation=hints[field]) for field, each in signature(group).parameters.items()}
    own = signature(command, eval_str=True)
    parameters = [
        parameter.replace(kind=parameter.KEYWORD_ONLY)
        for parameter in (*own.parameters.values(), *shared.values())
        if parameter.name != name
    ]

    @functools.wraps(command)
    def run(**arguments: object) -> None:
        options = group(**{field: arguments.pop(field) for field in shared})
        command(**arguments, **{name: options})

    run.__signature__ = own.replace(parameters=parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def reading_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command every override of `read_sessions`, in place of its parameter ``read: Reader``.

    If the command's ``as_json`` is set, an error is also printed as JSON.
    """

    @functools.wraps(command)
    def run(**arguments: object) -> None:
        try:
            command(**arguments)
        except (mc.McotError, OSError) as error:
            if arguments.get("as_json"):
                facts = error.facts if isinstance(error, Refusal) else {}
                typer.echo(json.dumps({"error": str(error), **facts}, indent=2))
            raise

    return with_options(run, "read", Reader)
