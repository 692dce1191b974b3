"""The exact optimum for a quadratic cost, a Gaussian reference and a pinned mean and covariance."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mcot_cvx.errors import ModelError
from mcot_cvx.model.data import Array, as_numbers, precision_of
from mcot_cvx.model.declaration import read_strength

_LARGEST = 1e100  # products of three such numbers still fit in float64
_TYPED = 1e-10  # a covariance typed to ten digits may be this far from symmetric or from positive


@dataclass(frozen=True, eq=False)
class GaussianSolution:
    """The optimal kernel `Y | x ~ N(gain @ x + shift, kernel_cov)`, with its value and multipliers.

    Attributes
    ----------
    value
        `transport_cost + epsilon * kl`.
    transport_cost, epsilon
        The mean cost, and the weight of the divergence.
    gain, shift, kernel_cov
        The kernel's matrix, offset and covariance.
    kl
        Infinite at `epsilon=0`, unless the kernel keeps some noise in every direction.
    mean_multiplier, second_moment_multiplier
        The multipliers of `E[y] == mean_y` and of `E[y y'] == cov_y + mean_y mean_y'`, with the signs of
        `Solution.duals`. The second is symmetric: a problem that states each pair `i < j` once has twice its
        entry there.
    """

    value: float
    transport_cost: float
    kl: float
    epsilon: float
    gain: Array
    shift: Array
    kernel_cov: Array
    _multipliers: tuple[Array, Array] | None

    @property
    def mean_multiplier(self) -> Array:
        return self._finite_multipliers()[0]

    @property
    def second_moment_multiplier(self) -> Array:
        return self._finite_multipliers()[1]

    def kernel_mean(self, x: ArrayLike) -> Array:
        """The mean of Y given each point.

        Parameters
        ----------
        x
            One point, or points × dimensions; in one dimension, any array.
        """
        points = as_numbers(x, "x")
        size = len(self.shift)
        if size == 1:
            return points * self.gain[0, 0] + self.shift[0]
        if points.shape[-1:] != (size,):
            raise ModelError(f"x must hold points of {size} dimensions along its last axis, not shape {points.shape}.")
        return points @ self.gain + self.shift

    def _finite_multipliers(self) -> tuple[Array, Array]:
        if self._multipliers is None:
            raise ModelError("No finite multipliers exist at epsilon=0 when cov_y is singular.")
        return self._multipliers


def gaussian_closed_form(
    mean_x: ArrayLike, cov_x: ArrayLike, mean_y: ArrayLike, cov_y: ArrayLike, *, epsilon: float
) -> GaussianSolution:
    """Solve one-sided MCOT for the cost `|x - y|² / 2` and the reference `N(0, I)`, with Y's two moments pinned.

    With `R = cov_y^½` and `A = R [(R cov_x R + epsilon²/4 I)^½ + epsilon/2 I]^-1 R`, the optimal kernel is
    `Y | x ~ N(mean_y + A (x - mean_x), epsilon A)`. Only the source's mean and covariance enter, so it holds for
    any source: Gaussian, discrete or degenerate.

    Parameters
    ----------
    mean_x, cov_x, mean_y, cov_y
        Vectors and symmetric matrices, or numbers in one dimension. `cov_x` may be singular, and at
        `epsilon=0` so may `cov_y`.
    epsilon
        At 0 the value is half the squared Bures-Wasserstein distance. Where the source does not vary, the
        kernel then makes up Y's covariance with noise, and `gain` is zero.

    Examples
    --------
    >>> import mcot_cvx as mc
    >>> round(mc.gaussian_closed_form(0, 4, 3, 1, epsilon=0).value, 9)
    5.0
    """
    epsilon = read_strength(epsilon, "epsilon")
    mean_x = _vector(mean_x, "mean_x")
    mean_y = _vector(mean_y, "mean_y")
    size = len(mean_x)
    if size != len(mean_y):
        raise ModelError(f"mean_x has {size} dimensions, but mean_y has {len(mean_y)}.")
    root_x, _ = _root(cov_x, size, "cov_x")
    root_y, variances = _root(cov_y, size, "cov_y")
    is_singular = not variances.all()
    if is_singular and epsilon:
        raise ModelError("cov_y is singular, so every plan has infinite divergence. Add variance, or use epsilon=0.")

    # The singular values of R cov_x^½ keep the digits that the eigenvalues of R cov_x R would lose.
    axes, coupling, _ = np.linalg.svd(root_y @ root_x)
    rounding = 4 * size * np.finfo(float).eps * np.sqrt(variances.max()) * np.linalg.norm(root_x, 2)
    coupling[coupling <= rounding] = 0
    divisor = np.hypot(coupling, epsilon / 2) + epsilon / 2
    inverse = np.divide(1, divisor, out=np.zeros(size), where=divisor > 0)
    noise = np.where(divisor > 0, epsilon * inverse, 1.0)  # the share of Y's variance that x does not explain
    frame = root_y @ axes
    gain = (frame * inverse) @ frame.T
    kernel_cov = (frame * noise) @ frame.T

    spread = np.sum(root_x**2) + variances.sum() - 2 * (coupling * inverse) @ coupling
    cost = float(np.sum((mean_x - mean_y) ** 2) + max(spread, 0.0)) / 2
    with np.errstate(divide="ignore"):
        kl = float(mean_y @ mean_y + np.sum(variances - 1 - np.log(variances)) - np.log(noise).sum()) / 2

    multipliers = None
    if not is_singular:
        dual_frame = np.linalg.solve(root_y, axes)
        precision = (dual_frame * divisor) @ dual_frame.T  # the inverse of the gain
        multipliers = mean_x - precision @ mean_y, (precision - (1 + epsilon) * np.eye(size)) / 2
    value = cost + (epsilon * kl if epsilon else 0.0)
    return GaussianSolution(value, cost, kl, epsilon, gain, mean_y - gain @ mean_x, kernel_cov, multipliers)


def _finite(data: ArrayLike, name: str) -> Array:
    values = as_numbers(data, name)
    if not np.isfinite(values).all():
        raise ModelError(f"{name} must be finite, but holds {values[~np.isfinite(values)].flat[0]}.")
    if (np.abs(values) > _LARGEST).any():
        raise ModelError(f"{name} is too large for its squares to fit in float64. Change its units.")
    return values


def _vector(data: ArrayLike, name: str) -> Array:
    values = np.atleast_1d(_finite(data, name))
    if values.ndim != 1 or not len(values):
        raise ModelError(f"{name} must be a number or a vector, but has shape {values.shape}.")
    return values


def _root(data: ArrayLike, size: int, name: str) -> tuple[Array, Array]:
    """A covariance's symmetric square root, and its eigenvalues with rounding noise set to zero."""
    matrix = np.atleast_2d(_finite(data, name))
    if matrix.shape != (size, size):
        raise ModelError(f"{name} must be a {size} × {size} matrix like the means, but has shape {np.shape(data)}.")
    noise = max(_TYPED, 4 * size * precision_of(data)) * np.abs(matrix).max()
    if np.abs(matrix - matrix.T).max() > noise:
        raise ModelError(f"{name} is not symmetric, so it is not a covariance.")
    variances, axes = np.linalg.eigh((matrix + matrix.T) / 2)
    if variances[0] < -noise:
        raise ModelError(f"{name} has the negative eigenvalue {variances[0]:.3g}, so it is not a covariance.")
    variances[variances <= size * np.finfo(float).eps * variances[-1]] = 0
    return (axes * np.sqrt(variances)) @ axes.T, variances
