"""What agents choose from: a folder for each kind, with its part for each layer. See `mcot_cvx.model.space`."""
