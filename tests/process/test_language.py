"""A Process under every method and every kind of term."""

import cvxpy as cp
import numpy as np
import pytest

import mcot_cvx as mc
from tests.process.stock import matrices, problem, shops
from tests.process.test_solving import KNOWN, limited


@pytest.mark.parametrize(("most", "epsilon"), KNOWN)
def test_both_compilers_give_the_known_answers(most, epsilon):
    report = mc.verify(limited(most, epsilon))
    assert report.ok, report
    for solution in report.solutions.values():
        assert solution.value == pytest.approx(KNOWN[most, epsilon], rel=1e-6)
        np.testing.assert_allclose(solution.policy()[0][:, 1:].sum(axis=2), 1)


def two_towns():
    transition = {"a": matrices(), "b": matrices((0.1, 0.3, 0.6))}
    return shops({"first": [1, 4, 2], "town": list("aab")}, 4, transition=transition, by="town")


TERMS = {
    "by": lambda x, y: {"constraints": {"c": mc.E(y.order, by=x.town) <= 0.8}},
    "convex": lambda x, y: {"constraints": {"c": mc.Convex(mc.E(y.order), lambda m: [cp.norm(m) <= 1.5])}},
    "penalty": lambda x, y: {"penalties": {"p": mc.Penalty(mc.E(y.order), lambda m: 3 * cp.norm(cp.diff(m), 1))}},
    "soft": lambda x, y: {"constraints": {"c": mc.Soft(mc.E(y.order) <= 0.3, 2.0)}},
}


@pytest.mark.parametrize("strength", [{"epsilon": 0.3}, {"epsilon": 0}, {"kl_budget": 1.0}], ids=str)
@pytest.mark.parametrize("name", TERMS)
def test_terms_bind_and_verify(name, strength):
    x, y, t = two_towns()
    free = problem(x, y, t).replace(**strength)
    report = mc.verify(free.replace(**TERMS[name](x, y)))
    assert report.ok, report
    assert all(solution.value > free.solve().value + 0.01 for solution in report.solutions.values())


@pytest.mark.parametrize("epsilon", [0.3, 0])
def test_what_only_luck_could_meet_is_explained(epsilon):
    x, y, t = shops({"first": [2]}, 3)
    constraints = {"orders": mc.E(y.order) <= 0.5, "stock": mc.E(mc.after(y.level)).sel(t=0) >= 1.7}
    with pytest.raises(mc.InfeasibleError) as caught:
        problem(x, y, t, constraints=constraints | {"idle": mc.E(y.level) <= 9}, epsilon=epsilon).solve()
    assert set(caught.value.conflict) == {"orders", "stock"}
    assert problem(x, y, t, constraints=constraints).tightest_bound("orders") == pytest.approx(0.7)


def test_sensitivities_and_sweeps_in_a_bound_and_a_price():
    (x, y, t), cap, price = two_towns(), mc.Parameter("cap", 1.3), mc.Parameter("price", 0.5)
    cost = ((y.level - 3) ** 2 + price * y.order).sum(t)
    subject, stock = (
        problem(x, y, t, cost=cost, constraints={"c": mc.E(y.order) <= cap}),
        mc.E((y.level * y.order).sum(t)),
    )
    solution = subject.solve()
    for parameter in (cap, price):
        down, up = (subject.solve(parameters={parameter: parameter.value + step}, tol=1e-11) for step in (-1e-4, 1e-4))
        assert mc.sensitivity(solution, parameter) == pytest.approx((up.value - down.value) / 2e-4, rel=1e-5)
        rate = (up.evaluate(stock) - down.evaluate(stock)) / 2e-4
        assert mc.sensitivity(solution, parameter, stock) == pytest.approx(rate, rel=1e-4)
    assert mc.sweep(subject, cap, [1.3, 1.0])["value"].iloc[0] == pytest.approx(solution.value)


def test_new_rows_get_a_policy_at_epsilon_zero():
    solution = limited(0.8, 0).solve()
    np.testing.assert_allclose(solution.policy({"first": [0]})[0].sum(axis=2), 1)
