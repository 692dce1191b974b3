import numpy as np
import pytest
from scipy import optimize, sparse

from mcot_cvx.dual import quadratic
from mcot_cvx.dual.hessian import Hessian
from mcot_cvx.dual.hessians.dense import DenseCovariance


@pytest.mark.parametrize("swaps", [12, 1], ids=["swapping", "interior"])
@pytest.mark.parametrize(("seed", "density"), list(enumerate([0.3, 1.0] * 4)))
def test_against_bounded_least_squares(monkeypatch, seed, density, swaps):
    monkeypatch.setattr(quadratic, "_MOST_SWAPS", swaps)
    rng = np.random.default_rng(seed)
    rows, root = sparse.random_array((20, 8), density=density, rng=rng).tocsr(), rng.normal(size=(8, 8))
    hessian = Hessian(DenseCovariance(rows, root @ root.T), np.full(20, 1e-2))
    whole = (rows @ root) @ (rows @ root).T + 1e-2 * np.eye(20)
    np.testing.assert_allclose(hessian.dense(), whole, atol=1e-12)
    np.testing.assert_allclose(hessian.covariance.diagonal + 1e-2, np.diag(whole))

    gradient, lower, upper = rng.normal(size=20), rng.choice([-np.inf, -1], 20), rng.choice([np.inf, 0.5], 20)
    step, factor = quadratic.box_minimum(hessian, gradient, lower, upper), np.linalg.cholesky(whole)
    best = optimize.lsq_linear(factor.T, -np.linalg.solve(factor, gradient), (lower, upper), method="bvls").x
    assert ((lower <= step) & (step <= upper)).all()
    found, least = (d @ (gradient + whole @ d / 2) for d in (step, best))
    assert found == pytest.approx(least, rel=1e-5)
