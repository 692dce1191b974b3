import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

import mcot_cvx as mc
from mcot_cvx.dual.convex.cone_step import ConeStep
from mcot_cvx.dual.hessian import DenseCovariance, Hessian
from mcot_cvx.dual.terms import Terms
from mcot_cvx.lowering.answer import Infeasible
from mcot_cvx.lowering.convex.terms import ConvexTerms
from mcot_cvx.options import Options
from mcot_cvx.problem import declaration_of, program_of
from mcot_cvx.solving.methods import choose_method

methods = pytest.mark.parametrize("method", ["conic", "dual"])


def on_load(name, problem, load, base):
    """A problem on the load whose answer does not depend on the load's units."""
    flat, peak = np.full(len(base), base.mean()), base.max()
    size = np.linalg.norm(base - flat)
    sets = {
        "ball": lambda m: [cp.norm(m - flat) <= 0.85 * size],
        "squares": lambda m: [cp.sum_squares(m - flat) <= (0.85 * size) ** 2],
        "slack": lambda m: [cp.norm(m - flat) <= 1e6 * size, m <= np.inf],
        "power": lambda m: [cp.pnorm(m - flat, 3, approx=False) <= 0.85 * np.linalg.norm(base - flat, 3)],
    }
    penalties = {
        "quadratic": lambda m: 10 * cp.sum_squares(m - flat) / size**2,
        "l1": lambda m: cp.norm1(m - flat) / size,
        "huber": lambda m: 10 * cp.sum(cp.huber(m - flat, 0.1 * peak)) / size**2,
        "peak": lambda m: 5 * cp.max(m) / peak,
        "soft peak": lambda m: cp.log_sum_exp(m * (10 / peak)),
    }
    if name == "mixed":
        ramp = mc.Soft(abs(load.diff(load.indexes[0])) <= 0.15 * peak, 1 / peak)
        return problem.replace(constraints={"set": mc.Convex(load, sets["ball"]), "cap": load <= 0.8 * peak, "r": ramp})
    if name in sets:
        return problem.replace(constraints={"set": mc.Convex(load, sets[name])})
    return problem.replace(penalties={"term": mc.Penalty(load, penalties[name])})


@pytest.mark.parametrize("epsilon", [1e-3, 100])
@pytest.mark.parametrize(
    "name", ["ball", "squares", "slack", "power", "mixed", "quadratic", "l1", "huber", "peak", "soft peak"]
)
def test_both_methods_give_plain_cvxpy_s_value_in_any_units(small_fleet, name, epsilon):
    expected = on_load(name, *small_fleet(epsilon, unit=0.02)).to_cvxpy().solve(max_step_fraction=0.8)
    conic = on_load(name, *small_fleet(epsilon, unit=1e7)).solve("conic")
    dual = on_load(name, *small_fleet(epsilon, unit=1e-9)).solve("dual")
    assert conic.value == pytest.approx(expected, rel=2e-6, abs=1e-7)
    assert dual.value == pytest.approx(conic.value, rel=2e-8)


@methods
@pytest.mark.parametrize("unit", [1e-5, 1, 1e5])
def test_a_variance_floor_and_matrix_bounds(method, unit):
    grid = unit * np.linspace(-2, 2, 5)
    x, y = mc.Source({"a": unit * np.array([-0.5, 0.1, 0.9])}), mc.Choice.grid(a=grid, b=grid)
    i, j, k = mc.Index("i", [0, 1]), mc.Index("j", [0, 1]), mc.Index("k", [1, 2])
    problem = mc.Problem(x, y, cost=((x.a - y.a) ** 2 + (x.a + y.b) ** 2) / unit**2, epsilon=0.1)

    floor = mc.Convex(mc.E(y.a**k), lambda m: [m[1] - cp.square(m[0]) >= 1.5 * unit**2])
    mean, square = problem.replace(constraints={"floor": floor}).solve(method).evaluate(floor.moment)
    assert (square - mean**2) / unit**2 == pytest.approx(1.5, abs=1e-7)

    second = mc.E(mc.where(i == 0, y.a, y.b) * mc.where(j == 0, y.a, y.b))
    band = mc.Convex(second, lambda m: [m >> 0.3 * unit**2 * np.eye(2), m << 0.5 * unit**2 * np.eye(2)])
    found = problem.replace(constraints={"band": band}).solve(method).evaluate(second).to_numpy().reshape(2, 2)
    assert np.linalg.eigvalsh(found) / unit**2 == pytest.approx([0.3, 0.5], abs=1e-7)


