"""The soft Bellman recursion."""
