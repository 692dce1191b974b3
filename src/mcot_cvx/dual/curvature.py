"""The earlier names of the Hessian's classes."""

from mcot_cvx.dual.hessian import Hessian as Curvature
from mcot_cvx.dual.hessians.dense import DenseCovariance as RowCovariance

__all__ = ["Curvature", "RowCovariance"]
