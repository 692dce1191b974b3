import numpy as np
import pytest
from scipy import optimize, sparse

from mcot_cvx.dual import quadratic
from mcot_cvx.dual.curvature import Curvature, RowCovariance


@pytest.mark.parametrize("swaps", [12, 1], ids=["swapping", "interior"])
@pytest.mark.parametrize(("seed", "density"), list(enumerate([0.3, 1.0] * 4)))
def test_against_bounded_least_squares(monkeypatch, seed, density, swaps):
    monkeypatch.setattr(quadratic, "_MOST_SWAPS", swaps)
    rng = np.random.default_rng(seed)
    rows, root = sparse.random_array((20, 8), density=density, rng=rng).tocsr(), rng.normal(size=(8, 8))
    curvature = Curvature(RowCovariance(rows, root @ root.T), np.full(20, 1e-2))
    whole = (rows @ root) @ (rows @ root).T + 1e-2 * np.eye(20)
    np.testing.assert_allclose(curvature.part(np.arange(20)), whole, atol=1e-12)
    np.testing.assert_allclose(curvature.covariance.diagonal + 1e-2, np.diag(whole))

    gradient, lowest, highest = rng.normal(size=20), rng.choice([-np.inf, -1], 20), rng.choice([np.inf, 0.5], 20)
    step, factor = quadratic.box_minimum(curvature, gradient, lowest, highest), np.linalg.cholesky(whole)
    best = optimize.lsq_linear(factor.T, -np.linalg.solve(factor, gradient), (lowest, highest), method="bvls").x
    assert ((lowest <= step) & (step <= highest)).all()
    found, least = (d @ (gradient + whole @ d / 2) for d in (step, best))
    assert found == pytest.approx(least, rel=1e-5)
