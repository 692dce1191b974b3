"""`Solution.std` is the spread of what `sample` draws."""

import itertools

import numpy as np
import pandas as pd
import pytest

import mcot_cvx as mc

T = mc.Index("t", range(4))
RNG = np.random.default_rng(1)
ROWS = pd.DataFrame(
    {
        "power": RNG.choice([3.0, 7.0], 12),
        "first": RNG.integers(0, 2, 12),
        "site": np.resize(["b", "a", "c"], 12),
        "weight": np.r_[0, RNG.uniform(0.5, 3, 11)],
    }
)
SITES = pd.get_dummies(ROWS.site).to_numpy(float)
SHARES = SITES / (ROWS.weight.to_numpy() @ SITES)


def by_definition(probabilities, values, weights=ROWS.weight):
    """From rows × outcomes, and each outcome's values as rows × outcomes × members."""
    values = np.reshape(values, (*probabilities.shape, -1))
    deviations = values - np.einsum("ij,ijk->ik", probabilities, values)[:, None]
    return np.sqrt(np.einsum("i,ij,ijk->k", np.square(weights), probabilities, deviations**2))


def starts(rows=ROWS, is_sparse=True, epsilon=0.5, method="dual"):
    x, y = mc.Source(rows, weights="weight"), mc.Choice({"start": np.arange(3)})
    draw = x.power * mc.window(T, y.start, y.start + 2)
    allowed = y.start >= x["first"] if is_sparse else None
    constraints = {"cap": mc.E(draw)[1] <= 3}
    problem = mc.Problem(x, y, cost=y.start, allowed=allowed, constraints=constraints, epsilon=epsilon)
    return x, y, draw, problem.solve(method)


@pytest.mark.parametrize(
    "options", [{}, {"is_sparse": False}, {"epsilon": 0}, {"epsilon": 0.02}, {"method": "conic"}], ids=str
)
def test_a_table_against_the_definition(options):
    x, y, draw, solution = starts(**options)
    start = np.broadcast_to(np.arange(3.0)[:, None], (12, 3, 1))
    values = ROWS.power.to_numpy()[:, None, None] * ((start <= np.arange(4)) & (np.arange(4) < start + 2))
    load = mc.total(draw)
    fine = mc.Index("k", np.linspace(0, 2, 600))
    cases = [
        (load, values),
        (mc.E(draw) - 5, values / ROWS.weight.sum()),
        (load.diff(), np.diff(values)),
        (load.cumsum(), values.cumsum(axis=2)),
        (load.sum(), np.zeros((12, 3))),  # the energy is certain
        (mc.total(x.power), np.zeros((12, 3))),
        (load + 2 * mc.total(y.start), values + 2 * start),
        (mc.total(1e12 * (2 * x["first"] - 1) + y.start), start),
        (mc.E(draw, by="site"), SHARES[:, None, :, None] * values[:, :, None]),
        (mc.E(y.start, by=x.site) - mc.E(y.start), (SHARES[:, None] - 1 / ROWS.weight.sum()) * start),
        (mc.total(np.maximum(y.start - fine, 0)), np.maximum(start - fine.values, 0)),
    ]
    for moment, expected in cases:
        found = solution.std(moment)
        np.testing.assert_allclose(found, by_definition(solution.kernel().toarray(), expected), rtol=1e-9, atol=1e-13)
        mean = solution.evaluate(moment)
        assert type(found) is type(mean)
        assert isinstance(found, float) or found.index.equals(mean.index)


def test_a_long_row_under_a_small_memory_limit(monkeypatch):
    points = np.random.default_rng(0).random(3000)
    x, y, k = mc.Source({"p": [0.2, 0.9]}), mc.Choice({"p": points}), mc.Index("k", np.linspace(0, 1, 520))
    solution = mc.Problem(x, y, cost=(x.p - y.p) ** 2, epsilon=0.1).solve()
    below = solution.kernel().toarray() @ (points[:, None] <= k.values)
    monkeypatch.setattr(mc.settings, "memory_limit", 2e8)
    found = solution.std(mc.total(y.p <= k)) ** 2
    np.testing.assert_allclose(found, (below * (1 - below)).sum(axis=0), atol=1e-12)


def test_many_groups_need_no_square_of_them(monkeypatch):
    count = 30_000
    x, y = mc.Source({"id": np.arange(count), "p": np.linspace(-2, 2, count)}), mc.Choice({"on": [0, 1]})
    solution = mc.Problem(x, y, cost=x.p * y.on, epsilon=1).solve()
    on = solution.kernel().toarray()[:, 1]
    monkeypatch.setattr(mc.settings, "memory_limit", 1e8)
    np.testing.assert_allclose(solution.std(mc.total(y.on, by=x.id)), np.sqrt(on * (1 - on)))


def test_many_groups_against_the_mean_of_all():
    count = 1200
    x, y = mc.Source({"id": np.arange(count), "p": np.linspace(-2, 2, count)}), mc.Choice({"on": [0, 1]})
    solution = mc.Problem(x, y, cost=x.p * y.on, epsilon=1).solve()
    own = solution.kernel().toarray().prod(axis=1)
    expected = own * (1 - 1 / count) ** 2 + (own.sum() - own) / count**2
    np.testing.assert_allclose(solution.std(mc.E(y.on, by=x.id) - mc.E(y.on)) ** 2, expected, rtol=1e-10)


