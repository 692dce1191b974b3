"""When clocks may have changed, for files that name no zone. Times are clock readings in seconds."""

from datetime import date

import numpy as np

from mcot_cvx.ev.reading.stamps import DAY, midnight

_HOUR = 3600
# The Sundays of the changes, as the month and the earliest day: Europe, then North America.
_SUNDAYS = ((3, 25), (10, 25), (3, 8), (11, 1))
# Every region changes within these weeks: the month and day that they start, and their length in days.
_SEASONS = ((3, 7, 33), (9, 23, 47))


def near_clock_change(arrival: np.ndarray, departure: np.ndarray) -> np.ndarray:
    """Whether a stay takes in the small hours of a night in the weeks when clocks change anywhere."""
    nights = [
        midnight((year, month, day), "ymd") + later * DAY
        for year in _years(arrival)
        for month, day, length in _SEASONS
        for later in range(length)
    ]
    return _spans(arrival, departure, nights, 1, 4)


def over_clock_change(arrival: np.ndarray, departure: np.ndarray) -> np.ndarray:
    """Whether a stay takes in the very hour at which European or North American clocks change."""
    nights = [
        midnight((year, month, day + 6 - date(year, month, day).weekday()), "ymd")
        for year in _years(arrival)
        for month, day in _SUNDAYS
    ]
    return _spans(arrival, departure, nights, 2, 3)


def _years(seconds: np.ndarray) -> list[int]:
    years = seconds[np.isfinite(seconds)].astype("int64").astype("datetime64[s]").astype("datetime64[Y]")
    return (np.unique(years).astype(int) + 1970).tolist()


def _spans(arrival: np.ndarray, departure: np.ndarray, nights: list[float], first: int, last: int) -> np.ndarray:
    midnights = np.sort([*nights, np.inf])
    following = np.searchsorted(midnights + last * _HOUR, np.nan_to_num(arrival))
    return midnights[following] + first * _HOUR <= departure
