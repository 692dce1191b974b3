"""Ranges of days and chains of plans, judged by what a site would draw if it obeyed them."""

import itertools

import numpy as np
import pandas as pd
import pytest

import mcot_cvx as mc
from mcot_cvx import ev
from tests.ev.examples import orders, peak, read_once

HOUR = pd.Timedelta(hours=1)
NIGHT_TARIFF = {24 * day + hour: price for day in range(14) for hour, price in ((0, 0.3), (1, 0.1), (6, 0.3))}
FLEXIBLE = {"flexible": True, "tariff": NIGHT_TARIFF}
each_way = pytest.mark.parametrize("function", [ev.plan, ev.replay])
each_mode = pytest.mark.parametrize("mode", [{}, FLEXIBLE], ids=["starts", "flexible"])


def sessions(*rows, zone=None):
    """From (name, plug-in, hours of stay, kWh, kW)."""
    table = pd.DataFrame(rows, columns=["session", "arrival", "stay", "energy", "power"])
    table["arrival"] = pd.to_datetime(table.arrival, format="ISO8601").dt.tz_localize(zone)
    return table.assign(departure=table.arrival + table.stay * HOUR, need=table.energy / table.power)


def obeyed(schedules):
    """Each plan takes over at its midnight the vehicles that it lists."""
    drawn = orders(schedules[0])
    for schedule in schedules[1:]:
        ends = drawn["to"].mask(drawn.session.isin(schedule.table.session), drawn["to"].clip(upper=schedule.midnight))
        new = orders(schedule)
        drawn = pd.concat([drawn.assign(to=ends), new.assign(**{"from": new["from"].clip(lower=schedule.midnight)})])
    return drawn[drawn["from"] < drawn["to"]]


def energies(drawn, table):
    """By row of the table, once the orders are seen to lie within the stays."""
    stays = table.set_index("session").loc[drawn.session]
    assert (stays.arrival.array <= drawn["from"].array).all()
    assert (drawn["to"].array <= stays.departure.array).all()
    kwh = (drawn.kw * ((drawn["to"] - drawn["from"]) / HOUR)).groupby(drawn.session.to_numpy()).sum()
    return kwh.reindex(table.session, fill_value=0).to_numpy()


def day_by_day(function, table, first, days, **options):
    schedules = [function(ev.real_day(table, first, slot_minutes=options.pop("slot_minutes", 15)), **options)]
    for _ in range(days - 1):
        day = ev.real_day(table, previous=schedules[-1], slot_minutes=schedules[0].slot_minutes)
        schedules.append(function(day, **options))
    return schedules


def autumn():
    """The clocks go back in the first night, no one comes on the 28th, and the truck needs over a day."""
    return sessions(
        ("van", "2024-10-26 21:10", 12, 44, 11),
        ("truck", "2024-10-26 22:20", 80, 120, 3.7),
        ("car", "2024-10-26 23:47", 12, 20, 11),
        ("taxi", "2024-10-27 01:20", 11, 13, 11),
        ("bus", "2024-10-27 23:31", 9, 30, 11),
        ("late", "2024-10-29 00:02", 8, 25, 7.4),
        zone="Europe/Amsterdam",
    )


def test_plans_that_ignore_each_other_are_seen_to_pass_the_cap():
    table = sessions(("a", "2024-05-13 18:00", 13, 50, 10), ("b", "2024-05-14 00:30", 7, 20, 10))
    alone = [ev.plan(ev.real_day(table, date), cap=10, **FLEXIBLE) for date in ("2024-05-13", "2024-05-14")]
    assert peak(obeyed(alone)) == 20
    assert "The night before is assumed" in str(alone[1])


@each_way
@each_mode
def test_both_routes_keep_the_cap_and_fill_everyone(function, mode):
    table = autumn()
    options = {"cap": 15, **mode}
    whole = function(ev.real_day(table, "2024-10-26", until="2024-10-29", slot_minutes=60), **options)
    for schedules in ([whole], day_by_day(function, table, "2024-10-26", 4, slot_minutes=60, **options)):
        drawn = obeyed(schedules)
        assert peak(drawn) <= 15 + 1e-6
        np.testing.assert_allclose(energies(drawn, table), table.energy, atol=0.01)


