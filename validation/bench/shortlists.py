"""Rows that may take only a short list of many choices, each with a capacity. Times run from declaring to the value."""

from functools import partial

import numpy as np
from scipy import optimize, sparse

import mcot_cvx as mc
from validation.bench.timing import Line, in_new_process, loosest, memory, once, race

_TOLERANCES = np.logspace(-4, -14, 21)


def shortlist_data(rows=20_000, choices=2000, listed=20, room=1.1, skew=0.0, epsilon=0.05, seed=0):
    """A sparse cost, its pattern, the seats and epsilon. With `skew`, some choices cost less to everyone."""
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


def _least(dual, size, tolerance):
    options = {"ftol": tolerance, "gtol": 0, "maxiter": 10_000}
    bounds = optimize.Bounds(0, np.inf)
    return optimize.minimize(dual, np.zeros(size), jac=True, method="L-BFGS-B", bounds=bounds, options=options).fun


def numpy_shortlist(cost, allowed, seats, epsilon, tolerance):
    """The dual in the log domain, on the listed pairs, under L-BFGS-B."""
    firsts = cost.indptr[:-1]
    counts = np.diff(cost.indptr)
    columns = cost.indices.astype(np.intp)
    base = cost.data / -epsilon

    def dual(z):
        logits = base - z[columns]
        top = np.maximum.reduceat(logits, firsts)
        logits -= np.repeat(top, counts)
        np.exp(logits, out=logits)
        sums = np.add.reduceat(logits, firsts)
        logits /= np.repeat(sums, counts)
        return (top + np.log(sums)).sum() + z @ seats, seats - np.bincount(columns, logits, len(seats))

    return epsilon * (np.log(counts).mean() - _least(dual, len(seats), tolerance) / len(counts))


def scaled_shortlist(cost, allowed, seats, epsilon, tolerance):
    """The same with the Gibbs kernel formed once. That is faster, but underflows at a small epsilon."""
    counts = np.diff(cost.indptr)
    least = np.minimum.reduceat(cost.data, cost.indptr[:-1])
    gibbs = np.exp((np.repeat(least, counts) - cost.data) / epsilon)
    kernel = sparse.csr_array((gibbs, cost.indices, cost.indptr), shape=cost.shape)
    transposed = kernel.T

    def dual(z):
        scalings = np.exp(-z)
        sums = kernel @ scalings
        return np.log(sums).sum() + z @ seats, seats - scalings * (transposed @ (1 / sums))

    return least.mean() + epsilon * (np.log(counts).mean() - _least(dual, len(seats), tolerance) / len(counts))


def _race(work, data, peer_name, peer, target):
    def ours():
        return shortlist(*data).solve(progress=False).value

    if (tolerance := loosest(partial(peer, *data), _TOLERANCES, ours())) is None:
        raise AssertionError(f"{peer_name} reaches our value at no tolerance")
    return race(
        f"20,000 rows with 20 of 2,000 choices, {work}", ours, peer_name, partial(peer, *data, tolerance), target
    )


def short_lists():
    script = "L-BFGS-B on the listed pairs"
    loose = shortlist_data()
    yield _race("10% spare seats", loose, script, numpy_shortlist, 2)
    yield _race("10% spare seats", loose, "L-BFGS-B on a stored kernel", scaled_shortlist, 1)
    tight = shortlist_data(room=1.01, skew=0.3, epsilon=0.01)
    yield _race("1% spare seats, uneven demand, epsilon 0.01", tight, script, numpy_shortlist, 1)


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
