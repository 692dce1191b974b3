import numpy as np
import pytest
from scipy import optimize, sparse

from mcot_cvx.dual.hessian import DenseCovariance, Hessian
from mcot_cvx.dual.products import ProductCovariance
from mcot_cvx.dual.quadratic import box_minimum


def bounded_least_squares(whole, gradient, lower, upper):
    factor = np.linalg.cholesky(whole)
    return optimize.lsq_linear(factor.T, -np.linalg.solve(factor, gradient), (lower, upper), method="bvls").x


# With far more rows than features and little damping the swaps cycle, and the interior-point method finishes.
@pytest.mark.parametrize("damping", [1.0, 1e-2])
@pytest.mark.parametrize(("seed", "density"), list(enumerate([0.3, 1.0] * 4)))
def test_against_bounded_least_squares(seed, density, damping):
    rng = np.random.default_rng(seed)
    rows, root = sparse.random_array((20, 8), density=density, rng=rng).tocsr(), rng.normal(size=(8, 8))
    hessian = Hessian(DenseCovariance(rows, root @ root.T), np.full(20, damping))
    whole = (rows @ root) @ (rows @ root).T + damping * np.eye(20)
    np.testing.assert_allclose(hessian.dense(), whole, atol=1e-12)
    np.testing.assert_allclose(hessian.diagonal, np.diag(whole))

    gradient, lower, upper = rng.normal(size=20), rng.choice([-np.inf, -1], 20), rng.choice([np.inf, 0.5], 20)
    step, best = box_minimum(hessian, gradient, lower, upper), bounded_least_squares(whole, gradient, lower, upper)
    assert ((lower <= step) & (step <= upper)).all()
    found, least = (d @ (gradient + whole @ d / 2) for d in (step, best))
    assert found == pytest.approx(least, rel=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_by_conjugate_gradients(seed):
    rng = np.random.default_rng(seed)
    root, gradient = rng.normal(size=(150, 100)), rng.normal(size=100)
    whole, lower, upper = root.T @ root / 100, rng.choice([-np.inf, -0.2, 0], 100), rng.choice([np.inf, 0.3], 100)
    covariance = ProductCovariance(sparse.eye_array(100, format="csr"), whole.dot, whole.diagonal())
    covariance.accuracy = 1e-6
    step = box_minimum(Hessian(covariance, np.full(100, 1e-12)), gradient, lower, upper)
    np.testing.assert_allclose(step, bounded_least_squares(whole, gradient, lower, upper), atol=1e-4)
