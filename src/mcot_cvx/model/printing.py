"""Expressions and moments as readable mathematics."""

from typing import Any, NamedTuple

import numpy as np

from mcot_cvx.model import expressions, moments
from mcot_cvx.model.data import listing, plain
from mcot_cvx.model.parameters import Quantity
from mcot_cvx.model.tree import fold

_LONGEST = 400
_COMPARE, _OR, _XOR, _AND, _SUM, _PRODUCT, _UNARY, _POWER, _ATOM = range(9)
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
    "add": ("+", _SUM),
    "subtract": ("-", _SUM),
    "multiply": ("*", _PRODUCT),
    "divide": ("/", _PRODUCT),
    "floor_divide": ("//", _PRODUCT),
    "remainder": ("%", _PRODUCT),
    "power": ("**", _POWER),
}
_PREFIX = {"negative": "-", "positive": "+", "logical_not": "~"}


class _Text(NamedTuple):
    text: str
    binding: int = _ATOM

    def inside(self, binding: int) -> str:
        return self.text if self.binding >= binding else f"({self.text})"

    def shortened(self) -> "_Text":
        if len(self.text) <= _LONGEST:
            return self
        return _Text(f"{self.text[: _LONGEST // 2]} ... {self.text[-_LONGEST // 4 :]}", self.binding)


def expression_text(expression: expressions.Expr) -> str:
    return fold(expression, lambda node, *parts: _expression(node, *parts).shortened()).text


def moment_text(moment: moments.Moment) -> str:
    return fold(moment, lambda node, *parts: _moment(node, *parts).shortened()).text


def operand_text(value: Any) -> str:
    if isinstance(value, expressions.Expr | moments.Moment | Quantity):
        return repr(value)
    return _data(np.asarray(value)).text


def _data(values: Any) -> _Text:
    if values.ndim:
        return _Text(f"array{list(values.shape)}")
    value = plain(values[()])
    if not isinstance(value, int | float):
        return _Text(repr(value))
    return _Text(f"{value:.12g}", _UNARY if value < 0 else _ATOM)


def _infix(name: str, left: _Text, right: _Text) -> _Text:
    sign, binding = _INFIX[name]
    tight = binding in (_COMPARE, _POWER)  # neither groups from the left
    return _Text(f"{left.inside(binding + tight)} {sign} {right.inside(binding + 1)}", binding)


def _selection(operand: _Text, index: expressions.Index, positions: Any) -> _Text:
    labels = index.labels[np.atleast_1d(positions)]
    chosen = f"[{listing(labels, 3)}]" if positions.ndim else listing(labels)
    return _Text(f"{operand.inside(_ATOM)}.sel({index.name}={chosen})")


def _expression(node: Any, *parts: _Text) -> _Text:
    if isinstance(node, expressions.Index):
        return _Text(node.name)
    if isinstance(node, expressions.Column):
        plain_name = isinstance(node.name, str) and node.name.isidentifier()
        return _Text(f"{node.table.symbol}.{node.name}" if plain_name else f"{node.table.symbol}[{node.name!r}]")
    if isinstance(node, expressions.Constant):
        return _Text(f"array[{', '.join(i.name for i in node.indexes)}]") if node.indexes else _data(node.values)
    if isinstance(node, expressions.Matrix):
        return _Text("matrix[x, y]")
    if isinstance(node, expressions.Sum):
        return _Text(f"{parts[0].inside(_ATOM)}.sum({node.children[0].indexes[node.axis].name})")
    if isinstance(node, expressions.Take):
        index = node.children[0].indexes[node.axis]
        if index.name != expressions.COMPONENT:
            return _selection(parts[0], index, node.positions)
        return _Text(f"{parts[0].inside(_ATOM)}[{node.positions if node.into is None else node.into.name}]")
    name = getattr(getattr(node, "function", type(node)), "__name__", "function")
    if isinstance(node, expressions.Ufunc) and name in _INFIX:
        return _infix(name, *parts)
    if isinstance(node, expressions.Ufunc) and name in _PREFIX:
        return _Text(_PREFIX[name] + parts[0].inside(_UNARY), _UNARY)
    name = {"absolute": "abs", "Where": "where", "Window": "window"}.get(name, name)
    return _Text(f"{name}({', '.join(part.text for part in parts)})")


def _moment(node: Any, *parts: _Text) -> _Text:
    if isinstance(node, moments.Mean):
        by = "" if node.by is None else f", by={node.by}"
        return _Text(f"{'total' if node.is_total else 'E'}({node.expression}{by})")
    if isinstance(node, moments.Known):
        return _Text(repr(node.value)) if isinstance(node.value, Quantity) else _data(node.value)
    if isinstance(node, moments.Pending):
        return _Text(f"{node.operation}({', '.join(part.text for part in parts)})" if parts else node.operation)
    if isinstance(node, moments.Plus):
        left, right = parts
        if right.binding == _UNARY:
            return _Text(f"{left.text} - {right.text[1:]}", _SUM)
        return _infix("add", left, right)
    if isinstance(node, moments.Scaled):
        if not node.factor.ndim and node.factor == -1:
            return _Text("-" + parts[0].inside(_POWER), _UNARY)
        return _infix("multiply", _data(node.factor), parts[0])
    index = node.children[0].indexes[node.axis]
    if isinstance(node, moments.Selected):
        return _selection(parts[0], index, node.positions)
    return _Text(f"{parts[0].inside(_ATOM)}.{'sum' if isinstance(node, moments.Summed) else 'diff'}({index.name})")
