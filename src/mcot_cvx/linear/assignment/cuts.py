"""Convex sets and penalties for a search that is linear, by outer approximation.

The terms are a cone programme in `x`, with `offsets - matrix @ x` in a product of cones. Any `z` in a dual cone gives
the valid cut `z · (offsets - matrix @ x) >= 0`, and the multipliers at a point give one that touches there. Each square
in the objective lies above its tangents. Annealing takes a separable quadratic model instead.
"""

import numpy as np
from scipy import sparse

from mcot_cvx.backends.clarabel import Cone
from mcot_cvx.linear.assignment.annealing import SeparableModel
from mcot_cvx.linear.assignment.bounds import ConvexBound
from mcot_cvx.linear.assignment.integer import OuterApproximation
from mcot_cvx.linear.assignment.pool import RowLimits
from mcot_cvx.linear.exact.master import Master
from mcot_cvx.lowering.convex.cones import ConeForm
from mcot_cvx.model.data import Array

_STEEP = 1e3  # times the slope of the terms: the price of leaving a point, at which the nearest one in the sets is best
_ZERO = 1e-9  # of the largest multiplier, or eigenvalue
_HOLD = 0.2  # of what a unit is worth: the cost of being that far from the centre of a set's model
_RETREAT = 0.5  # units beyond the edge of a set, which is about how far annealing ends from its centre
_PROBES = 48  # rows whose curvature is measured. The others get the median
_FIRST_TANGENTS = (0.0, 0.5, -0.5, 2.0, -2.0, 8.0, -8.0)  # of each square, in units from the linear programme's point


