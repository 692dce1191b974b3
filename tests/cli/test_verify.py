import json
import sys

import pytest
import typer
from typer.testing import CliRunner

import mcot_cvx as mc
from mcot_cvx.cli import verify as command
from mcot_cvx.verification.script import verify_script

HEAD = """\
import sys
import mcot_cvx as mc
x, y = mc.Source({"p": [0.0, 1.0]}), mc.Choice({"p": [0.0, 0.5, 1.0]})
def declare(bound):
    return mc.Problem(x, y, cost=(x.p - y.p) ** 2, constraints={"mean": mc.E(y.p) <= bound}, epsilon=0.1)
"""


@pytest.fixture
def run(tmp_path):
    app = typer.Typer()
    app.command()(command.verify)

    def invoke(body, *options):
        (script := tmp_path / "model.py").write_text(HEAD + body)
        return CliRunner().invoke(app, [str(script), *options])

    return invoke


@pytest.fixture
def here(monkeypatch):
    """Spare the start of a new interpreter."""
    monkeypatch.setattr(command, "_run", lambda script, rest, options: verify_script(str(script), rest, **options))


def test_nothing_that_the_script_prints_reaches_the_json(run, tmp_path, capfd):
    (tmp_path / "neighbour.py").write_text("BOUND = 0.25")
    body = """
import atexit, os
from neighbour import BOUND
atexit.register(print, "at exit")
if __name__ == "__main__":
    print("printed", sys.argv[1:])
    os.write(1, b"written")
    os.chdir("..")
    declare(BOUND)
"""
    result = run(body, "--json", "--max-conic-cells", "0", "--", "--fast")
    outcome = json.loads(result.stdout)
    assert (result.exit_code, outcome["ok"], outcome["error"]) == (0, True, None)
    (problem,) = outcome["problems"]
    assert (problem["declared"], problem["status"]) == ("model.py:5", "verified")
    assert [check["method"] for check in problem["checks"] if check["verdict"] == "skipped"] == ["conic"]
    shown = capfd.readouterr()
    assert not shown.out
    assert all(text in shown.err for text in ("printed ['--fast']", "written", "at exit"))


def test_a_script_that_kills_its_process_has_not_passed(run):
    result = run("import os\ndeclare(0.25)\nos._exit(0)", "--json")
    assert (result.exit_code, json.loads(result.stdout)["ok"]) == (2, False)


def test_a_missing_script_is_named(tmp_path):
    app = typer.Typer()
    app.command()(command.verify)
    result = CliRunner().invoke(app, [str(tmp_path / "absent.py")])
    assert result.exit_code == 2
    assert "absent.py" in result.stderr


@pytest.mark.usefixtures("here")
class TestInProcess:
    def test_tables_for_declared_and_replaced_problems(self, run):
        before = (mc.Problem.__init__, mc.Problem.solve, list(sys.path), sys.argv)
        result = run("problem = declare(0.25)\nproblem.replace(epsilon=0)\nmc.verify(problem)\nsys.exit(0)")
        assert result.exit_code == 0
        assert "model.py:7\nProblem: 2 rows × 3 choices, epsilon = 0\n" in result.stdout
        assert result.stdout.endswith("2 of 2 problems verified.\n")
        assert before == (mc.Problem.__init__, mc.Problem.solve, sys.path, sys.argv)

    def test_each_value_of_a_parameter_that_is_solved_for(self, run):
        body = "p = declare(mc.Parameter('b'))\nfor b in (0.2, 0.3, 0.2):\n    p.solve(parameters={'b': b})"
        first, second = json.loads(run(body, "--json").stdout)["problems"]
        assert (first["declared"], second["declared"]) == ("model.py:5, b = 0.2", "model.py:5, b = 0.3")
        assert first["values"]["dual"] > second["values"]["conic"]

    @pytest.mark.parametrize("use", ["mc.verify(p, parameters=b)", "p.replace(epsilon=1).solve(parameters=b)"])
    def test_a_parameter_that_never_has_a_value_of_its_own(self, run, use):
        result = run(f"p, b = declare(mc.Parameter('b')), {{'b': 0.2}}\n{use}")
        assert result.exit_code == 0
        assert result.stdout.count("model.py:5, b = 0.2") == 1

    def test_a_function_is_read_as_it_was_at_the_solve(self, run):
        body = "for k in (1, 2):\n    mc.Problem(x, y, cost=mc.apply(lambda p: k * p, y.p), epsilon=1).solve()"
        assert run(body).exit_code == 0

    @pytest.mark.parametrize(
        ("body", "status"), [("declare(-1)", "infeasible"), ("declare(mc.Parameter('unset'))", "error")]
    )
    def test_one_bad_problem_fails_the_run(self, run, body, status):
        result = run(f"declare(0.25)\n{body}", "--json")
        assert result.exit_code == 1
        assert [problem["status"] for problem in json.loads(result.stdout)["problems"]] == ["verified", status]

    @pytest.mark.parametrize(
        ("body", "error", "count"),
        [
            ("", "declares no mcot_cvx.Problem", 0),
            ("declare(0.25)\n1 / 0", "raised ZeroDivisionError", 1),
            ("declare(0.25)\nsys.exit(3)", "exited with 3", 1),
            ("def (", "raised SyntaxError", 0),
        ],
    )
    def test_a_script_that_fails_or_declares_nothing(self, run, body, error, count):
        result = run(body, "--json")
        outcome = json.loads(result.stdout)
        assert (result.exit_code, outcome["ok"], len(outcome["problems"])) == (2, False, count)
        assert error in outcome["error"]
        assert "runpy" not in result.stderr