@methods
def test_a_matrix_moment_has_its_indexes_as_axes(line, method):
    def corner(x, y):
        powers = mc.E(mc.Index("i", [1, 2]) * y.p ** mc.Index("j", [2, 1, 3]))
        return {"mean": mc.Convex(powers, lambda m: m[0, 1] == 0.25)}

    solution, linear = line(constraints=corner).solve(method), line().solve(method)
    assert solution.value == pytest.approx(linear.value, rel=1e-8)
    accuracy = 1e-7 if method == "dual" else 1e-4  # a cone programme's multipliers have the square root of its gap
    assert solution.duals["mean"].to_numpy() == pytest.approx([0, linear.duals["mean"], 0, 0, 0, 0], abs=accuracy)


@methods
def test_a_penalty_s_multiplier_is_its_slope(line, method):
    problem = line(constraints={}, penalties=lambda x, y: {"pull": mc.Penalty(mc.E(y.p) - 0.25, cp.square)})
    solution = problem.solve(method)
    miss = solution.evaluate(mc.E(problem.y.p)) - 0.25
    assert (solution.penalty, solution.duals["pull"]) == pytest.approx((miss**2, 2 * miss), rel=1e-7)


@methods
def test_a_peak_on_a_large_base_load(small_fleet, method):
    problem, load, _ = small_fleet()

    def flattened(base):
        peak = mc.Penalty(load + base, lambda m: 0.05 * cp.max(m))
        return problem.replace(penalties={"peak": peak}).solve(method).evaluate(load).to_numpy()

    assert flattened(1e6) == pytest.approx(flattened(0), abs=1e-3)


@methods
def test_a_geometric_mean_in_a_long_power_cone(line, method):
    def even(approx):
        def rule(x, y):
            shares = mc.E(y.p == mc.Index("k", np.linspace(0, 1, 8)))
            return {"even": mc.Convex(shares, lambda m: cp.geo_mean(m, approx=approx) >= 0.12)}

        return line(8, cost=lambda x, y: (x.p - 0.7 * y.p) ** 2, constraints=rule).solve(method).value

    assert even(False) == pytest.approx(even(True), rel=1e-8)


@methods
def test_auxiliary_variables_may_be_shared(small_fleet, method):
    problem, load, base = small_fleet()
    peak = cp.Variable()
    shared = problem.replace(
        constraints={"below": mc.Convex(load, lambda m: [m <= peak])},
        penalties={"peak": mc.Penalty(load, lambda m: 5 * peak / base.max())},
    )
    assert shared.solve(method).value == pytest.approx(on_load("peak", problem, load, base).solve().value, rel=1e-8)


@pytest.mark.parametrize(("name", "solver"), [("peak", "HIGHS"), ("ball", "CLARABEL"), ("quadratic", "CLARABEL")])
def test_without_entropy(small_fleet, name, solver):
    problem = on_load(name, *small_fleet(0))
    solution, expected = problem.solve("conic"), problem.to_cvxpy().solve(solver="CLARABEL")
    assert solution.stats.details["solver"] == solver
    assert (solution.value, problem.solve().value) == pytest.approx((expected, expected), rel=1e-6)


@methods
def test_under_a_budget(small_fleet, method):
    priced = on_load("ball", *small_fleet(0.5)).solve()
    budgeted = on_load("ball", *small_fleet()).replace(kl_budget=priced.kl).solve(method)
    assert (budgeted.value, budgeted.epsilon) == pytest.approx((priced.transport_cost, 0.5), rel=1e-6)


