import gzip
import io
import json
from datetime import timedelta

import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mcot_cvx import ModelError
from mcot_cvx.ev import Layout, read_sessions
from tests.ev.reading.samples import (
    ARRIVALS,
    CLEAN,
    DEPARTURES,
    ENERGIES,
    FIELDS,
    IDS,
    NEEDS,
    POWERS,
    as_csv,
    assert_sample,
    assert_times,
    note,
    reasons,
    stays,
)

HEADER, _, BODY = CLEAN.partition("\n")
NAMES = HEADER.split(",")
ROWS = [list(row) for row in zip(*FIELDS.values(), strict=True)]
RECORDS = [dict(zip(NAMES, row, strict=True)) for row in ROWS]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.mark.parametrize(
    "text",
    [
        EUROPEAN,
        EUROPEAN.replace(";", "\t"),
        CLEAN.replace(",", " | "),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\r\r\n"),
        CLEAN.replace("\n", ",\n") + ",,,,\n",
        HEADER + "\n" + BODY.replace("\n", ",\n"),
        "sep=;\n" + EUROPEAN,
        "".join('"' + line.replace(";", '","') + '"\n' for line in EUROPEAN.splitlines()),
        "Sessions, May and June\nFrom;2024-05-01;To;2024-06-30\nSessions;Total energy\n3;47,75\n\n" + EUROPEAN,
        "ID,Start,End,Energy,Power,Charge time\n,,,kWh,kW,h\n" + BODY,
        ",Times,,Measured,,\n" + CLEAN,
        CLEAN.replace("\n", "\n \n"),
    ],
)
def test_csv_dialects(read, text):
    sessions = read(text)
    assert_sample(sessions)
    assert sessions.skipped.empty


def test_a_line_below_the_table_is_listed(read):
    sessions = read(f"```csv\n{CLEAN}```\n")
    assert_sample(sessions)
    assert list(reasons(sessions)) == [6]


def test_a_row_of_units_counts(read):
    sessions = read("Start,Duration,Energy\n,[min],[Wh]\n2024-05-14 08:00,6,300")
    assert (stays(sessions), sessions.table["energy"][0]) == ([0.1], 0.3)


def test_grouped_header(read):
    rows = [f"{d:%F,%R},{a:%F,%R},5" for a, d in zip(ARRIVALS, DEPARTURES, strict=True)]
    assert_times(read("\n".join(["End,,Start,,Energy", "Date,Time,Date,Time,kWh", *rows])))


@pytest.mark.parametrize("places", [['"Hall', "Yard", 'Bay 2"'], ['"Hall', "Yard", "Bay"]])
def test_a_stray_quote_swallows_no_row(read, places):
    with pytest.raises(ModelError, match=r"Row 2 opens a quote|quote is never closed.*row 2"):
        read(as_csv({"Place": places} | dict(zip(NAMES, FIELDS.values(), strict=True))))


