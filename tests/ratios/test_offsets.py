"""Adding a constant to a ratio's values and to its bound changes nothing. All data here are exact in float64."""

import numpy as np
import pandas as pd
import pytest

import mcot_cvx as mc

OFFSET = 2.0**30
RNG = np.random.default_rng(1)
ROWS = pd.DataFrame({"p": RNG.integers(0, 65, 12) / 64, "group": list("abc") * 4, "good": [1, 1, 0, 1] * 3})
ROWS["day"] = ROWS.group.map({"a": 0.0, "b": 1.0, "c": -2.0})
GRID = np.arange(5) / 4
x = mc.Source(ROWS, weights=RNG.uniform(1, 2, 12))
y = mc.Choice({"p": GRID})
HIGH = y.p >= 0.5
K = mc.Index("k", [0.25, 0.5])
DAYS = pd.Series({"a": 0.0, "b": 1.0, "c": -2.0})

FORMS = {
    "at most": lambda a: mc.E(y.p + a, given=HIGH) <= a + 0.5625,
    "of the source": lambda a: mc.E(x.p + a, given=HIGH) >= a + 0.875,
    "equal": lambda a: mc.E(x.p * y.p + a, given=HIGH) == a + 0.375,
    "abs": lambda a: abs(mc.E(y.p + a, by="group", given=HIGH) - a - 0.625) <= 0.03125,
    "parameter": lambda a: mc.E(y.p + a, given=HIGH) <= mc.Parameter("b", a + 0.5625),
    "scaled": lambda a: 4 * mc.E(y.p + a, given=HIGH) <= 4 * a + 2.25,
    "one for each group": lambda a: mc.E(y.p + a * x.day, by=x.group, given=HIGH) <= a * DAYS + 0.5625,
    "one group": lambda a: mc.E(y.p + a, by=x.group, given=HIGH).sel(group="b") <= a + 0.5625,
    "free groups": lambda a: mc.E(y.p + a, by=x.group, given=HIGH) <= np.array([np.inf, a + 0.5625, np.inf]),
    "family": lambda a: mc.E(y.p + x.p * K + a, given=y.p >= K) <= a + K + 0.375,
    "family in groups": lambda a: (
        mc.E(y.p + a * x.day * K, by=x.group, given=y.p >= K) <= a * np.outer(DAYS, [0.25, 0.5]) + 0.5625
    ),
    "several bounds": lambda a: mc.E(y.p + a, given=HIGH) <= mc.array([a + 0.5625, 2 * a + 1], K),
    "weighted": lambda a: mc.total(y.p * (x.p + a)) / mc.total(y.p) <= a + 0.5,
    "multiplied out": lambda a: mc.E(y.p * x.p + a * y.p) / mc.E(y.p) <= a + 0.5,
    "summed": lambda a: mc.total((y.p + a) * HIGH, by=x.group).sum() / mc.total(HIGH, by=x.group).sum() <= a + 0.5625,
    "summed above": lambda a: mc.total((y.p + a) * HIGH, by=x.group).sum() / mc.total(HIGH) <= a + 0.5625,
    "summed family": lambda a: mc.E((y.p + a) * (y.p == mc.Index("v", GRID[2:]))).sum() / mc.E(HIGH) <= a + 0.5625,
    "other groups": lambda a: (
        mc.total((y.p + a) * HIGH, by="group").sum() / mc.total(HIGH, by="good").sum() <= a + 0.5625
    ),
    "scaled groups": lambda a: (2 * mc.total((y.p + a) * HIGH, by="group")).sum() / mc.total(HIGH) <= 2 * a + 1.125,
    "two means": lambda a: (mc.E(y.p * HIGH) + mc.E((x.p + a) * HIGH)) / mc.E(HIGH) <= a + 1.125,
    "undefined elsewhere": lambda a: mc.E(np.log2(y.p) * 0 + y.p + a, given=HIGH) <= a + 0.5625,
}


def problem_with(constraint, epsilon=0.05):
    constraints = {"r": constraint, "mass": mc.E(HIGH, by=x.group) >= 0.125}
    return mc.Problem(x, y, cost=(x.p - y.p) ** 2, constraints=constraints, epsilon=epsilon)


def assert_same(declared, method="dual"):
    expected = declared(0.0).solve(method)
    problem = declared(OFFSET)
    solution = problem.solve(method)
    assert np.abs(np.asarray(expected.duals["r"])).max() > 1e-3
    assert solution.value == pytest.approx(expected.value, rel=1e-7)
    assert np.asarray(solution.duals["r"]) == pytest.approx(np.asarray(expected.duals["r"]), rel=1e-4, abs=1e-7)
    report = mc.verify(problem, solution)
    assert report.ok, report


@pytest.mark.parametrize("form", FORMS)
def test_each_form(form):
    assert_same(lambda a: problem_with(FORMS[form](a)))


@pytest.mark.parametrize(("method", "epsilon"), [("conic", 0.05), ("dual", 0), ("conic", 0)])
@pytest.mark.parametrize("form", ["equal", "one for each group"])
def test_each_method(form, method, epsilon):
    assert_same(lambda a: problem_with(FORMS[form](a), epsilon), method)


def test_a_condition_on_the_source():
    """The bound is then multiplied by a share of the weights, which rounds it."""
    values = [problem_with(mc.E(x.p * y.p + a, given=x.good) <= a + 0.125).solve().value for a in (0, OFFSET)]
    assert values[1] == pytest.approx(values[0], abs=4 * np.spacing(OFFSET))


