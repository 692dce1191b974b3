"""The closed form, the bound on small epsilon and both compilers check one another."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy.linalg import sqrtm

import mcot_cvx as mc
from validation.gaussian_grids import GaussianOnGrid, gaussian_source

seeds = st.integers(0, 2**32 - 1)


def covariance(rng, size):
    axes = np.linalg.qr(rng.normal(size=(size, size)))[0]
    return axes * rng.uniform(0.5, 1, size) @ axes.T


SOURCES = {
    "Gaussian": lambda rng, size: gaussian_source(rng.uniform(-1, 1, size), covariance(rng, size), 5 - size),
    "skewed": lambda rng, size: (rng.exponential(0.5, (5, size)).clip(max=2), rng.uniform(0.2, 1, 5)),
    "on a line": lambda rng, size: (np.outer([-1, 0.2, 1], rng.uniform(-1, 1, size)), np.ones(3)),
    "one point": lambda rng, size: (rng.uniform(-1, 1, (1, size)), np.ones(1)),
}


@pytest.mark.parametrize("size", [1, 2])
@pytest.mark.parametrize("source", SOURCES)
@settings(max_examples=2, phases=[Phase.generate])
@given(seed=seeds, epsilon=st.floats(0.7, 3))
def test_both_compilers_find_the_closed_form(source, size, seed, epsilon):
    rng = np.random.default_rng(seed)
    target = rng.uniform(-0.3, 0.3, size), covariance(rng, size)
    example = GaussianOnGrid(*SOURCES[source](rng, size), *target, np.linspace(-6, 6, 25))
    for method, accuracy in (("dual", 1e-5), ("conic", 1e-4)):
        errors = example.errors(example.problem(epsilon).solve(method))
        assert errors.pop("value") < 1e-6
        assert max(errors.values()) < accuracy, errors


@settings(max_examples=30)
@given(seed=seeds, size=st.integers(1, 5))
def test_the_value_falls_to_the_bures_wasserstein_cost(seed, size):
    rng = np.random.default_rng(seed)
    moments = rng.normal(size=size), covariance(rng, size), rng.normal(size=size), covariance(rng, size)
    mean_x, cov_x, mean_y, cov_y = moments
    bures = (np.sum((mean_x - mean_y) ** 2) + np.trace(cov_x + cov_y - 2 * sqrtm(cov_x @ cov_y))).real / 2
    assert mc.gaussian_closed_form(*moments, epsilon=0).value == pytest.approx(bures)
    for epsilon in (1e-2, 1e-4, 1e-8):
        # The limit's plan is deterministic, so the rate has a logarithm that the bound on a grid has not.
        excess = mc.gaussian_closed_form(*moments, epsilon=epsilon).value - bures
        rest = excess / epsilon - size / 2 * np.log(1 / epsilon) - mean_y @ mean_y / 2
        assert abs(rest) < size


@settings(max_examples=3, phases=[Phase.generate])
@given(seed=seeds)
def test_the_linear_programme_on_a_grid_bounds_the_closed_form(seed):
    rng = np.random.default_rng(seed)
    source = gaussian_source(rng.uniform(-1, 1, 1), covariance(rng, 1), 5)
    example = GaussianOnGrid(*source, rng.uniform(-0.3, 0.3, 1), covariance(rng, 1), np.linspace(-6, 6, 241))
    limit = example.problem(0).solve()
    assert 0 <= limit.value - example.exact(0).value < 0.05**2
    for epsilon in (1, 0.1, 0.01):
        exact = example.exact(epsilon).value
        assert example.problem(epsilon).solve().value == pytest.approx(exact, abs=1e-6)
        assert 0 <= exact - limit.value <= epsilon * limit.kl
