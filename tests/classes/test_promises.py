"""The solved plan has what each entry promises, computed from `plan()` in plain NumPy."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog
from scipy.spatial.distance import cdist

import mcot_cvx as mc
from mcot_cvx import classes

GRID = np.linspace(0, 1, 21)
START = np.array([0.15, 0.3, 0.3, 0.5, 0.7, 0.85])
WEIGHTS = np.array([1.0, 2, 1, 3, 2, 1])
GROUP = np.array(["a", "a", "b", "b", "c", "c"])
x, y = mc.Source({"p": START, "group": GROUP}, WEIGHTS), mc.Choice({"p": GRID, "side": np.where(GRID < 0.5, "l", "r")})
PLANE = np.stack(np.meshgrid(GRID[::3], GRID[::3]), axis=-1).reshape(-1, 2)
plane = mc.Choice({"pos": PLANE})
t = mc.Index("t", range(4))
load = mc.total(mc.window(t, 4 * y.p - 1, 4 * y.p + 1))
ON = (np.arange(4) >= 4 * GRID[:, None] - 1 - 1e-9) & (np.arange(4) < 4 * GRID[:, None] + 1 - 1e-9)


def solve(constraint, choice=y):
    cost = (x.p - y.p) ** 2 if choice is y else mc.sqdist(x.p, plane.pos)
    solution = mc.Problem(x, choice, cost=cost, constraints={"c": constraint}, epsilon=0.02).solve()
    assert np.abs(solution.duals["c"]).max() > 1e-6, "the constraint does not bind, so nothing is tested"
    return solution


def plan(constraint, choice=y):
    return solve(constraint, choice).plan().toarray()


def law(constraint, choice=y):
    return plan(constraint, choice).sum(axis=0)


def group_means(mass, values):
    return np.array([mass[GROUP == g].sum(axis=0) @ values / mass[GROUP == g].sum() for g in "abc"])


def cvar(shares, level):
    """The mean of the highest 1 - level of the mass."""
    return np.diff(np.maximum(np.r_[0, np.cumsum(shares)], level)) @ GRID / (1 - level)


def near(value):
    return pytest.approx(value, abs=1e-6)


def test_mean():
    assert law(classes.mean(y.p, 0.3)) @ GRID == near(0.3)
    assert law(classes.mean(y.p, 0.3, within=0.05)) @ GRID == near(0.35)
    assert law(classes.mean(plane.pos, [0.3, 0.6]), plane) @ PLANE == near([0.3, 0.6])
    targets = {"c": 0.2, "a": 0.6, "b": 0.4}
    assert group_means(plan(classes.mean(y.p, targets, by="group")), GRID) == near([0.6, 0.4, 0.2])
    assert law(classes.mean(y.p, mc.Parameter("m", 0.3), within=mc.Parameter("w", 0.1))) @ GRID == near(0.4)


@pytest.mark.parametrize("value", [plane.pos, [plane.pos[0], plane.pos[1]]], ids=["vector", "list"])
def test_mean_and_covariance(value):
    covariance = np.array([[0.04, -0.01], [-0.01, 0.02]])
    shares = law(classes.mean_and_covariance(value, [0.4, 0.5], covariance), plane)
    assert shares @ PLANE == near([0.4, 0.5])
    assert np.cov(PLANE.T, aweights=shares, bias=True) == near(covariance)


def test_mean_and_variance_of_a_number():
    shares = law(classes.mean_and_covariance(y.p, 0.4, 0.01))
    assert [shares @ GRID, shares @ (GRID - 0.4) ** 2] == near([0.4, 0.01])


def test_raw_moments():
    assert law(classes.raw_moments(y.p, [1 / 2, 1 / 3, 1 / 4])) @ GRID[:, None] ** [1, 2, 3] == near(
        [1 / 2, 1 / 3, 1 / 4]
    )
    assert law(classes.raw_moments(y.p, {4: 0.2, 2: 0.3})) @ GRID[:, None] ** [2, 4] == near([0.3, 0.2])


def classified(entry, *arguments, **options):
    """Applicants with a score, a group and a true outcome, and the probability that each is accepted."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"group": np.arange(60) % 2, "score": rng.uniform(0, 0.7, 60)})
    rows["score"] += 0.3 * rows.group
    rows["good"] = rng.random(60) < rows.score
    source, choice = mc.Source(rows), mc.Choice({"accept": [False, True]})
    fair = entry(choice.accept, source.good, "group", *arguments, **options)
    cost = (0.5 - source.score) * choice.accept
    solution = mc.Problem(source, choice, cost=cost, constraints={"fair": fair}, epsilon=0.02).solve()
    return rows.assign(accepted=solution.kernel().toarray()[:, 1])


