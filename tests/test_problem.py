import dataclasses
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import mcot_cvx as mc
from mcot_cvx.fleet import charging_problem, generate_sessions, usual_limits
from tests.problems import UNIFORM_ANSWERS, UNIFORM_LINEAR_VALUE, uniform

SESSIONS = generate_sessions(60, seed=4).rename(index="car {}".format)
CAP = 1.1 * usual_limits(SESSIONS)[0]


@pytest.fixture(scope="module", params=["dual", "conic"])
def solved(request):
    problem, load = charging_problem(SESSIONS, CAP)
    return problem, load, problem.solve(request.param)


def test_the_plan_in_every_form(solved):
    _, load, solution = solved
    plan, frame = solution.plan(), solution.to_frame()
    assert plan.shape == (60, 96)
    np.testing.assert_allclose(plan.sum(axis=1), 1 / 60)
    np.testing.assert_allclose(frame.groupby("row").probability.sum()[SESSIONS.index], 1)
    assert ((frame.start >= frame.arrival) & (frame.start + frame.need <= frame.departure)).all()
    assert frame.mass @ ((frame.start - frame.arrival) / 4) ** 2 == pytest.approx(solution.transport_cost)
    is_on = (frame.start <= 36) & (36 < frame.start + frame.need)
    assert solution.evaluate(load)[36] == pytest.approx(frame.probability @ (frame.power * is_on))
    assert solution.value == pytest.approx(solution.transport_cost + 0.1 * solution.kl)


def test_samples_follow_the_kernel(solved):
    solution, rng = solved[2], np.random.default_rng(0)
    draws = np.array([solution.sample(rng).start for _ in range(300)])
    kernel = solution.kernel().toarray()
    assert solution.sample(1).index.equals(SESSIONS.index)
    assert (kernel[np.arange(60), draws] > 0).all()
    assert np.abs((draws[:, :, None] == np.arange(96)).mean(axis=0) - kernel).max() < 0.12


def test_the_policy_of_old_rows_is_their_kernel(solved):
    solution = solved[2]
    assert abs(solution.policy(SESSIONS[::-7]) - solution.kernel()[::-7]).max() < 1e-4
    with pytest.raises(mc.ModelError, match="no column 'need'"):
        solution.policy(SESSIONS.drop(columns="need"))
    with pytest.raises(mc.ModelError, match="is nan for row 'car 0'"):
        solution.policy(SESSIONS.assign(arrival=np.nan))


def test_a_solution_is_frozen_readable_and_picklable(solved):
    _, load, solution = solved
    with pytest.raises(dataclasses.FrozenInstanceError):
        solution.value = 0
    assert solution.duals["cap"].index.name == "t"
    assert "duals['cap']" in str(solution)
    assert pickle.loads(pickle.dumps(solution)).evaluate(load).equals(solution.evaluate(load))


@pytest.mark.parametrize("method", ["dual", "conic"])
def test_duals_are_the_slopes_that_cvxpy_reports(method):
    problem, multiplier = uniform(), UNIFORM_ANSWERS[0.01][2]
    mean = mc.E(problem.y.v)
    for constraint, sign in [
        (mean <= 0.25, 1),
        (-mean >= -0.25, 1),
        (-mean == -0.25, -1),
        (abs(-mean) <= 0.25, 1),
        (4 * abs(mean) / 2 <= 0.5, 0.5),
    ]:
        found = problem.replace(constraints={"c": constraint}).solve(method).duals["c"]
        assert found == pytest.approx(sign * multiplier, rel=1e-4)


@pytest.mark.parametrize("method", ["dual", "conic"])
def test_epsilon_zero_is_the_linear_programme_under_either_name(method):
    assert uniform(0).solve(method).value == pytest.approx(UNIFORM_LINEAR_VALUE, abs=1e-9)


def test_a_new_parameter_value_starts_warm_and_lowers_nothing():
    cap = mc.Parameter("cap", CAP)
    problem, fresh = charging_problem(SESSIONS, cap)[0], charging_problem(SESSIONS, 0.99 * CAP)[0].solve()
    first = problem.solve()
    cap.value = 0.99 * CAP
    second = problem.solve()
    assert second.stats.warm_started
    assert second.stats.lowering_seconds == 0 < first.stats.lowering_seconds
    assert second.stats.iterations < fresh.stats.iterations
    assert second.value == pytest.approx(fresh.value, rel=1e-7)
    assert problem.solve(parameters={cap: CAP}).value == pytest.approx(first.value, rel=1e-7)
    assert not problem.solve(parameters={"cap": CAP + 1}, warm_start=False).stats.warm_started
    assert (cap.value, first.parameters) == (0.99 * CAP, {"cap": CAP})


def test_stale_multipliers_do_not_survive_a_warm_start():
    problem = charging_problem(SESSIONS, mc.Parameter("cap", CAP))[0]
    assert problem.solve().duals["cap"].max() > 0
    for cap in (10 * CAP, np.inf):
        assert not problem.solve(parameters={"cap": cap}).duals["cap"].any()


def test_a_solution_with_no_constraints_is_a_warm_start_too():
    free = uniform().replace(constraints={}).solve()
    assert uniform().solve(warm_start=free).value == pytest.approx(UNIFORM_ANSWERS[0.01][0])


