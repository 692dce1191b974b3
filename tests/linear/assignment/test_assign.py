"""The options, the result and the errors of `Problem.assign`, and problems too large to enumerate."""

import pickle
from dataclasses import FrozenInstanceError

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import mcot_cvx as mc
from mcot_cvx.fleet import charging_problem, generate_sessions, load_on_arrival, usual_limits
from mcot_cvx.linear.assignment import annealing
from mcot_cvx.linear.assignment.pool import RowLimits


def jobs(**limits):
    x = mc.Source(pd.DataFrame({"hours": [4, 4, 3]}, index=list("abc")))
    y = mc.Choice(pd.DataFrame({"day": [0, 1]}, index=["today", "later"]))
    today = mc.total(x.hours * (y.day == 0))
    constraints = {name: limit(today) for name, limit in limits.items()}
    return mc.Problem(x, y, cost=y.day * x.hours, constraints=constraints, kl_budget=0.01), today


@pytest.fixture(scope="module")
def fleet():
    sessions = generate_sessions(5000)
    return sessions, *charging_problem(sessions, *usual_limits(sessions))


def test_the_result_is_labelled_frozen_and_has_the_parameters_of_its_call():
    room = mc.Parameter("room", 3)
    problem, today = jobs(room=lambda today: today <= room)
    found = pickle.loads(pickle.dumps(problem.assign(parameters={"room": 9})))
    assert (found.cost, found.bound, found.gap) == pytest.approx((1, 2 / 3, 1 / 3))
    assert found.to_frame().to_numpy().tolist() == [["a", "today", 4, 0], ["b", "today", 4, 0], ["c", "later", 3, 1]]
    assert "proved optimal" in repr(found)
    found = problem.assign(parameters={"room": 9})
    assert found.evaluate(room - today) == pytest.approx(1)
    with pytest.raises(FrozenInstanceError):
        found.cost = 0
    with pytest.raises(ValueError, match="read-only"):
        found.choice[0] = 1


def test_a_fleet_comes_within_a_percent_of_the_linear_programme(fleet):
    (sessions, problem, load), gaps = fleet, []
    found = problem.assign(gap=0.01, progress=lambda _, gap: gaps.append(gap))
    assert found.bound == pytest.approx(problem.replace(epsilon=0).solve().value, rel=1e-9)
    assert found.cost == pytest.approx((((found.choice - sessions.arrival) / 4) ** 2).mean())
    assert found.cost <= 1.01 * found.bound
    (cap, ramp), by_hand = usual_limits(sessions), load_on_arrival(sessions.assign(arrival=found.choice))
    assert by_hand.max() <= cap
    assert np.abs(np.diff(by_hand)).max() <= ramp
    np.testing.assert_allclose(found.evaluate(load), by_hand, atol=1e-7)
    assert (gaps[0], gaps[-1]) == (np.inf, found.gap)


@pytest.fixture(scope="module")
def capped():
    sessions = generate_sessions(1000, slots=24)
    return charging_problem(sessions, 0.9 * load_on_arrival(sessions, 24).max(), slots=24)[0]


def test_a_seed_decides_the_choices(capped):
    first, again, other = (capped.assign(gap=0.2, seed=seed).choice for seed in (1, 1, 2))
    assert (first == again).all()
    assert (first != other).any()


def test_at_the_time_limit_the_best_found_is_returned(capped, monkeypatch):
    gaps = [np.inf]
    monkeypatch.setattr("mcot_cvx.options.Options.seconds_left", lambda _: 100.0 if gaps[-1] == np.inf else 0.0)
    found = capped.assign(gap=0, time_limit=100, progress=lambda _, gap: gaps.append(gap))
    assert 0 < found.gap == gaps[-1]
    assert not found.is_optimal


