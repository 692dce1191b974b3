"""A problem solved again for new values of its Parameters gives what a fresh declaration gives."""

import gc
import pickle
import subprocess
import sys
import weakref

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

import mcot_cvx as mc
from mcot_cvx.problem import program_of

ROWS, CHOICES = 12, 8
GRID = np.linspace(0, 1, CHOICES)


def cost_of(seed, value=None, every=5):
    cost = np.random.default_rng(seed).random((ROWS, CHOICES))
    if value is not None:
        cost.flat[::every] = value
    return cost


def declared(cost, reach=2.0, tilt=0.0, power=1.0, cap=0.4, epsilon=0.05):
    x = mc.Source({"p": np.linspace(0, 1, ROWS), "w": 1.0 + np.arange(ROWS)}, weights="w")
    y = mc.Choice({"p": GRID})
    return mc.Problem(
        x,
        y,
        cost=cost,
        allowed=abs(x.p - y.p) <= reach,
        reference=1 + tilt * y.p,
        constraints={"mean": mc.E(y.p**power) <= cap, "cross": mc.E(x.p * y.p) >= 0.25},
        epsilon=epsilon,
    )


def assert_same(found, expected):
    assert found.value == pytest.approx(expected.value, rel=1e-7)
    assert found.stats.cells == expected.stats.cells
    np.testing.assert_allclose(found.plan().toarray(), expected.plan().toarray(), atol=1e-6)


@pytest.mark.parametrize("epsilon", [0.05, 0])
def test_costs_with_forbidden_cells_bans_and_other_scales_take_turns(epsilon):
    forced = cost_of(8)
    forced[:, 3:] += 1e12  # the constraint on the cross moment needs some of these
    costs = [cost_of(0), cost_of(1), cost_of(2, np.inf), cost_of(3, np.inf), cost_of(4, np.inf, 7), cost_of(5)]
    costs += [cost_of(6, 1e18), 1e3 * cost_of(7), forced, cost_of(9) - 50]
    problem = declared(mc.Parameter("cost", costs[0]), reach=0.8, tilt=2.0, epsilon=epsilon)
    solutions = [problem.solve(parameters={"cost": cost}) for cost in costs]
    for cost, solution in zip(costs, solutions, strict=True):  # no later solve has changed an earlier one
        assert_same(solution, declared(cost, reach=0.8, tilt=2.0, epsilon=epsilon).solve())


def test_each_kind_of_parameter_changes_alone_and_with_others():
    values = {"cost": cost_of(0), "reach": 2.0, "tilt": 0.0, "power": 1.0, "cap": 0.4}
    problem = declared(**{name: mc.Parameter(name, value) for name, value in values.items()})
    changes = [{}, {"cap": 0.42}, {"cost": cost_of(1)}, {"reach": 0.5}, {"cost": cost_of(2), "cap": 0.39}]
    changes += [{"tilt": 3.0}, {"power": 1.5}, {"cost": cost_of(3)}, {"cost": cost_of(4), "reach": 0.7}]
    for change in changes:
        values |= change
        assert_same(problem.solve(parameters=values), declared(**values).solve())


def test_a_parameter_of_both_the_cost_and_a_penalty():
    x, y = mc.Source({"p": GRID}), mc.Choice({"p": GRID})

    def with_weights(rate, weight):
        penalty = mc.Penalty(mc.E(y.p), lambda mean: weight * cp.square(mean))
        return mc.Problem(x, y, cost=rate * (x.p - y.p) ** 2, penalties={"mean": penalty}, epsilon=0.05)

    declared_weight = cp.Parameter(nonneg=True, value=1.0)
    problem = with_weights(mc.Parameter("rate", 1.0), declared_weight)
    for rate, weight in [(1.0, 1.0), (1.0, 5.0), (2.0, 5.0), (3.0, 0.5)]:
        declared_weight.value = weight
        assert_same(problem.solve(parameters={"rate": rate}), with_weights(rate, weight).solve())


