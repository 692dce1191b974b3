"""The states and actions that each group of rows can meet, as a layered graph."""

from mcot_cvx.spaces.process.lowering.recipe import ProcessRecipe

PART = ProcessRecipe
