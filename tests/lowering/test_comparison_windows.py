"""Comparisons with an index are lowered as a window, and mean exactly what NumPy makes of them."""

import numpy as np
import pytest

import mcot_cvx as mc

SPELLINGS = {
    "half open": lambda t, a, b: (a <= t) & (t < b),
    "closed": lambda t, a, b: (t >= a) & (b >= t),
    "open": lambda t, a, b: (a < t) * (b > t),
    "open at the start": lambda t, a, b: (t > a) & (t <= b),
    "only a stop": lambda t, a, b: t <= b,
    "only a start": lambda t, a, b: t > b,
    "two stops": lambda t, a, b: (a <= t) & (t < b) & (t <= 7),
}


@pytest.mark.parametrize("spelling", SPELLINGS.values(), ids=SPELLINGS)
@pytest.mark.parametrize(("step", "dtype"), [(1, int), (0.1, float), (0.1, np.float32)])
def test_each_mix_of_comparisons_has_the_mean_that_numpy_gives(spelling, step, dtype):
    rng = np.random.default_rng(0)
    need = rng.integers(0, 5, 12) * step
    start = np.arange(-1, 10) * step
    labels = (rng.permutation(10) * step).astype(dtype)
    x, y, t = mc.Source({"need": need}), mc.Choice({"start": start}), mc.Index("t", labels)
    load = mc.E((1 + x.need) * spelling(t, y.start, y.start + x.need))
    cells = (1 + need[:, None]) * spelling(labels[:, None, None], start, start + need[:, None])
    cap = 1.02 * cells.mean(axis=(1, 2)) + 1e-3
    problem = mc.Problem(x, y, cost=(y.start / step - 4) ** 2 / 10, constraints={"cap": load <= cap}, epsilon=0.5)
    solution = problem.solve()
    expected = (cells * solution.kernel().toarray()).mean(axis=1).sum(axis=1)
    np.testing.assert_allclose(solution.evaluate(load), expected, atol=1e-12)
    assert (expected <= cap + 1e-6).all()


def test_a_window_of_comparisons_needs_no_number_for_each_cell_and_slot():
    need = np.random.default_rng(0).uniform(1, 2000, 100)
    x, y, t = mc.Source({"need": need}), mc.Choice({"start": range(200)}), mc.Index("t", range(2000))
    load = mc.E((y.start <= t) & (t < y.start + x.need))
    with mc.settings.override(memory_limit=1e8):
        solution = mc.Problem(x, y, cost=y.start / 200, constraints={"cap": load <= 1}, epsilon=0.1).solve()
    assert solution.evaluate(load).iloc[0] == pytest.approx(solution.kernel().toarray()[:, 0].mean())
