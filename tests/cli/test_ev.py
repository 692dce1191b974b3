import json

import pandas as pd
import pytest
from typer.testing import CliRunner

import mcot_cvx as mc
from mcot_cvx import ev
from mcot_cvx.cli.ev import Policy, app
from tests.ev.examples import assert_sound, orders, peak, read_once

HEADER = "session,arrival,departure,energy (kWh),power (kW)"
EVENING = [f"{name},2024-03-04 22:00,2024-03-05 02:00,8,4" for name in ("=1+1", "[red]b", "c")]


@pytest.fixture
def export(tmp_path):
    def write(*rows):
        (tmp_path / "sessions.csv").write_text("\n".join([HEADER, *rows]) + "\n")
        return tmp_path / "sessions.csv"

    return write


def run(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def test_every_policy_is_offered():
    assert tuple(Policy) == ev.POLICIES


def test_plan_writes_its_files(export, tmp_path):
    file = export(*EVENING, "early,2024-03-03 23:30,2024-03-04 02:00,4,4", "odd,2024-03-04 09:00,2024-03-04 08:00,1,4")
    text = run("plan", file, "--cap", 8, "--ramp", 32, "--out", out := tmp_path / "out")
    assert sorted(path.name for path in out.iterdir()) == [
        "load.csv",
        "load.png",
        "manifest.json",
        "prices.csv",
        "schedule.csv",
    ]
    table, load, prices = (pd.read_csv(out / f"{name}.csv") for name in ("schedule", "load", "prices"))
    assert " ".join(table) == (
        "session arrival departure need power start charger plug_in unplug start_time end_time "
        "energy delivered shortfall energy_before"
    )
    assert list(load) == ["time", "base", "load"]
    assert_sound(table, load)
    assert table.session.tolist() == ["'=1+1", "[red]b", "c", "early"]
    assert sorted(table.start) == [0, 22, 22, 24]
    assert load.load[:3].tolist() == [4, 4, 0]
    assert prices.time.equals(load.time)
    assert 22 <= prices.time[prices.price.idxmax()] < 24
    assert (out / "load.png").read_bytes().startswith(b"\x89PNG")
    for phrase in (
        "The cap of 8 kW is met",
        "32 kW/h is met",
        "the day has 3 and the history 1",
        "charged on arrival at full power, so that at midnight 2.0 kWh is still owed to 1 vehicle",
        "1 row skipped",
        "no time zone",
    ):
        assert phrase in text


def test_a_replay_keeps_the_prices_of_an_earlier_plan_and_says_so(export, tmp_path):
    arguments = [export(*EVENING), "--cap", 8, "--out", tmp_path / "out"]
    assert "was there before" not in run("replay", *arguments) + run("plan", *arguments)
    assert "was there before" in run("replay", *arguments)
    assert (tmp_path / "out" / "prices.csv").exists()


def test_an_infeasible_plan_names_the_lowest_cap_and_writes_nothing(export, tmp_path):
    arguments = ["plan", str(export(*EVENING)), "--cap", "5", "--json", "--out", str(tmp_path / "out")]
    result = CliRunner().invoke(app, arguments)
    assert "The lowest feasible cap is 8 kW." in str(result.exception)
    assert json.loads(result.stdout)["lowest_cap_kw"] == 8
    assert not (tmp_path / "out").exists()
    assert json.loads(run(*arguments[:5], "--soft"))["over_cap_kwh"] == 6


@pytest.mark.parametrize(("flags", "code"), [([], 1), (["--soft"], 0)])
def test_a_plan_that_breaks_the_cap_fails_unless_it_is_soft(export, monkeypatch, flags, code):
    # Only a large day is left undecided, so the nearest schedule of a small one stands in for it.
    plan = ev.plan
    monkeypatch.setattr(ev, "plan", lambda day, **options: plan(day, **options | {"soft": True}))
    result = CliRunner().invoke(app, ["plan", str(export(*EVENING)), "--cap", "5", "--json", *flags])
    assert (result.exit_code, json.loads(result.stdout)["within_limits"]) == (code, False)


@pytest.mark.parametrize("command", [["inspect"], ["plan", "--cap", "5"], ["replay", "--cap", "5"]])
@pytest.mark.parametrize(("flags", "message"), [([], "Cannot read"), (["--decimal", "x"], "--decimal")])
def test_errors_are_json_too(tmp_path, command, flags, message):
    result = CliRunner().invoke(app, [*command, str(tmp_path / "absent.csv"), "--json", *flags])
    assert isinstance(result.exception, mc.ModelError)
    assert message in json.loads(result.stdout)["error"]


def test_the_summary_keeps_guesses_and_drops_what_the_file_proves(tmp_path):
    (file := tmp_path / "a.csv").write_text("Start,Stop,energy,power\n14/03/2024 10:00,14/03/2024 14:00,8000,4")
    assumed = run("replay", file, "--cap", 8).split("Assumed in reading")[1].split("\n\n")[0].splitlines()[1:]
    assert assumed == ["  the file names no time zone, so times are its clock readings"]


def test_replay_leaves_the_start_of_a_rejected_vehicle_empty(export, tmp_path):
    facts = json.loads(
        run("replay", export(*EVENING), "--cap", 5, "--reject", "--json", "--out", out := tmp_path / "o")
    )
    assert (facts["served"], facts["rejected"], facts["peak_kw"], facts["policy"]) == (2, 1, 4, "guarded")
    assert "no history" in facts["warnings"][0]
    assert sum(line.endswith(",") for line in (out / "schedule.csv").read_text().splitlines()) == 1
    assert_sound(pd.read_csv(out / "schedule.csv"), pd.read_csv(out / "load.csv"))


def test_the_test_day_depends_on_the_seed_alone(export):
    file = export(*(f"{day},2024-03-{day:02} 10:00,2024-03-{day:02} 14:00,8,4" for day in range(1, 32)))

    def dates(*arguments):
        return tuple(json.loads(run(*arguments, file, "--cap", 8, "--json"))["dates"])

    picked = {dates("replay", "--seed", 5, "--policy", policy) for policy in ev.POLICIES}
    assert picked == {dates("plan", "--seed", 5)} != {dates("replay", "--seed", 6)}


@pytest.mark.parametrize("command", ["plan", "replay"])
@pytest.mark.parametrize("minutes", [7, 1440])
def test_one_session_on_a_sunday_in_another_zone(export, command, minutes):
    file = export("a,2024-03-30T23:30Z,2024-03-31T08:00Z,11,5.5")
    options = ["--timezone", "Europe/Oslo", "--slot-minutes", minutes, "--true-powers", "--json"]
    facts = json.loads(run(command, file, "--cap", 6, *options))
    assert (facts["dates"], facts["served"], facts["peak_kw"]) == (["2024-03-31"], 1, 5.5)
    held = 120 if command == "plan" else {7: 119, 1440: 1440}[minutes]  # only a stacked day is rounded
    assert facts["energy_overstatement"] == pytest.approx(held / 120 - 1)


def test_bad_options_are_refused(export, tmp_path):
    file = export(*EVENING)
    for arguments, message in [
        (["plan", file, "--cap", "nan"], "The cap must be"),
        (["plan", file, "--cap", 9, "--date", "2024-03-04", "--seed", 1], "not both"),
        (["replay", file, "--cap", 9, "--date", "2024-03-05"], "No session arrives"),
        (["plan", file, "--cap", 9, "--previous", tmp_path, "--seed", 1], "--previous for a real day"),
        (["plan", file, "--cap", 9, "--previous", tmp_path, "--out", tmp_path / "."], "a folder of its own"),
        (["replay", file, "--cap", 9, "--until", "2024-03-05"], "needs its first date"),
        (["replay", file, "--cap", 9, "--date", "2024-03-04", "--seed", 1], "--seed has no effect"),
        (["replay", file, "--cap", 9, "--policy", "iocs", "--epsilon", 1], "iocs has no prices"),
        (["replay", file, "--cap", 9, "--out", file], "not a folder"),
        (["replay", tmp_path / "load.csv", "--cap", 9, "--out", tmp_path], "would replace"),
    ]:
        with pytest.raises(mc.ModelError, match=message):
            run(*arguments)


@pytest.mark.parametrize(
    "name", ["acn_office1.json", "boulder.csv", "elaadnl_2019.csv", "laadpaaldata_2018.csv", "norway_residential.csv"]
)
def test_every_real_file_is_planned_and_replayed(data_folder, name):
    sessions = read_once(data_folder / name)
    day = ev.real_day(sessions)
    assert sum(day.counts.values()) == len(sessions.table)
    cap = ev.replay(day, cap=1, policy="on-arrival").summary.peak_kw
    for schedule in (ev.plan(day, cap=cap), ev.replay(day, cap=0.8 * cap, reject=True)):
        assert peak(orders(schedule)) == pytest.approx(schedule.summary.peak_kw)
        assert schedule.summary.within_limits
        assert len(schedule.table) == day.counts["day"] + len(day.carried)
