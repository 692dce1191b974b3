"""The paper's claims on random declarations."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import mcot_cvx as mc
from mcot_cvx.testing import FEATURES, FORMS, LINEAR_FORMS, PROPERTIES, cases
from tests.properties.families import check_family


def examples(count):
    return settings(max_examples=count, phases=[Phase.generate])


@pytest.mark.parametrize("feature", FEATURES)
@examples(6)
@given(data=st.data())
def test_no_gap_and_no_disagreement_for_each_kind_of_feature(feature, data):
    PROPERTIES["no_duality_gap"](data.draw(cases(features=[feature])))


def test_linear_constraints():
    check_family(cases(), examples=40, each=3)


def test_convex_sets_and_penalties():
    check_family(cases(forms=[form for form in FORMS if form not in LINEAR_FORMS], max_terms=2), examples=27, each=1)


@pytest.mark.parametrize("distance", [1e-1, 1e-2, 1e-3])
def test_the_solvers_own_newton_step_squares_the_error(distance):
    x, y = mc.Source({"p": np.linspace(0, 1, 20)}), mc.Choice({"p": np.linspace(0, 1, 30)})
    target = mc.Parameter("target", [0.4, 0.2])
    pinned = mc.E(y.p ** mc.Index("k", [1, 2])) == target
    problem = mc.Problem(x, y, cost=(x.p - y.p) ** 2, constraints={"pinned": pinned}, epsilon=0.5)
    optimum, nearby = (problem.solve(tol=1e-13, parameters={"target": [0.4, 0.2 + d / 10]}) for d in (0, distance))
    with pytest.raises(mc.NotConvergedError) as stopped:
        problem.solve(tol=1e-14, warm_start=nearby, max_iter=1)
    before, after = (
        np.linalg.norm(solution.duals["pinned"] - optimum.duals["pinned"])
        for solution in (nearby, stopped.value.solution)
    )
    assert 0 < after <= before**2
