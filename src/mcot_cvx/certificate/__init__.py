"""Checks of an answer against the declaration alone. Nothing here imports lowering or a solver."""
