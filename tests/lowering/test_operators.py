"""Each structured operator against the general one, built from the plain definition of its expression."""

import numpy as np
import pytest

import mcot_cvx as mc
from mcot_cvx.lowering.cells import Cells
from mcot_cvx.model.evaluation import evaluate
from mcot_cvx.model.populations import table_of
from mcot_cvx.problem import program_of
from mcot_cvx.spaces.table.lowering import operators
from mcot_cvx.spaces.table.lowering.operators import WindowOperator

rng = np.random.default_rng(0)
ROWS, CHOICES = 70, 24
x = mc.Source(
    {
        "a": rng.normal(size=ROWS),
        "i": np.arange(ROWS),
        "need": rng.integers(0, 9, ROWS),
        "p": rng.normal(size=(ROWS, 3)),
        "team": rng.choice(["red", "blue", "green"], ROWS),
    },
    weights=rng.random(ROWS) * (np.arange(ROWS) != 3),
)
y = mc.Choice({"s": np.arange(CHOICES), "b": 5 + rng.random(CHOICES), "p": rng.normal(size=(CHOICES, 3))})
k, site, t = mc.Index("k", [1, 2, 3]), mc.Index("site", np.arange(CHOICES)), mc.Index("t", np.arange(20))
uneven, team = mc.Index("u", [7.5, 0, 30, 2, 2.5, 11]), mc.Index("team", ["red", "green"])
label, cut = mc.Index("label", np.arange(40)[::-1] - 3), mc.Index("cut", rng.permutation(np.arange(-6, 34)) * 0.75)
agent = mc.Index("agent", np.arange(ROWS))
charging = mc.window(t, y.s, y.s + x.need)

