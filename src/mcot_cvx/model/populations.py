"""Source and Choice: tables whose attributes are their columns, as symbols."""

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from mcot_cvx.arrow import ArrowTable, from_arrow
from mcot_cvx.config import require_memory
from mcot_cvx.errors import ModelError
from mcot_cvx.model.data import Array, Data, listing, rank_of, without_xarray
from mcot_cvx.model.expressions import Column, Expr
from mcot_cvx.model.partitioned import PartitionedTable, is_dask_frame
from mcot_cvx.model.table import Table, read_table
from mcot_cvx.model.tree import Frozen

Columns: TypeAlias = pd.DataFrame | ArrowTable | Mapping[str, Data]


class Symbols(Frozen):
    """Has no public attributes of its own, so that no column name is taken."""

    _table: Table

    def __init__(self, symbol: Literal["x", "y"], data: object, weights: object) -> None:
        is_remote = symbol == "x" and is_dask_frame(data)
        self._set(_table=PartitionedTable(data, weights) if is_remote else read_table(symbol, data, weights))

    def __getitem__(self, name: Hashable) -> Column:
        if not pd.api.types.is_hashable(name):
            raise ModelError(f"[] takes the name of one column, not {name!r:.60}. For a vector, make a 2-D column.")
        return Column(self._table, name)

    def __getattr__(self, name: str) -> Column:
        if name == "_table" or name.startswith("__"):
            raise AttributeError(name)
        return self[name]

    def __len__(self) -> int:
        return len(self._table)

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._table.specimen.columns)

    def __dir__(self) -> list[str]:
        return [name for name in self if isinstance(name, str)]

    def __repr__(self) -> str:
        return f"{type(self).__name__}({len(self):,} rows: {listing(list(self))})"


class Source(Symbols):
    """The population: one row per agent, or per kind of agent. Its columns never move.

    Parameters
    ----------
    data
        A pandas, polars or Arrow table, or a mapping of names to arrays; it is copied. A column holds numbers,
        categories or, as a 2-D array, vectors. Read it as `x.name` or `x["name"]`. A Dask DataFrame stays on the
        workers of the current `distributed.Client`.
    weights
        How many agents each row stands for: an array or a column name. The default is 1 each.

    Examples
    --------
    >>> x = mc.Source({"arrival": [8, 9, 17], "count": [5, 1, 2]}, weights="count")
    >>> x.arrival + 1
    x.arrival + 1
    """

    def __init__(self, data: Columns, weights: Data | None = None) -> None:
        super().__init__("x", data, weights)


class Choice(Symbols):
    """What an agent may be moved to: one row per choice.

    Parameters
    ----------
    data
        As for `Source`.
    weights
        The reference distribution over choices, up to scale. A choice of weight 0 is never made.
    """

    def __init__(self, data: Columns, weights: Data | None = None) -> None:
        super().__init__("y", data, weights)
        if "grid" in self._table.columns:
            self._set(grid=self["grid"])

    @classmethod
    def grid(cls, **axes: Sequence[object] | Array | pd.Index | pd.Series) -> "Choice":
        """Every combination of some values, the last axis varying fastest.

        Parameters
        ----------
        **axes
            By the name of each column, a flat list of its values.

        Examples
        --------
        >>> mc.Choice.grid(start=range(4), power=[3.7, 11])
        Choice(8 rows: 'start', 'power')
        """
        axes = {name: from_arrow(values) for name, values in axes.items()}
        if not axes or any(rank_of(values) != 1 for values in axes.values()):
            raise ModelError("Choice.grid takes a flat list of values per name: Choice.grid(a=[0, 1], b=[2, 3]).")
        count = math.prod(len(values) for values in axes.values())
        require_memory(24.0 * count * (len(axes) + 1), f"A grid of {count:,} choices")
        places = np.unravel_index(np.arange(count), [len(values) for values in axes.values()])
        columns = [pd.Series(without_xarray(values)) for values in axes.values()]
        return cls(
            {
                name: column.iloc[at].reset_index(drop=True)
                for name, column, at in zip(axes, columns, places, strict=True)
            }
        )


class StepsTable(Table):
    """The table of a choice that unfolds over steps. It limits what a problem may ask of it."""

    def require_source(self, source: Table) -> None:
        """Refuse rows that cannot start out."""

    def require_sum(self, expression: Expr, where: str) -> None:
        """Refuse a cost or a feature that is not a sum over the steps."""

    def require_product(self, expression: Expr, where: str, is_condition: bool) -> None:
        """Refuse an `allowed` or a `reference` that does not apply step by step."""


def table_of(symbols: Symbols) -> Table:
    return symbols._table
