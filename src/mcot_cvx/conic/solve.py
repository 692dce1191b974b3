"""The conic method: solve the primal, measure the solver's own point, and rescale or retry until that is accurate."""

from dataclasses import replace

import numpy as np

from mcot_cvx.conic.accuracy import Candidate, Instance
from mcot_cvx.conic.flows import Flows, Scaling
from mcot_cvx.conic.heavy import model_at
from mcot_cvx.conic.phase_one import with_room
from mcot_cvx.conic.primal import Primal
from mcot_cvx.conic.rows import Rows
from mcot_cvx.conic.solvers import TO_ROUNDING, Runner, Settings, attempts_for, read_solver
from mcot_cvx.conic.transport import Transport
from mcot_cvx.conic.weightless import with_weightless_rows
from mcot_cvx.errors import NotConvergedError
from mcot_cvx.lowering.answer import Answer, Infeasible
from mcot_cvx.lowering.convex.terms import ConvexTerms
from mcot_cvx.lowering.cost_scales import APART
from mcot_cvx.lowering.program import Limits
from mcot_cvx.options import Options

_AIM = 1e-8  # the ground truth retries to reach this, whatever the tolerance,
_PROGRESS = 0.1  # for as long as each attempt cuts the error to this share
_FEASIBLE = 1e-10  # a plan with less violation shows that there is no need to ask whether any plan exists
_NEAR = 1e-2  # a plan with less violation shows the size of the optimal value
_HEAVY = 1e3  # a penalty that is steeper, in units of the value, acts much as a constraint does
_ELASTIC = 1e5  # the price of missing a row by its spread, in units of the value
_TINY_BUDGET = 1e-7  # below this, exponential cones do not resolve the divergence that may be spent
_LEAST_BUDGET = 1e-15  # the rounding of a divergence; with none at all to spend, its multiplier would be infinite


def solve_conic(
    limits: Limits, options: Options, *, epsilon: float | None, kl_budget: float | None, solver: str | None
) -> Answer:
    """Exactly one of `epsilon` and `kl_budget` is None. Raises `Infeasible` on a proof."""
    name = None if solver is None else read_solver(solver, options)
    if reason := options.limit_reached(0):
        raise NotConvergedError(f"The conic method has no plan to show, because {reason}.")
    with np.errstate(all="ignore"):  # a failed run leaves any numbers at all, and measuring rejects them
        transport, convex = Transport(limits.program), ConvexTerms.of(limits, options)
        usual_cost = (epsilon or 0.0) + limits.program.costs.typical or 1.0  # a first guess at the optimal value
        instance = Instance(transport, Rows.of(limits), convex, epsilon, kl_budget, usual_cost)
        is_linear = epsilon == 0 and (convex is None or convex.form.is_linear)
        runner = Runner(name or ("HIGHS" if is_linear else "CLARABEL"), options)
        return _Search(instance, runner).run(attempts_for(runner.solver, limits.program.summary.cells * is_linear))


