"""The optimality conditions near a solution, to first order: slacks, multipliers and the Hessian."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from mcot_cvx.analysis.covariances import FeatureCovariance, Inverse, feature_covariance
from mcot_cvx.errors import ModelError
from mcot_cvx.lowering.answer import Answer, Infeasible
from mcot_cvx.lowering.gibbs import Tilt
from mcot_cvx.lowering.program import Limits, Program
from mcot_cvx.methods import choose_method
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Requirement
from mcot_cvx.model.moments import E, Moment
from mcot_cvx.options import Options
from mcot_cvx.problem import Problem
from mcot_cvx.results.solution import Solution, record_of
from mcot_cvx.spaces.kinds import lower, tilted_magnitudes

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
    covariance: FeatureCovariance
    active: sparse.csr_array  # those rows × features
    members: sparse.csr_array  # of the moment, in their own units × features
    drift: Array | None  # features × columns: how fast a Parameter in an expression lowers them, multipliers fixed

    def inverse(self, rows: Array) -> Inverse:
        return self.covariance.inverse(self.active[rows], self.slack[rows])


@contextmanager
def local_model(
    problem: Problem, limits: Limits, answer: Answer, moment: Moment | None, lagrangians: Sequence[Moment]
) -> Iterator[Local]:
    extra = [*(() if moment is None else (moment,)), *lagrangians]
    extra += [] if problem.kl_budget is None else [E(limits.program.declaration.cost)]
    program, further = _with_moments(limits.program, extra)
    more = 0, program.matrix.shape[0] - len(limits.bounds)
    bounds = np.pad(limits.bounds + limits.program.constants, more, constant_values=np.inf) - program.constants
    tilt = Tilt(program.matrix.T @ np.pad(answer.multipliers, more), answer.epsilon)
    with feature_covariance(Limits(program, bounds, np.pad(limits.rounding, more)), tilt) as covariance:
        matrix, sizes = program.matrix[: len(limits.bounds)], _feature_sizes(program, tilt, covariance)
        size = abs(matrix) @ sizes
        size = np.where(size > 0, size, limits.scale)
        slack = bounds[: len(size)] - matrix @ covariance.means
        rows, side = _on_bounds(limits, answer, size, slack, covariance.variances(matrix))
        active, size, slack = matrix[rows], size[rows], slack[rows]
        if problem.kl_budget is not None:
            score, further = further[[-1]].toarray() + tilt.coefficients, further[:-1]
            deviation = np.sqrt(max((score @ covariance.times(score.T)).item(), 0))
            if not deviation > 1e-5 * (abs(score[0]) + abs(tilt.coefficients)) @ sizes:
                raise ModelError(
                    "Under this kl_budget the plan is too close to the linear programme's to have a Hessian."
                )
            active, size = sparse.vstack([active, sparse.csr_array(score)], format="csr"), np.append(size, deviation)
            slack, side = np.append(slack, 0.0), np.append(side, 0.0)
        active = sparse.diags_array(1 / size) @ active if len(size) else active
        count = further.shape[0] - len(lagrangians)
        drift = covariance.times(further[count:].toarray().T) / answer.epsilon if lagrangians else None
        yield Local(rows, size, slack / size, side, covariance, active, further[:count], drift)


def _on_bounds(limits: Limits, answer: Answer, size: Array, slack: Array, variances: Array) -> tuple[Array, Array]:
    """`Local.rows` and `Local.side`."""
    program, multipliers = limits.program, answer.multipliers
    near = _NEAR * np.minimum(size, limits.scale) + limits.rounding
    # How far each row would move if its multiplier alone went to either end of its range.
    give = np.maximum(variances, 1e-16 * size**2) / answer.epsilon
    above, below = multipliers - np.where(program.is_equality, -program.prices, 0.0), program.prices - multipliers
    up, down = above * give, below * give
    rows = np.flatnonzero((slack <= np.maximum(near, up)) & (-slack <= np.maximum(near, down)) & (slack < np.inf))
    return rows, np.where(np.minimum(up, down) > near, 0.0, np.where(above <= below, 1, -1))[rows]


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


def _feature_sizes(program: Program, tilt: Tilt, covariance: FeatureCovariance) -> Array:
    """A usual value of each feature where it is not zero. Huge values on cells that the plan avoids do not count."""
    (first, second), planned = program.summary.magnitudes, program.population.sum(tilted_magnitudes, tilt)
    variances = covariance.variances(sparse.eye_array(len(first), format="csr"))
    with np.errstate(divide="ignore", invalid="ignore"):
        under_plan = np.where(planned > 1e-100 * first, np.maximum(planned, variances / planned), np.inf)
        return np.where(first > 0, np.minimum(second / first, under_plan), 0.0)
