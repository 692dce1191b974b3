"""How far a plan's moments are from meeting each hard constraint."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from mcot_cvx.certificate.checks import Error, Minimum
from mcot_cvx.certificate.moments import Measured
from mcot_cvx.model.data import Array
from mcot_cvx.model.labels import member_text

_WHY = "the nearest point of the convex set was not found accurately enough"


def violations(moments: Sequence[Measured], curved: Sequence["Curved"], tol: float) -> dict[str, Error]:
    """By name, in the order of `moments`. A penalty has one too, for its domain."""
    errors = {name: error for part in curved for name, error in _outside(part, tol).items()}
    for m in moments:
        if m.entry.function is None and m.entry.price == np.inf:
            errors[m.entry.name] = m.error(m.distance, tol)
    return {m.entry.name: errors[m.entry.name] for m in moments if m.entry.name in errors}


def _outside(part: "Curved", tol: float) -> dict[str, Error]:
    """Sets that share a variable hold or fail together."""
    found, errors = part.distance(tol), {}
    for m in part.moments:
        detail = "no point meets its rules" if found.lower == np.inf else ""
        if found.point is not None:
            off = part.by_name(np.abs(found.point - part.values))[m.entry.name]
            member = int(np.argmax(off / m.sizes.ravel()))
            detail = f"off by {off[member]:.3g}{member_text(m.entry.indexes, member)}"
        errors[m.entry.name] = Error(max(found.upper, 0.0), found.upper, found.lower, detail, _WHY)
    return errors


if TYPE_CHECKING:  # it loads CVXPY
    from mcot_cvx.certificate.convex import ConvexBlock

FARTHEST = 1e3  # sizes. A convex problem that is optimal this far around the plan is optimal everywhere.
_NEAREST = 1e-4  # sizes: the reach of a member that no plan can move, which leaves the box an interior
_USUAL_TOL = 1e-6  # a cone programme's unit is the one in which this error is just acceptable


class Curved:
    """A `ConvexBlock` and its moments under the plan."""

    def __init__(self, block: "ConvexBlock", moments: Mapping[str, Measured]) -> None:
        self.block, self.moments = block, [moments[entry.name] for entry in block.entries]
        self.values, self._sizes, self._largest_sizes, self._rounding, self._widths = (
            np.concatenate([getattr(part, name).ravel() for part in self.moments])
            for name in ("values", "sizes", "largest_sizes", "rounding", "widths")
        )
        self.unit = self._largest_sizes + self._rounding / _USUAL_TOL

    def by_name(self, point: Array) -> dict[str, Array]:
        parts = np.split(point, np.cumsum([part.values.size for part in self.moments])[:-1])
        return {part.entry.name: own for part, own in zip(self.moments, parts, strict=True)}

    def distance(self, tol: float) -> Minimum:
        """From the sets, in units in which `tol` is just acceptable. The lower bound is in the largest such units."""
        if not np.isfinite(self.values).all():
            return Minimum(np.inf, np.inf)
        unit, largest = (sizes + self._rounding / tol for sizes in (self._sizes, self._largest_sizes))
        found = self.block.distance(self.values, unit)
        return found._replace(lower=found.lower * float(np.min(unit / largest)))

    def penalty(self, scale: float) -> tuple[Minimum, float]:
        """See `ConvexBlock.penalty`."""
        if not np.isfinite(self.values).all():
            return Minimum(), 0.0
        return self.block.penalty(self.values, self.unit, self._rounding, scale)

    def floor(self, multipliers: Mapping[str, Array], scale: float, farthest: float) -> Minimum:
        """The least of `penalty(m) - multipliers · (m - values)` over the sets.

        Only a box around the moments that some plan could have is searched. The bound stays valid, and stays
        finite when the multipliers point a hair's breadth outside the dual cone.
        """
        flat = np.concatenate([multipliers[part.entry.name].ravel() for part in self.moments])
        return self._minimum(flat, np.clip(self._widths, _NEAREST * self.unit, farthest * self.unit), scale)

    def least_penalty(self, scale: float) -> Minimum:
        """Over twice that box, so that what is left of the penalty includes its slope across every plan."""
        if not self.block.has_penalty:
            return Minimum(0.0, 0.0)
        return self._minimum(0 * self.unit, 2 * np.clip(self._widths, self.unit, FARTHEST * self.unit), scale)

    def _minimum(self, multipliers: Array, reach: Array, scale: float) -> Minimum:
        if not np.isfinite(self.values).all():
            return Minimum()
        with np.errstate(all="ignore"):
            return self.block.minimum(self.values, self.unit, reach, multipliers, scale)
