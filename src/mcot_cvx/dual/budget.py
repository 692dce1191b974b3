"""A bound on the divergence, `KL <= budget`, met by searching for its multiplier.

That multiplier is the epsilon with the same optimal plan, and the dual bound for the budget is

    g_ε(u) - ε budget.

The divergence of the optimum falls as epsilon grows. So the search brackets the budget, and Brent's method closes in on
the root of `log(KL / budget)` in `log ε`.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from mcot_cvx.dual.continuation import LARGEST_PAYABLE
from mcot_cvx.dual.solve import objective_maker, solve_objective
from mcot_cvx.lowering.answer import Answer, Infeasible, changeable_penalty, relative_gap, unpayable
from mcot_cvx.lowering.gibbs import Tilt
from mcot_cvx.lowering.program import Limits
from mcot_cvx.model.data import Array
from mcot_cvx.options import Options
from mcot_cvx.spaces.kinds import tilted_sums

_MOST_TRIALS = 80
_FLAT_ABOVE = 3e7  # times the costs: a larger epsilon changes the divergence by less than its rounding
_UNDERFLOW = 1e3  # times epsilon: the Gibbs weight of a larger cost is zero in float64
_RARE = 1e-4  # of the largest cost, in case it is much more than the typical one
_SMALL_BUDGET = 1e-3  # overspending is measured against the budget, or against this if that is more
_FIRST_EPSILON = 300  # times a small cost


@dataclass(frozen=True, eq=False)
class _Trial:
    """The optimum at one epsilon, judged as an answer to the budgeted problem."""

    epsilon: float
    answer: Answer
    kl: float  # less the error that comes from missing the constraints slightly, where that is known
    suboptimality: float  # the part of the gap by which the plan may cost too much

    @property
    def error(self) -> float:
        return max(self.answer.gap, self.answer.violation)


class _Over(Exception):
    """The search has met its tolerance or, if it gives a reason, cannot go on."""


def solve_budget(limits: Limits, kl_budget: float, options: Options, start: Array | None = None) -> Answer:
    """Minimise the cost and penalties with the divergence at most `kl_budget`."""
    search = _Search(limits, kl_budget, options, start)
    reason = ""
    try:
        search.run()
    except _Over as over:
        reason = str(over)
    best = min(search.trials, key=lambda trial: trial.error).answer
    if max(best.gap, best.violation) > options.tol and not reason:
        # At the least possible budget the multiplier is infinite and no finite one closes the gap from both
        # sides. What holds is that the plan is within the tolerance of the budget, and no plan within it is cheaper.
        near = [trial for trial in search.trials if max(trial.suboptimality, trial.answer.violation) <= options.tol]
        if near:
            trial = min(near, key=lambda trial: trial.error)
            best = replace(trial.answer, gap=trial.suboptimality)
    failure = None
    if not max(best.gap, best.violation) <= options.tol:
        failure = reason or "rounding errors stopped the search for the matching epsilon"
    return replace(
        best,
        iterations=search.iterations,
        failure=failure,
        details={**best.details, "epsilons": tuple(trial.epsilon for trial in search.trials)},
    )


class _Search:
    def __init__(self, limits: Limits, budget: float, options: Options, start: Array | None) -> None:
        self.limits = limits
        self.budget = budget
        self.options = options
        self.trials: list[_Trial] = []
        self.iterations = 0
        self._start = start
        self._objective = objective_maker(limits, options)
        self._summary = limits.program.summary
        self._is_hard = limits.program.is_linear & (limits.program.prices == np.inf)
        self._is_priced = limits.program.prices < np.inf
        for entry in limits.program.declaration.requirements:
            self._is_priced[limits.program.spans[entry.name]] |= entry.kind == "penalty"
        self._allowance = options.tol * max(budget, _SMALL_BUDGET)

    def run(self) -> None:
        from scipy.optimize import brentq

        trial = self._try(_FIRST_EPSILON * self.limits.program.small_cost)
        factor = 4.0
        is_over = trial.kl > self.budget
        while (trial.kl > self.budget) == is_over:
            following = self._larger(trial, factor) if is_over else self._smaller(trial, factor)
            if following is None:
                return
            before = trial
            trial = self._try(following)
            factor = min(factor**1.5, 10.0 if is_over else 1e3)
        known = {math.log(end.epsilon): end for end in (before, trial)}

        def miss(log_epsilon: float) -> float:
            kl = (known.get(log_epsilon) or self._try(math.exp(log_epsilon))).kl
            return math.log((kl + 1e-16) / (self.budget + 1e-16))

        brentq(miss, *known, xtol=1e-14, disp=False)

    def _larger(self, trial: _Trial, factor: float) -> float | None:
        """The next epsilon while the budget is overspent. Raises `Infeasible` once it is clear that none will do."""
        answer = trial.answer
        largest_cost = self._summary.largest_cost
        overspent = answer.kl - self.budget - self._allowance
        # A plan that saves divergence costs at most `largest_cost` more, and this one is optimal.
        if not self._is_priced.any() and not answer.failure and overspent * trial.epsilon / 2 > largest_cost:
            raise Infeasible
        pull = float(np.abs(answer.multipliers * self.limits.scale)[self._is_priced].sum())
        spent = answer.transport_cost - self._summary.least_cost
        scales = self.limits.program.costs.scales
        bans = [scale.least for scale in scales if scale.least / _UNDERFLOW > trial.epsilon]
        felt = [max(scale.typical, _RARE * scale.largest) for scale in scales[: len(scales) - len(bans)]]
        if trial.epsilon / _FLAT_ABOVE < max([spent, *felt]) + pull:
            return trial.epsilon * factor
        if bans and overspent > 0:
            if bans[0] > LARGEST_PAYABLE:
                raise _Over(unpayable(bans[0]))
            return bans[0] / _UNDERFLOW * factor
        if overspent > 0 and not answer.failure:
            raise Infeasible
        return None

    def _smaller(self, trial: _Trial, factor: float) -> float | None:
        """The next epsilon while some of the budget is left: no smaller than a slack budget needs."""
        enough = trial.epsilon * 0.1 * self.options.tol / max(trial.answer.gap, self.options.tol)
        is_stuck = len(self.trials) > 2 and trial.error > 2 * min(earlier.error for earlier in self.trials[:-2])
        if is_stuck and trial.epsilon < 1e-12 * self.trials[0].epsilon:
            return None
        return max(trial.epsilon / factor, enough)

    def _try(self, epsilon: float) -> _Trial:
        options = replace(self.options, report=self._report) if self.options.report else self.options
        done = self.iterations + bool(self.trials)  # a new epsilon counts as an iteration
        # The divergence must have digits to spare, but float64 gives no more than 13.
        tol = max(min(0.03 * options.tol, 1e-6), min(options.tol, 1e-13))
        inner = replace(options.after(done), tol=tol)
        answer = solve_objective(self._objective(), epsilon, inner, self._guess(epsilon))
        self.iterations = done + answer.iterations
        trial = self._trial(epsilon, answer)
        self.trials.append(trial)
        self._report(self.iterations, trial.error)
        if trial.error <= 0.3 * options.tol:
            raise _Over
        if reason := options.limit_reached(self.iterations):
            raise _Over(reason)
        if answer.failure and max(answer.gap, answer.violation) > max(1e-4, options.tol):
            raise _Over(f"at epsilon={epsilon:.3g} {answer.failure}")
        if len(self.trials) >= _MOST_TRIALS:
            raise _Over
        return trial

    def _report(self, iterations: int, error: float) -> None:
        if self.options.report is not None:
            self.options.report(iterations, max(error, min((trial.error for trial in self.trials), default=1.0)))

    def _guess(self, epsilon: float) -> Array | None:
        """Multipliers on the line through the two nearest optima. The path is straight at both of its ends."""
        nearest = sorted(self.trials, key=lambda trial: abs(math.log(trial.epsilon / epsilon)))[:2]
        if len(nearest) < 2 or nearest[0].epsilon == nearest[1].epsilon:
            return nearest[0].answer.multipliers if nearest else self._start
        first, second = nearest
        share = (epsilon - first.epsilon) / (second.epsilon - first.epsilon)
        return first.answer.multipliers + share * (second.answer.multipliers - first.answer.multipliers)

    def _trial(self, asked: float, answer: Answer) -> _Trial:
        program = self.limits.program
        epsilon = answer.epsilon
        penalty = changeable_penalty(self.limits, answer.multipliers, answer.penalty)
        cost = answer.transport_cost - self._summary.least_cost
        used = answer.multipliers != 0
        kl = answer.kl
        if self._is_hard[used].all():
            slackness = float(answer.multipliers[used] @ (self.limits.bounds - program.matrix @ answer.means)[used])
            if abs(slackness) < 1e-6 * epsilon:
                kl = max(kl - slackness / epsilon, 0.0)
            slackness += answer.penalty
        else:
            primal = cost + epsilon * answer.kl + penalty
            unit = abs(primal) + epsilon
            slackness = answer.gap * unit / relative_gap(program, primal, primal - unit, epsilon, penalty)
        gap = slackness + epsilon * (self.budget - answer.kl)

        def relative(gap: float) -> float:
            return relative_gap(program, cost + penalty, cost + penalty - gap, 0.0, penalty)

        is_ample = self.budget > 10 * (1 + answer.kl) and self._summary.typical_cost > 0
        if is_ample and relative(epsilon) <= self.options.tol:
            # So large a budget is best left out of the bound, which is then that of the linear programme.
            coefficients = program.matrix.T @ answer.multipliers
            tilt = Tilt(0 * coefficients, epsilon, coefficients)
            least = program.population.sum(tilted_sums, tilt, False).absorbed_cost
            gap = slackness + cost + float(coefficients @ answer.means) - least
            epsilon = 0.0
        violation = max(answer.violation, (answer.kl - self.budget) / max(self.budget, _SMALL_BUDGET))
        judged = replace(answer, epsilon=epsilon, gap=relative(gap), violation=violation)
        return _Trial(asked, judged, kl, relative(max(gap, 0.0)))
