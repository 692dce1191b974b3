"""What a derivative is taken with respect to, as changes in the right sides of the constraint rows."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mcot_cvx.errors import ModelError
from mcot_cvx.model.constraints import Soft
from mcot_cvx.model.data import Array, as_numbers, listing, locate, plain, suggestion
from mcot_cvx.model.labels import align, labels_of, shape_of, size_of
from mcot_cvx.model.moment_values import constant_term
from mcot_cvx.model.moments import Known, Moment
from mcot_cvx.model.parameters import Parameter, Quantity, quantity_value
from mcot_cvx.model.tree import fold
from mcot_cvx.problem import Problem, declaration_of

# The tangent of `a sign b`, from both values and both tangents. An exponent may hold a Parameter too.
_RULES: dict[str, Callable[[Any, Any, Any, Any], Any]] = {
    "+": lambda a, b, da, db: da + db,
    "-": lambda a, b, da, db: da - db,
    "*": lambda a, b, da, db: da * b + a * db,
    "/": lambda a, b, da, db: (da - a / b * db) / b,
    "**": lambda a, b, da, db: b * a ** (b - (da != 0)) * da + a**b * np.log(abs(a) + (db == 0) + (a == 0)) * db,
}


@dataclass(eq=False)
class _Axis:
    name: str
    labels: pd.Index


@dataclass(frozen=True, eq=False)
class Shifts:
    """One column for each member of a bound, or a single one for a direction."""

    title: str
    axes: Sequence[Any]
    bounds: Array  # constraint rows × columns: how fast each right side rises
    constants: Array  # members of the moment × columns: how fast its own constant term does
    budget: float = 0.0  # how fast the KL budget does


def shifts_of(problem: Problem, values: Mapping[str, Any], wrt: Any, moment: Moment | None, direction: Any) -> Shifts:
    requirements = declaration_of(problem).requirements
    rows, members = sum(entry.size for entry in requirements), 0 if moment is None else size_of(moment.indexes)
    if isinstance(wrt, str) and wrt == "kl_budget" and problem.kl_budget is not None:
        speed = _moves(direction, (), "kl_budget").item()
        return Shifts("kl_budget", (), np.zeros((rows, 1)), np.zeros((members, 1)), speed)
    if isinstance(wrt, str) and wrt in problem.constraints:
        place = [entry.name for entry in requirements].index(wrt)
        entry, written, first = requirements[place], problem.constraints[wrt], sum(e.size for e in requirements[:place])
        sign = (
            -1.0
            if getattr(written.constraint if isinstance(written, Soft) else written, "relation", "") == ">="
            else 1.0
        )
        moves = _moves(direction, entry.indexes, entry.title)
        bounds = np.zeros((rows, moves.shape[1]))
        bounds[first : first + entry.size] = sign * np.tile(moves, (len(entry.sides), 1))
        axes = entry.indexes if direction is None else ()
        return Shifts(f"the bound of {entry.title}", axes, bounds, np.zeros((members, moves.shape[1])))
    name = wrt.name if isinstance(wrt, Parameter) else wrt
    if not isinstance(name, str) or name not in values:
        known = [*problem.constraints, *values, *(() if problem.kl_budget is None else ("kl_budget",))]
        raise ModelError(
            f"A derivative is with respect to a constraint's name or a Parameter, here one of {known}; "
            f"`{wrt}` is neither.{suggestion(name, known)}"
        )
    declaration_of(problem).parameter_values({wrt: values[name]})  # refuses another Parameter of the same name
    return _parameter_shifts(problem, values, name, moment, direction)


def _parameter_shifts(
    problem: Problem, values: Mapping[str, Any], name: str, moment: Moment | None, direction: Any
) -> Shifts:
    value, title = values[name], f"Parameter {name!r}"
    given = getattr(value, "axes", None) or [pd.RangeIndex(length) for length in np.shape(value)]
    axes = [_Axis(str(labels.name or f"{name}[{i}]"), labels) for i, labels in enumerate(given)]
    sides = [side for entry in declaration_of(problem).requirements for side in entry.sides]
    is_bounded = np.isfinite(np.concatenate([constant_term(side, values).ravel() for side in sides]))
    columns = []
    for move in _moves(direction, axes, title).T:
        tangent = _like(value, move.reshape(shape_of(axes)))
        rates = [_rate(part, values, name, tangent) for part in (*sides, *(() if moment is None else (moment,)))]
        columns.append(np.concatenate(rates))
    table = np.stack(columns, axis=1)
    bounds, constants = np.where(is_bounded[:, None], -table[: len(is_bounded)], 0.0), table[len(is_bounded) :]
    if not (np.isfinite(bounds).all() and np.isfinite(constants).all()):
        raise ModelError(f"A formula in {title} has no finite derivative at its value.")
    return Shifts(title, axes if direction is None else (), bounds, constants)


def _moves(direction: Any, axes: Sequence[Any], title: str) -> Array:
    """Members × columns. Labels that a direction leaves out stay where they are."""
    if direction is None:
        return np.eye(size_of(axes))
    direction = pd.Series(direction) if isinstance(direction, dict) else direction
    if axes and isinstance(direction, pd.Series) and direction.index.nlevels == labels_of(axes).nlevels:
        labels = labels_of(axes)
        if labels.nlevels > 1 and set(direction.index.names) == set(labels.names) and None not in labels.names:
            direction = direction.reorder_levels(labels.names)
        places = locate(direction.index, labels)
        if (places < 0).any():
            missing = plain(direction.index[places < 0][0])
            raise ModelError(f"direction= has the label {missing!r}, but {title} has only {listing(labels)}.")
        move = np.bincount(places, as_numbers(direction, "direction="), len(labels))
    else:
        move = as_numbers(align(direction, axes, "direction="), "direction=")
    if not np.isfinite(move).all():
        raise ModelError("direction= must be finite.")
    return move.reshape(-1, 1)


def _like(value: Any, numbers: Array) -> Any:
    return type(value)(numbers, *value.axes) if isinstance(value, pd.Series | pd.DataFrame) else numbers


def _rate(moment: Moment, values: Mapping[str, Any], name: str, tangent: Any) -> Array:
    """How fast a moment's constant term changes. It is linear in the known terms, so they give way to their rates."""

    def formula(node: Any, *operands: tuple[Any, Any]) -> tuple[Any, Any]:
        if operands:
            (a, da), (b, db) = operands
            return node.function(a, b), _RULES[node.sign](a, b, da, db)
        value = quantity_value(node, values)
        is_moved = isinstance(node, Parameter) and node.name == name
        return value, tangent if is_moved else _like(value, np.zeros(np.shape(value)))

    def rule(node: Any, *children: Moment) -> Moment:
        if isinstance(node, Known):
            rate = fold(node.value, formula)[1] if isinstance(node.value, Quantity) else 0.0
            return Known(align(rate, node.indexes, f"Parameter {name!r}"), node.indexes)
        twin = copy(node)
        twin._set(children=children)
        return twin

    with np.errstate(all="ignore"):
        return constant_term(fold(moment, rule), {}).ravel()
