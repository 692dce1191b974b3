"""A small cone programme: changes of its variables, an accurate solve by Clarabel, and its form in CVXPY.

The programme is

    minimise    x' P x / 2 + q · x + constant
    subject to  b - A x  in a product of cones,

with `P`, `q`, `A` and `b` held as `quadratic`, `linear`, `matrix` and `offsets`. `z` is the multiplier of the cones.
"""

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby

import clarabel
import cvxpy as cp
import numpy as np
from scipy import sparse

from mcot_cvx.backends.clarabel import Cone, ConeData, solve_cones
from mcot_cvx.backends.cvxpy import canonical
from mcot_cvx.model.data import Array

_SOLVED = 1e-10  # an error at which another run could gain little
# Clarabel is run until it can do no better, and the error of its point is then measured here.
_SETTINGS = {
    "tol_gap_abs": 1e-13,
    "tol_gap_rel": 1e-13,
    "tol_feas": 1e-13,
    "chordal_decomposition_enable": False,
    "max_iter": 100,
}
_FIRST_RUN = {"tol_feas": 1e-4}  # Clarabel's own residual rests on its slacks: see `ConeForm._measured`
_RETRIES = [
    {"max_step_fraction": 0.8, "equilibrate_enable": False, "min_switch_step_length": 1e-3},
    {"max_step_fraction": 0.9, "static_regularization_constant": 1e-10, "min_switch_step_length": 1e-3},
]


@dataclass(frozen=True, eq=False)
class ConeSolution:
    status: str
    x: Array
    z: Array
    gap: float
    error: float  # the largest of the gap and the residuals, each relative


