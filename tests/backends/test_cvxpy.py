"""Each assumption that the adapter makes of CVXPY. A new version is admitted once these pass."""

import cvxpy as cp
import numpy as np
import pytest

import mcot_cvx as mc
from mcot_cvx.backends import cvxpy as adapter
from mcot_cvx.backends.clarabel import Cone, solve_cones
from mcot_cvx.backends.highs import LinearProgram

TARGET = np.array([0.1, 0.2, 0.3, 0.4])


def test_operators_build_the_classes_that_we_look_for():
    x = cp.Variable(2)
    assert type(x + 1) is adapter.AddExpression
    assert type(-x) is adapter.NegExpression
    assert type(x / 2) is adapter.DivExpression
    assert type(np.eye(2) @ x) is adapter.MulExpression
    assert type(cp.sum(x)) is adapter.Sum
    assert type(cp.huber(x, 3)) is adapter.Huber
    assert cp.huber(x, 3).M.value == 3
    assert isinstance(cp.exp(x), adapter.Elementwise)
    assert not isinstance(cp.cumsum(x), adapter.Elementwise)


def test_rearranging_atoms_are_known_and_show_where_entries_go():
    x = cp.Variable((2, 3), value=np.arange(6.0).reshape(2, 3))
    for atom in (x[1], x[[1, 0]], x.T, cp.reshape(x, (3, 2), order="F"), cp.hstack([x, x]), cp.vstack([x, x])):
        assert adapter.is_rearranging(atom)
        assert np.array_equal(atom.numeric([argument.value for argument in atom.args]), atom.value)
    assert not adapter.is_rearranging(cp.cumsum(x))


def test_a_copy_reads_the_new_leaf_and_is_a_constraint_of_its_own():
    x = cp.Variable(2)
    y = cp.Variable(2)
    rule = cp.sum(x) >= 1
    twin = adapter.substituted(rule, {id(x): y})
    assert twin.id != rule.id
    assert cp.Problem(cp.Minimize(cp.sum(x) + 2 * cp.sum(y)), [rule, twin]).solve() == pytest.approx(3)


def test_variables_outside_an_atoms_arguments_are_seen():
    x = cp.Variable(2)
    assert adapter.hides_variables(cp.perspective(cp.sum_squares(x), cp.Variable(nonneg=True)) + 1)
    assert not adapter.hides_variables(cp.huber(x, cp.Parameter(nonneg=True)) <= 1)


def test_reserved_numbers_are_not_handed_out():
    taken = adapter.new_id() + 1000
    adapter.reserve_ids(taken)
    assert cp.Variable().id >= taken


def test_the_domain_includes_the_rules_of_an_indicator():
    x = cp.Variable(value=3.0)
    domain = adapter.domain_of(cp.transforms.indicator([x <= 1]) - cp.log(x - 7))
    assert sorted(float(rule.violation()) for rule in domain) == [2, 4]


def test_the_canonical_form_has_the_optimum_of_the_problem():
    other = cp.Variable(2, bounds=[0, 0.3])
    square = cp.Variable((3, 3), symmetric=True)
    x = cp.Variable(4)
    objective = cp.sum_squares(other - 1) + cp.trace(square) + cp.sum(cp.exp(x)) + 7
    rules = [
        square >> np.array([[1.0, 5, -2], [5, 0, 3], [-2, 3, 2]]),
        square[0, 2] == x[0],
        cp.norm(x - TARGET) <= 2,
        cp.PowConeND(x[:3], other[0] + 0.5, np.array([0.2, 0.3, 0.5])),
    ]
    optimum = cp.Problem(cp.Minimize(objective), rules).solve("SCS", eps=1e-9)
    data = adapter.canonical(objective, rules, x)
    found = solve_cones(data.quadratic, data.linear, data.matrix, data.offsets, data.cones, {})
    assert found.obj_val + data.constant == pytest.approx(optimum)
    assert found.x[:4] == pytest.approx(x.value, abs=1e-3)


def test_an_iterate_of_our_own_call_reaches_variables_and_constraints():
    x = cp.Variable(2, nonneg=True)
    rules = [cp.sum(x) == 3, x[0] <= 1]
    compiled = adapter.Compiled.of(cp.Problem(cp.Minimize(x[0] + 4 * x[1]), rules), "HIGHS")
    data = compiled.data
    assert data.cones == [Cone("zero", 1), Cone("nonneg", 1)]
    found = LinearProgram(data.linear, data.matrix, [3, -np.inf], data.offsets, compiled.lower, compiled.upper).solve()
    assert not compiled.unpack(found.x * np.nan, found.multipliers)
    assert compiled.unpack(found.x, found.multipliers)
    assert x.value.tolist() == [1, 2]
    assert [float(rule.dual_value) for rule in rules] == [-4, 3]


def perspective(m):
    scale = cp.Variable(nonneg=True)
    return cp.perspective(cp.sum_squares(m), scale) + scale


@pytest.mark.parametrize(
    "function",
    [
        perspective,
        lambda m: cp.transforms.indicator([m <= 0.26]),
        lambda m: cp.transforms.indicator([m[0] >= 0.4]) + 3 * cp.sum(cp.kl_div(m, TARGET)),
        lambda m: -cp.geo_mean(m, approx=False) - cp.geo_mean(m[:3], approx=False) / 2,
    ],
)
def test_unusual_penalties_are_solved_as_cvxpy_solves_them(function):
    cost = np.random.default_rng(0).random((6, 4))
    plan = cp.Variable((6, 4), nonneg=True)
    transport = cp.sum(cp.multiply(cost, plan) + 0.1 * cp.rel_entr(plan, np.full((6, 4), 1 / 24)))
    plain = cp.Problem(cp.Minimize(transport + function(cp.sum(plan, 0))), [cp.sum(plan, 1) == 1 / 6])
    plain.solve("SCS", eps=1e-9)
    x = mc.Source({"i": range(6)})
    y = mc.Choice({"j": range(4)})
    penalty = mc.Penalty(mc.E(y.j == mc.Index("j", range(4))), function)
    report = mc.verify(mc.Problem(x, y, cost=cost, penalties={"p": penalty}, epsilon=0.1))
    assert report.ok, report
    assert report.solutions["dual"].value == pytest.approx(plain.solution.opt_val, abs=1e-6)
