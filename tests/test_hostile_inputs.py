"""Inputs that break similar tools. Each gets the right value, or an error that names the cause, by both methods."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import mcot_cvx as mc
from tests.problems import one_moment_value

A, B = np.array([0, 1, 1, 3, 4, 5]), np.arange(5)
COST = (A[:, None] - B) ** 2.0
VALUE = one_moment_value(COST, B, 1.5, 0.5)


@pytest.fixture(params=["dual", "conic"])
def solve(request):
    def run(x, y, cost=None, constraints=None, epsilon=0.5, **more):
        cost = (x.a - y.b) ** 2 if cost is None else cost
        constraints = {"mean": mc.E(y.b) == 1.5} if constraints is None else constraints
        return mc.Problem(x, y, cost=cost, constraints=constraints, epsilon=epsilon, **more).solve(request.param)

    return run


@pytest.fixture
def x():
    return mc.Source({"a": A})


@pytest.fixture
def y():
    return mc.Choice({"b": B})


close = partial(pytest.approx, rel=1e-6)


@pytest.mark.parametrize(
    "kind", ["int8", "uint8", "uint64", "float32", "Int64", "UInt8", "Float32", "category", object]
)
def test_column_types(solve, kind):
    x, y = mc.Source(pd.DataFrame({"a": A}).astype(kind)), mc.Choice(pd.DataFrame({"b": B}).astype(kind))
    assert solve(x, y, cost=(100 * (x.a - y.b)) ** 2 / 1e4).value == close(VALUE)


@pytest.mark.parametrize("kind", [bool, "boolean"])
def test_boolean_columns_add_as_numbers(solve, kind):
    x, y = mc.Source(pd.DataFrame({"a": A > 1}).astype(kind)), mc.Choice(pd.DataFrame({"b": B > 2}).astype(kind))
    expected = one_moment_value(np.abs((A > 1)[:, None] - 1.0 * (B > 2)), 2.0 * (B > 2), 0.6, 0.5)
    assert solve(x, y, abs(x.a - y.b), {"on": mc.E(y.b + y.b) == 0.6}).value == close(expected)


@pytest.mark.parametrize("kind", [np.int64, np.uint8])
def test_a_cost_matrix_of_integers(solve, x, y, kind):
    assert solve(x, y, COST.astype(kind)).value == close(VALUE)


@pytest.mark.parametrize(
    "weights",
    [[3, 1, 4, 1, 5, 9], [0, 1, 0, 2, 0, 1], np.logspace(-6, 6, 6), np.float32([0.1, 0.1, 0.1, 0.3, 0.1, 0.3])],
    ids=["counts", "zeros", "twelve orders", "float32"],
)
def test_weights(solve, y, weights):
    solution = solve(mc.Source({"a": A}, weights=weights), y)
    assert solution.value == close(one_moment_value(COST, B, 1.5, 0.5, weights))
    assert solution.plan().sum() == pytest.approx(1, abs=1e-12)
    np.testing.assert_allclose(solution.kernel().sum(axis=1), 1)


@pytest.mark.parametrize(("bad", "cause"), [(-1, "row 2 .* weight -1"), (np.nan, "row 2 .* nan"), (np.inf, "inf")])
def test_bad_weights(bad, cause):
    with pytest.raises(mc.ModelError, match=cause):
        mc.Source({"a": A}, weights=[1, 1, bad, 1, 1, 1])


def test_weights_that_are_all_zero():
    with pytest.raises(mc.ModelError, match="sum to 0"):
        mc.Choice({"b": B}, weights=0 * B)


def test_a_pinned_marginal_that_sums_to_one_only_in_float32(solve, x, y):
    k, target = mc.Index("k", B), np.array([0.1, 0.3, 0.1, 0.2, 0.3])
    exact = solve(x, y, constraints={"pin": mc.E(y.b == k) == target})
    assert solve(x, y, constraints={"pin": mc.E(y.b == k) == np.float32(target)}).value == close(exact.value)


@pytest.mark.parametrize("huge", [1e12, np.inf])
def test_costs_that_forbid_a_cell_leave_the_reference_alone(solve, x, y, huge):
    expected = one_moment_value(np.where(COST > 9, np.inf, COST), B, 1.5, 0.5)
    assert solve(x, y, np.where(COST > 9, huge, COST)).value == close(expected)


def test_a_huge_cost_that_cannot_be_avoided(solve, x, y):
    # Without it the mean is at least 1.5, and each unit of mass that pays it lowers the mean by 4.
    solution = solve(x, y, np.where(np.abs(A[:, None] - B) > 1, 1e12, COST), {"mean": mc.E(y.b) == 1.25})
    assert solution.value == close(1e12 * (1.5 - 1.25) / 4)


def test_costs_that_are_all_huge(solve, x, y):
    assert solve(x, y, 1e12 * COST, epsilon=0.5e12).value == close(1e12 * VALUE)
    assert solve(x, y, 1e12 * COST).value == close(1e12 * solve(x, y, epsilon=0).value)
    shifted = solve(x, y, 1e12 + COST)
    assert shifted.value - 1e12 == pytest.approx(VALUE, abs=1e-3)
    assert abs(shifted.plan() - solve(x, y).plan()).max() < 1e-5


def test_nan_and_log_zero_in_forbidden_cells_are_harmless(solve, x, y):
    logs = np.log(np.maximum(B, 1))
    expected = one_moment_value(COST, logs, 0.5, 0.5, reference=B > 0)
    cost = np.where(B > 0, COST, np.nan)
    for feature in (np.log(y.b), (x.a + 1) * np.log(y.b) / (x.a + 1), np.log(y.b + 0 * x.a)):
        assert solve(x, y, cost, {"log": mc.E(feature) == 0.5}, allowed=y.b > 0).value == close(expected)


def test_nan_and_log_zero_in_allowed_cells_are_errors(solve, x, y):
    with pytest.raises(mc.ModelError, match=r"constraint 'log'.*log\(y\.b\).* is -inf for row 0 .*choice 0"):
        solve(x, y, constraints={"log": mc.E(np.log(y.b)) == 0.5})
    with pytest.raises(mc.ModelError, match=r"cost .* is nan for row 3 \(a=3\) and choice 0"):
        solve(x, y, mc.where(x.a == 3, np.nan, 1.0))
    with pytest.raises(mc.ModelError, match=r"cost .* is -inf"):
        solve(x, y, np.log(y.b))


@pytest.mark.parametrize("use", ["allowed", "comparison", "selector", "window", "reference"])
def test_a_missing_value_is_never_taken_for_false(solve, y, use):
    x, k = mc.Source({"a": A, "gap": pd.array([1, 1, None, 1, 1, 1], dtype="Int64")}), mc.Index("k", B)
    arguments = {
        "allowed": {"allowed": ~(y.b < x.gap)},
        "reference": {"reference": x.gap + y.b},
        "comparison": {"constraints": {"c": mc.E(y.b > x.gap) <= 0.5}},
        "selector": {"constraints": {"c": mc.E(y.b * (x.gap == k)) <= 2}},
        "window": {"constraints": {"c": mc.E(mc.window(k, y.b, y.b + x.gap)) <= 0.5}},
    }
    with pytest.raises(mc.ModelError, match=r"x\.gap.* is nan.* for row 2"):
        solve(x, y, **arguments[use])


@pytest.mark.parametrize("how", ["allowed", "cost", "reference"])
def test_a_row_with_no_choice(solve, y, how):
    x = mc.Source(pd.DataFrame({"a": A}, index=list("uvwxyz")))
    given = {"allowed": y.b >= x.a, "cost": mc.where(y.b >= x.a, 0, np.inf), "reference": y.b >= x.a}
    with pytest.raises(mc.ModelError, match=rf"no allowed choice for row 'z' \(a=5\): .*{how}"):
        solve(x, y, **{how: given[how]})


def test_redundant_features(solve, x, y):
    constraints = {
        "mean": mc.E(y.b) == 1.5,
        "duplicate": mc.E(y.b) == 1.5,
        "collinear": mc.E(0.1 * y.b + 0.7) == 0.85,
        "mixed": mc.E(y.b - x.a) == 1.5 - A.mean(),
        "constant": mc.E(0.1 + 0 * y.b) == 0.1,
        "source only": mc.E(x.a) == A.mean(),
        "zero": mc.E(0 * y.b) <= 0,
        "cancelled": mc.E(y.b**2) - mc.E(y.b**2) == 0,
        "unbounded": mc.E(y.b**2) <= np.inf,
        "unbounded below": mc.E(y.b**2) >= -np.inf,
    }
    solution = solve(x, y, constraints=constraints)
    assert solution.value == close(VALUE)
    assert solution.duals["unbounded"] == 0


@pytest.mark.parametrize("unit", [1e-8, 1])
def test_every_move_is_banned_by_a_cost_that_could_be_an_ordinary_one(solve, x, y, unit):
    cost = unit * mc.where(y.b == np.minimum(x.a, 4), 0.3, 1e9)
    near = mc.Convex(mc.E(y.b), lambda mean: [(mean - 2) ** 2 <= 1])
    assert solve(x, y, cost, {"near": near}, epsilon=0).value == pytest.approx(0.3 * unit, rel=1e-6, abs=0)


def test_a_constant_feature_can_be_infeasible(solve, x, y):
    with pytest.raises(mc.InfeasibleError) as caught:
        solve(x, y, constraints={"mean": mc.E(y.b) == 1.5, "zero": mc.E(0 * y.b) >= 1e-20})
    assert caught.value.conflict == {"zero"}


@pytest.mark.parametrize("form", ["plain", "product", "general", "by"])
def test_a_constant_feature_that_cancels_but_for_rounding(solve, form):
    x = mc.Source({"a": A, "c": [0.1, 0.2, -0.3, 0.7, -0.1, -0.6], "half": np.arange(6) // 3})
    y = mc.Choice({"b": B, "one": np.ones(5)})
    feature = {"product": x.c * y.one, "general": np.sinh(x.c * y.one * 1e-9)}.get(form, x.c)
    moment, mean = mc.E(feature, by=x.half if form == "by" else None), mc.E(y.b) == 1.5
    assert solve(x, y, constraints={"mean": mean, "zero": moment == 0}).value == close(VALUE)
    with pytest.raises(mc.InfeasibleError):
        solve(x, y, constraints={"mean": mean, "zero": moment == 1e-12})


@pytest.mark.parametrize("space", ["chain", "process"])
def test_constant_terms_of_a_path_that_cancel_but_for_rounding(solve, space):
    x, t, stay = mc.Source({"first": [0]}), mc.Index("t", [0.1, 0.2, -0.3]), np.full((2, 2), 0.5)
    if space == "chain":
        y = mc.Chain({"b": [0, 1]}, transition=stay, over=t, start="first")
    else:
        y = mc.Process({"b": [0, 1]}, {"do": [0]}, transition=[stay], over=t, start="first")
    zero = mc.E((t * (y.b >= 0)).sum(t))
    assert solve(x, y, cost=0, constraints={"zero": zero == 0}).value == pytest.approx(0, abs=1e-9)
    with pytest.raises(mc.InfeasibleError):
        solve(x, y, cost=0, constraints={"zero": zero == 1e-12})


@pytest.mark.parametrize("unit", [1e-100, 1e-12, 1e12, 1e100])
@pytest.mark.parametrize("reads_source", [False, True])
def test_units_of_a_feature(solve, x, y, unit, reads_source):
    feature = np.maximum(unit * y.b, 0 * x.a if reads_source else 0)
    solution = solve(x, y, constraints={"mean": mc.E(feature) <= 1.5 * unit})
    assert solution.value == close(VALUE)
    assert solution.duals["mean"] * unit == pytest.approx(solve(x, y).duals["mean"], rel=1e-3)


def test_units_beyond_float64(solve, x, y):
    with pytest.raises(mc.ModelError, match=r"constraint 'mean'.*units"):
        solve(x, y, constraints={"mean": mc.E(np.abs(1e-200 * y.b)) <= 1.5e-200})


def test_a_large_offset_does_not_make_a_feature_vacuous(solve, x, y):
    assert solve(x, y, constraints={"mean": mc.E(y.b + 2.0**28) <= 2.0**28 + 1.5}).value == pytest.approx(
        VALUE, rel=1e-5
    )


def test_one_huge_value_does_not_make_a_feature_vacuous(solve, x, y):
    expected = one_moment_value(np.where(B == 4, np.inf, COST), B, 1.5, 0.5)
    assert solve(x, y, constraints={"mean": mc.E(mc.where(y.b == 4, 1e12, y.b)) <= 1.5}).value == close(expected)


@pytest.mark.parametrize("bound", [-np.inf, np.nan])
def test_bounds_that_mean_nothing(solve, x, y, bound):
    with pytest.raises(mc.ModelError, match=r"infinite|NaN"):
        solve(x, y, constraints={"mean": mc.E(y.b) <= bound})


def test_no_constraints(solve, x, y):
    expected = -0.5 * np.log(np.exp(-COST / 0.5).mean(axis=1)).mean()
    assert solve(x, y, constraints={}).value == close(expected)


def test_one_row(solve, y):
    assert solve(mc.Source({"a": [3]}), y).value == close(one_moment_value(COST[3:4], B, 1.5, 0.5))


def test_one_choice(solve, x):
    assert solve(x, mc.Choice({"b": [1.5]})).value == close(((A - 1.5) ** 2).mean())


def test_a_bound_on_the_edge_and_just_beyond(solve, x, y):
    assert solve(x, y, constraints={"mean": mc.E(y.b) >= 4}).value == close(COST[:, 4].mean() + 0.5 * np.log(5))
    with pytest.raises(mc.InfeasibleError) as caught:
        solve(x, y, constraints={"mean": mc.E(y.b) >= 4.004})
    assert caught.value.relaxation["mean"] == pytest.approx(0.004, rel=1e-4)


def test_a_misspelt_column():
    x = mc.Source({"arrival": A})
    for read in (lambda: x.arival, lambda: x["arival"], lambda: mc.Source({"arrival": A}, weights="arival")):
        with pytest.raises(mc.ModelError, match=r"no column 'arival'\. Did you mean 'arrival'"):
            read()


@pytest.mark.parametrize("name", ["weights", "grid", "sum", "size", "columns", "values", "index", "data"])
def test_a_column_named_like_a_method(solve, name):
    x, y = mc.Source({name: A}), mc.Choice({name: B})
    moved = getattr(y, name)
    assert solve(x, y, (getattr(x, name) - moved) ** 2, {"mean": mc.E(moved) == 1.5}).value == close(VALUE)


def test_series_are_matched_by_label(solve, y):
    frame, k = pd.DataFrame({"a": A}, index=list("uvwxyz")), mc.Index("k", B)
    weights, target = pd.Series([1, 2, 3, 4, 5, 6], index=frame.index), pd.Series([0.1, 0.3, 0.1, 0.2, 0.3])
    plain = solve(mc.Source(frame, weights.to_numpy()), y, COST, {"pin": mc.E(y.b == k) == target.to_numpy()})
    x = mc.Source(frame, weights[::-1])
    cost = pd.DataFrame(COST, index=frame.index).iloc[::-1, ::-1]
    assert solve(x, y, cost, {"pin": target[::-1] == mc.E(y.b == k)}).value == close(plain.value)
    with pytest.raises(mc.ModelError, match="no entry for 0 of index 'k'"):
        mc.E(y.b == k) <= target[1:]  # noqa: B015


def test_a_symbol_from_another_source(solve, x, y):
    other = mc.Source({"a": A})
    with pytest.raises(mc.ModelError, match="two different Sources"):
        x.a + other.a
    with pytest.raises(mc.ModelError, match=r"Constraint 'mean' uses .*another Source"):
        solve(x, y, constraints={"mean": mc.E(other.a * y.b) <= 1})
    with pytest.raises(mc.ModelError, match=r"evaluate.*another Source"):
        solve(x, y).evaluate(mc.E(y.b, by=other.a))


def test_a_problem_too_large_is_refused_at_once(solve):
    x, y = mc.Source({"a": np.arange(300_000)}), mc.Choice({"b": np.arange(300_000)})
    with pytest.raises(mc.ModelError, match=r"(9e\+10|90,000,000,000) cells.* GB.*Raise mcot_cvx\.settings\.\w+"):
        solve(x, y)


def test_a_sum_of_thousands_of_terms(solve, x, y):
    cost = sum((x.a - y.b) ** 2 / 3000 for _ in range(3000))
    moment = sum(mc.E(y.b) / 1000 for _ in range(1000))
    assert solve(x, y, cost, {"mean": moment == 1.5}).value == close(VALUE)
    assert len(repr(cost)) < 500


def test_the_limit_on_depth(y):
    with mc.settings.override(max_depth=100), pytest.raises(mc.ModelError, match=r"100 .*settings\.max_depth"):
        sum([y.b] * 200)
