"""Expressions: functions of a source row, a choice and any indexes, as immutable trees.

Here are the kinds of node, and how the user's data becomes a leaf. `model.operations` decides which nodes an operator
makes, and `model.evaluation` defines their values.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import lru_cache
from hashlib import blake2b
from inspect import signature
from os import urandom
from types import EllipsisType
from typing import TYPE_CHECKING, NoReturn, Self, TypeAlias

import numpy as np
import pandas as pd

from mcot_cvx.arrow import from_arrow, with_labels
from mcot_cvx.errors import ModelError
from mcot_cvx.model import dtypes
from mcot_cvx.model.coding import RawColumn
from mcot_cvx.model.data import (
    Array,
    Data,
    Foreign,
    ListedValues,
    SparseValues,
    as_numbers,
    as_values,
    is_complete,
    is_sparse,
    is_xarray,
    listing,
    locate,
    plain,
    rank_of,
    without_xarray,
)
from mcot_cvx.model.dtypes import BOOL, EXACT_BELOW, FLOAT, INTEGER, LABEL, ValueType, type_of
from mcot_cvx.model.labels import align, axis_of, find_index, join_indexes, matched, replace_index, shape_of
from mcot_cvx.model.symbols import Symbol, Text, call_text, data_text, selection_text, text_of, ufunc_text
from mcot_cvx.model.table import ColumnError, Table
from mcot_cvx.model.tree import Node

COMPARISONS = {np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal}
LOGICAL = {np.logical_and, np.logical_or, np.logical_xor, np.logical_not}
BITWISE = {np.bitwise_and, np.bitwise_or, np.bitwise_xor, np.invert, np.left_shift, np.right_shift}
COMPONENT = "component"  # the name of the index that runs along a vector column


# What each NumPy function makes of expressions, with `np.ufunc` as the key of all ufuncs. `model.operations` fills it.
OPERATIONS: dict[object, Callable[..., "Expr"]] = {}


def elementwise(ufunc: np.ufunc, *values: object) -> "Expr":
    return OPERATIONS[np.ufunc](ufunc, *values)


class Deferred(Symbol):
    """Numbers that are read at each solve: a Parameter, or arithmetic on some."""


class StandsForExpression:
    """Not a node, since its attributes are the user's, but it may be written wherever one may."""

    def __expression__(self) -> "Expr":
        raise NotImplementedError


def _operator(ufunc: np.ufunc, reflected: bool = False) -> Callable[["Expr", object], "Expr"]:
    def method(self: "Expr", other: object) -> "Expr":
        if is_moment(other):
            return NotImplemented  # type: ignore[return-value]
        if reflected:
            return elementwise(ufunc, other, self)
        return elementwise(ufunc, self, other)

    return method


def _takes(function: Callable[..., object], arguments: Sequence[object]) -> bool:
    try:
        signature(function).bind(*arguments)
    except TypeError:
        return False
    return True


def is_moment(operand: object) -> bool:
    """Whether it is about the whole population. Such an operand decides what an operator gives."""
    return getattr(type(operand), "is_about_population", False)


