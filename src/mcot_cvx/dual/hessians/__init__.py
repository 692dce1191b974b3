"""The ways to hold the covariance of the constraint rows, one for each structure that it can have."""
