"""The twisted chain."""
