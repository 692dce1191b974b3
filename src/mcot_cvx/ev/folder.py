"""A plan's folder: writing it, and reading it back as the night before another day. docs/ev.md has the format."""

import datetime as dt
import io
import json
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from mcot_cvx import ModelError
from mcot_cvx.ev.clock import HOUR
from mcot_cvx.ev.night import Previous
from mcot_cvx.ev.picture import draw_schedule
from mcot_cvx.ev.schedule import Schedule
from mcot_cvx.files import csv_text, unescaped, write_files

FORMAT = 1  # a folder without manifest.json is format 0
_AGREEMENT = 1e-3  # kWh within which two files of a folder state the same energy
_STAMP = r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(?:\.\d+)?"
_OFFSET = r"[+-]\d\d:\d\d"


def write_schedule(schedule: Schedule, folder: str | os.PathLike[str], title: str = "") -> list[Path]:
    """Write the files that ``--out`` does, all or none, and return their paths. `real_day` can go on from them.

    Parameters
    ----------
    schedule
        From `plan`, `replay` or `Scheduler.finish`.
    folder
        It is made if need be. Files of other names stay.
    title
        Of the picture.
    """
    tables = {"schedule": schedule.table, "load": schedule.load, "prices": schedule.prices, "power": schedule.power}
    files = {f"{name}.csv": csv_text(_with_iso_times(table)) for name, table in tables.items() if table is not None}
    picture = io.BytesIO()
    draw_schedule(schedule, title).savefig(picture, format="png", dpi=120)
    start = schedule.midnight if "energy_before" in schedule.table else None
    facts = {
        "format": FORMAT,
        "flexible": schedule.power is not None,
        "midnight": None if start is None else start.isoformat(),
        "dates": [date.isoformat() for date in schedule.dates],
        "sites": schedule.sites,
        "vehicles": len(schedule.table),
    }
    others: dict[str, bytes | str] = {
        "load.png": picture.getvalue(),
        "manifest.json": json.dumps(facts, indent=2) + "\n",
    }
    return write_files(Path(folder), {**files, **others})


def _with_iso_times(table: pd.DataFrame) -> pd.DataFrame:
    """Every timestamp in one form, with fractions of a second only if any has them."""
    times = {name: column for name, column in table.items() if column.dtype.kind == "M"}
    digits = "microseconds" if any((column.dt.microsecond > 0).any() for column in times.values()) else "seconds"
    texts = {name: column.map(lambda at: at.isoformat(timespec=digits), "ignore") for name, column in times.items()}
    return table.assign(**{str(name): column for name, column in texts.items()})


class _DamageError(Exception):
    """What is wrong with a file of the folder."""


def read_previous(folder: Path) -> Previous:
    """A folder of any format so far. Its files are held against each other, so that a lost row is noticed."""
    name = f"the plan in {str(folder)!r}"
    if not folder.is_dir() or not any((folder / file).exists() for file in ("manifest.json", "schedule.csv")):
        raise ModelError(f"There is no plan in {str(folder)!r}. Give the folder that --out or write_schedule() wrote.")
    try:
        if (folder / "manifest.json").exists():
            return _read_versioned(folder, name)
        return _read_unversioned(folder, name)
    except _DamageError as error:
        raise ModelError(
            f"The plan in {str(folder)!r} is damaged: {error}. "
            "Restore its files as they were written, or plan that day again."
        ) from error


def _read_versioned(folder: Path, name: str) -> Previous:
    try:
        facts = json.loads((folder / "manifest.json").read_bytes())
        version = facts["format"]
        if version > FORMAT:
            raise ModelError(
                f"The format of {name} is {version}, and this version of mcot_cvx opens formats up to {FORMAT}. "
                "Upgrade to the newer version that wrote it."
            )
        if facts["midnight"] is None:
            raise _not_real(name)
        start = pd.Timestamp(dt.datetime.fromisoformat(facts["midnight"]))
        days = [dt.date.fromisoformat(facts["dates"][end]) for end in (0, -1)]
        sites = tuple(map(str, facts["sites"]))
        is_flexible = facts["flexible"]
        vehicles = facts["vehicles"]
        if version != FORMAT or not isinstance(is_flexible, bool) or days[0] != start.date():
            raise ValueError("its format, mode or dates make no sense")
    except ModelError:
        raise
    except (OSError, ValueError, LookupError, TypeError) as error:
        raise _DamageError(f"manifest.json cannot be read ({type(error).__name__}: {error})") from error
    cells = _Cells(folder / "schedule.csv")
    if len(cells.texts) != vehicles:
        raise _DamageError(f"schedule.csv has {len(cells.texts):,} vehicles, and manifest.json says {vehicles}")
    is_aware = start.tz is not None
    table = _vehicles(cells, ("energy", "delivered", "energy_before"), is_aware)
    if is_flexible:
        return Previous(name, table, _power(folder, table, is_aware), days[0], days[1], start, sites)
    hours = (table["end_time"] - table["start_time"].clip(lower=start)) / HOUR
    given = np.minimum(table["power"] * hours.fillna(0.0), table["energy"])
    is_wrong = (given - table["delivered"]).abs() > _AGREEMENT
    if is_wrong.any():
        raise _DamageError(
            f"in schedule.csv, the times of {table['session'][is_wrong.idxmax()]!r} do not give its energy"
        )
    return Previous(name, table, None, days[0], days[1], start, sites)


