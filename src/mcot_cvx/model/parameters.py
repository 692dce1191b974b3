"""Parameters: numbers that can change between solves.

A Parameter has no algebra of its own. With plain data it makes a `Formula`, which is the very Python or NumPy call,
put off until the value is known. With an expression it makes an expression, which `filled` builds anew on the value.
"""

import operator
from collections.abc import Callable, Collection, Mapping, Sequence
from copy import deepcopy
from typing import Any, TypeAlias, cast

import numpy as np
import pandas as pd

from mcot_cvx.arrow import from_arrow
from mcot_cvx.errors import ModelError
from mcot_cvx.model.data import Array, Data, Foreign, as_values, is_sparse
from mcot_cvx.model.expressions import Deferred, Expr, Placeholder, constant, is_moment, read_matrix
from mcot_cvx.model.labels import shape_of
from mcot_cvx.model.symbols import Text, data_text, ufunc_text
from mcot_cvx.model.tree import Node, fold, leaves_of, walk, with_arguments

Value: TypeAlias = float | Array | pd.Series | pd.DataFrame
Values: TypeAlias = Mapping[str, Value | None]  # by the name of the Parameter

_NEED_AXES = {"item", "matmul", "reshape"}  # so a single number cannot stand in for their operand


def _defers_to(operand: object) -> bool:
    """An expression or a moment decides what the result is."""
    return isinstance(operand, Expr) or is_moment(operand)


def _operators(function: Callable[..., object], name: str) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """A binary operator and its reflection. `name` is NumPy's, for printing."""

    def forward(self: "Quantity", other: object) -> object:
        return NotImplemented if _defers_to(other) else Formula(function, name, (self, _operand(other)))

    def reflected(self: "Quantity", other: object) -> object:
        return NotImplemented if _defers_to(other) else Formula(function, name, (_operand(other), self))

    return forward, reflected


def _comparison(function: Callable[..., object], name: str) -> Callable[..., Any]:
    def method(self: "Quantity", other: object) -> object:
        is_data = pd.api.types.is_list_like(other) or (pd.api.types.is_scalar(other) and other is not None)
        if _defers_to(other) or not (is_data or isinstance(other, Quantity)):
            return NotImplemented
        return Formula(function, name, (self, _operand(other)))

    return method


class Quantity(Deferred):
    """A Parameter, or a function of Parameters and data. It takes on indexes from a moment or an expression."""

    __add__, __radd__ = _operators(operator.add, "add")
    __sub__, __rsub__ = _operators(operator.sub, "subtract")
    __mul__, __rmul__ = _operators(operator.mul, "multiply")
    __truediv__, __rtruediv__ = _operators(operator.truediv, "divide")
    __floordiv__, __rfloordiv__ = _operators(operator.floordiv, "floor_divide")
    __mod__, __rmod__ = _operators(operator.mod, "remainder")
    __pow__, __rpow__ = _operators(operator.pow, "power")
    __matmul__, __rmatmul__ = _operators(operator.matmul, "matmul")
    __and__, __rand__ = _operators(operator.and_, "logical_and")
    __or__, __ror__ = _operators(operator.or_, "logical_or")
    __xor__, __rxor__ = _operators(operator.xor, "logical_xor")
    __le__ = _comparison(operator.le, "less_equal")
    __lt__ = _comparison(operator.lt, "less")
    __ge__ = _comparison(operator.ge, "greater_equal")
    __gt__ = _comparison(operator.gt, "greater")
    __eq__ = _comparison(operator.eq, "equal")
    __ne__ = _comparison(operator.ne, "not_equal")
    __hash__ = object.__hash__

    __iter__ = None  # or Python would iterate by __getitem__, for ever

    def _shape(self) -> tuple[int, ...]:
        return np.shape(quantity_value(self, {}, default=1.0))

    def __getitem__(self, part: object) -> "Quantity":
        if _defers_to(part):
            raise ModelError(f"To run `{self}` along an index, write mcot_cvx.array({self}, index).")
        return Formula(operator.getitem, "item", (self, part))

    @property
    def T(self) -> "Quantity":
        """The transpose."""
        return Formula(np.transpose, "transpose", (self,))

    def __neg__(self) -> "Quantity":
        return Formula(operator.neg, "negative", (self,))

    def __pos__(self) -> "Quantity":
        return self

    def __abs__(self) -> "Quantity":
        return Formula(abs, "absolute", (self,))

    def __invert__(self) -> "Quantity":
        return Formula(np.invert, "logical_not", (self,))  # Python's own ~True is -2

    def __array_function__(
        self,
        function: Callable[..., object],
        types: Collection[type],
        arguments: Sequence[object],
        options: dict[str, object],
    ) -> object:
        if any(map(_defers_to, leaves_of((arguments, options)))):
            return NotImplemented
        if function is np.ndim:  # which helpers ask of any bound
            return 0
        if function in (np.shape, np.size):
            return function(quantity_value(self, {}, default=1.0), *arguments[1:], **options)  # type: ignore[arg-type]
        return Formula(function, function.__name__, arguments, options)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: object, **options: object) -> object:
        if method != "__call__" or options or any(map(_defers_to, inputs)):
            return NotImplemented
        return Formula(ufunc, ufunc.__name__, [_operand(each) for each in inputs])


