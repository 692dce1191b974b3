"""One search for an assignment: the linear programme, its bound as the certificate computes it, and the search."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pkgutil import resolve_name

import numpy as np

from mcot_cvx.certificate.evaluation import Evaluator
from mcot_cvx.certificate.feasibility import Curved
from mcot_cvx.certificate.lagrangian import Lagrangian, farkas_check
from mcot_cvx.certificate.moments import ROUNDING
from mcot_cvx.certificate.sums import within
from mcot_cvx.errors import InfeasibleError, NotConvergedError
from mcot_cvx.linear.assignment.incumbent import Incumbent
from mcot_cvx.linear.assignment.pool import Pool
from mcot_cvx.linear.assignment.rows import Rows
from mcot_cvx.linear.assignment.search import Search
from mcot_cvx.linear.exact.master import Master
from mcot_cvx.linear.exact.solve import VertexKernel, solve_exact
from mcot_cvx.linear.feasibility.explain import explain
from mcot_cvx.lowering.answer import Infeasible
from mcot_cvx.lowering.bans import Bans
from mcot_cvx.lowering.program import Limits, Program
from mcot_cvx.model.convex import with_domains
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.labels import shape_of
from mcot_cvx.model.parameters import Values
from mcot_cvx.options import Options
from mcot_cvx.spaces.kinds import statement_for

_CUTS = "mcot_cvx.linear.assignment.cuts:Cuts"  # imported on use, because it loads CVXPY
_ROUNDS = 1  # of the search by default. Each further one has twice the effort of the last
_ROUNDS_FOR_A_GAP = 3  # where the caller names one, and no time limit
_LINEAR_SHARE = 0.8  # of the time, for the linear programme. Without the certificate its multipliers are of no use
_GRACE = 1.0  # seconds that the certificate gets even when the time is up
_LATE = (
    "No assignment was found within time_limit: the certificate had not been through all the cells. "
    "Give it more time with time_limit=."
)


@dataclass(frozen=True, eq=False)
class Attempt:
    """A search that has ended, with an assignment in `best` or without."""

    best: Incumbent
    search: Search
    pool: Pool
    evaluator: Evaluator
    limits: Limits
    can_split: bool  # whether the linear programme met the constraints

    @classmethod
    def of(
        cls,
        declaration: Declaration,
        program: Program,
        values: Values,
        gap: float | None,
        options: Options,
        bans: Bans | None = None,
        is_patient: bool = True,
    ) -> "Attempt":
        """Raises an `InfeasibleError` if it is proved that split rows cannot meet the constraints either.

        With `bans`, small costs are not told apart where a huge one is paid.
        Unless `is_patient`, a time limit does not make it search longer than it would without one.
        """
        limits = program.limits(values)
        multipliers, vertex, can_split = _linear_optimum(declaration, limits, values, options)
        try:
            master = Master.of(limits, options)
        except Infeasible:
            raise NotConvergedError("No assignment was found: the convex sets seem to be empty.") from None
        scaled = np.clip((multipliers * limits.scale)[limits.is_live], master.floor, master.price)
        with within(max(options.seconds_left(), _GRACE), _LATE):
            evaluator = Evaluator(statement_for(declaration, values), _by_name(limits, scaled))
        lagrangian = evaluator.lagrangian
        bound = lagrangian.sums.least_cost + lagrangian.bound - lagrangian.arithmetic_error
        if not np.isfinite(bound):
            raise NotConvergedError("No assignment was found: the linear programme gave no bound that could be proved.")

        rng = np.random.default_rng(options.seed or 0)
        pool = Pool.of(master, vertex, scaled @ master.matrix, rng)
        shape = (len(declaration.source), *shape_of(declaration.choice.axes))
        best = Incumbent(
            lambda paths: evaluator(pool.choices[paths].reshape(shape)),
            bound,
            program.summary.least_cost,
            min(program.small_cost, lagrangian.small_value),
            gap,
            options,
            None if bans is None else bans.drowns,
        )
        rows = Rows.of(master, scaled, pool)
        if master.convex is None:
            search = Search(pool, rows, None, None, best, rng)
        else:
            cuts = resolve_name(_CUTS)(master, rows, pool.plan_totals())
            search = Search(pool, rows, cuts, _Floor(lagrangian, limits, best), best, rng)
        search.run(_ROUNDS if gap is None else _ROUNDS_FOR_A_GAP, is_patient)
        return cls(best, search, pool, evaluator, limits, can_split)

    @property
    def choices(self) -> Array:
        """Of the best assignment, as the user numbers them."""
        assert self.best.paths is not None
        axes = shape_of(self.limits.program.declaration.choice.axes)
        return self.pool.choices[self.best.paths].reshape(-1, *axes).astype(np.int64)


def _linear_optimum(
    declaration: Declaration, limits: Limits, values: Values, options: Options
) -> tuple[Array, VertexKernel | None, bool]:
    """As much of the linear programme as there was time for. Any multipliers give a bound, and so do zeros."""
    brief = replace(options, report=None)
    if options.time_limit is not None:
        brief = replace(brief, time_limit=_LINEAR_SHARE * options.time_limit)
    try:
        if limits.is_hopeless():
            raise Infeasible
        answer = solve_exact(limits, brief)
    except Infeasible as proof:
        error = explain(limits, None, brief, proof)
    else:
        assert isinstance(answer.kernel, VertexKernel)
        return np.nan_to_num(answer.multipliers, posinf=0.0, neginf=0.0), answer.kernel, not answer.failure
    if isinstance(error, InfeasibleError):
        statement = statement_for(declaration, values)
        with within(max(options.seconds_left(), _GRACE), _LATE):
            if farkas_check(statement, error.certificate, "assign").outcome == "proved":
                raise error
    return np.zeros(len(limits.bounds)), None, False


def _by_name(limits: Limits, scaled: Array) -> Mapping[str, Array]:
    """Multipliers of the rows of `Master`, in the user's units and shapes."""
    program = limits.program
    multipliers = np.zeros(len(limits.bounds))
    multipliers[limits.is_live] = scaled / limits.scale[limits.is_live]
    return {
        entry.name: multipliers[program.spans[entry.name]].reshape(-1, *shape_of(entry.indexes))
        for entry in program.declaration.requirements
    }


