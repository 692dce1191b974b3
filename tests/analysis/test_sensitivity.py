"""Derivatives against central differences, and refusals where the two one-sided differences disagree."""

from functools import cache

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import mcot_cvx as mc
from mcot_cvx import fleet
from mcot_cvx.analysis import covariances

GRID = np.linspace(0, 1, 15)
x = mc.Source({"p": GRID[::2], "group": list("abababab")}, weights=np.arange(1, 9))
y = mc.Choice({"p": GRID})
k, third = mc.Index("k", [1, 2]), mc.Index("third", [0, 1, 2])
mean, powers, shares = mc.E(y.p), mc.E(y.p**k), mc.E(np.minimum(3 * y.p // 1, 2) == third)
watched = mc.E(np.cos(3 * y.p * k) * (1 + x.p))  # never constrained


@pytest.fixture(autouse=True, params=["dense", "structured"])
def hessian(request, monkeypatch):
    """Each test also takes the way of problems with thousands of features."""
    if request.param == "structured":
        monkeypatch.setattr(covariances, "MOST_DENSE", 0)


def problem(epsilon=0.05, **constraints):
    return mc.Problem(x, y, cost=(x.p - y.p) ** 2, constraints=constraints, epsilon=epsilon)


def figures(declared, moment=watched, **options):
    solution = declared.solve(tol=1e-10, **options)
    return np.r_[solution.value, solution.evaluate(moment)]


def central(figures_at, step=1e-4):
    return pytest.approx((figures_at(step) - figures_at(-step)) / (2 * step), rel=2e-4, abs=2e-5)


def derivatives(solution, wrt, moment=watched, **options):
    return np.r_[mc.sensitivity(solution, wrt, **options), mc.sensitivity(solution, wrt, moment, **options)]


# With the bound of "c" raised by h; and whether that changes the value.
CASES = {
    "<=": (lambda h: problem(c=mean <= 0.4 + h), True),
    ">=": (lambda h: problem(c=mean >= 0.8 + h), True),
    "==": (lambda h: problem(c=mean == 0.4 + h, d=mc.E(y.p**2) <= 0.19), True),
    "a moment on the right": (lambda h: problem(c=mc.E(y.p**2) >= mean - 0.1 + h), True),
    "abs from above": (lambda h: problem(c=abs(mean - 0.3) <= 0.1 + h), True),
    "abs from below": (lambda h: problem(c=abs(mean - 0.9) <= 0.1 + h), True),
    "inactive": (lambda h: problem(c=mean <= 0.9 + h, d=mc.E(y.p**2) == 0.3), False),
    "no bound": (lambda h: problem(c=mean <= np.inf), False),
    "soft and met": (lambda h: problem(c=mc.Soft(mean <= 0.4 + h, 5)), True),
    "soft and broken": (lambda h: problem(c=mc.Soft(mean >= 0.9 + h, 0.1), d=mc.E(y.p**2) == 0.3), True),
    "soft equality, broken below": (lambda h: problem(c=mc.Soft(mean == 0.9 + h, 0.1)), True),
    "beside a broken soft one": (lambda h: problem(c=mean == 0.5 + h, d=mc.Soft(mc.E(y.p**2) <= 0.2, 0.1)), True),
    "beside dependent ones": (lambda h: problem(c=mean == 0.45 + h, d=shares == [0.3, 0.5, 0.2]), True),
    "beside a repeated one": (lambda h: problem(c=mean <= 0.4 + h, d=powers[1] >= 0.3, e=2 * powers[1] >= 0.6), True),
    "beside one on the edge": (lambda h: problem(c=mean <= 0.4 + h, d=mc.E(y.p > 0.8) <= 0), True),
    "beside a constant": (lambda h: problem(c=mean <= 0.4 + h, d=mc.E(y.p > 2) <= 0), True),
    "small epsilon": (lambda h: problem(1e-5, c=mean == 0.41 + h), True),
    "a KL budget": (lambda h: problem(c=mean <= 0.4 + h).replace(kl_budget=0.8), True),
    "a KL budget and a broken soft one": (
        lambda h: problem(c=mean <= 0.4 + h, d=mc.Soft(powers[1] >= 0.5, 0.1)).replace(kl_budget=0.8),
        True,
    ),
}


@cache
def solved(name):
    """The differences and each method's solution, which do not depend on how `sensitivity` holds the Hessian."""
    declare, _ = CASES[name]
    return central(lambda h: figures(declare(h))), [declare(0).solve(method) for method in ("dual", "conic")]


@pytest.mark.parametrize("name", CASES)
def test_derivatives_match_central_differences(name):
    _, binds = CASES[name]
    expected, solutions = solved(name)
    for solution in solutions:
        found = derivatives(solution, "c")
        assert found == expected
        assert (abs(found[0]) > 1e-3) == binds


@pytest.mark.parametrize("options", [{"tol": 1e-2}, {"method": "gradient"}, {"method": "sampled"}])
def test_a_rough_solution_gives_the_optimum_s_derivative(options):
    declared = problem(c=mean <= 0.4, d=powers[1] <= 0.9)
    assert derivatives(declared.solve(**options), "c") == pytest.approx(derivatives(declared.solve(), "c"))


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_do_not_matter(unit):
    scaled = problem(c=mc.E(unit * (y.p + 100)) <= unit * 100.4, d=powers[1] >= 0.3).solve()
    plain = problem(c=mean <= 0.4, d=powers[1] >= 0.3).solve()
    assert unit * derivatives(scaled, "c") == pytest.approx(derivatives(plain, "c"))


def test_a_huge_value_that_the_plan_avoids_hides_nothing():
    def declare(h):
        return problem(c=mc.E(mc.where(y.p > 0.99, 1e9, y.p)) <= 0.4 + h)

    assert derivatives(declare(0).solve(), "c") == central(lambda h: figures(declare(h)))


def test_a_fleet_s_cap_and_ramp_member_by_member():
    sessions = fleet.generate_sessions(60, seed=1, slots=24)
    cap, ramp = fleet.usual_limits(sessions, 24)
    caps, ramps = mc.Parameter("caps", np.full(24, cap)), mc.Parameter("ramps", np.full(23, ramp))
    declared, load = fleet.charging_problem(sessions, caps, ramps, slots=24)
    solution = declared.solve()
    for name, bound in (("cap", caps), ("ramp", ramps)):
        table, slopes = mc.sensitivity(solution, name, load), mc.sensitivity(solution, name)
        assert table.index.equals(solution.evaluate(load).index)
        assert table.columns.equals(solution.duals[name].index)
        assert table.to_numpy() == pytest.approx(mc.sensitivity(solution, bound, load).to_numpy())
        for member in (slopes.argmin(), slopes.argmax()):
            move = np.arange(len(slopes)) == member
            expected = central(
                lambda h, b=bound, m=move: figures(declared, load, parameters={b: b.value + h * m}), 1e-2
            )
            assert np.r_[slopes.iloc[member], table.iloc[:, member]] == expected
        assert slopes.min() < -1e-4


def test_two_indexes_are_labelled():
    grouped = mc.E(y.p**k, by=x.group)
    solution = problem(c=grouped == np.array([[0.4, 0.2], [0.5, 0.3]])).solve()
    table = mc.sensitivity(solution, "c", grouped)
    assert table.columns.names == table.index.names == ["group", "k"]
    assert table.to_numpy() == pytest.approx(np.eye(4), abs=1e-8)
    assert mc.sensitivity(solution, "c", grouped, direction={("b", 1): 2}).tolist() == pytest.approx([0, 0, 2, 0])
    assert mc.sensitivity(solution, "c", mean)["a", 1] == pytest.approx(16 / 36)
    assert isinstance(mc.sensitivity(solution, "c", mean, direction=1), float)


def test_a_parameter_in_formulas_in_two_constraints_and_in_the_moment():
    m, other = mc.Parameter("m", 0.4), mc.Parameter("other", 2.0)
    declared = problem(c=mean >= 2 * m / other, d=powers[1] == m**2 + 0.01 * other**m, e=mean <= m * np.inf)
    moment, solution = watched - 3 * m, declared.solve(parameters={m: 0.7})
    assert derivatives(solution, "m", moment) == central(lambda h: figures(declared, moment, parameters={m: 0.7 + h}))


def test_a_labelled_parameter_keeps_its_own_order():
    limit = mc.Parameter("limit", pd.Series({"b": 0.3, "spare": 0.0, "a": 0.9}))
    solution = problem(c=mc.E(y.p, by="group") <= limit).solve()
    slopes = mc.sensitivity(solution, limit)
    assert slopes.to_dict() == pytest.approx({"b": -solution.duals["c"]["b"], "spare": 0, "a": 0})


def test_with_respect_to_the_kl_budget():
    def declare(h):
        return problem(c=mean <= 0.4).replace(kl_budget=0.8 + h)

    assert derivatives(declare(0).solve(), "kl_budget") == central(lambda h: figures(declare(h)), 1e-3)


def test_tied_members_move_only_together():
    def declare(h):
        return problem(c=shares == np.array([0.3 + h, 0.5, 0.2 - h]))

    solution = declare(0).solve()
    assert derivatives(solution, "c", direction={0: 1, 2: -1}) == central(lambda h: figures(declare(h)))
    with pytest.raises(mc.ModelError, match=r"at third=0 \(or 2 more of its 3 members\).*cannot follow"):
        mc.sensitivity(solution, "c")


@pytest.mark.parametrize("method", ["dual", "conic"])
@pytest.mark.parametrize(
    "constraints",
    [
        {"c": mean <= 0.4, "d": 2 * mean <= 0.8},
        {"d": mean == 0.4, "c": mean >= 0.4},
        {"c": mc.Soft(mean <= 0.4, 5), "d": mc.Soft(mean <= 0.4, 5)},
        {"c": abs(mean - 0.4) <= 0},
        {"c": mc.E(y.p > 0.8) <= 0},
        {"c": mean >= 1},
        {"c": mc.E(y.p > 2) <= 0},
    ],
    ids=["repeated", "implied", "soft twice", "abs of width 0", "edge", "corner", "constant"],
)
def test_a_bound_that_cannot_move_both_ways_is_refused(constraints, method):
    solution = problem(**constraints).solve(method)
    for moment in (None, watched):
        with pytest.raises(mc.ModelError, match=r"no derivative .* constraint 'c'.*cannot follow"):
            mc.sensitivity(solution, "c", moment)


def test_a_corner_of_the_linear_programme_is_refused_at_a_tiny_epsilon():
    one_step_down = np.average(np.maximum(GRID[::2] - GRID[1], 0), weights=np.arange(1, 9))
    with pytest.raises(mc.ModelError, match="cannot follow"):
        mc.sensitivity(problem(1e-5, c=mean == one_step_down).solve(), "c")


def test_a_weakly_active_constraint_is_a_kink_in_moments_but_not_in_the_value():
    free = problem(d=mean == 0.4).solve(tol=1e-12)
    solution = problem(d=mean == 0.4, c=powers[1] <= free.evaluate(powers[1])).solve()
    assert mc.sensitivity(solution, "c") == pytest.approx(0, abs=1e-7)
    assert mc.sensitivity(solution, "d") == pytest.approx(-free.duals["d"])
    assert mc.sensitivity(solution, "d", mean) == pytest.approx(1)
    for name in "cd":
        with pytest.raises(mc.ModelError, match="constraint 'c', weakly active"):
            mc.sensitivity(solution, name, watched)


def test_a_soft_constraint_at_exactly_its_price_is_a_kink():
    price = problem(c=mean <= 0.4).solve(tol=1e-12).duals["c"]
    solution = problem(c=mc.Soft(mean <= 0.4, price)).solve()
    assert mc.sensitivity(solution, "c") == pytest.approx(-price)
    with pytest.raises(mc.ModelError, match="weakly active"):
        mc.sensitivity(solution, "c", mean)


def test_a_kink_in_one_group_leaves_the_others_alone():
    grouped = mc.E(y.p, by=x.group)
    free = problem().solve().evaluate(grouped)
    solution = problem(c=grouped <= [free["a"], 0.3]).solve()
    assert mc.sensitivity(solution, "c", grouped, direction={"b": 1}).tolist() == pytest.approx([0, 1])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"epsilon": 0}, "epsilon=0"),
        ({"kl_budget": 50}, "does not bind"),
    ],
)
def test_what_has_no_hessian_here_is_refused_by_name(changes, message):
    with pytest.raises(mc.ModelError, match=message):
        mc.sensitivity(problem(c=mean <= 0.4).replace(**changes).solve(), "c", watched)


