"""The benchmarks compare like with like, and report what goes wrong."""

import os
from functools import partial

import pytest

from validation.bench import peers, problems, runner
from validation.bench.timing import faster, require_equal


@pytest.mark.parametrize(
    ("declare", "data", "peer"),
    [
        (problems.unbalanced, problems.unbalanced_data(12), peers.numpy_unbalanced),
        (problems.martingale, problems.martingale_data(40), peers.numpy_martingale),
        (problems.reweighting, problems.reweighting_data(500, 40), peers.numpy_reweighting),
    ],
)
def test_a_peer_solves_our_problem(declare, data, peer):
    require_equal(declare(*data).solve().value, peer(*data, 1e-13))


def test_a_case_that_dies_fails_the_run_and_the_next_still_prints_its_miss():
    miss = faster("work", 2.0, "peer", 1.0, 1.5)
    table, failed = runner.run({"dies": partial(os._exit, 1), "misses": partial(list, [miss])}, seconds=100)
    assert failed == ["dies"]
    assert "2.0× slower | 1.5× faster: **missed**" in table


def test_every_module_of_cases_loads():
    cases = runner.discover()
    assert "sites" in cases
    assert all(map(callable, cases.values()))
