"""The optimal kernel for given coefficients on the features, and its sums, one chunk at a time."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from mcot_cvx.lowering.chunk import Chunk
from mcot_cvx.model.data import Array
from mcot_cvx.model.space import part


@dataclass(frozen=True, eq=False)
class Tilt:
    """The kernel `T ∝ q exp(-(cost + (absorbed + coefficients) · f) / epsilon)`.

    When epsilon is tiny, rounding in `coefficients · f` would shake the kernel from one iterate to the next.
    `absorbed` holds the large, converged part of the coefficients. It is folded into the cost in exactly the same
    way on every pass, so what is left is smooth in `coefficients`.
    """

    coefficients: Array
    epsilon: float
    absorbed: Array | None = None

    def matches(self, other: "Tilt") -> bool:
        """Whether both give the same kernel but for rounding."""
        noise = 1e-13 * np.abs(self.coefficients)
        is_plain = self.absorbed is None and other.absorbed is None
        return (
            is_plain
            and self.epsilon == other.epsilon
            and bool((np.abs(self.coefficients - other.coefficients) <= noise).all())
        )


@dataclass(frozen=True, eq=False)
class Sums:
    """Weighted sums over rows. The cost includes any absorbed coefficients, less its least value in each row."""

    log_partition: float
    cost: float
    absorbed_cost: float  # those least values
    means: Array
    covariance: Array | None

    def __add__(self, other: "Sums") -> "Sums":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Sums(*(None if a is None else a + b for a, b in pairs))  # type: ignore[arg-type]


class Gibbs(ABC):
    """The Gibbs kernel of one chunk. Each kind of choice has its own."""

    def __init__(self, chunk: Chunk, tilt: Tilt) -> None:
        self.chunk, self.tilt = chunk, tilt

    @abstractmethod
    def sums(self, with_covariance: bool) -> Sums: ...

    @abstractmethod
    def kernel(self) -> Array:
        """The probabilities, laid out as the space's other parts expect."""

    @abstractmethod
    def magnitudes(self) -> Array:
        """The mean of each |feature|."""


def _gibbs(chunk: Chunk, tilt: Tilt) -> Gibbs:
    return part(chunk.space, "dual")(chunk, tilt)


def tilted_sums(chunk: Chunk, tilt: Tilt, with_covariance: bool) -> Sums:
    return _gibbs(chunk, tilt).sums(with_covariance)


def tilted_kernel(chunk: Chunk, tilt: Tilt) -> Array:
    return _gibbs(chunk, tilt).kernel()


def tilted_magnitudes(chunk: Chunk, tilt: Tilt) -> Array:
    return _gibbs(chunk, tilt).magnitudes()


def least_score(chunk: Chunk, coefficients: Array) -> float:
    return chunk.least_score(coefficients)