def test_bad_arguments():
    declared = problem(cap=powers <= mc.Parameter("b", 0.3))
    solution = declared.solve()
    with pytest.raises(mc.NotConvergedError) as stopped:
        declared.solve(max_iter=0)
    for arguments, options, message in [
        ((declared, "cap"), {}, "takes what"),
        ((stopped.value.solution, "cap"), {}, "not converged"),
        ((solution, "caps"), {}, "Did you mean 'cap'"),
        ((solution, mean), {}, "is neither"),
        ((solution, mc.Parameter("b", 0.3)), {}, "does not use this Parameter"),
        ((solution, "cap", y.p), {}, "must be a moment"),
        ((solution, "cap"), {"direction": {3: 1}}, "label 3"),
        ((solution, "cap"), {"direction": [1, 2, 3]}, "does not fit"),
        ((solution, "cap"), {"direction": np.nan}, "finite"),
    ]:
        with pytest.raises(mc.ModelError, match=message):
            mc.sensitivity(*arguments, **options)


@pytest.mark.parametrize("strength", [{"epsilon": 0.3}, {"kl_budget": 0.6}], ids=["epsilon", "kl_budget"])
def test_a_chain(strength):
    t, agents = mc.Index("t", range(4)), mc.Source({"state": [0, 1, 2], "kw": [1.0, 2.0, 3.0]})
    steps = np.array([[0.5, 0.5, 0], [0.3, 0.4, 0.3], [0, 0.5, 0.5]])
    path = mc.Chain({"level": [0.0, 1.0, 2.0]}, transition=steps, over=t, start="state")
    cap, moment = mc.Parameter("cap", 2.2), mc.E(path.level**2)
    constraints = {"c": mc.E(agents.kw * path.level) <= cap}
    declared = mc.Problem(agents, path, cost=((path.level - 2) ** 2).sum(t), constraints=constraints, **strength)
    found = derivatives(declared.solve(), cap, moment)
    assert found == central(lambda h: figures(declared, moment, parameters={cap: 2.2 + h}))
    assert found[0] < -0.1


