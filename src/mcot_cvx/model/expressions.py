"""Expressions: functions of a source row, a choice and any indexes, as immutable trees."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from hashlib import blake2b
from inspect import signature
from typing import NoReturn, Self, TypeAlias, TypeGuard
from uuid import uuid4

import numpy as np
import pandas as pd

from mcot_cvx.errors import ModelError
from mcot_cvx.model import dtypes
from mcot_cvx.model.data import (
    Array,
    Data,
    Foreign,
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
)
from mcot_cvx.model.dtypes import BOOL, FLOAT, INTEGER, LABEL, ValueType, type_of
from mcot_cvx.model.labels import align, axis_of, find_index, join_indexes, matched, replace_index, shape_of
from mcot_cvx.model.symbols import (
    Symbol,
    Text,
    call_text,
    data_text,
    in_pandas_order,
    labels_of_pandas_product,
    opaque,
    selection_text,
    ufunc_text,
)
from mcot_cvx.model.table import RawColumn, Table
from mcot_cvx.model.tree import Node

COMPARISONS = {np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal}
LOGICAL = {np.logical_and, np.logical_or, np.logical_xor, np.logical_not}
BITWISE = {np.bitwise_and, np.bitwise_or, np.bitwise_xor, np.invert, np.left_shift, np.right_shift}
_GIVE_TRUTH = COMPARISONS | LOGICAL | {np.isnan, np.isinf, np.isfinite, np.signbit}
_SELECT = {np.minimum, np.maximum, np.fmin, np.fmax, np.absolute, np.positive}  # these round nothing
DIVIDE_WHOLE = {np.floor_divide, np.remainder, np.fmod}
_KEEP_WHOLE = {np.add, np.subtract, np.multiply, np.negative, np.power, np.square, np.sign} | DIVIDE_WHOLE | BITWISE
KEEP_FINITE = {np.add, np.subtract, np.multiply, np.negative, np.absolute, np.minimum, np.maximum}
KEEP_FINITE |= COMPARISONS | LOGICAL | BITWISE | {np.square, np.floor, np.ceil, np.rint}
COMPONENT = "component"  # the name of the index that runs along a vector column


# What each NumPy function makes of expressions, with `np.ufunc` as the key of all ufuncs. `model.operations` fills it.
OPERATIONS: dict[object, Callable[..., "Expr"]] = {}


def elementwise(ufunc: np.ufunc, *values: object) -> "Expr":
    return OPERATIONS[np.ufunc](ufunc, *values)


class Deferred(Symbol):
    """Numbers that are read at each solve: a Parameter, or arithmetic on some."""


def _operator(ufunc: np.ufunc, reflected: bool = False) -> Callable[["Expr", object], "Expr"]:
    def method(self: "Expr", other: object) -> "Expr":
        if _yields_to(other):
            return NotImplemented  # type: ignore[return-value]
        return elementwise(ufunc, other, self) if reflected else elementwise(ufunc, self, other)

    return method


def _yields_to(other: object) -> bool:
    """Whether the other operand, such as a moment, decides what the result is."""
    return getattr(other, "outranks_expressions", False)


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
        super().__init__(children)
        if "indexes" not in overrides:
            self._set(indexes=join_indexes(child.indexes for child in children))
        self._set(
            precision=max((child.precision for child in children), default=0.0),
            _identity=blake2b(f"{type(self).__name__}{identity!r}".encode(), digest_size=16).digest(),
        )
        self._inherit()
        self._set(**overrides)

    def _inherit(self) -> None:
        children = self.children
        self._set(
            source=_one_table(child.source for child in children),
            choice=_one_table(child.choice for child in children),
            key=blake2b(b"".join([self._identity, *(child.key for child in children)]), digest_size=16).digest(),
            is_finite=self.keeps_finite and all(child.is_finite for child in children),
            has_parameter=any(child.has_parameter for child in children),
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

    __add__, __radd__ = _operator(np.add), _operator(np.add, True)
    __sub__, __rsub__ = _operator(np.subtract), _operator(np.subtract, True)
    __mul__, __rmul__ = _operator(np.multiply), _operator(np.multiply, True)
    __truediv__, __rtruediv__ = _operator(np.divide), _operator(np.divide, True)
    __floordiv__, __rfloordiv__ = _operator(np.floor_divide), _operator(np.floor_divide, True)
    __mod__, __rmod__ = _operator(np.remainder), _operator(np.remainder, True)
    __pow__, __rpow__ = _operator(np.power), _operator(np.power, True)
    __matmul__, __rmatmul__ = _operator(np.matmul), _operator(np.matmul, True)
    __and__, __rand__ = _operator(np.bitwise_and), _operator(np.bitwise_and, True)
    __or__, __ror__ = _operator(np.bitwise_or), _operator(np.bitwise_or, True)
    __xor__, __rxor__ = _operator(np.bitwise_xor), _operator(np.bitwise_xor, True)
    __lshift__, __rlshift__ = _operator(np.left_shift), _operator(np.left_shift, True)
    __rshift__, __rrshift__ = _operator(np.right_shift), _operator(np.right_shift, True)
    __lt__, __le__ = _operator(np.less), _operator(np.less_equal)
    __gt__, __ge__ = _operator(np.greater), _operator(np.greater_equal)
    __eq__, __ne__ = _operator(np.equal), _operator(np.not_equal)  # type: ignore[assignment]
    __hash__ = object.__hash__

    def __neg__(self) -> "Expr":
        return elementwise(np.negative, self)

    def __pos__(self) -> "Expr":
        return elementwise(np.positive, self)

    def __abs__(self) -> "Expr":
        return elementwise(np.absolute, self)

    def __invert__(self) -> "Expr":
        return elementwise(np.invert, self)

    def __array__(self, dtype: object = None, copy: object = None) -> Array:
        labels = labels_of_pandas_product()
        if labels is None:
            return opaque(self)
        index = find_index(self.indexes, None, self)
        members = [Take(self, index, np.array(member), None) for member in range(len(index))]
        return in_pandas_order(members, index.labels, labels, self)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: object, **options: object) -> object:
        if any(_yields_to(operand) for operand in inputs):
            return NotImplemented
        if method != "__call__" or options or ufunc.nout != 1:
            raise ModelError(f"Only a plain call of {ufunc.__name__} works on expressions; use mcot_cvx.apply.")
        return elementwise(ufunc, *inputs)

    def __array_function__(
        self, function: Callable[..., object], _: object, arguments: tuple[object, ...], options: dict[str, object]
    ) -> "Expr":
        operation = OPERATIONS.get(function)
        if operation is None or options or len(arguments) != len(signature(operation).parameters):
            raise ModelError(
                f"numpy.{function.__name__} does not take expressions{' with options' if options else ''}. For a "
                "figure of the data, use a column's .values; for a mean under the plan, E(). Otherwise use a NumPy "
                "ufunc, .sum(index), or mcot_cvx.apply(function, ...) for any function that works point by point."
            )
        return operation(*arguments)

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
        if isinstance(part, tuple) and len(part) == 2 and (part[0] is ... or str(part[0]) == str(slice(None))):
            part = part[1]  # y.pos[:, 0], as on the array that the column came from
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


Operand: TypeAlias = Expr | Deferred | Data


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
        if not isinstance(name, str) or isinstance(values, str) or not isinstance(values, Iterable):
            raise ModelError("An Index takes a name and a list of labels, as in Index('t', range(96)).")
        try:
            labels = pd.Index(values, name=name, copy=True, tupleize_cols=False)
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
        super().__init__((), identity, indexes=(self,), exact=exact, **_describe(converted, value_type))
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
        wanted = wanted.labels if isinstance(wanted, Index) else wanted
        single = not pd.api.types.is_list_like(wanted)
        asked = pd.Index(list(wanted) if isinstance(wanted, Iterable) and not single else [wanted])
        positions = locate(asked, self.labels)
        if (positions < 0).any():
            missing = plain(asked[positions < 0][0])
            raise ModelError(f"Index {self.name!r} has no label {missing!r}; it has {listing(self.labels)}.")
        return (np.array(positions[0]), None) if single else (positions, self.part(positions))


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
            indexes=(*table.axes, *map(component_index, specimen.values(name).shape[1:])),
            value_type=value_type,
            is_finite=specimen.is_finite(name),
            precision=value_type.precision,
        )
        self._set(table=table, name=name, **{"source" if table.symbol == "x" else "choice": table})

    @property
    def values(self) -> Array:
        """The column's data, read-only: float64 numbers, or labels. Integers that float64 would round stay whole."""
        if not self.value_type.is_long:
            return self.table.values(self.name)
        exact = self.table.exact(self.name)
        return exact.astype(self.value_type.dtype) if self.is_finite and self.value_type.stored != LABEL else exact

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
        return self.convert(rows.raw(self.name), rows.values(self.name))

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
        facts = _describe(values, value_type or ValueType(values.dtype))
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
        super().__init__((), uuid4(), indexes=tuple(indexes), source=source, choice=choice, quantity=quantity)
        self._set(is_finite=False, has_parameter=True, is_operand=is_operand)

    def text(self, *parts: Text) -> Text:
        return Text(repr(self.quantity))


