"""One sample's estimate and its standard errors.

The estimate `t` solves the pooled sample. Each of the `K` folds is solved too, and the scatter of their estimates
`t_k` gives the error, by the method of sectioning:

    stderr² = sum_k (t_k - t)² / (K (K - 1)) + (mean_k (t_k - t) / (K - 1))².

The second term is the pool's squared bias, since a fold's is `K` times the pool's. No inverse Hessian is needed, so
slack, dependent and soft constraints need no special case.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mcot_cvx.dual.solve import solve_dual
from mcot_cvx.lowering.answer import Answer, Infeasible, relative_gap
from mcot_cvx.lowering.gibbs import Tilt
from mcot_cvx.lowering.program import Limits
from mcot_cvx.model.data import Array
from mcot_cvx.options import Options
from mcot_cvx.sampled.batches import FOLDS, Sample, TooFewChoices
from mcot_cvx.sampled.bias import Figures, corrected_kernel, figures_on
from mcot_cvx.spaces.kinds import tilted_kernel, tilted_magnitudes

INNER_TOL = 1e-7  # to which a sample is solved: far below any sampling error
LEAST_EFFECTIVE = 30  # choices a row. With fewer, the halves say too little of the bias.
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
        self.effective = effective
        self.multipliers = multipliers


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


def estimate(
    sample: Sample,
    epsilon: float,
    options: Options,
    start: Array | None,
    is_of_tables: bool,
    check_time: Callable[[], None],
) -> Estimate:
    """Of the optimum or, if both sides of the problem are tables, of the plan on all its rows."""
    pool = sample.pool
    program = pool.program
    draws_choices = sample.size.choices > 0

    def on_folds(answer: Answer) -> tuple[Tilt, list[Figures]]:
        check_time()
        tilt = Tilt(program.matrix.T @ answer.multipliers, answer.epsilon)
        return tilt, [figures_on(fold, answer.multipliers, tilt, draws_choices) for fold in sample.folds]

    # Solve the pool and the folds. With drawn choices, solve the pool again with its bounds moved by the bias.
    plain = corrected = _solve(pool, epsilon, options, start, is_pool=True)
    tilt, by_fold = on_folds(plain)
    mean = Figures.mean(by_fold)
    if mean.concentration > 1 / LEAST_EFFECTIVE:
        raise Collapsed(1 / mean.concentration, plain.multipliers)
    folds = [_solve(fold, epsilon, options, plain.multipliers) for fold in sample.folds]
    if draws_choices:
        shifted = replace(pool, bounds=pool.bounds - mean.residual_correction * pool.is_live)
        corrected = _solve(shifted, epsilon, options, plain.multipliers)
        tilt, by_fold = on_folds(corrected)
        mean = Figures.mean(by_fold)

    # The value, the size to which its error is relative, and that error.
    kl = max(0.0, mean.kl)
    penalty = pool.soft_penalty(mean.means)
    transport_cost = program.summary.least_cost + mean.cost
    size = mean.cost + epsilon * kl + penalty
    if is_of_tables:
        size = max(size, 1e-3 * epsilon)
        value_noise = _plan_noise(pool, tilt, mean.means, by_fold)
    else:
        least_size = 1e-2 * min(epsilon, program.summary.typical_cost or epsilon)
        size = max(size, abs(transport_cost) + epsilon * kl + penalty, least_size)
        values = np.array([_value(answer, epsilon) for answer in folds])
        value_noise = float(_stderr(values - _value(plain, epsilon)))
    value_bias = mean.bias_per_correction * abs(mean.bound_correction)
    value_stderr = float(np.hypot(value_noise, value_bias) + INNER_TOL * size)

    # The same for the constraints.
    residuals = np.where(np.isfinite(pool.bounds), [figures.residual for figures in by_fold], 0.0)
    residual_noise = residuals.std(axis=0, ddof=1) / np.sqrt(FOLDS)
    residual_bias = mean.bias_per_correction * np.abs(mean.residual_correction)
    residual_stderr = np.hypot(residual_noise, residual_bias)
    violation_with = partial(_worst_violation, pool, residuals.mean(axis=0))

    details: dict[str, float] = {
        "draws": sample.size.draws,
        "batches": FOLDS * sample.size.batches,
        "batch_size": sample.size.rows,
        "folds": FOLDS,
    }
    if draws_choices:
        details |= {"choices_per_batch": sample.size.choices, "effective_sample_size": 1 / mean.concentration}
    answer = Answer(
        epsilon=tilt.epsilon,
        multipliers=corrected.multipliers,
        means=mean.means,
        transport_cost=transport_cost,
        kl=kl,
        penalty=penalty,
        gap=_MARGIN * value_stderr / size,
        violation=violation_with(residual_stderr),
        kernel=partial(corrected_kernel if draws_choices else tilted_kernel, tilt=tilt),
        iterations=0,
        details=details,
    )
    return Estimate(
        limits=pool,
        answer=answer,
        tilt=tilt,
        value_stderr=value_stderr,
        dual_stderrs=_dual_stderrs(pool, plain, corrected, folds, mean.bias_per_correction),
        residual_stderr=residual_stderr,
        noise=max(_MARGIN * value_noise / size, violation_with(residual_noise)),
        bias=max(_MARGIN * value_bias / size, violation_with(residual_bias)),
    )


def on_every_row(found: Estimate, whole: Limits, epsilon: float) -> Estimate:
    """The same multipliers, with the figures of their plan on the whole table. Nothing in them is estimated."""
    program = whole.program
    exact = figures_on(whole, found.answer.multipliers, found.tilt, draws_choices=False)
    kl = max(0.0, exact.kl)
    penalty = whole.soft_penalty(exact.means)
    primal = exact.cost + epsilon * kl + penalty
    dual = exact.bound - program.summary.least_cost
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


def _solve(limits: Limits, epsilon: float, options: Options, start: Array | None, is_pool: bool = False) -> Answer:
    if limits.is_hopeless():
        raise Unsolved(is_pool)
    inner = replace(options, tol=INNER_TOL, max_iter=_INNER_ITERATIONS, report=None)
    try:
        answer = solve_dual(limits, epsilon, inner, start)
    except Infeasible:
        raise Unsolved(is_pool) from None
    if answer.failure:
        raise Unsolved(is_pool)
    return answer


def _value(answer: Answer, epsilon: float) -> float:
    return answer.transport_cost + epsilon * answer.kl + answer.penalty


def _stderr(deviations: Array) -> Array:
    """From `t_k - t`, with the folds along the first axis."""
    variance = (deviations**2).sum(axis=0) / (FOLDS * (FOLDS - 1))
    bias = deviations.mean(axis=0) / (FOLDS - 1)
    return np.sqrt(variance + bias**2)


def _worst_violation(pool: Limits, residual: Array, stderr: Array) -> float:
    """The largest excess of a hard constraint plus the margin of its errors, over the size of its terms or bound."""
    program = pool.program
    is_bounded = np.isfinite(pool.bounds)
    terms = np.where(program.spread > 0, program.spread, np.maximum(program.constant_sizes, pool.scale))
    sizes = np.maximum(terms, np.abs(np.where(is_bounded, pool.bounds, 0)))
    excess = np.where(program.is_equality, np.abs(residual), residual)
    violations = (excess + _MARGIN * stderr - pool.rounding) / sizes
    return float(violations[is_bounded & (program.prices == np.inf)].max(initial=0))


def _plan_noise(pool: Limits, tilt: Tilt, means: Array, by_fold: list[Figures]) -> float:
    """The error in the value of the plan on the whole table.

    If its means miss the pool's by `d`, the value moves by `-coefficients · d` and by the change in the penalty. Each
    fold gives a likely `d`, which is taken with both signs.
    """
    penalty = pool.soft_penalty(means)
    errors = []
    for figures in by_fold:
        miss = (figures.means - means) / np.sqrt(FOLDS - 1)
        errors += [pool.soft_penalty(means + d) - penalty - tilt.coefficients @ d for d in (miss, -miss)]
    return float(np.sqrt(np.mean(np.square(errors))))


def _dual_stderrs(
    pool: Limits, plain: Answer, corrected: Answer, folds: list[Answer], bias_per_correction: float
) -> dict[str, Array]:
    program = pool.program
    multipliers = np.array([answer.multipliers for answer in (plain, corrected, *folds)])
    stderrs = {}
    for entry in program.declaration.requirements:
        duals = multipliers[:, program.spans[entry.name]].reshape(len(multipliers), len(entry.sides), -1).sum(axis=1)
        of_plain, of_corrected = duals[:2]
        of_folds = duals[2:]
        deviations = of_folds - of_plain
        # Folds that stop at zero or at a soft price scatter on one side only, so that side speaks for both.
        is_stopped = ((of_folds == 0) | (np.abs(of_folds) >= entry.price * (1 - 1e-9))).any(axis=0)
        one_side = np.sqrt(2) * np.maximum(_stderr(np.maximum(deviations, 0)), _stderr(np.minimum(deviations, 0)))
        noise = np.where(is_stopped, one_side, _stderr(deviations))
        bias = bias_per_correction * (of_corrected - of_plain)
        stderrs[entry.name] = np.hypot(noise, bias) + 10 * INNER_TOL * np.abs(of_corrected)
    return stderrs
