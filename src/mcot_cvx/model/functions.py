"""The functions that build expressions: `window`, `sqdist`, `apply`, `array` and `matrix`."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from mcot_cvx.errors import ModelError
from mcot_cvx.model.data import Array, Data
from mcot_cvx.model.dtypes import FLOAT, FLOAT64_EPSILON, ValueType
from mcot_cvx.model.evaluation import call_user_function, evaluate, points_of
from mcot_cvx.model.expressions import (
    COMPONENT,
    Apply,
    Deferred,
    Expr,
    Index,
    Operand,
    Placeholder,
    Ufunc,
    Where,
    Window,
    as_expression,
    constant,
    elementwise,
    read_matrix,
    require_numbers,
    where,
)
from mcot_cvx.model.labels import join_indexes, size_of
from mcot_cvx.model.operations import as_expressions, ufunc_node, with_exact_integers
from mcot_cvx.model.parameters import filled
from mcot_cvx.model.populations import Choice, Source, table_of
from mcot_cvx.model.snapshot import recorded
from mcot_cvx.model.symbols import Text
from mcot_cvx.model.tree import fold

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
    if any(edge.has_parameter for edge in edges):
        return _WindowOfParameters(t, edges[0], edges[1], 0.0)
    most = float(_MOST_EDGE_NOISE * spacing)
    slack = _EDGE_NOISE * spacing + 4 * max(t.precision, FLOAT64_EPSILON) * reach
    return Window(t, _less_rounding(edges[0], most), _less_rounding(edges[1], most), min(float(slack), most))


class _WindowOfParameters(Window):
    """The rounding of its edges is known only with the Parameters' values."""

    def rebuilt(self, children: Sequence[Expr]) -> Expr:
        return window(*children)


class _EdgeLessRounding(Ufunc):
    """An edge less its rounding. It prints as the edge that was written."""

    def text(self, *parts: Text) -> Text:
        return parts[0]


def _less_rounding(edge: Expr, most: float) -> Expr:
    """An edge moved down by what its float32 or float16 terms may be too high, so that it stays on its label."""
    rounding = fold(edge, _rounding, is_leaf=lambda node: node.precision <= FLOAT64_EPSILON)
    if rounding is None:
        return edge
    operands = [edge, elementwise(np.fmin, rounding, most)]
    return _EdgeLessRounding(np.subtract, operands, ValueType(FLOAT), keeps_finite=True)


def _rounding(node: Expr, *below: Expr | None) -> Expr | None:
    """A first-order bound on the error that narrow floats leave in a node, from its children's. None if it has none.

    Each term is known to `2 eps` of its own size: a float32 length stays as sharp beside a float64 time stamp.
    """
    function = node.function if isinstance(node, Ufunc) else None
    is_whole = node.value_type.is_whole or function in (np.floor, np.ceil, np.rint, np.floor_divide)
    if is_whole or node.precision <= FLOAT64_EPSILON:
        return None
    if below and all(each is None for each in below):
        return None
    errors = [as_expression(0.0) if each is None else each for each in below]
    operands = node.children
    if function in (np.add, np.subtract, np.remainder):
        return errors[0] + errors[1]
    if function in (np.negative, np.positive, np.absolute):
        return errors[0]
    if function is np.multiply:
        return abs(operands[0]) * errors[1] + abs(operands[1]) * errors[0]
    if function is np.divide:
        return (errors[0] + abs(node) * errors[1]) / abs(operands[1])
    if function in (np.minimum, np.maximum, np.fmin, np.fmax):
        return where(ufunc_node(np.equal, [node, operands[0]]), errors[0], errors[1])
    if isinstance(node, Where):
        return where(operands[0], errors[1], errors[2])
    return 2 * node.precision * abs(node)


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
        result must depend on its own point alone, or the function is refused. It is called now. For points that are
        too many, or not yet known, a copy of it and of its data is called later, from several threads.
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
    operands = [with_exact_integers(operand) for operand in as_expressions(*expressions)]
    draft = Apply(function, operands, None, ValueType(FLOAT))
    fixed, value_type = recorded(function, points_of(draft, _first_values(draft)))
    scalar = Apply(fixed, operands, None, value_type)
    if not any(map(_is_vector, operands)):
        return scalar
    # Whether the result is a vector shows only by trying. One more point than any width tells the axes apart.
    points = 1 + max(len(index) for operand in operands for index in operand.indexes)
    trial = [np.repeat(values[..., :1, :1], points, axis=-1) for values in _first_values(draft)]
    result = call_user_function(scalar, trial, any_width=True)
    if result.ndim == len(scalar.outer) + 2:
        return scalar
    return Apply(fixed, operands, result.shape[-3], value_type)


def _first_values(node: Apply) -> list[Array]:
    """The operands on all rows and choices or, if those are too many, on some that are spread over them."""
    room = max(1, _MOST_RECORDED // max(size_of(node.outer), *(size_of(child.indexes) for child in node.children)))
    tables = [None if table is None else table.specimen for table in (node.source, node.choice)]
    if math.prod(len(table) for table in tables if table is not None) > room:
        most = min(room, _MOST_PROBED)
        if all(table is not None for table in tables):
            most = math.isqrt(most)
        tables = [None if table is None else table.evenly_spaced(most) for table in tables]
    return [evaluate(filled(child, {}, default=1.0), *tables) for child in node.children]


def array(values: Data | Deferred, *indexes: Index) -> Expr:
    """Data along indexes, such as a price per slot.

    Parameters
    ----------
    values
        A pandas or xarray object, which is matched by label; an array, which is matched by position; or a Parameter.
    *indexes
        One for each axis.
    """
    if not all(isinstance(index, Index) for index in indexes) or len(join_indexes([indexes])) != len(indexes):
        raise ModelError("array() takes the data and then one distinct Index per axis.")
    if isinstance(values, Deferred):
        return Placeholder(values, indexes)
    return constant(values, indexes, "The array") if indexes else as_expression(values)


def matrix(values: Data | Deferred, x: Source, y: Choice, *indexes: Index) -> Expr:
    """A ready rows × choices array, such as a cost matrix. It is copied.

    Parameters
    ----------
    values
        A DataFrame or a DataArray, which is matched to the labels of `x` and `y` and to their names; an array, which
        is matched by position; or a Parameter. A sparse array stays sparse, and is 0 where it has no entry.
    x, y
        The Source and the Choice.
    *indexes
        One for each further axis.
    """
    if not isinstance(x, Source) or not isinstance(y, Choice):
        raise ModelError("matrix() takes the array, the Source and the Choice: matrix(costs, x, y).")
    source = table_of(x)
    choice = table_of(y)
    if isinstance(values, Deferred):
        return Placeholder(values, join_indexes([indexes, choice.axes]), source, choice)
    return read_matrix(values, source, choice, indexes)
