"""Ratios and conditional means, against NumPy on the plan and against the same problem multiplied out by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import mcot_cvx as mc

RNG = np.random.default_rng(0)
ROWS = pd.DataFrame(
    {"p": RNG.uniform(0, 1, 12), "group": list("abc") * 4, "good": [1, 1, 0, 1] * 3, "w": RNG.uniform(1, 2, 12)}
)
GRID = np.linspace(0, 1, 6)
x = mc.Source(ROWS, weights="w")
y = mc.Choice({"p": GRID})
HIGH = y.p > 0.5
COST = (x.p - y.p) ** 2


def problem_with(epsilon=0.05, cost=COST, **constraints):
    return mc.Problem(x, y, cost=cost, constraints=constraints, epsilon=epsilon)


def mean_among(solution, values, weights):
    mass = solution.plan().toarray() * weights
    return (mass * values).sum() / mass.sum()


@pytest.mark.parametrize(("method", "epsilon"), [("dual", 0.05), ("conic", 0.05), ("dual", 0), ("conic", 0)])
def test_a_bound_on_a_conditional_mean_is_the_row_multiplied_out(method, epsilon):
    solution = problem_with(epsilon, r=mc.E(y.p, given=HIGH) >= 0.9).solve(method)
    by_hand = problem_with(epsilon, r=mc.E((y.p - 0.9) * HIGH) >= 0).solve(method)
    assert solution.value == pytest.approx(by_hand.value, abs=1e-6)
    assert solution.evaluate(mc.E(y.p, given=HIGH)) == pytest.approx(mean_among(solution, GRID, GRID > 0.5))
    assert mean_among(solution, GRID, GRID > 0.5) == pytest.approx(0.9, abs=1e-5)


BOUNDS = {
    "at most": lambda b: mc.E(y.p, given=HIGH) <= b - 0.05,
    "reflected": lambda b: b - 0.05 >= mc.E(y.p, given=HIGH),
    "equal": lambda b: mc.E(x.p * y.p) / mc.E(y.p) == b - 0.2,
    "totals by name": lambda b: mc.total(y.p**2, by="group") / mc.total(y.p, by="group") <= b - 0.15,
    "given by name": lambda b: mc.E(y.p, by="group", given=HIGH) <= b - 0.05,
    "two keys": lambda b: mc.E(y.p, by=[x.group, x.good], given=HIGH) <= b - 0.05,
    "scaled": lambda b: 100 * mc.E(y.p, given=HIGH) - 69.25 <= b,
    "abs": lambda b: abs(mc.E(y.p, by=x.group, given=HIGH) - 0.7) <= b - 0.73,
    "family": lambda b: mc.E(y.p, given=y.p > mc.Index("k", [0.3, 0.5])) <= b - 0.05,
    "checked sign": lambda b: mc.E(x.p) / mc.E(1 - y.p) <= b,
    "of the source": lambda b: mc.E(y.p, by=x.group, given=x.good) <= b - 0.4,
}


@pytest.mark.parametrize("form", BOUNDS)
def test_duals_are_the_values_change_for_a_unit_of_the_bound(form):
    bound = mc.Parameter("bound", 0.75)
    problem = problem_with(r=BOUNDS[form](bound))
    solution = problem.solve()
    assert solution.value == pytest.approx(problem_with(r=BOUNDS[form](0.75)).solve().value)
    below, above = mc.sweep(problem, bound, [0.75 - 1e-4, 0.75 + 1e-4], tol=1e-11).value
    assert abs(below - above) > 1e-9
    assert np.sum(solution.duals["r"]) == pytest.approx((below - above) / 2e-4, rel=1e-4)
    assert mc.verify(problem, solution).ok
    assert pickle.loads(pickle.dumps(problem)).solve().value == pytest.approx(solution.value)


def test_both_compilers_are_proved_on_ratios():
    constraints = {"r": BOUNDS["abs"](0.75), "s": BOUNDS["of the source"](mc.Parameter("b", 0.85))}
    for epsilon in (0.05, 0):
        assert mc.verify(problem_with(epsilon, **constraints, mass=mc.E(HIGH, by=x.group) >= 0.1)).ok


def test_a_denominator_of_the_source_makes_an_ordinary_moment():
    age = mc.Parameter("least", 0.2)
    rate = mc.E(y.p, by="group", given=x.p > age)
    gaps = rate - mc.total(y.p * x.w) / mc.total(x.w)
    problem = problem_with(r=mc.Soft(abs(gaps) <= 0.01, 5))
    for least in (0.2, 0.05):
        solution = problem.solve(parameters={"least": least})
        rows = ROWS.assign(chosen=solution.kernel() @ GRID)
        kept = rows[rows.p > least]
        expected = (kept.chosen * kept.w).groupby(kept.group).sum() / kept.w.groupby(kept.group).sum()
        assert solution.evaluate(rate).to_numpy() == pytest.approx(expected.to_numpy())
        assert mc.verify(problem, solution).ok
    assert solution.evaluate(mc.total(y.p) / mc.total(1)) == pytest.approx(solution.evaluate(mc.E(y.p)))
    assert solution.std(mc.E(y.p) / mc.E(x.good)) == pytest.approx(
        solution.std(mc.E(y.p)) / np.average(ROWS.good, weights=ROWS.w)
    )


def test_a_value_may_be_undefined_where_the_condition_fails():
    solution = problem_with().solve()
    expected = mean_among(solution, np.log(np.maximum(GRID, 1e-9)), GRID > 0)
    assert solution.evaluate(mc.E(np.log(y.p), given=y.p > 0)) == pytest.approx(expected)
    assert np.isnan(solution.evaluate(mc.E(y.p, given=y.p > 2)))


def test_an_infinite_bound_leaves_a_member_free():
    ratio = mc.E(y.p, by=x.group, given=HIGH)
    bounds = pd.Series({"c": np.inf, "a": 0.7, "b": np.inf})
    expected = problem_with(r=ratio.sel(group="a") <= 0.7).solve().value
    assert problem_with(r=ratio <= bounds).solve().value == pytest.approx(expected)
    assert problem_with(r=ratio <= mc.Parameter("b", bounds)).solve().value == pytest.approx(expected)


@pytest.mark.parametrize(
    "text",
    [
        "E(y.p, given=y.p > 0.5) <= 0.7",
        "E(y.p, by=x.group, given=x.good) == 0.5",
        "E(y.p, by='group', given=y.p > 0.5) >= 0.5",
        "E(y.p, by='group') / E(y.p ** 2, by='group') >= 0.5",
        "abs(total(y.p) / total(x.p * y.p) - 2) <= 0.1",
        "abs(E(y.p, by='group', given=y.p > 0.5) - 0.7) <= 0.1",
        "E(y.p) / E(x.p) - E(y.p) <= 1",
        "E(y.p) / (E(y.p) + E(x.p)) <= 1",
    ],
)
def test_it_prints_as_it_was_written(text):
    assert repr(eval(text, {"E": mc.E, "total": mc.total, "x": x, "y": y})) == text


RATIO = mc.E(y.p, by=x.group, given=HIGH)


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: RATIO - mc.E(y.p), "multiply out"),
        (lambda: mc.E(y.p) <= RATIO, "multiply out"),
        (lambda: RATIO == mc.E(y.p, given=HIGH), "around one level"),
        (lambda: RATIO.sum(), "not affine"),
        (lambda: np.diff(RATIO), "not affine"),
        (lambda: mc.E(y.p) / RATIO, "part of another"),
        (lambda: mc.stack([RATIO, RATIO]), "not affine"),
        (lambda: mc.Soft(RATIO <= 1, 1), "would not be convex"),
        (lambda: problem_with(r=mc.Soft(mc.E(y.p, by="group", given=HIGH) <= 1, 1)), "would not be convex"),
        (lambda: problem_with(r=mc.Convex(RATIO, lambda m: [m <= 1])), "ratio whose denominator"),
        (lambda: problem_with().solve().std(RATIO), "no standard deviation"),
        (lambda: mc.E(y.p, given=y.p), "given= takes a condition"),
        (lambda: mc.E(y.p, given=mc.E(y.p) <= 1), "on one agent"),
        (lambda: problem_with(r=mc.E(y.p) / mc.E(y.p - 0.1) <= 2).solve(), "negative values on allowed"),
        (lambda: problem_with(r=mc.E(y.p) / mc.E(y.p - 0.1) <= 2).assign(), "negative values on allowed"),
        (lambda: problem_with(r=mc.E(y.p) / (1 - mc.E(y.p)) <= 2).solve(), "subtracts"),
        (lambda: problem_with(r=mc.E(y.p, by=x.group, given=x.group != "b") <= 1).solve(), "no value at group='b'"),
        (lambda: problem_with(r=mc.E(y.p, by=x.group, given=HIGH & (x.group != "b")) <= 1).solve(), "group='b'"),
        (lambda: problem_with(r=mc.E(y.p) / mc.E(mc.Source({"p": [1]}).p) <= 1), "another Source"),
    ],
)
def test_other_uses_are_refused(use, message):
    with pytest.raises(mc.ModelError, match=message):
        use()


def test_the_sign_is_asked_only_of_open_cells_and_the_certificate_asks_too():
    constraint = mc.E(y.p) / mc.E(y.p - 0.1) <= 1.2
    problem = problem_with(r=constraint)
    assert mc.verify(problem.replace(allowed=y.p > 0.1)).ok
    by_hand = problem_with(r=mc.E(y.p) - 1.2 * mc.E(y.p - 0.1) <= 0).solve()
    failed = [check.name for check in mc.verify(problem, by_hand).checks if check.outcome == "refuted"]
    assert "denominator of constraint 'r'" in failed


@pytest.mark.parametrize(("method", "epsilon"), [("dual", 0.05), ("conic", 0.05), ("dual", 0)])
def test_a_bound_that_only_an_empty_condition_meets_is_infeasible(method, epsilon):
    with pytest.raises(mc.InfeasibleError, match="denominator zero") as caught:
        problem_with(epsilon, r=mc.E(y.p, given=HIGH) <= 0.55).solve(method)
    assert caught.value.relaxation["r"] == pytest.approx(0.05, abs=1e-6)


def test_a_plan_that_empties_the_condition_is_no_answer():
    problem = problem_with(0, cost=y.p, r=mc.E(y.p, given=HIGH) >= 0.9)
    with pytest.raises(mc.NotConvergedError, match="has no value") as caught:
        problem.solve()
    assert mc.verify(problem, caught.value.solution).outcome == "refuted"
    with pytest.raises(mc.NotConvergedError, match="has no value"):
        problem.solve("conic")
    with pytest.raises(mc.NotConvergedError, match="has no value"):
        problem.assign()


def test_a_rare_condition_is_held_to_the_tolerance_in_the_ratios_own_units():
    ratio = mc.E(y.p, given=HIGH)
    solution = problem_with(cost=y.p, r=ratio >= 0.8).solve()
    assert solution.evaluate(mc.E(HIGH)) < 1e-5
    assert mean_among(solution, GRID, GRID > 0.5) > 0.8 - 5e-8
    loose = problem_with(cost=y.p, r=mc.E((y.p - 0.8) * HIGH) >= -1e-7).solve()
    report = mc.verify(problem_with(cost=y.p, r=ratio >= 0.8), loose.plan())
    assert "ratio in constraint 'r'" in [check.name for check in report.checks if check.outcome == "refuted"]


def best_precision(least_share):
    """By Charnes and Cooper's change of variables: the scaled mass accepted from each row, and the scale."""
    weights = (ROWS.w / ROWS.w.sum()).to_numpy()
    upper = np.vstack([np.column_stack([np.eye(12), -weights]), [*np.zeros(12), least_share]])
    return -linprog([*-ROWS.p, 0], upper, [*np.zeros(12), 1], [[*np.ones(12), 0]], [1]).fun


