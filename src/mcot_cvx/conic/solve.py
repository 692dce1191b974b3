"""The conic method: solve the primal, measure the solver's own point, and try again until that is accurate.

An interior-point method is accurate only if the optimal value and the rows are of size 1 in the programme that it is
given, and those sizes are known only once it is solved. So each attempt takes its units from the one before:

1. Solve, in units of the usual cost and without the arcs that are banned beside it. Most problems end here.
2. If a penalty is very steep, solve with it lightened.
3. Unless a plan is known to be feasible, run phase one. It proves infeasibility, or finds the bans that must be paid.
4. Solve again with each of the solver's other settings in turn, keeping one for as long as it gains a digit each time.
   A steep, smooth penalty is now replaced by its quadratic model.

Every point is measured on the true problem, with all its arcs, and the best one is the answer.
"""

from dataclasses import replace

import numpy as np

from mcot_cvx.conic.auxiliary import phase_one, with_weightless_rows
from mcot_cvx.conic.flows import Flows, least_ban
from mcot_cvx.conic.heavy import QuadraticModel, model_at
from mcot_cvx.conic.instance import ConicRows, Instance, MeasuredPoint
from mcot_cvx.conic.primal import Primal
from mcot_cvx.conic.solvers import TO_ROUNDING, Runner, Settings, attempts_for, read_solver
from mcot_cvx.conic.transport import Transport
from mcot_cvx.errors import NotConvergedError
from mcot_cvx.lowering.answer import Answer, Infeasible
from mcot_cvx.lowering.convex.terms import ConvexTerms
from mcot_cvx.lowering.program import Limits
from mcot_cvx.model.data import Array
from mcot_cvx.options import Options

_AIM = 1e-8  # the ground truth retries to reach this error, whatever the tolerance,
_PROGRESS = 0.1  # for as long as each attempt cuts the error to this share
_FEASIBLE = 1e-10  # a plan with less violation shows that there is no need to ask whether any plan exists
_NEARLY_FEASIBLE = 1e-2  # a plan with less violation shows the size of the optimal value
_HEAVY = 1e3  # a penalty that is steeper, in units of the value, acts much as a constraint does
_ELASTIC = 1e5  # the price of missing a row by its spread, in units of the value
_TINY_BUDGET = 1e-7  # below this, exponential cones do not resolve the divergence that may be spent
_LEAST_BUDGET = 1e-15  # the rounding of a divergence; with none at all to spend, its multiplier would be infinite


def solve_conic(
    limits: Limits, options: Options, *, epsilon: float | None, kl_budget: float | None, solver: str | None
) -> Answer:
    """Exactly one of `epsilon` and `kl_budget` is None. Raises `Infeasible` on a proof."""
    name = None if solver is None else read_solver(solver, options)
    reason = options.limit_reached(0)
    if reason:
        raise NotConvergedError(f"The conic method has no plan to show, because {reason}.")
    program = limits.program
    with np.errstate(all="ignore"):  # a failed run leaves any numbers at all, and measuring rejects them
        transport = Transport(program)
        convex = ConvexTerms.of(limits, options)
        usual_cost = ((epsilon or 0.0) + program.costs.typical) or 1.0
        instance = Instance(transport, ConicRows.of(limits), convex, epsilon, kl_budget, usual_cost)
        is_linear = epsilon == 0 and (convex is None or convex.form.is_linear)
        if name is None:
            name = "HIGHS" if is_linear else "CLARABEL"
        attempts = attempts_for(name, linear_cells=program.summary.cells if is_linear else 0)
        return _Ladder(instance, Runner(name, options)).climb(attempts)


