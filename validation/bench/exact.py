"""Epsilon 0, beside HiGHS on all cells and POT's network simplex."""

from functools import partial

import numpy as np
from scipy import sparse

import mcot_cvx as mc
from mcot_cvx.config import thread_count
from mcot_cvx.fleet import charging_problem, generate_sessions, usual_limits
from validation.bench.peers import SLOTS, _cells
from validation.bench.timing import race, seconds_for, slower


def fleet_programme(sessions, cap, ramp):
    """The sparse linear programme, with the load as its last variables, as the arguments of `linprog`."""
    counts, _, start, stop, power, cost = _cells(sessions)
    vehicles, cells = len(counts), np.arange(len(cost))
    rows = sparse.csr_array((np.ones(len(cost)), (np.repeat(np.arange(vehicles), counts), cells)))
    steps = sparse.csr_array((np.r_[power, -power], (np.r_[start, stop], np.r_[cells, cells])), (SLOTS + 1, len(cost)))
    change = (sparse.eye_array(SLOTS) - sparse.eye_array(SLOTS, k=-1)).tocsr()
    ramps = sparse.hstack([sparse.csr_array((SLOTS - 1, len(cost))), change[1:]])
    return (
        np.r_[cost, np.zeros(SLOTS)],
        sparse.vstack([ramps, -ramps]),
        np.full(2 * (SLOTS - 1), ramp),
        sparse.block_array([[rows, None], [steps[:SLOTS], -change]]),
        np.r_[np.ones(vehicles), np.zeros(SLOTS)],
        np.c_[np.zeros(len(cost) + SLOTS), np.r_[np.full(len(cost), np.inf), np.full(SLOTS, cap)]],
    )


def highs_fleet(sessions, cap, ramp):
    from scipy.optimize import linprog

    return linprog(*fleet_programme(sessions, cap, ramp), method="highs-ipm").fun / len(sessions)


def _fleet(vehicles):
    sessions = generate_sessions(vehicles)
    return sessions, *usual_limits(sessions)


def _value(sessions, cap, ramp, epsilon=0):
    return charging_problem(sessions, cap, ramp, epsilon)[0].solve().value


def exact_fleet():
    data = _fleet(5000)
    ours, peer = partial(_value, *data), partial(highs_fleet, *data)
    warm_up = partial(highs_fleet, *_fleet(500))
    yield race("Fleet of 5,000 at epsilon 0", ours, "HiGHS interior point", peer, 20, warm_up)


def exact_million():
    data = _fleet(10**6)
    exact, smooth = seconds_for(partial(_value, *data), partial(_value, *data, 0.1))
    yield slower("Fleet of 1,000,000 at epsilon 0", exact, "our solve at 0.1", smooth, 5, thread_count())


def _histogram(rng, size):
    weights = rng.uniform(0.1, 1, size)
    return weights / weights.sum()


def _moved(supply, demand, cost):
    x, y = mc.Source({"i": np.arange(len(supply))}, weights=supply), mc.Choice({"j": np.arange(len(demand))})
    marginal = mc.E(y.j == mc.Index("k", range(len(demand))))
    return mc.Problem(x, y, cost=cost, constraints={"marginal": marginal == demand}, epsilon=0).solve().value


def exact_marginal():
    import ot

    rng = np.random.default_rng(0)
    for rows, choices, target in [(100, 100, 0.3), (1000, 1000, 1), (3000, 3000, 1), (10_000, 100, 1)]:
        data = _histogram(rng, rows), _histogram(rng, choices), ot.dist(rng.random((rows, 2)), rng.random((choices, 2)))
        work = f"{rows:,} × {choices:,} points with uneven weights, epsilon 0"
        peer = partial(ot.emd2, *data, numItermax=10**8)
        yield race(work, partial(_moved, *data), "POT `emd2`", peer, target)


def exact_moments():
    from scipy.optimize import linprog

    rng = np.random.default_rng(0)
    cost, features = rng.random((1000, 100)), rng.normal(size=(100, 3))
    bounds = features.mean(axis=0) - 0.2

    def ours():
        x, y = mc.Source({"i": np.arange(len(cost))}), mc.Choice({"f": features})
        return mc.Problem(x, y, cost=cost, constraints={"means": mc.E(y.f) <= bounds}, epsilon=0).solve().value

    def peer():
        rows = sparse.kron(sparse.eye_array(len(cost)), np.ones((1, len(features))))
        terms = np.tile(features.T, len(cost))
        return linprog(cost.ravel(), terms, len(cost) * bounds, rows, np.ones(len(cost))).fun / len(cost)

    yield race("1,000 × 100 with three moments, epsilon 0", ours, "HiGHS on all cells", peer, 1)


CASES = [exact_fleet, exact_million, exact_marginal, exact_moments]
