"""Moments from the sums at their leaves: values, sizes, and the adjoint that turns multipliers into coefficients."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcot_cvx.model import moments as nodes
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Requirement
from mcot_cvx.model.expressions import Index
from mcot_cvx.model.labels import arrange, shape_of
from mcot_cvx.model.moment_values import constant_term, moment_value, precision_in
from mcot_cvx.model.tree import fold, walk
from mcot_cvx.verification.sums import Coefficients, MeanSums, Sums, key_of

ROUNDING = 2e-14  # of a float64 sum, relative to the size of its terms


@dataclass(frozen=True, eq=False)
class Measured:
    """A constraint's or a penalty's moments under a plan. Each array is shaped (sides, *indexes)."""

    entry: Requirement
    values: Array  # -inf where there is no bound
    bases: Array  # the values with every feature at its base
    sizes: Array  # what an error in a value is measured against; positive
    rounding: Array  # the error that float64, or a coarser bound, leaves in a value
    running: Array  # the error that a running sum along the family, such as a window's, leaves in a value
    widths: Array  # the most by which two plans can differ

    @property
    def excess(self) -> Array:
        """How far a linear constraint is broken."""
        return np.abs(self.values) if self.entry.kind == "equality" else np.maximum(self.values, 0)

    def relative(self, errors: Array, tol: float) -> Array:
        """Errors in units in which `tol` is just acceptable."""
        return errors / (self.sizes + self.rounding / tol)


def measure(entry: Requirement, sums: Sums, parameters: Mapping[str, Any]) -> Measured:
    """A member's size is how much of it the plan can change, so that neither units nor offsets matter.

    Where its bound and its terms under the plan are all much smaller, as with a limit on a rare event, it is
    held to those instead.
    """

    def value(leaf: Callable[[MeanSums], Array]) -> Array:
        return np.array(
            [moment_value(side, lambda mean: leaf(sums.means[key_of(mean)]), parameters) for side in entry.sides]
        )

    constants = np.array([constant_term(side, parameters) for side in entry.sides])
    bounds = np.abs(np.where(np.isfinite(constants), constants, 0))
    base_size, rest_size, usual, family, widths = np.moveaxis(
        np.array([magnitudes(s, sums) for s in entry.sides]), -1, 0
    )
    terms, movable = base_size + rest_size, np.maximum(rest_size, usual)
    sizes = np.where(bounds > ROUNDING * movable, np.minimum(movable, 10 * np.maximum(terms, bounds)), movable)
    sizes = np.where(sizes > 0, sizes, np.where(terms + bounds > 0, ROUNDING * (terms + bounds), 1.0))
    rounding = ROUNDING * terms + max(ROUNDING, precision_in(*entry.sides)) * bounds
    values, bases = value(lambda s: s.base + s.rest), value(lambda s: s.base)
    return Measured(entry, values, bases, sizes, rounding, ROUNDING * family, widths)


def magnitudes(moment: nodes.Moment, sums: Sums) -> Array:
    """The leaves' sizes, along a last axis, carried up the tree with no term cancelling another."""

    def rule(node: Any, *operands: Array) -> Array:
        if isinstance(node, nodes.Mean):
            leaf = sums.means[key_of(node)]
            family = np.full(np.shape(leaf.base), np.max(leaf.base_size + leaf.rest_size))
            return np.stack([leaf.base_size, leaf.rest_size, leaf.usual, family, leaf.width], axis=-1)
        if isinstance(node, nodes.Known):
            return np.zeros((*shape_of(node.indexes), 5))
        if isinstance(node, nodes.Summed):
            return operands[0].sum(axis=node.axis)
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
        for child in node.children:
            weights[id(child)] = weights.get(id(child), 0) + _pulled_back(node, child, weight)
    return coefficients


def _pulled_back(node: Any, child: nodes.Moment, weight: Array) -> Array:
    shape = shape_of(child.indexes)
    if isinstance(node, nodes.Summed):
        return np.broadcast_to(np.expand_dims(weight, node.axis), shape)
    if isinstance(node, nodes.Difference):
        return -np.diff(weight, axis=node.axis, prepend=0, append=0)
    if isinstance(node, nodes.Selected):
        result = np.zeros(shape)
        places: Any = (*[slice(None)] * node.axis, node.positions)
        np.add.at(result, places, weight)
        return result
    if isinstance(node, nodes.Scaled):
        weight = weight * arrange(node.factor, node.factor_indexes, node.indexes)
    return _summed_to(weight, node.indexes, child.indexes)


def _summed_to(weight: Array, have: Sequence[Index], want: Sequence[Index]) -> Array:
    """The adjoint of broadcasting from `want` to `have`."""
    wanted = {index.name for index in want}
    summed = np.sum(weight, axis=tuple(axis for axis, index in enumerate(have) if index.name not in wanted))
    return arrange(np.asarray(summed), [index for index in have if index.name in wanted], want)