@pytest.mark.parametrize("epsilon", [1e-5, 1e-9])
def test_a_slack_set_has_no_price_where_the_hessian_is_flat(line, epsilon):
    wide = line(
        epsilon=epsilon, constraints=lambda x, y: {"c": mc.Convex(mc.E(y.p), lambda m: cp.abs(m - 0.5) <= 0.01)}
    )
    assert wide.solve().duals["c"] == pytest.approx(0, abs=1e-3 * epsilon)


def test_the_dual_does_not_take_the_step_at_its_word(line, monkeypatch):
    problem = line(constraints=lambda x, y: {"c": mc.Convex(mc.E(y.p), lambda m: m <= 0.9)})

    def wrong(self, multipliers, moments, *_):
        return np.ones(1), moments, float(moments[0]), 0.0, 0.0  # a price on a slack set, claimed to be its normal

    monkeypatch.setattr("mcot_cvx.dual.convex.separable.conjugates_of", lambda limits: None)
    monkeypatch.setattr(ConeStep, "propose", wrong)
    with pytest.raises(mc.NotConvergedError):
        problem.solve(max_iter=30)


@methods
def test_a_slack_budget(small_fleet, method):
    expected = on_load("ball", *small_fleet(0)).solve().value
    found = on_load("ball", *small_fleet()).replace(kl_budget=5).solve(method)
    assert found.value == pytest.approx(expected, rel=1e-7)


def test_the_gap_bounds_the_error_of_an_early_iterate(small_fleet):
    problem = on_load("quadratic", *small_fleet())
    with pytest.raises(mc.NotConvergedError) as caught:
        problem.solve("conic", max_iter=6)
    early = caught.value.solution
    assert 1e-5 < (early.value - problem.solve().value) / early.value <= early.gap


@methods
@pytest.mark.parametrize("kind", ["out of reach", "against a cap", "empty"])
def test_infeasible_sets_are_found_quickly(small_fleet, method, kind):
    problem, load, base = small_fleet()
    centre, radius = {"out of reach": (base.mean(), 0.2), "against a cap": (base, 0.02), "empty": (base, -1)}[kind]
    ball = mc.Convex(load, lambda m: [cp.norm(m - centre) <= radius * np.linalg.norm(base - base.mean())])
    problem = problem.replace(constraints={"ball": ball, "cap": load <= 0.8 * base.max()})
    with pytest.raises(Infeasible):  # the compilers' own finding, before any explanation
        choose_method(method, declaration_of(problem), 0.1, None, None).run(
            program_of(problem).limits({}), Options(1e-8, max_iter=60), None, None
        )


@methods
def test_an_unbounded_penalty_is_named(line, method):
    problem = line(penalties=lambda x, y: {"slide": mc.Penalty(mc.E(y.p), lambda m: m + cp.Variable())})
    with pytest.raises(mc.ModelError, match=r"unbounded.*'slide'"):
        problem.solve(method)


def step_for(problem):
    limits = program_of(problem).limits({})
    return ConeStep(Terms(limits), ConvexTerms.of(limits)), limits.scale[0], limits.bounds[0] / limits.scale[0]


def test_the_step_on_a_quadratic_penalty(line):
    step, scale, origin = step_for(line(constraints={}, penalties=lambda x, y: {"p": mc.Penalty(mc.E(y.p), cp.square)}))
    hessian = Hessian(DenseCovariance(sparse.eye_array(1, format="csr"), np.array([[0.03]])), np.zeros(1))
    multipliers, bounds, support, penalty, _ = step.propose(
        np.array([0.1]), np.array([0.7]), hessian, 0.01, np.zeros(1)
    )
    # The moment 0.7 - 3 (u - 0.1) must be where the penalty's slope is u.
    u = 2 * scale**2 * (1 - origin) / (1 + 6 * scale**2)
    assert (multipliers[0], bounds[0]) == pytest.approx((u, 1 - 3 * u), rel=1e-9)
    assert (penalty, support) == pytest.approx((u**2 / (4 * scale**2), u * origin + u**2 / (4 * scale**2)), rel=1e-9)


