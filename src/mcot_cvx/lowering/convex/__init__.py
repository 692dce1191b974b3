"""The functions of `Convex` and `Penalty` in cone form. This imports CVXPY."""
