import json

import pandas as pd
import pytest

from mcot_cvx import ModelError
from mcot_cvx.ev import read_series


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
        "time,price/kWh\n00:00,0.10\n07:00,0.30\n23:00,0.10",
        "Ab;Preis (ct/kWh)\n07:00;30,0\n23:00;10,0",
        "to,from,EUR/MWh\n23:00,07:00,300\n07:00,23:00,100",
        "from,to,p/kWh\n00:00,06:59,10\n07:00,22:59,30\n23:00,23:59,10",
        "start,end,cents per kWh\n0,7,10\n7,23,30\n23,24,10",
        "from,to,price\n,,ct\n07:00,23:00,30\n23:00,07:00,10\nTotal,,40",
        "Time,Price area,Tarif C (EUR/kWh)\n07:00,DK1,0.3\n23:00,DK1,0.1",
        "Period,Rate per kWh\n07:00-23:00,€0.30\n23:00 - 07:00,10 ct/kWh",
        "Period,Rate ($/kWh)\n7am-11pm,0.30\n11pm-7am,0.10",
        "Hours,Price/kWh,Name\n00 - 07,0.1,P2\n07 - 23,0.3,P1\n23 - 24,0.1,P2",
        "until,price/kWh,name\n07:00,0.1,night\n23:00,0.3,day",
        "Bis;€/kWh\n06:59;0,1\n22:59;0,3\n23:59;0,1",
        "Hour ending,Price/kWh\n" + "".join(f"{hour + 1},{0.3 if 7 <= hour < 23 else 0.1}\n" for hour in range(24)),
        "Time,Price,Unit\n7 AM,300,$/MWh\n11 PM,0.1,$/kWh",
        "hour,price_eur_per_mwh\n" + "".join(f"{hour},{300 if 7 <= hour < 23 else 100}\n" for hour in range(24)),
        "Hour,Price/kWh\n" + "".join(f"{hour + 1},{0.3 if 7 <= hour < 23 else 0.1}\n" for hour in range(24)),
        json.dumps({"rates": [{"from": "07:00", "price_kwh": 0.3}, {"from": "23:00", "price_kwh": 0.1}]}),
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
        "Building\n\nZeit;Leistung [W]\n14.05.2024 09:00;-4.000,0\n14.05.2024 08:00;12.500",
        "Date,Time,Demand (MW),Temperature\n14/05/2024,08:00,0.0125,15\n14/05/2024,09:00,-0.004,16",
        ",P (kW)\n2024-05-14 08:00,12.5\n2024-05-14 09:00,-4",
        "Interval end,kWh\n2024-05-14 08:30,5\n2024-05-14 09:00,7.5\n2024-05-14 09:30,-3\n2024-05-14 10:00,-1",
        "Date,Day,Time ending,kW\n2024-05-14,Tue,09:00,12.5\n2024-05-14,Tue,10:00,-4\n2024-05-15,Wed,10:00,1",
        "Date,Hour,kW\n2024-05-14,8,12.5\n2024-05-14,9,-4",
        "start,end,kWh\n2024-05-14 08:00,2024-05-14 08:30,6.25\n2024-05-14 08:30,2024-05-14 09:00,6.25\n"
        "2024-05-14 09:00,2024-05-14 11:00,-8",
        "MTU (CET/CEST),Load (kW)\n14.05.2024 08:00 - 14.05.2024 09:00,12.5\n14.05.2024 09:00 - 14.05.2024 10:00,-4",
        "time,value\n2024-05-14T06:00Z,12.5 kW\n2024-05-14T07:00Z,-4000 W\n2024-05-14T07:00Z,-4000 W",
        json.dumps({"data": [{"time": 1715666400, "power_kw": 12.5}, {"time": 1715670000, "power_kw": -4}]}),
    ],
    ids=lambda text: text[:20],
)
def test_a_load_with_dates(series, text):
    load = series(text, "power", timezone="Europe/Berlin")
    assert load.mean(*hours("2024-05-14 08:00", 2, "Europe/Berlin")) == pytest.approx([12.5, -4])


