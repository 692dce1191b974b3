"""Moved to `spaces.stepwise.model.steps`."""

from mcot_cvx.spaces.stepwise.model.steps import Piece, entries, factors, summands

__all__ = ["Piece", "entries", "factors", "summands"]
