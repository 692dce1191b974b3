"""Choosing the proximal step, for a program in which some set or penalty does not separate."""

from contextlib import suppress

import numpy as np

from mcot_cvx.dual.convex.affine import Unrecognised
from mcot_cvx.dual.convex.conic_step import ConicStep
from mcot_cvx.dual.convex.mixed_step import MixedStep, is_divergence
from mcot_cvx.dual.convex.norm_step import NormStep
from mcot_cvx.dual.convex.separable import terms_of
from mcot_cvx.dual.terms import ProximalStep, Terms
from mcot_cvx.lowering.convex.terms import ConvexTerms, convex_entries
from mcot_cvx.lowering.program import Limits
from mcot_cvx.options import Options


def proximal_step(limits: Limits, options: Options) -> ProximalStep:
    """Raises `Infeasible` if the convex sets are empty."""
    entries = convex_entries(limits)
    found = {entry.name: terms_of(limits, entry) for entry in entries} if len(entries) > 1 else {}
    divergences = {name: terms for name, terms in found.items() if terms and is_divergence(terms)}
    others = [entry for entry in entries if entry.name not in divergences]

    def step_for_others(terms: Terms) -> ProximalStep:
        if len(others) == 1:
            with suppress(Unrecognised), np.errstate(all="ignore"):
                return NormStep(terms, limits, others[0])
        return ConicStep(terms, ConvexTerms(limits, options, others))

    if not divergences:
        return step_for_others(Terms(limits))
    rows = np.r_[tuple(limits.program.spans[name] for name in divergences)]
    return MixedStep(limits, [term for terms in divergences.values() for term in terms], rows, step_for_others)
