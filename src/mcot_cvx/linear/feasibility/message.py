"""The words of an InfeasibleError."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mcot_cvx.model.constraints import Requirement
from mcot_cvx.model.data import Array, plain
from mcot_cvx.model.expressions import Index
from mcot_cvx.model.labels import member_text

Figures = dict[str, float | pd.Series]  # by the name of a constraint, or `BUDGET`

BUDGET = "kl_budget"
_MOST_PLACES = 6
_MOST_LINES = 12
_NOISE = 1e-6  # of a constraint's largest multiplier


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
        weights = np.abs(np.ravel(multipliers))
        if name != BUDGET and entries[name].indexes and weights.any():
            binding.append(f"  {name!r} binds{_places(entries[name], weights > _NOISE * weights.max())}")
    return [*lines, *_shortened(binding)]


def advice(
    requirements: Sequence[Requirement], relaxation: Figures, certificate: Figures, kl_budget: float | None
) -> list[str]:
    """What to loosen, and how."""
    entries = {entry.name: entry for entry in requirements}
    changes = [
        f"  kl_budget by {amount:.6g}, to {(kl_budget or 0) + amount:.6g}"
        if name == BUDGET
        else f"  {name!r} by {_amount(entries[name], np.ravel(amount))}"
        for name, amount in relaxation.items()
        if np.any(amount)
    ]
    is_separate = [name not in certificate for name, amount in relaxation.items() if np.any(amount)]
    changes = [line + ", for a separate conflict" * flag for line, flag in zip(changes, is_separate, strict=True)]
    lines = ["The least change that restores feasibility is to loosen", *_shortened(changes)]
    loosened = [entries[name] for name, amount in relaxation.items() if name != BUDGET and np.any(amount)]
    rules = dict.fromkeys(map(_rule, loosened))
    return [*lines, *rules, "The figures are in this error's .relaxation, and the proof in its .certificate."]


def _rule(entry: Requirement) -> str:
    if entry.kind == "convex":
        return "Loosening a Convex lets each member of its moment miss the set by that much."
    if entry.kind == "equality":
        return "Loosening m == b makes it abs(m - b) <= amount."
    return "Loosening raises an upper bound and lowers a lower one."


def _amount(entry: Requirement, amounts: Array) -> str:
    largest, is_used = amounts.max(), amounts > 0
    if not entry.indexes:
        return f"{largest:.6g}"
    figure = f"{largest:.6g}" if amounts[is_used].min() > (1 - 1e-6) * largest else f"up to {largest:.6g}"
    return figure + _places(entry, is_used)


def _places(entry: Requirement, is_chosen: Array) -> str:
    """Members of a family, as in ' at t=28 to 57, 60 and 62'."""
    members = np.flatnonzero(is_chosen)
    if len(members) == len(is_chosen) and len(entry.indexes) > 1:
        return f" at every {' and '.join(index.name for index in entry.indexes)}"
    count = f" ({len(members):,} of {len(is_chosen):,})" if 3 < len(members) < len(is_chosen) else ""
    *outer, last = entry.indexes
    lines = is_chosen.reshape(-1, len(last.labels))
    used = np.flatnonzero(lines.any(axis=1))
    if not outer:
        return f" at {_runs(last, members, _MOST_PLACES)}{count}"
    places = [
        f"{member_text(outer, line).removeprefix(' at ')}, {_runs(last, np.flatnonzero(lines[line]), 3)}"
        for line in used[:3]
    ]
    return f" at {'; '.join(places)}{'; and more' * (len(used) > 3)}{count}"


def _runs(index: Index, positions: Array, most: int) -> str:
    labels, places = index.labels, []
    is_ordered = labels.is_monotonic_increasing and labels.dtype.kind in "iufMm"
    for run in np.split(positions, np.flatnonzero(np.diff(positions) > 1) + 1):
        if is_ordered and len(run) > 2:
            places.append(f"{_label(labels[run[0]])} to {_label(labels[run[-1]])}")
        else:
            places += [_label(labels[position]) for position in run]
    return f"{index.name}={listed(places, most)}"


def _label(label: object) -> str:
    label = plain(label)
    return repr(label) if isinstance(label, str) else f"{label:.10g}" if isinstance(label, float) else str(label)


def listed(words: Sequence[str], most: int = _MOST_LINES) -> str:
    *first, last = [*words[:most], "more"] if len(words) > most else words
    return f"{', '.join(first)} and {last}" if first else last


def _shortened(lines: list[str]) -> list[str]:
    return [*lines[:_MOST_LINES], f"  and {len(lines) - _MOST_LINES:,} more"] if len(lines) > _MOST_LINES else lines
