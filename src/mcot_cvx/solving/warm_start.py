"""An earlier solution's multipliers, as the start for a problem whose labels may have changed."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mcot_cvx.dual.objective import Objective
from mcot_cvx.errors import ModelError
from mcot_cvx.lowering.merging import merged_limits
from mcot_cvx.lowering.program import Limits
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.expressions import Index
from mcot_cvx.model.labels import shape_of
from mcot_cvx.results.signals import Signal, SignalIndex, by_side
from mcot_cvx.results.solution import Record


class _Earlier(NamedTuple):
    multipliers: Array  # shaped (sides, *indexes)
    indexes: Sequence[Index | SignalIndex]


def warm_multipliers(
    earlier: Record | Signal, declaration: Declaration, limits: Limits | None, epsilon: float | None
) -> Array:
    """The earlier multipliers, matched by name and label to another declaration's rows.

    Where a horizon has moved on there are two ways to do that, and the dual function says which is the better.
    """
    known = _by_name(earlier)
    by_label, by_end = (_matched(known, declaration, rule) for rule in (_by_label, _by_end))
    if limits is None or not epsilon or not limits.program.is_linear.all() or np.array_equal(by_label, by_end):
        return by_label
    limits = merged_limits(limits)
    objective = Objective(limits, limits.program.population.for_passes(epsilon))
    return min((by_label, by_end), key=lambda start: objective.at(objective.scaled(start), epsilon).value)


def _by_name(earlier: Record | Signal) -> dict[str, _Earlier]:
    if isinstance(earlier, Signal):
        return {
            name: _Earlier(by_side(entry.multipliers, 2 if entry.kind == "two-sided" else 1), entry.indexes)
            for name, entry in earlier.entries.items()
        }
    return {
        each.name: _Earlier(earlier.multipliers[each.name], each.indexes) for each in earlier.declaration.requirements
    }


def _by_label(old: Array, places: Array) -> Array:
    """`places` are those of the new labels among the old ones, or -1. Such a label gets zero."""
    return np.concatenate([old, np.zeros_like(old[:1])])[places]


def _by_end(old: Array, places: Array) -> Array:
    """The last multipliers of a horizon depend on how near its end they are, and the others on their gap to those.

    So labels that are added at the end take over the old last multipliers, and the rest shift to join them.
    """
    added = int((places >= 0)[::-1].argmax())
    if not 0 < added < len(old) or places[0] <= 0 or places[-added - 1] != len(old) - 1:
        return _by_label(old, places)
    return np.concatenate([_by_label(old, places[:-added]) + (old[-added - 1] - old[-1]), old[-added:]])


def _matched(known: Mapping[str, _Earlier], declaration: Declaration, rule: Callable[[Array, Array], Array]) -> Array:
    parts = [np.zeros(0)]
    is_related = not (declaration.requirements and known)
    for entry in declaration.requirements:
        start = np.zeros((len(entry.sides), *shape_of(entry.indexes)))
        old = known.get(entry.name)
        if old is not None and _form(old.multipliers, old.indexes) == _form(start, entry.indexes):
            start = old.multipliers
            is_related = True
            for axis, (was, now) in enumerate(zip(old.indexes, entry.indexes, strict=True), start=1):
                if isinstance(was, SignalIndex):
                    start = rule(start.swapaxes(0, axis), was.places(SignalIndex.of(now))).swapaxes(0, axis)
                elif was.key != now.key:
                    start = rule(start.swapaxes(0, axis), was.labels.get_indexer(now.labels)).swapaxes(0, axis)
        parts.append(start.ravel())
    if not is_related:
        raise ModelError(
            f"warm_start has multipliers for {list(known)}, and none of them fits a constraint of this problem."
        )
    return np.concatenate(parts)


def _form(multipliers: Array, indexes: Sequence[Index | SignalIndex]) -> tuple[int, list[str]]:
    return len(multipliers), [index.name for index in indexes]
