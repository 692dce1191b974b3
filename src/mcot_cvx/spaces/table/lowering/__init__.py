"""Allowed cells, and features as structured operators."""

from mcot_cvx.spaces.table.lowering.recipe import TableRecipe

PART = TableRecipe
