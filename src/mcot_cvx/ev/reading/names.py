"""What a column's name says: its ideas and its units."""

import re
from dataclasses import dataclass
from functools import lru_cache

from mcot_cvx.ev.reading.cells import fold
from mcot_cvx.ev.reading.vocabulary import EDGE_WORDS, ENDINGS, IDEAS, UNIT_WORDS

_KNOWN = IDEAS.keys() | UNIT_WORDS.keys()
# Other words of one or two letters would be found inside anything.
_PARTS = {word for word in _KNOWN if len(word) > 2} | {"id", "nr", "wh", "kw"}
_TAILS = {"at", "dt", "no", "ts", "tz"}
_LONG = sorted((word for word in IDEAS if len(word) >= 5), key=len, reverse=True)
_LONGEST = max(map(len, _KNOWN))
_KILO = re.compile(r"(?i)k[ _-](?=wh?(?![a-z]))(?<![a-z]k.)")
_KILOWATT_HOUR = re.compile(r"(?i)(?<![a-z])(k?w)[ ._·*/-]h(?![a-z])")
_CAMEL = re.compile(r"[kM]Wh?(?![a-z])|[A-Z]+(?![a-z])|[A-Z]?[^\WA-Z]+")


@dataclass(frozen=True)
class Name:
    ideas: frozenset[str]
    units: frozenset[str]
    # How many words were not understood.
    unknown: int

    def has(self, *ideas: str) -> bool:
        return not self.ideas.isdisjoint(ideas)

    def unit(self, *choices: str) -> str | None:
        """The first of `choices` that the name mentions."""
        return next((unit for unit in choices if unit in self.units), None)

    @property
    def understood(self) -> bool:
        return bool(self.units or self.ideas - {"filler"})


@lru_cache(maxsize=4096)
def read_name(text: str) -> Name:
    """Take a name apart, so that "Ladedauer (Min.)" gives the ideas charge and duration and the unit min."""
    text = _KILOWATT_HOUR.sub(r"\1h", _KILO.sub("k", text[:200]))
    words = _join([word for token in re.findall(r"[^\W_]+", text) for word in _words(token)])
    ideas = {"other"} if re.search("[€$£%]", text) else set()
    if re.search(r"#|\bn[°º]", text.lower()):
        ideas.add("id")
    units = set()
    unknown = 0
    for place, word in enumerate(words):
        last = place == len(words) - 1
        if word in IDEAS:
            ideas.add(IDEAS[word])
        elif word in UNIT_WORDS and (len(word) > 1 or last or word == "h"):
            # A lone letter further left is a word: "Durée d'occupation", "Moc w kW".
            units.add(UNIT_WORDS[word])
        elif word in EDGE_WORDS:
            ideas.add(EDGE_WORDS[word] if last or place == 0 else "filler")
        elif len(word) > 1 and not word.isdigit():
            unknown += 1
            ideas.update(_inside(word))
    if ideas & {"charger", "site", "user"}:
        ideas.add("thing")
    return Name(frozenset(ideas), frozenset(units), unknown)


def _words(token: str) -> list[str]:
    if whole := _split(fold(token)):
        return list(whole)
    return [word for part in _CAMEL.findall(token) for word in _split(fold(part)) or [fold(part)]]


def _join(words: list[str]) -> list[str]:
    """Rejoin a word that was written as two, such as "plug in" or "time zone"."""
    joined: list[str] = []
    for word in words:
        # A short first word stays apart: "de connexion" is not "déconnexion".
        if joined and len(joined[-1]) > 2 and len(word) > 1 and joined[-1] + word in _KNOWN:
            joined[-1] += word
        else:
            joined.append(word)
    return joined


@lru_cache(maxsize=4096)
def _split(word: str) -> tuple[str, ...]:
    return (word,) if word in _KNOWN or word in EDGE_WORDS else _compound(word)


@lru_cache(maxsize=16384)
def _compound(word: str) -> tuple[str, ...]:
    """The fewest known words that spell `word`, each with an optional ending. Empty if there are none."""
    if word in _TAILS:
        return (word,)
    best: tuple[str, ...] = ()
    for length in range(min(len(word), _LONGEST), 1, -1):
        head = word[:length]
        rest = word[length:]
        if head not in _PARTS:
            continue
        if not rest:
            return (head,)
        if head in IDEAS and rest in ("h", "s", "w") and IDEAS[head] in ("duration", "time", "power"):
            return (head, rest)
        endings = [ending for ending in sorted(ENDINGS) if rest.startswith(ending)] if length > 2 else []
        for tail in (rest, *(rest[len(ending) :] for ending in endings)):
            if not tail:
                return (head,)
            # The longer last word settles a tie: "ladetid" ends in "tid", not in "id".
            if (more := _compound(tail)) and (
                not best or (len(more) + 1, -len(more[-1])) < (len(best), -len(best[-1]))
            ):
                best = (head, *more)
    return best


def _inside(word: str) -> set[str]:
    """The ideas of the long known words within an unknown one."""
    ideas = set()
    for known in _LONG:
        if known in word:
            ideas.add(IDEAS[known])
            word = word.replace(known, " ")
    return ideas
