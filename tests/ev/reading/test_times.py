from datetime import UTC, datetime, timedelta

import pandas as pd
import pytest

from mcot_cvx import ModelError
from tests.ev.reading.samples import (
    ARRIVALS,
    DEPARTURES,
    ENERGIES,
    as_csv,
    assert_times,
    note,
    reasons,
    stays,
)


def written(spell):
    return as_csv({"Start": map(spell, ARRIVALS), "End": map(spell, DEPARTURES), "kWh": ENERGIES}, ";")


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%dT%H:%M:%S.000Z",
        "%Y-%m-%dT%H:%M:%S+02:00",
        "%Y-%m-%d %H:%M:%S -0700",
        "%Y-%m-%d %H:%M:%S UTC",
        "%Y-%m-%dT%H:%M+02:00[Europe/Paris]",
        "%Y/%m/%d %H:%M",
        "%Y.%m.%d. %H:%M",
        "%Y-%m-%d-%H.%M.%S",
        "%Y%m%d%H%M%S",
        "%Y%m%dT%H%M%SZ",
        "%d-%m-%Y %H:%M:%S",
        "%d.%m.%y, %H:%M Uhr",
        "%d. %m. %Y %H:%M",
        "%d %m %Y %H:%M",
        "%d.%m.%Y kl. %H.%M",
        "%d/%m/%Y à %Hh%M",
        "%d/%m/%Y - %H:%M",
        "%H:%M %d/%m/%Y",
        "%m/%d/%Y %I:%M:%S %p",
        "%m/%d/%y %I:%M%p",
        "%m/%d/%Y, %I:%M\u202f%p",
        "%y-%m-%d %H:%M",
        "%d-%b-%y %I.%M.%S.000000 %p",
        "%B %d, %Y at %I:%M %p",
        "%dth %B %Y %H:%M",
        "%a, %d %b %Y %H:%M:%S GMT",
        "%a %b %d %H:%M:%S CEST %Y",
        "%a %b %d %Y %H:%M:%S GMT+0200 (Central European Summer Time)",
        "%d%b%Y:%H:%M:%S",
    ],
)
def test_date_spellings(read, form):
    assert_times(read(written(lambda moment: moment.strftime(form))))


@pytest.mark.parametrize(
    ("text", "month"),
    [
        ("5 mrt. 2024", 3),
        ("Di., 5. März 2024", 3),
        ("mar. 5 nov. 2024", 11),
        ("5 août 2024", 8),
        ("5 juil. 2024", 7),
        ("5 de enero de 2024", 1),
        ("5 giu 2024", 6),
        ("5 de outubro de 2024", 10),
        ("5. des. 2024", 12),
        ("5 października 2024 r.", 10),
        ("5. marraskuuta 2024", 11),
    ],
)
def test_month_names(read, text, month):
    sessions = read(f"Start;End;kWh\n{text} 08:30;{text} 10.45;5")
    assert sessions.table["arrival"].tolist() == [datetime(2024, month, 5, 8, 30)]
    assert stays(sessions) == [2.25]


@pytest.mark.parametrize(
    ("spell", "zone"),
    [
        (lambda t: int(t.replace(tzinfo=UTC).timestamp()), "UTC"),
        (lambda t: int(t.replace(tzinfo=UTC).timestamp() * 1000), "UTC"),
        (lambda t: f"{(t - datetime(1899, 12, 30)) / timedelta(days=1):.6f}".replace(".", ","), None),
    ],
)
def test_counted_dates(read, spell, zone):
    sessions = read(written(spell))
    assert_times(sessions)
    assert sessions.timezone == zone


def test_twelve_o_clock(read):
    sessions = read("Start,End,kWh\n5/14/2024 12:10 AM,5/14/2024 12:10 p.m.,5\n5/14/2024 9 PM,5/14/2024 24:00,5")
    assert stays(sessions) == [12, 3]


def test_ambiguous_dates_need_the_option(read):
    text = "Start,End,kWh\n01/02/2024 08:00,01/02/2024 09:00,5"
    with pytest.raises(ModelError, match=r"'01/02/2024 08:00' in row 2 .*date_order='dmy' \(--date-order dmy\)"):
        read(text)
    assert read(text, date_order="dmy").table["arrival"][0].month == 2
    assert read(text, date_order="mdy").table["arrival"][0].month == 1
    assert read(text.replace("/", ".")).table["arrival"][0].month == 2


def test_overnight_stays_settle_the_order(read):
    rows = [f"03/0{day}/2024 22:00,03/0{day + 1}/2024 07:00,5" for day in (1, 4, 7)]
    assert stays(read("\n".join(["Start,End,kWh", *rows]))) == [9, 9, 9]


