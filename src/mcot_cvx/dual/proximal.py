"""The proximal Newton step: the transport's quadratic model in moment space, against the exact constraints."""

import numpy as np
from scipy import sparse

from mcot_cvx.dual.objective import Objective
from mcot_cvx.errors import NotConvergedError
from mcot_cvx.lowering.convex.cones import Cone, ConeForm, Found
from mcot_cvx.lowering.convex.terms import ConvexTerms
from mcot_cvx.lowering.program import Limits
from mcot_cvx.model.data import Array
from mcot_cvx.options import Options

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
        self._convex = convex
        self.steepness = convex.steepness if convex else 0.0  # about the most that a penalty adds to a multiplier
        if convex is not None:
            form = convex.form
            curved = np.flatnonzero(form.quadratic.diagonal())
            self._bowl = form.quadratic[curved][:, curved].tocoo()
            onto_duals = form.onto_duals()
            self._onto_duals, self._free = onto_duals, sum(cone.size for cone in form.cones if cone.kind == "zero")
            self._stationarity = sparse.hstack([form.quadratic[:, curved], form.matrix.T @ onto_duals]).tocoo()

    def __call__(
        self, multipliers: Array, moments: Array, hessian: Array, epsilon: float, anchor: Array | float = 0.0
    ) -> tuple[Array, Array, float, float, float]:
        """The new multipliers, the moments that attain their support, that support, the penalties there, and the
        error of the last two.

        Multipliers count from `anchor`, so that a tiny step keeps its digits, and the support from `anchor · bounds`.
        """
        counted, multipliers = multipliers, multipliers + anchor
        linear, convex = self._is_linear, self._convex
        hessian = hessian - 2 * min(float(np.diag(hessian).min()), 0.0) * np.eye(len(moments))  # from rounding
        unit = self._first_unit(multipliers, moments, np.diag(hessian), epsilon)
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
        following = np.clip(counted + move, self._floor - anchor, self._price - anchor)
        bounds, penalty, error = self._bounds.copy(), 0.0, 0.0
        if convex is not None:
            point = self._centre(moments) - found.z[: len(convex.form.linear)]
            bounds[~linear], penalty = point[: convex.size], convex.form.objective(point)
            error = used * max(found.gap, found.error) + 1e-15 * abs(penalty)
        support = following @ bounds + np.sum(anchor * (bounds - self._bounds)) - penalty + error
        return following, bounds, float(support), penalty, error

    def _first_unit(self, multipliers: Array, moments: Array, curvature: Array, epsilon: float) -> float:
        """The size of the objective: that of the multipliers or, if all is linear, of the step's own gain."""
        if self._convex is not None:
            least = min(epsilon, self.steepness or np.inf)  # the multipliers of slack sets fall to nothing
            return float(max(np.abs(multipliers).max(), 1e-2 * least) if multipliers.any() else least)
        alone = np.clip((moments - self._bounds) / curvature, self._floor - multipliers, self._price - multipliers)
        return float((curvature * alone**2).max()) or 1e-30 / curvature.max()

    def _centre(self, moments: Array) -> Array:
        """The origin of the cone form's variables, which keeps the objective as small as the step's gain."""
        return np.zeros(0) if self._convex is None else self._convex.padded(moments[~self._is_linear])

    def _solve(self, multipliers: Array, moments: Array, hessian: Array, unit: float) -> tuple[Found, Array]:
        """The objective is in `unit`s, and each row's move in `stride`s."""
        linear, size = self._is_linear, len(multipliers)
        if self._convex is None:
            stride = np.sqrt(unit / np.diag(hessian))
        else:  # with less curvature than the solver can see, the step would wander
            hessian = hessian + np.eye(size) * (_FLATTEST / unit)
            stride = np.minimum(np.sqrt(unit / np.diag(hessian)), np.where(linear, _FAR * unit, unit))
        slope = np.where(linear, self._bounds - moments, 0) * stride / unit
        room = np.concatenate([multipliers - self._floor, self._price - multipliers]) / np.tile(stride, 2)
        if self._convex is None:  # far bounds, and steep slopes against near ones, would only cost digits
            room, slope = np.minimum(room, _FAR), np.clip(slope, -_FAR, _FAR)
        edges = np.flatnonzero(room < np.inf)
        weights = 1 / np.maximum(room[edges], 1)
        entries = np.where(edges < size, -weights, weights)
        matrix = sparse.coo_array((entries, (np.arange(len(edges)), edges % size)), shape=(len(edges), size))
        quadratic = sparse.coo_array(np.triu(hessian * np.outer(stride, stride / unit)))
        form = ConeForm(quadratic, slope, 0.0, matrix, room[edges] * weights, [Cone("nonneg", len(edges))])
        if self._convex is None:
            found = form.solve()
        else:
            form = self._with_conjugate(form, self._convex.form, multipliers, self._centre(moments), stride, unit)
            # Clarabel's regularisation acts as a give in the rows, which must stay below that of the stiffest one.
            give = float(np.clip(1e-2 * (stride.min() / unit) ** 2, 1e-14, 1e-8))
            found = form.solve(static_regularization_constant=give)
        return found, stride * found.x[:size]

    def _with_conjugate(
        self, model: ConeForm, terms: ConeForm, multipliers: Array, centre: Array, stride: Array, unit: float
    ) -> ConeForm:
        """The model with more variables: the curved part of `x`, then `z`. Its first rows are `Px + q + A'z = u`."""
        tied, size, width = np.flatnonzero(~self._is_linear), len(stride), len(centre)
        own, box, bowl = self._stationarity, model.matrix, self._bowl
        curved, duals, coned = bowl.shape[0], len(terms.offsets), np.arange(len(terms.offsets) - self._free)
        sizes = np.concatenate([np.sqrt(unit / bowl.diagonal()), np.full(duals, unit)])
        count, below = size + curved + duals, width + box.shape[0]
        matrix = _assembled(
            (below + len(coned), count),
            (np.arange(len(tied)), tied, -stride[tied] / unit),
            (own.row, size + own.col, own.data * sizes[own.col] / unit),
            (width + box.row, box.col, box.data),
            (below + coned, count - len(coned) + coned, -np.ones(len(coned))),
        )
        quadratic = _assembled(
            (count, count),
            (model.quadratic.row, model.quadratic.col, model.quadratic.data),
            (size + bowl.row, size + bowl.col, bowl.data * sizes[bowl.row] * sizes[bowl.col] / unit),
        )
        pull = -(terms.linear + terms.quadratic @ centre)
        pull[: len(tied)] += multipliers[tied]
        offsets = np.concatenate([pull / unit, model.offsets, np.zeros(len(coned))])
        slacks = (terms.offsets - terms.matrix @ centre) @ self._onto_duals
        cones = [Cone("zero", width), *model.cones, *(cone for cone in terms.cones if cone.kind != "zero")]
        return ConeForm(
            quadratic, np.concatenate([model.linear, np.zeros(curved), slacks]), 0.0, matrix, offsets, cones
        )