class _Search:
    """Each attempt has other solver settings, and units learnt from the attempts before it."""

    def __init__(self, instance: Instance, runner: Runner) -> None:
        self._instance, self._runner, self._tol = instance, runner, runner.options.tol
        self._unit = instance.usual_cost
        self._needed_cost = 0.0  # arcs up to this cost are never left out
        self._spare = self._spare_budget()
        self._best: Candidate | None = None
        self._lowest: Candidate | None = None  # of least value, among the nearly feasible
        self._tightest: Candidate | None = None  # of least gap
        self._statuses: list[str] = []

    def run(self, attempts: list[Settings]) -> Answer:
        runner, has_room, is_improving = self._runner, False, True
        for number, settings in enumerate(attempts):
            if self._meets(min(self._tol, _AIM) if is_improving else self._tol) or runner.limit_reached():
                break
            is_feasible = self._best and self._meets(self._tol) and self._best.answer.violation <= _FEASIBLE
            if number and not (has_room or is_feasible):
                self._make_room(attempts[0])
                has_room = True
            before = self._best.error if self._best else np.inf
            self._rescale(self._attempt(settings, self._unit), number)
            if number == 0:
                self._attempt_lightened()
            is_improving = self._meets(_PROGRESS * before)
        statuses = ", ".join(self._statuses)
        failure = runner.limit_reached() or f"{runner.solver} could do no better (it ended with {statuses})"
        if self._best is None:
            raise NotConvergedError(f"The conic method has no plan to show, because {failure}.")
        policy = with_weightless_rows(self._instance, self._best, runner, attempts[0])
        if policy is None:
            failure = f"{runner.limit_reached() or runner.solver + ' failed'} on the rows of no weight"
        return replace(
            self._best.answer,
            kernel=self._instance.transport.network.kernel(self._best.figures.policy if policy is None else policy),
            iterations=runner.iterations,
            failure=None if self._meets(self._tol) and policy is not None else failure,
            details={"solver": runner.solver, "attempts": tuple(self._statuses)},
        )

    def _meets(self, tol: float) -> bool:
        return self._best is not None and self._best.error <= tol

    @property
    def _cutoff(self) -> float:
        return np.inf if self._spare <= _TINY_BUDGET else max(APART * self._unit, self._needed_cost)

    def _spare_budget(self) -> float:
        """What the budget allows beyond the least divergence of any plan. Raises `Infeasible` if that shows it."""
        instance = self._instance
        if instance.kl_budget is None:
            return np.inf
        reference = instance.transport.measure(instance.transport.reference)
        spare = instance.kl_budget - reference.kl
        if spare <= _LEAST_BUDGET and instance.violation(reference) > self._tol:
            raise Infeasible
        return max(spare, _LEAST_BUDGET)

    def _attempt(self, settings: Settings, unit: float, lightening: float = 1.0) -> Candidate | None:
        """Solve once and measure the point. `lightening` multiplies the penalties that the solver sees."""
        instance, convex, model = self._instance, self._instance.convex, None
        # HiGHS can take minutes to explain an infeasible programme, so its first one is elastic. If any of the
        # give is used, the multipliers are the proof.
        is_elastic = self._runner.solver == "HIGHS" and not self._statuses
        rows = replace(instance.rows, most_price=_ELASTIC * unit) if is_elastic else instance.rows
        if convex and self._lowest and lightening == 1 and convex.steepness > _HEAVY * unit:
            model = model_at(instance.convex_rows(self._lowest.figures), rows, convex, self._runner.options)
        flows = Flows(instance.transport, rows.matrix, Scaling(unit, self._cutoff), has_cones=instance.epsilon != 0)
        primal = Primal(flows, rows, model.inline if model else convex.inline if convex else None)
        objective = flows.cost + primal.penalty * (lightening / unit)
        if instance.epsilon:
            objective += instance.epsilon / unit * flows.divergence()
        elif self._spare <= _TINY_BUDGET and len(self._statuses) % 2 == 0:  # near the threshold either form may win
            primal.limit_divergence(flows.small_divergence(self._spare) - 1, 1.0, self._spare)
        elif instance.kl_budget is not None:
            primal.limit_divergence(flows.divergence() - instance.kl_budget, flows.weight)
        has_iterate, status = self._runner.run(primal.minimising(flows.weight * objective), settings)
        self._statuses.append(status)
        if not has_iterate:
            return None
        policy, multipliers, epsilon = flows.policy(), primal.multipliers(), primal.budget_multiplier()
        if instance.proves_infeasible(multipliers, epsilon, policy, self._tol):
            raise Infeasible
        multipliers, epsilon = multipliers * (unit / flows.weight), instance.epsilon or epsilon * (unit / flows.weight)
        conjugate = None
        if model is not None:
            multipliers[~rows.is_linear], conjugate = model.conjugate()
        found = instance.candidate(policy, multipliers, epsilon, conjugate)
        if found.answer.kl < (instance.kl_budget or 0.0) - self._tol * instance.budget_scale:
            slack = instance.candidate(policy, multipliers, 0.0, conjugate)  # a budget left unspent has no multiplier
            found = slack if slack.error <= max(found.error, min(self._tol, _AIM)) else found
        if convex is None and instance.kl_budget is None:
            found = self._with_tightest_bound(found)
        if found.error < (np.inf if self._best is None else self._best.error):
            self._best = found
        if found.answer.violation <= _NEAR and found.size < (self._lowest.size if self._lowest else np.inf):
            self._lowest = found
        return found

    def _with_tightest_bound(self, found: Candidate) -> Candidate:
        """Any attempt's multipliers bound any plan. Rows scaled for a rare event give a sharp plan, but blunt ones."""
        if self._tightest is not None:
            rows, earlier = self._instance.rows, self._tightest.answer
            multipliers = earlier.multipliers[rows.positions] * rows.scale
            paired = self._instance.candidate(found.figures.policy, multipliers, earlier.epsilon)
            found = min(found, paired, key=lambda each: each.error)
        if found.answer.gap < (self._tightest.answer.gap if self._tightest else np.inf):
            self._tightest = found
        return found

    def _attempt_lightened(self) -> None:
        """A penalty with a kink has the same optimum at any weight that holds it there. The point must then be
        exact to rounding, since it is measured at the true weight.
        """
        runner, unit = self._runner, self._instance.usual_cost
        is_heavy = runner.solver == "CLARABEL" and self._instance.steepness > _HEAVY * unit
        if is_heavy and not (self._meets(self._tol) or runner.limit_reached()):
            found = self._attempt(TO_ROUNDING, unit, _HEAVY * unit / self._instance.steepness)
            if found is not None and found is self._lowest:
                self._unit = min(self._unit, found.size)

    def _make_room(self, settings: Settings) -> None:
        """Shift the rows within the tolerance if they need it, and take in the cheapest bans until they can be met."""
        network, rows = self._instance.transport.network, self._instance.rows
        sizes = rows.sizes(network.magnitudes(self._best.figures.flow)) if self._best else np.ones(len(rows))
        while not self._runner.limit_reached():
            if (instance := with_room(self._instance, self._runner, settings, self._cutoff, sizes)) is not None:
                self._instance = instance
                return
            if not len(bans := network.cost[network.cost > self._cutoff]):
                return
            self._unit = float(bans.min())
            self._needed_cost = APART * self._unit

    def _rescale(self, found: Candidate | None, number: int) -> None:
        instance, rows = self._instance, self._instance.rows
        if found is not None and found.error < np.inf:
            rows = rows.refitted(instance.transport.network.magnitudes(found.figures.flow))
            self._instance = replace(instance, rows=rows)
        if found is not None and found.answer.violation <= _NEAR and found.error < np.inf:
            self._unit = found.size
            # Clarabel's regularisation breaks each row in step with its multiplier.
            if found.answer.violation > _AIM and self._runner.solver == "CLARABEL":
                self._unit = float(
                    np.abs(found.answer.multipliers[rows.positions] * rows.scale).max(initial=found.size)
                )
        elif number == 1:  # there are plans, but perhaps only at a prohibitive price
            self._unit = max(self._unit, self._instance.steepness)
        if number == 2:  # perhaps the multipliers are large enough to outweigh a ban
            self._needed_cost = APART * self._cutoff
