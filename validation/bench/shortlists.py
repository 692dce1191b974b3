"""Rows that may take only a short list of many choices, each with a capacity. Times run from declaring to the value."""

from functools import partial

import numpy as np
from scipy import optimize, sparse

import mcot_cvx as mc
from validation.bench.timing import Line, in_new_process, loosest, memory, once, race

_TOLERANCES = np.logspace(-4, -14, 21)


def shortlist_data(rows=20_000, choices=2000, listed=20, room=1.1, skew=0.0, epsilon=0.05, seed=0):
    """A sparse cost, its pattern, the seats of each choice and epsilon. With `skew`, some choices cost less to everyone."""
    rng = np.random.default_rng(seed)
    # A row's choices are distinct: one from each of `listed` equal bands.
    band = choices // listed
    columns = (rng.integers(band, size=(rows, listed)) + band * np.arange(listed)).ravel()
    costs = rng.uniform(0.01, 1, len(columns)) + skew * rng.random(choices)[columns]
    cost = sparse.csr_array((costs, columns, np.arange(rows + 1) * listed), shape=(rows, choices))
    return cost, cost != 0, np.full(choices, room * rows / choices), epsilon


def shortlist(cost, allowed, seats, epsilon):
    rows, choices = cost.shape
    x = mc.Source({"pupil": np.arange(rows)})
    y = mc.Choice({"school": np.arange(choices)})
    school = mc.Index("school", np.arange(choices))
    constraints = {"seats": mc.total(y.school == school) <= seats}
    return mc.Problem(x, y, cost=cost, allowed=allowed, constraints=constraints, epsilon=epsilon)


def numpy_shortlist(cost, allowed, seats, epsilon, tolerance):
    """L-BFGS-B on the dual. The Gibbs kernel is formed once, so that an evaluation is two sparse products."""
    rows = cost.shape[0]
    counts = np.diff(cost.indptr)
    least = np.minimum.reduceat(cost.data, cost.indptr[:-1])
    gibbs = np.exp((np.repeat(least, counts) - cost.data) / epsilon)
    kernel = sparse.csr_array((gibbs, cost.indices, cost.indptr), shape=cost.shape)
    transposed = kernel.T

    def dual(logits):
        scalings = np.exp(-logits)
        sums = kernel @ scalings
        return np.log(sums).sum() + logits @ seats, seats - scalings * (transposed @ (1 / sums))

    options = {"ftol": tolerance, "gtol": 0, "maxiter": 10_000}
    bounds = optimize.Bounds(0, np.inf)
    found = optimize.minimize(dual, np.zeros(len(seats)), jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return least.mean() + epsilon * (np.log(counts).mean() - found.fun / rows)


def short_lists():
    for work, data, target in (
        ("10% spare seats", shortlist_data(), 2),
        ("1% spare seats, uneven demand, epsilon 0.01", shortlist_data(room=1.01, skew=0.3, epsilon=0.01), 2),
    ):

        def ours(data=data):
            return shortlist(*data).solve(progress=False).value

        if (tolerance := loosest(partial(numpy_shortlist, *data), _TOLERANCES, ours())) is None:
            raise AssertionError("L-BFGS-B reaches our value at no tolerance")
        peer = partial(numpy_shortlist, *data, tolerance)
        yield race(f"20,000 rows with 20 of 2,000 choices, {work}", ours, "L-BFGS-B on the listed pairs", peer, target)


def many_short_lists():
    seconds, added = in_new_process(_many_short_lists)
    each = added * 1e9 / 2e7
    work = "1,000,000 rows with 20 of 100,000 choices"
    yield Line(work, f"{seconds:.3g} s, {added:.2f} GB", "", f"{each:.0f} bytes a pair", "under 80", each < 80)


def _many_short_lists():
    shortlist(*shortlist_data()).solve(progress=False)  # loads the libraries
    data = shortlist_data(1_000_000, 100_000)
    before = memory("VmRSS")
    seconds, _ = once(lambda: shortlist(*data).solve(progress=False))
    return seconds, memory() - before


CASES = [short_lists, many_short_lists]
