"""One choice for each row: the linear programme gives a bound and a pool of arcs, and a search in the pool the rest."""