@dataclass(frozen=True, eq=False)
class _Floor:
    """The `Floor` of the convex terms, by the certificate's own small minimisations."""

    lagrangian: Lagrangian
    limits: Limits
    best: Incumbent

    def __call__(self, scaled: Array, has_penalties: bool) -> float:
        multipliers = _by_name(self.limits, scaled)
        parts = self.lagrangian.curved if has_penalties else self._sets
        floor = 0.0
        for part in parts:
            floor += part.floor(multipliers, self.best.unit if has_penalties else 1.0, np.inf).lower
            for moment in part.moments:  # a moment is its row's total, in the user's units, less the row's bound
                own = multipliers[moment.entry.name].ravel()
                bounds = self.limits.bounds[self.limits.program.spans[moment.entry.name]]
                floor -= own @ (moment.values.ravel() + bounds) + ROUNDING * np.abs(own) @ moment.terms.ravel()
        counted = {moment.entry.name for part in parts for moment in part.moments}
        return -np.inf if any(own.any() for name, own in multipliers.items() if name not in counted) else floor

    @cached_property
    def _sets(self) -> list[Curved]:
        """The convex sets, and the domains of the penalties."""
        statement = self.lagrangian.statement
        sets = tuple(entry for entry in with_domains(statement.declaration.requirements) if entry.kind == "convex")
        moments = {moment.entry.name: moment for moment in self.lagrangian.moments}
        return [Curved(block, moments) for block in statement.restricted_to(sets).blocks]
