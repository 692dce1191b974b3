"""The plan folder. The samples in folders/ are of made-up sessions, were written by a release, and are never rewritten.

format0/ is from commit 768fdb8. Each has `ev plan sessions.csv --timezone Europe/Amsterdam --date 2024-10-26 --cap 11`,
and the same with `--flexible --tariff tariff.csv`, less the picture.
"""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

import mcot_cvx as mc
from mcot_cvx import ev
from mcot_cvx.cli.ev import app

SAMPLES = Path(__file__).with_name("folders")
ZONE = "Europe/Amsterdam"
# By midnight the van has charged since 21:10 with start times, and a flexible plan waits for the night's tariff.
OWED = {"starts": {"=van": 44 - 11 * 17 / 6, "007": 22, "#5": 33}, "flexible": {"=van": 44, "007": 22, "#5": 33}}


@pytest.fixture(scope="module")
def sessions():
    return ev.read_sessions(SAMPLES / "sessions.csv", timezone=ZONE)


def owed(day):
    return day.carried.set_index("session").energy.to_dict()


@pytest.mark.parametrize("version", ["format0", "format1"])
@pytest.mark.parametrize("mode", OWED)
def test_every_sample_opens(sessions, version, mode):
    day = ev.real_day(sessions, previous=SAMPLES / version / mode)
    assert owed(day) == pytest.approx(OWED[mode])
    assert day.carried.started.notna().tolist() == [mode == "starts", False, False]
    alone = ev.real_day(sessions.table[-1:], previous=SAMPLES / version / mode)
    assert owed(alone) == pytest.approx(OWED[mode])


@pytest.mark.parametrize("mode", OWED)
def test_the_command_goes_on_from_a_folder_and_writes_the_format_of_the_sample(mode, tmp_path):
    command = "plan" if mode == "starts" else "replay"
    flags = ["--timezone", ZONE, "--cap", "11", "--previous", str(SAMPLES / "format0" / mode), "--out", str(tmp_path)]
    if mode == "flexible":
        flags += ["--flexible", "--until", "2024-10-28", "--tariff", str(SAMPLES / "tariff.csv")]
    facts = json.loads(CliRunner().invoke(app, [command, str(SAMPLES / "sessions.csv"), "--json", *flags]).stdout)
    assert (facts["dates"][0], facts["carried_over"], facts["served"], facts["peak_kw"]) == ("2024-10-27", 3, 4, 11)
    for sample in (SAMPLES / "format1" / mode).iterdir():
        read = (lambda path: json.loads(path.read_text())) if sample.suffix == ".json" else pd.read_csv
        assert list(read(tmp_path / sample.name)) == list(read(sample))


@pytest.mark.parametrize("flexible", [False, True])
def test_a_folder_gives_what_its_schedule_does_whatever_the_names(flexible, tmp_path):
    names = ["=a", "'=a", "NA", "007", "7", 'a,"b"\r\nc', " ø "]
    arrival = pd.Timestamp("2024-05-13 22:00:00.25") + pd.to_timedelta(range(7), unit="min")
    table = pd.DataFrame({"session": names, "arrival": arrival, "need": 3, "power": 4})
    table["departure"] = table.arrival + pd.Timedelta(hours=20)
    schedule = ev.plan(ev.real_day(table, slot_minutes=60), cap=16, flexible=flexible)
    ev.write_schedule(schedule, tmp_path)
    today = table[:1].assign(session="new", arrival=table.arrival[0] + pd.Timedelta(hours=5))
    expected = owed(ev.real_day(today, previous=schedule))
    assert set(expected) == set(names)
    assert owed(ev.real_day(today, previous=tmp_path)) == pytest.approx(expected)


def without_last_row(text):
    return "".join(text.splitlines(keepends=True)[:-1])


@pytest.mark.parametrize(
    ("sample", "file", "change", "message"),
    [
        ("format1/starts", "manifest.json", lambda text: text.replace('"format": 1', '"format": 2'), "is 2.*newer"),
        ("format1/starts", "manifest.json", lambda text: text[:30], "manifest.json cannot be read"),
        ("format1/starts", "manifest.json", lambda text: "[]", "manifest.json cannot be read"),
        ("format1/starts", "manifest.json", None, "manifest.json is missing"),
        ("format1/starts", "schedule.csv", None, "schedule.csv is missing"),
        ("format1/starts", "schedule.csv", lambda text: "", "schedule.csv cannot be read"),
        ("format1/starts", "schedule.csv", without_last_row, "has 4 vehicles, and manifest.json says 5"),
        ("format1/starts", "schedule.csv", lambda text: text[:-40], "row 6 of schedule.csv"),
        ("format1/starts", "schedule.csv", lambda text: text.replace(",11.0,", ",1.0,"), "do not give its energy"),
        ("format1/starts", "schedule.csv", lambda text: text.replace("T", " "), "not a timestamp"),
        ("format1/flexible", "power.csv", without_last_row, "disagree on the energy"),
        ("format1/flexible", "power.csv", None, "power.csv is missing"),
        ("format0/flexible", "power.csv", without_last_row, "disagree on the energy of '#5'"),
        ("format0/flexible", "schedule.csv", lambda text: text.replace(",", ";"), "no column 'plug_in'"),
        ("format0/starts", "schedule.csv", without_last_row, "74.250 kWh, and load.csv 107.250"),
        ("format0/starts", "schedule.csv", lambda text: text.replace("007", "noon"), "'noon' is listed twice"),
        ("format0/starts", "schedule.csv", lambda text: text.replace("26T12", "21T12"), "stacked day"),
        ("format0/starts", "schedule.csv", None, "There is no plan in"),
    ],
)
def test_a_damaged_or_newer_folder_is_refused_by_name(sessions, tmp_path, sample, file, change, message):
    folder = shutil.copytree(SAMPLES / sample, tmp_path / "saturday")
    if change is None:
        (folder / file).unlink()
    else:
        (folder / file).write_text(change((folder / file).read_text()))
    with pytest.raises(mc.ModelError, match=message) as caught:
        ev.real_day(sessions, previous=folder)
    assert "saturday" in str(caught.value)


def test_a_stacked_day_is_no_night_before(sessions, tmp_path):
    schedule = ev.replay(ev.stacked_day(sessions), cap=99)
    ev.write_schedule(schedule, tmp_path)
    for previous in (schedule, tmp_path):
        with pytest.raises(mc.ModelError, match="real day"):
            ev.real_day(sessions, previous=previous)