def test_a_parameter_can_be_a_labelled_family_inside_arithmetic():
    base = pd.Series(np.linspace(0, 5, 96))
    expected = charging_problem(SESSIONS, CAP - base.to_numpy())[0].solve().value
    problem = charging_problem(SESSIONS, CAP - 2 * mc.Parameter("base"))[0]
    assert problem.solve(parameters={"base": base[::-1] / 2}).value == pytest.approx(expected)
    for given, cause in [
        (None, "'base' has no value"),
        ({"bse": 1}, "Did you mean 'base'"),
        ({"base": [1, 2]}, "shape"),
    ]:
        with pytest.raises(mc.ModelError, match=cause):
            problem.solve(parameters=given)


@pytest.mark.parametrize("method", ["dual", "gradient"])
@pytest.mark.parametrize("limit", [{"max_iter": 1}, {"time_limit": 0}])
def test_a_limit_raises_with_the_last_iterate(method, limit):
    with pytest.raises(mc.NotConvergedError, match=next(iter(limit))) as caught:
        uniform(1e-3).solve(method, **limit)
    assert not caught.value.solution.stats.converged
    assert caught.value.solution.violation > 1e-6


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "duel"}, "Did you mean 'dual'"),
        ({"solver": "SCS"}, "method='conic'"),
        ({"method": "conic", "warm_start": True}, "warm_start"),
        ({"tol": 0}, "tol"),
        ({"max_iter": 1.5}, "max_iter"),
        ({"progress": "yes"}, "progress"),
    ],
)
def test_options_that_cannot_be_honoured_are_refused(options, cause):
    with pytest.raises(mc.ModelError, match=cause):
        uniform().solve(**options)


def test_progress(capsys):
    heard = []
    solution = uniform().solve(progress=lambda iteration, error: heard.append(iteration))
    assert heard == list(range(1, solution.stats.iterations + 1))
    uniform().solve(progress=True)
    assert f"iteration {heard[-1]}" in capsys.readouterr().err


def test_a_problem_solves_after_an_interrupt():
    def interrupt(iteration, error):
        raise KeyboardInterrupt

    problem = uniform()
    with pytest.raises(KeyboardInterrupt):
        problem.solve(progress=interrupt)
    assert problem.solve().value == pytest.approx(UNIFORM_ANSWERS[0.01][0])


def test_heavy_imports_wait_until_they_are_used():
    heavy = {"cvxpy", "dask", "matplotlib", "numba", "rich", "scipy"}
    code = f"import sys, mcot_cvx; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "[]\n"


@pytest.mark.parametrize("method", ["dual", "conic"])
def test_a_slack_constraint_prints_no_prices(method):
    import cvxpy as cp

    problem = uniform()
    powers = mc.E(problem.y.v ** mc.Index("k", [1, 2]))
    slack = {"box": powers <= 2, "ball": mc.Convex(powers, lambda m: [cp.norm(m) <= 2])}
    assert str(problem.replace(constraints=problem.constraints | slack).solve(method)).count("0 of 2 priced") == 2


@pytest.mark.parametrize("method", ["dual", "conic"])
@pytest.mark.parametrize("strength", [{"epsilon": 0}, {"kl_budget": 50}])
def test_the_policy_of_a_linear_programme_shares_ties_so_that_the_constraints_hold(method, strength):
    problem = charging_problem(SESSIONS, CAP)[0].replace(**strength)
    solution = problem.solve(method)
    kernel, slots = solution.policy(SESSIONS).tocoo(), np.arange(96)
    rows = SESSIONS.iloc[kernel.row]
    is_on = (kernel.col[:, None] <= slots) & (slots < (kernel.col + rows.need.to_numpy())[:, None])
    assert ((kernel.data * rows.power.to_numpy()) @ is_on).max() == pytest.approx(CAP, rel=1e-6)
    assert kernel.data @ ((kernel.col - rows.arrival) / 4) ** 2 / 60 == pytest.approx(solution.value, abs=1e-5)


def test_a_policy_refuses_an_unknown_group_and_too_many_rows():
    x, y = mc.Source({"team": ["red", "blue"]}), mc.Choice({"v": np.arange(1000)})
    solution = mc.Problem(x, y, cost=0, constraints={"c": mc.E(y.v, by="team") <= [1, 2]}, epsilon=1).solve()
    with pytest.raises(mc.ModelError, match=r"team='rde'.*'blue', 'red'"):
        solution.policy({"team": ["red", "rde"]})
    with mc.settings.override(memory_limit=1e7), pytest.raises(mc.TooLargeError, match="fewer rows"):
        solution.policy({"team": ["red"] * 1000})


def test_what_is_far_too_large_is_refused_before_it_is_lowered():
    x, y = mc.Source({"v": np.arange(200_000)}), mc.Choice({"v": np.arange(5000)})
    problem = mc.Problem(x, y, cost=(x.v - y.v) ** 2, epsilon=1)
    wide = {"c": mc.E(np.cos(mc.Index("k", range(1000)) * x.v * y.v)) <= 0}
    with pytest.raises(mc.TooLargeError, match=r"numbers, [\d,]+ GB.*max_cells"):
        problem.replace(constraints=wide).solve()
    problem = problem.replace(constraints={"c": mc.E(np.log(x.v - y.v)) <= 0})  # lowering would refuse its NaNs
    for call in (lambda: problem.solve("conic"), lambda: problem.replace(epsilon=0).solve("conic"), problem.to_cvxpy):
        with pytest.raises(mc.TooLargeError, match=r"1,000,000,000 cells.*GB.*memory_limit"):
            call()
