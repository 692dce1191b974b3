"""A program that follows the manual keeps working: its names, arguments, flags and outputs."""

import inspect
import json
import re
import runpy
from functools import cache, reduce
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import pandas as pd
import pytest
import typer
from typer.testing import CliRunner

import mcot_cvx as mc
from mcot_cvx.cli.app import app
from tests.problems import uniform

LINES = [line for line in Path(__file__).with_name("released.txt").read_text().splitlines() if line[0] != "#"]
NAMES = dict(re.fullmatch(r"([\w.]+)(?:\((.*)\))?", line).groups() for line in LINES if line[0] != "$")
ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("examples/*.md"), *ROOT.glob("examples/*.py")]
MANUAL = "\n".join(page.read_text(encoding="utf-8") for page in PAGES)
HIDDEN = runpy.run_path(str(ROOT / "docs" / "conf.py"))["autodoc_default_options"]["exclude-members"].split(", ")


def module_of(name):
    """Without PyTorch, its layer is read as the reference reads it: with a stand-in for that library."""
    if name == "mcot_cvx.torch" and not find_spec("torch"):
        with pytest.importorskip("sphinx.ext.autodoc.mock").mock(["torch"]):
            return import_module(name)
    return import_module(name)


def exported():
    """The names in the API reference, as released.txt spells them, with their objects."""
    for module in re.findall(r"automodule:: (\S+)", MANUAL):
        prefix = f"{module}.".removeprefix("mcot_cvx.")
        for name in module_of(module).__all__:
            if not (prefix == "verification." and name in mc.__all__):
                yield prefix + name, getattr(module_of(module), name)


EXPORTED = dict(exported())


@cache
def attributes_of(kind):
    """Those of the class, its fields, and what its methods use."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("mcot_cvx")]
    used = [name for base in ours for name in re.findall(r"self\.(\w+)", inspect.getsource(base))]
    return {*dir(kind), *used, *(name for base in ours for name in inspect.get_annotations(base))}


def members_in_reference(kind):
    """The attributes that a class's docstring lists, and its own methods and properties that have a docstring."""
    headings = re.findall(r"^([\w, ]+)(?: : .*)?\n    ", inspect.getdoc(kind) or "", re.MULTILINE)
    listed = set(re.findall(r"\w+", " ".join(headings))) & attributes_of(kind)
    for name in vars(kind):
        found = getattr(kind, name, None)
        if (inspect.isroutine(found) or isinstance(found, property)) and inspect.getdoc(found):
            listed.add(name)
    return {name for name in listed if not name.startswith("_") and name not in HIDDEN}


def is_used_in_a_page(path):
    owner, _, member = path.rpartition(".")
    if owner not in EXPORTED or member not in attributes_of(class_of(EXPORTED[owner])):
        return False
    return path in MANUAL if member in HIDDEN else re.search(rf"[.`]{member}\b", MANUAL) is not None


def class_of(thing):
    return thing if inspect.isclass(thing) else type(thing)


def find(path):
    owner, _, member = path.rpartition(".")
    return EXPORTED[path] if path in EXPORTED else getattr(EXPORTED[owner], member)


def in_reference():
    names = set(EXPORTED)
    for name, thing in EXPORTED.items():
        if class_of(thing).__module__.startswith("mcot_cvx"):
            names |= {f"{name}.{member}" for member in members_in_reference(class_of(thing))}
    return names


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


def test_the_names_are_those_that_the_manual_shows():
    shown = in_reference()
    assert [name for name in NAMES if name not in shown and not is_used_in_a_page(name)] == [], "gone, or not shown"
    assert sorted(shown - NAMES.keys()) == [], "new in the reference: add them to released.txt"


def test_arguments():
    calls = {name: arguments.split() for name, arguments in NAMES.items() if arguments is not None}
    assert [f"{name}: {fault}" for name in calls for fault in faults_in(find(name), calls[name])] == []


def test_a_break_would_be_noticed():
    assert is_used_in_a_page("Choice.grid")
    assert not any(map(is_used_in_a_page, ["Chain.grid", "Choice.solve", "Choices.grid"]))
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
