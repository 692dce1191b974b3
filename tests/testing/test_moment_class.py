import functools
import importlib.util
import runpy

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import mcot_cvx as mc
from mcot_cvx import testing
from mcot_cvx.testing import check_moment_class

LEVELS = mc.Index("level", [0.25, 0.5, 0.75])


def tail_cap(x, y, bound=1e-3):
    return mc.E(np.maximum(y.p - LEVELS, 0)) <= bound


def test_every_property_on_a_class_whose_bound_would_be_infeasible():
    tally = check_moment_class(functools.partial(tail_cap, bound=-5), max_examples=3)
    assert tally.examples == 3
    assert tally.binding > 0


def test_a_loose_bound_is_moved_in_until_it_binds():
    assert check_moment_class(lambda x, y: mc.E(y.p) <= 99, properties=["weak_duality"]).binding > 0
    assert check_moment_class(lambda x, y: mc.E(x.p) <= 99, properties=["weak_duality"]).binding == 0


def test_own_columns_several_constraints_and_a_witness():
    def martingale(x, y, witness):
        mean = mc.E(y.price)
        return [mc.E(y.price - x.price, by=x.price) == 0, abs(mean - witness.evaluate(mean)) <= 0.1]

    check_moment_class(
        martingale,
        source=pd.DataFrame({"price": [90.0, 100.0, 110.0]}, index=list("abc")),
        choice=lambda rng: {"price": np.sort(rng.uniform(70, 130, 9))},
        cost=lambda x, y: abs(y.price - x.price) / 10,
        allowed=lambda x, y: abs(y.price - x.price) < 35,
        max_examples=2,
    )


def test_convex_terms_and_penalties():
    def both(x, y):
        ball = mc.Convex(mc.E(y.pos), lambda m: [cp.norm(m - 9) <= 0.1])
        return {"ball": ball, "track": mc.Penalty(mc.E(y.p), lambda m: cp.square(m - 0.2))}

    assert check_moment_class(both, properties=["no_duality_gap", "order", "units"], max_examples=2).binding == 2


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda x, y: mc.E(y.p) == y.p.values[0], "order"),
        (lambda x, y: mc.total(y.p) == 0.4 * len(x), "splitting"),
    ],
    ids=["a bound read by position", "a bound that counts rows"],
)
def test_a_faulty_class_is_caught(build, name):
    with pytest.raises(AssertionError) as caught:
        check_moment_class(build, properties=[name], max_examples=20)
    assert any(repr(name) in note for note in caught.value.__notes__)


def test_a_class_whose_function_is_not_pointwise_is_refused():
    with pytest.raises(mc.ModelError, match="point by point"):
        check_moment_class(lambda x, y: mc.E(mc.apply(lambda p: p / p.max(), y.p * x.p)) <= 0.1, max_examples=20)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"build": 3}, "takes a function"),
        ({"build": lambda x, y: mc.E(y.p)}, "must return a constraint"),
        ({"build": tail_cap, "properties": ["unit"]}, "Did you mean 'units'"),
        ({"build": tail_cap, "choice": {"q": [1, 2]}}, "no column 'p'"),
        ({"build": lambda x, y: mc.Convex(mc.E(y.p), lambda m: [m <= 0, m >= 1])}, "No moments at all"),
    ],
)
def test_misuse(arguments, message):
    with pytest.raises(mc.ModelError, match=message):
        check_moment_class(**arguments)


def test_without_hypothesis_the_error_names_the_extra(monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(ImportError, match="`testing` extra"):
        runpy.run_path(testing.__file__)
