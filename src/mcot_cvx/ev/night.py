"""The night before: the vehicles that are plugged in at a day's first midnight, and what each still needs.

The file says who is there and until when. What a vehicle has had by midnight comes from the plan that it followed or,
where there is none, is what it would have drawn on arrival at full power.
"""

import datetime as dt
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mcot_cvx import ModelError
from mcot_cvx.ev.checks import counted
from mcot_cvx.ev.clock import HOUR, midnight
from mcot_cvx.ev.schedule import Schedule

_FULL = 1e-4  # kWh: a vehicle that lacks less is full, and the rest is rounding
_OPTION = "previous= (--previous DIR)"
_RECORD = ["session", "charger", "plug_in", "unplug", "energy", "power", "max_power"]


@dataclass(frozen=True)
class Previous:
    """An earlier plan, from a `Schedule` or from its folder."""

    name: str  # for messages
    table: pd.DataFrame  # as `Schedule.table`. A folder without a version has no ``energy`` with start times
    power: pd.DataFrame | None  # as `Schedule.power`
    first_day: dt.date
    last_day: dt.date
    clock: pd.Timestamp  # one of its instants, with the offset that the site's clock then had
    sites: tuple[str, ...]

    @classmethod
    def of(cls, schedule: Schedule) -> "Previous":
        if schedule.midnight is None or not schedule.dates or "energy_before" not in schedule.table:
            raise ModelError("The previous schedule is not of a real day. Give one that was made from real_day().")
        if schedule.table["session"].duplicated().any():
            raise ModelError("The previous schedule has two sessions of one name. Give each a name of its own.")
        days = (schedule.dates[0], schedule.dates[-1])
        return cls("the previous schedule", schedule.table, schedule.power, *days, schedule.midnight, schedule.sites)

    def require(self, day: dt.date, zone: dt.tzinfo | None, sites: tuple[str, ...]) -> None:
        """Raise unless it is a plan of the day before, on the same clock and for the same site."""
        if not self.first_day < day <= self.last_day + dt.timedelta(days=1):
            covered = self.first_day if self.first_day == self.last_day else f"{self.first_day} to {self.last_day}"
            raise ModelError(
                f"The date of {self.name} is {covered}, and the day before {day} is {day - dt.timedelta(days=1)}. "
                f"Give the plan of that day as {_OPTION}, or plan the days between as well."
            )
        ours = None if zone is None or self.clock.tz is None else self.clock.tz_convert(zone).utcoffset()
        if (zone is None) != (self.clock.tz is None) or ours != self.clock.utcoffset():
            theirs = "no time zone" if self.clock.tz is None else f"the time zone UTC{self.clock:%z}"
            raise ModelError(
                f"The times of {self.name} have {theirs}, and the sessions have {zone or 'none'}. "
                "Read the sessions of both days with the same timezone= (--timezone ZONE)."
            )
        # In a file of many sites, which of them have sessions changes from day to day.
        is_mixed = min(len(sites), len(self.sites)) > 1 and not set(sites).isdisjoint(self.sites)
        if sites and self.sites and sites != self.sites and not is_mixed:
            raise ModelError(
                f"The site of {self.name} is {_listed(self.sites)}, and that of the sessions is {_listed(sites)}. "
                "Read the sessions of both days with the same site= (--site NAME)."
            )


def carried_over(
    records: pd.DataFrame, start: pd.Timestamp, previous: Previous | None, is_named: bool
) -> tuple[pd.DataFrame, str]:
    """The vehicles that still need energy at the midnight `start`, and a sentence on where that is known from.

    Beside their record, ``energy`` and ``need`` are what is left, ``energy_before`` is what they have had, and
    ``started`` is when a charge began that is still running, in hours from `start`. `is_named` says whether the names
    of the sessions are the file's own, rather than numbers that change from one export to the next.
    """
    earlier = records.loc[records["plug_in"] < start, _RECORD]
    if previous is None:
        carried = _unfilled(_on_arrival(earlier, start), start)
        return carried, (
            f"The night before is assumed: vehicles that came earlier charged on arrival at full power, "
            f"{_left(carried)}. If they followed a plan, give it as {_OPTION}."
        )
    planned = _as_planned(previous, start)
    planned = planned[planned["plug_in"] < start]
    rows = _rows_in_file(planned, records[_RECORD], is_named)
    in_its_days = earlier["plug_in"] >= midnight(pd.Timestamp(previous.first_day), start.tz)
    if in_its_days.any() and len(planned) and not planned["plug_in"].isin(records.loc[rows, "plug_in"]).any():
        raise ModelError(
            f"No session of {previous.name} is among the {in_its_days.sum():,} that the file has for the same days, so "
            "it seems to be of another site or file. Give this site's plan or, if it is that, "
            "leave those sessions out of the file."
        )
    found = records.loc[rows, _RECORD].set_axis(rows.index).join(planned.drop(columns=_RECORD))
    # One that came later than planned has had no more than it could draw since.
    most = found[["power", "max_power"]].max(axis=1) * ((start - found["plug_in"]) / HOUR)
    found["energy_before"] = np.minimum(found["energy_before"], most)
    found = _unfilled(found[found["plug_in"] < start], start)
    absent = _unfilled(planned.drop(index=rows.index), start)
    unlisted = earlier.drop(index=rows, errors="ignore")
    assumed = _unfilled(_on_arrival(unlisted, start), start)
    # Numbers start again in each export, so yesterday's vehicle 1 may meet today's.
    is_taken = absent["session"].astype(str).isin(records["session"].astype(str))
    dated = [f"{name} ({plug_in:%Y-%m-%d})" for name, plug_in in zip(absent["session"], absent["plug_in"], strict=True)]
    absent["session"] = np.where(is_taken, np.array(dated, object), absent["session"].to_numpy(object))

    parts = [part for part in (found, absent, assumed) if len(part)] or [assumed]
    carried = pd.concat(parts).sort_values("plug_in", kind="stable", ignore_index=True)
    sentence = f"The night before is from {previous.name}, {_left(carried)}."
    if len(absent) and in_its_days.any():
        sentence += f" The file lacks {len(absent):,} of them, and room is kept for those too."
    is_unknown = (unlisted["unplug"] > start) & in_its_days[unlisted.index]
    if unknown := len(unlisted.index[is_unknown].union(assumed.index)):
        sentence += (
            f" It does not list {counted(unknown, 'vehicle')} plugged in then, taken to have charged on arrival."
        )
    return carried, sentence


