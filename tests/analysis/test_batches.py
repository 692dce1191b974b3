"""Members that are solved together get the results and the gradients that each would get alone."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import mcot_cvx as mc
from mcot_cvx.analysis.batches.batch import Batched

rng = np.random.default_rng(0)
columns = {"v": rng.random((6, 2)), "team": list("babbab"), "first": [0, 1] * 3}
x = mc.Source(columns, weights=[1, 2, 0, 1, 3, 1])
y = mc.Choice({"v": rng.random((4, 2)), "p": [0, 0.3, 0.6, 1], "j": range(4)}, weights=[1, 2, 1, 1])
j, t = mc.Index("j", range(4)), mc.Index("t", range(3))
shares = mc.E(y.j == j)
C, A = mc.Parameter("C", rng.random((6, 4))), mc.Parameter("A", rng.random((2, 2)))
theta, b = mc.Parameter("theta", [0.5, 1.0]), mc.Parameter("b", 0.3)
caps = mc.Parameter("caps", pd.Series([0.3, 0.5, 0.3, 0.2])[::-1])
matrix = mc.matrix(C, x, y)
chain = mc.Chain({"on": [0, 1]}, transition=[[0.7, 0.3], [0.4, 0.6]], over=t, start=x.first)


def declare(limit=None, cost=matrix, **more):
    constraints = {} if limit is None else {"c": limit}
    return mc.Problem(x, y, cost=cost, constraints=constraints, **{"epsilon": 0.2} | more)


TABLES = {
    "pinned": declare(mc.E(y.p) == b),
    "bilinear": declare(mc.E(y.p) <= b, x.v @ A @ y.v + np.exp(theta[0]) * y.p * (x.v @ theta)),
    "labelled bound": declare(shares <= caps),
    "bound on an index": declare(shares.cumsum() <= b * (j + 0.5) + 0.05),
    "feature": declare(mc.E(y.p * (x.v @ theta)) <= 0.5 * b),
    "groups": declare(mc.total(y.p, by="team").sel(team=["b"]) <= 3 * b),
    "algebra": declare(abs(np.ones((2, 3)) @ shares.diff() - mc.stack([mc.E(y.p), shares[1]], "j_row")) <= b),
    "soft": declare(mc.Soft(shares == caps, price=0.05)),
    "ready matrix": declare(mc.E(y.p) <= b, mc.matrix(rng.random((6, 4)), x, y) + b * y.p),
    "closed cells": declare(mc.E(y.p) <= b, allowed=y.p <= x.v[0] + 0.3, reference=1 + b * y.p),
    "ratio": declare(mc.E(y.p, given=y.j > 0) <= 0.45),
    "bound on a ratio": declare(mc.E(y.p, given=y.j > 0) <= 1.5 * b),
    "ratio to the source": declare(mc.E(y.p) / mc.E(x.v @ theta) <= 0.4),
    "keys": declare(mc.E(y.p, by=["team", x.first]).mean("first") <= b),
    "sparse": declare(mc.E(y.p) <= b, allowed=sparse.csr_array(np.tri(6, 4, 1))),
    "penalty": declare(penalties={"p": mc.Penalty(shares - caps, cp.sum_squares)}),
    "convex": declare(mc.Convex(shares - caps, lambda m: [cp.norm(m) <= 0.25])),
}
ON_STEPS = mc.Problem(x, chain, cost=(theta[0] * chain.on).sum(t), constraints={"c": mc.E(chain.on)[2] >= b}, epsilon=1)
OUTPUTS = ["value", "plan", mc.E(y.v, by="team"), mc.E(y.p, given=y.j < 3)]
CASES = {name: (problem, OUTPUTS) for name, problem in TABLES.items()}
CASES["budget"] = declare(mc.E(y.p) <= b, epsilon=None, kl_budget=0.3), ["value", "plan"]
CASES["linear"] = declare(mc.E(y.p) <= b, epsilon=0), ["value"]
CASES["chain"] = ON_STEPS, ["value", mc.E(chain.on)]
CASES["joint"] = mc.Joint({"a": TABLES["pinned"], "b": ON_STEPS.replace(epsilon=0.2)}), ["value", mc.E(chain.on)]


def batched(problem, outputs, size=3):
    random = np.random.default_rng(1)
    values = [np.asarray(each.value) for each in problem.parameters.values()]
    arrays = [value * random.uniform(0.9, 1.1, (size, *value.shape)) for value in values]
    return Batched(problem, list(problem.parameters), outputs), arrays


@pytest.mark.parametrize("case", CASES)
def test_together_as_alone(case):
    function, arrays = batched(*CASES[case])
    together = function.solve(arrays, 3)
    cotangents = [np.random.default_rng(2).normal(size=result.shape) for result in together.results]
    found = together.gradients(function.shapes, cotangents)
    for member in ([0], [2]):
        alone = function.solve([each[member] for each in arrays], None)
        for ours, expected in zip(together.results, alone.results, strict=True):
            assert ours[member] == pytest.approx(expected, abs=1e-7)
        for name, expected in alone.gradients(function.shapes, [each[member] for each in cotangents]).items():
            assert found[name][member] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("case", [case for case in CASES if case not in ("joint", "budget")])
def test_the_members_are_not_solved_in_turn(case, monkeypatch):
    function, arrays = batched(*CASES[case], size=2)
    monkeypatch.setattr(mc.Problem, "solve", lambda *_, **__: pytest.fail("a member was solved alone"))
    solved = function.solve(arrays, 2)
    assert solved.gradients(function.shapes, solved.results).keys() == function.shapes.keys()


def test_a_member_with_large_costs_hides_no_error_of_the_others():
    function = Batched(declare(shares <= caps), [C], ["value", "plan"])
    costs = C.value * np.array([1e-3, 1, 1e4])[:, None, None]
    together = function.solve([costs], 3)
    for position, cost in enumerate(costs):
        alone = declare(shares <= caps).solve(parameters={C: cost})
        assert together.results[0][position] == pytest.approx(alone.value, rel=1e-7)
        assert together.results[1][position] == pytest.approx(alone.plan().toarray(), abs=1e-7)


@pytest.mark.parametrize("case", ["pinned", "sparse"])
def test_an_infeasible_member_is_named(case):
    with pytest.raises(mc.InfeasibleError, match=r"^At batch position 2: ") as caught:
        Batched(TABLES[case], [b], ["value"]).solve([np.array([0.3, 0.4, -0.1, 0.2])], 4)
    assert abs(caught.value.relaxation["c"]) == pytest.approx(0.1, abs=1e-5)
    assert caught.value.conflict == {"c"}


def test_the_shape_of_a_parameter_with_no_value_comes_from_its_place():
    costs, weights, bound = (mc.Parameter(name) for name in ("costs", "weights", "bound"))
    problem = declare(mc.E(y.p) <= bound, mc.matrix(costs, x, y) + y.v @ weights)
    assert Batched(problem, [costs, weights, bound], ["value"]).shapes == {
        "costs": (6, 4),
        "weights": (2,),
        "bound": (),
    }
    with pytest.raises(mc.ModelError, match="cannot be told from a batch axis"):
        Batched(declare(shares <= bound), [bound], ["value"])


@pytest.mark.parametrize(
    ("problem", "parameters", "outputs", "message"),
    [
        (TABLES["pinned"], C, ["plan"], "parameters= takes a list"),
        (TABLES["pinned"], [C], "plan", "outputs= takes a list"),
        (TABLES["pinned"], [C, "C"], ["plan"], "twice"),
        (TABLES["pinned"], [A], ["plan"], "does not use this Parameter 'A'"),
        (TABLES["pinned"], [C], ["plans"], "no output 'plans'"),
        (TABLES["pinned"], [C], [y.p], "must be a moment"),
        (TABLES["pinned"], [C], [mc.E(y.v @ theta)], "that the problem does not use"),
        (ON_STEPS, [b], ["plan"], "Ask for moments"),
        (None, [b], ["plan"], "takes a Problem"),
    ],
)
def test_refusals(problem, parameters, outputs, message):
    with pytest.raises(mc.ModelError, match=message):
        Batched(problem, parameters, outputs)


def test_a_parameter_in_the_denominator_of_a_shared_constraint():
    limit = mc.E(y.p) / mc.E(x.v @ theta) <= 0.4
    joint = mc.Joint({"only": declare()}, constraints={"c": limit})
    ours, alone = (mc.sensitivity(problem.solve(), wrt=theta) for problem in (joint, declare(limit)))
    assert np.abs(alone).min() > 0.01
    assert np.asarray(ours) == pytest.approx(np.asarray(alone), rel=1e-6)
