"""What a Joint accepts, what it refuses, and how it shows itself."""

import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import mcot_cvx as mc
from tests.joint.fleets import heaters, joint, neighbourhood, vehicles

CARS = vehicles()
HOMES = heaters()
BOTH = {"cars": CARS, "homes": HOMES}
SAMPLED = mc.SampledSource(lambda rng, n: {"p": rng.random(n)})


def twins():
    """Two parts on one Choice."""
    y = mc.Choice({"q": [0.0, 1.0]})
    a = mc.Source({"p": [0.0, 1.0], "team": ["u", "v"]})
    b = mc.Source({"p": [1.0]}, weights=[6])
    return a, b, y, {name: mc.Problem(x, y, cost=(x.p - y.q) ** 2, epsilon=0.5) for name, x in [("a", a), ("b", b)]}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mc.Joint({}), "got no parts"),
        (lambda: mc.Joint([CARS.problem()]), "maps names to Problems.*got list"),
        (lambda: mc.Joint({1: CARS.problem()}), "names that are text; 1 is not"),
        (lambda: mc.Joint({"a": CARS.x}), "Part 'a' must be a Problem, not Source"),
        (lambda: mc.Joint({"a": joint(BOTH)}), "Part 'a' is itself a Joint"),
        (lambda: joint(BOTH, own={"homes": {"epsilon": 0}}), "'cars' has 0.3 and 'homes' has 0.0"),
        (lambda: joint(BOTH, epsilon=None, kl_budget=1), "Part 'cars' has a kl_budget"),
        (lambda: joint(BOTH).replace(kl_budget=1), "takes no kl_budget"),
        (lambda: joint(BOTH).replace(cost=0), "replace it in parts="),
        (lambda: joint(BOTH).solve("sampled"), "cannot solve a Joint"),
        (lambda: mc.Joint({"a": mc.Problem(SAMPLED, CARS.y, cost=0, epsilon=1)}), "part 'a' of a Joint"),
        (lambda: joint(BOTH, [CARS.load <= 1]), "constraints= maps names"),
        (lambda: joint(BOTH, {"cap": vehicles().load <= 1}), "Constraint 'cap' uses .* fits no part"),
        (lambda: joint(BOTH, {"cap": mc.E(HOMES.x.kw * CARS.y.start) <= 1}), "fits no part"),
        (lambda: joint(BOTH, {"cap": mc.total(1) <= 1}), "any of the parts 'cars', 'homes'"),
        (lambda: joint({"a": CARS, "b": CARS}, {"cap": CARS.load <= 1}), "any of the parts 'a', 'b'"),
        (lambda: joint(BOTH, {"cap": mc.E(HOMES.y.on.sum("t") ** 2) <= 1}), "onstraint 'cap'"),
        (
            lambda: joint(BOTH, {"cap": CARS.load <= 1}, own={"cars": {"constraints": {"cap": CARS.load <= 2}}}),
            "Part 'cars' has a constraint 'cap' of its own",
        ),
        (
            lambda: joint(BOTH, {"cars.c": CARS.load <= 1}, own={"cars": {"constraints": {"c": CARS.load <= 2}}}),
            "is called 'cars.c' in the Joint",
        ),
        (
            lambda: joint(BOTH, {"c": CARS.load <= mc.Parameter("p")}, own={"cars": {"cost": mc.Parameter("p")}}),
            "Two different Parameters are named 'p'",
        ),
        (lambda: joint(BOTH, own={"cars": {"allowed": CARS.y.start > 9}}).solve(), "In part 'cars': There is no"),
        (lambda: CARS.problem().solve().parts, "Only the solution of a Joint has parts"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(mc.ModelError, match=message):
        make()


@pytest.mark.parametrize("method", ["plan", "policy", "sample", "to_frame", "signal"])
def test_the_whole_has_no_one_plan(method):
    with pytest.raises(mc.ModelError, match=rf"solution.parts\['cars'\].{method}\(\)"):
        getattr(joint(BOTH).solve(), method)()


def test_on_a_shared_choice_only_the_source_tells_the_part():
    a, b, y, parts = twins()
    with pytest.raises(mc.ModelError, match=r"`E\(y.q\)`, which could be about any of the parts 'a', 'b'"):
        mc.Joint(parts, constraints={"mean": mc.E(y.q) <= 0.2})
    own = {name: part.replace(constraints={"mean": mc.E(y.q) == 0.1 * len(part.x)}) for name, part in parts.items()}
    solution = mc.Joint(own).solve()
    assert solution.evaluate(mc.E(y.q + 0 * a.p) - mc.E(y.q * b.p)) == pytest.approx(0.2 - 0.1)
    assert solution.parts["b"].evaluate(mc.E(y.q)) == pytest.approx(0.1)
    by_name = solution.evaluate(mc.E(y.q, by="team").mean())  # only `a` has that column
    assert by_name == pytest.approx(0.2)
    capped = {name: part.replace(constraints={"mean": mc.E(y.q) + 1 >= 1.5}) for name, part in parts.items()}
    assert mc.Joint(capped).tightest_bound("b.mean") == pytest.approx(2)


def test_totals_by_group_are_matched_by_label():
    on_cars = mc.total(CARS.power, by="site")
    on_homes = mc.total(HOMES.power, by="site")
    limit = pd.Series({"c": 3.0, "b": 20.0, "a": 22.0})
    solution = joint(BOTH, {"feeder": sum([on_cars, 2 * on_homes]) <= limit}).solve()
    expected = solution.parts["cars"].evaluate(on_cars).add(2 * solution.evaluate(on_homes), fill_value=0)
    pd.testing.assert_series_equal(solution.evaluate(on_cars + 2 * on_homes), expected)
    assert expected.groupby("site").max().to_dict() == pytest.approx(limit.to_dict())
    difference = solution.evaluate(on_homes.diff("t") - on_cars.diff("t"))
    assert difference["a"].to_numpy() == pytest.approx(-np.diff(solution.evaluate(on_cars)["a"]))


def test_groups_in_another_order_are_matched_too():
    y = mc.Choice({"q": [1.0]})
    a = mc.Source({"g": pd.Categorical(["u", "v"], categories=["v", "u"]), "p": [1.0, 2.0]})
    b = mc.Source({"g": ["u", "v"], "p": [10.0, 20.0]})
    solution = mc.Joint({k: mc.Problem(x, y, cost=0, epsilon=1) for k, x in [("a", a), ("b", b)]}).solve()
    assert solution.evaluate(mc.E(a.p, by="g") + mc.E(b.p, by="g")).to_dict() == pytest.approx({"u": 11, "v": 22})


@pytest.mark.parametrize(
    "term",
    [
        lambda: mc.E(CARS.power, by="site"),
        lambda: mc.total(CARS.power, by="site") + 5,
        lambda: mc.total(CARS.power, by="site") + CARS.load,
        lambda: mc.total(CARS.power, by="site").cumsum("site"),
    ],
)
def test_a_missing_group_counts_as_zero_only_in_a_total(term):
    with pytest.raises(mc.ModelError, match="has no value for site='c'"):
        term() + mc.total(HOMES.power, by="site")


def test_groups_of_unlike_types_are_refused():
    with pytest.raises(mc.ModelError, match="can never match"):
        mc.total(vehicles(sites="12").power, by="site") + mc.total(heaters(sites=[1, 2]).power, by="site")


def test_text_and_html():
    own = {"homes": {"constraints": {"<b>": mc.E(HOMES.y.on) <= 0.9}}}
    problem = joint(BOTH, {"grid": CARS.load + HOMES.load <= 40}, own=own)
    lines = repr(problem).splitlines()
    assert lines[:2] == ["Joint: 2 parts, epsilon = 0.3", "  cars: 12 rows × 5 choices, 78.9% of the weight"]
    assert lines[-2] == "    <b>: E(y.on) <= 0.9"
    assert lines[-1].startswith("  grid: total(")
    solution = problem.solve()
    assert "homes.&lt;b&gt;" in problem._repr_html_()
    assert "homes.&lt;b&gt;" in solution._repr_html_()
    assert "grid" not in repr(solution.parts["homes"])
    assert not hasattr(CARS.problem().solve(), "parts")


def test_pickling():
    fleets, load = neighbourhood()
    own = {"heaters": {"penalties": {"wear": mc.Penalty(mc.E(fleets["heaters"].y.on), cp.sum_squares)}}}
    problem = joint(fleets, {"grid": load <= 42}, own=own)
    fresh = pickle.dumps(problem)
    solution = problem.solve()
    assert pickle.loads(fresh).solve().value == pytest.approx(solution.value)
    restored = pickle.loads(pickle.dumps(solution))
    assert restored.evaluate(load).max() == pytest.approx(42)
    part = pickle.loads(pickle.dumps(solution.parts["heaters"]))
    assert part.sample(0).equals(restored.parts["heaters"].sample(0))


def test_a_long_sum_is_pickled():
    a, _, y, parts = twins()
    limit = {"cap": sum([mc.total(a.p * y.q)] * 400) <= 100}
    for problem in (mc.Joint(parts, constraints=limit), parts["a"].replace(constraints=limit)):
        assert pickle.loads(pickle.dumps(problem)).solve().evaluate(mc.total(a.p * y.q)) == pytest.approx(0.25)


def test_one_penalty_in_two_parts_does_not_tie_them_by_its_variable():
    _, _, y, parts = twins()
    level = cp.Variable(nonneg=True)
    near = {"near": mc.Penalty(mc.E(y.q), lambda m: cp.square(m - level) + 0.1 * level)}
    parts = {name: part.replace(penalties=near) for name, part in parts.items()}
    problem = mc.Joint(parts)
    solution = problem.solve()
    assert solution.value == pytest.approx(0.25 * parts["a"].solve().value + 0.75 * parts["b"].solve().value)
    assert mc.verify(problem, solution).ok
    with pytest.raises(mc.ModelError, match="in those of both 'a' and 'b'"):
        problem.replace(constraints={"most": mc.Convex(mc.E(y.q * parts["b"].x.p), lambda m: [m <= level])})


def test_a_cvxpy_parameter_may_weigh_the_penalties_of_several_parts():
    _, _, y, parts = twins()

    def declared(weight):
        square = {"square": mc.Penalty(mc.E(y.q), lambda m: weight * cp.square(m))}
        return mc.Joint({name: part.replace(penalties=square) for name, part in parts.items()})

    weight = cp.Parameter(nonneg=True, value=1.0)
    problem = declared(weight)
    problem.solve()
    weight.value = 3.0
    assert problem.solve().parts["a"].penalty == pytest.approx(declared(3.0).solve().parts["a"].penalty)
