"""Between timestamps and hours from midnight, also on the days when the clocks change."""

import datetime as dt

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mcot_cvx import ModelError
from mcot_cvx.arrow import from_arrow
from mcot_cvx.ev.checks import Array, amounts, require_columns
from mcot_cvx.ev.reading.result import Sessions

HOUR = pd.Timedelta(hours=1)
_ROUNDING = 0.25  # hours. Files round their figures, so a need can be a little longer than its stay


def on_the_clock(sessions: Sessions | pd.DataFrame) -> pd.DataFrame:
    """Sessions by local `date`, with `arrival` as the clock shows it in hours and `departure` a true stay later.

    `plug_in` and `unplug` keep the timestamps.
    """
    table = sessions.table if isinstance(sessions, Sessions) else from_arrow(sessions)
    require_columns(table, ("arrival", "departure", "need", "power"), "The table of sessions")
    for name in ("arrival", "departure"):
        if table[name].dtype.kind != "M" or table[name].isna().any():
            raise ModelError(f"The sessions' {name!r} must be a timestamp in every row, as read_sessions gives it.")
    if (table["arrival"].dt.tz is None) != (table["departure"].dt.tz is None):
        raise ModelError("Either both of the sessions' 'arrival' and 'departure' have a time zone, or neither.")
    stay = sessions.connected if isinstance(sessions, Sessions) else (table["departure"] - table["arrival"]) / HOUR
    stay = amounts(stay, "The sessions' stay", "hours")
    need = amounts(table["need"], "The sessions' 'need'", "hours")
    power = amounts(table["power"], "The sessions' 'power'", "kW")
    clock = table["arrival"].dt.tz_localize(None)
    arrival = ((clock - clock.dt.normalize()) / HOUR).to_numpy(float)
    is_long = need > stay + _ROUNDING
    if not isinstance(sessions, Sessions) and is_long.any():
        raise ModelError(f"The sessions' row {table.index[is_long.argmax()]} needs longer than it stays.")
    chargers = sessions.charger if isinstance(sessions, Sessions) else table.get("charger", ())
    columns = {
        "session": table["session"].to_numpy() if "session" in table else table.index.to_numpy(),
        "charger": np.asarray(chargers, object) if len(chargers) else None,
        "plug_in": table["arrival"].array,
        "unplug": table["departure"].array,
        "date": clock.dt.normalize().array,
        "arrival": arrival,
        "departure": arrival + stay,
        "need": np.minimum(need, stay),
        "power": power,
        "energy": amounts(table["energy"], "The sessions' 'energy'", "kWh") if "energy" in table else need * power,
    }
    return pd.DataFrame(columns)


def midnight(date: pd.Timestamp, zone: dt.tzinfo | None) -> pd.Timestamp:
    """The first instant of a date, also where the clocks change at midnight."""
    return date if zone is None else date.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")


def timestamps(hours: ArrayLike, start: pd.Timestamp) -> pd.DatetimeIndex:
    """The instants this many hours after `start`, to the second."""
    return start + pd.to_timedelta(np.rint(3600 * np.asarray(hours, float)), unit="s")


def midnights(plug_in: pd.Series, start: pd.Timestamp | None) -> pd.Series:
    """From when each session's hours count: the day's `start`, or on a stacked day what its own clock shows."""
    clock = plug_in.dt.tz_localize(None)
    return plug_in - (clock - clock.dt.normalize() if start is None else plug_in - start)


def clock_text(hours: float, start: pd.Timestamp | None) -> str:
    return f"{hours:.4g} h" if start is None else f"{timestamps([hours], start)[0]:%Y-%m-%d %H:%M}"


def day_length(date: pd.Timestamp, zone: dt.tzinfo | None) -> float:
    return float((midnight(date + 24 * HOUR, zone) - midnight(date, zone)) / HOUR)


def elapsed(clock: Array, date: pd.Timestamp, zone: dt.tzinfo | None) -> Array:
    """The hours that have passed since midnight when the clock first shows these hours on this date."""
    if (length := day_length(date, zone)) == 24:
        return clock
    minutes = pd.date_range(midnight(date, zone), periods=round(60 * length), freq="min")
    shown = np.maximum.accumulate(((minutes.tz_localize(None) - date) / HOUR).to_numpy())
    return np.minimum(np.searchsorted(shown, np.floor(60 * clock + 1e-6) / 60 - 1e-9), len(shown) - 1) / 60
