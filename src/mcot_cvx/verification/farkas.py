"""The proof that a problem is infeasible: a combination of its constraints that every plan breaks."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mcot_cvx.model.convex import with_domains
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Requirement
from mcot_cvx.model.labels import align
from mcot_cvx.model.moment_values import constant_term
from mcot_cvx.verification.lagrangian import Lagrangian, Statement
from mcot_cvx.verification.report import Check


def farkas_check(statement: Statement, certificate: Mapping[str, Any], method: str) -> Check:
    """The figure is the most slack that any plan has on the combination, over its size. It must be negative."""
    hard = tuple(
        entry
        for entry in with_domains(statement.declaration.requirements)
        if entry.name in certificate and entry.kind != "penalty" and entry.price == np.inf
    )
    multipliers = {entry.name: _by_side(entry, certificate[entry.name], statement.parameters) for entry in hard}
    epsilon = 0.0 if statement.kl_budget is None else max(float(certificate.get("kl_budget", 0.0)), 0.0)
    proof = Lagrangian(statement.restricted_to(hard), None, multipliers, epsilon, with_cost=False)
    size = sum(float((np.abs(proof.multipliers[m.entry.name]) * m.sizes).sum()) for m in proof.moments)
    size += epsilon if epsilon < np.inf else 0.0
    proof.scale = size or 1.0
    figure = (proof.rounding - proof.bound) / size if size > 0 else np.inf
    names = [repr(entry.name) for entry in hard] + (["the KL budget"] if epsilon else [])
    return Check(method, "proof of infeasibility", float(figure), 0.0, f"combines {', '.join(names) or 'nothing'}")


def _by_side(entry: Requirement, signed: Any, parameters: Mapping[str, Any]) -> Array:
    weights = np.asarray(align(signed, entry.indexes, f"The certificate of {entry.title}"), dtype=float)
    if len(entry.sides) == 1:
        return weights[None]
    # In abs(m) <= b a negative b is impossible whatever m is, which takes both sides to show.
    is_empty = sum(constant_term(side, parameters) for side in entry.sides) > 0
    return np.where(is_empty, np.abs(weights), np.maximum([weights, -weights], 0))
