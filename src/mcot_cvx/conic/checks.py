"""Judging a solver's iterate by the plan and the multipliers alone, whatever status came with it."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from mcot_cvx.conic.rows import Rows
from mcot_cvx.conic.transport import Transport
from mcot_cvx.lowering.answer import Answer, relative_gap
from mcot_cvx.model.data import Array


@dataclass(frozen=True, eq=False)
class Judge:
    transport: Transport
    rows: Rows
    epsilon: float | None
    kl_budget: float | None

    def answer(self, plan: Array, multipliers: Array, epsilon: float, aim: float) -> Answer:
        """The best answer that the iterate gives. `epsilon` is the problem's, or the budget's multiplier."""
        rows = self.rows
        multipliers = np.clip(multipliers, rows.floor, rows.price)
        prices, support = rows.matrix.T @ multipliers, multipliers @ rows.bounds
        least, response = self.transport.respond(prices, epsilon)
        bound = least - support - epsilon * (self.kl_budget or 0.0)
        plans = [response, self.transport.mend(plan, response, 0.1 * aim), plan]
        answers = [self._measured(each, multipliers, epsilon, bound) for each in plans]
        return min(answers, key=lambda answer: max(error_of(answer), aim))

    def _measured(self, plan: Array, multipliers: Array, epsilon: float, bound: float) -> Answer:
        limits, figures = self.rows.limits, self.transport.measure(plan)
        penalty = limits.soft_penalty(figures.means)
        violation = limits.violation(figures.means, partial(self.transport.magnitudes, plan))
        if self.kl_budget is not None:
            violation = max(violation, (figures.kl - self.kl_budget) / max(self.kl_budget, 1e-6))
        primal = figures.cost + (self.epsilon or 0.0) * figures.kl + penalty
        return Answer(
            epsilon=epsilon,
            multipliers=self.rows.in_user_units(multipliers),
            means=figures.means,
            transport_cost=limits.program.summary.least_cost + figures.cost,
            kl=figures.kl,
            penalty=penalty,
            gap=relative_gap(limits.program, primal, bound, self.epsilon or 0.0, penalty),
            violation=violation,
            kernel=self.transport.kernel(plan),
            iterations=0,
        )

    def refutes(self, direction: Array, tol: float) -> bool:
        """Whether every plan misses the hard constraints, combined with these weights, by more than `tol`."""
        rows = self.rows
        direction = np.where(rows.is_hard, np.maximum(direction, rows.floor), 0.0)
        allowance = tol + rows.limits.rounding[rows.live] / rows.scale
        shortfall = self.transport.least_score(rows.matrix.T @ direction) - direction @ rows.bounds
        return bool(shortfall > np.abs(direction) @ allowance)


def error_of(answer: Answer) -> float:
    return float(np.nan_to_num(np.max([answer.gap, answer.violation]), nan=np.inf))