@dataclass(frozen=True, eq=False)
class ConeForm(ConeData):
    """The data of a cone programme, with what the solvers do to it."""

    @classmethod
    def of(cls, objective: cp.Expression, constraints: list[cp.Constraint], first: cp.Variable) -> "ConeForm":
        """CVXPY's canonical form, with the entries of the variable `first` at the start of `x`."""
        return cls(**vars(canonical(objective, constraints, first)))

    @property
    def is_linear(self) -> bool:
        return not self.quadratic.count_nonzero() and all(cone.kind in ("zero", "nonneg") for cone in self.cones)

    def spans(self) -> Iterator[tuple[Cone, slice]]:
        """Each cone, and its rows."""
        first = 0
        for cone in self.cones:
            yield cone, slice(first, first + cone.size)
            first += cone.size

    @cached_property
    def _runs(self) -> list[tuple[Cone, slice]]:
        """Each run of equal cones, and all of its rows."""
        runs = []
        first = 0
        for cone, run in groupby(self.cones):
            rows = cone.size * len(list(run))
            if rows:
                runs.append((cone, slice(first, first + rows)))
            first += rows
        return runs

    def onto_duals(self) -> sparse.csr_array:
        """The matrix that maps the cones onto their duals. The zero cone's dual is all of space."""
        blocks = [sparse.eye_array(0)]
        for cone, span in self._runs:
            count = (span.stop - span.start) // cone.size
            blocks.append(sparse.kron(sparse.eye_array(count), _onto_dual(cone), format="coo"))
        return sparse.block_diag(blocks, format="csr")

    def objective(self, x: Array) -> float:
        return float(x @ (self.quadratic @ x) / 2 + self.linear @ x + self.constant)

    def counted_from(self, origin: Array) -> "ConeForm":
        """The same programme in the variables `x - origin`."""
        return replace(
            self,
            linear=self.linear + self.quadratic @ origin,
            constant=self.objective(origin),
            offsets=self.offsets - self.matrix @ origin,
        )

    def in_units(self, units: Array) -> "ConeForm":
        """The same programme in the variables `x / units`."""
        scaling = sparse.diags_array(units)
        return replace(
            self,
            quadratic=sparse.csr_array(scaling @ self.quadratic @ scaling),
            linear=units * self.linear,
            matrix=sparse.csr_array(self.matrix @ scaling),
        )

    def for_cvxpy(self, x: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
        """The objective, less its constant, and the constraints."""
        constraints = []
        for cone, span in self._runs:
            members = self.offsets[span] - self.matrix[span] @ x
            constraints += _membership(cone, cp.reshape(members, (-1, cone.size), order="C"))
        objective = self.linear @ x
        curved = np.flatnonzero(self.quadratic.diagonal())
        if len(curved):
            objective += cp.quad_form(x[curved], self.quadratic[curved][:, curved], assume_PSD=True) / 2
        return objective, constraints

    def solve(self, enough: float = _SOLVED, seconds: float = np.inf, **first_settings: float) -> ConeSolution:
        """The best of a few runs of Clarabel, which end at the first with an error of at most `enough`."""
        deadline = time.perf_counter() + seconds
        runs = []
        for changes in [_FIRST_RUN | first_settings, *_RETRIES]:
            settings = _SETTINGS | changes | {"time_limit": max(deadline - time.perf_counter(), 0.0)}
            found = solve_cones(self.quadratic, self.linear, self.matrix, self.offsets, self.cones, settings)
            runs.append(self._measured(found))
            if runs[-1].error <= enough or time.perf_counter() >= deadline:
                break
        return min(runs, key=lambda run: run.error)

    def _measured(self, found: clarabel.DefaultSolution | None) -> ConeSolution:
        """Clarabel's slacks lose their digits near the boundary of a cone while `x` gains, so `x` is tested itself."""
        if found is None:
            return ConeSolution("Panic", np.zeros(len(self.linear)), np.zeros(len(self.offsets)), np.inf, np.inf)
        x = np.array(found.x)
        z = np.array(found.z)
        status = str(found.status)
        figures = np.concatenate([x, z, [found.obj_val, found.obj_val_dual, found.r_dual]])
        if "Infeasible" in status or not np.isfinite(figures).all():
            return ConeSolution(status, x, z, np.inf, np.inf)
        slack = self.offsets - self.matrix @ x
        drift = np.abs(slack - found.s)  # Clarabel's own slacks are in the cones, so this bounds the distance too
        outside = 0.0
        for cone, span in self._runs:
            excess = _excess(cone, slack[span].reshape(-1, cone.size))
            outside = max(outside, min(excess, drift[span].max()))
        gap = abs(found.obj_val - found.obj_val_dual)
        relative_gap = gap / max(1.0, abs(found.obj_val))
        primal_residual = outside / max(1.0, np.abs(x).max())
        return ConeSolution(status, x, z, gap, max(relative_gap, primal_residual, found.r_dual))


def _onto_dual(cone: Cone) -> sparse.sparray:
    if cone.kind == "exp":
        return sparse.coo_array([[0.0, -1.0, 0.0], [-1.0, -1.0, 0.0], [0.0, 0.0, 1.0]])
    if cone.kind == "power":
        return sparse.diags_array([*cone.powers, 1.0])
    return sparse.eye_array(cone.size)


def _excess(cone: Cone, members: Array) -> float:
    """About how far the worst row of `members` is from the cone; infinite where that is not cheap to say."""
    if cone.kind == "zero":
        return float(np.abs(members).max())
    if cone.kind == "nonneg":
        return float(-members.min())
    if cone.kind == "soc":
        return float((np.linalg.norm(members[:, 1:], axis=1) - members[:, 0]).max())
    if cone.kind == "psd":
        rows, columns = np.tril_indices(cone.order)
        lower = np.zeros((len(members), cone.order, cone.order))
        lower[:, rows, columns] = members / np.where(rows == columns, 1, np.sqrt(2))
        return float(-np.linalg.eigvalsh(lower).min())
    return np.inf


def _membership(cone: Cone, members: cp.Expression) -> list[cp.Constraint]:
    """Constraints that put each row of `members` in the cone."""
    if cone.kind == "zero":
        return [members == 0]
    if cone.kind == "nonneg":
        return [members >= 0]
    if cone.kind == "soc":
        return [cp.SOC(members[:, 0], members[:, 1:], axis=1)]
    if cone.kind == "exp":
        return [cp.ExpCone(members[:, 0], members[:, 1], members[:, 2])]
    if cone.kind == "power":
        return [cp.PowCone3D(members[:, 0], members[:, 1], members[:, 2], cone.powers[0])]
    order = cone.order
    rows, columns = np.tril_indices(order)
    places = (rows * order + columns, np.arange(cone.size))
    # CVXPY constrains the symmetric part, which halves the entries off the diagonal.
    unpack = sparse.csr_array((np.where(rows == columns, 1, np.sqrt(2)), places), shape=(order**2, cone.size))
    return [cp.reshape(unpack @ member, (order, order), order="C") >> 0 for member in members]
