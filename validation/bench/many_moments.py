"""Thousands of moments, against POT and hand-written duals. Times run from declaring to the value."""

from functools import partial

import numpy as np

from validation.bench import peers, problems
from validation.bench.timing import Line, blas_threads, in_new_process, loosest, memory, once, race, within

_TOLERANCES = np.logspace(-4, -14, 21)
_SCRIPT = "L-BFGS-B on the dual"


def _race(work, declare, data, peer_name, peer, target, peer_threads=1, figure="value"):
    def ours():
        return getattr(declare(*data).solve(progress=False), figure)

    if (tolerance := loosest(partial(peer, *data), _TOLERANCES, ours())) is None:
        raise AssertionError(f"{peer_name} reaches our value at no tolerance")
    return race(work, ours, peer_name, partial(peer, *data, tolerance), target, peer_threads=peer_threads)


def sites():
    work, peer_name = "24,000 vehicles at 30 sites and a feeder", "NumPy prefix sums + L-BFGS-B"
    yield _race(work, problems.sites, problems.sites_data(), peer_name, peers.numpy_sites, 1.5)


def square():
    for epsilon, target in ((0.05, 1.5), (0.002, 8)):
        work, data = f"2,000 × 2,000 pinned, epsilon {epsilon}", problems.square_data(epsilon=epsilon)
        peer = "POT `sinkhorn2`", peers.pot_transport_cost
        yield _race(work, problems.pinned, data, *peer, target, blas_threads(), "transport_cost")


def unbalanced():
    work = "1,000 × 1,000, `kl_div` penalty on the marginal"
    yield _race(work, problems.unbalanced, problems.unbalanced_data(), _SCRIPT, peers.numpy_unbalanced, 3)


def martingale():
    work = "Martingale transport, 500 × 500"
    yield _race(work, problems.martingale, problems.martingale_data(), _SCRIPT, peers.numpy_martingale, 4)


def reweighting():
    work, data = "Reweighting 500,000 choices to 100 moments", problems.reweighting_data()
    yield _race(work, problems.reweighting, data, _SCRIPT, peers.numpy_reweighting, 1.5, blas_threads())
    added, size = in_new_process(_memory_of_reweighting), data[0].nbytes / 1e9
    result = f"{added / size:.2f}× the data's {size:.2f} GB"
    yield Line(f"{work}: memory added", f"{added:.2f} GB", "", result, "at most 2×", added <= 2 * size)


def _memory_of_reweighting():
    problems.reweighting(*problems.reweighting_data(5000)).solve(progress=False)  # loads the libraries
    data = problems.reweighting_data()
    before = memory("VmRSS")
    problems.reweighting(*data).solve(progress=False)
    return memory() - before


def large_families():
    for work, declare, data, small in (
        ("4,500 × 4,500 pinned", problems.pinned, problems.square_data(4500, 4500), problems.square_data(500, 500)),
        ("A CVaR view on 8,312 scenarios", problems.cvar, problems.cvar_data(), problems.cvar_data(500)),
    ):
        declare(*small).solve(progress=False)
        yield within(work, once(lambda declare=declare, data=data: declare(*data).solve(progress=False))[0], 5)


CASES = [sites, square, unbalanced, martingale, reweighting, large_families]
