"""A Joint against answers that do not come from one: CVXPY by hand, and Problems solved alone."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import mcot_cvx as mc
from mcot_cvx.problem import program_of
from tests.joint.fleets import T, batteries, heaters, joint, neighbourhood, vehicles

CHOICES = np.linspace(0, 1, 4)
POINTS = {"a": np.array([0.1, 0.5, 0.9]), "b": np.array([0.6, 1.0])}
WEIGHTS = {"a": np.array([1.0, 2.0, 1.0]), "b": np.array([5.0, 7.0])}


def by_hand(epsilon):
    """Each part's objective, their mean weighted by raw weight, and the constraints."""
    means = {}
    values = {}
    rules = []
    for name, points in POINTS.items():
        kernel = cp.Variable((len(points), 4), nonneg=True)
        weights = WEIGHTS[name] / WEIGHTS[name].sum()
        per_cell = cp.multiply((points[:, None] - CHOICES) ** 2, kernel)
        if epsilon:
            per_cell += epsilon * cp.rel_entr(kernel, 0.25)
        values[name] = weights @ cp.sum(per_cell, axis=1)
        means[name] = (weights @ kernel @ CHOICES, weights @ kernel @ CHOICES**2)
        rules.append(cp.sum(kernel, axis=1) == 1)
    values["a"] += 0.2 * cp.pos(0.6 - means["a"][1])
    values["b"] += 0.7 * cp.square(means["b"][1])
    named = {"a.least": means["a"][0] >= 0.48, "cap": 4 * means["a"][0] + 12 * means["b"][0] <= 6}
    objective = 0.25 * values["a"] + 0.75 * values["b"] + 0.3 * cp.square(means["a"][1] - means["b"][1])
    problem = cp.Problem(cp.Minimize(objective), [*rules, *named.values()])
    problem.solve("CLARABEL")
    return problem.value, values, named


@pytest.mark.parametrize("method", ["dual", "conic"])
@pytest.mark.parametrize("epsilon", [0.1, 0])
def test_prices_penalties_and_duals_scale_by_the_share(method, epsilon):
    x = {name: mc.Source({"p": points}, weights=WEIGHTS[name]) for name, points in POINTS.items()}
    a, b = (mc.Choice({"q": CHOICES}) for _ in "ab")
    own = {"least": mc.E(a.q) >= 0.48, "soft": mc.Soft(mc.E(a.q**2) >= 0.6, price=0.2)}
    square = mc.Penalty(mc.E(b.q**2), lambda m: 0.7 * cp.square(m))
    problem = mc.Joint(
        {
            "a": mc.Problem(x["a"], a, cost=(x["a"].p - a.q) ** 2, constraints=own, epsilon=epsilon),
            "b": mc.Problem(x["b"], b, cost=(x["b"].p - b.q) ** 2, penalties={"square": square}, epsilon=epsilon),
        },
        constraints={"cap": mc.total(a.q) + mc.total(b.q) <= 6},
        penalties={"alike": mc.Penalty(mc.E(a.q**2) - mc.E(b.q**2), lambda m: 0.3 * cp.square(m))},
    )
    solution = problem.solve(method)
    value, values, named = by_hand(epsilon)
    assert solution.value == pytest.approx(value, abs=1e-6)
    assert problem.to_cvxpy().solve("CLARABEL") == pytest.approx(value, abs=1e-6)
    for name, rule in named.items():
        assert solution.duals[name] == pytest.approx(rule.dual_value, abs=1e-4)
        assert rule.dual_value > 0.01
    for name, part in solution.parts.items():
        assert part.value == pytest.approx(values[name].value, abs=1e-4)
        assert part.plan().sum(axis=1) == pytest.approx(WEIGHTS[name] / WEIGHTS[name].sum())
    assert solution.parts["a"].duals == pytest.approx({"least": 4 * solution.duals["a.least"], "soft": 0.2}, abs=1e-4)


