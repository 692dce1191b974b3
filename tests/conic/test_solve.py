import clarabel
import cvxpy as cp
import numpy as np
import pytest

import mcot_cvx as mc
from mcot_cvx import fleet
from mcot_cvx.conic import solvers
from mcot_cvx.problem import program_of
from validation.real_data import KNOWN_VALUES, LOWEST_CAP, real_day

UNIFORM = [
    (0, 0.0693959800, 0.0693959800, None),
    (0.001, 0.0727442780, 0.0697941403, 0.59116130),
    (0.01, 0.0918938998, 0.0746483679, 0.61924865),
    (1, 0.5876566059, 0.1789172564, 3.79978718),
    (1000, 399.96914737, 0.1974733336, 3507.57301),
]


@pytest.mark.parametrize(("epsilon", "value", "cost", "multiplier"), UNIFORM)
def test_uniform_example(line, epsilon, value, cost, multiplier):
    solution = line(100, epsilon=epsilon).solve("conic")
    assert solution.value == pytest.approx(value, rel=1e-8)
    # The value is flat at the optimum, so the rest is known to the square root of its accuracy.
    assert solution.transport_cost == pytest.approx(cost, rel=1e-4 if epsilon else 1e-8)
    assert multiplier is None or solution.duals["mean"] == pytest.approx(multiplier, rel=1e-4)
    assert solution.stats.details["solver"] == ("CLARABEL" if epsilon else "HIGHS")


@pytest.mark.parametrize(("case", "value"), KNOWN_VALUES.items())
def test_real_day(data_folder, case, value):
    assert fleet.charging_problem(real_day(), *case)[0].solve("conic").value == pytest.approx(value, abs=1e-7)


def test_real_day_just_beyond_its_lowest_cap(data_folder):
    problem, load = fleet.charging_problem(real_day(), LOWEST_CAP, epsilon=0.1)
    solution = problem.solve("conic")
    assert solution.evaluate(load).max() == pytest.approx(LOWEST_CAP, rel=1e-7)
    assert solution.value == pytest.approx(4.95308, abs=2e-5)


def test_a_fleet_that_stalls_clarabel_at_its_defaults(assert_same_plan):
    sessions = fleet.generate_sessions(1000, seed=2)
    problem = fleet.charging_problem(sessions, *fleet.usual_limits(sessions), epsilon=10)[0]
    conic, dual = problem.solve("conic"), problem.solve("dual")
    assert conic.value == pytest.approx(dual.value, rel=1e-8)
    assert_same_plan(conic.plan(), dual.plan(), dual.value, 10)


def test_chunks_are_put_back_in_order():
    sessions = fleet.generate_sessions(150, seed=0, slots=24)
    problem, _ = fleet.charging_problem(sessions, fleet.usual_limits(sessions, 24)[0], slots=24)
    whole = problem.solve("conic")
    with mc.settings.override(memory_limit=1e7, threads=16):
        split = problem.replace(cost=problem.cost)
        assert len(program_of(split).population.map(id)) > 1
        assert abs(split.solve("conic").kernel() - whole.kernel()).max() < 1e-7


@pytest.mark.parametrize("epsilon", [1e-3, 0.1, 30])
def test_a_budget_gives_the_plan_of_its_epsilon(line, epsilon, assert_same_plan):
    priced = line(epsilon=epsilon).solve("conic")
    budgeted = line(kl_budget=priced.kl).solve("conic")
    assert budgeted.value == pytest.approx(priced.transport_cost, rel=1e-8)
    assert budgeted.epsilon == pytest.approx(epsilon, rel=1e-4)
    assert_same_plan(budgeted.plan(), priced.plan(), priced.value, epsilon)


def test_a_slack_budget_is_the_linear_programme(line):
    solution = line(kl_budget=10).solve("conic")
    assert solution.epsilon == 0
    assert solution.value == pytest.approx(line(epsilon=0).solve().value, rel=1e-8)


@pytest.mark.parametrize("budget", [0, 1e-12, 1e-9, 1e-7])
def test_a_tiny_budget_buys_its_square_root(line, budget):
    grid = np.linspace(0, 1, 12)
    cost = (grid[:, None] - grid) ** 2
    expected = cost.mean() - np.sqrt(2 * budget * cost.var(axis=1).mean())
    assert line(kl_budget=budget, constraints={}).solve("conic").value == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("epsilon", [0, 0.01])
def test_soft_constraints(line, epsilon):
    def soft(price):
        return line(epsilon=epsilon, constraints=lambda x, y: {"mean": mc.Soft(mc.E(y.p) == 0.25, price)})

    assert soft(5).solve("conic").value == pytest.approx(line(epsilon=epsilon).solve("conic").value, rel=1e-8)
    taxed = line(epsilon=epsilon, constraints={}, cost=lambda x, y: (x.p - y.p) ** 2 + 0.2 * (y.p - 0.25))
    cheap = soft(0.2).solve("conic")
    assert (cheap.value, cheap.duals["mean"]) == pytest.approx((taxed.solve("conic").value, 0.2), rel=1e-8)


