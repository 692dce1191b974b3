"""The words of an InfeasibleError."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np
import pandas as pd

from mcot_cvx.linear.feasibility.conflict import Conflict
from mcot_cvx.linear.feasibility.rows import OneSidedRows
from mcot_cvx.model.constraints import Requirement
from mcot_cvx.model.data import Array, plain
from mcot_cvx.model.labels import Axis, by_family, families_of, flat, member_text, shape_of

Figures = dict[str, float | pd.Series | tuple[float | pd.Series, ...]]  # by the name of a constraint, or `BUDGET`

BUDGET = "kl_budget"
NO_RATIO_RELAXATION = (
    "No relaxation was computed, since a ratio is among them. Try tightest_bound() on each. The .certificate holds the "
    "proof, in which a ratio E(f) / E(g) <= b counts as E(f) - b * E(g) <= 0."
)
_MOST_PLACES = 6
_MOST_LINES = 12
_NOISE = 1e-6  # of a constraint's largest multiplier
_SAME = 1e-12  # relative: sums that differ by less are one sum


def diagnosis(requirements: Sequence[Requirement], certificate: Figures, kl_budget: float | None) -> list[str]:
    """Which constraints conflict, and where they bind."""
    entries = {entry.name: entry for entry in requirements}
    titles = [f"kl_budget={kl_budget:g}" if name == BUDGET else repr(name) for name in certificate]
    claim = "cannot hold, even on its own" if len(titles) == 1 else "cannot hold together"
    lines = [f"No plan meets the constraints: {listed(titles)} {claim}."]
    if list(certificate) == [BUDGET]:
        lines.append("The reference puts weight on cells that a cost of +inf forbids.")
    binding = []
    for name, multipliers in certificate.items():
        weights = np.abs(flat(multipliers))
        if name != BUDGET and entries[name].indexes and weights.any():
            binding.append(f"  {name!r} binds{_places(entries[name].indexes, weights > _NOISE * weights.max())}")
    return [*lines, *_shortened(binding)]


def wrong_total(conflict: Conflict) -> list[str]:
    """A sentence on the commonest conflict, if this is one: shares or totals whose sum is not what the plans give."""
    rows = conflict.rows
    if conflict.kl_budget is not None or rows.is_convex.any():
        return []
    constants = rows.flip * rows.limits.program.constants[rows.row]
    given = rows.bounds + constants  # as the user wrote them, but negated in a lower bound
    for is_summed, place in _sums(rows, int(conflict.multipliers.argmax())):
        weights = is_summed.astype(float)
        terms = given[is_summed]
        if is_summed.sum() < 2 or terms.min() < 0 < terms.max():
            continue
        least = weights @ constants + rows.least_sum(weights)
        if least - terms.sum() > weights @ rows.rounding and least * terms.sum() > 0:
            most = weights @ constants - rows.least_sum(-weights)
            extreme = ""
            if most - least > _SAME * abs(least):
                extreme = "at least " if least > 0 else "at most "
            names = listed([repr(rows.requirements[owner].name) for owner in rows.take(is_summed).owners])
            digits = max(6, 2 + int(np.log10(abs(least) / (least - terms.sum()))))
            return [
                f"The bounds of {names}{place} sum to {abs(terms.sum()):.{digits}g}, but under every plan those "
                f"moments sum to {extreme}{abs(least):.{digits}g}."
            ]
    return []


def _sums(rows: OneSidedRows, heaviest: int) -> Iterator[tuple[Array, str]]:
    """Rows on the side of the proof's heaviest: along each index through it, and then all. Each with its place."""
    is_on_side = rows.sign == rows.sign[heaviest]
    indexes = rows.requirements[rows.owner[heaviest]].indexes
    if len(indexes) > 1:
        is_own = is_on_side & (rows.owner == rows.owner[heaviest])
        places = np.array(np.unravel_index(np.where(is_own, rows.member, 0), shape_of(indexes)))
        for axis in reversed(range(len(indexes))):
            kept = indexes[:axis] + indexes[axis + 1 :]
            member = np.ravel_multi_index(tuple(np.delete(places, axis, axis=0)), shape_of(kept))
            yield is_own & (member == member[heaviest]), member_text(kept, int(member[heaviest]))
    yield is_on_side, ""


