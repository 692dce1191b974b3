"""The optimal kernel for given coefficients `z` on the features, and its sums, one chunk at a time.

    T_ij = q_ij exp(-(c_ij + z · f_ij) / ε) / Z_i

The dual function needs `Σ w_i log Z_i`, its gradient the means of the features, and its Hessian their covariance.

Nothing changes a `Tilt` or a `Sums`. They are not frozen, since every pass makes them and freezing takes time.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
from scipy import sparse

from mcot_cvx.lowering.chunk import Chunk
from mcot_cvx.lowering.scattered import Scattered
from mcot_cvx.model.data import Array

_Own = TypeVar("_Own", bound=Chunk, contravariant=True)

_SAME = 1e-13  # relative: what a trip to the user's units and back does to a coefficient


@dataclass(eq=False)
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


@dataclass(eq=False)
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


class Sparsity(NamedTuple):
    """Of a chunk's cells × features matrix."""

    entries: float  # about how many features are not zero on a cell
    is_marginal: bool  # whether the features are the members of one marginal
    is_raking: bool = False  # whether they are those of several, on one row


class Gibbs(ABC):
    """The Gibbs kernel of one chunk. Each kind of choice has its own, which needs only the abstract methods.

    One that gives a `sparsity` offers `root_sums` and `keep` too.
    """

    def __init__(self, chunk: Chunk, tilt: Tilt) -> None:
        self.chunk = chunk
        self.tilt = tilt

    @abstractmethod
    def sums(self, with_covariance: bool) -> Sums: ...

    @abstractmethod
    def kernel(self) -> Array:
        """The probabilities, laid out as the space's other parts expect."""

    @abstractmethod
    def magnitudes(self) -> Array:
        """The mean of each |feature|."""

    @abstractmethod
    def block_sums(self, members: Array) -> Sums:
        """With a `BlockCovariance`."""

    def local_sums(self) -> Sums:
        """With no covariance, and perhaps with scattered means."""
        return self.sums(False)

    def approximate_sums(self) -> Sums:
        """Exact sums, with a covariance that may be a few per cent off where that is much cheaper."""
        return self.sums(True)

    def sparsity(self) -> Sparsity | None:
        return None

    def root_sums(self) -> Sums:
        """With a tuple of matrices `R` whose `R'R` add up to the covariance, found without squaring the features."""
        raise NotImplementedError

    def fitted(self, least: Array, most: Array, goal: float) -> Array:
        """For raking: the logits of the features at which their means are about within these limits."""
        raise NotImplementedError

    def keep(self, spare: "KeptPlan | None") -> tuple[Sums, "KeptPlan"]:
        """Sums, and the plan behind them. The memory of a `spare` plan may be used again.

        Their `structured` part counts about how many cells have a probability of `2 ** -k`, for each `k`.
        """
        raise NotImplementedError


class KeptPlan(Protocol[_Own]):
    """A chunk's plan at one tilt, kept so that more can be asked of it with no exponential. It holds no chunk."""

    def variances(self, chunk: _Own) -> Scattered:
        """Of the features, or upper bounds on them."""

    def covariance_times(self, chunk: _Own, vector: Array) -> Scattered: ...

    def scaled_means(self, chunk: _Own, logits: Array) -> Array:
        """The means of a marginal once each of its members' cells is scaled by `exp(logits)`."""

    def sparse_factors(self, chunk: _Own, least: float, means: Array) -> tuple[sparse.csr_array, sparse.csr_array]:
        """`Q` and `S`, with `Q - S'S` the covariance without the cells that have less than this probability."""


def least_score(chunk: Chunk, coefficients: Array) -> float:
    return chunk.least_score(coefficients)
