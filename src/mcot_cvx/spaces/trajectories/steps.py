"""What an expression of a trajectory means: a sum, or a product, of pieces that each read one step.

`evaluate` runs a piece over rows × states, like any other expression. The piece's `steps` say, for each member,
which step's state that is.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mcot_cvx.errors import ModelError
from mcot_cvx.model import expressions as nodes
from mcot_cvx.model.data import Array
from mcot_cvx.model.dtypes import FLOAT, ValueType
from mcot_cvx.model.evaluation import evaluate
from mcot_cvx.model.expressions import Expr, Index, as_expression
from mcot_cvx.model.labels import arrange, shape_of, size_of
from mcot_cvx.model.operations import ufunc_node, where_node
from mcot_cvx.model.populations import StepsTable
from mcot_cvx.model.table import Table
from mcot_cvx.model.tree import fold

_ZERO = as_expression(0.0)


class PartsTable(StepsTable):
    """A table whose columns may describe different parts of a step."""

    def part_of(self, column: object) -> str:
        """What a column of this name describes."""
        return "state"


@dataclass(frozen=True, eq=False)
class Piece:
    expression: Expr
    steps: Array | None  # broadcasts over the expression's indexes; None if it reads no step
    reads: frozenset[str] = frozenset()  # see `PartsTable.part_of`
    inner: tuple[Index, ...] = ()  # those of its indexes that are summed away


class _Split(NamedTuple):
    whole: Piece | None  # the node itself, if each of its members reads one step
    pieces: list[Piece]


class _NotBySteps(Exception):
    def __init__(self, node: Expr) -> None:
        self.node = node


def summands(expression: Expr, where: str) -> list[Piece]:
    """Pieces whose sum is the expression. Terms on different parts of a step stay apart, so that each is small."""
    try:
        return _split(expression).pieces
    except _NotBySteps as fault:
        raise ModelError(
            f"{where} is not a sum over the steps of the {_kind(fault.node)}: `{fault.node}` ties together the states "
            "at several steps. A sum or a selection of steps may only be added to others, or scaled by what reads no "
            "state. Move the operation inside the sum, or add what it must remember to the state."
        ) from None


def changed_sum(pieces: Sequence[Piece], change: Callable[[Array], Array]) -> Expr:
    """The sum of the pieces, with a function applied to each of their terms."""
    total: Expr = _ZERO
    for piece in pieces:
        changed: Expr = nodes.Apply(change, (piece.expression,), None, ValueType(FLOAT))
        for index in piece.inner:
            changed = nodes.Sum(changed, index)
        total = total + changed
    return total


def factors(expression: Expr, where: str, is_condition: bool) -> list[Piece]:
    """Pieces whose product is `allowed` or `reference`."""
    found = []
    pending = [expression]
    while pending:
        node = pending.pop()
        function = _function(node)
        try:
            whole, pieces = _split(node.children[0] if function is np.exp else node)
        except _NotBySteps:
            whole = None
            pieces = []
        if function is np.exp and pieces:
            found += [_wrapped(piece, lambda e: ufunc_node(np.exp, (e,))) for piece in pieces]
        elif function is np.logical_and and (whole is None or len(whole.reads) > 1):
            pending += [child if child.value_type.dtype == bool else child != 0 for child in node.children]
        elif whole is not None:
            found.append(whole)
        elif function is np.multiply:
            pending += node.children
        else:
            joint = "conditions on single steps with &" if is_condition else "weights of single steps with *"
            raise ModelError(
                f"{where} must apply to the {_kind(node)} step by step, but `{node}` ties together the states at "
                f"several steps. Join {joint}, or add what it must remember to the state."
            )
    return found


def entries(
    pieces: Sequence[Piece], indexes: Sequence[Index], rows: Table, states: Table
) -> Iterator[tuple[Array, Array, Array]]:
    """Each piece's terms: their members of `indexes`, their steps, and values shaped (terms, rows or 1, states)."""
    for piece in pieces:
        axes = (*indexes, *piece.inner)
        members, steps = places_of(piece, indexes)
        values = arrange(evaluate(piece.expression, rows, states), piece.expression.indexes, axes)
        values = np.broadcast_to(values, (*shape_of(axes), values.shape[-2], len(states)))
        yield members, steps, values.reshape(len(steps), -1, len(states))


def places_of(piece: Piece, indexes: Sequence[Index]) -> tuple[Array, Array]:
    """For each term of a piece: the member of `indexes` that it adds to, and the step that it reads."""
    axes = (*indexes, *piece.inner)
    steps = 0 if piece.steps is None else arrange(piece.steps, piece.expression.indexes, axes)
    return np.arange(size_of(axes)) // size_of(piece.inner), np.broadcast_to(steps, shape_of(axes)).ravel()


def _kind(node: Expr) -> str:
    return "choice" if node.choice is None else node.choice.kind


def _function(node: Expr) -> np.ufunc | None:
    return node.function if isinstance(node, nodes.Ufunc) else None


def _split(expression: Expr) -> _Split:
    return fold(expression, _split_node, is_leaf=lambda node: node.choice is None)


