"""The signal: all that a row's kernel needs to know of the other rows, as a stored format.

A row's kernel is `T ∝ q exp(-(cost + Σ_m scale_m slopes_m · f_m) / epsilon)`. The sum is over the *terms* of the
constraints, which are the `E(f)` and `total(f)` in them. A term's `slopes` are the derivative of `multipliers · sides`
in its members, and its `scale` turns a mean over the population into the term. Both are found where the whole source
is known, since a device with one group of many cannot repeat a mean or a difference over the groups.

docs/distributed.md describes the fields. A change to them needs a higher `FORMAT`, and a reading of the old one.
"""

import datetime
import json
import math
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from mcot_cvx.errors import ModelError
from mcot_cvx.lowering.features import scale_of, slopes_of
from mcot_cvx.model.constraints import Requirement
from mcot_cvx.model.data import Array, Foreign, listing, locate
from mcot_cvx.model.expressions import Constant, Expr, Index
from mcot_cvx.model.labels import shape_of
from mcot_cvx.model.moment_values import means_in
from mcot_cvx.model.moments import Mean
from mcot_cvx.model.symbols import Text
from mcot_cvx.model.table import Table
from mcot_cvx.model.tree import fold
from mcot_cvx.results.plan import Plan

Json: TypeAlias = Foreign  # what `json.loads` gives
SignalLike: TypeAlias = Mapping[str, Json] | str | bytes

FORMAT = 1
_TYPE = "mcot_cvx signal"
_KINDS = ("inequality", "two-sided", "equality", "convex", "penalty")
_EXACT_INTEGERS = 2**53  # a reader that holds numbers as float64 would round a larger one
_SINGLE_INTEGERS = 2**24  # up to which float32 holds every whole number
_LARGEST_EPSILON = 1e300  # stands for the infinite one of a budget of 0: the kernel is then the reference


@dataclass(frozen=True)
class SignalIndex:
    """An index with its labels as JSON holds them. They are compared in that form, and never parsed."""

    name: str
    labels: list[Json]

    @classmethod
    def of(cls, index: Index) -> "SignalIndex":
        labels = index.labels.tolist()
        if index.labels.dtype.kind in "iuf" and (np.abs(index.values) < _EXACT_INTEGERS).all():
            return cls(index.name, labels)  # the same as below, in one step
        return cls(index.name, [_written_label(label) for label in labels])

    def places(self, wanted: "SignalIndex") -> Array:
        """Where each of the wanted labels stands here, or -1."""
        if wanted.labels == self.labels:
            return np.arange(len(self.labels))
        known = {_hashable(label): place for place, label in enumerate(self.labels)}
        places = np.array([known.get(_hashable(label), -1) for label in wanted.labels])
        if (places < 0).any() and set(map(type, self.labels + wanted.labels)) <= {int, float}:
            return locate(pd.Index(wanted.labels), pd.Index(self.labels))  # which forgives rounding
        return places


class Fingerprint(NamedTuple):
    """Hashes of a term's expression."""

    spelling: str  # of its text, with the numbers left out
    numbers: str


@dataclass(frozen=True, eq=False)
class SignalTerm:
    """One `E` or `total` of a constraint. Both arrays have an axis for each index, along which `scale` may repeat."""

    fingerprint: Fingerprint
    is_total: bool
    indexes: list[SignalIndex]
    slopes: Array
    scale: Array


@dataclass(frozen=True, eq=False)
class SignalEntry:
    """One constraint or penalty. Under `abs`, a multiplier is that of the upper side less that of the lower."""

    kind: str
    indexes: list[SignalIndex]
    multipliers: Array
    terms: list[SignalTerm]


@dataclass(frozen=True, eq=False)
class Signal:
    epsilon: float  # of the kernel
    problem_epsilon: float | None  # as declared: it may be 0, and is None under a KL budget
    entries: dict[str, SignalEntry]


def kind_in_signal(entry: Requirement) -> str:
    return "two-sided" if len(entry.sides) == 2 else entry.kind


def by_side(signed: Array, sides: int) -> Array:
    """Signed multipliers, with a first axis for the sides of a constraint."""
    if sides == 1:
        return signed[None]
    return np.maximum(np.stack([signed, -signed]), 0)


def terms_of(entry: Requirement) -> list[list[Mean]]:
    """The distinct means that a choice can change, each with all the places where it stands."""
    found: dict[object, list[Mean]] = {}
    for mean in means_in(*entry.sides):
        if mean.expression.choice is not None:
            found.setdefault((mean.key, mean.is_total), []).append(mean)
    return list(found.values())


def term_slopes(entry: Requirement, terms: Sequence[Sequence[Mean]], multipliers: Array) -> list[Array]:
    """Each term's slopes, under multipliers that are shaped (sides, *indexes)."""
    slopes = slopes_of(entry.sides, multipliers)
    return [np.reshape(sum(slopes[id(mean)] for mean in term), shape_of(term[0].indexes)) for term in terms]


