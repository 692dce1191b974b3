import numpy as np
import pytest
from hypothesis import given, settings

from mcot_cvx.certificate.moments import coefficients_of
from mcot_cvx.certificate.sums import key_of
from mcot_cvx.model.labels import shape_of
from mcot_cvx.model.moment_values import constant_term, means_in, moment_value
from mcot_cvx.problem import declaration_of
from mcot_cvx.testing import cases


@settings(max_examples=40)
@given(cases(forms=["==", "abs"]))
def test_coefficients_are_the_adjoint_of_the_moment_trees(case):
    rng, entries = np.random.default_rng(case.seed), declaration_of(case.problem).requirements
    means = means_in(*(side for entry in entries for side in entry.sides))
    leaves = {key_of(mean): case.unit * rng.normal(size=shape_of(mean.indexes)) for mean in means}
    multipliers = {entry.name: rng.normal(size=(len(entry.sides), *shape_of(entry.indexes))) for entry in entries}
    forwards = sum(
        np.sum(weight * (moment_value(side, lambda mean: leaves[key_of(mean)], {}) - constant_term(side, {})))
        for entry in entries
        for side, weight in zip(entry.sides, multipliers[entry.name], strict=True)
    )
    backwards = sum(np.sum(weight * leaves[key]) for key, weight in coefficients_of(entries, multipliers).items())
    assert backwards == pytest.approx(forwards, abs=1e-9 * case.unit)
