"""How the cost and the features change with a Parameter inside them, while the plan stays as it is."""

from collections.abc import Callable, Sequence
from contextlib import suppress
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
    declaration: Declaration,
    plan: Plan,
    moment: Moment | None,
    name: str,
    values_at: Callable[[float], Values],
    stretch: float,
) -> Variation:
    """`values_at(1)` are the Parameters' values one step ahead, and the rates are per step.

    A step from a value near zero can drown in the rounding of larger terms. Then `stretch` steps are taken at once.
    """
    supports = [part for part in (declaration.allowed, declaration.reference) if part is not None]
    if holds(name, [E(part) for part in supports]):
        raise ModelError(f"Parameter {name!r} stands in allowed= or reference=; take differences along a sweep().")
    sides = [side for entry in declaration.requirements for side in entry.sides]
    parts = [E(declaration.cost), *sides, *(() if moment is None else (moment,))]
    rates, lengths = zip(*(_rate(part, plan, name, values_at, stretch) for part in parts), strict=True)
    lagrangian, multipliers = E(0), _split(plan.answer.multipliers, sides)
    for part, steps, weights in zip(parts, lengths, [np.ones(1), *multipliers], strict=False):
        if holds(name, [part]):
            ahead, behind = (filled_moment(part, values_at(step)) for step in (steps, -steps))
            per_step = array(weights.reshape(shape_of(part.indexes)) / (2 * steps), *part.indexes)
            lagrangian += ((ahead - behind) * per_step).sum()
    rows = np.concatenate([np.zeros(0), *rates[1 : 1 + len(sides)]])
    return Variation(rates[0].item(), rows, np.zeros(0) if moment is None else rates[-1], lagrangian)


def _split(multipliers: Array, sides: Sequence[Moment]) -> list[Array]:
    return np.split(multipliers, np.cumsum([size_of(side.indexes) for side in sides], dtype=int))[:-1]


def _rate(
    moment: Moment, plan: Plan, name: str, values_at: Callable[[float], Values], stretch: float
) -> tuple[Array, float]:
    """The rate per step, and over how many steps it was measured."""
    if not holds(name, [moment]):
        return np.zeros(size_of(moment.indexes)), 1.0

    def around(steps: float) -> list[Array]:
        return [plan.linear_part(filled_moment(moment, values_at(steps * k))) for k in (-_LONGER, -1, 1, _LONGER)]

    here, steps, points = plan.linear_part(filled_moment(moment, values_at(0))), 1.0, around(1)
    change, noise = points[2] - points[1], _ROUNDING * np.abs(here).max()
    if stretch > 1 and STEP * np.abs(change).max() < noise:
        with suppress(ModelError):  # the longer step may leave the domain of a logarithm
            wider = around(stretch)
            if np.isfinite(wider).all() and np.abs((wider[2] - wider[1]) / stretch - change).max() <= noise:
                steps, points = stretch, wider
    far_behind, behind, ahead, far_ahead = points
    bend, far_bend = np.abs(ahead + behind - 2 * here), np.abs(far_ahead + far_behind - 2 * here) / _LONGER
    if (bend > far_bend / 2 + noise + STEP * np.abs(ahead - behind)).any():
        raise ModelError(f"There is no derivative: `{moment}` has a kink or a jump at this value of {name!r}.")
    return (ahead - behind) / (2 * steps), steps
