"""Derivatives through a `Formula`, which is any Python or NumPy call on Parameters and data.

Each call has a `Link` to each of its operands: its Jacobian, as a product from either side. Arrays here are plain, and
shaped like the values, whose labels only decide which entries meet.
"""

import operator
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from mcot_cvx.errors import ModelError, TooLargeError
from mcot_cvx.model.affine import AFFINE, Unknown, call_of, linearised
from mcot_cvx.model.data import Array, Foreign, as_numbers, is_sparse
from mcot_cvx.model.parameters import Formula, Parameter, Quantity, Value, Values, quantity_value
from mcot_cvx.model.slopes import Slope, differenced, scaled
from mcot_cvx.model.tree import walk

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_MOST_DIFFERENCED = 5000  # entries of an operand, each of which takes five calls or more

_PRODUCTS = {operator.matmul, np.matmul, np.dot}
_POINTWISE = {np.clip, np.round, np.nan_to_num, np.sinc}  # in their first argument, though they are no ufuncs
_SELECTIONS = {  # each entry of whose result is a copy of one entry of an operand
    *(operator.getitem, np.take, np.repeat, np.tile, np.roll, np.flip, np.copy, np.broadcast_to, np.delete),
    *(np.transpose, np.swapaxes, np.moveaxis, np.reshape, np.ravel, np.squeeze, np.expand_dims),
    *(np.concatenate, np.stack, np.hstack, np.vstack, np.column_stack, np.append, np.insert),
    *(np.diag, np.diagonal, np.tril, np.triu),
}


class Link(NamedTuple):
    push: Callable[[Array], Array]  # how fast the result moves, from how fast the operand does
    pull: Callable[[Array], Array]  # the operand's cotangent, from the result's


def like(value: object, numbers: Array) -> Value:
    """These numbers under the labels of a value."""
    if hasattr(value, "dims"):
        return value.copy(data=numbers)  # type: ignore[attr-defined]
    return type(value)(numbers, *value.axes) if isinstance(value, pd.Series | pd.DataFrame) else numbers


def places_in(value: Foreign) -> Value:
    """The value with each entry's own number in its place, from 1. Whatever moves the entries moves these alike."""
    shape = np.shape(value)
    return like(value, np.arange(1.0, 1 + np.prod(shape)).reshape(shape))


def gathered(places: Array, cotangent: Array, shape: tuple[int, ...]) -> Array:
    """For each entry of a value, the sum of the cotangents of its copies. Place 0 is no entry's."""
    places, cotangent = np.broadcast_arrays(places, cotangent)
    return np.bincount(places.astype(int).ravel(), cotangent.ravel(), 1 + int(np.prod(shape)))[1:].reshape(shape)


class Linearised:
    """A Parameter or a Formula at some values, as a function of the Parameters with these names."""

    def __init__(self, quantity: Quantity, values: Values, names: Collection[str]) -> None:
        self._nodes = walk(quantity)
        self._links: dict[int, list[tuple[int, Link]]] = {}  # of the nodes that move, to their children that do
        found: dict[int, Value] = {}
        with np.errstate(all="ignore"):
            for node in self._nodes:
                if isinstance(node, Parameter):
                    found[id(node)] = quantity_value(node, values)
                    if node.name in names:
                        self._links[id(node)] = []
                    continue
                operands = [found[id(child)] for child in node.children]
                found[id(node)] = result = node.call(operands)
                moving = {place: id(child) for place, child in enumerate(node.children) if id(child) in self._links}
                if moving:
                    link = partial(_link, node, operands, result, len(moving) == 1)
                    self._links[id(node)] = [(child, link(place)) for place, child in moving.items()]
        self.value = found[id(quantity)]

    def pushed(self, speeds: Mapping[str, Array]) -> Array:
        """How fast the value moves when the Parameters move at these speeds."""
        rates: dict[int, Array] = {}
        with np.errstate(all="ignore"):
            for node in self._nodes:
                if isinstance(node, Parameter) and id(node) in self._links:
                    rates[id(node)] = speeds[node.name]
                elif id(node) in self._links:
                    rates[id(node)] = np.sum([link.push(rates[child]) for child, link in self._links[id(node)]], axis=0)
        return rates[id(self._nodes[-1])]

    def pulled(self, cotangent: Array) -> Iterator[tuple[str, Array]]:
        """Each Parameter's name and its share of the value's cotangent."""
        waiting = {id(self._nodes[-1]): cotangent}
        for node in reversed(self._nodes):
            if isinstance(node, Parameter) and id(node) in waiting:
                yield node.name, waiting[id(node)]
            with np.errstate(all="ignore"):
                for child, link in self._links.get(id(node), ()):
                    waiting[child] = waiting.get(child, 0.0) + link.pull(np.asarray(waiting[id(node)]))


