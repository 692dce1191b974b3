"""How the cost and the features change with a Parameter inside them, while the plan stays as it is."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mcot_cvx.errors import ModelError
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.filling import filled_moment, parameters_inside
from mcot_cvx.model.functions import array
from mcot_cvx.model.labels import shape_of, size_of
from mcot_cvx.model.moment_values import means_in
from mcot_cvx.model.moments import E, Moment
from mcot_cvx.model.parameters import Values
from mcot_cvx.results.plan import Plan

STEP = 1e-5  # of the Parameter: in a central difference, rounding and curvature then both cost about 1e-10
_LONGER = 8  # times that. The two one-sided slopes of a smooth function then differ 8 times as much; at a kink, no more
_ROUNDING = 1e-13  # of a sum over the plan


@dataclass(frozen=True, eq=False)
class Variation:
    """Rates of change along one move of a Parameter."""

    cost: float
    rows: Array  # of the left side of each constraint row
    members: Array  # of the moment
    lagrangian: Moment  # its feature is the rate of `cost + multipliers · features` on each cell


def holds(name: str, moments: Sequence[Moment]) -> bool:
    """Whether the Parameter stands in the features of these moments."""
    return any(each.name == name for each in parameters_inside(*(mean.expression for mean in means_in(*moments))))


def variation(
    declaration: Declaration, plan: Plan, moment: Moment | None, name: str, values_at: Callable[[float], Values]
) -> Variation:
    """`values_at(1)` are the Parameters' values one step ahead, and the rates are per step."""
    supports = [part for part in (declaration.allowed, declaration.reference) if part is not None]
    if holds(name, [E(part) for part in supports]):
        raise ModelError(f"Parameter {name!r} stands in allowed= or reference=; take differences along a sweep().")
    sides = [side for entry in declaration.requirements for side in entry.sides]
    parts = [E(declaration.cost), *sides, *(() if moment is None else (moment,))]
    rates = [_rate(part, plan, name, values_at) for part in parts]
    lagrangian = E(0)
    for part, weights in zip(parts, [np.ones(1), *_split(plan.answer.multipliers, sides)], strict=False):
        if holds(name, [part]):
            ahead, behind = (filled_moment(part, values_at(step)) for step in (1, -1))
            lagrangian += ((ahead - behind) * array(weights.reshape(shape_of(part.indexes)) / 2, *part.indexes)).sum()
    rows = np.concatenate([np.zeros(0), *rates[1 : 1 + len(sides)]])
    return Variation(rates[0].item(), rows, np.zeros(0) if moment is None else rates[-1], lagrangian)


def _split(multipliers: Array, sides: Sequence[Moment]) -> list[Array]:
    return np.split(multipliers, np.cumsum([size_of(side.indexes) for side in sides], dtype=int))[:-1]


def _rate(moment: Moment, plan: Plan, name: str, values_at: Callable[[float], Values]) -> Array:
    if not holds(name, [moment]):
        return np.zeros(size_of(moment.indexes))
    far_behind, behind, here, ahead, far_ahead = (
        plan.linear_part(filled_moment(moment, values_at(step))) for step in (-_LONGER, -1, 0, 1, _LONGER)
    )
    bend, far_bend = np.abs(ahead + behind - 2 * here), np.abs(far_ahead + far_behind - 2 * here) / _LONGER
    if (bend > far_bend / 2 + _ROUNDING * np.abs(here).max() + STEP * np.abs(ahead - behind)).any():
        raise ModelError(f"There is no derivative: `{moment}` has a kink or a jump at this value of {name!r}.")
    return (ahead - behind) / 2