def test_a_long_marginal_with_rows_split_between_batches(monkeypatch):
    points = np.linspace(0, 1, 900)
    x, y = mc.Source({"p": [0.2, 0.5, 0.9]}, weights=[1, 2, 3]), mc.Choice({"p": points})
    solution = mc.Problem(x, y, cost=(x.p - y.p) ** 2, epsilon=0.1).solve()
    kernel = solution.kernel().toarray()
    monkeypatch.setattr(mc.settings, "memory_limit", 2e7)
    found = solution.std(mc.total(y.p == mc.Index("k", points))) ** 2
    np.testing.assert_allclose(found, [1, 4, 9] @ (kernel * (1 - kernel)), rtol=1e-10)


MOVES = np.array([[[0.9, 0.1], [0.5, 0.5]], [[0.2, 0.8], [0, 1]]])  # action, state, next state


def stepping(kind, rows=ROWS):
    x = mc.Source(rows, weights="weight")
    if kind == "chain":
        y = mc.Chain({"on": [0, 1]}, transition=MOVES[0], over=T, start="first")
        cost = -y.on.sum(T)
    else:
        y = mc.Process({"warm": [0, 1]}, {"on": [0, 1]}, transition=list(MOVES), over=T, start="first")
        cost = -mc.after(y.warm).sum(T)
    return x, y, mc.Problem(x, y, cost=cost, constraints={"cap": mc.E(y.on) <= 0.5}, epsilon=0.5).solve()


def test_a_chain_against_all_its_paths():
    x, y, solution = stepping("chain")
    paths = np.array(list(itertools.product([0, 1], repeat=4)))
    chances = np.ones((12, len(paths)))
    for row, matrices in enumerate(solution.policy()):
        visited = np.c_[np.full(len(paths), ROWS["first"][row]), paths]
        for step, matrix in enumerate(matrices):
            chances[row] *= matrix.toarray()[visited[:, step], visited[:, step + 1]]
    values = ROWS.power.to_numpy()[:, None, None] * paths
    load = mc.total(x.power * y.on)
    cases = [
        (load, values),
        (load.diff(), np.diff(values)),
        (mc.total((x.power * y.on).sum(T)), values.sum(axis=2)),
        (mc.E(x.power * y.on, by=x.site).cumsum(T), SHARES[:, None, :, None] * values.cumsum(axis=2)[:, :, None]),
    ]
    for moment, expected in cases:
        np.testing.assert_allclose(solution.std(moment), by_definition(chances, expected), rtol=1e-10)


def test_a_process_against_all_its_histories_with_natures_part():
    x, y, solution = stepping("process")
    histories = np.array(list(itertools.product([0, 1], repeat=8)))
    on, reached = (np.broadcast_to(part, (12, 256, 4)) for part in np.split(histories, 2, axis=1))
    warm = np.concatenate(
        [np.broadcast_to(ROWS["first"].to_numpy()[:, None, None], (12, 256, 1)), reached[..., :-1]], 2
    )
    policy = np.array(list(solution.policy()))
    chances = (policy[np.arange(12)[:, None, None], np.arange(4), warm, on] * MOVES[on, warm, reached]).prod(axis=2)
    power = ROWS.power.to_numpy()[:, None, None]
    cases = [
        (mc.total(x.power * y.on), power * on),
        (mc.total(y.warm), warm),
        (mc.total(mc.after(y.warm)), reached),
        (mc.total((y.on * (mc.after(y.warm) - y.warm) ** 2).sum(T)), (on * (reached - warm) ** 2).sum(axis=2)),
        (mc.total(mc.after(y.warm) - y.warm).sum() + 1, reached[..., -1]),
        (mc.total(y.on, by="site").sum(T), SITES[:, None] * on.sum(axis=2, keepdims=True)),
    ]
    for moment, expected in cases:
        np.testing.assert_allclose(solution.std(moment), by_definition(chances, expected), rtol=1e-10, atol=1e-13)


@pytest.mark.parametrize("kind", ["table", "chain", "process"])
def test_against_many_draws(kind):
    days = 4000
    copies = pd.concat([ROWS] * days, ignore_index=True)
    if kind == "table":
        x, y, draw, solution = starts()
        start = solution.sample(0, rows=copies).start.to_numpy()[:, None]
        on = (start <= np.arange(4)) & (np.arange(4) < start + 2)
    else:
        x, y, solution = stepping(kind)
        draw = x.power * y.on
        on = solution.sample(0, rows=copies).on.to_numpy()
    loads = np.einsum("i,dit->dt", ROWS.weight * ROWS.power, on.reshape(days, 12, 4))
    load = mc.total(draw)
    np.testing.assert_allclose(solution.std(load), loads.std(axis=0), rtol=0.05, atol=1e-9)
    np.testing.assert_allclose(solution.std(load.diff()), np.diff(loads).std(axis=0), rtol=0.05)


def test_a_value_that_is_not_finite_is_named():
    _, y, solution = stepping("process")
    with pytest.raises(mc.ModelError, match="must be finite"):
        solution.std(mc.E(np.log(y.on)))
    _, y, _, solution = starts()
    with pytest.raises(mc.ModelError, match="must be finite"):
        solution.std(mc.E(np.log(y.start)))
    with pytest.raises(mc.ModelError, match=r"argument of std\(\) must be a moment"):
        solution.std(y.start)


def test_a_sampled_source_has_no_rows_to_draw_for():
    x, y = mc.SampledSource(lambda rng, n: {"p": rng.random(n)}), mc.Choice({"p": [0.0, 1.0]})
    solution = mc.Problem(x, y, cost=(x.p - y.p) ** 2, epsilon=0.5).solve("sampled", tol=0.1)
    with pytest.raises(mc.ModelError, match=r"std\(\) needs"):
        solution.std(mc.E(y.p))
