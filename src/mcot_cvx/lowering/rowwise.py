"""Each row's own figures under a Gibbs kernel, of which the solvers see only the weighted sums.

    soft minimum   φ_i = -ε log Σ_j q_ij exp(-(c_ij + z · f_ij) / ε),        means   Σ_j T_ij f_ij

Lowering takes each row's least cost off, and centres some features row by row. Both are put back here, so each figure
is the declared one but for a constant that all the rows of a source share.
"""

from abc import ABC, abstractmethod

from scipy import sparse

from mcot_cvx.model.data import Array


class RowWise(ABC):
    """Of the rows of one chunk, at one tilt. A kind of choice makes it from a recipe, a chunk and the tilt."""

    @abstractmethod
    def soft_minima(self) -> Array:
        """At an epsilon of zero they are minima."""

    @abstractmethod
    def means(self) -> Array | sparse.csr_array:
        """Rows × features."""

    @abstractmethod
    def scores(self, coefficients: Array) -> Array:
        """`means() @ coefficients`, for a matrix of coefficients. For a few columns it does without `means`."""
