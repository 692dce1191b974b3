"""Declared costs, split by scale, so that a huge cost that must be paid does not drown the small ones.

With the scales of `cost_scales`, each term of the cost is `small + sum_k huge_k`, where `huge_k` is zero off scale
`k`. A *narrowed* cost, `small + sum_k factor_k * huge_k`, brings the scales close together. Once they are far enough
apart that no saving on one is worth a loss on the next, the optimal plan no longer depends on how far.

The split is made on the declared terms, since lowering adds and subtracts costs, and so loses small ones in huge ones.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mcot_cvx.lowering.chunk import Chunk, Recipe
from mcot_cvx.lowering.cost_scales import APART, CostScale, count_sizes, is_all_banned, scales_in
from mcot_cvx.lowering.program import Program
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.expressions import Expr

MARGINS = (10.0, 1e2, 1e4, 1e6, 1e8)  # between narrowed scales, in turn. A wider one leaves small costs fewer digits

_DROWNING = 100.0  # times the largest small cost: beside a smaller value, a solver's tolerance still resolves them
_ZERO = 1e-12  # a few costs below this, and below this share of the others, are what rounding leaves of zero
_SAME_LEVEL = 1e4  # times the largest small cost: huge costs this close are one ban, with small costs on top
_LARGEST = np.finfo(float).max


@dataclass(frozen=True, eq=False)
class Bans:
    """The huge costs of one program.

    Attributes
    ----------
    small
        The largest of the small costs.
    scales
        Those of the huge costs, from the smallest up.
    levels
        The distinct huge costs, ascending. A cost up to `_SAME_LEVEL * small` above one is that level and a small cost.
    """

    recipe: Recipe
    small: float
    scales: list[CostScale]
    levels: Array

    def drowns(self, cost: float) -> bool:
        """Whether a plan of this mean cost may pay a huge cost that hides the small ones."""
        return not abs(cost) / _DROWNING <= self.small

    def cost(self, small_factor: float, factors: Sequence[float] | Array, forbidden: float = np.inf) -> Expr:
        """The declared cost, with a factor on its small part and on each scale, and `forbidden` in place of +inf."""
        edges = np.array([scale.least for scale in self.scales])
        reach = _SAME_LEVEL * self.small
        change = _Reweighted(edges, self.levels, reach, small_factor, np.array(factors, dtype=float), forbidden)
        return self.recipe.changed_cost(change)

    def narrowed(self, margin: float) -> Declaration:
        """The declaration with each scale brought down to `margin` times the largest cost below it."""
        factors: list[float] = []
        below = self.small
        for scale in self.scales:
            factors.append(min(margin * below / scale.least, *factors, 1.0))
            below = factors[-1] * scale.largest
        return replace(self.recipe.declaration, cost=self.cost(1.0, factors))


@dataclass(frozen=True, eq=False)
class _Reweighted:
    """The function behind `Bans.cost`. Unlike a closure, it can be pickled."""

    edges: Array
    levels: Array
    reach: float
    small_factor: float
    factors: Array
    forbidden: float

    def __call__(self, values: Array) -> Array:
        is_finite = np.isfinite(values)
        is_huge = is_finite & (np.abs(values) >= self.edges[0])
        huge = values[is_huge]
        level = self.levels[np.searchsorted(self.levels, huge, side="right") - 1]
        level = np.where(np.abs(huge - level) <= self.reach, level, huge)
        factor = self.factors[np.maximum(np.searchsorted(self.edges, np.abs(level), side="right") - 1, 0)]
        changed = np.where(is_finite, self.small_factor * values, self.forbidden)
        changed[is_huge] = np.clip(self.small_factor * (huge - level) + factor * level, -_LARGEST, _LARGEST)
        return changed


def bans_of(program: Program, epsilon: float = 0.0) -> Bans | None:
    """None if the declared costs are all of one scale. Epsilon counts as a small cost."""
    summary = program.summary
    recipe = program.recipe
    # What a row of a table pays whatever it chooses was taken off, and is added to no small cost.
    fixed = abs(summary.least_cost) if program.declaration.choice.axes else 0.0
    if epsilon and (summary.largest_cost + fixed) / APART <= epsilon:
        return None
    scales = scales_in(program.population.sum(_count_terms, recipe))
    if len(scales) > 1:
        # A scale that itself reaches down to zero, such as that of a high power, has gaps in its tail by chance.
        main = max(scales, key=lambda scale: scale.members)
        if main.least < _ZERO * min(main.typical, 1.0):
            scales = scales[scales.index(main) :]
    while (
        len(scales) > 1
        and scales[0].largest < _ZERO * min(scales[1].least, 1.0)
        and scales[0].members < scales[1].members
    ):
        scales = scales[1:]
    if scales and epsilon and is_all_banned(scales[0].least, epsilon):
        scales = [CostScale(0.0, 0.0, epsilon), *scales]
    elif scales and not epsilon and is_all_banned(scales[0].least) and _has_prices(program.declaration):
        scales = [CostScale(0.0, 0.0, 1.0), *scales]  # the penalties are then the small costs
    huge = [scale for scale in scales[1:] if scale.least / APART > epsilon]
    if not huge:
        return None
    small = max(scales[-len(huge) - 1].largest, epsilon)
    reach = _SAME_LEVEL * small
    found = np.unique(np.concatenate(program.population.map(_huge_terms, recipe, huge[0].least)))
    with np.errstate(over="ignore"):
        return Bans(recipe, small, huge, found[np.diff(found, prepend=-np.inf) > reach])


def _has_prices(declaration: Declaration) -> bool:
    return any(entry.kind == "penalty" or entry.price < np.inf for entry in declaration.requirements)


def _count_terms(chunk: Chunk, recipe: Recipe) -> Array:
    counts = count_sizes(np.zeros(0))
    for values in recipe.cost_terms(chunk):
        counts += count_sizes(values)
    return counts


def _huge_terms(chunk: Chunk, recipe: Recipe, least: float) -> Array:
    terms = recipe.cost_terms(chunk)
    return np.concatenate([np.unique(values[np.isfinite(values) & (np.abs(values) >= least)]) for values in terms])
