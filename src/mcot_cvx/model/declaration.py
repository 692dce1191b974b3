"""A whole problem as the user stated it, checked for everything that shows without computing."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mcot_cvx.config import refusing_memory_errors
from mcot_cvx.errors import ModelError
from mcot_cvx.model.constraints import Convex, Penalty, Requirement, Soft, function_of, require_priceable
from mcot_cvx.model.convex import check_convex
from mcot_cvx.model.data import Data, SparseValues, listing, rank_of, suggestion
from mcot_cvx.model.expressions import (
    Expr,
    Listed,
    Matrix,
    PairColumn,
    StandsForExpression,
    as_expression,
    require_numbers,
)
from mcot_cvx.model.functions import matrix
from mcot_cvx.model.moment_values import filled_moment, means_in, parameters_in, parameters_in_features
from mcot_cvx.model.moments import Constraint, Moment, bind, require_affine, stack
from mcot_cvx.model.parameters import (
    Parameter,
    Quantity,
    Values,
    filled,
    parameters_inside,
    parameters_of,
    quantity_value,
    read_value,
)
from mcot_cvx.model.populations import Choice, Source, StepsTable, table_of
from mcot_cvx.model.ratios import Divided, cleared
from mcot_cvx.model.table import Table
from mcot_cvx.model.templates import Template
from mcot_cvx.model.tree import children_first, walk

Overrides: TypeAlias = Mapping[str, Data] | Mapping[Parameter, Data] | Mapping[str | Parameter, Data] | Values
Binder: TypeAlias = Callable[[object, str], Moment]


@dataclass(frozen=True, eq=False)
class Declaration:
    """Everything about a problem except how strongly it is regularised."""

    source: Table
    choice: Table
    cost: Expr
    allowed: Expr | None
    reference: Expr | None
    requirements: tuple[Requirement, ...]
    parameters: Mapping[str, Parameter]
    lowered_with: tuple[str, ...] = ()  # the Parameters that stand elsewhere than in a bound

    def __post_init__(self) -> None:
        values = self.cost.values if isinstance(self.cost, Matrix) else None
        if isinstance(values, SparseValues) and not values.is_full and self.allowed is None:
            raise ModelError(
                "cost= is a sparse matrix, whose missing entries may mean a free pair or no such pair. For no such "
                "pair, pass allowed= a sparse matrix of the pairs that exist (`cost != 0`, if none of them costs 0). "
                "For a free pair, pass allowed=True."
            )
        for name, part in (("cost", self.cost), ("allowed", self.allowed), ("reference", self.reference)):
            if part is not None:  # which may have been a Parameter
                require_numbers(f"{name}=", part)

    def __reduce__(self) -> tuple[object, ...]:
        sides = [side for entry in self.requirements for side in entry.sides]
        parts = [self.cost, self.allowed, self.reference, *(mean.expression for mean in means_in(*sides)), *sides]
        return children_first(self, [part for part in parts if part is not None])

    def parameter_values(self, overrides: Overrides | None = None) -> dict[str, Any]:
        """A copy of each Parameter's value now, by name. The keys of `overrides` are names or Parameters."""
        values = {name: parameter.value for name, parameter in self.parameters.items()}
        if not isinstance(overrides, Mapping | None):
            raise ModelError("parameters= maps names, or Parameters, to values: parameters={'cap': 450}.")
        for key, value in (overrides or {}).items():
            name = key.name if isinstance(key, Parameter) else key
            if name not in values or (isinstance(key, Parameter) and key is not self.parameters[name]):
                raise ModelError(
                    f"The problem does not use this Parameter {name!r}.{suggestion(name, list(values))} "
                    f"Its Parameters are {list(values) or 'none'}."
                )
            values[name] = value
        return {
            name: None if value is None else read_value(value, f"Parameter {name!r}") for name, value in values.items()
        }

    def with_values(self, values: Values) -> "Declaration":
        """The same with numbers in place of the Parameters that stand elsewhere than in a bound."""
        if not self.lowered_with:
            return self
        return replace(
            self,
            cost=filled(self.cost, values),
            allowed=None if self.allowed is None else filled(self.allowed, values),
            reference=None if self.reference is None else filled(self.reference, values),
            requirements=tuple(_filled_requirement(entry, values) for entry in self.requirements),
            lowered_with=(),
        )

    def require_rows(self, use: str, way_out: str = "") -> None:
        """Refuse `use` if the source or the choice can only be sampled."""
        self.source.require_rows(use, way_out)
        self.choice.require_rows(use, way_out)

    def require_known_groups(self, rows: Table) -> None:
        """A new row in a group that the source lacks has no multiplier to answer to."""
        for mean in means_in(*(side for entry in self.requirements for side in entry.sides)):
            if mean.by is not None:
                groups = mean.indexes[0].labels
                unknown = np.flatnonzero(mean.by.numbers(rows) < 0)
                if len(unknown):
                    raise ModelError(
                        f"The new {rows.describe(int(unknown[0]))} is in a group of `{mean.by}` that the Source "
                        f"lacks, so `{mean}` has no price for it. The groups are {listing(groups)}."
                    )

    def stating(self, name: str) -> "Declaration":
        """The declaration that a requirement was written for, and that binds its moments as they were written."""
        return self

    def bind(self, moment: object, where: str) -> Moment:
        """Check that a moment is about this problem, and complete its groups."""
        return _bind(moment, self.source, self.choice, where)


