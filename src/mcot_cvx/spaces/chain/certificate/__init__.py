"""Sums over paths, from the declaration alone."""
