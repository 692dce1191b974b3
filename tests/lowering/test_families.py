"""A stack of like moments is lowered as one family, and means what its members do."""

import tracemalloc

import numpy as np
import pytest

import mcot_cvx as mc

SIZE = 12
NAMES = [f"site {k}" for k in range(SIZE)]
T = mc.Index("t", [1.0, 2.0])
MEMBERS = {
    "numbers": lambda x, y, k: mc.E(y.j == k),
    "labels": lambda x, y, k: mc.total(x.p * (y.name == NAMES[k])),
    "float32": lambda x, y, k: mc.E(y.narrow <= k / SIZE),
    "repeated constants": lambda x, y, k: mc.E(y.j == k // 2),
    "whole and fractional powers": lambda x, y, k: mc.E((y.p + x.p) ** (k // 2 if k % 2 else -0.1 * k)),
    "where": lambda x, y, k: mc.E(mc.where(y.j > k, x.p, -k)),
    "an index after the constant": lambda x, y, k: mc.E(np.cos(k * y.p + T * x.p)),
    "groups": lambda x, y, k: mc.E(y.j == k, by=x.team),
    "unlike operations": lambda x, y, k: mc.E(y.j == k if k % 2 else y.j <= k),
    "means and totals": lambda x, y, k: (mc.E if k % 2 else mc.total)(y.j == k),
    "no difference": lambda x, y, k: mc.E(y.p),
}


def tables():
    rng = np.random.default_rng(0)
    x = mc.Source({"p": rng.random(9), "team": np.arange(9) % 3}, weights=rng.random(9) + 0.5)
    grid = np.arange(SIZE) / SIZE
    return x, mc.Choice({"p": grid + 0.1, "narrow": grid.astype(np.float32), "j": np.arange(SIZE), "name": NAMES})


@pytest.mark.parametrize("member", MEMBERS.values(), ids=MEMBERS)
def test_a_stack_solves_as_its_members_do(member):
    x, y = tables()
    members = [member(x, y, k) for k in range(SIZE)]
    stack = mc.stack(members)
    other = mc.Problem(x, y, cost=(1 - x.p - y.p) ** 2 + y.p, epsilon=0.3).solve()
    bounds = [other.evaluate(each) + 1e-3 for each in members]
    apart = {f"member {k}": members[k] <= bounds[k] for k in range(SIZE)}
    together = {"all": stack <= np.stack([np.asarray(each) for each in bounds], axis=-1)}
    wanted, found = (
        mc.Problem(x, y, cost=(x.p - y.p) ** 2, constraints=each, epsilon=0.3).solve() for each in (apart, together)
    )
    assert found.value == pytest.approx(wanted.value, abs=1e-7)
    values = np.stack([np.ravel(wanted.evaluate(each)) for each in members], axis=-1)
    np.testing.assert_allclose(np.ravel(found.evaluate(stack)), values.ravel(), rtol=1e-4, atol=1e-5)


def test_a_stack_of_indicators_holds_no_number_for_each_choice_and_member():
    size = 200
    x, y = mc.Source({"p": [0]}), mc.Choice({"j": np.arange(50_000) % size})
    shares = mc.stack([mc.E(y.j == k) for k in range(size)])
    problem = mc.Problem(x, y, cost=0, constraints={"shares": shares <= 1}, epsilon=1)
    problem.replace(cost=y.j / size).solve()  # so that nothing is imported or compiled below
    tracemalloc.start()
    problem.solve()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * size * 50_000 / 4
