"""Expressions: functions of a source row, a choice and any indexes, as immutable trees."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import cache, partial
from hashlib import blake2b
from typing import NoReturn, Protocol, Self, TypeAlias, TypeGuard
from uuid import uuid4

import numpy as np
import pandas as pd

from mcot_cvx.errors import ModelError
from mcot_cvx.model import dtypes
from mcot_cvx.model.data import Array, Data, as_values, is_complete, is_xarray, listing, locate, plain, rank_of
from mcot_cvx.model.dtypes import BOOL, FLOAT, INTEGER, LABEL, ValueType, type_of
from mcot_cvx.model.interop import in_pandas_order, labels_of_pandas_product, opaque
from mcot_cvx.model.labels import align
from mcot_cvx.model.printing import Symbol, Text, call_text, data_text, selection_text, ufunc_text
from mcot_cvx.model.sparse import SparseValues
from mcot_cvx.model.table import RawColumn, Table
from mcot_cvx.model.tree import Node

COMPARISONS = {np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal}
LOGICAL = {np.logical_and, np.logical_or, np.logical_xor, np.logical_not}
BITWISE = {np.bitwise_and, np.bitwise_or, np.bitwise_xor, np.invert, np.left_shift, np.right_shift}
_ON_TRUTH_VALUES: dict[np.ufunc, np.ufunc] = {
    np.bitwise_and: np.logical_and,
    np.bitwise_or: np.logical_or,
    np.bitwise_xor: np.logical_xor,
    np.invert: np.logical_not,
}
_MIRRORED: dict[np.ufunc, np.ufunc] = {
    np.less: np.greater,
    np.less_equal: np.greater_equal,
    np.greater: np.less,
    np.greater_equal: np.less_equal,
}
_GIVE_TRUTH = COMPARISONS | LOGICAL | {np.isnan, np.isinf, np.isfinite, np.signbit}
_SELECT = {np.minimum, np.maximum, np.fmin, np.fmax, np.absolute, np.positive}  # these round nothing
_DIVIDE_WHOLE = {np.floor_divide, np.remainder, np.fmod}
_KEEP_WHOLE = {np.add, np.subtract, np.multiply, np.negative, np.power, np.square, np.sign} | _DIVIDE_WHOLE | BITWISE
_KEEP_FINITE = {np.add, np.subtract, np.multiply, np.negative, np.absolute, np.minimum, np.maximum}
_KEEP_FINITE |= COMPARISONS | LOGICAL | BITWISE | {np.square, np.floor, np.ceil, np.rint}
COMPONENT = "component"  # the name of the index that runs along a vector column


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
        index = find_index(self, None)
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
        if options or (function, len(arguments)) not in _NUMPY:
            raise ModelError(
                f"numpy.{function.__name__} does not take expressions{' with options' if options else ''}. For a "
                "figure of the data, use a column's .values; for a mean under the plan, E(). Otherwise use a NumPy "
                "ufunc, .sum(index), or mcot_cvx.apply(function, ...) for any function that works point by point."
            )
        return _NUMPY[function, len(arguments)](*arguments)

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
            result = Sum(result, find_index(result, index))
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
            index = find_index(result, name)
            result = Take(result, index, *index.select(wanted))
        return result

    def isin(self, values: Iterable[Hashable]) -> "Expr":
        """1 where the expression equals one of some values, else 0.

        Parameters
        ----------
        values
            A list of numbers or labels.
        """
        if not pd.api.types.is_list_like(values) or isinstance(values, Node):
            raise ModelError(f"isin() takes a list of values, not `{values!r}`. For one value write `{self} == ...`.")
        return _among(self, list(np.asarray(values)) if is_xarray(values) else list(values))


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
    """Where a Parameter stands in an expression. With tables, it stands for a matrix. See `model.filling`."""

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
        self._set(function=function, keeps_finite=function in _KEEP_FINITE)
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
    literals = [operand.values for operand in operands if _is_python_number(operand)]
    others = [operand.value_type.dtype for operand in operands if not _is_python_number(operand)]
    common = ValueType(np.result_type(np.float16, *others))
    fits = all(np.array_equal(dtypes.rounded_to(common.dtype, each), each, equal_nan=True) for each in literals)
    return common if fits and any(each.is_narrow for each in types) else ValueType(FLOAT)


def _is_python_number(operand: Expr) -> TypeGuard[Constant]:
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


def join_indexes(groups: Iterable[Sequence[Index]]) -> tuple[Index, ...]:
    """The distinct indexes, in order of appearance."""
    found: dict[str, Index] = {}
    for group in groups:
        for index in group:
            known = found.setdefault(index.name, index)
            if known.key != index.key:
                raise ModelError(
                    f"Two indexes named {index.name!r} have different labels: {listing(known.labels)} and "
                    f"{listing(index.labels)}. Select the same part of both with .sel(), or rename one."
                )
    return tuple(found.values())


def axis_of(indexes: Sequence[Index], index: Index) -> int:
    return [other.name for other in indexes].index(index.name)


def replace_index(indexes: Sequence[Index], axis: int, into: Index | None) -> tuple[Index, ...]:
    kept = (*indexes[:axis], *(() if into is None else (into,)), *indexes[axis + 1 :])
    if into is not None and sum(index.name == into.name for index in kept) > 1:
        raise ModelError(f"The expression already ranges over {into.name!r}; pick components before combining.")
    return kept


class Family(Protocol):
    @property
    def indexes(self) -> tuple[Index, ...]: ...


def find_index(family: Family, wanted: Index | str | None) -> Index:
    """The index of an expression or a moment that has this name; its only one if none is named."""
    names = [index.name for index in family.indexes]
    name = wanted.name if isinstance(wanted, Index) else wanted
    if name is None and len(names) == 1:
        return family.indexes[0]
    if not isinstance(name, str) or name not in names:
        raise ModelError(f"`{family}` does not range over {name!r}; its indexes are {names or 'none'}.")
    return family.indexes[names.index(name)]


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


def elementwise(ufunc: np.ufunc, *values: object) -> Expr:
    if ufunc is np.matmul:
        if any(
            len(v.indexes) != 1 if isinstance(v, Expr) else not isinstance(v, Deferred) and rank_of(v) != 1
            for v in values
        ):
            raise ModelError("@ multiplies two vectors. For anything else write (a * b).sum(index).")
        return elementwise(np.multiply, *values).sum()
    operands = as_expressions(*values)
    if ufunc in COMPARISONS:
        return compare(ufunc, *operands)
    require_numbers(ufunc.__name__, *operands)
    if (ufunc in BITWISE or ufunc in _DIVIDE_WHOLE) and all(operand.value_type.is_whole for operand in operands):
        for operand in operands:
            _require_short(operand, ufunc.__name__)
    if ufunc in BITWISE:
        return _bitwise(ufunc, operands)
    if ufunc not in _KEEP_FINITE:
        _require_float64_loop(ufunc)
    return Ufunc(ufunc, operands)


@cache
def _require_float64_loop(ufunc: np.ufunc) -> None:
    try:
        result = ufunc.resolve_dtypes((FLOAT,) * ufunc.nin + (None,))[-1]
    except TypeError:
        result = LABEL
    if ufunc.signature is not None or result.kind not in "biuf":
        raise ModelError(f"{ufunc.__name__} does not work on float64 numbers one by one; use mcot_cvx.apply.")


def _require_short(operand: Expr, use: str) -> None:
    if operand.value_type.is_long:
        raise ModelError(
            f"`{operand}` involves integers beyond 2**53, whose last digits are lost in float64, and {use} depends on "
            "them. Such columns can be compared as they are. Do arithmetic on them in the table, or subtract an origin."
        )


def _bitwise(ufunc: np.ufunc, operands: Sequence[Expr]) -> Expr:
    """As in NumPy: logic on truth values, bit by bit on integers, and not defined on floats."""
    is_truth = [operand.value_type.dtype == BOOL for operand in operands]
    if ufunc in _ON_TRUTH_VALUES and all(is_truth):
        return Ufunc(_ON_TRUTH_VALUES[ufunc], operands)
    if any(operand.has_parameter and not operand.value_type.is_whole for operand in operands):
        return Ufunc(ufunc, operands)  # decided when the Parameter is filled in
    for operand in operands:
        if not operand.value_type.is_whole or operand.value_type.is_categorical:
            raise ModelError(
                f"&, |, ^, ~, << and >> take conditions or integers, but `{operand}` holds floats or categories. "
                f"For a condition write `({operand}) != 0`."
            )
    if ufunc is np.invert:
        raise ModelError(
            f"`{operands[0]}` holds integers, whose ~ is not a logical not: in NumPy ~1 is -2. Write "
            f"`({operands[0]}) == 0`, or `a ^ (a & b)` to clear the bits of b from a."
        )
    if ufunc is np.bitwise_and and any(is_truth):  # only the last bit counts, so it is a conjunction
        bits = [each if each.value_type.dtype == BOOL else Ufunc(ufunc, [each, as_expression(1)]) for each in operands]
        return Ufunc(np.logical_and, bits)
    return Ufunc(ufunc, operands)


def compare(ufunc: np.ufunc, left: Expr, right: Expr) -> Expr:
    """The comparison that NumPy and pandas would make, restated so that no evaluator needs to know of types.

    A column against one value is left to NumPy or pandas, on the column as it came. In any other case the two sides
    are brought to one scale, on which comparing float64 numbers or Python objects gives the same answer.
    """
    if left.has_parameter or right.has_parameter:
        return Ufunc(ufunc, [left, right])  # decided when the Parameter is filled in
    if _is_scalar(left) and not _is_scalar(right):
        return compare(_MIRRORED.get(ufunc, ufunc), right, left)
    is_order = ufunc in _MIRRORED
    left = _with_text_parsed(left, right)
    right = _with_text_parsed(right, left)
    if is_order and (left.value_type.is_categorical or right.value_type.is_categorical):
        return Ufunc(ufunc, [_ranked(left, right), _ranked(right, left)])
    _require_comparable(left, right, is_order)
    _require_comparable(right, left, is_order)
    if isinstance(left, Column) and _is_scalar(right) and _needs_own_type(left):
        shown = ufunc_text(ufunc.__name__, left.text(), right.text())
        convert = partial(dtypes.compared, ufunc, right.scalar, shown.text)
        specimen = left.table.specimen
        convert(specimen.raw(left.name)[:1], specimen.values(left.name)[:1])  # what pandas refuses is refused now
        return Converted(left, convert, BOOL, shown, (ufunc.__name__, type(right.scalar), right.scalar))
    if left.value_type.is_whole and right.value_type.is_whole:
        return Ufunc(ufunc, [with_exact_integers(left), with_exact_integers(right)])
    if left.value_type.is_narrow and _is_python_number(right):
        right = Constant(dtypes.rounded_to(left.value_type.dtype, right.values))
    return Ufunc(ufunc, [left, right])


def _is_scalar(operand: Expr) -> TypeGuard[Constant]:
    return isinstance(operand, Constant) and not pd.isna(operand.scalar)


def _needs_own_type(column: Column) -> bool:
    """A choice's plain numbers stay in view of lowering. A source's may come again in another type, in new rows."""
    if any(index.name == COMPONENT for index in column.indexes):
        return False
    stored = column.value_type.stored
    return column.source is not None or not isinstance(stored, np.dtype) or stored.kind not in "biuf"


def _leaf_of(operand: Expr) -> Expr:
    """What the operand is a selection from."""
    while isinstance(operand, Take):
        operand = operand.children[0]
    return operand


def _with_leaf(operand: Expr, leaf: Expr) -> Expr:
    """The same selection from another leaf."""
    if not isinstance(operand, Take):
        return leaf
    return operand.rebuilt([_with_leaf(operand.children[0], leaf)])


def _examples(operand: Expr) -> list[object]:
    leaf = _leaf_of(operand)
    if isinstance(leaf, Column):
        return leaf.table.specimen.examples(leaf.name)
    return dtypes.examples_of(leaf.values) if isinstance(leaf, Index | Constant) else [0.0]


def _with_text_parsed(side: Expr, other: Expr) -> Expr:
    """Text that stands beside times, durations or periods is read as one."""
    leaf = _leaf_of(side)
    if not (isinstance(leaf, Index | Constant) and leaf.is_label and dtypes.reads_text(other.value_type.stored)):
        return side
    labels = leaf.values.copy()
    for place, label in np.ndenumerate(leaf.values):
        if isinstance(label, str):
            labels[place] = dtypes.parse_time(label, other.value_type.stored)
    return _with_leaf(side, constant(labels, leaf.indexes, f"`{leaf}`"))


def _ranked(side: Expr, other: Expr) -> Expr:
    """A side of an order comparison, as places among the categories that one of the sides has."""
    types = [each.value_type.stored for each in (side, other)]
    first = next(each for each in types if isinstance(each, pd.CategoricalDtype))
    leaf = _leaf_of(side)
    fits = side.value_type.stored == first if side.value_type.is_categorical else side.is_known
    if not (first.ordered and fits and isinstance(leaf, Column | Index | Constant)):
        raise ModelError(
            f"`{side}` and `{other}` have no common order. Categories can be ordered only against their own values "
            "or the same categories, and only if made with ordered=True. Compare them with ==, or use .astype()."
        )
    convert = partial(dtypes.ranks, first.categories, str(side))
    if not isinstance(leaf, Column):
        given = leaf.exact.astype(leaf.value_type.dtype) if leaf.is_finite else leaf.exact
        return _with_leaf(side, Constant(convert(given, leaf.values), leaf.indexes))
    node = Converted(leaf, convert, INTEGER, leaf.text(), first.categories.tolist())
    node.read(leaf.table.specimen)
    return _with_leaf(side, node)


def with_exact_integers(operand: Expr) -> Expr:
    """A column, an index or a constant that holds long integers, as Python's. Anything else as it is."""
    leaf = _leaf_of(operand)
    if operand.value_type.is_long and isinstance(leaf, Column):
        return _with_leaf(operand, Converted(leaf, dtypes.integers, LABEL, leaf.text(), "integers"))
    if operand.value_type.is_long and isinstance(leaf, Index | Constant):
        return _with_leaf(operand, Constant(leaf.exact, leaf.indexes))
    return operand


