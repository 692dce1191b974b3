"""Minimising member by member and by cones are independent, and must agree."""

import cvxpy as cp
import numpy as np
import pytest

from mcot_cvx.certificate.cones import MomentProgramme
from mcot_cvx.certificate.separable import SeparablePenalty

TARGET, WEIGHTS = np.linspace(0.2, 0.7, 6), np.arange(1.0, 7)
SEPARABLE = {
    "divergences": lambda m: cp.sum(cp.kl_div(m, TARGET)) / 2 + cp.sum(cp.rel_entr(TARGET, m)) + 3,
    "an entropy": lambda m: -cp.sum(cp.entr(m)) + WEIGHTS @ m / 9,
    "weighted kinks": lambda m: WEIGHTS @ cp.pos(m - TARGET) + cp.norm1(m - 0.3) * 0.2,
    "a domain with a formula beyond it": lambda m: cp.sum(cp.inv_pos(m)) / 99 + cp.sum(cp.power(m, 3)),
    "a table": lambda m: cp.sum_squares(
        cp.multiply(cp.reshape(m, (2, 3), order="C") - TARGET[:3], [[1], [3]] * np.ones(3))
    ),
    "huber": lambda m: cp.sum(cp.huber(m - TARGET, 0.1)),
}
COUPLED = {
    "a norm": cp.norm,
    "the square of a sum": lambda m: cp.square(cp.sum(m)),
    "members against their mean": lambda m: cp.sum_squares(m - cp.sum(m) / 6),
    "members against each other": lambda m: cp.sum_squares(m - m[::-1]),
    "two orders": lambda m: cp.sum_squares(cp.reshape(m, (2, 3), order="C") - cp.reshape(m, (2, 3), order="F")),
    "a matrix": lambda m: cp.sum_squares(np.tri(6) @ m),
}


@pytest.mark.parametrize("name", SEPARABLE)
def test_the_conjugate_is_that_of_the_cone_programme(name):
    moments, start, ones = cp.Variable(6), np.full(6, 0.4), np.ones(6)
    penalty, multipliers = SEPARABLE[name](moments), np.random.default_rng(0).normal(size=6)
    by_member = SeparablePenalty.of(penalty, moments).minimum(start, ones, multipliers, 1.0)
    by_cones = MomentProgramme(penalty, [], moments).minimum(start, ones, ones, multipliers, 1.0)
    np.testing.assert_allclose([by_member.lower, by_member.upper, by_cones.lower], by_cones.upper, atol=1e-8, rtol=0)


def test_a_point_just_outside_a_ball_is_found_to_be_that_near():
    for point in np.random.default_rng(0).random((20, 6)):
        ball = MomentProgramme(
            cp.Constant(0), [cp.norm(moments := cp.Variable(6)) <= np.linalg.norm(point) - 1e-11], moments
        )
        assert ball.distance(point, np.ones(6)).upper < 2e-8


@pytest.mark.parametrize("name", COUPLED)
def test_what_ties_members_together_is_left_to_the_cones(name):
    assert SeparablePenalty.of(COUPLED[name](moments := cp.Variable(6)), moments) is None
