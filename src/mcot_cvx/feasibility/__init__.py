"""Why no plan meets the constraints, and how far they can be pushed."""
