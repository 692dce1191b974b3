"""Solutions as text."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mcot_cvx.model.declaration import Requirement
from mcot_cvx.model.labels import member_text
from mcot_cvx.results.record import Figures, Record

_MOST_LINES = 12


def solution_text(solution: Figures, record: Record, value_stderr: float) -> str:
    stats = solution.stats
    figures = {
        "value": solution.value,
        "transport cost": solution.transport_cost,
        "KL divergence": solution.kl,
    }
    if solution.penalty:
        figures["penalties"] = solution.penalty
    is_estimate = stats.method == "sampled"
    lines = [(name, f"{figure:.{5 if is_estimate else 9}g}") for name, figure in figures.items()]
    if is_estimate:
        lines[0] = ("value", f"{lines[0][1]} ± {value_stderr:.2g} (standard error)")
    lines += [("gap", f"{solution.gap:.1e}"), ("violation", f"{solution.violation:.1e}")]
    if is_estimate:
        lines.append(("sample", _sample_text(stats.details)))
    requirements = record.declaration.requirements
    for entry in requirements[:_MOST_LINES]:
        priced, largest = price_summary(record, entry)
        lines.append((f"duals[{entry.name!r}]", f"{priced} priced, at most {largest}" if entry.indexes else largest))
    if len(requirements) > _MOST_LINES:
        lines.append(("...", f"{len(requirements) - _MOST_LINES} more"))
    width = max(len(name) for name, _ in lines)
    title = "Solution" if stats.converged else "NOT CONVERGED: the last iterate"
    head = f"{title} by the {stats.method} method ({stats.iterations} iterations, {stats.seconds:.3g} s)"
    return "\n".join([head, *(f"  {name:<{width}}  {text}" for name, text in lines)])


def price_summary(record: Record, entry: Requirement) -> tuple[str, str]:
    """How many of a constraint's members have a price, and the largest. A solver's dust counts as none."""
    program, answer = record.plan.program, record.plan.answer
    size = abs(answer.transport_cost - program.summary.least_cost) + abs(answer.penalty) + answer.epsilon
    duals = record.multipliers[entry.name].sum(axis=0).ravel()
    worth = np.abs(duals) * program.spread[program.spans[entry.name]][: len(duals)]
    is_dust = (0 < worth) & (worth < 1e-9 * size)
    duals = np.where(is_dust | (np.abs(duals) <= 1e-9 * np.abs(duals).max()), 0.0, duals)
    top = int(np.abs(duals).argmax())
    error = f" ± {record.dual_stderrs[entry.name][top]:.2g}" if entry.name in record.dual_stderrs else ""
    place = member_text(entry.indexes, top) if duals[top] else ""
    return f"{np.count_nonzero(duals):,} of {len(duals):,}", f"{duals[top]:.6g}{error}{place}"


def _sample_text(details: Mapping[str, Any]) -> str:
    text = f"{details['draws']:,} rows in batches of {details['batch_size']:,}"
    if "choices_per_batch" in details:
        text += (
            f", each with {details['choices_per_batch']:,} choices ({details['effective_sample_size']:,.0f} effective)"
        )
    return text