@pytest.mark.parametrize("modes", [({}, FLEXIBLE), (FLEXIBLE, {})])
def test_the_mode_and_the_slots_may_change_overnight(modes):
    table = autumn()[:5]
    first = ev.plan(ev.real_day(table, "2024-10-26", slot_minutes=60), cap=15, **modes[0])
    second = ev.plan(ev.real_day(table, previous=first, slot_minutes=25), cap=15, **modes[1])
    drawn = obeyed([first, second])
    assert peak(drawn) <= 15 + 1e-6
    np.testing.assert_allclose(energies(drawn, table), table.energy, atol=0.01)


@each_way
@each_mode
def test_a_day_with_no_vehicle_at_all_is_passed(function, mode, tmp_path):
    table = sessions(("a", "2024-05-13 08:00", 2, 5, 10), ("b", "2024-05-15 08:00", 2, 5, 10))
    quiet = day_by_day(function, table, "2024-05-13", 2, cap=10, **mode)[1]
    assert quiet.summary.vehicles == 0
    ev.write_schedule(quiet, tmp_path)
    assert ev.real_day(table, previous=tmp_path).sessions.session.tolist() == ["b"]


def test_a_vehicle_from_last_night_is_filled_or_is_short_by_name():
    day = ev.real_day(
        sessions(("a", "2024-05-13 23:00", 7, 70, 11), ("b", "2024-05-14 10:00", 8, 16, 11)), "2024-05-14"
    )
    with pytest.raises(ev.LimitsError) as caught:
        ev.plan(day, cap=2, flexible=True)
    assert caught.value.cap == 9.84
    schedule = ev.replay(day, cap=2, flexible=True)
    assert schedule.table.set_index("session").shortfall.to_dict() == pytest.approx({"a": 47, "b": 0})
    assert schedule.summary.carry_over_cut_kwh == pytest.approx(47)


def test_no_more_is_carried_over_than_the_vehicle_took_in_all():
    table = sessions(("slow", "2024-05-13 22:00", 12, 30, 11), ("b", "2024-05-14 01:00", 3, 21, 11)).assign(need=[9, 2])
    carried = ev.real_day(table, "2024-05-14").carried
    assert carried[["energy_before", "energy"]].to_numpy().tolist() == [[22, 8]]


@pytest.mark.parametrize("policy", ev.POLICIES)
def test_a_running_charge_is_never_broken_or_turned_away(policy):
    table = sessions(("a", "2024-05-13 23:00", 9, 33, 11), ("b", "2024-05-14 00:00", 1, 4, 4))
    rows = ev.replay(ev.real_day(table, "2024-05-14"), cap=5, policy=policy, reject=True).table.set_index("session")
    assert (rows.start_time["a"], rows.end_time["a"]) == (table.arrival[0], table.arrival[0] + 3 * HOUR)
    assert rows.shortfall.to_dict() == {"a": 0, "b": 4}


def test_a_vehicle_that_was_turned_away_does_not_come_back():
    table = sessions(("a", "2024-05-13 23:00", 9, 33, 11), ("b", "2024-05-14 03:00", 1, 4, 4))
    first = ev.replay(ev.real_day(table, "2024-05-13"), cap=5, reject=True)
    assert ev.real_day(table, previous=first).carried.empty


def test_todays_file_has_the_last_word_on_a_stay_and_the_plan_on_what_was_drawn():
    rows = [(name, "2024-05-13 22:00", 10, 30, 5) for name in ("gone", "hungry", "absent", "delayed")]
    first = ev.plan(ev.real_day(sessions(*rows)), cap=50, flexible=True)
    today = sessions(
        ("gone", "2024-05-13 22:00", 1, 5, 5),
        ("hungry", "2024-05-13 22:12", 10, 35, 5),
        ("unplanned", "2024-05-13 23:00", 10, 30, 5),
        ("delayed", "2024-05-14 00:10", 10, 30, 5),
        ("new", "2024-05-14 09:00", 1, 1, 5),
    )
    day = ev.real_day(today, previous=first)
    assert day.carried.set_index("session").energy.to_dict() == pytest.approx(
        {"hungry": 26, "absent": 20, "unplanned": 25}
    )
    assert "The file lacks 1 of them" in day.night_before
    assert "does not list 1 vehicle" in day.night_before


