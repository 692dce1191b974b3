"""Running a CVXPY problem through a solver, within the caller's limits, and keeping whatever iterate it has."""

from collections import deque
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import clarabel
import cvxpy as cp
import numpy as np

from mcot_cvx.backends.clarabel import solve_cones
from mcot_cvx.backends.cvxpy import Compiled, unpack
from mcot_cvx.backends.highs import LinearProgram, Setting
from mcot_cvx.backends.interruptible import run_interruptibly
from mcot_cvx.backends.quiet import quiet
from mcot_cvx.errors import ModelError
from mcot_cvx.model.data import Array, suggestion
from mcot_cvx.options import Options

Settings = Mapping[str, Setting]

# What each solver calls its limits on iterations and on seconds.
_LIMITS = {
    "CLARABEL": (["max_iter"], ["time_limit"]),
    "HIGHS": (["simplex_iteration_limit", "ipm_iteration_limit", "qp_iteration_limit"], ["time_limit"]),
    "SCS": (["max_iters"], ["time_limit_secs"]),
    "OSQP": (["max_iter"], ["time_limit"]),
    "ECOS": (["max_iters"], []),
}
_CLARABEL: dict[str, Setting] = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11, "max_iter": 400}
# Full steps bring a large fleet so near the cones' edges that Clarabel fails.
_QUICK = _CLARABEL | {"max_step_fraction": 0.8}
# Keeps the primal-dual scaling after a short step. That takes several times as many iterations, and fails less often.
_CAREFUL = _QUICK | {"min_switch_step_length": 1e-3}
# For a point that is as exact as float64 allows. These tolerances are never met, so Clarabel runs until it fails.
TO_ROUNDING: Settings = {
    **_CAREFUL,
    **dict.fromkeys(["tol_gap_abs", "tol_gap_rel"], 1e-15),
    **dict.fromkeys(["tol_feas", "iterative_refinement_reltol", "iterative_refinement_abstol"], 1e-16),
    "max_iter": 200,
}
_HIGHS: dict[str, Setting] = {
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
}
# The settings of each attempt in turn. Equal ones are not in vain, since each attempt is scaled by the one before.
_ATTEMPTS: dict[str, list[Settings]] = {
    "CLARABEL": [
        _QUICK,
        _CAREFUL,
        _CAREFUL | {"max_step_fraction": 0.7, "equilibrate_enable": False},
        _CLARABEL | {"max_step_fraction": 0.9},
        _CAREFUL | {"max_step_fraction": 0.5, "min_switch_step_length": 1e-5, "min_terminate_step_length": 1e-6},
        _CAREFUL | {"static_regularization_constant": 1e-10},
    ],
    "HIGHS": [_HIGHS, _HIGHS, _HIGHS, _HIGHS | {"presolve": "off", "solver": "choose"}],
    "SCS": [{"eps_abs": 1e-9, "eps_rel": 1e-9}] * 2,
    "OSQP": [{"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iter": 200_000}] * 2,
    "ECOS": [{"abstol": 1e-10, "reltol": 1e-10, "feastol": 1e-10, "max_iters": 500}] * 2,
}
_SIMPLEX_BELOW = 10_000  # cells; on more, HiGHS's interior-point method with crossover is several times faster
# Clarabel can spend hundreds of iterations on the last digit. A first attempt on so many variables ends once so many
# iterations have not halved an error this small. If its point is then not accurate enough, the next attempt runs on.
_STALL_VARIABLES = 20_000
_STALL_ITERATIONS = 5
_STALL_ERROR = 5e-10


def read_solver(solver: object, options: Options) -> str:
    """CVXPY's name for the solver, which must be installed and able to keep to the limits."""
    name = solver.upper() if isinstance(solver, str) else None
    if name not in ("CLARABEL", "HIGHS") and name not in cp.installed_solvers():
        known = cp.installed_solvers()
        raise ModelError(f"There is no solver {solver!r}.{suggestion(str(name), known)} CVXPY has {known} installed.")
    for option, names in zip(("max_iter", "time_limit"), _LIMITS.get(str(name), ([], [])), strict=True):
        if getattr(options, option) is not None and not names:
            raise ModelError(f"{option} cannot be passed on to solver={solver!r}. Leave out one of the two.")
    return str(name)


def attempts_for(solver: str, linear_cells: int) -> list[Settings]:
    """The settings to try in turn. `linear_cells` is the size of a linear programme, and 0 for any other."""
    shared: Settings = {"solver": "ipm"} if solver == "HIGHS" and linear_cells > _SIMPLEX_BELOW else {}
    return [{**shared, **settings} for settings in _ATTEMPTS.get(solver, [{}, {}])]


