"""How far the bound of a ratio must move, in the ratio's own units.

A constraint's rows read `N_k - b_k D_k <= 0`, so moving the bounds by `s` changes the rows themselves. The least `s` is

    min over plans of  max_k (N_k - b_k D_k) / D_k,

which Dinkelbach's iteration finds. From a plan that achieves `s`, a linear programme minimises the largest of
`(N_k - (b_k + s) D_k) / D_k'`, where `D'` is that plan's. Its optimum is the next plan, until none is better.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from mcot_cvx.errors import InfeasibleError, ModelError, NotConvergedError, TooLargeError
from mcot_cvx.linear.feasibility.explain import analyse, analysis_options
from mcot_cvx.linear.feasibility.message import NO_RATIO_RELAXATION, changes
from mcot_cvx.linear.feasibility.problems import least_slack
from mcot_cvx.linear.feasibility.rows import OneSidedRows
from mcot_cvx.model.constraints import Requirement
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.labels import labelled, shape_of, size_of
from mcot_cvx.model.moment_values import linear_value, means_in
from mcot_cvx.model.moments import Mean
from mcot_cvx.model.parameters import Values
from mcot_cvx.model.ratios import Cleared, denominator_of
from mcot_cvx.options import Options
from mcot_cvx.spaces.kinds import lower

_MOST_STEPS = 60  # a single ratio takes about five
_LEAST_MASS = 1e-8  # of a denominator's usual size: a smaller one is within the linear programme's error of zero
_ACCURACY = 1e-9  # of a ratio's usual size
_MARGIN = 2e-8  # of that size, added to a loosening so that the loosened problem has an interior
_NOTICEABLE = 1e-6  # of that size: a smaller miss may be a solver's tolerance, and proves nothing


@dataclass(frozen=True, eq=False)
class RatioOptimum:
    """For each member, by how much the best plan's ratio exceeds its bound; -inf where there is none."""

    excess: Array
    size: float  # how far the ratio usually is from its tightest bound, or what float64 resolves of it over `_ACCURACY`

    @property
    def shift(self) -> float:
        return float(self.excess.max()) + _ACCURACY * self.size


def least_ratio_excess(
    declaration: Declaration, entry: Requirement, values: Values, options: Options | None = None
) -> RatioOptimum:
    """While the declaration's other hard constraints hold. An InfeasibleError says if those cannot."""
    sides = one_sided(entry)
    others = tuple(each for each in declaration.requirements if each.name != entry.name)
    mass = Requirement(f"the denominator of {entry.name}", "inequality", (-sides[0].denominator,))

    def rows_at(shift: float) -> OneSidedRows:
        moved = Requirement(f"{entry.name}, moved", "inequality", tuple(side.loosened(shift) for side in sides))
        program = lower(replace(declaration, requirements=(*others, moved, mass)))
        return OneSidedRows.of(program.limits(values), analysis_options(options))

    rows = rows_at(0.0)
    is_other = rows.owner < len(others)
    is_ratio = rows.owner == len(others)
    if not is_ratio.any():
        raise ModelError(f"The {entry.title} has an infinite term, so it holds with any bound.")
    feasible = analyse(rows.take(is_other), None)
    if isinstance(feasible, InfeasibleError):
        raise feasible
    mass_rows = np.flatnonzero(rows.owner == len(others) + 1)[rows.member[is_ratio]]  # one for each row of the ratio
    usual = rows.limits.program.spread[rows.row[mass_rows]] + np.abs(rows.bounds[mass_rows])
    usual[usual == 0] = 1.0

    def best_plan(rows: OneSidedRows, moving: Array, reach: Array) -> tuple[Array, Array]:
        """The denominators, and the excesses of the ratio's rows, where the moving rows have the least slack."""
        chosen = rows.take(np.concatenate([np.flatnonzero(is_other), moving]))
        chosen = replace(chosen, bounds=np.concatenate([feasible.bounds, rows.bounds[moving]]))
        group = np.repeat([-1, 0], [len(feasible), len(moving)])
        reach = reach / np.max(reach / rows.scale[moving])
        means = least_slack(chosen, group, np.pad(reach, (len(feasible), 0)), lowest=-np.inf).means
        excess = rows.matrix @ means - rows.bounds
        return -excess[mass_rows], excess[is_ratio]

    denominators, excess = best_plan(rows, mass_rows, usual)
    if (denominators <= _LEAST_MASS * usual).any():
        raise ModelError(
            f"No plan that meets the other constraints makes the denominator of {entry.title} positive, so the ratio "
            "has no value. Loosen what keeps its condition empty."
        )
    ratios = excess / denominators
    bounds = np.max([_bound_sizes(side) for side in sides], axis=0)[rows.member[is_ratio]]
    for _ in range(_MOST_STEPS):
        shift = float(ratios.max())
        rows = rows_at(shift)
        worst = int(ratios.argmax())
        resolution = np.spacing(bounds[worst] + abs(shift))
        size = float(max(rows.scale[is_ratio][worst] / usual[worst], resolution / _ACCURACY))
        denominators, excess = best_plan(rows, np.flatnonzero(is_ratio), denominators)
        if (denominators <= _LEAST_MASS * usual).any() or (excess / denominators).max() > -_ACCURACY * size:
            by_member = np.full(size_of(entry.indexes), -np.inf)
            np.maximum.at(by_member, rows.member[is_ratio], ratios)
            return RatioOptimum(by_member, size)
        ratios = shift + excess / denominators
    raise NotConvergedError(f"The search for the tightest bound of {entry.title} did not settle.")


