"""One member of an expression as a sum of products of numbers, so that each product can be looked at alone.

`sqdist(x.at, y.at) / 2 + y.fee` has three summands: a half of the squared difference in each component, and the fee.
A product of two factors that both read both tables is not multiplied out, since that would cost digits.
"""

from collections.abc import Iterator, Mapping
from itertools import product
from typing import NamedTuple

import numpy as np

from mcot_cvx.model import expressions as nodes
from mcot_cvx.model.data import Array
from mcot_cvx.model.evaluation import evaluate
from mcot_cvx.model.expressions import Expr
from mcot_cvx.model.table import Table
from mcot_cvx.spaces.table.lowering.values import is_mixed, is_square

_MOST_STEPS = 300  # through a tree. One that reuses its parts can have exponentially many paths


class Inseparable(Exception):
    """An expression does not split as a product grid needs it to."""


class Factor(NamedTuple):
    """One member of an expression. `places` has its position along each index, by name, and may name others."""

    node: Expr
    places: Mapping[str, int]

    def values(self, source: Table | None, choice: Table | None) -> Array:
        """Shaped (rows or 1, choices or 1)."""
        return self.picked_from(evaluate(self.node, source, choice))

    def picked_from(self, members: Array) -> Array:
        return members[tuple(self.places[index.name] for index in self.node.indexes)]

    def operands(self) -> list["Factor"]:
        """The members of the node's children that it reads."""
        node = self.node
        if isinstance(node, nodes.Take):
            position = node.positions if node.into is None else node.positions[self.places[node.into.name]]
            name = node.children[0].indexes[node.axis].name
            return [Factor(node.children[0], {**self.places, name: int(position)})]
        found = []
        for child in node.children:
            kept = node.outer if isinstance(node, nodes.Apply) else node.indexes
            whole = [index for index in child.indexes if all(index.name != own.name for own in kept)]
            if any(len(index) > _MOST_STEPS for index in whole):
                raise Inseparable
            for positions in product(*(range(len(index)) for index in whole)):
                places = {index.name: position for index, position in zip(whole, positions, strict=True)}
                found.append(Factor(child, {**self.places, **places}))
        return found


Summand = tuple[Factor, ...]

_MINUS_ONE = Factor(nodes.as_expression(-1.0), {})


def summands_of(whole: Factor) -> Iterator[Summand]:
    pending: list[Summand] = [(whole,)]
    for _ in range(_MOST_STEPS):
        if not pending:
            return
        summand = pending.pop()
        mixed = [place for place, factor in enumerate(summand) if is_mixed(factor.node)]
        for place in mixed:
            parts = _split(summand[place])
            if len(parts) == 1 or (parts and len(mixed) == 1):
                pending += [summand[:place] + part + summand[place + 1 :] for part in reversed(parts)]
                break
        else:
            yield summand
    raise Inseparable


def one_sided_parts(summand: Summand) -> list[Factor]:
    """All that a summand reads of either table."""
    found: list[Factor] = []
    pending = list(summand)
    for _ in range(_MOST_STEPS):
        if not pending:
            return found
        factor = pending.pop()
        if isinstance(factor.node, nodes.Matrix):
            break
        if is_mixed(factor.node):
            pending += factor.operands()
        elif not factor.node.is_known:
            found.append(factor)
    raise Inseparable


def _split(factor: Factor) -> list[Summand]:
    """The products whose sum it is, one level down. There are none if it is neither a sum nor a product."""
    node = factor.node
    if isinstance(node, nodes.Sum | nodes.Take):
        return [(part,) for part in factor.operands()]
    if not isinstance(node, nodes.Ufunc):
        return []
    operands = factor.operands()
    first = operands[0]
    last = operands[-1]
    if node.function in (np.add, np.positive):
        return [(part,) for part in operands]
    if node.function is np.subtract:
        return [(first,), (last, _MINUS_ONE)]
    if node.function is np.negative:
        return [(first, _MINUS_ONE)]
    if node.function is np.multiply:
        return [(first, last)]
    if node.function is np.divide and not is_mixed(last.node):
        return [(first, Factor(1 / last.node, last.places))]
    if is_square(node) and isinstance(first.node, nodes.Ufunc):  # of a length
        sides = first.operands()
        if first.node.function is np.hypot:
            return [(Factor(side.node**2, side.places),) for side in sides]
        if first.node.function is np.sqrt and _is_sum_of_squares(sides[0]):
            return [(sides[0],)]
    return []


def _is_sum_of_squares(factor: Factor) -> bool:
    return all(len(summand) == 1 and is_square(summand[0].node) for summand in summands_of(factor))
