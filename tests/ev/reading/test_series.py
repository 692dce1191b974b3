import json

import pandas as pd
import pytest

from mcot_cvx import ModelError
from mcot_cvx.ev.reading import read_series


@pytest.fixture
def series(tmp_path):
    def series(text, quantity="price", **options):
        (path := tmp_path / "series.txt").write_text(text, encoding="utf-8")
        return read_series(path, quantity, **options)

    return series


def hours(first, count, zone=None):
    edges = pd.date_range(first, periods=count + 1, freq="h", tz=zone)
    return edges[:-1], edges[1:]


@pytest.mark.parametrize(
    "text",
    [
        "time,price\n00:00,0.10\n07:00,0.30\n23:00,0.10",
        "Ab;Preis (ct/kWh)\n07:00;30,0\n23:00;10,0",
        "to,from,EUR/MWh\n23:00,07:00,300\n07:00,23:00,100",
        "from,to,p/kWh\n00:00,06:59,10\n07:00,22:59,30\n23:00,23:59,10",
        "start,end,cents per kWh\n0,7,10\n7,23,30\n23,24,10",
        "from,to,price\n,,ct\n07:00,23:00,30\n23:00,07:00,10\nTotal,,40",
        "Time,Price area,Tarif C (EUR/kWh)\n07:00,DK1,0.3\n23:00,DK1,0.1",
        "Period,Rate\n07:00-23:00,€0.30\n23:00 - 07:00,10 ct/kWh",
        "Period,Rate\n7am-11pm,0.30\n11pm-7am,0.10",
        "Hours,Price,Name\n00 - 07,0.1,P2\n07 - 23,0.3,P1\n23 - 24,0.1,P2",
        "until,price,name\n07:00,0.1,night\n23:00,0.3,day",
        "Bis;Preis\n06:59;0,1\n22:59;0,3\n23:59;0,1",
        "Hour ending,Price\n" + "".join(f"{hour + 1},{0.3 if 7 <= hour < 23 else 0.1}\n" for hour in range(24)),
        "Time,Price,Unit\n7 AM,300,$/MWh\n11 PM,0.1,$/kWh",
        "hour,price_eur_per_mwh\n" + "".join(f"{hour},{300 if 7 <= hour < 23 else 100}\n" for hour in range(24)),
        "Hour,Price\n" + "".join(f"{hour + 1},{0.3 if 7 <= hour < 23 else 0.1}\n" for hour in range(24)),
        json.dumps({"rates": [{"from": "07:00", "price": 0.3}, {"from": "23:00", "price": 0.1}]}),
    ],
    ids=lambda text: text[:20],
)
def test_a_daily_tariff(series, text):
    tariff = series(text)
    assert tariff.daily
    assert tariff.mean(*hours("2024-05-14", 48)) == pytest.approx(([0.1] * 7 + [0.3] * 16 + [0.1]) * 2)


def test_a_daily_series_follows_the_local_clock(series):
    text = "time,kW\n00:00,1\n02:30,3\n07:00,5"
    for cap in (series(text, "power"), series(text, "power", timezone="Europe/Oslo")):
        assert cap.mean(*hours("2024-10-27", 9, "Europe/Oslo")).tolist() == [1, 1, 2, 2, 3, 3, 3, 3, 5]
        assert cap.mean(*hours("2024-03-31", 7, "Europe/Oslo")).tolist() == [1, 1, 3, 3, 3, 3, 5]
    in_utc = series(text.replace("time", "time (UTC)"), "power", timezone="Europe/Oslo")
    assert in_utc.mean(*hours("2024-05-14 08:00", 2, "Europe/Oslo")).tolist() == [3, 5]


@pytest.mark.parametrize(
    "text",
    [
        "timestamp,load_kw\n2024-05-14 08:00,12.5\n2024-05-14 09:00,-4",
        "Building\n\nZeit;Leistung [W]\n14.05.2024 09:00;-4.000\n14.05.2024 08:00;12.500",
        "Date,Time,Demand (MW),Temperature\n14/05/2024,08:00,0.0125,15\n14/05/2024,09:00,-0.004,16",
        ",P (kW)\n2024-05-14 08:00,12.5\n2024-05-14 09:00,-4",
        "Interval end,kWh\n2024-05-14 08:30,5\n2024-05-14 09:00,7.5\n2024-05-14 09:30,-3\n2024-05-14 10:00,-1",
        "Date,Day,Time ending,kW\n2024-05-14,Tue,09:00,12.5\n2024-05-14,Tue,10:00,-4\n2024-05-15,Wed,10:00,1",
        "Date,Hour,kW\n2024-05-14,8,12.5\n2024-05-14,9,-4",
        "start,end,kWh\n2024-05-14 08:00,2024-05-14 08:30,6.25\n2024-05-14 08:30,2024-05-14 09:00,6.25\n"
        "2024-05-14 09:00,2024-05-14 11:00,-8",
        "MTU (CET/CEST),Load\n14.05.2024 08:00 - 14.05.2024 09:00,12.5\n14.05.2024 09:00 - 14.05.2024 10:00,-4",
        "time,value\n2024-05-14T06:00Z,12.5 kW\n2024-05-14T07:00Z,-4000 W\n2024-05-14T07:00Z,-4000 W",
        json.dumps({"data": [{"time": 1715666400, "power": 12.5}, {"time": 1715670000, "power": -4}]}),
    ],
    ids=lambda text: text[:20],
)
def test_a_load_with_dates(series, text):
    load = series(text, "power", timezone="Europe/Berlin")
    assert load.mean(*hours("2024-05-14 08:00", 2, "Europe/Berlin")) == pytest.approx([12.5, -4])


