"""The optimum to first order: which constraints bind, and the linear system that keeps them binding.

The optimal kernel is `T ∝ q exp(-(cost + λ · f) / ε)`. Let `A` map the features to the constraint rows that are on
their bounds, and let `C` be the features' mean conditional covariance. A change in `λ` moves the features' means by
`dm = -C A' dλ / ε`, and those rows stay on their bounds if `A dm = db`. So

    dm = C A' (A C A' + K)^+ db,

where the diagonal `K` is zero but for the rows that stand for a `Convex` or a `Penalty`: see `curvature`.

There is no derivative at a *tie*, where `db` leaves the range of `A C A' + K`. A moment has none at a *kink*, where a
weakly active row, on its bound with a multiplier at the end of its range, binds on one side of the move only.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from mcot_cvx.analysis.covariances import FeatureCovariance, Inverse, Matrix, feature_covariance
from mcot_cvx.errors import ModelError
from mcot_cvx.lowering.answer import Answer, Infeasible, TiltedKernel
from mcot_cvx.lowering.csr import with_entries
from mcot_cvx.lowering.gibbs import Tilt
from mcot_cvx.lowering.merging import merged_limits, merged_program
from mcot_cvx.lowering.program import Limits, Program
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Requirement
from mcot_cvx.model.labels import member_text, size_of
from mcot_cvx.model.moments import E, Moment
from mcot_cvx.options import Options
from mcot_cvx.problem import BaseProblem, problem_of, program_of
from mcot_cvx.results.plan import Plan
from mcot_cvx.results.solution import Solution, record_of
from mcot_cvx.solving.methods import choose_method
from mcot_cvx.spaces.kinds import gibbs_of, lower, plan_of, recipe_for, tilted_magnitudes

LEAK = 1e-6  # a share of a vector that counts as none
SHARP = 1e-11  # the tolerance that tells the constraints that bind from those that nearly do

_SHARP_BESIDE_CONES = 1e-9  # a cone solver's steps can do little better
_MOST_ITERATIONS = 200
_LEAST_ACCURACY = 1e-6  # of a solution that can be differentiated
_MOST_CHANGE = 1e4  # of a multiplier, in `is_held`: enough for any push above the leak to show
_NEAR = 1e-7  # of a row's size: a bound this close to where the row would be without it is at a kink
_SETTLED = 1e-6  # logits, and so about the relative error of a derivative
_ROUNDING = 1e-14  # of a row's size
_WIDE = 1e-4  # of a feature's usual square: such a variance is far from being taken for none
_FEW_ENTRIES = 20_000  # of a matrix that is quicker to keep dense


def problem_behind(solution: object, use: str) -> BaseProblem:
    """Refuses what is not the converged solution of a whole problem."""
    if not isinstance(solution, Solution):
        raise ModelError(f"{use} takes what Problem.solve() returns, not a {type(solution).__name__}.")
    if not solution.stats.converged:
        raise ModelError(f"{use} needs a solution, but this is an iterate that has not converged.")
    problem = problem_of(solution)
    if problem is None:
        raise ModelError(
            f"{use} takes the solution of the whole Joint, since its parts move together. Pass that in place of "
            "solution.parts[...], and name a part's own constraint as 'part.name'."
        )
    if problem.kl_budget == 0:
        raise ModelError(
            "At kl_budget=0 the problem is not smooth and has no Hessian. Make it positive, or use sweep()."
        )
    return problem


def limits_of(solution: Solution, use: str) -> Limits:
    """The lowered problem at the solution's Parameters."""
    record = record_of(solution)
    program = record.plan.program
    if solution.stats.method == "sampled" or record.plan.answer.kernel_multipliers is not None:
        program = program_of(problem_behind(solution, use), use, record.parameters)
    return program.limits(record.parameters)


