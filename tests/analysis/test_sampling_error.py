"""`sampling_error` against solving again with other weights, the jackknife, and fresh samples."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import special

import mcot_cvx as mc

GRID = np.linspace(0, 1, 5)
SITE = mc.Index("site", range(5))
POWER = mc.Index("power", [1, 2])
STEP = mc.Index("t", range(3))
SHARES = np.array([0.3, 0.25, 0.2, 0.15, 0.1])


def rows_of(count, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "p": rng.random(count),
            "size": rng.uniform(1, 2, count),
            "team": np.resize(["a", "b", "a"], count),
            "first": np.resize([0, 1, 2, 1], count),
            "w": rng.uniform(0.5, 2, count),
        }
    )


def on_table(rows, constraints, penalties=lambda x, y: None, **options):
    x = mc.Source(rows, weights="w")
    y = mc.Choice({"p": GRID, "site": range(5)})
    cost = (x.p - y.p) ** 2 + x.size
    options = options or {"epsilon": 0.1}
    return mc.Problem(x, y, cost=cost, constraints=constraints(x, y), penalties=penalties(x, y), **options)


def flat(found):
    return np.hstack(found) if isinstance(found, tuple) else np.ravel(found)


def figures(solution, asked):
    def figure(of):
        if of is None:
            return solution.value
        return solution.duals[of] if isinstance(of, str) else solution.evaluate(of)

    return np.concatenate([flat(figure(of)) for of in asked])


def errors(solution, asked):
    return np.concatenate([flat(mc.sampling_error(solution, of)) for of in asked])


def by_solving_again(make, rows, step=2e-5, tol=1e-12):
    """The infinitesimal jackknife: each row's weight is moved in turn, and the total weight is kept."""

    def at(row, factor):
        weights = rows.w.to_numpy().copy()
        weights[row] *= factor
        problem, asked = make(rows.assign(w=weights * rows.w.sum() / weights.sum()))
        return figures(problem.solve(tol=tol), asked)

    if step < 1e-3:
        start = at(0, 1)
        changes = [(at(row, 1 + step) - start) / step for row in range(len(rows))]
    else:  # a long step, for a solver that is less exact, needs a central difference
        changes = [(at(row, 1 + step) - at(row, 1 - step)) / (2 * step) for row in range(len(rows))]
    return np.sqrt(np.sum(np.square(changes), axis=0) * len(rows) / (len(rows) - 1))


def check(make, rows, rtol=1e-4, **options):
    problem, asked = make(rows)
    expected = by_solving_again(make, rows, **options)
    np.testing.assert_allclose(errors(problem.solve(), asked), expected, rtol=rtol, atol=rtol / 100)


CONSTRAINTS = {
    "means": lambda x, y: {"c": mc.E(y.p**POWER) == [0.3, 0.15]},
    "totals": lambda x, y: {"c": mc.total(x.size * (y.p + 3)) <= 39, "slack": mc.E(y.p) <= 0.9},
    "groups": lambda x, y: {"c": mc.E(y.p * x.size + x.p, by="team") <= [0.9, 0.8]},
    "totals of groups": lambda x, y: {"c": mc.total(y.p + 1, by=x.team) <= [6.0, 9.0]},
    "parity": lambda x, y: {"c": abs(mc.E(y.p, by="team") - mc.E(y.p)) <= [0.001, 1.0]},
    "bound from the source": lambda x, y: {"c": mc.E(y.p) <= 0.5 * mc.E(x.p)},
    "general": lambda x, y: {"c": mc.E(np.exp(x.p * y.p), by="team") >= 1.5 * mc.E(x.size) - 0.9},
    "soft": lambda x, y: {"c": mc.Soft(mc.E(y.p, by="team") <= [0.05, 0.2], price=0.5)},
    "soft on the source": lambda x, y: {"c": mc.E(y.p) <= 0.2, "d": mc.Soft(mc.E(x.p) <= 0.01, price=2)},
    "several keys": lambda x, y: {"c": mc.E(y.p, by=[x.team == "a", x.team]) <= 0.2},
    "given the source": lambda x, y: {"c": mc.E(y.p + x.size, given=x.first > 0) <= 1.1 * mc.E(x.size)},
    "over the source": lambda x, y: {"c": mc.E(y.p, by="team") / (mc.E(x.size, by="team") / mc.E(x.p + 1)) <= 0.2},
    "ratio": lambda x, y: {"c": mc.E(x.p, by="team", given=y.p > 0.4) <= [0.4, 0.6]},
    "stack": lambda x, y: {"c": mc.stack([mc.E(y.p > k / 8, by="team") for k in range(8)]).sum("member") <= 2},
}


