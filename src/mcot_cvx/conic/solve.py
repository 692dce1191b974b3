"""The conic method: solve the primal, judge the answer, and retry until it passes."""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from mcot_cvx.conic.checks import Bound, Judge, Verdict
from mcot_cvx.conic.phase_one import with_room
from mcot_cvx.conic.polish import polished
from mcot_cvx.conic.primal import Primal
from mcot_cvx.conic.rows import Rows
from mcot_cvx.conic.solvers import Runner, read_solver
from mcot_cvx.conic.transport import transport_of
from mcot_cvx.errors import NotConvergedError
from mcot_cvx.lowering.answer import Answer, Infeasible
from mcot_cvx.lowering.convex.terms import ConvexTerms
from mcot_cvx.lowering.program import Limits
from mcot_cvx.model.data import Array
from mcot_cvx.options import Options

_AIM = 1e-8  # the ground truth tries for this, whatever the tolerance
_NEAR = 1e-2  # the largest error that a first attempt leaves to polishing
_ELASTIC = 1e5  # the price of missing a row by its spread, in units of the objective
_SIMPLEX_BELOW = 10_000  # cells; on more, HiGHS's interior-point method with crossover is several times faster

# With its defaults Clarabel gives up its primal-dual scaling after one short step, and then stalls on a large fleet.
_CLARABEL = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11, "max_iter": 400}
_CAREFUL = _CLARABEL | {"max_step_fraction": 0.8, "min_switch_step_length": 1e-3}
_LADDERS: dict[str, list[dict[str, Any]]] = {
    "CLARABEL": [
        _CAREFUL,
        _CAREFUL | {"max_step_fraction": 0.7, "equilibrate_enable": False},
        _CLARABEL | {"max_step_fraction": 0.9},
        _CAREFUL | {"max_step_fraction": 0.5, "min_switch_step_length": 1e-5, "min_terminate_step_length": 1e-6},
        _CAREFUL | {"static_regularization_constant": 1e-10},
    ],
    "HIGHS": [{}, {}, {"presolve": "off"}],
}


def solve_conic(
    limits: Limits, options: Options, *, epsilon: float | None, kl_budget: float | None, solver: str | None
) -> Answer:
    """Exactly one of `epsilon` and `kl_budget` is None. Raises `Infeasible` on a proof."""
    name = None if solver is None else read_solver(solver, options)
    with np.errstate(all="ignore"):  # a failed run leaves any numbers at all, and the judge rejects them
        transport, convex = transport_of(limits.program), ConvexTerms.of(limits)
        is_linear = epsilon == 0 and (convex is None or convex.form.is_linear)
        judge = Judge(transport, Rows.of(limits), convex, epsilon, kl_budget, transport.usual_cost(epsilon or 0.0))
        return _Ladder(judge, Runner(options), name or ("HIGHS" if is_linear else "CLARABEL")).climb()


