"""Minimising a convex quadratic over a box."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import lapack

from mcot_cvx.model.data import Array
from mcot_cvx.runtime import kernel

_MOST_SWAPS = 12
_MOST_ROUNDS = 4
_BOOSTS = (0.0, *(10.0**power for power in range(-15, 30, 2)))
_FEW = 400  # rows, up to which their whole covariance is formed


class RowCovariance:
    """`A C A'`: the covariance of the constraint rows. A large one is formed only in the parts asked for."""

    def __init__(self, matrix: Any, covariance: Array) -> None:
        self._matrix, self._covariance = matrix, np.ascontiguousarray(covariance)
        self._whole = self._of(matrix) if matrix.shape[0] <= _FEW else None
        if self._whole is not None:
            diagonal = np.diag(self._whole)
        else:
            parts = (matrix[first : first + 256] for first in range(0, matrix.shape[0], 256))
            diagonal = np.concatenate([part.multiply(part @ covariance).sum(axis=1) for part in parts])
        self.diagonal = np.maximum(diagonal, 0)

    def _of(self, rows: Any) -> Array:
        if rows.nnz > 0.2 * np.prod(rows.shape):
            return (dense := rows.toarray()) @ self._covariance @ dense.T
        return _congruence(rows.indptr.astype(np.int64), rows.indices.astype(np.int64), rows.data, self._covariance)

    def times(self, vector: Array) -> Array:
        if self._whole is not None:
            return self._whole @ vector
        return self._matrix @ (self._covariance @ (vector @ self._matrix)) if vector.any() else np.zeros(len(vector))

    def part(self, rows: Array) -> Array:
        """On some rows, given in rising order."""
        if self._whole is None:
            return self._of(self._matrix[rows])
        return self._whole.copy() if len(rows) == len(self._whole) else self._whole[rows][:, rows]


@kernel
def _congruence(starts: Array, columns: Array, entries: Array, inner: Array) -> Array:
    """`A @ inner @ A.T` for a sparse A."""
    size = len(starts) - 1
    half, whole = np.zeros((len(inner), size)), np.zeros((size, size))
    for row in range(size):
        for entry in range(starts[row], starts[row + 1]):
            for k in range(len(inner)):
                half[k, row] += entries[entry] * inner[columns[entry], k]
    for row in range(size):
        for entry in range(starts[row], starts[row + 1]):
            factor, column = entries[entry], columns[entry]
            for other in range(size):
                whole[row, other] += factor * half[column, other]
    return whole


@dataclass(frozen=True)
class Curvature:
    """A row covariance with damping on its diagonal, which makes it positive definite."""

    covariance: RowCovariance
    damping: Array

    def times(self, vector: Array) -> Array:
        return self.covariance.times(vector) + self.damping * vector

    def part(self, rows: Array) -> Array:
        part = self.covariance.part(rows)
        part.flat[:: len(rows) + 1] += self.damping[rows]
        return part


def _factor(matrix: Array) -> Array:
    """Cholesky. Where rounding has left the matrix indefinite, its diagonal is raised until it is not."""
    for boost in _BOOSTS:
        raised = matrix + boost * np.diag(np.abs(matrix).max(axis=1)) if boost else matrix
        factor, fault = lapack.dpotrf(raised.T, lower=1, clean=0)
        if not fault:
            return factor
    raise FloatingPointError("The covariance of the features is not finite.")


def _solve(factor: Array, right: Array) -> Array:
    return lapack.dpotrs(factor, right, lower=1)[0]


def box_minimum(curvature: Curvature, gradient: Array, lowest: Array, highest: Array) -> Array:
    """The step `d` in a box around 0 that minimises `gradient · d + d' H d / 2`. The box may be unbounded."""
    # Most rows of a large problem stay at their bound, so only those that might leave it are worked on.
    is_working = ~(((lowest >= 0) & (gradient >= 0)) | ((highest <= 0) & (gradient <= 0)))
    step = np.zeros(len(gradient))
    for _ in range(_MOST_ROUNDS):
        rows = np.arange(len(gradient)) if len(gradient) <= _FEW else np.flatnonzero(is_working)
        step[rows] = _dense_minimum(curvature.part(rows), gradient[rows], lowest[rows], highest[rows])
        if len(rows) == len(gradient):
            break
        slope = gradient + curvature.times(step)
        would_leave = ~is_working & np.where(lowest >= 0, slope < -1e-15, slope > 1e-15)
        if not would_leave.any():
            break
        is_working |= would_leave
    return step


def _dense_minimum(matrix: Array, gradient: Array, lowest: Array, highest: Array) -> Array:
    """Guess which bounds hold, solve, and swap every wrong guess. Near the optimum the first guess is right."""
    side = np.where((lowest >= 0) & (gradient >= 0), -1, (highest <= 0) & (gradient <= 0))
    step, ever_free = np.zeros(len(gradient)), side == 0
    box = np.maximum(lowest, -1e300), np.minimum(highest, 1e300)  # kernels take no infinities
    for _ in range(_MOST_SWAPS):
        rows, part, right = _reduced(matrix, gradient, *box, side, step)
        if len(rows):
            step[rows], ever_free[rows] = _solve(_factor(part), right), True
        if not _swap(matrix, gradient, *box, side, step):
            return step
    rows, step = np.flatnonzero(ever_free), np.zeros(len(gradient))
    if len(rows):
        step[rows] = _interior_minimum(matrix[rows][:, rows], gradient[rows], lowest[rows], highest[rows])
    return step


@kernel
def _reduced(
    matrix: Array, gradient: Array, lowest: Array, highest: Array, side: Array, step: Array
) -> tuple[Array, Array, Array]:
    """Put the held variables (`side` -1 or 1) on their bounds. Returns the free ones and their linear system."""
    rows, count = np.empty(len(side), np.int64), 0
    for i in range(len(side)):
        step[i] = lowest[i] if side[i] < 0 else highest[i] if side[i] > 0 else 0.0
        if side[i] == 0:
            rows[count] = i
            count += 1
    part, right = np.empty((count, count)), np.empty(count)
    for a in range(count):
        slope = gradient[rows[a]]
        for j in range(len(step)):
            slope += matrix[rows[a], j] * step[j]
        right[a] = -slope
        for b in range(count):
            part[a, b] = matrix[rows[a], rows[b]]
    return rows[:count], part, right


@kernel
def _swap(matrix: Array, gradient: Array, lowest: Array, highest: Array, side: Array, step: Array) -> bool:
    """Hold each free variable that left the box, and free each held one that pulls inward."""
    has_changed = False
    for i in range(len(side)):
        before = side[i]
        if before == 0:
            side[i] = -1 if step[i] < lowest[i] else 1 if step[i] > highest[i] else 0
        else:
            slope = gradient[i]
            for j in range(len(step)):
                slope += matrix[i, j] * step[j]
            side[i] = 0 if before * slope > 1e-15 else before
        has_changed |= side[i] != before
    return has_changed


def _interior_minimum(matrix: Array, gradient: Array, lowest: Array, highest: Array) -> Array:
    """Mehrotra's predictor-corrector method, for when swapping goes round in circles."""
    size, unit = len(gradient), np.sqrt(np.diag(matrix))
    reach = np.sqrt(np.mean(np.clip(-gradient / unit, lowest * unit, highest * unit) ** 2)) + 1e-150
    # In these variables the matrix has a unit diagonal and the step is of order 1.
    matrix, gradient = matrix / np.outer(unit, unit), gradient / (unit * reach)
    low, high = lowest * unit / reach, highest * unit / reach
    below, above = np.flatnonzero(low > -np.inf), np.flatnonzero(high < np.inf)
    where, sign = np.concatenate([below, above]), np.repeat([1.0, -1.0], [len(below), len(above)])
    edge = np.concatenate([low[below], high[above]])
    margin = np.minimum(1, (high - low) / 2)
    step = np.clip(0, low + margin, high - margin)
    room = sign * (step[where] - edge)
    push = np.maximum(sign * gradient[where], 1 / room)
    for _ in range(50):
        slope, duality = gradient + matrix @ step, room @ push
        unbalanced = slope - np.bincount(where, sign * push, size)
        if duality + np.abs(unbalanced * step).sum() <= -1e-6 * (step @ (gradient + slope)):
            break
        factor, wanted = (
            _factor(matrix + np.diag(np.bincount(where, push / room, size))),
            np.zeros(len(where)),
        )
        for is_corrector in (False, True):
            move = _solve(factor, np.bincount(where, sign * wanted / room, size) - slope)
            widening = sign * move[where]
            change = (wanted - push * widening) / room - push
            length = 0.995 / max(0.995, (-widening / room).max(), (-change / push).max())
            if not is_corrector:
                reached = (room + length * widening) @ (push + length * change)
                wanted = (reached / duality) ** 3 * duality / len(where) - widening * change
        step, room, push = step + length * move, room + length * widening, push + length * change
    step *= reach / unit
    is_held = room < 1e-3 * np.minimum(push, margin[where])
    step[where[is_held]] = np.concatenate([lowest[below], highest[above]])[is_held]
    return np.clip(step, lowest, highest)
