"""The proof that a problem is infeasible: a combination of its constraints that every plan breaks."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from mcot_cvx.certificate.lagrangian import Lagrangian
from mcot_cvx.certificate.report import Check, Error
from mcot_cvx.certificate.statement import Statement
from mcot_cvx.model.constraints import Requirement
from mcot_cvx.model.convex import with_domains
from mcot_cvx.model.data import Array
from mcot_cvx.model.labels import align
from mcot_cvx.model.moment_values import constant_term
from mcot_cvx.model.parameters import Values


def farkas_check(statement: Statement, certificate: Mapping[str, ArrayLike], method: str) -> Check:
    """The figure is the most slack that any plan has on the combination, over its size. It must be negative.

    A convex set that no plan's moments can reach, such as one whose rules contradict each other, is proof by itself.
    """
    hard = tuple(
        entry
        for entry in with_domains(statement.declaration.requirements)
        if entry.name in certificate and entry.kind != "penalty" and entry.price == np.inf
    )
    multipliers = {entry.name: _by_side(entry, certificate[entry.name], statement.parameters) for entry in hard}
    epsilon = 0.0 if statement.kl_budget is None else max(float(np.asarray(certificate.get("kl_budget", 0.0))), 0.0)
    proof = Lagrangian(statement.restricted_to(hard), None, multipliers, epsilon, with_cost=False, farthest=np.inf)
    names = [repr(entry.name) for entry in hard] + (["the KL budget"] if epsilon else [])
    detail, why = (
        f"combines {', '.join(names) or 'nothing'}",
        "the constraints conflict by too little to show in float64",
    )
    size = proof.weighted(lambda m: m.largest_sizes) + (epsilon if epsilon < np.inf else 0.0)
    noise = proof.arithmetic_error + proof.weighted(lambda m: m.rounding)
    if proof.bound == np.inf:
        most, least, detail = -1.0, -1.0, f"no plan's moments meet the rules of {', '.join(names)}"
    elif size > 0:
        most, least = (noise - proof.dual.lower) / size, (-noise - proof.dual.upper) / size
    else:
        most, least = np.inf, np.inf if proof.dual.upper < np.inf else 0.0
    if not proof.dual.upper - proof.dual.lower <= noise and proof.curved:
        why = "a small cone programme, for the convex sets, was not solved accurately enough"
    return Error(most, most, least, detail, why, is_always_shown=True).check(method, "proof of infeasibility", 0.0)


def _by_side(entry: Requirement, signed: ArrayLike, parameters: Values) -> Array:
    weights = np.asarray(align(signed, entry.indexes, f"The certificate of {entry.title}"), dtype=float)
    if len(entry.sides) == 1:
        return weights[None]
    # In abs(m) <= b a negative b is impossible whatever m is, which takes both sides to show.
    is_empty = sum(constant_term(side, parameters) for side in entry.sides) > 0
    return np.where(is_empty, np.abs(weights).max() or 1.0, np.maximum([weights, -weights], 0))
