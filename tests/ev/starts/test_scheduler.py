from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import mcot_cvx as mc
from mcot_cvx import ev
from mcot_cvx.ev import Vehicle
from tests.ev.examples import assert_sound, random_day, random_vehicles, vehicles

each_policy = pytest.mark.parametrize("policy", ev.POLICIES)


def test_a_live_controller_hears_who_starts():
    scheduler = ev.Scheduler(cap=12, base=[4], slot_minutes=60)
    first = scheduler.step([Vehicle("patient", 5, 1, 7.5), Vehicle("hurried", 2, 2, 7.5)])
    assert first == ev.Decision(time=0, started=("hurried",), rejected=(), load=11.5, over_cap=0, over_ramp=0)
    assert (scheduler.time, scheduler.waiting) == (1, ("patient",))
    assert scheduler.step().started == ()
    assert scheduler.step(pd.DataFrame()).started == ("patient",)
    assert scheduler.finish().table.start.tolist() == [2, 0]


def test_a_decision_says_how_far_the_limits_are_passed():
    scheduler = ev.Scheduler(cap=10, ramp=20)
    scheduler.step()
    decision = scheduler.step([{"session": 1, "departure": 1.25, "need": 1, "power": 12}])
    assert (decision.load, decision.over_cap, decision.over_ramp) == (12, 2, 28)
    assert "exceeded for 1 h, by 2.0 kWh in all; 2.0 kWh of that is load that cannot be moved" in str(
        scheduler.finish()
    )


def test_times_off_the_grid_still_leave_the_vehicle_full():
    scheduler = ev.Scheduler(cap=10, base=np.full(40, 10))
    scheduler.step([Vehicle("long", 2.2, 0.3, 4), Vehicle("short", 0.4, 0.3, 4)])
    table = scheduler.finish().table
    assert table.need.tolist() == [0.5, 0.5]
    assert table.departure.tolist() == [2, 0.5]
    assert table.start[1] == 0


def test_a_vehicle_that_plugs_in_late_in_its_slot_holds_the_slots_that_fill_it():
    scheduler = ev.Scheduler(cap=11)
    scheduler.step([{"session": "late", "arrival": 13 / 60, "departure": 2, "energy": 3.6, "power": 11}])
    assert scheduler.finish().load.load[:4].tolist() == [11, 11, 11, 0]


@each_policy
@pytest.mark.parametrize(("ramp", "reject"), [(None, False), (30, True)])
def test_schedules_are_sound_and_rejection_makes_the_cap_hard(policy, ramp, reject):
    day = random_day(60, seed=1)
    schedule = ev.replay(day, cap=60, ramp=ramp, policy=policy, reject=reject)
    assert_sound(schedule.table, schedule.load)
    pd.testing.assert_frame_equal(schedule.table[day.sessions.columns], day.sessions)
    assert schedule.load.base[:4].tolist() == [12, 8, 4, 0]
    assert schedule.load.load[24:].any()
    assert (schedule.summary.rejected > 0) == reject == (schedule.load.load.max() <= 60)
    assert schedule.summary.over_cap_kwh == pytest.approx((schedule.load.load - 60).clip(lower=0).sum())


@each_policy
@pytest.mark.parametrize("reject", [False, True])
def test_later_arrivals_change_no_earlier_decision(policy, reject):
    day, other = random_day(50, seed=2), random_vehicles(90, seed=3)
    early = day.sessions[day.sessions.arrival <= 20]
    days = [replace(day, sessions=pd.concat([early, late[late.arrival > 20]])) for late in (day.sessions, other)]
    one, two = (ev.replay(each, cap=70, policy=policy, reject=reject) for each in days)
    starts = [schedule.table.start[: len(early)] for schedule in (one, two)]
    pd.testing.assert_series_equal(*(start.where(start <= 20) for start in starts))
    assert one.load.load[:21].equals(two.load.load[:21])
    assert not one.load.load[21:24].equals(two.load.load[21:24])


def test_a_vehicle_that_can_never_fit_is_told_at_once():
    scheduler = ev.Scheduler(cap=10, reject=True)
    assert scheduler.step([Vehicle("large", 30, 1, 11), Vehicle("small", 30, 1, 4)]).rejected == ("large",)


