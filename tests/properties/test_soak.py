import json
from dataclasses import replace

import pytest

import mcot_cvx as mc
from mcot_cvx import methods
from validation import soak


@pytest.fixture
def run(tmp_path, capsys):
    def invoke(first, examples):
        code = soak.main(["--first", str(first), "--examples", str(examples), "--out", str(out := tmp_path / "log")])
        lines = out.read_text().splitlines() if out.exists() else []
        return code, capsys.readouterr().out, [json.loads(line) for line in lines]

    return invoke


def test_right_examples_are_counted(run):
    code, text, saved = run(0, 6)
    assert (code, saved) == (0, [])
    assert "| all | 6 | 0 | 0 |" in text


def test_histograms_are_a_series_of_their_own(tmp_path, capsys):
    assert soak.main(["--histograms", "--examples", "1", "--out", str(tmp_path / "log")]) == 0
    assert "| histograms | 1 | 0 | 0 |" in capsys.readouterr().out


@pytest.mark.parametrize("seed", [765, 1091, 1337, 3608, 4915, 16495, 16988])
def test_examples_that_were_once_wrong_or_refused(seed):
    assert soak.run_example(seed).outcome == "right"


def test_a_constant_in_a_heavy_penalty_does_not_hide_a_gap():
    assert soak.run_example(1435).outcome != "wrong"


def test_a_wrong_answer_fails_the_run_and_its_seed_is_saved(run, monkeypatch):
    mapped = methods.solution_of
    monkeypatch.setattr(methods, "solution_of", lambda *given: replace(found := mapped(*given), kl=found.kl + 1e-3))
    code, text, saved = run(2, 2)
    assert (code, [(line["seed"], line["outcome"]) for line in saved]) == (1, [(2, "wrong"), (3, "wrong")])
    assert "| all | 0 | 0 | 2 |" in text


@pytest.mark.parametrize(
    ("error", "code", "expected"),
    [
        (mc.NotConvergedError("stalled"), 0, "| all | 0 | 1 | 0 |"),
        (mc.InfeasibleError("no plan"), 1, "| all | 0 | 0 | 1 |"),
        (IndexError("a crash"), 1, "| all | 0 | 0 | 1 |"),
        (KeyboardInterrupt(), 130, "Resume with --first 7"),
    ],
)
def test_a_method_that_raises(run, monkeypatch, error, code, expected):
    def fail(*_):
        raise error

    monkeypatch.setattr(methods.Method, "solve", fail)
    found, text, _ = run(7, 1)
    assert (found, expected in text) == (code, True)
