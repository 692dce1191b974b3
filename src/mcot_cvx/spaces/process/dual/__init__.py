"""The soft Bellman recursion."""

from mcot_cvx.spaces.process.dual.gibbs import ProcessGibbs

PART = ProcessGibbs
