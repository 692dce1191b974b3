"""Gradients by the adjoint: one solve with the covariance of the binding rows gives every derivative of one output.

For `L = E[g]`, with `A`, `C` and `K` as in `optimum`,

    u = (A C A' + K)^+ A Cov(f, g)

is the gradient in the bounds, and `backward` takes it on to the Parameters. The value needs no solve. Both tests of
whether a derivative exists are gradients too: that of a tie, and that of the slack of a weakly active row.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from mcot_cvx.analysis.backward import Cotangents, Dependence, PartName, covariances_with, stated_parts
from mcot_cvx.analysis.optimum import LEAK, SHARP, Optimum, limits_of, linearised, problem_behind, sharpened
from mcot_cvx.analysis.shifts import Columns, Entries, Shifts
from mcot_cvx.config import refusing_memory_errors, require_memory
from mcot_cvx.errors import ModelError
from mcot_cvx.lowering.answer import Answer
from mcot_cvx.lowering.program import Limits
from mcot_cvx.model.data import Array
from mcot_cvx.model.labels import size_of
from mcot_cvx.model.moment_values import filled_moment, means_in, parameters_in
from mcot_cvx.model.moments import Moment
from mcot_cvx.model.parameters import Values, parameters_inside
from mcot_cvx.model.parts import JointDeclaration
from mcot_cvx.problem import BaseProblem, declaration_of
from mcot_cvx.results.solution import Solution, record_of
from mcot_cvx.runtime import serial_blas
from mcot_cvx.spaces.kinds import plan_of
from mcot_cvx.spaces.parts.lowering import JointProgram

_USE = "sensitivity()"
_GOOD = 1e-8  # the tolerance of a plan that is only summed over
_PROBES = 2  # random combinations: each hides a share s of a vector with a chance of about s
_MOST_SUSPECTS = 50  # directions that are tried one by one, to name the culprit in an error
_FEW_SOLVES = 4
_SAME = 1e-4  # relative: responses on the two sides of a cone's edge that differ by less are one


@dataclass(frozen=True, eq=False)
class Outputs:
    """What is differentiated: the value, the plans and `weights · members`; or, with no weights, each member."""

    value: Mapping[PartName, float] = field(default_factory=dict)  # see `Cotangents`
    plans: Mapping[PartName, Array] = field(default_factory=dict)
    moments: Sequence[Moment] = ()  # with no Parameter in their features
    weights: Array | None = None

    @property
    def members(self) -> int:
        return sum(size_of(moment.indexes) for moment in self.moments)

    @property
    def count(self) -> int:
        return max(self.members, 1) if self.weights is None else 1

    @property
    def reads_plan(self) -> bool:
        return bool(self.moments or self.plans)


@refusing_memory_errors("The gradient")
def gradients(
    solution: Solution,
    names: Collection[str],
    *,
    value: float | Mapping[str, float] = 0.0,
    plan: Array | Mapping[str, Array] | None = None,
    moments: Sequence[tuple[Moment, Array]] = (),
) -> dict[str, Array]:
    """A vector-Jacobian product: for each named Parameter, the gradient of a weighted sum of the solution's figures.

    `value`, `plan` and the second of each pair in `moments` are the weights of the value, of the dense plan of mass 1
    and of that moment. For a Joint, `plan` maps the names of parts to theirs. So may `value`, if nothing is shared.
    """
    problem = problem_behind(solution, _USE)
    declaration = declaration_of(problem)
    stated = stated_parts(declaration)
    bound = [declaration.bind(moment, "A moment of the gradient") for moment, _ in moments]
    values = values_of(solution, bound)
    on_value: Mapping[PartName, float]
    if isinstance(value, Mapping):
        if not isinstance(declaration, JointDeclaration) or any(part.shared for part in declaration.parts.values()):
            raise ModelError("The value of a part has a gradient only in a Joint whose parts share nothing.")
        on_value = {name: weight / declaration.share(name) for name, weight in value.items()}
    else:
        on_value = dict.fromkeys(stated, value) if value else {}
    given = dict(plan.items()) if isinstance(plan, Mapping) else {None: plan}
    plans = {name: np.asarray(grid, dtype=float) for name, grid in given.items() if grid is not None}
    for name, grid in plans.items():
        part = stated.get(name)
        if part is None or part.choice.axes or grid.shape != (len(part.source), len(part.choice)):
            raise ModelError(f"The weights of a plan are rows × choices of one table, but these are {grid.shape}.")
    weights = np.concatenate([np.zeros(0), *(np.ravel(each) for _, each in moments)])
    outputs = Outputs(on_value, plans, [filled_moment(moment, values) for moment in bound], weights)
    names = list(names)
    if not names:
        return {}
    with serial_blas():
        limits = limits_of(solution, _USE)
        entries = Entries(Dependence(declaration, values, names, bound), values, names, None)
        answer = answer_for(problem, solution, limits, outputs.reads_plan, entries.moves_rows)
        found = rates_of(problem, limits, answer, entries, outputs)[0]
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in entries.shapes.values()])
    return {name: own.reshape(entries.shapes[name]) for name, own in zip(names, np.split(found, ends), strict=False)}


def values_of(solution: Solution, moments: Sequence[Moment]) -> Values:
    """Those of the solve, and of the Parameters that only these moments have."""
    own = parameters_in(*moments) + parameters_inside(*(mean.expression for mean in means_in(*moments)))
    return {**{each.name: each.value for each in own}, **record_of(solution).parameters}


def answer_for(problem: BaseProblem, solution: Solution, limits: Limits, reads_plan: bool, moves_rows: bool) -> Answer:
    """The solution, as sharp as this derivative needs it."""
    if problem.epsilon != 0:
        return sharpened(problem, solution, limits, SHARP if reads_plan or moves_rows else _GOOD)
    if reads_plan:
        raise ModelError(
            "At epsilon=0 the optimal plan need not be unique, so only the value has a derivative. Make epsilon "
            "positive, or use sweep()."
        )
    return record_of(solution).plan.answer


def rates_of(problem: BaseProblem, limits: Limits, answer: Answer, columns: Columns, outputs: Outputs) -> Array:
    """Outputs × columns."""
    require_memory(
        24.0 * outputs.count * columns.count, f"A table of {outputs.count:,} by {columns.count:,} derivatives"
    )
    # The cotangents of all rows' bounds, from the value. It falls by epsilon for a unit of a KL budget.
    shares = np.full(len(limits.bounds) + 1, outputs.value.get(None, 0.0))
    if isinstance(limits.program, JointProgram):
        for name, rows in limits.program.rows.items():
            shares[rows] = outputs.value.get(name, 0.0)
    of_value = (shares * np.append(-answer.multipliers, 1.0))[:, None]
    has_ties = columns.moves_rows and problem.epsilon != 0 and not limits.program.has_functions
    if not (outputs.reads_plan or has_ties):
        return columns.pulled(plan_of(limits.program, answer), Cotangents(of_value, value=outputs.value), None).T

    moments = [*outputs.moments, *columns.lagrangians] if outputs.reads_plan else []
    few_solves = min(outputs.count, columns.count) <= _FEW_SOLVES
    with linearised(problem, limits, answer, moments, few_solves) as optimum:
        try:
            return _Adjoint(optimum, columns, outputs).rates(of_value)
        except ModelError:
            if not optimum.covariance.could_be_dense:
                raise
    with linearised(problem, limits, answer, moments) as optimum:  # which refuses only what it must
        return _Adjoint(optimum, columns, outputs).rates(of_value)


class _Adjoint:
    def __init__(self, optimum: Optimum, columns: Columns, outputs: Outputs) -> None:
        self._optimum = optimum
        self._columns = columns
        self._outputs = outputs
        self._members = optimum.members[: outputs.members]
        self._drift = columns.drift(optimum) if outputs.reads_plan else None

    def rates(self, of_value: Array) -> Array:
        optimum = self._optimum
        columns = self._columns
        outputs = self._outputs
        if columns.moves_rows:
            self._refuse_ties()
        if not outputs.reads_plan:
            return columns.pulled(optimum.plan, Cotangents(of_value, value=outputs.value), None).T
        if not optimum.is_held.all():
            self._refuse_kinks()
        is_forward = isinstance(columns, Shifts) and 1 < outputs.count >= columns.count
        if is_forward:
            weights = _probes(outputs.members)
        else:
            weights = np.eye(outputs.members) if outputs.weights is None else outputs.weights[:, None]
        if not is_forward or optimum.stiffer is not None:
            features = self._members.T @ weights
            moves = optimum.covariance.times(features)
            if outputs.plans:
                moves += covariances_with(optimum.plan, outputs.plans)[:, None]
            found = self._projected(moves)
        if isinstance(columns, Shifts) and is_forward:
            return self._forward(columns)
        residual = features - optimum.active.T @ found
        cotangents = Cotangents(of_value + optimum.picks.T @ found, residual, weights, outputs.value, outputs.plans)
        return columns.pulled(optimum.plan, cotangents, self._drift).T

    def _projected(self, moves: Array) -> Array:
        """`u` on the binding rows, from the features' covariances with the outputs."""
        optimum = self._optimum
        found = optimum.solve(optimum.active @ moves)
        stiffer = optimum.stiffer
        if stiffer is None:
            return found
        right = stiffer.active @ moves
        other = stiffer.solve(right)
        apart = (stiffer.picks.T @ other - optimum.picks.T @ found) * optimum.sizes[:, None]
        if not self._columns.moves_rows:  # then only the plan's response counts, which ties leave alone
            apart = optimum.covariance.times(stiffer.active.T @ other - optimum.active.T @ found)
            apart = stiffer.active @ apart
            other = right
        if (np.abs(apart).max(axis=0, initial=0) > _SAME * np.abs(other).max(axis=0, initial=0)).any():
            titles = " or ".join(entry.title for entry in optimum.requirements if entry.function is not None)
            reason = f"the plan has a kink at {titles}, on the edge between two of its pieces"
            way_out = "Move it a little to the side that you mean, and solve again."
            raise self._columns.refusal(np.ones(self._columns.count, bool), reason, way_out)
        return found

    def _forward(self, shifts: Shifts) -> Array:
        """By one solve for each column."""
        optimum = self._optimum
        drift = 0.0 if self._drift is None else self._drift
        moves = optimum.picks @ shifts.bounds.toarray()
        if self._drift is not None:
            moves += optimum.active @ self._drift
        rates = self._members @ (optimum.covariance.times(optimum.active.T @ optimum.solve(moves)) - drift)
        return rates if shifts.constants is None else rates + shifts.constants

    def _speeds(self, rows: Array, with_plan: bool) -> Array:
        """How fast each column opens some combinations of the binding rows, under this plan or with its response."""
        optimum = self._optimum
        residual = -(optimum.active.T @ rows) if with_plan else None
        return self._columns.pulled(optimum.plan, Cotangents(optimum.picks.T @ rows, residual), self._drift)

    def _moved(self, rows: Array, with_plan: bool) -> tuple[Array, Array]:
        """Which columns move any of these combinations, and the combination that the first of those moves most."""
        mixed = rows if rows.shape[1] <= _PROBES else rows @ _probes(rows.shape[1])
        speeds = np.abs(self._speeds(np.hstack([mixed, _probes(len(rows))]), with_plan))
        is_moved = speeds[:, :-_PROBES].max(axis=1) > LEAK * speeds[:, -_PROBES:].max(axis=1)
        if not is_moved.any() or (rows.shape[1] > _MOST_SUSPECTS and not isinstance(self._columns, Shifts)):
            return is_moved, mixed[:, 0]
        return is_moved, rows @ self._speeds(rows, with_plan)[is_moved.argmax()]

    def _refuse_ties(self) -> None:
        """Raise if the plan cannot follow the bounds."""
        flat = self._optimum.flat()
        if not (np.abs(flat) > LEAK / 10).any():
            return
        is_stuck, tie = self._moved(flat, with_plan=False)
        if is_stuck.any():
            reason = (
                f"the plan cannot follow it both ways, within rounding, because of {self._optimum.names(tie)}. "
                "Dependent constraints are tied there, or a bound is on the edge of the feasible set"
            )
            way_out = "Move tied bounds together, with direction= or a shared Parameter."
            raise self._columns.refusal(is_stuck, reason, way_out)

    def _refuse_kinks(self) -> None:
        """A weakly active row that is moved off its bound binds on one side only: a kink in whatever it tilts."""
        optimum = self._optimum
        covariance = optimum.covariance
        is_weak = ~optimum.is_held
        probes = covariance.probes(int(is_weak.sum()))
        rows = np.zeros((len(is_weak), probes.shape[1]))
        rows[is_weak] = probes
        rows -= optimum.solve(optimum.active @ covariance.times(optimum.active.T @ rows))
        variances = covariance.variances(optimum.active[is_weak]) @ probes**2
        scale = np.sqrt(np.outer(covariance.variances(self._members), variances))
        is_felt = (np.abs(self._members @ covariance.times(optimum.active.T @ rows)) > LEAK * scale) & (scale > 0)
        if self._outputs.weights is not None:
            is_felt = is_felt[self._outputs.weights != 0]
        if not (is_felt.any() or (self._outputs.plans and variances.any())):
            return
        is_kinked, culprits = self._moved(rows, with_plan=True)
        if is_kinked.any():
            reason = (
                f"the plan has a kink at {optimum.names(culprits * is_weak)}, weakly active: on the point of binding"
            )
            way_out = "Move that bound a little to the side that you mean, and solve again."
            raise self._columns.refusal(is_kinked, reason, way_out)


def _probes(count: int) -> Array:
    """Seeded random columns, with no entry near zero."""
    draws = np.random.default_rng(0).uniform(-1, 1, (count, _PROBES))
    return draws + np.sign(draws)