@pytest.mark.parametrize("within", [0, 0.05])
def test_equalised_odds(within):
    rows = classified(classes.equalised_odds, within=within)
    rates = rows.groupby(["group", "good"]).accepted.mean()
    assert (rates - rows.groupby("good").accepted.mean()).abs().max() == near(within)


@pytest.mark.parametrize("within", [0, 0.05])
def test_predictive_parity(within):
    rows = classified(classes.predictive_parity, 0.9, within=within)
    precisions = (rows.accepted * rows.good).groupby(rows.group).sum() / rows.groupby("group").accepted.sum()
    assert (precisions - 0.9).abs().max() == near(within)


def test_parity():
    assert np.ptp(group_means(plan(classes.parity(y.p > 0.5, "group")), GRID > 0.5)) == near(0)
    mass = plan(classes.parity(y.p, x.group, within=0.05))
    assert np.abs(group_means(mass, GRID) - mass.sum(axis=0) @ GRID).max() == near(0.05)


@pytest.mark.parametrize("offset", [0, 1e6])
def test_covariance(offset):
    floor = np.array([[0.1, -0.02], [-0.02, 0.08]])
    choice = mc.Choice({"pos": PLANE, "far": PLANE + offset})
    constraints = {"c": classes.covariance(choice.far, at_least=floor)}
    solution = mc.Problem(x, choice, cost=mc.sqdist(x.p, choice.pos), constraints=constraints, epsilon=0.02).solve()
    found = np.cov(PLANE.T, aweights=solution.plan().sum(axis=0), ddof=0)
    assert np.linalg.eigvalsh(found - floor)[0] == near(0)


@pytest.mark.parametrize("is_vector", [True, False])
def test_martingale_path_against_a_linear_programme(is_vector):
    starts = np.array([-1.0, 0, 1])
    paths = np.array(list(itertools.product([-2.0, -0.5, 0.5, 2], [-3.0, -1, 1, 3], [-4.0, 0, 4])))
    cost = np.random.default_rng(0).random((3, len(paths)))
    now = mc.Source({"s": starts})
    later = mc.Choice({"path": paths, "a": paths[:, 0], "b": paths[:, 1], "c": paths[:, 2]})
    constraint = classes.martingale_path(now.s, later.path if is_vector else [later.a, later.b, later.c])
    solution = mc.Problem(now, later, cost=cost, constraints={"c": constraint}, epsilon=0).solve()

    whole = np.array([[start, *path] for start in starts for path in paths])
    gains = [
        (whole[:, t] - whole[:, t - 1]) * (whole[:, :t] == past).all(axis=1)
        for t in (1, 2, 3)
        for past in np.unique(whole[:, :t], axis=0)
    ]
    rows = np.kron(np.eye(3), np.ones(len(paths)))
    expected = linprog(cost.ravel(), A_eq=np.vstack([rows, gains]), b_eq=[1 / 3] * 3 + [0] * len(gains))
    assert solution.value == near(expected.fun)
    assert solution.duals["c"].index.names == ["s", "past"]
    assert len(solution.duals["c"]) == len(gains)


def test_martingale():
    mass = plan(classes.martingale(x.p + 0.4, 2 * y.p))
    for price in START:
        given = mass[price == START].sum(axis=0)
        assert given @ (2 * GRID - 0.4) / given.sum() == near(price)


def test_chance():
    assert plan(classes.chance(y.p > x.p, at_most=0.1))[START[:, None] < GRID].sum() == near(0.1)
    shares = group_means(plan(classes.chance(y.side == "l", at_least=0.6, by=x.group)), GRID < 0.5)
    assert shares.min() == near(0.6)


