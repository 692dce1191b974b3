"""Penalties so heavy that a solver cannot resolve them in their own cones.

A weight of 1e7 on a divergence holds the moments within 1e-9 of its minimum, where it is the difference of numbers
that agree in 18 digits. There it is its own quadratic model to rounding, which a solver resolves:

    h(centre + s) ≈ h(centre) + g · s + s' B s / 2,

with CVXPY's gradient `g`, and a Hessian `B` from central differences of that gradient.
Only the solver sees the model: its point is measured by the true penalty, and bounded by the true penalty's tangent.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import sparse

from mcot_cvx.backends.quiet import quiet
from mcot_cvx.conic.instance import ConicRows
from mcot_cvx.lowering.convex.terms import ConvexTerms
from mcot_cvx.model.convex import Stated
from mcot_cvx.model.data import Array
from mcot_cvx.options import Options

_MOST_MEMBERS = 1000  # the model is dense, and takes two gradients for each member
_STEP = 1e-6  # in spreads, for differences of the gradient: near the cube root of float64's precision


@dataclass(frozen=True, eq=False)
class _Penalty:
    """All the penalties, as a function of the scaled convex rows."""

    stated: Stated
    scale: Array
    bounds: Array

    @quiet()
    def tangent(self, point: Array) -> tuple[float, Array]:
        """The value and the gradient, which is NaN where there is none."""
        moments = self.stated.moments
        penalty = self.stated.penalty
        moments.value = self.scale * (point - self.bounds)
        try:
            gradient = penalty.grad.get(moments)
        except (NotImplementedError, ValueError):
            gradient = None
        if gradient is None:
            gradient = np.nan
        elif sparse.issparse(gradient):
            gradient = gradient.toarray().ravel()
        return float(penalty.value), self.scale * gradient


@dataclass(frozen=True, eq=False)
class QuadraticModel:
    """`gradient @ step + step @ hessian @ step / 2`, where the rows are `centre + step`."""

    penalty: _Penalty
    centre: Array
    gradient: Array
    hessian: Array
    step: cp.Variable

    def inline(self, rows: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
        curvature = cp.quad_form(self.step, self.hessian, assume_PSD=True)
        return self.gradient @ self.step + curvature / 2, [rows == self.centre + self.step]

    def conjugate(self) -> tuple[Array, float]:
        """The true gradient at the solver's point, as multipliers, and the true conjugate at those."""
        point = self.centre + self.step.value
        value, gradient = self.penalty.tangent(point)
        return gradient, float(gradient @ point) - value


def model_at(centre: Array, rows: ConicRows, convex: ConvexTerms, options: Options) -> QuadraticModel | None:
    """None unless there are only penalties, in exponential or power cones, and they are twice differentiable there."""
    if len(centre) > _MOST_MEMBERS or not any(cone.kind in ("exp", "power") for cone in convex.form.cones):
        return None
    stated = convex.stated
    if stated.rules or stated.has_auxiliary_penalty:
        return None
    penalty = _Penalty(stated, rows.scale[~rows.is_linear], rows.bounds[~rows.is_linear])
    _, gradient = penalty.tangent(centre)
    if not np.isfinite(gradient).all():
        return None
    differences = np.empty((len(centre), len(centre)))
    for member, step in enumerate(_STEP * np.eye(len(centre))):
        if options.seconds_left() <= 0:
            return None
        differences[member] = penalty.tangent(centre + step)[1] - penalty.tangent(centre - step)[1]
    if not np.isfinite(differences).all():
        return None
    curvatures, axes = np.linalg.eigh((differences + differences.T) / (4 * _STEP))
    hessian = (axes * np.maximum(curvatures, 0)) @ axes.T
    return QuadraticModel(penalty, centre, gradient, hessian, cp.Variable(len(centre), name="step"))