class RunOutcome(NamedTuple):
    has_point: bool  # whether the problem's variables and constraints now hold an iterate
    status: str  # the solver's own word


class Runner:
    """Counts iterations and time over all the solver calls of one solve."""

    def __init__(self, solver: str, options: Options) -> None:
        self.solver = solver
        self.options = options
        self.iterations = 0

    def limit_reached(self) -> str | None:
        return self.options.limit_reached(self.iterations)

    @property
    def _iterations_left(self) -> int | None:
        return None if self.options.max_iter is None else int(self.options.max_iter) - self.iterations

    @quiet()  # CVXPY warns of inaccuracy, which the caller measures for itself
    def run(self, problem: cp.Problem, settings: Settings) -> RunOutcome:
        try:
            if self.solver not in ("CLARABEL", "HIGHS"):
                return self._through_cvxpy(problem, settings)
            compiled = Compiled.of(problem, self.solver)
        except cp.SolverError as error:
            raise ModelError(
                f"solver={self.solver!r} cannot take this problem's cones: a positive epsilon or a kl_budget needs "
                f"the exponential cone, and a Convex or a Penalty may need others. "
                f"Leave solver= out to use Clarabel. CVXPY says: {error}"
            ) from None
        except ValueError:  # CVXPY's word for an infinite entry, which a poor choice of units can make
            return RunOutcome(False, "Overflow")
        solve = self._highs if self.solver == "HIGHS" else self._clarabel
        x, multipliers, status = solve(compiled, settings)
        has_point = x is not None and multipliers is not None and compiled.unpack(x, multipliers)
        return RunOutcome(has_point, status)

    def _through_cvxpy(self, problem: cp.Problem, settings: Settings) -> RunOutcome:
        data, chain, inverse = problem.get_problem_data(self.solver, ignore_dpp=True, solver_opts={})
        solve = partial(quiet()(chain.solve_via_data), problem, data, solver_opts=self._limited(settings))
        try:
            # SciPy's copy of HiGHS leaves a pool of workers with the calling thread, so that is not the user's.
            solution = chain.invert(run_interruptibly(solve, stop=lambda: None), inverse)
        except cp.SolverError as error:
            return RunOutcome(False, str(error))
        self.iterations += max(0, int(solution.attr.get("num_iters") or 0))
        return RunOutcome(unpack(problem, solution), solution.status)

    def _limited(self, settings: Settings) -> Settings:
        chosen = dict(settings)
        iterations, seconds = _LIMITS.get(self.solver, ([], []))
        if self._iterations_left is not None:
            chosen |= dict.fromkeys(iterations, min(self._iterations_left, np.iinfo(np.int32).max))
        if self.options.seconds_left() < np.inf:  # SCS takes zero for no limit
            chosen |= dict.fromkeys(seconds, max(self.options.seconds_left(), np.finfo(float).eps))
        return chosen

    def _highs(self, compiled: Compiled, settings: Settings) -> tuple[Array | None, Array | None, str]:
        data = compiled.data
        equalities = sum(cone.size for cone in data.cones if cone.kind == "zero")
        row_lower = np.where(np.arange(len(data.offsets)) < equalities, data.offsets, -np.inf)
        bounds = (row_lower, data.offsets, compiled.lower, compiled.upper)
        try:
            program = LinearProgram(data.linear, data.matrix, *bounds, False, **settings)
        except ValueError:  # an entry is beyond HiGHS's range in these units
            return None, None, "Overflow"
        if data.quadratic.nnz:
            program.set_quadratic(data.quadratic)
        result = program.solve(self.options.seconds_left(), self._iterations_left)
        self.iterations += result.iterations
        return result.x, result.multipliers, result.status

    def _clarabel(self, compiled: Compiled, settings: Settings) -> tuple[Array | None, Array | None, str]:
        data = compiled.data
        errors: deque[float] = deque([np.inf], _STALL_ITERATIONS + 1)
        may_end_early = not self.iterations and len(data.linear) > _STALL_VARIABLES

        def should_stop(info: "clarabel.DefaultInfo") -> bool:
            errors.append(max(info.gap_rel, info.res_primal, info.res_dual))
            if self.options.report is not None and info.iterations:
                self.options.report(self.iterations + info.iterations, errors[-1])
            has_stalled = may_end_early and errors[0] / 2 < errors[-1] < _STALL_ERROR
            return has_stalled or self.options.limit_reached(self.iterations + info.iterations) is not None

        found = solve_cones(data.quadratic, data.linear, data.matrix, data.offsets, data.cones, settings, should_stop)
        if found is None:
            return None, None, "Panic"
        self.iterations += found.iterations
        return np.array(found.x), np.array(found.z), str(found.status).replace("CallbackTerminated", "Stopped")
