"""Expressions: functions of a source row, a choice and any indexes, as immutable trees."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import partial
from hashlib import blake2b
from typing import Any, NoReturn, Protocol, Self, TypeAlias
from uuid import uuid4

import numpy as np
import pandas as pd

from mcot_cvx.errors import ModelError
from mcot_cvx.model.data import Array, Data, as_values, is_complete, listing, locate, plain, precision_of
from mcot_cvx.model.interop import opaque
from mcot_cvx.model.labels import align
from mcot_cvx.model.printing import Symbol, Text, call_text, data_text, selection_text, ufunc_text
from mcot_cvx.model.table import Table
from mcot_cvx.model.tree import Node

COMPARISONS = {np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal}
LOGICAL = {np.logical_and, np.logical_or, np.logical_xor, np.logical_not}
_SYNONYMS: dict[np.ufunc, np.ufunc] = {
    np.bitwise_and: np.logical_and,
    np.bitwise_or: np.logical_or,
    np.bitwise_xor: np.logical_xor,
    np.invert: np.logical_not,
}
_KEEP_FINITE = {np.add, np.subtract, np.multiply, np.negative, np.absolute, np.minimum, np.maximum}
_KEEP_FINITE |= COMPARISONS | LOGICAL | {np.square, np.floor, np.ceil, np.rint}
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
    is_label: bool  # holds categories, not numbers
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
            is_label=False,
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
    __and__, __rand__ = _operator(np.logical_and), _operator(np.logical_and, True)
    __or__, __ror__ = _operator(np.logical_or), _operator(np.logical_or, True)
    __xor__, __rxor__ = _operator(np.logical_xor), _operator(np.logical_xor, True)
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
        return elementwise(np.logical_not, self)

    def __array__(self, dtype: object = None, copy: object = None) -> Array:
        return opaque(self)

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
            Numbers or labels.
        """
        found = self != self
        for value in values:
            found = found | (self == value)
        return found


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

    def __init__(self, name: str, values: Iterable[Hashable]) -> None:
        if not isinstance(name, str) or isinstance(values, str) or not isinstance(values, Iterable):
            raise ModelError("An Index takes a name and a list of labels, as in Index('t', range(96)).")
        try:
            labels = pd.Index(values, name=name, copy=True, tupleize_cols=False)
        except ValueError as error:
            raise ModelError(f"The labels of Index {name!r} must be a flat list.") from error
        if not len(labels) or labels.hasnans or not labels.is_unique:
            raise ModelError(
                f"Index {name!r} needs at least one label, none missing and none repeated: [{listing(labels)}]."
            )
        converted = as_values(labels, f"Index {name!r}")
        identity = (name, converted.tolist() if converted.dtype == object else converted.tobytes())
        super().__init__((), identity, indexes=(self,), **_describe(converted, labels))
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


class Column(Expr):
    """A column of a Source or a Choice."""

    table: Table
    name: Hashable

    def __init__(self, table: Table, name: Hashable) -> None:
        values = table.specimen.values(name)
        super().__init__(
            (),
            (table.token, name),
            indexes=(*table.axes, *map(component_index, values.shape[1:])),
            is_label=values.dtype == object,
            is_finite=table.is_finite(name),
            precision=precision_of(table.specimen.raw(name)),
        )
        self._set(table=table, name=name, **{"source" if table.symbol == "x" else "choice": table})

    @property
    def values(self) -> Array:
        """The column's data, read-only: float64 numbers, or labels."""
        return self.table.values(self.name)

    def text(self, *parts: Text) -> Text:
        return Text(self.table.column_text(self.name))


class Constant(Expr):
    """A number, a label, or an array with one axis per index."""

    values: Array

    def __init__(self, values: Array, indexes: Sequence[Index] = (), given: object = None) -> None:
        """`given` is the data as it came, whose dtype tells its precision."""
        content = values.tolist() if values.dtype == object or not values.ndim else values.tobytes()
        identity = (content, [index.key for index in indexes])
        super().__init__((), identity, indexes=tuple(indexes), **_describe(values, given))

    def text(self, *parts: Text) -> Text:
        return Text(f"array[{', '.join(i.name for i in self.indexes)}]") if self.indexes else data_text(self.values)


class Placeholder(Expr):
    """Where a Parameter stands in an expression. With tables, it stands for a matrix. See `model.filling`."""

    quantity: Deferred

    def __init__(
        self, quantity: Deferred, indexes: Sequence[Index], source: Table | None = None, choice: Table | None = None
    ) -> None:
        super().__init__((), uuid4(), indexes=tuple(indexes), source=source, choice=choice, quantity=quantity)
        self._set(is_finite=False, has_parameter=True)

    def text(self, *parts: Text) -> Text:
        return Text(repr(self.quantity))


class Matrix(Expr):
    """Ready values, shaped rows × choices × indexes."""

    values: Array

    def __init__(self, values: Array, source: Table, choice: Table, indexes: Sequence[Index]) -> None:
        super().__init__(
            (), uuid4(), indexes=tuple(indexes), source=source, choice=choice, values=values, is_finite=False
        )

    def text(self, *parts: Text) -> Text:
        return Text("matrix[x, y]")