def _split_node(node: Expr, *operands: _Split) -> _Split:
    whole = _whole(node, [operand.whole for operand in operands])
    if whole is not None and (len(whole.reads) < 2 or not _distributes_exactly(node)):
        return _Split(whole, [whole])
    if pieces := _distributed(node, [operand.pieces for operand in operands]):
        return _Split(whole, pieces)
    if whole is None:
        raise _NotBySteps(node)
    return _Split(whole, [whole])


def _whole(node: Expr, operands: Sequence[Piece | None]) -> Piece | None:
    if not isinstance(node.choice, PartsTable):
        return Piece(node, None)
    if not operands:
        over = node.choice.axes
        part = node.choice.part_of(node.name if isinstance(node, nodes.ColumnLeaf) else None)
        return Piece(node, arrange(np.arange(len(over[0])), over, node.indexes), frozenset([part]))
    known = [piece for piece in operands if piece is not None]
    if len(known) < len(operands) or (steps := _steps(node, [piece.steps for piece in known])) is None:
        return None
    return Piece(node, steps, frozenset().union(*(piece.reads for piece in known)))


def _distributes_exactly(node: Expr) -> bool:
    """An infinite factor would turn a term that is zero into NaN."""
    is_scaled = _function(node) is np.multiply and all(c.is_finite for c in node.children if c.choice is None)
    return is_scaled or _function(node) not in (np.multiply, np.divide)


def _distributed(node: Expr, operands: Sequence[list[Piece]]) -> list[Piece]:
    """A linear operation, applied piece by piece. Nothing if the operation is not linear."""
    first = operands[0]
    last = operands[-1]
    children = node.children
    if isinstance(node, nodes.Sum | nodes.Take):
        return [_along(node, piece) for piece in first]
    function = _function(node)
    is_fixed = [child.choice is None for child in children]
    if isinstance(node, nodes.Where) and is_fixed[0]:
        taken = [_wrapped(piece, lambda e: where_node(children[0], e, _ZERO)) for piece in operands[1]]
        return taken + [_wrapped(piece, lambda e: where_node(children[0], _ZERO, e)) for piece in last]
    if function in (np.add, np.positive):
        return [piece for pieces in operands for piece in pieces]
    if function in (np.subtract, np.negative):
        return (first if function is np.subtract else []) + [_wrapped(piece, Expr.__neg__) for piece in last]
    if function is not None and function in (np.multiply, np.divide) and is_fixed[1]:
        return [_wrapped(piece, lambda e: ufunc_node(function, (e, children[1]))) for piece in first]
    if function is np.multiply and is_fixed[0]:
        return [_wrapped(piece, lambda e: ufunc_node(np.multiply, (children[0], e))) for piece in last]
    return []


def _steps(node: Expr, below: Sequence[Array | None]) -> Array | None:
    """The step that each member of a node reads, given its children's. None unless there is exactly one."""
    known = [(steps, child.indexes) for steps, child in zip(below, node.children, strict=True) if steps is not None]
    if not known:
        return None
    if isinstance(node, nodes.Sum | nodes.Take):
        steps = known[0][0]
        is_flat = known[0][0].shape[node.axis] == 1
        if isinstance(node, nodes.Sum):
            return steps.squeeze(node.axis) if is_flat else None
        positions = np.zeros((1,) * node.positions.ndim, dtype=int) if is_flat else node.positions
        return np.asarray(np.take(steps, positions, axis=node.axis))
    if isinstance(node, nodes.Apply):  # the function takes in a vector's components, which share their step
        outer = [[index for index in have if index.name != nodes.COMPONENT] for _, have in known]
        shapes = [[n for n, i in zip(s.shape, have, strict=True) if i.name != nodes.COMPONENT] for s, have in known]
        known = [(s.reshape(shape), tuple(have)) for (s, _), shape, have in zip(known, shapes, outer, strict=True)]
    first, *others = (arrange(steps, have, node.indexes) for steps, have in known)
    return first if all((steps == first).all() for steps in others) else None


def _wrapped(piece: Piece, wrap: Callable[[Expr], Expr], inner: tuple[Index, ...] = ()) -> Piece:
    node = wrap(piece.expression)
    steps = _steps(node, [piece.steps if child is piece.expression else None for child in node.children])
    return Piece(node, steps, piece.reads, (*piece.inner, *inner))


def _along(node: nodes.Sum | nodes.Take, piece: Piece) -> Piece:
    """A sum or a selection along an index, applied to one piece."""
    index = node.children[0].indexes[node.axis]
    has_it = any(other.name == index.name for other in piece.expression.indexes)
    if isinstance(node, nodes.Take):
        return _wrapped(piece, lambda e: nodes.Take(e, index, node.positions, node.into)) if has_it else piece
    if not has_it:
        return _wrapped(piece, lambda e: e * len(index))
    # The summed index gets a name of its own, since a later factor may range over the same one.
    hidden = Index(f"{index.name} summed at depth {node.depth}", range(len(index)))
    return _wrapped(piece, lambda e: nodes.Take(e, index, np.arange(len(index)), hidden), (hidden,))
