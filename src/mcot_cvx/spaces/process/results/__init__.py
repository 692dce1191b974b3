"""Policies, occupancy and trajectories."""
