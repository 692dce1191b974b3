"""Dates, times and offsets that are not in one readable cell."""

import pandas as pd
import pytest

STAY = [pd.Timestamp("2023-03-04 22:05"), pd.Timestamp("2023-03-05 06:35")]
FIVE = ("year", "month", "day", "hour", "minute")


def stay(sessions):
    return sessions.table.loc[0, ["arrival", "departure"]].tolist()


@pytest.mark.parametrize(
    "text",
    [
        "year,month,day,start,end,kWh\n2023,3,4,22:05,06:35,9",
        "Tag;Monat;Jahr;Beginn;Ende;kWh\n04;März;23;22:05;06:35;9",
        "Year,Month,DayOfMonth,Hour,Minute,Duration (min),kWh\n2023.0,3.0,4.0,22,5,510,9",
        ",".join(f"{end}_{part}" for end in ("start", "end") for part in FIVE) + ",kWh\n2023,3,4,22,5,2023,3,5,6,35,9",
        ",".join(FIVE * 2) + ",kWh\n2023,3,4,22,5,2023,3,5,6,35,9",
        "Startjahr;Startmonat;Starttag;Startzeit;Endjahr;Endmonat;Endtag;Endzeit;kWh\n2023;3;4;22:05;2023;3;5;06:35;9",
        "Année;Mois;Jour;Heure de début;Minute de début;Heure de fin;Minute de fin;kWh\n2023;3;4;22;5;6;35;9",
        "date,start_hour,start_minute,end_hour,end_minute,kWh\n2023-03-04,22,5,6,35,9",
        "start,duration_hours,duration_minutes,kWh\n2023-03-04 22:05,8,30,9",
        "start,duration_hours,duration_minutes,kWh\n2023-03-04 22:05,8.5,510,9",
        "year,month,day,start,end,kWh\n2024,1,1,2023-03-04 22:05,2023-03-05 06:35,9",
    ],
)
def test_parts_are_put_together(read, text):
    assert stay(read(text)) == STAY


def test_bad_parts_skip_their_row(read):
    rows = ["2023,3,4", "2023,2,30", "2023,,4", "2023,3,5"]
    sessions = read("year,month,day,start,end,kWh\n" + "".join(f"{row},22:05,06:35,9\n" for row in rows))
    assert sessions.skipped["row"].tolist() == [3, 4]
    assert "'date' is put together from 'month', 'day', 'year'" in str(sessions)


@pytest.mark.parametrize(
    ("name", "cell", "hours"),
    [
        ("utc_offset", "1", 1),
        ("utc_offset", "0", 0),
        ("Timezone", "5.5", 5.5),
        ("UTC offset (min)", "120", 2),
        ("gmtOffset", "3600", 1),
        ("utc_offset", "-0300", -3),
    ],
)
def test_a_numeric_offset_is_used(read, name, cell, hours):
    sessions = read(f"start,end,kWh,{name}\n2023-03-04 22:05,2023-03-05 06:35,9,{cell}")
    assert stay(sessions) == [(moment - pd.Timedelta(hours=hours)).tz_localize("UTC") for moment in STAY]


@pytest.mark.parametrize(("name", "cell"), [("Zone", 2), ("Carbon offset", 2), ("timezone_id", 2)])
def test_other_numbers_are_no_offsets(read, name, cell):
    sessions = read(f"start,end,kWh,{name}\n2023-03-04 22:05,2023-03-05 06:35,9,{cell}")
    assert stay(sessions) == STAY


@pytest.mark.parametrize("offsets", [("1", "2"), ("+01:00", "+02:00"), ("CET", "CEST")])
def test_one_offset_a_row_does_not_distort_a_stay_over_a_clock_change(read, offsets):
    rows = "2023-03-26 01:00,2023-03-26 04:00,5,{}\n2023-10-29 01:00,2023-10-29 04:00,5,{}".format(*offsets)
    assert read("start,end,kWh,utc_offset\n" + rows).connected.tolist() == [2, 4]
    assert read("start_utc,end_utc,kWh,utc_offset\n" + rows.replace("01:00,2", "00:30,2")).connected[0] == 3.5
