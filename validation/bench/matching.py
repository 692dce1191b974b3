"""`assign` on matchings, with its proof, beside SciPy's solvers for them."""

from functools import partial

import numpy as np
from scipy import sparse

import mcot_cvx as mc
from validation.bench.timing import race


def _ours(cost, capacity=1, allowed=None):
    people, jobs = cost.shape
    x, y = mc.Source({"person": np.arange(people)}), mc.Choice({"job": np.arange(jobs)})
    seats = mc.total(y.job == mc.Index("job", range(jobs))) <= capacity
    found = mc.Problem(x, y, cost=cost, allowed=allowed, constraints={"seats": seats}, epsilon=0).assign()
    if not found.is_optimal:
        raise AssertionError("the matching is not proved optimal")
    return found.cost


def _dense(cost, capacity=1):
    from scipy.optimize import linear_sum_assignment

    seats = cost if capacity == 1 else np.repeat(cost, capacity, axis=1)
    return seats[linear_sum_assignment(seats)].mean()


def _listed(cost):
    from scipy.sparse.csgraph import min_weight_full_bipartite_matching

    return cost[min_weight_full_bipartite_matching(cost)].mean()


def matching():
    rng = np.random.default_rng(0)
    for work, cost, capacity in [
        ("1,000 people to 1,000 jobs", rng.random((1000, 1000)), 1),
        ("The same with whole costs below 100", rng.integers(1, 100, (1000, 1000)), 1),
        ("1,000 people to 1,500 jobs", rng.random((1000, 1500)), 1),
        ("2,000 people to 200 rooms of 10", rng.random((2000, 200)), 10),
    ]:
        yield race(
            work, partial(_ours, cost, capacity), "`linear_sum_assignment`", partial(_dense, cost, capacity), 0.8
        )


def matching_on_shortlists():
    rng, size = np.random.default_rng(0), 10_000
    is_listed = sparse.random_array((size, size), density=20 / size, rng=rng) + sparse.eye_array(size)
    cost = sparse.csr_array(is_listed)
    cost.data = 1 + rng.random(cost.nnz)
    ours = partial(_ours, cost, allowed=cost != 0)
    yield race("10,000 people with shortlists of 20 jobs", ours, "SciPy's sparse matching", partial(_listed, cost), 0.8)


CASES = [matching, matching_on_shortlists]
