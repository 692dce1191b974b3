"""Policies, occupancy and trajectories."""

from mcot_cvx.spaces.process.results.plan import ProcessPlan

PART = ProcessPlan
