"""The Gibbs kernel on a table."""

from mcot_cvx.spaces.table.dual.gibbs import TableGibbs

PART = TableGibbs
