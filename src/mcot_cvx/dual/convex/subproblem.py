"""One proximal Newton step as a cone programme in the multipliers.

It minimises `conjugate(u) - moments · d + d' metric d / 2` over `u = multipliers + d`. For a cone form `(P, q, A, b)`
the conjugate is the least `x'Px / 2 + b · z` over `z` in the dual cones with `Px + q + A'z = (u, 0)`. Solving for
`d` itself needs no inverse of the Hessian, which may be all but singular, and has no variable per cell.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mcot_cvx.backends.clarabel import Cone
from mcot_cvx.dual.convex.metric import Metric
from mcot_cvx.dual.terms import Terms
from mcot_cvx.lowering.convex.cones import ConeForm, ConeSolution
from mcot_cvx.lowering.convex.terms import ConvexTerms
from mcot_cvx.model.data import Array

_FAR = 1e4  # times the convex rows' multipliers: the longest step expected of a linear row's
_FLATTEST = 1e-10  # with less curvature than the solver can see, the step would wander
_REGULARISATION = 1e-14, 1e-8  # from rounding up to Clarabel's default

Block = tuple[Array, Array, Array]  # the rows, columns and entries of part of a matrix


class Model(NamedTuple):
    """The transport's part of the dual function, to second order. The metric is still to be divided by epsilon."""

    multipliers: Array
    moments: Array
    metric: Metric
    epsilon: float


@dataclass(frozen=True, eq=False)
class Step:
    convex: ConvexTerms
    found: ConeSolution
    unit: float  # of the objective
    move: Array
    point: Array  # the cone form's variables, at which the conjugate is attained


class Subproblem:
    """Its variables are `d`, the products of `d` with the metric's lines, the curved part of `x`, and `z`."""

    def __init__(self, terms: Terms, convex: ConvexTerms) -> None:
        self._terms, form = terms, convex.form
        curved = np.flatnonzero(form.quadratic.diagonal())
        self._quadratic = sparse.triu(form.quadratic[curved][:, curved], format="coo")
        self._onto_duals = form.onto_duals()
        self._stationarity = sparse.hstack([form.quadratic[:, curved], form.matrix.T @ self._onto_duals]).tocoo()
        self._cones = [cone for cone in form.cones if cone.kind != "zero"]
        self._coned = np.arange(sum(cone.size for cone in self._cones))

    def solve(self, model: Model, convex: ConvexTerms, unit: float) -> Step:
        """The objective is counted in `unit`s. `convex` may differ from the first in its linear costs."""
        multipliers, moments, metric, epsilon = model
        terms, form, size = self._terms, convex.form, len(multipliers)
        base, minus, plus, own, bowl = metric.base, metric.minus, metric.plus, self._stationarity, self._quadratic
        tied, everywhere = np.flatnonzero(~terms.is_linear), np.arange(size)
        # Counting the cone form's variables from here keeps the objective as small as the step's gain.
        centre = convex.padded(moments[tied])
        # Each variable's own unit.
        curvature = base.diagonal() / epsilon + _FLATTEST / unit
        stride = np.minimum(np.sqrt(unit / curvature), np.where(terms.is_linear, _FAR * unit, unit))
        reach = stride / np.sqrt(unit * epsilon)
        sizes = np.concatenate([np.sqrt(unit / bowl.diagonal()), np.full(len(form.offsets), unit)])

        room = np.concatenate([multipliers - terms.lower, terms.upper - multipliers]) / np.tile(stride, 2)
        edges = np.flatnonzero(room < np.inf)
        weights = 1 / np.maximum(room[edges], 1)
        at_minus, at_plus, at_x, count = np.cumsum([size, minus.shape[0], plus.shape[0], len(sizes)])
        at_lines, at_edges, at_cones = np.cumsum([len(centre), plus.shape[0], len(edges)])
        lines, pluses = np.arange(at_minus, at_x), np.arange(plus.shape[0])
        quadratic = _assembled(
            (count, count),
            (base.row, base.col, base.data * reach[base.row] * reach[base.col]),
            (everywhere, everywhere, _FLATTEST * (stride / unit) ** 2),
            (minus.col, at_minus + minus.row, -minus.data * reach[minus.col]),
            (lines, lines, np.ones(len(lines))),
            (at_x + bowl.row, at_x + bowl.col, bowl.data * sizes[bowl.row] * sizes[bowl.col] / unit),
        )
        matrix = _assembled(
            (at_cones + len(self._coned), count),
            (np.arange(len(tied)), tied, -stride[tied] / unit),
            (own.row, at_x + own.col, own.data * sizes[own.col] / unit),
            (at_lines + plus.row, plus.col, plus.data * reach[plus.col]),
            (at_lines + pluses, at_plus + pluses, -np.ones(len(pluses))),
            (at_edges + np.arange(len(edges)), edges % size, np.where(edges < size, -weights, weights)),
            (at_cones + self._coned, count - len(self._coned) + self._coned, -np.ones(len(self._coned))),
        )
        pull = convex.padded(multipliers[tied]) - form.linear - form.quadratic @ centre
        offsets = np.concatenate([pull / unit, 0.0 * pluses, room[edges] * weights, 0.0 * self._coned])
        slopes = np.where(terms.is_linear, terms.bounds - moments, 0) * stride / unit
        slacks = (form.offsets - form.matrix @ centre) @ self._onto_duals
        costs = np.concatenate([slopes, np.zeros(len(lines) + bowl.shape[0]), slacks])
        cones = [Cone("zero", at_edges), Cone("nonneg", len(edges)), *self._cones]
        # Clarabel's regularisation acts as a give in the rows, which must stay below that of the stiffest one.
        give = float(np.clip(1e-2 * (stride.min() / unit) ** 2, *_REGULARISATION))
        programme = ConeForm(quadratic, costs, 0.0, matrix, offsets, cones)
        found = convex.solve(programme, static_regularization_constant=give)
        return Step(convex, found, unit, stride * found.x[:size], centre - found.z[: len(centre)])


def _assembled(shape: tuple[int, int], *blocks: Block) -> sparse.coo_array:
    """SciPy's block constructors would take as long as the solve."""
    rows, columns, entries = (np.concatenate(part) for part in zip(*blocks, strict=True))
    return sparse.coo_array((entries, (rows, columns)), shape=shape)