theta, pair = mc.Parameter("theta", 0.33), mc.Parameter("pair", [0.2, -0.1])
INSIDE = {
    "a cost": lambda: problem(c=mean <= 0.4).replace(cost=(x.p - y.p) ** 2 + np.exp(theta) * y.p**3),
    "a cost, with no constraint": lambda: problem().replace(cost=(x.p - y.p - theta) ** 2),
    "a feature and its bound": lambda: problem(c=mc.E(np.maximum(y.p - theta, 0)) <= theta / 3, d=mean >= 0.42),
    "a broken soft constraint": lambda: problem(c=mc.Soft(mc.E(y.p**theta) <= 0.3, 0.1), d=powers[1] == 0.3),
    "dependent shares": lambda: problem(c=shares == [0.3, 0.5, 0.2]).replace(cost=abs(x.p - y.p) ** (1 + theta)),
    "a budget": lambda: problem(c=mean <= 0.4).replace(cost=(x.p - y.p) ** 2 + theta * y.p**2, kl_budget=0.8),
}


@pytest.mark.parametrize("name", INSIDE)
def test_a_parameter_inside_a_cost_or_a_feature(name):
    declared, moment = INSIDE[name](), watched + mc.E(theta * y.p)
    found = derivatives(declared.solve(), theta, moment)
    assert found == central(lambda h: figures(declared, moment, parameters={theta: 0.33 + h}))
    assert abs(found[0]) > 1e-3


