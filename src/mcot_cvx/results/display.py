"""Solutions as text."""

import numpy as np

from mcot_cvx.model.labels import member_text
from mcot_cvx.results.solution import Solution

_MOST_LINES = 12


def solution_text(solution: Solution) -> str:
    stats = solution.stats
    figures = {
        "value": solution.value,
        "transport cost": solution.transport_cost,
        "KL divergence": solution.kl,
    }
    if solution.penalty:
        figures["penalties"] = solution.penalty
    lines = [(name, f"{figure:.9g}") for name, figure in figures.items()]
    lines += [("gap", f"{solution.gap:.1e}"), ("violation", f"{solution.violation:.1e}")]
    requirements = solution._declaration.requirements
    for entry in requirements[:_MOST_LINES]:
        duals = solution._multipliers[entry.name].sum(axis=0).ravel()
        top = int(np.abs(duals).argmax())
        priced = f"{np.count_nonzero(np.abs(duals) > 1e-6 * abs(duals[top]))} of {len(duals)} priced, at most "
        text = f"{duals[top]:.6g}{member_text(entry.indexes, top) if duals[top] else ''}"
        lines.append((f"duals[{entry.name!r}]", (priced if entry.indexes else "") + text))
    if len(requirements) > _MOST_LINES:
        lines.append(("...", f"{len(requirements) - _MOST_LINES} more"))
    width = max(len(name) for name, _ in lines)
    title = "Solution" if stats.converged else "NOT CONVERGED: the last iterate"
    head = f"{title} by the {stats.method} method ({stats.iterations} iterations, {stats.seconds:.3g} s)"
    return "\n".join([head, *(f"  {name:<{width}}  {text}" for name, text in lines)])
