"""One search for an assignment: the linear programme, its bound as the certificate computes it, and the search."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace

import numpy as np

from mcot_cvx.certificate.evaluation import AssignmentEvaluator
from mcot_cvx.certificate.lagrangian import farkas_check
from mcot_cvx.certificate.sums import within
from mcot_cvx.errors import InfeasibleError, NotConvergedError
from mcot_cvx.linear.assignment.bounds import ConvexBound, by_name
from mcot_cvx.linear.assignment.incumbent import Incumbent
from mcot_cvx.linear.assignment.pool import Pool, RowLimits
from mcot_cvx.linear.assignment.search import Search
from mcot_cvx.linear.assignment.whole_limits import whole_optimum
from mcot_cvx.linear.exact.master import Master
from mcot_cvx.linear.exact.pricing import VertexKernel
from mcot_cvx.linear.exact.solve import solve_exact
from mcot_cvx.linear.feasibility.explain import explain
from mcot_cvx.lowering.answer import Infeasible
from mcot_cvx.lowering.bans import Bans
from mcot_cvx.lowering.program import Limits, Program
from mcot_cvx.lowering.rows import ScaledRows
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.labels import shape_of
from mcot_cvx.model.parameters import Values
from mcot_cvx.options import Options
from mcot_cvx.spaces.kinds import statement_for

_ROUNDS = 1  # of the search by default. Each further one has twice the effort of the last
_ROUNDS_FOR_A_GAP = 3  # where the caller names one, and no time limit
_LINEAR_SHARE = 0.8  # of the time, for the linear programme. Without the certificate its multipliers are of no use
_RESOLVED = 1e-7  # of the cost that the constraints force: a thousandth of this is above the rounding of a bound
_GRACE = 1.0  # seconds that a pass over all cells gets, even when the time is up
_LATE = (
    "No assignment was found within time_limit: {} had not been through all the cells. "
    "Give it more time with time_limit=."
)


@dataclass(frozen=True, eq=False)
class SearchOutcome:
    """A search that has ended, with an assignment in `best` or without."""

    best: Incumbent
    search: Search | None  # None if the linear optimum was whole
    choices_of: Callable[[Array], Array]  # paths, as the user numbers them
    evaluator: AssignmentEvaluator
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
    ) -> "SearchOutcome":
        """Raises an `InfeasibleError` if it is proved that split rows cannot meet the constraints either.

        With `bans`, small costs are not told apart where a huge one is paid.
        Unless `is_patient`, a time limit does not make it search longer than it would without one.
        """
        limits = program.limits(values)
        multipliers, vertex, can_split = _linear_optimum(declaration, limits, values, options)
        scaled = ScaledRows.of(limits)
        try:
            master = Master.of(scaled, options)
        except Infeasible:
            raise NotConvergedError("No assignment was found: the convex sets seem to be empty.") from None
        multipliers = np.clip(scaled.from_user_units(multipliers), master.floor, master.price)
        statement = statement_for(declaration, values)
        with _timed_pass(options, "the certificate"):
            evaluator = AssignmentEvaluator(statement, by_name(scaled, multipliers))
        lagrangian = evaluator.lagrangian
        bound = lagrangian.sums.least_cost + lagrangian.bound - lagrangian.arithmetic_error
        if not np.isfinite(bound):
            raise NotConvergedError("No assignment was found: the linear programme gave no bound that could be proved.")

        shape = (len(declaration.source), *shape_of(declaration.choice.axes))

        def incumbent(
            choices_of: Callable[[Array], Array], small_cost: float, usual_cost: float, bound_error: float = 0.0
        ) -> Incumbent:
            return Incumbent(
                lambda paths: evaluator(choices_of(paths)),
                bound,
                program.summary.least_cost,
                small_cost,
                usual_cost,
                gap,
                options,
                None if bans is None else bans.drowns,
                bound_error,
            )

        whole = None if vertex is None or declaration.choice.axes else vertex.whole_choices(program.population)
        proved = bound
        error = lagrangian.arithmetic_error
        if whole is None and can_split:
            with _timed_pass(options, "the certificate"):
                whole, proved, error = whole_optimum(limits, statement, options) or (None, proved, error)
        if whole is not None:
            is_plain = bans is None and master.convex is None and master.is_hard.all()
            # Costs that spread evenly over many powers of ten have no small ones that a proof could tell apart.
            small_cost = max(lagrangian.small_value, _RESOLVED * (proved - program.summary.least_cost) * is_plain)
            best = incumbent(np.asarray, small_cost, lagrangian.sums.usual_cost, error)
            best.offer(whole)
            if proved > bound:
                best.prove(proved)
            if best.paths is not None and best.is_enough:
                return cls(best, None, np.asarray, evaluator, limits, can_split)

        rng = np.random.default_rng(options.seed or 0)
        with _timed_pass(options, "the search"):
            pool = Pool.of(master, vertex, multipliers @ master.matrix, rng)

        def choices_of(paths: Array) -> Array:
            return pool.choices[paths].reshape(shape)

        best = incumbent(choices_of, min(program.small_cost, lagrangian.small_value), program.costs.usual)
        rows = RowLimits.of(master, multipliers, pool)
        cuts = None
        if master.convex is not None:
            from mcot_cvx.linear.assignment.cuts import CuttingPlanes  # loads CVXPY

            cuts = CuttingPlanes(master, rows, pool.plan_totals(), ConvexBound(lagrangian, scaled, best))
        search = Search(pool, rows, cuts, best, rng)
        search.run(_ROUNDS if gap is None else _ROUNDS_FOR_A_GAP, is_patient)
        return cls(best, search, choices_of, evaluator, limits, can_split)

    @property
    def choices(self) -> Array:
        """Of the best assignment, as the user numbers them."""
        assert self.best.paths is not None
        return self.choices_of(self.best.paths).astype(np.int64)


def _timed_pass(options: Options, whose: str) -> AbstractContextManager[None]:
    return within(max(options.seconds_left(), _GRACE), _LATE.format(whose))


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
        with _timed_pass(options, "the certificate"):
            if farkas_check(statement, error.certificate, "assign").outcome == "proved":
                raise error
    return np.zeros(len(limits.bounds)), None, False
