"""Files that look fine, and would be read wrongly if taken at their word."""

import json
import random
from datetime import datetime, timedelta

import pandas as pd
import pytest

from mcot_cvx import ModelError
from tests.ev.reading.samples import ARRIVALS, DEPARTURES, ENERGIES, NEEDS, STAYS, as_csv, note, reasons, stays

SPRING = [datetime(2023, 5, 2, 21) + timedelta(days=day) for day in range(45)]
YEAR = [datetime(2023, 1, 1, 21) + timedelta(days=day) for day in range(364)]


def export(arrivals, form="%Y-%m-%d %H:%M", *, swap=True, hours=2):
    def write(moment):
        swapped = swap and moment.day <= 12
        return (moment.replace(month=moment.day, day=moment.month) if swapped else moment).strftime(form)

    return "Start,End,kWh\n" + "".join(f"{write(a)},{write(a + timedelta(hours=hours))},5\n" for a in arrivals)


@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M", "%d/%m/%Y %H:%M"])
@pytest.mark.parametrize(
    "arrivals",
    [SPRING, SPRING[::-1], YEAR, SPRING * 3, random.Random(0).sample(SPRING, 45)],
    ids=["up", "down", "year", "by charger", "shuffled"],
)
def test_swapped_dates_are_refused_until_the_user_says_so(read, arrivals, form):
    with pytest.raises(ModelError, match="--date-order swapped"):
        read(export(arrivals, form))
    assert read(export(arrivals, form), date_order="swapped").table["arrival"].tolist() == arrivals


def test_a_date_order_keeps_dates_as_written(read):
    assert read(export(SPRING), date_order="ymd").table["arrival"][0].month == 2


@pytest.mark.parametrize("count", [3, 6, 12, 40, 364])
def test_true_dates_are_never_swapped(read, count):
    for seed in range(5):
        arrivals = random.Random(seed).sample(YEAR, count)
        for order in (arrivals, sorted(arrivals)):
            assert read(export(order, swap=False)).table["arrival"].tolist() == order


def arrival_of(read, text, **options):
    return read(f"Start;Duration (h);kWh\n{text};2;5", **options).table["arrival"][0]


@pytest.mark.parametrize(
    ("text", "clock"),
    [
        ("2024-04-17 PM 04:10", "16:10"),
        ("2024/4/17 下午 4:10:00", "16:10"),
        ("2024/4/17 上午12:10", "00:10"),
        ("2024年4月17日 午後4時10分", "16:10"),
        ("2024. 4. 17. 오후 4:10", "16:10"),
        ("17/04/2024 4:10 p. m.", "16:10"),
        ("17/4/2024 4:10 μ.μ.", "16:10"),
        ("17.04.2024 4:10 nachm.", "16:10"),
        ("17.04.2024 ÖS 4:10", "16:10"),
        ("17 April 2024 at 8:10 in the evening", "20:10"),
        ("17 April 2024 1:10 at night", "01:10"),
        ("miércoles, 17 de abril de 2024 16:10", "16:10"),
        ("16:10 de 17 de abril de 2024", "16:10"),
        ("quarta-feira, 17 de abril de 2024 às 16:10", "16:10"),
        ("17 апреля 2024 16:10", "16:10"),
        ("am 17.04.2024 um 12:10 Uhr", "12:10"),
        ("17.04.2024 Sa 12:10", "12:10"),
        ("17/04/2024 12:10 SA", "00:10"),
        ("4/17/2024 12:10a", "00:10"),
        ("Wed 17 April 2024 4:10p", "16:10"),
        ("2024-04-17 16:10 PM", "16:10"),
    ],
)
def test_parts_of_the_day(read, text, clock):
    assert arrival_of(read, text) == pd.Timestamp(f"2024-04-17 {clock}")


@pytest.mark.parametrize(
    ("words", "hours"),
    [("JST", 9), ("KST", 9), ("SAST", 2), ("MSK", 3), ("Tokyo Standard Time", 9), ("Pacific Daylight Time", -7)],
)
def test_zones_in_a_time(read, words, hours):
    expected = pd.Timestamp("2024-04-17 10:00Z") - timedelta(hours=hours)
    assert arrival_of(read, f"2024-04-17 10:00 {words}") == expected
    assert arrival_of(read, f"2024-04-17 10:00 AM {words}") == expected