class Expr(Symbol):
    """A function of a source row, a choice and any indexes. Build one from columns with arithmetic.

    Attributes
    ----------
    indexes
        The indexes that the expression ranges over; it has one value per combination of their labels.
    """

    children: tuple["Expr", ...]
    indexes: tuple["Index", ...]
    source: Table | None
    choice: Table | None
    key: bytes  # equal for structurally equal trees
    value_type = ValueType(FLOAT)  # what NumPy would hold it in, where that is more than float64 says
    is_finite: bool  # known to hold no NaN and no infinity
    has_parameter: bool
    precision: float  # the coarsest relative rounding among the inputs
    keeps_finite = True  # whether it is finite if its operands are
    _identity: bytes

    def __init__(self, children: Sequence["Expr"], identity: object, **overrides: object) -> None:
        """`identity` tells the node from others of its class that have the same children."""
        super().__init__(children)
        if "indexes" not in overrides:
            overrides["indexes"] = join_indexes([child.indexes for child in children])
        self._set(_identity=blake2b(f"{type(self).__name__}{identity!r}".encode(), digest_size=16).digest())
        self._inherit()
        self.__dict__.update(overrides)

    def _inherit(self) -> None:
        """Set all that follows from the children."""
        source = choice = None
        is_finite = self.keeps_finite
        has_parameter = False
        precision = 0.0
        identities = self._identity
        for child in self.children:
            source = _one_table(source, child.source)
            choice = _one_table(choice, child.choice)
            is_finite &= child.is_finite
            has_parameter |= child.has_parameter
            precision = max(precision, child.precision)
            identities += child.key
        key = blake2b(identities, digest_size=16).digest()
        self.__dict__.update(
            source=source, choice=choice, key=key, is_finite=is_finite, has_parameter=has_parameter, precision=precision
        )

    def with_children(self, children: Iterable[Node]) -> Self:
        twin = super().with_children(children)
        twin._inherit()
        return twin

    def rebuilt(self, children: Sequence["Expr"]) -> "Expr":
        """The expression that the same operation would have made of other operands, whose types may differ.

        Parameters
        ----------
        children
            The new operands.
        """
        return self.with_children(children)

    @property
    def is_label(self) -> bool:
        """Whether it holds text, dates or other objects, and not numbers."""
        return self.value_type.dtype == LABEL

    @property
    def is_known(self) -> bool:
        """Whether it reads no column and no Parameter."""
        return self.source is None and self.choice is None and not self.has_parameter

    __add__ = _operator(np.add)
    __radd__ = _operator(np.add, reflected=True)
    __sub__ = _operator(np.subtract)
    __rsub__ = _operator(np.subtract, reflected=True)
    __mul__ = _operator(np.multiply)
    __rmul__ = _operator(np.multiply, reflected=True)
    __truediv__ = _operator(np.divide)
    __rtruediv__ = _operator(np.divide, reflected=True)
    __floordiv__ = _operator(np.floor_divide)
    __rfloordiv__ = _operator(np.floor_divide, reflected=True)
    __mod__ = _operator(np.remainder)
    __rmod__ = _operator(np.remainder, reflected=True)
    __pow__ = _operator(np.power)
    __rpow__ = _operator(np.power, reflected=True)
    __matmul__ = _operator(np.matmul)
    __rmatmul__ = _operator(np.matmul, reflected=True)
    __and__ = _operator(np.bitwise_and)
    __rand__ = _operator(np.bitwise_and, reflected=True)
    __or__ = _operator(np.bitwise_or)
    __ror__ = _operator(np.bitwise_or, reflected=True)
    __xor__ = _operator(np.bitwise_xor)
    __rxor__ = _operator(np.bitwise_xor, reflected=True)
    __lshift__ = _operator(np.left_shift)
    __rlshift__ = _operator(np.left_shift, reflected=True)
    __rshift__ = _operator(np.right_shift)
    __rrshift__ = _operator(np.right_shift, reflected=True)
    __lt__ = _operator(np.less)
    __le__ = _operator(np.less_equal)
    __gt__ = _operator(np.greater)
    __ge__ = _operator(np.greater_equal)
    __eq__ = _operator(np.equal)  # type: ignore[assignment]
    __ne__ = _operator(np.not_equal)  # type: ignore[assignment]
    __hash__ = object.__hash__

    def __neg__(self) -> "Expr":
        return elementwise(np.negative, self)

    def __pos__(self) -> "Expr":
        return elementwise(np.positive, self)

    def __abs__(self) -> "Expr":
        return elementwise(np.absolute, self)

    def __round__(self, digits: int | None = None) -> "Expr":
        if not digits:
            return elementwise(np.rint, self)
        scale = 10.0 ** abs(digits)
        if digits < 0:
            return elementwise(np.rint, self / scale) * scale
        return elementwise(np.rint, self * scale) / scale

    def __invert__(self) -> "Expr":
        return elementwise(np.invert, self)

    if TYPE_CHECKING:  # so that NumPy's ufuncs are known to take an expression

        def __array__(self, dtype: object = None, copy: object = None) -> Array: ...

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: object, **options: object) -> object:
        if any(is_moment(operand) for operand in inputs):
            return NotImplemented
        if method != "__call__" or options or ufunc.nout != 1:
            raise ModelError(f"Only a plain call of {ufunc.__name__} works on expressions; use mcot_cvx.apply.")
        return elementwise(ufunc, *inputs)

    def __array_function__(
        self, function: Callable[..., object], _: object, arguments: tuple[object, ...], options: dict[str, object]
    ) -> "Expr":
        operation = OPERATIONS.get(function)
        if operation is None or options or not _takes(operation, arguments):
            raise ModelError(
                f"numpy.{function.__name__} does not take expressions{' with options' if options else ''}. For a "
                "figure of the data, use a column's .values; for a mean under the plan, E(). Otherwise use a NumPy "
                "ufunc, .sum(index), or mcot_cvx.apply(function, ...) for any function that works point by point."
            )
        return operation(*arguments)

    def _no_attribute(self, name: str) -> AttributeError:
        if name.startswith("_") or not hasattr(pd.Series, name):
            return super()._no_attribute(name)
        return ColumnError(
            f"An expression is a symbol, not a Series, and has no .{name}. Compute it in the table and make the result "
            "a column, or use operators, NumPy's functions or mcot_cvx.apply. A column's data is its .values."
        )

    def __bool__(self) -> NoReturn:
        raise ModelError(
            f"`{self}` has no single truth value. In place of a chained comparison, `and`, `or`, `not`, `if`, "
            "`min` or `max`, write (a <= b) & (b <= c), |, ~, mcot_cvx.where, np.minimum or np.maximum."
        )

    def __iter__(self) -> NoReturn:
        raise ModelError(f"`{self}` is symbolic and cannot be iterated; use an Index, or .values for data.")

    def __getitem__(self, part: object) -> "Expr":
        """One component of a vector, `y.pos[0]`, or its components along an Index, `y.pos[i]`."""
        component = next((index for index in self.indexes if index.name == COMPONENT), None)
        if component is None:
            raise ModelError(f"`{self}` is not a vector, so it has no components; .sel() picks index labels.")
        match part:  # y.pos[:, 0], as on the array that the column came from
            case tuple([EllipsisType() | slice(start=None, stop=None, step=None), second]):
                part = second
        if isinstance(part, Index) and len(part) == len(component):
            return Take(self, component, np.arange(len(part)), part)
        if isinstance(part, int | np.integer) and -len(component) <= part < len(component):
            return Take(self, component, np.array(part % len(component)), None)
        raise ModelError(
            f"`{self}` has {len(component)} components. Pick one by number, or all by an Index of that length, "
            f"not by `{part}`."
        )

    def sum(self, *indexes: "Index | str") -> "Expr":
        """Sum over indexes.

        Parameters
        ----------
        *indexes
            Indexes or their names. The default is all of them, the components of a vector too.
        """
        if not (indexes or self.indexes):
            raise ModelError(
                f"`{self}` has no index to sum over. For a sum over agents under the plan write total({self}); "
                "for that of a column's data, use its .values.sum()."
            )
        result = self
        for index in indexes or self.indexes:
            result = Sum(result, find_index(result.indexes, index, result))
        return result

    def sel(self, **labels: object) -> "Expr":
        """Keep part of some indexes.

        Parameters
        ----------
        **labels
            By the name of an index: one label, a list of them, or a slice that includes its end.
        """
        result = self
        for name, wanted in labels.items():
            index = find_index(result.indexes, name, result)
            result = Take(result, index, *index.select(wanted))
        return result

    def isin(self, values: Iterable[Hashable]) -> "Expr":
        """1 where the expression equals one of some values, else 0.

        Parameters
        ----------
        values
            A list of numbers or labels.
        """
        return OPERATIONS[np.isin](self, values)


