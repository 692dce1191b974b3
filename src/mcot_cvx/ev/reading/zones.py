"""Time zones by name, abbreviation or offset, and the step between clock readings and instants.

Both are held as seconds from 1970: a reading on its own clock, an instant in UTC.
"""

import re
from collections import defaultdict
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import cache, lru_cache
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd
from tzlocal.windows_tz import win_tz

DAY = 86400.0
# The region that is meant where several share an abbreviation or an offset. No database chooses.
_REGIONS = """Europe/Brussels Europe/London Europe/Lisbon Europe/Helsinki America/New_York America/Chicago
    America/Denver America/Los_Angeles America/Halifax America/Anchorage Australia/Sydney Pacific/Auckland"""
REGIONS = tuple(map(ZoneInfo, _REGIONS.split()))
# No clock is further from UTC, in seconds.
WIDEST_OFFSET = 14 * 3600
_OFFSET = re.compile(r"(?i)(?:UTC|GMT)? ?([+-])(\d{1,2})(?::?([0-5]\d))?")
_MENTION = re.compile(
    r"(?i:(?:UTC|GMT) ?[+-]\d{1,2}(?::?\d\d)?|(?:eastern|central|mountain|pacific) time)"
    r"|[A-Za-z]+/[A-Za-z_]+|(?i:utc|gmt)|(?<![A-Za-z])(?:[A-Z]{3,4}|cet)(?![A-Za-z])"
)


def abbreviations(zone: tzinfo) -> dict[str, tzinfo]:
    """What a zone calls its winter and summer time, in that order, and their offsets."""
    seasons = [datetime(2024, month, 15, tzinfo=zone) for month in (1, 7)]
    seasons.sort(key=lambda moment: moment.utcoffset() or timedelta())
    named = {moment.tzname() or "": moment.utcoffset() or timedelta() for moment in seasons}
    return {name: fixed(offset.total_seconds()) for name, offset in named.items() if name.isalpha()}


def fixed(seconds: float) -> tzinfo:
    return timezone(timedelta(seconds=seconds)) if seconds else UTC


_USUAL = {"UTC": UTC, "Z": UTC, "MEZ": fixed(3600), "MESZ": fixed(7200)} | {
    name: zone for region in REGIONS for name, zone in abbreviations(region).items()
}
_SEASONS = {region: tuple(abbreviations(region)) for region in REGIONS} | {ZoneInfo("Europe/Berlin"): ("MEZ", "MESZ")}
SUMMER = frozenset(summer for _, summer in _SEASONS.values())
# People write "CET" for the region, summer time included. Not so GMT, nor those that some places keep all year.
ALL_YEAR = {winter: region for region, (winter, _) in _SEASONS.items() if winter not in ("GMT", "MST", "AST", "AEST")}
_WINDOWS = {phrase.lower().removesuffix(" standard time"): name for phrase, name in win_tz.items()}


@lru_cache(maxsize=1024)
def find_zone(text: str) -> tzinfo | None:
    """The zone of an IANA or Windows name, an abbreviation or an offset. None if `text` is none of these."""
    text = text.strip()
    if text.upper() in _USUAL:
        return _USUAL[text.upper()]
    if match := _OFFSET.fullmatch(text):
        seconds = int(match[2]) * 3600 + int(match[3] or 0) * 60
        sign = -1 if match[1] == "-" else 1
        return fixed(sign * seconds) if seconds <= WIDEST_OFFSET else None
    if re.fullmatch("[ECMP]T", text):
        return next(region for region, (winter, _) in _SEASONS.items() if winter == f"{text[0]}ST")
    if re.fullmatch("[A-Z]{2,3}T|MSK|WIB|WITA|[hH]st", text):
        return _rare_abbreviations().get(text.upper())
    if re.fullmatch("(?i).* time|eastern|central|mountain|pacific", text):
        text = _WINDOWS.get(re.sub("( standard| daylight)? time$", "", text.lower()), "")
    if re.fullmatch(r"[A-Za-z]+(/[\w+-]+)+", text) and text.lower() in _iana():
        return ZoneInfo(_iana()[text.lower()])
    return None


def site_zone(text: str | None) -> tzinfo | None:
    """As `find_zone`, for an option: there "CET" stands for the region."""
    return ALL_YEAR.get(str(text).strip().upper()) or find_zone(str(text))


def mentioned_zone(name: str) -> str | None:
    """The zone that a column's name mentions, as in "UTCTransactionStart" or "Start (Europe/Oslo)"."""
    name = re.sub("(?i)outc", " ", name)  # "CheckoutClock" mentions none
    for word in _MENTION.findall(name):
        winter, _, summer = word.partition("/")
        if summer in SUMMER:
            return next((region.key for region, names in _SEASONS.items() if names == (winter, summer)), None)
        # In capitals, "EAT" or "CAT" is a zone only between brackets.
        if find_zone(word) and (not word.isalpha() or word.upper() in _USUAL or re.search(rf"[(\[]{word}", name)):
            return word
    return None


@cache
def _iana() -> dict[str, str]:
    return {name.lower(): name for name in available_timezones()}


@cache
def _rare_abbreviations() -> dict[str, tzinfo]:
    """Those with one meaning in the world: JST, but not IST."""
    meanings = defaultdict(set)
    for name in _iana().values():
        for word, zone in abbreviations(ZoneInfo(name)).items():
            meanings[word].add(zone)
    return {word: zones.pop() for word, zones in meanings.items() if len(zones) == 1}


def to_timestamps(seconds: np.ndarray, zone: tzinfo | None = None) -> pd.DatetimeIndex:
    stamps = pd.DatetimeIndex(np.round(seconds * 1e3).astype("datetime64[ms]")).as_unit("us")
    return stamps if zone is None else stamps.tz_localize(UTC).tz_convert(zone)


def to_seconds(stamps: pd.DatetimeIndex) -> np.ndarray:
    return np.array((stamps - pd.Timestamp(0, tz=stamps.tz)).total_seconds(), dtype=float)


def to_clock(instants: np.ndarray, zone: tzinfo | None) -> np.ndarray:
    return to_seconds(to_timestamps(instants, zone).tz_localize(None))


def to_instants(clock: np.ndarray, zone: tzinfo) -> np.ndarray:
    """2 × readings, the earlier instant and the later. They differ when clocks go back, and are NaN when they skip."""
    readings = to_timestamps(clock)
    seasons = (np.full(len(clock), is_summer) for is_summer in (True, False))
    return np.sort([to_seconds(readings.tz_localize(zone, season, "NaT")) for season in seasons], axis=0)
