"""Tuples of moments in `Convex` and `Penalty`, against the same problem written on one flat moment."""

import json
import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import mcot_cvx as mc

rng = np.random.default_rng(0)
FRAME = pd.DataFrame({"site": rng.choice(["a", "b", "c"], 20), "wish": rng.random(20)})
x = mc.Source(FRAME)
y = mc.Choice({"p": np.linspace(0, 1, 6)})
k = mc.Index("k", [1, 2])
matrix = mc.E(y.p**k, by=x.site)
share = mc.total(y.p > 0.5)
WEIGHTS = np.arange(1.0, 7).reshape(3, 2)


def problem(term, source=x, epsilon=0.1):
    place = "penalties" if isinstance(term, mc.Penalty) else "constraints"
    return mc.Problem(source, y, cost=(source.wish - y.p) ** 2, epsilon=epsilon, **{place: {"term": term}})


def cone(m, s):
    return [cp.norm(cp.multiply(WEIGHTS, m), "fro") <= 3 - s / 10]


def squares(m, s):
    return cp.sum_squares(cp.multiply(WEIGHTS, m)) / 50 + cp.abs(s - 4) / 100


@pytest.mark.parametrize(("kind", "function"), [(mc.Convex, cone), (mc.Penalty, squares)])
@pytest.mark.parametrize(("epsilon", "method"), [(0.1, "dual"), (0.1, "conic"), (0, None)])
def test_a_tuple_is_its_members_end_to_end(kind, function, epsilon, method):
    members = [matrix[i, j] for i in range(3) for j in range(2)] + [share]
    stacked = kind(members, lambda m: function(cp.reshape(m[:6], (3, 2), order="C"), m[6]))
    expected = problem(stacked, epsilon=epsilon).solve(*[method] * bool(method))
    declared = problem(kind((matrix, share), function), epsilon=epsilon)
    solution = declared.solve(*[method] * bool(method))
    of_matrix, of_share = solution.duals["term"]
    assert solution.value == pytest.approx(expected.value)
    assert of_matrix.index.equals(solution.evaluate(matrix).index)
    assert isinstance(of_share, float)
    assert of_share > 1e-3
    np.testing.assert_allclose([*of_matrix, of_share], expected.duals["term"], atol=1e-6)
    assert mc.verify(declared, solution).ok


@pytest.mark.parametrize(
    ("kind", "function", "step"),
    [
        (mc.Penalty, squares, "conjugates"),
        (mc.Convex, lambda m, s: [m <= 0.3, s >= 3], "conjugates"),
        (mc.Convex, lambda m, s: [cp.norm(cp.hstack([cp.vec(m, order="C"), s / 10])) <= 0.5], "norm ball"),
        (mc.Penalty, lambda m, s: cp.norm(cp.hstack([m[:, 0], s / 10])), "norm"),
    ],
)
def test_closed_forms_are_found(kind, function, step):
    assert problem(kind((matrix, share), function)).solve().stats.details["convex step"] == step


def test_groups_by_name_lists_and_parameters_inside_a_tuple():
    level = mc.Parameter("level", 0.2)
    term = mc.Penalty((mc.E(y.p, by="site") - level, [share, 2 * share]), lambda m, s: cp.sum_squares(m) + s[1] / 100)
    declared = pickle.loads(pickle.dumps(problem(term)))
    solution = declared.solve(parameters={"level": 0.1})
    means = solution.evaluate(mc.E(declared.y.p, by="site"))
    np.testing.assert_allclose(solution.duals["term"][0], 2 * (means - 0.1), atol=1e-7)
    np.testing.assert_allclose(solution.duals["term"][1], [0, 0.01], atol=1e-7)


def test_it_prints_as_written():
    assert repr(mc.Convex((matrix, -share), cone)) == "Convex((E(y.p ** k, by=x.site), -total(y.p > 0.5)), cone)"
    assert repr(mc.Penalty((share,), cp.abs)) == "Penalty((total(y.p > 0.5),), abs)"
    assert "in moment 1 at site=" in repr(problem(mc.Convex((matrix, share), cone)).solve())


