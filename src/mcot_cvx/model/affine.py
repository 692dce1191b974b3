"""NumPy's affine functions of moments.

A call that matches one of a moment's methods, such as `np.sum` or `np.diff`, goes to that method and keeps its labels.
Any other becomes `constant + matrix @ moment`, where the sparse matrix is found by calling the function on numbers.

For that, the members are dealt into `p` classes by their position modulo `p`. If no result depends on two members of
one class, two calls give all the slopes for that class: one with 1 in each member, for the slope, and one with each
member's number, for its column (Curtis, Powell and Reid's grouping for sparse Jacobians). `p` grows until the matrix
reproduces the function, at the latest when each member is a class. So a shift or a short filter takes a few calls.
"""

import inspect
import itertools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
import pandas as pd

from mcot_cvx.arrow import as_unlabelled
from mcot_cvx.config import require_memory, settings
from mcot_cvx.errors import McotError, ModelError, TooLargeError
from mcot_cvx.model.data import Array, as_numbers, without_xarray
from mcot_cvx.model.expressions import Index
from mcot_cvx.model.labels import align, shape_of
from mcot_cvx.model.symbols import Symbol
from mcot_cvx.model.tree import leaves_of, with_arguments

if TYPE_CHECKING:
    from scipy.sparse import csr_array


# For each ufunc that moments take: its operator, and the method that answers if the moment is on the right.
_OPERATORS: dict[np.ufunc, tuple[Callable[..., object], str]] = {
    np.add: (operator.add, "__radd__"),
    np.subtract: (operator.sub, "__rsub__"),
    np.multiply: (operator.mul, "__rmul__"),
    np.divide: (operator.truediv, "__rtruediv__"),
    np.matmul: (operator.matmul, "__rmatmul__"),
    np.less_equal: (operator.le, "__ge__"),
    np.greater_equal: (operator.ge, "__le__"),
    np.equal: (operator.eq, "__eq__"),
    np.less: (operator.lt, "__gt__"),
    np.greater: (operator.gt, "__lt__"),
    np.not_equal: (operator.ne, "__ne__"),
    np.negative: (operator.neg, ""),
    np.positive: (operator.pos, ""),
    np.absolute: (operator.abs, ""),
}


KEEP_LABELS = {np.cumsum, np.roll, np.flip, np.gradient, np.convolve, np.correlate, np.ravel, np.copy, np.tril, np.triu}
AFFINE = KEEP_LABELS | {
    *(np.sum, np.mean, np.average, np.trapezoid, np.trace, np.diff, np.ediff1d),
    *(np.dot, np.vdot, np.inner, np.outer, np.kron, np.tensordot, np.einsum),
    *(np.concatenate, np.stack, np.hstack, np.vstack, np.column_stack, np.append, np.insert, np.delete),
    *(np.take, np.repeat, np.tile, np.reshape, np.transpose, np.diag, np.diagonal),
}
_GROWING = {  # whose matrix or result can be far larger than their operands
    *(np.outer, np.kron, np.convolve, np.correlate, np.dot, np.inner),
    *(np.diag, np.tril, np.triu, np.cumsum, np.tile, np.repeat),
}

_ROUNDING = 1e-12  # of the terms of a sum; a product of moments, or a wrong column, misses by about their size
_PROBE = 2.0**200  # stands for 1, so that no constant term takes digits from a slope
_ORDERS = 50  # of magnitude, each way, that a trial point spans, so that the smallest slope shows in some result
_ENTRY_BYTES = 64  # a row, a column and a slope, in the few copies made on the way to the matrix


