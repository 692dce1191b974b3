import numpy as np
import pytest

import mcot_cvx as mc
from tests.linear.feasibility.arrays import Case


@pytest.fixture(params=["from the dual", "on all cells"])
def route(request, monkeypatch):
    if request.param == "from the dual":
        monkeypatch.setattr("mcot_cvx.linear.exact.start.FEW_CELLS", 0)
        monkeypatch.setattr("mcot_cvx.linear.exact.start.FEW_CELLS", 0)


@pytest.mark.parametrize("seed", range(16))
def test_random_problems(seed, route):
    case = Case.drawn(seed)
    if case.least_slack() < 1e-9:
        _check_tightest_bounds(case)
        return
    with pytest.raises(mc.InfeasibleError) as caught:
        case.problem().solve()
    error = caught.value
    assert case.only(error.conflict).least_slack() > 1e-9
    assert all(case.only(error.conflict - {name}).least_slack() < 1e-8 for name in error.conflict)
    assert set(error.certificate) == error.conflict
    assert case.shortfall(error.certificate) > 0

    amounts = {name: np.asarray(amount) / case.limits[name].unit for name, amount in error.relaxation.items()}
    assert case.least_slack(loosened=amounts) < 1e-9
    assert case.problem(error.relaxation).solve().violation <= 1e-8
    for name in amounts:
        others = {other: amount.max() for other, amount in amounts.items() if other != name}
        assert case.least_slack([name], others) == pytest.approx(amounts[name].max(), abs=1e-6)
    if case.only(set(case.limits) - error.conflict).least_slack() < 1e-9:
        assert set(amounts) == error.conflict


def _check_tightest_bounds(case):
    problem = case.problem()
    problem.solve()
    for name, limit in case.limits.items():
        if limit.relation != "==":
            shifts = (np.asarray(problem.tightest_bound(name)) / limit.unit - limit.bound) * (-1) ** (
                limit.relation == ">="
            )
            assert shifts == pytest.approx(case.least_slack([name], lowest=None), abs=1e-7)