def _assembled(shape: tuple[int, int], *blocks: tuple[Array, Array, Array]) -> sparse.coo_array:
    """From lists of rows, columns and entries. SciPy's block constructors would take as long as the solve."""
    rows, columns, entries = (np.concatenate(part) for part in zip(*blocks, strict=True))
    return sparse.coo_array((entries, (rows, columns)), shape=shape)


class ConicStep(ModelStep):
    """The dual solver's `Step`, over a program's live rows. Raises `Infeasible` if the convex sets are empty."""

    def __init__(self, limits: Limits, options: Options | None = None) -> None:
        rows = Objective(limits)
        super().__init__(rows.bounds, rows.floor, rows.price, rows.is_linear, ConvexTerms.of(limits, options))

    def check(self, multipliers: Array, moments: Array) -> tuple[float, float]:
        """The penalties at these very moments, and the convex rows' share of the duality gap, both found afresh."""
        if (convex := self._convex) is None:
            return 0.0, 0.0
        multipliers, moments = multipliers[~self._is_linear], moments[~self._is_linear]
        penalty = convex.value(moments)
        return penalty, penalty + convex.conjugate(multipliers, moments) - float(multipliers @ moments)

    def normal(self, direction: Array, moments: Array) -> tuple[Array, float]:
        """For a test of infeasibility: `direction`, bent in the convex rows until their sets are bounded along it,
        and the most that those rows can add to `direction · moments` within the sets.
        """
        direction, chosen = direction.copy(), ~self._is_linear
        if self._convex is None:
            return direction, 0.0
        direction[chosen], reach = self._convex.normal(direction[chosen], moments[chosen])
        return direction, reach
