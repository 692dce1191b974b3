"""`--flexible`, judged by the files that it writes."""

import json

import pandas as pd
import pytest
from typer.testing import CliRunner

import mcot_cvx as mc
from mcot_cvx.cli.ev import app
from tests.ev.examples import delivered_by

ZONE = "Europe/Amsterdam"
HEADER = "session,charger,arrival,departure,energy (kWh),max power (kW)"
# The clocks go back at 03:00 in this night, so the van stays for 12 h 52 min 19 s.
NIGHT = [
    "van,=A1,2024-10-26 19:07:41+02:00,2024-10-27 07:00:00+01:00,60,11",
    "taxi,B,2024-10-26 19:11:05+02:00,2024-10-26 20:26:30+02:00,12,50",
    "car,C,2024-10-26 23:58:00+02:00,2024-10-27 02:20:00+01:00,15,7.4",
]


@pytest.fixture
def write(tmp_path):
    def written(name, *lines):
        (tmp_path / name).write_text("\n".join(lines) + "\n")
        return tmp_path / name

    return written


def run(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def hours(times):
    return (
        pd.to_datetime(times, utc=True, format="ISO8601") - pd.Timestamp("2024-10-26", tz=ZONE)
    ).dt.total_seconds() / 3600


def checked(folder, file, **limits):
    """The kWh of each session, from power.csv and the input alone."""
    power, given = pd.read_csv(folder / "power.csv"), pd.read_csv(file, index_col="session")
    assert list(power) == ["session", "charger", "from", "to", "kw"]
    assert power["from"].str.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\+0[12]:00").all()
    table = given.set_axis(["charger", "arrival", "departure", "energy", "power"], axis=1)
    table = table.assign(arrival=hours(table.arrival), departure=hours(table.departure))
    return delivered_by(power.assign(**{name: hours(power[name]) for name in ("from", "to")}), table, **limits)


@pytest.mark.parametrize(("command", "least"), [("plan", 0), ("replay", 4.2)])
def test_a_night_on_which_the_clocks_change(write, tmp_path, command, least):
    file, out = write("in.csv", HEADER, *NIGHT), tmp_path / "out"
    series = [
        *("--tariff", write("tariff.csv", "From;ct/kWh", "07:00;30", "23:00;10")),
        *("--base", write("base.csv", "time,load (W)", "00:00,2000", "10:00,-3000", "19:20,4000")),
        *("--cap-file", write("cap.csv", "from,cap (kW)", "00:00,30", "04:10,5", "05:00,30")),
    ]
    options = ["--flexible", "--cap", 16, "--min-power", least, "--peak-price", 0.01, "--timezone", ZONE]
    facts = json.loads(run(command, file, *options, *series, "--out", out, "--json"))
    limits = {"cap": {0: 16, 29 + 1 / 6: 5, 30: 16}, "base": {0: 2, 10: -3, 19 + 1 / 3: 4, 24: 2}, "min_power": least}
    assert checked(out, file, **limits) == pytest.approx([60, 12, 15], abs=0.005)
    assert (facts["served"], facts["shortfalls"], facts["within_limits"]) == (3, [], True)
    assert facts["bill"] - facts["peak_charge"] == pytest.approx(0.3 * 12 + 0.1 * 75, abs=0.005)
    first = 11 * (3 + 52 / 60 + 19 / 3600)  # the van's kWh before 23:00
    assert facts["bill_on_arrival"] == pytest.approx(0.3 * (12 + first) + 0.1 * (75 - first) + 0.01 * 65)
    assert set(pd.read_csv(out / "power.csv").charger) == {"'=A1", "B", "C"}
    load = pd.read_csv(out / "load.csv")
    assert 0.25 * (load.load - load.base).sum() == pytest.approx(facts["energy_kwh"])
    assert (out / "load.png").read_bytes().startswith(b"\x89PNG")


def test_energy_that_does_not_fit_stops_a_plan_unless_it_is_soft(write, tmp_path):
    file, out = write("in.csv", HEADER, *NIGHT), tmp_path / "out"
    options = [file, "--flexible", "--cap", 8, "--timezone", ZONE]
    with pytest.raises(
        mc.McotError, match=r"lowest feasible cap is 9.55 kW. To deliver the most that fits, give --soft"
    ):
        run("plan", *options, "--out", out)
    assert not out.exists()
    assert "taxi: 1.944 of 12.000 kWh" in run("replay", *options)
    (short,) = json.loads(run("plan", *options, "--soft", "--json"))["shortfalls"]
    assert (short["session"], short["delivered"]) == ("taxi", pytest.approx(8 * 4525 / 3600))


def test_a_series_can_be_told_its_column_and_unit_and_must_cover_the_stays(write):
    options = ["plan", write("in.csv", HEADER, NIGHT[1]), "--flexible", "--cap", 50, "--timezone", ZONE, "--json"]
    rows = [f"2024-10-26 {hour}:00,1,200" for hour in (19, 20)]
    told = ["--series-column", "tariff=b", "--series-unit", "tariff=EUR/MWh"]
    assert json.loads(run(*options, "--tariff", write("t.csv", "time,a,b", *rows), *told))["bill"] == pytest.approx(2.4)
    with pytest.raises(mc.ModelError, match="does not cover"):
        run(*options, "--tariff", write("t.csv", "time,a,b", "2024-10-26 18:00,1,1", rows[0]), *told)


def test_a_series_errors_name_what_the_command_line_can_do(write):
    options = ["plan", write("in.csv", HEADER, NIGHT[1]), "--flexible", "--cap", 50, "--base"]
    with pytest.raises(mc.ModelError, match=r"\(--series-column base=y\)\.$"):
        run(*options, write("b.csv", "time,x,y", "00:00,1,2"))
    with pytest.raises(mc.ModelError, match="--series-header-row base="):
        run(*options, write("b.csv", "00:00,1", "07:00,2"))


def test_a_tariff_keeps_its_dates_when_the_sessions_are_swapped_back(write):
    file = write("in.csv", HEADER, "van,A,2024-04-03 08:00Z,2024-04-03 10:00Z,10,11")
    tariff = write("t.csv", "date,price/kWh", "2024-03-04,0.1", "2024-04-03,0.5")
    text = run(
        "plan", file, "--flexible", "--cap", 50, "--date-order", "swapped", "--tariff", tariff, "--timezone", "UTC"
    )
    assert ["Bill", "1.00", "1.00"] in map(str.split, text.splitlines())


def test_sessions_in_utc_do_not_say_on_which_clock_a_tariff_is(write):
    file = write("in.csv", HEADER, "van,A,2024-06-18 05:00Z,2024-06-18 06:00Z,10,10")
    options = ["plan", file, "--flexible", "--cap", 50, "--json", "--tariff"]
    tariff = write("t.csv", "from,price/kWh", "07:00,0.3", "23:00,0.1")
    with pytest.raises(mc.ModelError, match=r"'t.csv' names no time zone.*--timezone.*--series-zone tariff="):
        run(*options, tariff)
    for flags, bill in (
        ([tariff, "--timezone", ZONE], 3),
        ([tariff, "--series-zone", f"tariff={ZONE}"], 3),
        ([tariff, "--timezone", "UTC"], 1),
        ([write("utc.csv", "from (UTC),price/kWh", "07:00,0.3", "23:00,0.1")], 1),
        ([write("flat.csv", "from,price/kWh", "00:00,0.2")], 2),
    ):
        assert json.loads(run(*options, *flags))["bill"] == pytest.approx(bill)


@pytest.mark.parametrize("option", ["decimal", "separator", "encoding"])
def test_a_bad_value_for_a_series_names_the_series_flag(write, option):
    options = [write("in.csv", HEADER, NIGHT[1]), "--flexible", "--cap", 50, "--base", "absent.csv"]
    with pytest.raises(mc.ModelError, match=rf"\(--series-{option} base=\.\.\.\) must be .* not 'xx'"):
        run("plan", *options, f"--series-{option}", "base=xx")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        *((f"--cap 9 {flag} 1", f"{flag} needs --flexible") for flag in ("--tariff", "--base", "--cap-file")),
        *((f"--cap 9 {flag} 0", f"{flag} needs --flexible") for flag in ("--min-power", "--peak-price")),
        *(
            (f"--cap 9 --flexible {flag}", "no effect with --flexible")
            for flag in ("--ramp 1", "--epsilon 0.1", "--seed 0", "--policy guarded", "--reject", "--paper-powers")
        ),
        ("--flexible", "--cap KW or --cap-file"),
        ("--cap 9 --true-powers --paper-powers", "not both"),
        ("--cap 9 --flexible --series-unit base=W", "a given one of"),
        ("--cap 9 --flexible --base load.csv --out .", "would replace 'load.csv'"),
    ],
)
def test_a_flag_is_honoured_or_refused(flags, message):
    with pytest.raises(mc.ModelError, match=message):
        run("replay", "absent.csv", *flags.split())


