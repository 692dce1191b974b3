"""Every entry obeys the paper's claims on random problems, and binds in most of them."""

import numpy as np
import pytest

import mcot_cvx as mc
from mcot_cvx import classes
from mcot_cvx.testing import check_moment_class

SLOTS = mc.Index("t", range(6))


def load(x, y):
    return mc.total(x.power * mc.window(SLOTS, y.start, y.start + x.need))


ENTRIES = {
    "mean": lambda x, y: classes.mean(y.pos, [0.1, -0.2], within=0.05),
    "mean_and_covariance": lambda x, y: classes.mean_and_covariance(y.pos, [0, 0], [[1, 0.2], [0.2, 0.5]]),
    "raw_moments": lambda x, y: classes.raw_moments(y.p, [0.5, 0.3, 0.2]),
    "parity": lambda x, y: classes.parity(y.p > 0.5, x.group),
    "martingale": lambda x, y: classes.martingale(x.power / 16, y.p, by=x.power),
    "chance": lambda x, y: classes.chance(y.p > x.p, at_most=0.05, by=x.group),
    "quantile": lambda x, y: classes.quantile(y.p, 0.9, at_most=0.4),
    "cvar_at_most": lambda x, y: classes.cvar_at_most(y.p, 0.8, 0.5, threshold=0.4),
    "cvar_at_least": lambda x, y: classes.cvar_at_least(y.p, 0.2, 0.9),
    "dominance": lambda x, y: [classes.dominance(y.p, [0.3, 0.6, 0.8], order=order) for order in (1, 2)],
    "histogram": lambda x, y: classes.histogram(y.p, [0, 0.3, 0.7, 1], [0.2, 0.5, 0.3]),
    "marginal": lambda x, y: classes.marginal(y.start, {0: 0.2, 1: 0.3, 2: 0.1}),
    "mmd": lambda x, y: classes.mmd(y.p, [0.2, 0.3, 0.5], 0.05, bandwidth=0.5),
    "cap": lambda x, y: classes.cap(load(x, y), 5),
    "ramp": lambda x, y: classes.ramp(load(x, y), 1),
    "tracking": lambda x, y: classes.tracking(load(x, y), np.full(6, 10), within=3, norm=2),
    "covariance": lambda x, y: classes.covariance(y.pos, at_least=[[1.5, 0.2], [0.2, 1]]),
    "martingale_path": lambda x, y: classes.martingale_path(x.need, [y.start, y.p], by=x.group),
    "equalised_odds": lambda x, y: classes.equalised_odds(y.p > 0.5, x.p > 0.5, x.group),
    "predictive_parity": lambda x, y: classes.predictive_parity(y.p > 0.5, x.p, x.group, 0.6),
}
FEWER = {
    "equalised_odds": 6,
    "predictive_parity": 6,
    "covariance": 10,
    "martingale_path": 12,
}  # examples, of the entries that are slow to solve


def test_no_entry_is_left_out():
    assert set(ENTRIES) == set(classes.__all__)


@pytest.mark.parametrize("name", ENTRIES)
def test_an_entry_has_every_property(name):
    examples = FEWER.get(name, 25)
    tally = check_moment_class(ENTRIES[name], max_examples=examples, in_turn=True, seed=list(ENTRIES).index(name))
    assert tally.examples == examples
    assert tally.binding >= 0.4 * examples