Operand: TypeAlias = Expr | StandsForExpression | Deferred | Data


class Index(Expr):
    """A named list of labels. An expression that uses it becomes a family, with one member per label.

    Parameters
    ----------
    name
        Names the axis in results.
    values
        Distinct numbers or labels. They are also the index's value in arithmetic: `y.p ** k`, `y.site == k`.
    """

    name: str
    labels: pd.Index
    values: Array
    exact: Array  # the same, but long integers are Python's

    def __init__(self, name: str, values: Iterable[Hashable]) -> None:
        values = from_arrow(values)
        if not isinstance(name, str) or isinstance(values, str) or not isinstance(values, Iterable):
            raise ModelError("An Index takes a name and a list of labels, as in Index('t', range(96)).")
        dtype = values.dtype if isinstance(values, pd.Series | pd.Index) else None
        try:
            labels = pd.Index(without_xarray(values), dtype, name=name, copy=True, tupleize_cols=False)
            is_distinct = labels.is_unique
        except (ValueError, TypeError, NotImplementedError) as error:
            raise ModelError(f"The labels of Index {name!r} must be a flat list that pandas takes: {error}") from error
        if not len(labels) or labels.hasnans or not is_distinct:
            raise ModelError(
                f"Index {name!r} needs at least one label, none missing and none repeated: [{listing(labels)}]."
            )
        converted = as_values(labels, f"Index {name!r}")
        value_type = type_of(labels, converted)
        exact = dtypes.as_integers(labels) if value_type.is_long else converted
        identity = (name, exact.tolist() if exact.dtype == object else exact.tobytes())
        super().__init__((), identity, indexes=(self,), exact=exact, **_leaf_attributes(converted, value_type))
        self._set(name=name, labels=labels)

    def __len__(self) -> int:
        return len(self.labels)

    def text(self, *parts: Text) -> Text:
        return Text(self.name)

    def part(self, positions: Array) -> "Index":
        if not len(positions):
            raise ModelError(f"The selection leaves nothing of index {self.name!r} ({listing(self.labels)}).")
        return Index(self.name, self.labels[positions])

    def select(self, wanted: object) -> tuple[Array, "Index | None"]:
        """The positions of some labels, and the index that is left (none after a single label)."""
        if isinstance(wanted, slice):
            try:
                positions = np.arange(len(self))[self.labels.slice_indexer(wanted.start, wanted.stop, wanted.step)]
            except (KeyError, TypeError) as error:
                raise ModelError(f"Index {self.name!r} cannot be sliced by {wanted}: {error}") from error
            return positions, self.part(positions)
        if isinstance(wanted, Index):
            wanted = wanted.labels
        wanted = from_arrow(wanted)
        is_list = pd.api.types.is_list_like(wanted)
        asked = pd.Index(list(wanted) if isinstance(wanted, Iterable) and is_list else [wanted])
        positions = locate(asked, self.labels)
        if (positions < 0).any():
            missing = plain(asked[positions < 0][0])
            raise ModelError(f"Index {self.name!r} has no label {missing!r}; it has {listing(self.labels)}.")
        if is_list:
            return positions, self.part(positions)
        return np.array(positions[0]), None


