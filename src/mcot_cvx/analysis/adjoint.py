"""Gradients by the adjoint: one solve with the covariance of the binding rows gives every derivative of one output.

For `L = E[g]`, with `A`, `C` and `K` as in `optimum`,

    u = (A C A' + K)^+ A Cov(f, g)

is the gradient in the bounds, and `backward` takes it on to the Parameters. The value needs no solve. Both tests of
whether a derivative exists are gradients too: that of a tie, and that of the slack of a weakly active row.
"""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial

import numpy as np

from mcot_cvx.analysis.backward import (
    Cotangents,
    Dependence,
    Offset,
    PartName,
    Scores,
    covariances_with,
    moving_means,
    parts_of,
    stated_parts,
    weighted_means,
)
from mcot_cvx.analysis.optimum import LEAK, Optimum, limits_of, linearised, problem_behind, sharpened
from mcot_cvx.analysis.shifts import Columns, Entries, Shifts, to_first_order
from mcot_cvx.config import refusing_memory_errors, require_memory
from mcot_cvx.errors import ModelError
from mcot_cvx.lowering.answer import Answer
from mcot_cvx.lowering.features import scale_of
from mcot_cvx.lowering.gibbs import Tilt
from mcot_cvx.lowering.merging import smallest
from mcot_cvx.lowering.program import Limits
from mcot_cvx.lowering.sites import Term
from mcot_cvx.model.data import Array
from mcot_cvx.model.labels import size_of
from mcot_cvx.model.moment_values import filled_moment, means_in, parameters_in, parameters_in_features
from mcot_cvx.model.moments import Moment
from mcot_cvx.model.parameters import Values
from mcot_cvx.model.parts import JointDeclaration
from mcot_cvx.problem import BaseProblem, declaration_of
from mcot_cvx.results.plan import Plan
from mcot_cvx.results.solution import Solution, record_of
from mcot_cvx.runtime import serial_blas
from mcot_cvx.spaces.kinds import plan_of, tilted_sums
from mcot_cvx.spaces.parts.lowering import JointProgram

_USE = "sensitivity()"
_GOOD = 1e-8  # the tolerance of a plan that is only summed over
_PROBES = 2  # random combinations: each hides a share s of a vector with a chance of about s
_MOST_SUSPECTS = 50  # directions that are tried one by one, to name the culprit in an error
_FEW_SOLVES = 4
_FEW_FEATURES = 8  # which are quicker to evaluate on every cell than to lower
_COSTLESS = 1e50  # an epsilon beside which no cost counts, so that the plan is the reference
_NO_SPREAD = 1e-9  # the variance of a combination of rows of size 1 that counts as none
_SAME = 1e-4  # relative: responses on the two sides of a cone's edge that differ by less are one


@dataclass(frozen=True, eq=False)
class Outputs:
    """What is differentiated: the value, the scores and `weights · members`; or, with no weights, each member."""

    value: Mapping[PartName, float] = field(default_factory=dict)  # see `Cotangents`
    scores: Scores = field(default_factory=dict)
    moments: Sequence[Moment] = ()  # with no Parameter in their features
    weights: Array | None = None
    keeps_identities: bool = False  # whether only such moves count as keep them: see `_are_identities`

    @property
    def members(self) -> int:
        return sum(size_of(moment.indexes) for moment in self.moments)

    @property
    def count(self) -> int:
        return max(self.members, 1) if self.weights is None else 1

    @property
    def reads_plan(self) -> bool:
        return bool(self.moments or self.scores)

    def on_cells(self, plan: Plan) -> "Outputs":
        """With one sum of a few new features as scores, where that spares lowering the problem again."""
        if self.count > 1 or all(map(plan.program.recipe.features.covers, self.moments)):
            return self
        parts = parts_of(plan)
        means = means_in(*self.moments)
        for mean in means:
            part = parts[mean.part]
            if not part.has_cells or part.plan.program.declaration.choice.axes:
                return self
        if sum(size_of(mean.expression.indexes) for mean in means) > _FEW_FEATURES * len({m.part for m in means}):
            return self
        scores = {name: list(own) for name, own in self.scores.items()}
        weights = np.ones(1) if self.weights is None else self.weights
        for mean, slopes in weighted_means(self.moments, weights[None], means):
            source = parts[mean.part].plan.program.declaration.source
            scores.setdefault(mean.part, []).append(Term(mean, slopes * scale_of(mean, source)))
        return replace(self, scores=scores, moments=(), weights=weights)