@pytest.mark.parametrize(
    ("encoding", "header", "name"),
    [
        *((encoding, "Début;Fin;Énergie", "Łódź") for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        ("cp1252", "Début;Fin;Énergie", "Søren"),
        ("cp850", "Début;Fin;Énergie", "Müller"),
        ("mac-roman", "Début;Fin;Énergie", "Müller"),
        ("cp1250", "Początek;Data zakończenia;Zużycie", "Łódź"),
        ("iso8859-2", "Początek;Data zakończenia;Zużycie", "Śląsk"),
        ("cp1251", "Start;End;kWh", "Москва"),
        ("cp1253", "Start;End;kWh", "Σταθμός Αθήνας"),
        ("cp932", "開始時刻;終了時刻;電力量 kWh", "東京"),
        ("gbk", "开始时间;结束时间;电量 kWh", "上海"),
    ],
)
def test_encodings(read, encoding, header, name):
    data = f"ID;{header}\n{name};2024-05-14 08:00;2024-05-14 09:00;5".encode(encoding)
    if encoding.startswith("utf") or encoding == "cp1252":
        sessions = read(data)
    else:
        with pytest.raises(ModelError, match="--encoding"):
            read(data)
        sessions = read(data, layout=Layout(encoding=encoding))
    assert sessions.table["session"].tolist() == [name]


def test_encoding_option_and_stray_bytes(read):
    text = CLEAN.replace("007", "東京")
    assert read(text.encode("cp932"), layout=Layout(encoding="cp932")).table["session"][0] == "東京"
    with pytest.raises(ModelError, match="--encoding"):
        read(CLEAN.replace("007", "Müller").encode().replace(b"008", b"caf\xe9"))
    with pytest.raises(ModelError, match="--encoding"):
        read(text, layout=Layout(encoding="ascii"))


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
        for cell in sheet["A"]:
            if isinstance(cell.value, int):
                cell.number_format = "000"
    book.save(file := io.BytesIO())
    return file.getvalue()


def test_workbook_among_other_sheets(read):
    meter = [["TransactionId", "UTCTime", "EnergyInterval"], *[[1, ARRIVALS[0], 0.5]] * 9]
    rows = [[int(id), *middle, timedelta(hours=need)] for id, *middle, need in ROWS]
    data = workbook(About=[["Export"]], Meter=meter, Data=[["Title"], [], NAMES, *rows, ["Total", None, None, 48]])
    sessions = read(data)
    assert_sample(sessions)
    assert reasons(sessions) == {7: "a row of totals"}
    with pytest.raises(ModelError, match=r"--sheet.*'About', 'Meter', 'Data'"):
        read(data, layout=Layout(sheet="Other"))


def test_sheets_with_the_same_columns_are_one_table(read):
    data = workbook(May=[NAMES, *ROWS[:2]], June=[NAMES, ROWS[2], ["x", *ROWS[2][1:3], 0]])
    sessions = read(data)
    assert_sample(sessions)
    assert note(sessions, "'May', 'June'")
    assert reasons(sessions) == {3: "energy is zero (sheet 'June')"}
    assert read(data, layout=Layout(sheet="june")).table["session"].tolist() == ["010"]


@pytest.mark.parametrize("serial", [False, True])
def test_workbook_with_date_and_time_apart(read, serial):
    def parts(moment):
        days = (moment - pd.Timestamp("1899-12-30")) / timedelta(days=1)
        return divmod(days, 1) if serial else (moment.date(), moment.time())

    rows = [[*parts(a), *parts(d), 5] for a, d in zip(ARRIVALS, DEPARTURES, strict=True)]
    assert_times(read(workbook(A=[["Start date", "Start time", "End date", "End time", "kWh"], *rows])))


def test_dates_that_a_spreadsheet_took_for_its_own_order_are_refused(read):
    data = workbook(A=[["Start", "Duration (h)", "kWh"], ["14/05/2024 08:30", 4, 5], [ARRIVALS[2], 4, 5]])
    with pytest.raises(ModelError, match="--date-order swapped"):
        read(data)
    assert read(data, date_order="swapped").table["arrival"].dt.month.tolist() == [5, 3]
    assert read(data, date_order="dmy").table["arrival"].dt.month.tolist() == [5, 6]


def test_two_sheets_that_could_each_be_the_sessions(read):
    data = workbook(Old=[NAMES[1:4], ROWS[0][1:4]], New=[NAMES, *ROWS])
    with pytest.raises(ModelError, match=r"--sheet Old.*--sheet New"):
        read(data)
    assert_sample(read(data, layout=Layout(sheet="New")))


NESTED = [
    {
        "station": {"id": 1, "power_kw": 22},
        "id": id,
        "period": {"start": start, "end": end},
        "energy": {"value": 1000 * energy, "unit": "Wh"},
        "charging": {"maxPower": power, "seconds": 3600 * need},
        "samples": [{"time": start, "kwh": 1}, {"time": end, "kwh": 2}],
    }
    for id, start, end, energy, power, need in ROWS
]


@pytest.mark.parametrize(
    "document",
    [
        RECORDS,
        NESTED,
        {"start": "2024-05-01", "users": [{"id": 1}] * 5, "result": {"items": NESTED}},
        {"sites": [{"name": "A", "sessions": RECORDS[:2]}, {"name": "B", "sessions": RECORDS[2:]}]},
        {"2024-05": RECORDS[:2], "2024-06": RECORDS[2:]},
        {"North": RECORDS[:2], "South": RECORDS[2:]},
        {"columns": NAMES, "data": ROWS},
        [NAMES, *ROWS],
        dict(zip(NAMES, FIELDS.values(), strict=True)),
        {name: dict(enumerate(values)) for name, values in zip(NAMES, FIELDS.values(), strict=True)},
        {record["Session ID"]: dict(list(record.items())[1:]) for record in RECORDS},
    ],
)
def test_json_shapes(read, document):
    assert_sample(read(json.dumps(document, default=str, indent=1)))


def test_json_zone_of_an_enclosing_object(read):
    document = {"site": {"timezone": "Europe/Rome"}, "sessions": RECORDS}
    assert read(json.dumps(document, default=str)).timezone == "Europe/Rome"


def test_json_path(read):
    text = json.dumps({"done": RECORDS, "data": {"failed": RECORDS[:1]}}, default=str)
    with pytest.raises(ModelError, match=r"--records done.*--records data\.failed"):
        read(text)
    assert len(read(text, layout=Layout(records="data.failed")).table) == 1


def test_json_lines(read):
    first, *rest = (json.dumps(record, default=str) for record in NESTED)
    sessions = read("\n".join([first, "", rest[0], "null", rest[1]]))
    assert_sample(sessions)
    assert reasons(sessions) == {4: "not a record: 'None'"}
    with pytest.raises(ModelError, match="not valid JSON in line 2"):
        read("\n".join([first, first[:30], *rest]))


def test_a_typed_time_at_midnight_is_a_time(read):
    starts = pd.to_datetime(["2024-05-14 00:00", "2024-05-14 08:00"])
    table = pd.DataFrame({"start": starts, "hours": 2, "kWh": 5})
    for data in (table.to_parquet(), workbook(A=[list(table), *table.to_numpy().tolist()])):
        assert read(data).table["arrival"].tolist() == starts.tolist()


def test_parquet(read):
    def local(moments):
        return pd.DatetimeIndex(moments).tz_localize("Europe/Oslo")

    table = pd.DataFrame(
        {
            "id": IDS,
            "start": local(ARRIVALS),
            "end": local(DEPARTURES),
            "energy": ENERGIES,
            "power": pd.Series(POWERS, dtype="float32"),
            "charge_time": pd.to_timedelta(NEEDS, unit="h"),
        }
    )
    sessions = read(table.to_parquet())
    assert_sample(sessions)
    assert (sessions.timezone, sessions.table["power"].tolist()) == ("Europe/Oslo", POWERS)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "is empty"),
        (CLEAN + ",".join(reversed(NAMES)), "Row 5 is a second header"),
        (CLEAN.replace("9.25", "9\0.25"), "Line 2 has a NUL byte"),
        (HEADER, "no rows of data"),
        ('// export\n[{"id": 1}]', "not valid JSON in line 1"),
        ("[]", "no list of records"),
        (json.dumps(RECORDS, default=str, indent=1)[:-30], "not valid JSON"),
        (json.dumps([{"id": "\ud800"}]), "surrogate|No column"),
        (b"[" * 100_000, "nested too deeply"),
        (b"PAR1 and no more", "Parquet file is damaged"),
        (b"PK\x03\x04 and no more", "workbook is damaged"),
        (b"\xd0\xcf\x11\xe0", r"\.xls"),
        (gzip.compress(CLEAN.encode(), mtime=0), "gzip"),
        (bytes(range(256)), "not CSV, xlsx, JSON or Parquet"),
        ("<!DOCTYPE html><p>Please log in", "web page"),
    ],
    ids=lambda value: ascii(value)[:20],
)
def test_unreadable_files(read, content, words):
    with pytest.raises(ModelError, match=words):
        read(content)


