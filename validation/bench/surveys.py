"""Surveys and other tall problems, against NumPy scripts. Times run from declaring to the value."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import expit

import mcot_cvx as mc
from validation.bench.timing import blas_threads, loosest, race

MILLION = 1_000_000
_TOLERANCES = np.logspace(-2, -12, 11)
_FITTING = "Proportional fitting by `np.bincount`"
_SCRIPT = "L-BFGS-B on the dual"
_NEWTON = "Newton's method on the dual"
_FEW_LEVELS = (2, 6, 5, 10, 4, 8)
_MANY_LEVELS = (2, 12, 50, 20, 100, 300)
_FACTORS = np.array([0.2, 5.0])


def _race(work, declare, data, peer_name, peer, target, peer_threads=1):
    def ours():
        return declare(*data).solve(progress=False).value

    if (tolerance := loosest(partial(peer, *data), _TOLERANCES, ours())) is None:
        raise AssertionError(f"{peer_name} reaches our value at no tolerance")
    return race(work, ours, peer_name, partial(peer, *data, tolerance), target, peer_threads=peer_threads)


def _minimum(dual, size, tolerance, bounds=None):
    options = {"gtol": tolerance, "ftol": 0, "maxiter": 2000}
    return minimize(dual, np.zeros(size), jac=True, method="L-BFGS-B", bounds=bounds, options=options).fun


def survey_data(levels=_FEW_LEVELS, rows=MILLION):
    """Answers that lean to the low levels and go together a little, and the shares that they should have."""
    rng = np.random.default_rng(0)
    leaning = rng.random(rows)
    answers = {}
    shares = {}
    for number, count in enumerate(levels):
        place = np.where(rng.random(rows) < 0.15, leaning, rng.random(rows))
        answers[f"q{number}"] = (place**1.3 * count).astype(int)
        sizes = rng.uniform(0.8, 1.2, count)
        shares[f"q{number}"] = sizes / sizes.sum()
    return pd.DataFrame(answers), shares


def _reweighting(y, constraints):
    return mc.Problem(mc.Source({"population": [1]}), y, cost=0, constraints=constraints, epsilon=1)


def _margins(y, shares):
    return {name: mc.classes.marginal(y[name], pd.Series(wanted)) for name, wanted in shares.items()}


def raked(survey, shares):
    y = mc.Choice(survey)
    return _reweighting(y, _margins(y, shares))


def fitting(survey, shares, tolerance):
    codes = {
        name: pd.factorize(survey[name], sort=True)[0] if isinstance(wanted, pd.Series) else survey[name].to_numpy()
        for name, wanted in shares.items()
    }
    weights = np.full(len(survey), 1 / len(survey))
    miss = np.inf
    while miss > tolerance:
        miss = 0.0
        for name, wanted in shares.items():
            factors = np.asarray(wanted) / np.bincount(codes[name], weights)
            weights *= factors[codes[name]]
            miss = max(miss, np.abs(factors - 1).max())
    return weights @ np.log(weights * len(survey))


def raking():
    survey, shares = survey_data()
    yield _race("Raking 1,000,000 respondents to six margins", raked, (survey, shares), _FITTING, fitting, 1.5)
    labels = np.array(list("abcdefghij"), dtype=object)
    texts = pd.DataFrame({name: labels[survey[name]] for name in survey})
    by_label = {name: pd.Series(wanted, labels[: len(wanted)]) for name, wanted in shares.items()}
    yield _race("The same with text for answers", raked, (texts, by_label), _FITTING, fitting, 1)
    work = "The same with 484 levels, so that few respondents are alike"
    yield _race(work, raked, survey_data(_MANY_LEVELS), _FITTING, fitting, 1)


def raked_with_mean(survey, shares):
    y = mc.Choice(survey)
    return _reweighting(y, _margins(y, shares) | {"income": mc.E(y.income) == 0.1})


def fitting_with_mean(survey, shares, tolerance):
    """After each sweep, one Newton step on the multiplier of the mean."""
    excess = survey.income.to_numpy() - 0.1
    squares = excess**2
    weights = np.full(len(survey), 1 / len(survey))
    miss = np.inf
    while miss > tolerance:
        step = (weights @ excess) / (weights @ squares)
        weights *= np.exp(-step * excess)
        miss = abs(step)
        for name, wanted in shares.items():
            codes = survey[name].to_numpy()
            factors = wanted / np.bincount(codes, weights)
            weights *= factors[codes]
            miss = max(miss, np.abs(factors - 1).max())
    return weights @ np.log(weights * len(survey))


def raking_with_a_mean():
    survey, shares = survey_data()
    survey["income"] = np.random.default_rng(1).normal(0.05 * (survey.q1 - 2.5))
    work = "Raking 1,000,000 to six margins and a continuous mean"
    yield _race(work, raked_with_mean, (survey, shares), _FITTING, fitting_with_mean, 1)


def bounded(survey, shares):
    x = mc.Source(survey)
    y = mc.Choice({"factor": _FACTORS}, weights=np.abs(_FACTORS - 1)[::-1])
    margins = {name: mc.total(y.factor, by=x[name]) == wanted * len(survey) for name, wanted in shares.items()}
    return mc.Problem(x, y, cost=0, constraints=margins, epsilon=1)


def logit_calibration(survey, shares, tolerance):
    low, high = _FACTORS
    prior = (1 - low) / (high - low)
    starts = np.cumsum([0, *map(len, shares.values())])
    codes = [survey[name].to_numpy() + start for name, start in zip(shares, starts, strict=False)]
    wanted = np.concatenate(list(shares.values()))

    def dual(z):
        scores = sum(z[code] for code in codes)
        odds = prior * np.exp(scores)
        sums = odds + (1 - prior)
        factors = low + (high - low) * odds / sums
        found = sum(np.bincount(code, factors, len(z)) for code in codes) / len(survey)
        value = np.log(sums).mean() + (low * scores.mean() - z @ wanted) / (high - low)
        return value, (found - wanted) / (high - low)

    return -_minimum(dual, len(wanted), tolerance)


def bounded_raking():
    work = "Raking 1,000,000 to six margins, with factors between 0.2 and 5"
    yield _race(work, bounded, survey_data(), _SCRIPT, logit_calibration, 1.5)


def applicants_data(rows=MILLION, groups=8):
    rng = np.random.default_rng(0)
    group = rng.integers(groups, size=rows)
    return rng.normal(0.1 * group), group


def fair(score, group):
    x = mc.Source({"score": score, "group": group})
    y = mc.Choice({"accept": [0, 1]})
    return mc.Problem(
        x, y, cost=-x.score * y.accept, constraints={"rate": mc.E(y.accept, by=x.group) == 0.3}, epsilon=0.1
    )


def numpy_fair(score, group, tolerance):
    """The groups are apart, so each takes its own Newton steps."""
    sizes = np.bincount(group)
    prices = np.bincount(group, score) / sizes
    miss = np.inf
    while miss > tolerance:
        accepted = expit((score - prices[group]) / 0.1)
        excess = np.bincount(group, accepted) - 0.3 * sizes
        prices += 0.1 * excess / np.bincount(group, accepted * (1 - accepted))
        miss = np.abs(excess / sizes).max()
    logits = (score - prices[group]) / 0.1
    return -0.1 * (np.logaddexp(0, logits).mean() - np.log(2)) - 0.3 * prices @ sizes / len(score)


def depots_data(rows=MILLION, depots=6):
    rng = np.random.default_rng(0)
    return rng.random((rows, 2)), rng.random((depots, 2)), np.full(depots, 1.1 / depots)


def depots(homes, places, room):
    x = mc.Source({"place": homes})
    y = mc.Choice({"place": places, "depot": range(len(places))})
    use = mc.E(y.depot == mc.Index("depot", range(len(places))))
    return mc.Problem(x, y, cost=mc.sqdist(x.place, y.place), constraints={"room": use <= room}, epsilon=0.05)


def _scaled_dual(cost, features, bounds, epsilon):
    """For features of the choice, with the kernel kept, so that a call is two matrix products."""
    least = cost.min(axis=0)
    kernel = np.exp((least - cost) / epsilon)

    def dual(z):
        scalings = np.exp(-features @ z) / len(features)
        sums = scalings @ kernel
        marginal = scalings * (kernel @ (1 / sums)) / len(sums)
        return np.log(sums).mean() - least.mean() / epsilon + z @ bounds, bounds - marginal @ features

    return dual


def _distances(places, points):
    return (places**2).sum(axis=1)[:, None] - 2 * places @ points.T + np.einsum("ik,ik->i", points, points)


def numpy_depots(homes, places, room, tolerance):
    dual = _scaled_dual(_distances(places, homes), np.eye(len(room)), room, 0.05)
    return -0.05 * _minimum(dual, len(room), tolerance, [(0, None)] * len(room))


def few_choices():
    work = "1,000,000 yes-or-no decisions, at one rate in 8 groups"
    yield _race(work, fair, applicants_data(), _NEWTON, numpy_fair, 1)
    work = "1,000,000 homes to 6 depots with capacities"
    yield _race(work, depots, depots_data(), _SCRIPT, numpy_depots, 1, blas_threads())


def _second_moments(points, mean, covariance):
    """The features and the targets."""
    first, second = np.triu_indices(len(mean))
    centred = (points - mean).T.copy()
    return np.vstack([centred, centred[first] * centred[second]]).T, np.r_[0 * mean, covariance[first, second]]


def cloud_data(rows, width):
    points = np.random.default_rng(0).normal(size=(rows, width))
    return points, np.full(width, 0.1), 0.85 * np.eye(width) + 0.03


def matched_cloud(points, mean, covariance):
    y = mc.Choice({"point": points})
    return _reweighting(y, {"moments": mc.classes.mean_and_covariance(y.point, mean, covariance)})


def matched_means(points, mean, _):
    y = mc.Choice({f"c{k}": column for k, column in enumerate(points.T)})
    return _reweighting(y, {name: mc.E(y[name]) == wanted for name, wanted in zip(y, mean, strict=True)})


def _entropy_balancing(features, targets, tolerance):
    z = np.zeros(len(targets))
    while True:
        weights = np.exp(features @ z)
        total = weights.sum()
        means = weights @ features / total
        if np.abs(means - targets).max() <= tolerance:
            return z @ targets - np.log(total / len(weights))
        z += np.linalg.solve((features.T * weights) @ features / total - np.outer(means, means), targets - means)


def numpy_cloud(points, mean, covariance, tolerance):
    return _entropy_balancing(*_second_moments(points, mean, covariance), tolerance)


def numpy_means(points, mean, _, tolerance):
    return _entropy_balancing(points, mean, tolerance)


def moved_cloud(rows, points, mean, covariance):
    x = mc.Source({"point": rows})
    y = mc.Choice({"point": points})
    moments = {"moments": mc.classes.mean_and_covariance(y.point, mean, covariance)}
    return mc.Problem(x, y, cost=mc.sqdist(x.point, y.point), constraints=moments, epsilon=0.5)


def numpy_moved_cloud(rows, points, mean, covariance, tolerance):
    features, targets = _second_moments(points, mean, covariance)
    return -0.5 * _minimum(_scaled_dual(_distances(points, rows), features, targets, 0.5), len(targets), tolerance)


def continuous_moments():
    threads = blas_threads()
    work = "Reweighting 1,000,000 choices to 4 means"
    yield _race(work, matched_means, cloud_data(MILLION, 4), _NEWTON, numpy_means, 1, threads)
    work = "Reweighting 200,000 choices to a mean and a covariance in 8 dimensions"
    yield _race(work, matched_cloud, cloud_data(200_000, 8), _NEWTON, numpy_cloud, 1, threads)
    work = "5,000 × 1,000 with a mean and a covariance in 5 dimensions"
    data = (np.random.default_rng(1).normal(size=(5000, 5)), *cloud_data(1000, 5))
    yield _race(work, moved_cloud, data, _SCRIPT, numpy_moved_cloud, 1, threads)


CASES = [raking, raking_with_a_mean, bounded_raking, few_choices, continuous_moments]
