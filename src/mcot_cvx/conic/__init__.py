"""The conic compiler: the primal in CVXPY, which is the ground truth. It takes nothing from the dual solver."""