def moments_of(problem):
    x = problem.x
    y = problem.y
    ratios = [mc.E(x.p, given=y.p > 0.4), mc.total(y.p, by="team") / mc.total(x.size)]
    return [*ratios, mc.E(np.sin(x.p + y.p)), mc.E(x.size * y.p, by="team"), mc.total(y.p + 2, by="team"), mc.E(x.size)]


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_errors_are_those_of_solving_again(name):
    def make(rows):
        problem = on_table(rows, CONSTRAINTS[name])
        return problem, [None, *CONSTRAINTS[name](problem.x, problem.y), *moments_of(problem)]

    check(make, rows_of(6))


PINNED = {
    "equal": lambda x, y: {"sites": mc.E(y.site == SITE) == SHARES, "c": mc.E(x.size * y.p) <= 0.53},
    "full": lambda x, y: {"sites": mc.E(y.site == SITE) <= SHARES, "c": mc.E(x.size * y.p) <= 0.53},
    "by group": lambda x, y: {"sites": mc.E(y.site == SITE, by="team") == [SHARES, SHARES], "c": mc.E(y.p) <= 1},
    "closed": lambda x, y: {"sites": mc.E(y.site == 4) <= 0, "c": mc.E(y.p) <= 0.2},
}


@pytest.mark.parametrize("name", PINNED)
def test_multipliers_that_are_not_unique_leave_all_else_its_error(name):
    def make(rows):
        problem = on_table(rows, PINNED[name])
        return problem, [None, "c", mc.E(problem.x.p * problem.y.p)]

    check(make, rows_of(6), rtol=1e-3)
    problem = make(rows_of(6))[0]
    solution = problem.solve()
    assert mc.sampling_error(solution, mc.E(problem.y.site == 4)) < 1e-6
    with pytest.raises(mc.ModelError, match=r"constraint 'sites'.* not unique, or infinite"):
        mc.sampling_error(solution, "sites")


def test_equal_means_depend_on_each_other_through_the_shares():
    def make(rows):
        problem = on_table(rows, lambda x, y: {"c": mc.E(y.p, by="team") == mc.E(y.p)})
        return problem, [None, mc.E(problem.x.p * problem.y.p)]

    check(make, rows_of(6))


def test_under_a_kl_budget():
    def make(rows):
        problem = on_table(rows, CONSTRAINTS["groups"], kl_budget=0.6)
        return problem, [None, "c", *moments_of(problem)]

    check(make, rows_of(6), rtol=1e-3, step=1e-2, tol=1e-10)


@pytest.mark.parametrize("kind", ["penalty", "convex"])
def test_with_convex_functions(kind):
    def ball(x, y):
        return {"c": mc.Convex(mc.E(y.p, by="team"), lambda m: [cp.norm(m) <= 0.3])}

    def squares(x, y):
        moments = (mc.E(y.p, by="team"), mc.E(x.p))
        return {"c": mc.Penalty(moments, lambda own, level: cp.sum_squares(own - level / 2))}

    def make(rows):
        problem = on_table(rows, ball) if kind == "convex" else on_table(rows, lambda x, y: None, squares)
        return problem, [None, "c", mc.E(problem.x.size * problem.y.p)]

    check(make, rows_of(5), rtol=3e-3, step=2e-2, tol=1e-10)


