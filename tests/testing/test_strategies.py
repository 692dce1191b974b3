import numpy as np
import pytest
from hypothesis import find, given, settings

import mcot_cvx as mc
from mcot_cvx.certificate.lagrangian import Lagrangian
from mcot_cvx.model.moment_values import means_in
from mcot_cvx.spaces.table.lowering.terms import terms_of
from mcot_cvx.testing import FEATURES, cases, problems
from mcot_cvx.testing.forms import random_choice, random_source
from mcot_cvx.verification.verifier import statement_of


@settings(max_examples=30)
@given(cases())
def test_the_witness_is_a_feasible_plan(case):
    at_witness = Lagrangian(statement_of(case.problem), case.scene()[3].plan, {}, 0.0)
    assert at_witness.sums.marginal_error < 1e-14
    assert at_witness.sums.stray_mass == 0
    for moments in at_witness.moments:
        assert moments.entry.price < np.inf or moments.error(np.maximum(moments.distance, 0), 1e-9).most <= 1e-9


def test_the_features_reach_every_operator_of_lowering():
    rng = np.random.default_rng(0)
    x, y = mc.Source(random_source(rng, 4)), mc.Choice(random_choice(rng, 5))
    for kind in ("choice", "product", "one-hot", "window", "general"):
        means = means_in(*(feature(x, y, None) for feature in FEATURES[kind]))
        assert kind in {term.kind for mean in means for term in terms_of(mean)}


def test_the_problems_have_constraints_that_bind():
    def binds(problem):
        return problem.solve().value > problem.replace(constraints={}).solve().value + 1e-2 * problem.epsilon

    assert binds(find(problems(forms=["<="]), binds, settings=settings(max_examples=10, phases=["generate"])))


def test_an_unknown_kind_is_named():
    with pytest.raises(mc.ModelError, match="Did you mean 'window'"):
        find(cases(features=["windw"]), bool)
