"""Calling third-party solvers safely in the user's process."""