def test_the_value_of_a_linear_programme():
    check(lambda rows: (on_table(rows, CONSTRAINTS["groups"], epsilon=0), [None]), rows_of(6), tol=1e-9)


def over_steps(rows, kind):
    x = mc.Source(rows, weights="w")
    moves = np.array([[0.6, 0.4, 0.0], [0.3, 0.4, 0.3], [0.0, 0.4, 0.6]])
    if kind == "chain":
        y = mc.Chain({"level": [1, 2, 3]}, transition=moves, over=STEP, start="first")
    else:
        y = mc.Process({"level": [1, 2, 3]}, {"up": [0, 1]}, transition=[moves, moves[::-1]], over=STEP, start="first")
    cost = (x.p * (y.level - 4) ** 2).sum(STEP)
    return x, y, cost, mc.E(x.size * y.level, by="team")


@pytest.mark.parametrize("kind", ["chain", "process"])
def test_over_steps(kind):
    def make(rows):
        x, y, cost, stock = over_steps(rows, kind)
        problem = mc.Problem(x, y, cost=cost, constraints={"c": stock.sel(t=2) <= [2.9, 3.1]}, epsilon=0.5)
        return problem, [None, "c", stock, mc.total(x.p * y.level) / mc.total(x.size)]

    check(make, rows_of(6))


def test_many_starts_of_one_group():
    def make(rows):
        x = mc.Source(rows, weights="w")
        moves = np.random.default_rng(0).dirichlet(np.ones(6), 6)
        y = mc.Chain({"level": range(1, 7)}, transition=moves, over=STEP, start="first")
        problem = mc.Problem(x, y, cost=y.level.sum(STEP), constraints={"c": mc.E(y.level).sum() >= 9}, epsilon=0.5)
        return problem, [None, "c", mc.E(y.level.sel(t=0) ** 2)]

    check(make, rows_of(6).assign(first=range(6)))


def test_each_part_of_a_joint_is_a_sample_of_its_own():
    def make(cars, homes):
        table = on_table(cars, CONSTRAINTS["groups"], epsilon=0.5)
        x, y, cost, stock = over_steps(homes, "chain")
        shared = {"both": stock.sum() / 6 - mc.total(table.y.p) / 5 <= 2.7}
        joint = mc.Joint({"cars": table, "homes": mc.Problem(x, y, cost=cost, epsilon=0.5)}, constraints=shared)
        return joint, [None, "both", "cars.c", stock.sum(STEP) + mc.E(table.y.p) / mc.E(table.x.size, by="team")]

    cars = rows_of(6)
    homes = rows_of(5, seed=1)
    expected = np.hypot(
        by_solving_again(lambda rows: make(rows, homes), cars), by_solving_again(lambda rows: make(cars, rows), homes)
    )
    joint, asked = make(cars, homes)
    solution = joint.solve()
    np.testing.assert_allclose(errors(solution, asked), expected, rtol=1e-4, atol=1e-7)
    with pytest.raises(mc.ModelError, match="whole Joint"):
        mc.sampling_error(solution.parts["cars"])


def capped(rows):
    problem = on_table(rows, lambda x, y: {"c": mc.E(y.p, by="team") <= 0.3})
    return problem, [None, "c", mc.E(problem.x.p * problem.y.p)]


def test_the_jackknife_agrees():
    rows = rows_of(100)
    left_out = [figures(problem.solve(), asked) for problem, asked in (capped(rows.drop(i)) for i in rows.index)]
    problem, asked = capped(rows)
    np.testing.assert_allclose(errors(problem.solve(), asked), np.std(left_out, axis=0) * 99**0.5, rtol=0.04)


