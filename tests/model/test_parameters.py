"""A Parameter means what its value would mean in its place, and no later edit reaches a finished solution."""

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
