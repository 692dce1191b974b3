"""What agents choose from: a folder for each kind. See `mcot_cvx.spaces.kinds`."""