def _on_arrival(earlier: pd.DataFrame, start: pd.Timestamp) -> pd.DataFrame:
    started = (earlier["plug_in"] - start) / HOUR
    had = np.minimum(earlier["energy"], -started * earlier["max_power"])
    return earlier.assign(energy_before=had, need=0.0, started=started)


def _as_planned(previous: Previous, start: pd.Timestamp) -> pd.DataFrame:
    """Each vehicle of a plan at the midnight `start`. ``energy`` is that of its whole stay."""
    table = previous.table.reset_index(drop=True)
    if start.tz is not None:
        table = table.assign(**{name: table[name].dt.tz_convert(start.tz) for name in ("plug_in", "unplug")})
    before = table.get("energy_before", 0.0)
    energy = table["energy"] if "energy" in table else table["power"] * table["need"]
    record = table.assign(energy=before + energy, max_power=table["power"])[_RECORD]
    if previous.power is not None:
        begins, ends = ((previous.power[edge] - start) / HOUR for edge in ("from", "to"))
        kwh = previous.power["kw"] * (ends.clip(upper=0) - begins.clip(upper=0))
        had = kwh.groupby(previous.power["session"]).sum().reindex(table["session"], fill_value=0.0).to_numpy()
        return record.assign(energy_before=before + had, need=0.0, started=np.nan)

    started, ends = ((table[edge] - start) / HOUR for edge in ("start_time", "end_time"))
    begins = started.clip(lower=(midnight(pd.Timestamp(previous.first_day), start.tz) - start) / HOUR)
    left = ends.clip(lower=0) - begins.clip(lower=0)
    # A charge tapers, so it may take longer than its energy at full power would. It is spread over its whole time.
    share = (1 - left / (ends - begins)).fillna(0.0)
    had = share * np.minimum(energy, table["power"] * (ends - begins))
    # A vehicle that was turned away has no start, and so no figure for what it has had.
    return record.assign(energy_before=before + had, need=left, started=started.where((started < 0) & (ends > 0)))


def _rows_in_file(planned: pd.DataFrame, records: pd.DataFrame, is_named: bool) -> pd.Series:
    """By row of the plan, the file's row of the same session, for those that the file has. The surest keys go first."""
    facts = ["plug_in", "charger", "unplug", "energy"]
    keys = [["plug_in", "session"], facts, ["session"]] if is_named else [facts, facts[:3], facts[:2]]
    ours, theirs = (
        table.assign(
            row=table.index,
            session=table["session"].astype(str),
            charger=table["charger"].astype(object).fillna("").astype(str),
            energy=table["energy"].round(4),
            since=table["plug_in"],
            until=table["unplug"],
        )
        for table in (planned, records)
    )
    rows: dict[int, int] = {}
    for key in keys:
        left, right = (table.assign(twin=table.groupby(key).cumcount()) for table in (ours, theirs))
        pairs = left.merge(right, on=[*key, "twin"])
        pairs = pairs[(pairs["since_x"] <= pairs["until_y"]) & (pairs["since_y"] <= pairs["until_x"])]
        rows.update(zip(pairs["row_x"], pairs["row_y"], strict=True))
        ours = ours.drop(index=pairs["row_x"])
        theirs = theirs.drop(index=pairs["row_y"])
    return pd.Series(rows, dtype=int)


def _unfilled(vehicles: pd.DataFrame, start: pd.Timestamp) -> pd.DataFrame:
    """Those that are still plugged in and lack energy, or whose planned charge is not over, with what they lack."""
    lacking = (vehicles["energy"] - vehicles["energy_before"]).clip(lower=0)
    is_open = (lacking > _FULL) | (vehicles["need"] > 0)
    return vehicles.assign(energy=lacking)[is_open & (vehicles["unplug"] > start)]


def _left(carried: pd.DataFrame) -> str:
    if carried.empty:
        return "so that none needs energy at midnight"
    return f"so that at midnight {carried['energy'].sum():,.1f} kWh is still owed to {counted(len(carried), 'vehicle')}"


def _listed(sites: tuple[str, ...]) -> str:
    return repr(sites[0]) if len(sites) == 1 else f"{sites[0]!r} and {len(sites) - 1:,} more"
