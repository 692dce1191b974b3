"""Choosing the proximal step, for a program in which some set or penalty does not separate.

Divergences are set aside and keep their closed form (`MixedStep`). If what is left is one norm, ball or peak, it takes
a `NormStep`. Anything else takes a `ConeStep`, for which `metric_of` chooses the form of the Hessian by its size.
"""

from contextlib import suppress

import numpy as np

from mcot_cvx.dual.convex.affine import Unrecognised
from mcot_cvx.dual.convex.cone_step import ConeStep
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
    closed_forms = []
    their_rows = []
    others = []
    for entry in entries:
        terms = terms_of(limits, entry) if len(entries) > 1 else None  # a lone entry is known not to separate
        if terms and is_divergence(terms):
            closed_forms += terms
            their_rows.append(limits.program.spans[entry.name])
        else:
            others.append(entry)

    def step_for_others(terms: Terms) -> ProximalStep:
        if len(others) == 1:
            with suppress(Unrecognised), np.errstate(all="ignore"):
                return NormStep(terms, limits, others[0])
        return ConeStep(terms, ConvexTerms(limits, options, others))

    if not closed_forms:
        return step_for_others(Terms(limits))
    return MixedStep(limits, closed_forms, np.r_[tuple(their_rows)], step_for_others)
