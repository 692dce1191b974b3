"""One choice for each row.

An `attempt` solves the linear programme, which gives a bound. Its optimum may be whole, or be so under `whole_limits`.
Otherwise it gives a `pool` of arcs. The `search` among those finds assignments by `annealing` and by an `integer`
programme, and proves the best by `branching`, on Lagrangian `bounds`. Only the certificate admits an `incumbent`.
Convex terms enter as `cuts`. `solve` makes the result, or the `refusal`.
"""
