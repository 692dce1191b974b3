"""A Source whose rows are the partitions of a Dask DataFrame, held by the workers of a cluster."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, TypeVar
from uuid import uuid4

import numpy as np
import pandas as pd

from mcot_cvx.config import require_memory
from mcot_cvx.errors import ModelError
from mcot_cvx.model.data import Array
from mcot_cvx.model.dtypes import one_of_each_kind
from mcot_cvx.model.table import Table, read_table, read_weights, require_weight

if TYPE_CHECKING:
    from dask.dataframe import DataFrame
    from distributed import Client, Future

T = TypeVar("T")

_SPREAD_ROWS = 8  # of each partition in the specimen, so that a function can be tried on unlike points


def is_dask_frame(data: object) -> bool:
    return type(data).__module__.startswith("dask") and hasattr(data, "to_delayed") and hasattr(data, "columns")


class _PartitionSummary(NamedTuple):
    rows: int
    weight: float
    nbytes: int
    specimen: pd.DataFrame
    positions: Array  # of the specimen's rows in the partition


class PartitionedTable(Table):
    """Knows its size, its total weight and a specimen, which is all that declaring and solving need.

    The specimen has the types of `frame.compute()`, and a row for each thing that a declaration asks of a column. So
    an expression is decided as it would be in memory.

    Whatever needs every row in one place, such as `verify` or `to_frame`, fetches them on first use.
    """

    client: "Client"
    partitions: list["Future"]  # of Tables
    _rows: int
    _nbytes: int
    _specimen: Table

    def __init__(self, frame: "DataFrame", weights: object) -> None:
        if not isinstance(weights, str | None):
            raise ModelError("The weights of a Source on Dask must be the name of one of its columns.")
        client = _current_client()
        token = uuid4().bytes
        frames = client.compute(frame.to_delayed())
        found = client.gather(client.map(_survey, frames, weights=weights, pure=False))
        filled = [(part, summary) for part, summary in zip(frames, found, strict=True) if summary is not None]
        if not filled:
            raise ModelError("The Source has no rows.")
        firsts = np.cumsum([0, *(summary.rows for _, summary in filled)])
        specimen = _joined([summary.specimen for _, summary in filled])
        positions = [first + summary.positions for (_, summary), first in zip(filled, firsts, strict=False)]
        self.__dict__.update(
            symbol="x",
            token=token,
            client=client,
            partitions=[
                client.submit(_read, part, weights, token, int(first), specimen.iloc[:0], pure=False)
                for (part, _), first in zip(filled, firsts, strict=False)
            ],
            total_weight=require_weight(sum(summary.weight for _, summary in filled), "The weights of the Source"),
            _specimen=replace(_read(specimen, None, token), positions=np.concatenate(positions)),
            _rows=int(firsts[-1]),
            _nbytes=sum(summary.nbytes for _, summary in filled),
        )

    def __getstate__(self) -> dict[str, object]:
        """Expressions carry their table to the workers, which need none of its rows."""
        return {name: value for name, value in vars(self).items() if name not in ("client", "partitions", "_whole")}

    def __len__(self) -> int:
        return self._rows

    def __getattr__(self, name: str) -> object:
        if name not in Table.__dataclass_fields__:
            raise AttributeError(name)
        return getattr(self._whole, name)

    def ask(self, function: Callable[..., T], futures: list["Future"], *arguments: object) -> list[T]:
        """`function(part, *arguments)` for each future, run where its data is."""
        if "client" not in vars(self) or self.client.status != "running":
            raise ModelError("The Dask client that holds this Source is closed. Declare the Source again.")
        return self.client.gather([self.client.submit(function, part, *arguments, pure=False) for part in futures])

    def require_method(self, method: str) -> None:
        if method == "sampled":
            raise ModelError("method='sampled' cannot draw from a Source on Dask; use 'dual', or a SampledSource.")

    @property
    def specimen(self) -> Table:
        return self._specimen

    def is_finite(self, name: Hashable) -> bool:
        return self._specimen.is_finite(name)

    def representatives(self, pick: Callable[[Table], Array], names: Sequence[Hashable]) -> Table:
        return read_table("x", pd.concat(self.ask(_picked, self.partitions, pick, names)))

    def group_weights(self, numbers: Callable[[Table], Array], count: int) -> Array:
        return np.sum(self.ask(Table.group_weights, self.partitions, numbers, count), axis=0)

    def take(self, rows: slice | Array) -> Table:
        return self._whole.take(rows)

    @cached_property
    def _whole(self) -> Table:
        require_memory(3 * self._nbytes, f"Fetching the {len(self):,} rows of the Source from the cluster")
        parts = self.ask(lambda part: part, self.partitions)
        frame = pd.concat(_as_frame(part) for part in parts)
        return replace(read_table("x", frame, np.concatenate([part.weights for part in parts])), token=self.token)


def _current_client() -> "Client":
    try:
        from distributed import get_client

        return get_client()
    except (ImportError, ValueError) as error:
        raise ModelError(
            "A Source on a Dask DataFrame needs a running distributed.Client (see the `dask` extra). "
            "Start one first, or pass frame.compute() to work in memory."
        ) from error


def _joined(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """As Dask joins partitions: their types may differ, and each may know only its own categories."""
    from dask.dataframe.dispatch import concat

    return concat(frames, uniform=True)


def _as_frame(table: Table) -> pd.DataFrame:
    columns = {name: pd.Series(column, dtype=column.dtype) for name, column in table.columns.items()}
    return pd.DataFrame(columns, index=range(len(table))).set_axis(table.labels)


def _picked(table: Table, pick: Callable[[Table], Array], names: Sequence[Hashable]) -> pd.DataFrame:
    """Some rows and columns, in their own types."""
    return _as_frame(replace(table, columns={name: table.raw(name) for name in names}).take(pick(table)))


def _read(
    frame: pd.DataFrame, weights: str | None, token: bytes = b"", first: int = 0, like: pd.DataFrame | None = None
) -> Table:
    if like is not None:
        frame = frame.astype(like.dtypes.to_dict())
        for name, column in like.select_dtypes("category").items():  # astype ignores the order of unordered ones
            frame[name] = frame[name].cat.set_categories(column.cat.categories)
    table = read_table("x", frame)
    if weights is not None:
        table = table.reweighted(read_weights(table, weights))
    return replace(table, token=token, positions=first + np.arange(len(table)))


def _survey(frame: pd.DataFrame, weights: str | None) -> _PartitionSummary | None:
    if not len(frame):
        return None
    table = _read(frame, weights)
    spread = np.linspace(0, len(table) - 1, _SPREAD_ROWS).astype(int)
    positions = np.unique(np.concatenate([spread, *(_representative_rows(table, name) for name in table.columns)]))
    return _PartitionSummary(
        len(table), table.total_weight, int(frame.memory_usage().sum()), frame.iloc[positions], positions
    )


def _representative_rows(table: Table, name: Hashable) -> Array:
    """Rows that show each kind of value in a column: missing, infinite, a long integer, each type of label."""
    column = replace(table, columns={name: table.raw(name)})  # so that its conversion is not kept
    try:
        values = column.values(name).reshape(len(table), -1)
    except ModelError:  # reported if the column is ever used
        return np.zeros(0, dtype=int)
    flat = values.ravel()
    places = [*one_of_each_kind(flat), np.argmax(pd.isna(flat) if flat.dtype == object else ~np.isfinite(flat))]
    if column.value_type(name).is_long:
        places.append(np.argmax((column.exact(name).ravel() != flat) & ~np.isnan(flat)))
    return np.array(places, dtype=int) // values.shape[1]
