"""The manual's margin keeps independent draws under the cap as often as it says."""

import numpy as np

from tests.test_docs import ROOT, python_blocks

DAYS = 10_000


def share_of_days_under(cap, solution, cars):
    rng = np.random.default_rng(1)
    steps = np.arange(24)
    loads = np.zeros((DAYS, 24))
    for chances, power, need in zip(solution.kernel().toarray(), cars["power"], cars["need"], strict=True):
        by_start = power * ((steps[:, None] <= steps) & (steps < steps[:, None] + need))
        loads += by_start[rng.choice(24, DAYS, p=chances)]
    return (loads.max(axis=1) <= cap).mean()


def test_the_tightened_cap_is_met_at_every_step_on_95_days_in_100():
    page = {}
    for block in python_blocks(ROOT / "docs" / "distributed.md"):
        exec(block, page)
    plain, tightened = (
        share_of_days_under(page["cap"], page[name], page["cars"]) for name in ("solution", "tightened")
    )
    assert plain < 0.05
    assert 0.95 < tightened < 0.995  # the margin is not wasteful either
