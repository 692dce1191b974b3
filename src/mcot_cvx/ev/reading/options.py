"""What the user may state about a file, and how each option is typed in Python and on the command line."""

import math
import shlex
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from numbers import Real

from mcot_cvx import ModelError
from mcot_cvx.ev.reading.zones import find_zone

_ROLES = """session arrival arrival_time departure departure_time connected need idle charge_start charge_end
    energy energy_unit meter_start meter_end power zone departure_zone charger site"""
ROLES = tuple(_ROLES.split())
# A step starts and ends as a stay does, so a series borrows those roles under names of its own.
SERIES_NAMES = {"arrival": "start", "arrival_time": "start_time", "departure": "end", "departure_time": "end_time"}
_SERIES_ROLES = ("time", *SERIES_NAMES.values(), "zone", "days", "value")
_SERIES_FLAGS = {"value": "column", "time": "time", "file_timezone": "zone"}

# The size of each unit in kWh, kW and hours.
ENERGY_UNITS = {"kWh": 1.0, "Wh": 1e-3, "MWh": 1e3}
POWER_UNITS = {"kW": 1.0, "W": 1e-3, "MW": 1e3}
TIME_UNITS = {"d": 24.0, "h": 1.0, "min": 1 / 60, "s": 1 / 3600, "ms": 1 / 3.6e6, "us": 1 / 3.6e9, "ns": 1 / 3.6e12}
UNITS = {
    "energy": ENERGY_UNITS,
    "power": POWER_UNITS,
    "connected": TIME_UNITS,
    "need": TIME_UNITS,
    "idle": TIME_UNITS,
}
DATE_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}

# No vehicle, lorries included, takes more in one session.
MAX_ENERGY = 2000.0
MAX_POWER = 1500.0


class OptionError(ModelError):
    """An option has a value that it cannot take. `series` names the series that it was given for."""

    def __init__(self, option: str, value: object, expected: str, series: str | None = None) -> None:
        super().__init__(option, value, expected, series)

    def __str__(self) -> str:
        option, value, expected, series = self.args
        return f"{spell(option, series=series)} must be {expected}, not {value!r}."

    def of_series(self, name: str) -> "OptionError":
        option, value, expected, _ = self.args
        return OptionError(option, value, expected, name)


@dataclass(frozen=True, kw_only=True)
class Layout:
    """Where the table is in a file and how its text is written. Whatever is left as None is detected.

    Attributes
    ----------
    encoding
        A Python codec name, such as ``"cp1250"``. For CSV and JSON.
    separator
        The character between the cells of a CSV file, or ``"tab"``.
    decimal
        The decimal mark, ``"."`` or ``","``. The other one then groups thousands.
    header_row
        The row of a CSV file or sheet that names the columns, from 1. With 0 there is none.
    sheet
        The sheet of a workbook.
    records
        The dotted path to the records in a JSON file, such as ``"data.items"``.
    max_megabytes
        The largest file that is read. A compressed format may unpack to ten times this.
    """

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header_row: int | None = None
    sheet: str | None = None
    records: str | None = None
    max_megabytes: float = 100.0

    def __post_init__(self) -> None:
        if self.separator in ("tab", "\\t"):
            object.__setattr__(self, "separator", "\t")
        if self.separator is not None and (len(str(self.separator)) != 1 or self.separator in '"\r\n'):
            raise OptionError("separator", self.separator, "one character, or 'tab'")
        if self.decimal not in (None, ".", ","):
            raise OptionError("decimal", self.decimal, "'.' or ','")
        if self.header_row is not None and not (isinstance(self.header_row, int) and self.header_row >= 0):
            raise OptionError("header_row", self.header_row, "a row number from 1, or 0 for no header")
        if not _between(self.max_megabytes, 0, math.inf):
            raise OptionError("max_megabytes", self.max_megabytes, "a positive number")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, TypeError, ValueError):
                raise OptionError("encoding", self.encoding, "a text encoding, such as 'cp1252'") from None


@dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments of a reader, checked."""

    columns: Mapping[str, str | int | None]
    date_order: str | None
    timezone: str | None
    file_timezone: str | None
    layout: Layout
    units: Mapping[str, str] = field(default_factory=dict)
    default_power: float | None = None
    # For a series, what its flags call it.
    series: str | None = None

    def __post_init__(self) -> None:
        for name, known in (("columns", _SERIES_ROLES if self.series else ROLES), ("units", tuple(UNITS))):
            given = getattr(self, name)
            if not isinstance(given, Mapping):
                raise OptionError(name, given, "a mapping")
            for key in given:
                if key not in known:
                    raise OptionError(name, key, f"keyed by one of {', '.join(known)}", self.series)
        object.__setattr__(self, "units", {key: _unit(key, unit) for key, unit in self.units.items()})
        self.check("date_order", self.date_order, *DATE_ORDERS, "swapped")
        for name in ("timezone", "file_timezone"):
            zone = getattr(self, name)
            if zone is not None and find_zone(str(zone)) is None:
                raise OptionError(name, zone, "a zone such as 'Europe/Amsterdam', 'UTC' or '+01:00'", self.series)
        if self.default_power is not None and not _between(self.default_power, 0, MAX_POWER):
            raise OptionError("default_power", self.default_power, f"in kW, above 0 and up to {MAX_POWER:g}")
        if not isinstance(self.layout, Layout):
            raise ModelError(f"layout must be a mcot_cvx.ev.Layout, not {self.layout!r}.")

    def check(self, option: str, value: object, *choices: str) -> None:
        if value not in (None, *choices):
            raise OptionError(option, value, " or ".join(map(repr, choices)), self.series)

    def spell(self, option: str, value: object = ..., *, key: str | None = None) -> str:
        return spell(option, value, key=key, series=self.series)

    def either(self, option: str, *values: object, key: str | None = None) -> str:
        return " or ".join(self.spell(option, value, key=key) for value in values)


def spell(option: str, value: object = ..., *, key: str | None = None, series: str | None = None) -> str:
    """An option as Python and the command line take it.

    >>> spell("date_order", "dmy")
    "date_order='dmy' (--date-order dmy)"
    >>> spell("columns", "Net load", key="value", series="base")
    "columns={'value': 'Net load'} (--series-column base='Net load')"
    """
    python = repr(value)
    shell = "" if value is None else shlex.quote(str(value))
    if value is ...:
        python = shell = "..."
    flag = option.replace("_", "-")
    if option in ("columns", "units"):
        flag = flag.removesuffix("s")
        python = "{...}" if key is None else f"{{{key!r}: {python}}}"
    python = f"{option}={python}"
    if option in {each.name for each in fields(Layout)}:
        python = f"layout=Layout({python})"
    if series is None or option in ("timezone", "max_megabytes"):
        return f"{python} (--{flag} {shell})" if key is None else f"{python} (--{flag} {key}={shell})"
    if option == "columns" and key not in _SERIES_FLAGS:
        return python
    return f"{python} (--series-{_SERIES_FLAGS.get(key or option, flag)} {shlex.quote(series)}={shell})"


def _unit(quantity: str, unit: str) -> str:
    for name in UNITS[quantity]:
        if name.lower() == str(unit).lower():
            return name
    raise ModelError(f"{spell('units', key=quantity)} must be one of {', '.join(UNITS[quantity])}, not {unit!r}.")


def _between(value: object, low: float, high: float) -> bool:
    return isinstance(value, Real) and low < float(value) <= high