def test_the_given_zone_explains_an_abbreviation(read):
    assert arrival_of(read, "2024-04-17 10:00 IST", timezone="Asia/Kolkata") == pd.Timestamp("2024-04-17 04:30Z")
    assert arrival_of(read, "2024-04-17 10:00 CST", timezone="Asia/Shanghai") == pd.Timestamp("2024-04-17 02:00Z")


@pytest.mark.parametrize(
    "text",
    ["2024-04-17 10:00 IST", "2024-04-17 approx 10:00", "17.04.2024 8:10 Uhr abends", "17 April 2024 10:00 xyzzy"],
)
def test_a_word_that_is_not_understood_is_quoted(read, text):
    with pytest.raises(ModelError, match=f"not a valid date and time: '{text}'"):
        arrival_of(read, text)


def test_words_in_a_column_of_times(read):
    rows = ["PM 3:00,下午 5:00", "3:00,5:00 tomorrow", "15:00 AM,17:00"]
    sessions = read("Date,Start,End,kWh\n" + "".join(f"2024-04-17,{row},5\n" for row in rows))
    assert (sessions.table["arrival"][0].hour, stays(sessions)) == (15, [2])
    assert ["tomorrow'" in reasons(sessions)[3], "'15:00 AM'" in reasons(sessions)[4]] == [True, True]


@pytest.mark.parametrize(("name", "cells"), [("Charge time (h)", STAYS), ("Done charging", DEPARTURES)])
def test_a_charge_time_that_repeats_the_stay_is_refused(read, name, cells):
    text = as_csv({"Start": ARRIVALS, "End": DEPARTURES, name: cells, "kWh": ENERGIES, "kW": [11] * 3})
    role = "need" if cells is STAYS else "charge_end"
    with pytest.raises(ModelError, match=rf"whole stay.*\(--column {role}=\)"):
        read(text)
    assert read(text, columns={role: None}).table["need"].tolist() == [energy / 11 for energy in ENERGIES]
    assert read(text, columns={role: name}).table["need"].tolist() == STAYS
    full = as_csv({"Start": ARRIVALS, "End": DEPARTURES, name: cells, "kWh": [10 * h for h in STAYS], "kW": [11] * 3})
    assert read(full).table["need"].tolist() == STAYS


@pytest.mark.parametrize("per_hour", [3_600_000_000, 3_600_000_000_000])
def test_durations_in_micro_and_nanoseconds(read, per_hour):
    records = [
        {"start": start, "end": end, "chargedEnergy": energy, "chargeDuration": int(need * per_hour)}
        for start, end, energy, need in zip(ARRIVALS, DEPARTURES, ENERGIES, NEEDS, strict=True)
    ]
    assert read(json.dumps(records, default=str)).table["need"].tolist() == pytest.approx(NEEDS)


SITES = """Location,Charger,Start,End,kWh,Max power (kW),Time zone
Mill,007,2024-05-14 08:00,2024-05-14 08:30,24,50,Europe/Oslo
Quay,Q²,2024-05-14 08:00,2024-05-14 08:20,45,150,Europe/London
Mill,,2024-05-14 09:00,2024-05-14 09:30,20,50,Europe/Oslo
Mill,008,2024-05-14 09:00,2024-05-14 09:30,0,50,Europe/Oslo
"""


def test_chargers_and_sites(read):
    sessions = read(SITES)
    assert sessions.table["power"].tolist() == [50, 150, 50]
    assert (sessions.charger.tolist(), sessions.site.tolist()) == (["007", "Q²", None], ["Mill", "Quay", "Mill"])
    assert note(sessions, "mixes 2 sites, which are read as one: 'Mill', 'Quay'").warning


@pytest.mark.parametrize("site", ["Mill", "MILL", "mill"])
def test_a_site_keeps_its_rows_in_another_letter_case(read, site):
    assert read(SITES.replace("Mill,007", "MILL,007"), site=site).site.tolist() == ["Mill", "Mill"]


def test_one_site_is_picked(read):
    sessions = read(SITES, site="quay")
    assert (sessions.rows.tolist(), sessions.timezone, len(sessions.skipped)) == ([3], "Europe/London", 0)
    assert not any(note.warning for note in sessions.report)
    assert read(SITES, site="007", columns={"site": "Charger"}).charger.tolist() == ["007"]
    with pytest.raises(ModelError, match="no site 'Dock' in column 'Location', only 'Mill', 'Quay'"):
        read(SITES, site="Dock")
    with pytest.raises(ModelError, match="--column site="):
        read(SITES.replace("Location", "X"), site="Mill")
