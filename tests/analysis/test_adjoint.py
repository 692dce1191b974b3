"""Gradients by the adjoint, and by the forward mode, against central differences of whole solves."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, special

import mcot_cvx as mc
from mcot_cvx.analysis import covariances
from mcot_cvx.analysis.adjoint import gradients
from mcot_cvx.model import slopes

rng = np.random.default_rng(0)
GRID = np.linspace(0, 1, 5)
x = mc.Source(
    {"p": rng.uniform(size=6), "group": list("abaabb"), "v": rng.normal(size=(6, 2))}, weights=[1, 2, 0, 3, 1, 2]
)
y = mc.Choice({"p": GRID, "v": rng.normal(size=(5, 2))}, weights=[1, 2, 1, 1, 3])
k, j = mc.Index("k", [1, 2]), mc.Index("j", range(4))
mean, powers, shares = mc.E(y.p), mc.E(y.p**k), mc.E(y.p == mc.Index("at", GRID))
watched = mc.E(np.cos((j + 1) * y.p) * (1 + x.p))
distance = (x.p - y.p) ** 2
TABLE, VECTOR, SQUARE = rng.uniform(0.2, 1, (6, 5)), np.array([0.3, 0.7]), np.array([[0.4, 0.1], [-0.2, 0.3]])


def problem(extra=0, **changes):
    return mc.Problem(x, y, **{"cost": distance + extra, "constraints": {"c": mean <= 0.4}, "epsilon": 0.2} | changes)


def solved(declared, **parameters):
    return declared.solve(
        tol=1e-9 if "Convex" in repr(declared) or declared.penalties else 1e-12, parameters=parameters
    )


def figures(solution, moment):
    return np.r_[solution.value, solution.evaluate(moment)]


def check(declared, moment=watched, step=1e-5, rel=1e-5):
    """In the Parameter "v": the value, one member of the moment by reverse mode, and its members along a direction."""
    value = declared.parameters["v"].value
    move = np.random.default_rng(1).normal(size=np.shape(value))
    ahead, behind = (figures(solved(declared, v=value + h * move), moment) for h in (step, -step))
    expected = (ahead - behind) / (2 * step)
    close = {"rel": rel, "abs": rel * np.abs(expected).max()}
    solution = declared.solve()
    assert np.abs(expected[1:]).max() > 1e-3
    assert np.ravel(mc.sensitivity(solution, "v")) @ move.ravel() == pytest.approx(expected[0], **close)
    found = np.ravel(mc.sensitivity(solution, "v", moment[(-1,) * len(moment.indexes)])) @ move.ravel()
    assert found == pytest.approx(expected[-1], **close)
    assert np.ravel(mc.sensitivity(solution, "v", moment, direction=move)) == pytest.approx(expected[1:], **close)


def bound(limit):
    return problem(constraints={"c": powers == [0.4, 0.25] + 0.02 * limit})


LABELLED = pd.DataFrame(TABLE).iloc[::-1, [1, 0, 4, 3, 2]]
BY_K = pd.Series({2: 0.3, 1: 0.7})
PLACES = {
    "a cost matrix": (TABLE, lambda v: problem(cost=v)),
    "a labelled matrix": (LABELLED, lambda v: problem(mc.matrix(v, x, y) ** 2)),
    "a matrix on some cells": (TABLE, lambda v: problem(x.p * mc.matrix(v, x, y), allowed=y.p <= x.p + 0.4)),
    "a matrix in a feature": (TABLE, lambda v: problem(constraints={"c": mc.E(mc.matrix(v, x, y)) == 0.55})),
    "a matrix of two factors": (TABLE[:, :2], lambda v: problem(mc.matrix(v @ TABLE[:2], x, y))),
    "a number as a matrix": (0.3, lambda v: problem(y.p * mc.matrix(v, x, y) ** 2 * x.p)),
    "beside a marginal": (TABLE, lambda v: problem(cost=v, constraints={"c": shares == 0.2})),
    "a bilinear form": (SQUARE, lambda v: problem(x.v @ v @ y.v)),
    "a metric": (SQUARE, lambda v: problem(np.linalg.norm(v @ (x.v - y.v)), allowed=y.p != 0.5)),
    "entries": (VECTOR, lambda v: problem(v[0] * y.p**3 + np.exp(v[1] * v[0] * x.p * y.p))),
    "components": (VECTOR, lambda v: problem(((v * y.v) ** 2)[1] * x.p + (v * y.v)[0])),
    "labelled prices": (BY_K, lambda v: problem(((v * pd.Series({1: 2.0, 2: 3.0})) * y.p**k).sum(k) * x.p)),
    "groups": (VECTOR, lambda v: problem(constraints={"c": mc.E(y.p ** (v * k), by=x.group).sum(k) == [0.9, 1.0]})),
    "a running total": (0.3, lambda v: problem(constraints={"c": mc.total(np.sin(v * k * y.p)).cumsum() <= 3})),
    "pieces": (0.33, lambda v: problem(mc.where(y.p > v, np.minimum(y.p * v, 0.2), np.floor(7 * v) * v % 0.5))),
    "a zero that stays": (0.3, lambda v: problem(np.sqrt(v * y.p) + abs(v * y.p) * x.p + y.p**v)),
    "a quotient": (0.3, lambda v: problem(y.p / (v + x.p) + (v + y.p**2) / (2 + y.p))),
    "a function of SciPy's": (0.3, lambda v: problem(special.erf(v * y.p * x.p))),
    "apply": (0.3, lambda v: problem(mc.apply(lambda a, b: np.sinc(a * b), v * x.p, y.p + v))),
    "apply to vectors": (VECTOR, lambda v: problem(mc.apply(lambda a: np.sin(a).prod(axis=1), v * y.v * x.p))),
    "apply for vectors": (0.3, lambda v: problem(mc.apply(lambda a, b: np.sin(a * b[:, None]), y.v, v * x.p)[1])),
    "the reference": (TABLE, lambda v: problem(reference=v)),
    "the reference beside bans": (
        0.3,
        lambda v: problem(mc.where(y.p == 0.5, np.inf, 0), reference=np.exp(v * y.p**2) * (y.p != 0.25)),
    ),
    "the reference under a budget": (TABLE, lambda v: problem(reference=v, epsilon=None, kl_budget=0.4)),
    "a cost under a budget": (TABLE, lambda v: problem(cost=v, epsilon=None, kl_budget=0.3)),
    "a bound: selections": (SQUARE, lambda v: bound(np.concatenate([v.T[0], [1.0], np.diag(v)])[[1, 4]])),
    "a bound: sums": (SQUARE, lambda v: bound(np.sum(v, axis=0) * np.mean(v) + np.cumsum(v)[2:])),
    "a bound: products": (SQUARE, lambda v: bound(v @ v[0] + VECTOR @ v + np.einsum("ij,j", v, VECTOR))),
    "a bound: pieces": (VECTOR, lambda v: bound(np.where(v > 0.5, v**2, -v) + np.clip(v, 0.4, 1))),
    "a bound: any function": (SQUARE, lambda v: bound(np.linalg.solve(v, VECTOR) / np.linalg.norm(v) / 9)),
    "a bound: an expression": (0.3, lambda v: problem(constraints={"c": powers == (0.1 + v) / k**0.7})),
}


@pytest.mark.parametrize("place", PLACES)
def test_a_parameter_wherever_it_stands(place):
    value, declare = PLACES[place]
    check(declare(mc.Parameter("v", value)))


high = y.p > 0.3
RATIOS = {
    "its bound": (0.6, lambda v: {"c": mc.E(y.p, given=high) <= v}),
    "bounds by group": (VECTOR, lambda v: {"c": mc.E(y.p, given=high, by=x.group) >= 0.8 + v**2 / 9}),
    "both sides": (0.05, lambda v: {"c": abs(mc.E(y.p**2) / mc.E(y.p + v) - 0.4 - v) <= v}),
    "a denominator of the source": (0.3, lambda v: {"c": (mc.E(y.p) + v / 9) / mc.E(np.exp(v * x.p)) <= 0.35}),
}


@pytest.mark.parametrize("place", RATIOS)
def test_a_parameter_in_a_ratio(place):
    value, constraints = RATIOS[place]
    check(problem(constraints=constraints(mc.Parameter("v", value))))


@pytest.mark.parametrize("place", list(RATIOS)[:2])
def test_the_named_bound_of_a_ratio(place):
    value, constraints = RATIOS[place]
    solution = problem(constraints=constraints(mc.Parameter("v", value))).solve()
    speeds = 2 * value / 9 if np.ndim(value) else 1
    for moment in (None, watched[1], watched):
        found = np.asarray(mc.sensitivity(solution, "c", moment)) * speeds
        assert found == pytest.approx(np.asarray(mc.sensitivity(solution, "v", moment)))


def test_an_infinite_bound_of_a_ratio_does_not_move():
    v = mc.Parameter("v", [0.6, np.inf])
    solution = problem(constraints={"c": mc.E(y.p, given=high, by=x.group) <= v}).solve()
    assert mc.sensitivity(solution, v).tolist() == pytest.approx([-solution.duals["c"]["a"], 0])
    assert solution.duals["c"]["a"] > 0.01


def test_a_ratio_as_the_moment():
    v = mc.Parameter("v", VECTOR)
    declared = problem(x.p * (v @ y.v))
    check(declared, mc.E(y.p**j, given=high) * 2 + v[0])
    check(declared, mc.E(y.p**j) / mc.E(x.p + v[1]))
    with pytest.raises(mc.ModelError, match="its denominator is 0"):
        mc.sensitivity(declared.solve(), v, mc.E(y.p, given=y.p > 2))


def test_a_parameter_in_the_moment_too_or_alone():
    v = mc.Parameter("v", VECTOR)
    moment = mc.E(np.sin((v * y.v).sum() * j), by=x.group) + v[0] ** 2
    check(problem(x.p * (v @ y.v)), moment)
    solution = problem().solve()
    assert mc.sensitivity(solution, v, mc.E(v @ y.v)).tolist() == pytest.approx(solution.evaluate(mc.E(y.v)).tolist())


@pytest.mark.parametrize("function", [*slopes._SMOOTH, *slopes._KINKED], ids=lambda f: f.__name__)
def test_the_table_of_derivatives(function):
    operands = [np.array([0.23, 0.81]) + (function is np.arccosh), np.array([0.57, 0.35])][: function.nin]
    for place in range(function.nin):
        ahead, behind = (function(*(a + h * (i == place) for i, a in enumerate(operands))) for h in (1e-6, -1e-6))
        assert slopes.Slope(function, place, function.nin)(*operands) == pytest.approx((ahead - behind) / 2e-6)


@pytest.mark.parametrize(
    "changes",
    [
        lambda v: {"extra": np.sqrt((v - 0.5) ** 2) * y.p},
        lambda v: {"extra": (y.p > v) * (y.p - v)},
        lambda v: {"extra": mc.where(y.p >= v, y.p - v, 0)},
        lambda v: {"extra": np.maximum(y.p - (v + 0.1 + 0.2 - 0.3), 0)},
        lambda v: {"extra": mc.apply(np.abs, y.p - v)},
        lambda v: {"extra": (mc.window(j, 4 * v, 9) * y.p).sum(j)},
        lambda v: {"extra": np.floor(2 * v) * y.p},
        lambda v: {"extra": np.max(np.stack([v, 1 - v])) * y.p},
        lambda v: {"extra": mc.where(y.p >= v, np.inf, 0)},
        lambda v: {"extra": np.clip(v, 0.5, 1) * y.p},
        lambda v: {"reference": 1 + y.p - 2 * v},
        lambda v: {"constraints": {"c": mean <= np.minimum(v, 0.5) - 0.1}},
    ],
)
def test_a_kink_is_refused_in_both_modes(changes):
    solution = problem(**changes(mc.Parameter("v", 0.5))).solve()
    for moment in (None, watched):
        with pytest.raises(mc.ModelError, match=r"no derivative with respect to Parameter 'v'.*kink"):
            mc.sensitivity(solution, "v", moment)


def test_a_kink_in_one_entry_leaves_the_others_alone():
    solution = problem((abs(mc.Parameter("v", [0.0, -0.3]) * y.p**k)).sum(k)).solve()
    with pytest.raises(mc.ModelError, match=r"at v\[0\]=0:"):
        mc.sensitivity(solution, "v")
    assert mc.sensitivity(solution, "v", direction=[0, 1]) == pytest.approx(-solution.evaluate(powers)[2])


def test_ties_and_weakly_active_rows_are_refused_for_a_parameter():
    with pytest.raises(mc.ModelError, match=r"constraint 'c'.*Dependent"):
        mc.sensitivity(problem(constraints={"c": shares == mc.Parameter("v", np.full(5, 0.2))}).solve(), "v")
    cost = mc.Parameter("v", TABLE)
    free = solved(problem(cost=cost, constraints={})).evaluate(mean)
    solution = problem(cost=cost, constraints={"c": mean <= free}).solve()
    assert mc.sensitivity(solution, cost).sum() == pytest.approx(1)
    with pytest.raises(mc.ModelError, match="constraint 'c', weakly active"):
        mc.sensitivity(solution, cost, watched[0])
    with pytest.raises(mc.ModelError, match="weakly active"):
        gradients(solution, ["v"], plan=TABLE)


def check_epsilon(declared, moment=watched):
    ahead, behind = (figures(solved(declared.replace(epsilon=declared.epsilon + h)), moment) for h in (1e-4, -1e-4))
    solution = declared.solve()
    found = np.r_[mc.sensitivity(solution, "epsilon"), mc.sensitivity(solution, "epsilon", moment)]
    assert found == pytest.approx((ahead - behind) / 2e-4, rel=1e-4, abs=1e-5)
    assert mc.sensitivity(solution, "epsilon", moment.sum(), direction=2) == pytest.approx(2 * found[1:].sum())


def test_in_epsilon():
    check_epsilon(problem(1e18 * (y.p == 0.5), constraints={"c": mean <= 0.4, "d": mc.Soft(powers[1] >= 0.5, 0.1)}))
    with pytest.raises(mc.ModelError, match="no derivative in epsilon"):
        mc.sensitivity(problem(epsilon=0).solve(), "epsilon")
    with pytest.raises(mc.ModelError, match=r"kl_budget.*`epsilon` is neither"):
        mc.sensitivity(problem(epsilon=None, kl_budget=0.3).solve(), "epsilon")


FUNCTIONS = {
    "squares": lambda m: mc.Penalty(m - 0.2, lambda z: 3 * cp.sum_squares(z)),
    "one-sided squares": lambda m: mc.Penalty(m - 0.2, lambda z: 3 * cp.sum_squares(cp.pos(z))),
    "a kink that holds some": lambda m: mc.Penalty(m - 0.2, lambda z: 0.15 * cp.norm1(z)),
    "huber": lambda m: mc.Penalty(m - 0.2, lambda z: cp.sum(cp.huber(z, 0.05))),
    "a peak": lambda m: mc.Penalty(m, lambda z: 0.3 * cp.max(z)),
    "entropy": lambda m: mc.Penalty(m, lambda z: -0.3 * cp.sum(cp.entr(z))),
    "a soft maximum": lambda m: mc.Penalty(m, lambda z: cp.log_sum_exp(3 * z)),
    "a power": lambda m: mc.Penalty(m, lambda z: cp.sum(cp.power(z, 1.5, approx=False))),
    "a ball": lambda m: mc.Convex(m - 0.2, lambda z: [cp.norm(z) <= 0.1]),
    "a tuple": lambda m: mc.Penalty((m, mean), lambda z, centre: cp.sum_squares(z - centre)),
    "a slack ball": lambda m: mc.Convex(m, lambda z: [cp.norm1(z) <= 5]),
    "a polytope": lambda m: mc.Convex(m - 0.2, lambda z: [cp.norm1(z) <= 0.2]),
    "a matrix": lambda m: mc.Convex(m, lambda z: [cp.bmat([[z[0], z[1]], [z[1], z[3]]]) << 0.3 * np.eye(2)]),
}


def beside(function, v):
    entry = FUNCTIONS[function](shares + 0.1 * v[0] * GRID + mc.E(0.1 * v[1] * x.p * y.p))
    argument = "penalties" if isinstance(entry, mc.Penalty) else "constraints"
    changes = {"constraints": {"c": mean <= 0.5}}
    changes[argument] = changes.get(argument, {}) | {"h": entry}
    return problem(v[0] * x.p * y.p**2, **changes)


@pytest.mark.parametrize("function", FUNCTIONS)
def test_beside_a_convex_function(function):
    check(beside(function, mc.Parameter("v", VECTOR / 3)), step=1e-3, rel=1e-3)


def test_beside_a_penalty_in_epsilon_and_without_a_dense_covariance(monkeypatch):
    monkeypatch.setattr(covariances, "MOST_DENSE", 0)
    check_epsilon(beside("squares", VECTOR / 3))


def test_a_set_on_the_point_of_binding_is_refused():
    free = np.linalg.norm(solved(problem()).evaluate(powers))
    solution = problem(
        constraints={"c": mean <= 0.4, "ball": mc.Convex(powers, lambda m: [cp.norm(m) <= free])}
    ).solve()
    with pytest.raises(mc.ModelError, match="kink at constraint 'ball'"):
        mc.sensitivity(solution, "c", watched)


t = mc.Index("t", range(4))
agents = mc.Source({"state": [0, 1, 2, 0], "kw": [1.0, 2.0, 3.0, 1.0], "site": list("abab")}, weights=[1, 2, 1, 3])
STEPS = np.array([[0.5, 0.5, 0], [0.3, 0.4, 0.3], [0, 0.5, 0.5]])
chain = mc.Chain({"level": [0.0, 1.0, 2.0]}, transition=STEPS, over=t, start="state")
process = mc.Process(
    {"level": [0.0, 1.0, 2.0]}, {"push": [0, 1]}, transition=[STEPS, STEPS[[1, 2, 2]]], over=t, start="state"
)


def over_steps(path, extra=0, feature=1, **changes):
    reached = path.level if path is chain else mc.after(path.level)
    cap = {"c": mc.E(feature * agents.kw * reached, by=agents.site).sum("site") <= 3.9}
    return mc.Problem(
        agents, path, cost=((reached - 2) ** 2 + extra).sum(t) / 4, constraints=cap, epsilon=0.3, **changes
    )


PRICES = np.array([0.1, 0.3, -0.2, 0.2])
OVER_STEPS = {
    "prices": (PRICES, lambda path, v: over_steps(path, v * path.level**2 * agents.kw)),
    "a feature": (0.1, lambda path, v: over_steps(path, feature=np.exp(-v * path.level))),
    "a matrix": (TABLE[:4, :3], lambda path, v: over_steps(path, mc.matrix(v, agents, path))),
    "the reference": (
        PRICES,
        lambda path, v: over_steps(
            path,
            mc.where((path.level == 2) & (t == 1), np.inf, 0) if path is chain else 0,
            reference=1 + v * (path.level if path is chain else path.push),
        ),
    ),
}


@pytest.mark.parametrize("path", [chain, process], ids=["chain", "process"])
@pytest.mark.parametrize("place", OVER_STEPS)
def test_over_steps(path, place):
    value, declare = OVER_STEPS[place]
    check(declare(path, mc.Parameter("v", value)), mc.E(path.level**2))


@pytest.mark.parametrize("path", [chain, process], ids=["chain", "process"])
def test_over_steps_in_epsilon(path):
    check_epsilon(over_steps(path), mc.E(path.level**2))


def test_a_joint():
    v = mc.Parameter("v", VECTOR)
    table = problem(v[0] * x.p * y.p, epsilon=0.3, reference=1 + v[1] * y.p)
    steps = over_steps(process, v[0] * process.push)
    shared = mc.total(y.p**2) + mc.total((v[1] * process.push).sum(t)) <= 5 + v[0]
    joint = mc.Joint({"table": table, "steps": steps}, constraints={"shared": shared})
    moment = watched + mc.E(process.level.sum(t))
    check(joint, moment)
    check_epsilon(joint, moment)
    solution = joint.solve()
    for name in ("shared", "table.c"):
        assert mc.sensitivity(solution, name) == pytest.approx(-solution.duals[name], abs=1e-7)
    assert solution.duals["shared"] > 1e-3
    with pytest.raises(mc.ModelError, match="solution of the whole Joint"):
        mc.sensitivity(solution.parts["table"], "c")


def test_a_product_with_the_value_the_plans_and_a_moment():
    other = mc.Source({"p": [0.2, 0.9]})
    cost, limit = mc.Parameter("cost", TABLE), mc.Parameter("limit", 0.4)
    first = problem(cost=cost, constraints={"c": mean <= limit})
    second = mc.Problem(other, y, cost=limit * (other.p - y.p) ** 2, constraints={"c": mean == limit}, epsilon=0.2)
    joint = mc.Joint({"a": first, "b": second})
    on_value, on_plan = {"a": 2.0, "b": -1.0}, {"a": TABLE[::-1], "b": TABLE[:2]}

    def loss(**parameters):
        solution = solved(joint, **parameters)
        own = (on_value[n] * part.value + (on_plan[n] * part.plan()).sum() for n, part in solution.parts.items())
        return sum(own) + solution.evaluate(watched) @ PRICES

    found = gradients(joint.solve(), ["limit", "cost"], value=on_value, plan=on_plan, moments=[(watched, PRICES)])
    assert found["limit"] == pytest.approx((loss(limit=0.4 + 1e-5) - loss(limit=0.4 - 1e-5)) / 2e-5, rel=1e-5)
    expected = (loss(cost=TABLE + 1e-5 * TABLE**2) - loss(cost=TABLE - 1e-5 * TABLE**2)) / 2e-5
    assert (found["cost"] * TABLE**2).sum() == pytest.approx(expected, rel=1e-5)


def test_a_large_cost_matrix_in_many_chunks():
    rows, choices = mc.Source({"p": np.linspace(0, 1, 400)}), mc.Choice({"n": np.arange(300)})
    cost = mc.Parameter("v", np.random.default_rng(2).uniform(size=(400, 300)))
    pinned = {"c": mc.E(choices.n == mc.Index("at", range(300))) == 1 / 300}
    declared = mc.Problem(rows, choices, cost=cost, constraints=pinned, epsilon=0.1)
    solution, moment = declared.solve(), mc.E(rows.p * choices.n)
    assert mc.sensitivity(solution, cost).unstack().to_numpy() == pytest.approx(solution.plan().toarray(), abs=1e-12)
    move = np.outer(rows.p.values, choices.n.values) / 300
    ahead, behind = (solved(declared, v=cost.value + h * move).evaluate(moment) for h in (1e-4, -1e-4))
    assert mc.sensitivity(solution, cost, moment) @ move.ravel() == pytest.approx((ahead - behind) / 2e-4, rel=1e-5)


def test_rows_that_are_merged():
    rows, v = mc.Source({"p": np.arange(12_000) % 7 / 7, "q": np.arange(12_000) % 2}), mc.Parameter("v", VECTOR)
    cost = (rows.p - y.p) ** 2 + v[0] * rows.p * y.p
    limit = {"c": mc.E(y.p ** (1 + v[1]), by=rows.q) <= 0.2}
    check(mc.Problem(rows, y, cost=cost, constraints=limit, epsilon=0.2), mc.E(rows.p * y.p**k))
    stepped = mc.Problem(rows, y, cost=y.p * (rows.p > mc.Parameter("edge", 3 / 7)), epsilon=0.2)
    with pytest.raises(mc.ModelError, match="a kink or a jump"):
        mc.sensitivity(stepped.solve(), "edge")


def test_what_cannot_move_is_refused():
    with pytest.raises(mc.ModelError, match="is sparse"):
        mc.sensitivity(problem(mc.matrix(mc.Parameter("v", sparse.csr_array(TABLE)), x, y)).solve(), "v")
    with pytest.raises(mc.ModelError, match="Parameter 'v'"):
        mc.sensitivity(problem((x.group == mc.Parameter("v", "a")) * y.p).solve(), "v")