class CuttingPlanes:
    """The variables are those of the terms' cone form, and then one above each square of its quadratic part."""

    def __init__(self, master: Master, rows: RowLimits, centre: Array, bound: ConvexBound) -> None:
        """`centre` holds the totals of the linear programme's plan. Proofs rest on `bound`, not on the cuts."""
        assert master.convex is not None
        form = master.convex.form
        self.bound = bound
        self._terms = master.convex
        self._form = form
        self._rows = rows
        self._centre = centre
        self._has_sets = any(entry.kind == "convex" for entry in master.program.declaration.requirements)
        # Squares count in units and their weight goes into their cost, since HiGHS's tolerance on a row is absolute.
        roots = _roots(form.quadratic)
        units = float(np.median(rows.units[rows.is_convex])) * abs(roots).sum(axis=1)
        self._roots = sparse.diags_array(1 / units) @ roots
        self._costs = np.concatenate([form.linear, units**2])
        kinds = np.repeat([cone.kind for cone in form.cones], [cone.size for cone in form.cones])
        self._cone_of = np.repeat(np.arange(len(form.cones)), [cone.size for cone in form.cones])
        self._is_curved = ~np.isin(kinds, ["zero", "nonneg"])
        eye = sparse.eye_array(len(kinds), format="csr")
        self._matrices: list[sparse.csr_array] = []
        self._uppers: list[Array] = []
        self._add_sums(sparse.csr_array(sparse.vstack([eye[~self._is_curved], -eye[kinds == "zero"]])))
        at = self.add(centre)
        for distance in _FIRST_TANGENTS[1:]:
            self._add_tangents(self._roots @ at + distance)

    @property
    def outer(self) -> OuterApproximation:
        matrix = sparse.csr_array(sparse.vstack(self._matrices, format="csr"))
        return OuterApproximation(self._costs, matrix, np.concatenate(self._uppers))

    def add(self, totals: Array) -> Array:
        """Make the model exact at a point, or cut the point off. Returns the form's variables there, or nearby."""
        form = self._form
        point = totals[self._rows.is_convex]
        size = self._terms.size
        picks = sparse.eye_array(size, len(form.linear))
        eye = sparse.eye_array(size)
        steepness = self._terms.steepness
        slope = max(steepness, np.abs(self._rows.multipliers[self._rows.is_convex]).max()) if steepness else 1.0
        found = self._terms.solve(
            ConeForm(
                sparse.block_diag([form.quadratic / slope, sparse.csr_array((size, size))]),
                np.concatenate([form.linear / slope, np.full(size, _STEEP)]),
                0.0,
                sparse.block_array([[form.matrix, None], [picks, -eye], [-picks, -eye]]),
                np.concatenate([form.offsets, point, -point]),
                [*form.cones, Cone("nonneg", 2 * size)],
            )
        )
        x = np.nan_to_num(found.x[: len(form.linear)])
        z = np.nan_to_num(found.z[: len(form.offsets)])
        # An interior-point method keeps each cone's multipliers in its dual cone, so these planes are valid.
        largest = np.zeros(len(form.cones))
        np.maximum.at(largest, self._cone_of, np.abs(z) * self._is_curved)
        used = np.flatnonzero(largest[self._cone_of] > _ZERO)
        cones = self._cone_of[used]
        sums = sparse.csr_array((z[used] / largest[cones], (cones, used)), shape=(len(largest), len(z)))
        self._add_sums(sums[np.unique(cones)])
        self._add_tangents(self._roots @ x)
        return x

    def quadratic_model(self) -> SeparableModel:
        """Slopes that agree with the multipliers, and curvatures that hold the totals near the centre."""
        rows = self._rows
        centre = self._centre[rows.is_convex]
        units = rows.units[rows.is_convex]
        slopes = rows.multipliers[rows.is_convex]
        probes = np.unique(np.linspace(0, len(centre) - 1, _PROBES).astype(int))
        middle = self._terms.value(centre)
        steps = (units[row] * np.eye(1, len(centre), row)[0] for row in probes)
        bends = np.array([self._terms.value(centre + step) + self._terms.value(centre - step) for step in steps])
        bends = np.maximum(np.nan_to_num(bends / 2 - middle, posinf=0.0), 0.0)
        costs = np.full(len(centre), np.median(bends))  # of being one unit away
        costs[probes] = bends
        if self._has_sets:  # a set has no curvature to measure, and a binding limit is worth about this
            worths = np.abs(rows.multipliers) * rows.units
            costs += _HOLD * (np.abs(slopes) * units + (worths[worths > 0].mean() if worths.any() else 1.0))
        curvatures = np.zeros(len(self._centre))
        curvatures[rows.is_convex] = costs / units**2
        return SeparableModel(np.where(rows.is_convex, rows.multipliers, 0.0), curvatures, self._centre)

    def retreated(self, model: SeparableModel, totals: Array) -> SeparableModel:
        """The model, with its centre further inside where these totals were outside the sets."""
        is_convex = self._rows.is_convex
        centre = model.centre.copy()
        units = self._rows.units[is_convex]
        way = (self.add(totals)[: len(units)] - totals[is_convex]) / units
        centre[is_convex] += units * (way + _RETREAT * way / max(np.abs(way).max(), _ZERO))
        return model._replace(centre=centre)

    def _add_sums(self, weights: sparse.csr_array) -> None:
        """`weights @ (offsets - matrix @ x) >= 0`."""
        matrix = sparse.csr_array(weights @ self._form.matrix)
        matrix.resize((weights.shape[0], len(self._costs)))
        self._matrices.append(matrix)
        self._uppers.append(weights @ self._form.offsets)

    def _add_tangents(self, at: Array) -> None:
        """Each `(roots @ x)² / 2` lies above its tangent."""
        tangents = sparse.hstack([sparse.diags_array(at) @ self._roots, -sparse.eye_array(len(at))], format="csr")
        self._matrices.append(sparse.csr_array(tangents))
        self._uppers.append(at**2 / 2)


def _roots(quadratic: sparse.sparray) -> sparse.csr_array:
    """A matrix whose Gram matrix is this one."""
    matrix = sparse.csr_array(quadratic)
    used = np.flatnonzero(matrix.diagonal())
    picks = sparse.eye_array(matrix.shape[0], format="csr")[used]
    if matrix.count_nonzero() == len(used):
        return sparse.csr_array(sparse.diags_array(np.sqrt(matrix.diagonal()[used])) @ picks)
    values, vectors = np.linalg.eigh(matrix[used][:, used].toarray())
    roots = (vectors * np.sqrt(values.clip(0))).T[values > _ZERO * values[-1]]
    return sparse.csr_array(sparse.csr_array(roots) @ picks)
