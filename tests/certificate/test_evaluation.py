"""One choice for each row, against plain arithmetic."""

import cvxpy as cp
import numpy as np
import pytest

import mcot_cvx as mc
from mcot_cvx.certificate.evaluation import AssignmentEvaluator
from mcot_cvx.problem import declaration_of
from mcot_cvx.spaces.kinds import statement_for


def evaluator(problem, **parameters):
    declaration = declaration_of(problem)
    return AssignmentEvaluator(statement_for(declaration, declaration.parameter_values(parameters)))


@pytest.fixture
def schools():
    x = mc.Source({"home": [0.0, 0.1, 0.7, 1.0], "kind": list("abab")}, weights=[1, 2, 1, 4])
    y, site = mc.Choice({"at": [0.0, 0.5, 1.0]}), mc.Index("site", [0.0, 0.5, 1.0])
    pupils = mc.total(y.at == site)
    constraints = {
        "room": pupils <= mc.Parameter("room", 4),
        "mean": mc.E(y.at, by="kind") >= 0.25,
        "ball": mc.Convex(pupils, lambda m: [cp.norm(m) <= 5.5]),
        "wish": mc.Soft(pupils[0] <= 1, 0.5),
    }
    penalties = {"even": mc.Penalty(pupils, lambda m: cp.sum_squares(m) / 100)}
    allowed = abs(x.home - y.at) < 0.95
    return mc.Problem(
        x, y, cost=abs(x.home - y.at), allowed=allowed, constraints=constraints, penalties=penalties, epsilon=1
    )


def test_cost_and_constraints_of_a_table(schools):
    found = evaluator(schools)([0, 0, 1, 2])
    assert found.ok
    assert found.transport_cost == pytest.approx((2 * 0.1 + 0.2) / 8)
    assert found.cost == pytest.approx(found.transport_cost + 0.5 * 2 + (9 + 1 + 16) / 100)
    assert evaluator(schools)([0, 0, 2, 2]).broken == ["room", "ball"]
    assert evaluator(schools)([0, 1, 0, 2]).broken == ["mean"]
    assert "off by 1 at site=1.0" in evaluator(schools)([0, 0, 2, 2]).constraints["room"].detail
    assert evaluator(schools, room=4 - 1e-9)([0, 0, 1, 2]).broken == ["room"]
    np.testing.assert_allclose(
        evaluator(schools).moment(mc.E(schools.y.at, by=schools.x.kind), [0, 0, 1, 2]), [1 / 4, 2 / 3]
    )


def test_forbidden_and_malformed_choices(schools):
    found = evaluator(schools)([2, 0, 1, 0])
    assert (found.ok, found.cost, list(found.forbidden)) == (False, np.inf, [0, 3])
    for choices in ([0, 0, 1], [0, 0, 1, 3], [0, 0, 1, -1], [0, 0, 1, 1.5]):
        with pytest.raises(mc.ModelError, match=r"shape \(4,\), of whole numbers from 0 to 2"):
            evaluator(schools)(choices)


def test_paths_of_a_chain():
    x, t = mc.Source({"first": [0, 1, 0], "power": [1.0, 2.0, 1.0]}), mc.Index("t", range(3))
    y = mc.Chain({"on": [0, 1, 2]}, transition=[[0.5, 0.5, 0], [0.3, 0.3, 0.4], [0, 1, 0]], over=t, start="first")
    load = mc.total(x.power * y.on)
    problem = mc.Problem(
        x, y, cost=(y.on * (1 + t)).sum(t), allowed=(y.on < 2) | (t > 0), constraints={"cap": load <= 5}, epsilon=1
    )
    evaluate, paths = evaluator(problem), np.array([[0, 1, 2], [1, 2, 1], [1, 0, 0]])
    assert evaluate(paths).ok
    assert evaluate(paths).cost == pytest.approx((paths @ [1, 2, 3]).mean())
    np.testing.assert_allclose(evaluate.moment(load, paths), [1, 2, 1] @ paths)
    assert evaluate([[0, 1, 2], [1, 2, 1], [1, 1, 0]]).broken == ["cap"]
    assert list(evaluate([[0, 2, 1], [2, 1, 1], [1, 0, 0]]).forbidden) == [0, 1]
