"""What a Process accepts, and the words with which it refuses the rest."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import mcot_cvx as mc
from tests.process.stock import STEPS, matrices, problem, shops

P = matrices()


def spoiled(value):
    found = np.array([P] * STEPS)
    found[7, 2, 1, 3] = value
    return found


@pytest.mark.parametrize(
    "transition",
    [
        P.tolist(),
        P.astype(np.float32),
        [sparse.csc_matrix(m) for m in P],
        [pd.DataFrame(m)[::-1] for m in P],
        [P] * STEPS,
    ],
)
def test_forms_of_transitions(transition):
    assert problem(*shops(transition=transition)).solve().value == pytest.approx(problem(*shops()).solve().value)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"transition": P[0]}, "one states × states matrix for each of the 3 actions"),
        ({"transition": P[:2]}, "each of the 3 actions, but has 2"),
        ({"transition": [P] * 5}, "matrices for 5 steps, but index 't' has 12"),
        ({"transition": P[:, :4]}, r"action 0 \(order=0\) has shape \(4, 5\)"),
        (
            {"transition": spoiled(0.9)},
            r"Row 1 of transition= at t=7 for action 2 \(order=2\) sums to 1.6.*state 1 \(level=1",
        ),
        ({"transition": spoiled(-0.3)}, r"at t=7 for action 2 \(order=2\) is -0.3 from state 1 to state 3"),
        ({"transition": spoiled(np.nan)}, "is nan from state 1 to state 3"),
        ({"transition": {1: P}}, "With by="),
        ({"transition": None}, "one states × states matrix for each"),
        ({"by": "first"}, "With by="),
        ({"by": "first", "transition": {1: P, 2: spoiled(2)}}, r"transition\[2\] at t=7 for action 2"),
        ({"by": "first", "transition": {1: P, 2: P}}, r"no matrices for the 'first' of row 2 \(first=3\)"),
        ({"by": "kind", "transition": {1: P}}, "no column 'kind'"),
        ({"start": 1 + mc.Index("k", [0])}, "start= takes a column"),
        ({"over": range(12)}, "over= takes the Index"),
        ({"weights": [1, -1, 1]}, "must be finite and not negative"),
    ],
)
def test_bad_declarations(arguments, message):
    with pytest.raises(mc.ModelError, match=message):
        problem(*shops(**arguments))


def test_states_and_actions_need_distinct_columns():
    with pytest.raises(mc.ModelError, match="both have a column 'n'"):
        mc.Process({"n": range(5)}, {"n": range(3)}, transition=P, over=mc.Index("t", [0]), start="first")


def test_after_takes_a_column_of_the_states():
    x, y, t = shops()
    assert repr(mc.after(y.level) > 0) == "after(y.level) > 0"
    for wrong in (y.order, mc.after(y.level), y.level + 1, x.first, 3):
        with pytest.raises(mc.ModelError, match=r"after\(\) takes a column of the states"):
            mc.after(wrong)
    with pytest.raises(mc.ModelError, match="cannot use after"):
        problem(x, y, t, reference=1 + mc.after(y.level))
    with pytest.raises(mc.ModelError, match=r"steps of the Process.*ties together"):
        problem(x, y, t, cost=y.order.sum(t) ** 2)


def test_a_start_with_no_viable_action():
    x, y, t = shops({"first": [4, 0]})
    with pytest.raises(mc.ModelError, match=r"row 1 \(first=0\): it starts in state 0 \(level=0\) at t=0.* action 2"):
        problem(x, y, t, allowed=mc.after(y.level) > 0).solve()
    dead_end = (
        r"row 0 \(first=4\).*level=2\) with action 0 \(order=0\) at t=2 can lead to state 0 \(level=0\) at t=3, where"
    )
    with pytest.raises(mc.ModelError, match=rf"{dead_end} allowed=.* is false for action 0 \(order=0\), action 1"):
        problem(x, y, t, allowed=(y.order < 2) & (y.level > 1)).solve()
    x, y, t = shops({"first": [4]}, weights=[1, 1, 0])
    with pytest.raises(mc.ModelError, match=r"weight is zero for action 2 .* is \+inf for action 0"):
        problem(x, y, t, cost=mc.where(y.level < 2, np.inf, 0).sum(t)).solve()


def test_missing_data_is_named_where_it_can_be_met_and_harmless_elsewhere():
    x, y, t = shops({"first": [1, 4]})
    hole = mc.where((y.level == 4) & (y.order == 1) & (t == 0), np.nan, 1)
    place = r"row 1 \(first=4\) in state 4 \(level=4\) with action 1 \(order=1\) at t=0"
    for arguments in (
        {"cost": hole.sum(t)},
        {"allowed": hole},
        {"reference": hole},
        {"constraints": {"c": mc.E(hole) <= 2}},
    ):
        with pytest.raises(mc.ModelError, match=place):
            problem(x, y, t, **arguments).solve()
    allowed = y.level + y.order <= 4
    solution = problem(x, y, t, cost=hole.sum(t), reference=hole, allowed=allowed).solve()
    assert solution.value == pytest.approx(STEPS)
    assert solution.evaluate(mc.E(hole.sum(t))) == pytest.approx(STEPS)


def test_actions_may_be_a_choice_with_weights():
    x, _, t = shops()
    y = mc.Process({"level": range(5)}, mc.Choice({"order": range(3)}, [3, 0, 1]), transition=P, over=t, start=x.first)
    np.testing.assert_allclose(problem(x, y, t, cost=0).solve().policy()[0], np.tile([0.75, 0, 0.25], (STEPS, 5, 1)))


def test_a_solution_can_be_pickled():
    x, y, t = shops()
    solution = problem(x, y, t, allowed=mc.after(y.level) > 0, constraints={"c": mc.E(y.order) <= 1}).solve()
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(solution)).policy()[0], solution.policy()[0])


def test_groups_on_one_graph_answer_only_for_what_they_can_reach():
    x, y, t = shops({"first": [4] * 9 + [0], "size": range(10)}, 1)
    hole = mc.where((y.level == 0) & (x["size"] == 3), np.nan, x["size"] * y.order)
    assert problem(x, y, t, cost=hole.sum(t), constraints={"c": mc.E(hole) <= 1}).solve().violation < 1e-8
    with pytest.raises(mc.ModelError, match=r"row 9 \(first=0, size=9\) in state 0"):
        problem(x, y, t, constraints={"c": mc.E(x["size"] / y.level) <= 1}).solve()