class _Ladder:
    """The attempts at one problem, and what they have learnt."""

    def __init__(self, instance: Instance, runner: Runner) -> None:
        self._instance = instance
        self._runner = runner
        self._tol = runner.options.tol
        self._spare_budget = _spare_budget(instance, self._tol)
        self._unit = instance.usual_cost  # the expected size of the optimal value
        self._needed_cost = 0.0  # of the most expensive arcs that the optimum is known to need
        self._statuses: list[str] = []
        self._best: MeasuredPoint | None = None  # of least error
        self._lowest: MeasuredPoint | None = None  # of least value, among the nearly feasible
        self._tightest: MeasuredPoint | None = None  # of least gap

    def climb(self, attempts: list[Settings]) -> Answer:
        first, *retries = attempts
        self._learn_from(self._attempt(first, self._unit))
        self._attempt_lightened()
        is_improving = True
        has_run_phase_one = False
        while retries and not self._runner.limit_reached():
            goal = min(self._tol, _AIM) if is_improving else self._tol
            if self._error <= goal:
                break
            if not (has_run_phase_one or self._is_known_feasible):
                self._run_phase_one(first)
                has_run_phase_one = True
            error_before = self._error
            found = self._attempt(retries[0], self._unit, model=self._quadratic_model())
            self._learn_from(found)
            if not _is_nearly_feasible(found):  # there are plans, but perhaps only at a prohibitive price
                self._unit = max(self._unit, self._instance.steepness)
            is_improving = self._error < _PROGRESS * error_before
            if not is_improving:
                del retries[0]
        return self._answer(first)

    @property
    def _error(self) -> float:
        return np.inf if self._best is None else self._best.error

    @property
    def _is_known_feasible(self) -> bool:
        return self._best is not None and self._error <= self._tol and self._best.answer.violation <= _FEASIBLE

    @property
    def _ban(self) -> float:
        """Arcs that cost this much are left out. With next to no budget, no plan can avoid them."""
        if self._spare_budget <= _TINY_BUDGET:
            return np.inf
        return least_ban(self._instance.transport.network.cost, max(self._unit, self._needed_cost))

    # The rungs.

    def _attempt_lightened(self) -> None:
        """A penalty with a kink has the same optimum at any weight that holds it there.

        The point must then be exact to rounding, since it is measured at the true weight.
        """
        unit = self._instance.usual_cost
        steepness = self._instance.steepness
        is_heavy = self._runner.solver == "CLARABEL" and steepness > _HEAVY * unit
        if not is_heavy or self._error <= self._tol or self._runner.limit_reached():
            return
        found = self._attempt(TO_ROUNDING, unit, lightening=_HEAVY * unit / steepness)
        if found is not None and found is self._lowest:
            self._unit = min(self._unit, found.size)

    def _run_phase_one(self, settings: Settings) -> None:
        """Shift the rows within the tolerance if they need it, and take in the cheapest bans until they can be met."""
        network = self._instance.transport.network
        rows = self._instance.rows
        sizes = rows.sizes(network.magnitudes(self._best.figures.flow)) if self._best else np.ones(len(rows))
        while not self._runner.limit_reached():
            ban = self._ban
            shifted = phase_one(self._instance, self._runner, settings, ban, sizes)
            if shifted is not None:
                self._instance = shifted
                return
            if ban == np.inf:
                return
            self._needed_cost = float(network.cost[network.cost >= ban].min())
            self._unit = self._needed_cost

    def _quadratic_model(self) -> QuadraticModel | None:
        """Of a heavy, smooth penalty, about the best plan so far."""
        instance = self._instance
        if instance.convex is None or self._lowest is None or instance.convex.steepness <= _HEAVY * self._unit:
            return None
        centre = instance.convex_rows(self._lowest.figures)
        return model_at(centre, instance.rows, instance.convex, self._runner.options)

    def _learn_from(self, found: MeasuredPoint | None) -> None:
        """Take the sizes of the rows and of the value from a point, for the next attempt."""
        if found is None or found.error == np.inf:
            return
        network = self._instance.transport.network
        rows = self._instance.rows.refitted(network.magnitudes(found.figures.flow))
        self._instance = replace(self._instance, rows=rows)
        if not _is_nearly_feasible(found):
            return
        self._unit = found.size
        # Clarabel's regularisation breaks each row in step with its multiplier.
        if found.answer.violation > _AIM and self._runner.solver == "CLARABEL":
            self._unit = float(np.abs(self._scaled_multipliers(found)).max(initial=found.size))

    def _admit_outweighed_bans(self, multipliers: Array) -> None:
        """As in column generation, a banned arc comes in if the multipliers make up for most of its cost."""
        network = self._instance.transport.network
        _, reduced_cost = network.reduced(network.cost + network.scores(multipliers @ self._instance.rows.matrix))
        is_outweighed = (network.cost >= self._ban) & (reduced_cost < network.cost / 2)
        self._needed_cost = float(network.cost.max(initial=self._needed_cost, where=is_outweighed))

    # One attempt.

    def _attempt(
        self, settings: Settings, unit: float, lightening: float = 1.0, model: QuadraticModel | None = None
    ) -> MeasuredPoint | None:
        """Solve once and measure the point. The solver sees the penalties, or their `model`, times `lightening`."""
        instance = self._instance
        rows = instance.rows
        if self._runner.solver == "HIGHS" and not self._statuses:
            # HiGHS can take minutes to explain an infeasible programme, so its first one lets the rows be missed at
            # a price. If they are, the multipliers are the proof.
            rows = replace(rows, most_price=_ELASTIC * unit)
        flows = Flows(instance.transport, rows.matrix, unit=unit, ban=self._ban, has_cones=instance.epsilon != 0)
        convex = model or instance.convex
        primal = Primal(flows, rows, convex.inline if convex else None)
        objective = flows.cost + primal.penalty * (lightening / unit)
        if instance.epsilon:
            objective += instance.epsilon / unit * flows.divergence()
        elif instance.kl_budget is not None:
            self._limit_divergence(primal, flows, instance.kl_budget)

        outcome = self._runner.run(primal.minimising(flows.weight * objective), settings)
        self._statuses.append(outcome.status)
        if not outcome.has_point:
            return None

        policy = flows.policy()
        multipliers = primal.multipliers()
        budget_multiplier = primal.budget_multiplier()
        if instance.proves_infeasible(multipliers, budget_multiplier, policy, self._tol):
            raise Infeasible
        to_cost = unit / flows.weight
        multipliers *= to_cost
        conjugate = None
        if model is not None:
            multipliers[~rows.is_linear], conjugate = model.conjugate()
        found = self._measure(policy, multipliers, instance.epsilon or budget_multiplier * to_cost, conjugate)
        self._record(found)
        if _is_nearly_feasible(found) and found.error > min(self._tol, _AIM):
            self._admit_outweighed_bans(multipliers)
        return found

    def _limit_divergence(self, primal: Primal, flows: Flows, budget: float) -> None:
        """Near a tiny budget's threshold either form of the divergence may win, so they take turns."""
        if self._spare_budget <= _TINY_BUDGET and len(self._statuses) % 2 == 0:
            primal.limit_divergence(flows.small_divergence(self._spare_budget) - 1, 1.0, self._spare_budget)
        else:
            primal.limit_divergence(flows.divergence() - budget, flows.weight)

    def _measure(self, policy: Array, multipliers: Array, epsilon: float, conjugate: float | None) -> MeasuredPoint:
        """The policy against the best of the bounds at hand. Any multipliers bound any plan."""
        instance = self._instance
        found = instance.measure(policy, multipliers, epsilon, conjugate)
        if instance.kl_budget is not None:
            if found.answer.kl < instance.kl_budget - self._tol * instance.budget_scale:
                unspent = instance.measure(policy, multipliers, 0.0, conjugate)  # such a budget has no multiplier
                if unspent.error <= max(found.error, min(self._tol, _AIM)):
                    return unspent
        elif instance.convex is None and self._tightest is not None:
            # Rows that are scaled for a rare event give an accurate plan, but inaccurate multipliers.
            paired = instance.measure(policy, self._scaled_multipliers(self._tightest), epsilon)
            if paired.error < found.error:
                return paired
        return found

    def _record(self, found: MeasuredPoint) -> None:
        if found.error < self._error:
            self._best = found
        if found.answer.gap < (self._tightest.answer.gap if self._tightest else np.inf):
            self._tightest = found
        is_lower = found.size < (self._lowest.size if self._lowest else np.inf)
        if is_lower and _is_nearly_feasible(found):
            self._lowest = found

    def _scaled_multipliers(self, found: MeasuredPoint) -> Array:
        rows = self._instance.rows
        return found.answer.multipliers[rows.positions] * rows.scale

    def _answer(self, settings: Settings) -> Answer:
        runner = self._runner
        statuses = ", ".join(self._statuses)
        reason = runner.limit_reached() or f"{runner.solver} could do no better (it ended with {statuses})"
        if self._best is None:
            raise NotConvergedError(f"The conic method has no plan to show, because {reason}.")
        failure = None if self._error <= self._tol else reason
        policy = with_weightless_rows(self._instance, self._best, runner, settings)
        if policy is None:
            policy = self._best.figures.policy
            reason = runner.limit_reached() or f"{runner.solver} failed"
            failure = f"{reason} on the rows of no weight"
        return replace(
            self._best.answer,
            kernel=self._instance.transport.network.kernel(policy),
            iterations=runner.iterations,
            failure=failure,
            details={"solver": runner.solver, "attempts": tuple(self._statuses)},
        )


def _is_nearly_feasible(found: MeasuredPoint | None) -> bool:
    return found is not None and found.error < np.inf and found.answer.violation <= _NEARLY_FEASIBLE


def _spare_budget(instance: Instance, tol: float) -> float:
    """What the budget allows beyond the least divergence of any plan. Raises `Infeasible` if that shows it."""
    if instance.kl_budget is None:
        return np.inf
    reference = instance.transport.measure(instance.transport.reference)
    spare = instance.kl_budget - reference.kl
    if spare <= _LEAST_BUDGET and instance.violation(reference) > tol:
        raise Infeasible
    return max(spare, _LEAST_BUDGET)
