"""Names, abbreviations and offsets of time zones."""

import re
from datetime import UTC, timedelta, timezone, tzinfo
from functools import cache, lru_cache
from zoneinfo import ZoneInfo, available_timezones

# Region, winter offset in hours, and the abbreviations for winter and summer.
_REGIONS = (
    ("Europe/Brussels", 1, "CET", "CEST"),
    ("Europe/Berlin", 1, "MEZ", "MESZ"),
    ("Europe/London", 0, "GMT", "BST"),
    ("Europe/Lisbon", 0, "WET", "WEST"),
    ("Europe/Helsinki", 2, "EET", "EEST"),
    ("America/New_York", -5, "EST", "EDT"),
    ("America/Chicago", -6, "CST", "CDT"),
    ("America/Denver", -7, "MST", "MDT"),
    ("America/Los_Angeles", -8, "PST", "PDT"),
    ("America/Halifax", -4, "AST", "ADT"),
    ("America/Anchorage", -9, "AKST", "AKDT"),
    ("Australia/Sydney", 10, "AEST", "AEDT"),
    ("Pacific/Auckland", 12, "NZST", "NZDT"),
)
REGIONS = tuple(ZoneInfo(region) for region, *_ in _REGIONS)
SUMMER = frozenset(summer for *_, summer in _REGIONS)
# People write "CET" all year round. Not so GMT, nor the two that some places really keep all year.
ALL_YEAR = {
    winter: ZoneInfo(region) for region, _, winter, _ in _REGIONS if winter not in ("GMT", "MST", "AST", "AEST")
}
_HOURS = (
    {"UTC": 0, "Z": 0, "HST": -10}
    | {winter: hours for _, hours, winter, _ in _REGIONS}
    | {summer: hours + 1 for _, hours, _, summer in _REGIONS}
)
# How Windows and some American networks name zones.
_PHRASES = {
    "w. europe": "Europe/Berlin",
    "romance": "Europe/Paris",
    "central europe": "Europe/Warsaw",
    "central european": "Europe/Warsaw",
    "fle": "Europe/Helsinki",
    "gmt": "Europe/London",
    "eastern": "America/New_York",
    "central": "America/Chicago",
    "mountain": "America/Denver",
    "pacific": "America/Los_Angeles",
}
_OFFSET = re.compile(r"(?i)(?:UTC|GMT)? ?([+-])(\d{1,2})(?::?([0-5]\d))?")
_MENTION = re.compile(
    r"(?i:(?:UTC|GMT) ?[+-]\d{1,2}(?::?\d\d)?|(?:eastern|central|mountain|pacific) time)"
    r"|[A-Za-z]+/[A-Za-z_]+|(?i:utc|gmt)|(?<![A-Za-z])(?:[A-Z]{3,4}|cet)(?![A-Za-z])"
)


@lru_cache(maxsize=1024)
def find_zone(text: str) -> tzinfo | None:
    """The zone of an IANA or Windows name, an abbreviation or an offset. None if `text` is none of these."""
    text = text.strip()
    if text.upper() in _HOURS:
        return fixed(_HOURS[text.upper()] * 3600)
    if match := _OFFSET.fullmatch(text):
        seconds = int(match[2]) * 3600 + int(match[3] or 0) * 60
        return fixed(-seconds if match[1] == "-" else seconds) if seconds <= 14 * 3600 else None
    phrase = re.sub(r"( standard)? time$", "", text.lower())
    name = _PHRASES.get(phrase) or (_iana().get(text.lower()) if "/" in text else None)
    return None if name is None else ZoneInfo(name)


def site_zone(text: str) -> tzinfo | None:
    """As `find_zone`, for an option or a header: there "CET" stands for the region, summer time included."""
    return ALL_YEAR.get(text.strip().upper()) or find_zone(text)


def mentioned_zone(name: str) -> tzinfo | None:
    """The zone that a column's name mentions, as in "UTCTransactionStart" or "Start (Europe/Oslo)"."""
    name = re.sub("(?i)outc", " ", name)  # "CheckoutClock" mentions none
    return next(filter(None, map(site_zone, _MENTION.findall(name))), None)


def fixed(seconds: float) -> tzinfo:
    return timezone(timedelta(seconds=seconds)) if seconds else UTC


@cache
def _iana() -> dict[str, str]:
    return {name.lower(): name for name in available_timezones()}