def test_the_step_refuses_an_empty_set(line):
    with pytest.raises(Infeasible):
        step_for(line(constraints=lambda x, y: {"none": mc.Convex(mc.E(y.p), lambda m: [m <= 0, m >= 1])}))


@pytest.mark.parametrize(
    ("kind", "function", "message"),
    [
        (mc.Convex, lambda m: [cp.norm(m) >= 1], "not convex"),
        (mc.Convex, lambda m: [cp.square(m) == 1], "not convex"),
        (mc.Convex, lambda m: cp.norm(m), "list of CVXPY constraints.*use Penalty"),
        (mc.Convex, lambda m: None, "list of CVXPY constraints"),
        (mc.Convex, lambda m: [m[0] <= 1, True], "list of CVXPY constraints"),
        (mc.Convex, lambda m: [m == cp.Variable(2, integer=True)], "integer"),
        (mc.Convex, lambda m: [m <= cp.Parameter(name="cap")], "cap, which has no value"),
        (mc.Convex, lambda m: [m <= np.array([1, np.nan])], "NaN"),
        (mc.Convex, lambda m: [m[5] <= 1], r"raised IndexError.*shape \(2,\)"),
        (mc.Penalty, lambda m: -cp.norm(m), "not convex"),
        (mc.Penalty, cp.square, r"one real scalar.*shape \(2,\)"),
        (mc.Penalty, lambda m: m[0] <= 1, "use Convex"),
        (mc.Penalty, lambda m: 1 / 0, "raised ZeroDivisionError"),
    ],
)
def test_bad_functions_are_refused_by_name(line, kind, function, message):
    argument, k = "constraints" if kind is mc.Convex else "penalties", mc.Index("k", [1, 2])
    with pytest.raises(mc.ModelError, match=f"'mine'.*{message}"):
        line(**{argument: lambda x, y: {"mine": kind(mc.E(y.p**k), function)}})


VARIANCE_FLOORS = {
    "square": lambda m: [cp.square(m[0]) + 1 <= m[1]],
    "semidefinite": lambda m: [cp.bmat([[m[1] - 1, m[0]], [m[0], 1]]) >> 0],
}


def with_variance_floor(offset, rules):
    x = mc.Source({"p": offset + np.linspace(-0.5, 0.5, 5)})
    y = mc.Choice({"p": offset + np.linspace(-3, 3, 21)})
    floor = mc.Convex([mc.E(y.p), mc.E(y.p**2)], rules)
    return mc.Problem(x, y, cost=(x.p - y.p) ** 2, constraints={"floor": floor}, epsilon=0.1)


@pytest.mark.parametrize("rules", VARIANCE_FLOORS.values(), ids=VARIANCE_FLOORS)
@pytest.mark.parametrize("offset", [0, 100, 3e3, 1e4, 1e5])
def test_a_variance_floor_on_uncentred_moments_holds_or_is_refused(offset, rules):
    problem = with_variance_floor(offset, rules)
    centred = problem.y.p - offset
    try:
        solution = problem.solve()
    except mc.NotConvergedError:
        assert offset > 100
    else:
        variance = solution.evaluate(mc.E(centred**2)) - solution.evaluate(mc.E(centred)) ** 2
        assert variance == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("rules", VARIANCE_FLOORS.values(), ids=VARIANCE_FLOORS)
def test_verify_does_not_pass_a_plan_whose_cones_lost_the_rule(rules):
    problem = with_variance_floor(1e4, rules)
    with pytest.raises(mc.NotConvergedError, match="rules of constraint 'floor' lost their digits") as refusal:
        problem.solve()
    assert not mc.verify(problem, refusal.value.solution)
