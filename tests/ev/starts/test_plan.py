from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import mcot_cvx as mc
from mcot_cvx import ev
from mcot_cvx.ev.slots import Fleet, Site
from mcot_cvx.ev.starts.problem import Job, attempt
from mcot_cvx.linear.assignment.search import Search
from tests.ev.examples import assert_sound, every_schedule, random_day, vehicles


def few(seed):
    rng = np.random.default_rng(seed)
    arrival, need = rng.integers(1, 5, 5), rng.integers(1, 4, 5)
    power = rng.choice([4, 7.5, 12], 5) if seed % 2 else rng.uniform(3, 12, 5).round(3)
    return vehicles(*zip(arrival, arrival + need + rng.integers(0, 5, 5), need, power, strict=True))


@pytest.mark.parametrize("seed", range(4))
def test_small_days_agree_with_trying_every_schedule(seed):
    day, options = ev.Day(few(seed), slot_minutes=60), every_schedule(few(seed))
    with pytest.raises(ev.LimitsError, match="lowest feasible cap") as caught:
        ev.plan(day, cap=options.peak.min() - 0.05)
    cap = caught.value.cap
    assert 0 <= cap - options.peak.min() + 1e-9 < 0.01
    assert caught.value.conflict == {"cap"}
    schedule = ev.plan(day, cap=cap)
    assert_sound(schedule.table, schedule.load)
    assert schedule.load.load.max() <= cap
    assert ((schedule.table.start - schedule.table.arrival) ** 2).sum() == options.cost[options.peak <= cap].min()

    with pytest.raises(ev.LimitsError, match="lowest feasible ramp limit") as caught:
        ev.plan(day, cap=1, ramp=0.5)
    assert caught.value.cap == cap
    assert caught.value.ramp == pytest.approx(options.ramp[options.peak <= cap].min(), abs=0.01)
    assert ev.plan(day, cap=cap, ramp=caught.value.ramp).summary.within_limits


def test_the_lowest_cap_allows_for_the_ramp_limit():
    # The 8 kW vehicle can only come and go within 4 kW an hour by taking over from, and handing to, the others.
    day = ev.Day(vehicles((1, 2, 1, 4), (2, 4, 2, 8), (2, 9, 3, 4), (1, 3, 2, 4)), slot_minutes=60)
    options = every_schedule(day.sessions)
    with pytest.raises(ev.LimitsError, match="With that ramp limit") as caught:
        ev.plan(day, cap=9, ramp=8)
    assert (caught.value.cap, caught.value.ramp) == (options.peak[options.ramp <= 8].min(), 8)


def test_a_cap_that_only_a_split_vehicle_could_meet_is_infeasible():
    with pytest.raises(ev.LimitsError, match=r"lowest feasible cap is 16 kW\."):
        ev.plan(ev.Day(vehicles(*[(0, 2, 1, 8)] * 3), slot_minutes=60), cap=13)


def test_a_large_day_is_planned_to_meet_both_limits_at_little_cost():
    day = random_day(300, seed=5, firm_share=0.2)
    schedule = ev.plan(day, cap=400, ramp=110)
    assert_sound(schedule.table, schedule.load)
    assert schedule.load.load.max() <= 400 < schedule.summary.peak_on_arrival_kw
    assert schedule.load.load.diff().abs().max() <= 110
    least = ev.day_problem(day, cap=400, ramp=110, epsilon=1e-3)[0].solve().transport_cost
    assert 0.999 * least <= ((schedule.table.start - schedule.table.arrival) ** 2).sum() <= 1.1 * least


def test_without_the_exact_search_the_named_cap_can_be_met_and_a_miss_is_owned(monkeypatch):
    monkeypatch.setattr(Search, "_solve_whole", lambda *_: None)
    day = ev.Day(vehicles(*[(0, 2, 1, power) for power in (8, 8.01, 8.02)]), slot_minutes=60)
    with pytest.raises(ev.LimitsError, match=r"is 16.01 kW, as far as the search could find \(none below 1[12]"):
        ev.plan(day, cap=10)
    assert ev.plan(day, cap=16.01).summary.within_limits
    assert not ev.plan(day, cap=13).summary.within_limits


@pytest.fixture(scope="module")
def priced():
    day, limits = random_day(200, seed=6, firm_share=0.1), {"cap": 270, "ramp": 60}
    return day, limits, ev.plan(day, **limits).prices


