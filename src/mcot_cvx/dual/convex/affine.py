"""Reading a CVXPY expression as a sparse affine map of its variable and of its non-linear atoms."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import sparse

from mcot_cvx.backends.cvxpy import AddExpression, DivExpression, MulExpression, NegExpression, Sum, is_rearranging
from mcot_cvx.model.data import Array


class Unrecognised(Exception):
    """The expression has no form that is known here, so it is left to a cone programme."""


@dataclass(frozen=True, eq=False)
class Affine:
    """`offset + sum(matrix @ parts' vectors)`, with the entries in C order. A part is named by its key."""

    offset: Array
    parts: dict[Hashable, sparse.csr_array]

    @classmethod
    def of_part(cls, key: Hashable, size: int) -> "Affine":
        return cls(np.zeros(size), {key: sparse.eye_array(size, format="csr")})

    def __add__(self, other: "Affine") -> "Affine":
        shared = {key: self.parts[key] + other.parts[key] for key in self.parts.keys() & other.parts.keys()}
        return Affine(self.offset + other.offset, self.parts | other.parts | shared)

    def __sub__(self, other: "Affine") -> "Affine":
        return self + other.times(-1.0)

    def plus(self, constant: Array | float) -> "Affine":
        return Affine(self.offset + constant, self.parts)

    def times(self, factors: Array | float) -> "Affine":
        each = np.broadcast_to(factors, self.offset.shape)
        parts = {}
        for key, matrix in self.parts.items():
            entries = matrix.data * np.repeat(each, np.diff(matrix.indptr))
            parts[key] = sparse.csr_array((entries, matrix.indices, matrix.indptr), shape=matrix.shape, copy=True)
        return Affine(self.offset * each, parts)

    def take(self, places: Array) -> "Affine":
        if np.array_equal(places, np.arange(len(self.offset))):
            return self
        return Affine(self.offset[places], {key: matrix[places] for key, matrix in self.parts.items()})

    def broadcast(self, shape: tuple[int, ...], wider: tuple[int, ...]) -> "Affine":
        """The entries, laid out in `shape` and broadcast to `wider`."""
        places = np.arange(len(self.offset)).reshape(shape)
        return self.take(np.broadcast_to(places, wider).ravel())

    def mapped(self, operator: sparse.sparray) -> "Affine":
        parts = {key: sparse.csr_array(operator @ matrix) for key, matrix in self.parts.items()}
        return Affine(operator @ self.offset, parts)

    def summed(self, shape: tuple[int, ...], axis: int | tuple[int, ...] | None = None) -> "Affine":
        """The sums along `axis`, of the entries laid out in `shape`."""
        kept = np.zeros(shape).sum(axis, keepdims=True)
        size = len(self.offset)
        owners = np.broadcast_to(np.arange(kept.size).reshape(kept.shape), shape).ravel()
        return self.mapped(sparse.csr_array((np.ones(size), (owners, np.arange(size))), shape=(kept.size, size)))


def constant_of(expression: cp.Expression, shape: tuple[int, ...] | None = None) -> Array:
    """The value of a real constant, broadcast to `shape` and flat."""
    if not expression.is_constant() or expression.is_complex():
        raise Unrecognised
    value = expression.value
    if sparse.issparse(value):
        value = value.toarray()
    dense = np.asarray(value, dtype=float).reshape(expression.shape)
    return np.broadcast_to(dense, expression.shape if shape is None else shape).ravel()


def affine_of(expression: cp.Expression, leaf: Callable[[cp.Expression], Affine]) -> Affine:
    """The expression as an affine map. `leaf` reads each variable and each atom that is not affine."""
    if expression.is_constant():
        return Affine(constant_of(expression), {})
    arguments = expression.args
    shape = expression.shape

    def spread(argument: cp.Expression) -> Affine:
        return affine_of(argument, leaf).broadcast(argument.shape, shape)

    if isinstance(expression, AddExpression):
        return sum(map(spread, arguments[1:]), spread(arguments[0]))
    if isinstance(expression, NegExpression):
        return spread(arguments[0]).times(-1.0)
    if isinstance(expression, DivExpression):
        return spread(arguments[0]).times(1 / constant_of(arguments[1], shape))
    if isinstance(expression, cp.multiply):
        factor, other = arguments if arguments[0].is_constant() else arguments[::-1]
        return spread(other).times(constant_of(factor, shape))
    if type(expression) is MulExpression:
        return _product(arguments[0], arguments[1], leaf)
    if isinstance(expression, Sum):
        return affine_of(arguments[0], leaf).summed(arguments[0].shape, expression.axis)
    if is_rearranging(expression):
        return _rearranged(expression, leaf)
    return leaf(expression)


def _product(left: cp.Expression, right: cp.Expression, leaf: Callable[[cp.Expression], Affine]) -> Affine:
    """`left @ right`, where one of the two is a constant."""
    factor = left if left.is_constant() else right
    other = right if factor is left else left
    if not factor.is_constant() or factor.is_complex() or not {left.ndim, right.ndim} <= {1, 2}:
        raise Unrecognised
    matrix = factor.value if factor is left else factor.value.T
    operator = sparse.csr_array(matrix.reshape(-1, right.shape[0]), dtype=float)
    if other.ndim == 2:
        identity = sparse.eye_array(other.size // right.shape[0])
        if factor is left:
            operator = sparse.kron(operator, identity, format="csr")
        else:
            operator = sparse.kron(identity, operator, format="csr")
    return affine_of(other, leaf).mapped(operator)


def _rearranged(expression: cp.Expression, leaf: Callable[[cp.Expression], Affine]) -> Affine:
    """An atom that only moves entries about. Applied to the entries' own numbers, it says where each one goes."""
    arguments = expression.args
    ends = np.cumsum([0, *(argument.size for argument in arguments)])
    spans = list(zip(arguments, ends[:-1], ends[1:], strict=True))
    numbers = [np.arange(first, stop, dtype=float).reshape(argument.shape) for argument, first, stop in spans]
    places = np.ravel(expression.numeric(numbers)).astype(int)
    if len(arguments) == 1:
        return affine_of(arguments[0], leaf).take(places)
    picks = sparse.eye_array(ends[-1], format="csr")[places]
    pieces = [affine_of(argument, leaf).mapped(picks[:, first:stop]) for argument, first, stop in spans]
    return sum(pieces[1:], pieces[0])