def fingerprint(mean: Mean) -> Fingerprint:
    """The same on whatever tables, and whether two places share a constant or have equal ones."""

    def rule(node: Expr, *children: tuple[Text, str]) -> tuple[Text, str]:
        if isinstance(node, Constant) and not node.is_label:
            return Text("#"), _crc(_rounded(node.values).astype("<f8").tobytes())
        text = node.text(*(text for text, _ in children)).shortened()
        return text, _crc(",".join(numbers for _, numbers in children).encode())

    text, numbers = fold(mean.expression, rule)
    names = sorted(index.name for index in mean.indexes)
    return Fingerprint(_crc(_utf8(", ".join([text.text, *names]))), numbers)


def _rounded(values: Array) -> Array:
    """To single precision, since two machines may round differently. A large number such as a time keeps its units."""
    with np.errstate(over="ignore"):
        return np.where(np.abs(values) < _SINGLE_INTEGERS, values.astype(np.float32), np.rint(values))


def write_signal(plan: Plan, problem_epsilon: float | None) -> dict[str, Json]:
    """The signal that gives new rows the kernel of `plan.policy`."""
    program = plan.program
    answer = plan.answer
    if answer.kernel_multipliers is not None:
        raise ModelError(
            "This plan must pay a huge cost, so it was solved one scale of cost at a time. In one set of multipliers "
            "float64 would lose the small costs, so it has no signal. Make the huge cost smaller, or use policy()."
        )
    writer = _Writer(program.declaration.source)
    constraints = {
        entry.name: writer.entry(entry, answer.multipliers[program.spans[entry.name]])
        for entry in program.declaration.requirements
    }
    signal = {
        "type": _TYPE,
        "format": FORMAT,
        "epsilon": min(float(answer.epsilon), _LARGEST_EPSILON),
        "problem_epsilon": problem_epsilon,
        "indexes": writer.indexes,
        "constraints": constraints,
    }
    return signal | {"checksum": _checksum(signal)}


class _Writer:
    """Writes constraints, and lists each of their indexes once."""

    def __init__(self, source: Table) -> None:
        self.indexes: list[Json] = []
        self._source = source
        self._numbers: dict[bytes, int] = {}

    def entry(self, entry: Requirement, multipliers: Array) -> Json:
        if not np.isfinite(multipliers).all():
            raise ModelError(f"The multipliers of {entry.title} are not finite, so this solution has no signal.")
        multipliers = multipliers.reshape(len(entry.sides), -1)
        signed = multipliers[0] - multipliers[1:].sum(axis=0)
        indexes = self._numbered(entry.indexes)
        terms = terms_of(entry)
        written = []
        for (mean, *_), slopes in zip(terms, term_slopes(entry, terms, multipliers), strict=True):
            term = {
                "fingerprint": list(fingerprint(mean)),
                "total": mean.is_total,
                "indexes": self._numbered(mean.indexes),
                "scale": np.ravel(scale_of(mean, self._source)).astype(float).tolist(),
            }
            if term["indexes"] != indexes or not np.array_equal(slopes.ravel(), signed):
                term["slopes"] = slopes.ravel().tolist()
            written.append(term)
        return {"kind": kind_in_signal(entry), "indexes": indexes, "multipliers": signed.tolist(), "terms": written}

    def _numbered(self, indexes: Sequence[Index]) -> list[int]:
        for index in indexes:
            if index.key not in self._numbers:
                labels = SignalIndex.of(index).labels
                if not _are_distinct(labels):
                    raise ModelError(
                        f"Two labels of index {index.name!r} would be written alike in a signal: "
                        f"{listing(index.labels)}. Use labels of one type."
                    )
                self._numbers[index.key] = len(self.indexes)
                self.indexes.append({"name": index.name, "labels": labels})
        return [self._numbers[index.key] for index in indexes]


def _written_label(label: object) -> Json:
    """A number or text as it is, a tuple as a list, and any other label as text that does not depend on its dtype."""
    if isinstance(label, np.datetime64):
        label = pd.Timestamp(label)
    if isinstance(label, np.timedelta64 | datetime.timedelta):
        return pd.Timedelta(label).isoformat()
    if isinstance(label, np.generic):
        label = label.item()
    if isinstance(label, int):
        return label if abs(label) <= _EXACT_INTEGERS else str(label)
    if isinstance(label, float):
        return label if math.isfinite(label) else str(label)
    if isinstance(label, tuple):
        return [_written_label(part) for part in label]
    if isinstance(label, datetime.datetime) and label.tzinfo is not None:
        label = label.astimezone(datetime.UTC)
    if isinstance(label, datetime.date | datetime.time):
        return label.isoformat()
    return str(label)


def _hashable(label: Json) -> object:
    return tuple(map(_hashable, label)) if isinstance(label, list) else label


def _are_distinct(labels: list[Json]) -> bool:
    try:
        return len(set(labels)) == len(labels)
    except TypeError:  # some are lists
        return len(set(map(_hashable, labels))) == len(labels)


def _utf8(text: str) -> bytes:
    return text.encode(errors="surrogatepass")


def _crc(data: bytes) -> str:
    return f"{zlib.crc32(data):08x}"