@pytest.mark.parametrize("bound", [0.99, 0.1, -np.inf])
def test_the_tightest_bound_is_in_the_ratios_own_units(bound):
    problem = problem_with(r=mc.E(x.p, given=HIGH) >= bound, mass=mc.E(HIGH) >= 0.4)
    assert problem.tightest_bound("r") == pytest.approx(best_precision(0.4), abs=1e-7)


def test_the_relaxation_is_in_the_ratios_own_units():
    def problem_at(bound):
        return problem_with(0, r=100 * mc.E(x.p, given=HIGH) >= bound, mass=mc.E(HIGH) >= 0.4)

    with pytest.raises(mc.InfeasibleError) as caught:
        problem_at(90).solve()
    assert caught.value.conflict == {"r", "mass"}
    assert caught.value.relaxation == pytest.approx({"r": 90 - 100 * best_precision(0.4), "mass": 0}, abs=1e-4)
    assert mc.verify(problem_at(90)).status == "infeasible"
    problem_at(90 - caught.value.relaxation["r"]).solve()


def test_an_assignment_meets_the_ratio_or_says_how_far_to_loosen_it():
    def problem_at(bound):
        return problem_with(0, r=mc.E(x.p, given=HIGH) >= bound, mass=mc.E(HIGH) >= 0.4)

    assignment = problem_at(0.8).assign()
    is_high = GRID[assignment.choice] > 0.5
    expected = np.average(ROWS.p[is_high], weights=ROWS.w[is_high])
    assert assignment.evaluate(mc.E(x.p, given=HIGH)) == pytest.approx(expected)
    assert expected >= 0.8
    with pytest.raises(mc.InfeasibleError) as caught:
        problem_at(0.95).assign()
    assert 0.95 - caught.value.relaxation["r"] == pytest.approx(best_precision(0.4), abs=0.03)
    problem_at(0.95 - caught.value.relaxation["r"] - 1e-12).assign()


