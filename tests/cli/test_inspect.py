import json
import subprocess
import sys

import pandas as pd
import pytest
import typer
from typer.testing import CliRunner

from mcot_cvx import ModelError
from mcot_cvx.cli.inspect import _load_on_arrival, inspect
from mcot_cvx.cli.reading import Reader, SessionsFile, reading_options
from mcot_cvx.ev import read_sessions

EXPORT = """ID,Start,End,Energy [/bold],Power
=1+1,2024-05-14 08:10,2024-05-14 12:00,8,4
b,2024-05-14 23:30,2024-05-15 07:00,10,10
c,2024-05-15 09:00,[red]\x1b[2J,5,4
"""


@pytest.fixture
def export(tmp_path):
    path = tmp_path / "export.csv"
    path.write_text(EXPORT)
    return path


def run(*arguments, command=inspect):
    app = typer.Typer()
    app.command()(command)
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def test_summary_shows_the_users_text_as_it_is(export):
    summary = run(export)
    assert summary.startswith("2 sessions, 18.000 kWh; 1 row skipped\n")
    assert "energy is 'Energy [/bold]'" in summary
    assert r"departure is not a valid date and time: '[red]\x1b[2J' (row 4)" in summary


def test_json(export):
    facts = json.loads(run(export, "--json"))
    assert (facts["sessions"], facts["energy_kwh"], facts["timezone"]) == (2, 18, None)
    assert facts["columns"]["arrival"] == "Start"
    assert [row["row"] for row in facts["skipped"]] == [4]
    assert [note["rows"] for note in facts["report"] if note["topic"] == "charging"] == [[2, 3]]


def test_files(export, tmp_path):
    out = tmp_path / "out"
    facts = json.loads(run(export, "--json", "--out", out, "--timezone", "Europe/Oslo"))
    assert sorted(facts["files"]) == sorted(map(str, out.iterdir()))
    assert (out / "sessions.csv").read_text().splitlines()[:2] == [
        "session,arrival,departure,energy,power,need",
        "'=1+1,2024-05-14 08:10:00+02:00,2024-05-14 12:00:00+02:00,8.0,4.0,2.0",
    ]
    assert pd.read_csv(out / "skipped.csv")["row"].tolist() == [4]
    assert (out / "load.png").read_bytes().startswith(b"\x89PNG")
    assert read_sessions(out / "sessions.csv").columns["need"] == "need"


def test_the_input_is_never_overwritten(export):
    source = export.rename(export.with_name("sessions.csv"))
    with pytest.raises(ModelError, match="would replace"):
        run(source, "--out", source.parent)
    assert source.read_text() == EXPORT


def test_pictured_load(export):
    load = _load_on_arrival(read_sessions(export).table)
    assert load.sum() / 4 == pytest.approx(18)
    assert load[0, 31:34].tolist() == pytest.approx([0, 4 / 3, 4])
    assert load[1, :3].tolist() == pytest.approx([10, 10, 0])


def test_another_command_shares_the_overrides(tmp_path):
    @reading_options
    def first(file: SessionsFile, read: Reader, scale: float = 1.0) -> None:
        row = read(file).table.iloc[0]
        print(row.session, row.arrival, row.energy * scale, row.power)

    path = tmp_path / "odd.txt"
    path.write_bytes("ID~Å~B~C\nx~01/02/24 08:00~01/02/24 09:00~1.500".encode("cp850"))
    options = (
        "--scale 2 --column arrival=Å --column departure=3 --column energy=C --column session= "
        "--unit energy=Wh --date-order mdy --timezone Europe/Oslo --file-timezone UTC --default-power 3 "
        "--encoding cp850 --separator ~ --decimal , --header-row 1 --max-megabytes 1"
    )
    assert run(path, *options.split(), command=first) == "1 2024-01-02 09:00:00+01:00 3.0 3.0\n"


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--column Start", "ROLE=VALUE"),
        ("--unit energy=Wh --unit energy=kWh", "twice"),
        ("--site North", "recognised as the site"),
        ("--sheet A", "--sheet"),
        ("--records a.b", "--records"),
    ],
)
def test_bad_options(export, options, words):
    with pytest.raises(ModelError, match=words):
        run(export, *options.split())


def test_heavy_imports_wait():
    code = "import sys, mcot_cvx.cli.app; print({'matplotlib', 'mcot_cvx.ev'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"
