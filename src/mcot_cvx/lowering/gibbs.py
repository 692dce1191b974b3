"""The optimal kernel for given coefficients on the features, and its sums, one chunk at a time."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Protocol, TypeVar

import numpy as np
from scipy import sparse

from mcot_cvx.lowering.chunk import Chunk
from mcot_cvx.lowering.scattered import Scattered
from mcot_cvx.model.data import Array

_Own = TypeVar("_Own", bound=Chunk, contravariant=True)

_SAME = 1e-13  # relative: what a trip to the user's units and back does to a coefficient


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
        noise = _SAME * np.abs(self.coefficients)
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
    structured: object = None  # the covariance in another form, which can be added up too
    scattered: Scattered | None = None  # the means, in place of `means`, from a chunk that has few of the features

    def __add__(self, other: "Sums") -> "Sums":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Sums(*(None if a is None else a + b for a, b in pairs))  # type: ignore[arg-type]

    def whole(self) -> "Sums":
        return self if self.scattered is None else replace(self, means=self.scattered.dense(), scattered=None)


@dataclass(frozen=True)
class Work:
    """Estimates of what a chunk's operations take, in nanoseconds of one thread. Infinite for what it cannot do."""

    one_pass: float
    dense: float  # on top of a pass, as are the next two
    blocks: float = np.inf
    root: float = np.inf
    product: float = np.inf  # with the covariance, on a kept plan
    other_features: int = 1  # blocks of features that are not the one marginal
    entries: float = 0.0  # of the cells × features matrix, written out
    folded: int = 0  # units, each of which may need a matrix of its own for the blocks: see `folding`
    chunks: int = 1

    def __add__(self, other: "Work") -> "Work":
        return Work(*(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True)))


class Gibbs(ABC):
    """The Gibbs kernel of one chunk. Each kind of choice has its own, which needs only the three abstract methods.

    The others offer the covariance in cheaper forms. They are called only where `work` says that they exist.
    """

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

    def work(self) -> Work:
        """By default, a covariance is taken to cost a tenth of a pass for each feature."""
        one_pass = 5.0 * self.chunk.cost.size
        return Work(one_pass, 0.1 * one_pass * len(self.tilt.coefficients))

    def local_sums(self) -> Sums:
        """With no covariance, and perhaps with scattered means."""
        return self.sums(False)

    def rough_sums(self) -> Sums:
        """Exact sums, with a covariance that may be a few per cent off where that is much cheaper."""
        return self.sums(True)

    def block_sums(self, members: Array) -> Sums:
        """With a `BlockCovariance`."""
        raise NotImplementedError

    def root_sums(self) -> Sums:
        """With a tuple of matrices `R` whose `R'R` add up to the covariance, found without squaring the features."""
        raise NotImplementedError

    def keep(self, spare: "KeptPlan | None") -> tuple[Sums, "KeptPlan"]:
        """Sums with a `Profile`, and the plan behind them. The memory of a `spare` plan may be used again."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Profile:
    """What is known of a kept plan without another pass."""

    variances: Scattered  # of the features, or upper bounds on them
    counts: Array  # about how many cells have a probability of 2 ** -k, for each k

    def __add__(self, other: "Profile") -> "Profile":
        return Profile(self.variances + other.variances, self.counts + other.counts)


class KeptPlan(Protocol[_Own]):
    """A chunk's plan at one tilt, kept so that more can be asked of it with no exponential. It holds no chunk."""

    def covariance_times(self, chunk: _Own, vector: Array) -> Scattered: ...

    def scaled_means(self, chunk: _Own, logits: Array) -> Array:
        """The means of a marginal once each of its members' cells is scaled by `exp(logits)`."""

    def sparse_factors(self, chunk: _Own, least: float, means: Array) -> tuple[sparse.csr_array, sparse.csr_array]:
        """`Q` and `S`, with `Q - S'S` the covariance without the cells that have less than this probability."""


def least_score(chunk: Chunk, coefficients: Array) -> float:
    return chunk.least_score(coefficients)