class Parameter(Quantity):
    """Numbers that can change between solves: in a bound, a cost, a feature, `allowed` or `reference`.

    Assign to `value`, or pass `parameters={"name": value}` to `Problem.solve` for one solve. Only what reads a changed
    Parameter is lowered again: nothing for a bound, the cost alone for a cost, and everything for a feature. The solve
    starts from the last multipliers.

    Parameters
    ----------
    name
        Unique within a problem.
    value
        A number, a label such as a date, an array or a labelled Series; it is copied, with its dtype. It may be left
        out until the solve. The Parameter means what this value would mean in its place.

    Examples
    --------
    >>> x, y, rate = mc.Source({"p": [1.0]}), mc.Choice({"p": [0.0, 1.0]}), mc.Parameter("rate", 0.25)
    >>> problem = mc.Problem(x, y, cost=(x.p - y.p) ** 2 + rate * y.p, epsilon=0)
    >>> round(problem.solve().value, 6), round(problem.solve(parameters={"rate": 3}).value, 6)
    (0.25, 1.0)
    """

    name: str
    value: Any

    def __init__(self, name: str, value: Data | None = None) -> None:
        if not isinstance(name, str):
            raise ModelError(f"A Parameter takes a name and then a value, as in Parameter('cap', {name!r}).")
        super().__init__()
        self._set(name=name)
        self.value = value

    def __setattr__(self, name: str, value: object) -> None:
        if name != "value":
            super().__setattr__(name, value)
        self._set(value=None if value is None else read_value(value, f"Parameter {self.name!r}"))

    def text(self, *parts: Text) -> Text:
        return Text(self.name)


class Formula(Quantity):
    """A call with Parameters or other Formulas among its arguments. Those are its children."""

    function: Callable[..., object]
    name: str
    arguments: list[object]
    options: dict[str, object]

    def __init__(
        self,
        function: Callable[..., object],
        name: str,
        arguments: Sequence[object],
        options: dict[str, object] | None = None,
    ) -> None:
        options = options or {}
        super().__init__(leaf for leaf in leaves_of((arguments, options)) if isinstance(leaf, Quantity))
        # Data is copied, so that no later edit reaches it.
        arguments, options = with_arguments(
            arguments, options, lambda leaf: _Child if isinstance(leaf, Quantity) else deepcopy(leaf)
        )
        self._set(function=function, name=name, arguments=arguments, options=options)

    def given(self, children: Sequence[object]) -> tuple[list[object], dict[str, object]]:
        """The arguments and the options, with these in place of the children."""
        given = iter(children)
        return with_arguments(self.arguments, self.options, lambda leaf: next(given) if leaf is _Child else leaf)

    def call(self, values: Sequence[Value]) -> Value:
        arguments, options = self.given(values)
        try:
            return cast(Value, self.function(*arguments, **options))
        except (ArithmeticError, TypeError, ValueError, LookupError) as error:
            raise ModelError(f"`{self}` fails on the values of its Parameters: {error}") from error

    def __bool__(self) -> bool:
        """A Parameter is not itself a number, so `==` is identity here, and a list can be searched for one."""
        if self.name in ("equal", "not_equal"):
            is_same = len(self.children) == 2 and self.children[0] is self.children[1]
            return is_same == (self.name == "equal")
        raise ModelError(f"`{self}` has no truth value before the solve. Use mcot_cvx.where, np.minimum or np.maximum.")

    def text(self, *parts: Text) -> Text:
        arguments, options = self.given(parts)
        shown = [_argument_text(each) for each in arguments]
        if self.function is operator.getitem:
            axes = arguments[1] if isinstance(arguments[1], tuple) else arguments[1:]
            return shown[0].followed_by(f"[{', '.join(_argument_text(each).text for each in axes)}]")
        if self.function is np.transpose and len(shown) == 1 and not options:
            return shown[0].followed_by(".T")
        shown += [Text(f"{name}={_argument_text(value).text}") for name, value in options.items()]
        return ufunc_text(self.name, *shown)


class Factor(Placeholder):
    """A Parameter beside `@`. Its value has exactly these axes, and is never broadcast."""


class _Child:
    """Marks the place of a Formula's child among its arguments."""


def _operand(value: object) -> object:
    return value if isinstance(value, Quantity) else read_value(value, "The operand of a Parameter")


def _argument_text(argument: object) -> Text:
    if isinstance(argument, Text):
        return argument
    if argument is Ellipsis:
        return Text("...")
    if isinstance(argument, slice):
        ends = ["" if end is None else str(end) for end in (argument.start, argument.stop, argument.step)]
        return Text(":".join(ends).removesuffix(":"))
    if isinstance(argument, list | tuple):
        return Text(f"[{', '.join(_argument_text(each).text for each in argument)}]")
    return data_text(np.asarray(argument))