def _require_comparable(side: Expr, other: Expr, is_order: bool) -> None:
    """Refuse a comparison that pandas refuses, that can never hold, or whose digits float64 has lost."""
    if side.is_label:
        ours = _examples(side)
        theirs = _examples(other)
        if not (dtypes.can_be_ordered if is_order else dtypes.can_be_equal)(ours, theirs):
            held = listing(theirs) if other.is_label else "numbers"
            raise ModelError(
                f"`{side}` and `{other}` can never be {'ordered' if is_order else 'equal'}: one holds values such as "
                f"{listing(ours)}, and the other {held}. Give both one type, and times a zone on both sides or none."
            )
        return
    if side.value_type.is_categorical and (side.value_type.dtype == BOOL) != (other.value_type.dtype == BOOL):
        raise ModelError(f"`{side}` and `{other}` can never be equal: as a category, True is not 1.")
    if not isinstance(_leaf_of(side), Column | Index | Constant):
        _require_short(side, "a comparison")
    known = _leaf_of(other)
    if is_order or not side.value_type.is_narrow or not isinstance(known, Index | Constant) or known.is_label:
        return
    is_rounded_first = _is_python_number(other) and not isinstance(side.value_type.stored, pd.ArrowDtype)
    numbers = known.values[~np.isnan(known.values)]
    misfits = numbers[dtypes.rounded_to(side.value_type.dtype, numbers) != numbers]
    if len(misfits) and not is_rounded_first and not side.is_known:
        raise ModelError(
            f"`{side}` is {side.value_type.dtype}, so it can never be equal to the float64 {plain(misfits[0])!r}. "
            f"Give both one type, as in np.array(values, '{side.value_type.dtype}')."
        )


