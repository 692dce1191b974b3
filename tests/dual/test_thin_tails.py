"""Histograms whose bins vanish, and the limits on rare events that they must not blunt."""

from dataclasses import replace

import numpy as np
import pytest

import mcot_cvx as mc
from validation.histograms import FORMS, PINS, Histograms, random_histograms

GRID = np.linspace(0, 1, 20)
X = mc.Source({"p": GRID})
Y = mc.Choice({"p": GRID})

RARE = {
    "alone": lambda y, bound: mc.E(y.p == 1) <= bound,
    "pinned": lambda y, bound: mc.E(y.p == 1) == bound,
    "as a total": lambda y, bound: mc.total(y.p == 1) <= len(GRID) * bound,
    "among wide caps": lambda y, bound: mc.E(y.p == mc.Index("p", GRID)) <= np.where(GRID == 1, bound, 0.2),
    "among tail limits": lambda y, bound: mc.E(y.p > mc.Index("k", [0.5, 0.8, 0.99])) <= [0.4, 1e-3, bound],
}


def with_rare_event(name, bound, epsilon):
    return mc.Problem(X, Y, cost=(X.p - Y.p) ** 2, constraints={"rare": RARE[name](Y, bound)}, epsilon=epsilon)


@pytest.mark.parametrize("epsilon", [0.05, 0])
@pytest.mark.parametrize("bound", [1e-6, 1e-12])
@pytest.mark.parametrize("name", RARE)
def test_a_limit_on_a_rare_event_is_held_to_its_own_size(name, bound, epsilon):
    problem = with_rare_event(name, bound, epsilon)
    solution = problem.solve()
    assert solution.plan()[:, [-1]].sum() <= bound * (1 + 1e-7)
    assert mc.verify(problem, solution).ok
    tighter = mc.verify(with_rare_event(name, 0.9999 * solution.plan()[:, [-1]].sum(), epsilon), solution)
    assert "constraint 'rare'" in {check.name for check in tighter.failures}


def bells(bins, first, second, epsilon, form="E"):
    """Each is given by its centre and its width, in bins."""
    grid = np.arange(float(bins))
    source, target = (np.exp(-(((grid - centre) / width) ** 2) / 2) for centre, width in (first, second))
    return Histograms(source / source.sum(), target / target.sum(), (grid[:, None] - grid) ** 2, epsilon, form)


def sinkhorn_cost(pair):
    """Sinkhorn's iteration as in a textbook, which is enough at a large epsilon."""
    kernel = np.exp(-pair.cost / pair.epsilon)
    rows = np.ones(len(kernel))
    for _ in range(500):
        columns = pair.target / (rows @ kernel)
        rows = pair.source / pair.source.sum() / (kernel @ columns)
    return rows @ (kernel * pair.cost) @ columns


def sorted_cost(pair):
    """On a line, with a convex cost, the optimum matches equal quantiles."""
    source, target = np.cumsum(pair.source), np.cumsum(pair.target)
    levels = np.union1d(source, target)
    rows, columns = (np.searchsorted(each[:-1], levels) for each in (source, target))
    return np.diff(levels, prepend=0) @ pair.cost[rows, columns]


@pytest.mark.parametrize("seed", range(9))
def test_a_pinned_histogram_agrees_with_plain_sinkhorn(seed):
    pair = random_histograms(seed, form=PINS[seed % 3], epsilon=0.05)
    assert pair.problem.solve().transport_cost == pytest.approx(sinkhorn_cost(pair), rel=1e-7)


@pytest.mark.parametrize(
    "pair",
    [bells(100, (30, 10), (40, 10), 1e-3), bells(100, (10, 2.4), (80, 3), 1e-3), bells(150, (20, 5), (120, 4), 0)],
)
def test_at_a_vanishing_epsilon_quantiles_are_matched(pair):
    problem = pair.problem
    solution = problem.solve(max_iter=400)
    assert solution.transport_cost == pytest.approx(sorted_cost(pair), rel=1e-7)
    assert mc.verify(problem, solution).ok


