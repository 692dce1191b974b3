"""The last digits. An interior-point method pins the value long before the plan, and cannot see light rows.

From its answer, a few quadratic programmes follow, each with the divergence replaced by its second-order model.
That is only ever a finish: the steps are short, and what they give is judged like any other iterate.
"""

from collections.abc import Iterator

import numpy as np

from mcot_cvx.conic.checks import Bound, Judge, Verdict
from mcot_cvx.conic.solvers import Runner
from mcot_cvx.dual.proximal import ModelStep
from mcot_cvx.errors import NotConvergedError
from mcot_cvx.model.data import Array

_MOST_ROWS, _MOST_STEPS, _PATIENCE = 1500, 80, 4
_EXACT, _NOISE = 1e-11, 1e-9


def polished(
    judge: Judge, bound: Bound, runner: Runner, with_budget: bool, plan: Array
) -> Iterator[tuple[float, Verdict]]:
    """`Judge.unsettled` and the verdict after each step.

    `plan` is the solver's own. `with_budget` lets epsilon move, as the multiplier of one more row.
    """
    rows, transport = judge.rows, judge.transport
    if not (bound.epsilon > 0 and 0 < len(rows) + with_budget <= _MOST_ROWS):
        return
    count = len(rows) + with_budget
    step = ModelStep(
        np.append(rows.bounds, judge.kl_budget or 0.0)[:count],
        np.append(rows.floor, 0.0)[:count],
        np.append(rows.price, np.inf)[:count],
        np.append(rows.is_linear, True)[:count],
        judge.convex,
    )
    usual = transport.covariance(plan, rows.matrix, with_budget)
    if usual is None:
        return
    error, errors = judge.unsettled(judge.verdict(bound.response, bound), bound), [np.inf] * _PATIENCE
    caution, covariance = 1e-2, None
    for _ in range(_MOST_STEPS):
        if covariance is None:
            covariance = transport.covariance(bound.response, rows.matrix, with_budget)
        if covariance is None or runner.limit_reached() or not np.isfinite(covariance).all():
            return
        figures, variances = transport.measure(bound.response), np.diag(covariance)
        damping = caution * min(error, 1.0) * np.maximum(variances + np.diag(usual), 1e-2) + 1e-14 * variances + 1e-16
        here = np.append(bound.multipliers, bound.epsilon)
        moments = np.append(judge.moments(figures), figures.kl)
        try:
            hessian = (covariance + np.diag(damping)) / bound.epsilon
            here[:count] = step(here[:count], moments[:count], hessian, bound.epsilon)[0]
        except NotConvergedError:
            return
        trial = judge.bound(here[:-1], max(here[-1], 0.1 * bound.epsilon))
        verdict = judge.verdict(trial.response, trial)
        runner.count_step(verdict.error)
        gain = (trial.value - bound.value) / verdict.size
        if gain < -_NOISE:  # the model was trusted too far
            caution *= 10
            continue
        bound, caution, covariance = trial, caution / 5, None
        yield (error := judge.unsettled(verdict, bound)), verdict
        errors.append(error)
        # Near the edge of the feasible set the bound goes on rising long before the error falls.
        is_stuck = min(errors[-_PATIENCE:]) > 0.9 * min(errors[:-_PATIENCE]) and (
            gain < 1e-3 * _NOISE or error < 10 * _NOISE
        )
        if error <= _EXACT or is_stuck:
            return
