"""Parameters: bounds whose values can change between solves."""

import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mcot_cvx.errors import ModelError
from mcot_cvx.model.data import as_numbers
from mcot_cvx.model.evaluation import evaluate
from mcot_cvx.model.expressions import Expr
from mcot_cvx.model.labels import labelled
from mcot_cvx.model.tree import Node, fold


def _operator(function: Callable[[Any, Any], Any], sign: str, reflected: bool = False) -> Callable[..., Any]:
    def method(self: "Quantity", other: Any) -> Any:
        if getattr(other, "outranks_quantities", False):
            return NotImplemented
        pair = (self, other if isinstance(other, Quantity) else Fixed(other))
        return Formula(function, sign, pair[::-1] if reflected else pair)

    return method


class Quantity(Node):
    """Arithmetic on Parameters and data. It takes on indexes when it meets a moment."""

    outranks_expressions = True
    __array_ufunc__ = None

    __add__, __radd__ = _operator(operator.add, "+"), _operator(operator.add, "+", True)
    __sub__, __rsub__ = _operator(operator.sub, "-"), _operator(operator.sub, "-", True)
    __mul__, __rmul__ = _operator(operator.mul, "*"), _operator(operator.mul, "*", True)
    __truediv__, __rtruediv__ = _operator(operator.truediv, "/"), _operator(operator.truediv, "/", True)
    __pow__ = _operator(operator.pow, "**")

    def __neg__(self) -> "Quantity":
        return -1 * self

    def _compare(self, other: Any) -> Any:
        if isinstance(other, Expr):
            raise ModelError(f"`{self}` can bound a moment, but cannot be compared with the expression `{other}`.")
        return NotImplemented

    __le__ = __lt__ = __ge__ = __gt__ = __eq__ = _compare
    __hash__ = object.__hash__


class Parameter(Quantity):
    """A bound that can change without lowering the problem again.

    Assign to `value`, or pass `parameters={"name": value}` to `Problem.solve` for one solve.

    Parameters
    ----------
    name
        Unique within a problem.
    value
        A number, an array or a labelled Series; it is copied. It may be left out until the solve.
    """

    name: str
    value: Any

    def __init__(self, name: str, value: Any = None) -> None:
        if not isinstance(name, str):
            raise ModelError(f"A Parameter takes a name and then a value, as in Parameter('cap', {name!r}).")
        super().__init__()
        self._set(name=name)
        self.value = value

    def __setattr__(self, name: str, value: Any) -> None:
        if name != "value":
            super().__setattr__(name, value)
        self._set(value=None if value is None else read_value(value, f"Parameter {self.name!r}"))

    def __repr__(self) -> str:
        return self.name


class Fixed(Quantity):
    value: Any

    def __init__(self, value: Any) -> None:
        super().__init__()
        if isinstance(value, Expr):
            if value.source is not None or value.choice is not None:
                raise ModelError(
                    f"A Parameter cannot be combined with `{value}`: it may change a bound, but not a cost or "
                    "a feature. Declare a new Problem for each value instead."
                )
            value = labelled(evaluate(value), value.indexes)
        self._set(value=read_value(value, "The operand of a Parameter"))

    def __repr__(self) -> str:
        return f"{self.value:g}" if np.ndim(self.value) == 0 else f"array{np.shape(self.value)}"


class Formula(Quantity):
    function: Callable[[Any, Any], Any]
    sign: str

    def __init__(self, function: Callable[[Any, Any], Any], sign: str, operands: tuple[Quantity, ...]) -> None:
        super().__init__(operands)
        self._set(function=function, sign=sign)

    def __repr__(self) -> str:
        return fold(self, lambda node, *parts: f"({f' {node.sign} '.join(parts)[:400]})" if parts else repr(node))


def read_value(value: Any, what: str) -> Any:
    """A float64 copy that keeps any labels."""
    value = pd.Series(value) if isinstance(value, dict) else value
    numbers = as_numbers(value, what)
    if np.isnan(numbers).any():
        raise ModelError(f"{what} holds NaN. For no bound, use infinity.")
    if isinstance(value, pd.Series | pd.DataFrame):
        return type(value)(numbers, *value.axes, copy=True)
    return numbers if numbers.ndim else numbers[()]


def quantity_value(quantity: Quantity, values: Mapping[str, Any]) -> Any:
    """The quantity's value; `values` overrides the Parameters' own, by name."""

    def rule(node: Any, *operands: Any) -> Any:
        if operands:
            try:
                return node.function(*operands)
            except ValueError as error:
                raise ModelError(f"The shapes in `{node}` do not fit together: {error}") from error
        value = values.get(node.name, node.value) if isinstance(node, Parameter) else node.value
        if value is None:
            raise ModelError(f"Parameter {node.name!r} has no value; set its .value or pass parameters=.")
        return value

    with np.errstate(all="ignore"):
        return fold(quantity, rule)
