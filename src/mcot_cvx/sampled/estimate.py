"""One sample's estimate and its standard errors.

The estimate solves the pooled sample. Each fold is solved too, and the scatter of the folds about the pool gives
the errors (sectioning). That needs no inverse Hessian, so slack, dependent and soft constraints need no special case.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mcot_cvx.dual.solve import solve_dual
from mcot_cvx.lowering.answer import Answer, Infeasible, relative_gap
from mcot_cvx.lowering.gibbs import Tilt
from mcot_cvx.lowering.program import Limits
from mcot_cvx.model.data import Array
from mcot_cvx.options import Options
from mcot_cvx.sampled.batches import FOLDS, Sample, TooFewChoices
from mcot_cvx.sampled.measures import Measure, bias_per_correction, corrected_kernel, measure
from mcot_cvx.spaces.kinds import tilted_kernel, tilted_magnitudes

INNER_TOL = 1e-7  # to which a sample is solved
LEAST_EFFECTIVE = 30  # choices a row
_INNER_ITERATIONS = 300
_MARGIN = 2  # standard errors that must fit within the tolerance


class Unsolved(Exception):
    """The pool, or only a fold, has no optimum that the dual can find. That proves nothing about the problem."""

    def __init__(self, is_pool: bool) -> None:
        super().__init__()
        self.is_pool = is_pool


class Collapsed(TooFewChoices):
    """The kernel rests on too few of the drawn choices for its bias to be measured."""

    def __init__(self, effective: float, multipliers: Array) -> None:
        super().__init__(
            f"The effective sample size is {effective:.3g} a row, and at least {LEAST_EFFECTIVE} is needed."
        )
        self.effective, self.multipliers = effective, multipliers


@dataclass(frozen=True, eq=False)
class Estimate:
    """An answer on the rows of `limits`, with standard errors.

    `noise` and `bias` are the two parts of the error that the tolerance bounds: more rows cut the first, and
    more choices the second.
    """

    limits: Limits
    answer: Answer
    tilt: Tilt
    value_stderr: float
    dual_stderrs: dict[str, Array]  # flat, for each constraint's sides added up
    residual_stderr: Array
    noise: float
    bias: float

    @property
    def error(self) -> float:
        return max(self.answer.gap, self.answer.violation)


def solve_sample(limits: Limits, epsilon: float, options: Options, start: Array | None, is_pool: bool) -> Answer:
    if limits.is_hopeless():
        raise Unsolved(is_pool)
    try:
        answer = solve_dual(
            limits, epsilon, replace(options, tol=INNER_TOL, max_iter=_INNER_ITERATIONS, report=None), start
        )
    except Infeasible:
        raise Unsolved(is_pool) from None
    if answer.failure:
        raise Unsolved(is_pool)
    return answer


def estimate(
    sample: Sample,
    epsilon: float,
    options: Options,
    start: Array | None,
    whole: Limits | None,
    tick: Callable[[], None],
) -> Estimate:
    pool, draws_choices = sample.pool, bool(sample.size.choices)

    def on_folds(answer: Answer) -> tuple[Tilt, list[Measure]]:
        tick()
        tilt = Tilt(pool.program.matrix.T @ answer.multipliers, answer.epsilon)
        return tilt, [measure(fold, answer.multipliers, tilt, draws_choices) for fold in sample.folds]

    plain = final = solve_sample(pool, epsilon, options, start, True)
    tilt, measures = on_folds(plain)
    effective = 1 / _mean(measures, "crowding")[0] if draws_choices else np.inf
    if effective < LEAST_EFFECTIVE:
        raise Collapsed(effective, plain.multipliers)
    folds = [solve_sample(fold, epsilon, options, plain.multipliers, False) for fold in sample.folds]
    if draws_choices:
        shifted = replace(pool, bounds=pool.bounds - _mean(measures, "residual_correction") * pool.is_live)
        final = solve_sample(shifted, epsilon, options, plain.multipliers, False)
        tilt, measures = on_folds(final)

    program, means = pool.program, _mean(measures, "means")
    cost, kl, penalty = _mean(measures, "cost"), max(0.0, _mean(measures, "kl")), pool.soft_penalty(means)
    transport_cost, changeable = program.summary.least_cost + cost, cost + epsilon * kl + penalty
    residuals = np.where(np.isfinite(pool.bounds), [found.residual for found in measures], 0.0)
    residual_noise = residuals.std(axis=0, ddof=1) / np.sqrt(FOLDS)
    doubt = bias_per_correction(_mean(measures, "crowding")) if draws_choices else 0.0
    residual_bias = doubt * np.abs(_mean(measures, "residual_correction"))
    if whole is None:
        values = np.array([_value(answer, epsilon) for answer in folds])
        value_noise = float(_stderr(values - _value(plain, epsilon)))
        floor = 1e-2 * min(epsilon, program.summary.typical_cost or epsilon)
        size = max(abs(transport_cost) + epsilon * kl + penalty, changeable, floor)
    else:
        value_noise = _plan_noise(pool, final.multipliers, means, measures)
        size = max(changeable, 1e-3 * epsilon)
    value_bias = doubt * abs(_mean(measures, "bound_correction"))
    value_stderr = float(np.hypot(value_noise, value_bias) + INNER_TOL * size)

    def reach(errors: Array | float) -> float:
        """The worst relative excess of a hard constraint, were its moment off by the margin of these errors."""
        excess = np.where(program.is_equality, np.abs(residuals.mean(axis=0)), residuals.mean(axis=0))
        is_hard = (program.prices == np.inf) & np.isfinite(pool.bounds)
        return float(((excess + _MARGIN * errors - pool.rounding) / _sizes(pool))[is_hard].max(initial=0))

    residual_stderr = np.hypot(residual_noise, residual_bias)
    answer = Answer(
        epsilon=tilt.epsilon,
        multipliers=final.multipliers,
        means=means,
        transport_cost=transport_cost,
        kl=kl,
        penalty=penalty,
        gap=_MARGIN * value_stderr / size,
        violation=reach(residual_stderr),
        kernel=partial(corrected_kernel if draws_choices else tilted_kernel, tilt=tilt),
        iterations=0,
        details={"effective_sample_size": float(1 / _mean(measures, "crowding")[0])} if draws_choices else {},
    )
    noise = max(_MARGIN * value_noise / size, reach(residual_noise))
    bias = max(_MARGIN * value_bias / size, reach(residual_bias))
    return Estimate(
        pool, answer, tilt, value_stderr, _dual_stderrs(pool, plain, final, folds, doubt), residual_stderr, noise, bias
    )


def on_every_row(found: Estimate, whole: Limits, epsilon: float) -> Estimate:
    """The same multipliers, with the figures of their plan on the whole table. Nothing in them is estimated."""
    program, multipliers = whole.program, found.answer.multipliers
    exact = measure(whole, multipliers, found.tilt, False)
    kl, penalty = max(0.0, exact.kl), whole.soft_penalty(exact.means)
    primal, dual = exact.cost + epsilon * kl + penalty, exact.bound - program.summary.least_cost
    answer = replace(
        found.answer,
        means=exact.means,
        transport_cost=program.summary.least_cost + exact.cost,
        kl=kl,
        penalty=penalty,
        gap=relative_gap(program, primal, dual, epsilon, penalty),
        violation=whole.violation(exact.means, partial(program.population.sum, tilted_magnitudes, found.tilt)),
    )
    return replace(found, limits=whole, answer=answer)


def _mean(measures: list[Measure], name: str) -> Any:
    return sum(getattr(found, name) for found in measures) / len(measures)


def _value(answer: Answer, epsilon: float) -> float:
    return answer.transport_cost + epsilon * answer.kl + answer.penalty


def _sizes(limits: Limits) -> Array:
    """Per row, what an excess is relative to when it is estimated: the size of its terms, or of its bound."""
    program = limits.program
    terms = np.where(program.spread > 0, program.spread, np.maximum(program.constant_sizes, limits.scale))
    return np.maximum(terms, np.abs(np.where(np.isfinite(limits.bounds), limits.bounds, 0)))


def _stderr(deviations: Array) -> Array:
    """From each fold's estimate less the pool's. A fold's bias is `FOLDS` times the pool's, which counts too."""
    variance = (deviations**2).sum(axis=0) / (FOLDS * (FOLDS - 1))
    return np.sqrt(variance + (deviations.mean(axis=0) / (FOLDS - 1)) ** 2)


def _plan_noise(pool: Limits, multipliers: Array, means: Array, measures: list[Measure]) -> float:
    """The error in the value of the plan on the whole table: what its moments miss the pool's by, at their prices."""
    shifts = [(found.means - means) / np.sqrt(FOLDS - 1) for found in measures]
    prices, penalty = pool.program.matrix.T @ multipliers, pool.soft_penalty(means)
    errors = [pool.soft_penalty(means + move) - penalty - prices @ move for shift in shifts for move in (shift, -shift)]
    return float(np.sqrt(np.mean(np.square(errors))))


def _dual_stderrs(pool: Limits, plain: Answer, final: Answer, folds: list[Answer], doubt: float) -> dict[str, Array]:
    program, found = pool.program, {}
    stack = np.array([answer.multipliers for answer in (plain, final, *folds)])
    for entry in program.declaration.requirements:
        duals = stack[:, program.spans[entry.name]].reshape(len(stack), len(entry.sides), -1).sum(axis=1)
        deviations = duals[2:] - duals[0]
        # Folds that stop at zero or at a soft price scatter on one side only, so that side speaks for both.
        is_stopped = ((duals[2:] == 0) | (np.abs(duals[2:]) >= entry.price * (1 - 1e-9))).any(axis=0)
        one_side = np.sqrt(2) * np.maximum(_stderr(np.maximum(deviations, 0)), _stderr(np.minimum(deviations, 0)))
        noise = np.where(is_stopped, one_side, _stderr(deviations))
        found[entry.name] = np.hypot(noise, doubt * (duals[1] - duals[0])) + 10 * INNER_TOL * np.abs(duals[1])
    return found
