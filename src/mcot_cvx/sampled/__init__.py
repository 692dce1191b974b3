"""The Monte Carlo method: the dual on mini-batches, with standard errors from independent folds."""
