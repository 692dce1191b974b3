"""JSON and JSON lines, with the sessions anywhere inside."""

import json
import re
from collections.abc import Iterator, Sequence

from mcot_cvx import ModelError
from mcot_cvx.ev.reading.cells import show
from mcot_cvx.ev.reading.formats.records import Unreadable, to_grid
from mcot_cvx.ev.reading.grid import Fitness, Grid
from mcot_cvx.ev.reading.names import read_name
from mcot_cvx.ev.reading.options import Layout, spell
from mcot_cvx.ev.reading.result import Note
from mcot_cvx.ev.reading.zones import find_zone

# Exports wrap their records in a few levels, and the search for them must end.
_DEEPEST = 8
# The path to a list, and its records.
Found = Iterator[tuple[tuple[str, ...], list[object]]]


def load_json(text: str, layout: Layout, fitness: Fitness) -> Grid:
    document, lines = _parse(text)
    lists: dict[str, list[object]] = {}
    for path, records in _lists(document, (), {}):
        lists.setdefault(".".join(path), []).extend(records)
    wanted, notes = layout.records, []
    paths = ", ".join(map(show, list(lists)[:20]))
    if not lists:
        raise ModelError("The JSON has no list of records.")
    if wanted is None:
        ranks = {path: fitness(to_grid(records[:100])) for path, records in lists.items()}
        wanted = max(lists, key=lambda path: (ranks[path][0], len(lists[path]) > 1, ranks[path][1], len(lists[path])))
        if wanted == "" and isinstance(document, dict) and len(lists[""]) == 1 and ranks[""][0] < 0:
            raise ModelError(f"The JSON has no list of records. Give its path with {spell('records')}.")
        twins = [path for path in lists if path == wanted or _are_twins(lists, path, wanted)]
        rivals = [path for path in lists if path not in (*twins, "") and ranks[path][0] == 0]
        lists[wanted] = [record for path in twins for record in lists[path]]
        where = f"under {' and '.join(map(show, twins))}" if wanted else "at the top"
        message = f"the format is JSON, and the sessions are {where}"
        if rivals:
            message += f"; {' and '.join(map(show, rivals[:5]))} may hold others, which are not read"
        notes.append(Note("file", message, spell("records"), warning=bool(rivals) or len(twins) > 1))
    elif wanted not in lists:
        raise ModelError(f"There is no list {show(wanted)} for {spell('records')}, only {paths}.")
    records = lists[wanted]
    if lines and wanted and isinstance(document, list):
        # Each line is a page of records, and a broken one must not vanish with the search for lists.
        records = records + [line for line in document if isinstance(line, Unreadable)]
    grid = to_grid(records, lines if lines and not wanted else None)
    grid.notes += notes
    return grid


def _are_twins(lists: dict[str, list[object]], one: str, other: str) -> bool:
    """Whether two lists stand side by side and have the same fields, as one for each site would."""
    siblings = bool(one and other) and one.rpartition(".")[0] == other.rpartition(".")[0]
    return siblings and to_grid(lists[one][:100]).names == to_grid(lists[other][:100]).names


def _parse(text: str) -> tuple[object, list[int]]:
    """The document and, for JSON lines, the line of each record."""
    try:
        return json.loads(text, strict=False), []
    except RecursionError:
        raise ModelError("The JSON is nested too deeply to be read.") from None
    except ValueError as error:
        failure = error
    lines = {number: line for number, line in enumerate(re.split(r"\r*\n|\r", text), 1) if line.strip()}
    records = []
    for number, line in lines.items():
        try:
            records.append(json.loads(line, strict=False))
        except (ValueError, RecursionError):
            records.append(Unreadable(f"not valid JSON: line {number}"))
    if 2 * sum(isinstance(record, dict) for record in records) < len(records) or text.lstrip()[0] == "[":
        raise ModelError(f"The file is not valid JSON: {failure}. Export it again, or check {spell('encoding')}.")
    return records, list(lines)


def _lists(node: object, path: tuple[str, ...], zones: dict[str, str]) -> Found:
    """Everything that could be a table, as records, with the time zone that an enclosing object names."""
    if len(path) > _DEEPEST:
        return
    if isinstance(node, list):
        if any(isinstance(item, dict) for item in node):
            yield path, [zones | item if zones and isinstance(item, dict) else item for item in node]
            for item in node:
                if isinstance(item, dict):
                    yield from _children(item, path, zones, lists_only=True)
        elif len(node) > 1 and all(isinstance(item, list) for item in node):
            yield path, _zipped(node[0], node[1:])
    elif isinstance(node, dict):
        if records := _as_table(node):
            yield path, [zones | item if isinstance(item, dict) else item for item in records]
        elif not path:
            yield path, [node]
        yield from _children(node, path, zones, lists_only=False)


def _children(node: dict[str, object], path: tuple[str, ...], zones: dict[str, str], *, lists_only: bool) -> Found:
    inner = {key: value for key, value in node.items() if isinstance(value, list | dict)}
    if not inner:
        return
    for holder in (node, *(value for value in inner.values() if isinstance(value, dict))):
        for key, value in holder.items():
            if isinstance(value, str) and read_name(key).has("zone") and find_zone(value):
                zones = {key: value}
    # Keys such as dates or station numbers, each over a list of sessions, are all one table.
    keyed = len(inner) == len(node) > 1 and all(re.search(r"\d", key) for key in node)
    for key, value in inner.items():
        step = (*path, "*" if keyed else key)
        if isinstance(value, dict) and (lists_only or keyed):
            if len(step) <= _DEEPEST:
                yield from _children(value, step, zones, lists_only=True)
        else:
            yield from _lists(value, step, zones)


def _as_table(node: dict[str, object]) -> list[object]:
    """The records of an object that is a table: by column, by identifier, or names beside rows."""
    names = next((node[key] for key in ("columns", "fields", "header", "headers") if key in node), None)
    rows = next((node[key] for key in ("data", "rows", "values", "records") if key in node), None)
    if isinstance(names, list) and isinstance(rows, list) and any(isinstance(row, list) for row in rows):
        return _zipped([name.get("name", name.get("id")) if isinstance(name, dict) else name for name in names], rows)
    lists = [value for value in node.values() if isinstance(value, list)]
    objects = [value for value in node.values() if isinstance(value, dict)]
    if len(lists) == len(node) > 1 and len(set(map(len, lists))) == 1:
        flat = not any(isinstance(cell, dict) for value in lists for cell in value[:1])
        return _zipped(list(node), [list(row) for row in zip(*lists, strict=True)]) if flat else []
    if not len(objects) == len(node) > 1:
        return []
    keys = objects[0].keys()
    if all(value.keys() == keys for value in objects) and all(re.search(r"\d", key) for key in keys):
        return [dict(zip(node, (column[key] for column in objects), strict=True)) for key in keys]
    if all(value.keys() & keys for value in objects):
        return [{"id": key} | value for key, value in zip(node, objects, strict=True)]
    return []


def _zipped(names: Sequence[object], rows: Sequence[object]) -> list[object]:
    return [
        dict(zip(map(str, names), row, strict=True))
        if isinstance(row, list) and len(row) == len(names)
        else Unreadable("not one value for each column")
        for row in rows
    ]
