"""The options of every command that reads sessions."""

from __future__ import annotations

import functools
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from inspect import signature
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import mcot_cvx as mc

if TYPE_CHECKING:
    from mcot_cvx.ev import Sessions

SessionsFile = Annotated[
    Path, typer.Argument(metavar="FILE", help="Charging sessions: CSV, xlsx, JSON, JSON lines or Parquet.")
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON instead of a summary.")]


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
    shared, own = signature(group, eval_str=True).parameters, signature(command, eval_str=True)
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
