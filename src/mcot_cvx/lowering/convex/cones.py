"""A small problem in cone form: as matrices for Clarabel, or as CVXPY constraints."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby

import clarabel
import cvxpy as cp
import numpy as np
from scipy import sparse

from mcot_cvx.backends.clarabel import solve_cones
from mcot_cvx.backends.cvxpy import canonical
from mcot_cvx.model.data import Array

_SOLVED = 1e-10  # an error at which another run could gain little
# Clarabel is run until it can do no better, and `ConeForm._checked` then says how good that is.
_EXACT = {
    **dict.fromkeys(["tol_gap_abs", "tol_gap_rel"], 1e-13),
    "tol_feas": 1e-13,
    "chordal_decomposition_enable": False,
    "max_iter": 100,
}
_RETRIES = [
    {"tol_feas": 1e-4},
    {"max_step_fraction": 0.8, "equilibrate_enable": False, "min_switch_step_length": 1e-3},
    {"max_step_fraction": 0.9, "static_regularization_constant": 1e-10, "min_switch_step_length": 1e-3},
]


@dataclass(frozen=True)
class Cone:
    """`kind` is "zero", "nonneg", "soc", "psd" (its upper triangle by columns), "exp" or "power"."""

    kind: str
    size: int
    powers: tuple[float, ...] = ()  # of a power cone's first two entries

    @property
    def triangle(self) -> tuple[Array, Array]:
        return np.tril_indices(int(np.sqrt(2 * self.size)))

    def for_clarabel(self) -> object:
        if self.kind == "power":
            return clarabel.PowerConeT(self.powers[0])
        if self.kind == "psd":
            return clarabel.PSDTriangleConeT(int(np.sqrt(2 * self.size)))
        sized = {"zero": clarabel.ZeroConeT, "nonneg": clarabel.NonnegativeConeT, "soc": clarabel.SecondOrderConeT}
        return clarabel.ExponentialConeT() if self.kind == "exp" else sized[self.kind](self.size)

    def onto_dual(self) -> sparse.sparray:
        """The matrix that maps this cone onto its dual. The zero cone's dual is all of space."""
        if self.kind == "exp":
            return sparse.coo_array([[0.0, -1.0, 0.0], [-1.0, -1.0, 0.0], [0.0, 0.0, 1.0]])
        return sparse.diags_array([*self.powers, 1.0]) if self.powers else sparse.eye_array(self.size)

    def excess(self, members: Array) -> float:
        """About how far the worst row of `members` is from this cone; infinite where that is not cheap to say."""
        if self.kind in ("zero", "nonneg"):
            return float(np.abs(members).max() if self.kind == "zero" else -members.min())
        if self.kind == "soc":
            return float((np.linalg.norm(members[:, 1:], axis=1) - members[:, 0]).max())
        if self.kind != "psd":
            return np.inf
        first, second = self.triangle
        lower = np.zeros((len(members), first[-1] + 1, first[-1] + 1))
        lower[:, first, second] = members / np.where(first == second, 1, np.sqrt(2))
        return float(-np.linalg.eigvalsh(lower).min())

    def for_cvxpy(self, members: cp.Expression) -> list[cp.Constraint]:
        """Constraints that put each row of `members` in this cone."""
        if self.kind in ("zero", "nonneg"):
            return [members == 0 if self.kind == "zero" else members >= 0]
        if self.kind == "soc":
            return [cp.SOC(members[:, 0], members[:, 1:], axis=1)]
        if self.kind == "exp":
            return [cp.ExpCone(members[:, 0], members[:, 1], members[:, 2])]
        if self.kind == "power":
            return [cp.PowCone3D(members[:, 0], members[:, 1], members[:, 2], self.powers[0])]
        first, second = self.triangle
        order = first[-1] + 1
        places = (first * order + second, np.arange(self.size))
        # CVXPY constrains the symmetric part, which halves the entries off the diagonal.
        unpack = sparse.csr_array((np.where(first == second, 1, np.sqrt(2)), places), shape=(order**2, self.size))
        return [cp.reshape(unpack @ member, (order, order), order="C") >> 0 for member in members]


@dataclass(frozen=True, eq=False)
class Found:
    status: str
    x: Array
    z: Array
    gap: float
    error: float  # the largest of the gap and the residuals, each relative


