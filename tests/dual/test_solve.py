import numpy as np
import pytest

import mcot_cvx as mc
from mcot_cvx.fleet import charging_problem, generate_sessions, usual_limits
from mcot_cvx.spaces.table.dual import kernels
from tests.problems import GRID, UNIFORM_ANSWERS, UNIFORM_LINEAR_VALUE, uniform
from validation.real_data import KNOWN_VALUES, LOWEST_CAP, real_day

SESSIONS = generate_sessions(400, seed=2)
CAP, RAMP = usual_limits(SESSIONS)


@pytest.fixture(scope="module")
def day(data_folder):
    return real_day()


def certified(problem, **options):
    """The solution, once the independent certificate has passed it."""
    solution = problem.solve(**options)
    report = mc.verify(problem, solution=solution)
    assert report.ok, report
    return solution


@pytest.mark.parametrize("method", ["dual", "gradient"])
@pytest.mark.parametrize("epsilon", UNIFORM_ANSWERS)
def test_the_uniform_example(epsilon, method):
    value, cost, multiplier = UNIFORM_ANSWERS[epsilon]
    solution = uniform(epsilon).solve(method, tol=1e-9 if method == "gradient" else None)
    assert solution.value == pytest.approx(value, abs=1e-6, rel=0)
    assert solution.transport_cost == pytest.approx(cost, abs=1e-8)
    assert solution.duals["mean"] == pytest.approx(multiplier, rel=1e-7)


@pytest.mark.parametrize("epsilon", [1e-6, 1e-10, 1e-30])
def test_a_tiny_epsilon_approaches_the_linear_programme(epsilon):
    excess = uniform(epsilon).solve().value - UNIFORM_LINEAR_VALUE
    assert -1e-9 <= excess <= epsilon * np.log(len(GRID)) + 1e-9


@pytest.mark.parametrize(("cap", "ramp", "epsilon"), [key for key in KNOWN_VALUES if key[2]])
def test_the_real_day(day, cap, ramp, epsilon):
    solution = charging_problem(day, cap, ramp, epsilon)[0].solve()
    assert solution.stats.cells == 5618
    assert solution.value == pytest.approx(KNOWN_VALUES[cap, ramp, epsilon], abs=1e-7)


def test_the_real_day_at_its_lowest_cap_as_rounded(day):
    problem, load = charging_problem(day, LOWEST_CAP)
    assert problem.solve().evaluate(load).max() == pytest.approx(LOWEST_CAP, abs=1e-5)


def test_algorithm_1_on_the_real_day(day):
    assert charging_problem(day, 450, 40)[0].solve("gradient").value == pytest.approx(0.9211119, abs=1e-6)


@pytest.mark.parametrize("epsilon", 10.0 ** np.arange(-6, 4))
def test_no_tuning_over_nine_orders_of_epsilon(epsilon):
    assert certified(charging_problem(SESSIONS, CAP, RAMP, epsilon)[0]).stats.iterations < 80


@pytest.mark.parametrize("epsilon", [0.1, 1e-4])
def test_a_blackout_solves_though_its_multiplier_is_infinite(epsilon):
    able = SESSIONS[(SESSIONS.departure - SESSIONS.need >= 52) | (SESSIONS.arrival + SESSIONS.need <= 48)]
    problem, load = charging_problem(able, np.inf, epsilon=epsilon)
    solution = certified(problem.replace(constraints={"blackout": load[48:52] == 0}))
    assert solution.evaluate(load)[48:52].max() < 1e-6


@pytest.mark.parametrize("price", [1e-4, 1.0])
def test_a_soft_cap_pays_for_its_excess(price):
    problem, load = charging_problem(SESSIONS, 0.5 * CAP)
    solution = certified(problem.replace(constraints={"cap": mc.Soft(load <= 0.5 * CAP, price)}))
    assert solution.penalty == pytest.approx(price * (solution.evaluate(load) - 0.5 * CAP).clip(0).sum())
    assert solution.duals["cap"].max() == pytest.approx(price)


def test_a_soft_constraint_above_its_multiplier_is_the_hard_one():
    problem = uniform()
    soft = problem.replace(constraints={"mean": mc.Soft(problem.constraints["mean"], price=0.7)})
    assert soft.solve().value == pytest.approx(UNIFORM_ANSWERS[0.01][0], abs=1e-8)


def test_a_sample_of_a_large_source_gives_a_head_start():
    def solution(vehicles):
        sessions = generate_sessions(vehicles)
        return certified(charging_problem(sessions, *usual_limits(sessions))[0])

    helped, cold = solution(40_000), solution(10_000)
    assert helped.stats.details["passes"] < cold.stats.details["passes"]
    assert {epsilon for epsilon, _, _ in helped.stats.details["history"]} == {0.1}


def test_the_polynomial_exponential_is_as_good_as_its_argument():
    points = -np.logspace(-12, np.log10(299), 2000)
    found = np.array([kernels.exp_of_negative(point) for point in points])
    assert (np.abs(found / np.exp(points) - 1) <= 4e-16 * (2 - points)).all()
    assert kernels.exp_of_negative(0.0) == 1
    assert kernels.exp_of_negative(-1e300) == 0
