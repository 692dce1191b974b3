"""Epsilon 0, beside HiGHS on all cells and POT's network simplex."""

from functools import partial

import numpy as np
from scipy import sparse

from mcot_cvx.config import thread_count
from mcot_cvx.fleet import charging_problem, generate_sessions, usual_limits
from validation.bench import problems
from validation.bench.peers import SLOTS, _cells
from validation.bench.timing import race, require_equal, seconds_for, side_by_side, slower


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


def exact_marginal():
    import ot

    points, sites, epsilon = problems.square_data(1000, 1000, 0)
    (ours, value), (peer, wanted) = side_by_side(
        lambda: problems.pinned(points, sites, epsilon).solve().value,
        lambda: ot.emd2(ot.unif(len(points)), ot.unif(len(sites)), ot.dist(points, sites)),
    )
    require_equal(value, wanted)
    yield slower("1,000 × 1,000 points, marginal pinned, epsilon 0", ours, "POT `emd2`", peer, 3)


CASES = [exact_fleet, exact_million, exact_marginal]
