"""Scheduling a day whose vehicles are all known: solve, round to one start each, and repair."""
