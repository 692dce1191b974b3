"""A Parameter means what its value would mean in its place, and no later edit reaches a finished solution."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import mcot_cvx as mc

rng = np.random.default_rng(0)
x = mc.Source({"p": rng.random(6), "first": np.arange(6) % 2})
y, t = mc.Choice({"p": np.linspace(0, 1, 7), "start": range(7), "at": rng.random((7, 2))}), mc.Index("t", range(9))
chain = mc.Chain({"on": [0, 1]}, transition=[[0.7, 0.3], [0.4, 0.6]], over=t, start=x.first)
busy, distance = mc.window(t, y.start, y.start + 2), (x.p - y.p) ** 2


def declare(cost=distance, limit=None, choice=y, **more):
    return mc.Problem(x, choice, cost=cost, constraints={} if limit is None else {"c": limit}, epsilon=0.1, **more)


side, first, second = mc.Index("side", [False, True]), mc.Index("first", [0, 1]), mc.Index("second", [0, 1])
by_side, by_pair = mc.E(((y.p > 0.5) == side) * busy), mc.E((x.first == first) * ((y.p > 0.5) == second))
PRICES, CAPS = np.linspace([0.1, 2], [1, 0.3], 9).T, (np.full(8, 0.25), np.full(8, 0.3))
SERIES = [pd.Series(np.linspace(0.22, high, 9))[::-1] for high in (0.18, 0.3)]

USES = {
    "switch": (lambda v: declare(distance + (v == 2) * y.p + (v != 2) * y.p**2 + (v > 1) * abs(-v) * y.p), 0.3, 2.0),
    "weight": (lambda v: declare(distance + v * y.p), 0.3, 2.0),
    "formula": (lambda v: declare(np.exp(-v / 2) * distance + np.maximum(y.p, v)), 0.3, 0.6),
    "prices": (lambda v: declare(distance + (v * busy).sum(t)), rng.random(9), pd.Series(rng.random(9))[::-1]),
    "array": (lambda v: declare((mc.array(v, t) * (y.start == t)).sum(t)), rng.random(9), rng.random(9)),
    "vector": (lambda v: declare(mc.sqdist(y.at, v) + v @ y.at), np.zeros(2), np.ones(2)),
    "matrix": (lambda v: declare(mc.matrix(v, x, y)), rng.random((6, 7)), rng.random((6, 7))),
    "bare matrix": (lambda v: declare(v), rng.random((6, 7)), rng.random((6, 7))),
    "feature": (lambda v: declare(limit=mc.E(np.maximum(y.p - v, 0)) <= 0.02 * v), 0.3, 0.5),
    "window": (lambda v: declare(limit=mc.E(mc.window(t, y.start, y.start + v)) <= 0.45), 2.0, 3.0),
    "apply": (lambda v: declare(mc.apply(np.hypot, x.p - y.p, v)), 0.1, 0.5),
    "allowed": (lambda v: declare(allowed=v >= y.p, reference=1 + v * y.p), 0.4, 0.9),
    "two indexes": (lambda v: declare(limit=by_side <= v * mc.array([1, 2], side) * (1 + t / 9)), 0.12, 0.2),
    "like indexes": (lambda v: declare(limit=by_pair <= v * (1 + first) * (2 - second)), 0.18, 0.2),
    "function in a bound": (lambda v: declare(limit=mc.E(busy) <= np.exp(-v) * np.maximum(t, v) / 2), 0.9, 1.0),
    "summed in a bound": (
        lambda v: declare(limit=mc.E(y.p) <= (v * t).sum(t) / 36),
        rng.random(9) / 3,
        np.full(9, 0.3),
    ),
    "numpy on an array": (lambda v: declare(distance + np.mean(v) * (np.sqrt(np.flip(v)) * busy).sum(t)), *PRICES),
    "nested": (lambda v: declare(limit=mc.E(busy) <= np.concatenate([v, [1]])), *CAPS),
    "two labelled arrays": (lambda v: declare(limit=mc.E(busy) <= v * pd.Series(np.arange(9) / 9 + 1)), *SERIES),
    "conditions": (lambda v: declare(distance + (~np.greater(v, 1) | (v > 5)) * y.p + (v // 2) * y.p**2), 0.5, 2.0),
    "formula as a matrix": (
        lambda v: declare(2 * v, allowed=v < 0.95),
        *np.linspace([0, 0.5], [1, 0], 42).T.reshape(2, 6, 7),
    ),
    "item": (lambda v: declare(limit=mc.E(y.p) <= v[2] * abs(v[1])), [9, 0.5, 0.5], [9, 0.4, 0.3]),
    "chain": (lambda v: declare((v * chain.on).sum(t), mc.E(v * chain.on) <= 0.2, chain), rng.random(9), np.ones(9)),
}


@pytest.mark.parametrize("use", USES)
def test_a_parameter_is_its_value(use):
    build, first, second = USES[use]
    parameter = mc.Parameter("v", first)
    problem = build(parameter)
    expected = [build(value).solve().value for value in (first, second)]
    assert expected[0] != pytest.approx(expected[1])
    assert problem.solve().value == pytest.approx(expected[0], rel=1e-7)
    other = problem.solve(parameters={parameter: second})
    assert other.value == pytest.approx(expected[1], rel=1e-7)
    assert other.stats.warm_started
    assert other.evaluate(mc.E(problem.cost)) == pytest.approx(other.transport_cost)
    assert mc.sweep(problem, "v", {"a": first, "b": second}).value.tolist() == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("use", ["two indexes", "like indexes", "function in a bound"])
def test_a_derivative_is_that_of_the_value_in_its_place(use):
    build, value, _ = USES[use]
    ahead, behind = (build(value + step).solve(tol=1e-11).value for step in (1e-5, -1e-5))
    found = mc.sensitivity(build(mc.Parameter("v", value)).solve(), "v")
    assert found == pytest.approx((ahead - behind) / 2e-5, rel=1e-5)


def test_a_derivative_in_a_cvxpy_parameter_is_refused():
    weight = cp.Parameter(nonneg=True, value=2.0)
    problem = declare(penalties={"p": mc.Penalty(mc.E(y.p), lambda m: weight * cp.square(m - 1))})
    with pytest.raises(mc.ModelError, match="does not follow the cvxpy parameter"):
        mc.sensitivity(problem.solve(), *problem.parameters.values())


def test_a_value_keeps_its_dtype_and_its_labels():
    given = [0.5, 2**60 + 1, np.float32(0.1), np.arange(3, dtype="int8"), pd.Series([1, 2], ["b", "a"], "float32")]
    assert [repr(mc.Parameter("v", value).value) for value in given] == list(map(repr, given))


def test_only_a_value_outside_the_bounds_lowers_again():
    rate, cap = mc.Parameter("rate", 1), mc.Parameter("cap", 0.3)
    problem = declare(rate * distance, mc.E(y.p) <= cap)
    changes = [{}, {cap: 0.2}, {rate: 2}, {rate: 2, cap: 0.1}]
    assert [problem.solve(parameters=c).stats.lowering_seconds > 0 for c in changes] == [True, False, True, False]


@pytest.mark.parametrize(
    ("write", "words"),
    [
        (lambda: declare(mc.Parameter("v") * distance).solve(), "'v' has no value"),
        (lambda: declare(mc.Parameter("v", [1, 2]) * distance).solve(), r"mcot_cvx.array\(v, index\)"),
        (lambda: declare((mc.Parameter("v", [1, 2]) * busy).sum(t)).solve(), r"`v` has shape \(2,\)"),
        (lambda: mc.E(busy) * (mc.Parameter("v", 1) * t), "not scale it"),
        (lambda: mc.E(y.p) <= mc.Parameter("v", 1) * y.p, "differs between agents"),
        (lambda: max(mc.Parameter("v", 1), 2), "no truth value"),
        (lambda: declare(limit=mc.E(y.p) <= 1 / mc.Parameter("v", 0)).solve(), "`1 / v` fails"),
        (lambda: declare(mc.Parameter("v", 1) * distance, mc.E(y.p) <= mc.Parameter("v", 1)), "Two different"),
    ],
)
def test_what_is_refused_says_why(write, words):
    with pytest.raises(mc.ModelError, match=words):
        write()


def test_a_list_can_be_searched_for_an_array_parameter():
    price = mc.Parameter("price", np.arange(9))
    assert [mc.Parameter("other"), "price", price].index(price) == 2
    assert np.ndim(price) == 0


def test_python_and_numpy_take_a_scalar_parameter_for_an_object():
    cap = mc.Parameter("cap", 2)
    assert ([2, np.inf, cap].index(cap), bool(cap != 2), np.shape(cap)) == (2, True, ())


def test_no_later_edit_reaches_a_solution_or_a_problem():
    load, room, given = mc.E(busy), mc.Parameter("room", pd.Series(np.full(9, 0.4))), np.full(9, 0.5)
    problem = mc.Problem(x, y, cost=distance, constraints={"room": load <= room, "given": load <= given}, epsilon=1)
    solution, tightest = problem.solve(), problem.tightest_bound("given")
    before = solution.evaluate(load - room)
    recorded = solution.parameters["room"]
    recorded.iloc[1] = given[0] = 0.7
    assert problem.tightest_bound("given") == tightest
    room.value.iloc[0] = 0.9
    assert solution.evaluate(load - room).equals(before)
    assert problem.solve().parameters["room"].iloc[0] == 0.9
