"""Policies and paths."""
