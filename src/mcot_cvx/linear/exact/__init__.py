"""Epsilon 0: the dual leads near the optimum, and column generation on a small core of the cells reaches it."""