class ColumnLeaf(Expr):
    """A leaf that reads one column of a table, and nothing else."""

    table: Table
    name: Hashable

    def read(self, rows: Table) -> Array:
        """Its values on some rows of that table: rows, or rows × width."""
        return rows.values(self.name)


class Column(ColumnLeaf):
    """A column of a Source or a Choice."""

    def __init__(self, table: Table, name: Hashable) -> None:
        specimen = table.specimen
        value_type = specimen.value_type(name)
        super().__init__(
            (),
            (table.token, name),
            indexes=(*table.axes, *map(component_index, specimen.levels(name)[1].shape[1:])),
            value_type=value_type,
            is_finite=specimen.is_finite(name),
            precision=value_type.precision,
        )
        self._set(table=table, name=name)
        if table.symbol == "x":
            self._set(source=table)
        else:
            self._set(choice=table)

    @property
    def values(self) -> Array:
        """The column's data, read-only: float64 numbers, or labels. Integers that float64 would round stay whole."""
        if not self.value_type.is_long:
            return self.table.values(self.name)
        exact = self.table.exact(self.name)
        if self.is_finite and self.value_type.stored != LABEL:
            return exact.astype(self.value_type.dtype)
        return exact

    @property
    def levels(self) -> Array:
        """Each of `values` at least once. For a long column of few values this is short."""
        return self.values if self.value_type.is_long else self.table.levels(self.name)[1]

    def text(self, *parts: Text) -> Text:
        return Text(self.table.column_text(self.name))


class Converted(ColumnLeaf):
    """`convert(raw, values)` of a column, which sees the rows in whatever type they came. See `model.dtypes`."""

    convert: Callable[[RawColumn, Array], Array]
    shown: Text

    def __init__(
        self, column: Column, convert: Callable[[RawColumn, Array], Array], dtype: np.dtype, shown: Text, how: object
    ) -> None:
        """`how` tells this conversion of the column from others."""
        super().__init__((), (column.key, how), indexes=column.indexes, value_type=ValueType(dtype))
        self._set(table=column.table, name=column.name, source=column.source, choice=column.choice)
        self._set(convert=convert, shown=shown, is_finite=column.is_finite)

    def read(self, rows: Table) -> Array:
        return rows.mapped(self.name, self.convert)

    def text(self, *parts: Text) -> Text:
        return self.shown


