"""The error where there is no assignment: what conflicts, and a loosening under which whole rows fit."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from mcot_cvx.certificate.evaluation import AssignmentEvaluator
from mcot_cvx.errors import InfeasibleError, NotConvergedError, TooLargeError
from mcot_cvx.linear.assignment.attempt import SearchOutcome
from mcot_cvx.linear.feasibility.message import NO_RATIO_RELAXATION, advice, changes
from mcot_cvx.linear.feasibility.ratios import one_sided
from mcot_cvx.lowering.program import Program
from mcot_cvx.model.constraints import Requirement
from mcot_cvx.model.convex import with_domains
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.labels import labelled
from mcot_cvx.model.parameters import Values
from mcot_cvx.model.ratios import denominator_of
from mcot_cvx.options import Options
from mcot_cvx.spaces.kinds import lower, statement_for

_ANY_GAP = 1e12  # so wide that the first assignment ends a search
_WIDENINGS = 4  # of a loosening that is too tight for the search to find its assignment again
_STOPS = (InfeasibleError, NotConvergedError, TooLargeError)


def failure(attempt: SearchOutcome) -> InfeasibleError | NotConvergedError:
    """Why a search that found nothing did so, though split rows may meet the constraints."""
    best = attempt.best
    limits = attempt.limits
    assert best.latest is not None
    assert attempt.search is not None
    checks = best.latest.constraints
    if not best.is_impossible:
        misses = "; ".join(f"{name!r} ({checks[name].detail})" for name in best.broken)
        return NotConvergedError(
            f"No assignment was found{'' if best.has_time else ' within time_limit'}, but it is not proved that none "
            f"exists. The last one tried breaks {misses or 'the domain of a penalty'}. Give it more time with "
            "time_limit=, try another seed, or loosen those constraints or make them Soft."
        )
    members = {name: np.zeros(len(limits.bounds), dtype=bool) for name in checks}
    for name, is_member in members.items():
        is_member[limits.program.spans[name]] = True
    conflict = attempt.search.conflict({name: each[limits.is_live] for name, each in members.items()})
    names = " and ".join(map(repr, conflict))
    return InfeasibleError(
        f"It is proved that one choice for each row cannot meet {names}{' together' if len(conflict) > 1 else ''}"
        f"{', though rows that are split could' if attempt.can_split else ''}.",
        frozenset(conflict),
    )


def for_whole_rows(
    error: InfeasibleError, program: Program, values: Values, options: Options, relax: bool
) -> InfeasibleError:
    """The same error, with a loosening for whole rows in place of any for split ones."""
    requirements = program.declaration.requirements
    outdated = [*advice(requirements, error.relaxation, error.certificate, None), NO_RATIO_RELAXATION]
    lines = [line for line in f"No assignment exists. {error}".splitlines() if line not in outdated]
    amounts = _loosening(program, values, replace(options, report=None)) if relax else None
    relaxation = {}
    if amounts is None:
        lines.append("No relaxation was found. Make a constraint Soft to see by how much it must be passed.")
    else:
        for entry in requirements:
            if entry.name in amounts and (entry.name in error.conflict or amounts[entry.name].any()):
                relaxation[entry.name] = labelled(amounts[entry.name], entry.indexes, entry.name)
        lines.append("An assignment exists if you loosen")
        lines += changes(requirements, relaxation, relaxation.keys(), None)
        lines.append("The figures are in this error's .relaxation.")
    return InfeasibleError("\n".join(lines), error.conflict, relaxation, error.certificate)


def _loosening(program: Program, values: Values, options: Options) -> Mapping[str, Array] | None:
    """By name, what the nearest assignment misses by; or more, until the search has succeeded with it."""
    declaration = program.declaration
    try:
        amounts = _least_misses(program, values, options)
        for _ in range(_WIDENINGS):
            if amounts is None or not all(np.isfinite(amount).all() for amount in amounts.values()):
                return None
            entries = [_loosened(entry, amounts.get(entry.name)) for entry in declaration.requirements]
            if _attempt(replace(declaration, requirements=tuple(entries)), values, _ANY_GAP, options) is not None:
                return amounts
            amounts = {name: amount + amount.max() for name, amount in amounts.items()}
    except _STOPS:
        pass
    return None


def _least_misses(program: Program, values: Values, options: Options) -> Mapping[str, Array] | None:
    """Each miss is priced by its constraint's size, and nothing else costs. Sets give way only if they must."""
    declaration = program.declaration
    scale = program.limits(values).scale
    hard = [entry for entry in with_domains(declaration.requirements) if entry.kind != "penalty"]
    hard = [entry for entry in hard if entry.price == np.inf]
    sets = tuple(entry for entry in hard if entry.function is not None)
    soft = tuple(
        replace(entry, price=1 / float(np.median(scale[program.spans[entry.name]])))
        for entry in hard
        if entry.function is None
    )
    free = replace(declaration, cost=program.recipe.changed_cost(_nothing_unless_forbidden))
    found = _attempt(replace(free, requirements=soft + sets), values, None, options)
    if found is None and sets:
        found = _attempt(replace(free, requirements=soft), values, None, options)
    if found is None:
        return None
    statement = statement_for(replace(declaration, requirements=tuple(hard)), values)
    return AssignmentEvaluator(statement).misses(found.choices)


def _nothing_unless_forbidden(costs: Array) -> Array:
    return np.where(costs == np.inf, np.inf, 0.0)


def _attempt(declaration: Declaration, values: Values, gap: float | None, options: Options) -> SearchOutcome | None:
    """None unless it finds an assignment."""
    if options.seconds_left() <= 0:
        return None
    try:
        attempt = SearchOutcome.of(declaration, lower(declaration), values, gap, options, is_patient=False)
    except InfeasibleError:
        return None
    return None if attempt.best.paths is None else attempt


def _loosened(entry: Requirement, amounts: Array | None) -> Requirement:
    """As the error's message tells the user to."""
    if amounts is None or not amounts.any():
        return entry
    if denominator_of(entry.sides) is not None:
        return replace(entry, kind="inequality", sides=tuple(side.loosened(amounts) for side in one_sided(entry)))
    if entry.function is None:
        sides = (entry.sides[0], -entry.sides[0]) if entry.kind == "equality" else entry.sides
        return replace(entry, kind="inequality", sides=tuple(side - amounts for side in sides))

    import cvxpy as cp

    rules = with_domains([entry])[0].function
    assert rules is not None

    def near(moment: cp.Expression) -> list[cp.Constraint]:
        inside = cp.Variable(moment.shape)
        given = rules(inside)
        return [*(given if isinstance(given, list | tuple) else [given]), cp.abs(moment - inside) <= amounts]

    return replace(entry, kind="convex", function=near)
