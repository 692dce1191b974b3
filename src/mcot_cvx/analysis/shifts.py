"""What a derivative is taken with respect to, as changes in the right sides of the constraint rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

from mcot_cvx.analysis.variations import STEP, holds, variation
from mcot_cvx.errors import ModelError, TooLargeError
from mcot_cvx.model.constraints import Soft
from mcot_cvx.model.data import Array, Data, as_numbers, listing, locate, plain, suggestion
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.labels import Axis, align, labels_of, size_of
from mcot_cvx.model.moment_values import constant_term
from mcot_cvx.model.moments import Known, Moment
from mcot_cvx.model.parameters import Formula, Parameter, Quantity, Value, Values, quantity_value
from mcot_cvx.model.tree import fold, rewritten
from mcot_cvx.problem import Problem, declaration_of
from mcot_cvx.results.plan import Plan

# The tangent of `a sign b`, from both values and both tangents. An exponent may hold a Parameter too.
_RULES: dict[str, Callable[..., Value]] = {
    "+": lambda a, b, da, db: da + db,
    "-": lambda a, b, da, db: da - db,
    "*": lambda a, b, da, db: da * b + a * db,
    "/": lambda a, b, da, db: (da - a / b * db) / b,
    "**": lambda a, b, da, db: b * a ** (b - (da != 0)) * da + a**b * np.log(abs(a) + (db == 0) + (a == 0)) * db,
}

_FEWEST_STEPS = 5e-7  # of a step from a value: in a smaller move the value's own rounding would show
_MOST_VARIED = 2000  # members of a Parameter inside a cost or a feature; each takes at least five passes over the plan


@dataclass(eq=False)
class _Axis:
    name: str
    labels: pd.Index


@dataclass(frozen=True, eq=False)
class Shifts:
    """One column for each member of a bound, or a single one for a direction."""

    title: str
    axes: Sequence[Axis]
    bounds: sparse.csr_array  # constraint rows × columns: how fast each right side rises against its left
    constants: Array  # members of the moment × columns: how fast they rise while the plan stays
    budget: float = 0.0  # how fast the KL budget rises
    cost: Array | float = 0.0  # per column, how fast the cost rises while the plan stays
    lagrangians: Sequence[Moment] = ()  # per column, if a cost or a feature moves: see `Variation`


def shifts_of(
    problem: Problem, plan: Plan, values: Values, wrt: str | Parameter, moment: Moment | None, direction: Data | None
) -> Shifts:
    requirements = declaration_of(problem).requirements
    rows, members = sum(entry.size for entry in requirements), 0 if moment is None else size_of(moment.indexes)
    if isinstance(wrt, str) and wrt == "kl_budget" and problem.kl_budget is not None:
        speed = _moves(direction, (), "kl_budget").sum()
        return Shifts("kl_budget", (), sparse.csr_array((rows, 1)), np.zeros((members, 1)), speed)
    if isinstance(wrt, str) and wrt in problem.constraints:
        place = [entry.name for entry in requirements].index(wrt)
        entry, written, first = requirements[place], problem.constraints[wrt], sum(e.size for e in requirements[:place])
        sign = (
            -1.0
            if getattr(written.constraint if isinstance(written, Soft) else written, "relation", "") == ">="
            else 1.0
        )
        moves = _moves(direction, entry.indexes, entry.title)
        place_in_rows = sparse.eye_array(rows, entry.size, k=-first, format="csr")
        bounds = sign * place_in_rows @ sparse.vstack([moves] * len(entry.sides), format="csr")
        axes = entry.indexes if direction is None else ()
        return Shifts(f"the bound of {entry.title}", axes, bounds, np.broadcast_to(0.0, (members, moves.shape[1])))
    name = wrt.name if isinstance(wrt, Parameter) else wrt
    if not isinstance(name, str) or name not in values:
        known = [*problem.constraints, *values, *(() if problem.kl_budget is None else ("kl_budget",))]
        raise ModelError(
            f"A derivative is with respect to a constraint's name or a Parameter, here one of {known}; "
            f"`{wrt}` is neither.{suggestion(name, known)}"
        )
    declaration_of(problem).parameter_values({wrt: 0.0})  # refuses another Parameter of the same name
    return _parameter_shifts(declaration_of(problem), plan, values, name, moment, direction)


def _parameter_shifts(
    declaration: Declaration, plan: Plan, values: Values, name: str, moment: Moment | None, direction: Data | None
) -> Shifts:
    value, title = values[name], f"Parameter {name!r}"
    numbers = np.asarray(value)
    given = getattr(value, "axes", None) or [pd.RangeIndex(length) for length in numbers.shape]
    axes = [_Axis(str(labels.name or f"{name}[{i}]"), labels) for i, labels in enumerate(given)]
    sides, asked = (
        [side for entry in declaration.requirements for side in entry.sides],
        [] if moment is None else [moment],
    )
    is_bounded = np.isfinite(np.concatenate([np.zeros(0), *(constant_term(side, values).ravel() for side in sides)]))
    is_inside, moves = name in declaration.lowered_with or holds(name, asked), _moves(direction, axes, title).tocsc()
    if is_inside and moves.shape[1] > _MOST_VARIED:
        raise TooLargeError(f"{title} has over {_MOST_VARIED:,} members inside an expression. Give a direction=.")
    bounds, constants, costs, lagrangians = [], [], [], []
    for column in range(moves.shape[1]):
        move = moves[:, [column]].toarray().reshape(numbers.shape)
        rates = np.concatenate(
            [np.zeros(0), *(_rate(part, values, name, _like(value, move)) for part in sides + asked)]
        )
        if is_inside:
            size = np.abs(numbers[move != 0]).min(initial=np.inf)  # the least, because a large entry may be a ban
            size = size if 0 < size < np.inf else 1.0
            step, fewest = STEP * max(size, 1.0) / (np.abs(move).max() or 1.0), _FEWEST_STEPS * min(size, 1.0)
            found = variation(declaration, plan, moment, name, partial(_moved, values, name, step * move), fewest)
            rates += np.concatenate([found.rows, found.members]) / step
            costs.append(found.cost / step)
            lagrangians.append(found.lagrangian / step)
        rises, own = np.where(is_bounded, -rates[: len(is_bounded)], 0.0), rates[len(is_bounded) :]
        if not (np.isfinite(rises).all() and np.isfinite(own).all()):
            raise ModelError(f"A formula in {title} has no finite derivative at its value.")
        bounds.append(sparse.csc_array(rises[:, None]))
        constants.append(own)
    columns = sparse.hstack(bounds, format="csr"), np.stack(constants, axis=1)
    return Shifts(title, axes if direction is None else (), *columns, 0.0, np.array(costs or 0.0), lagrangians)


def _moved(values: Values, name: str, move: Array, times: float) -> Values:
    return {**values, name: _like(values[name], np.asarray(values[name]) + times * move)}


def _moves(direction: object, axes: Sequence[Axis], title: str) -> sparse.csr_array:
    """Members × columns. Labels that a direction leaves out stay where they are."""
    if direction is None:
        return sparse.eye_array(size_of(axes), format="csr")
    series: pd.Series = pd.Series(direction) if isinstance(direction, dict) else direction
    if axes and isinstance(series, pd.Series) and series.index.nlevels == labels_of(axes).nlevels:
        labels = labels_of(axes)
        if labels.nlevels > 1 and set(series.index.names) == set(labels.names) and None not in labels.names:
            series = series.reorder_levels(labels.names)
        places = locate(series.index, labels)
        if (places < 0).any():
            missing = plain(series.index[places < 0][0])
            raise ModelError(f"direction= has the label {missing!r}, but {title} has only {listing(labels)}.")
        move = np.bincount(places, as_numbers(series, "direction="), len(labels))
    else:
        move = as_numbers(align(direction, axes, "direction="), "direction=")
    if not np.isfinite(move).all():
        raise ModelError("direction= must be finite.")
    return sparse.csr_array(move.reshape(-1, 1))


def _like(value: object, numbers: Array) -> Value:
    return type(value)(numbers, *value.axes) if isinstance(value, pd.Series | pd.DataFrame) else numbers


def _rate(moment: Moment, values: Values, name: str, tangent: Value) -> Array:
    """How fast a moment's constant term changes. It is linear in the known terms, so they give way to their rates."""

    def formula(node: Quantity, *operands: tuple[Value, Value]) -> tuple[Value, Value]:
        if isinstance(node, Formula):
            (a, da), (b, db) = operands
            return node.function(a, b), _RULES[node.sign](a, b, da, db)
        value = quantity_value(node, values)
        is_moved = isinstance(node, Parameter) and node.name == name
        return value, tangent if is_moved else _like(value, np.zeros(np.shape(value)))

    def rule(node: Moment) -> Moment:
        if not isinstance(node, Known):
            return node
        rate = fold(node.value, formula)[1] if isinstance(node.value, Quantity) else 0.0
        return Known(align(rate, node.indexes, f"Parameter {name!r}"), node.indexes)

    with np.errstate(all="ignore"):
        return constant_term(rewritten(moment, rule), {}).ravel()