class Constant(Expr):
    """A number, a label, or an array with one axis per index. Make one from the user's data with `constant`."""

    values: Array
    exact: Array  # the same, but long integers are Python's
    scalar: object  # a single value, as it was given; otherwise None

    def __init__(
        self,
        values: Array,
        indexes: Sequence[Index] = (),
        value_type: ValueType | None = None,
        exact: Array | None = None,
        scalar: object = None,
    ) -> None:
        content = values.tolist() if values.dtype == object or not values.ndim else values.tobytes()
        identity = (content, [index.key for index in indexes])
        facts = _leaf_attributes(values, value_type or ValueType(values.dtype))
        super().__init__((), identity, indexes=tuple(indexes), **facts)
        self._set(exact=values if exact is None else exact, scalar=scalar)

    def text(self, *parts: Text) -> Text:
        return Text(f"array[{', '.join(i.name for i in self.indexes)}]") if self.indexes else data_text(self.exact)


class Placeholder(Expr):
    """Where a Parameter stands in an expression. With tables, it stands for a matrix. See `model.parameters`."""

    quantity: Deferred
    is_operand: bool  # its indexes are those of what it stands beside, and were not given

    def __init__(
        self,
        quantity: Deferred,
        indexes: Sequence[Index],
        source: Table | None = None,
        choice: Table | None = None,
        is_operand: bool = False,
    ) -> None:
        super().__init__((), urandom(16), indexes=tuple(indexes), source=source, choice=choice, quantity=quantity)
        self._set(is_finite=False, has_parameter=True, is_operand=is_operand)

    def text(self, *parts: Text) -> Text:
        return text_of(self.quantity)


class Matrix(Expr):
    """Ready values, shaped rows × choices × indexes."""

    values: Array | ListedValues
    source: Table
    choice: Table

    def __init__(
        self,
        values: Array | ListedValues,
        source: Table,
        choice: Table,
        indexes: Sequence[Index],
        value_type: ValueType,
        identity: object = None,
    ) -> None:
        super().__init__(
            (), identity or urandom(16), indexes=tuple(indexes), source=source, choice=choice, values=values
        )
        self._set(is_finite=False, value_type=value_type, precision=value_type.precision)

    def text(self, *parts: Text) -> Text:
        return Text("matrix[x, y]")

    def keyed_by_values(self) -> "Matrix":
        """The same with a key that equal values share, as those of a `Constant` do. That takes a pass over them."""
        values = self.values
        if isinstance(values, ListedValues):
            arrays = [values.entries.indptr, values.entries.indices, values.data]
        else:  # along a chain's steps they only repeat
            arrays = [values[tuple(slice(None if stride else 1) for stride in values.strides)]]
        digests = [blake2b(np.ascontiguousarray(array).data).digest() for array in arrays]
        identity = (digests, self.source.token, self.choice.token, [index.key for index in self.indexes])
        return Matrix(values, self.source, self.choice, self.indexes, self.value_type, identity)


class Listed(Matrix):
    """The condition that some `Pairs` list a cell."""

    values: SparseValues

    def __init__(self, values: SparseValues, source: Table, choice: Table) -> None:
        super().__init__(values, source, choice, (), ValueType(BOOL, BOOL))
        self._set(is_finite=True)

    def text(self, *parts: Text) -> Text:
        return Text("pairs")


class PairColumn(Matrix):
    """A column of some `Pairs`, whose lines are in the order of the cells. It is missing on the other cells."""

    listed: Listed
    column: ColumnLeaf

    def __init__(self, listed: Listed, column: ColumnLeaf) -> None:
        values = ListedValues(listed.values.entries, column.read(column.table), None if column.is_label else np.nan)
        super().__init__(values, listed.source, listed.choice, column.indexes, column.value_type, column.key)
        self._set(listed=listed, column=column)

    def text(self, *parts: Text) -> Text:
        return self.column.text()


class Ufunc(Expr):
    """A NumPy ufunc of its children, point by point."""

    function: np.ufunc

    def __init__(self, function: np.ufunc, operands: Sequence[Expr], value_type: ValueType, keeps_finite: bool) -> None:
        self._set(function=function, keeps_finite=keeps_finite)
        super().__init__(operands, (function.__name__, id(function)), value_type=value_type)

    def text(self, *parts: Text) -> Text:
        return ufunc_text(self.function.__name__, *parts)

    def rebuilt(self, children: Sequence[Expr]) -> Expr:
        return elementwise(self.function, *children)