@pytest.mark.parametrize("slot", [20, 22, 25])
def test_a_price_is_what_one_more_kwh_would_cost(priced, slot):
    day, limits, prices = priced

    def value(extra):
        base = np.pad(np.array(day.base, float), (0, 27))
        base[slot] += extra
        return ev.day_problem(replace(day, base=base), **limits)[0].solve().value

    assert prices.price[slot] == pytest.approx((value(0.01) - value(0)) / 0.01, rel=0.01)
    assert prices.price[slot] > 0.1
    assert prices.ramp_price.abs().max() > 0.1
    np.testing.assert_allclose(prices.price, prices.cap_price + prices.ramp_price)


def test_a_real_day_is_planned_within_a_percent_of_the_cap_that_split_vehicles_need(data_folder):
    records = pd.read_csv(data_folder / "elaadnl_2019.csv", sep=";", decimal=",")
    start = pd.to_datetime(records.UTCTransactionStart, dayfirst=True)
    records = records.assign(arrival=start.dt.hour + start.dt.minute // 15 / 4)
    records = records[(start.dt.month == 3) & (start.dt.day_of_week < 5)]
    power = np.array([4, 7.5, 12])[np.searchsorted([5.75, 9.75], records.MaxPower, side="right")]
    need = np.minimum(records.ChargeTime, records.ConnectedTime)
    day = ev.Day(vehicles(*zip(records.arrival, records.arrival + records.ConnectedTime, need, power, strict=True)))
    assert 397.5 < 1.01 * np.max(ev.day_problem(day, cap=397.5)[0].tightest_bound("cap"))
    job = Job.of(Fleet.from_hours(day.sessions, 0.25, ""), np.zeros(0), Site(397.5, None, 0.25))
    assert job.load(attempt(job, is_any_enough=True).starts).max() <= 397.5


def test_loose_limits_delay_no_one_and_cost_nothing():
    schedule = ev.plan(random_day(50, seed=7), cap=1e4, ramp=1e4)
    assert schedule.table.start.equals(schedule.table.arrival)
    assert not schedule.prices.price.any()


def test_limits_that_are_just_met_on_arrival_delay_no_one():
    day = random_day(300, seed=8)
    idle = ev.replay(day, cap=1, policy="on-arrival").summary
    assert ev.plan(day, cap=idle.peak_kw, ramp=idle.steepest_kw_per_h).summary.longest_delay_minutes == 0


def test_soft_limits_are_passed_as_little_as_possible():
    summary = ev.plan(ev.Day(vehicles(*[(0, 4, 2, 8)] * 3), slot_minutes=60), cap=8, soft=True).summary
    assert (summary.over_cap_kwh, summary.within_limits) == (16, False)


def test_a_stay_of_months_does_not_lengthen_the_problem():
    day = ev.Day(vehicles((20, 5000, 10, 8), (20, 4000, 10, 8), (20, 40, 20, 8)), slot_minutes=60)
    assert len(ev.day_problem(day, cap=8)[0].y) < 100
    table = ev.plan(day, cap=8).table
    assert sorted(table.start) == [20, 40, 50]
    assert table.departure.tolist() == [5000, 4000, 40]


@pytest.mark.parametrize(
    ("day", "message"),
    [
        (vehicles((0, 1, 1, 4)), "Give a Day"),
        (ev.Day(vehicles()), "no sessions"),
        (ev.Day(vehicles((2, 1, 1, 4))), "row 0 leaves before it arrives"),
        (ev.Day(vehicles((0, 1, 3, 4))), "row 0 needs longer than it stays"),
        (ev.Day(vehicles((0, 1, 1, 0))), "power of 0"),
        (ev.Day(vehicles((0, np.nan, 1, 4))), "'departure' must be finite"),
    ],
)
def test_a_bad_day_is_refused(day, message):
    with pytest.raises(mc.ModelError, match=message):
        ev.plan(day, cap=10)


@pytest.mark.parametrize(
    ("rows", "lowest"),
    [
        ([(1, 4, 1, 8), *[(71, 73, 1, 8)] * 3, (130, 135, 2, 8)], 16),
        # No two days have both the vehicle that never stops and the pair that comes last.
        ([(1, 140, 139, 5), *[(120, 122, 1, 8)] * 2], 13),
    ],
)
def test_the_lowest_cap_of_a_range_is_that_of_the_whole(rows, lowest):
    with pytest.raises(ev.LimitsError, match=rf"lowest feasible cap is {lowest} kW\."):
        ev.plan(ev.Day(vehicles(*rows), slot_minutes=60), cap=9)
