"""Allowed cells, and features as structured operators."""
