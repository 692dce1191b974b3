"""What an expression of a path means: a sum, or a product, of pieces that each read the state at one step.

`evaluate` runs a piece over rows × states, like any other expression. The piece's `steps` say, for each member,
which step's state that is.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcot_cvx.errors import ModelError
from mcot_cvx.model import expressions as nodes
from mcot_cvx.model.data import Array
from mcot_cvx.model.evaluation import evaluate
from mcot_cvx.model.expressions import Expr, Index, as_expression
from mcot_cvx.model.labels import arrange, shape_of, size_of
from mcot_cvx.model.table import Table
from mcot_cvx.model.tree import fold

_ZERO = as_expression(0.0)


@dataclass(frozen=True, eq=False)
class Piece:
    expression: Expr
    steps: Array | None  # broadcasts over the expression's indexes; None if it reads no state
    inner: tuple[Index, ...] = ()  # those of its indexes that are summed away


class _NotBySteps(Exception):
    def __init__(self, node: Expr) -> None:
        self.node = node


def summands(expression: Expr, where: str) -> list[Piece]:
    """Pieces whose sum is the expression."""
    try:
        return _summands(expression)
    except _NotBySteps as fault:
        raise ModelError(
            f"{where} is not a sum over the steps of the Chain: `{fault.node}` ties together the states at several "
            "steps. A sum or a selection of steps may only be added to others, or scaled by what reads no state. "
            "Move the operation inside the sum, or add what it must remember to the state."
        ) from None


def factors(expression: Expr, where: str, is_condition: bool) -> list[Piece]:
    """Pieces whose product is `allowed` or `reference`."""
    found, pending = [], [expression]
    while pending:
        node = pending.pop()
        function = getattr(node, "function", None)
        try:
            pieces = _summands(node.children[0] if function is np.exp else node)
        except _NotBySteps:
            pieces = []
        if function is np.exp and pieces:
            found += [_wrapped(piece, np.exp) for piece in pieces]
        elif _is_local(pieces):
            found += pieces
        elif function is np.multiply:
            pending += node.children
        elif function is np.logical_and:
            pending += [child if _is_conjunction(child) else child != 0 for child in node.children]
        else:
            joint = "conditions on single steps with &" if is_condition else "weights of single steps with *"
            raise ModelError(
                f"{where} must apply to the Chain step by step, but `{node}` ties together the states at several "
                f"steps. Join {joint}, or add what it must remember to the state."
            )
    return found


def entries(
    pieces: Sequence[Piece], indexes: Sequence[Index], rows: Table, chain: Table
) -> Iterator[tuple[Array, Array, Array]]:
    """Each piece's terms: their members of `indexes`, their steps, and values shaped (terms, rows or 1, states)."""
    for piece in pieces:
        have, axes = piece.expression.indexes, (*indexes, *piece.inner)
        shape, values = shape_of(axes), arrange(evaluate(piece.expression, rows, chain), have, axes)
        steps = np.broadcast_to(0 if piece.steps is None else arrange(piece.steps, have, axes), shape).ravel()
        values = np.broadcast_to(values, (*shape, values.shape[-2], len(chain))).reshape(len(steps), -1, len(chain))
        yield np.arange(len(steps)) // size_of(piece.inner), steps, values


def _summands(expression: Expr) -> list[Piece]:
    return fold(expression, _split, is_leaf=lambda node: node.choice is None)


def _is_conjunction(node: Expr) -> bool:
    return getattr(node, "function", None) is np.logical_and


def _is_local(pieces: list[Piece]) -> bool:
    return len(pieces) == 1 and not pieces[0].inner


def _split(node: Any, *operands: list[Piece]) -> list[Piece]:
    if node.choice is None:
        return [Piece(node, None)]
    if not operands:
        over = node.choice.axes
        return [Piece(node, arrange(np.arange(len(over[0])), over, node.indexes))]
    if all(map(_is_local, operands)):
        steps = _steps(node, [pieces[0].steps for pieces in operands])
        if steps is not None:
            return [Piece(node, steps)]
    first, last = operands[0], operands[-1]
    if isinstance(node, nodes.Sum | nodes.Take):
        return [_along(node, piece) for piece in first]
    function, is_fixed = getattr(node, "function", None), [child.choice is None for child in node.children]
    if function in (np.add, np.subtract):
        return first + (last if function is np.add else [_wrapped(piece, np.negative) for piece in last])
    if function in (np.positive, np.negative):
        return [_wrapped(piece, function) for piece in first]
    if function in (np.multiply, np.divide) and is_fixed[1]:
        return [_wrapped(piece, lambda e: nodes.Ufunc(function, (e, node.children[1]))) for piece in first]
    if function is np.multiply and is_fixed[0]:
        return [_wrapped(piece, lambda e: nodes.Ufunc(function, (node.children[0], e))) for piece in last]
    if isinstance(node, nodes.Where) and is_fixed[0]:
        taken = [_wrapped(piece, lambda e: nodes.Where(node.children[0], e, _ZERO)) for piece in operands[1]]
        return taken + [_wrapped(piece, lambda e: nodes.Where(node.children[0], _ZERO, e)) for piece in last]
    raise _NotBySteps(node)


def _steps(node: Any, below: Sequence[Array | None]) -> Array | None:
    """The step that each member of a node reads, given its children's. None unless there is exactly one."""
    known = [(steps, child.indexes) for steps, child in zip(below, node.children, strict=True) if steps is not None]
    if not known:
        return None
    if isinstance(node, nodes.Sum | nodes.Take):
        steps, is_flat = known[0][0], known[0][0].shape[node.axis] == 1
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


def _wrapped(piece: Piece, wrap: Callable[[Any], Any], inner: tuple[Index, ...] = ()) -> Piece:
    node = wrap(piece.expression)
    steps = _steps(node, [piece.steps if child is piece.expression else None for child in node.children])
    return Piece(node, steps, (*piece.inner, *inner))


def _along(node: Any, piece: Piece) -> Piece:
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