def test_a_device_responds_with_any_bound_and_whether_or_not_it_meets_the_condition():
    def declared(source, bound):
        constraints = {
            "r": mc.E(y.p, by=source.group, given=HIGH) <= bound,
            "s": mc.E(y.p, by=source.group, given=source.good) <= 0.3,
        }
        return mc.Problem(source, y, cost=(source.p - y.p) ** 2, constraints=constraints, epsilon=0.05)

    solution = declared(x, 0.65).solve()
    for row, bound in ((0, 0.9), (2, mc.Parameter("unset")), (4, 0.65)):
        kernel = declared(mc.Source(ROWS.iloc[[row]]), bound).respond(solution.signal())
        assert kernel.toarray() == pytest.approx(solution.kernel()[[row]].toarray())


def test_a_joint_takes_ratios_of_its_parts_and_across_them():
    z = mc.Source({"p": [0.2, 0.9]}, weights=[3, 4])
    v = mc.Choice({"p": GRID})

    def joint_at(own, shared):
        first = problem_with(r=mc.E(y.p, given=HIGH) <= own, s=mc.E(y.p, given=x.good) <= 0.9)
        second = mc.Problem(z, v, cost=(z.p - v.p) ** 2, epsilon=0.05)
        share = mc.total(v.p) / (mc.total(v.p) + mc.total(y.p))
        return mc.Joint({"first": first, "second": second}, constraints={"share": share >= shared})

    joint = joint_at(0.7, mc.Parameter("b", 0.4))
    solution = joint.solve()
    assert mc.verify(joint).ok
    for name, step in (("first.r", (1e-5, 0)), ("share", (0, -1e-5))):
        moved = joint_at(0.7 + step[0], 0.4 + step[1]).solve(tol=1e-11)
        assert solution.duals[name] == pytest.approx((solution.value - moved.value) / 1e-5, rel=5e-3)
    assert joint.tightest_bound("first.r") == pytest.approx(0.6)


