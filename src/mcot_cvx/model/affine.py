"""NumPy's affine functions as matrices, found by calling them on unit arrays."""

import inspect
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from mcot_cvx.config import require_memory
from mcot_cvx.errors import ModelError
from mcot_cvx.model.data import Array, as_numbers

KEEP_LABELS = {np.cumsum, np.roll, np.flip, np.gradient, np.convolve, np.correlate, np.ravel, np.copy, np.tril, np.triu}
AFFINE = KEEP_LABELS | {
    *(np.sum, np.mean, np.average, np.trapezoid, np.trace, np.diff, np.ediff1d),
    *(np.dot, np.vdot, np.inner, np.outer, np.kron, np.tensordot, np.einsum),
    *(np.concatenate, np.stack, np.hstack, np.vstack, np.column_stack, np.append, np.insert, np.delete),
    *(np.take, np.repeat, np.tile, np.reshape, np.transpose, np.diag, np.diagonal),
}

_ROUNDING = 1e-9  # of the terms of a sum; a product of moments misses by about their size


def call_of(
    function: Callable[..., Array], arguments: Sequence[object], options: dict[str, object]
) -> dict[str, object]:
    """The arguments that were given, by name."""
    try:
        return dict(inspect.signature(function).bind(*arguments, **options).arguments)
    except (TypeError, ValueError):  # a compiled function may have no signature
        return {str(place): argument for place, argument in enumerate(arguments)} | options


def leaves_of(nested: object) -> Iterator[object]:
    """In the order in which `with_leaves` meets them."""
    if isinstance(nested, list | tuple | dict):
        for part in nested.values() if isinstance(nested, dict) else nested:
            yield from leaves_of(part)
    else:
        yield nested


def with_leaves(nested: object, replace: Callable[[object], object]) -> object:
    if type(nested) in (list, tuple) and isinstance(nested, list | tuple):
        return type(nested)(with_leaves(part, replace) for part in nested)
    return replace(nested)


def linearised(
    function: Callable[[Sequence[Array]], Array], shapes: Sequence[tuple[int, ...]], what: str
) -> tuple[Array, list[Array]] | None:
    """The value at zero, and for each operand the tensor (*result, *operand) of slopes. None if it is not affine."""
    ends = np.cumsum([math.prod(shape) for shape in shapes])

    def at(point: Array) -> Array:
        operands = [part.reshape(shape) for part, shape in zip(np.split(point, ends[:-1]), shapes, strict=True)]
        try:
            with np.errstate(all="ignore"):
                return as_numbers(function(operands), f"The result of {what}")
        except ZeroDivisionError:
            return np.array(np.nan)
        except (TypeError, ValueError, IndexError) as error:
            raise ModelError(f"{what} failed: {error}") from error

    size = int(ends[-1])
    constant, point = at(np.zeros(size)), np.random.default_rng(0).normal(size=size)
    if not np.isfinite(constant).all():
        return None
    require_memory(32.0 * size * constant.size, f"The matrix of {what}")
    slopes = np.stack([at(np.eye(1, size, member)[0]) - constant for member in range(size)], axis=-1)
    terms = np.abs(constant) + np.abs(slopes) @ np.abs(point)
    if not (np.abs(at(point) - constant - slopes @ point) <= _ROUNDING * terms).all():
        return None
    parts = np.split(slopes, ends[:-1], axis=-1)
    return constant, [part.reshape(*constant.shape, *shape) for part, shape in zip(parts, shapes, strict=True)]
