"""What a derivative is taken with respect to: how fast the bounds, the cost and the features move with it.

These are partial derivatives, with the plan held fixed. A bound that is named, or is a Parameter, has exact ones. A
formula `g` in a Parameter has the central difference `(g(p + h) - g(p - h)) / 2h`, with a step `h` that is lengthened
until rounding does not show, and shortened until curvature does not.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mcot_cvx.errors import ModelError, TooLargeError
from mcot_cvx.model.constraints import Soft
from mcot_cvx.model.data import Array, Data, as_numbers, is_sparse, listing, locate, plain, suggestion, without_xarray
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.functions import array
from mcot_cvx.model.labels import Axis, align, labels_of, shape_of, size_of
from mcot_cvx.model.moment_values import constant_term, filled_moment, means_in, parameters_in
from mcot_cvx.model.moments import E, Known, Moment
from mcot_cvx.model.parameters import Parameter, Value, Values, parameters_inside
from mcot_cvx.model.templates import CvxpyParameter
from mcot_cvx.model.tree import rewritten
from mcot_cvx.problem import Problem, declaration_of
from mcot_cvx.results.plan import Plan

_STEP = 1e-5  # of the Parameter, or of 1: in a central difference, rounding and curvature then both cost about 1e-10
_LONGER = 8  # times that. The two one-sided slopes of a smooth function then differ 8 times as much; at a kink, no more
_ROUNDING = 1e-13  # of a sum over the plan
_CURVATURE = 1e-4  # by which the slope over the longer step may differ. That over the shorter is then good to 2e-6
_GENTLE = 1e-2  # by which a lengthened step may bend, or differ from the one before
_GROWTH = 1e3  # the factor by which a step is lengthened
_SHRINK = 100  # and that by which it is shortened
_MOST_STEPS = 1e12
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
    lagrangians: Sequence[Moment] = ()  # per column, if a cost or a feature moves: see `_Variation`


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
    rows = sum(entry.size for entry in requirements)
    members = 0 if moment is None else size_of(moment.indexes)
    if isinstance(wrt, str) and wrt == "kl_budget" and problem.kl_budget is not None:
        speed = _moves(direction, (), "kl_budget").sum()
        return Shifts("kl_budget", (), sparse.csr_array((rows, 1)), np.zeros((members, 1)), speed)
    if isinstance(wrt, str) and wrt in problem.constraints:
        place = [entry.name for entry in requirements].index(wrt)
        entry = requirements[place]
        first = sum(earlier.size for earlier in requirements[:place])
        written = problem.constraints[wrt]
        if isinstance(written, Soft):
            written = written.constraint
        sign = -1.0 if getattr(written, "relation", "") == ">=" else 1.0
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
    sides = [side for entry in declaration.requirements for side in entry.sides]
    asked = [] if moment is None else [moment]
    is_bounded = np.isfinite(np.concatenate([np.zeros(0), *(constant_term(side, values).ravel() for side in sides)]))
    is_inside = name in declaration.lowered_with or _holds(name, asked)
    moves = _moves(direction, axes, title).tocsc()
    if is_inside and moves.shape[1] > _MOST_VARIED:
        raise TooLargeError(f"{title} has over {_MOST_VARIED:,} members inside an expression. Give a direction=.")
    bounds = []
    constants = []
    costs = []
    lagrangians = []
    for column in range(moves.shape[1]):
        move = moves[:, [column]].toarray().reshape(numbers.shape)
        size = np.abs(numbers[move != 0]).min(initial=np.inf)  # the least, because a large entry may be a ban
        size = size if 0 < size < np.inf else 1.0
        step = _STEP * max(size, 1.0) / (np.abs(move).max() or 1.0)
        path = _Path(values, name, move, step, _FEWEST_STEPS * min(size, 1.0))
        rates = np.concatenate([np.zeros(0), *(_constant_rate(part, path) for part in sides + asked)])
        if is_inside:
            found = _variation(declaration, plan, moment, path)
            rates += np.concatenate([found.rows, found.members]) / step
            costs.append(found.cost / step)
            lagrangians.append(found.lagrangian / step)
        rises = np.where(is_bounded, -rates[: len(is_bounded)], 0.0)
        own = rates[len(is_bounded) :]
        if not (np.isfinite(rises).all() and np.isfinite(own).all()):
            raise ModelError(f"A formula in {title} has no finite derivative at its value.")
        bounds.append(sparse.csc_array(rises[:, None]))
        constants.append(own)
    return Shifts(
        title,
        axes if direction is None else (),
        sparse.hstack(bounds, format="csr"),
        np.stack(constants, axis=1),
        cost=np.array(costs or 0.0),
        lagrangians=lagrangians,
    )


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


def _constant_rate(moment: Moment, path: _Path) -> Array:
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

    per_step, _ = _slope(finite_part, term, path)
    return np.asarray(per_step / path.step)


@dataclass(frozen=True, eq=False)
class _Variation:
    """Rates of change along one move of a Parameter."""

    cost: float
    rows: Array  # of the left side of each constraint row
    members: Array  # of the moment
    lagrangian: Moment  # its feature is the rate of `cost + multipliers · features` on each cell


def _holds(name: str, moments: Sequence[Moment]) -> bool:
    """Whether the Parameter stands in the features of these moments."""
    return any(each.name == name for each in parameters_inside(*(mean.expression for mean in means_in(*moments))))


def _variation(declaration: Declaration, plan: Plan, moment: Moment | None, path: _Path) -> _Variation:
    """Rates per step. A value says little about the scale on which it acts, so each expression finds its own step."""
    name = path.name
    supports = [part for part in (declaration.allowed, declaration.reference) if part is not None]
    if _holds(name, [E(part) for part in supports]):
        raise ModelError(f"Parameter {name!r} stands in allowed= or reference=; take differences along a sweep().")
    sides = [side for entry in declaration.requirements for side in entry.sides]
    parts = [E(declaration.cost), *sides, *(() if moment is None else (moment,))]
    rates, lengths = zip(*(_feature_rate(part, plan, path) for part in parts), strict=True)
    ends = np.cumsum([size_of(side.indexes) for side in sides], dtype=int)
    multipliers = np.split(plan.answer.multipliers, ends)[:-1]
    lagrangian = E(0)
    for part, steps, weights in zip(parts, lengths, [np.ones(1), *multipliers], strict=False):
        if _holds(name, [part]):
            ahead = filled_moment(part, path.values_at(steps))
            behind = filled_moment(part, path.values_at(-steps))
            per_step = array(weights.reshape(shape_of(part.indexes)) / (2 * steps), *part.indexes)
            lagrangian += ((ahead - behind) * per_step).sum()
    rows = np.concatenate([np.zeros(0), *rates[1 : 1 + len(sides)]])
    return _Variation(rates[0].item(), rows, np.zeros(0) if moment is None else rates[-1], lagrangian)


def _feature_rate(moment: Moment, plan: Plan, path: _Path) -> tuple[Array, float]:
    """The rate per step, and over how many steps it was measured."""
    if not _holds(path.name, [moment]):
        return np.zeros(size_of(moment.indexes)), 1.0
    return _slope(lambda steps: plan.linear_part(filled_moment(moment, path.values_at(steps))), moment, path)


def _slope(function: Callable[[float], Array], moment: Moment, path: _Path) -> tuple[Array, float]:
    """The derivative at 0 of a function of the number of steps, and over how many it was measured."""
    here = function(0)
    noise = _ROUNDING * np.abs(here).max()

    def differences(steps: float) -> tuple[Array, Array]:
        """The first and the second central difference, or NaN beyond the domain of a root or a logarithm."""
        try:
            ahead = function(steps)
            behind = function(-steps)
        except ModelError:
            ahead = behind = np.full_like(here, np.nan)
        return ahead - behind, np.abs(ahead + behind - 2 * here)

    # Lengthen the step while the change is lost in the rounding of larger terms.
    steps = longer = 1.0
    change, bend = differences(steps)
    last = change
    while _STEP * np.abs(change).max() < noise and longer < _MOST_STEPS:
        longer *= _GROWTH
        wider, wider_bend = differences(longer)
        miss = np.abs(wider / _GROWTH - last).max()
        tolerance = _GENTLE * np.abs(wider).max()
        last = wider
        if not (miss <= noise and wider_bend.max() <= tolerance + noise):
            break
        if miss < tolerance / _GROWTH:  # if not, both may be mere rounding, as when the cells' own rates cancel
            steps = longer
            change = wider
            bend = wider_bend

    # Shorten it until the function is smooth and straight over it.
    while True:
        far_change, far_bend = (each / _LONGER for each in differences(steps * _LONGER))
        is_smooth = (bend <= far_bend / 2 + noise + _STEP * np.abs(change)).all()
        is_smooth &= np.abs(change).max() <= 2 * np.abs(far_change).max() + noise
        is_straight = np.abs(far_change - change).max() <= _CURVATURE * np.abs(change).max() + noise
        would_hide_a_kink = not is_smooth and noise < bend.max() < _SHRINK**2 * noise
        if (is_smooth and is_straight) or would_hide_a_kink or steps / _SHRINK < path.fewest:
            break
        steps /= _SHRINK
        change, bend = differences(steps)
    if not is_smooth:
        raise ModelError(f"There is no derivative: `{moment}` has a kink or a jump at this value of {path.name!r}.")
    return change / (2 * steps), steps
