"""A lighter weight for a penalty that is held at its kink.

`1e9 * norm(m - b)` has the same optimum as any weight above the multipliers' size, and a cone solver that is given
the 1e9 spends its digits on it. A lighter penalty is nowhere higher, so its conjugate bounds the true one; and where
it sits at the kink, the two are equal.
"""

from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from mcot_cvx.lowering.convex.terms import ConvexTerms
from mcot_cvx.model.data import Array

_ALIKE = 1e-3  # weights down to this share of the heaviest are lightened with it
_TIGHT = 1e-10  # a slack that only the solver's error keeps from zero
_AT_KINK = 1e-9  # in the balanced form's units, well above the solver's error


class Lightening:
    """The heaviest costs of a cone form's auxiliary variables."""

    def __init__(self, convex: ConvexTerms) -> None:
        costs = convex.form.linear * convex.padded(np.zeros(convex.size), 1.0)
        self._convex = convex
        self.weight = float(np.abs(costs).max())
        self._costs = np.where(np.abs(costs) > _ALIKE * self.weight, costs / (self.weight or 1.0), 0.0)

    @cached_property
    def _kink(self) -> float | None:
        """The least that those costs can come to, per unit of weight."""
        form = self._convex.form
        found = self._convex.solve(replace(form, quadratic=0 * form.quadratic, linear=self._costs))
        if not found.error <= _AT_KINK:
            return None
        least = float(self._costs @ found.x)
        return least if abs(least) > _AT_KINK else 0.0

    def to(self, weight: float) -> ConvexTerms | None:
        """The terms with this weight; None if that is no lighter, or if the penalty has no lowest point."""
        if weight >= self.weight or self._kink is None:
            return None
        form = self._convex.form
        lighter = copy(self._convex)
        linear = np.where(self._costs != 0, weight * self._costs, form.linear)
        lighter.form = replace(form, linear=linear, constant=form.constant + (self.weight - weight) * self._kink)
        return lighter

    def onto_kink(self, point: Array) -> Array:
        """The nearest point at which the rows that an interior-point method left all but tight are tight."""
        form = self._convex.form
        slack = form.offsets - form.matrix @ point
        tight = np.abs(slack) <= _TIGHT
        return point + lsqr(sparse.csr_array(form.matrix)[tight], slack[tight], atol=_AT_KINK, btol=_AT_KINK)[0]

    def is_exact(self, point: Array) -> bool:
        """Whether the point is at the kink, where the weight makes no difference."""
        return self._kink is not None and self._costs @ point - self._kink <= _AT_KINK
