"""Sums over a rows × choices plan, from the declared expressions and in plain NumPy."""
