"""Convex sets and penalties for a search that is linear: planes that touch them, one for each cone at each point."""

import numpy as np
from scipy import sparse

from mcot_cvx.backends.clarabel import Cone
from mcot_cvx.linear.assignment.annealing import Pull
from mcot_cvx.linear.assignment.integer import Outer
from mcot_cvx.linear.assignment.rows import Rows
from mcot_cvx.linear.exact.master import Master
from mcot_cvx.lowering.convex.cones import ConeForm
from mcot_cvx.model.data import Array

_STEEP = 1e3  # times the slope of the terms: the price of leaving a point, at which the nearest one in the sets is best
_DUST = 1e-9  # of the largest multiplier, or eigenvalue
_HOLD = 0.2  # of what a grain is worth: the cost of being that far from the centre of a set's pull
_RETREAT = 0.5  # grains beyond the edge of a set, which is about how far annealing ends from its centre
_PROBES = 48  # rows whose curvature is measured. The others get the median
_FIRST_TANGENTS = (0.0, 0.5, -0.5, 2.0, -2.0, 8.0, -8.0)  # of each square, in grains from the linear programme's point


class Cuts:
    """The variables are those of the terms' cone form, and then one above each square of its quadratic part."""

    def __init__(self, master: Master, rows: Rows, centre: Array) -> None:
        """`centre` holds the totals of the linear programme's plan."""
        assert master.convex is not None
        self._terms, self._form, self._rows, self._centre = master.convex, master.convex.form, rows, centre
        self._has_sets = any(entry.kind == "convex" for entry in master.program.declaration.requirements)
        form, grain = self._form, float(np.median(rows.grains[rows.is_convex]))
        # Squares count in grains and their weight goes into their cost, since HiGHS's tolerance on a row is absolute.
        roots = _roots(form.quadratic)
        units = grain * abs(roots).sum(axis=1)
        self._roots, self._costs = sparse.diags_array(1 / units) @ roots, np.concatenate([form.linear, units**2])
        kinds = np.repeat([cone.kind for cone in form.cones], [cone.size for cone in form.cones])
        self._cone_of = np.repeat(np.arange(len(form.cones)), [cone.size for cone in form.cones])
        self._is_curved, eye = ~np.isin(kinds, ["zero", "nonneg"]), sparse.eye_array(len(kinds), format="csr")
        self._matrices: list[sparse.csr_array] = []
        self._uppers: list[Array] = []
        self._add_sums(sparse.csr_array(sparse.vstack([eye[~self._is_curved], -eye[kinds == "zero"]])))
        at = self.add(centre)
        for distance in _FIRST_TANGENTS[1:]:
            self._add_tangents(self._roots @ at + distance)

    @property
    def outer(self) -> Outer:
        matrix = sparse.csr_array(sparse.vstack(self._matrices, format="csr"))
        return Outer(self._costs, matrix, np.concatenate(self._uppers))

    def add(self, totals: Array) -> Array:
        """Make the model exact at a point, or cut the point off. Returns the form's variables there, or nearby."""
        form, point, size = self._form, totals[self._rows.is_convex], self._terms.size
        picks, eye = sparse.eye_array(size, len(form.linear)), sparse.eye_array(size)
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
        x, z = np.nan_to_num(found.x[: len(form.linear)]), np.nan_to_num(found.z[: len(form.offsets)])
        # An interior-point method keeps each cone's multipliers in its dual cone, so these planes are valid.
        largest = np.zeros(len(form.cones))
        np.maximum.at(largest, self._cone_of, np.abs(z) * self._is_curved)
        used = np.flatnonzero(largest[self._cone_of] > _DUST)
        cones = self._cone_of[used]
        sums = sparse.csr_array((z[used] / largest[cones], (cones, used)), shape=(len(largest), len(z)))
        self._add_sums(sums[np.unique(cones)])
        self._add_tangents(self._roots @ x)
        return x

    def pull(self) -> Pull:
        """Slopes that agree with the multipliers, and curvatures that hold the totals near the centre."""
        rows, centre = self._rows, self._centre[self._rows.is_convex]
        grains, slopes = rows.grains[rows.is_convex], rows.multipliers[rows.is_convex]
        probes, middle = np.unique(np.linspace(0, len(centre) - 1, _PROBES).astype(int)), self._terms.value(centre)
        steps = (grains[row] * np.eye(1, len(centre), row)[0] for row in probes)
        bends = np.array([self._terms.value(centre + step) + self._terms.value(centre - step) for step in steps])
        bends = np.maximum(np.nan_to_num(bends / 2 - middle, posinf=0.0), 0.0)
        costs = np.full(len(centre), np.median(bends))  # of being one grain away
        costs[probes] = bends
        if self._has_sets:  # a set has no curvature to measure, and a binding limit is worth about this
            worths = np.abs(rows.multipliers) * rows.grains
            costs += _HOLD * (np.abs(slopes) * grains + (worths[worths > 0].mean() if worths.any() else 1.0))
        curvatures = np.zeros(len(self._centre))
        curvatures[rows.is_convex] = costs / grains**2
        return Pull(np.where(rows.is_convex, rows.multipliers, 0.0), curvatures, self._centre)

    def retreated(self, pull: Pull, totals: Array) -> Pull:
        """The pull, with its centre further inside where these totals were outside the sets."""
        is_convex, centre = self._rows.is_convex, pull.centre.copy()
        grains = self._rows.grains[is_convex]
        way = (self.add(totals)[: len(grains)] - totals[is_convex]) / grains
        centre[is_convex] += grains * (way + _RETREAT * way / max(np.abs(way).max(), _DUST))
        return pull._replace(centre=centre)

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
    return sparse.csr_array(
        sparse.csr_array((vectors * np.sqrt(values.clip(0))).T[values > _DUST * values[-1]]) @ picks
    )
