"""What expressions, moments and Parameters share: they print as mathematics, and refuse to be taken for data."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, NoReturn

import numpy as np

from mcot_cvx.errors import ModelError
from mcot_cvx.model.data import Array, listing, plain
from mcot_cvx.model.labels import Axis, shape_of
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
    "matmul": ("@", _PRODUCT),
    "divide": ("/", _PRODUCT),
    "floor_divide": ("//", _PRODUCT),
    "remainder": ("%", _PRODUCT),
    "power": ("**", _POWER),
}
_PREFIX = {"negative": "-", "positive": "+", "logical_not": "~", "invert": "~"}


class Text(NamedTuple):
    """A formula, and how tightly its outermost operator binds."""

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
    """A node that users hold."""

    def text(self, *parts: Text) -> Text:
        """This node, given the text of its children."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return text_of(self).text

    def _shape(self) -> tuple[int, ...]:
        return shape_of(getattr(self, "indexes", ()))

    if not TYPE_CHECKING:  # which would take a symbol for data, and so mistake the type of `array @ moment`

        def __array__(self, dtype: object = None, copy: object = None) -> Array:
            return np.broadcast_to(np.array(_NotANumber(self)), self._shape()).view(_NotAnArray)

        def __float__(self) -> float:
            return float(_NotANumber(self))


class _NotAnArray(np.ndarray):
    """SciPy leaves `sparse @ symbol` to the symbol only if its array is of objects and has no dimensions.

    pandas never does. It needs an array of the right length before it multiplies the entries, which then refuse.
    """

    ndim = 0  # type: ignore[assignment]


@dataclass(frozen=True)
class _NotANumber:
    """The entries of a symbol's array. They tell the user what to write when a library computes with them."""

    symbol: Symbol

    def __float__(self) -> NoReturn:
        raise ModelError(
            f"CVXPY cannot take `{self.symbol}`, nor can anything else that needs numbers, such as the math module. "
            "Use its own methods or NumPy's functions. For a convex function of a moment write "
            "Penalty(moment, lambda m: cp.sum_squares(m)) or Convex(moment, lambda m: [cp.norm(m) <= 1])."
        )

    def __rmul__(self, other: object) -> NoReturn:
        raise self._refusal

    @cached_property
    def _refusal(self) -> ModelError:
        """Made once: `np.dot` goes on to other entries with the error pending, when nothing more can be called."""
        return ModelError(
            f"`{self.symbol}` was taken for an array. pandas does so on the right of its `@`, and keeps its labels to "
            "itself: write np.dot(series, m), m @ series or np.dot(frame, m), which match by label. "
            "For a list of families, use sum() or mcot_cvx.stack."
        )

    __mul__ = __add__ = __radd__ = __rmul__


def text_of(symbol: Symbol) -> Text:
    return fold(symbol, lambda node, *parts: node.text(*parts).shortened())


def data_text(values: Array) -> Text:
    if values.ndim:
        return Text(f"array{list(values.shape)}")
    value = plain(values[()])
    if not isinstance(value, int | float):
        return Text(repr(value))
    digits = str(value) if isinstance(value, int) else f"{value:.12g}"
    return Text(digits, _UNARY if value < 0 else _ATOM)


def call_text(name: str, *parts: Text) -> Text:
    return Text(f"{name}({', '.join(part.text for part in parts)})")


def ufunc_text(name: str, *parts: Text) -> Text:
    """With the operator's sign, if Python has one."""
    if name in _PREFIX:
        return Text(_PREFIX[name] + parts[0].inside(_UNARY), _UNARY)
    if name not in _INFIX:
        return call_text("abs" if name == "absolute" else name, *parts)
    sign, binding = _INFIX[name]
    left, right = parts
    left_binding = binding + 1 if binding in (_COMPARE, _POWER) else binding  # neither groups from the left
    return Text(f"{left.inside(left_binding)} {sign} {right.inside(binding + 1)}", binding)


def sum_text(left: Text, right: Text) -> Text:
    """A negated term is shown subtracted."""
    return Text(f"{left.text} - {right.text[1:]}", _SUM) if right.binding == _UNARY else ufunc_text("add", left, right)


def negation_text(operand: Text) -> Text:
    return Text("-" + operand.inside(_POWER), _UNARY)


def selection_text(operand: Text, index: Axis, positions: Array) -> Text:
    labels = index.labels[np.atleast_1d(positions)]
    chosen = f"[{listing(labels, 3)}]" if positions.ndim else listing(labels)
    return operand.followed_by(f".sel({index.name}={chosen})")
