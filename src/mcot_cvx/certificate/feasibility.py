"""Primal feasibility: how far a plan's moments `m` are from meeting the hard constraints.

A linear constraint is written `m <= 0` or `m == 0`, and its violation is `max(m, 0)` or `|m|`, member by member.
For a convex set `C`, or the domain of a penalty, it is `min over u in C of max |u - m|`. Each member is divided
by its size (see `moments`).
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from mcot_cvx.certificate.checks import Error, Minimum
from mcot_cvx.certificate.moments import Measured
from mcot_cvx.model.data import Array
from mcot_cvx.model.labels import member_text

if TYPE_CHECKING:  # it loads CVXPY
    from mcot_cvx.certificate.convex import ConvexBlock

FARTHEST = 1e3  # sizes. A convex problem that is optimal this far around the plan is optimal everywhere.
_NEAREST = 1e-4  # sizes: the reach of a member that no plan can move, which leaves the box an interior
_USUAL_TOL = 1e-6  # a cone programme's unit is the one in which this error is just acceptable


class MeasuredBlock:
    """A `ConvexBlock` of sets and penalties, at the moments of one plan. Arrays are flat over all its members."""

    def __init__(self, block: "ConvexBlock", moments: Mapping[str, Measured]) -> None:
        self.block = block
        self.moments = [moments[entry.name] for entry in block.entries]
        self.values = np.concatenate([moment.values.ravel() for moment in self.moments])
        self._sizes = np.concatenate([moment.sizes.ravel() for moment in self.moments])
        self._largest_sizes = np.concatenate([moment.largest_sizes.ravel() for moment in self.moments])
        self._rounding = np.concatenate([moment.rounding.ravel() for moment in self.moments])
        self._widths = np.concatenate([moment.widths.ravel() for moment in self.moments])
        self._is_finite = bool(np.isfinite(self.values).all())
        self.unit = self._largest_sizes + self._rounding / _USUAL_TOL

    def by_name(self, point: Array) -> dict[str, Array]:
        ends = np.cumsum([moment.values.size for moment in self.moments])
        names = [moment.entry.name for moment in self.moments]
        return dict(zip(names, np.split(point, ends[:-1]), strict=True))

    def distance(self, tol: float) -> Minimum:
        """From the sets, in units in which `tol` is just acceptable. The lower bound is in the largest such units."""
        if not self._is_finite:
            return Minimum(np.inf, np.inf)
        unit = self._sizes + self._rounding / tol
        largest_unit = self._largest_sizes + self._rounding / tol
        found = self.block.distance(self.values, unit)
        return found._replace(lower=found.lower * float(np.min(unit / largest_unit)))

    def penalty(self, scale: float) -> tuple[Minimum, float]:
        """See `ConvexBlock.penalty`."""
        if not self._is_finite:
            return Minimum(), 0.0
        return self.block.penalty(self.values, self.unit, self._rounding, scale)

    def floor(self, multipliers: Mapping[str, Array], scale: float, farthest: float) -> Minimum:
        """The least of `penalty(u) - multipliers · (u - values)` over the sets: their term of the dual function.

        Only a box around the moments that some plan could have is searched. The bound stays valid, and stays
        finite when rounding has left the multipliers just outside the dual cone.
        """
        flat = np.concatenate([multipliers[moment.entry.name].ravel() for moment in self.moments])
        reach = np.clip(self._widths, _NEAREST * self.unit, farthest * self.unit)
        return self._minimum(flat, reach, scale)

    def least_penalty(self, scale: float) -> Minimum:
        """Over twice that box, so that what is left of the penalty includes its slope across every plan."""
        if not self.block.has_penalty:
            return Minimum(0.0, 0.0)
        reach = 2 * np.clip(self._widths, self.unit, FARTHEST * self.unit)
        return self._minimum(np.zeros(len(reach)), reach, scale)

    def _minimum(self, multipliers: Array, reach: Array, scale: float) -> Minimum:
        if not self._is_finite:
            return Minimum()
        with np.errstate(all="ignore"):
            return self.block.minimum(self.values, self.unit, reach, multipliers, scale)


def violations(moments: Sequence[Measured], convex_blocks: Sequence[MeasuredBlock], tol: float) -> dict[str, Error]:
    """By name, in the order of `moments`. A penalty has one too, for its domain; a soft constraint has none."""
    convex: dict[str, Error] = {}
    for part in convex_blocks:
        convex |= _distances(part, tol)
    errors = {}
    for moment in moments:
        entry = moment.entry
        if entry.function is not None:
            errors[entry.name] = convex[entry.name]
        elif entry.price == np.inf:
            errors[entry.name] = moment.error(moment.distance, tol)
    return errors


def _distances(part: MeasuredBlock, tol: float) -> dict[str, Error]:
    """Sets that share a variable hold or fail together."""
    found = part.distance(tol)
    why = "the nearest point of the convex set was not found accurately enough"
    errors = {}
    for moment in part.moments:
        entry = moment.entry
        detail = "no point meets its rules" if found.lower == np.inf else ""
        if found.point is not None:
            misses = part.by_name(np.abs(found.point - part.values))[entry.name]
            member = int(np.argmax(misses / moment.sizes.ravel()))
            detail = f"off by {misses[member]:.3g}{member_text(entry.indexes, member)}"
        errors[entry.name] = Error(max(found.upper, 0.0), found.upper, found.lower, detail, why)
    return errors