class Matrix(Expr):
    """Ready values, shaped rows × choices × indexes."""

    values: Array | SparseValues

    def __init__(
        self,
        values: Array | SparseValues,
        source: Table,
        choice: Table,
        indexes: Sequence[Index],
        value_type: ValueType,
    ) -> None:
        super().__init__((), uuid4(), indexes=tuple(indexes), source=source, choice=choice, values=values)
        self._set(is_finite=False, value_type=value_type, precision=value_type.precision)

    def text(self, *parts: Text) -> Text:
        return Text("matrix[x, y]")


class Ufunc(Expr):
    function: np.ufunc

    def __init__(self, function: np.ufunc, operands: Sequence[Expr]) -> None:
        self._set(function=function, keeps_finite=function in KEEP_FINITE)
        super().__init__(operands, (function.__name__, id(function)), value_type=_result_type(function, operands))

    def text(self, *parts: Text) -> Text:
        return ufunc_text(self.function.__name__, *parts)

    def rebuilt(self, children: Sequence[Expr]) -> Expr:
        return elementwise(self.function, *children)


class Where(Expr):
    def __init__(self, condition: Expr, then: Expr, otherwise: Expr) -> None:
        super().__init__((condition, then, otherwise), None, value_type=_common_type([then, otherwise]))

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
    axis: int

    def __init__(self, operand: Expr, index: Index) -> None:
        require_numbers("a sum", operand)
        axis = axis_of(operand.indexes, index)
        super().__init__((operand,), axis, indexes=replace_index(operand.indexes, axis, None), axis=axis)
        self._set(value_type=_result_type(np.add, [operand]))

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