@each_mode
def test_sessions_without_names_are_told_apart_when_their_numbers_change(mode):
    table = autumn().drop(columns="session")
    first = ev.plan(ev.real_day(table, "2024-10-26"), cap=15, **mode)
    expected = ev.real_day(table, previous=first).carried.energy.tolist()
    assert len(expected) == 3
    for export in (table[::-1], table[1:], table[3:]):
        day = ev.real_day(export.reset_index(drop=True), previous=first)
        assert day.carried.energy.tolist() == pytest.approx(expected)
        assert pd.concat([day.sessions.session, day.carried.session]).is_unique


def test_a_range_expects_each_day_s_kind_and_learns_nothing_from_itself():
    dates = ("10-19 12:00", "10-25 08:00", "10-26 09:00", "10-28 10:00")
    table = sessions(*((date, f"2024-{date}", 2, 4, 4) for date in dates), zone="Europe/Amsterdam")
    day = ev.real_day(table, "2024-10-26", until="2024-10-28")
    assert day.forecast.sessions.arrival.tolist() == [12, 24 + 13, 49 + 8]
    assert day.sessions.arrival.tolist() == [9, 49 + 10]


def test_a_day_can_go_on_from_the_middle_of_a_range():
    whole = ev.plan(ev.real_day(autumn(), "2024-10-26", until="2024-10-29"), cap=15)
    assert ev.real_day(autumn(), "2024-10-28", previous=whole).carried.session.tolist() == ["truck", "bus"]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (None, {"date": "2024-10-26"}, "the day before 2024-10-26 is 2024-10-25"),
        (None, {"date": "2024-10-29"}, "is 2024-10-26, and the day before"),
        (None, {"until": "2024-10-20"}, "before the first date"),
        (None, {"until": "2025-10-20"}, "at most 62"),
        (None, {"previous": 3}, "a Schedule or the path"),
        (lambda t: t.assign(site="South"), {}, "is 'North', and that of the sessions is 'South'"),
        (lambda t: t.assign(arrival=t.arrival.dt.tz_convert("UTC")), {}, r"UTC\+0200, and the sessions have UTC"),
        (lambda t: t.assign(**{n: t[n].dt.tz_localize(None) for n in ("arrival", "departure")}), {}, "have none"),
        (lambda t: t.assign(arrival=t.arrival - HOUR), {}, "another site or file"),
    ],
)
def test_a_plan_that_is_not_of_the_night_before_is_refused(change, options, message):
    first = ev.plan(ev.real_day(autumn().assign(site="North"), "2024-10-26"), cap=99)
    with pytest.raises(mc.ModelError, match=message):
        ev.real_day(autumn() if change is None else change(autumn()), **{"previous": first} | options)


@each_way
@pytest.mark.parametrize("seed", range(3))
def test_start_times_at_odd_seconds_deliver_the_energy_under_the_cap(function, seed):
    rng = np.random.default_rng(seed)
    arrival = pd.Timestamp("2024-05-14") + pd.to_timedelta(rng.integers(0, 86400, 12), unit="s")
    need = rng.uniform(0.02, 3, 12)
    stay = np.ceil(60 * need + rng.choice([0, 5, 300], 12)) / 60
    table = sessions(*zip(range(12), arrival.astype(str), stay, 11 * need, [11] * 12, strict=True))
    table["departure"] = table.departure.dt.round("s")
    options = {"soft": True} if function is ev.plan else {}
    schedule = function(ev.real_day(table, slot_minutes=[15, 7, 60][seed]), cap=22, **options)
    assert schedule.summary.served == 12
    assert peak(orders(schedule)) == pytest.approx(schedule.summary.peak_kw)
    assert (energies(orders(schedule), table) >= table.energy).all()


