"""Moment constrained optimal transport for control."""

from mcot_cvx.errors import McotError, ModelError

__all__ = ["McotError", "ModelError"]
