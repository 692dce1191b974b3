"""Names, abbreviations and offsets of time zones, from the IANA database and Unicode's CLDR."""

import re
from collections import defaultdict
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import cache, lru_cache
from zoneinfo import ZoneInfo, available_timezones

from babel import Locale
from babel.core import get_global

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
    seasons = sorted((datetime(2024, month, 15, tzinfo=zone) for month in (1, 7)), key=_offset)
    return {name: fixed(_offset(moment)) for moment in seasons if (name := moment.tzname() or "").isalpha()}


def _offset(moment: datetime) -> float:
    return (moment.utcoffset() or timedelta()).total_seconds()


def fixed(seconds: float) -> tzinfo:
    return timezone(timedelta(seconds=seconds)) if seconds else UTC


_USUAL = {"UTC": UTC, "Z": UTC, "MEZ": fixed(3600), "MESZ": fixed(7200)} | {
    name: zone for region in REGIONS for name, zone in abbreviations(region).items()
}
_SEASONS = {region: tuple(abbreviations(region)) for region in REGIONS} | {ZoneInfo("Europe/Berlin"): ("MEZ", "MESZ")}
SUMMER = frozenset(summer for _, summer in _SEASONS.values())
# People write "CET" all year round. Not so GMT, nor those that some places really keep all year.
ALL_YEAR = {winter: region for region, (winter, _) in _SEASONS.items() if winter not in ("GMT", "MST", "AST", "AEST")}


@lru_cache(maxsize=1024)
def find_zone(text: str) -> tzinfo | None:
    """The zone of an IANA, Windows or English name, an abbreviation or an offset. None if `text` is none of these."""
    text = text.strip()
    if text.upper() in _USUAL:
        return _USUAL[text.upper()]
    if match := _OFFSET.fullmatch(text):
        seconds = int(match[2]) * 3600 + int(match[3] or 0) * 60
        return fixed(-seconds if match[1] == "-" else seconds) if seconds <= WIDEST_OFFSET else None
    if re.fullmatch("[ECMP]T", text):
        return next(region for region, (winter, _) in _SEASONS.items() if winter == f"{text[0]}ST")
    if re.fullmatch("[A-Z]{2,3}T|MSK|WIB|WITA|[hH]st", text):
        return _rare_abbreviations().get(text.upper())
    if re.fullmatch(r"[A-Za-z]+(/[\w+-]+)+", text):
        return ZoneInfo(name) if (name := _iana().get(text.lower())) else None
    if re.fullmatch("(?i).* time|eastern|central|mountain|pacific|romance|fle|(w\\.|central) europe(an)?", text):
        return _phrases().get(re.sub(r"( standard)? time$", "", text.lower()))
    return None


def site_zone(text: str) -> tzinfo | None:
    """As `find_zone`, for an option or a header: there "CET" stands for the region, summer time included."""
    return ALL_YEAR.get(text.strip().upper()) or find_zone(text)


def mentioned_zone(name: str) -> tzinfo | None:
    """The zone that a column's name mentions, as in "UTCTransactionStart" or "Start (Europe/Oslo)"."""
    name = re.sub("(?i)outc", " ", name)  # "CheckoutClock" mentions none
    words = [part for word in _MENTION.findall(name) for part in (word, word.partition("/")[0])]
    # In capitals, "EAT" or "CAT" is a zone only between brackets.
    words = [word for word in words if not word.isalpha() or word.upper() in _USUAL or re.search(rf"[(\[]{word}", name)]
    return next(filter(None, map(site_zone, words)), None)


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


@cache
def _phrases() -> dict[str, tzinfo]:
    """Windows' names, and the English ones of the usual regions, less "standard time"."""
    english, phrases = Locale("en").meta_zones, dict[str, tzinfo]()
    for region in REGIONS:
        names = english[get_global("meta_zones")[region.key]]["long"]
        if "daylight" in names:
            phrases |= {names["generic"]: region, names["daylight"]: [*abbreviations(region).values()][1]}
    windows = get_global("windows_zone_mapping").items()
    phrases |= {phrase: ZoneInfo(name) for phrase, name in windows if name.lower() in _iana()}
    phrases |= {"Coordinated Universal Time": UTC, "Greenwich Mean Time": UTC}
    return {re.sub(r"( standard)? time$", "", phrase.lower()): zone for phrase, zone in phrases.items()}
