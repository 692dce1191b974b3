"""The proof that an answer is right, from the declaration alone. Nothing here imports lowering or a solver.

The problem is to choose a kernel `T`, each row's probabilities over its open choices, to

    minimise    P(T) = E[cost] + epsilon * KL(T, q) + h(m(T))
    subject to  m(T) in C,

where `m(T)` are the declared moments, `q` is the reference, `h` the penalties and `C` the constraints. For any
multipliers `λ` the dual function is

    D(λ) = min over T of (E[cost] + epsilon * KL(T, q) + λ · m(T))  +  min over u in C of (h(u) - λ · u),

and `D(λ) <= P(T)` for every feasible `T` (weak duality). So a feasible plan with `P(T) = D(λ)` is optimal, whoever
found it. In the order of the proof:

=============  ================================================================================
`statement`    The problem, with the values of its Parameters filled in.
`sums`         One pass over the cells, which each kind of choice provides: `E[cost]`, `KL`, ...
`parts`        For a Joint, those sums over its parts.
`moments`      `m(T)` from those sums, and the size against which an error in it is measured.
`feasibility`  How far `m(T)` is from `C`.
`lagrangian`   `P(T)` and `D(λ)`; and Farkas's proof that no plan is feasible.
`optimality`   The gap `P(T) - D(λ)`, and the figures that the solution reports.
`readings`     `kernel()`, `policy()`, `to_frame()` and `sample()`, against the plan that is proved.
`part_figures` The same figures and readings, of each of a Joint's `solution.parts`.
`evaluation`   `P` and `m` for one choice a row, as `assign` needs them.
=============  ================================================================================

`convex`, `separable` and `cones` minimise over the user's own sets and penalties, and load CVXPY.
"""
