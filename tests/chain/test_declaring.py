"""What a Chain accepts, and how it refuses the rest."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import mcot_cvx as mc

T = mc.Index("t", range(3))
P = np.array([[0.5, 0.5, 0], [0.25, 0.25, 0.5], [0, 0, 1]])
X = mc.Source({"first": [0, 1], "path": [[0, 1, 2], [1, 1, 1]], "name": ["a", "b"]})


def chain(transition=P, start="first", over=T, **columns):
    return mc.Chain({"v": [0.0, 1.0, 2.0], **columns}, transition=transition, over=over, start=start)


def solved(y, x=X, **arguments):
    return mc.Problem(x, y, **{"cost": y.v.sum(T), "epsilon": 1.0} | arguments).solve()


Y = chain()


@pytest.mark.parametrize(
    "transition",
    [
        P.tolist(),
        P.astype(np.float32),
        sparse.coo_matrix(P),
        [sparse.csc_array(P), P, P.tolist()],
        np.stack([P] * 3),
        pd.DataFrame(P).iloc[::-1, [1, 2, 0]],
    ],
)
def test_forms_of_a_transition(transition):
    twisted = np.linalg.matrix_power(P * np.exp(-np.arange(3)), 3)
    assert solved(chain(transition, X.first)).value == pytest.approx(-np.log(twisted.sum(axis=1))[:2].mean())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"transition": P[:2]}, r"shape \(2, 3\), but states × states is \(3, 3\)"),
        ({"transition": None}, "has shape"),
        ({"transition": [P, P]}, "2 matrices, but index 't' has 3 steps"),
        ({"transition": [P, 0.9 * P, P]}, "Row 0 of transition= at t=1 sums to 0.9"),
        ({"transition": P.T}, "transpose it"),
        ({"transition": 2 * P - np.eye(3)}, "-0.5 from state 1 to state 1"),
        ({"transition": np.where(P == 1, np.nan, P)}, "nan from state 2 to state 2"),
        ({"over": "t"}, "over= takes the Index"),
        ({"start": [0, 1]}, "start= takes a column"),
        ({"start": X.first + 1}, "start= takes a column"),
        ({"start": "frist"}, "Did you mean 'first'"),
        ({"start": "name"}, "holds labels"),
        ({"start": "path"}, "holds vectors"),
        ({"start": mc.Source({"first": [0, 1]}).first}, "another Source"),
        ({"w": [1, 2]}, "Column 'w' of the Chain has 2 entries"),
    ],
)
def test_a_faulty_chain_is_refused(arguments, message):
    with pytest.raises(mc.ModelError, match=message):
        solved(chain(**arguments))


@pytest.mark.parametrize("first", [-1, 3, 0.5, np.nan])
def test_a_start_must_be_a_state(first):
    with pytest.raises(mc.ModelError, match=r"for row 1 .* from 0 to 2"):
        solved(Y, mc.Source({"first": [0, first]}))
    with pytest.raises(mc.ModelError, match=r"for row 1 .* from 0 to 2"):
        solved(Y).policy({"first": [0, first]})


@pytest.mark.parametrize(
    "tied",
    [
        Y.v.sum(T) ** 2,
        Y.v.sel(t=0) * Y.v.sel(t=1),
        (Y.v * Y.v.sel(t=2)).sum(T),
        abs(Y.v.sel(t=0) - Y.v.sel(t=1)),
        1 / Y.v.sum(T),
        Y.v.sum(T) >= 2,
        mc.where(Y.v.sel(t=0) > 0, Y.v.sum(T), 0),
        mc.apply(np.hypot, Y.v.sel(t=0), Y.v.sel(t=1)),
    ],
    ids=repr,
)
def test_what_ties_steps_together_is_refused_by_name(tied):
    for arguments, name in [
        ({"cost": tied}, "cost="),
        ({"constraints": {"c": mc.E(tied) <= 1}}, "Constraint 'c'"),
        ({"allowed": tied > 0}, "allowed="),
    ]:
        with pytest.raises(mc.ModelError, match=f"{name} .* ties together"):
            mc.Problem(X, Y, **{"cost": 0, "epsilon": 1} | arguments)
    with pytest.raises(mc.ModelError, match="ties together"):
        solved(Y).evaluate(mc.E(tied))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cost": Y.v}, r"still ranges over t\. End it in \.sum"),
        ({"allowed": Y.v > mc.Index("k", [0, 1])}, "still ranges over"),
        ({"allowed": Y.v.sel(t=0) == 2}, "no allowed path for row 0 .* allowed="),
        ({"reference": Y.v.sel(t=0) == 2}, "no allowed path for row 0 .* reference="),
        ({"cost": mc.where(Y.v < 2, np.inf, 0).sum(T)}, "no allowed path for row 0 .* is \\+inf"),
        ({"cost": mc.where(Y.v == 2, np.nan, 0).sel(t=0)}, r"NaN or -inf for row 1 .* state 2 \(v=2.0\) at t=0"),
        ({"cost": np.log(Y.v).sum(T)}, "NaN or -inf for row 0 .* state 0"),
        ({"allowed": Y.v}, "is not 0 or 1 .* state 2"),
        ({"reference": Y.v - 0.5}, "is negative, infinite or NaN .* state 0"),
        ({"constraints": {"c": mc.E(1 / Y.v) <= 1}}, "constraint 'c', `1 / y.v` is inf at t=0"),
    ],
)
def test_faulty_values_are_located(arguments, message):
    with pytest.raises(mc.ModelError, match=message):
        solved(Y, **arguments)


def test_nan_is_harmless_where_no_path_goes():
    """From state 2 the chain stays there, so it is a dead end when the last step must be elsewhere."""
    y = chain(w=[0.0, 1.0, np.nan])
    solution = solved(y, cost=y.w.sum(T), allowed=y.v.sel(t=2) < 2, constraints={"c": mc.E(y.w) >= 0.4})
    clean = solved(Y, allowed=Y.v < 2, constraints={"c": mc.E(Y.v) >= 0.4})
    assert solution.value == pytest.approx(clean.value)
    stuck = solved(y, mc.Source({"first": [0]}), cost=y.w.sel(t=0))
    assert stuck.evaluate(mc.E(y.w.sel(t=0))) == pytest.approx(1 / (1 + np.e))


def test_a_nominal_path_runs_along_the_steps():
    value = solved(Y, cost=((Y.v - X.path[T]) ** 2).sum(T)).value
    table = (np.arange(3)[:, None] - X.path.values[:, None, :]) ** 2
    for cost in [(Y.v - X.path) ** 2, mc.sqdist(2 * X.path, 2 * Y.v) / 4, mc.matrix(table, X, Y, T)]:
        assert solved(Y, cost=cost.sum(T)).value == pytest.approx(value)
    y = chain(narrow=np.eye(3)[:, :2], wide=np.eye(3))
    assert repr(y.narrow * X.path) == "y.narrow * x.path[t]"
    assert repr(y.wide * X.path) == "y.wide * x.path"
    with pytest.raises(mc.ModelError, match=r"write the path as x\.name\[t\]"):
        Y.v - X.path * T


def test_a_matrix_of_rows_and_states_holds_at_every_step():
    cost = mc.matrix([[0, 1, 2], [0, 1, 2]], X, Y).sum(T)
    assert solved(Y, cost=cost).value == pytest.approx(solved(Y).value)


def test_what_has_no_meaning_is_refused():
    problem = mc.Problem(X, Y, cost=Y.v.sum(T), epsilon=1)
    assert "2 rows × 3 states over 3 steps" in repr(problem)
    with pytest.raises(mc.ModelError, match="no rows × choices plan"):
        problem.solve().plan()
    with pytest.raises(mc.ModelError, match="Chain"):
        problem.solve("sampled")
    with pytest.raises(mc.ModelError, match="rows are in memory"):
        solved(Y, mc.SampledSource(lambda rng, n: {"first": rng.integers(0, 2, n)}))