def test_warm_starts_and_signals_go_by_label():
    def declared(source):
        moments = (mc.E(y.p**k, by=source.site), mc.total(y.p > 0.5))
        return problem(mc.Penalty(moments, lambda m, s: cp.sum_squares(m) + cp.square(s) / 100), source)

    solution = declared(x).solve()
    signal = json.dumps(solution.signal())
    device = declared(mc.Source(FRAME[3:4]))
    np.testing.assert_allclose(device.respond(signal).toarray(), solution.kernel().toarray()[3:4])
    for earlier in (solution, json.loads(signal)):
        assert declared(x).solve(warm_start=earlier).stats.iterations <= 1 < solution.stats.iterations
        fewer = declared(mc.Source(FRAME[FRAME.site != "a"]))
        assert fewer.solve(warm_start=earlier).value == pytest.approx(fewer.solve().value)


def test_a_device_may_lack_groups_of_a_mean_that_no_choice_changes():
    def declared(source):
        moments = (mc.E(y.p), mc.E(source.wish, by="site"))
        return problem(mc.Penalty(moments, lambda mean, wishes: cp.sum_squares(mean - wishes / 2)), source)

    solution = declared(x).solve()
    found = declared(mc.Source(FRAME[:1])).respond(solution.signal())
    np.testing.assert_allclose(found.toarray(), solution.kernel().toarray()[:1])


def test_a_joint_takes_moments_of_several_parts():
    other = mc.Source(FRAME[:7])
    moments = (matrix, mc.total(y.p * other.wish))
    parts = {
        "a": problem(mc.Penalty((matrix, share), squares)),
        "b": problem(mc.E(y.p) <= 1, other),
    }
    joint = mc.Joint(parts, constraints={"shared": mc.Convex(moments, lambda m, s: [cp.norm(m[:, 0]) + s <= 1])})
    solution = joint.solve()
    assert solution.duals["shared"][1] > 0
    assert solution.parts["a"].duals["term"][0].index.names == ["site", "k"]
    assert mc.verify(joint).ok


def test_an_assignment_meets_the_set():
    assignment = problem(mc.Convex((matrix, share), lambda m, s: [m <= 0.3, s >= 4])).assign()
    assert assignment.evaluate(matrix).max() <= 0.3 + 1e-9
    assert assignment.evaluate(share) >= 4


def test_infeasibility_is_explained_for_each_moment():
    declared = problem(mc.Convex((share, matrix), lambda s, m: [s <= 15, m[1, 0] >= 1.5]))
    with pytest.raises(mc.InfeasibleError, match=r"by 0\.5 in moment 2 at site='b', k=1") as caught:
        declared.solve()
    assert caught.value.relaxation["term"][1]["b", 1] == pytest.approx(0.5)
    assert mc.verify(declared).status == "infeasible"


def test_refusals():
    for function in (lambda m: cp.sum_squares(m), lambda m, weight=2: weight * m, cp.sum_squares, cp.sum):
        with pytest.raises(mc.ModelError, match=r"one argument for each.*pass a list"):
            mc.Penalty((share, share), function)
    with pytest.raises(mc.ModelError, match=r"shapes \(3, 2\), \(\)"):
        problem(mc.Penalty((matrix, share), lambda m, s: s[3]))
    with pytest.raises(mc.ModelError, match="ratio"):
        problem(mc.Penalty((share, mc.E(y.p) / share), lambda a, b: a + b))
    for moments in ((), (share, 3.0), (share, (share, share))):
        with pytest.raises(mc.ModelError, match="or a tuple of them"):
            mc.Convex(moments, cone)


@pytest.mark.parametrize("fault", [lambda duals: duals[::-1], lambda duals: (duals[0][::-1], duals[1])])
def test_verify_reads_the_duals_of_each_moment(monkeypatch, fault):
    declared = problem(mc.Penalty((matrix, share), squares))
    solution = declared.solve()
    monkeypatch.setattr(mc.Solution, "duals", {"term": fault(solution.duals["term"])})
    assert not mc.verify(declared, solution).ok