@refusing_memory_errors("The gradient")
def gradients(
    solution: Solution,
    names: Collection[str],
    *,
    value: float | Mapping[str, float] = 0.0,
    plan: Array | Mapping[str, Array] | None = None,
    moments: Sequence[tuple[Moment, Array]] = (),
    stays_feasible: bool = False,
) -> dict[str, Array]:
    """A vector-Jacobian product: for each named Parameter, the gradient of a weighted sum of the solution's figures.

    `value`, `plan` and the second of each pair in `moments` are the weights of the value, of the dense plan of mass 1
    and of that moment. For a Joint, `plan` maps the names of parts to theirs. So may `value`, if nothing is shared.

    With `stays_feasible`, the caller will move bounds only as every plan requires, so that a marginal keeps its sum.
    The gradient is then right for all such moves, where it would otherwise be refused.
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
    names = list(names)
    if not names:
        return {}
    with serial_blas():
        solved = Solved.of(solution, bool(bound or plans))
        bound = [to_first_order(moment, solved.plan, values) for moment in bound]
        scores = {name: [grid] for name, grid in plans.items()}
        outputs = Outputs(on_value, scores, [filled_moment(moment, values) for moment in bound], weights)
        dependence = Dependence(declaration, values, names, bound)
        moves_bounds_only = all(isinstance(mean, Offset) for mean in moving_means(dependence.sides))
        outputs = replace(outputs, keeps_identities=stays_feasible and moves_bounds_only)
        entries = Entries(dependence, values, names, None)
        found = rates_of(solved, entries, outputs)[0]
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in entries.shapes.values()])
    return {name: own.reshape(entries.shapes[name]) for name, own in zip(names, np.split(found, ends), strict=False)}


def values_of(solution: Solution, moments: Sequence[Moment]) -> Values:
    """Those of the solve, and of the Parameters that only these moments have."""
    own = parameters_in(*moments) + parameters_in_features(*moments)
    return {**{each.name: each.value for each in own}, **record_of(solution).parameters}


@dataclass(frozen=True, eq=False)
class Solved:
    """A solution, lowered, with a plan that is good enough to sum over."""

    problem: BaseProblem
    solution: Solution
    limits: Limits
    answer: Answer

    @classmethod
    def of(cls, solution: Solution, reads_plan: bool) -> "Solved":
        problem = problem_behind(solution, _USE)
        limits = limits_of(solution, _USE)
        if problem.epsilon != 0:
            return cls(problem, solution, limits, sharpened(problem, solution, limits, _GOOD))
        if reads_plan:
            raise ModelError(
                "At epsilon=0 the optimal plan need not be unique, so only the value has a derivative. Make epsilon "
                "positive, or use sweep()."
            )
        return cls(problem, solution, limits, record_of(solution).plan.answer)

    @cached_property
    def plan(self) -> Plan:
        return plan_of(self.limits.program, self.answer)

    def sharp(self) -> "Solved":
        if self.problem.epsilon == 0:
            return self
        return replace(self, answer=sharpened(self.problem, self.solution, self.limits, start=self.answer))

    def of_value(self, outputs: Outputs) -> Cotangents:
        """Those of the value alone. It falls by epsilon for a unit of a KL budget."""
        program = self.limits.program
        shares = np.full(len(self.limits.bounds) + 1, outputs.value.get(None, 0.0))
        if isinstance(program, JointProgram):
            for name, rows in program.rows.items():
                shares[rows] = outputs.value.get(name, 0.0)
        return Cotangents((shares * np.append(-self.answer.multipliers, 1.0))[:, None], value=outputs.value)


def rates_of(solved: Solved, columns: Columns, outputs: Outputs) -> Array:
    """Outputs × columns.

    The first attempt takes the solution as it is, and writes out no more than it must. Whatever it leaves in doubt, or
    refuses, is decided on a sharpened solution with the features of the moments and, if it fits, a dense covariance.
    """
    size = 24.0 * outputs.count * columns.count
    require_memory(size, f"A table of {outputs.count:,} by {columns.count:,} derivatives")
    problem = solved.problem
    limits = solved.limits
    has_ties = columns.moves_rows and problem.epsilon != 0 and not limits.program.has_functions
    if not (outputs.reads_plan or has_ties):
        return columns.pulled(solved.plan, solved.of_value(outputs), lambda: None).T
    lagrangians = columns.lagrangians if outputs.reads_plan else ()
    quick = outputs.on_cells(solved.plan) if columns.takes_scores else outputs
    few_solves = min(outputs.count, columns.count) <= _FEW_SOLVES
    with (
        suppress(ModelError),
        linearised(problem, limits, solved.answer, [*quick.moments, *lagrangians], few_solves) as optimum,
    ):
        if optimum.is_settled():
            return _Adjoint(optimum, columns, quick).rates(solved.of_value(outputs))
    solved = solved.sharp()
    for is_structured in (few_solves, False):
        with linearised(problem, limits, solved.answer, [*outputs.moments, *lagrangians], is_structured) as optimum:
            try:
                return _Adjoint(optimum, columns, outputs).rates(solved.of_value(outputs))
            except ModelError:
                if not optimum.covariance.could_be_dense:
                    raise
    raise AssertionError("The second covariance is dense.")


class _Adjoint:
    def __init__(self, optimum: Optimum, columns: Columns, outputs: Outputs) -> None:
        self._optimum = optimum
        self._columns = columns
        self._outputs = outputs
        self._members = optimum.members[: outputs.members]
        self._drift = cache(partial(columns.drift, optimum))

    def rates(self, of_value: Cotangents) -> Array:
        optimum = self._optimum
        columns = self._columns
        outputs = self._outputs
        if columns.moves_rows:
            self._refuse_ties()
        if not outputs.reads_plan:
            return columns.pulled(optimum.plan, of_value, self._drift).T
        if not optimum.is_held.all():
            self._refuse_kinks()
        if isinstance(columns, Shifts) and 1 < outputs.count >= columns.count:
            if optimum.stiffer is not None:
                self._projected(optimum.covariance.times(self._members.T @ _probes(outputs.members)))
            return self._forward(columns)
        weights = np.eye(outputs.members) if outputs.weights is None else outputs.weights[:, None]
        features = self._members.T @ weights[: outputs.members]
        moves = optimum.covariance.times(features)
        if outputs.scores:
            moves += covariances_with(optimum.plan, outputs.scores)[:, None]
        found = self._projected(moves)
        projection = optimum.active.T @ found
        bounds = of_value.bounds + optimum.picks.T @ found
        response = self._response(moves, projection)
        cotangents = Cotangents(bounds, features - projection, weights, outputs.value, outputs.scores, response)
        return columns.pulled(optimum.plan, cotangents, self._drift).T

    def _response(self, moves: Array | float, projection: Array) -> Array | None:
        if not self._columns.needs_response:
            return None
        return (self._optimum.covariance.times(projection) - moves) / self._optimum.plan.answer.epsilon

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
        drift = self._drift()
        moves = optimum.picks @ shifts.bounds.toarray()
        if drift is None:
            drift = np.zeros(())
        else:
            moves += optimum.active @ drift
        rates = self._members @ (optimum.covariance.times(optimum.active.T @ optimum.solve(moves)) - drift)
        return rates if shifts.constants is None else rates + shifts.constants

    def _speeds(self, rows: Array, with_plan: bool) -> Array:
        """How fast each column opens some combinations of the binding rows, under this plan or with its response."""
        optimum = self._optimum
        cotangents = Cotangents(optimum.picks.T @ rows)
        if with_plan:
            projection = optimum.active.T @ rows
            cotangents = replace(cotangents, residual=-projection, response=self._response(0.0, projection))
        return self._columns.pulled(optimum.plan, cotangents, self._drift)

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
        if self._outputs.keeps_identities and self._are_identities(flat):
            return
        is_stuck, tie = self._moved(flat, with_plan=False)
        if is_stuck.any():
            reason = (
                f"the plan cannot follow it both ways, within rounding, because of {self._optimum.names(tie)}. "
                "Dependent constraints are tied there, or a bound is on the edge of the feasible set"
            )
            way_out = "Move tied bounds together, with direction= or a shared Parameter."
            raise self._columns.refusal(is_stuck, reason, way_out)

    def _are_identities(self, flat: Array) -> bool:
        """Whether these ties are among hard equalities and hold for every plan, as a marginal's sum does.

        A bound on the edge of the feasible set is a tie for this plan only. The reference tells them apart: a tilt
        along an identity leaves it as it is.
        """
        optimum = self._optimum
        program = smallest(optimum.plan.program)
        mixed = flat @ _probes(flat.shape[1])
        mixed /= np.abs(mixed).max(axis=0)
        count = len(optimum.sizes) - 1
        is_fixed = np.append((program.is_equality & (program.prices == np.inf))[:count], False)
        if (np.abs(optimum.picks.T @ mixed) * optimum.sizes[:, None] > LEAK)[~is_fixed].any():
            return False

        def means(coefficients: Array) -> Array:
            return program.population.sum(tilted_sums, Tilt(_COSTLESS * coefficients, _COSTLESS), False).means

        directions = (optimum.active.T @ mixed).T
        untilted = means(0 * directions[0])
        return all(abs(each @ (means(each) - untilted)) <= _NO_SPREAD for each in directions)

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
        if not (is_felt.any() or (self._outputs.scores and variances.any())):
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
