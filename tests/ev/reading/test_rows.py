import pytest

from mcot_cvx import ModelError
from tests.ev.reading.samples import CLEAN, assert_sample, note, reasons

TIMES = "2024-07-01 08:00,2024-07-01 10:00"


@pytest.mark.parametrize(
    ("row", "reason"),
    [
        (
            "x,2023-02-29 08:00,2023-03-01 10:00,5,7,1",
            "arrival is not a valid date and time: '2023-02-29 08:00'",
        ),
        (
            "x,2024-07-01 25:00,2024-07-02 10:00,5,7,1",
            "arrival is not a valid date and time: '2024-07-01 25:00'",
        ),
        (
            "x,1970-01-01 00:00,2024-07-01 10:00,5,7,1",
            "arrival is not a valid date and time: '1970-01-01 00:00'",
        ),
        ("x,,2024-07-01 10:00,5,7,1", "arrival is missing"),
        ("x,2024-07-01 08:00,NA,5,7,1", "departure is missing"),
        ("x,2024-07-01 08:00,2024-07-01 07:00,5,7,1", "departure is before arrival: by 1.00 h"),
        ("x,2024-07-01 08:00,2024-07-01 08:00,5,7,1", "departure is at the same time as arrival"),
        ("x,2024-07-01 08:00,2026-07-01 08:00,5,7,1", "stay is over a year: 730 days"),
        (f"x,{TIMES},,7,1", "energy is missing"),
        (f"x,{TIMES},0,7,1", "energy is zero"),
        (f"x,{TIMES},-5,7,1", "energy is negative: -5 kWh"),
        (f"x,{TIMES},#REF!,7,1", "energy is not a number of kWh or Wh: '#REF!'"),
        (f"x,{TIMES},5 EUR,7,1", "energy is not a number of kWh or Wh: '5 EUR'"),
        (f"x,{TIMES},1e999,7,1", "energy is not a number of kWh or Wh: '1e999'"),
        (f"x,{TIMES},9999,7,1", "energy is more than any vehicle takes: 9999 kWh"),
        (f"x,{TIMES},50,7,1", "energy cannot be delivered in the stay: 50 kWh at 7 kW in 2.00 h"),
        (f"x,{TIMES},16,7,", "energy cannot be delivered in the stay: 16 kWh at 7 kW in 2.00 h"),
        (f"x,{TIMES},50,,0.01", "energy takes an impossible power: 5000 kW"),
        (f"x,{TIMES},5,0,1", "power is zero, yet energy was delivered: 5 kWh"),
        (f"x,{TIMES},5,-7,1", "power is negative: -7 kW"),
        (f"x,{TIMES},5,7000,1", "power is more than any charger gives: 7000 kW"),
        (f"x,{TIMES},5,7,-1", "charge time is negative: -1 h"),
        (f"x,{TIMES},5,7,0", "charge time is zero, yet energy was delivered: 5 kWh"),
        (f"x,{TIMES},5,7,2.05", "charge time is longer than the stay: 2.05 h in 2.00 h"),
        (f"x,{TIMES},5,7,soon", "need is not a duration: 'soon'"),
        (f"x,{TIMES},5,5,7,1", "more cells than the header has names: 7 for 6"),
        (f"x,{TIMES}", "energy is missing"),
        ("Total,,,47.75,,", "a row of totals"),
        ("Summe,2024-05-14 08:30,2024-06-03 13:20,47.75,,", "a row of totals"),
        (CLEAN.splitlines()[0], "repeats the header"),
        (CLEAN.splitlines()[1], "repeats an earlier session: row 2"),
    ],
)
def test_an_impossible_row_is_skipped_and_listed(read, row, reason):
    sessions = read(CLEAN + row)
    assert_sample(sessions)
    assert reasons(sessions) == {5: reason}


def test_rows_are_numbered_as_an_editor_shows_them(read):
    header, first, *rest = CLEAN.splitlines()
    sessions = read("\n".join(["Report", "", header, '"0\n07"' + first[3:], "", f"x,{TIMES},0,7,1", *rest]))
    assert reasons(sessions) == {7: "energy is zero"}
    assert sessions.rows.tolist() == [4, 8, 9]


def test_a_charge_time_that_rounding_takes_past_the_stay_is_kept(read):
    sessions = read(f"Start,End,kWh,Connected time,Charge time\n{TIMES},5,2.01,2.02\n{TIMES},6,1.99,1.5")
    assert sessions.table["need"].tolist() == [2.02, 1.5]
    assert sessions.connected.tolist() == [2.01, 1.99]
    assert note(sessions, "file's rounding").rows == (2,)


def test_identifiers_are_unique_text(read):
    ids = ["007", "7", "", "007", "1e5", '="0042"', "=1+1", "12345678901234567890"]
    sessions = read("\n".join(["ID,Start,End,kWh", *(f"{id},{TIMES},{n + 1}" for n, id in enumerate(ids))]))
    assert sessions.table["session"].tolist() == ["007", "7", "#3", "007#4", "1e5", "0042", "=1+1", ids[-1]]
    assert note(sessions, "another session has this identifier").rows == (5,)


def test_without_identifiers_equal_rows_are_kept_and_numbered(read):
    sessions = read(f"Title\n\nStart,End,kWh\n{TIMES},5\n\n{TIMES},0\n{TIMES},5")
    assert sessions.table["session"].tolist() == ["1", "3"]
    assert note(sessions, "equals an earlier one").rows == (7,)


def test_a_short_row_is_read_if_no_cell_can_have_shifted(read):
    rows = [f"{TIMES},5,7,ok", f"{TIMES},6,7,ok", f"{TIMES},4,7,ok", f"{TIMES},8,7", f"{TIMES},7"]
    sessions = read("\n".join(["Start,End,kWh,kW,Comment", *rows]))
    assert sessions.table["energy"].tolist() == [5, 6, 4, 8]
    assert reasons(sessions) == {6: "fewer cells than the others, so some may have shifted: 3 for 5"}


def test_no_usable_row(read):
    with pytest.raises(ModelError, match="Row 2 is typical: energy is zero"):
        read(f"Start,End,kWh\n{TIMES},0")


def test_printing(read):
    text = str(read(CLEAN))
    assert text.startswith("Sessions: 3 read, 0 skipped\n")
    assert "columns: arrival is 'Start'; see columns={'arrival': ...} (--column arrival=...)" in text
