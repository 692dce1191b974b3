import numpy as np
import pytest
from scipy import optimize, sparse

from mcot_cvx.dual import quadratic


@pytest.mark.parametrize("swaps", [12, 0], ids=["swapping", "interior"])
@pytest.mark.parametrize(("seed", "few"), list(enumerate([400, 0] * 4)))
def test_against_bounded_least_squares(monkeypatch, seed, few, swaps):
    monkeypatch.setattr(quadratic, "_FEW", few)
    monkeypatch.setattr(quadratic, "_MOST_SWAPS", swaps)
    rng = np.random.default_rng(seed)
    rows, root = sparse.random_array((20, 8), density=0.15 * (1 + seed // 4), rng=rng).tocsr(), rng.normal(size=(8, 8))
    curvature = quadratic.Curvature(quadratic.RowCovariance(rows, root @ root.T), np.full(20, 1e-2))
    gradient, lowest, highest = rng.normal(size=20), rng.choice([-np.inf, -1], 20), rng.choice([np.inf, 0.5], 20)
    step = quadratic.box_minimum(curvature, gradient, lowest, highest)

    factor = np.linalg.cholesky(curvature.part(np.arange(20)))
    best = optimize.lsq_linear(factor.T, -np.linalg.solve(factor, gradient), (lowest, highest), method="bvls").x
    assert ((lowest <= step) & (step <= highest)).all()
    found, least = (d @ (gradient + curvature.times(d) / 2) for d in (step, best))
    assert found == pytest.approx(least, rel=1e-5)
