"""The optimality conditions near a solution, to first order: slacks, multipliers and the Hessian."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from mcot_cvx.config import require_memory, thread_count
from mcot_cvx.dual.gibbs import Tilt, tilted_magnitudes, tilted_sums
from mcot_cvx.errors import ModelError
from mcot_cvx.lowering.answer import Answer, Infeasible
from mcot_cvx.lowering.program import Limits, Program, lower
from mcot_cvx.methods import choose_method
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Requirement
from mcot_cvx.model.moments import E, Moment
from mcot_cvx.options import Options
from mcot_cvx.problem import Problem
from mcot_cvx.results.solution import Solution, record_of

_TOL, _MOST_ITERATIONS = 1e-11, 200
_LEAST_ACCURACY = 1e-6
_NEAR = 1e-7  # of a row's size: a bound this close to where the row would be without it is at a kink


@dataclass(frozen=True, eq=False)
class Local:
    """The constraint rows that are on their bounds, each divided by its `size`.

    A KL budget is one more row, the last: to first order, the divergence is `-(cost + multipliers · f) / epsilon`.
    """

    rows: Array  # which of the program's are on their bounds
    size: Array
    slack: Array  # what the solver left
    side: Array  # +1 or -1 where the multiplier is at an end of its range and can only rise or fall; else 0
    covariance: Array  # of those rows
    cross: Array  # members of the moment, in their own units × rows
    deviation: Array  # of each member
    row_drift: (
        Array  # rows × columns: how fast a Parameter inside the cost or a feature lowers them, at fixed multipliers
    )
    member_drift: Array  # the same for the members


def local_model(
    problem: Problem, limits: Limits, answer: Answer, moment: Moment | None, lagrangians: Sequence[Moment]
) -> Local:
    own = limits.program
    extra = [*(() if moment is None else (moment,)), *lagrangians]
    extra += [] if problem.kl_budget is None else [E(own.declaration.cost)]
    program, further = _with_moments(own, extra)
    count, features = len(limits.bounds), program.matrix.shape[1]
    require_memory(8.0 * features**2 * (4 + 10 * thread_count()), f"The Hessian of {features:,} features")
    matrix, multipliers = program.matrix[:count], answer.multipliers
    tilt = Tilt(matrix.T @ multipliers, answer.epsilon)
    sums = program.population.sum(tilted_sums, tilt, True)
    assert sums.covariance is not None
    covariance, sizes = sums.covariance, _feature_sizes(program, tilt, sums.covariance)

    size = abs(matrix) @ sizes
    size = np.where(size > 0, size, limits.scale)
    slack = limits.bounds + own.constants - program.constants[:count] - matrix @ sums.means
    near = _NEAR * np.minimum(size, limits.scale) + limits.rounding
    # How far each row would move if its multiplier alone went to either end of its range.
    give = np.maximum(_variances(matrix, covariance), 1e-16 * size**2) / answer.epsilon
    floor = np.where(own.is_equality, -own.prices, 0.0)
    up, down = (multipliers - floor) * give, (own.prices - multipliers) * give
    rows = np.flatnonzero((slack <= np.maximum(near, up)) & (-slack <= np.maximum(near, down)) & (slack < np.inf))
    side = np.where(np.minimum(up, down) > near, 0.0, np.where(multipliers - floor <= own.prices - multipliers, 1, -1))
    active, size, slack, side = matrix[rows], size[rows], slack[rows], side[rows]
    if problem.kl_budget is not None:
        score, further = further[[-1]] + sparse.csr_array(tilt.coefficients[None]), further[:-1]
        deviation = np.sqrt(_variances(score, covariance))
        if not deviation[0] > 1e-5 * (abs(score) @ sizes + abs(tilt.coefficients) @ sizes)[0]:
            raise ModelError("Under this kl_budget the plan is too close to the linear programme's to have a Hessian.")
        active, size = sparse.vstack([active, score], format="csr"), np.append(size, deviation)
        slack, side = np.append(slack, 0.0), np.append(side, 0.0)
    require_memory(48.0 * len(size) * (len(size) + further.shape[0]), f"The Hessian of {len(size):,} constraint rows")
    active = sparse.diags_array(1 / size) @ active if len(size) else active
    right = (active @ covariance).T
    members, scores = further[: further.shape[0] - len(lagrangians)], further[further.shape[0] - len(lagrangians) :]
    deviations, pulls = np.sqrt(_variances(members, covariance)), (scores @ covariance).T / answer.epsilon
    if not lagrangians:
        pulls = np.zeros((features, 1))
    return Local(
        rows, size, slack / size, side, active @ right, members @ right, deviations, active @ pulls, members @ pulls
    )


def sharpened(problem: Problem, solution: Solution, limits: Limits) -> Answer:
    """The solution after a few more Newton steps, which tell the constraints that bind from those that nearly do."""
    answer = record_of(solution).plan.answer
    method = choose_method("dual", limits.program.declaration, problem.epsilon, problem.kl_budget, None)
    errors = [np.inf if solution.stats.method == "sampled" else max(answer.gap, answer.violation)]
    try:
        finer = method.run(limits, Options(_TOL, _MOST_ITERATIONS, None), answer.multipliers, None)
    except Infeasible:  # a bound lies beyond the edge, by less than the solution's own tolerance
        finer = method.run(limits, Options(_LEAST_ACCURACY / 100, _MOST_ITERATIONS, None), answer.multipliers, None)
    errors.append(max(finer.gap, finer.violation))
    if not min(errors) <= _LEAST_ACCURACY:
        raise ModelError(f"A derivative needs a solution good to {_LEAST_ACCURACY:g}; the best is {min(errors):.1e}.")
    answer = finer if errors[1] <= max(errors[0], 1e-8) else answer
    if problem.kl_budget is not None and not (answer.epsilon > 0 and answer.kl > (1 - 1e-6) * problem.kl_budget):
        raise ModelError(
            f"kl_budget={problem.kl_budget:g} does not bind, so this is the linear programme, whose plan need not "
            "have a derivative. Use a smaller budget, or a positive epsilon."
        )
    return answer


def _with_moments(program: Program, moments: list[Moment]) -> tuple[Program, sparse.csr_array]:
    """A program that has the features of these moments too, and their rows in it."""
    declaration, features = program.declaration, program.recipe.features
    if all(features.covers(moment) for moment in moments):
        return program, features.linear_map(moments, declaration.source)
    more = tuple(Requirement(f"{number + 1}: {moment}", "equality", (moment,)) for number, moment in enumerate(moments))
    wider = lower(replace(declaration, requirements=declaration.requirements + more))
    return wider, wider.matrix[program.matrix.shape[0] :]


def _feature_sizes(program: Program, tilt: Tilt, covariance: Array) -> Array:
    """A usual value of each feature where it is not zero. Huge values on cells that the plan avoids do not count."""
    (first, second), planned = program.summary.magnitudes, program.population.sum(tilted_magnitudes, tilt)
    with np.errstate(divide="ignore", invalid="ignore"):
        under_plan = np.where(planned > 1e-100 * first, np.maximum(planned, np.diag(covariance) / planned), np.inf)
        return np.where(first > 0, np.minimum(second / first, under_plan), 0.0)


def _variances(matrix: sparse.csr_array, covariance: Array) -> Array:
    return np.maximum(matrix.multiply(matrix @ covariance).sum(axis=1), 0) if matrix.shape[0] else np.zeros(0)
