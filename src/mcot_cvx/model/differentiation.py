"""Derivatives of expressions in their Parameters, in both modes.

`Variables.inside` builds an expression anew, with a `Variable` wherever one of some Parameters stands and numbers in
place of the others. `pulled_back` then takes a cotangent from its root to its Variables on some points (reverse mode).
`Variables.tangent` gives its rate of change along one direction, as another expression (forward mode).

Values and cotangents are shaped (*indexes, rows, choices), as in `model.evaluation`.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from mcot_cvx.errors import ModelError
from mcot_cvx.model import expressions as nodes
from mcot_cvx.model.data import Array
from mcot_cvx.model.dtypes import BOOL, FLOAT, ValueType
from mcot_cvx.model.evaluation import call_user_function, combine
from mcot_cvx.model.expressions import COMPONENT, Constant, Expr, Index, Placeholder, as_expression
from mcot_cvx.model.formula_rates import Linearised, gathered, like, places_in
from mcot_cvx.model.labels import arrange, shape_of
from mcot_cvx.model.operations import ufunc_node, where_node
from mcot_cvx.model.parameters import Parameter, Value, Values, filled, parameters_of
from mcot_cvx.model.slopes import ROUNDING, Slope, differenced, in_window, scaled
from mcot_cvx.model.symbols import Text
from mcot_cvx.model.tree import fold, walk

_WINDOW_ROUNDING = 1e-9  # relative: an edge this near a label counts as on it
_ADDITIVE = {np.add: (1, 1), np.subtract: (1, -1), np.negative: (-1,), np.positive: (1,)}  # each operand's sign
_ZERO = as_expression(0.0)


class Variable(Expr):
    """The leaf that a Parameter's value makes, marked as one that moves."""

    leaf: Expr
    number: int
    shown: Text

    def __init__(self, leaf: Expr, number: int, shown: Text) -> None:
        super().__init__((), leaf.key, indexes=leaf.indexes, source=leaf.source, choice=leaf.choice)
        self._set(is_finite=False, has_parameter=True, leaf=leaf, number=number, shown=shown)

    def text(self, *parts: Text) -> Text:
        return self.shown


class Points(NamedTuple):
    """Where an expression is differentiated: rows × choices or, if `is_listed`, some cells × 1."""

    values: Callable[[Expr], Array]  # of an expression that holds no Parameter
    places: tuple[Array | slice, ...] = ()  # of these points in a ready matrix
    is_listed: bool = False
    repeats: bool = False  # whether two points can have one place


class Share(NamedTuple):
    """What some points add to the cotangent of a Variable, laid out as its leaf's `values[places]`."""

    number: int
    cotangent: Array
    places: tuple[Array | slice, ...]
    repeats: bool


class Variables:
    """The places where the Parameters with these names stand."""

    def __init__(self, values: Values, names: Collection[str]) -> None:
        self._values = values
        self._names = names
        self._by_placeholder: dict[int, Variable] = {}
        self._found: list[tuple[Placeholder, Linearised, Variable]] = []

    def inside(self, expression: Expr) -> Expr:
        """It `has_parameter` if it holds one of them."""

        def rule(node: Expr, *children: Expr) -> Expr:
            if isinstance(node, Placeholder):
                return self._variable(node)
            return node.rebuilt(children) if children else node

        return fold(expression, rule, is_leaf=_is_fixed)

    def gradients(self, shares: Iterable[Share]) -> dict[str, Array]:
        """By name, shaped like each Parameter's value. NaN stands where there is no derivative."""
        totals: dict[int, Array] = {}
        for number, cotangent, places, repeats in shares:
            if number not in totals:
                totals[number] = np.zeros(self._found[number][2].leaf.values.shape)  # type: ignore[attr-defined]
            if repeats:
                np.add.at(totals[number], places, cotangent)  # type: ignore[arg-type]
            else:
                totals[number][places] += cotangent
        found: dict[str, Array] = {}
        for number, total in totals.items():
            placeholder, quantity, _ = self._found[number]
            value = quantity.value
            if type(value) is not np.ndarray or value.shape != total.shape:  # so it was broadcast, or matched by label
                total = gathered(_leaf(placeholder, places_in(value)).values, total, np.shape(value))  # type: ignore[attr-defined]
            for name, more in quantity.pulled(total):
                found[name] = found[name] + more if name in found else more
        return {name: found[name] if name in found else np.zeros(np.shape(self._values[name])) for name in self._names}  # type: ignore[arg-type]

    def tangent(self, expression: Expr, speeds: Mapping[str, Array]) -> Expr:
        """How fast an expression from `inside` changes when the Parameters move at these speeds.

        It may be NaN at points where the reverse mode finds a derivative.
        """

        def rule(node: Expr, *children: tuple[Expr, Expr | None]) -> tuple[Expr, Expr | None]:
            if isinstance(node, Variable):
                placeholder, quantity, _ = self._found[node.number]
                return node.leaf, _leaf(placeholder, like(quantity.value, quantity.pushed(speeds)))
            if not children:
                return node, None
            operands = [value for value, _ in children]
            value = node.rebuilt(operands)
            rate = _rate(node, value, operands, [rate for _, rate in children])
            if _names(rate) != _names(node):
                rate = _times(Constant(np.ones(shape_of(node.indexes)), node.indexes), rate)
            return value, rate

        rate = fold(expression, rule, is_leaf=_is_fixed)[1]
        assert rate is not None
        return rate

    def _variable(self, placeholder: Placeholder) -> Expr:
        if all(each.name not in self._names for each in parameters_of(placeholder.quantity)):
            return filled(placeholder, self._values)
        if id(placeholder) not in self._by_placeholder:
            variable = Variable(filled(placeholder, self._values), len(self._found), placeholder.text())
            self._found.append((placeholder, Linearised(placeholder.quantity, self._values, self._names), variable))  # type: ignore[arg-type]
            self._by_placeholder[id(placeholder)] = variable
        return self._by_placeholder[id(placeholder)]


