"""The twisted chain."""

from mcot_cvx.spaces.chain.dual.gibbs import ChainGibbs

PART = ChainGibbs