def test_sweeps_reach_a_distant_histogram_unaided():
    pair = bells(600, (200, 40), (400, 25), 700)
    solution = pair.problem.solve()
    assert set(solution.stats.details["steps"]) == {"Sinkhorn"}
    assert solution.transport_cost == pytest.approx(sinkhorn_cost(pair), rel=1e-7)


@pytest.mark.parametrize("epsilon", [0.1, 1e-6, 0])
@pytest.mark.parametrize("form", FORMS)
def test_both_compilers_are_proved(form, epsilon):
    report = mc.verify(random_histograms(FORMS.index(form), 20, form, epsilon).problem)
    assert report.ok, report


@pytest.mark.parametrize(("seed", "form"), [(2004, "E"), (2018, "floored"), (2021, "capped"), (2028, "E")])
def test_the_tails_keep_up_as_epsilon_falls(seed, form):
    problem = random_histograms(seed, 81, form, 1e-7).problem
    assert mc.verify(problem, problem.solve(max_iter=250)).ok


@pytest.mark.parametrize("seed", [48, 163, 201, 721])
def test_the_conic_method_on_empty_bins_huge_multipliers_and_tiny_caps(seed):
    problem = random_histograms(seed).problem
    assert mc.verify(problem, problem.solve("conic")).ok


@pytest.mark.parametrize("seed", [5010, 5066])
def test_a_histogram_pinned_within_a_share_of_each_bin(seed):
    pair = random_histograms(seed, form="E", epsilon=1e-7)
    miss = pair.problem.constraints["target"].sides[0]
    problem = pair.problem.replace(constraints={"target": abs(miss) <= pair.target / 10})
    assert mc.verify(problem, problem.solve(max_iter=400)).ok


def shifted_within_a_band(bins, width, shift, band, epsilon):
    """A bell moves by a few bins. Those in its tails can be reached only by rows of almost no weight."""
    grid = np.arange(float(bins))
    weights = np.exp(-(((grid - 0.4 * bins) / width) ** 2) / 2)
    target = np.bincount(np.minimum(np.arange(bins) + shift, bins - 1), weights / weights.sum())
    x, y = mc.Source({"p": grid}, weights=weights), mc.Choice({"p": grid})
    pinned = {"target": mc.E(y.p == mc.Index("k", grid)) == target}
    return mc.Problem(x, y, cost=(x.p - y.p) ** 2, allowed=abs(x.p - y.p) <= band, constraints=pinned, epsilon=epsilon)


@pytest.mark.parametrize(("shift", "band", "epsilon"), [(2, 7, 0.6), (1, 9, 0.02)])
def test_bins_that_only_a_tail_of_the_source_can_reach(shift, band, epsilon):
    problem = shifted_within_a_band(175, 5.1, shift, band, epsilon)
    assert mc.verify(problem, problem.solve(max_iter=100)).ok


def test_a_tail_too_light_for_float64_is_named_as_the_cause():
    with pytest.raises(mc.ModelError, match="rows of almost no weight"):
        shifted_within_a_band(175, 2.0, 2, 7, 0.6).solve()


def test_mass_that_strays_into_a_tail_is_refuted():
    pair = bells(20, (5, 1), (12, 1), 10.0)
    problem = pair.problem
    shares = problem.constraints["target"].sides[0] + pair.target
    stray = pair.target + 1e-7 * (np.arange(20) == 0) - 1e-7 * pair.target
    wrong = problem.replace(constraints={"target": shares == stray}).solve()
    assert "constraint 'target'" in {check.name for check in mc.verify(problem, wrong).failures}


@pytest.mark.parametrize("epsilon", [10.0, 0])
def test_histograms_of_unequal_mass_are_explained(epsilon):
    pair = bells(50, (10, 2.5), (30, 2.5), epsilon, "capped")
    with pytest.raises(mc.InfeasibleError) as caught:
        replace(pair, target=0.7 * pair.target).problem.solve()
    assert caught.value.relaxation["target"].sum() == pytest.approx(1 - 1.25 * 0.7, rel=1e-4)
