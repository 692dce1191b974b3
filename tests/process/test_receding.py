"""Warm starts after the horizon has moved on and the rows have changed."""

import numpy as np
import pytest

import mcot_cvx as mc
from tests.process import stock
from validation.bench import process as heaters


def test_a_warm_start_saves_iterations_and_keeps_the_answer():
    fleet, steps = heaters.fleet(1), np.arange(48)
    last = heaters.declare(fleet, steps).solve()
    fleet["state"] = last.sample(0)["next_state"].xs(0, level="step").to_numpy()
    cold, warm = (heaters.declare(fleet, steps + 1).solve(warm_start=start) for start in (None, last))
    assert warm.value == pytest.approx(cold.value, rel=1e-7)
    assert warm.stats.iterations <= 0.7 * cold.stats.iterations


def test_warm_starts_pay_where_the_new_rows_leave_them_far_off():
    rng, level, last, saved = np.random.default_rng(0), np.repeat([2, 3, 4], 100), None, 0
    for now in range(12):
        x, y, _ = stock.shops({"first": level}, over=(steps := mc.Index("t", range(now, now + 12))))
        problem = stock.problem(x, y, steps, constraints={"orders": mc.E(y.order) <= 0.8}, epsilon=0.1)
        last, cold = problem.solve(warm_start=last), problem.solve(warm_start=False)
        assert last.value == pytest.approx(cold.value, rel=1e-7)
        saved += cold.stats.iterations - last.stats.iterations
        level = last.sample(rng).xs(now, level="t")["next_state"].to_numpy()
    assert saved >= 12