def _leaf(placeholder: Placeholder, value: Value) -> Expr:
    """What another value would make in the same place."""
    standing = (placeholder.indexes, placeholder.source, placeholder.choice, placeholder.is_operand)
    return filled(type(placeholder)(Parameter("rate", value), *standing), {})


def _is_fixed(node: Expr) -> bool:
    return not node.has_parameter


def _names(node: Expr) -> list[str]:
    return [index.name for index in node.indexes]


def _function_of(node: Expr) -> Callable[..., object] | None:
    """That of an elementwise node."""
    if isinstance(node, nodes.Ufunc):
        return node.function
    if isinstance(node, nodes.Where):
        return np.where
    return in_window if isinstance(node, nodes.Window) else None


def _slope_of(node: Expr, place: int, operands: Sequence[Expr]) -> tuple[Slope, list[Expr]]:
    """The slope of an elementwise node in one operand, and its arguments."""
    function = _function_of(node)
    if function is None:
        raise ModelError(f"`{node}` has no known derivative. Take differences along a sweep().")
    rounding = max(_WINDOW_ROUNDING if function is in_window else ROUNDING, node.precision)
    slope = Slope(function, place, len(operands), rounding)
    terms = [each.children[0] for each in operands if slope.has_edges and _function_of(each) in (np.add, np.subtract)]
    return slope, [*operands, *terms]


def _rate(node: Expr, value: Expr, operands: Sequence[Expr], rates: Sequence[Expr | None]) -> Expr:
    """A node's tangent from its children's. What is linear stays so, since a sum over steps must remain one."""
    function = _function_of(node)
    terms = []
    for place, rate in enumerate(rates):
        if rate is None:
            continue
        if isinstance(node, nodes.Sum | nodes.Take):
            return node.rebuilt([rate])
        if function in _ADDITIVE:
            terms.append(rate if _ADDITIVE[function][place] > 0 else -rate)  # type: ignore[index]
        elif function is np.multiply:
            terms.append(_times(rate, operands[1 - place]))
        elif function is np.divide:
            terms.append(_times(value, _over(-rate, operands[1])) if place else _over(rate, operands[1]))
        elif function is np.where and place:
            terms.append(where_node(operands[0], *((rate, _ZERO) if place == 1 else (_ZERO, rate))))
        else:
            slope, arguments = _slope_of(node, place, operands)
            if slope.is_jump and operands[place].value_type.dtype == BOOL:  # whose rate is 0, or NaN at its own jumps
                terms.append(rate)
            else:
                factor = nodes.Ufunc(slope, arguments, ValueType(FLOAT), keeps_finite=False)  # type: ignore[arg-type]
                terms.append(_times(factor, rate))
    return reduce(lambda first, second: ufunc_node(np.add, [first, second]), terms)


def _times(left: Expr, right: Expr) -> Expr:
    return ufunc_node(np.multiply, [left, right])


def _over(left: Expr, right: Expr) -> Expr:
    return ufunc_node(np.divide, [left, right])


def moving_nodes(expression: Expr) -> list[Expr]:
    """Those that hold a Variable, and their operands: children first."""
    return walk(expression, is_leaf=_is_fixed)


def has_conditions(order: Iterable[Expr]) -> bool:
    """Whether a Variable stands in a comparison among these `moving_nodes`."""
    return any(node.has_parameter and node.value_type.dtype == BOOL for node in order)


def pulled_back(
    order: Sequence[Expr], cotangent: Array, points: Points, indexes: Sequence[Index] | None = None
) -> Iterator[Share]:
    """Each Variable's share of the cotangent of an expression, given its `moving_nodes`.

    The cotangent ranges over `indexes`, by default the expression's own.
    """
    root = order[-1]
    with np.errstate(all="ignore"):
        values = _needed_values(order, points)
        waiting = {id(root): _summed_to(root, cotangent, root.indexes if indexes is None else indexes, points)}
        for node in reversed(order):
            if not (node.has_parameter and node.children):
                continue
            own = waiting.pop(id(node))
            for place, child in enumerate(node.children):
                if child.has_parameter:
                    more = _summed_to(child, *_handed_down(node, place, own, values), points)
                    waiting[id(child)] = waiting[id(child)] + more if id(child) in waiting else more
    for node in order:
        if isinstance(node, Variable):
            own = waiting[id(node)]
            if isinstance(node.leaf, nodes.Matrix):
                yield Share(node.number, np.moveaxis(own, (-2, -1), (0, 1)), points.places, points.repeats)
            else:
                yield Share(node.number, own[..., 0, 0], (), False)