def test_prices_member_by_member():
    declared = problem(c=mean <= 0.4).replace(cost=(x.p - y.p) ** 2 + (pair * y.p**k).sum(k))
    solution = declared.solve()
    assert mc.sensitivity(solution, pair).tolist() == pytest.approx(solution.evaluate(powers).tolist())
    expected = central(lambda h: figures(declared, parameters={pair: [0.2, h - 0.1]})[1:])
    assert mc.sensitivity(solution, pair, watched).iloc[:, 1].to_numpy() == expected


@pytest.mark.parametrize("value", [np.sin(np.pi), 1e-11])
def test_a_parameter_that_is_nearly_zero_has_the_derivative_at_zero(value):
    tilt = mc.Parameter("tilt", value)
    declared = problem(c=mc.E(y.p + tilt * y.p**3) <= 0.4).replace(cost=(x.p - y.p) ** 2 + tilt * y.p**2)
    assert derivatives(declared.solve(), tilt) == central(lambda h: figures(declared, parameters={tilt: h}))


def test_a_parameter_in_small_units_keeps_its_small_step():
    share = mc.Parameter("share", 1e-8)
    solution = problem().replace(cost=(x.p - y.p) ** 2 + np.sqrt(share) * y.p).solve()
    assert mc.sensitivity(solution, share) == pytest.approx(solution.evaluate(mean) / 2e-4, rel=1e-5)


