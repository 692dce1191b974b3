"""The last check of an answer: that it meets the rules of each `Convex` as they were written.

The solvers see only the rules' cones. Where large terms cancel, as in the variance `m[1] - m[0] ** 2` of years near
2000, a cone solver takes a point for inside that plain arithmetic shows to be far outside.
"""

from dataclasses import replace

import numpy as np

from mcot_cvx.lowering.answer import Answer
from mcot_cvx.lowering.program import Limits

_ALLOWANCE = 10  # times the violation and the rounding, since a few nudges need not find a rule's steepest direction
_LEAST_VIOLATION = 1e-8  # the small cone programmes are no more accurate than this


def held_to_rules(limits: Limits, answer: Answer) -> Answer:
    """The same answer, but a failure if it breaks a rule by more than its `violation` explains."""
    program = limits.program
    sets = [entry for entry in program.declaration.requirements if entry.kind == "convex"]
    if answer.failure or not sets:
        return answer
    from mcot_cvx.certificate.convex import ConvexBlock  # loads CVXPY

    moments = program.matrix @ answer.means - limits.bounds
    rounding = limits.rounding + np.finfo(float).eps * np.abs(moments)
    errors = _ALLOWANCE * (max(answer.violation, _LEAST_VIOLATION) * limits.scale + rounding)
    for entry in sets:
        span = program.spans[entry.name]
        if ConvexBlock([entry]).is_broken(moments[span], errors[span], answer.multipliers[span]):
            failure = (
                f"the rules of {entry.title} lost their digits and do not hold (if large terms cancel in them, as in a "
                "variance, subtract a typical value inside E())"
            )
            return replace(answer, failure=failure)
    return answer
