"""The short cuts of the certificate give what its plain evaluation gives."""

import numpy as np
import pytest

import mcot_cvx as mc
from mcot_cvx.certificate.evaluation import AssignmentEvaluator
from mcot_cvx.problem import declaration_of
from mcot_cvx.spaces.kinds import statement_for
from mcot_cvx.spaces.table.certificate import cells

FORMS = {
    "count": lambda inside, height: inside,
    "product": lambda inside, height: -(height * inside) / 3,
    "where": lambda inside, height: mc.where(inside, height, 0),
    "and": lambda inside, height: (height > 0) & inside,
    "by member": lambda inside, height: inside / (1 + inside.indexes[0]),
    "difference": lambda inside, height: height * inside - 2 * (np.floor(height) == inside.indexes[0]),
    "window": lambda inside, height: height * mc.window(inside.indexes[0], 9 * height, 9 * height + 1.5),
}


def shortlists(members):
    rng = np.random.default_rng(0)
    x = mc.Source({"team": np.arange(60) % 3}, weights=rng.integers(0, 4, 60))
    y = mc.Choice({"k": range(4)})
    keys = rng.integers(-2, 40, (60, 4))
    keys[:10] = keys[:10, :1]  # these rows add to one member whatever they choose
    height = mc.matrix(rng.uniform(1, 3, (60, 4)) * rng.choice([-1, 0, 1, 1, 1], (60, 4)), x, y)
    return x, y, mc.matrix(keys, x, y) == mc.Index("school", range(members)), height


@pytest.mark.parametrize("is_grouped", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_the_sums_are_those_of_the_plain_evaluation(form, is_grouped):
    x, y, inside, height = shortlists(40)
    rng, found = np.random.default_rng(1), []
    multipliers, choices = {"c": rng.random((1, 3, 40) if is_grouped else (1, 40))}, rng.integers(0, 4, 60)
    feature = FORMS[form](inside, height)
    for each in (feature, np.maximum(feature, -1e9)):
        moment = mc.E(each, by=x.team) if is_grouped else mc.total(each)
        problem = mc.Problem(x, y, cost=y.k, constraints={"c": moment <= 5}, epsilon=0)
        evaluator = AssignmentEvaluator(statement_for(declaration_of(problem), {}), multipliers)
        (sums,) = evaluator.lagrangian.sums.means.values()
        found.append([evaluator.lagrangian.bound, *np.ravel(sums), *evaluator.moment(moment, choices).ravel()])
    np.testing.assert_allclose(*found, atol=1e-12)


@pytest.mark.parametrize("form", FORMS)
def test_no_array_of_cells_by_members_is_made(form, monkeypatch):
    x, y, inside, height = shortlists(1000)
    sizes, honest = [], cells.CellList.values

    def values(self, expression):
        sizes.append((result := honest(self, expression)).size)
        return result

    monkeypatch.setattr(cells.CellList, "values", values)
    mc.Problem(x, y, cost=y.k, constraints={"c": mc.total(FORMS[form](inside, height)) <= 1e3}, epsilon=0).assign()
    assert max(sizes) <= 60 * 4


@pytest.mark.parametrize("closed", ["none", "allowed", "infinite", "weightless"])
def test_the_sums_on_plain_matrices_are_those_cell_by_cell(closed, monkeypatch):
    monkeypatch.setattr("mcot_cvx.spaces.table.certificate.grid.POOLED_FROM", 0)
    rng = np.random.default_rng(0)
    x = mc.Source({"size": rng.uniform(1, 2, 30)}, weights=rng.integers(0, 4, 30))
    y = mc.Choice({"j": range(40)}, weights=rng.integers(closed != "weightless", 4, 40))
    is_open = rng.random((30, 40)) < 0.6
    cost = np.where(is_open | (closed != "infinite"), rng.integers(-9, 9, (30, 40)), np.inf)
    constraints = {"c": mc.total(y.j == mc.Index("k", range(40))) <= 2, "m": mc.E(x["size"] * y.j) <= 30}
    multipliers, found = {"c": rng.random((1, 40)) / 9, "m": np.array([0.1])}, []
    for reference in (None, np.ones((30, 40))):
        allowed = is_open if closed == "allowed" else None
        problem = mc.Problem(x, y, cost=cost, allowed=allowed, reference=reference, constraints=constraints, epsilon=0)
        sums = vars(AssignmentEvaluator(statement_for(declaration_of(problem), {}), multipliers).lagrangian.sums)
        means = [np.ravel(each) for each in sums["means"].values()]
        found.append(np.hstack([*means, *(value for name, value in sums.items() if name not in ("means", "parts"))]))
    np.testing.assert_allclose(*found, atol=1e-12)