def test_intervals_cover_the_population_as_often_as_they_should():
    def make(p, team):
        """Rows of large `p` are drawn too seldom, and their weights make up for that."""
        return capped(pd.DataFrame({"p": p, "team": team, "size": 1.0 * team, "w": 1 / (1.5 - p)}))

    def quantile(u):
        return 1.5 - np.sqrt(2.25 - 2 * u)

    everyone, asked = make(quantile((np.arange(3000) + 0.5) / 3000), np.arange(3000) % 3 == 1)
    truth = figures(everyone.solve(), asked)
    rng = np.random.default_rng(0)
    scores = []
    for _ in range(200):
        problem, asked = make(quantile(rng.random(400)), rng.random(400) < 1 / 3)
        solution = problem.solve()
        scores.append((figures(solution, asked) - truth) / errors(solution, asked))
    # Over 200 samples a coverage has a standard error of 0.015, and a standard deviation one of 0.05.
    np.testing.assert_allclose((np.abs(scores) < 1.96).mean(axis=0), 0.95, atol=0.04)
    np.testing.assert_allclose(np.std(scores, axis=0), 1, atol=0.13)


def test_the_formulas_for_rows_of_equal_weight():
    rows = rows_of(400).assign(w=1.0, size=0.0)
    solution = on_table(rows, CONSTRAINTS["means"]).solve(tol=1e-10)
    features = GRID[:, None] ** [1, 2]
    logits = -((rows.p.to_numpy()[:, None] - GRID) ** 2 + features @ solution.duals["c"].to_numpy()) / 0.1
    kernel = special.softmax(logits, axis=1)
    means = kernel @ features
    inverse = np.linalg.inv(features.T @ (kernel.mean(axis=0)[:, None] * features) - means.T @ means / 400)
    assert mc.sampling_error(solution) == pytest.approx(0.1 * special.logsumexp(logits, axis=1).std(ddof=1) / 20)
    found = mc.sampling_error(solution, "c")
    np.testing.assert_allclose(found, 0.1 * np.sqrt(np.diag(inverse @ np.cov(means.T) @ inverse) / 400), rtol=1e-6)
    pd.testing.assert_series_equal(0 * found, 0 * solution.duals["c"])


def test_rows_of_no_weight_and_the_unit_of_weight_play_no_part():
    rows = rows_of(9)
    padded = pd.concat([rows.assign(w=rows.w * 1e6), rows_of(4, seed=1).assign(w=0.0)], ignore_index=True)
    plain, other = ((problem.solve(), asked) for problem, asked in map(capped, (rows, padded)))
    np.testing.assert_allclose(errors(*other), errors(*plain), rtol=1e-5)


def test_a_large_constant_costs_no_digits():
    problem = capped(rows_of(30))[0]
    solution = problem.solve()
    late = problem.x.p + problem.y.p
    expected = mc.sampling_error(solution, mc.E(late, by="team"))
    np.testing.assert_allclose(mc.sampling_error(solution, mc.E(late + 1e9, by="team")), expected, rtol=1e-4)


def test_parameters_have_the_values_of_the_solve():
    rows = rows_of(9)
    scale = mc.Parameter("scale", 1.0)
    problem = on_table(rows, lambda x, y: {"c": mc.E((y.p + 1) ** scale, by="team") <= 0.8 * scale})
    solution = problem.solve(parameters={"scale": 2.0})
    plain = on_table(rows, lambda x, y: {"c": mc.E((y.p + 1) ** 2.0, by="team") <= 1.6})
    expected = errors(plain.solve(), [None, "c", mc.E(2 * plain.x.p * plain.y.p)])
    np.testing.assert_allclose(errors(solution, [None, "c", mc.E(scale * problem.x.p * problem.y.p)]), expected, 1e-5)


def test_a_ratio_that_has_no_value_has_no_error():
    problem = capped(rows_of(9))[0]
    found = mc.sampling_error(problem.solve(), mc.E(problem.x.p, given=problem.y.p >= POWER))
    assert found[1] > 0
    assert np.isnan(found[2])


def test_merged_rows_count_one_by_one():
    rows = rows_of(12_000).assign(size=1.0)
    rows["p"] = rows.p.round(1)
    merged, asked = capped(rows)
    apart, asked_apart = capped(rows.assign(p=rows.p + 1e-13 * rows.index))
    np.testing.assert_allclose(errors(merged.solve(), asked), errors(apart.solve(), asked_apart), rtol=1e-5)