@pytest.mark.parametrize("miss", [0.125, 2.0**-16])
def test_the_certificate_refutes_a_plan_that_misses_the_bound(miss):
    loose = problem_with(mc.E(y.p, given=HIGH) <= 0.5625 + miss).solve()
    report = mc.verify(problem_with(FORMS["at most"](OFFSET)), loose.plan())
    assert "ratio in constraint 'r'" in [check.name for check in report.checks if check.outcome == "refuted"]


def test_the_certificate_refutes_a_row_that_was_fused_wrongly(monkeypatch):
    monkeypatch.setattr("mcot_cvx.model.fusing._whole_sum", lambda left, right: left + right - 0.125)
    problem = problem_with(FORMS["at most"](OFFSET))
    checks = mc.verify(problem, problem.solve()).checks
    assert [check.name for check in checks if check.outcome == "refuted"] == ["terms of constraint 'r'"]


@pytest.mark.parametrize("bound", [OFFSET + 0.5, 0.0, -np.inf])
def test_the_tightest_bound(bound):
    expected = problem_with(mc.E(x.p, given=HIGH) >= 0.5).tightest_bound("r")
    found = problem_with(mc.E(x.p + OFFSET, given=HIGH) >= bound).tightest_bound("r")
    assert found - OFFSET == pytest.approx(expected, abs=1e-6)


def test_an_assignment_and_a_relaxation():
    def problem_at(a, bound):
        return problem_with(mc.E(y.p + a, given=HIGH) <= a + bound, epsilon=0)

    assert problem_at(OFFSET, 0.5625).assign().cost == pytest.approx(problem_at(0, 0.5625).assign().cost)
    for method in ("solve", "assign"):
        with pytest.raises(mc.InfeasibleError) as caught:
            getattr(problem_at(OFFSET, 0.375), method)()
        assert caught.value.relaxation["r"] == pytest.approx(0.125, abs=1e-5)


def test_a_device_responds_with_another_bound():
    solution = problem_with(FORMS["at most"](OFFSET)).solve()
    kernel = problem_with(mc.E(y.p + OFFSET, given=HIGH) <= 0).respond(solution.signal())
    assert kernel.toarray() == pytest.approx(solution.kernel().toarray(), abs=1e-4)


def test_a_joint():
    z = mc.Source({"p": [0.25, 1.0]})
    v = mc.Choice({"p": GRID})

    def declared(a):
        second = mc.Problem(z, v, cost=(z.p - v.p) ** 2, epsilon=0.05)
        mean = (mc.total((y.p + a) * y.p) + mc.total((v.p + a) * v.p)) / (mc.total(y.p) + mc.total(v.p))
        parts = {
            "first": mc.Problem(x, y, cost=(x.p - y.p) ** 2, epsilon=0.05, constraints={"own": FORMS["at most"](a)}),
            "second": second,
        }
        return mc.Joint(parts, constraints={"r": mean <= a + 0.5})

    assert_same(declared)


@pytest.mark.parametrize(
    "form",
    [
        lambda level, t, a: mc.E(level + a, given=level > 0).sel(t=[2, 3]) <= a + np.array([1.125, 1.25]),
        lambda level, t, a: mc.E(((level + a) * level).sum(t) / 4) / mc.E(level.sum(t) / 4) <= a + 1.25,
        lambda level, t, a: mc.E(((level + a) * level).sum(t)) / mc.E(level.sum(t)) <= a + 1.25,
    ],
)
def test_a_chain(form):
    t = mc.Index("t", range(4))
    start = mc.Source({"start": [0, 1]})
    path = mc.Chain({"level": [0.0, 1.0, 2.0]}, transition=np.full((3, 3), 1 / 3), over=t, start="start")
    cost = -path.level.sum(t)
    assert_same(lambda a: mc.Problem(start, path, cost=cost, constraints={"r": form(path.level, t, a)}, epsilon=0.5))


@pytest.mark.parametrize("bound", [[0.75, 0.375], [[0.75, 2], [0.875, 0.375]]])
def test_a_vector_as_long_as_the_horizon_is_not_taken_for_a_path(bound):
    t = mc.Index("t", range(2))
    start = mc.Source({"start": [0, 1]})
    states = {"at": np.array([[0.0, 1.0], [1.0, 0.0], [0.25, 0.25]]), "mass": [1.0, 2.0, 3.0]}
    path = mc.Chain(states, transition=np.full((3, 3), 1 / 3), over=t, start="start")
    above = mc.E(path.at)
    below = mc.E(path.mass)
    limits = np.broadcast_to(bound, (2, 2))
    cleared = {f"{k}": mc.E(path.at[k]) <= below * limits[:, k] for k in range(2)}
    problem = mc.Problem(start, path, cost=-path.at[1].sum(t), epsilon=0.5)
    wanted = problem.replace(constraints=cleared).solve().value
    assert wanted > problem.solve().value + 0.01
    assert problem.replace(constraints={"r": above / below <= limits}).solve().value == pytest.approx(wanted, abs=1e-7)


@pytest.mark.parametrize("method", ["dual", "conic"])
def test_a_value_that_is_its_bound_but_for_rounding_meets_it(method):
    rows = mc.Source({"p": [0.1 + 0.2, 0.1 + 0.2]})
    free = mc.Problem(rows, y, cost=-y.p, epsilon=0.5)
    problem = free.replace(constraints={"r": mc.E(rows.p, given=HIGH) == 0.3})
    assert problem.solve(method).value == pytest.approx(free.solve().value, abs=1e-6)
