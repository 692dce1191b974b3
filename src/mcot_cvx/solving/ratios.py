"""What a solve must add for a ratio, whose solvers see only `N - b D <= 0` (see `model.ratios`).

Before it, `D` must be negative on no open cell. After it, the ratio itself must meet its bound. A row that is off by
`v` of its usual size leaves the ratio off by `v d / D` of its own, where `d` is the usual size of `D`. So a plan that
nearly empties a condition is solved again, to a tolerance `D / d` times finer, and one that empties it is refused.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from mcot_cvx.errors import InfeasibleError, McotError, ModelError, NotConvergedError
from mcot_cvx.lowering.answer import Answer
from mcot_cvx.model.constraints import Requirement
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.labels import member_text
from mcot_cvx.model.moment_values import constant_rounding, constant_term, is_empty, means_in
from mcot_cvx.model.moments import Moment
from mcot_cvx.model.ratios import Times, denominator_of, emptied_text, is_never_negative, negativity
from mcot_cvx.model.tree import walk
from mcot_cvx.results.mapping import Call
from mcot_cvx.results.solution import Solution, record_of
from mcot_cvx.spaces.kinds import lower

Solve: TypeAlias = Callable[[Call, Array | None], tuple[Solution, Answer]]  # from these multipliers

_LEAST_SHARE = 1e-8  # of its usual size: at epsilon 0 a smaller denominator is an interior-point method's zero
_RETRIES = 3
_RETRY_ITERATIONS = 200  # it starts next to the optimum, but the finer tolerance may be beyond float64
_AIM = 0.1  # of the tolerance, since the denominator may shrink further


def ratios_in(declaration: Declaration) -> list[tuple[Requirement, Moment]]:
    """Each constraint on a ratio, with its denominator."""
    pairs = ((entry, denominator_of(entry.sides)) for entry in declaration.requirements)
    return [(entry, denominator) for entry, denominator in pairs if denominator is not None]


def require_denominators(declaration: Declaration) -> None:
    """Refuse one that is negative on an open cell. The Parameters must have been filled in."""
    for entry, denominator in ratios_in(declaration):
        _require_exact_pins(entry)
        probe = negativity(denominator, lambda value: value < 0, entry.title)
        if all(is_never_negative(mean.expression) for mean in means_in(denominator)):
            continue
        use = f"the check that the denominator of {entry.title} is never negative"
        declaration.require_rows(use, "Write it so that this shows, as with abs(g) or np.maximum(g, 0).")
        program = lower(replace(declaration, requirements=(Requirement("the sign", "inequality", (probe,)),)))
        is_negative = program.spread + program.constant_sizes > 0
        if is_negative.any():
            raise ModelError(
                f"The denominator of {entry.title}, `{denominator}`, takes negative values on allowed choices"
                f"{member_text(entry.indexes, int(is_negative.argmax()))}, so the bound is not a linear constraint. "
                "Forbid those choices with allowed=, or negate both means if it is never positive. If you know the "
                "sign of its mean, multiply out yourself: E(f) <= bound * E(g)."
            )


def _require_exact_pins(entry: Requirement) -> None:
    """Shares of a condition that add up to 1 but for rounding can be met only by emptying it."""
    if entry.kind != "equality" or entry.size == 1:
        return
    bounds = [node for node in walk(*entry.sides) if isinstance(node, Times)]
    if any(constant_rounding(node.operand, node.values).any() for node in bounds):
        raise ModelError(
            f"The {entry.title} pins several ratios to numbers in a type coarser than float64. If those are shares, "
            "their rounding leaves no plan but one with a denominator of zero. Convert them to float64 and then scale "
            "them to add up, or write abs(ratio - target) <= 1e-6."
        )


class _Miss(NamedTuple):
    """The member of a ratio that is furthest from its bound."""

    error: float  # relative to the ratio's usual size; infinite if it has no value
    share: float  # its denominator, over that one's usual size
    entry: Requirement
    member: int


def held_to_ratios(solve: Solve, call: Call, start: Array | None, kl_budget: float | None) -> tuple[Solution, Answer]:
    """A solve whose `violation`, and whose errors, are about the ratios as they were written."""
    tol = call.options.tol
    declaration = call.declaration
    can_analyse = kl_budget is None and declaration.source.has_rows and declaration.choice.has_rows
    try:
        solution, answer = solve(call, start)
    except InfeasibleError as error:
        if not can_analyse:
            raise
        from mcot_cvx.linear.feasibility.ratios import with_ratio_relaxation  # loads HiGHS

        raise with_ratio_relaxation(error, declaration, call.parameters, call.options) from None
    is_solved = solution.stats.converged
    miss = _worst_miss(solution)
    for _ in range(_RETRIES if is_solved and call.method != "sampled" else 0):
        finer = _AIM * tol * miss.share
        if miss.error <= tol or not finer:
            break
        options = replace(call.options, tol=finer, max_iter=call.options.max_iter or _RETRY_ITERATIONS)
        try:
            again, its_answer = solve(replace(call, options=options), answer.multipliers)
        except (InfeasibleError, NotConvergedError):
            break
        if not (again.gap <= tol and again.violation <= tol and np.isfinite(again.value)):
            break
        iterations = solution.stats.iterations + again.stats.iterations
        solution = replace(again, stats=replace(again.stats, converged=True, tol=tol, iterations=iterations))
        answer = its_answer
        miss = _worst_miss(solution)
    solution = replace(solution, violation=max(solution.violation, miss.error))
    if miss.error <= tol or not (is_solved or call.options.max_iter is None):
        return solution, answer
    if can_analyse:
        from mcot_cvx.linear.feasibility.ratios import only_when_empty  # loads HiGHS

        proof = only_when_empty(declaration, miss.entry, call.parameters, call.options)
        if proof is not None:
            raise proof
    if not is_solved:
        return solution, answer
    raise _emptied(miss, replace(solution, stats=replace(solution.stats, converged=False)))


def _worst_miss(solution: Solution) -> _Miss:
    record = record_of(solution)
    program = record.plan.program
    summary = program.summary
    means = record.plan.answer.means
    limits = program.limits(record.parameters)
    excess = limits.excess(means)
    misses = []
    for entry, denominator in ratios_in(record.declaration):
        matrix = program.recipe.features.linear_map([denominator], program.declaration.source)
        constant = constant_term(denominator, record.parameters).ravel()
        values = matrix @ (means + summary.offset[0]) + constant
        usual = matrix @ (summary.magnitudes[0] + summary.offset[1]) + constant
        rows = np.arange(len(excess))[program.spans[entry.name]].reshape(len(entry.sides), -1)
        is_bounded = (limits.bounds[rows] < np.inf).any(axis=0)
        is_void = is_bounded & (usual == 0)
        if is_void.any():
            raise ModelError(
                f"The ratio in {entry.title} has no value{member_text(entry.indexes, int(is_void.argmax()))}: "
                f"`{denominator}` is 0 under every plan, as when no allowed choice meets a condition. Leave that "
                "member out, with .sel() or an infinite bound."
            )
        with np.errstate(all="ignore"):
            shares = np.where(is_empty(values), 0.0, np.minimum(values / usual, 1.0))
            if not solution.epsilon:
                shares[shares < _LEAST_SHARE] = 0
            errors = ((excess[rows] / shares - limits.rounding[rows]) / limits.scale[rows]).max(axis=0)
        errors = np.where(is_bounded, np.where(shares > 0, errors, np.inf), 0.0)
        member = int(errors.argmax())
        misses.append(_Miss(float(errors[member]), float(shares[member]), entry, member))
    return max(misses, key=lambda miss: miss.error)


def _emptied(miss: _Miss, solution: Solution) -> McotError:
    outcome = "the ratio has no value"
    if miss.error < np.inf:
        outcome = f"the ratio misses its bound by {miss.error:.1e} of its size, against tol={solution.stats.tol:g}"
    text = emptied_text(miss.entry.title, miss.entry.sides, miss.member, outcome)
    return NotConvergedError(f"The best plan {text} That plan is this error's .solution.", solution)
