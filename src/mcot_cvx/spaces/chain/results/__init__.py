"""Policies and paths."""

from mcot_cvx.spaces.chain.results.plan import ChainPlan

PART = ChainPlan
