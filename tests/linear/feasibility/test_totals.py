import numpy as np
import pytest

import mcot_cvx as mc
from tests.linear.feasibility.common import failure

x = mc.Source({"i": np.arange(6), "site": list("aabbcc")})
y, j = mc.Choice({"j": np.arange(3)}), mc.Index("j", np.arange(3))
shares, grouped = mc.E(y.j == j), mc.E(y.j == j, by="site")
LOW, HIGH, EVEN = np.array([0.3333, 0.3333, 0.3332]), np.array([0.3334, 0.3334, 0.3334]), np.full(3, 1 / 3)


def message(constraints):
    return str(failure(mc.Problem(x, y, cost=(x.i / 3 - y.j) ** 2, constraints=constraints, epsilon=0.1)))


@pytest.mark.parametrize(
    ("constraint", "words"),
    [
        (shares == LOW, "'m' sum to 0.9998, but under every plan those moments sum to 1."),
        (shares == HIGH, "'m' sum to 1.0002, but under every plan those moments sum to 1."),
        (shares == [0.5001, 0.5001, 0], "sum to 1.0002,"),
        (shares == [50, 30, 20], "sum to 100,"),
        (shares == EVEN * (1 - 3e-7), "sum to 0.9999997,"),
        (shares <= LOW, "sum to 0.9998,"),
        (shares >= HIGH, "sum to 1.0002,"),
        (mc.total(y.j == j) <= [2, 2, 1], "sum to 5, but under every plan those moments sum to 6."),
        (shares.sel(j=[0, 1]) == [0.6, 0.5], "sum to 1.1, but under every plan those moments sum to at most 1."),
        (grouped == np.array([EVEN, LOW, EVEN]), "'m' at site='b' sum to 0.9998,"),
        (grouped == np.array([EVEN, EVEN, HIGH]), "'m' at site='c' sum to 1.0002,"),
    ],
    ids=str,
)
def test_a_sum_that_no_plan_gives_is_named(constraint, words):
    assert words in message({"m": constraint})


def test_shares_declared_one_by_one():
    constraints = {name: mc.E(y.j == number) == LOW[number] for number, name in enumerate("pqr")}
    assert "'p', 'q' and 'r' sum to 0.9998," in message(constraints)


@pytest.mark.parametrize(
    "constraints",
    [{"low": mc.E(y.j) >= 1.5, "high": mc.E(y.j) <= 0.5}, {"m": shares == EVEN, "mean": mc.E(y.j) <= 0.5}],
)
def test_no_sum_is_named_where_none_is_at_fault(constraints):
    assert "sum to" not in message(constraints)