def _among(operand: Expr, values: list[object]) -> Expr:
    """`isin` holds where one `==` would. Where pandas' `isin` and `==` part, which is where `==` converts, refuse."""
    data = [value for value in values if not isinstance(value, Node) and not np.all(pd.isna(value))]
    candidates = None
    if data:
        candidates = constant(pd.Series(data, dtype=object).to_numpy(), [Index("isin", range(len(data)))], "isin()")
        _require_comparable(operand, candidates, is_order=False)
        _require_comparable(candidates, operand, is_order=False)
    if candidates is None or not isinstance(operand, Column) or any(isinstance(value, Node) for value in values):
        found = operand != operand
        for value in [*data, *(value for value in values if isinstance(value, Node))]:
            found = found | (operand == value)
        return found
    is_exact = operand.value_type.is_whole and candidates.value_type.is_whole
    is_exact = is_exact and (operand.value_type.is_long or candidates.value_type.is_long)
    labels = dtypes.as_integers(candidates.exact) if is_exact else candidates.values
    shown = operand.text().followed_by(f".isin([{listing(data)}])")
    return Converted(operand, partial(dtypes.is_among, labels, is_exact), BOOL, shown, ("isin", labels.tolist()))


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


def _clip(value: Expr, low: object, high: object) -> Expr:
    raised = value if low is None else elementwise(np.maximum, value, low)
    return raised if high is None else elementwise(np.minimum, raised, high)


# NumPy functions that are not ufuncs, by the number of their arguments
_NUMPY: dict[tuple[object, int], Callable[..., Expr]] = {
    (np.where, 3): where,
    (np.clip, 3): _clip,
    (np.round, 1): partial(elementwise, np.rint),
    (np.dot, 2): partial(elementwise, np.matmul),
    (np.sum, 1): Expr.sum,
    (np.linalg.norm, 1): lambda vector: np.sqrt((vector**2).sum()),
}