def test_a_ratio_of_sums_over_the_steps_of_a_chain():
    t = mc.Index("t", range(4))
    start = mc.Source({"start": [0, 1]})
    path = mc.Chain({"level": [0.0, 1.0, 2.0]}, transition=np.full((3, 3), 1 / 3), over=t, start="start")

    def problem_over(denominator):
        ratios = {"r": mc.E((path.level**2).sum(t)) / mc.E(denominator) <= 1.3}
        ratios["s"] = mc.E(path.level, given=path.level > 0).sel(t=[2, 3]) <= 1.1
        return mc.Problem(start, path, cost=-path.level.sum(t), constraints=ratios, epsilon=0.5)

    assert mc.verify(problem_over(path.level.sum(t))).ok
    assert mc.verify(problem_over(0.5 * (3 - path.level).sum(t) + start.start)).ok
    with pytest.raises(mc.ModelError, match="negative values"):
        problem_over((path.level - 0.5).sum(t)).solve()


def test_shares_of_a_condition_are_pinned_in_float64_only():
    shares = mc.E(x.group == mc.Index("among", list("abc")), given=HIGH)
    rounded = np.float32([0.3, 0.3, 0.4])
    for bound in (rounded, mc.Parameter("shares", rounded)):
        with pytest.raises(mc.ModelError, match="coarser than float64"):
            problem_with(r=shares == bound).solve()
    expected = problem_with(r=shares == [0.3, 0.3, 0.4]).solve().value
    assert problem_with(r=abs(shares - rounded) <= 1e-6).solve().value == pytest.approx(expected, rel=1e-4)


def refuted(problem):
    return [check.name for check in mc.verify(problem, problem.solve()).checks if check.outcome == "refuted"]


def test_the_certificate_sums_a_denominator_of_the_source_itself(monkeypatch):
    monkeypatch.setattr("mcot_cvx.model.ratios._mean_of_source", lambda source, mean: np.array(0.75))  # unweighted
    assert refuted(problem_with(r=mc.E(y.p, given=x.good) <= 0.3)) == ["denominators of the source"]


def test_the_certificate_refutes_duals_in_the_units_of_the_linear_row(monkeypatch):
    monkeypatch.setattr("mcot_cvx.results.solution.denominator_of", lambda sides: None)
    assert refuted(problem_with(r=mc.E(y.p, given=HIGH) <= 0.7)) == ["reported duals"]