def _read_unversioned(folder: Path, name: str) -> Previous:
    """It has one day, whose date is that of every plug-in. Only a flexible plan has energies."""
    cells = _Cells(folder / "schedule.csv")
    if "energy_before" in cells.texts:
        raise _DamageError("manifest.json is missing")
    if cells.texts.empty:
        raise _DamageError("schedule.csv has no vehicles")
    is_flexible = "delivered" in cells.texts
    is_aware = bool(cells.column("plug_in").str.contains(_OFFSET + "$").any())
    table = _vehicles(cells, ("energy", "delivered") if is_flexible else (), is_aware)
    if cells.column("plug_in").str[:10].nunique() > 1:
        raise _not_real(name)
    power = _power(folder, table, is_aware) if is_flexible else None

    load = _Cells(folder / "load.csv")
    time = load.numbers("time")
    if len(time) > 1:
        drawn = (time[1] - time[0]) * (load.numbers("load") - load.numbers("base")).sum()
        listed = table["delivered"] if is_flexible else (table["power"] * table["need"])[table["start_time"].notna()]
        if abs(drawn - listed.sum()) > _AGREEMENT:
            raise _DamageError(f"schedule.csv has {listed.sum():,.3f} kWh, and load.csv {drawn:,.3f}")
    clock = pd.Timestamp(cells.column("plug_in")[0])
    return Previous(name, table, power, clock.date(), clock.date(), clock, ())


def _not_real(name: str) -> ModelError:
    return ModelError(f"There is no date to {name}: it is of a stacked day, or of a table of hours. Give a real day's.")


def _vehicles(cells: "_Cells", energies: Sequence[str], is_aware: bool) -> pd.DataFrame:
    table = pd.DataFrame(
        {name: cells.column(name).map(unescaped) for name in ("session", "charger")}
        | {name: cells.numbers(name) for name in ("power", "need", *energies)}
        | {name: cells.times(name, is_aware) for name in ("plug_in", "unplug")}
        | {name: cells.times(name, is_aware, may_be_empty=True) for name in ("start_time", "end_time")}
    )
    is_outside = (table["start_time"] < table["plug_in"]) | (table["end_time"] > table["unplug"])
    for is_wrong, fault in (
        (table["session"].duplicated(), "is listed twice"),
        (table["start_time"].isna() != table["end_time"].isna(), "lacks a start_time or an end_time"),
        (is_outside | (table["end_time"] < table["start_time"]), "charges outside its stay"),
    ):
        if is_wrong.any():
            raise _DamageError(f"in schedule.csv, session {table['session'][is_wrong.idxmax()]!r} {fault}")
    return table.assign(charger=table["charger"].astype(object).where(table["charger"] != "", None))


def _power(folder: Path, table: pd.DataFrame, is_aware: bool) -> pd.DataFrame:
    cells = _Cells(folder / "power.csv")
    times = {edge: cells.times(edge, is_aware) for edge in ("from", "to")}
    power = pd.DataFrame({"session": cells.column("session").map(unescaped), **times, "kw": cells.numbers("kw")})
    drawn = (power["kw"] * ((power["to"] - power["from"]) / HOUR)).groupby(power["session"]).sum()
    difference = drawn.sub(table.set_index("session")["delivered"], fill_value=0.0).abs()
    if (difference > _AGREEMENT).any():
        raise _DamageError(f"power.csv and schedule.csv disagree on the energy of {difference.idxmax()!r}")
    return power


class _Cells:
    """A CSV file as we write it, and nothing else: names such as 007 and NA stay text."""

    def __init__(self, path: Path) -> None:
        self._name = path.name
        try:
            self.texts = pd.read_csv(path, dtype=str, keep_default_na=False).fillna("")
        except FileNotFoundError as error:
            raise _DamageError(f"{path.name} is missing") from error
        except (OSError, ValueError) as error:
            raise _DamageError(f"{path.name} cannot be read ({str(error).strip()})") from error

    def column(self, name: str) -> pd.Series:
        if name not in self.texts:
            raise _DamageError(f"{self._name} has no column {name!r}")
        return self.texts[name].reset_index(drop=True)

    def numbers(self, name: str) -> pd.Series:
        numbers = pd.to_numeric(self.column(name), errors="coerce").astype(float)
        is_sound = np.isfinite(numbers) & ((numbers >= 0) | (self._name == "load.csv"))  # solar is a negative load
        self._require(name, is_sound, "an amount")
        return numbers

    def times(self, name: str, is_aware: bool, may_be_empty: bool = False) -> pd.Series:
        texts = self.column(name)
        is_stamp = texts.str.fullmatch(_STAMP + _OFFSET if is_aware else _STAMP)
        times = pd.to_datetime(texts.where(is_stamp), format="ISO8601", utc=is_aware, errors="coerce").dt.as_unit("us")
        self._require(name, times.notna() | ((texts == "") & may_be_empty), "a timestamp as it was written")
        return times

    def _require(self, name: str, is_sound: pd.Series, what: str) -> None:
        if not is_sound.all():
            row = int(is_sound.argmin())
            raise _DamageError(f"in row {row + 2} of {self._name}, {name} is {self.column(name)[row]!r}, not {what}")
