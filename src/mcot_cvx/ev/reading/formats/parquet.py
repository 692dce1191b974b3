"""Parquet."""

import pyarrow as pa
import pyarrow.parquet as pq

from mcot_cvx import ModelError
from mcot_cvx.ev.reading.formats.records import to_grid
from mcot_cvx.ev.reading.grid import Grid, check_length, check_unpacked
from mcot_cvx.ev.reading.options import Layout
from mcot_cvx.ev.reading.result import Note


def load_parquet(data: bytes, layout: Layout) -> Grid:
    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        check_length(file.metadata.num_rows)
        groups = (file.metadata.row_group(group) for group in range(file.num_row_groups))
        check_unpacked(sum(group.total_byte_size for group in groups), layout)
        table = file.read(use_threads=False)
        for place, field in enumerate(table.schema):
            if field.type == pa.float32():
                # By way of text, 9.86 stays 9.86 rather than 9.8599996.
                table = table.set_column(place, field.name, table[place].cast(pa.string()).cast(pa.float64()))
        records = table.to_pylist()
    except ModelError:
        raise
    except (pa.ArrowException, OSError, OverflowError, ValueError) as error:
        raise ModelError(f"The Parquet file is damaged ({' '.join(str(error).split())}).") from error
    grid = to_grid(records)
    zones = (str(getattr(field.type, "tz", "")) for field in table.schema)
    grid.zone = next((zone for zone in zones if "/" in zone), None)
    grid.notes.append(Note("file", "the format is Parquet"))
    return grid