def read_value(value: object, what: str) -> Value:
    """A copy that keeps its type, its dtype and its labels. A list becomes an array, and a dict a Series."""
    value = from_arrow(value)
    if isinstance(value, dict):
        value = pd.Series(value)
    is_plain = type(value) is np.ndarray and value.dtype.kind in "biuf"
    values = cast(Array, value) if is_plain else as_values(_entries(value)[-1] if is_sparse(value) else value, what)
    if np.count_nonzero(np.isnan(values) if is_plain else pd.isna(values)):
        raise ModelError(f"{what} holds NaN. For no bound, use infinity.")
    if not is_plain:
        if pd.api.types.is_scalar(value):
            return cast(Value, value)
        is_extension = isinstance(value, pd.Index | pd.api.extensions.ExtensionArray)
        if hasattr(value, "axes") or hasattr(value, "coords") or is_sparse(value) or is_extension:
            return cast(Value, deepcopy(value))
    array = np.array(value)
    if array.dtype.kind in "US":  # NumPy would turn a number among strings into text
        array = np.array(value, dtype=object)
    array.flags.writeable = False
    return array if array.ndim else array[()]


def is_equal(first: Value | None, second: Value | None) -> bool:
    """In numbers, in dtype and in labels."""
    if type(first) is not type(second) or getattr(first, "dtype", None) != getattr(second, "dtype", None):
        return False
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        return first.shape == second.shape and not np.count_nonzero(first != second)
    if is_sparse(first):
        return all(np.array_equal(a, b) for a, b in zip(_entries(first), _entries(second), strict=True))
    if isinstance(first, pd.Series | pd.DataFrame):
        return first.equals(second) and _axis_names(first) == _axis_names(second)
    if first is not None and hasattr(first, "identical"):  # an xarray DataArray
        return first.identical(second)
    return np.array_equal(np.asarray(first), np.asarray(second))


def _entries(matrix: Foreign) -> tuple[Array, ...]:
    listed = matrix.tocoo()
    return listed.shape, *listed.coords, listed.data


def _axis_names(data: Foreign) -> list[object]:
    return [axis.names for axis in data.axes]


def parameters_of(*quantities: Node) -> list[Parameter]:
    return [node for node in walk(*quantities) if isinstance(node, Parameter)]


def has_value(quantity: Deferred) -> bool:
    return all(parameter.value is not None for parameter in parameters_of(quantity))


def quantity_value(quantity: Deferred, values: Values, default: float | None = None) -> Value:
    """`values` overrides the Parameters' own, and `default` stands in for those that have none."""

    def rule(node: Parameter | Formula, *operands: Value) -> Value:
        if isinstance(node, Formula):
            if default is not None and node.name in _NEED_AXES and not has_value(node):
                return default
            return node.call(operands)
        value = values.get(node.name, node.value)
        if value is None and default is None:
            raise ModelError(f"Parameter {node.name!r} has no value; set its .value or pass parameters=.")
        return default if value is None else value

    if isinstance(quantity, Parameter):
        return rule(quantity)
    with np.errstate(all="ignore"):
        return fold(quantity, rule)


def parameters_inside(*expressions: Expr) -> list[Parameter]:
    nodes = walk(*expressions, is_leaf=lambda node: not node.has_parameter)
    return parameters_of(*(node.quantity for node in nodes if isinstance(node, Placeholder)))


def filled(expression: Expr, values: Values, default: float | None = None) -> Expr:
    """The expression as it would have been built on the Parameters' values. See `quantity_value` for the arguments."""

    def fill(node: Expr, *children: Expr) -> Expr:
        if isinstance(node, Placeholder):
            value = quantity_value(node.quantity, values, default)
            if isinstance(node, Factor) and default is None:
                _require_axes(node, value)
            return _in_place_of(node, value)
        return node.rebuilt(children) if children else node

    return fold(expression, fill, is_leaf=lambda node: not node.has_parameter)


def _require_axes(node: Factor, value: Value) -> None:
    shape = shape_of(node.indexes)
    if np.shape(value) != shape and not (isinstance(value, pd.Series) and len(shape) == 1):
        raise ModelError(
            f"`{node}` has shape {np.shape(value)}, but its product with @ was declared for shape {shape}. "
            "For another shape, give the Parameter such a value before you write the product."
        )


def _in_place_of(node: Placeholder, value: Value) -> Expr:
    """The leaf that this value would have made where the Parameter stands."""
    what = f"`{node}`"
    if node.source is not None and node.choice is not None:
        if not np.ndim(value):
            value = np.full((len(node.source), len(node.choice), *shape_of(node.indexes)), value)
        return read_matrix(value, node.source, node.choice, node.indexes[: np.ndim(value) - 2], what)
    if node.is_operand and not np.ndim(value):
        return constant(value, (), what)
    if np.size(value) > 1 and not node.indexes:
        raise ModelError(
            f"{what} has shape {np.shape(value)}, but stands beside nothing that ranges over an index. Write "
            f"mcot_cvx.array({node}, index) or mcot_cvx.matrix({node}, x, y)."
        )
    return constant(value, node.indexes, what)