def test_a_vehicle_that_waits_for_the_edge_of_a_slot_holds_no_slot_more():
    table = sessions(*((name, "2024-05-14 16:13", 3.05, 11, 11) for name in "abc"))
    assert sorted(ev.plan(ev.real_day(table), cap=11).table.start) == [16, 17.25, 18.25]


@pytest.mark.parametrize(("plug_in", "lowest"), [("16:07:00", 11), ("16:06:59", 22)])
def test_one_vehicle_takes_over_from_another_within_a_slot(plug_in, lowest):
    table = sessions(("a", "2024-05-14 15:07", 1, 11, 11), ("b", f"2024-05-14 {plug_in}", 1, 11, 11))
    with pytest.raises(ev.LimitsError) as caught:
        ev.plan(ev.real_day(table), cap=5)
    assert caught.value.cap == lowest
    schedule = ev.plan(ev.real_day(table), cap=11, soft=True)
    assert schedule.load.load.max() == peak(orders(schedule)) == lowest
    assert schedule.summary.over_cap_kwh == pytest.approx((lowest - 11) / 3600, abs=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_the_lowest_cap_of_a_real_day_is_that_of_trying_every_start(seed):
    rng = np.random.default_rng(seed)
    arrival = rng.integers(0, 90, 5)  # minutes
    length = rng.integers(5, 50, 5)
    departure = arrival + length + rng.integers(0, 45, 5)
    power = rng.choice([3.7, 7.4, 11], 5)
    options = [
        [a, *range(a // 15 * 15 + 15, d - n + 1, 15)] for a, d, n in zip(arrival, departure, length, strict=True)
    ]
    begin = np.array(list(itertools.product(*options)))
    minute = np.arange(200)[:, None, None]
    lowest = (((begin <= minute) & (minute < begin + length)) @ power).max(axis=0).min()

    plug_in = (pd.Timestamp("2024-05-14") + pd.to_timedelta(arrival, unit="min")).astype(str)
    table = sessions(*zip(range(5), plug_in, (departure - arrival) / 60, power * length / 60, power, strict=True))
    day = ev.real_day(table.assign(departure=table.departure.dt.round("s")))
    with pytest.raises(ev.LimitsError) as caught:
        ev.plan(day, cap=1)
    assert caught.value.cap == pytest.approx(lowest)
    assert peak(orders(ev.plan(day, cap=lowest))) == pytest.approx(lowest)


@each_way
def test_elaadnl_s_start_times_deliver_the_energy_or_say_what_is_short(function, data_folder):
    read = read_once(data_folder / "elaadnl_2019.csv")
    options = {"reject": True} if function is ev.replay else {}
    schedule = function(ev.real_day(read, "2019-12-06"), cap=60, **options)
    table = read.table.set_index("session").loc[schedule.table.session].reset_index()
    assert peak(orders(schedule)) <= 60 < schedule.summary.peak_on_arrival_kw
    assert (energies(orders(schedule), table) + schedule.table.shortfall >= table.energy - 1e-4).all()
    assert schedule.table.shortfall[schedule.table.start.notna()].sum() < 0.05


def test_the_norway_week_keeps_its_cap_by_both_routes(data_folder):
    read = read_once(data_folder / "norway_residential.csv")
    options = {"cap": 50, **FLEXIBLE}
    whole = ev.plan(ev.real_day(read, "2020-01-13", until="2020-01-19"), **options)
    week = read.table[read.table.arrival.between("2020-01-13", "2020-01-20", inclusive="left")]
    for schedules in ([whole], day_by_day(ev.plan, read, "2020-01-13", 7, **options)):
        drawn = obeyed(schedules)
        assert peak(drawn) <= 50 + 1e-6
        np.testing.assert_allclose(energies(drawn[drawn.session.isin(week.session)], week), week.energy, atol=0.1)
