"""Which parts of a Joint a conflict is about, and how much of it each is responsible for."""

import numpy as np

from mcot_cvx.linear.feasibility.conflict import Conflict
from mcot_cvx.linear.feasibility.message import listed
from mcot_cvx.lowering.gibbs import least_score
from mcot_cvx.model.parts import JointDeclaration

_NOISE = 1e-9  # of the sizes of a part's terms: what is left when they cancel


def by_part(conflict: Conflict) -> list[str]:
    """Sentences for an InfeasibleError, or none if the problem has no parts."""
    rows = conflict.rows
    declaration = rows.limits.program.declaration
    if not isinstance(declaration, JointDeclaration):
        return []
    names = [rows.requirements[owner].name for owner in rows.owners]
    lines = []
    for part in declaration.parts.values():
        own = [repr(part.names[name]) for name in names if part.names.get(name, name) != name]
        if own:
            lines.append(f"Part {part.name!r} is held by its own {listed(own)}.")
    for name in names:
        readers = [part.name for part in declaration.parts.values() if name in part.shared]
        if readers:
            lines.append(f"{name!r} reads the part{'s' * (len(readers) > 1)} {listed(list(map(repr, readers)))}.")
        if len(names) == 1 and len(readers) > 1:
            lines += _least_of_each(conflict, declaration, readers)
    return lines


def _least_of_each(conflict: Conflict, declaration: JointDeclaration, readers: list[str]) -> list[str]:
    """Under one shared inequality the parts are independent, so the least of the proof's sum splits among them."""
    rows = conflict.rows
    entry = rows.requirements[rows.owners[0]]
    if entry.kind != "inequality" or len(entry.sides) > 1:
        return []
    program = rows.limits.program
    weights = np.bincount(rows.member, conflict.multipliers / conflict.multipliers.sum(), entry.size)
    terms = declaration.split(entry.sides[0])
    totals = {}
    for name in readers:
        coefficients = weights @ program.recipe.features.linear_map([terms[name]], declaration.source)
        least = program.population.for_passes(np.inf).sum(least_score, coefficients)
        offset, size = program.summary.offset
        total = least + coefficients @ offset
        is_zero = abs(total) <= _NOISE * (abs(least) + np.abs(coefficients) @ size)
        totals[name] = 0.0 if is_zero else float(total)
    mean = ", as a mean over the members that bind," if np.count_nonzero(weights) > 1 else ""
    claim = "least that each part can add to its excess"
    if max(totals.values()) <= 0 > min(totals.values()):  # as under a lower bound
        claim = "most that each part can give towards its bound"
        totals = {name: abs(total) for name, total in totals.items()}
    return [f"The {claim}{mean} is {listed([f'{total:.6g} from {name!r}' for name, total in totals.items()])}."]