def test_quantile():
    shares = law(classes.quantile(y.p, 0.9, at_most=0.5))
    assert GRID[np.searchsorted(np.cumsum(shares), 0.9 - 1e-7)] == 0.5
    shares = law(classes.quantile(y.p, 0.2, at_least=0.5))
    assert GRID[np.searchsorted(np.cumsum(shares), 0.2 + 1e-7)] == 0.5


def test_cvar_at_most_is_safe_at_any_threshold_and_tight_at_the_best():
    solutions = {c: solve(classes.cvar_at_most(y.p, 0.8, 0.62, threshold=c)) for c in GRID[6:13]}
    laws = {c: solution.plan().sum(axis=0) for c, solution in solutions.items()}
    for threshold, shares in laws.items():
        is_quantile = shares[threshold > GRID].sum() <= 0.8 <= shares[threshold >= GRID].sum()
        assert cvar(shares, 0.8) == near(0.62) if is_quantile else cvar(shares, 0.8) < 0.62 - 1e-5
    assert cvar(laws[min(solutions, key=lambda c: solutions[c].value)], 0.8) == near(0.62)


def test_cvar_at_least():
    assert cvar(law(classes.cvar_at_least(y.p, 0.8, 0.93)), 0.8) == near(0.93)
    assert cvar(law(classes.cvar_at_least(2 * y.p, 0.5, 1.6, support=2 * GRID)), 0.5) == near(0.8)


@pytest.mark.parametrize("order", [1, 2])
def test_dominance_holds_between_the_benchmark_s_values_too(order):
    benchmark, weights = np.array([0.62, 0.22, 0.43, 0.62, 0.81]), np.array([1, 1, 3, 2, 3])
    shares = law(classes.dominance(y.p, benchmark, weights=weights, order=order))
    levels = np.r_[np.linspace(-0.1, 1.2, 261), benchmark][:, None]
    ours, theirs = (levels > v if order == 1 else np.maximum(levels - v, 0) for v in (GRID, benchmark))
    excess = ours @ shares - theirs @ weights / weights.sum()
    assert excess[levels[:, 0] > 0.3].max() == near(0)
    assert excess.max() < 1e-6


@pytest.mark.parametrize("edges", [[0, 0.25, 0.5, 1], [-np.inf, 0.3, 0.6, np.inf], [0.1, 0.25, 0.5, 0.75]])
def test_histogram_has_numpy_s_bins(edges):
    wanted = [0.5, 0.1, 0.4 if edges[-1] >= 1 else 0.3]
    assert np.histogram(GRID, edges, weights=law(classes.histogram(y.p, edges, wanted)))[0] == near(wanted)


def test_marginal():
    wanted = (np.arange(1, 22) / 231).astype(np.float32)
    assert law(classes.marginal(y.p, wanted)) == near(wanted)
    assert law(classes.marginal(y.side, {"r": 0.8, "l": 0.2}))[GRID < 0.5].sum() == near(0.2)
    assert law(classes.marginal(y.side, wanted))[GRID < 0.5].sum() == near(55 / 231)


@pytest.mark.parametrize("is_vector", [False, True])
def test_mmd(is_vector):
    rng = np.random.default_rng(0)
    column, choice, points = (plane.pos, plane, PLANE) if is_vector else (y.p, y, GRID)
    sample, weights = rng.uniform(0.1, 0.5, (40, *points.shape[1:])), rng.uniform(size=40)
    shares = law(classes.mmd(column, sample, 0.1, bandwidth=0.3, weights=weights), choice)
    both, signed = (
        np.concatenate([points, sample]).reshape(len(points) + 40, -1),
        np.r_[shares, -weights / weights.sum()],
    )
    assert np.sqrt(signed @ np.exp(-cdist(both, both, "sqeuclidean") / 0.18) @ signed) == near(0.1)


def test_cap_and_ramp():
    assert (10 * law(classes.cap(load, 5)) @ ON).max() == near(5)
    assert np.abs(np.diff(10 * law(classes.ramp(load, 0.5)) @ ON)).max() == near(0.5)


