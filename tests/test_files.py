import csv
import io
import os

import pandas as pd
import pytest

from mcot_cvx import ModelError
from mcot_cvx.files import csv_text, unescaped, write_files


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_writes_into_a_new_folder(tmp_path):
    folder = tmp_path / "a" / "b"
    assert write_files(folder, {"x.csv": "é\n", "y.png": b"\x89"}) == [folder / "x.csv", folder / "y.png"]
    assert contents(folder) == {"x.csv": b"\xc3\xa9\n", "y.png": b"\x89"}


def test_replaces_only_its_own_files(tmp_path):
    write_files(tmp_path, {"x": "old", "other": "kept"})
    write_files(tmp_path, {"x": "new"})
    assert contents(tmp_path) == {"x": b"new", "other": b"kept"}


@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_a_failure_leaves_the_folder_as_it_was(tmp_path, monkeypatch, step):
    write_files(tmp_path, {"x": "old"})
    real, calls = getattr(os, step), []

    def fail_third(*arguments):
        calls.append(arguments)
        if len(calls) == 3:
            raise OSError(28, "No space left on device")
        return real(*arguments)

    monkeypatch.setattr(os, step, fail_third)
    with pytest.raises(ModelError, match=r"No space left on device.*--out"):
        write_files(tmp_path, {"x": "new", "y": "new", "z": "new"})
    assert contents(tmp_path) == {"x": b"old"}


def test_a_file_in_place_of_the_folder(tmp_path):
    (tmp_path / "taken").write_text("mine")
    with pytest.raises(ModelError, match="Cannot write"):
        write_files(tmp_path / "taken", {"x": "new"})
    assert contents(tmp_path) == {"taken": b"mine"}


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_formulas_stay_text_and_numbers_stay_numbers(dtype):
    texts = ["=1+1", "+31", "-x", "@A1", " =1", "\tx", "a\r=1", "007", None]
    table = pd.DataFrame({"=name": pd.Series(texts, dtype=dtype), "load": -1.5})
    header, *rows = csv.reader(io.StringIO(csv_text(table), newline=""))
    assert header == ["'=name", "load"]
    assert [row[0] for row in rows] == ["'=1+1", "'+31", "'-x", "'@A1", "' =1", "'\tx", "a\r=1", "007", ""]
    assert {row[1] for row in rows} == {"-1.5"}
    assert table["=name"][0] == "=1+1"


def test_escaped_text_is_read_back_as_it_was():
    texts = ["=a", "'=a", "''=a", "'a", "'", "-1", " @b", "plain"]
    _, *rows = csv.reader(io.StringIO(csv_text(pd.DataFrame({"name": texts})), newline=""))
    assert [unescaped(cell) for (cell,) in rows] == texts
