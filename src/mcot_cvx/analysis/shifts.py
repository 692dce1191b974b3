"""What a derivative is taken with respect to, as changes in the right sides of the constraint rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mcot_cvx.analysis.variations import STEP, holds, slope, variation
from mcot_cvx.errors import ModelError, TooLargeError
from mcot_cvx.model.constraints import Soft
from mcot_cvx.model.data import Array, Data, as_numbers, is_sparse, listing, locate, plain, suggestion, without_xarray
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.labels import Axis, align, labels_of, shape_of, size_of
from mcot_cvx.model.moment_values import constant_term, parameters_in
from mcot_cvx.model.moments import Known, Moment
from mcot_cvx.model.parameters import Parameter, Value, Values
from mcot_cvx.model.templates import CvxpyParameter
from mcot_cvx.model.tree import rewritten
from mcot_cvx.problem import Problem, declaration_of
from mcot_cvx.results.plan import Plan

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


@dataclass(frozen=True, eq=False)
class _Path:
    """One Parameter's value moves at the speed `move`, in steps of length `step`."""

    values: Values
    name: str
    move: Array
    step: float
    fewest: float  # steps, over which a difference may be taken

    def values_at(self, steps: float) -> Values:
        value = self.values[self.name]
        return {**self.values, self.name: _like(value, np.asarray(value, float) + steps * (self.step * self.move))}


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
    if isinstance(declaration_of(problem).parameters[name], CvxpyParameter):
        raise ModelError(
            f"sensitivity() does not follow the {name} into the function of a Convex or a Penalty. Take differences "
            "along a sweep(), or move it into the moment as a mcot_cvx.Parameter."
        )
    return _parameter_shifts(declaration_of(problem), plan, values, name, moment, direction)


def _parameter_shifts(
    declaration: Declaration, plan: Plan, values: Values, name: str, moment: Moment | None, direction: Data | None
) -> Shifts:
    value: Any = values[name]
    title = f"Parameter {name!r}"
    if is_sparse(value):
        raise ModelError(f"{title} is sparse, so not every member can move. Take differences along a sweep().")
    numbers = as_numbers(value, title)
    given = getattr(value, "axes", None) or [pd.RangeIndex(length) for length in numbers.shape]
    if hasattr(value, "dims"):  # an xarray DataArray
        given = [value.get_index(dimension) for dimension in value.dims]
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
        size = np.abs(numbers[move != 0]).min(initial=np.inf)  # the least, because a large entry may be a ban
        size = size if 0 < size < np.inf else 1.0
        step = STEP * max(size, 1.0) / (np.abs(move).max() or 1.0)
        path = _Path(values, name, move, step, _FEWEST_STEPS * min(size, 1.0))
        rates = np.concatenate([np.zeros(0), *(_rate(part, path) for part in sides + asked)])
        if is_inside:
            found = variation(declaration, plan, moment, name, path.values_at, path.fewest)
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


def _moves(direction: object, axes: Sequence[Axis], title: str) -> sparse.csr_array:
    """Members × columns. Labels that a direction leaves out stay where they are."""
    if direction is None:
        return sparse.eye_array(size_of(axes), format="csr")
    series: pd.Series = pd.Series(direction) if isinstance(direction, dict) else direction
    series = without_xarray(series) if np.ndim(series) == 1 else series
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
    if hasattr(value, "dims"):
        return value.copy(data=numbers)  # type: ignore[attr-defined]
    return type(value)(numbers, *value.axes) if isinstance(value, pd.Series | pd.DataFrame) else numbers


def _rate(moment: Moment, path: _Path) -> Array:
    """How fast a moment's constant term changes. It is linear in the known terms, so they give way to their rates."""

    def rule(node: Moment) -> Moment:
        return Known(_own_rate(node, path), node.indexes) if isinstance(node, Known) else node

    with np.errstate(all="ignore"):
        return constant_term(rewritten(moment, rule), {}).ravel()


def _own_rate(term: Known, path: _Path) -> Array:
    if all(parameter.name != path.name for parameter in parameters_in(term)):
        return np.zeros(shape_of(term.indexes))
    if isinstance(term.value, Parameter):
        return constant_term(term, {path.name: _like(path.values[path.name], path.move)})
    is_finite = np.isfinite(constant_term(term, path.values))  # an infinite bound is none, and stays so

    def finite_part(steps: float) -> Array:
        return np.where(is_finite, constant_term(term, path.values_at(steps)), 0.0)

    return np.asarray(slope(finite_part, term, path.name, path.fewest)[0] / path.step)
