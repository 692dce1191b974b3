"""`make validate` exits 0 only if every claim was tested and held."""

import pytest

from validation.__main__ import main
from validation.findings import Claim, Findings, Skipped, held


def skip(folder):
    raise Skipped("no data")


@pytest.mark.parametrize(
    ("run", "flags", "code"),
    [
        (lambda folder: Findings([Claim("claim", "", "", held(True))]), [], 0),
        (lambda folder: Findings([Claim("claim", "", "", held(False, "differs"))]), ["--allow-skips"], 1),
        (skip, [], 1),
        (skip, ["--allow-skips"], 0),
    ],
)
def test_exit_code(run, flags, code, tmp_path, monkeypatch):
    monkeypatch.setattr("validation.studies.uniform.run", run)
    assert main(["uniform", "--out", str(tmp_path), *flags]) == code
    assert (tmp_path / "report.md").exists()
