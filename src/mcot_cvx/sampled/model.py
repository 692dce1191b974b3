"""A Source or a Choice that has no list of rows, only a function that draws some."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from numbers import Real
from typing import Literal, NoReturn
from uuid import uuid4

import numpy as np
import pandas as pd

from mcot_cvx.errors import ModelError
from mcot_cvx.model.data import listing
from mcot_cvx.model.populations import Choice, Columns, Source
from mcot_cvx.model.table import Table, read_table

Draw = Callable[[np.random.Generator, int], Columns]

_SPECIMEN_ROWS = 4096


class NoRowsError(ModelError, TypeError):
    """A sampler was asked for its rows. It is a TypeError because that is how `len` declines."""


class Sampler(Table):
    """The table behind a sampler. Its specimen, a first draw, shows the types and groups and enters no result.

    Asking it for rows is an error, so nothing can mistake a sample for the population.
    """

    space = "sampled"
    has_rows = False

    _draw: Draw
    _size: float | None
    _specimen: Table

    def __init__(self, symbol: Literal["x", "y"], draw: Draw, size: float | None = None) -> None:
        self.__dict__.update(symbol=symbol, token=uuid4().bytes, _draw=draw, _size=size)
        if not callable(draw):
            raise ModelError(f"A {self.title} takes a function of (rng, n) that returns n rows, not {draw!r:.60}.")
        first = self._read(np.random.default_rng(0), _SPECIMEN_ROWS)
        again = self._read(np.random.default_rng(0), _SPECIMEN_ROWS)
        for name, column in first.columns.items():
            if not pd.DataFrame(column).equals(pd.DataFrame(again.raw(name))):
                raise ModelError(
                    f"The {self.title}'s function gave two different columns {name!r} for the same seed. "
                    "It must take all its randomness from the rng that it is given."
                )
        self.__dict__["_specimen"] = first

    @property
    def title(self) -> str:
        return f"Sampled{self.kind}"

    @property
    def size_text(self) -> str:
        return f"sampled {'rows' if self.symbol == 'x' else 'choices'}"

    def require_method(self, method: str) -> None:
        if method != "sampled":
            self.require_rows(f"method={method!r}")

    def require_rows(self, use: str = "this use of it", way_out: str = "") -> NoReturn:
        way_out = way_out or f"Solve with method='sampled', or declare a {self.kind} from rows that you draw yourself."
        raise NoRowsError(f"A {self.title} has no list of rows, which {use} needs. {way_out}")

    def __len__(self) -> int:
        self.require_rows()

    def __getattr__(self, name: str) -> NoReturn:
        if name in ("columns", "labels", "weights", "positions", "_converted", "_coded", "_levels"):
            self.require_rows()
        raise AttributeError(name)

    @property
    def specimen(self) -> Table:
        return self._specimen

    @property
    def total_weight(self) -> float:  # type: ignore[override]
        if self._size is None:
            raise ModelError("total() needs the number of agents: give SampledSource(draw, size=...), or use E().")
        return self._size

    def is_finite(self, name: Hashable) -> bool:
        return self._specimen.is_finite(name)

    def draw(self, rng: np.random.Generator, count: int) -> Table:
        """Fresh rows of weight 1, which keep the promises that expressions took from the specimen."""
        rows = self._read(rng, count)
        changed = self._specimen.differing_column(rows)
        if changed is not None:
            raise ModelError(f"Column {changed!r} of the {self.title} changed its kind of value between draws.")
        for name in self._specimen.columns_in_use:
            if self.is_finite(name) and not rows.is_finite(name):
                raise ModelError(f"The {self.title} drew a missing or infinite value in column {name!r}.")
        return rows

    def _read(self, rng: np.random.Generator, count: int) -> Table:
        data = self._draw(rng, count)
        try:
            rows = read_table(self.symbol, data)
        except ModelError as error:
            raise ModelError(f"The {self.title}'s function must return a table of rows. {error}") from None
        if len(rows) != count:
            raise ModelError(f"The {self.title}'s function was asked for {count:,} rows and returned {len(rows):,}.")
        return replace(rows, token=self.token)


class SampledSource(Source):
    """A population that can only be sampled. Solve with `method="sampled"`.

    Parameters
    ----------
    draw
        `draw(rng, n)` returns `n` independent rows, as `Source` takes them, using only the NumPy Generator
        `rng` for its randomness. The groups of `by=` are those seen in a first draw of 4,096 rows.
    size
        The number of agents, which `total()` needs.
    """

    def __init__(self, draw: Draw, size: float | None = None) -> None:
        if size is not None and (isinstance(size, bool) or not isinstance(size, Real) or not 0 < size < np.inf):
            raise ModelError(f"size is the number of agents, so it must be positive and finite, not {size!r}.")
        self._set(_table=Sampler("x", draw, None if size is None else float(size)))

    def __repr__(self) -> str:
        return f"SampledSource({listing(list(self))})"


class SampledChoice(Choice):
    """Choices that can only be sampled. Their distribution is the reference. Solve with `method="sampled"`.

    Parameters
    ----------
    draw
        As for `SampledSource`. A Problem's `allowed=` and `reference=` reweight the draws for each row.
    """

    def __init__(self, draw: Draw) -> None:
        self._set(_table=Sampler("y", draw))
        if "grid" in self._table.specimen.columns:
            self._set(grid=self["grid"])

    def __repr__(self) -> str:
        return f"SampledChoice({listing(list(self))})"
