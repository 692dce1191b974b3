"""What a derivative is taken with respect to: a column for each of its members, or a single one for a direction.

`Shifts` say how fast each column moves the bounds, the cost and the features while the plan stays. They serve a named
bound, epsilon, and the forward mode of a Parameter. `Entries` take a reverse pass for each output instead.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np
import pandas as pd
from scipy import sparse

from mcot_cvx.analysis.backward import (
    Cotangents,
    Dependence,
    Offset,
    Scores,
    covariances_with_divergence,
    divergence_under_shift,
    moving_means,
    parts_of,
    split,
)
from mcot_cvx.analysis.optimum import Optimum
from mcot_cvx.errors import ModelError
from mcot_cvx.model.constraints import Soft
from mcot_cvx.model.data import Array, Data, Foreign, as_numbers, listing, locate, plain, without_xarray
from mcot_cvx.model.differentiation import has_conditions
from mcot_cvx.model.evaluation import evaluate
from mcot_cvx.model.functions import array
from mcot_cvx.model.labels import Axis, align, labels_of, member_text, shape_of, size_of
from mcot_cvx.model.moment_values import constant_term, filled_moment, is_empty, means_in
from mcot_cvx.model.moments import Known, Mean, Moment, Plus, Scaled
from mcot_cvx.model.parameters import Values
from mcot_cvx.model.ratios import denominator_of
from mcot_cvx.model.tree import rewritten, walk
from mcot_cvx.problem import BaseProblem, written
from mcot_cvx.results.plan import Plan

Drift = Callable[[], Array | None]  # `Columns.drift`, found only if it is needed


@dataclass(eq=False)
class _Axis:
    name: str
    labels: pd.Index


class Columns(ABC):
    title: str
    axes: Sequence[Axis]
    count: int
    moves_rows: bool  # whether a bound or a constraint's feature moves
    lagrangians: Sequence[Moment] = ()  # whose features `drift` needs
    takes_scores = True  # whether `pulled` heeds `Cotangents.scores`
    needs_response = False  # see `Cotangents`

    def drift(self, optimum: Optimum) -> Array | None:
        """Features × columns: how fast their means fall while the multipliers stay, if that is said."""
        return None

    @abstractmethod
    def pulled(self, plan: Plan, cotangents: Cotangents, drift: Drift) -> Array:
        """Columns × outputs."""

    def refusal(self, is_at_fault: Array, reason: str, way_out: str) -> ModelError:
        place = member_text(self.axes, int(is_at_fault.argmax()))
        others = int(is_at_fault.sum()) - 1
        if others:
            place += f" (or {others:,} more of its {len(is_at_fault):,} members)"
        choose = " direction= also picks out other members." if not is_at_fault.all() else ""
        return ModelError(f"There is no derivative with respect to {self.title}{place}: {reason}. {way_out}{choose}")


@dataclass(eq=False)
class Shifts(Columns):
    title: str
    axes: Sequence[Axis]
    bounds: sparse.csr_array  # all rows (see `Optimum`) × columns: how fast each right side rises against its left
    constants: Array | None = None  # members of the moment × columns: how fast they rise
    cost: Array | float = 0.0  # per column, how fast the objective rises
    lagrangians: Sequence[Moment] = ()  # per column: its feature is the rate of `cost + multipliers · features`

    def __post_init__(self) -> None:
        self.count = self.bounds.shape[1]
        self.moves_rows = bool(self.bounds.nnz)
        self.takes_scores = not self.lagrangians

    def drift(self, optimum: Optimum) -> Array | None:
        if not self.lagrangians:
            return None
        members = optimum.members
        own = members.T @ np.eye(members.shape[0], self.count, self.count - members.shape[0])
        return optimum.covariance.times(own) / optimum.plan.answer.epsilon

    def pulled(self, plan: Plan, cotangents: Cotangents, drift: Drift) -> Array:
        found = self.bounds.T @ cotangents.bounds
        found += np.reshape(self.cost, (-1, 1)) * next(iter(cotangents.value.values()), 0.0)
        if cotangents.members is not None and self.constants is not None:
            found += self.constants.T @ cotangents.members
        if cotangents.residual is not None:
            found += self._with_response(plan, cotangents.residual, cotangents.scores, drift)
        return found

    def _with_response(self, plan: Plan, residual: Array, scores: Scores, drift: Drift) -> Array | float:
        """The sum under `δ` of what each column adds to the Lagrangian."""
        falls = drift()
        return 0.0 if falls is None else -(falls.T @ residual)


@dataclass(eq=False)
class _Epsilon(Shifts):
    """Epsilon acts as a cost of `log(T / q)`."""

    speed: float = 1.0

    def drift(self, optimum: Optimum) -> Array:
        return covariances_with_divergence(optimum.plan)[:, None] * self.speed / optimum.plan.answer.epsilon

    def _with_response(self, plan: Plan, residual: Array, scores: Scores, drift: Drift) -> Array | float:
        if scores:
            return self.speed * divergence_under_shift(plan, residual[:, 0], scores)
        return super()._with_response(plan, residual, scores, drift)


@dataclass(eq=False)
class _RatioBound(Shifts):
    """The row of `N / D <= b` is `N - b D`, so its bound also moves its feature."""

    denominator: Moment | None = None
    tilts: sparse.csr_array | None = None  # members × columns: the rate of the Lagrangian's coefficients on `D`

    def __post_init__(self) -> None:
        super().__post_init__()
        self.takes_scores = False

    def drift(self, optimum: Optimum) -> Array:
        assert self.denominator is not None
        program = optimum.plan.program
        matrix = program.recipe.features.linear_map([self.denominator], program.declaration.source)
        return optimum.covariance.times((matrix.T @ self.tilts).toarray()) / optimum.plan.answer.epsilon


def of_epsilon(rows: int, kl: float, direction: Data | None) -> Shifts:
    speed = _moves(direction, (), "epsilon").sum()
    return _Epsilon("epsilon", (), sparse.csr_array((rows + 1, 1)), cost=speed * kl, speed=speed)


def of_budget(rows: int, epsilon: float, direction: Data | None) -> Shifts:
    speed = _moves(direction, (), "kl_budget").sum()
    return Shifts("kl_budget", (), sparse.csr_array(-epsilon * speed * np.eye(rows + 1, 1, -rows)))


def of_bound(problem: BaseProblem, plan: Plan, values: Values, name: str, direction: Data | None) -> Shifts:
    requirements = plan.program.declaration.requirements
    place = [entry.name for entry in requirements].index(name)
    entry = requirements[place]
    stated = written(problem)[name]
    if isinstance(stated, Soft):
        stated = stated.constraint
    sign = -1.0 if getattr(stated, "relation", "") == ">=" else 1.0
    moves = _moves(direction, entry.indexes, entry.title).tocoo()
    sides = len(entry.sides)
    first = sum(earlier.size for earlier in requirements[:place])
    rows = (first + moves.shape[0] * np.arange(sides)[:, None] + moves.row).ravel()
    shape = (sum(each.size for each in requirements) + 1, moves.shape[1])
    speeds = sign * moves.data
    denominator = denominator_of(entry.sides)
    if denominator is not None:
        speeds = speeds * value_of(denominator, plan, values).ravel()[moves.row]
    bounds = sparse.csr_array((np.tile(speeds, sides), (rows, np.tile(moves.col, sides))), shape)
    title = f"the bound of {entry.title}"
    axes = entry.indexes if direction is None else ()
    if denominator is None:
        return Shifts(title, axes, bounds)
    multipliers = plan.answer.multipliers[first : first + entry.size].reshape(sides, -1).sum(axis=0)
    tilts = moves.multiply(-sign * multipliers[:, None]).tocsr()
    return _RatioBound(title, axes, bounds, denominator=denominator, tilts=tilts)


def value_of(moment: Moment, plan: Plan, values: Values) -> Array:
    moment = filled_moment(moment, values)
    return plan.linear_part(moment).reshape(shape_of(moment.indexes)) + constant_term(moment, values)


def to_first_order(moment: Moment, plan: Plan, values: Values) -> Moment:
    """An affine moment with the same derivatives: for a ratio `R = N / D`, that is `(N - R₀ D) / D₀`."""
    if moment.is_affine:
        return moment
    numerator, denominator = moment.children
    sizes = value_of(denominator, plan, values)
    if is_empty(sizes).any():
        place = member_text(moment.indexes, int(is_empty(sizes).argmax()))
        raise ModelError(f"`{moment}` has no derivative{place}: its denominator is 0. Leave that out with .sel().")
    ratios = value_of(numerator, plan, values) / sizes
    return Scaled(Plus(numerator, Scaled(denominator, -ratios, moment.indexes)), 1 / sizes, moment.indexes)


class Entries(Columns):
    """Those of some Parameters, end to end. One Parameter may move along a direction instead."""

    def __init__(self, dependence: Dependence, values: Values, names: Sequence[str], direction: Data | None) -> None:
        self.dependence = dependence
        self.shapes: Mapping[str, tuple[int, ...]] = {name: np.shape(values[name]) for name in names}  # type: ignore[arg-type]
        self.title = f"Parameter {' or '.join(map(repr, names))}"
        self.axes = _axes_of(values[names[0]], names[0]) if len(names) == 1 else ()
        self.count = sum(int(np.prod(shape)) for shape in self.shapes.values())
        self.moves_rows = dependence.moves_rows
        self.needs_response = bool(dependence.factors)
        self._speeds = None
        if direction is not None:
            self._speeds = _moves(direction, self.axes, self.title).toarray().ravel()
            self.axes = ()
            self.count = 1

    def pulled(self, plan: Plan, cotangents: Cotangents, drift: Drift) -> Array:
        lines = []
        for column in range(cotangents.bounds.shape[1]):
            parts = [np.ravel(each) for each in self.dependence.gradients(plan, cotangents, column).values()]
            line = parts[0] if len(parts) == 1 else np.concatenate(parts)
            if self._speeds is not None:
                line = line[None, self._speeds != 0] @ self._speeds[self._speeds != 0]
            if not np.isfinite(line).all():
                reason = "an expression in it has a kink or a jump at this value, or an infinite slope"
                if self.dependence.references:
                    reason += ", or it moves a zero of reference="
                raise self.refusal(~np.isfinite(line), reason, "Move it a little to the side that you mean.")
            lines.append(line)
        return np.require(lines[0], requirements="W")[:, None] if len(lines) == 1 else np.array(lines).T

    def as_shifts(self, plan: Plan, bounds: Array) -> Shifts | None:
        """The same by forward mode, which takes a pass for each column. None where only the reverse mode can tell."""
        dependence = self.dependence
        # A condition in the cost may be about to lift a ban, on a cell that this mode does not visit.
        if dependence.references or dependence.factors or has_conditions(walk(*dependence.costs.values())):
            return None
        ((name, shape),) = self.shapes.items()
        moves = np.eye(self.count) if self._speeds is None else [self._speeds]
        try:
            with np.errstate(all="ignore"):
                found = [_variation(dependence, plan, {name: move.reshape(shape)}) for move in moves]
        except ModelError:
            return None
        rates = np.array([rates for rates, _ in found]).T
        rises = np.where(bounds[:, None] < np.inf, -rates[1 : 1 + len(bounds)], 0.0)
        constants = rates[1 + len(bounds) :]
        if not (np.isfinite(rises).all() and np.isfinite(constants).all()):
            return None
        matrix = sparse.csr_array(np.vstack([rises, np.zeros(self.count)]))
        lagrangians = [each for _, each in found if each is not None]
        return Shifts(self.title, self.axes, matrix, constants, rates[0], lagrangians)


def _variation(dependence: Dependence, plan: Plan, speeds: Mapping[str, Array]) -> tuple[Array, Moment | None]:
    """The rates of the cost, of each constraint row and of the moment, end to end; and the Lagrangian's."""

    def rate_of(leaf: Moment) -> Moment:
        if not (isinstance(leaf, Mean) and leaf.expression.has_parameter):
            return Known(np.zeros(shape_of(leaf.indexes)), leaf.indexes)
        rate = dependence.variables.tangent(leaf.expression, speeds)
        if isinstance(leaf, Offset):
            return Known(evaluate(rate)[..., 0, 0], leaf.indexes)
        return Mean(rate, leaf.by, leaf.is_total, leaf.part)

    parts = parts_of(plan)
    costs = [Mean(cost, None, False, name) * parts[name].share for name, cost in dependence.costs.items()]
    moments = [reduce(add, costs, Known(np.zeros(()), ())), *dependence.sides, *dependence.moments]
    weights = [np.ones(1), *split(plan.answer.multipliers, dependence.sides)]
    rates = []
    terms = []
    for place, moment in enumerate(moments):
        if not moving_means([moment]):
            rates.append(np.zeros(size_of(moment.indexes)))
            continue
        rate = rewritten(moment, rate_of)
        rates.append(constant_term(rate, {}).ravel())
        if means_in(rate):
            rates[-1] = rates[-1] + plan.linear_part(rate)
            if place < len(weights):
                terms.append((rate * array(weights[place].reshape(shape_of(rate.indexes)), *rate.indexes)).sum())
    return np.concatenate(rates), reduce(add, terms) if terms else None


def _axes_of(value: Foreign, name: str) -> list[_Axis]:
    given = getattr(value, "axes", None) or [pd.RangeIndex(length) for length in np.shape(value)]
    if hasattr(value, "dims"):  # an xarray DataArray
        given = [value.get_index(dimension) for dimension in value.dims]
    return [_Axis(str(labels.name or f"{name}[{i}]"), labels) for i, labels in enumerate(given)]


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