@pytest.mark.parametrize(("method", "epsilon"), [("dual", 0.3), ("gradient", 0.3), ("conic", 0.3), ("dual", 0)])
def test_each_part_is_optimal_alone_at_the_shared_prices(method, epsilon):
    fleets, load = neighbourhood()
    solution = joint(fleets, {"grid": load <= 42}, epsilon=epsilon).solve(method)
    assert solution.evaluate(load).max() == pytest.approx(42, abs=1e-4)
    price = mc.array(solution.duals["grid"], T) * 22  # per agent, of which there are 22
    for name, fleet in fleets.items():
        charge = (price * fleet.power).sum(T)
        alone = fleet.problem(cost=fleet.cost + charge, epsilon=epsilon).solve()
        part = solution.parts[name]
        assert part.value + part.evaluate(mc.E(charge)) == pytest.approx(alone.value, abs=1e-5)
        assert part.transport_cost == pytest.approx(part.evaluate(mc.E(fleet.cost)))
        if epsilon:
            assert part.to_frame()["mass"].sum() == pytest.approx(alone.to_frame()["mass"].sum())
            assert part.kl == pytest.approx(alone.kl, abs=1e-4)


def test_parts_of_unlike_lengths_by_both_compilers():
    short = mc.Index("s", range(3))
    fleets = {"cars": vehicles(), "homes": heaters(), "cells": batteries(short)}
    energy = fleets["cars"].load.sel(t=[0, 1]).sum() + fleets["homes"].load.sum() + fleets["cells"].load.sum()
    peak = mc.Convex(fleets["cars"].load + fleets["homes"].load, lambda m: [cp.norm(m) <= 78])
    for epsilon in (0.3, 0):
        problem = joint(fleets, {"energy": energy == 100, "peak": peak}, epsilon=epsilon)
        assert problem.solve().value == pytest.approx(problem.solve("conic").value, abs=1e-5)


def test_new_rows_get_the_policy_of_their_like():
    fleets, load = neighbourhood()
    for epsilon in (0.3, 0):
        solution = joint(fleets, {"grid": load <= 42}, epsilon=epsilon).solve()
        cars = solution.parts["vehicles"]
        expected = cars if epsilon else joint(fleets, {"grid": load <= 42}, epsilon=1e-5).solve().parts["vehicles"]
        assert cars.policy(fleets["vehicles"].x).toarray() == pytest.approx(expected.kernel().toarray(), abs=1e-3)


def test_parameters_anywhere_and_warm_starts():
    fleets, load = neighbourhood()
    cars = fleets["vehicles"]
    cap, weight, wait, gain = map(mc.Parameter, ["cap", "weight", "wait", "gain"])

    def declared(cap, weight, wait, gain):
        own = {"cost": weight * cars.cost, "allowed": cars.allowed & (cars.y.start <= wait)}
        total = load + mc.total(gain * fleets["batteries"].power)
        return joint(fleets, {"grid": total <= cap}, own={"vehicles": own})

    problem = declared(cap, weight, wait, gain)
    values = {"cap": 42, "weight": 1, "wait": 4, "gain": 0.1}
    problem.solve(parameters=values)
    heaters_before = program_of(problem, values=values).parts["heaters"]
    for change in [{"cap": 40}, {"weight": 3}, {"wait": 3}, {"gain": 0.9}]:
        values |= change
        solution = problem.solve(parameters=values)
        fresh = declared(**values).solve()
        assert solution.stats.warm_started
        assert solution.value == pytest.approx(fresh.value)
        assert solution.parts["vehicles"].value == pytest.approx(fresh.parts["vehicles"].value)
    assert program_of(problem, values=values).parts["heaters"] is heaters_before
    assert declared(**values).solve(warm_start=solution).stats.iterations == 0


def test_replace_and_sweep():
    fleets, load = neighbourhood()
    cap = mc.Parameter("cap", 42)
    problem = joint(fleets, {"grid": load <= cap})
    expected = joint(fleets, {"grid": load <= 42}, epsilon=0.1).solve().value
    sharper = problem.replace(epsilon=0.1)
    assert (problem.epsilon, sharper.parts["heaters"].epsilon) == (0.3, 0.1)
    assert sharper.replace(constraints={"grid": load <= 42}).solve().value == pytest.approx(expected)
    assert mc.sweep(problem, "epsilon", [0.3, 0.1])["value"][0.1] == pytest.approx(expected)
    table = mc.sweep(problem, cap, [40, 10], moments={"load": load})
    assert table["status"].tolist() == ["solved", "infeasible"]
    assert table["load[1]"][40] == pytest.approx(40)