def test_a_product_grid_agrees_with_its_cells():
    points = np.indices((24, 24)).reshape(2, -1).T / 24
    x = mc.Source({"a": points[:, 0], "b": points[:, 1]}, weights=np.random.default_rng(0).uniform(1, 2, 576))
    y = mc.Choice({"a": points[:, 0], "b": points[:, 1]})
    cost = (x.a - y.a) ** 2 + (x.b - y.b) ** 2 + x.a
    options = {"cost": cost, "constraints": {"c": mc.E((y.a + y.b) ** POWER) <= [0.7, 0.6]}, "epsilon": 0.1}
    asked = [None, "c", mc.E(y.a), mc.E(x.a * y.b)]
    expected = errors(mc.Problem(x, y, allowed=x.a + y.a > -1, **options).solve(), asked)
    np.testing.assert_allclose(errors(mc.Problem(x, y, **options).solve(), asked), expected, rtol=1e-5)


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_source_on_dask():
    distributed = pytest.importorskip("distributed")
    frames = pytest.importorskip("dask.dataframe")
    rows = rows_of(30)
    local, asked = capped(rows)
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with distributed.Client(processes=False, protocol="tcp://", n_workers=1, threads_per_worker=1, **options):
        remote, asked_remote = capped(frames.from_pandas(rows, npartitions=2))
        np.testing.assert_allclose(errors(remote.solve(), asked_remote), errors(local.solve(), asked), rtol=1e-5)


def test_many_groups_need_no_table_of_rows_by_groups():
    rows = rows_of(30_000).assign(team=np.arange(30_000) % 600)
    problem = on_table(rows, lambda x, y: {"c": mc.E(y.p) <= 0.3})
    solution = problem.solve()
    moment = mc.E(problem.x.size * problem.y.p + 1e6 * (problem.x.team == 7), by="team")
    tracemalloc.start()
    found = mc.sampling_error(solution, moment)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 30_000 * 600 / 2
    np.testing.assert_allclose(found.loc[[0, 7, 599]], mc.sampling_error(solution, moment[[0, 7, 599]]), rtol=1e-6)


def test_the_value_at_a_small_epsilon_with_a_marginal_that_whole_rows_fill():
    rows = rows_of(20).assign(w=1.0)
    solution = on_table(rows, PINNED["by group"], epsilon=1e-5).solve()
    exact = on_table(rows, PINNED["by group"], epsilon=0).solve()
    assert mc.sampling_error(solution) == pytest.approx(mc.sampling_error(exact), rel=0.05)


