"""Parameters: numbers that can change between solves."""

import operator
from collections.abc import Callable, Collection, Mapping
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mcot_cvx.errors import ModelError
from mcot_cvx.model.data import Array, Data, as_numbers
from mcot_cvx.model.evaluation import evaluate
from mcot_cvx.model.expressions import Deferred, Expr, elementwise, join_indexes
from mcot_cvx.model.labels import labelled
from mcot_cvx.model.printing import Text
from mcot_cvx.model.tree import Node, fold, walk

Value: TypeAlias = float | Array | pd.Series | pd.DataFrame
Values: TypeAlias = Mapping[str, Value | None]  # by the name of the Parameter

_ARITHMETIC: dict[np.ufunc, tuple[Callable[[Value, Value], Value], str]] = {
    np.add: (operator.add, "+"),
    np.subtract: (operator.sub, "-"),
    np.multiply: (operator.mul, "*"),
    np.divide: (operator.truediv, "/"),
    np.power: (operator.pow, "**"),
}


def _combined(ufunc: np.ufunc, *operands: object) -> object:
    """Arithmetic on data stays a `Quantity`, which can bound a moment. Anything else is an expression."""
    if any(getattr(operand, "outranks_quantities", False) for operand in operands):
        return NotImplemented
    if ufunc not in _ARITHMETIC or any(isinstance(operand, Expr) and not operand.is_known for operand in operands):
        return elementwise(ufunc, *operands)
    return Formula(*_ARITHMETIC[ufunc], [each if isinstance(each, Quantity) else Fixed(each) for each in operands])


def _operator(ufunc: np.ufunc, reflected: bool = False) -> Callable[["Quantity", object], Any]:
    return lambda self, other: _combined(ufunc, other, self) if reflected else _combined(ufunc, self, other)


def _comparison(ufunc: np.ufunc) -> Callable[["Quantity", object], Any]:
    """Between two Parameters `==` is identity, so that a list of them can be searched."""
    kinds = (Expr, Real, np.ndarray, pd.Series, *(() if ufunc in (np.equal, np.not_equal) else (Deferred,)))
    return lambda self, other: elementwise(ufunc, self, other) if isinstance(other, kinds) else NotImplemented


class Quantity(Deferred):
    """Arithmetic on Parameters and data. It takes on indexes when it meets a moment or an expression."""

    __add__, __radd__ = _operator(np.add), _operator(np.add, True)
    __sub__, __rsub__ = _operator(np.subtract), _operator(np.subtract, True)
    __mul__, __rmul__ = _operator(np.multiply), _operator(np.multiply, True)
    __truediv__, __rtruediv__ = _operator(np.divide), _operator(np.divide, True)
    __pow__, __rpow__ = _operator(np.power), _operator(np.power, True)
    __matmul__, __rmatmul__ = _operator(np.matmul), _operator(np.matmul, True)
    __le__, __lt__ = _comparison(np.less_equal), _comparison(np.less)
    __ge__, __gt__ = _comparison(np.greater_equal), _comparison(np.greater)
    __eq__, __ne__ = _comparison(np.equal), _comparison(np.not_equal)  # type: ignore[assignment]
    __hash__ = object.__hash__

    def __neg__(self) -> "Quantity":
        return -1 * self

    def __abs__(self) -> Expr:
        return elementwise(np.absolute, self)

    def __array_function__(self, function: Callable[..., object], types: Collection[type], *call: Any) -> object:
        if not all(issubclass(kind, Quantity | np.ndarray) for kind in types):
            return NotImplemented  # an expression or a moment among the arguments answers
        # NumPy takes it for one number, so the mean of an array would be that array. Helpers ask `ndim` of any bound.
        if function is np.ndim or not any(np.ndim(each.value) for each in parameters_of(self)):
            return np.empty(0).__array_function__(function, (np.ndarray,), *call)
        raise ModelError(
            f"numpy.{function.__name__} does not take the Parameter `{self}`, whose value can change. Apply it to the "
            f"numbers before you set them, or work on the expression mcot_cvx.array({self}, index)."
        )

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: object, **options: object) -> object:
        return _combined(ufunc, *inputs) if method == "__call__" and not options else NotImplemented


class Parameter(Quantity):
    """Numbers that can change between solves: in a bound, a cost, a feature, `allowed` or `reference`.

    Assign to `value`, or pass `parameters={"name": value}` to `Problem.solve` for one solve. A new bound reuses the
    lowered problem. A new value anywhere else lowers it again. Either way the solve starts from the last multipliers.

    Parameters
    ----------
    name
        Unique within a problem.
    value
        A number, an array or a labelled Series; it is copied. It may be left out until the solve. An array is
        matched to the indexes of what it is combined with, or to those given in `array` or `matrix`.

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


class Fixed(Quantity):
    value: Value

    def __init__(self, value: object) -> None:
        super().__init__()
        if isinstance(value, Expr):
            self._set(indexes=value.indexes)
            value = labelled(evaluate(value), value.indexes)
        self._set(value=read_value(value, "The operand of a Parameter"))

    def text(self, *parts: Text) -> Text:
        return Text(f"{self.value:g}" if np.ndim(self.value) == 0 else f"array{np.shape(self.value)}")


class Formula(Quantity):
    function: Callable[[Value, Value], Value]
    sign: str

    def __init__(self, function: Callable[[Value, Value], Value], sign: str, operands: list[Quantity]) -> None:
        super().__init__(operands)
        self._set(function=function, sign=sign, indexes=join_indexes(operand.indexes for operand in operands))

    def text(self, *parts: Text) -> Text:
        return Text(f"({f' {self.sign} '.join(part.text for part in parts)})")


def read_value(value: object, what: str) -> Value:
    """A float64 copy that keeps any labels."""
    value = pd.Series(value) if isinstance(value, dict) else value
    numbers = as_numbers(value, what)
    if np.isnan(numbers).any():
        raise ModelError(f"{what} holds NaN. For no bound, use infinity.")
    if isinstance(value, pd.Series | pd.DataFrame):
        return type(value)(numbers, *value.axes, copy=True)
    return numbers if numbers.ndim else numbers[()]


def is_equal(first: Value | None, second: Value | None) -> bool:
    """In numbers and in labels."""
    if isinstance(first, pd.Series | pd.DataFrame):
        return first.equals(second)
    return type(first) is type(second) and np.array_equal(np.asarray(first), np.asarray(second))


def parameters_of(*quantities: Node) -> list[Parameter]:
    return [node for node in walk(*quantities) if isinstance(node, Parameter)]


def quantity_value(quantity: Deferred, values: Values, default: float | None = None) -> Value:
    """`values` overrides the Parameters' own, and `default` stands in for those that have none."""

    def rule(node: Parameter | Fixed | Formula, *operands: Value) -> Value:
        if isinstance(node, Formula):
            try:
                return node.function(*operands)
            except ValueError as error:
                raise ModelError(f"The shapes in `{node}` do not fit together: {error}") from error
        value = values.get(node.name, node.value) if isinstance(node, Parameter) else node.value
        if value is None and default is None:
            raise ModelError(f"Parameter {repr(node)!r} has no value; set its .value or pass parameters=.")
        return default if value is None else value

    with np.errstate(all="ignore"):
        return fold(quantity, rule)