CASES = {
    "choice": (y.b**k, [operators.MatrixOperator]),
    "choice one-hot": (y.s == site, [operators.MarginalOperator]),
    "choice window": (mc.window(t, y.s, y.s + 3) / (t + 1), [operators.MatrixOperator]),
    "marginal": (y.s // 2 == label, [operators.MarginalOperator]),
    "large family": (np.cos(cut * y.b), [operators.MatrixOperator]),
    "hinge above": (np.maximum(y.s + 0.1 * y.b - cut, 0), [operators.ThresholdOperator]),
    "hinge below": (np.maximum(0, cut - y.s), [operators.ThresholdOperator]),
    "step below": (y.s < cut, [operators.ThresholdOperator]),
    "step at or below": (cut >= y.s, [operators.ThresholdOperator]),
    "step above": (y.s > cut, [operators.ThresholdOperator]),
    "small groups": ((x.i // 2 == agent) * (y.b - x.a), [operators.OneHotOperator]),
    "sparse code by row": ((x.team == team) * (y.s == mc.Index("s", range(300))), [operators.OneHotOperator]),
    "window by choice": ((x.team == team) * (y.s % 3 == k) * charging, [WindowOperator]),
    "row factor": (x.a * y.b**k / 2, [operators.ProductOperator]),
    "choice factor": (x.p / y.b, [operators.ProductOperator]),
    "product": (-x.p[k] * y.p, [operators.ProductOperator]),
    "one-hot": ((y.s - x.need == t) * x.a, [operators.OneHotOperator]),
    "one-hot by row": ((x.team == team) * (y.b + x.a + 10), [operators.OneHotOperator]),
    "two one-hots": ((x.team == team) & (y.s == site), [operators.OneHotOperator]),
    "one-hot family": ((x.team == team) * y.b**k, [operators.OneHotOperator]),
    "long family by row": ((x.team == team) * np.cos(t * y.b), [operators.OneHotOperator]),
    "coded family": ((x.team == team) * (y.s == t) * y.b**k, [operators.OneHotOperator]),
    "window": (x.a * charging, [WindowOperator]),
    "uneven window": (mc.window(uneven, y.s + x.a, mc.where(x.a > 1, np.inf, y.s + 4)), [WindowOperator]),
    "window by row": (charging * (x.team == team), [WindowOperator]),
    "two windows": (x.a * (charging - mc.window(t, x.need, y.s)), [WindowOperator] * 2),
    "difference": (y.p - x.p, [operators.MatrixOperator, operators.ProductOperator]),
    "window and one-hot": (
        charging + x.a * (y.s == t) + y.b * t,
        [operators.MatrixOperator, operators.OneHotOperator, WindowOperator],
    ),
    "general": (np.sin(x.a * y.b) ** k, [operators.GeneralOperator]),
    "general sparse": (np.abs(y.s + x.a - t) < 0.5, [operators.GeneralOperator]),
    "matrix": (mc.matrix(rng.random((ROWS, CHOICES, 3)), x, y, k), [operators.GeneralOperator]),
}


SUPPORTS = pytest.mark.parametrize(
    "allowed", [None, (y.s >= x.need) & (np.sin(y.b * x.a) < 0.7) | (y.s == 9)], ids=["dense", "sparse"]
)


def assert_consistent(chunk, members, mass):
    """Every product that a chunk offers, against its explicit features."""
    cells, random, close = chunk.cells, np.random.default_rng(3), {"atol": 1e-9, "rtol": 1e-9}
    thin, basis = chunk.factors()
    features = (thin @ basis).toarray()
    general = operators.GeneralOperator(cells, features)
    covariance, vector = general.covariance(mass, chunk.weights), random.normal(size=general.size)
    np.testing.assert_allclose(chunk.covariance(mass), covariance, **close)
    if any(isinstance(operator, operators.ThresholdOperator) for operator in chunk.operators):
        assert (chunk.variances(mass).dense() >= np.diag(covariance) - 1e-9).all()
    else:
        np.testing.assert_allclose(chunk.variances(mass).dense(), np.diag(covariance), **close)

    parts, rebuilt = chunk.block_covariance(mass), np.zeros_like(covariance)
    shared = len(parts.shared)
    rebuilt[:shared, :shared] = parts.shared
    for own, block, cross in zip(members, parts.blocks, parts.cross, strict=True):
        rebuilt[np.ix_(own, own)], rebuilt[own, :shared], rebuilt[:shared, own] = block, cross, cross.T
    np.testing.assert_allclose(rebuilt, covariance, **close)

    picked = random.integers(cells.size, size=30)
    np.testing.assert_allclose(chunk.features_at(picked).toarray(), features[picked], **close)
    kept = np.union1d(picked, cells.starts[:-1])
    np.testing.assert_allclose(chunk.restricted(kept).scores(vector), features[kept] @ vector, **close)
    np.testing.assert_allclose(chunk.restricted(kept).means(mass[kept]), mass[kept] @ features[kept], **close)


def some_mass(chunk):
    mass = np.random.default_rng(1).random(chunk.cells.size) ** 4
    return mass * chunk.cells.from_rows(chunk.weights / chunk.cells.by_row(np.add, mass))


MIXTURES = {
    "martingale": [mc.total(y.p - x.p, by=x.i), mc.E(y.s == label)],
    "sites": [mc.total(x.a * charging, by=x.team), mc.total(x.a * charging), mc.E(y.b), mc.E(np.sin(x.a * y.b))],
    "several by one column": [mc.E(f, by=x.team) for f in (charging, y.b**k, y.s == site, x.a * charging)],
    "two groupings": [mc.E(charging, by=x.team), mc.E(y.b, by=x.need), mc.E(y.b * charging), mc.E(x.a * y.p)],
    "large families": [mc.E(y.s == label), mc.E(np.cos(cut * y.b)), mc.E(y.s < cut), mc.E(y.b)],
}


@SUPPORTS
@pytest.mark.parametrize("name", MIXTURES)
def test_several_blocks_together(name, allowed):
    constraints = {str(number): moment <= 0 for number, moment in enumerate(MIXTURES[name])}
    program = program_of(mc.Problem(x, y, cost=0, allowed=allowed, constraints=constraints, epsilon=1))
    (chunk,) = program.population.map(lambda chunk: chunk)
    assert_consistent(chunk, program.recipe.features.members, some_mass(chunk))


@SUPPORTS
@pytest.mark.parametrize("name", CASES)
def test_against_the_general_operator(name, allowed):
    feature, kinds = CASES[name]
    problem = mc.Problem(x, y, cost=0, allowed=allowed, constraints={"c": mc.E(feature) == 0}, epsilon=1)
    program = program_of(problem)
    (chunk,) = program.population.map(lambda chunk: chunk)
    assert [type(operator) for operator in chunk.operators] == kinds

    cells, matrix = chunk.cells, program.matrix.toarray()
    plain = evaluate(feature, table_of(x), table_of(y))
    plain = np.broadcast_to(plain, (*plain.shape[:-2], ROWS, CHOICES)).reshape(-1, ROWS, CHOICES)
    general = operators.GeneralOperator(cells, plain[:, cells.row_numbers(), cells.choice_numbers()].T)
    mass, z = some_mass(chunk), np.random.default_rng(2).normal(size=general.size)

    def within_rows(scores):  # centring may add a constant to a row
        return scores - cells.from_rows(scores[cells.starts[:-1]])

    close = {"atol": 1e-9, "rtol": 1e-9}
    np.testing.assert_allclose(within_rows(chunk.scores(z @ matrix)), within_rows(general.scores(z)), **close)
    np.testing.assert_allclose(matrix @ chunk.means(mass) + program.constants, general.means(mass), **close)
    covariance = chunk.covariance(mass)
    np.testing.assert_allclose(matrix @ covariance @ matrix.T, general.covariance(mass, chunk.weights), **close)
    assert_consistent(chunk, program.recipe.features.members, mass)
    for operator in chunk.operators:
        thin, basis = operator.factors()
        explicit = operators.GeneralOperator(cells, operators.dense(thin @ basis))
        np.testing.assert_allclose(operator.means(mass), explicit.means(mass), **close)
        np.testing.assert_allclose(operator.magnitudes(mass), explicit.magnitudes(mass), **close)


def test_the_general_covariance_is_the_mean_of_the_rows_covariances():
    random = np.random.default_rng(2)
    features, kernel, weights = random.normal(size=(4, 6, 3)), random.dirichlet(np.ones(6), 4), random.random(4)
    expected = sum(w * np.cov(f.T, aweights=p, bias=True) for w, f, p in zip(weights, features, kernel, strict=True))
    operator = operators.GeneralOperator(Cells.dense(4, 6), features.reshape(24, 3))
    np.testing.assert_allclose(operator.covariance((weights[:, None] * kernel).ravel(), weights), expected)


def test_a_load_and_its_ramp_share_one_block():
    load, again = mc.total(x.a * charging), mc.E(x.a * mc.window(t, y.s, y.s + x.need))
    constraints = {"cap": load <= 1, "ramp": abs(load.diff(t)) <= 1, "floor": again >= -1}
    assert program_of(mc.Problem(x, y, cost=0, constraints=constraints, epsilon=1)).matrix.shape == (78, 20)


def test_a_window_keeps_the_digits_of_a_slot_that_only_a_rare_agent_uses():
    agents = mc.Source({"from": [0, 10], "power": [0.1 + 0.2, 0.7]}, weights=[1, 1e-20])
    starts = mc.Choice({"delay": [0, 1, 2]})
    load = mc.total(agents.power * mc.window(t, agents["from"] + starts.delay, agents["from"] + starts.delay + 3))
    found = mc.Problem(agents, starts, cost=0, epsilon=1).solve().evaluate(load)
    np.testing.assert_allclose(found[5:], 0.7e-20 / 3 * np.array([0] * 5 + [1, 2, 3, 2, 1] + [0] * 5), rtol=1e-14)