def test_the_tightest_bound_is_the_edge_of_feasibility():
    fleets, load = neighbourhood()
    warm = {"heaters": {"constraints": {"warm": mc.E(fleets["heaters"].y.on).mean() >= 0.5}}}
    problem = joint(fleets, {"grid": load <= 42}, own=warm, epsilon=0)
    least = problem.tightest_bound("grid")
    assert problem.tightest_bound("heaters.warm") == pytest.approx(1)
    problem.replace(constraints={"grid": load <= least + 1e-4}).solve()
    with pytest.raises(mc.InfeasibleError) as caught:
        problem.replace(constraints={"grid": load <= least - 1e-2}).solve()
    assert caught.value.conflict == {"grid", "heaters.warm"}
    assert "Part 'heaters' is held by its own 'warm'." in str(caught.value)
    assert "'grid' reads the parts 'vehicles', 'heaters' and 'batteries'." in str(caught.value)


def test_the_explanation_says_what_each_part_must_draw():
    cars = vehicles()
    homes = heaters()
    energy = cars.load.sum() + homes.load.sum() + mc.total(homes.x.kw)
    with pytest.raises(mc.InfeasibleError, match="is 145 from 'cars' and 10 from 'homes'"):
        joint({"cars": cars, "homes": homes}, {"energy": energy <= 100}).solve()
    with pytest.raises(
        mc.InfeasibleError, match=r"most that each part can give .* 145 from 'cars' and 70 from 'homes'"
    ):
        joint({"cars": cars, "homes": homes}, {"energy": energy >= 300}).solve()


@pytest.mark.parametrize("epsilon", [0.3, 0])
def test_a_ban_that_must_be_paid_leaves_the_small_costs_exact(epsilon):
    fleets, load = neighbourhood()
    cars = fleets["vehicles"]
    homes = fleets["heaters"]
    late = cars.y.start == 4
    rules = {"grid": load <= 38, "late": mc.E(late) >= 0.1}
    never = mc.where((homes.y.level == 2) & (homes.y.on == 1), np.inf, 0).sum(T)
    costs = {"heaters": {"cost": homes.cost + never}}
    banned = joint(
        fleets, rules, own=costs | {"vehicles": {"cost": mc.where(late, 1e18, cars.cost)}}, epsilon=epsilon
    ).solve()
    free = {"vehicles": {"cost": mc.where(late, 0, cars.cost)}}
    fixed = joint(fleets, rules | {"late": mc.E(late) == 0.1}, own=costs | free, epsilon=epsilon).solve()
    assert banned.parts["vehicles"].transport_cost == pytest.approx(1e17)
    assert banned.parts["heaters"].value == pytest.approx(fixed.parts["heaters"].value, abs=1e-5)
    small = mc.total(cars.cost * ~late) + mc.total(homes.cost) + mc.total(fleets["batteries"].cost)
    assert banned.evaluate(small) == pytest.approx(fixed.evaluate(small), abs=1e-4)


def split(frame, pieces, declare):
    """The rows as one Problem, and cut into the parts of a Joint. `declare` gives a cost, a load and a constraint."""
    whole = mc.Source(frame)
    y = mc.Choice({"start": range(24)})
    cost, load, limit = declare(whole, y)
    alone = mc.Problem(whole, y, cost=cost, constraints={"cap": limit(load)}, epsilon=0.5).solve()
    parts = {}
    loads = []
    for number, rows in enumerate(np.array_split(np.arange(len(frame)), pieces)):
        x = mc.Source(frame.iloc[rows])
        cost, load, _ = declare(x, y)
        parts[str(number)] = mc.Problem(x, y, cost=cost, epsilon=0.5)
        loads.append(load)
    together = mc.Joint(parts, constraints={"cap": limit(sum(loads))}).solve()
    assert together.value == pytest.approx(alone.value)
    assert together.duals["cap"].max() > 0
    kernels = np.vstack([part.kernel().toarray() for part in together.parts.values()])
    assert np.abs(kernels - alone.kernel().toarray()).max() < 1e-5
    return together


def arrivals(rows, sites=1):
    rng = np.random.default_rng(0)
    return pd.DataFrame({"at": rng.integers(8, 12, rows), "site": rng.integers(sites, size=rows)})


