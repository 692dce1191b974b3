"""Whether a plan that pays a huge cost has the small costs right, which its duality gap is too coarse to show.

Split the cost into `small + huge`. An optimal plan is also optimal for

    minimise small + epsilon * KL + penalties,  under the constraints and  E[huge] <= what the plan itself pays,

a problem with no huge number in it. It is solved for a witness, on which nothing is taken on trust: its multipliers
give a bound that proves the plan, and only a witness that is itself proved can refute it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from operator import add

import numpy as np

from mcot_cvx.certificate.checks import Error
from mcot_cvx.certificate.lagrangian import Lagrangian
from mcot_cvx.certificate.optimality import Certificate
from mcot_cvx.certificate.statement import Statement
from mcot_cvx.certificate.sums import Space, key_of
from mcot_cvx.errors import InfeasibleError, NotConvergedError
from mcot_cvx.joint import Joint
from mcot_cvx.model.data import Array
from mcot_cvx.model.expressions import Expr
from mcot_cvx.model.moment_values import means_in, moment_value
from mcot_cvx.model.moments import Mean, Moment
from mcot_cvx.problem import BaseProblem, declaration_of
from mcot_cvx.spaces.kinds import statement_for

_GAP = 6  # empty decades between the sizes of two costs, of which the larger is then huge
_HIDING = 1e4  # times the costs below: a smaller payment leaves the duality gap sharp enough to see them
_ON_TOP = 1e4  # times the smallest costs: what a huge cost has above another is small, if it is less than this
_NOISE = -12  # decades: a few costs that are this far below both 1 and all the others are zeros with a rounding error
_DECADES = 330  # on either side of 1, in float64
_WITNESS_TOL = 1e-8


@dataclass(frozen=True, eq=False)
class _Part:
    """The huge part of the costs from `low` up to `high`, in units of `low`; or, with `is_rest`, all but that."""

    levels: Array
    on_top: float
    low: float
    high: float
    is_rest: bool = False

    def __call__(self, costs: Array) -> Array:
        level = self.levels[np.searchsorted(self.levels, costs, side="right") - 1]
        level = np.where(np.abs(costs - level) <= self.on_top, level, costs)
        huge = np.where((self.low <= np.abs(costs)) & (np.abs(costs) < self.high), level, 0.0)
        return costs - huge if self.is_rest else huge / self.low


def small_cost_errors(
    problem: BaseProblem, certificate: Lagrangian, tol: float, time_limit: float | None
) -> Iterator[Error]:
    """One for each scale of costs that a larger payment hides."""
    space = certificate.statement.space
    epsilon = certificate.statement.epsilon or 0.0
    payment = certificate.sums.least_cost_size + certificate.sums.extra_cost
    if payment / _HIDING <= epsilon:
        return
    all_gaps = _gaps(space, epsilon)
    gaps = [(below, low) for below, low in all_gaps if payment / _HIDING > below]
    if not gaps:
        return

    largest_small, least_huge = gaps[0]
    on_top = _ON_TOP * largest_small
    huge = np.unique(np.concatenate([np.unique(terms[np.abs(terms) >= least_huge]) for terms in _terms(space)]))
    with np.errstate(over="ignore"):
        levels = huge[np.diff(huge, prepend=-np.inf) > on_top]
    highs = [low for _, low in all_gaps[1:]] + [np.inf]
    parts = [_Part(levels, on_top, low, high) for (_, low), high in zip(gaps, highs, strict=False)]
    means = [_mean_cost(certificate.statement, part) for part in parts]
    with np.errstate(all="ignore"):
        measured = space.sums(means_in(*means), certificate.plan, {}, 0.0).means
    values = {key: leaf.base + leaf.rest for key, leaf in measured.items()}
    paid = [float(moment_value(mean, lambda leaf: values[key_of(leaf)], {})) for mean in means]

    for first, (below, low) in enumerate(gaps):
        is_hidden = any(abs(paid[n]) * parts[n].low / _HIDING > below for n in range(first, len(gaps)))
        if is_hidden and (first == 0 or abs(paid[first - 1]) > tol):
            rest = space.changed_cost(_Part(levels, on_top, low, parts[-1].high, is_rest=True))
            yield _error(_with_cost(problem, rest), means[first:], paid[first:], certificate, tol, time_limit, low)


def _mean_cost(statement: Statement, change: _Part) -> Moment:
    if not statement.parts:
        return Mean(statement.space.changed_cost(change), None, False)
    means = {name: Mean(part.space.changed_cost(change), None, False, name) for name, part in statement.parts.items()}
    return reduce(add, [mean * statement.shares[name] for name, mean in means.items()])


def _with_cost(problem: BaseProblem, cost: Expr) -> BaseProblem:
    if not isinstance(problem, Joint):
        return problem.replace(cost=cost)
    costs = zip(problem.parts.items(), cost.children, strict=True)
    return problem.replace(parts={name: part.replace(cost=own) for (name, part), own in costs})


def _terms(space: Space[object]) -> Iterator[Array]:
    return (terms[np.isfinite(terms) & (terms != 0)] for terms in space.cost_terms())


def _gaps(space: Space[object], epsilon: float) -> list[tuple[float, float]]:
    """The two ends of each wide range of sizes in which there is no cost. Epsilon counts as one."""
    counts = np.zeros(2 * _DECADES, dtype=int)
    for terms in _terms(space):
        counts += np.bincount(np.floor(np.log10(np.abs(terms))).astype(int) + _DECADES, minlength=len(counts))
    decades = (np.flatnonzero(counts) - _DECADES).tolist()
    gaps = []
    if epsilon and decades and decades[0] > np.log10(epsilon) + 2 * _GAP:
        gaps.append((epsilon, 10.0 ** (decades[0] - 1)))
    for lower, upper in pairwise(decades):
        is_noise = lower <= _NOISE + min(upper, 0) and 2 * counts[: upper + _DECADES].sum() <= counts.sum()
        below = max(10.0 ** (lower + 1), epsilon)
        if upper >= np.log10(below) + _GAP and not is_noise:
            gaps.append((below, 10.0 ** (upper - 1)))
    return gaps


def _error(
    rest: BaseProblem,
    means: list[Moment],
    paid: list[float],
    certificate: Lagrangian,
    tol: float,
    time_limit: float | None,
    low: float,
) -> Error:
    """How far the plan is from the best of those that pay no more of each huge part."""
    detail = f"among the costs below {low:.0e}"
    used = declaration_of(rest).parameters
    given = {name: value for name, value in certificate.statement.parameters.items() if name in used}
    # The plan may pay less than the least, by missing a constraint within the tolerance. Room weakens the bound.
    tight = min(tol, _WITNESS_TOL)
    for room, witness_tol in ((0.0, tight), (tight, tight), (tol, tol)):
        limits = {
            f"the huge cost {number} of verify()": mean <= amount + room * abs(amount)
            for number, (mean, amount) in enumerate(zip(means, paid, strict=True))
        }
        problem = rest.replace(constraints=rest.constraints | limits)
        try:
            solution = problem.solve(tol=witness_tol, time_limit=time_limit, parameters=given)
        except (InfeasibleError, NotConvergedError):
            continue
        statement = statement_for(declaration_of(problem), given, problem.epsilon, problem.kl_budget).with_own_terms()
        witness = Certificate(statement, solution, tol)
        value = Lagrangian(statement, certificate.plan, {}, 0.0).value
        most = max(value - witness.bound + witness.arithmetic_error, 0.0) / witness.unit
        can_refute = most > tol and not room and all(check.outcome == "proved" for check in witness.checks(""))
        least = (value - witness.value) / witness.largest_unit - tol if can_refute else 0.0
        detail += f", a plan that pays no more of the larger ones saves {value - witness.value:.6g}"
        return Error(most, most, least, detail, "that plan is not accurate enough to decide")
    return Error(np.inf, np.inf, 0.0, detail, "no plan was found to hold this one against")
