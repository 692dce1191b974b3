"""`Problem.assign`: from the declaration to an `Assignment`, or to the error that says why there is none."""

import time
from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from pkgutil import resolve_name

import numpy as np

from mcot_cvx.assignment.incumbent import DEFAULT_GAP, Incumbent
from mcot_cvx.assignment.pool import Pool
from mcot_cvx.assignment.rows import Rows
from mcot_cvx.assignment.search import Search
from mcot_cvx.errors import InfeasibleError, McotError, ModelError, NotConvergedError
from mcot_cvx.exact.master import Master
from mcot_cvx.exact.solve import VertexKernel, solve_exact
from mcot_cvx.feasibility.explain import explain
from mcot_cvx.lowering.answer import Answer, Infeasible
from mcot_cvx.lowering.program import Limits
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Overrides
from mcot_cvx.model.labels import shape_of
from mcot_cvx.model.parameters import Values
from mcot_cvx.options import Options
from mcot_cvx.problem import Problem, declaration_of, program_of
from mcot_cvx.progress import reporting
from mcot_cvx.results.assignment import Assignment
from mcot_cvx.runtime import serial_blas
from mcot_cvx.verification.evaluation import Evaluator
from mcot_cvx.verification.lagrangian import Lagrangian
from mcot_cvx.verification.statement import Statement

_CUTS = "mcot_cvx.assignment.cuts:Cuts"  # imported on use, because it loads CVXPY
_TOL = 1e-6  # of the linear programme, as in `Problem.solve`
_ROUNDS = 1  # of the search by default. Each further one has twice the effort of the last
_ROUNDS_FOR_A_GAP = 3  # where the caller names one, and no time limit


def assign(
    problem: Problem,
    gap: float | None,
    time_limit: float | None,
    seed: int | np.random.Generator | None,
    parameters: Overrides | None,
    progress: bool | Callable[[int, float], None] | None,
) -> Assignment:
    if gap is not None and (isinstance(gap, bool) or not isinstance(gap, Real) or not 0 <= float(gap) < np.inf):
        raise ModelError(f"gap must be a share of the bound that is not negative, such as 0.01, not {gap!r}.")
    options, declaration = Options(_TOL, time_limit=time_limit, seed=seed), declaration_of(problem)
    declaration.require_rows("assign()")
    values, rng = declaration.parameter_values(parameters), np.random.default_rng(seed or 0)
    with serial_blas(), reporting(progress, "Assigning", min(gap or DEFAULT_GAP, 0.5)) as report:
        evaluator = Evaluator(declaration, values)
        limits = program_of(problem, "assign()", values).limits(values)
        answer, program = _relaxed(limits, options), limits.program
        master, multipliers = Master.of(limits, options), (answer.multipliers * limits.scale)[limits.is_live]
        assert isinstance(answer.kernel, VertexKernel)
        pool = Pool.of(master, answer.kernel, multipliers @ master.matrix, rng)
        shape = (len(declaration.source), *shape_of(declaration.choice.axes))
        best = Incumbent(
            lambda paths: evaluator(pool.choices[paths].reshape(shape)),
            _proved_bound(limits, answer, values),
            program.summary.least_cost,
            program.least_value,
            gap,
            replace(options, report=report),
        )
        rows = Rows.of(master, multipliers, pool)
        cuts = None if master.convex is None else resolve_name(_CUTS)(master, rows, pool.plan_totals())
        search = Search(pool, rows, cuts, best, rng)
        search.run(_ROUNDS if gap is None else _ROUNDS_FOR_A_GAP)
        if best.paths is None or best.evaluation is None:
            raise _failure(search, best, limits)
    return Assignment(
        choice=pool.choices[best.paths].reshape(shape).astype(np.int64),
        cost=best.cost,
        transport_cost=best.evaluation.transport_cost,
        penalty=best.evaluation.penalty,
        bound=min(best.bound, best.cost),
        gap=best.gap,
        search_bound=best.cost if best.is_optimal else best.search_bound,
        seconds=time.perf_counter() - options.started,
        _declaration=declaration,
        _moment=evaluator.moment,
    )


def _relaxed(limits: Limits, options: Options) -> Answer:
    """The linear programme, or as much of it as there was time for: any multipliers give a bound."""
    try:
        if limits.is_hopeless():
            raise Infeasible
        return solve_exact(limits, options)
    except Infeasible as proof:
        error = explain(limits, None, options, proof)
    lead = "No assignment exists" if isinstance(error, InfeasibleError) else "No assignment was found"
    error.args = (f"{lead}. {error}",)
    raise error


def _proved_bound(limits: Limits, answer: Answer, values: Values) -> float:
    """The dual function at the linear programme's multipliers, as the certificate computes it."""
    program = limits.program
    multipliers: dict[str, Array] = {
        entry.name: answer.multipliers[program.spans[entry.name]].reshape(-1, *shape_of(entry.indexes))
        for entry in program.declaration.requirements
    }
    lagrangian = Lagrangian(Statement(program.declaration, values, 0.0, None), None, multipliers, 0.0)
    # This tells its convex minimisations when to stop. Where every cost is zero or a ban, it follows the bans.
    lagrangian.small_value = min(lagrangian.small_value, program.small_cost)
    if not np.isfinite(bound := lagrangian.sums.least_cost + lagrangian.bound):
        raise NotConvergedError("No assignment was found: the linear programme gave no bound that could be proved.")
    return bound


def _failure(search: Search, best: Incumbent, limits: Limits) -> McotError:
    assert best.evaluation is not None
    program, checks = limits.program, best.evaluation.constraints
    if not best.is_impossible:
        misses = "; ".join(f"{name!r} ({checks[name].detail})" for name in best.broken)
        return NotConvergedError(
            f"No assignment was found{'' if best.has_time else ' within time_limit'}, but it is not proved that none "
            f"exists. The last one tried breaks {misses or 'the domain of a penalty'}. Give it more time with "
            "time_limit=, try another seed, or loosen those constraints or make them Soft."
        )
    members = {name: np.zeros(len(limits.bounds), dtype=bool) for name in checks}
    for name, is_member in members.items():
        is_member[program.spans[name]] = True
    conflict = search.conflict({name: each[limits.is_live] for name, each in members.items()})
    names = " and ".join(map(repr, conflict))
    return InfeasibleError(
        f"No assignment exists: it is proved that one choice for each row cannot meet {names}"
        f"{' together' if len(conflict) > 1 else ''}, though rows that are split could. Loosen "
        f"{'one' if len(conflict) > 1 else 'it'}, or make it Soft to see by how much it must be passed.",
        frozenset(conflict),
    )