@pytest.mark.parametrize(
    ("term", "value", "rate"),
    [
        (lambda v: np.sin(1e6 * v) * y.p, 0.0, 1e6 * y.p),
        (lambda v: 1e-12 * v * y.p, 0.0, 1e-12 * y.p),
        (lambda v: np.cos((v - 1.7e9) / 3600 + y.p), 1.7e9, -np.sin(y.p) / 3600),
        (lambda v: abs(y.p - v), 0.500001, np.sign(0.500001 - y.p)),
    ],
)
def test_the_step_follows_the_scale_on_which_a_parameter_acts(term, value, rate):
    solution = problem().replace(cost=(x.p - y.p) ** 2 + term(mc.Parameter("v", value))).solve()
    assert mc.sensitivity(solution, "v") == pytest.approx(solution.evaluate(mc.E(rate)), rel=1e-5, abs=0)


def test_rates_that_cancel_in_the_mean_still_move_the_plan():
    centred, phase = mc.Source({"p": [0.25, 0.75]}), mc.Parameter("phase", 0.0)
    declared = mc.Problem(centred, y, cost=(centred.p - y.p) ** 2 + np.sin(phase * (y.p - 0.5)), epsilon=0.3)
    expected = central(lambda h: figures(declared, mean, parameters={phase: h})[1:])
    assert [mc.sensitivity(declared.solve(), phase, mean)] == expected


@pytest.mark.parametrize("ban", [1e30, np.inf])
def test_a_ban_among_a_parameter_s_entries_does_not_set_the_step(ban):
    table = np.where(GRID == 1, ban, abs(GRID - GRID[::2, None]))
    root = mc.matrix(mc.Parameter("root", table), x, y)
    solution = problem().replace(cost=root**3).solve()
    assert mc.sensitivity(solution, "root", direction=1) == pytest.approx(solution.evaluate(mc.E(3 * root**2)))


def test_a_kink_or_a_support_that_moves_is_refused():
    edge = mc.Parameter("edge", GRID[7])
    for changes, words in [
        ({"cost": abs(y.p - edge)}, "has a kink or a jump"),
        ({"cost": 0.1 * (y.p > edge)}, "has a kink or a jump"),
        ({"cost": 0.1 * np.sign(y.p - edge)}, "has a kink or a jump"),
        ({"allowed": y.p <= edge}, "stands in allowed="),
    ]:
        with pytest.raises(mc.ModelError, match=words):
            mc.sensitivity(problem().replace(**changes).solve(), edge)


@pytest.mark.parametrize("method", ["dual", "conic"])
def test_the_linear_programme_s_value_from_its_multipliers(method):
    declared = problem(0, c=mean <= 0.08 + theta).replace(cost=theta * (x.p - y.p) ** 2)
    solution = declared.solve(method)
    assert mc.sensitivity(solution, "c") == -solution.duals["c"] < 0
    assert mc.sensitivity(solution, theta) == central(lambda h: declared.solve(parameters={theta: 0.33 + h}).value)


def test_the_value_beside_a_penalty_and_a_convex_set():
    target = mc.Parameter("target", 0.7)
    ball, pull = mc.Convex(powers, lambda m: [cp.norm(m) <= 0.72]), mc.Penalty(shares[2] - target, cp.square)

    def declared(h):
        return problem(c=mean >= 0.59 + h, ball=ball).replace(penalties={"pull": pull})

    solution = declared(0).solve(tol=1e-10)
    assert solution.duals["c"] > 0.01
    assert np.linalg.norm(solution.evaluate(powers)) == pytest.approx(0.72)
    assert mc.sensitivity(solution, "c") == central(lambda h: figures(declared(h))[0])
    moved = central(lambda h: figures(declared(0), parameters={"target": 0.7 + h})[0])
    assert mc.sensitivity(solution, target) == moved


@pytest.mark.parametrize("hessian", ["as it comes"], indirect=True)
def test_thousands_of_caps_by_group():
    rng, slot = np.random.default_rng(0), mc.Index("slot", range(12))
    people = mc.Source({"wish": rng.uniform(2, 8, 3000), "site": np.arange(3000) % 200})
    times = mc.Choice({"start": np.arange(10)})
    busy = (times.start <= slot) & (slot < times.start + 3)
    load, total = mc.E(busy, by=people.site), mc.E(busy)

    def declared(h):
        constraints = {"sites": load <= 0.4 + h, "all": total <= 0.385}
        return mc.Problem(people, times, cost=(people.wish - times.start) ** 2, constraints=constraints, epsilon=1.0)

    solution, start = declared(0).solve(), mc.E(times.start**2)
    found = derivatives(solution, "sites", start, direction=1)
    assert found == central(lambda h: figures(declared(h), start), 1e-6)
    assert mc.sensitivity(solution, "sites", start).sum() == pytest.approx(found[1])
