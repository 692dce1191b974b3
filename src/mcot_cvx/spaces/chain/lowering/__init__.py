"""Arrays over steps × states, shared by rows that are alike."""

from mcot_cvx.spaces.chain.lowering.recipe import ChainRecipe

PART = ChainRecipe
