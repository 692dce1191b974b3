"""Flexible plans and replays, against a linear programme that shares no code with them."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import mcot_cvx as mc
from mcot_cvx import ev
from mcot_cvx.ev.flexible import horizon, plan
from tests.ev.examples import delivered_by, random_stays, stays
from validation.charging import least_laxity_first, optimum, tariff_until

TARIFF = tariff_until(72)
BASE = {0: 3.0, 9.1: -4.0, 15.37: 6.0, 20.05: 1.0}


def run(function, table, **options):
    schedule = function(ev.Day(table, slot_minutes=60), flexible=True, **options)
    limits = {name: options[name] for name in ("cap", "base", "min_power") if name in options}
    np.testing.assert_allclose(delivered_by(schedule.power, table, **limits), schedule.table.delivered, atol=1e-5)
    return schedule


@pytest.mark.parametrize("seed", range(3))
def test_a_plan_fills_everyone_just_above_the_lowest_cap_and_names_it_just_below(seed):
    table = random_stays(12, seed)
    lowest = optimum(table, "cap", base=BASE)
    assert run(ev.plan, table, cap=1.0001 * lowest, base=BASE).table.delivered.tolist() == pytest.approx(table.energy)
    with pytest.raises(ev.LimitsError, match="does not fit") as caught:
        run(ev.plan, table, cap=0.999 * lowest, base=BASE)
    assert lowest - 1e-6 <= caught.value.cap <= lowest + 0.01


@pytest.mark.parametrize("peak_price", [0, 0.2, 50])
@pytest.mark.parametrize("share", [0.6, 1.5])
def test_a_plan_has_the_most_energy_for_the_least_bill(share, peak_price):
    table = random_stays(12, 3)
    lowest = optimum(table, "cap", base=BASE)
    site = {"cap": {0: share * lowest, 18.2: 0.9 * share * lowest}, "base": BASE}
    prices = {"tariff": TARIFF | {3.3: -0.05}, "peak_price": peak_price}
    summary = run(ev.plan, table, soft=True, **site, **prices).summary
    assert summary.energy_kwh == pytest.approx(most := optimum(table, "energy", **site))
    assert summary.bill == pytest.approx(optimum(table, "bill", energy=most, **site, **prices), rel=1e-5)
    assert summary.shortfall_kwh == pytest.approx(table.energy.sum() - most, abs=1e-4)


def test_on_whole_slots_it_is_the_process_whose_state_is_the_energy_still_to_deliver():
    table, price = stays((0, 5, 12, 4), (1, 4, 14, 7), (2, 6, 6, 3)), np.array([3.0, 1, 2, 1.5, 5, 4])
    x, t = mc.Source(table.assign(slots=(table.energy // table.power).astype(int))), mc.Index("t", range(6))
    moves = [sparse.eye_array(4), np.eye(4)[[0, 0, 1, 2]]]
    y = mc.Process({"lacking": range(4)}, {"on": [0, 1]}, transition=moves, over=t, start="slots")
    allowed = (
        (y.on <= y.lacking) & ((y.on == 0) | (t >= x.arrival)) & ((mc.after(y.lacking) == 0) | (t + 1 < x.departure))
    )
    cost, cap = 3 * (mc.array(price, t) * x.power * y.on).sum(t), {"cap": mc.total(x.power * y.on) <= 9}
    value = mc.Problem(x, y, cost=cost, allowed=allowed, constraints=cap, epsilon=0).solve().value
    assert run(ev.plan, table, cap=9, tariff=dict(enumerate(price))).summary.bill == pytest.approx(value)


@pytest.mark.parametrize("function", [ev.plan, ev.replay])
def test_with_no_tariff_the_cap_is_used_from_the_first_second(function):
    steps = run(function, stays((8.1, 20, 19, 11), (8.1, 30, 10, 11)), cap=10).steps
    assert steps["load"][(steps["from"] >= 8.1) & (steps["to"] <= 11)].agg(["min", "max"]).tolist() == pytest.approx(
        [10, 10]
    )
    assert not steps["load"][steps["from"] >= 11].any()


@pytest.mark.parametrize("function", [ev.plan, ev.replay])
def test_vehicles_that_follow_each_other_within_a_slot_each_get_the_whole_cap(function):
    assert run(function, stays((8.1, 8.4, 3, 10), (8.4, 8.9, 5, 10)), cap=10).summary.served == 2


@pytest.mark.parametrize("share", [0.5, 1.0])
def test_with_everyone_in_view_a_replay_is_as_good_as_perfect_foresight(share):
    table = random_stays(8, 4).assign(arrival=7.0)
    cap = share * optimum(table, "cap", base=BASE)
    summary = run(ev.replay, table, cap=cap, base=BASE, tariff=TARIFF).summary
    assert summary.energy_kwh == pytest.approx(most := optimum(table, "energy", cap, BASE))
    assert summary.bill == pytest.approx(optimum(table, "bill", cap, BASE, TARIFF, energy=most), rel=1e-5)


def test_a_replay_evens_out_laxity_and_so_can_use_the_cap_after_a_surprise():
    # Had the first hour gone to one of the first two, the other could not catch up after the third has left.
    table = stays((0, 3, 7.5, 5), (0, 3, 7.5, 5), (1, 2, 10, 10))
    assert run(ev.replay, table, cap={0: 5, 1: 10}).summary.served == 3


def test_a_replay_foresees_a_change_of_the_cap_that_least_laxity_first_does_not():
    table, cap = stays((0, 2, 10, 10), (0, 3, 10, 5)), {0: 10, 2: 0}
    assert least_laxity_first(table, cap)[0] < 18
    assert run(ev.replay, table, cap=cap).summary.served == 2


def test_a_replay_does_not_see_the_future():
    table, options = random_stays(8, 5), {"cap": 14, "tariff": TARIFF}
    last = table.arrival.max()
    powers = [run(ev.replay, rows, **options).power for rows in (table, table[table.arrival < last])]
    before = [power[power["from"] < last].assign(to=power["to"].clip(upper=last)) for power in powers]
    pd.testing.assert_frame_equal(*(power.reset_index(drop=True) for power in before))


def test_a_forecast_keeps_room_in_the_cheap_hours():
    table, options = stays((0, 8, 40, 10), (4, 8, 40, 10)), {"cap": 10, "tariff": {0: 2, 4: 1}, "flexible": True}
    forecast = ev.Forecast(table[1:].assign(need=4))
    assert ev.replay(ev.Day(table), **options).summary.shortfall_kwh == pytest.approx(40)
    assert ev.replay(ev.Day(table, forecast=forecast), **options).summary.shortfall_kwh == 0


def test_a_replay_uses_a_peak_that_is_paid_for_and_adds_no_more_than_it_must():
    schedule = run(ev.replay, stays((0, 1, 6, 6), (2, 12, 30, 11)), cap=20, peak_price=5)
    assert (schedule.summary.peak_kw, schedule.summary.bill) == pytest.approx((6, 30), abs=1e-4)
    assert schedule.power["to"].max() == pytest.approx(7, abs=1.01)


def test_a_large_plan_merges_intervals_unless_that_leaves_someone_short(monkeypatch):
    monkeypatch.setattr(plan, "MOST_CELLS", 30)
    table = random_stays(12, 0)
    cap = 1.0001 * optimum(table, "cap")
    assert 0 < run(ev.plan, table, cap=cap, soft=True).summary.shortfall_kwh < 0.1 * table.energy.sum()
    assert run(ev.plan, table, cap=cap).summary.shortfall_kwh == 0


def test_merged_intervals_keep_the_cap(monkeypatch):
    monkeypatch.setattr(horizon, "MOST_CELLS", 10)
    table, base = random_stays(10, 6), {hour / 10: 4.0 * (hour % 3) for hour in range(500)}
    energy = run(ev.replay, table, cap=25, base=base, tariff=TARIFF).summary.energy_kwh
    assert energy > 0.9 * optimum(table, "energy", 25, base)


@pytest.mark.parametrize("function", [ev.plan, ev.replay])
@pytest.mark.parametrize(("share", "least", "part"), [(0.6, 1.4, 0.99), (1.3, 3.5, 0.9999)])
def test_a_least_power_costs_little_energy(function, share, least, part):
    table = random_stays(6, 7)
    cap, options = share * optimum(table, "cap"), {"soft": True} if function is ev.plan else {}
    summary = run(function, table, cap=cap, min_power=least, **options).summary
    assert summary.energy_kwh >= part * optimum(table, "energy", cap)


def test_merged_intervals_go_on_charging_when_the_price_falls_within_a_slot(monkeypatch):
    monkeypatch.setattr(horizon, "MOST_CELLS", 1)
    assert run(ev.replay, stays((0, 1, 10, 10)), cap=10, tariff={0: 2, 0.5: 1}).summary.served == 1


def test_a_least_power_makes_vehicles_take_turns():
    table = stays((0, 4, 8, 4), (0, 4, 8, 4))
    assert run(ev.plan, table, cap=7, min_power=4).summary.peak_kw == 4
    with pytest.raises(ev.LimitsError, match="No schedule with the least power was found") as caught:
        run(ev.plan, table.assign(energy=12), cap=7, min_power=4)
    assert 8 <= caught.value.cap <= 9


@pytest.mark.parametrize("function", [ev.plan, ev.replay])
def test_a_vehicle_that_can_hardly_pause_gives_way_to_one_that_cannot(function):
    assert run(function, stays((0, 0.5, 5, 10), (0, 4, 13.6, 4)), cap=12.5, min_power=3).summary.served == 2


def test_what_no_cap_would_mend_is_told_apart():
    table = stays((0, 1, 9, 4), (0, 0, 1, 4), (0, 5, 0, 4), (0, 5, 2, 1))
    for function in (ev.plan, ev.replay):
        schedule = run(function, table, cap=50)
        assert (schedule.table.shortfall.tolist(), schedule.summary.unreachable_kwh) == ([5, 1, 0, 0], 6)
        assert run(function, table[2:3], cap=50, peak_price=1).power.empty
    with pytest.raises(ev.LimitsError, match="session 3 takes at most 1 kW"):
        run(ev.plan, table, cap=50, min_power=2)
    assert run(ev.plan, table, cap=50, min_power=2, soft=True).summary.unreachable_kwh == 8


def test_a_fixed_load_above_the_cap_stops_a_plan_and_is_never_cut():
    table, base = stays((0, 4, 10, 10)), {0: 12, 1: 0}
    with pytest.raises(ev.LimitsError, match="base load alone is 2 kW above") as caught:
        run(ev.plan, table, cap=10, base=base)
    assert caught.value.cap == 12
    summary = run(ev.replay, table, cap=10, base=base).summary
    assert (summary.within_limits, summary.over_cap_kwh, summary.served) == (False, 2, 1)
    day = ev.Day(table, base=[12], slot_minutes=60)
    with pytest.raises(ev.LimitsError, match="base load alone is 3 kW above"):
        ev.plan(day, cap=10, flexible=True, base=1)
    summary = ev.plan(day, cap=12, flexible=True, tariff=0.5, peak_price=1).summary
    assert (summary.peak_kw, summary.served) == (12, 1)
    assert (summary.peak_on_arrival_kw, summary.bill_on_arrival) == (12 + 10, 22 + 0.5 * 10)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"flexible": True, "ramp": 5}, "ramp is for choosing start times"),
        ({"flexible": True, "epsilon": 1}, "epsilon is for"),
        ({"flexible": True, "epsilon": 0.1}, "epsilon is for"),
        ({"flexible": True, "base": [1, 2]}, "loads that add up"),
        ({"cap": [5, {0: 6}]}, "list of caps needs flexible"),
        ({"tariff": 0.2}, "tariff needs flexible"),
        ({"base": 0}, "base needs flexible"),
        ({"min_power": 1}, "min_power needs flexible"),
        ({"peak_price": 1}, "peak_price needs flexible"),
        ({"cap": {0: 5}}, "varies needs flexible"),
        ({"flexible": True, "cap": {0: 5, 1: -1}}, "cannot be negative"),
        ({"flexible": True, "cap": [5, 6]}, "all apply"),
        ({"flexible": True, "cap": np.nan}, "The cap must be"),
        ({"flexible": True, "tariff": {0: np.nan}}, "The tariff must be"),
        ({"flexible": True, "tariff": {3: 1}}, "begins at 3 h"),
        ({"flexible": True, "peak_price": -1}, "peak price must be"),
    ],
)
@pytest.mark.parametrize("function", [ev.plan, ev.replay])
def test_options_are_honoured_or_refused(function, options, message):
    with pytest.raises(mc.ModelError, match=message):
        function(ev.Day(stays((1, 4, 4, 4)).assign(need=1)), **{"cap": 9} | options)


@pytest.mark.parametrize(
    "fault", [{"from": 0.9}, {"to": 4.1}, {"kw": 4.1}, {"kw": 0.9}, {"from": 1.0}, {"to": 3.5, "kw": 2.5}]
)
def test_the_check_of_a_schedule_can_fail(fault):
    table, sound = stays((1, 4, 4, 4)), {"session": 0, "from": 2.0, "to": 3.0, "kw": 4.0}
    limits = {"cap": {0: 9, 3.2: 2, 3.3: 9}, "min_power": 1}
    assert delivered_by(pd.DataFrame([sound]), table, **limits).tolist() == [4]
    with pytest.raises(AssertionError):
        delivered_by(pd.DataFrame([sound | fault]), table, **limits)


@pytest.mark.parametrize("cap", [0.5, 7])
def test_the_lowest_cap_of_several_days_is_that_of_the_worst_bottleneck(cap):
    days = [random_stays(5, seed) for seed in range(3)]
    table = pd.concat([day + np.array([24, 24, 0, 0]) * number for number, day in enumerate(days)], ignore_index=True)
    with pytest.raises(ev.LimitsError) as caught:
        ev.plan(ev.Day(table, slot_minutes=60), cap=cap, base=BASE, flexible=True)
    assert -1e-6 <= caught.value.cap - optimum(table, "cap", base=BASE) <= 0.01


def test_the_memory_of_a_range_follows_its_days_and_not_their_square():
    table = stays(*((24 * day + hour, 24 * day + hour + 3, 10, 10) for day in range(30) for hour in (8, 9)))
    with mc.settings.override(memory_limit=2e7):
        assert ev.plan(ev.Day(table), cap=6, flexible=True, peak_price=1).summary.served == 60