def test_a_short_time_limit_makes_annealing_cool_faster(capped, monkeypatch):
    left, counts, run_stage = [2.0], [], annealing.run_stage

    def timed(*arguments):
        counts.append(arguments[4])
        left[0] -= 1e-5 * arguments[4]
        run_stage(*arguments)

    monkeypatch.setattr(annealing, "run_stage", timed)
    monkeypatch.setattr("mcot_cvx.options.Options.seconds_left", lambda _: left[0])
    assert capped.assign(gap=0.2, time_limit=2).gap <= 0.2
    assert left[0] > 0
    assert counts[0] * len(counts) > 2e5 > sum(counts)


def test_with_no_time_it_says_that_one_may_exist(fleet):
    with pytest.raises(mc.NotConvergedError, match=r"within time_limit, but it is not proved.*'cap' \(off by"):
        fleet[1].assign(time_limit=0)


def test_the_conflict_holds_only_the_constraints_that_the_proof_needs():
    problem, _ = jobs(most=lambda today: today <= 10, idle=lambda today: today >= 1, least=lambda today: today >= 9)
    with pytest.raises(mc.InfeasibleError, match="cannot meet 'most' and 'least' together") as caught:
        problem.assign()
    assert caught.value.conflict == {"most", "least"}


@pytest.mark.parametrize("is_set_at_fault", [True, False])
def test_sets_and_penalties_are_in_the_conflict_only_if_the_proof_needs_them(is_set_at_fault):
    problem, today = jobs(
        loose=lambda today: mc.Convex(today, lambda m: [m**2 <= 400]),
        tight=lambda today: mc.Convex(today, lambda m: [(m - 9.5) ** 2 <= 1]) if is_set_at_fault else today == 9,
        most=lambda today: today <= 10.9,
    )
    with pytest.raises(mc.InfeasibleError, match="rows that are split could") as caught:
        problem.replace(penalties={"even": mc.Penalty(today, cp.square)}).assign()
    assert caught.value.conflict == {"tight"}


@pytest.mark.parametrize("unit", [1e-10, 1e10])
def test_a_square_penalty_gets_its_optimum_in_any_unit_and_survives_pickling(unit):
    problem, today = jobs()
    penalty = mc.Penalty(today, lambda m: unit * cp.square(m - 5.6))
    found = problem.replace(cost=-unit * problem.cost, penalties={"even": penalty}).assign()
    found = pickle.loads(pickle.dumps(found))
    assert found.cost / unit == pytest.approx(1.6**2 - 7 / 3)
    assert found.is_optimal
    assert found.evaluate(today) == pytest.approx(4)
    assert not found.choice.flags.writeable


def test_a_huge_cost_that_only_whole_rows_need_is_proved_to_be_needed():
    x, y = mc.Source({"i": range(4)}), mc.Choice({"j": range(4)})
    cost = mc.where(y.j % 2 == 1, 1e30, y.j)
    found = mc.Problem(x, y, cost=cost, constraints={"odd": mc.total(y.j) == 3}, epsilon=0).assign()
    assert found.cost == pytest.approx(1e30 / 4)
    assert found.is_optimal is True


def test_bans_as_the_only_costs_do_not_blur_the_bound():
    x, y = mc.Source({"hours": [4, 4, 3]}), mc.Choice({"day": [0, 1, 2]})
    near = mc.Penalty(mc.total(x.hours * (y.day == 0)), lambda m: cp.norm(cp.hstack([m - 5.6, 1])))
    found = mc.Problem(x, y, cost=1e30 * (y.day == 2), penalties={"near": near}, epsilon=0).assign()
    assert (found.cost, found.bound) == pytest.approx((np.hypot(1.4, 1), 1))


def test_a_limit_that_is_passed_within_the_tolerance_of_highs_is_passed():
    assert jobs(room=lambda today: today <= 8 - 1e-10)[0].assign().cost == pytest.approx(4 / 3)


def test_a_search_that_loses_a_limit_returns_nothing(monkeypatch):
    honest = RowLimits.of
    monkeypatch.setattr(RowLimits, "of", lambda *arguments: honest(*arguments).without(np.array([True])))
    with pytest.raises(mc.InfeasibleError, match="'room'"):
        jobs(room=lambda today: today == 9)[0].assign()


