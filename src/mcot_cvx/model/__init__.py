"""What the user declares. Nothing here solves, and nothing imports CVXPY."""

from mcot_cvx.model import operations  # which gives expressions their operators

__all__ = ["operations"]
