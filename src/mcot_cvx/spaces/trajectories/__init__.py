"""Agents that choose a trajectory: a `Chain` or a `Process`, which one engine solves. See `graph` first."""
