"""Every kind of declaration on a Chain, against the same problem with all its paths listed."""

import cvxpy as cp
import numpy as np
import pytest

import mcot_cvx as mc
from tests.chain.listed import Twins

TWINS = Twins()
K, H = mc.Index("k", [1, 2]), mc.Index("h", [0, 20])


def tracking(s):
    return ((s.level - s.x.path[s.t]) ** 2).sum(s.t)


def load(s):
    return mc.total(s.x.power * s.on)


DECLARATIONS = {
    "no constraints": lambda s: {},
    "cap and ramp": lambda s: {"constraints": {"cap": load(s) <= 5, "ramp": abs(load(s).diff(s.t)) <= 0.5}},
    "equality": lambda s: {"constraints": {"mean": mc.E(s.level) == [1.5, 1.4, 1.6, 1.5]}},
    "weighted sums and a terminal cost": lambda s: {
        "cost": s.x.power * (s.on * [1, 3, 0.5, 2]).sum(s.t) / 2
        - (s.pos[0] * s.pos[1]).sum(s.t)
        + (s.level.sel(t=30) - 2) ** 2
        + 1e3 * s.x.power,
        "constraints": {"energy": mc.E(s.on.sum(s.t)) >= 2, "drift": mc.E(s.level.sel(t=30) - s.level.sel(t=0)) <= 0},
    },
    "further indexes, groups and windows": lambda s: {
        "constraints": {
            "powers": mc.E((s.level**K).sum(s.t), by="zone") <= mc.array([6, 13], K),
            "blocks": mc.E((s.on * mc.window(s.t, H, H + 20)).sum(s.t)) >= 1.1,
            "sites": mc.E(s.site == mc.Index("site", ["v", "w"])).sel(t=[10, 20]) <= 0.3,
            "own window": mc.total(s.on * mc.window(s.t, 10 * s.x.power, 40)).sum(s.t) <= 9,
        }
    },
    "a sum beside its own index": lambda s: {
        "cost": mc.where(s.x.zone == "a", tracking(s), -s.level.sel(t=slice(10, 20)).sum(s.t) + s.on.sel(t=0)),
        "constraints": {"flat": abs(mc.E(s.x.power * (s.level - s.level.sum(s.t) / 4) * s.t)) <= 1},
    },
    "allowed, reference and +inf": lambda s: {
        "allowed": s.always((s.level != 3) | (s.t != 10)) & (s.level.sel(t=30) >= 1),
        "reference": s.product(1 + s.x.power * s.on),
        "cost": tracking(s)
        + mc.where((s.level == 0) & (s.t == 20), np.inf, 0).sum(s.t)
        + mc.where(s.level.sel(t=10) == 3, np.nan, 0),
        "constraints": {"cap": mc.total(s.x.power * s.on + 0 / s.level.sel(t=30)) <= 7},
    },
    "a reference of whole paths": lambda s: {"reference": np.exp(-s.on.sum(s.t) / s.x.power) * s.level.sel(t=10)},
    "an avoidable huge cost": lambda s: {
        "cost": tracking(s) + 1e12 * ((s.level == 3) & (s.t == 20)).sum(s.t),
        "constraints": {"cap": load(s) <= 5},
    },
    "soft": lambda s: {"constraints": {"off": mc.Soft(load(s) <= 1, 0.2)}},
    "convex and penalty": lambda s: {
        "constraints": {"ball": mc.Convex(load(s), lambda m: [cp.norm(m - 6) <= 1])},
        "penalties": {"peak": mc.Penalty(mc.E(s.level), lambda m: cp.max(m))},
    },
}


def declared(name, **strength):
    return [side.problem(**{"cost": tracking(side)} | DECLARATIONS[name](side), **strength) for side in sides()]


def sides():
    return TWINS.chain, TWINS.listed


@pytest.mark.parametrize("name", DECLARATIONS)
def test_both_compilers_find_the_listed_optimum(name):
    chain, listed = declared(name, epsilon=0.3)
    truth, report = listed.solve(), mc.verify(chain)
    assert report.ok, str(report)
    assert set(report.solutions) == {"dual", "conic"}
    for solution in report.solutions.values():
        assert solution.value == pytest.approx(truth.value, abs=1e-6)
        assert solution.kl == pytest.approx(truth.kl, abs=1e-5)
        np.testing.assert_allclose(TWINS.kernel(solution.policy()), truth.kernel().toarray(), atol=2e-5)