def test_missing_file_and_folder(tmp_path):
    for path in (tmp_path / "absent.csv", tmp_path):
        with pytest.raises(ModelError, match="Cannot read"):
            read_sessions(path)


def test_size_limits(read):
    with pytest.raises(ModelError, match=r"over the limit.*--max-megabytes"):
        read(CLEAN, layout=Layout(max_megabytes=1e-4))
    with pytest.raises(ModelError, match="unpacks to over"):
        read(workbook(A=[["a" * 30_000 + str(row)] for row in range(10)]), layout=Layout(max_megabytes=0.02))
    with pytest.raises(ModelError, match="more than 1,000,000 rows"):
        read(CLEAN + "1\n" * 1_000_100)


@settings(max_examples=60)
@given(st.integers(0, 5), st.text("0123456789-+:./ eThPZ'é€", max_size=22))
def test_a_damaged_cell_affects_only_its_own_row(tmp_path_factory, column, damage):
    cells = ["x", "2024-07-01 08:00", "2024-07-01 10:00", "5", "7", "1"]
    cells[column] = damage
    path = tmp_path_factory.getbasetemp() / "damaged.csv"
    path.write_text(CLEAN + ",".join(cells), encoding="utf-8")
    sessions = read_sessions(path)
    assert sorted([*sessions.rows, *sessions.skipped["row"]]) == [2, 3, 4, 5]
    assert sessions.table["energy"].tolist()[:3] == ENERGIES
    assert stays(sessions)[:3] == [4, 9.5, 1.25]