class NumpyOperand(Symbol):
    """The base of `Moment`, which has the operators and the methods that are named here."""

    indexes: tuple[Index, ...]
    has_groups = True  # False while it waits for the Source to tell them

    def _from_matrices(
        self, terms: Sequence[tuple[Self, "csr_array"]], constant: Array, indexes: Sequence[Index], name: str
    ) -> Self:
        """`constant` plus the sum of `matrix @ moment` over the terms."""
        raise NotImplementedError

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: object, **options: object) -> object:
        if ufunc is np.add and method == "reduce":
            return self._affine(np.sum, *inputs, **{"axis": 0, **options})
        if ufunc is np.add and method == "accumulate":
            return self._affine(np.cumsum, *inputs, **{"axis": 0, **options})
        if ufunc not in _OPERATORS or method != "__call__" or options:
            raise not_affine(f"{ufunc.__name__} of `{self}`")
        forward, reflected = _OPERATORS[ufunc]
        if inputs[0] is self:
            return forward(*inputs)
        return getattr(self, reflected)(inputs[0])

    def __array_function__(
        self, function: Callable[..., Array], _: object, arguments: Sequence[object], options: dict[str, object]
    ) -> Self:
        if function not in AFFINE:
            raise not_affine(f"numpy.{function.__name__} of `{self}`")
        return self._affine(function, *arguments, **options)

    def _affine(self, function: Callable[..., Array], *arguments: object, **options: object) -> Self:
        """One of NumPy's affine functions. Those that have a method here keep their labels."""
        given = call_of(function, arguments, options)
        axis = given.pop("axis", -1 if function is np.diff else None)
        operands = list(given.values())
        is_along = isinstance(axis, int) and -len(self.indexes) <= axis < len(self.indexes)
        if len(operands) == 1 and operands[0] is self and (is_along or axis is None):
            along = [self.indexes[axis]] if isinstance(axis, int) else []
            if function in (np.sum, np.mean) or (function in (np.diff, np.cumsum) and len(along or self.indexes) == 1):
                return getattr(self, function.__name__)(*along)
            if function is np.cumsum:
                flat = self._affine(np.ravel, self)
                return flat._affine(np.cumsum, flat)
        if function is np.dot and len(operands) == 2 and len(self.indexes) == 1 and not any(map(np.isscalar, operands)):
            return cast(Self, self.__array_ufunc__(np.matmul, "__call__", *operands))
        return self._linearised(function, arguments, options)

    def _linearised(
        self, function: Callable[..., Array], arguments: Sequence[object], options: dict[str, object]
    ) -> Self:
        """The function's value on moments, from its values on arrays in their place."""
        moments = [cast(Self, leaf) for leaf in leaves_of((arguments, options)) if isinstance(leaf, NumpyOperand)]
        indexes = moments[0].indexes
        what = f"numpy.{function.__name__} of `{moments[0]}`"
        if not all(moment.has_groups for moment in moments):
            raise ModelError(f"{what} needs to know its groups. Write by= with a column, as in by=x.site.")

        def replace(leaf: object) -> object:
            if isinstance(leaf, NumpyOperand):
                return Unknown(shape_of(leaf.indexes))
            leaf = without_xarray(as_unlabelled(leaf))
            is_labelled = isinstance(leaf, pd.Series | dict) and len(indexes) == 1
            return align(leaf, indexes, f"The data in {what}") if is_labelled else leaf

        found = linearised(function, *with_arguments(arguments, options, replace), what)
        if found is None:
            raise not_affine(what)
        constant, matrices = found
        if function not in KEEP_LABELS or constant.shape != shape_of(indexes):
            indexes = _numbered(constant.shape)
        return self._from_matrices(list(zip(moments, matrices, strict=True)), constant, indexes, function.__name__)


def _numbered(shape: tuple[int, ...]) -> tuple[Index, ...]:
    """NumPy goes by position, so a result that is not like its operand is numbered from 0."""
    return tuple(Index("member" if len(shape) == 1 else f"member {axis}", range(n)) for axis, n in enumerate(shape))


def not_affine(what: str) -> ModelError:
    return ModelError(
        f"{what} is not affine in the plan. Move it inside E(), or state a convex function of moments "
        "with Convex or Penalty."
    )


@dataclass(frozen=True, eq=False)
class Unknown:
    """Stands for a moment among the arguments of a call."""

    shape: tuple[int, ...]


def call_of(
    function: Callable[..., Array], arguments: Sequence[object], options: dict[str, object]
) -> dict[str, object]:
    """The arguments that were given, by name."""
    try:
        return dict(inspect.signature(function).bind(*arguments, **options).arguments)
    except (TypeError, ValueError):  # a compiled function may have no signature
        return {str(place): argument for place, argument in enumerate(arguments)} | options


def linearised(
    function: Callable[..., Array], arguments: Sequence[object], options: dict[str, object], what: str
) -> tuple[Array, list["csr_array"]] | None:
    """The value at zero, and for each `Unknown` the matrix of slopes, flat on both sides. None if it is not affine."""
    from scipy import sparse

    shapes = [leaf.shape for leaf in leaves_of((arguments, options)) if isinstance(leaf, Unknown)]
    ends = np.cumsum([0, *map(math.prod, shapes)])

    def at(point: Array) -> Array:
        given = (part.reshape(shape) for part, shape in zip(np.split(point, ends[1:-1]), shapes, strict=True))
        values, named = with_arguments(
            arguments, options, lambda leaf: next(given) if isinstance(leaf, Unknown) else leaf
        )
        try:
            if function in _GROWING and not point.any():
                _require_room(_entries_of(function, list(call_of(function, values, named).values())), what)
            with np.errstate(all="ignore"):
                return as_numbers(function(*values, **named), f"The result of {what}")
        except ZeroDivisionError:
            return np.array(np.nan)
        except McotError:
            raise
        except MemoryError:
            raise TooLargeError(f"The result of {what} does not fit in memory.") from None
        except (TypeError, ValueError, IndexError) as error:
            raise ModelError(f"{what} failed: {error}") from error

    size = int(ends[-1])
    constant = at(np.zeros(size))
    if not np.isfinite(constant).all():
        return None
    if len(shapes) == 1 and not constant.ndim:
        weights = _weights_of(function, call_of(function, arguments, options))
        if weights is not None:
            return constant, [sparse.csr_array(weights.reshape(1, size))]

    def linear(point: Array) -> Array:
        return np.ravel(at(_PROBE * point) - constant) / _PROBE

    matrix = _matrix_of(linear, size, what)
    if matrix is None:
        return None
    return constant, [matrix[:, first:stop] for first, stop in itertools.pairwise(ends)]


