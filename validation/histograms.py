"""Seeded transport between two histograms with thin tails: bins that vanish, down to 1e-300, or are exactly empty."""

from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np

import mcot_cvx as mc
from mcot_cvx.model.data import Array
from mcot_cvx.testing.forms import pick

SHAPES = ("narrow", "narrow", "wide", "mixture", "truncated", "flat")
PINS = ("E", "total", "marginal")
FORMS = (*PINS, "capped", "floored", "soft", "squares", "divergence")
BINS = (20, 25, 36, 50, 64)
EPSILONS = (1.0, 0.1, 1e-2, 1e-3, 1e-5, 1e-7, 0.0, 0.0)  # in units of the largest cost


@dataclass(frozen=True, eq=False)
class Histograms:
    """Mass moves from `source` towards `target`, which `form` ties to the plan's marginal."""

    source: Array
    target: Array
    cost: Array
    epsilon: float
    form: str

    @cached_property
    def problem(self) -> mc.Problem:
        bins = np.arange(len(self.target))
        x = mc.Source({"i": bins}, weights=self.source)
        y = mc.Choice({"j": bins})
        takes = y.j == mc.Index("j", bins)
        shares = mc.E(takes)
        price = self.cost.max()
        forms = {
            "E": lambda: shares == self.target,
            "total": lambda: mc.total(takes) == self.target * self.source.sum(),
            "marginal": lambda: mc.classes.marginal(y.j, self.target),
            "capped": lambda: shares <= 1.25 * self.target,
            "floored": lambda: shares >= 0.75 * self.target,
            "soft": lambda: mc.Soft(shares == self.target, price / 10),
            "squares": lambda: mc.Penalty(shares - self.target, lambda m: 10 * price * cp.sum_squares(m)),
            "divergence": lambda: mc.Penalty(shares, lambda m: price * cp.sum(cp.kl_div(m, self.target))),
        }
        tie = forms[self.form]()
        role = "penalties" if isinstance(tie, mc.Penalty) else "constraints"
        return mc.Problem(x, y, cost=self.cost, epsilon=self.epsilon, **{role: {"target": tie}})


def random_histograms(
    seed: int, bins: int | None = None, form: str | None = None, epsilon: float | None = None
) -> Histograms:
    """On a line or a square, with costs in any unit. `epsilon` is in units of the largest cost."""
    rng = np.random.default_rng([seed, 17])
    drawn_bins = pick(rng, BINS)
    drawn_form = pick(rng, FORMS)
    drawn_epsilon = pick(rng, EPSILONS)
    points = _grid(bins or drawn_bins, is_square=rng.random() < 0.25)
    source = _histogram(rng, points, pick(rng, SHAPES))
    target = _histogram(rng, points, pick(rng, SHAPES[:-1]))
    distances = np.linalg.norm(points[:, None] - points, axis=-1)
    unit = pick(rng, (1.0, 1.0, 1e-6, 1e4, 1e9))
    cost = unit * (distances / distances.max()) ** pick(rng, (2, 2, 2, 1))
    people = pick(rng, (1.0, 1.0, 5000.0))
    strength = drawn_epsilon if epsilon is None else epsilon
    return Histograms(people * source, target, cost, unit * strength, form or drawn_form)


def _grid(bins: int, is_square: bool) -> Array:
    if not is_square:
        return np.linspace(0, 1, bins)[:, None]
    side = np.linspace(0, 1, round(bins**0.5))
    return np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2)


def _histogram(rng: np.random.Generator, points: Array, shape: str) -> Array:
    def bell(narrowest: float, widest: float) -> Array:
        squares = ((points - rng.uniform(0.05, 0.95, points.shape[1])) ** 2).sum(axis=1)
        return np.exp((squares.min() - squares) / (2 * rng.uniform(narrowest, widest) ** 2))

    if shape == "flat":
        heights = np.ones(len(points))
    elif shape == "wide":
        heights = bell(0.07, 0.15)
    elif shape == "mixture":
        heights = bell(0.015, 0.06) + rng.uniform(0.01, 1) * bell(0.015, 0.06)
    else:
        heights = bell(0.015, 0.07)
    if shape == "truncated":
        heights[heights < 10 ** rng.uniform(-12, -2)] = 0
    return heights / heights.sum()