class Ufunc(Expr):
    function: np.ufunc

    def __init__(self, function: np.ufunc, operands: Sequence[Expr]) -> None:
        self._set(function=function, keeps_finite=function in _KEEP_FINITE)
        super().__init__(operands, (function.__name__, id(function)))

    def text(self, *parts: Text) -> Text:
        return ufunc_text(self.function.__name__, *parts)

    def __bool__(self) -> bool:  # type: ignore[override]
        """A Parameter is not itself a number, so that code can test a bound or search a list for one."""
        if self.function in (np.equal, np.not_equal) and set(map(type, self.children)) == {Placeholder, Constant}:
            return self.function is np.not_equal
        return super().__bool__()


class Where(Expr):
    def __init__(self, condition: Expr, then: Expr, otherwise: Expr) -> None:
        super().__init__((condition, then, otherwise), None)

    def text(self, *parts: Text) -> Text:
        return call_text("where", *parts)


class Window(Expr):
    """1 where `start - slack <= t < stop - slack`; the slack absorbs rounding noise."""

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

    def __init__(self, function: Callable[..., object], operands: Sequence[Expr], width: int | None) -> None:
        outer = join_indexes([i for i in operand.indexes if i.name != COMPONENT] for operand in operands)
        indexes = outer if width is None else (*outer, component_index(width))
        super().__init__(operands, id(function), indexes=indexes)
        self._set(function=function, width=width, outer=outer)

    def text(self, *parts: Text) -> Text:
        return call_text(getattr(self.function, "__name__", "function"), *parts)


class Sum(Expr):
    axis: int

    def __init__(self, operand: Expr, index: Index) -> None:
        require_numbers("a sum", operand)
        axis = axis_of(operand.indexes, index)
        super().__init__((operand,), axis, indexes=replace_index(operand.indexes, axis, None), axis=axis)

    def text(self, *parts: Text) -> Text:
        return parts[0].followed_by(f".sum({self.children[0].indexes[self.axis].name})")


class Take(Expr):
    """Some positions along an index, which becomes `into` or, for one position, disappears."""

    axis: int
    positions: Array
    into: Index | None

    def __init__(self, operand: Expr, index: Index, positions: Array, into: Index | None) -> None:
        axis = axis_of(operand.indexes, index)
        indexes = replace_index(operand.indexes, axis, into)
        identity = (axis, positions.tolist(), None if into is None else into.key)
        super().__init__((operand,), identity, indexes=indexes, is_label=operand.is_label)
        self._set(axis=axis, positions=positions, into=into)

    def text(self, *parts: Text) -> Text:
        index = self.children[0].indexes[self.axis]
        if index.name != COMPONENT:
            return selection_text(parts[0], index, self.positions)
        return parts[0].followed_by(f"[{self.positions if self.into is None else self.into.name}]")


def component_index(width: int) -> Index:
    return Index(COMPONENT, range(width))


def _describe(values: Array, given: object) -> dict[str, object]:
    facts = {"is_label": values.dtype == object, "is_finite": is_complete(values), "precision": precision_of(given)}
    return {"values": values, **facts}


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
        return Placeholder(value, beside)
    if getattr(value, "outranks_expressions", False):
        raise ModelError(f"`{value}` cannot stand inside an expression: moments belong in constraints and penalties.")
    if isinstance(value, list | tuple) and any(isinstance(entry, Node) for entry in value):
        raise ModelError(f"`{value}` lists expressions. For a vector, give the Source or the Choice a 2-D column.")
    is_data = pd.api.types.is_list_like(value) or isinstance(value, np.ndarray) or pd.api.types.is_scalar(value)
    if value is None or not is_data:
        raise ModelError(f"A {type(value).__name__} cannot stand in an expression.")
    if _rank(value) and not beside:
        raise ModelError(
            f"An array of shape {np.asarray(value).shape} could run along rows, choices or an index. Make it a column "
            "of the Source or the Choice, or write mcot_cvx.array(values, index) or mcot_cvx.matrix(values, x, y)."
        )
    if not _rank(value):
        return Constant(as_values(value, "A constant"), given=value)
    return Constant(align(value, beside, "The array"), beside, value)


def _rank(data: Any) -> int:
    return np.ndim(data)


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
                "Compare labels with == or .isin(), or convert the column to numbers."
            )


def elementwise(ufunc: np.ufunc, *values: object) -> Expr:
    ufunc = _SYNONYMS.get(ufunc, ufunc)
    if ufunc is np.matmul:
        if any(
            len(v.indexes) != 1 if isinstance(v, Expr) else not isinstance(v, Deferred) and _rank(v) != 1
            for v in values
        ):
            raise ModelError("@ multiplies two vectors. For anything else write (a * b).sum(index).")
        return elementwise(np.multiply, *values).sum()
    operands = as_expressions(*values)
    if ufunc not in (np.equal, np.not_equal):
        require_numbers(ufunc.__name__, *operands)
    elif operands[0].is_label != operands[1].is_label:
        raise ModelError(f"`{operands[0]}` and `{operands[1]}` can never be equal: only one holds numbers.")
    return Ufunc(ufunc, operands)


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
