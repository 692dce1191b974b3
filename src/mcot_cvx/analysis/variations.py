"""How the cost and the features change with a Parameter inside them, while the plan stays as it is."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mcot_cvx.errors import ModelError
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.functions import array
from mcot_cvx.model.labels import shape_of, size_of
from mcot_cvx.model.moment_values import filled_moment, means_in
from mcot_cvx.model.moments import E, Moment
from mcot_cvx.model.parameters import Values, parameters_inside
from mcot_cvx.results.plan import Plan

STEP = 1e-5  # of the Parameter, or of 1: in a central difference, rounding and curvature then both cost about 1e-10
_LONGER = 8  # times that. The two one-sided slopes of a smooth function then differ 8 times as much; at a kink, no more
_ROUNDING = 1e-13  # of a sum over the plan
_CURVATURE = 1e-4  # by which the slope over the longer step may differ. That over the shorter is then good to 2e-6
_GENTLE = 1e-2  # by which a lengthened step may bend, or differ from the one before
_GROWTH, _SHRINK, _MOST_STEPS = 1e3, 100, 1e12  # factors by which a step is changed, and how far it may grow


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
    fewest: float,
) -> Variation:
    """`values_at(1)` are the Parameters' values one step ahead, and the rates are per step.

    A value says little about the scale on which it acts, so each expression finds its own number of steps, down to
    `fewest`.
    """
    supports = [part for part in (declaration.allowed, declaration.reference) if part is not None]
    if holds(name, [E(part) for part in supports]):
        raise ModelError(f"Parameter {name!r} stands in allowed= or reference=; take differences along a sweep().")
    sides = [side for entry in declaration.requirements for side in entry.sides]
    parts = [E(declaration.cost), *sides, *(() if moment is None else (moment,))]
    rates, lengths = zip(*(_rate(part, plan, name, values_at, fewest) for part in parts), strict=True)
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
    moment: Moment, plan: Plan, name: str, values_at: Callable[[float], Values], fewest: float
) -> tuple[Array, float]:
    """The rate per step, and over how many steps it was measured."""
    if not holds(name, [moment]):
        return np.zeros(size_of(moment.indexes)), 1.0
    return slope(lambda steps: plan.linear_part(filled_moment(moment, values_at(steps))), moment, name, fewest)


def slope(function: Callable[[float], Array], moment: Moment, name: str, fewest: float) -> tuple[Array, float]:
    """The derivative at 0 of a function of the number of steps, and over how many it was measured."""
    here = function(0)

    def differences(steps: float) -> tuple[Array, Array]:
        """The first and the second central difference, or NaN beyond the domain of a root or a logarithm."""
        try:
            ahead, behind = function(steps), function(-steps)
        except ModelError:
            ahead = behind = np.full_like(here, np.nan)
        return ahead - behind, np.abs(ahead + behind - 2 * here)

    steps, noise, (change, bend) = 1.0, _ROUNDING * np.abs(here).max(), differences(1)
    longer, last = 1.0, change
    while STEP * np.abs(change).max() < noise and longer < _MOST_STEPS:  # the change drowns in larger terms
        wider, wider_bend = differences(longer := longer * _GROWTH)
        miss, rough = np.abs(wider / _GROWTH - last).max(), _GENTLE * np.abs(last := wider).max()
        if not (miss <= noise and wider_bend.max() <= rough + noise):
            break
        if miss < rough / _GROWTH:  # if not, both may be mere rounding, as when the cells' own rates cancel
            steps, change, bend = longer, wider, wider_bend
    while True:
        far_change, far_bend = (each / _LONGER for each in differences(steps * _LONGER))
        is_unbroken = (bend <= far_bend / 2 + noise + STEP * np.abs(change)).all()
        is_unbroken &= np.abs(change).max() <= 2 * np.abs(far_change).max() + noise
        is_straight = np.abs(far_change - change).max() <= _CURVATURE * np.abs(change).max() + noise
        would_hide_a_kink = not is_unbroken and noise < bend.max() < _SHRINK**2 * noise
        if (is_unbroken and is_straight) or would_hide_a_kink or steps / _SHRINK < fewest:
            break
        change, bend = differences(steps := steps / _SHRINK)
    if not is_unbroken:
        raise ModelError(f"There is no derivative: `{moment}` has a kink or a jump at this value of {name!r}.")
    return change / (2 * steps), steps