@pytest.mark.parametrize("option", [{"gap": -1}, {"gap": np.nan}, {"gap": "1%"}, {"seed": -1}, {"time_limit": -1}])
def test_a_bad_option_is_refused(option):
    with pytest.raises(mc.ModelError, match=next(iter(option))):
        jobs()[0].assign(**option)


def test_chance_and_samplers_are_refused_by_name():
    x, t = mc.Source({"start": [0]}), mc.Index("t", range(2))
    y = mc.Process({"level": [0, 1]}, {"act": [0]}, transition=[np.full((2, 2), 0.5)], over=t, start=x.start)
    with pytest.raises(mc.ModelError, match="Process"):
        mc.Problem(x, y, cost=y.level.sum(t), epsilon=0).assign()
    x, y = mc.SampledSource(lambda rng, count: {"p": rng.random(count)}), mc.Choice({"p": [0, 1]})
    with pytest.raises(mc.ModelError, match=r"assign\(\)"):
        mc.Problem(x, y, cost=x.p * y.p, epsilon=1).assign()


def test_many_paths_of_unequal_weight_share_a_cap():
    rng, t = np.random.default_rng(0), mc.Index("t", np.arange(12))
    weights = rng.uniform(1, 3, 300)
    x = mc.Source({"start": rng.integers(0, 3, 300)}, weights=weights)
    moves = np.array([[1, 1, 0], [1, 0, 1], [0, 1, 1]]) / 2
    y = mc.Chain({"level": [0, 1, 2]}, transition=moves, over=t, start=x.start)
    limit = {"cap": mc.total(y.level) <= 700}
    found = mc.Problem(x, y, cost=((2 - y.level) ** 2).sum(t), constraints=limit, epsilon=0).assign(gap=0.03)
    assert moves[found.choice[:, :-1], found.choice[:, 1:]].all()
    assert (weights @ found.choice).max() <= 700
    assert found.gap <= 0.03
    assert found.to_frame().level.tolist() == found.choice.ravel().tolist()


@pytest.mark.parametrize("is_set", [False, True])
def test_a_fleet_under_a_convex_term(is_set):
    sessions = generate_sessions(1000, slots=24)
    free, load = charging_problem(sessions, np.inf, slots=24)
    most = 0.93 * np.linalg.norm(load_on_arrival(sessions, 24))
    if is_set:
        problem = free.replace(constraints={"losses": mc.Convex(load, lambda m: [cp.norm2(m) <= most])})
    else:
        problem = free.replace(penalties={"losses": mc.Penalty(load, lambda m: 10 * cp.sum_squares(m / most))})
    found = problem.assign(gap=0.02)
    size = np.linalg.norm(found.evaluate(load)) / most
    assert size <= 1 if is_set else found.penalty == pytest.approx(10 * size**2)
    assert found.bound == pytest.approx(problem.replace(epsilon=0).solve().value, rel=1e-5)
    assert found.gap <= 0.02


@pytest.mark.parametrize("has_cost", [False, True])
def test_like_batches_are_found_by_trading_places(has_cost):
    rng = np.random.default_rng(1)
    age, case = rng.integers(20, 70, 192), rng.permutation(np.arange(192) % 4 == 0) * 1
    x, y = mc.Source({"age": age - age.mean(), "case": case}), mc.Choice({"batch": range(16)})
    inside = y.batch == mc.Index("batch", range(16))
    limits = {"size": mc.total(inside) == 12, "cases": mc.total(x.case * inside) == 3}
    limits["age"] = abs(mc.total(x.age * inside)) <= 12
    problem = mc.Problem(x, y, cost=1 + has_cost * rng.random((192, 16)), constraints=limits, epsilon=0)
    batch = problem.assign(gap=1).choice
    assert (np.bincount(batch) == 12).all()
    assert (np.bincount(batch, case) == 3).all()
    assert (abs(np.bincount(batch, age - age.mean())) <= 12).all()