def charging(cap, by=None):
    def declare(x, y):
        load = mc.total(mc.window(mc.Index("t", range(24)), y.start, y.start + 2 + x["at"] % 2), by=by)
        return (y.start - x["at"]) ** 2, load, lambda total: total <= cap

    return declare


def test_many_parts_are_blocks_of_the_hessian():
    assert set(split(arrivals(240), 30, charging(60)).stats.details["steps"]) == {"block Newton"}


def test_blocks_of_unlike_sizes():
    """Narrow parts are padded, and a wide one stays outside the blocks."""
    spans = [mc.Index("t", range(steps)) for steps in [300, *[4, 6] * 4]]
    fleets = {str(number): heaters(t) if number % 3 else batteries(t) for number, t in enumerate(spans)}
    own = {name: {"constraints": {"most": mc.E(fleet.power) <= 1.2}} for name, fleet in fleets.items()}
    problem = joint(fleets, {"early": sum(fleet.load.sel(t=[1, 2]) for fleet in fleets.values()) <= 25}, own=own)
    solution = problem.solve()
    assert set(solution.stats.details["steps"]) == {"block Newton"}
    assert solution.stats.features == 300 + 8 * 6
    assert solution.stats.iterations < 15
    assert mc.verify(problem, solution).ok


def test_groups_of_several_parts_share_their_blocks():
    frame = arrivals(300, sites=40)
    assert set(split(frame, 3, charging(2, "site")).stats.details["steps"]) == {"block Newton"}


def test_parts_whose_rows_repeat_are_merged():
    solution = split(arrivals(24_000), 2, charging(6000))
    assert len(program_of(solution._record.problem).merged.parts["0"].declaration.source) == 4


def test_a_large_marginal_beside_a_process_is_solved_by_products():
    grid = np.linspace(0, 1, 1100)
    x = mc.Source({"p": grid[::50]})
    y = mc.Choice({"q": grid})
    homes = heaters()
    spread = {"spread": mc.E(y.q == mc.Index("q", grid)) <= 1.2 / len(grid)}
    movers = mc.Problem(x, y, cost=(x.p / 2 - y.q) ** 2, constraints=spread, epsilon=0.3)
    problem = mc.Joint(
        {"movers": movers, "homes": homes.problem()}, constraints={"cap": homes.load + mc.total(y.q) <= 15}
    )
    solution = problem.solve()
    assert solution.stats.details["products"] > 0
    price = 26 * solution.duals["cap"].sum()  # per agent
    alone = movers.replace(cost=movers.cost + price * y.q).solve()
    assert price > 0
    assert solution.evaluate(homes.load + mc.total(y.q)).max() == pytest.approx(15)
    assert abs(solution.parts["movers"].kernel() - alone.kernel()).max() < 1e-6


RESTATED = {
    "a stack of like means": lambda y: mc.stack([mc.total(y.p > k) for k in range(0, 600, 60)]),
    "a long running sum": lambda y: mc.total(y.p == mc.Index("t", range(600))).cumsum(),
}


@pytest.mark.parametrize("moment", RESTATED.values(), ids=RESTATED)
@pytest.mark.parametrize("is_shared", [False, True], ids=["own", "shared"])
def test_moments_that_a_part_restates_for_speed(moment, is_shared):
    def alone(starts, has_cap):
        x, y = mc.Source({"p": starts}), mc.Choice({"p": [0, 150, 300, 599]})
        cap = {"cap": mc.Soft(moment(y) <= 0.3 * len(starts), 0.01)} if has_cap else None
        return mc.Problem(x, y, cost=abs(x.p - y.p) / 600, constraints=cap, epsilon=0.2)

    first = alone([100, 500], not is_shared)
    if is_shared:
        second = alone([250], False)
        cap = mc.Soft(moment(first.y) + moment(second.y) <= 0.9, 0.01)
        joint = mc.Joint({"first": first, "second": second}, constraints={"cap": cap})
        expected = alone([100, 500, 250], True)
    else:
        joint = mc.Joint({"first": first})
        expected = first
    assert joint.solve().value == pytest.approx(expected.solve().value, rel=1e-7)