def component_index(width: int) -> Index:
    return Index(COMPONENT, range(width))


def _describe(values: Array, value_type: ValueType) -> dict[str, object]:
    return {
        "values": values,
        "value_type": value_type,
        "is_finite": is_complete(values),
        "precision": value_type.precision,
    }


def _result_type(function: np.ufunc, operands: Sequence[Expr]) -> ValueType:
    """Arithmetic is in float64, but truth values and whole numbers stay known as such."""
    if function in _GIVE_TRUTH:
        return ValueType(BOOL)
    if function in _SELECT or (function is np.negative and operands[0].value_type.is_narrow):
        return _common_type(operands)
    types = [operand.value_type for operand in operands]
    if function not in _KEEP_WHOLE or not all(each.is_whole for each in types):
        return ValueType(FLOAT)
    if function is np.multiply and all(each.dtype == BOOL for each in types):
        return ValueType(BOOL)
    return ValueType(INTEGER, is_long=any(each.is_long for each in types))


def _common_type(operands: Sequence[Expr]) -> ValueType:
    """The type of a choice among these. A Python number that fits a narrow float does not widen it."""
    types = [operand.value_type for operand in operands]
    if all(each.is_whole for each in types):
        dtype = BOOL if all(each.dtype == BOOL for each in types) else INTEGER
        return ValueType(dtype, is_long=any(each.is_long for each in types))
    literals = [operand.values for operand in operands if is_python_number(operand)]
    others = [operand.value_type.dtype for operand in operands if not is_python_number(operand)]
    common = ValueType(np.result_type(np.float16, *others))
    fits = all(np.array_equal(dtypes.rounded_to(common.dtype, each), each, equal_nan=True) for each in literals)
    return common if fits and any(each.is_narrow for each in types) else ValueType(FLOAT)


def is_python_number(operand: Expr) -> TypeGuard[Constant]:
    """Unlike NumPy's scalars, these take the type of the array beside them."""
    return isinstance(operand, Constant) and type(operand.scalar) in (bool, int, float)


def _one_table(tables: Iterable[Table | None]) -> Table | None:
    found = None
    for table in tables:
        if found is not None and table is not None and table.token != found.token:
            raise ModelError(
                f"This expression mixes columns of two different {table.kind}s, one with columns "
                f"{listing(list(found.specimen.columns))} and one with {listing(list(table.specimen.columns))}. "
                f"Use the symbols of a single {table.kind}."
            )
        found = found if table is None else table
    return found


