"""Checks against the paper and outside tools, and the benchmarks. None of this is installed."""
