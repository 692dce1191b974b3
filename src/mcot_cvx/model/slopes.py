"""The derivative of each of NumPy's elementwise functions in each of its operands.

A slope is NaN where there is none: at a kink, at a jump, or on the edge of the function's domain. It then spreads to
just those entries of a Parameter that can move that point. A function that is not in the table is differenced.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from mcot_cvx.model.data import Array
from mcot_cvx.model.expressions import BITWISE, COMPARISONS, LOGICAL

Function = Callable[..., object]

ROUNDING = 1e-14  # of the terms of a difference: one that is smaller counts as zero

_STEPS = (1e-4, 1e-6, 1e-8)  # of a value, or of 1: each is tried where the one before was too long
_SHORTER = 8  # times. The two one-sided slopes of a smooth function then differ 8 times less; at a kink, as much
_CURVATURE = 1e-4  # by which the slopes over the two steps may differ. Extrapolated, they are then good to 1e-7
_NOISE = 1e-15  # of a function's value


def in_window(t: Array, start: Array, stop: Array) -> Array:
    """Stands for `window` in the table."""
    return (start <= t) & (t < stop)


def _of_base(base: Array, exponent: Array) -> Array:
    return np.where(exponent == 0, 0.0, exponent * base ** (exponent - 1))


def _of_exponent(base: Array, exponent: Array) -> Array:
    return np.where((base == 0) & (exponent > 0), 0.0, base**exponent * np.log(base))


def _from_whole(a: Array, b: Array | float = 1.0) -> Array:
    return a - b * np.rint(a / b)


def _nowhere(*_: Array) -> float:
    return np.inf


_SMOOTH: dict[Function, Sequence[Function]] = {
    np.add: (lambda a, b: 1.0, lambda a, b: 1.0),
    np.subtract: (lambda a, b: 1.0, lambda a, b: -1.0),
    np.multiply: (lambda a, b: b, lambda a, b: a),
    np.divide: (lambda a, b: 1 / b, lambda a, b: -a / b / b),
    np.power: (_of_base, _of_exponent),
    np.float_power: (_of_base, _of_exponent),
    np.hypot: (lambda a, b: a / np.hypot(a, b), lambda a, b: b / np.hypot(a, b)),
    np.logaddexp: (lambda a, b: 1 / (1 + np.exp(b - a)), lambda a, b: 1 / (1 + np.exp(a - b))),
    np.negative: (lambda a: -1.0,),
    np.positive: (lambda a: 1.0,),
    np.square: (lambda a: 2 * a,),
    np.reciprocal: (lambda a: -1 / a**2,),
    np.sqrt: (lambda a: 0.5 / np.sqrt(a),),
    np.cbrt: (lambda a: 1 / (3 * np.cbrt(a) ** 2),),
    np.exp: (np.exp,),
    np.expm1: (np.exp,),
    np.exp2: (lambda a: np.log(2) * np.exp2(a),),
    np.log: (lambda a: 1 / a,),
    np.log1p: (lambda a: 1 / (1 + a),),
    np.log2: (lambda a: 1 / (np.log(2) * a),),
    np.log10: (lambda a: 1 / (np.log(10) * a),),
    np.sin: (np.cos,),
    np.cos: (lambda a: -np.sin(a),),
    np.tan: (lambda a: 1 / np.cos(a) ** 2,),
    np.sinh: (np.cosh,),
    np.cosh: (np.sinh,),
    np.tanh: (lambda a: 1 / np.cosh(a) ** 2,),
    np.arcsin: (lambda a: 1 / np.sqrt(1 - a**2),),
    np.arccos: (lambda a: -1 / np.sqrt(1 - a**2),),
    np.arctan: (lambda a: 1 / (1 + a**2),),
    np.arcsinh: (lambda a: 1 / np.hypot(1, a),),
    np.arccosh: (lambda a: 1 / np.sqrt(a**2 - 1),),
    np.arctanh: (lambda a: 1 / (1 - a**2),),
}

# For each function that is smooth in pieces: how far it is from the edge of its piece, and its slopes within it.
_KINKED: dict[Function, tuple[Function, Sequence[Function]]] = {
    **dict.fromkeys([np.absolute, np.fabs], (np.positive, (np.sign,))),
    **dict.fromkeys([np.maximum, np.fmax], (np.subtract, (lambda a, b: ~(a < b), lambda a, b: ~(b < a)))),
    **dict.fromkeys([np.minimum, np.fmin], (np.subtract, (lambda a, b: ~(a > b), lambda a, b: ~(b > a)))),
    np.remainder: (_from_whole, (lambda a, b: 1.0, lambda a, b: -(a // b))),
    np.fmod: (_from_whole, (lambda a, b: 1.0, lambda a, b: -np.trunc(a / b))),
}

# For each function that is constant in pieces: how far it is from a jump.
_STEPPED: dict[Function, Function] = {
    **dict.fromkeys(COMPARISONS, np.subtract),
    **dict.fromkeys([np.floor, np.ceil, np.trunc, np.floor_divide], _from_whole),
    **dict.fromkeys([np.sign, np.signbit], np.positive),
    **dict.fromkeys([np.isnan, np.isinf, np.isfinite], _nowhere),
    **dict.fromkeys(BITWISE, lambda *_: 0.0),
    np.rint: lambda a: _from_whole(a + 0.5),
}

_SELECTING = {np.maximum, np.minimum, np.fmax, np.fmin, np.where, np.exp}  # a slope of 0 stays 0 nearby
_SCALING = {(np.multiply, 0), (np.multiply, 1), (np.divide, 0), (np.divide, 1), (np.power, 1), (np.float_power, 1)}


@dataclass(frozen=True)
class Slope:
    """The derivative of an elementwise function in the operand at `place`. It is an elementwise function too.

    Arguments beyond the function's own `count` are terms whose rounding the operands carry.
    """

    function: Function
    place: int
    count: int
    rounding: float = ROUNDING

    __name__ = "slope"

    @property
    def is_jump(self) -> bool:
        """Whether the function is constant in this operand, but for jumps."""
        function = self.function
        return function in _STEPPED or function in LOGICAL or function is in_window or self._is_condition

    @property
    def has_edges(self) -> bool:
        return self.is_jump or self.function in _KINKED

    @property
    def _is_condition(self) -> bool:
        return self.function is np.where and not self.place

    def __call__(self, *arguments: Array) -> Array:
        shape = np.broadcast_shapes(*map(np.shape, arguments))
        return np.broadcast_to(self.values(*arguments), shape).astype(float)

    def values(self, *arguments: Array) -> Array:
        """As a call, but only as wide as it must be."""
        function = self.function
        operands = arguments[: self.count]
        if function in _SMOOTH:
            return np.asarray(_SMOOTH[function][self.place](*operands))
        if function in _KINKED:
            distance, slopes = _KINKED[function]
            within = np.asarray(slopes[self.place](*operands))
            return np.where(self._is_zero(distance(*operands), arguments), np.nan, within)
        if self.is_jump:
            return np.where(self._is_at_jump(arguments), np.nan, 0.0)
        if function is np.where:
            return 1.0 * ((operands[0] != 0) == (self.place == 1))
        return differenced(partial(_with_operand, function, operands, self.place), operands[self.place])

    def chained(self, cotangent: Array, arguments: Sequence[Array], is_alone: bool) -> Array:
        """The cotangent of the operand, before it is summed over what that was broadcast along.

        Zero times NaN is zero if the point counts for nothing, or if the operand has no effect there whatever its
        value. `is_alone` says that the other operands do not move.
        """
        slope = self.values(*arguments)
        if self.is_jump:  # a jump in a factor is a kink in the product even where the other factor is zero
            return np.broadcast_to(slope, np.broadcast_shapes(slope.shape, cotangent.shape))
        product = cotangent * slope
        if np.isfinite(product.sum()):
            return product
        sizes = np.abs(cotangent)
        is_idle = sizes <= ROUNDING**2 * np.fmax.reduce(sizes, None, initial=0)
        is_idle = is_idle & ~np.isfinite(slope)
        if self.function in _SELECTING or (is_alone and (self.function, self.place) in _SCALING):
            is_idle = is_idle | (slope == 0)
        return np.where(is_idle, 0.0, np.where(np.isfinite(product), product, np.nan))

    def _is_at_jump(self, arguments: Sequence[Array]) -> Array:
        if self.function is in_window:
            return self._is_zero(arguments[0] - arguments[self.place], arguments)
        if self.function in LOGICAL or self._is_condition:
            return arguments[self.place] == 0
        return self._is_zero(_STEPPED[self.function](*arguments[: self.count]), arguments)

    def _is_zero(self, distance: object, terms: Sequence[Array]) -> Array:
        gap = np.abs(np.asarray(distance))
        return (gap == 0) | (gap < self.rounding * sum(map(np.abs, terms)))


def scaled(slopes: Array, cotangent: Array) -> Array:
    """Their product, in which a slope of NaN does not count where the cotangent is zero."""
    return Slope(np.multiply, 0, 2).chained(np.asarray(cotangent), [cotangent, slopes], is_alone=False)


def _with_operand(function: Function, operands: Sequence[Array], place: int, operand: Array) -> Array:
    return np.asarray(function(*operands[:place], operand, *operands[place + 1 :]), dtype=float)


def differenced(function: Callable[[Array], Array], at: Array) -> Array:
    """The slopes of a function, each of whose results reads the one entry of `at` that broadcasts to it.

    Each is a central difference over the longest step on which the function is straight, or NaN if there is none.
    """
    here = function(at)
    slopes = np.full(np.broadcast_shapes(here.shape, np.shape(at)), np.nan)

    def over(step: Array) -> tuple[Array, Array, Array]:
        """The slope, the difference of the two one-sided slopes, and their rounding."""
        step = (at + step) - at
        ahead = function(at + step)
        behind = function(at - step)
        noise = _NOISE * (np.abs(ahead) + np.abs(behind)) / step
        return (ahead - behind) / (2 * step), np.abs(ahead + behind - 2 * here) / step, noise

    size = np.abs(at)
    for step in [*(share * np.maximum(size, 1.0) for share in _STEPS), _STEPS[0] * size]:
        far, far_bend, _ = over(step)
        near, bend, noise = over(step / _SHORTER)
        is_smooth = (np.abs(far - near) <= _CURVATURE * np.abs(near) + noise) & (bend <= far_bend / 2 + 4 * noise)
        is_clear = (step >= _STEPS[0]) | (noise <= _CURVATURE * np.abs(near)) | ((far == 0) & (far_bend == 0))
        np.copyto(slopes, near + (near - far) / (_SHORTER**2 - 1), where=np.isnan(slopes) & is_smooth & is_clear)
        if not (np.isnan(slopes) & np.isfinite(here)).any():
            break
    return slopes