class Where(Expr):
    """The second child where the first is not zero, and the third where it is."""

    def __init__(self, operands: Sequence[Expr], value_type: ValueType) -> None:
        super().__init__(operands, None, value_type=value_type)

    def text(self, *parts: Text) -> Text:
        return call_text("where", *parts)

    def rebuilt(self, children: Sequence[Expr]) -> Expr:
        return where(*children)


class Window(Expr):
    """1 where `start - slack <= t < stop - slack`; the slack absorbs rounding noise."""

    value_type = ValueType(BOOL)
    slack: float

    def __init__(self, t: Expr, start: Expr, stop: Expr, slack: float) -> None:
        super().__init__((t, start, stop), slack, slack=slack)

    def text(self, *parts: Text) -> Text:
        return call_text("window", *parts)


class Apply(Expr):
    """A user's vectorised function. `width` is the length of the vector it returns, if it returns one."""

    keeps_finite = False
    function: Callable[..., object]
    width: int | None
    outer: tuple[Index, ...]  # the indexes other than a vector's components

    def __init__(
        self, function: Callable[..., object], operands: Sequence[Expr], width: int | None, value_type: ValueType
    ) -> None:
        outer = join_indexes([i for i in operand.indexes if i.name != COMPONENT] for operand in operands)
        indexes = outer if width is None else (*outer, component_index(width))
        super().__init__(operands, id(function), indexes=indexes, value_type=value_type)
        self._set(function=function, width=width, outer=outer)

    def text(self, *parts: Text) -> Text:
        return call_text(getattr(self.function, "__name__", "function"), *parts)


class Sum(Expr):
    """The sum over one index."""

    axis: int

    def __init__(self, operand: Expr, index: Index) -> None:
        require_numbers("a sum", operand)
        axis = axis_of(operand.indexes, index)
        super().__init__((operand,), axis, indexes=replace_index(operand.indexes, axis, None), axis=axis)
        if operand.value_type.is_whole:
            self._set(value_type=ValueType(INTEGER, is_long=operand.value_type.is_long))

    def text(self, *parts: Text) -> Text:
        return parts[0].followed_by(f".sum({self.children[0].indexes[self.axis].name})")

    def rebuilt(self, children: Sequence[Expr]) -> Expr:
        return Sum(children[0], self.children[0].indexes[self.axis])


class Take(Expr):
    """Some positions along an index, which becomes `into` or, for one position, disappears."""

    axis: int
    positions: Array
    into: Index | None

    def __init__(self, operand: Expr, index: Index, positions: Array, into: Index | None) -> None:
        axis = axis_of(operand.indexes, index)
        indexes = replace_index(operand.indexes, axis, into)
        identity = (axis, positions.tolist(), None if into is None else into.key)
        super().__init__((operand,), identity, indexes=indexes, value_type=operand.value_type)
        self._set(axis=axis, positions=positions, into=into)

    def text(self, *parts: Text) -> Text:
        index = self.children[0].indexes[self.axis]
        if index.name != COMPONENT:
            return selection_text(parts[0], index, self.positions)
        return parts[0].followed_by(f"[{self.positions if self.into is None else self.into.name}]")

    def rebuilt(self, children: Sequence[Expr]) -> Expr:
        return Take(children[0], self.children[0].indexes[self.axis], self.positions, self.into)


@lru_cache(maxsize=64)
def component_index(width: int) -> Index:
    return Index(COMPONENT, range(width))


def _leaf_attributes(values: Array, value_type: ValueType) -> dict[str, object]:
    is_finite = is_complete(values)
    return {"values": values, "value_type": value_type, "is_finite": is_finite, "precision": value_type.precision}


def _one_table(first: Table | None, second: Table | None) -> Table | None:
    """The table that two operands read."""
    if second is None:
        return first
    if first is not None and first.token != second.token:
        raise ModelError(
            f"This expression mixes columns of two different {first.kind}s, one with columns "
            f"{listing(list(first.specimen.columns))} and one with {listing(list(second.specimen.columns))}. "
            f"Use the symbols of a single {first.kind}."
        )
    return second