def _require_room(entries: float, what: str) -> None:
    require_memory(_ENTRY_BYTES * entries, f"The matrix of {what}", "work on a part or a sum of the members")


def _entries_of(function: Callable[..., Array], operands: Sequence[Any]) -> float:
    """The size of the matrix or of the result of one of `_GROWING`, from its operands' shapes alone."""
    shapes = [np.shape(operand) for operand in operands]
    sizes = [float(math.prod(shape)) for shape in shapes]
    if function in (np.tile, np.repeat):
        copies = np.asarray(operands[1], dtype=float)
        return sizes[0] * float(copies.prod() if function is np.tile else copies.mean())
    if function in (np.diag, np.tril, np.triu, np.cumsum):
        return sizes[0] ** 2 if len(shapes[0]) == 1 else sizes[0]
    if function in (np.dot, np.inner) and shapes[0] and shapes[1]:
        return sizes[0] * sizes[1] / shapes[0][-1]
    if function in (np.convolve, np.correlate) and len(operands) > 2 and operands[2] == "valid":
        return min(sizes[:2]) * (1 + abs(sizes[0] - sizes[1]))
    return sizes[0] * sizes[1]


def _weights_of(function: Callable[..., Array], given: dict[str, Any]) -> Array | None:
    """The slopes of a weighted sum of all members. Found by calls, they would take one call for each."""
    moment, *others = given.values()
    if function in (np.inner, np.vdot):
        moment, operand = sorted([moment, others[0]], key=lambda each: not isinstance(each, Unknown))
        if isinstance(moment, Unknown) and np.shape(operand) == moment.shape:
            return as_numbers(operand, "The weights")
    if not isinstance(moment, Unknown):
        return None
    if function in (np.sum, np.mean, np.average) and given.keys() <= {"a", "axis", "weights"}:
        weights = np.ones(moment.shape) if given.get("weights") is None else as_numbers(given["weights"], "weights")
        return weights if function is np.sum else weights / weights.sum()
    if function is np.trapezoid and not np.ndim(given.get("dx", 1.0)):
        intervals = moment.shape[0] - 1
        steps = np.full(intervals, given.get("dx", 1.0)) if given.get("x") is None else np.diff(given["x"])
        if len(steps) == intervals > 0:
            return np.convolve(steps, [0.5, 0.5])
    return None


def _matrix_of(linear: Callable[[Array], Array], size: int, what: str) -> "csr_array | None":
    rng = np.random.default_rng(0)
    points = rng.normal(size=(2, size))
    points[1] *= 10 ** rng.uniform(-_ORDERS, _ORDERS, size)
    results = [linear(point) for point in points]
    if not np.allclose(linear(2 * points[0]), 2 * results[0], rtol=_ROUNDING, atol=1 / math.sqrt(_PROBE)):
        return None
    for period in _periods(size):
        if period * (size + len(results[0])) > settings.max_cells:
            raise TooLargeError(f"{what} mixes too many members. Write it with `@` and a sparse matrix, or .sum().")
        matrix = _by_classes(linear, size, period, what)
        if matrix is not None and all(map(partial(_reproduces, matrix), points, results)):
            return matrix
    return None


def _periods(size: int) -> Iterator[int]:
    """Primes, which the strides of an array seldom share, that about double; and at last `size`."""
    period = 1
    while 2 * period < size:
        yield period
        period = 2 * period + 1
        while any(period % divisor == 0 for divisor in range(2, math.isqrt(period) + 1)):
            period += 1
    yield size


def _by_classes(linear: Callable[[Array], Array], size: int, period: int, what: str) -> "csr_array | None":
    """The matrix if no result depends on two members of a class. None as soon as one is seen to."""
    from scipy import sparse

    parts = []
    entries = 0
    for first in range(period):
        probe = np.zeros(size)
        probe[first::period] = 1
        slopes = linear(probe)
        rows = np.flatnonzero(slopes)
        columns = np.full(len(rows), float(first))
        if first + period < size:
            columns = np.rint(linear(probe * np.arange(size))[rows] / slopes[rows])
            if not ((columns >= 0) & (columns < size) & (columns % period == first)).all():
                return None
        entries += len(rows)
        _require_room(entries, what)
        parts.append((slopes[rows], rows, columns.astype(int)))
    data, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_array((data, (rows, columns)), shape=(len(slopes), size))


def _reproduces(matrix: "csr_array", point: Array, result: Array) -> bool:
    terms = abs(matrix) @ np.abs(point)
    return bool((np.abs(matrix @ point - result) <= _ROUNDING * terms).all())
