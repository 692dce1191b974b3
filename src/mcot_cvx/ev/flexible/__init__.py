"""Charging that pauses and throttles. Times are hours from midnight, on whole seconds and not on a grid of slots."""