@dataclass(frozen=True, eq=False)
class ConeForm:
    """Minimise `x' quadratic x / 2 + linear · x + constant` with `offsets - matrix @ x` in `cones`."""

    quadratic: sparse.sparray
    linear: Array
    constant: float
    matrix: sparse.sparray
    offsets: Array
    cones: list[Cone]

    @classmethod
    def of(cls, objective: cp.Expression, constraints: list[cp.Constraint], first: cp.Variable) -> "ConeForm":
        """CVXPY's canonical form, with the entries of the variable `first` at the start of `x`."""
        data = canonical(objective, constraints, first)
        sizes = data.cones
        cones = [Cone("zero", sizes.zero), Cone("nonneg", sizes.nonneg)]
        cones += [Cone("soc", length) for length in sizes.soc]
        cones += [Cone("psd", order * (order + 1) // 2) for order in sizes.psd]
        cones += [Cone("exp", 3)] * sizes.exp
        cones += [Cone("power", 3, (power, 1 - power)) for power in sizes.power]
        cones = [cone for cone in cones if cone.size]
        return cls(data.quadratic, data.linear, data.constant, data.matrix, data.offsets, cones)

    @property
    def is_linear(self) -> bool:
        return not self.quadratic.count_nonzero() and all(cone.kind in ("zero", "nonneg") for cone in self.cones)

    def spans(self) -> Iterator[tuple[Cone, slice]]:
        first = 0
        for cone in self.cones:
            yield cone, slice(first, first + cone.size)
            first += cone.size

    @cached_property
    def _runs(self) -> list[tuple[Cone, slice]]:
        """Each run of equal cones, and all of its rows."""
        runs = [(cone, [span for _, span in run]) for cone, run in groupby(self.spans(), key=lambda pair: pair[0])]
        return [(cone, slice(spans[0].start, spans[-1].stop)) for cone, spans in runs if cone.size]

    def onto_duals(self) -> sparse.csr_array:
        """The matrix that maps the cones onto their duals."""
        blocks = [
            sparse.kron(sparse.eye_array((span.stop - span.start) // cone.size), cone.onto_dual(), format="coo")
            for cone, span in self._runs
        ]
        return sparse.block_diag([sparse.eye_array(0), *blocks], format="csr")

    def objective(self, x: Array) -> float:
        return float(x @ (self.quadratic @ x) / 2 + self.linear @ x + self.constant)

    def counted_from(self, origin: Array) -> "ConeForm":
        linear, offsets = self.linear + self.quadratic @ origin, self.offsets - self.matrix @ origin
        return replace(self, linear=linear, constant=self.objective(origin), offsets=offsets)

    def in_units(self, units: Array) -> "ConeForm":
        scaling = sparse.diags_array(units)
        quadratic, matrix = (
            sparse.csr_array(scaling @ self.quadratic @ scaling),
            sparse.csr_array(self.matrix @ scaling),
        )
        return replace(self, quadratic=quadratic, linear=units * self.linear, matrix=matrix)

    def for_cvxpy(self, x: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
        """The objective, less its constant, and the constraints."""
        constraints = []
        for cone, span in self._runs:
            members = self.offsets[span] - self.matrix[span] @ x
            constraints += cone.for_cvxpy(cp.reshape(members, (-1, cone.size), order="C"))
        objective = self.linear @ x
        if len(used := np.flatnonzero(self.quadratic.diagonal())):
            objective += cp.quad_form(x[used], self.quadratic[used][:, used], assume_PSD=True) / 2
        return objective, constraints

    def solve(self, enough: float = _SOLVED, seconds: float = np.inf, **first_settings: float) -> Found:
        """The best of a few runs of Clarabel, which end at the first with an error of at most `enough`."""
        deadline = time.perf_counter() + seconds
        cones = [cone.for_clarabel() for cone in self.cones]
        runs = []
        for retry in [_RETRIES[0] | first_settings, *_RETRIES[1:]]:
            settings = _EXACT | retry | {"time_limit": max(deadline - time.perf_counter(), 0.0)}
            found = solve_cones(self.quadratic, self.linear, self.matrix, self.offsets, cones, settings)
            runs.append(self._checked(found))
            if runs[-1].error <= enough or time.perf_counter() >= deadline:
                break
        return min(runs, key=lambda run: run.error)

    def _checked(self, found: clarabel.DefaultSolution | None) -> Found:
        """Clarabel's slacks lose their digits near the boundary of a cone while `x` gains, so `x` is tested itself."""
        if found is None:
            return Found("Panic", np.zeros(len(self.linear)), np.zeros(len(self.offsets)), np.inf, np.inf)
        x, z, status = np.array(found.x), np.array(found.z), str(found.status)
        figures = np.concatenate([x, z, [found.obj_val, found.obj_val_dual, found.r_dual]])
        if "Infeasible" in status or not np.isfinite(figures).all():
            return Found(status, x, z, np.inf, np.inf)
        slack, outside = self.offsets - self.matrix @ x, 0.0
        drift = np.abs(slack - found.s)
        for cone, span in self._runs:
            outside = max(outside, min(cone.excess(slack[span].reshape(-1, cone.size)), drift[span].max()))
        gap = abs(found.obj_val - found.obj_val_dual)
        errors = (gap / max(1.0, abs(found.obj_val)), outside / max(1.0, np.abs(x).max()), found.r_dual)
        return Found(status, x, z, gap, max(errors))