@pytest.mark.parametrize(
    "text",
    [
        "days,from,to,EUR/kWh\nMon-Fri,07:00,23:00,0.3\nMon-Fri,23:00,07:00,0.1\nSat-Sun,00:00,24:00,0.1",
        "Tag;Ab;ct/kWh\nMo-Fr;07:00;30\nMo-Fr;23:00;10\nSa, So;00:00;10",
        "on,period,EUR/kWh\nweekdays,07:00-23:00,0.3\ndaily,23:00-07:00,0.1\nweekend,07:00-23:00,0.1",
        "jours;de;à;€/kWh\nlun-ven;07:00;23:00;0,3\nlun-dim;23:00;07:00;0,1\nsam. et dim.;07:00;23:00;0,1",
        "from,Mon-Fri ct/kWh,Sat ct/kWh,Sun ct/kWh\n00:00,10,10,10\n07:00,30,10,10\n23:00,10,10,10",
        "days,from,ct/kWh\nMon–Fri,07:00,30\nmon - fri,23:00,10\nSat Sun,00:00,10",
        "time,weekend (ct/kWh),weekday (ct/kWh)\n00:00,10,10\n07:00,10,30\n23:00,10,10",
        "day,until,EUR/kWh\nMonday to Friday,07:00,0.1\nMonday to Friday,23:00,0.3\nMonday to Friday,24:00,0.1\n"
        "Saturday,24:00,0.1\nSunday,24:00,0.1",
    ],
    ids=lambda text: text[:12],
)
def test_a_tariff_by_weekday(series, text):
    tariff = series(text, timezone="Europe/Oslo")
    starts, ends = hours("2024-03-27", 240, "Europe/Oslo")  # over a clock change
    is_peak = (starts.day_of_week < 5) & (starts.hour >= 7) & (starts.hour < 23)
    assert tariff.weekly
    assert tariff.mean(starts, ends) == pytest.approx(0.1 + 0.2 * is_peak)


def test_a_night_that_may_belong_to_either_day_is_refused(series):
    text = "days,from,ct/kWh\nMon-Fri,07:00,30\nMon-Fri,23:00,10\nSat-Sun,07:00,20\nSat-Sun,23:00,5"
    with pytest.raises(ModelError, match="On Monday from 00:00"):
        series(text)
    told = series(text + "\nMon-Fri,00:00,10\nSat-Sun,00:00,5")
    assert told.mean(*hours("2024-05-12 23:00", 2)) == pytest.approx([0.05, 0.1])


def test_a_day_that_a_tariff_leaves_out_is_a_gap(series):
    tariff = series("days,ct/kWh\nMon-Fri,30")
    with pytest.raises(ModelError, match="gap at 00:00 of each Saturday"):
        tariff.mean(*hours("2024-05-17", 48))


def test_the_last_step_of_a_day_may_end_at_its_own_date(series):
    rows = [f"{day}.05.2024;{hour % 24:02}:00;{day + hour}" for day in (14, 15) for hour in range(1, 25)]
    load = series("\n".join(["Datum;Uhrzeit bis;kWh", *rows]), "power")
    assert load.mean(*hours("2024-05-14", 48)).tolist() == [*range(15, 39), *range(16, 40)]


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


HOURLY = "time,price/kWh\n" + "".join(f"2024-05-14 {hour:02}:00,0.{hour + 1}\n" for hour in range(6))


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
        (HOURLY.replace("03:00", "03:00 or so"), "Row 5 cannot be used: start is not a valid date and time: '.*or so'"),
        (HOURLY.replace(":00,", ":00Z,"), "only one kind has a time zone"),
        ("from,to,price/kWh\n00:00,02:00,0.1\n04:00,24:00,0.2", "gap at 02:00 of each day"),
        ("from,to,price/kWh\n22:00,08:00,0.1\n07:00,22:00,0.2", "disagree"),
        ("time,price/kWh\n00:00,0.1\n24:00,0.2", "0.1 in row 2 and 0.2 in row 3"),
        ("days,from,price/kWh\n1-5,07:00,0.3\n6-7,09:00,0.1", "'days' tells days apart"),
        ("name,from,price/kWh\nSummer peak,16:00,0.3\nWinter peak,17:00,0.1", "'name' tells days apart"),
        ("time,price/kWh\n" + "".join(f"{step + 1},0.1\n" for step in range(48)), "numbers the steps of a day"),
        ("time,low price,high price\n00:00,0.2,0.1", "could each be the price"),
        ("time,kW\n00:00,20", "holds a power, where a price is wanted"),
        ("name,price\nday,0.2", "No column was recognised as the time"),
        ("time,price/kWh\n2024-05-14 00:00,0.2", "needs an end"),
    ],
    ids=lambda text: text[-20:],
)
def test_errors_name_the_file_and_the_cause(series, text, words):
    with pytest.raises(ModelError, match=f"'series.txt'.*{words}"):
        series(text).mean(*hours("2024-05-14", 6))


@pytest.mark.parametrize("title", ["cap (A)", "limit_amps", "cap [%]", "kvar"])
def test_what_is_not_a_power_is_not_read_as_kilowatts(series, title):
    with pytest.raises(ModelError, match="which is not read"):
        series(f"time,{title}\n00:00,32", "power")
    assert series(f"time,{title}\n00:00,32", "power", unit="kW").table["value"].tolist() == [32]


def test_overrides(series):
    text = "A,B,C\n00:00,250,7"
    assert series(text, columns={"start": 1, "value": "B"}, unit="EUR/MWh").table["value"].tolist() == [0.25]
    with pytest.raises(ModelError, match="not 'furlong'"):
        series(text, columns={"value": "B"}, unit="furlong")
