"""What the user declares. Nothing here solves, and nothing imports CVXPY."""
