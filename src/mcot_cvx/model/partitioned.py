"""A Source whose rows are the partitions of a Dask DataFrame, held by the workers of a cluster."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, TypeVar
from uuid import uuid4

import numpy as np
import pandas as pd

from mcot_cvx.config import require_memory
from mcot_cvx.errors import ModelError
from mcot_cvx.model.data import Array
from mcot_cvx.model.table import Table, read_table, read_weights, require_weight

if TYPE_CHECKING:
    from dask.dataframe import DataFrame
    from distributed import Client, Future

T = TypeVar("T")


def is_dask_frame(data: object) -> bool:
    return type(data).__module__.startswith("dask") and hasattr(data, "to_delayed") and hasattr(data, "columns")


class _Facts(NamedTuple):
    rows: int
    weight: float
    nbytes: int
    specimen: Table
    incomplete: set[Hashable]


class PartitionedTable(Table):
    """Knows its size, its total weight and one row as a specimen, which is all that declaring and solving need.

    Whatever needs every row in one place, such as `verify` or `to_frame`, fetches them on first use.
    """

    client: "Client"
    partitions: list["Future"]  # of Tables
    _rows: int
    _nbytes: int
    _specimen: Table
    _incomplete: set[Hashable]

    def __init__(self, frame: "DataFrame", weights: object) -> None:
        if not isinstance(weights, str | None):
            raise ModelError("The weights of a Source on Dask must be the name of one of its columns.")
        client, token = _current_client(), uuid4().bytes
        frames = client.compute(frame.to_delayed())
        found = client.gather(client.map(_survey, frames, weights=weights, pure=False))
        filled = [(part, facts) for part, facts in zip(frames, found, strict=True) if facts is not None]
        if not filled:
            raise ModelError("The Source has no rows.")
        firsts = np.cumsum([0, *(facts.rows for _, facts in filled)])
        self.__dict__.update(
            symbol="x",
            token=token,
            client=client,
            partitions=[
                client.submit(_read, part, weights, token, int(first), pure=False)
                for (part, _), first in zip(filled, firsts, strict=False)
            ],
            total_weight=require_weight(sum(facts.weight for _, facts in filled), "The weights of the Source"),
            _specimen=replace(filled[0][1].specimen, token=token),
            _rows=int(firsts[-1]),
            _nbytes=sum(facts.nbytes for _, facts in filled),
            _incomplete=set().union(*(facts.incomplete for _, facts in filled)),
        )

    def __getstate__(self) -> dict[str, object]:
        """Expressions carry their table to the workers, which need none of its rows."""
        return {name: value for name, value in vars(self).items() if name not in ("client", "partitions", "_whole")}

    def __len__(self) -> int:
        return self._rows

    def __getattr__(self, name: str) -> object:
        if name not in ("columns", "labels", "weights", "positions", "_converted"):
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
        return name not in self._incomplete

    def groups(self, name: Hashable) -> pd.Index:
        first, *others = self.ask(Table.groups, self.partitions, name)
        return read_table("x", {name: first.append(others)}).groups(name)

    def group_weights(self, name: Hashable, groups: pd.Index) -> Array:
        return np.sum(self.ask(Table.group_weights, self.partitions, name, groups), axis=0)

    def take(self, rows: slice | Array) -> Table:
        return self._whole.take(rows)

    @cached_property
    def _whole(self) -> Table:
        require_memory(3 * self._nbytes, f"Fetching the {len(self):,} rows of the Source from the cluster")
        parts = self.ask(lambda part: part, self.partitions)
        frame = pd.concat(pd.DataFrame(part.columns, index=part.labels) for part in parts)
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


def _read(frame: pd.DataFrame, weights: str | None, token: bytes = b"", first: int = 0) -> Table:
    table = read_table("x", frame)
    table = table if weights is None else table.reweighted(read_weights(table, weights))
    return replace(table, token=token, positions=first + np.arange(len(table)))


def _survey(frame: pd.DataFrame, weights: str | None) -> _Facts | None:
    if not len(frame):
        return None
    table, is_complete = _read(frame, weights), frame.notna().all()
    unsure = {name for name, column in frame.items() if column.dtype.kind in "fO" and not _is_finite(table, name)}
    incomplete = unsure | set(is_complete.index[~is_complete])
    specimen = table.take(np.array([frame.notna().sum(axis=1).to_numpy().argmax()]))
    return _Facts(len(table), table.total_weight, int(frame.memory_usage().sum()), specimen, incomplete)


def _is_finite(table: Table, name: Hashable) -> bool:
    try:
        return table.is_finite(name)
    except ModelError:  # reported if the column is ever used
        return False