def _bound_sizes(side: Cleared) -> Array:
    """`|b|` for each member, flat: the size of the denominator's coefficient."""
    below = {mean.key for mean in means_in(side.denominator)}

    def unit(mean: Mean) -> Array:
        return np.full(shape_of(mean.indexes), float(mean.key in below))

    ones = linear_value(side.denominator, unit)
    return np.abs(linear_value(side, unit) / np.where(ones > 0, ones, np.inf)).ravel()


def one_sided(entry: Requirement) -> list[Cleared]:
    """The sides of a constraint on a ratio, of which an equality has two."""
    sides = [side for side in entry.sides if isinstance(side, Cleared)]
    return [sides[0], sides[0].loosened(0.0, sign=-1.0)] if entry.kind == "equality" else sides


def with_ratio_relaxation(
    error: InfeasibleError, declaration: Declaration, values: Values, options: Options
) -> InfeasibleError:
    """The same error with a relaxation, if moving the bound of one ratio in the conflict is enough."""
    if NO_RATIO_RELAXATION not in str(error):
        return error
    for entry in declaration.requirements:
        if entry.name in error.conflict and denominator_of(entry.sides) is not None:
            with suppress(InfeasibleError, ModelError, NotConvergedError, TooLargeError):
                optimum = least_ratio_excess(declaration, entry, values, options)
                relaxation, lines = _loosening(declaration.requirements, error.conflict, entry, optimum)
                message = str(error).replace(NO_RATIO_RELAXATION, "\n".join(lines))
                return InfeasibleError(message, error.conflict, relaxation, error.certificate)
    return error


def only_when_empty(
    declaration: Declaration, entry: Requirement, values: Values, options: Options
) -> InfeasibleError | None:
    """The error for a ratio whose rows can be met, if that is only by a denominator of zero."""
    try:
        optimum = least_ratio_excess(declaration, entry, values, options)
        if optimum.shift <= _NOTICEABLE * optimum.size:
            return None
        others = [each for each in declaration.requirements if each is not entry and each.price == np.inf]
        conflict = {entry.name, *(each.name for each in others if each.kind != "penalty")}
        if len(conflict) > 1:
            alone = least_ratio_excess(replace(declaration, requirements=(entry,)), entry, values, options)
            if alone.shift > _NOTICEABLE * alone.size:
                conflict = {entry.name}
    except ModelError as empty:
        return InfeasibleError(str(empty), frozenset([entry.name]))
    except (InfeasibleError, NotConvergedError, TooLargeError):
        return None
    relaxation, lines = _loosening(declaration.requirements, frozenset(conflict), entry, optimum)
    beside = "even on its own" if len(conflict) == 1 else "beside the other constraints"
    claim = (
        f"No plan meets the constraints: {entry.name!r} cannot hold {beside}, except by making its denominator zero, "
        "where the ratio has no value."
    )
    return InfeasibleError("\n".join([claim, *lines]), frozenset(conflict), relaxation)


def _loosening(
    requirements: Sequence[Requirement], conflict: frozenset[str], entry: Requirement, optimum: RatioOptimum
) -> tuple[dict[str, object], list[str]]:
    """An error's `relaxation`, and its words."""
    amounts = np.maximum(optimum.excess + _MARGIN * optimum.size, 0)
    relaxation = {
        each.name: labelled(amounts if each is entry else np.zeros(size_of(each.indexes)), each.indexes, each.name)
        for each in requirements
        if each.name in conflict
    }
    lines = ["To restore feasibility by the ratio alone, in its own units, loosen"]
    lines += changes(requirements, relaxation, conflict, None)
    return relaxation, [*lines, "The figures are in this error's .relaxation."]