def advice(
    requirements: Sequence[Requirement], relaxation: Figures, certificate: Figures, kl_budget: float | None
) -> list[str]:
    """What to loosen, and how."""
    return [
        "The least change that restores feasibility is to loosen",
        *changes(requirements, relaxation, certificate, kl_budget),
        "The figures are in this error's .relaxation, and the proof in its .certificate.",
    ]


def changes(
    requirements: Sequence[Requirement], relaxation: Figures, conflict: Collection[str], kl_budget: float | None
) -> list[str]:
    """A line for each constraint that is loosened, and then what loosening means for their kinds."""
    entries = {entry.name: entry for entry in requirements}
    lines = []
    rules = []
    for name, amount in relaxation.items():
        if not flat(amount).any():
            continue
        if name == BUDGET:
            more = flat(amount).item()
            line = f"  kl_budget by {more:.6g}, to {(kl_budget or 0) + more:.6g}"
        else:
            line = f"  {name!r} by {_amount(entries[name], flat(amount))}"
            rules.append(_rule(entries[name]))
        lines.append(line if name in conflict else f"{line}, for a separate conflict")
    return [*_shortened(lines), *dict.fromkeys(rules)]


def _rule(entry: Requirement) -> str:
    if entry.kind == "convex":
        return "Loosening a Convex lets each member of its moment miss the set by that much."
    if entry.kind == "equality":
        return "Loosening m == b makes it abs(m - b) <= amount."
    return "Loosening raises an upper bound and lowers a lower one."


def _amount(entry: Requirement, amounts: Array) -> str:
    largest = amounts.max()
    is_used = amounts > 0
    if not entry.indexes:
        return f"{largest:.6g}"
    figure = f"{largest:.6g}" if amounts[is_used].min() > (1 - 1e-6) * largest else f"up to {largest:.6g}"
    return figure + _places(entry.indexes, is_used)


def _places(indexes: Sequence[Axis], is_chosen: Array) -> str:
    """Members of a family, as in ' at t=28 to 57, 60 and 62'."""
    if not indexes:
        return ""
    families = families_of(indexes)
    if families:
        parts = enumerate(zip(families, by_family(is_chosen, families), strict=True), start=1)
        return ";".join(f" in moment {number}{_places(own, part)}" for number, (own, part) in parts if part.any())
    members = np.flatnonzero(is_chosen)
    if len(members) == len(is_chosen) and len(indexes) > 1:
        return f" at every {' and '.join(index.name for index in indexes)}"
    count = f" ({len(members):,} of {len(is_chosen):,})" if 3 < len(members) < len(is_chosen) else ""
    *outer, last = indexes
    lines = is_chosen.reshape(-1, len(last.labels))
    used = np.flatnonzero(lines.any(axis=1))
    if not outer:
        return f" at {_runs(last, members, _MOST_PLACES)}{count}"
    places = [
        f"{member_text(outer, line).removeprefix(' at ')}, {_runs(last, np.flatnonzero(lines[line]), 3)}"
        for line in used[:3]
    ]
    return f" at {'; '.join(places)}{'; and more' * (len(used) > 3)}{count}"


def _runs(index: Axis, positions: Array, most: int) -> str:
    labels = index.labels
    places = []
    is_ordered = labels.is_monotonic_increasing and labels.dtype.kind in "iufMm"
    for run in np.split(positions, np.flatnonzero(np.diff(positions) > 1) + 1):
        if is_ordered and len(run) > 2:
            places.append(f"{_label(labels[run[0]])} to {_label(labels[run[-1]])}")
        else:
            places += [_label(labels[position]) for position in run]
    return f"{index.name}={listed(places, most)}"


def _label(label: object) -> str:
    label = plain(label)
    if isinstance(label, float):
        return f"{label:.10g}"
    return repr(label) if isinstance(label, str) else str(label)


def listed(words: Sequence[str], most: int = _MOST_LINES) -> str:
    *first, last = [*words[:most], "more"] if len(words) > most else words
    return f"{', '.join(first)} and {last}" if first else last


def _shortened(lines: list[str]) -> list[str]:
    return [*lines[:_MOST_LINES], f"  and {len(lines) - _MOST_LINES:,} more"] if len(lines) > _MOST_LINES else lines
