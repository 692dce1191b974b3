import numpy as np
import pytest

from tests.ev.examples import read_once
from tests.ev.reading.samples import note, stays


def causes(sessions):
    return sessions.skipped["reason"].str.partition(":")[0].value_counts().to_dict()


def test_elaadnl_gives_the_reference_day(data_folder):
    sessions = read_once(data_folder / "elaadnl_2019.csv")
    table = sessions.table
    assert (len(table), sessions.timezone) == (10_000, "UTC")
    assert table["energy"].sum() == pytest.approx(136_352.165)
    assert (sum(stay > 24 for stay in stays(sessions)), (table["need"] > sessions.connected).sum()) == (
        148,
        8,
    )
    weekday = table["arrival"].dt.day_of_week < 5
    march = weekday & (table["arrival"].dt.month == 3)
    assert (weekday.sum(), march.sum()) == (7253, 575)

    day = table[march]
    arrival = (4 * day["arrival"].dt.hour + day["arrival"].dt.minute // 15).to_numpy()
    stay = np.maximum(np.floor(4 * sessions.connected[march].to_numpy() + 0.5), 1)
    need = np.clip(np.floor(4 * day["need"].to_numpy() + 0.5), 1, stay)
    power = np.array([4, 7.5, 12])[np.searchsorted([5.75, 9.75], day["power"], side="right")]
    slots = np.arange(96)[:, None]
    assert ((slots >= arrival) & (slots + need <= arrival + stay)).sum() == 5618
    assert (((slots >= arrival) & (slots < arrival + need)) @ power).max() == 630.5


def test_laadpaaldata(data_folder):
    sessions = read_once(data_folder / "laadpaaldata_2018.csv")
    assert len(sessions.table) + len(sessions.skipped) == 10_188
    assert causes(sessions) == {
        "arrival is not a valid date and time": 1,
        "departure is not a valid date and time": 1,
        "departure is before arrival": 5,
        "charge time is negative": 10,
        "power is zero, yet energy was delivered": 20,
        "charge time is zero, yet energy was delivered": 47,
    }
    assert sessions.table["power"].median() == pytest.approx(3.4, abs=0.05)
    assert not any("disagrees" in note.message for note in sessions.report)


def test_acn(data_folder):
    sessions = read_once(data_folder / "acn_office1.json")
    assert (len(sessions.table), sessions.timezone) == (1481, "America/Los_Angeles")
    assert len(note(sessions, "power is energy / need").rows) == 1481 - 38


def test_boulder(data_folder):
    sessions = read_once(data_folder / "boulder.csv")
    assert (len(sessions.table), sessions.timezone) == (3701, "America/Denver")
    assert max(stays(sessions)) > 24


def test_norway(data_folder):
    sessions = read_once(data_folder / "norway_residential.csv")
    assert (len(sessions.table), causes(sessions)) == (6844, {"departure is missing": 34})
    assert len(note(sessions, "shows a clock change").rows) == 17