@refusing_memory_errors("The declaration")
def declare(
    x: Source, y: Choice, cost: object, allowed: object, reference: object, constraints: object, penalties: object
) -> Declaration:
    if not isinstance(x, Source) or not isinstance(y, Choice):
        raise ModelError(f"A Problem takes a Source and then a Choice, not {type(x).__name__} and {type(y).__name__}.")
    source = table_of(x)
    choice = table_of(y)
    if isinstance(choice, StepsTable):
        choice.require_source(source)
    requirements = read_requirements(constraints, penalties, lambda moment, where: _bind(moment, source, choice, where))
    given = {"allowed": allowed, "reference": reference}
    parts = {name: _per_cell(part, name, x, y) for name, part in given.items() if part is not None}
    parts["cost"] = _per_cell(cost, "cost", x, y)
    _require_listed(parts)
    return Declaration(
        source,
        choice,
        parts["cost"],
        parts.get("allowed"),
        parts.get("reference"),
        requirements,
        *parameters_used(requirements, parts.values()),
    )


def read_requirements(constraints: object, penalties: object, bound: Binder) -> tuple[Requirement, ...]:
    """The entries of `constraints=` and then of `penalties=`. `bound` is as `Declaration.bind`."""
    requirements: dict[str, Requirement] = {}
    for argument, entries in {"constraints": constraints, "penalties": penalties}.items():
        if not isinstance(entries, Mapping | None):
            raise ModelError(
                f"{argument}= maps names to {argument}, as in {{'name': ...}}; got {type(entries).__name__}."
            )
        for name, entry in (entries or {}).items():
            if not isinstance(name, str) or name in requirements:
                raise ModelError(f"Constraints and penalties need distinct names that are text; {name!r} is not.")
            if name == "kl_budget":
                raise ModelError("The name 'kl_budget' is kept for the budget itself; rename that entry.")
            requirements[name] = _requirement(name, entry, argument == "penalties", bound)
    return tuple(requirements.values())


def parameters_used(
    requirements: tuple[Requirement, ...], expressions: Iterable[Expr]
) -> tuple[dict[str, Parameter], tuple[str, ...]]:
    """A declaration's `parameters` and `lowered_with`."""
    sides = [side for entry in requirements for side in entry.sides]
    inner = parameters_inside(*expressions) + parameters_in_features(*sides)
    templates = [entry.function for entry in requirements if isinstance(entry.function, Template)]
    inner += {each.name: each for template in templates for each in template.parameters}.values()
    parameters: dict[str, Parameter] = {}
    for parameter in (*parameters_in(*sides), *inner):
        if parameters.setdefault(parameter.name, parameter) is not parameter:
            raise ModelError(f"Two different Parameters are named {parameter.name!r}; rename one.")
    return parameters, tuple(parameter.name for parameter in inner)


def _filled_requirement(entry: Requirement, values: Values) -> Requirement:
    function = entry.function
    if isinstance(function, Template):
        function = function.with_values(values)
    return replace(entry, sides=tuple(filled_moment(side, values) for side in entry.sides), function=function)


