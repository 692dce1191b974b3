"""The overrides, their checks, and how each is spelled in a message."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from datetime import tzinfo
from numbers import Real

from mcot_cvx import ModelError
from mcot_cvx.ev.reading.zones import abbreviations, find_zone, site_zone

ROLES = (
    "session",
    "arrival",
    "arrival_time",
    "departure",
    "departure_time",
    "connected",
    "need",
    "idle",
    "charge_start",
    "charge_end",
    "energy",
    "energy_unit",
    "meter_start",
    "meter_end",
    "power",
    "zone",
    "departure_zone",
    "charger",
    "site",
)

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
MAX_ROWS = 1_000_000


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
        The dotted path to the sessions in a JSON file, such as ``"data.items"``.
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
            raise _invalid("separator", self.separator, "one character, or 'tab'")
        if self.decimal not in (None, ".", ","):
            raise _invalid("decimal", self.decimal, "'.' or ','")
        if self.header_row is not None and not (isinstance(self.header_row, int) and self.header_row >= 0):
            raise _invalid("header_row", self.header_row, "a row number from 1, or 0 for no header")
        if not _between(self.max_megabytes, 0, math.inf):
            raise _invalid("max_megabytes", self.max_megabytes, "a positive number")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, TypeError, ValueError):
                raise _invalid("encoding", self.encoding, "a text encoding, such as 'cp1252'") from None


@dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments of a reader, checked."""

    columns: Mapping[str, str | int | None]
    units: Mapping[str, str]
    date_order: str | None
    timezone: str | None
    file_timezone: str | None
    layout: Layout
    default_power: float | None = None
    # The keys that `columns` may have.
    roles: tuple[str, ...] = ROLES

    def __post_init__(self) -> None:
        for name, known in (("columns", self.roles), ("units", tuple(UNITS))):
            given = getattr(self, name)
            if not isinstance(given, Mapping):
                raise _invalid(name, given, "a mapping")
            for key in given:
                if key not in known:
                    raise _invalid(name, key, f"keyed by one of {', '.join(known)}")
        object.__setattr__(self, "units", {key: _unit(key, unit) for key, unit in self.units.items()})
        if self.date_order not in (None, *DATE_ORDERS, "swapped"):
            raise _invalid("date_order", self.date_order, "'dmy', 'mdy', 'ymd' or 'swapped'")
        for name in ("timezone", "file_timezone"):
            zone = getattr(self, name)
            if zone is not None and find_zone(str(zone)) is None:
                raise _invalid(name, zone, "a zone such as 'Europe/Amsterdam', 'UTC' or '+01:00'")
        if self.default_power is not None and not _between(self.default_power, 0, MAX_POWER):
            raise _invalid("default_power", self.default_power, f"in kW, above 0 and up to {MAX_POWER:g}")
        if not isinstance(self.layout, Layout):
            raise _invalid("layout", self.layout, "a mcot_cvx.ev.Layout")

    @property
    def abbreviations(self) -> dict[str, tzinfo]:
        """Those of the zone that the user names, which tells what IST or CST stands for."""
        zone = site_zone(str(self.file_timezone or self.timezone))
        return abbreviations(zone) if zone else {}


def spell(option: str, value: str | None = None, *, key: str | None = None) -> str:
    """Write an option as Python and the command line take it: ``date_order='dmy' (--date-order dmy)``."""
    python, shell = ("...", "...") if value is None else (repr(value), value)
    flag = "--" + option.replace("_", "-")
    if option in ("columns", "units"):
        entry = "..." if key is None else f"{key!r}: {python}"
        return f"{option}={{{entry}}} ({flag[:-1]} {'' if key is None else f'{key}='}{shell})"
    if option in {field.name for field in fields(Layout)}:
        return f"layout=Layout({option}={python}) ({flag} {shell})"
    if option == "layout":
        return option
    return f"{option}={python} ({flag} {shell})"


def _unit(quantity: str, unit: str) -> str:
    for name in UNITS[quantity]:
        if name.lower() == str(unit).lower():
            return name
    raise ModelError(f"{spell('units', key=quantity)} must be one of {', '.join(UNITS[quantity])}, not {unit!r}.")


def _between(value: object, low: float, high: float) -> bool:
    return isinstance(value, Real) and low < float(value) <= high


def _invalid(option: str, value: object, expected: str) -> ModelError:
    return ModelError(f"{spell(option)} must be {expected}, not {value!r}.")