@pytest.mark.parametrize("norm", [1, 2, np.inf])
def test_tracking(norm):
    signal = pd.Series([6.0, 5, 4, 3], index=[3, 2, 1, 0])
    error = 10 * law(classes.tracking(load, signal, within=0.5, norm=norm)) @ ON - [3, 4, 5, 6]
    assert np.linalg.norm(error, norm) == near(0.5)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: classes.mean(GRID, 0.5), "must be an expression"),
        (lambda: classes.mean(y.p, 0.5, within=-1), "within must not be negative"),
        (lambda: classes.mean(y.p, 0.5, within=None), "within must hold"),
        (lambda: classes.mean_and_covariance(plane.pos, [0, 0, 0], np.eye(2)), "For 2 components"),
        (lambda: classes.mean_and_covariance(plane.pos, [0, 0], [[1, 2], [2, 1]]), "negative eigenvalue"),
        (lambda: classes.mean_and_covariance(plane.pos, [0, 0], [[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: classes.mean_and_covariance(y.p, 0, -1e-12), "negative eigenvalue"),
        (lambda: classes.raw_moments(y.p, []), "at least one number"),
        (lambda: classes.raw_moments(y.p, {0: 1}), "other than 0"),
        (lambda: classes.raw_moments(plane.pos, [1]), "one number per agent"),
        (lambda: classes.parity(y.p, None), "holds the groups"),
        (lambda: classes.equalised_odds(x.p > 0.5, y.p > 0.5, x.group), "and then the true outcome"),
        (lambda: classes.predictive_parity(y.p, x.p, x.group, 0.5), "takes a condition"),
        (lambda: classes.martingale(y.p, x.p), "known first"),
        (lambda: classes.martingale_path(y.p, [y.p]), "known first"),
        (lambda: classes.martingale_path(x.p, [y.p, x.p]), "column of the Choice"),
        (lambda: classes.martingale_path(x.p, [plane.pos]), "not of the shape"),
        (lambda: classes.covariance(y.p, at_most=1), "not convex"),
        (lambda: classes.covariance(y.p - x.p, at_least=1), "near="),
        (lambda: classes.covariance(y.side, at_least=1), "holds labels"),
        (lambda: classes.covariance(plane.pos, at_least=[[1, 2], [2, 1]]), "negative eigenvalue"),
        (lambda: classes.chance(y.p > 0.5), "exactly one"),
        (lambda: classes.chance(y.p > 0.5, at_most=5), "between 0 and 1"),
        (lambda: classes.quantile(y.p, 95, at_most=0.5), "strictly between"),
        (lambda: classes.quantile(y.p, 0.9, at_most=mc.Parameter("q", 1)), "plain numbers"),
        (lambda: classes.cvar_at_most(y.p, 1, 0.5, threshold=0.3), "strictly between"),
        (lambda: classes.cvar_at_most(y.p, 0.9, 0.5, threshold=np.nan), "threshold must"),
        (lambda: classes.cvar_at_least(y.p - x.p, 0.9, 0.5), "support="),
        (lambda: classes.dominance(y.p, [1, 2], order=3), "1 or 2"),
        (lambda: classes.dominance(y.p, [1, 2], weights=[1, -1]), "none negative"),
        (lambda: classes.dominance(y.p, ["1", "2"]), "plain numbers"),
        (lambda: classes.histogram(y.p, [0, 1, 1], [0.5, 0.5]), "that rise"),
        (lambda: classes.histogram(y.p, [0, 0.5, 1], [1]), "There are 2 bins"),
        (lambda: classes.histogram(y.p, [0, 0.5, 1], [3, 4]), "sum to 7"),
        (lambda: classes.marginal(y.side, {"m": 1}), "never takes"),
        (lambda: classes.marginal(x.p, WEIGHTS / 10), "column of the Choice"),
        (lambda: classes.mmd(plane.pos, GRID, 0.1, bandwidth=1), "not a list of points"),
        (lambda: classes.mmd(y.p, GRID, 0.1, bandwidth=0), "positive"),
        (lambda: classes.cap(y.p, 1), "takes a moment"),
        (lambda: classes.ramp(load, -1), "not be negative"),
        (lambda: classes.tracking(load, 1, within=1, norm=3), "norm is"),
        (lambda: classes.tracking(load, 1, within=-1, norm=2), "not be negative"),
    ],
)
def test_a_bad_argument_is_named(build, message):
    with pytest.raises(mc.ModelError, match=message):
        build()
