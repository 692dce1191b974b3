"""Three made-up sessions, which the tests write in many ways."""

from datetime import datetime, timedelta

import pytest

ARRIVALS = [datetime(2024, 5, 14, 8, 30), datetime(2024, 5, 15, 22, 15), datetime(2024, 6, 3, 12, 5)]
STAYS = [4.0, 9.5, 1.25]
DEPARTURES = [arrival + timedelta(hours=stay) for arrival, stay in zip(ARRIVALS, STAYS, strict=True)]
ENERGIES = [9.25, 33.0, 5.5]
POWERS = [3.7, 11.0, 7.4]
NEEDS = [2.5, 3.0, 0.75]
IDS = ["007", "008", "010"]

FIELDS = {
    "id": IDS,
    "start": ARRIVALS,
    "end": DEPARTURES,
    "energy": ENERGIES,
    "power": POWERS,
    "need": NEEDS,
}


def as_csv(columns, separator=","):
    rows = [list(columns), *zip(*columns.values(), strict=True)]
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


CLEAN = as_csv(
    {
        "Session ID": IDS,
        "Start": ARRIVALS,
        "End": DEPARTURES,
        "Energy (kWh)": ENERGIES,
        "Power (kW)": POWERS,
        "Charge time (h)": NEEDS,
    }
)


def assert_times(sessions):
    table = sessions.table
    assert table["arrival"].dt.tz_localize(None).tolist() == ARRIVALS
    assert table["departure"].dt.tz_localize(None).tolist() == DEPARTURES


def assert_sample(sessions):
    table = sessions.table
    assert list(table) == ["session", "arrival", "departure", "energy", "power", "need"]
    assert table["session"].tolist() == IDS, str(sessions)
    assert_times(sessions)
    assert table["energy"].tolist() == pytest.approx(ENERGIES)
    assert table["power"].tolist() == pytest.approx(POWERS)
    assert table["need"].tolist() == pytest.approx(NEEDS)


def stays(sessions):
    return ((sessions.table["departure"] - sessions.table["arrival"]).dt.total_seconds() / 3600).tolist()


def note(sessions, words):
    """The one note of the report that has these words."""
    (found,) = (note for note in sessions.report if words in note.message)
    return found


def reasons(sessions):
    return dict(zip(sessions.skipped["row"], sessions.skipped["reason"], strict=True))