class TestRefusals:
    def test_multipliers_and_moments_of_a_linear_programme(self):
        problem = on_table(rows_of(9), CONSTRAINTS["groups"], epsilon=0)
        for of in ("c", mc.E(problem.y.p)):
            with pytest.raises(mc.ModelError, match="epsilon=0"):
                mc.sampling_error(problem.solve(), of)

    def test_a_constraint_on_the_point_of_binding(self):
        rows = rows_of(9)
        free = on_table(rows, lambda x, y: {})
        level = free.solve().evaluate(mc.E(free.y.p))
        problem = on_table(rows, lambda x, y: {"c": mc.E(y.p) <= level})
        solution = problem.solve()
        for of in ("c", mc.E(problem.y.p**2)):
            with pytest.raises(mc.ModelError, match=r"constraint 'c' is on the point of binding"):
                mc.sampling_error(solution, of)
        assert mc.sampling_error(solution) == pytest.approx(mc.sampling_error(free.solve()), rel=1e-4)
        assert mc.sampling_error(solution, mc.E(problem.x.p)) > 0

    @pytest.mark.parametrize("epsilon", [0, 0.1])
    def test_constraints_that_no_other_sample_could_meet(self, epsilon):
        rows = rows_of(9)
        counts = np.outer(rows.groupby("team").w.sum(), SHARES)
        mean = np.average(rows.p, weights=rows.w)
        for constraints in (
            lambda x, y: {"c": mc.total(y.site == SITE, by="team") == counts},
            lambda x, y: {"c": mc.E(x.p) == mean},
            lambda x, y: {"c": mc.E(y.p - x.p) == 0, "d": mc.E(y.p) == mean},
        ):
            problem = on_table(rows, constraints, epsilon=epsilon)
            for of in (None, mc.E(problem.y.p**2)) if epsilon else (None,):
                with pytest.raises(mc.ModelError, match=r"another sample.* constraint 'c'"):
                    mc.sampling_error(problem.solve(), of)

    def test_a_convex_set_that_no_other_sample_could_meet(self):
        rows = rows_of(9)
        mean = np.average(rows.p, weights=rows.w)
        problem = on_table(rows, lambda x, y: {"c": mc.Convex(mc.E(x.p), lambda m: [m == mean])})
        with pytest.raises(mc.ModelError, match=r"another sample.* constraint 'c'"):
            mc.sampling_error(problem.solve())

    def test_a_ban_that_is_paid(self):
        x = mc.Source(rows_of(9))
        y = mc.Choice({"p": GRID})
        cost = (x.p - y.p) ** 2 + 1e18 * (y.p > x.p)
        with pytest.raises(mc.ModelError, match="ban"):
            mc.sampling_error(mc.Problem(x, y, cost=cost, constraints={"c": mc.E(y.p) >= 0.8}, epsilon=0.1).solve())

    def test_a_bound_on_an_edge_that_moves_with_the_sample(self):
        rows = rows_of(9)
        problem = on_table(rows, lambda x, y: {"c": mc.E(y.p + x.p) <= np.average(rows.p, weights=rows.w)})
        with pytest.raises(mc.ModelError, match=r"another sample.* constraint 'c'"):
            mc.sampling_error(problem.solve())

    def test_one_row(self):
        with pytest.raises(mc.ModelError, match="one row"):
            mc.sampling_error(on_table(rows_of(3).assign(w=[0, 1, 0]), CONSTRAINTS["means"]).solve())

    def test_a_group_of_one_row(self):
        rows = rows_of(4).assign(id=range(4))
        with pytest.raises(mc.ModelError, match=r"constraint 'c'.* one row.*team='b'"):
            mc.sampling_error(on_table(rows, CONSTRAINTS["groups"]).solve())
        with pytest.raises(mc.ModelError, match=r"constraint 'c'.* one row"):
            mc.sampling_error(on_table(rows, lambda x, y: {"c": mc.total(y.p, by="id") <= 0.3}).solve())
        each = mc.Index("each", range(4))
        with pytest.raises(mc.ModelError, match=r"constraint 'c'.* one row"):
            mc.sampling_error(on_table(rows, lambda x, y: {"c": mc.total(y.p * (x.id == each)) <= 0.3}).solve())
        problem = on_table(rows, CONSTRAINTS["means"])
        with pytest.raises(mc.ModelError, match=r"one row.*team='b'"):
            mc.sampling_error(problem.solve(), mc.E(problem.y.p, by="team"))

    def test_a_condition_that_one_row_meets(self):
        problem = on_table(rows_of(9), CONSTRAINTS["means"])
        with pytest.raises(mc.ModelError, match="only one row meets"):
            mc.sampling_error(problem.solve(), mc.E(problem.y.p, given=problem.x.p == rows_of(9).p[0]))

    def test_a_sampled_solution(self):
        with pytest.raises(mc.ModelError, match="Monte Carlo"):
            mc.sampling_error(on_table(rows_of(50), CONSTRAINTS["bound from the source"]).solve(method="sampled"))

    def test_wrong_arguments(self):
        problem = on_table(rows_of(9), lambda x, y: {"limit": mc.E(y.p) <= 0.3})
        with pytest.raises(mc.ModelError, match="not a Problem"):
            mc.sampling_error(problem)
        with pytest.raises(mc.ModelError, match=r"'limt'.*'limit'"):
            mc.sampling_error(problem.solve(), "limt")
        with pytest.raises(mc.ModelError, match=r"E\("):
            mc.sampling_error(problem.solve(), problem.y.p)