def test_means_bounds_and_changes(series):
    load = series("time,kW\n2024-05-14 08:00,10\n2024-05-14 09:00,40\n2024-05-14 10:00,40", "power")
    starts, ends = (
        pd.to_datetime([f"2024-05-14 {clock}" for clock in pair]) for pair in (("8:15", "9:00"), ("9:15", "11:00"))
    )
    assert [f(starts, ends).tolist() for f in (load.mean, load.minimum, load.maximum)] == [
        [17.5, 40],
        [10, 40],
        [40, 40],
    ]
    assert load.changes(starts[0], ends[1]).tolist() == [starts[1]]


@pytest.mark.parametrize("day", ["2024-10-27", "2024-03-31"])
@pytest.mark.parametrize("with_ends", [False, True])
@pytest.mark.parametrize("direction", [1, -1])
def test_local_times_over_a_clock_change(series, day, with_ends, direction):
    starts, ends = hours(day, 6, "Europe/Oslo")
    later = starts.tz_localize(None) + pd.Timedelta(hours=1)
    rows = [f"{starts[n]:%F %R},{f'{later[n]:%F %R},' * with_ends}{n}" for n in range(6)][::direction]
    load = series("\n".join([f"start,{'end,' * with_ends}kW", *rows]), "power", timezone="Europe/Oslo")
    assert load.mean(starts, ends).tolist() == list(range(6))


HOURLY = "time,price\n" + "".join(f"2024-05-14 {hour:02}:00,0.{hour + 1}\n" for hour in range(6))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (HOURLY.replace("2024-05-14 03:00,0.4\n", ""), "gap from 2024-05-14 03:00:00 to 2024-05-14 04:00:00"),
        (HOURLY.replace("0.4", "NA"), "gap from 2024-05-14 03:00:00"),
        (
            HOURLY.replace("05-14", "05-15"),
            "runs from 2024-05-15 00:00:00 to 2024-05-15 06:00:00, so it does not cover",
        ),
        (HOURLY.replace("2024-05-14 05:00,0.6\n", ""), "does not cover 2024-05-14 05:00:00"),
        (HOURLY + "2024-05-14 03:00,0.9", "disagree: 0.4 in row 5 and 0.9 in row 8"),
        (HOURLY.replace("0.4", "high"), "Row 5 cannot be used: value is not a price: 'high'"),
        (HOURLY.replace("03:00", "03:00 or so"), "Row 5 cannot be used: start has a word .*'or'"),
        (HOURLY.replace(":00,", ":00Z,"), "only one kind has a time zone"),
        ("from,to,price\n00:00,02:00,0.1\n04:00,24:00,0.2", "gap at 02:00 of each day"),
        ("from,to,price\n22:00,08:00,0.1\n07:00,22:00,0.2", "disagree"),
        ("time,price\n00:00,0.1\n24:00,0.2", "0.1 in row 2 and 0.2 in row 3"),
        ("days,from,price\n1-5,07:00,0.3\n6-7,09:00,0.1", "'days' tells days apart"),
        ("on,from,price\nMo-Fr,07:00,0.3\nSa-So,09:00,0.1", "'on' tells days apart"),
        ("name,from,price\nSummer peak,16:00,0.3\nWinter peak,17:00,0.1", "'name' tells days apart"),
        ("time,price\n" + "".join(f"{step + 1},0.1\n" for step in range(48)), "numbers the steps of a day"),
        ("time,weekday price,weekend price\n00:00,0.2,0.1", "could each be the price"),
        ("time,kW\n00:00,20", "holds a power, where a price is wanted"),
        ("name,price\nday,0.2", "No column was recognised as the time"),
        ("time,price\n2024-05-14 00:00,0.2", "needs an end"),
    ],
    ids=lambda text: text[-20:],
)
def test_errors_name_the_file_and_the_cause(series, text, words):
    with pytest.raises(ModelError, match=f"'series.txt'.*{words}"):
        series(text).mean(*hours("2024-05-14", 6))


def test_a_second_column_that_fits_is_mentioned(series):
    load = series("time,load kW,solar kW\n00:00,4,2", "power")
    assert [note.message for note in load.report if note.warning] == ["only 'load kW' is read, not 'solar kW'"]


@pytest.mark.parametrize("title", ["cap (A)", "limit_amps", "cap [%]", "kvar"])
def test_what_is_not_a_power_is_not_read_as_kilowatts(series, title):
    with pytest.raises(ModelError, match="which is not read"):
        series(f"time,{title}\n00:00,32", "power")
    assert series(f"time,{title}\n00:00,32", "power", unit="kW").table["value"].tolist() == [32]


@pytest.mark.parametrize("kw", [20, -20])
def test_solar_that_is_written_as_a_load_is_doubted(series, kw):
    assert any(note.warning for note in series(f"time,PV (kW)\n08:00,{kw}\n18:00,0", "power").report) == (kw > 0)


def test_overrides_and_doubts(series):
    text = "A,B,C\n00:00,250,7"
    assert any(note.warning for note in series(text, columns={"value": "B"}).report)
    assert series(text, columns={"start": 1, "value": "B"}, unit="EUR/MWh").table["value"].tolist() == [0.25]
    with pytest.raises(ModelError, match="not 'furlong'"):
        series(text, columns={"value": "B"}, unit="furlong")
