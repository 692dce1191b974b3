"""Warm starts after the horizon has moved on and the rows have changed."""

import numpy as np
import pytest

from validation.bench import process as heaters


def test_a_warm_start_saves_iterations_and_keeps_the_answer():
    fleet, steps = heaters.fleet(1), np.arange(48)
    last = heaters.declare(fleet, steps).solve()
    fleet["state"] = last.sample(0)["next_state"].xs(0, level="step").to_numpy()
    cold, warm = (heaters.declare(fleet, steps + 1).solve(warm_start=start) for start in (None, last))
    assert warm.value == pytest.approx(cold.value, rel=1e-7)
    assert warm.stats.iterations <= 0.7 * cold.stats.iterations
