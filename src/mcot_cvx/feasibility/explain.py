"""From "no plan exists" to an error that says why, and what to change."""

from dataclasses import replace

import numpy as np

from mcot_cvx.errors import InfeasibleError, NotConvergedError, TooLargeError
from mcot_cvx.feasibility.conflict import Conflict, find_conflict
from mcot_cvx.feasibility.message import BUDGET, describe
from mcot_cvx.feasibility.relaxation import Relaxation, least_uniform, relax, relax_within
from mcot_cvx.feasibility.rows import Rows
from mcot_cvx.lowering.program import Limits


def explain(limits: Limits, kl_budget: float | None) -> InfeasibleError | NotConvergedError:
    """The error for a problem that a compiler found infeasible. The claim is checked here, not taken on trust."""
    try:
        verdict = analyse(Rows.of(limits, domains=True), kl_budget)
    except (NotConvergedError, TooLargeError) as error:
        return NotConvergedError(f"The method found that no plan meets the constraints, but not why. {error}")
    if not isinstance(verdict, Rows):
        return verdict
    return NotConvergedError(
        "The method found no plan, but a separate analysis shows that the constraints can be met. They may leave "
        "almost no room: loosen them slightly, raise tol, or try the other method."
    )


def analyse(rows: Rows, kl_budget: float | None) -> InfeasibleError | NotConvergedError | Rows:
    """Why the rows cannot be met or, if they can, the same rows made exactly feasible."""
    if rows.is_convex.any():
        from mcot_cvx.feasibility.sets import empty_sets

        if owners := empty_sets(rows):
            return _empty_error(rows, owners)
    conflict = find_conflict(rows, kl_budget)
    return _error(rows, conflict, kl_budget) if isinstance(conflict, Conflict) else conflict


def _empty_error(rows: Rows, owners: list[int]) -> InfeasibleError:
    names = {rows.requirements[owner].name: owner for owner in owners}
    return InfeasibleError(
        f"No plan meets the constraints: the rules of {' and '.join(map(repr, names))} contradict one another, "
        "whatever the moment is. No loosening helps; mend the rules.",
        frozenset(names),
        {name: rows.labelled(owner, np.full(len(rows), np.inf), np.add) for name, owner in names.items()},
        {name: rows.labelled(owner, np.zeros(len(rows)), np.add) for name, owner in names.items()},
    )


def _error(rows: Rows, conflict: Conflict, kl_budget: float | None) -> InfeasibleError | NotConvergedError:
    relaxation = relax(rows, conflict) if kl_budget is None else relax_within(rows, conflict, kl_budget)
    proved = _clearest(rows, conflict, relaxation)
    if proved is None:
        return NotConvergedError("The constraints seem to conflict, but by too little for a proof in float64.")
    names = {owner: rows.requirements[owner].name for owner in rows.owners}
    loosened = sorted({*proved.owners, *rows.owner[relaxation.amounts > 0].tolist()})
    amounts = {names[owner]: rows.labelled(owner, relaxation.amounts, np.maximum) for owner in loosened}
    signed = proved.multipliers * proved.rows.sign
    if proved.kl_budget is None:
        signed /= np.bincount(proved.rows.owner, proved.multipliers).max()
    certificate = {names[owner]: proved.rows.labelled(owner, signed, np.add) for owner in proved.owners}
    if proved.kl_budget is not None:
        certificate[BUDGET] = 1.0
    if relaxation.kl_budget > 0:
        amounts[BUDGET] = relaxation.kl_budget
    message = describe(rows.requirements, amounts, certificate, kl_budget)
    for entry in rows.program.declaration.requirements:
        if entry.kind == "penalty" and entry.name in amounts:
            message += f"\nThe {entry.title} counts as a Convex here: the set of moments at which it is finite."
    return InfeasibleError(message, frozenset(certificate), amounts, certificate)


def _clearest(rows: Rows, conflict: Conflict, relaxation: Relaxation) -> Conflict | None:
    """The proof whose weights lie on the members that decide the uniform loosening, rather than the first found."""
    if relaxation.multipliers is not None:
        is_blamed = rows.belongs_to(conflict.owners)
        if is_blamed.all() or not (relaxation.multipliers[~is_blamed] > 0).any():
            multipliers = relaxation.multipliers[is_blamed]
        else:
            multipliers = least_uniform(conflict.rows, conflict.owners).proof.multipliers
        if multipliers.any() and (clearer := replace(conflict, multipliers=multipliers).tidied()) is not None:
            return clearer
    return conflict.tidied()
