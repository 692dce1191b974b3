"""Moments from the sums at their leaves, the sizes of their members, and the adjoint map.

A moment is affine in the means at its leaves, `m = A means + constant`. This module computes

- `m` itself;
- `|A| magnitudes`, in which no term cancels another, and from it each member's *size*: how much of it a plan can
  change. Errors are relative to sizes, so that neither units nor offsets matter;
- `Aᵀ λ`, the coefficient that the multipliers put on each mean.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mcot_cvx.certificate.checks import Error
from mcot_cvx.certificate.statement import ConstantTerms
from mcot_cvx.certificate.sums import Coefficients, PlanSums, key_of
from mcot_cvx.model import moments as nodes
from mcot_cvx.model.constraints import Requirement
from mcot_cvx.model.data import Array
from mcot_cvx.model.expressions import Index
from mcot_cvx.model.labels import arrange, member_text, shape_of, size_of
from mcot_cvx.model.moment_values import moment_value
from mcot_cvx.model.ratios import denominator_of
from mcot_cvx.model.tree import fold, walk

ROUNDING = 2e-14  # of a float64 sum, relative to the size of its terms
_RARE = 10  # a member whose bound and terms are all this many times smaller than its size is held to those
_OF_THE_LARGEST = 1e-2  # the least that a member of an equality counts as
_MAGNITUDES = ("base_size", "rest_size", "usual", "ceiling", "width")  # fields of `MeanSums`


@dataclass(frozen=True, eq=False)
class Measured:
    """A constraint's or a penalty's moments under a plan. Each array is shaped (sides, *indexes)."""

    entry: Requirement
    values: Array  # -inf where there is no bound
    bases: Array  # the values with every feature at its base
    sizes: Array  # what an error must be small against. Positive, and capped by the declaration.
    largest_sizes: Array  # the same without that cap: for refuting, never for proving
    rounding: Array  # the error that float64, or a coarser bound, leaves in the declared numbers
    running: Array  # the error that a running sum along the family, such as a window's, leaves in a value
    terms: Array  # the size of all that is added up for a value, under the plan
    widths: Array  # the most by which two plans can differ
    denominators: tuple[Array, Array] | None = None  # of a ratio, under the plan and over all open choices

    @property
    def distance(self) -> Array:
        """How far a linear constraint is broken; negative where an inequality has room."""
        return np.abs(self.values) if self.entry.kind == "equality" else self.values

    @property
    def payment(self) -> Array:
        """What a soft constraint adds to the value. Rounding is no excess, or a price of 1e9 would magnify it."""
        if self.entry.price == np.inf:
            return np.zeros(self.values.shape)
        return self.entry.price * np.where(self.distance <= self.rounding, 0.0, self.distance)

    def error(self, amounts: Array, tol: float, running: Array | float = 0.0, subject: str = "") -> Error:
        """The worst of some errors in the values, in units in which `tol` is just acceptable."""
        excused = (self.rounding + running) / tol
        unit = self.sizes + excused
        arithmetic = np.maximum(ROUNDING * self.terms - self.rounding, 0)  # of terms beyond the declared sizes
        excess = np.maximum(amounts, 0)
        most = np.maximum(amounts + arithmetic, 0) / unit  # room in an inequality absorbs that error
        least = excess / (self.largest_sizes + excused)

        indexes = self.entry.indexes
        member = int(most.argmax())  # a NaN counts as the largest
        detail = f"{subject}off by {excess.flat[member]:.3g}{member_text(indexes, member % size_of(indexes))}"
        why = "the plan's terms are far larger than the declaration suggests, and cancel"
        return Error((excess / unit).max(), most.flat[member], least.max(), detail, why)


def measure(entry: Requirement, sums: PlanSums, constants: ConstantTerms) -> Measured:
    """The declaration caps a member's size, and the plan can only lower it.

    It does where the bound and the plan's terms are all much smaller, as with a limit on a rare event, or where the
    plan avoids the feature's largest values.
    """

    def at_base(mean: nodes.Mean) -> Array:
        return sums.means[key_of(mean)].base

    values = np.array([under_plan(side, sums) for side in entry.sides])
    bases = np.array([moment_value(side, at_base, {}) for side in entry.sides])
    bounds = np.abs(np.where(np.isfinite(constants.values), constants.values, 0))
    by_side = np.array([magnitudes(side, sums) for side in entry.sides])
    base_size, rest_size, usual, ceiling, widths, family = np.moveaxis(by_side, -1, 0)

    largest = _held_to(entry, np.maximum(rest_size, usual), bounds, base_size + rest_size)
    reachable_bound = np.where(np.abs(bases) <= widths, np.abs(bases), 0)
    declared = np.maximum(np.maximum(usual, ceiling), reachable_bound)
    sizes = np.minimum(largest, declared)

    rounding = ROUNDING * bounds
    if entry.price == np.inf and entry.kind != "penalty":  # what is priced is priced as it was typed
        rounding = np.maximum(rounding, constants.rounding)
    rounding = rounding + ROUNDING * (base_size + sizes)

    given = base_size + bounds
    has_size = sizes > 0
    if not has_size.all():
        # A member that is always zero has no size of its own, but within a convex set it has the units of the others.
        smallest = sizes[has_size].min() if has_size.any() else 1.0
        stand_in = np.where(given > 0, ROUNDING * given, smallest)
        sizes = np.where(has_size, sizes, stand_in)
        largest = np.where(has_size, largest, stand_in)
    terms = given + np.where(widths > 0, np.maximum(largest, rest_size), 0)
    running = ROUNDING * family
    return Measured(entry, values, bases, sizes, largest, rounding, running, terms, widths, _denominators(entry, sums))


def under_plan(moment: nodes.Moment, sums: PlanSums) -> Array:
    def value(mean: nodes.Mean) -> Array:
        leaf = sums.means[key_of(mean)]
        return leaf.base + leaf.rest

    return moment_value(moment, value, {})


def _denominators(entry: Requirement, sums: PlanSums) -> tuple[Array, Array] | None:
    denominator = denominator_of(entry.sides)
    if denominator is None:
        return None
    base_size, _, usual, *_ = np.moveaxis(magnitudes(denominator, sums), -1, 0)
    return under_plan(denominator, sums), base_size + usual


def _held_to(entry: Requirement, movable: Array, bounds: Array, terms: Array) -> Array:
    """`movable`, or less where a member's bound is not zero and both it and the plan's terms are much smaller.

    An equality pins all its members as one vector. So a bin in the tail of a histogram is not a rare event of its
    own: against what can move in each, no member counts as less than a hundredth of the largest.
    """
    own = np.minimum(movable, _RARE * np.maximum(terms, bounds))
    if entry.kind == "equality":
        shares = np.divide(np.minimum(bounds, movable), movable, out=np.zeros(movable.shape), where=movable > 0)
        own = np.maximum(own, _RARE * _OF_THE_LARGEST * shares.max(initial=0) * movable)
    return np.where(bounds > ROUNDING * movable, own, movable)


def magnitudes(moment: nodes.Moment, sums: PlanSums) -> Array:
    """The leaves' `_MAGNITUDES` and the largest size in each one's family, along a last axis.

    They are carried up the tree with no term cancelling another.
    """

    def rule(node: nodes.Moment, *operands: Array) -> Array:
        if isinstance(node, nodes.Mean):
            leaf = sums.means[key_of(node)]
            family = np.full(np.shape(leaf.base), np.max(leaf.base_size + np.maximum(leaf.usual, leaf.ceiling)))
            return np.stack([*(getattr(leaf, name) for name in _MAGNITUDES), family], axis=-1)
        if isinstance(node, nodes.Known):
            return np.zeros((*shape_of(node.indexes), len(_MAGNITUDES) + 1))
        if isinstance(node, nodes.Summed):
            return operands[0].sum(axis=node.axis)
        if isinstance(node, nodes.Cumulative):
            return operands[0].cumsum(axis=node.axis)
        if isinstance(node, nodes.Stacked):
            return np.stack(operands, axis=-2)
        if isinstance(node, nodes.Mapped):
            flat = operands[0].reshape(node.matrix.shape[1], -1)
            return (abs(node.matrix) @ flat).reshape(*shape_of(node.indexes), -1)
        if isinstance(node, nodes.Difference):
            return np.delete(operands[0], 0, node.axis) + np.delete(operands[0], -1, node.axis)
        if isinstance(node, nodes.Selected):
            return np.take(operands[0], node.positions, axis=node.axis)
        aligned = [arrange(v, child.indexes, node.indexes) for v, child in zip(operands, node.children, strict=True)]
        if isinstance(node, nodes.Scaled):
            return aligned[0] * np.abs(arrange(node.factor, node.factor_indexes, node.indexes))[..., None]
        return aligned[0] + aligned[1]

    return fold(moment, rule)


def coefficients_of(requirements: Iterable[Requirement], multipliers: Mapping[str, Array]) -> Coefficients:
    """The derivative of `sum(multipliers * sides)` with respect to each mean at the leaves."""
    weights: dict[int, Array] = {}
    coefficients: dict[Hashable, Array] = {}
    roots = []
    for entry in requirements:
        for side, weight in zip(entry.sides, multipliers[entry.name], strict=True):
            weights[id(side)] = weights.get(id(side), 0) + np.asarray(weight)
            roots.append(side)
    for node in reversed(walk(*roots)):  # parents first
        weight = np.asarray(weights.pop(id(node)))
        if isinstance(node, nodes.Mean):
            coefficients[key_of(node)] = np.asarray(coefficients.get(key_of(node), 0) + weight)
        for place, child in enumerate(node.children):
            share = weight[..., place] if isinstance(node, nodes.Stacked) else _pulled_back(node, child, weight)
            weights[id(child)] = weights.get(id(child), 0) + share
    return coefficients


def _pulled_back(node: nodes.Moment, child: nodes.Moment, weight: Array) -> Array:
    shape = shape_of(child.indexes)
    if isinstance(node, nodes.Summed):
        return np.broadcast_to(np.expand_dims(weight, node.axis), shape)
    if isinstance(node, nodes.Cumulative):
        return np.flip(np.flip(weight, node.axis).cumsum(axis=node.axis), node.axis)
    if isinstance(node, nodes.Mapped):
        return (node.matrix.T @ weight.ravel()).reshape(shape)
    if isinstance(node, nodes.Difference):
        return -np.diff(weight, axis=node.axis, prepend=0, append=0)
    if isinstance(node, nodes.Selected):
        result = np.zeros(shape)
        if node.positions.ndim:
            weight = np.moveaxis(weight, node.axis, 0)
        np.add.at(np.moveaxis(result, node.axis, 0), node.positions, weight)
        return result
    if isinstance(node, nodes.Scaled):
        weight = weight * arrange(node.factor, node.factor_indexes, node.indexes)
    return _summed_to(weight, node.indexes, child.indexes)


def _summed_to(weight: Array, have: Sequence[Index], want: Sequence[Index]) -> Array:
    """The adjoint of broadcasting from `want` to `have`."""
    wanted = {index.name for index in want}
    summed = np.sum(weight, axis=tuple(axis for axis, index in enumerate(have) if index.name not in wanted))
    return arrange(np.asarray(summed), [index for index in have if index.name in wanted], want)
