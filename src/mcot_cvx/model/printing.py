"""Expressions and moments as readable mathematics."""

from typing import NamedTuple

import numpy as np

from mcot_cvx.model.data import Array, listing, plain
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
