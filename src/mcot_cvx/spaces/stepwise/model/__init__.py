"""States, transition matrices, and expressions as sums over steps."""
