"""The rows of a table, divided into *strata* that agree on some values."""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from mcot_cvx.model.data import Array

_LARGEST_CODE = 1 << 62  # which int64 holds


class Strata(NamedTuple):
    """Rows with the same code are alike. Not every code below `size` need occur."""

    codes: Array
    size: int

    @classmethod
    def by_value(cls, values: Array) -> Self:
        """Numbers are alike only if their bits are, since an expression can tell 0 from -0. Every code occurs."""
        if values.dtype == object:
            codes = pd.factorize(values, use_na_sentinel=False)[0]
            types, distinct_types = pd.factorize(np.frompyfunc(type, 1, 1)(values))  # and 1 from True
            return cls._numbered(codes * len(distinct_types) + types)
        return cls._numbered(np.ascontiguousarray(values, dtype=float).view(np.int64))

    @classmethod
    def by_rank(cls, values: Array, edges: Array) -> Self:
        """Below, on or between the rising edges, or missing."""
        below = np.searchsorted(edges, values)
        codes = 2 * below + (edges.take(below, mode="clip") == values)
        codes[np.isnan(values)] = 2 * len(edges) + 1
        return cls(codes, 2 * len(edges) + 2)

    @classmethod
    def crossed(cls, parts: Iterable["Strata"], rows: int) -> Self:
        """By all of these together, with few enough codes for a table of them."""
        codes = np.zeros(rows, np.uint8)
        count = 1
        for part in parts:
            if count * part.size > _LARGEST_CODE:
                codes, count = cls._numbered(codes)
            count *= part.size
            codes = codes.astype(np.min_scalar_type(count) if count < 1 << 32 else np.int64, copy=False)
            codes *= part.size
            np.add(codes, part.codes, out=codes, casting="unsafe")
        return cls(codes, count) if count <= 2 * rows else cls._numbered(codes)

    @classmethod
    def _numbered(cls, keys: Array) -> Self:
        codes, distinct = pd.factorize(keys, size_hint=1024)
        return cls(codes, len(distinct))

    def occurring(self) -> Self:
        """The same without the codes that no row has, in the order of their first rows."""
        return self._numbered(self.codes)

    def examples(self) -> Array:
        """A row of each stratum, or the first row where there is none."""
        rows = np.zeros(self.size, dtype=np.intp)
        rows[self.codes] = np.arange(len(self.codes))
        return rows

    def determines(self, other: "Strata") -> bool:
        return self.size >= other.size and np.array_equal(other.codes[self.examples()][self.codes], other.codes)
