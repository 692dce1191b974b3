"""What the constraint rows add to the dual function: a convex conjugate each, on a box of multipliers.

A linear row adds `multiplier × bound`. A penalty or a set that separates over its moments adds a `Conjugate`. Any
other is left to a `ProximalStep`.
"""

from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np

from mcot_cvx.dual.hessian import Hessian, csr_arrays
from mcot_cvx.lowering.program import Limits
from mcot_cvx.lowering.rows import ScaledRows
from mcot_cvx.model.data import Array

MOMENT_ROUNDING = 1e-15  # relative: what summing over the cells leaves in a moment
ROW_ROUNDING = 1e-12  # of a row's spread: the most that rounding in float64 comes to

_LEAST_MEAN_SQUARE = 1e-6  # stands in for that of a row that no plan can change
_CENTRING = 4  # times a bound's rounding
_COARSE = 1e-9  # relative rounding of a bound that did not come as a float64


class Conjugate(Protocol):
    """Convex functions `phi` of one moment `g` each, and their conjugates at multipliers `u`, in the user's units.

    The conjugate is smooth between `lower` and `upper`. One with a kink is two terms on the same row, whose
    multipliers add up. `phi` is finite between `least` and `most`.
    """

    @property
    def rows(self) -> Array: ...
    @property
    def lower(self) -> Array: ...
    @property
    def upper(self) -> Array: ...
    @property
    def least(self) -> Array: ...
    @property
    def most(self) -> Array: ...
    @property
    def start(self) -> Array:
        """Multipliers inside the box, for a cold start."""

    def value(self, u: Array, /) -> Array: ...
    def slope(self, u: Array, /) -> Array: ...
    def curvature(self, u: Array, /) -> Array: ...
    def penalty(self, g: Array, /) -> Array: ...

    def secant(self, u: Array, g: Array, diagonal: Array, /) -> Array:
        """The mean curvature between `u` and the minimum along each term, where the transport's is `diagonal`."""

    def gap(self, u: Array, g: Array, /) -> Array:
        """`penalty(g) + value(u) - u g`, without cancellation."""


class ConvexPart(Protocol):
    """The convex sets and penalties together. Its vectors run over all `Terms`, each divided by its scale."""

    @property
    def steepness(self) -> float:
        """About the most that a penalty adds to a multiplier."""

    @property
    def details(self) -> Mapping[str, object]:
        """For `stats.details`."""

    def check(self, multipliers: Array, moments: Array) -> tuple[float, float]:
        """The penalties at these very moments, and the convex rows' share of the duality gap, both found afresh."""

    def normal(self, direction: Array, moments: Array) -> tuple[Array, float]:
        """`direction`, bent until the sets are bounded along it, and the most that their rows can add to it."""


class ProximalStep(ConvexPart, Protocol):
    """Newton's step when the conjugate has no closed form. Raises `Infeasible` if the sets are empty."""

    def propose(
        self, multipliers: Array, moments: Array, hessian: Hessian, epsilon: float, absorbed: Array
    ) -> tuple[Array, Array, float, float, float]:
        """The fields of the `Candidate` that minimises `conjugate(u) - moments · d + d' hessian d / (2 epsilon)`.

        Here `d = u - multipliers`. Multipliers count from `absorbed`, and the conjugate from `absorbed · bounds`.
        """


class Terms:
    """The rows that need a multiplier, each divided by its scale, so that a multiplier is a cost.

    It reads no cost and holds no program, so the solves of one problem can share it.
    """

    def __init__(self, limits: Limits, conjugates: Sequence[Conjugate] | None = None) -> None:
        is_plain = limits.is_live if conjugates is None else limits.is_live & limits.program.is_linear
        plain = is_plain.nonzero()[0]
        others = conjugates or ()
        self.rows = np.concatenate([plain, *(each.rows for each in others)])
        self._program_rows = len(is_plain)
        scaled = ScaledRows.of(limits, self.rows)
        self.matrix = scaled.matrix
        self.arrays = csr_arrays(self.matrix)
        self.scale = scaled.scale
        self.least_size = scaled.least_size
        # The mean square of each row's feature: the most curvature that it usually has, times epsilon.
        self.mean_square = np.maximum(limits.program.mean_squares[self.rows], _LEAST_MEAN_SQUARE)
        self.root_mean_square = np.sqrt(self.mean_square)

        self.is_linear = scaled.is_linear
        self.lower = scaled.floor
        self.upper = scaled.price
        if others:
            own = slice(len(plain), None)
            self.lower[own] = np.concatenate([each.lower for each in others]) * self.scale[own]
            self.upper[own] = np.concatenate([each.upper for each in others]) * self.scale[own]
        self.is_soft = self.is_linear & (self.upper < np.inf)
        self.largest_price = float(np.maximum.reduce(self.upper[self.is_soft], initial=0.0))
        self.has_box = bool(np.count_nonzero(np.minimum(self.upper, -self.lower) < np.inf))

        self.bounds = scaled.bounds
        self.rounding = scaled.rounding
        sizes = np.abs(self.bounds)
        self.is_coarse = self.is_linear & (self.rounding > _COARSE * sizes)
        # Centring puts zero at the edge of a feature's range, so a bound that near it is meant to be on the edge.
        is_zero = self.is_linear & (sizes <= np.minimum(_CENTRING * self.rounding, ROW_ROUNDING))
        self.meant_bounds = np.where(is_zero, 0.0, self.bounds)

    def by_row(self, multipliers: Array) -> Array:
        """For each row of the program, in the user's units. A row that is here twice gets the sum."""
        return np.bincount(self.rows, multipliers / self.scale, self._program_rows).astype(float, copy=False)


