"""Functions that build expressions."""

import math
from collections.abc import Callable

import numpy as np

from mcot_cvx.errors import ModelError
from mcot_cvx.model.data import Array, Data
from mcot_cvx.model.evaluation import call_user_function, evaluate, points_of
from mcot_cvx.model.expressions import (
    COMPONENT,
    Apply,
    Constant,
    Deferred,
    Expr,
    Index,
    Operand,
    Placeholder,
    Window,
    as_expression,
    as_expressions,
    join_indexes,
    require_numbers,
)
from mcot_cvx.model.filling import filled, read_matrix
from mcot_cvx.model.labels import align, size_of
from mcot_cvx.model.populations import Choice, Source, table_of
from mcot_cvx.model.snapshot import recorded

_MOST_RECORDED = 100_000  # points, whose values take a few milliseconds to keep and to look up
_MOST_PROBED = 1024  # points that stand for a larger set
_EDGE_NOISE = 1e-9  # of the spacing of the labels: what a few operations on decimal numbers leave
_MOST_EDGE_NOISE = 0.01  # of the same, however coarse the data's type


def window(t: Expr, start: Operand, stop: Operand) -> Expr:
    """1 where `start <= t < stop`, else 0.

    Parameters
    ----------
    t
        An Index of numbers.
    start, stop
        The edges. One within rounding noise of a label counts as on it, so `0.1 + 0.2` ends a window at 0.3.

    Examples
    --------
    >>> y, t = mc.Choice({"start": range(22)}), mc.Index("t", range(24))
    >>> mc.window(t, y.start, y.start + 3)
    window(t, y.start, y.start + 3)
    """
    if not isinstance(t, Expr) or len(t.indexes) != 1 or not t.is_known:
        raise ModelError(f"The first argument of window() must be an Index, not `{t}`.")
    edges = as_expressions(start, stop)
    require_numbers("window()", t, *edges)
    grid = np.unique(evaluate(t))
    if not np.isfinite(grid).all():
        raise ModelError(f"The index of window() must be finite, but `{t}` is not.")
    reach = np.abs(grid).max()
    spacing = np.diff(grid).min() if len(grid) > 1 else max(reach, 1.0)
    noise = 4 * max(operand.precision for operand in (t, *edges)) * reach
    return Window(t, edges[0], edges[1], float(min(_EDGE_NOISE * spacing + noise, _MOST_EDGE_NOISE * spacing)))


def sqdist(a: Operand, b: Operand) -> Expr:
    """The squared Euclidean distance.

    Parameters
    ----------
    a, b
        Two vectors, or two numbers.
    """
    first, second = as_expressions(a, b)
    squares = (first - second) ** 2
    return squares.sum(COMPONENT) if _is_vector(squares) else squares


def _is_vector(expression: Expr) -> bool:
    return any(index.name == COMPONENT for index in expression.indexes)


def apply(function: Callable[..., object], *expressions: Operand) -> Expr:
    """Any vectorised function of expressions.

    Parameters
    ----------
    function
        Receives one flat array per expression, with an entry per point; a vector column arrives as points × width.
        It returns one number per point or, if it was given a vector, one number or one vector per point. Each
        result must depend on its own point alone. It is called now. For points that are too many, or not yet
        known, a copy of it and of its data is called later, from several threads.
    *expressions
        Its arguments.

    Examples
    --------
    >>> x, y = mc.Source({"p": [3.0]}), mc.Choice({"p": [4.0]})
    >>> mc.apply(np.hypot, x.p, y.p)
    hypot(x.p, y.p)
    """
    if not callable(function) or not expressions:
        raise ModelError("apply() takes a function and then the expressions that it is applied to.")
    operands = as_expressions(*expressions)
    draft = Apply(function, operands, None)
    fixed = recorded(function, points_of(draft, _first_values(draft)))
    scalar = Apply(fixed, operands, None)
    if not any(map(_is_vector, operands)):
        return scalar
    # Whether the result is a vector shows only by trying. One more point than any width tells the axes apart.
    points = 1 + max(len(index) for operand in operands for index in operand.indexes)
    trial = [np.repeat(values[..., :1, :1], points, axis=-1) for values in _first_values(draft)]
    result = call_user_function(scalar, trial, any_width=True)
    return scalar if result.ndim == len(scalar.outer) + 2 else Apply(fixed, operands, result.shape[-3])


def _first_values(node: Apply) -> list[Array]:
    """The operands on all rows and choices or, if those are too many, on some that are spread over them."""
    room = max(1, _MOST_RECORDED // max(size_of(node.outer), *(size_of(child.indexes) for child in node.children)))
    tables = [None if table is None else table.specimen for table in (node.source, node.choice)]
    if math.prod(len(table) for table in tables if table is not None) > room:
        most = math.isqrt(min(room, _MOST_PROBED))
        tables = [t and t.take(np.linspace(0, len(t) - 1, min(len(t), most)).astype(int)) for t in tables]
    return [evaluate(filled(child, {}, default=1.0), *tables) for child in node.children]


def array(values: Data | Deferred, *indexes: Index) -> Expr:
    """Data along indexes, such as a price per slot.

    Parameters
    ----------
    values
        A pandas object, which is matched by label; an array, which is matched by position; or a Parameter.
    *indexes
        One for each axis.
    """
    if not all(isinstance(index, Index) for index in indexes) or len(join_indexes([indexes])) != len(indexes):
        raise ModelError("array() takes the data and then one distinct Index per axis.")
    if isinstance(values, Deferred):
        return Placeholder(values, indexes)
    return Constant(align(values, indexes, "The array"), indexes, values) if indexes else as_expression(values)


def matrix(values: Data | Deferred, x: Source, y: Choice, *indexes: Index) -> Expr:
    """A ready rows × choices array, such as a cost matrix. It is copied.

    Parameters
    ----------
    values
        A DataFrame, which is matched to the labels of `x` and `y`; an array, dense or sparse, which is matched by
        position; or a Parameter.
    x, y
        The Source and the Choice.
    *indexes
        One for each further axis.
    """
    if not isinstance(x, Source) or not isinstance(y, Choice):
        raise ModelError("matrix() takes the array, the Source and the Choice: matrix(costs, x, y).")
    source, choice = table_of(x), table_of(y)
    if isinstance(values, Deferred):
        return Placeholder(values, join_indexes([indexes, choice.axes]), source, choice)
    return read_matrix(values, source, choice, indexes)
