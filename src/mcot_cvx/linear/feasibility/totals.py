"""The commonest conflict, in its own words: shares or totals whose sum is not what the plans give."""

from collections.abc import Iterator

import numpy as np

from mcot_cvx.linear.feasibility.conflict import Conflict
from mcot_cvx.linear.feasibility.message import listed
from mcot_cvx.linear.feasibility.rows import Rows
from mcot_cvx.model.data import Array
from mcot_cvx.model.labels import member_text, shape_of

_SAME = 1e-12  # relative: sums that differ by less are one sum


def wrong_total(conflict: Conflict) -> list[str]:
    """A sentence on a sum of the conflict's bounds that no plan can meet, if there is such a sum."""
    rows = conflict.rows
    if conflict.kl_budget is not None or rows.is_convex.any():
        return []
    constants = rows.flip * rows.limits.program.constants[rows.row]
    given = rows.bounds + constants  # as the user wrote them, but negated in a lower bound
    for is_summed, place in _sums(rows, int(conflict.multipliers.argmax())):
        weights, terms = is_summed.astype(float), given[is_summed]
        if is_summed.sum() < 2 or terms.min() < 0 < terms.max():
            continue
        least, most = (sign * rows.least_sum(sign * weights) + weights @ constants for sign in (1, -1))
        if least - terms.sum() > weights @ rows.rounding and least * terms.sum() > 0:
            extreme = "" if most - least <= _SAME * abs(least) else "at least " if least > 0 else "at most "
            names = listed([repr(rows.requirements[owner].name) for owner in rows.take(is_summed).owners])
            digits = max(6, 2 + int(np.log10(abs(least) / (least - terms.sum()))))
            return [
                f"The bounds of {names}{place} sum to {abs(terms.sum()):.{digits}g}, but under every plan those "
                f"moments sum to {extreme}{abs(least):.{digits}g}."
            ]
    return []


def _sums(rows: Rows, heaviest: int) -> Iterator[tuple[Array, str]]:
    """Rows on the side of the proof's heaviest: along each index through it, and then all. Each with its place."""
    is_on_side, indexes = rows.sign == rows.sign[heaviest], rows.requirements[rows.owner[heaviest]].indexes
    if len(indexes) > 1:
        is_own = is_on_side & (rows.owner == rows.owner[heaviest])
        places = np.array(np.unravel_index(np.where(is_own, rows.member, 0), shape_of(indexes)))
        for axis in reversed(range(len(indexes))):
            others, kept = np.delete(places, axis, axis=0), indexes[:axis] + indexes[axis + 1 :]
            member = np.ravel_multi_index(tuple(others), shape_of(kept))
            yield is_own & (member == member[heaviest]), member_text(kept, int(member[heaviest]))
    yield is_on_side, ""
