"""Huge costs that must be paid: the small costs beside them are still minimised."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import mcot_cvx as mc
from mcot_cvx.lowering.bans import Bans
from tests.verification.by_hand import answer, transport

SIZE = 6
MINUTES = np.random.default_rng(0).integers(1, 60, (SIZE, SIZE)).astype(float)
JOB = np.arange(SIZE)
BANS = [1e12, 1e18, 3.4e38, 1e300]
methods = pytest.mark.parametrize("method", ["dual", "conic"])


def matching(cost, **strength):
    x, y = mc.Source({"i": JOB}), mc.Choice({"j": JOB})
    return mc.Problem(x, y, cost=cost, constraints={"once": mc.total(y.j == mc.Index("j", JOB)) <= 1}, **strength)


def best_matching(cost):
    return np.eye(SIZE)[linear_sum_assignment(cost)[1]]


def sinkhorn(cost, epsilon):
    kernel = np.exp(-cost / epsilon)
    for _ in range(3000):
        kernel /= kernel.sum(axis=0)
        kernel /= kernel.sum(axis=1, keepdims=True)
    return kernel


@methods
@pytest.mark.parametrize("ban", [*BANS, -1e18])
def test_the_others_are_matched_at_their_least_cost(method, ban):
    solution = matching(np.where(JOB == 5, ban, MINUTES), epsilon=0).solve(method)
    assert solution.kernel().toarray() == pytest.approx(best_matching(MINUTES * (JOB != 5)), abs=1e-9)
    assert solution.value == pytest.approx(ban / SIZE, rel=1e-9)


@methods
@pytest.mark.parametrize("ban", BANS)
def test_at_a_positive_epsilon(method, ban):
    solution = matching(np.where(JOB == 5, ban, MINUTES), epsilon=10).solve(method)
    assert solution.kernel().toarray() == pytest.approx(sinkhorn(MINUTES * (JOB != 5), 10), abs=1e-5)


def test_new_rows_respond_to_the_small_costs_and_the_solution_pickles():
    x, y = mc.Source({"p": JOB}), mc.Choice({"j": JOB})
    once = mc.total(y.j == mc.Index("j", JOB)) <= 1
    solution = mc.Problem(
        x, y, cost=mc.where(y.j == 5, 1e18, abs(x.p - y.j)), constraints={"c": once}, epsilon=1
    ).solve()
    wanted = sinkhorn(abs(JOB[:, None] - JOB) * (JOB != 5), 1)
    assert pickle.loads(pickle.dumps(solution)).policy({"p": JOB}).toarray() == pytest.approx(wanted, abs=1e-6)


@methods
@pytest.mark.parametrize(
    ("huge", "stand_in"),
    [
        (1e12 * (JOB == 5), 1e4 * (JOB == 5)),  # the minutes on top of it count too
        (1e12 / 3 * (JOB[:, None] <= JOB + 1), 1e4 * (JOB[:, None] <= JOB + 1)),
        (1e12 * (JOB == 5) * (1 + JOB[:, None] % 2 / 1000), 1e7 * (JOB == 5) * (1 + JOB[:, None] % 2 / 1000)),
    ],
)
def test_a_ban_that_is_added_to_the_small_costs(method, huge, stand_in):
    problem = matching(MINUTES + huge, epsilon=0)
    solution = problem.solve(method)
    assert solution.kernel().toarray() == pytest.approx(best_matching(MINUTES + stand_in), abs=1e-9)
    assert mc.verify(problem, solution).ok


@methods
@pytest.mark.parametrize("epsilon", [0, 10])
def test_three_scales_of_which_the_largest_is_avoided(method, epsilon):
    def costs(first, second, third):
        cost = np.where(JOB == 4, first * (1 + JOB[:, None] % 2), np.where(JOB == 5, second, MINUTES))
        cost[0, 0] = third
        return cost

    problem = matching(costs(1e18, 3.4e38, np.finfo(float).max), epsilon=epsilon)
    plain = costs(0, 0, 1e6) + 1e6 * (JOB == 4) * (JOB[:, None] % 2)
    solution = problem.solve(method)
    wanted = sinkhorn(plain, epsilon) if epsilon else best_matching(plain)
    assert (solution.kernel().toarray() * plain)[:, :4].sum() == pytest.approx((wanted * plain)[:, :4].sum(), rel=1e-4)
    # An interior point leaves the last scale too few digits to be sure of a proof.
    assert mc.verify(problem, solution).outcome in (["proved"] if method == "dual" else ["proved", "could not tell"])


@pytest.mark.parametrize("seed", [3, 4, 7])
def test_a_plan_that_pays_less_than_the_least_by_rounding_is_proved(seed):
    minutes = MINUTES + np.random.default_rng(seed).random(MINUTES.shape)
    cost = np.where(JOB == 4, 1e18 * (1 + JOB[:, None] % 2), np.where(JOB == 5, 3.4e38, minutes))
    cost[0, 0] = np.finfo(float).max
    problem = matching(cost, epsilon=10)
    assert mc.verify(problem, problem.solve()).outcome == "proved"


def test_a_price_above_the_ban_still_buys_it():
    x, y = mc.Source({"i": [0, 1]}), mc.Choice({"j": [0, 1, 2]})
    limits = {"some": mc.E(y.j == 2) >= 0.25, "more": mc.Soft(mc.E(y.j == 2) >= 0.5, 1e13)}
    problem = mc.Problem(x, y, cost=mc.where(y.j == 2, 1e12, y.j + 1), constraints=limits, epsilon=0)
    assert problem.solve().value == pytest.approx(0.5e12, rel=1e-9)
    assert mc.verify(problem).ok


def trajectories(kind, ban, epsilon):
    """At least half a visit to the banned state must be made."""
    t, x = mc.Index("t", range(4)), mc.Source({"first": [0, 1]})
    states = {"s": [0, 1, 2], "toll": [0.3, 0.7, 0.0]}
    if kind == "chain":
        y = mc.Chain(states, transition=np.full((3, 3), 1 / 3), over=t, start="first")
        small, visits = y.toll * (1 + t), y.s == 2
    else:
        moves = [np.tile(row, (3, 1)) for row in ([0.8, 0.2, 0], [0.1, 0.9, 0], [0.25, 0.25, 0.5])]
        y = mc.Process(states, {"a": [0, 1, 2]}, transition=moves, over=t, start="first")
        small, visits = y.toll * (1 + t) + 0.1 * y.a, mc.after(y.s) == 2
    cost = small.sum(t) + (ban * visits).sum(t)
    problem = mc.Problem(x, y, cost=cost, constraints={"visit": mc.E(visits.sum(t)) >= 0.5}, epsilon=epsilon)
    return problem, mc.E(small.sum(t))


@methods
@pytest.mark.parametrize("epsilon", [0, 0.5])
@pytest.mark.parametrize("kind", ["chain", "process"])
def test_on_trajectories(kind, epsilon, method):
    problem, small = trajectories(kind, 1e18, epsilon)
    solution = problem.solve(method)
    plain, plain_small = trajectories(kind, 50, epsilon)
    assert solution.evaluate(small) == pytest.approx(plain.solve().evaluate(plain_small), rel=1e-5)
    assert solution.value == pytest.approx(0.5e18, rel=1e-6)
    assert mc.verify(problem, solution).ok


@pytest.mark.parametrize("epsilon", [0, 0.5])
@pytest.mark.parametrize("ban", [1e12, 1e18])
def test_a_ban_that_every_path_meets_at_one_step_or_another(ban, epsilon):
    t, x = mc.Index("t", range(4)), mc.Source({"first": [0]})
    moves = [[0.4, 0.4, 0.2, 0, 0]] * 2 + [[0, 0, 0, 0.5, 0.5]] * 3
    y = mc.Chain({"s": range(5), "toll": [0.3, 0.7, 0, 0.2, 0.9]}, transition=moves, over=t, start="first")
    small, tolls = (y.toll * (1 + t)).sum(t), {"tolls": mc.E(y.toll.sum(t)) >= 1.5}
    plain = mc.Problem(x, y, cost=small, allowed=(t < 3) | (y.s >= 3), constraints=tolls, epsilon=epsilon)
    report = mc.verify(plain.replace(cost=small + (ban * (y.s == 2)).sum(t)))
    assert report.ok, report
    for solution in report.solutions.values():
        assert solution.evaluate(mc.E(small)) == pytest.approx(plain.solve().transport_cost, rel=1e-6)


def test_the_stages_share_max_iter():
    problem = matching(np.where(JOB == 5, 1e18, MINUTES), epsilon=0)
    needed = problem.solve().stats.iterations
    with pytest.raises(mc.NotConvergedError, match=f"max_iter={needed - 1}"):
        problem.solve(max_iter=needed - 1)


@pytest.mark.parametrize("epsilon", [0, 10])
@pytest.mark.parametrize("ban", BANS)
def test_the_certificate_refutes_a_plan_that_is_wrong_only_in_its_small_costs(ban, epsilon):
    cost, multipliers = np.where(JOB == 5, ban, MINUTES), -ban * (JOB == 5)
    problem = transport(cost, epsilon, lambda marginal: marginal == 1 / SIZE)
    small = MINUTES * (JOB != 5)
    right = sinkhorn(small, epsilon) if epsilon else best_matching(small)
    assert mc.verify(problem, answer(problem, cost, right / SIZE, multipliers)).ok
    wrong = 0.99 * right + 0.01 * np.eye(SIZE)
    failures = mc.verify(problem, answer(problem, cost, wrong / SIZE, multipliers)).failures
    assert {check.name: check.outcome for check in failures} == {"small costs": "refuted"}


@pytest.mark.parametrize("kind", ["chain", "process"])
def test_the_certificate_refutes_a_solver_that_drops_the_small_costs(kind, monkeypatch):
    cost = Bans.cost
    monkeypatch.setattr(Bans, "cost", lambda bans, small, *rest, **named: cost(bans, 0.0, *rest, **named))
    problem = trajectories(kind, 1e18, 0.5)[0]
    failures = mc.verify(problem, problem.solve()).failures
    assert {check.name: check.outcome for check in failures} == {"small costs": "refuted"}


def test_bans_as_the_only_costs_do_not_hide_a_penalty():
    cost, target = np.array([[0, 0, 1e30], [0, 0, 1e30]]), np.array([0.25, 0.75, 0])
    problem = transport(cost, 0, penalty=lambda marginal: mc.Penalty(marginal - target, cp.sum_squares))
    assert mc.verify(problem, answer(problem, cost, np.tile(target / 2, (2, 1)), np.zeros(3))).ok
    wrong = answer(problem, cost, np.tile([0.25, 0.25, 0], (2, 1)), np.zeros(3), penalty=0.125)
    assert mc.verify(problem, wrong).outcome == "refuted"
