"""Why no plan meets the constraints, and how far they can be pushed.

`explain` detects a `conflict`, makes it irreducible, finds its `relaxation` and writes the `message`. Each step is one
of the plain `problems` on the hard constraints' `rows`, which the exact method or the dual solves as a `costless`
program.
"""
