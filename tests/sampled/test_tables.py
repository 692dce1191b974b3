"""The sampled method on ordinary problems, against the dual."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mcot_cvx as mc
from mcot_cvx import fleet
from validation.real_data import KNOWN_VALUES, real_day

GRID = np.linspace(0, 1, 21)
x, y = mc.Source({"p": GRID}), mc.Choice({"p": GRID})
MEAN = {"mean": mc.E(y.p) == 0.25}


def line(constraints=MEAN, source=x, **options):
    options = {"epsilon": 0.05} | options
    return mc.Problem(source, y, cost=(source.p - y.p) ** 2, constraints=constraints, **options)


def assert_agrees(estimate, exact, errors=4.5):
    assert abs(estimate.value - exact.value) <= errors * estimate.value_stderr
    assert max(estimate.gap, estimate.violation) <= estimate.stats.tol
    for name, dual in exact.duals.items():
        assert np.all(np.abs(estimate.duals[name] - dual) <= errors * estimate.duals_stderr[name] + 1e-8)


def test_standard_errors_match_the_scatter_over_seeds():
    problem = line()
    exact, scores = problem.solve(), []
    for seed in range(40):
        found = problem.solve("sampled", seed=seed, tol=0.2)
        scores.append(
            [
                (found.value - exact.value) / found.value_stderr,
                (found.duals["mean"] - exact.duals["mean"]) / found.duals_stderr["mean"],
            ]
        )
    assert np.std(scores, axis=0) == pytest.approx(1, abs=0.25)
    assert np.mean(scores, axis=0) == pytest.approx(0, abs=0.45)
    assert ((np.abs(scores) < 2).sum(axis=0) >= stats.binom.ppf(1e-3, 40, 0.94)).all()


def test_the_figures_are_those_of_the_returned_plan():
    found = line().solve("sampled")
    plan = found.plan().toarray()
    assert found.transport_cost == pytest.approx((plan * np.subtract.outer(GRID, GRID) ** 2).sum())
    assert found.kl == pytest.approx((plan * np.log(plan * 21**2)).sum())
    assert found.evaluate(mc.E(y.p)) == pytest.approx(plan.sum(axis=0) @ GRID)
    miss = abs(plan.sum(axis=0) @ GRID - 0.25)
    assert found.violation == pytest.approx(miss / 0.5)
    assert found.gap == pytest.approx(found.duals["mean"] * miss / found.value)
    assert f"± {found.value_stderr:.2g}" in str(found)


def test_a_tighter_tolerance_draws_more_and_errs_less():
    problem = line()
    rough, fine = problem.solve("sampled"), problem.solve("sampled", tol=1e-5)
    assert_agrees(fine, problem.solve())
    assert fine.value_stderr < 1e-2 * rough.value_stderr
    assert fine.stats.details["draws"] > 1e4 * rough.stats.details["draws"]


def test_the_seed_alone_decides():
    problem = line()
    first = problem.solve("sampled")
    other = problem.solve("sampled", seed=1)
    assert problem.solve("sampled").duals == first.duals != other.duals
    assert problem.solve("sampled", seed=np.random.default_rng(1)).duals == other.duals


def test_the_real_day(data_folder):
    problem, load = fleet.charging_problem(real_day(), 450, 40)
    found, exact = problem.solve("sampled"), problem.solve()
    assert found.value == pytest.approx(KNOWN_VALUES[450, 40, 0.1], abs=4 * found.value_stderr)
    assert found.evaluate(load).max() <= 450 * 1.02
    assert found.duals_stderr["ramp"].index.equals(exact.duals["ramp"].index)
    assert_agrees(found, exact, errors=6)


def test_a_fleet_larger_than_its_sample():
    sessions = fleet.generate_sessions(40_000, slots=24)
    problem, _ = fleet.charging_problem(sessions, fleet.usual_limits(sessions, 24)[0], slots=24)
    found = problem.solve("sampled", tol=0.2)
    assert found.stats.details["draws"] < len(sessions)
    assert_agrees(found, problem.solve())


def test_weights_and_a_group_too_rare_to_be_drawn_by_chance():
    source = mc.Source({"p": GRID, "kind": ["rare"] * 3 + ["usual"] * 18}, weights=[1e-9, 2e-9, 0, *range(1, 19)])
    k = mc.Index("k", [False, True])
    shares = mc.E((y.p > 0.3) == k, by="kind")  # sums to 1 in a group only if the group has its exact weight
    problem = line({"mean": mc.E(y.p, by="kind") == 0.3, "sum": shares.sum(k) == 1}, source)
    found = problem.solve("sampled")
    assert found.stats.details["draws"] < 1e6
    assert found.evaluate(mc.E(y.p, by="kind")).to_numpy() == pytest.approx(0.3, abs=0.01)
    assert abs(found.value - problem.solve().value) <= 4 * found.value_stderr


@pytest.mark.parametrize("price", [0.3, 2])
def test_soft_constraints(price):
    problem = line({"mean": mc.Soft(mc.E(y.p) == 0.25, price), "none": mc.E(y.p**2) <= np.inf})
    assert_agrees(problem.solve("sampled"), problem.solve())


def test_no_constraints_leave_nothing_to_estimate():
    problem = line({})
    assert problem.solve("sampled").value == pytest.approx(problem.solve().value, rel=1e-12)


def test_infeasible_batches_do_not_make_a_problem_infeasible():
    problem = line({"mean": mc.E(y.p) <= 0.502}, allowed=y.p >= x.p)  # the least mean is 0.5
    found = problem.solve("sampled")
    assert found.stats.iterations > 2
    assert_agrees(found, problem.solve())


def test_feasible_batches_do_not_make_a_problem_feasible():
    with pytest.raises(mc.InfeasibleError) as caught:
        line({"mean": mc.E(y.p) <= 0.4995}, allowed=y.p >= x.p).solve("sampled")
    assert caught.value.relaxation["mean"] == pytest.approx(5e-4, rel=1e-3)


def test_one_rare_row_makes_a_problem_infeasible():
    source = mc.Source({"p": GRID}, weights=[1] * 20 + [1e-4])
    with pytest.raises(mc.InfeasibleError):
        line({"top": mc.E(y.p == 1) <= 0}, source, allowed=y.p >= source.p).solve("sampled")


@pytest.mark.parametrize("method", ["dual", "sampled"])
def test_infeasibility_hidden_by_a_huge_feature_is_found(method):
    choice = mc.Choice({"s": [1, 1.5, 2, 1e12]})
    problem = mc.Problem(
        mc.Source({"p": [0.0]}), choice, cost=0, constraints={"c": mc.E(choice.s) <= 0.5}, epsilon=0.05
    )
    with pytest.raises(mc.InfeasibleError) as caught:
        problem.solve(method)
    assert caught.value.relaxation["c"] == pytest.approx(0.5, rel=1e-3)


def test_options_are_honoured():
    problem, heard = line({"mean": mc.E(y.p) == mc.Parameter("m", 0.25)}), []
    exact = problem.solve(parameters={"m": 0.4})
    found = problem.solve(
        "sampled", parameters={"m": 0.4}, batch_size=10, warm_start=exact, progress=lambda *step: heard.append(step)
    )
    assert_agrees(found, exact)
    assert found.stats.warm_started
    assert found.stats.details["draws"] == 10 * found.stats.details["batches"]
    assert [count for count, _ in heard] == list(range(1, found.stats.iterations + 1))
    assert heard[-1][1] <= 0.02
    assert not problem.solve("sampled").stats.warm_started


def test_limits_raise():
    with pytest.raises(mc.NotConvergedError, match="max_iter=1") as caught:
        line().solve("sampled", tol=1e-4, max_iter=1)
    assert not caught.value.solution.stats.converged
    assert caught.value.solution.duals["mean"] == pytest.approx(line().solve().duals["mean"], rel=0.1)
    with pytest.raises(mc.NotConvergedError, match="time_limit"):
        line().solve("sampled", time_limit=0)
    with pytest.raises(mc.NotConvergedError, match="draws"):
        line().solve("sampled", tol=1e-12)


@pytest.mark.parametrize(
    ("problem", "method", "options", "words"),
    [
        (line(epsilon=0), "sampled", {}, "epsilon=0"),
        (line(epsilon=None, kl_budget=1), "sampled", {}, "kl_budget"),
        (line(), "sampled", {"solver": "SCS"}, "solver="),
        (line(), "sampled", {"seed": -1}, "seed"),
        (line(), "sampled", {"batch_size": 0}, "batch_size"),
        (line(), "sampled", {"batch_size": 2.5}, "batch_size"),
        (line(), "dual", {"seed": 0}, "seed="),
        (line(), "conic", {"batch_size": 8}, "batch_size="),
    ],
)
def test_refusals(problem, method, options, words):
    with pytest.raises(mc.ModelError, match=words):
        problem.solve(method, **options)


def test_a_convex_set_is_refused_by_name():
    with pytest.raises(mc.ModelError, match="constraint 'ball'"):
        line({"ball": mc.Convex(mc.E(y.p), lambda m: [m <= 0.3])}).solve("sampled")


def test_exact_methods_have_no_standard_error():
    k = mc.Index("k", [1, 2])
    exact = line({"powers": mc.E(y.p**k) <= 0.3}).solve()
    assert exact.value_stderr == 0
    pd.testing.assert_series_equal(exact.duals_stderr["powers"], 0 * exact.duals["powers"])


def test_drawing_for_given_rows_follows_the_policy():
    exact = line().solve()
    rows = pd.DataFrame({"p": 0.37}, index=np.arange(20_000) + 5)
    drawn = exact.sample(0, rows=rows)
    assert drawn.index.equals(rows.index)
    shares = np.bincount(np.rint(20 * drawn.p).astype(int), minlength=21) / len(rows)
    assert shares == pytest.approx(exact.policy(rows[:1]).toarray()[0], abs=0.01)
