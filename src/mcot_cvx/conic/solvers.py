"""Running a CVXPY problem through a solver, within the caller's limits, and keeping whatever iterate it has."""

import threading
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from types import SimpleNamespace
from typing import Any

import clarabel
import cvxpy as cp
import numpy as np
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones
from scipy import sparse

from mcot_cvx.backends.clarabel import clarabel_settings, outcome
from mcot_cvx.errors import ModelError
from mcot_cvx.model.data import suggestion
from mcot_cvx.options import Options

# What each solver calls its limits on iterations and on seconds.
_LIMITS = {
    "CLARABEL": (["max_iter"], ["time_limit"]),
    "HIGHS": (["simplex_iteration_limit", "ipm_iteration_limit"], ["time_limit"]),
    "SCS": (["max_iters"], ["time_limit_secs"]),
    "OSQP": (["max_iter"], ["time_limit"]),
    "ECOS": (["max_iters"], []),
}
_ACCURACY: dict[str, dict[str, Any]] = {
    "HIGHS": {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9, "small_matrix_value": 1e-12},
    "SCS": {"eps_abs": 1e-9, "eps_rel": 1e-9},
    "OSQP": {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iter": 200_000},
    "ECOS": {"abstol": 1e-10, "reltol": 1e-10, "feastol": 1e-10, "max_iters": 500},
}


def read_solver(solver: Any, options: Options) -> str:
    """CVXPY's name for the solver, which must be installed and able to keep to the limits."""
    name = solver.upper() if isinstance(solver, str) else None
    if name not in ("CLARABEL", "HIGHS") and name not in (known := cp.installed_solvers()):
        raise ModelError(f"There is no solver {solver!r}.{suggestion(str(name), known)} CVXPY has {known} installed.")
    for option, names in zip(("max_iter", "time_limit"), _LIMITS.get(str(name), ([], [])), strict=True):
        if getattr(options, option) is not None and not names:
            raise ModelError(f"{option} cannot be passed on to solver={solver!r}. Leave out one of the two.")
    return str(name)


def _interruptibly(call: Callable[[], Any]) -> Any:
    """Ctrl-C cannot reach Python during one long call into a solver, so that call gets a thread of its own.

    After an interrupt the abandoned call runs on until it ends or the process does.
    """
    result: Future[Any] = Future()

    def work() -> None:
        try:
            result.set_result(call())
        except BaseException as error:
            result.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    return result.result()


class Runner:
    """Counts iterations and time over all the solver calls of one solve."""

    def __init__(self, options: Options) -> None:
        self.options, self.iterations, self.steps = options, 0, 0

    def count_step(self, error: float) -> None:
        """Count an iteration that was taken outside a solver."""
        self.iterations, self.steps = self.iterations + 1, self.steps + 1
        if self.options.report is not None:
            self.options.report(self.iterations, error)

    def limit_reached(self, running: int = 0) -> str | None:
        if self.options.max_iter is not None and self.iterations + running >= self.options.max_iter:
            return f"it reached max_iter={self.options.max_iter}"
        return f"it reached time_limit={self.options.time_limit:g} s" if self.options.seconds_left() <= 0 else None

    def run(self, problem: Any, solver: str, settings: Mapping[str, Any], patience: int = 15) -> tuple[bool, str]:
        """Whether the problem's variables and constraints now hold an iterate, and the solver's own status.

        Near the optimum Clarabel is stopped once `patience` iterations gain less than half a digit.
        """
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # CVXPY warns of inaccuracy, which the caller measures for itself
            try:
                data, chain, inverse = problem.get_problem_data(solver, ignore_dpp=True, solver_opts={})
            except cp.SolverError as error:
                raise ModelError(
                    f"solver={solver!r} cannot take this problem's cones: a positive epsilon or a kl_budget needs "
                    f"the exponential cone, and a Convex or a Penalty may need others. "
                    f"Leave solver= out to use Clarabel. CVXPY says: {error}"
                ) from None
            try:
                if solver == "CLARABEL":
                    raw, status = self._clarabel(data, settings, patience)
                else:
                    chosen = self._settings(solver, settings)
                    raw = _interruptibly(lambda: chain.solve_via_data(problem, data, solver_opts=chosen))
                solution = chain.invert(raw, inverse)
            except cp.SolverError as error:
                return False, str(error)
            if solver != "CLARABEL":
                status = solution.status
                self.iterations += max(0, int(solution.attr.get("num_iters") or 0))
            values = [*(solution.primal_vars or {}).values(), *(solution.dual_vars or {}).values()]
            if not (solution.primal_vars and solution.dual_vars and all(np.isfinite(v).all() for v in values)):
                return False, status
            problem.unpack(solution)
        return True, status

    def _settings(self, solver: str, settings: Mapping[str, Any]) -> dict[str, Any]:
        chosen, options = {**_ACCURACY.get(solver, {}), **settings}, self.options
        iterations, seconds = _LIMITS.get(solver, ([], []))
        if options.max_iter is not None:
            chosen |= dict.fromkeys(iterations, min(int(options.max_iter) - self.iterations, 2**31 - 1))
        if options.seconds_left() < np.inf:
            chosen |= dict.fromkeys(seconds, max(options.seconds_left(), 1e-6))
        return chosen

    def _clarabel(self, data: Mapping[str, Any], settings: Mapping[str, Any], patience: int) -> tuple[Any, str]:
        """Called directly, for its callback and because CVXPY discards the iterate of a solve that stalls."""
        errors: list[BaseException] = []
        trail: list[float] = []

        def watch(info: Any) -> bool:
            try:
                trail.append(max(info.gap_rel, info.res_primal, info.res_dual))
                if self.options.report is not None and info.iterations:
                    self.options.report(self.iterations + info.iterations, trail[-1])
                is_crawling = len(trail) > patience and 1e-5 > trail[-1] > trail[-patience] / 3
                return is_crawling or self.limit_reached(info.iterations) is not None
            except BaseException as error:  # Clarabel would print it and go on
                errors.append(error)
                return True

        size = len(data["c"])
        quadratic = sparse.triu(data.get("P", sparse.csc_array((size, size))), format="csc")
        cones = dims_to_solver_cones(data["dims"])
        solver = clarabel.DefaultSolver(quadratic, data["c"], data["A"], data["b"], cones, clarabel_settings(settings))
        solver.set_termination_callback(watch)
        found = outcome(solver)
        if errors:
            raise errors[0]
        if found is None:
            self.iterations += len(trail)
            raise cp.SolverError("Panic")
        self.iterations += found.iterations
        iterate = {"x": np.array(found.x), "z": np.array(found.z), "obj_val": 0.0, "iterations": found.iterations}
        status = str(found.status).replace("CallbackTerminated", "Stopped" if self.limit_reached() else "Stalled")
        return SimpleNamespace(status="Solved", solve_time=found.solve_time, **iterate), status