@pytest.mark.parametrize("name", ["cap and ramp", "allowed, reference and +inf", "further indexes, groups and windows"])
@pytest.mark.parametrize("strength", [{"epsilon": 0}, {"epsilon": 1e-6}, {"epsilon": 1e3}, {"kl_budget": 1.5}], ids=str)
def test_other_strengths(name, strength):
    chain, listed = declared(name, **strength)
    solution = chain.solve()
    assert solution.value == pytest.approx(listed.solve().value, rel=1e-7)
    assert mc.verify(chain, solution).ok


def test_the_conic_method_with_a_budget():
    chain, listed = declared("allowed, reference and +inf", kl_budget=1.5)
    assert chain.solve("conic").value == pytest.approx(listed.solve().value, rel=1e-6)


def test_gradient_method_and_cvxpy():
    chain, listed = declared("cap and ramp", epsilon=0.5)
    value = listed.solve().value
    assert chain.solve("gradient").value == pytest.approx(value, abs=1e-5)
    assert chain.to_cvxpy().solve(cp.CLARABEL) == pytest.approx(value, abs=1e-5)


def test_parameters_start_warm():
    cap = mc.Parameter("cap", 5.0)
    chain, listed = (s.problem(cost=tracking(s), constraints={"cap": load(s) <= cap}, epsilon=0.3) for s in sides())
    cold = chain.solve()
    cap.value = 4.99
    warm = chain.solve()
    assert warm.stats.warm_started
    assert warm.stats.iterations < cold.stats.iterations
    np.testing.assert_allclose(warm.duals["cap"], listed.solve().duals["cap"], atol=1e-7)


def test_sensitivity_matches_differences():
    cap, s = mc.Parameter("cap", 5.0), TWINS.chain
    problem = s.problem(cost=tracking(s), constraints={"cap": load(s) <= cap}, epsilon=0.3)
    low, high = (problem.solve(parameters={cap: 5 + step}).evaluate(mc.E(s.level)) for step in (-1e-3, 1e-3))
    np.testing.assert_allclose(mc.sensitivity(problem.solve(), cap, mc.E(s.level)), (high - low) / 2e-3, atol=1e-4)


def test_infeasibility_is_explained_alike():
    def problem(s):
        limits = {"low": mc.E(s.on.sum(s.t)) <= 1, "idle": mc.E(s.level) <= 3, "high": load(s) >= 8}
        return s.problem(cost=tracking(s), constraints=limits, epsilon=0.3)

    errors = []
    for side, method in ((TWINS.listed, "dual"), (TWINS.chain, "dual"), (TWINS.chain, "conic")):
        with pytest.raises(mc.InfeasibleError) as caught:
            problem(side).solve(method)
        errors.append(caught.value)
    assert all(set(error.conflict) == {"low", "high"} for error in errors)
    assert mc.verify(problem(TWINS.chain)).status == "infeasible"
    ours, theirs = (problem(side).tightest_bound("low") for side in sides())
    assert ours == pytest.approx(theirs, rel=1e-6)


@pytest.mark.parametrize("method", ["dual", "conic"])
def test_any_moment_can_be_evaluated(method):
    """These read columns on which rows that share their work differ."""
    ours, theirs = (
        s.problem(cost=s.level.sum(s.t), constraints={"on": mc.E(s.on) >= 0.5}, epsilon=0.5).solve(method)
        for s in sides()
    )
    for moment in [
        lambda s: mc.E(tracking(s), by="zone"),
        lambda s: load(s).diff(s.t) + 1,
        lambda s: mc.E(s.x.first * s.level**K + 1e9),
        lambda s: mc.total(s.x.power),
    ]:
        np.testing.assert_allclose(
            ours.evaluate(moment(TWINS.chain)), theirs.evaluate(moment(TWINS.listed)), 1e-15, 1e-5
        )


def test_the_policy_of_new_rows():
    new = {"first": [3, 0, 1], "power": [1.5, 1.0, 1.5], "path": [[3, 3, 0, 0], [1, 0, 1, 0], [3, 3, 0, 0]]}
    ours, listed = declared("cap and ramp", epsilon=0.3)
    prices = (theirs := listed.solve()).duals
    ramp = -np.diff(prices["ramp"], prepend=0, append=0)
    price = (prices["cap"].to_numpy() + ramp) * TWINS.weights.sum()
    expected = []
    for first, power, path in zip(*new.values(), strict=True):
        cost = ((TWINS.paths - path) ** 2 + power * (TWINS.paths % 2) * price).sum(axis=1)
        weights = TWINS.law(TWINS.transition, first) * np.exp(-cost / theirs.epsilon)
        expected.append(weights / weights.sum())
    policy = ours.solve().policy(new)
    np.testing.assert_allclose(TWINS.kernel(policy, new["first"]), expected, atol=1e-6)
    assert policy.groups.tolist() == [0, 1, 0]
