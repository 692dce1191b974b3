import numpy as np
import pytest
from scipy.linalg import sqrtm

import mcot_cvx as mc

KNOWN = [1, 0], [[1, 0.3], [0.3, 0.5]], [0.3, -0.2], [[0.8, 0.2], [0.2, 0.6]]


def test_the_known_value():
    assert mc.gaussian_closed_form(*KNOWN, epsilon=0.5).value == pytest.approx(1.1003107251, abs=1e-10)


@pytest.mark.parametrize("epsilon", [0, 1e-9, 0.5, 1e9])
@pytest.mark.parametrize("rank", [0, 1, 4])
def test_the_kernel_has_the_pinned_moments_for_any_source(rank, epsilon):
    rng = np.random.default_rng(rank)
    root_x, root_y, (mean_x, mean_y) = rng.normal(size=(4, rank)), rng.normal(size=(4, 6)), rng.normal(size=(2, 4))
    cov_x, cov_y = root_x @ root_x.T, root_y @ root_y.T
    exact = mc.gaussian_closed_form(mean_x, cov_x, mean_y, cov_y, epsilon=epsilon)
    np.testing.assert_allclose(exact.kernel_mean(mean_x), mean_y, atol=1e-4 if epsilon == 1e-9 else 1e-12)
    spread = exact.gain @ root_x
    np.testing.assert_allclose(spread @ spread.T + exact.kernel_cov, cov_y, atol=1e-4 if epsilon == 1e-9 else 1e-11)


def test_the_multipliers_give_the_papers_kernel_with_their_signs_turned():
    exact, x = mc.gaussian_closed_form(*KNOWN, epsilon=0.5), np.array([0.7, -2.0])
    cov = np.linalg.inv(np.eye(2) + (np.eye(2) + 2 * exact.second_moment_multiplier) / 0.5)
    np.testing.assert_allclose(exact.kernel_cov, cov)
    np.testing.assert_allclose(exact.kernel_mean(x), cov @ (x - exact.mean_multiplier) / 0.5)


def test_epsilon_zero_is_bures_wasserstein():
    mean_x, cov_x, mean_y, cov_y = map(np.array, KNOWN)
    distance = np.sum((mean_x - mean_y) ** 2) + np.trace(cov_x + cov_y - 2 * sqrtm(cov_x @ cov_y))
    exact = mc.gaussian_closed_form(*KNOWN, epsilon=0)
    assert (exact.value, exact.kl) == (pytest.approx(distance / 2), np.inf)
    assert not exact.kernel_cov.any()


def test_one_dimension_and_degenerate_ends():
    assert mc.gaussian_closed_form(0, 4, 3, 1, epsilon=0).value == pytest.approx((9 + 1) / 2)
    np.testing.assert_allclose(mc.gaussian_closed_form(0, 4, 3, 1, epsilon=0).kernel_mean([0, 2]), [3, 4])
    from_a_point = mc.gaussian_closed_form(2, 0, 0, 1, epsilon=0.3)
    assert (from_a_point.value, from_a_point.kl) == pytest.approx((2.5, 0))
    to_a_point = mc.gaussian_closed_form(0, 1, 2, 0, epsilon=0)
    assert to_a_point.value == pytest.approx(2.5)
    with pytest.raises(mc.ModelError, match="No finite multipliers"):
        _ = to_a_point.mean_multiplier


@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        (0, [1, 2, 3], "mean_x has 3 dimensions"),
        (0, [[1, 2]], "number or a vector"),
        (1, [[1, 0.3], [0.2, 1]], "cov_x is not symmetric"),
        (1, [[1, 2], [2, 1]], "negative eigenvalue -1"),
        (1, [1, 1], "2 × 2 matrix"),
        (2, [0, np.nan], "mean_y must be finite"),
        (2, ["a", "b"], "must hold numbers"),
        (2, [1e200, 0], "too large"),
        (3, [[1, 1], [1, 1]], "cov_y is singular"),
        (4, -1, "epsilon must be"),
    ],
)
def test_bad_input(place, value, message):
    *arguments, epsilon = (value if i == place else given for i, given in enumerate([*KNOWN, 0.5]))
    with pytest.raises(mc.ModelError, match=message):
        mc.gaussian_closed_form(*arguments, epsilon=epsilon)