def as_expression(value: object, beside: Sequence[Index] = ()) -> Expr:
    """Wrap a scalar, or an array that fits the indexes of what it is combined with."""
    if isinstance(value, Expr):
        return value
    if type(value) is float or (type(value) is int and abs(value) < EXACT_BELOW):  # by far the commonest
        dtype = FLOAT if type(value) is float else INTEGER
        return Constant(np.array(value, dtype=float), (), ValueType(dtype, dtype), scalar=value)
    if isinstance(value, Deferred):
        return Placeholder(value, beside, is_operand=True)
    if isinstance(value, StandsForExpression):
        return value.__expression__()
    if is_moment(value):
        raise ModelError(f"`{value}` cannot stand inside an expression: moments belong in constraints and penalties.")
    if isinstance(value, list | tuple) and any(isinstance(entry, Node) for entry in value):
        raise ModelError(f"`{value}` lists expressions. For a vector, give the Source or the Choice a 2-D column.")
    value = from_arrow(value)
    is_array = isinstance(value, np.ndarray) or is_xarray(value)
    is_data = is_array or pd.api.types.is_list_like(value) or pd.api.types.is_scalar(value)
    if value is None or not is_data:
        raise ModelError(f"A {type(value).__name__} cannot stand in an expression.")
    if not rank_of(value):
        return constant(value, (), "A constant")
    if not beside:
        raise ModelError(
            f"An array of shape {np.asarray(value).shape} could run along rows, choices or an index. Make it a column "
            "of the Source or the Choice, or write mcot_cvx.array(values, index) or mcot_cvx.matrix(values, x, y)."
        )
    return constant(value, beside, "The array")


def constant(data: object, indexes: Sequence[Index], what: str) -> Constant:
    """The user's data along some indexes, or with none a single value. It remembers the type that it came in."""
    data = from_arrow(data)
    values = align(data, indexes, what)
    value_type = type_of(data, values)
    exact = align(data, indexes, what, read=dtypes.as_integers) if value_type.is_long else values
    if indexes:
        scalar: object = None
    elif value_type.dtype == LABEL:
        scalar = values[()]
    elif pd.api.types.is_scalar(data):
        scalar = data
    else:
        scalar = np.asarray(data).flat[0]
    return Constant(values, indexes, value_type, exact, scalar)


def read_matrix(
    values: Foreign, source: Table, choice: Table, indexes: Sequence[Index], what: str = "The matrix"
) -> Expr:
    """The user's rows × choices × indexes array as a leaf. Like a chain's columns, it has a value at every step."""
    shape = (len(source), len(choice), *shape_of(indexes))
    values = with_labels(values, source.labels, choice.labels, choice.columns.values())
    if (isinstance(values, pd.DataFrame) or is_xarray(values)) and values.ndim == len(shape):
        axes = [(table.labels.name, table.labels, f"the {table.kind}'s rows") for table in (source, choice)]
        axes += [(index.name, index.labels, f"index {index.name!r}") for index in indexes]
        values = matched(values, axes, what)
    numbers: Array | SparseValues
    if is_sparse(values) and values.ndim == 2:
        numbers = SparseValues(values, what)
        value_type = type_of(values.tocsr().data if values.dtype.kind in "iu" else values, numbers.data)
    else:
        numbers = as_numbers(values, what)
        value_type = type_of(values, numbers)
    if numbers.shape != shape:
        raise ModelError(f"{what} has shape {numbers.shape}, but rows × choices is {shape}.")
    with_steps = join_indexes([indexes, choice.axes])
    steps = shape_of(with_steps[len(indexes) :])
    if isinstance(numbers, SparseValues):
        numbers.shape = shape + steps
    elif steps:
        numbers = np.broadcast_to(numbers[..., None], shape + steps)
    return Matrix(numbers, source, choice, with_steps, value_type)


def require_numbers(use: str, *operands: Expr) -> None:
    for operand in operands:
        if operand.is_label:
            raise ModelError(
                f"`{operand}` holds labels (text, dates or categories), but {use} needs numbers. "
                "Labels can be compared. For arithmetic, convert the column to numbers."
            )


def where(condition: Operand, then: Operand, otherwise: Operand) -> Expr:
    """Choose between two expressions, point by point.

    Parameters
    ----------
    condition
        Holds where it is not zero.
    then, otherwise
        The values where it holds and where it does not. A NaN in the branch not taken is harmless.

    Examples
    --------
    >>> y = mc.Choice({"p": [0.0, 1.0]})
    >>> mc.where(y.p > 0, 1 / y.p, 0)
    where(y.p > 0, 1 / y.p, 0)
    """
    return OPERATIONS[np.where](condition, then, otherwise)