def _needed_values(order: Sequence[Expr], points: Points) -> dict[int, Array]:
    """By `id`, the values that some slope reads. A sum needs none, and a product only the other factor."""
    needed: set[int] = set()
    for node in reversed(order):
        function = _function_of(node)
        if not node.has_parameter:
            continue
        if id(node) in needed or not (function in _ADDITIVE or isinstance(node, nodes.Sum | nodes.Take)):
            pairs = zip(node.children, reversed(node.children), strict=True)
            is_product = function is np.multiply and id(node) not in needed
            needed.update(id(child) for child, other in pairs if other.has_parameter or not is_product)
    values: dict[int, Array] = {}
    for node in order:
        if id(node) not in needed:
            continue
        if node.has_parameter and node.children:
            values[id(node)] = combine(node, [values[id(child)] for child in node.children])
        else:
            values[id(node)] = points.values(node.leaf if isinstance(node, Variable) else node)
    return values


def _handed_down(
    node: Expr, place: int, cotangent: Array, values: Mapping[int, Array]
) -> tuple[Array, Sequence[Index]]:
    """The cotangent of one operand before it is summed over what that was broadcast along, and its indexes."""
    child = node.children[place]
    function = _function_of(node)
    if isinstance(node, nodes.Sum):
        return np.expand_dims(cotangent, node.axis), child.indexes
    if isinstance(node, nodes.Take):
        spread = np.zeros((*shape_of(child.indexes), *cotangent.shape[-2:]))
        along = np.moveaxis(cotangent, node.axis, 0) if node.positions.ndim else cotangent
        np.add.at(np.moveaxis(spread, node.axis, 0), node.positions, along)
        return spread, child.indexes
    if isinstance(node, nodes.Apply):
        return _through_function(node, place, cotangent, [values[id(each)] for each in node.children])
    if function in _ADDITIVE:
        return (cotangent if _ADDITIVE[function][place] > 0 else -cotangent), node.indexes  # type: ignore[index]
    slope, arguments = _slope_of(node, place, node.children)
    unread = np.zeros(())
    aligned = [
        arrange(values[id(each)], each.indexes, node.indexes) if id(each) in values else unread for each in arguments
    ]
    is_alone = sum(each.has_parameter for each in node.children) == 1
    return slope.chained(cotangent, aligned, is_alone), node.indexes


def _through_function(
    node: nodes.Apply, place: int, cotangent: Array, operands: Sequence[Array]
) -> tuple[Array, Sequence[Index]]:
    """By differences of the user's function at each point, one component of the operand at a time."""
    child = node.children[place]
    vector = [index for index in child.indexes if index.name == COMPONENT]
    order = (*vector, *node.outer)
    own = arrange(operands[place], child.indexes, order)
    lines = own if vector else own[None]
    unused = [axis for axis, index in enumerate(order) if index.name not in _names(child)]
    kept = [index for index in order if index.name in _names(child)]
    results = [index for index in node.indexes if index.name == COMPONENT]

    def call(component: int, line: Array) -> Array:
        changed = lines.copy()
        changed[component] = line
        operand = arrange((changed if vector else changed[0]).squeeze(tuple(unused)), kept, child.indexes)
        found = call_user_function(node, [*operands[:place], operand, *operands[place + 1 :]])
        return arrange(found, node.indexes, (*results, *node.outer))

    weights = arrange(cotangent, node.indexes, (*results, *node.outer))
    parts = []
    for component, line in enumerate(lines):
        slopes = differenced(partial(call, component), line)
        part = scaled(slopes, weights)
        parts.append(part.sum(axis=0) if results else part)
    return (np.array(parts) if vector else parts[0]), order


def _summed_to(node: Expr, cotangent: Array, indexes: Sequence[Index], points: Points) -> Array:
    """A cotangent on these indexes and points, summed over those that the node does not range over."""
    names = _names(node)
    reads = [node.source is not None, node.choice is not None]
    if points.is_listed:
        reads = [any(reads), False]
    is_kept = [index.name in names for index in indexes] + reads
    shape = (*shape_of(indexes), *cotangent.shape[-2:])
    if cotangent.shape != shape:
        cotangent = np.broadcast_to(cotangent, shape)
    axes = tuple(axis for axis, kept in enumerate(is_kept) if not kept and shape[axis] > 1)
    if axes:
        cotangent = cotangent.sum(axes, keepdims=True)
    own = [index for index in indexes if index.name in names]
    return arrange(cotangent.reshape(*shape_of(own), *cotangent.shape[-2:]), own, node.indexes)