def sharpened(
    problem: BaseProblem, solution: Solution, limits: Limits, tol: float = SHARP, start: Answer | None = None
) -> Answer:
    """The solution, or an earlier result of this, after as many more Newton steps as this tolerance takes."""
    own = record_of(solution).plan.answer
    answer = start or own
    method_name = solution.stats.method if answer is own else "dual"
    error = np.inf if method_name == "sampled" else max(answer.gap, answer.violation)
    if limits.program.has_functions:
        tol = max(tol, _SHARP_BESIDE_CONES)
    if error > tol or method_name == "conic":
        method = choose_method("dual", limits.program.declaration, problem.epsilon, problem.kl_budget, None)
        for wanted in (tol, _LEAST_ACCURACY / 100):
            try:
                finer = method.run(limits, Options(wanted, _MOST_ITERATIONS, None), answer.multipliers, None)
            except Infeasible:  # a bound lies beyond the edge, perhaps by less than the solution's own tolerance
                continue
            break
        else:
            raise ModelError("There is no derivative: the bounds can be met only within the tolerance.")
        finer_error = max(finer.gap, finer.violation)
        best = min(error, finer_error)
        if not best <= _LEAST_ACCURACY:
            raise ModelError(f"A derivative needs a solution good to {_LEAST_ACCURACY:g}; the best is {best:.1e}.")
        if finer_error <= max(error, _LEAST_ACCURACY / 100):
            answer = finer
    if problem.kl_budget is not None and not (answer.epsilon > 0 and answer.kl > (1 - 1e-6) * problem.kl_budget):
        raise ModelError(
            f"kl_budget={problem.kl_budget:g} does not bind, so this is the linear programme, whose plan need not "
            "have a derivative. Use a smaller budget, or a positive epsilon."
        )
    return answer


@dataclass(frozen=True, eq=False)
class Optimum:
    """The *binding rows*: combinations of the constraint rows that are on their bounds, each scaled to a size of 1.

    *All rows* are the problem's constraint rows in the user's units, and then one for a KL budget, whether or not
    there is one. To first order, that row is `cost + multipliers · f`, and its bound is `-epsilon` times the budget.
    """

    requirements: Sequence[Requirement]
    plan: Plan  # on a program that has the features of `members` too
    covariance: FeatureCovariance
    members: Matrix  # of the moments that were asked for, in their own units × features
    sizes: Array  # of all rows
    picks: Matrix  # binding rows × all rows
    active: Matrix  # binding rows × features
    slack: Array  # what the solver left
    compliance: Array  # the diagonal of `K`
    side: Array  # +1 or -1 where the multiplier is at an end of its range and can only rise or fall; else 0
    stiffer: "Optimum | None" = None  # if a `Convex` or a `Penalty` may be at a kink, the same on its other side

    def inverse(self, rows: Array) -> Inverse:
        """Of `A C A' + K` on some binding rows."""
        if rows.all():
            return self._whole_inverse
        return self.covariance.inverse(self.active[rows], self.slack[rows], self.compliance[rows])

    @cached_property
    def _whole_inverse(self) -> Inverse:
        return self.covariance.inverse(self.active, self.slack, self.compliance)

    @cached_property
    def held_inverse(self) -> Inverse:
        return self.inverse(self.is_held)

    def solve(self, right: Array) -> Array:
        """`(A C A' + K)^+ right` on the rows that are held, and 0 on the others. Both are binding rows × columns."""
        found = np.zeros(right.shape)
        if self.is_held.any():
            found[self.is_held] = self.held_inverse.solve(right[self.is_held])
        return found

    def flat(self) -> Array:
        """Binding rows × ties: the changes of the multipliers that leave the plan alone, or mixtures of them."""
        # With mixtures, `is_held` cannot tell which of the ties matter, so all do.
        rows = self.is_held | (not self.covariance.is_dense)
        own = np.zeros((0, 0))
        if rows.any():
            own = (self.held_inverse if self.covariance.is_dense else self.inverse(rows)).flat()
        found = np.zeros((len(rows), own.shape[1]))
        found[rows] = own
        return found

    @cached_property
    def is_held(self) -> Array:
        """The rows whose multiplier is inside its range, in this solution or in one with the same plan."""
        is_held = self.side == 0
        if is_held.all() or not self.covariance.is_dense:
            return is_held
        pushes = (self.side[:, None] * self._whole_inverse.flat())[~is_held]
        if (np.abs(pushes) > LEAK).any():
            from mcot_cvx.backends.highs import LinearProgram  # few derivatives need HiGHS

            # Among changes of the multipliers that leave the plan alone, find one that frees as many as possible.
            weak, free = pushes.shape
            cost = np.repeat([0.0, -1.0], [free, weak])
            matrix = np.hstack([-pushes, np.eye(weak)])
            least = np.repeat([-_MOST_CHANGE, 0], [free, weak])
            most = np.repeat([_MOST_CHANGE, 1], [free, weak])
            found = LinearProgram(cost, matrix, -np.inf, _MOST_CHANGE * LEAK, least, most).solve()
            assert found.x is not None  # no change at all is feasible
            is_held[~is_held] = found.x[free:] > 0.5
        return is_held

    def is_settled(self) -> bool:
        """Whether no row is in doubt, and one more Newton step would leave the plan as it is."""
        if self.side.any():
            return False
        if not self.covariance.is_dense:
            variances = self.covariance.variances(self.active) + self.compliance
            return bool((np.abs(self.slack) <= _SETTLED / 10 * variances).all())
        inverse = self._whole_inverse
        is_consistent = (np.abs(self.slack @ inverse.flat()) <= _ROUNDING).all()
        return bool(is_consistent and (np.abs(inverse.solve(self.slack)) <= _SETTLED).all())

    def names(self, weights: Array) -> str:
        """The constraints that weigh most in a combination of the binding rows, as the user knows them."""
        names = [(entry, row) for entry in self.requirements for row in range(entry.size)]
        sizes = np.abs(weights @ self.picks) * self.sizes
        chosen = np.flatnonzero(sizes > 1e-3 * sizes.max())
        found: dict[str, None] = {}
        for place in chosen[np.argsort(-sizes[chosen].round(6), kind="stable")]:
            if place == len(names):
                found["kl_budget"] = None
            else:
                entry, row = names[place]
                found[entry.title + member_text(entry.indexes, row % size_of(entry.indexes))] = None
        return " and ".join(list(found)[:3]) + (f" and {len(found) - 3:,} more" if len(found) > 3 else "")


