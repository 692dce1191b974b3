"""Files with two readings. Each is refused, and the flag that the message names then gives the right figure."""

import json
import shlex

import pandas as pd
import pytest
import typer
from typer.testing import CliRunner

from mcot_cvx import ModelError
from mcot_cvx.cli.reading import Reader, SeriesReader, with_options

ZONE = "Europe/Amsterdam"
STAY = "2024-05-14 08:00,2024-05-14 12:00"


def parsed(group, flags):
    found = []

    def command(options: group):
        found.append(options)

    app = typer.Typer()
    app.command()(with_options(command, "options", group))
    assert CliRunner().invoke(app, shlex.split(" ".join(flags))).exit_code == 0
    return found[0]


def follow(read, flags):
    """Add the flags one by one. Without each, the file must be refused in a message that has it."""
    for count, flag in enumerate(flags):
        with pytest.raises(ModelError) as refusal:
            read(flags[:count])
        unnamed = flag.partition("=")[0] + "=" if "=" in flag else flag.split()[0] + " "
        assert f"({flag})" in str(refusal.value) or f"({unnamed}...)" in str(refusal.value)
    return read(flags)


@pytest.mark.parametrize(
    ("text", "flags", "column", "values"),
    [
        (f"start,end,energy\n{STAY},520", ["--unit energy=kWh"], "energy", [520]),
        (f"start,end,energy\n{STAY},520", ["--unit energy=Wh"], "energy", [0.52]),
        (f"start,end,energy,max power\n{STAY},520,350", [], "energy", [520]),
        (f"start,end,energy,charge time (h)\n{STAY},520,3", [], "energy", [520]),
        (f"start,end,energy\n{STAY},520\n{STAY},610\n{STAY},9999", ["--unit energy=kWh"], "energy", [520, 610]),
        (f"start,end,kWh,power\n{STAY},900,1000", [], "power", [1000]),
        (f"start,end,energy,power\n{STAY},900,1000", ["--unit energy=kWh"], "power", [1000]),
        (
            f"start,end,Consumption,Consumo kWh\n{STAY},430,0 kWh\n{STAY},12620,13 kWh\n{STAY},2480,2 kWh",
            ["--column energy=Consumption"],
            "energy",
            [0.43, 12.62, 2.48],
        ),
        (f"start,end,AC kWh,DC kWh\n{STAY},10,9", ["--column energy='DC kWh'"], "energy", [9]),
        (f"start,end,Energy (kWh),Energy (Wh)\n{STAY},9.25,9253", [], "energy", [9.25]),
        (f"start,end,kWh,Duration\n{STAY},9,2.5\n{STAY},6,1.5", ["--column need=Duration"], "need", [2.5, 1.5]),
        (f"start,end,kWh,Connected (h)\n{STAY},9,6.5", ["--column departure="], "departure", ["2024-05-14 14:30"]),
        ("start,charge time (h),max kW\n2024-05-14 08:00,2,11", ["--column energy="], "energy", [22]),
        ("start,duration,kWh\n2024-05-14 08:00,30:00,9", ["--unit connected=min"], "departure", ["2024-05-14 08:30"]),
        ("start,duration (h),kWh\n14/05/24 08:00,2,9", ["--date-order dmy"], "arrival", ["2024-05-14 08:00"]),
        (f"start (CET),end,kWh\n{STAY},9", ["--file-timezone UTC+01:00"], "arrival", ["2024-05-14 07:00Z"]),
        (f"start,end,kWh,tz\n{STAY},9,CET", ["--file-timezone Europe/Brussels"], "arrival", ["2024-05-14 06:00Z"]),
        (f"start,end,kWh,tz_offset\n{STAY},9,-300", ["--column zone=tz_offset"], "arrival", ["2024-05-14 13:00Z"]),
        (
            "start,end,kWh\n2024-05-14 08:00Z,2024-05-14 12:00,9",
            [f"--timezone {ZONE}"],
            "departure",
            ["2024-05-14 10:00Z"],
        ),
        ("start,end,kWh\n2024-03-30 22:00,2024-03-31 08:00,90", [f"--timezone {ZONE}"], "need", [9]),
    ],
)
def test_sessions(tmp_path, text, flags, column, values):
    path = tmp_path / "export.csv"
    path.write_text(text)
    found = follow(lambda given: parsed(Reader, given)(path), flags).table[column].tolist()
    assert found == (list(map(pd.Timestamp, values)) if isinstance(values[0], str) else pytest.approx(values))


def log(header, first, count, step, row, zone=None):
    """A row for each step, whose value is 6 from 12:00 to 13:00 on the site's clock, and otherwise 0."""
    starts = pd.date_range(first, periods=count, freq=step, tz=ZONE)
    rows = (row.format(a=a, z=a + pd.Timedelta(step), u=a.tz_convert("UTC"), v=6 * (a.hour == 12)) for a in starts)
    return "\n".join([header, *rows])


DAY = "2024-06-18"
MARKET = [{"start": f"{DAY}T{hour:02}:00Z", "area": {"NL": 85 * (hour == 10)}} for hour in range(24)]


