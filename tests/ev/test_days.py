import numpy as np
import pandas as pd
import pytest

import mcot_cvx as mc
from mcot_cvx import ev
from tests.ev.examples import records, vehicles

COLUMNS = ["arrival", "departure", "need", "power"]


def test_sessions_are_put_on_the_grid():
    table = records(
        ("2024-03-04 08:14", 2.125, 1.12, 5.75), ("2024-03-04 23:50", 30, 0.01, 3), ("2024-03-04 09:00", 0.05, 0.05, 50)
    )
    day = ev.stacked_day(table)
    assert day.sessions[COLUMNS].to_numpy().tolist() == [
        [8, 10.25, 1, 7.5],
        [23.75, 53.75, 0.25, 4],
        [9, 9.25, 0.25, 12],
    ]
    assert day.overstatement == pytest.approx((7.5 + 1 + 3) / table.energy.sum() - 1)
    assert day.forecast is None
    real = ev.real_day(table)
    assert real.sessions[COLUMNS[:3]].to_numpy().tolist() == [[8, 10.25, 1.25], [23.75, 54, 0.25], [9, 9.25, 0.25]]
    assert real.sessions.charge_time.tolist() == pytest.approx([1.12, 0.01, 0.05])
    assert real.sessions.power.tolist() == [5.75, 3, 50]
    assert ev.real_day(table, slot_minutes=7).sessions.arrival[0] == pytest.approx(70 * 7 / 60)


def test_a_stacked_day_is_a_tenth_of_the_weekdays_with_their_carry_over():
    dates = pd.date_range("2023-12-31 23:00", "2024-02-11 23:00")  # 30 weekdays, each after an evening's charge
    table = records(*[(date, 3, 2, 4) for date in dates])
    day = ev.stacked_day(table, seed=3)
    assert [date.weekday() < 5 for date in day.dates] == [True] * 3
    assert day.counts == {"day": 3, "history": 27, "unused": 13}
    assert day.forecast.vehicles == pytest.approx(3)
    assert day.base.tolist() == [12] * 4
    assert day.dates == ev.stacked_day(table[::-1], seed=3, slot_minutes=60, true_powers=True).dates
    assert day.dates != ev.stacked_day(table, seed=4).dates


def test_a_file_of_weekends_uses_them_and_says_so():
    day = ev.stacked_day(records(("2024-03-02 10:00", 2, 1, 4), ("2024-03-03 10:00", 2, 1, 4)))
    assert day.counts == {"day": 1, "history": 1, "unused": 0}
    assert "weekend days are used" in day.notes[0]


def test_a_real_day_learns_only_from_earlier_days_of_its_kind():
    table = records(*[(f"2024-03-{date:02} {date:02}:00", 2, 1, 4) for date in (1, 2, 4, 5, 6)])
    day = ev.real_day(table, "2024-03-05")
    assert day.forecast.sessions.arrival.tolist() == [1, 4]
    assert day.forecast.vehicles == 1
    assert ev.real_day(table, "2024-03-02").forecast.sessions.arrival.tolist() == [1]


@pytest.mark.parametrize(
    ("zone", "earlier", "noon", "hours"),
    [
        ("Europe/Amsterdam", "2024-03-30 11:00", "2024-03-31 10:00", 11),
        ("Europe/Amsterdam", "2024-10-26 10:00", "2024-10-27 11:00", 13),
        ("America/Havana", "2024-03-09 17:00", "2024-03-10 16:00", 11),  # there is no midnight
        ("America/Havana", "2024-11-02 16:00", "2024-11-03 17:00", 13),  # there are two
        ("Australia/Lord_Howe", "2024-10-05 01:30", "2024-10-06 01:00", 11.5),
    ],
)
def test_times_are_hours_passed_when_the_clocks_change(zone, earlier, noon, hours):
    table = records((earlier, 30, 13, 4), (noon, 2, 1, 4), zone=zone)
    day = ev.real_day(table, table.arrival[1].date())
    assert day.sessions[COLUMNS].to_numpy().tolist() == [[hours, hours + 2, 1, 4]]
    assert day.forecast.sessions[["arrival", "departure"]].to_numpy().tolist() == [[hours, hours + 30]]
    assert day.carried[["need", "energy"]].to_numpy().tolist() == [[1, 4]]
    assert f"the day has {hours + 12:g} hours" in day.notes[0]


@pytest.mark.parametrize(
    ("date", "message"),
    [("2024-03-09", "nearest date that has any is 2024-03-04"), ("04/03/2024", "as in 2019-03-21"), (7, "real one")],
)
def test_a_wrong_date_is_explained(date, message):
    with pytest.raises(mc.ModelError, match=message):
        ev.real_day(records(("2024-03-04 08:00", 2, 1, 4)), date)


def test_a_forecast_from_history_is_the_mean_day():
    table = records(("2024-03-04 08:30", 2, 1, 4), ("2024-03-04 09:00", 2, 1, 4), ("2024-03-06 22:00", 9, 1, 5))
    forecast = ev.Forecast.from_history(table, scale=2)
    assert forecast.sessions.to_numpy().tolist() == [[8.5, 10.5, 1, 4], [9, 11, 1, 4], [22, 31, 1, 5]]
    np.testing.assert_array_equal(forecast.weights, 1)


def test_a_bad_forecast_is_refused():
    with pytest.raises(mc.ModelError, match="1 rows but 2 weights"):
        ev.Forecast(vehicles((0, 1, 1, 4)), [1, 2])
    with pytest.raises(mc.ModelError, match="plain numbers"):
        ev.Forecast(records(("2024-03-04 08:30", 2, 1, 4)))
    with pytest.raises(mc.ModelError, match="must be a timestamp"):
        ev.Forecast.from_history(vehicles((0, 1, 1, 4)))
