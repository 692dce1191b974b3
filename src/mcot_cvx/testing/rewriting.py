"""The same constraints, stated otherwise: moved by a constant, or in other units."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mcot_cvx.model.constraints import Constraint, Convex, Penalty, Requirement, Soft
from mcot_cvx.model.moments import Mean, Moment
from mcot_cvx.model.tree import fold


def restated(entry: Requirement, sides: Sequence[Moment], unit: float = 1.0, cost_unit: float = 1.0) -> Any:
    """The term with other sides, which are `unit` times larger, for a cost that is `cost_unit` times larger."""
    function: Callable[[Any], Any] | None = entry.function
    if function is None:
        relation: Any = "==" if entry.kind == "equality" else "<="
        constraint = Constraint(sides[0] if len(sides) == 1 else f"both of {list(sides)}", relation, 0, sides)
        return constraint if entry.price == np.inf else Soft(constraint, entry.price * cost_unit / unit)
    if entry.kind == "penalty":
        return Penalty(sides[0], function if unit == cost_unit == 1 else lambda m: cost_unit * function(m / unit))
    return Convex(sides[0], function if unit == 1 else lambda m: function(m / unit))


def in_other_units(moment: Moment, unit: float) -> Moment:
    """`unit * moment`, with the features themselves that much larger, not only their coefficients."""

    def rule(node: Any, *children: Moment) -> Moment:
        if isinstance(node, Mean):
            # np.positive keeps lowering from taking the unit back out as a coefficient.
            return Mean(+(node.expression * unit), node.by, node.is_total) / unit
        return node.with_children(children)

    return fold(moment, rule) * unit