def test_start_times_keep_a_real_day_s_powers_and_never_precede_the_plug_in(write, tmp_path):
    options = [write("in.csv", HEADER, *NIGHT), "--timezone", ZONE, "--json"]
    with pytest.raises(mc.McotError, match="lowest feasible cap is 50 kW"):
        run("plan", *options, "--cap", 30)
    for flags, peak in (
        (["plan", "--paper-powers"], 24),
        (["replay"], 24),
        (["replay", "--true-powers"], 61),
        (["replay", "--date", "2024-10-26", "--out", tmp_path], 61),
    ):
        assert json.loads(run(*flags, *options, "--cap", 99))["peak_kw"] == peak
    table = pd.read_csv(tmp_path / "schedule.csv")
    assert table.start_time.tolist() == [row.split(",")[2].replace(" ", "T") for row in NIGHT]
    charged = hours(table.end_time) - hours(table.start_time)
    assert (charged * table.power).tolist() == pytest.approx([60, 12, 15], abs=0.005)
    assert table.charger.tolist() == ["'=A1", "B", "C"]


@pytest.mark.parametrize(("flag", "output"), [("--base", -2), ("--solar", 2), ("--solar", -2)])
def test_loads_add_up_and_all_caps_apply(write, flag, output):
    file = write("in.csv", HEADER, "van,A,2024-06-18 12:00,2024-06-18 13:00,10,10")
    loads = [
        *("--base", write("office.csv", "time,load (kW)", "00:00,6", "18:00,1")),
        *(flag, write("roof.csv", "time,power (kW)", "00:00,0", f"10:00,{output}", "16:00,0")),
        *("--base", write("shop.csv", "time,load (kW)", "00:00,3", "18:00,1")),
    ]
    cap_files = [
        *("--cap-file", write("early.csv", "time,cap (kW)", "00:00,10", "12:30,50")),
        *("--cap-file", write("late.csv", "time,cap (kW)", "00:00,50", "12:30,11")),
    ]
    for caps, room in ((["--cap", 12, "--cap", 30], 5), (["--cap", 30, "--cap", 12], 5), (cap_files, 3.5)):
        facts = json.loads(run("plan", file, "--flexible", "--soft", "--json", *loads, *caps))
        assert facts["energy_kwh"] == pytest.approx(room)


@pytest.mark.parametrize("flag", ["--tariff", "--date", "--timezone", "--out", "--min-power"])
def test_an_option_of_one_value_is_refused_twice(flag):
    result = CliRunner().invoke(app, ["plan", "absent.csv", "--flexible", "--cap", "9", flag, "1", f"{flag}=2"])
    assert result.exit_code == 2
    assert "is given 2 times" in result.output
