"""From "no plan exists" to an error that says why, and what to change."""

from dataclasses import replace

import numpy as np

from mcot_cvx.errors import InfeasibleError, NotConvergedError, TooLargeError
from mcot_cvx.linear.feasibility.conflict import Conflict, detect, empty_sets, narrowed, proved
from mcot_cvx.linear.feasibility.message import (
    BUDGET,
    NO_RATIO_RELAXATION,
    Figures,
    advice,
    diagnosis,
    listed,
    wrong_total,
)
from mcot_cvx.linear.feasibility.parts import by_part
from mcot_cvx.linear.feasibility.relaxation import Relaxation, least_uniform, relax
from mcot_cvx.linear.feasibility.rows import OneSidedRows
from mcot_cvx.lowering.answer import Infeasible
from mcot_cvx.lowering.program import Limits
from mcot_cvx.model.data import Array
from mcot_cvx.model.ratios import denominator_of
from mcot_cvx.options import Options

_STOPS = (NotConvergedError, TooLargeError)
_GRACE = 1.0  # seconds past the limit for checking a proof that is already at hand


def explain(
    limits: Limits, kl_budget: float | None, options: Options | None = None, proof: Infeasible | None = None
) -> InfeasibleError | NotConvergedError:
    """The error for a problem that a method found infeasible, or could not solve. The claim is checked, not trusted.

    If the analysis is cut short, a `proof` that the method raised still stands.
    """
    rows = OneSidedRows.of(limits, analysis_options(options))
    hint = None
    if proof is not None and proof.direction is not None:
        hint = np.maximum(rows.flip * proof.direction[rows.row], 0)
    try:
        found = analyse(rows, kl_budget, hint)
    except _STOPS as stop:
        if proof is None:
            return NotConvergedError(f"The method found no plan that meets the constraints. {stop}")
        return _unanalysed(rows, kl_budget, hint, stop)
    if isinstance(found, InfeasibleError):
        return found
    return NotConvergedError(
        "The method found no plan, but a separate analysis shows that the constraints can be met. They may leave "
        "almost no room: loosen them slightly, raise tol, or try the other method."
    )


def analysis_options(options: Options | None = None) -> Options:
    """The analysis keeps a solve's clock, and has its own tolerances and no limit on iterations."""
    return replace(options or Options(tol=1e-8), max_iter=None, report=None)


def analyse(rows: OneSidedRows, kl_budget: float | None, hint: Array | None = None) -> InfeasibleError | OneSidedRows:
    """Why the rows cannot be met or, if they can, the same rows made exactly feasible."""
    if owners := empty_sets(rows):
        return _empty_error(rows, owners)
    conflict = detect(rows, kl_budget, hint)
    if isinstance(conflict, OneSidedRows):
        return conflict
    is_minimal = False
    try:
        for smaller in narrowed(conflict):
            conflict = smaller
        is_minimal = True
        relaxation = relax(rows, conflict, kl_budget)
        conflict = _clearest(conflict, relaxation)
    except _STOPS as stop:
        return _unfinished(conflict, kl_budget, is_minimal, stop)
    loosened = sorted({*conflict.rows.owners, *rows.owner[relaxation.amounts > 0].tolist()})
    if any(denominator_of(rows.requirements[owner].sides) is not None for owner in loosened):
        # These amounts are for the rows of a ratio, and not for its bound. See `feasibility.ratios`.
        certificate = _certificate(conflict)
        lines = [*diagnosis(rows.requirements, certificate, kl_budget), NO_RATIO_RELAXATION]
        return InfeasibleError("\n".join(lines), frozenset(certificate), {}, certificate)
    amounts = {
        rows.requirements[owner].name: rows.labelled(owner, relaxation.amounts, np.maximum) for owner in loosened
    }
    if relaxation.kl_budget > 0:
        amounts[BUDGET] = relaxation.kl_budget
    certificate = _certificate(conflict)
    lines = [*diagnosis(rows.requirements, certificate, kl_budget), *wrong_total(conflict), *by_part(conflict)]
    lines += advice(rows.requirements, amounts, certificate, kl_budget)
    for entry in rows.limits.program.declaration.requirements:
        if entry.kind == "penalty" and entry.name in amounts:
            lines.append(f"The {entry.title} counts as a Convex here: the set of moments at which it is finite.")
    return InfeasibleError("\n".join(lines), frozenset(certificate), amounts, certificate)


def _clearest(conflict: Conflict, relaxation: Relaxation) -> Conflict:
    """The proof whose weights lie on the members that decide the uniform loosening, rather than the first found."""
    uniform = relaxation.uniform
    if uniform is None:
        return conflict
    owners = conflict.rows.owners
    if uniform.multipliers[~uniform.rows.belongs_to(owners)].any():
        uniform = least_uniform(conflict.rows, owners)
    clearer = proved(uniform.rows, uniform.multipliers, uniform)
    return clearer if clearer is not None and clearer.rows.owners == owners else conflict


def _certificate(conflict: Conflict) -> Figures:
    """The multipliers by name, signed. Without a budget their size is free, and the heaviest constraint's sum to 1."""
    rows = conflict.rows
    signed = conflict.multipliers * rows.sign
    if conflict.kl_budget is None:
        signed = signed / np.bincount(rows.owner, conflict.multipliers).max()
    certificate = {rows.requirements[owner].name: rows.labelled(owner, signed, np.add) for owner in rows.owners}
    return certificate if conflict.kl_budget is None else certificate | {BUDGET: 1.0}


def _unfinished(conflict: Conflict, kl_budget: float | None, is_minimal: bool, stop: Exception) -> InfeasibleError:
    certificate = _certificate(conflict)
    lines = [*diagnosis(conflict.rows.requirements, certificate, kl_budget), *wrong_total(conflict)]
    lines += [*by_part(conflict), str(stop)]
    doubt = "" if is_minimal or len(certificate) == 1 else "the conflict may not be minimal, and "
    lines.append(f"So {doubt}no relaxation was computed. The proof is in this error's .certificate.")
    return InfeasibleError("\n".join(lines), frozenset(certificate), {}, certificate)


def _unanalysed(rows: OneSidedRows, kl_budget: float | None, hint: Array | None, stop: Exception) -> InfeasibleError:
    """What the method itself proved, when the analysis has found nothing yet."""
    rows = replace(rows, options=Options(rows.options.tol, time_limit=_GRACE))
    if hint is not None and (conflict := proved(rows, hint, None)):
        return _unfinished(conflict, kl_budget, False, stop)
    names = [rows.requirements[owner].name for owner in rows.owners] + [BUDGET] * (kl_budget is not None)
    return InfeasibleError(
        f"No plan meets the constraints: the method proved that {listed(list(map(repr, names)))} cannot all hold.\n"
        f"{stop}\nSo the conflict may not be minimal, and neither a relaxation nor a certificate was computed.",
        frozenset(names),
    )


def _empty_error(rows: OneSidedRows, owners: list[int]) -> InfeasibleError:
    names = {rows.requirements[owner].name: owner for owner in owners}
    return InfeasibleError(
        f"No plan meets the constraints: the rules of {' and '.join(map(repr, names))} contradict one another, "
        "whatever the moment is. No loosening helps; mend the rules.",
        frozenset(names),
        {name: rows.labelled(owner, np.full(len(rows), np.inf), np.add) for name, owner in names.items()},
        {name: rows.labelled(owner, np.zeros(len(rows)), np.add) for name, owner in names.items()},
    )
