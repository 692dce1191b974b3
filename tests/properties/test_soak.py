import json
import os
import signal
import time
from dataclasses import replace

import pytest

import mcot_cvx as mc
from mcot_cvx.solving import methods
from validation import soak


@pytest.fixture
def run(tmp_path, capsys):
    def invoke(first, examples, *flags):
        out = tmp_path / "log"
        code = soak.main(["--first", str(first), "--examples", str(examples), "--out", str(out), *flags])
        lines = out.read_text().splitlines() if out.exists() else []
        return code, capsys.readouterr().out, [json.loads(line) for line in lines]

    return invoke


@pytest.mark.parametrize("seed", [765, 1091, 1337, 3608, 4915, 16495, 16988, 201615, 208520, 401559])
def test_examples_that_were_once_wrong_or_refused(seed):
    assert soak.run_example(seed).outcome == "right"


def test_a_constant_in_a_heavy_penalty_does_not_hide_a_gap():
    assert soak.run_example(1435).outcome != "wrong"


def test_right_examples_are_counted(run):
    code, text, saved = run(0, 6, "--jobs", "2")
    assert (code, saved) == (0, [])
    assert "| all | 6 | 0 | 0 |" in text


def test_histograms_are_a_series_of_their_own(run):
    code, text, _ = run(0, 1, "--histograms")
    assert code == 0
    assert "| histograms | 1 | 0 | 0 |" in text


def test_a_wrong_answer_fails_the_run_and_its_seed_is_saved(run, monkeypatch):
    solution_of = methods.solution_of

    def with_wrong_kl(*given):
        solution = solution_of(*given)
        return replace(solution, kl=solution.kl + 1e-3)

    monkeypatch.setattr(methods, "solution_of", with_wrong_kl)
    code, text, saved = run(2, 2)
    assert (code, [(line["seed"], line["outcome"]) for line in saved]) == (1, [(2, "wrong"), (3, "wrong")])
    assert "| all | 0 | 0 | 2 |" in text


@pytest.mark.parametrize(
    ("error", "examples", "code", "expected"),
    [
        (mc.NotConvergedError("stalled"), 1, 0, "| all | 0 | 1 | 0 |"),
        (mc.NotConvergedError("stalled"), 2, 1, "Too many are refused: 2."),
        (mc.InfeasibleError("no plan"), 1, 1, "| all | 0 | 0 | 1 |"),
        (IndexError("a crash"), 1, 1, "| all | 0 | 0 | 1 |"),
        (KeyboardInterrupt(), 1, 130, "Resume with --first 7"),
    ],
)
def test_a_method_that_raises(run, monkeypatch, error, examples, code, expected):
    def fail(*_):
        raise error

    monkeypatch.setattr(methods.Method, "solve", fail)
    found, text, _ = run(7, examples)
    assert (found, expected in text) == (code, True)


def test_the_usual_refusals_pass_and_twice_as_many_do_not():
    assert 41 < soak.most_refusals(20_000) < 70
    assert soak.most_refusals(0) == 0


@pytest.mark.parametrize(
    ("fault", "limit", "reason"),
    [
        (lambda: time.sleep(600), "0.2", "no answer within 0.2 s"),
        (lambda: os.kill(os.getpid(), signal.SIGKILL), "600", "its process died with exit code -9"),
    ],
    ids=["hangs", "dies"],
)
def test_a_seed_that_never_returns_is_wrong_and_the_run_goes_on(run, monkeypatch, fault, limit, reason):
    monkeypatch.setattr(soak, "problem_for", lambda seed: fault())
    code, _, saved = run(0, 2, "--jobs", "1", "--time-limit", limit)
    assert code == 1
    assert [(line["seed"], line["outcome"], line["reason"]) for line in saved] == [(n, "wrong", reason) for n in (0, 1)]