@contextmanager
def linearised(
    problem: BaseProblem, limits: Limits, answer: Answer, moments: Sequence[Moment] = (), few_solves: bool = False
) -> Iterator[Optimum]:
    """The optimum at a `sharpened` answer. The features of `moments` hold no Parameter.

    With `few_solves`, the covariance is not written out where that would take longer than they do.
    """
    has_budget = problem.kl_budget is not None
    count = len(limits.bounds)
    program, members = with_moments(limits.program, [*moments, *[E(limits.program.declaration.cost)] * has_budget])
    wide = limits
    multipliers = answer.multipliers
    if program is not limits.program:
        added = np.zeros(program.matrix.shape[0] - count)
        bounds = np.concatenate([limits.bounds + limits.program.constants, added + np.inf]) - program.constants
        wide = Limits(program, bounds, np.concatenate([limits.rounding, added]))
        multipliers = np.concatenate([multipliers, added])
    whole = _compact(program.matrix)
    tilt = Tilt(multipliers @ whole, answer.epsilon)

    with feature_covariance(merged_limits(wide), tilt, few_solves) as covariance:
        kernel = TiltedKernel(gibbs_of, tilt)
        changes = {"multipliers": multipliers, "means": covariance.means, "kernel": kernel, "kernel_multipliers": None}
        plan = plan_of(program, replace(answer, **changes))  # type: ignore[arg-type]
        matrix = whole[:count]
        feature_sizes = _feature_sizes(merged_limits(wide).program, tilt, covariance)
        sizes = abs(matrix) @ feature_sizes
        sizes = np.where(sizes > 0, sizes, limits.scale)
        slack = wide.bounds[:count] - matrix @ covariance.means
        rows, side = _on_bounds(limits, answer, sizes, slack, covariance.variances(matrix))
        slack = slack[rows] / sizes[rows]
        score = np.zeros((1, matrix.shape[1]))
        deviation = 1.0
        if has_budget:
            score = np.eye(1, members.shape[0], members.shape[0] - 1) @ members + tilt.coefficients
            members = members[:-1]
            deviation = np.sqrt(max((score @ covariance.times(score.T)).item(), 0))
            if not deviation > 1e-5 * (abs(score[0]) + abs(tilt.coefficients)) @ feature_sizes:
                raise ModelError(
                    "Under this kl_budget the plan is too close to the linear programme's to have a Hessian."
                )
            rows = np.append(rows, count)
            slack = np.append(slack, 0.0)
            side = np.append(side, 0.0)
        sizes = np.append(sizes, deviation)
        all_rows = _stacked(matrix, score)
        picks = _picks(rows, sizes)
        requirements = limits.program.declaration.requirements
        optimum = Optimum(
            requirements, plan, covariance, members, sizes, picks, picks @ all_rows, slack, np.zeros(len(rows)), side
        )
        if limits.program.has_functions:
            optimum = _with_functions(
                optimum, limits, answer, all_rows, matrix @ covariance.means - wide.bounds[:count]
            )
        yield optimum