@pytest.mark.parametrize("strength", [{"epsilon": 0}, {"epsilon": 0.05}, {"kl_budget": 1.0}])
def test_to_cvxpy_has_the_value_and_the_kernel(line, strength):
    problem = line(cost=lambda x, y: (x.p - y.p) ** 2 + 7 * x.p, reference=lambda x, y: 1 + y.p, **strength)
    primal, solution = problem.to_cvxpy(), problem.solve("conic")
    assert primal.solve() == pytest.approx(solution.value, abs=1e-6)
    kernel = primal.var_dict["kernel"].value.reshape(12, 12)
    assert kernel.sum(axis=1) == pytest.approx(np.ones(12), abs=1e-6)
    assert kernel.mean(axis=0) @ np.linspace(0, 1, 12) == pytest.approx(0.25, abs=1e-6)


def test_to_cvxpy_keeps_a_broken_constraint_that_no_plan_can_change(line):
    primal = line(constraints=lambda x, y: {"source": mc.E(x.p) <= 0.1}).to_cvxpy()
    primal.solve()
    assert primal.status == cp.INFEASIBLE


@pytest.mark.parametrize(("solver", "epsilon"), [("scs", 0.1), ("CLARABEL", 0), ("SCIPY", 0)])
def test_other_solvers(line, solver, epsilon):
    solution = line(epsilon=epsilon).solve("conic", solver=solver)
    assert solution.stats.details["solver"] == solver.upper()
    assert solution.value == pytest.approx(line(epsilon=epsilon).solve("conic").value, rel=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": "clarabell"}, "no solver 'clarabell'.*CLARABEL"),
        ({"solver": 3}, "no solver 3"),
        ({"solver": "HIGHS"}, "exponential cone"),
        ({"solver": "SCIPY", "max_iter": 5}, "max_iter cannot be passed"),
    ],
)
def test_unsuitable_solvers_are_refused(line, options, message):
    with pytest.raises(mc.ModelError, match=message):
        line().solve("conic", **options)


def test_max_iter_leaves_an_honest_iterate(line):
    with pytest.raises(mc.NotConvergedError, match="max_iter=3") as caught:
        line().solve("conic", max_iter=3)
    last = caught.value.solution
    assert last.stats.iterations == 3
    assert min(last.gap, last.violation) > 1e-3
    assert last.kernel().sum(axis=1) == pytest.approx(np.ones(12))


@pytest.mark.parametrize("epsilon", [0, 0.01])
@pytest.mark.parametrize("limit", [{"max_iter": 0}, {"max_iter": 1}, {"time_limit": 0}])
def test_limits_stop_every_solver(line, epsilon, limit):
    with pytest.raises(mc.NotConvergedError, match=next(iter(limit))):
        line(40, epsilon=epsilon).solve("conic", **limit)


def test_progress_hears_of_each_iteration_and_may_interrupt(line):
    heard = []
    solution = line().solve("conic", progress=lambda iteration, error: heard.append((iteration, error)))
    assert [iteration for iteration, _ in heard] == list(range(1, solution.stats.iterations + 1))
    assert heard[-1][1] < 1e-8 < heard[0][1]

    def interrupt(iteration, error):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        line().solve("conic", progress=interrupt)


def test_a_failed_attempt_is_retried(line, monkeypatch):
    expected = line().solve("conic").value
    solver = clarabel.DefaultSolver

    def failing_once(*data):
        data[-1].max_iter = 2
        monkeypatch.undo()
        return solver(*data)

    monkeypatch.setattr(clarabel, "DefaultSolver", failing_once)
    solution = line().solve("conic")
    assert solution.stats.details["attempts"][0] == "MaxIterations"
    assert solution.value == pytest.approx(expected, rel=1e-9)


def test_an_attempt_that_ends_early_and_too_rough_is_followed_by_a_whole_one(line, monkeypatch):
    for name, value in {"_STALL_VARIABLES": 0, "_STALL_ITERATIONS": 0, "_STALL_ERROR": 1e-3}.items():
        monkeypatch.setattr(solvers, name, value)
    solution = line().solve("conic")
    assert [status == "Stopped" for status in solution.stats.details["attempts"][:2]] == [True, False]
    assert solution.value == pytest.approx(line().solve("dual").value, rel=1e-8)


def test_memory_is_estimated_first(line):
    with mc.settings.override(memory_limit=2e7), pytest.raises(mc.TooLargeError, match=r"10,000 cells.*memory_limit"):
        line(100).solve("conic")


def test_highs_takes_a_quadratic_penalty(line):
    problem = line(epsilon=0, constraints={}, penalties=lambda x, y: {"p": mc.Penalty(mc.E(y.p) - 0.25, cp.square)})
    assert problem.solve("conic", solver="HIGHS").value == pytest.approx(problem.solve("conic").value, rel=1e-6)


def test_max_iter_holds_in_a_quadratic_programme(line):
    problem = line(epsilon=0, constraints={}, penalties=lambda x, y: {"p": mc.Penalty(mc.E(y.p) - 0.25, cp.square)})
    assert problem.solve("conic", solver="HIGHS").stats.iterations > 1
    with pytest.raises(mc.NotConvergedError, match="max_iter"):
        problem.solve("conic", solver="HIGHS", max_iter=1)