class _Ladder:
    """Each rung has other solver settings, and units learnt from the rungs before it."""

    def __init__(self, judge: Judge, runner: Runner, solver: str) -> None:
        self._judge, self._runner, self._solver = judge, runner, solver
        self._tol, self._aim = runner.options.tol, min(runner.options.tol, _AIM)
        self._unit = judge.usual_cost
        self._best: Verdict | None = None
        self._statuses: list[str] = []

    def climb(self) -> Answer:
        rungs = [] if self._reference_will_do() else _LADDERS.get(self._solver, [{}, {}])
        if self._solver == "HIGHS" and rungs and self._is_large_linear():
            rungs = [settings | {"solver": "ipm"} for settings in rungs[:-1]] + rungs[-1:]
        for number, settings in enumerate(rungs):
            # One retry is worth the aim; more are spent only on the tolerance.
            if self._meets(self._aim if number < 2 else self._tol) or self._runner.limit_reached():
                break
            if number == 1 and not (self._best and self._best.answer.violation <= 1e-10):
                self._judge = with_room(self._judge, self._runner, self._solver, rungs[0])
            self._learn_units(self._attempt(settings, patience=60 if number else 15))
        statuses = ", ".join(self._statuses)
        failure = self._runner.limit_reached() or f"{self._solver} could do no better (it ended with {statuses})"
        if self._best is None:
            raise NotConvergedError(f"The conic method has no plan to show, because {failure}.")
        return replace(
            self._best.answer,
            iterations=self._runner.iterations,
            failure=None if self._meets(self._tol) else failure,
            details={"solver": self._solver, "attempts": tuple(self._statuses), "polishing_steps": self._runner.steps},
        )

    def _is_large_linear(self) -> bool:
        convex, cells = self._judge.convex, self._judge.rows.limits.program.summary.cells
        return cells > _SIMPLEX_BELOW and (convex is None or convex.form.is_linear)

    def _meets(self, tol: float) -> bool:
        return self._best is not None and self._best.error <= tol

    def _offer(self, verdict: Verdict, margin: float = 0.0) -> Verdict:
        """Keep the better answer. One within `margin` wins outright."""
        is_finite = np.isfinite([verdict.error, verdict.size, *verdict.answer.multipliers]).all()
        if is_finite and (self._best is None or verdict.error < max(self._best.error, margin)):
            self._best = verdict
        return verdict

    def _attempt(self, settings: dict[str, Any], patience: int) -> Verdict | None:
        judge, convex = self._judge, self._judge.convex
        terms = judge.transport.formulate(judge.rows.matrix, judge.epsilon, self._unit)
        # HiGHS can take minutes to explain an infeasible programme, so its first one is elastic. If any of the
        # give is used, the multipliers are the proof.
        is_elastic = self._solver == "HIGHS" and not self._statuses
        rows = replace(judge.rows, most_price=_ELASTIC * self._unit) if is_elastic else judge.rows
        primal = Primal.of(terms, rows, judge.kl_budget, convex.inline if convex else None)
        factor = terms.weight / self._unit
        problem = cp.Problem(cp.Minimize(factor * primal.objective), primal.constraints)
        has_iterate, status = self._runner.run(problem, self._solver, settings, patience)
        self._statuses.append(status)
        if not has_iterate:
            return None
        plan, multipliers, strength = terms.plan(), primal.multipliers() / factor, primal.budget_multiplier() / factor
        if judge.refutes(multipliers, strength, plan, self._tol):
            raise Infeasible
        bound = judge.bound(multipliers, judge.epsilon or strength, plan)
        own = self._offer_plans(plan, bound)
        is_slack = judge.kl_budget is not None and own.answer.kl < judge.kl_budget - self._tol * judge.budget_scale
        if is_slack and (unpriced := self._offer_plans(plan, judge.bound(multipliers, 0.0, plan))).error <= self._aim:
            return unpriced
        if bound.epsilon > 0 and own.error <= _NEAR * (1 if len(self._statuses) == 1 else 10):
            self._finish(plan, bound, with_budget=judge.kl_budget is not None)
        return own

    def _offer_plans(self, plan: Array, bound: Bound) -> Verdict:
        judge = self._judge
        mended = judge.transport.mend(plan, bound.response, 1e-3 * self._aim)
        if (verdict := self._offer(judge.verdict(mended, bound), self._aim)).error <= self._aim:
            return verdict
        return min(verdict, self._offer(judge.verdict(plan, bound)), key=lambda each: each.error)

    def _finish(self, plan: Array, bound: Bound, with_budget: bool) -> None:
        """Prefer a plan that is optimal row by row at its multipliers, since it is accurate in every cell."""
        verdict = self._judge.verdict(bound.response, bound)
        if (error := self._judge.unsettled(verdict, bound)) > 0.1 * self._aim:
            steps = [(error, verdict), *polished(self._judge, bound, self._runner, with_budget, plan)]
            error, verdict = min(steps, key=lambda step: step[0])
        if error <= self._tol or not self._meets(self._aim):
            self._offer(verdict, 0.1 * self._aim)

    def _learn_units(self, verdict: Verdict | None) -> None:
        judge = self._judge
        if verdict is not None and verdict.answer.violation <= _NEAR:
            self._unit = verdict.size
        elif len(self._statuses) == 2:  # there are plans, but perhaps only at a prohibitive price
            prices = judge.rows.price[judge.rows.price < np.inf]
            steepness = judge.convex.steepness if judge.convex else 0.0
            self._unit = max(self._unit, judge.rows.limits.program.summary.largest_cost, steepness, *prices)
        if verdict is not None:
            self._judge = replace(judge, rows=judge.rows.refitted(judge.transport.magnitudes(verdict.plan)))

    def _reference_will_do(self) -> bool:
        """A budget with next to nothing to spend leaves a set too thin for a solver, and all of it is near one plan."""
        judge = self._judge
        if judge.kl_budget is None:
            return False
        plan = judge.transport.reference()
        least = judge.transport.measure(plan).kl
        if (spare := judge.kl_budget - least) < -self._tol * judge.budget_scale:
            raise Infeasible
        if spare > 1e-8:
            return False
        zeros, is_spent = np.zeros(len(judge.rows)), spare <= 1e-15
        verdict = judge.verdict(plan, judge.bound(zeros, 1.0, plan))
        if is_spent and verdict.answer.violation > self._tol:
            raise Infeasible
        # The divergence falls as the square of epsilon, until it is lost in rounding.
        large = 1e4 * max(verdict.size, judge.usual_cost)
        used = max(judge.transport.measure(judge.bound(zeros, large).response).kl - least, 1e-16)
        self._finish(plan, judge.bound(zeros, large * (3e3 if is_spent else np.sqrt(used / spare))), not is_spent)
        return self._meets(self._tol)