@pytest.mark.parametrize(
    ("flag", "text", "flags", "noon"),
    [
        ("tariff", json.dumps({"currency": "EUR", "entries": MARKET}), ["--series-unit tariff=EUR/MWh"], 0.085),
        ("tariff", json.dumps({"unit": "EUR/MWh", "entries": MARKET}), [], 0.085),
        ("tariff", "time,price (EUR)\n12:00,0.3\n13:00,0", ["--series-unit tariff=EUR/kWh"], 0.3),
        ("base", "time,load\n12:00,770\n13:00,0", ["--series-unit base=W"], 0.77),
        ("base", "time;load (W)\n12:00;1.500\n13:00;0", ["--series-decimal base=,"], 1.5),
        ("base", "time,AC Output (W)\n12:00,770\n13:00,0", ["--series-sign base=generation"], -0.77),
        ("base", "time,Production hall (kW)\n12:00,7\n13:00,0", ["--series-sign base=load"], 7),
        ("base", "PV roof\n\ntime,kW\n12:00,7\n13:00,0", ["--series-sign base=generation"], -7),
        ("base", "time,solar_kw\n12:00,-2\n13:00,0", [], -2),
        ("solar", "time,kW\n12:00,2\n13:00,0", [], -2),
        ("solar", "time,kW\n12:00,-2\n13:00,0", [], -2),
        ("solar", "time,load kW,solar kW\n12:00,4,2\n13:00,4,0", [], -2),
        ("solar", "time,kW\n12:00,2\n13:00,0\n20:00,-1\n21:00,0", ["--series-sign solar=generation"], -2),
        ("cap-file", "time,max output (kW)\n12:00,7\n13:00,0", [], 7),
        ("base", "time,load kW,solar kW\n12:00,4,2\n13:00,0,0", ["--series-column base='load kW'"], 4),
        ("base", "12:00,7\n13:00,0", ["--series-header-row base=0", "--series-unit base=kW"], 7),
        ("base", log("time,kW", DAY, 96, "15min", "{a:%F %R},{v}"), [], 6),
        ("base", log("time,kW", DAY, 24, "1h", "{u:%FT%RZ},{v}"), [], 6),
        ("base", log("until,kW", DAY, 96, "15min", "{z:%F %R},{v}"), [], 6),
        ("base", log("time,kWh", DAY, 96, "15min", "{z:%F %R},{v}"), ["--series-stamps base=end"], 24),
        ("base", log("time,kWh", DAY, 96, "15min", "{a:%F %R},{v}"), [], 24),
        ("base", log("time,kWh", "2024-06-17 23:00", 25, "1h", "{z:%F %R},{v}"), ["--series-stamps base=end"], 6),
        ("base", log("time,kW", DAY, 24, "1h", "{z:%R},{v}"), ["--series-stamps base=end"], 6),
        ("base", log("time,kW", f"{DAY} 08:00", 8, "1h", "{a:%F %R},{v}"), ["--series-stamps base=start"], 6),
        ("tariff", log("time,EUR/kWh", DAY, 24, "1h", "{z:%F %R},{v}"), ["--series-stamps tariff=end"], 6),
        ("base", log("time,local,kW", DAY, 24, "1h", "{u:%F %R},{a:%F %R},{v}"), ["--series-time base=local"], 6),
        ("base", log("local,UTC,kW", DAY, 24, "1h", "{a:%F %R},{u:%F %R},{v}"), [], 6),
        (
            "solar",
            log("Latitude: 50\n\ntime,P,T", DAY, 24, "1h", "{u:%Y%m%d:%H%M},{v}000,15") + "\n\nP: power (W)",
            ["--series-zone solar=UTC", "--series-column solar=P", "--series-unit solar=W"],
            -6,
        ),
        (
            "solar",
            log("Place,nowhere\n\nMonth,Day,Hour,DC Output (W),AC Output (W)", DAY, 24, "1h", "6,18,{a:%H},{v}3,{v}0"),
            ["--series-year solar=2024", "--series-column solar='AC Output (W)'"],
            -0.06,
        ),
    ],
    ids=lambda value: str(value)[:20],
)
def test_series(tmp_path, flag, text, flags, noon):
    path = tmp_path / "file.txt"
    path.write_text(text)
    read = follow(lambda given: parsed(SeriesReader, given).read_series({flag: [path]}, ZONE, Reader()), flags)
    edges = pd.date_range(f"{DAY} 11:00", periods=4, freq="h", tz=ZONE)
    assert read[flag][0].mean(edges[:-1], edges[1:]) == pytest.approx([0, noon, 0])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("from,meter (kWh)\n08:00,100\n09:00,104\n10:00,109", "running total"),
        ("from,kW\n2024-03-31 01:00,1\n2024-03-31 02:00,2\n2024-03-31 03:00,3", "another clock.*--series-zone base="),
        ("from,kW\n7.25,1\n9.50,2", "minutes or a fraction of an hour"),
    ],
)
def test_series_that_are_not_what_they_seem(tmp_path, text, words):
    (tmp_path / "file.txt").write_text(text)
    with pytest.raises(ModelError, match=words):
        SeriesReader().read_series({"base": [tmp_path / "file.txt"]}, ZONE, Reader())


def test_one_of_several_files_is_named_by_its_path(tmp_path):
    files = {"base": [tmp_path / "hall.csv", tmp_path / "pump.csv"]}
    for path, text in zip(files["base"], ("time,kW\n00:00,9", "time,load\n00:00,500"), strict=True):
        path.write_text(text)

    def read(flags):
        return parsed(SeriesReader, flags).read_series(files, ZONE, Reader())["base"]

    for found in (follow(read, [f"--series-unit {files['base'][1]}=W"]), read(["--series-unit pump.csv=W"])):
        assert [each.table["value"][0] for each in found] == [9, 0.5]
    with pytest.raises(ModelError, match="fits 2 files"):
        read(["--series-unit base=W"])