def _link(formula: Formula, operands: Sequence[Value], result: Value, is_alone: bool, place: int) -> Link:
    operand = operands[place]
    shape = np.shape(operand)
    arguments, options = formula.given(operands)
    function = formula.function
    if is_sparse(result):
        raise ModelError(f"`{formula}` is sparse, so not every member can move. Take differences along a sweep().")

    def call(numbers: object) -> Array:
        changed = like(operand, np.asarray(numbers))
        return np.asarray(formula.call([*operands[:place], changed, *operands[place + 1 :]]), dtype=float)

    if np.asarray(operand).dtype == bool and isinstance(formula.children[place], Formula):
        # A condition is constant but for its jumps, which its own links find.
        return Link(lambda rate: np.full(np.shape(result), np.sum(rate)), lambda _: np.zeros(shape))
    ufunc = getattr(np, formula.name, None)
    if function in _PRODUCTS:
        if all(isinstance(each, np.ndarray) and 0 < each.ndim <= 2 for each in arguments):
            return _product(np.asarray(arguments[0]), np.asarray(arguments[1]), _argument_at(formula, place) == 0)
    elif not options and (isinstance(function, np.ufunc) or isinstance(ufunc, np.ufunc) or function is np.where):
        own = function if isinstance(function, np.ufunc) and function is not np.invert else ufunc
        argument = _argument_at(formula, place)
        if own is not None and argument is not None:
            return _elementwise(Slope(own, argument, len(arguments)), arguments, result, is_alone)
    if function in _POINTWISE and arguments[0] is operand and np.shape(result) == shape and not place:
        slopes = differenced(call, as_numbers(operand, f"The operand of `{formula}`"))
        return Link(partial(scaled, slopes), partial(scaled, slopes))
    if function in _SELECTIONS:
        places = np.nan_to_num(call(places_in(operand)) - call(np.zeros(shape))).astype(int)
        return Link(lambda rate: np.append(0.0, rate)[places], partial(gathered, places, shape=shape))
    given = call_of(function, arguments, options)  # type: ignore[arg-type]
    is_whole = given.keys() <= {"a", "axis"} and given.get("a") is operand
    # The np.sum of a DataFrame changes with the version of pandas.
    if function in (np.sum, np.mean) and is_whole and not isinstance(operand, pd.DataFrame):
        return _reduction(call, shape, given.get("axis"), np.size(result) / np.size(operand), function is np.mean)
    if function in AFFINE or function in _PRODUCTS:
        found = linearised(call, [Unknown(shape)], {}, f"`{formula}`")
        if found is not None:
            return _matrix(found[1][0], shape, np.shape(result))
    return _differenced(formula, call, as_numbers(operand, f"The operand of `{formula}`"), np.shape(result))


def _argument_at(formula: Formula, place: int) -> int | None:
    """Which positional argument a child is, unless it stands inside a list."""
    marks = [object() for _ in formula.children]
    return next((number for number, each in enumerate(formula.given(marks)[0]) if each is marks[place]), None)


def _elementwise(slope: Slope, arguments: Sequence[Foreign], result: Value, is_alone: bool) -> Link:
    zeros = like(result, np.zeros(np.shape(result)))

    def met(value: Foreign) -> Array:
        """The entry of an argument that each entry of the result reads."""
        is_labelled = not isinstance(zeros, np.ndarray)
        return np.asarray(zeros + (value if is_labelled else np.asarray(value, dtype=float)), dtype=float)

    numbers = [met(each) for each in arguments]
    places = np.nan_to_num(met(places_in(arguments[slope.place]))).astype(int)
    shape = np.shape(arguments[slope.place])
    return Link(
        lambda rate: slope.values(*numbers) * np.append(0.0, rate)[places],
        lambda cotangent: gathered(places, slope.chained(cotangent, numbers, is_alone), shape),
    )


def _product(left: Array, right: Array, is_left: bool) -> Link:
    rows = left.reshape(-1, len(right))
    columns = right.reshape(len(right), -1)
    shape = (len(rows), columns.shape[1])
    if is_left:
        return Link(lambda rate: rate @ right, lambda back: (back.reshape(shape) @ columns.T).reshape(left.shape))
    return Link(lambda rate: left @ rate, lambda back: (rows.T @ back.reshape(shape)).reshape(right.shape))


def _reduction(
    call: Callable[[Array], Array], shape: tuple[int, ...], axis: object, share: float, is_mean: bool
) -> Link:
    kept = np.broadcast_to(False, shape).any(axis, keepdims=True).shape  # type: ignore[call-overload]
    return Link(call, lambda back: np.broadcast_to(np.reshape(back, kept) * (share if is_mean else 1.0), shape))


def _matrix(matrix: "csr_array", shape: tuple[int, ...], result_shape: tuple[int, ...]) -> Link:
    """A slope of NaN does not count in a result whose cotangent is zero."""
    return Link(
        lambda rate: (matrix @ np.ravel(rate)).reshape(result_shape),
        lambda back: (back[back != 0] @ matrix[np.flatnonzero(back)]).reshape(shape),
    )


def _differenced(formula: Formula, call: Callable[[Array], Array], at: Array, result_shape: tuple[int, ...]) -> Link:
    from scipy import sparse

    if at.size > _MOST_DIFFERENCED:
        raise TooLargeError(
            f"`{formula}` has no known derivative, and its operand has over {_MOST_DIFFERENCED:,} entries to take "
            "differences in. Write it with arithmetic, NumPy's ufuncs, sums and `@`."
        )

    def with_entry(place: int, entry: Array) -> Array:
        changed = at.copy()
        changed.flat[place] = entry
        return call(changed).ravel()

    lines = [differenced(partial(with_entry, place), entry) for place, entry in enumerate(at.flat)]
    return _matrix(sparse.csr_array(np.array(lines).T), at.shape, result_shape)
