"""How far a plan's moments are from meeting each hard constraint."""

from collections.abc import Sequence

import numpy as np

from mcot_cvx.certificate.curved import Curved
from mcot_cvx.certificate.moments import Measured
from mcot_cvx.certificate.report import Error
from mcot_cvx.model.labels import member_text

_WHY = "the nearest point of the convex set was not found accurately enough"


def violations(moments: Sequence[Measured], curved: Sequence[Curved], tol: float) -> dict[str, Error]:
    """By name, in the order of `moments`. A penalty has one too, for its domain."""
    errors = {name: error for part in curved for name, error in _outside(part, tol).items()}
    for m in moments:
        if m.entry.function is None and m.entry.price == np.inf:
            errors[m.entry.name] = m.error(m.distance, tol)
    return {m.entry.name: errors[m.entry.name] for m in moments if m.entry.name in errors}


def _outside(part: Curved, tol: float) -> dict[str, Error]:
    """Sets that share a variable hold or fail together."""
    found, errors = part.distance(tol), {}
    for m in part.moments:
        detail = "no point meets its rules" if found.lower == np.inf else ""
        if found.point is not None:
            off = part.by_name(np.abs(found.point - part.values))[m.entry.name]
            member = int(np.argmax(off / m.sizes.ravel()))
            detail = f"off by {off[member]:.3g}{member_text(m.entry.indexes, member)}"
        errors[m.entry.name] = Error(max(found.upper, 0.0), found.upper, found.lower, detail, _WHY)
    return errors