def as_expression(value: object, beside: Sequence[Index] = ()) -> Expr:
    """Wrap a scalar, or an array that fits the indexes of what it is combined with."""
    if isinstance(value, Expr):
        return value
    if isinstance(value, Deferred):
        return Placeholder(value, beside, is_operand=True)
    if getattr(value, "outranks_expressions", False):
        raise ModelError(f"`{value}` cannot stand inside an expression: moments belong in constraints and penalties.")
    if isinstance(value, list | tuple) and any(isinstance(entry, Node) for entry in value):
        raise ModelError(f"`{value}` lists expressions. For a vector, give the Source or the Choice a 2-D column.")
    is_array = isinstance(value, np.ndarray) or is_xarray(value)
    is_data = is_array or pd.api.types.is_list_like(value) or pd.api.types.is_scalar(value)
    if value is None or not is_data:
        raise ModelError(f"A {type(value).__name__} cannot stand in an expression.")
    if rank_of(value) and not beside:
        raise ModelError(
            f"An array of shape {np.asarray(value).shape} could run along rows, choices or an index. Make it a column "
            "of the Source or the Choice, or write mcot_cvx.array(values, index) or mcot_cvx.matrix(values, x, y)."
        )
    return constant(value, beside, "The array") if rank_of(value) else constant(value, (), "A constant")


def constant(data: object, indexes: Sequence[Index], what: str) -> Constant:
    """The user's data along some indexes, or with none a single value. It remembers the type that it came in."""
    values = align(data, indexes, what)
    value_type = type_of(data, values)
    exact = align(data, indexes, what, read=dtypes.as_integers) if value_type.is_long else values
    if indexes:
        scalar: object = None
    elif value_type.dtype == LABEL:
        scalar = values[()]
    else:
        scalar = data if pd.api.types.is_scalar(data) else np.asarray(data).flat[0]
    return Constant(values, indexes, value_type, exact, scalar)


def read_matrix(
    values: Foreign, source: Table, choice: Table, indexes: Sequence[Index], what: str = "The matrix"
) -> Expr:
    shape = (len(source), len(choice), *shape_of(indexes))
    if (isinstance(values, pd.DataFrame) or is_xarray(values)) and values.ndim == len(shape):
        axes = [(table.labels.name, table.labels, f"the {table.kind}'s rows") for table in (source, choice)]
        axes += [(index.name, index.labels, f"index {index.name!r}") for index in indexes]
        values = matched(values, axes, what)
    numbers: Array | SparseValues
    if is_sparse(values) and values.ndim == 2:
        numbers = SparseValues(values, what)
        given = values.tocsr().data
        value_type = type_of(given, as_numbers(given, what))
    else:
        numbers = as_numbers(values, what)
        value_type = type_of(values, numbers)
    if numbers.shape != shape:
        raise ModelError(f"{what} has shape {numbers.shape}, but rows × choices is {shape}.")
    for over in choice.axes:  # like a Chain's columns, it has a value at every step
        if len(join_indexes([indexes, [over]])) > len(indexes):
            indexes = (*indexes, over)
            if isinstance(numbers, SparseValues):
                numbers.shape = (*shape, len(over))
            else:
                numbers = np.broadcast_to(numbers[..., None], (*shape, len(over)))
    return Matrix(numbers, source, choice, indexes, value_type)


def as_expressions(*values: object) -> list[Expr]:
    """Wrap the operands of one operation."""
    values = _with_paths(values)
    expressions = [value for value in values if isinstance(value, Expr)]
    if len(expressions) == len(values):
        return expressions
    beside = join_indexes(value.indexes for value in expressions)
    return [as_expression(value, beside) for value in values]


def _with_paths(values: tuple[object, ...]) -> tuple[object, ...]:
    """Beside a chain's column, a source's vector as long as the horizon is a path: it runs along the steps."""
    chained = [v for v in values if isinstance(v, Expr) and v.choice is not None and v.choice.axes]
    if not chained:
        return values
    over = chained[0].choice.axes[0]  # type: ignore[union-attr]
    theirs = {index.name: len(index) for value in chained for index in value.indexes}
    if over.name not in theirs or theirs.get(COMPONENT) == len(over):  # two vectors meet component by component
        return values

    def along_steps(value: object) -> object:
        sizes = {index.name: len(index) for index in value.indexes} if isinstance(value, Expr) else {}
        if not isinstance(value, Expr) or sizes.get(COMPONENT) != len(over):
            return value
        if over.name in sizes:
            raise ModelError(f"`{value}` ranges over both a path and {over.name!r}; write the path as x.name[{over}].")
        return value[over]

    return tuple(map(along_steps, values))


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
    operands = as_expressions(condition, then, otherwise)
    require_numbers("where()", *operands)
    return Where(*operands)
