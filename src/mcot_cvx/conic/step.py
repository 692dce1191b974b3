"""The proximal Newton step: the transport's quadratic model in moment space, against the exact constraints."""

import numpy as np
from scipy import sparse

from mcot_cvx.conic.cones import Cone, ConeForm, Found
from mcot_cvx.conic.convex import ConvexTerms
from mcot_cvx.conic.rows import Rows
from mcot_cvx.errors import NotConvergedError
from mcot_cvx.lowering.program import Limits
from mcot_cvx.model.data import Array

_FAR = 1e4  # in units of the expected step
_FLATTEST = 1e-10


class ModelStep:
    """Minimises `support(u) - moments · d + d' hessian d / 2` over the multipliers `u = multipliers + d`.

    A linear row adds `u × bound` to `support`, for `u` between `floor` and `price`. The others add the conjugate
    of their function. For a cone form `(P, q, A, b)` that is the least `x'Px / 2 + b · z` over `z` in the dual
    cones with `Px + q + A'z = (u, 0)`. Solving for `d` itself needs no inverse of the Hessian, which may be
    all but singular, and has no variable per cell.
    """

    def __init__(self, bounds: Array, floor: Array, price: Array, is_linear: Array, convex: ConvexTerms | None) -> None:
        self._bounds, self._floor, self._price, self._is_linear = bounds, floor, price, is_linear
        self._convex, self._least_unit = convex, 0.0
        self.steepness = convex.steepness if convex else 0.0  # about the most that a penalty adds to a multiplier
        if convex is not None:
            form = convex.form
            self._curved = np.flatnonzero(form.quadratic.diagonal())
            onto_duals = sparse.block_diag([sparse.eye_array(0), *(cone.onto_dual() for cone in form.cones)], "csr")
            self._onto_duals, self._free = onto_duals, sum(cone.size for cone in form.cones if cone.kind == "zero")
            self._stationarity = sparse.hstack([form.quadratic[:, self._curved], form.matrix.T @ onto_duals]).tocoo()

    def __call__(self, multipliers: Array, moments: Array, hessian: Array) -> tuple[Array, Array, float, float]:
        """The new multipliers, the moments that attain their support, that support, and the penalties there."""
        linear, convex = self._is_linear, self._convex
        hessian = hessian - 2 * min(float(np.diag(hessian).min()), 0.0) * np.eye(len(moments))  # from rounding
        unit = self._first_unit(multipliers, moments, np.diag(hessian))
        found, move = self._solve(multipliers, moments, hessian, unit)
        used = unit
        for _ in range(3 if convex else 0):
            reached = float(np.abs(multipliers + move).max())
            if found.error <= 1e-9 and reached <= 1e2 * unit:
                break
            unit = reached if 10 * unit < reached < np.inf and found.error < np.inf else 1e3 * unit
            again = self._solve(multipliers, moments, hessian, unit)
            found, move, used = (*again, unit) if again[0].error <= max(found.error, 1e-9) else (found, move, used)
        if not found.error <= 1e-3:
            raise NotConvergedError(f"Clarabel could not take a Newton step; its status was {found.status}.")
        following = np.clip(multipliers + move, self._floor, self._price)
        bounds, support, penalty = self._bounds.copy(), float(following[linear] @ self._bounds[linear]), 0.0
        if convex is not None:
            point = self._centre(moments) - found.z[: len(convex.form.linear)]
            bounds[~linear], penalty = point[: convex.size], convex.form.objective(point)
            support += following[~linear] @ bounds[~linear] - penalty + found.gap * used
        return following, bounds, support, penalty

    def _first_unit(self, multipliers: Array, moments: Array, curvature: Array) -> float:
        """The size of the objective: that of the multipliers or, if all is linear, of the step's own gain."""
        if self._convex is not None:
            if not (size := float(np.abs(multipliers).max())):
                size = min(1 / curvature.max(), self.steepness or np.inf)
            self._least_unit = self._least_unit or 1e-4 * size  # the multipliers of slack sets fall to nothing
            return max(size, self._least_unit)
        alone = np.clip((moments - self._bounds) / curvature, self._floor - multipliers, self._price - multipliers)
        return float((curvature * alone**2).max()) or 1e-30 / curvature.max()

    def _centre(self, moments: Array) -> Array:
        assert self._convex is not None
        centre = np.zeros(len(self._convex.form.linear))
        centre[: self._convex.size] = moments[~self._is_linear]
        return centre

    def _solve(self, multipliers: Array, moments: Array, hessian: Array, unit: float) -> tuple[Found, Array]:
        linear, size = self._is_linear, len(multipliers)
        if self._convex is not None:  # with less curvature than the solver can see, the step would wander
            hessian = hessian + np.eye(size) * (_FLATTEST / unit)
        stride = np.sqrt(unit / np.diag(hessian))
        if self._convex is not None:
            stride = np.minimum(stride, np.where(linear, _FAR * unit, unit))
        slope = np.where(linear, self._bounds - moments, 0) * stride / unit
        below, above = (multipliers - self._floor) / stride, (self._price - multipliers) / stride
        if self._convex is None:  # far bounds, and steep slopes against near ones, would only cost digits
            below, above, slope = np.minimum(below, _FAR), np.minimum(above, _FAR), np.clip(slope, -_FAR, _FAR)
        room = np.concatenate([below, above])
        edges = np.flatnonzero(room < np.inf)
        weights = 1 / np.maximum(room[edges], 1)
        blocks = [(np.arange(len(edges)), edges % size, np.where(edges < size, -weights, weights))]
        offsets, cones = room[edges] * weights, [Cone("nonneg", len(edges))]
        quadratic = sparse.csc_array(np.triu(hessian * np.outer(stride, stride / unit)))
        if self._convex is not None:
            form, centre, tied = self._convex.form, self._centre(moments), np.flatnonzero(~linear)
            width, curved, own = len(centre), len(self._curved), self._stationarity
            # The curved variables are measured so that their part of the objective is of size 1.
            spread = np.concatenate(
                [np.sqrt(unit / form.quadratic.diagonal()[self._curved]), np.full(len(form.offsets), unit)]
            )
            coned = np.arange(len(form.offsets) - self._free)
            blocks = [
                (np.arange(len(tied)), tied, -stride[tied] / unit),
                (own.row, size + own.col, own.data * spread[own.col] / unit),
                (width + blocks[0][0], *blocks[0][1:]),
                (width + len(edges) + coned, size + curved + self._free + coned, -np.ones(len(coned))),
            ]
            pull = -(form.linear + form.quadratic @ centre)
            pull[: len(tied)] += multipliers[tied]
            offsets = np.concatenate([pull / unit, offsets, np.zeros(len(coned))])
            cones = [Cone("zero", width), *cones, *(cone for cone in form.cones if cone.kind != "zero")]
            slope = np.concatenate([slope, np.zeros(curved), (form.offsets - form.matrix @ centre) @ self._onto_duals])
            bowl = form.quadratic[self._curved][:, self._curved].multiply(
                np.outer(spread[:curved], spread[:curved]) / unit
            )
            quadratic = sparse.block_diag([quadratic, bowl, sparse.csc_array((len(form.offsets),) * 2)], "csc")
        rows, columns, entries = (np.concatenate(part) for part in zip(*blocks, strict=True))
        matrix = sparse.csc_array((entries, (rows, columns)), shape=(len(offsets), len(slope)))
        found = ConeForm(quadratic, slope, 0.0, matrix, offsets, cones).solve()
        return found, stride * found.x[:size]


class ConicStep(ModelStep):
    """The dual solver's `Step`, over a program's live rows. Raises `Infeasible` if the convex sets are empty."""

    def __init__(self, limits: Limits) -> None:
        rows = Rows.of(limits)
        super().__init__(rows.bounds, rows.floor, rows.price, rows.is_linear, ConvexTerms.of(limits))

    def normal(self, direction: Array, moments: Array) -> tuple[Array, float]:
        """For a test of infeasibility: `direction`, bent in the convex rows until their sets are bounded along it,
        and the most that those rows can add to `direction · moments` within the sets.
        """
        direction, chosen = direction.copy(), ~self._is_linear
        if self._convex is None:
            return direction, 0.0
        direction[chosen], reach = self._convex.normal(direction[chosen], moments[chosen])
        return direction, reach