@pytest.mark.parametrize("forbidden", [None, np.inf])
def test_a_new_cost_keeps_the_operators_and_the_rows_and_frees_the_old_cost(forbidden):
    problem = declared(mc.Parameter("cost", cost_of(0, forbidden)))
    problem.solve()
    first = program_of(problem)
    matrix = first.matrix
    operators = first.population.chunk(0).operators
    old_cost = weakref.ref(first.population.chunk(0).cost)
    del first
    problem.parameters["cost"].value = cost_of(1, forbidden)
    solution = problem.solve()
    assert program_of(problem).matrix is matrix
    assert program_of(problem).population.chunk(0).operators is operators
    gc.collect()
    assert old_cost() is None
    assert_same(pickle.loads(pickle.dumps(problem)).solve(), solution)


@pytest.mark.parametrize("forbidden", [None, np.inf])
@pytest.mark.parametrize("bad", [-np.inf, np.inf])
def test_a_bad_cost_is_refused_and_the_problem_can_be_solved_again(forbidden, bad):
    problem = declared(mc.Parameter("cost", cost_of(0, forbidden)))
    first = problem.solve()
    cost = cost_of(1, forbidden)
    cost[3] = bad
    with pytest.raises(mc.ModelError, match="row 3"):
        problem.solve(parameters={"cost": cost})
    assert_same(problem.solve(), first)


@pytest.mark.parametrize("memory_limit", [None, 8e5], ids=["chunks kept", "chunks recomputed"])
def test_a_new_cost_reaches_every_chunk(memory_limit):
    random = np.random.default_rng(0)
    x = mc.Source({"p": random.random(900), "team": random.integers(0, 40, 900)})
    y = mc.Choice({"p": np.linspace(0, 1, 50)})
    costs = random.random((2, 900, 50))

    def with_cost(cost):
        return mc.Problem(x, y, cost=cost, constraints={"teams": mc.E(x.p * y.p, by=x.team) <= 0.2}, epsilon=0.1)

    problem = with_cost(mc.Parameter("cost", costs[0]))
    with mc.settings.override(threads=2, memory_limit=memory_limit):
        problem.solve()
        found = problem.solve(parameters={"cost": costs[1]})
        assert len(program_of(problem).population.map(id)) > 1
    assert found.value == pytest.approx(with_cost(costs[1]).solve().value, rel=1e-7)


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("is_joint", [False, True], ids=["alone", "in a Joint"])
def test_a_matrix_parameter_in_a_feature_stays_while_others_change(kind, is_joint):
    def built(use, reach, aim):
        x, y = mc.Source({"p": np.linspace(0, 1, ROWS)}), mc.Choice({"p": GRID})
        problem = mc.Problem(
            x,
            y,
            cost=(x.p - y.p) ** 2,
            allowed=abs(x.p - y.p) <= reach,
            constraints={"use": mc.E(y.p * mc.matrix(use, x, y)) <= 0.15},
            penalties={"aim": mc.Penalty(mc.E(y.p), lambda mean: cp.square(mean - aim))},
            epsilon=0.05,
        )
        return mc.Joint({"all": problem}) if is_joint else problem

    values = {"use": kind(cost_of(0, 0)), "reach": 2.0, "aim": 0.5}
    use, reach = mc.Parameter("use", values["use"]), mc.Parameter("reach", 2.0)
    aim = cp.Parameter(value=0.5)
    problem = built(use, reach, aim)
    for change in [{}, {"reach": 0.5}, {"aim": 0.9}, {"use": kind(cost_of(1, 0))}, {"reach": 0.6}]:
        values |= change
        for name, parameter in {"use": use, "reach": reach, "aim": aim}.items():
            parameter.value = values[name]
        assert problem.solve().value == pytest.approx(built(**values).solve().value, rel=1e-7)


def test_a_solved_problem_takes_new_values_in_another_process():
    problem = declared(cost_of(0), reach=mc.Parameter("reach", 2.0), power=mc.Parameter("power", 1.2))
    problem.solve()
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer).solve(parameters={'reach': 0.5}).value)"
    done = subprocess.run([sys.executable, "-c", script], input=pickle.dumps(problem), capture_output=True, check=True)
    assert float(done.stdout) == pytest.approx(declared(cost_of(0), reach=0.5, power=1.2).solve().value, rel=1e-7)
