"""Symbols."""

import inspect
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, NoReturn

import numpy as np
import pandas as pd

from mcot_cvx.errors import ModelError
from mcot_cvx.model.data import Array, listing, plain, positions_of
from mcot_cvx.model.labels import Axis
from mcot_cvx.model.tree import Node, fold

_LONGEST = 400  # characters
_COMPARE, _OR, _XOR, _AND, _SHIFT, _SUM, _PRODUCT, _UNARY, _POWER, _ATOM = range(10)
_INFIX = {
    "less": ("<", _COMPARE),
    "less_equal": ("<=", _COMPARE),
    "greater": (">", _COMPARE),
    "greater_equal": (">=", _COMPARE),
    "equal": ("==", _COMPARE),
    "not_equal": ("!=", _COMPARE),
    "logical_or": ("|", _OR),
    "logical_xor": ("^", _XOR),
    "logical_and": ("&", _AND),
    "bitwise_or": ("|", _OR),
    "bitwise_xor": ("^", _XOR),
    "bitwise_and": ("&", _AND),
    "left_shift": ("<<", _SHIFT),
    "right_shift": (">>", _SHIFT),
    "add": ("+", _SUM),
    "subtract": ("-", _SUM),
    "multiply": ("*", _PRODUCT),
    "divide": ("/", _PRODUCT),
    "floor_divide": ("//", _PRODUCT),
    "remainder": ("%", _PRODUCT),
    "power": ("**", _POWER),
}
_PREFIX = {"negative": "-", "positive": "+", "logical_not": "~", "invert": "~"}


class Text(NamedTuple):
    text: str
    binding: int = _ATOM

    def inside(self, binding: int) -> str:
        return self.text if self.binding >= binding else f"({self.text})"

    def followed_by(self, suffix: str) -> "Text":
        return Text(self.inside(_ATOM) + suffix)

    def shortened(self) -> "Text":
        if len(self.text) <= _LONGEST:
            return self
        return Text(f"{self.text[: _LONGEST // 2]} ... {self.text[-_LONGEST // 4 :]}", self.binding)


class Symbol(Node):
    """A node that users hold. It prints as mathematics."""

    def text(self, *parts: Text) -> Text:
        """This node, given the text of its children."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return fold(self, lambda node, *parts: node.text(*parts).shortened()).text


def data_text(values: Array) -> Text:
    if values.ndim:
        return Text(f"array{list(values.shape)}")
    value = plain(values[()])
    if not isinstance(value, int | float):
        return Text(repr(value))
    return Text(str(value) if isinstance(value, int) else f"{value:.12g}", _UNARY if value < 0 else _ATOM)


def call_text(name: str, *parts: Text) -> Text:
    return Text(f"{name}({', '.join(part.text for part in parts)})")


def ufunc_text(name: str, *parts: Text) -> Text:
    """With the operator's sign, if Python has one."""
    if name in _PREFIX:
        return Text(_PREFIX[name] + parts[0].inside(_UNARY), _UNARY)
    if name not in _INFIX:
        return call_text("abs" if name == "absolute" else name, *parts)
    (sign, binding), (left, right) = _INFIX[name], parts
    tight = binding in (_COMPARE, _POWER)  # neither groups from the left
    return Text(f"{left.inside(binding + tight)} {sign} {right.inside(binding + 1)}", binding)


def sum_text(left: Text, right: Text) -> Text:
    """A negated term is shown subtracted."""
    return Text(f"{left.text} - {right.text[1:]}", _SUM) if right.binding == _UNARY else ufunc_text("add", left, right)


def negation_text(operand: Text) -> Text:
    return Text("-" + operand.inside(_POWER), _UNARY)


def selection_text(operand: Text, index: Axis, positions: Array) -> Text:
    labels = index.labels[np.atleast_1d(positions)]
    chosen = f"[{listing(labels, 3)}]" if positions.ndim else listing(labels)
    return operand.followed_by(f".sel({index.name}={chosen})")


def opaque(symbol: object) -> Array:
    """An array of one object, which tells NumPy and SciPy that the symbol is no data."""
    return np.array(_NotANumber(symbol))


@dataclass(frozen=True)
class _NotANumber:
    """CVXPY takes a symbol for a constant, and makes floats of its array. That is where it is told."""

    symbol: object

    def __float__(self) -> NoReturn:
        raise ModelError(
            f"CVXPY cannot take `{self.symbol}`, nor can anything else that needs numbers. For sums and other affine "
            "operations use its own methods or NumPy's functions. For a convex function of a moment write "
            "Penalty(moment, lambda m: cp.sum_squares(m)) or Convex(moment, lambda m: [cp.norm(m) <= 1])."
        )


def labels_of_pandas_product() -> pd.Index | None:
    """For `__array__`: the labels that `series @ symbol` or `frame @ symbol` sums over, if that is what calls it.

    Unlike its other operators, pandas's `@` never defers to the right operand, and passes it nothing. The caller's
    frame is the only place where its labels can be seen, and without them the product would go by position.
    """
    caller = inspect.currentframe().f_back.f_back  # type: ignore[union-attr]
    left = caller.f_locals.get("self") if caller is not None and caller.f_code.co_name == "dot" else None
    return left.axes[-1] if isinstance(left, pd.Series | pd.DataFrame) else None


def in_pandas_order(members: Sequence[object], labels: pd.Index, theirs: pd.Index, symbol: object) -> Array:
    """The members of a symbol, each at the place of its label among those of the left side of `@`."""
    ordered = np.zeros(len(theirs), dtype=object)
    for member, place in zip(members, positions_of(labels, theirs, "The left side of @", f"`{symbol}`"), strict=True):
        ordered[place] = member
    return ordered