def test_contradictory_orders(read):
    text = "Start,End,kWh\n13/02/2024 08:00,13/02/2024 09:00,5\n02/14/2024 08:00,02/14/2024 09:00,5"
    with pytest.raises(ModelError, match="contradict"):
        read(text)
    assert reasons(read(text, date_order="dmy")) == {3: "arrival is not a valid date and time: '02/14/2024 08:00'"}


SPRING = "2024-03-30 22:00,2024-03-31 08:00"
AUTUMN = "2024-10-26 22:00,2024-10-27 08:00"


def test_clock_changes_with_the_zone_given(read):
    sessions = read(f"Start,End,kWh\n{SPRING},5\n{AUTUMN},5", timezone="Europe/Oslo")
    assert stays(sessions) == [9, 11]
    assert sessions.table["departure"].dt.hour.tolist() == [8, 8]


@pytest.mark.parametrize("zone", ["Europe/Oslo", "W. Europe Standard Time"])
def test_clock_changes_with_a_zone_column(read, zone):
    assert stays(read(f"Start,End,kWh,Time zone\n{SPRING},5,{zone}\n{AUTUMN},5,{zone}")) == [9, 11]


def test_clock_changes_with_a_zone_in_the_header(read):
    assert stays(read(f"Start (CET/CEST),End,kWh\n{SPRING},5")) == [9]


def test_clock_changes_with_abbreviations(read):
    sessions = read("Start,Start zone,End,End zone,kWh\n2024-03-09 22:00,PST,2024-03-10 08:00,PDT,5")
    assert (stays(sessions), sessions.timezone) == ([9], "America/Los_Angeles")


def test_clock_changes_with_offsets_keep_the_local_clock(read):
    sessions = read("Start,End,kWh\n2024-03-30T22:00+01:00,2024-03-31T08:00+02:00,5")
    assert stays(sessions) == [9]
    assert (sessions.table["arrival"][0].hour, sessions.table["departure"][0].hour) == (22, 8)


def test_clock_changes_shown_by_the_duration(read):
    sessions = read(f"Start,End,kWh,Duration\n{SPRING},5,9\n{AUTUMN},5,11\n2024-06-01 22:00,2024-06-02 08:00,5,11")
    assert stays(sessions) == sessions.connected.tolist() == [9, 11, 10]
    assert note(sessions, "shows a clock change").rows == (2, 3)
    assert note(sessions, "disagrees").rows == (4,)


def test_the_hours_that_occur_twice_and_never(read):
    sessions = read(
        "Start,End,kWh,Connected time (h)\n"
        "2024-10-27 02:30,2024-10-27 05:30,1,3\n"
        "2024-10-27 02:30,2024-10-27 05:30,2,4\n"
        "2024-10-27 02:45,2024-10-27 02:15,1,\n"
        "2024-03-31 02:30,2024-03-31 05:30,1,\n",
        timezone="Europe/Berlin",
    )
    assert stays(sessions) == [3, 4, 0.5]
    assert note(sessions, "occurs twice").rows == (4,)
    assert reasons(sessions) == {5: "arrival is in the hour that clocks skip: '2024-03-31 02:30'"}


def test_times_in_utc_are_shown_in_the_site_zone(read):
    expected = pd.Timestamp("2024-03-30 23:00", tz="Europe/Paris")
    for header, options in (("StartUTC,StopUTC", {}), ("Start,Stop", {"file_timezone": "UTC"})):
        sessions = read(f"{header},kWh\n{SPRING},5", timezone="Europe/Paris", **options)
        assert (sessions.table["arrival"][0], stays(sessions)) == (expected, [10])
        assert sessions.timezone == "Europe/Paris"


def test_local_and_utc_columns_are_not_crossed(read):
    times = "2024-05-14 10:00,2024-05-14 08:00,2024-05-14 09:00,2024-05-14 11:00,5"
    assert stays(read(f"Start (local),Start (UTC),End (UTC),End (local),kWh\n{times}")) == [1]
    with pytest.raises(ModelError, match="--timezone"):
        read("Start (UTC),End (local),kWh\n2024-05-14 08:00,2024-05-14 11:00,5")


def test_several_zones_are_shown_in_utc(read):
    sessions = read(f"Start,End,kWh,tz\n{SPRING},5,Europe/Oslo\n{SPRING},5,America/Denver\n{SPRING},5,Moon")
    assert sessions.table["arrival"].dt.hour.tolist() == [21, 4]
    assert reasons(sessions) == {4: "time zone is not known: 'Moon'"}


def test_a_duration_dates_a_departure_that_is_a_time_of_day(read):
    assert stays(read("Start,End time,Duration (h),kWh\n2024-05-14 08:00,10:00,50,5")) == [50]


def test_a_stay_of_seconds_survives_times_cut_to_the_minute(read):
    assert stays(read("Start,End,Duration,kWh\n2024-05-14 08:00,2024-05-14 08:00,0:00:36,0.05")) == [0.01]