class Separable:
    """The `ConvexPart` made of conjugates in closed form, which are the last of the terms."""

    def __init__(self, terms: Terms, conjugates: Sequence[Conjugate]) -> None:
        ends = int(terms.is_linear.sum()) + np.cumsum([0, *(len(each.rows) for each in conjugates)])
        self._parts = [(each, slice(*ends[i : i + 2])) for i, each in enumerate(conjugates)]
        self.details = {"convex step": "conjugates"}
        self._scale = terms.scale
        self._bounds = terms.bounds
        self._rows = terms.rows
        self._start = np.zeros(len(terms.rows))
        for conjugate, span in self._parts:
            self._start[span] = conjugate.start * terms.scale[span]
        with np.errstate(divide="ignore", over="ignore"):
            sizes = np.minimum(np.maximum(terms.upper, -terms.lower), 1 / self.second_derivative(self._start))
        self.steepness = float(sizes.max(initial=0, where=~terms.is_linear & (sizes < np.inf)))

    def evaluate(self, multipliers: Array) -> tuple[Array, Array]:
        """Per term, the conjugate and its slope, both without the linear part."""
        values, slopes = np.zeros((2, len(multipliers)))
        with np.errstate(all="ignore"):
            for conjugate, span in self._parts:
                u = multipliers[span] / self._scale[span]
                values[span] = conjugate.value(u)
                slopes[span] = conjugate.slope(u) / self._scale[span]
        return values, slopes

    def shared_out(self, totals: Array | None) -> Array:
        """Multipliers for these terms that add up, on each row, to `totals` in the user's units, or else cold ones."""
        result = self._start.copy()
        if totals is None:
            return result
        left = totals - np.bincount(self._rows, result / self._scale, len(totals))
        for conjugate, span in self._parts:
            u = np.clip(conjugate.start + left[conjugate.rows], conjugate.lower, conjugate.upper)
            with np.errstate(all="ignore"):
                u = np.where(np.isfinite(conjugate.value(u) + conjugate.slope(u)), u, conjugate.start)
            left -= np.bincount(conjugate.rows, u - conjugate.start, len(totals))
            result[span] = u * self._scale[span]
        return result

    def second_derivative(self, multipliers: Array) -> Array:
        result = np.zeros(len(multipliers))
        for conjugate, span in self._parts:
            result[span] = conjugate.curvature(multipliers[span] / self._scale[span]) / self._scale[span] ** 2
        return result

    def secants(self, multipliers: Array, moments: Array, diagonal: Array) -> Array:
        """With these in place of the second derivatives, Newton's method takes long steps down an exponential."""
        result = np.zeros(len(multipliers))
        for conjugate, span in self._parts:
            scale = self._scale[span]
            u = multipliers[span] / scale
            g = (moments[span] - self._bounds[span]) * scale
            result[span] = conjugate.secant(u, g, diagonal[span] * scale**2) / scale**2
        return result

    def check(self, multipliers: Array, moments: Array) -> tuple[float, float]:
        penalty = gap = 0.0
        for conjugate, span in self._parts:
            scale = self._scale[span]
            u = multipliers[span] / scale
            g = (moments[span] - self._bounds[span]) * scale
            # A steep penalty would charge for rounding alone.
            rounding = MOMENT_ROUNDING * (np.abs(moments[span]) + np.abs(self._bounds[span])) * scale
            slope = conjugate.slope(u)
            g = np.where(conjugate.lower < conjugate.upper, np.clip(slope, g - rounding, g + rounding), g)
            inside = np.clip(g, conjugate.least, conjugate.most)
            penalty += float(conjugate.penalty(inside).sum())
            gap += float(conjugate.gap(u, inside).sum() + np.abs(u) @ np.abs(g - inside))
        return penalty, gap

    def normal(self, direction: Array, moments: Array) -> tuple[Array, float]:
        direction = direction.copy()
        most = 0.0
        for conjugate, span in self._parts:
            edge = np.where(direction[span] > 0, conjugate.most, conjugate.least) / self._scale[span]
            direction[span] *= np.isfinite(edge)
            most += float(direction[span] @ (np.where(np.isfinite(edge), edge, 0) + self._bounds[span]))
        return direction, most