def _with_functions(optimum: Optimum, limits: Limits, answer: Answer, all_rows: Matrix, moments: Array) -> Optimum:
    """With the rows that stand for the convex sets and penalties, whose arguments have the values in `moments`."""
    from mcot_cvx.analysis.curvature import springs_of  # loads CVXPY

    found = []
    variances = optimum.covariance.variances(all_rows)[:-1]
    for picks, compliance, slack in springs_of(limits, answer, moments, variances):
        sizes = np.sqrt((abs(picks) @ optimum.sizes) ** 2 + compliance)
        picks = _stacked(optimum.picks, with_entries(picks, picks.data / sizes.repeat(np.diff(picks.indptr))))
        found.append(
            replace(
                optimum,
                picks=picks,
                active=picks @ all_rows,
                slack=np.append(optimum.slack, slack / sizes),
                compliance=np.append(optimum.compliance, compliance / sizes**2),
                side=np.append(optimum.side, np.zeros(len(sizes))),
            )
        )
    return replace(found[0], stiffer=found[1]) if len(found) > 1 else found[0]


def _compact(matrix: sparse.csr_array) -> Matrix:
    return matrix.toarray() if matrix.shape[0] * matrix.shape[1] <= _FEW_ENTRIES else matrix


def _stacked(upper: Matrix, lower: Matrix) -> Matrix:
    if isinstance(upper, np.ndarray):
        return np.vstack([upper, lower if isinstance(lower, np.ndarray) else lower.toarray()])
    return sparse.vstack([upper, sparse.csr_array(lower)], format="csr")


def _picks(rows: Array, sizes: Array) -> Matrix:
    if len(sizes) ** 2 <= _FEW_ENTRIES:
        return np.diag(1 / sizes)[rows]
    return sparse.csr_array((1 / sizes[rows], rows, np.arange(len(rows) + 1)), shape=(len(rows), len(sizes)))


def _on_bounds(limits: Limits, answer: Answer, size: Array, slack: Array, variances: Array) -> tuple[Array, Array]:
    """The linear rows that are on their bounds, and `Optimum.side`."""
    program = limits.program
    near = _NEAR * np.minimum(size, limits.scale) + limits.rounding
    # How far each row would move if its multiplier alone went to either end of its range.
    rate = np.maximum(variances, 1e-16 * size**2) / answer.epsilon
    above = answer.multipliers - np.where(program.is_equality, -program.prices, 0.0)
    below = program.prices - answer.multipliers
    up = above * rate
    down = below * rate
    is_on = (slack <= np.maximum(near, up)) & (-slack <= np.maximum(near, down)) & (slack < np.inf)
    rows = np.flatnonzero(is_on & program.is_linear)
    return rows, np.where(np.minimum(up, down) > near, 0.0, np.where(above <= below, 1, -1))[rows]


def with_moments(program: Program, moments: list[Moment]) -> tuple[Program, Matrix]:
    """A program that has the features of these moments too, and their rows in it."""
    declaration = program.declaration
    features = program.recipe.features
    if not moments:
        return program, np.zeros((0, features.size))
    if all(features.covers(moment) for moment in moments):
        return program, _compact(features.linear_map(moments, declaration.source))
    more = tuple(Requirement(f"{number + 1}: {moment}", "equality", (moment,)) for number, moment in enumerate(moments))
    declaration = replace(declaration, requirements=declaration.requirements + more)
    wider = merged_program(declaration, lower, recipe_for) or lower(declaration)
    return wider, _compact(wider.matrix[program.matrix.shape[0] :])


def _feature_sizes(program: Program, tilt: Tilt, covariance: FeatureCovariance) -> Array:
    """A usual value of each feature where it is not zero. Huge values on cells that the plan avoids do not count."""
    first, second = program.summary.magnitudes
    usual = np.divide(second, first, out=np.zeros(len(first)), where=first > 0)
    if (covariance.diagonal >= _WIDE * usual**2).all():
        return usual
    planned = program.population.for_passes(tilt.epsilon).sum(tilted_magnitudes, tilt)
    with np.errstate(divide="ignore", invalid="ignore"):
        under_plan = np.where(planned > 1e-100 * first, np.maximum(planned, covariance.diagonal / planned), np.inf)
        return np.minimum(usual, under_plan)
