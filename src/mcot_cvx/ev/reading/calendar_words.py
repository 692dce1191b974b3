"""The words of dates and times, from Unicode's CLDR by way of Babel. Languages are loaded only as words need them."""

import re
from collections.abc import Iterator
from functools import cache, lru_cache
from itertools import product
from typing import NamedTuple

from babel import Locale

from mcot_cvx.ev.reading.cells import fold

# The first to know a word decides. Croatian is left out, since its "listopad" is not the Polish and Czech month.
_LANGUAGES = "en nl de de_AT fr es it pt da nb sv fi pl cs zh zh_Hant ja ko ru uk el tr hu ro sk bg id vi ar he th"
# What stands between the numbers and says nothing: "at", "5th", "o'clock", "year".
_FILLER_WORDS = """t at on of the st nd rd th o clock local h hr hrs hs hours horas heures u uur om op uhr um den der
    a le er de del la las el alle ore il as kl klo r godz v \u0433 \u0432"""
FILLERS = frozenset(_FILLER_WORDS.split())
# What people and Windows write, though CLDR does not.
_MORE_MONTHS = {"de": {"maerz": 3, "mrz": 3}}
_MORE_PERIODS = {"en": {"a": 0.0, "p": 12.0}}
WORD = re.compile(r"[^\W\d_]+")


class _Words(NamedTuple):
    months: dict[str, int]
    weekdays: set[str]
    periods: dict[str, float]


def letters(text: str) -> str:
    """The form in which words are compared: "p. m." is "pm"."""
    return re.sub(r"[\W\d_]", "", fold(text))


@lru_cache(maxsize=4096)
def month_of(word: str) -> int | None:
    """The month of a name, or of the start of one if that fits no other month."""
    started = set()
    for language in _languages():
        if word in language.months:
            return language.months[word]
        started |= {month for name, month in language.months.items() if name.startswith(word) and len(word) > 2}
    return started.pop() if len(started) == 1 else None


@lru_cache(maxsize=4096)
def period_of(word: str) -> float | None:
    """The first of the twelve hours that a part of the day, such as "PM" or "at night", picks."""
    return next((language.periods[word] for language in _languages() if word in language.periods), None)


def is_weekday(word: str) -> bool:
    return any(word in language.weekdays for language in _languages())


@lru_cache(maxsize=4096)
def is_redundant(word: str) -> bool:
    """Whether a word adds nothing to the numbers of a date: a weekday or a filler."""
    return word in FILLERS or is_weekday(word)


def _languages() -> Iterator[_Words]:
    return map(_language, _LANGUAGES.split())


@cache
def _language(code: str) -> _Words:
    locale, words = Locale.parse(code), _Words({}, set(), {})
    hours = {"am": 0.0, "pm": 12.0}
    for period, (rule, *_) in locale.day_period_rules.get(None, {}).items():
        # People stretch "evening" and "night", so these reach six hours either way from their middle.
        start = rule.get("from", rule.get("at", 0)) / 3600
        hours[period] = start + (rule.get("before", 3600 * start) / 3600 - start) % 24 / 2 - 6
    for context, width in product(("format", "stand-alone"), ("abbreviated", "wide")):
        # "3月" is a number, not a name.
        months = locale.months[context][width].items()
        words.months.update({letters(name): month for month, name in months if not re.search(r"\d", name)})
        days = WORD.findall(fold(" ".join(locale.days[context][width].values())))
        # "Thurs" and "Th" are weekdays too.
        words.weekdays.update(days, (day[:length] for day in days if code in ("en", "de") for length in range(2, 6)))
        names = locale.day_periods[context][width]
        # The halves of the day come first, and keep a name that a part of one shares.
        for period in filter(names.__contains__, hours):
            words.periods.setdefault(letters(names[period]), hours[period])
    if code in ("zh", "ja", "ko"):
        words.weekdays.update(map(letters, locale.days["format"]["narrow"].values()))
    words.months.update(_MORE_MONTHS.get(code, {}))
    words.periods.update(_MORE_PERIODS.get(code, {}))
    return words
