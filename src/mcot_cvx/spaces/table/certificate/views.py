"""`kernel()`, `to_frame()` and `sample()` on a table, held against the certified plan."""

import numpy as np
import pandas as pd
from scipy import sparse

from mcot_cvx.certificate.report import Error
from mcot_cvx.certificate.views import columns_of, is_same, mismatch, worst_row, wrong_column
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.spaces.table.certificate.block import LIGHTEST

_OWN_COLUMNS = ("row", "choice", "probability", "mass")


class TableViews:
    """The `Views` of a plan on a table. `spans` are blocks of rows that fit in memory as dense arrays."""

    can_check_frame = True

    def __init__(
        self, declaration: Declaration, spans: list[slice], plan: Array | sparse.csr_array, kernel: sparse.csr_array
    ) -> None:
        self._source = declaration.source
        self._choice = declaration.choice
        self._weights = self._source.weights / self._source.weights.sum()
        self._spans = spans
        self._plan = plan
        self._kernel = kernel
        self.lines = kernel.nnz

    def kernel_error(self, kernel: sparse.csr_array) -> Error:
        if kernel.shape != self._plan.shape:
            return mismatch(f"its shape is {kernel.shape}")
        errors = np.empty(len(self._source))
        for span in self._spans:
            shown = _dense(kernel, span)
            weights = self._weights[span, None]
            expected = _dense(self._plan, span) / np.maximum(weights, LIGHTEST)
            if (weights < LIGHTEST).any():
                expected = np.where(weights < LIGHTEST, _dense(self._kernel, span), expected)
            errors[span] = np.abs(shown - expected).sum(axis=1)
        return worst_row(errors, self._source)

    def frame_error(self, frame: pd.DataFrame) -> Error:
        rows, choices, probabilities = self._cells()
        if len(frame) != len(rows):
            return mismatch(f"it has {len(frame):,} lines for {len(rows):,} cells in use")
        for name, table, positions in (("row", self._source, rows), ("choice", self._choice, choices)):
            if not is_same(frame[name], table.labels.to_flat_index()[positions]):
                return mismatch(f"the labels in column {name!r} are wrong")
            wrong = wrong_column(frame, columns_of(table), positions, table.symbol, _OWN_COLUMNS)
            if wrong is not None:
                return mismatch(f"column {wrong!r} is wrong")
        weights = self._weights[rows]
        errors = np.abs(frame["probability"].to_numpy() - probabilities)
        errors += np.abs(frame["mass"].to_numpy() - weights * probabilities) / np.maximum(weights, LIGHTEST)
        return worst_row(np.bincount(rows, errors, len(self._source)), self._source)

    def sample_error(self, drawn: pd.DataFrame) -> Error:
        if not drawn.index.equals(self._source.labels):
            return mismatch("its labels are not the source's")
        # A draw shows a choice's columns but not its number, so any cell in use that has those values will do.
        rows, choices, _ = self._cells()
        for name, column in columns_of(self._choice).items():
            if name not in drawn:
                return mismatch(f"column {name!r} is missing")
            declared = pd.Series(column)
            try:
                codes = pd.factorize(pd.concat([declared, drawn[name]], ignore_index=True))[0]
            except TypeError:  # lists and the like, which no expression can read either
                continue
            fits = codes[choices] == codes[len(declared) + rows]
            rows = rows[fits]
            choices = choices[fits]
        is_impossible = np.bincount(rows, minlength=len(self._source)) == 0
        return worst_row(is_impossible.astype(float), self._source)

    def _cells(self) -> tuple[Array, Array, Array]:
        """The row, the choice and the probability of each cell in use."""
        kernel = self._kernel
        rows = np.repeat(np.arange(kernel.shape[0]), np.diff(kernel.indptr))
        is_used = kernel.data != 0
        return rows[is_used], kernel.indices[is_used], kernel.data[is_used]


def _dense(matrix: Array | sparse.csr_array, span: slice) -> Array:
    if isinstance(matrix, np.ndarray):
        return matrix[span]
    is_whole = span.start == 0 and span.stop >= matrix.shape[0]
    return (matrix if is_whole else matrix[span]).toarray()
