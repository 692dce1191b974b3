"""A program that was written against the last release still works: its names, arguments, flags and outputs."""

import inspect
import json
import re
from functools import reduce
from importlib import import_module
from pathlib import Path

import pandas as pd
import pytest
import typer
from typer.testing import CliRunner

import mcot_cvx as mc
from mcot_cvx.cli.app import app
from tests.problems import uniform

LINES = [line for line in Path(__file__).with_name("released.txt").read_text().splitlines() if line[0] != "#"]
PACKAGES = ("analysis", "classes", "ev", "fleet", "plot", "testing", "verification")


def find(path):
    package = next((name for name in PACKAGES if path.startswith(f"{name}.")), "")
    module, (name, *attributes) = (
        import_module(f"mcot_cvx.{package}".rstrip(".")),
        path[len(package) :].strip(".").split("."),
    )
    assert name in module.__all__, f"{path} is no longer exported"
    owner = getattr(module, name)
    if attributes and attributes[0] in getattr(owner, "__dataclass_fields__", ()):
        return None
    return reduce(getattr, attributes, owner)


def faults_in(function, released):
    """Why a call that was valid with these arguments would fail now, or mean something else."""
    now = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    by_name, names = {each.name: each for each in now}, [argument.strip("*=?") for argument in released]
    for place, (argument, name) in enumerate(zip(released, names, strict=True)):
        if name not in by_name:
            yield f"{name} is gone"
        elif "?" in argument and by_name[name].default is inspect.Parameter.empty:
            yield f"{name} is now required"
        elif argument.strip("?") == name and (now[place].name != name or now[place].kind is now[place].KEYWORD_ONLY):
            yield f"{name} has moved"
    for each in now:
        if each.name not in names and each.default is each.empty and each.kind is not each.VAR_KEYWORD:
            yield f"{each.name} is new and required"


def test_names_and_arguments():
    faults = []
    for line in (line for line in LINES if line[0] != "$"):
        path, arguments = re.fullmatch(r"([\w.]+)(?:\((.*)\))?", line).groups()
        found = find(path)
        if arguments is not None:
            faults += [f"{path}: {fault}" for fault in faults_in(found, arguments.split())]
    assert faults == []


def test_a_break_would_be_noticed():
    found = faults_in(lambda b, a, c, *, new: None, ["a", "b", "c?", "d=?"])
    assert list(found) == ["a has moved", "b has moved", "c is now required", "d is gone", "new is new and required"]


@pytest.mark.parametrize("line", [line for line in LINES if line[0] == "$"], ids=lambda line: line.split("|")[0])
def test_flags(line):
    words, flags = (part.split() for part in line[1:].split("|"))
    command = reduce(lambda group, word: group.commands[word], words, typer.main.get_command(app))
    assert set(flags) <= {flag for option in command.params for flag in option.opts}


def test_columns_and_keys_of_results():
    problem = uniform(epsilon=1)
    solution = problem.solve()
    assert list(solution.to_frame())[:4] == ["row", "choice", "probability", "mass"]
    swept = "status value transport_cost kl penalty gap iterations"
    assert list(mc.sweep(problem, "epsilon", [1])) == swept.split()
    report, fields = mc.verify(problem, solution), ["method", "check", "figure", "tolerance", "verdict", "detail"]
    assert list(report.to_frame())[:6] == list(report.to_dict()["checks"][0])[:6] == fields
    assert {"problem", "ok", "status", "values", "checks"} <= set(report.to_dict())
    assert (report.status, report.checks[0].verdict) == ("verified", "ok")


SCHEDULE = {"schedule.csv": "session arrival departure need power start", "load.csv": "time base load", "load.png": ""}
SUMMARY = """vehicles served rejected energy_kwh cap_kw peak_kw peak_on_arrival_kw over_cap_kwh over_cap_hours
    firm_over_cap_kwh ramp_kw_per_h steepest_kw_per_h over_ramp_slots mean_delay_minutes longest_delay_minutes
    within_limits seed epsilon dates timezone slot_minutes sessions energy_overstatement notes warnings report skipped
    files"""
OUTPUTS = {
    "plan --cap 12": (f"{SUMMARY} soft", SCHEDULE | {"prices.csv": "time price cap_price ramp_price"}),
    "replay --cap 12 --date 2024-03-05": (f"{SUMMARY} policy reject", SCHEDULE),
    "inspect": (
        """sessions first_arrival last_departure timezone energy_kwh median_power_kw median_need_hours
        median_stay_hours columns report skipped""",
        {"sessions.csv": "session arrival departure energy power need", "skipped.csv": "row reason", "load.png": ""},
    ),
}


@pytest.mark.parametrize("command", OUTPUTS)
def test_files_and_keys_of_commands(command, tmp_path):
    rows = [f"2024-03-05 0{hour}:00,2024-03-05 17:00,15,7.5" for hour in (8, 9)]
    (tmp_path / "in.csv").write_text("\n".join(["Start,End,Energy (kWh),Max power (kW)", *rows]))
    (name, *flags), (keys, files) = command.split(), OUTPUTS[command]
    done = CliRunner().invoke(app, ["ev", name, str(tmp_path / "in.csv"), *flags, "--json", "--out", str(tmp_path)])
    assert set(keys.split()) <= set(json.loads(done.stdout))
    for file, columns in files.items():
        assert (tmp_path / file).exists()
        if columns:  # new columns go behind the released ones, for programs that read by position
            assert list(pd.read_csv(tmp_path / file))[: len(columns.split())] == columns.split()
