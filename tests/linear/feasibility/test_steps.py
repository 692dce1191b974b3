"""The analyses over many random steps, which the dual solves without a vertex, against linear programmes by hand."""

import numpy as np
import pytest
from scipy import optimize, sparse

import mcot_cvx as mc
from mcot_cvx.linear.exact import start
from mcot_cvx.linear.feasibility import central
from validation.bench import chain

STATES, STEPS, BUSY = 30, 16, 10
LEVEL = np.arange(STATES)
STARTS = np.arange(4, 14)
IS_ALLOWED = np.array([LEVEL > 3, LEVEL < 24])  # off, on


@pytest.fixture(autouse=True)
def no_problem_is_small(monkeypatch):
    monkeypatch.setattr(start, "FEW_CELLS", 0)


def moves(on, step):
    chances = [0.5, 0.5] if step < BUSY else [0.95, 0.05]
    targets = np.clip(np.repeat(LEVEL, 2) + 5 * on - np.tile([1, 4], STATES), 0, STATES - 1)
    return sparse.csr_array((np.tile(chances, STATES), (np.repeat(LEVEL, 2), targets)), shape=(STATES, STATES))


def tanks(cap, floor=None):
    t = mc.Index("step", range(STEPS))
    transition = [[moves(0, step), moves(1, step)] for step in range(STEPS)]
    y = mc.Process({"level": LEVEL}, {"on": [0, 1]}, transition=transition, over=t, start="state")
    constraints = {"cap": mc.E(y.on) <= cap}
    if floor is not None:
        constraints["floor"] = mc.E(y.level) >= floor
    allowed = mc.where(y.on, y.level < 24, y.level > 3)
    return mc.Problem(mc.Source({"state": STARTS}), y, cost=0, allowed=allowed, constraints=constraints, epsilon=0.1)


def least(extra, costs, bounds, cap, floor=None):
    """Over flows by step, action and state, and variables with these columns in the rows of the cap."""
    eye = sparse.eye_array(STEPS)
    leaving = sparse.kron(eye, sparse.hstack([sparse.eye_array(STATES)] * 2))
    onward = sparse.block_diag([sparse.hstack([moves(0, step).T, moves(1, step).T]) for step in range(STEPS)])
    arriving = sparse.eye_array(STATES * STEPS, k=-STATES) @ onward
    rows = sparse.hstack([sparse.kron(eye, np.repeat([[0.0, 1.0]], STATES, axis=1)), -extra])
    sides = np.full(STEPS, cap)
    if floor is not None:
        levels = sparse.hstack([sparse.kron(eye, np.tile(LEVEL, (1, 2))), 0 * extra])
        rows = sparse.vstack([rows, -levels])
        sides = np.append(sides, np.full(STEPS, -floor))
    found = optimize.linprog(
        np.append(np.zeros(2 * STATES * STEPS), costs),
        rows,
        sides,
        sparse.hstack([leaving - arriving, sparse.csr_array((STATES * STEPS, len(costs)))]),
        np.bincount(STARTS, minlength=STATES * STEPS) / len(STARTS),
        [(0, None if is_allowed else 0) for is_allowed in np.tile(IS_ALLOWED.ravel(), STEPS)] + [bounds] * len(costs),
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    return found.fun


def lowest_cap(floor=None):
    return least(sparse.csr_array(np.ones((STEPS, 1))), [1.0], (None, None), 0.0, floor)


@pytest.mark.parametrize("floor", [None, 8.0])
def test_the_tightest_bound_is_that_of_the_linear_programme(floor):
    assert tanks(1.0, floor).tightest_bound("cap") == pytest.approx(lowest_cap(floor), abs=2e-9)


def test_the_relaxation_is_least_in_its_largest_amount_and_then_in_its_total():
    with pytest.raises(mc.InfeasibleError) as caught:
        tanks(0.1).solve()
    amounts = caught.value.relaxation["cap"]
    assert amounts.max() == pytest.approx(lowest_cap() - 0.1, abs=1e-8)
    total = least(sparse.eye_array(STEPS), np.ones(STEPS), (0, amounts.max()), 0.1)
    assert total - 1e-8 <= amounts.sum() <= total + 1e-5
    assert amounts.min() < 0.5 * amounts.max()


def test_a_conflict_of_two_constraints_is_loosened_until_it_just_holds():
    with pytest.raises(mc.InfeasibleError) as caught:
        tanks(0.46, 8.5).solve()
    assert caught.value.conflict == {"cap", "floor"}
    amounts = caught.value.relaxation
    assert 0.46 + amounts["cap"].max() == pytest.approx(lowest_cap(8.5 - amounts["floor"].max()), abs=1e-7)


def test_a_plan_of_the_dual_that_is_not_optimal_is_not_believed(monkeypatch):
    solve_dual = central.solve_dual

    def too_smooth(limits, _epsilon, options):
        return solve_dual(limits, 1e-2, options)

    monkeypatch.setattr(central, "solve_dual", too_smooth)
    assert tanks(1.0).tightest_bound("cap") == pytest.approx(lowest_cap(), abs=2e-9)


def test_a_chain_is_loosened_at_the_same_steps_as_by_a_vertex(monkeypatch):
    def amounts():
        problem, load = chain.declare(20, steps=24)
        with pytest.raises(mc.InfeasibleError) as caught:
            problem.replace(constraints={"cap": load <= 1e-4}).solve()
        return caught.value.relaxation["cap"]

    by_dual = amounts()
    monkeypatch.setattr(start, "FEW_CELLS", np.inf)
    by_vertex = amounts()
    np.testing.assert_allclose(by_dual, by_vertex, atol=1e-7)
    assert (by_dual > 0).equals(by_vertex > 0)
