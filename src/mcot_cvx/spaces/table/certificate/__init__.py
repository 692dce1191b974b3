"""Sums over a rows × choices plan, from the declared expressions and in plain NumPy."""

from mcot_cvx.spaces.table.certificate.grid import Grid

PART = Grid
