"""`Problem.assign`: from the declaration to an `Assignment`, or to the error that says why there is none."""

import time
from collections.abc import Callable
from dataclasses import replace
from numbers import Real

import numpy as np

from mcot_cvx.certificate.evaluation import Evaluation, require_assignable
from mcot_cvx.errors import InfeasibleError, ModelError, NotConvergedError
from mcot_cvx.linear.assignment.attempt import SearchOutcome
from mcot_cvx.linear.assignment.incumbent import DEFAULT_GAP
from mcot_cvx.linear.assignment.refusal import failure, for_whole_rows
from mcot_cvx.lowering.bans import MARGINS, Bans, bans_of
from mcot_cvx.lowering.program import Program
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.parameters import Values
from mcot_cvx.model.ratios import emptied_text
from mcot_cvx.options import Options
from mcot_cvx.progress import reporting
from mcot_cvx.results.assignment import Assignment
from mcot_cvx.runtime import serial_blas
from mcot_cvx.spaces.kinds import lower, statement_for

_TOL = 1e-6  # of the linear programme, as in `Problem.solve`
_SUM_ERROR = 1e-14  # relative, between two sums of the same huge costs


def assign(
    declaration: Declaration,
    values: Values,
    lowered: Callable[[], Program],
    *,
    gap: float | None,
    time_limit: float | None,
    seed: int | np.random.Generator | None,
    progress: bool | Callable[[int, float], None] | None,
    relax: bool,
) -> Assignment:
    """See `Problem.assign`. `lowered` gives the program, which the problem may have kept from an earlier call."""
    if gap is not None and (isinstance(gap, bool) or not isinstance(gap, Real) or not 0 <= float(gap) < np.inf):
        raise ModelError(f"gap must be a share of the bound that is not negative, such as 0.01, not {gap!r}.")
    options = Options(_TOL, time_limit=time_limit, seed=seed)
    declaration.require_rows("assign()")
    require_assignable(statement_for(declaration, values))
    with serial_blas(), reporting(progress, "Assigning", min(gap or DEFAULT_GAP, 0.5)) as report:
        options = replace(options, report=report)
        program = lowered()
        bans = bans_of(program)
        try:
            attempt = SearchOutcome.of(declaration, program, values, gap, options, bans)
            if attempt.best.paths is None:
                raise failure(attempt)
        except InfeasibleError as error:
            raise for_whole_rows(error, program, values, options, relax) from None
        choices, evaluation, is_optimal = _with_small_costs(attempt, bans, values, gap, options)
    emptied = attempt.evaluator.empty_ratio(choices)
    if emptied is not None:
        entry, member = emptied
        text = emptied_text(entry.title, entry.sides, member, "the ratio has no value")
        raise NotConvergedError(f"The best assignment {text}")
    best = attempt.best
    cost = evaluation.cost
    return Assignment(
        choice=choices,
        cost=cost,
        transport_cost=evaluation.transport_cost,
        penalty=evaluation.penalty,
        bound=min(best.bound, cost),
        gap=best.gap_of(cost),
        search_bound=cost if is_optimal else min(best.search_bound, float(np.nextafter(cost, -np.inf))),
        seconds=time.perf_counter() - options.started,
        _declaration=declaration,
        _moment=attempt.evaluator.moment,
    )


def _with_small_costs(
    attempt: SearchOutcome, bans: Bans | None, values: Values, gap: float | None, options: Options
) -> tuple[Array, Evaluation, bool]:
    """The best choices, their evaluation, and whether they are proved optimal.

    A huge cost that is paid hides the small ones, so the search is then run again with the huge costs narrowed.
    The first search vouches for the huge part of the cost, and the second for the rest.
    """
    best = attempt.best
    assert best.evaluation is not None
    if bans is None or not bans.drowns(best.evaluation.transport_cost):
        return attempt.choices, best.evaluation, best.is_optimal
    for margin in MARGINS:
        if not best.has_time:
            break
        narrowed = bans.narrowed(margin * attempt.choices.size)  # one ban must outweigh all rows' savings at all steps
        try:
            again = SearchOutcome.of(narrowed, lower(narrowed), values, gap, replace(options, report=None))
        except (InfeasibleError, NotConvergedError):
            break
        if again.best.paths is None:
            break
        evaluation = attempt.evaluator(again.choices)
        if evaluation.ok and evaluation.cost <= best.cost + _SUM_ERROR * abs(best.cost):
            return again.choices, evaluation, best.is_optimal and again.best.is_optimal
        if not again.best.is_optimal:  # it may have lost by chance, and not by its margin
            break
    return attempt.choices, best.evaluation, False
