"""The inner solve, and the places where it departs from the paper."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from mcot_cvx import ev
from mcot_cvx.ev.slots import Fleet, Site
from mcot_cvx.ev.starts.pricing import Pricing, Task, declare
from mcot_cvx.ev.starts.situation import MOST_KINDS, Outlook
from mcot_cvx.fleet import generate_sessions
from tests.ev.examples import read_once, vehicles


def task(fixed, step=None, before=None):
    """Ten vehicles of 10 kW that can start in any of the next four hours, under a cap of 100 kW."""
    fleet = Fleet(np.zeros(1, int), np.array([3]), np.array([1]), np.array([10.0]), np.zeros(1, int))
    return Task(Site(100, step, 1.0), 0.1, fleet, np.array([10.0]), np.array(fixed, float), np.full(6, 100.0), before)


@pytest.mark.parametrize(("step", "before"), [(None, None), (20, None), (20, 65.0)])
def test_the_response_to_the_optimal_prices_is_the_solver_s_plan(step, before):
    problem = task([70, 60, 40, 30, 55, 50], step, before)
    response = Pricing(kappa=1e-3).respond(problem, now=7)
    solution = declare(problem, now=7).solve()
    np.testing.assert_allclose(response.chances.toarray()[0, :4], solution.kernel().toarray()[0, :4], atol=5e-3)
    load = problem.fixed + response.load()
    assert load.max() <= 100.1
    if step is not None:
        assert np.abs(np.diff(load, prepend=before or load[0])).max() <= step + 0.1


def test_committed_load_uses_up_headroom():
    """The paper's text adds it to the constraint, and its Algorithm 2 subtracts it, which would allow 170 kW."""
    day = ev.Day(vehicles(*[(0, 2, 2, 1)] * 70, *[(1, 9, 1, 1)] * 170), slot_minutes=60)
    assert ev.replay(day, cap=100, policy="paper").load.load[1] == pytest.approx(100, abs=15)
    assert Pricing(kappa=0.1).respond(task([70, 0, 0, 0, 0, 0]), 0).load()[0] == pytest.approx(30, abs=0.1)


def test_stopping_on_the_violation_alone_would_keep_a_stale_price():
    pricing, feared, came = Pricing(kappa=10), task([95, 0, 0, 0, 0, 0]), task(np.zeros(6))
    came = replace(came, ceiling=np.full(6, 110.0))
    pricing.respond(feared, 0)
    stale = pricing.held(came, 0)
    violation, room = stale.errors()
    assert violation == 0
    assert room > 100
    assert stale.load()[0] == pytest.approx(5, abs=0.5)
    assert pricing.respond(came, 0).load()[0] == pytest.approx(100, abs=0.1)


def test_held_prices_are_answered_by_later_vehicles_until_they_have_passed():
    pricing = Pricing(kappa=0.1)
    prices = pricing.respond(task([95, 95, 95, 0, 0, 0]), 0).prices["cap"]
    assert prices[:3].all()
    for now in (1, 2, 6, 30):
        weights = np.exp(-(np.arange(4) ** 2 + 10 * np.pad(prices, (0, 40))[now : now + 4]) / 0.1)
        chances = pricing.held(task(np.zeros(6)), now).chances.toarray()[0, :4]
        np.testing.assert_allclose(chances, weights / weights.sum(), atol=1e-9)


def test_prices_are_kept_while_they_are_right_to_within_kappa():
    pricing = Pricing(kappa=10)
    first = pricing.respond(task([50, 0, 0, 0, 0, 0]), 0).prices["cap"][0]
    assert pricing.respond(task([59, 0, 0, 0, 0, 0]), 0).prices["cap"][0] == first
    assert pricing.respond(task([62, 0, 0, 0, 0, 0]), 0).prices["cap"][0] > first


def test_the_paper_s_counts_of_test_vehicles_cannot_both_hold(data_folder):
    """It gives 674 and 713 beside 6,540 for the history. Its ramp, 100 or 120 kW/h, is 25 kW a slot here."""
    counts = ev.stacked_day(read_once(data_folder / "elaadnl_2019.csv")).counts
    assert counts["day"] + counts["history"] == 6540 + 713
    assert Site.checked(650, 100, 15).step == 25


def test_a_large_forecast_is_sampled_without_changing_its_load():
    table = generate_sessions(5000, seed=1)
    table[["arrival", "departure", "need"]] /= 4
    fleet = Fleet.from_hours(pd.concat([table, vehicles(*[(3, 4, 1, 5)] * 40)]), 0.25, "")
    prospect = Outlook(fleet, np.full(len(fleet), 0.1), 0.25).after(0, 96)
    kinds = prospect.flexible
    assert len(kinds) <= MOST_KINDS
    sampled = replace(kinds, power=kinds.power * prospect.counts).load(kinds.arrival, 96)
    whole = 0.1 * fleet.load(fleet.arrival, 96)
    np.testing.assert_allclose(sampled + prospect.firm + prospect.correction, whole, atol=1e-6)
    assert np.abs(prospect.correction).max() < 0.08 * whole.max()
    assert prospect.spread[12] == pytest.approx(np.sqrt(4 * 5**2))
