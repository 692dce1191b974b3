"""The same constraints, stated otherwise: moved by a constant, or in other units."""

from collections.abc import Callable, Mapping, Sequence
from operator import mul
from typing import TYPE_CHECKING, TypeAlias, cast

import numpy as np

from mcot_cvx.model.constraints import Convex, Penalty, Requirement, Soft
from mcot_cvx.model.expressions import Expr
from mcot_cvx.model.moments import Constraint, Mean, Moment
from mcot_cvx.model.populations import Choice, Source
from mcot_cvx.model.tree import rewritten
from mcot_cvx.problem import Problem, declaration_of

if TYPE_CHECKING:
    import cvxpy as cp

Term: TypeAlias = Constraint | Soft | Convex | Penalty
Setting: TypeAlias = Mapping[str, Expr | None]  # a Problem's `cost`, and perhaps its `allowed` and `reference`


def problem_with(
    x: Source,
    y: Choice,
    terms: Mapping[str, Term],
    setting: Setting,
    epsilon: float | None,
    kl_budget: float | None = None,
) -> Problem:
    """A Problem from one mapping that holds both its constraints and its penalties."""
    cost = setting["cost"]
    return Problem(
        x,
        y,
        cost=0 if cost is None else cost,
        allowed=setting.get("allowed"),
        reference=setting.get("reference"),
        constraints={name: term for name, term in terms.items() if not isinstance(term, Penalty)},
        penalties={name: term for name, term in terms.items() if isinstance(term, Penalty)},
        epsilon=epsilon,
        kl_budget=kl_budget,
    )


def restated(entry: Requirement, sides: Sequence[Moment], unit: float = 1.0, cost_unit: float = 1.0) -> Term:
    """The term with other sides, which are `unit` times larger, for a cost that is `cost_unit` times larger."""
    if (function := entry.function) is None:
        left = sides[0] if len(sides) == 1 else f"both of {list(sides)}"
        constraint = Constraint(left, "==" if entry.kind == "equality" else "<=", 0, sides)
        return constraint if entry.price == np.inf else Soft(constraint, entry.price * cost_unit / unit)
    if entry.kind == "penalty":
        return Penalty(
            sides[0],
            function if unit == cost_unit == 1 else lambda m: cost_unit * cast("cp.Expression", function(m / unit)),
        )
    return Convex(sides[0], function if unit == 1 else lambda m: function(m / unit))


def in_other_units(
    problem: Problem, cost_unit: float, units: Sequence[float], scaled: Callable[[Expr, float], Expr] = mul
) -> Problem:
    """The problem with its cost and epsilon, and the features and bounds of each term, that many times larger."""

    def side_in(side: Moment, unit: float) -> Moment:
        def leaf(node: Moment) -> Moment:
            return (
                Mean(scaled(node.expression, unit), node.by, node.is_total) / unit if isinstance(node, Mean) else node
            )

        return rewritten(side, leaf) * unit

    entries = zip(declaration_of(problem).requirements, units, strict=True)
    terms = {e.name: restated(e, [side_in(side, unit) for side in e.sides], unit, cost_unit) for e, unit in entries}
    setting = {"cost": problem.cost * cost_unit, "allowed": problem.allowed, "reference": problem.reference}
    return problem_with(
        problem.x, problem.y, terms, setting, problem.epsilon and problem.epsilon * cost_unit, problem.kl_budget
    )
