"""Long tables: coded columns, merged rows and choices, several marginals at once, and a very short side."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import root
from scipy.special import expit, logsumexp

import mcot_cvx as mc
from mcot_cvx.lowering.merging import MergedProgram
from mcot_cvx.problem import program_of

ROWS = 24_000
rng = np.random.default_rng(0)
SURVEY = pd.DataFrame(
    {
        "sex": rng.integers(2, size=ROWS),
        "band": (5 * rng.random(ROWS) ** 2).astype(int),
        "town": (90 * rng.random(ROWS) ** 1.3).astype(int),
        "job": rng.integers(200, size=ROWS),
        "age": rng.uniform(18, 80, ROWS),
        "design": rng.uniform(0.5, 2, ROWS) * (rng.random(ROWS) > 0.02),
    }
)
SHARES = {name: rng.dirichlet(np.full(SURVEY[name].max() + 1, 50)) for name in ("sex", "band", "town", "job")}
FEW = ("sex", "band", "town")
ONE = mc.Source({"population": [1]})


def fitted(names):
    weights = SURVEY.design.to_numpy().copy()
    for _ in range(15):
        for name in names:
            weights *= (SHARES[name] / np.bincount(SURVEY[name], weights))[SURVEY[name]]
    return weights


def share_of(y, name):
    return mc.E(y[name] == mc.Index(name, range(len(SHARES[name]))))


def is_merged(problem):
    return isinstance(program_of(problem), MergedProgram)


SPELLINGS = {
    "integers": lambda column: column,
    "with gaps": lambda column: (7 * column - 300).astype("int16"),
    "far apart": lambda column: column * 10**9,
    "long": lambda column: column + 2**60,
    "floats": lambda column: column / 4,
    "nullable": lambda column: column.astype("Int64"),
    "text": lambda column: column.astype(str),
    "objects": lambda column: column.astype(str).astype(object),
    "categories": lambda column: column.astype(pd.CategoricalDtype(range(300, -1, -1))),
}


@pytest.mark.parametrize("spell", SPELLINGS.values(), ids=SPELLINGS)
@pytest.mark.parametrize("names", [FEW, tuple(SHARES)], ids=["merged", "distinct"])
def test_raking_gives_the_weights_of_proportional_fitting(spell, names):
    y = mc.Choice({name: spell(SURVEY[name]) for name in names}, weights=SURVEY.design)
    margins = {
        name: mc.classes.marginal(y[name], dict(zip(spell(pd.Series(range(300))), SHARES[name], strict=False)))
        for name in names
    }
    problem = mc.Problem(ONE, y, cost=0, constraints=margins, epsilon=1)
    solution = problem.solve()
    assert is_merged(problem) == (names == FEW)
    assert solution.stats.cells == np.count_nonzero(SURVEY.design)
    np.testing.assert_allclose(solution.plan().toarray()[0], fitted(names), rtol=2e-6)


Y = mc.Choice(SURVEY, weights="design")
EDGES = [18, 30, 50, 65, 80]
NEIGHBOURS = {
    "a tolerance": {"band": abs(share_of(Y, "band") - SHARES["band"]) <= 0.03},
    "a cap": {"band": share_of(Y, "band") <= 0.25},
    "an empty level": {"band": share_of(Y, "band") == [0.4, 0.3, 0, 0.2, 0.1]},
    "some levels": {"band": mc.E(Y.band == mc.Index("band", [3, 1])) == [0.1, 0.3]},
    "soft": {"band": mc.Soft(share_of(Y, "band") == SHARES["band"], 0.1)},
    "crossed": {"cells": mc.E((Y.sex == mc.Index("s", [0, 1])) & (Y.band == mc.Index("b", range(5)))) == 0.1},
    "a condition": {"retired": mc.E(Y.age >= 67) >= 0.3},
    "a histogram": {"age": mc.classes.histogram(Y.age, EDGES, [0.2, 0.3, 0.3, 0.2])},
    "a mean": {"sex": share_of(Y, "sex") == SHARES["sex"], "age": mc.E(Y.age) == 45},
}


@pytest.mark.parametrize("more", NEIGHBOURS.values(), ids=NEIGHBOURS)
@pytest.mark.parametrize("names", [["town"], ["town", "job"]], ids=["few levels", "many"])
def test_the_neighbours_of_raking_are_certified(more, names):
    margins = {name: share_of(Y, name) == SHARES[name] for name in names}
    problem = mc.Problem(ONE, Y, cost=0.3 * Y.sex, constraints=margins | more, epsilon=0.5)
    assert is_merged(problem) == (len(names) == 1 and more is not NEIGHBOURS["a mean"])
    assert mc.verify(problem, problem.solve()).ok


def test_merged_rows_and_choices_give_all_that_the_declared_ones_do():
    x = mc.Source(SURVEY, weights="design")
    y = mc.Choice({"level": [0, 1, 2, 3]})
    rate = mc.Parameter("rate", 1.0)
    arguments = {"constraints": {"mean": mc.E(y.level, by=x.sex) == 1.5}, "allowed": y.level <= x.band + 1}
    cost = rate * (y.level - x.band) ** 2 + y.level * (x.age > 60)
    merged = mc.Problem(x, y, cost=cost, epsilon=0.5, **arguments)
    plain = merged.replace(cost=cost + mc.matrix(np.zeros((ROWS, 4)), x, y))
    assert is_merged(merged)
    assert not is_merged(plain)
    for value in (1.0, 2.0):
        ours, theirs = (problem.solve(parameters={"rate": value}) for problem in (merged, plain))
        assert ours.value == pytest.approx(theirs.value, rel=1e-7)
        assert ours.stats.cells == theirs.stats.cells
        assert abs(ours.kernel() - theirs.kernel()).max() < 1e-6
        assert abs(ours.plan() - theirs.plan()).sum() < 1e-6
    moment = mc.E(y.level * x.age, by=x.band)
    np.testing.assert_allclose(ours.evaluate(moment), theirs.evaluate(moment), rtol=1e-6)
    assert (ours.sample(0).level == theirs.sample(0).level).mean() > 0.999
    assert abs(ours.policy(SURVEY[:50]) - theirs.kernel()[:50]).max() < 1e-6
    assert len(ours.to_frame()) == ours.stats.cells
    assert pickle.loads(pickle.dumps(ours)).evaluate(moment).equals(ours.evaluate(moment))
    sampled = merged.solve("sampled", parameters={"rate": 2.0}, tol=0.1)
    assert sampled.value == pytest.approx(ours.value, rel=0.1)
    first = int(np.argmax(SURVEY.band == 3))
    with pytest.raises(mc.ModelError, match=f"no allowed choice for row {first} "):
        merged.replace(allowed=y.level * (x.band != 3) > 0).solve()
    budget = merged.replace(kl_budget=ours.kl).solve(parameters={"rate": 2.0})
    assert budget.value == pytest.approx(ours.transport_cost, rel=1e-6)


def test_a_rare_kind_is_held_to_its_own_size():
    y = mc.Choice({"is_rare": np.arange(400_000) == 7})
    problem = mc.Problem(ONE, y, cost=0, constraints={"none": mc.E(y.is_rare) == 0}, epsilon=1)
    solution = problem.solve()
    assert is_merged(problem)
    assert solution.evaluate(mc.E(y.is_rare)) < 1e-8 / 400_000


def test_rows_that_an_expression_tells_apart_stay_apart():
    signs = np.where(np.arange(ROWS) % 4, 0.0, -0.0)
    y = mc.Choice({"zero": signs})
    problem = mc.Problem(ONE, y, cost=0, constraints={"half": mc.E(np.signbit(y.zero)) == 0.5}, epsilon=1)
    assert problem.solve().value == pytest.approx(0.5 * np.log(0.5 / 0.25) + 0.5 * np.log(0.5 / 0.75))


@pytest.mark.parametrize("dtype", [float, "Int64", "category", str])
def test_a_missing_answer_is_refused_by_its_row_unless_it_has_no_weight(dtype):
    band = SURVEY.band.astype(dtype).mask(SURVEY.index == 17_000)
    labels = mc.Index("band", pd.Series(range(5)).astype(dtype).tolist())

    def solved(weights):
        y = mc.Choice({"band": band}, weights)
        return mc.Problem(ONE, y, cost=0, constraints={"band": mc.E(y.band == labels) == 0.2}, epsilon=1).solve()

    with pytest.raises(mc.ModelError, match="choice 17000"):
        solved(None)
    assert solved(band.notna()).plan()[0, 17_000] == 0


def test_a_long_column_is_a_copy_in_its_own_type():
    column = (SURVEY.town - 40).to_numpy(dtype=np.int8, copy=True)
    y = mc.Choice({"town": column})
    column[:] = 0
    frame = mc.Problem(ONE, y, cost=0, epsilon=1).solve().to_frame()
    assert frame.town.dtype == np.int8
    assert (frame.town == SURVEY.town - 40).all()


@pytest.mark.parametrize("names", [FEW, tuple(SHARES)], ids=["merged", "distinct"])
def test_margins_that_contradict_each_other_are_named(names):
    margins = {name: share_of(Y, name) == SHARES[name] for name in names}
    margins["again"] = share_of(Y, "sex") == SHARES["sex"] + [0.1, -0.1]
    with pytest.raises(mc.InfeasibleError) as caught:
        mc.Problem(ONE, Y, cost=0, constraints=margins, epsilon=1).solve()
    assert caught.value.conflict == {"sex", "again"}


def test_bounded_raking_is_the_logit_calibration_of_deville_and_sarndal():
    low = 0.4
    high = 2.2
    design = SURVEY.design.to_numpy()
    totals = {name: SHARES[name] * design.sum() for name in ("sex", "band")}
    x = mc.Source(SURVEY, weights="design")
    y = mc.Choice({"factor": [low, high]}, weights=[high - 1, 1 - low])
    margins = {name: mc.total(y.factor, by=x[name]) == wanted for name, wanted in totals.items()}
    factors = mc.Problem(x, y, cost=0, constraints=margins, epsilon=1).solve().kernel() @ [low, high]

    dummies = np.column_stack([SURVEY.sex == 1, np.eye(5)[SURVEY.band]])
    wanted = np.r_[totals["sex"][1], totals["band"]]

    def logit_factors(multipliers):
        growth = np.exp((high - low) / ((1 - low) * (high - 1)) * dummies @ multipliers)
        return (low * (high - 1) + high * (1 - low) * growth) / (high - 1 + (1 - low) * growth)

    found = root(lambda multipliers: design * logit_factors(multipliers) @ dummies / wanted - 1, np.zeros(6), tol=1e-12)
    np.testing.assert_allclose(factors, logit_factors(found.x), rtol=1e-6)
    assert low < factors.min() < 0.5


@pytest.mark.parametrize("choices", [2, 7, 16])
@pytest.mark.parametrize("epsilon", [3, 0.01])
def test_many_short_rows_have_the_gibbs_kernel_of_their_multipliers(choices, epsilon):
    rows = SURVEY[:4500]
    cost = np.random.default_rng(choices).random((len(rows), choices))
    cost[::9, 0] = 1e30
    x = mc.Source(rows, weights="design")
    y = mc.Choice({"level": np.linspace(0, 1, choices)})
    shares = rows.design.to_numpy() / rows.design.sum()
    solution = mc.Problem(x, y, cost=cost, constraints={"mean": mc.E(y.level) == 0.4}, epsilon=epsilon).solve()
    logits = -(cost + solution.duals["mean"] * y.level.values) / epsilon
    sums = logsumexp(logits, axis=1)
    kernel = np.exp(logits - sums[:, None])
    np.testing.assert_allclose(solution.kernel().toarray(), kernel, atol=1e-11)
    assert shares @ kernel @ y.level.values == pytest.approx(0.4, rel=1e-7)
    value = -epsilon * (shares @ sums - np.log(choices)) - 0.4 * solution.duals["mean"]
    assert solution.value == pytest.approx(value, rel=1e-7)
    assert solution.stats.iterations < 20


def test_a_rate_in_each_group_is_a_threshold_for_each():
    x = mc.Source(SURVEY)
    y = mc.Choice({"accept": [0, 1]})
    rates = {"rate": mc.E(y.accept, by=x.band) == 0.3}
    solution = mc.Problem(x, y, cost=-x.age * y.accept, constraints=rates, epsilon=2).solve()
    prices = solution.duals["rate"] / SURVEY.band.value_counts(normalize=True)
    accepted = expit((SURVEY.age - SURVEY.band.map(prices)) / 2)
    np.testing.assert_allclose(accepted.groupby(SURVEY.band).mean(), 0.3, rtol=1e-7)
    assert solution.stats.iterations < 15


def test_a_long_row_is_reweighted_to_a_few_means():
    points = np.sort(np.random.default_rng(1).normal([0, 1e6, 0, 2], 1, (250_000, 4)), axis=0)
    points[:, 1:] = np.random.default_rng(2).permuted(points[:, 1:], axis=0)
    wanted = np.array([0.5, 1e6 - 0.2, 0, 2.1])
    y = mc.Choice({"p": points})
    solution = mc.Problem(ONE, y, cost=y.p[2] ** 2, constraints={"means": mc.E(y.p) == wanted}, epsilon=2).solve()
    logits = -(points[:, 2] ** 2 + (points - wanted) @ solution.duals["means"].to_numpy()) / 2
    np.testing.assert_allclose(np.exp(logits - logsumexp(logits)) @ (points - wanted), 0, atol=1e-7)
    assert solution.value == pytest.approx(-2 * (logsumexp(logits) - np.log(len(points))), rel=1e-7)
    assert solution.stats.iterations < 10
