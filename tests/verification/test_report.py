import json

import numpy as np

from mcot_cvx.verification import Check, Report

CHECKS = (
    Check("dual", "constraint '<b>cap</b>'", 2e-9, 1e-6),
    Check("dual", "duality gap", np.nan, 1e-6, "why"),
    Check("conic", "solve", None, 1e-6, "too large"),
)


def test_nan_fails_and_a_skipped_row_proves_nothing():
    assert [check.verdict for check in CHECKS] == ["ok", "FAILED", "skipped"]
    assert [Report("", rows).ok for rows in (CHECKS, CHECKS[::2], CHECKS[2:], ())] == [False, True, False, False]
    assert not Report("", CHECKS)


def test_text():
    assert str(Report("A problem", CHECKS)).splitlines() == [
        "A problem",
        "  method  check                    figure   tolerance  verdict  detail",
        "  dual    constraint '<b>cap</b>'  2.0e-09  1e-06      ok",
        "  dual    duality gap              nan      1e-06      FAILED   why",
        "  conic   solve                                        skipped  too large",
        "FAILED: 1 of 2 checks, 1 skipped.",
    ]


def test_many_constraints_are_summed_up_but_a_failure_is_shown():
    rows = tuple(Check("dual", f"constraint 'c{i}'", 1.0 if i == 70 else 1e-9 * i, 1e-6) for i in range(100))
    lines = str(Report("", rows)).splitlines()
    assert [line.split()[1:4] for line in lines[2:-1]] == [
        ["99", "constraints", "9.9e-08"],
        ["constraint", "'c70'", "1.0e+00"],
    ]


def test_frame_json_and_html():
    report = Report("<i>", CHECKS)
    frame = report.to_frame()
    assert list(frame.verdict) == ["ok", "FAILED", "skipped"]
    np.testing.assert_array_equal(frame.figure, [2e-9, np.nan, np.nan])
    data = json.loads(report.to_json())
    assert (data["ok"], data["status"]) == (False, "failed")
    assert [row["figure"] for row in data["checks"]] == [2e-9, None, None]
    page = report._repr_html_()
    assert "&lt;b&gt;cap" in page
    assert "<b>" not in page
    assert "<i>" not in page