def read_strength(value: object, name: str) -> float:
    """Check `epsilon` or `kl_budget`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < np.inf:
        raise ModelError(f"{name} must be a finite number that is not negative, not {value!r}.")
    if 0 < float(value) < 1e-100 or float(value) > 1e100:
        raise ModelError(f"{name}={value!r} is beyond 1e±100. Change the units of the cost, or use 0.")
    return float(value)


def _requirement(name: str, entry: object, is_penalty: bool, bound: Binder) -> Requirement:
    where = f"{'Penalty' if is_penalty else 'Constraint'} {name!r}"
    if isinstance(entry, Penalty | Convex) and isinstance(entry, Penalty) == is_penalty:
        side = bound(entry.moment, where)
        require_affine(side, f"a convex function of it, as in {where}, is not convex in the plan")
        requirement = Requirement(name, "penalty" if is_penalty else "convex", (side,), function_of(entry, side))
        check_convex(requirement)
        return requirement
    if is_penalty:
        raise ModelError(f"{where} must be a Penalty(moment, function), not {type(entry).__name__}.")
    price = np.inf
    if isinstance(entry, Soft):
        price = entry.price
        entry = entry.constraint
    if not isinstance(entry, Constraint):
        advice = {
            Expr: "A limit on every agent goes in allowed=; a limit on the population needs E() or total().",
            Penalty: "It goes in penalties=.",
            list: "Give each constraint a name of its own.",
        }
        way_out = next((text for kind, text in advice.items() if isinstance(entry, kind)), "")
        raise ModelError(f"{where} is `{entry}`, which does not compare a moment with <=, >= or ==. {way_out}")
    sides = tuple(bound(side, where) for side in entry.sides)
    if price < np.inf:
        require_priceable(sides[0])
    sides = tuple(map(cleared, sides))
    return Requirement(name, "equality" if entry.relation == "==" else "inequality", sides, price=price)


def read_moment(moment: object, where: str) -> Moment:
    if isinstance(moment, pd.Series):  # as `frame @ moment` gives
        moment = stack(moment)
    if not isinstance(moment, Moment):
        raise ModelError(f"{where} must be a moment, made with E() or total(), not `{moment}`.")
    return moment


def _bind(given: object, source: Table, choice: Table, where: str) -> Moment:
    moment = bind(read_moment(given, where), source)
    denominators = [node.operand for node in walk(moment) if isinstance(node, Divided)]
    for mean in means_in(moment, *denominators):
        require_own_tables(mean.expression, source, choice, where)
        if mean.by is not None:
            require_own_tables(mean.by, source, choice, where)
        if isinstance(choice, StepsTable):
            choice.require_sum(mean.expression, where)
    return moment


def _per_cell(value: Any, argument: str, x: Source, y: Choice) -> Expr:
    """`cost=`, `allowed=` or `reference=` as an expression with one value for each row and choice."""
    choice = table_of(y)
    if isinstance(value, Moment | Constraint):
        advice = "Write the expression itself, without E() or total(); its mean is taken for you. A function of the "
        if argument == "cost":
            advice += "population's moments goes in penalties=."
        else:
            advice += "whole population is bounded in constraints=."
        raise ModelError(f"{argument}= takes one agent's own value, but `{value}` is about the population. {advice}")
    known = quantity_value(value, {}) if _has_value(value) else value
    is_matrix = not isinstance(known, Expr | StandsForExpression | Quantity) and rank_of(known) == 2
    expression = matrix(value, x, y) if is_matrix else as_expression(value)
    steps = [index.name for index in choice.axes]
    if any(argument == "cost" or index.name not in steps for index in expression.indexes):
        names = ", ".join(index.name for index in expression.indexes)
        raise ModelError(
            f"{argument}= needs one value per row and choice, but `{expression}` still ranges over {names}. "
            "End it in .sum(index), or use sqdist() for vectors."
        )
    require_own_tables(expression, table_of(x), choice, f"{argument}=")
    if isinstance(choice, StepsTable):
        if argument == "cost":
            choice.require_sum(expression, "cost=")
        else:
            choice.require_product(expression, f"{argument}=", is_condition=argument == "allowed")
    return expression


def _require_listed(parts: Mapping[str, Expr]) -> None:
    """Refuse a column of Pairs that is plainly read where it has no value, before every cell is visited to find out."""
    if isinstance(parts["cost"], Listed):
        raise ModelError("cost= takes a column of the Pairs, as in cost=pairs.distance, allowed=pairs.")
    if "reference" in parts:
        return
    argument = "allowed" if "allowed" in parts else "cost"
    nodes = walk(parts[argument])
    columns = [node for node in nodes if isinstance(node, PairColumn) and not node.listed.values.is_full]
    is_guarded = any(isinstance(node, Listed) for node in nodes)
    # In allowed=, a condition on something else may rule the other pairs out.
    others = [node for node in nodes if not (node.children or node.is_known or isinstance(node, PairColumn))]
    is_alone = argument == "cost" or not others
    if columns and is_alone and not is_guarded:
        way_out = "allowed=pairs" if argument == "cost" else f"allowed=pairs & ({parts[argument]})"
        raise ModelError(
            f"{argument}= uses `{columns[0]}`, which has no value on the pairs that are not listed. To forbid them, "
            f"pass {way_out}. To give them a value, write where(pairs, {columns[0]}, value)."
        )


def _has_value(value: object) -> bool:
    return isinstance(value, Quantity) and all(parameter.value is not None for parameter in parameters_of(value))


def require_own_tables(expression: Expr, source: Table, choice: Table, where: str) -> None:
    for used, own in ((expression.source, source), (expression.choice, choice)):
        if used is not None and used.token != own.token:
            raise ModelError(
                f"{where} uses `{expression}`, which reads another {own.kind} than the problem's. "
                f"Build it from the same {own.kind} object that the Problem is given."
            )