def test_carry_over_above_the_cap_is_reported_and_not_added_to():
    day = ev.Day(vehicles((0, 4, 1, 4)), base=[15, 15], slot_minutes=60)
    schedule = ev.replay(day, cap=10, reject=True)
    assert schedule.load.load[:3].tolist() == [15, 15, 4]
    assert "the carry-over alone is above it" in str(schedule)


@pytest.mark.parametrize("policy", ["guarded", "iocs"])
def test_a_wait_can_outlast_the_look_ahead(policy):
    day = ev.Day(vehicles((1, 100, 30, 7.5)), base=np.full(40, 5), slot_minutes=120)
    assert ev.replay(day, cap=10, policy=policy).table.start[0] == 70


def test_a_repeated_forecast_guards_the_second_day():
    forecast = ev.Forecast(vehicles((2, 4, 2, 10)), 5)

    def start(expected):
        day = ev.Day(vehicles((25, 40, 2, 10)), forecast=expected, slot_minutes=60)
        return ev.replay(day, cap=50).table.start[0]

    assert start(forecast) == 25
    assert start(forecast.repeated(2)) > 25


@pytest.mark.parametrize(
    ("arrivals", "message"),
    [
        ([Vehicle("known", 9, 1, 4)], "arrived before"),
        ([Vehicle("b", 9, 1, 4), Vehicle("b", 9, 1, 4)], "arrived before"),
        ([Vehicle("a", 9, 1, 4), Vehicle("b", 1, 2, 4)], "needs 2 h, but it is 0.25 h now and it leaves at 1 h"),
        ([Vehicle("b", 9, np.nan, 4)], "the need must be a positive"),
        ([Vehicle("b", 9, 1, -4)], "the power must be a positive"),
        ([Vehicle("b", pd.Timestamp("2024-01-01"), 1, 4)], "hours from midnight"),
        ([Vehicle("b", 1.7e9, 1, 4)], "over a year away"),
        ([Vehicle(["b"], 9, 1, 4)], "name must be text"),
        ([{"session": "b", "arrival": 3, "departure": 9, "need": 1, "power": 4}], "after this slot"),
        ([{"session": "b"}], "a mapping with session, departure"),
        (vehicles((0, 9, 1, 4)), "lacks session"),
        (Vehicle("b", 9, 1, 4), "a list of Vehicles"),
        (None, "a list of Vehicles"),
    ],
)
def test_bad_arrivals_are_refused_and_leave_no_trace(arrivals, message):
    scheduler = ev.Scheduler(cap=10)
    scheduler.step([Vehicle("known", 1, 1, 4)])
    with pytest.raises(mc.ModelError, match=message):
        scheduler.step(arrivals)
    assert scheduler.step([Vehicle("a", 9, 1, 4)]) == ev.Decision(0.25, ("a",), (), 8, 0, 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cap": 0}, "The cap"),
        ({"cap": np.nan}, "The cap"),
        ({"ramp": -1}, "The ramp limit"),
        ({"policy": "best"}, "one of guarded, paper"),
        ({"base": [1, -1]}, "entry 1 is -1"),
        ({"base": 5}, "flat list"),
        ({"slot_minutes": 0.25}, "from 1 to 1440 minutes"),
        ({"epsilon": 0}, "epsilon"),
        ({"kappa": -1}, "kappa"),
        ({"policy": "iocs", "kappa": 5}, "iocs has no prices"),
        ({"policy": "on-arrival", "epsilon": 0.1}, "on-arrival has no prices"),
        ({"flexible": True, "policy": "guarded"}, "policy is for choosing start times"),
        ({"flexible": True, "seed": 0}, "seed is for choosing start times"),
        ({"seed": -1}, "The seed"),
        ({"forecast": vehicles((0, 1, 1, 4))}, "a Forecast or None"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(mc.ModelError, match=message):
        ev.Scheduler(**({"cap": 10} | options))


def test_a_failed_solve_is_announced_and_the_vehicles_are_still_served(monkeypatch):
    solve = mc.Problem.solve

    def fail(problem, **options):
        if problem.constraints:
            raise mc.NotConvergedError("It ran out of iterations.")
        return solve(problem, **options)

    monkeypatch.setattr(mc.Problem, "solve", fail)
    with pytest.warns(RuntimeWarning, match="keeps the last prices"):
        schedule = ev.replay(ev.Day(vehicles((0, 3, 1, 8), (0, 3, 1, 8)), slot_minutes=60), cap=10)
    assert sorted(schedule.table.start) == [0, 1]