def _checksum(fields: Mapping[str, Json]) -> str:
    """Of the values, not of their spelling: the order of keys, and 1 for 1.0, change nothing."""
    return _crc(_canonical({key: value for key, value in fields.items() if key != "checksum"}))


def _canonical(value: Json) -> bytes:
    if isinstance(value, str):
        return _utf8(value) + b"\0"
    if value is None or isinstance(value, bool):
        return _canonical(json.dumps(value))
    if isinstance(value, list):
        if set(map(type, value)) <= {int, float}:  # the same as below, in one step
            return b"[" + (np.array(value, dtype=float) + 0.0).astype("<f8").tobytes() + b"]"
        return b"[" + b"".join(map(_canonical, value)) + b"]"
    if isinstance(value, Mapping):
        return b"{" + b"".join(_canonical(key) + _canonical(value[key]) for key in sorted(value)) + b"}"
    return np.array(value + 0.0, dtype="<f8").tobytes()  # adding 0 takes the sign off -0.0


def read_signal(given: SignalLike) -> Signal:
    """Check a signal, given as a dictionary or as its JSON."""
    fields: Json = given
    if isinstance(given, str | bytes | bytearray):
        try:
            fields = json.loads(given)
        except (ValueError, RecursionError) as error:
            raise _damaged(f"it is not JSON ({error})") from None
    if not isinstance(fields, Mapping) or fields.get("type") != _TYPE:
        raise ModelError(
            f"This {type(fields).__name__} is not a signal: it has no 'type' that reads {_TYPE!r}. Pass what "
            "Solution.signal() returns, or its JSON."
        )
    version: Json = fields.get("format")
    if not _is_number(version) or version < 1 or version % 1:
        raise _damaged(f"its 'format' is {version!r:.40}")
    if version > FORMAT:
        raise ModelError(
            f"The signal has format {version}, which is newer than this version of mcot_cvx reads (up to {FORMAT}). "
            "Upgrade mcot_cvx."
        )
    try:
        signal = _read(fields)
        is_intact = fields["checksum"] == _checksum(fields)
    except ModelError:
        raise
    except KeyError as error:
        raise _damaged(f"it lacks a field {error}") from None
    except (TypeError, ValueError, AttributeError, OverflowError, RecursionError) as error:
        raise _damaged(f"a field holds the wrong type of value ({error})") from None
    if not is_intact:
        raise _damaged("its 'checksum' does not fit the rest, so something was changed after it was written")
    return signal


def _damaged(fault: str) -> ModelError:
    return ModelError(f"The signal is damaged: {fault}. Get it again from Solution.signal().")


def _is_number(value: Json) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < math.inf


def _read(fields: Mapping[str, Json]) -> Signal:
    epsilon = fields["epsilon"]
    declared = fields["problem_epsilon"]
    if not (_is_number(epsilon) and epsilon > 0):
        raise _damaged(f"its 'epsilon' is {epsilon!r:.40}")
    if not (declared is None or _is_number(declared)):
        raise _damaged(f"its 'problem_epsilon' is {declared!r:.40}")
    indexes = [SignalIndex(index["name"], index["labels"]) for index in fields["indexes"]]
    for index in indexes:
        if not (isinstance(index.name, str) and isinstance(index.labels, list) and _are_distinct(index.labels)):
            raise _damaged(f"the index {index.name!r:.40} is not a name with a list of distinct labels")
    entries = {name: _read_entry(name, entry, indexes) for name, entry in fields["constraints"].items()}
    return Signal(float(epsilon), declared, entries)


def _read_entry(name: str, fields: Mapping[str, Json], known: list[SignalIndex]) -> SignalEntry:
    def indexes_at(numbers: Json) -> list[SignalIndex]:
        if not all(number in range(len(known)) for number in numbers):
            raise _damaged(f"the 'indexes' of {name!r} are not among those that it lists")
        return [known[int(number)] for number in numbers]

    def array(field: str, values: Json, indexes: list[SignalIndex]) -> Array:
        shape = [len(index.labels) for index in indexes]
        found = np.array(values, dtype=float)
        if found.shape != (math.prod(shape),) or not np.isfinite(found).all():
            raise _damaged(f"the {field!r} of {name!r} are not a list of {math.prod(shape):,} finite numbers")
        return found.reshape(shape)

    if fields["kind"] not in _KINDS:
        raise _damaged(f"the 'kind' of {name!r} is {fields['kind']!r:.40}")
    indexes = indexes_at(fields["indexes"])
    multipliers = array("multipliers", fields["multipliers"], indexes)
    terms = []
    for term in fields["terms"]:
        own = indexes_at(term["indexes"])
        slopes = array("slopes", term.get("slopes", fields["multipliers"]), own)
        scale = array("scale", term["scale"], own[:1] if len(term["scale"]) > 1 else [])
        scale = scale.reshape(scale.shape + (1,) * (len(own) - scale.ndim))  # one number, or one for each group
        terms.append(SignalTerm(Fingerprint(*map(str, term["fingerprint"])), bool(term["total"]), own, slopes, scale))
    return SignalEntry(fields["kind"], indexes, multipliers, terms)
