"""Chain: a choice that is a whole path of a Markov chain."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd

from mcot_cvx.config import require_memory
from mcot_cvx.errors import ModelError
from mcot_cvx.model.data import Array, as_numbers, plain, positions_of
from mcot_cvx.model.declaration import require_own_tables
from mcot_cvx.model.expressions import COMPONENT, Column, Expr, Index
from mcot_cvx.model.labels import member_text
from mcot_cvx.model.populations import Choice, StepsTable
from mcot_cvx.model.table import Table, read_table
from mcot_cvx.spaces.chain.model.steps import factors, summands

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_ROW_SUM_TOL = 1e-6  # lets float32 probabilities through


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ChainTable(StepsTable):
    """The states of a chain, with how agents move between them."""

    space = "chain"

    over: Index
    transitions: tuple["csr_array", ...]  # one, or one per step
    start: Hashable | Column

    @property
    def kind(self) -> str:
        return "Chain"

    @property
    def axes(self) -> tuple[Index, ...]:
        return (self.over,)

    @property
    def size_text(self) -> str:
        return f"{len(self):,} states over {len(self.over):,} steps"

    def require_method(self, method: str) -> None:
        if method == "sampled":
            raise ModelError("method='sampled' does not take a Chain; 'dual' sums over all of its paths exactly.")

    def require_source(self, source: Table) -> None:
        if source.specimen is not source:
            raise ModelError("A Chain needs a Source whose rows are in memory, not a sampled one or one on Dask.")
        if isinstance(self.start, Expr):
            require_own_tables(self.start, source, self, "start=")
        self.starts(source)

    def require_sum(self, expression: Expr, where: str) -> None:
        summands(expression, where)

    def require_product(self, expression: Expr, where: str, is_condition: bool) -> None:
        factors(expression, where, is_condition)

    def describe(self, row: int) -> str:
        return "state" + super().describe(row).removeprefix("choice")

    @cached_property
    def stacked(self) -> "csr_array":
        """Every step's transition matrix, one below the other."""
        from scipy import sparse

        matrices = self.transitions * (len(self.over) // len(self.transitions))
        edges = sum(matrix.nnz for matrix in matrices)
        require_memory(50 * edges, f"A chain with {edges:,} transitions in all", "make the transitions sparser")
        return sparse.vstack(matrices, format="csr")

    def starts(self, rows: Table) -> Array:
        """The number of the state that each row starts from."""
        name = self.start.name if isinstance(self.start, Column) else self.start
        values = rows.values(name)
        advice = f"start= needs one state number a row, from 0 to {len(self) - 1}, in the order of the Chain's rows"
        if values.dtype == object or values.ndim != 1:
            raise ModelError(f"Column {name!r} holds {'vectors' if values.ndim > 1 else 'labels'}, but {advice}.")
        if (bad := ~((values >= 0) & (values < len(self)) & (values == np.floor(values)))).any():
            raise ModelError(
                f"Column {name!r} is {values[bad][0]:g} for {rows.describe(int(bad.argmax()))}, but {advice}."
            )
        return values.astype(np.int64)


class Chain(Choice):
    """Stands in for a `Choice` when an agent chooses a whole path. The reference is the chain's law of that path.

    A column has a value at every step, so `y.name` ranges over the index `over`. A cost or a moment must be a sum
    of terms that each read the state at one step, such as `(price * y.power).sum(over)` or `y.level.sel(t=23)`.

    Parameters
    ----------
    data
        One row per state, as for `Source`. States are numbered from 0 in this order.
    transition
        A states × states matrix, dense or sparse, whose rows sum to 1; or a list with one for each step.
    over
        The Index of the steps. One transition leads to the state at each of its labels, the first included.
    start
        The column of the Source, or its name, that holds the number of the state before the first step.
    """

    def __init__(self, data: Any, *, transition: Any, over: Index, start: Hashable | Column) -> None:
        if not isinstance(over, Index) or over.name == COMPONENT:
            raise ModelError(f"over= takes the Index of the steps, as in Index('t', range(96)), not {over!r:.60}.")
        if not (isinstance(start, Column) and start.source is not None) and (
            isinstance(start, Expr) or not isinstance(start, Hashable) or start is None
        ):
            raise ModelError(f"start= takes a column of the Source, or its name, not `{start!r:.60}`.")
        states = read_table("y", data, kind="Chain")
        shared = (states.symbol, states.columns, states.labels, states.weights, states.positions)
        transitions = _read_transitions(transition, states, over)
        self._set(_table=ChainTable(*shared, over=over, transitions=transitions, start=start))
        if "grid" in states.columns:
            self._set(grid=self["grid"])

    @classmethod
    def grid(cls, **axes: Any) -> NoReturn:
        raise ModelError("A Chain's states go in the order of its transition matrix, so list them: Chain(data, ...).")


def _read_transitions(given: Any, states: Table, over: Index) -> tuple["csr_array", ...]:
    is_listed = isinstance(given, list | tuple) and len(given) > 0 and _is_matrix(given[0])
    if not is_listed and getattr(given, "ndim", None) != 3:
        return (_read_matrix(given, states, "transition="),)
    if (count := len(given) if is_listed else given.shape[0]) != len(over):
        raise ModelError(
            f"transition= has {count} matrices, but index {over.name!r} has {len(over)} steps. Give one matrix, "
            "or one for each step: the first leads from the start to the first step."
        )
    return tuple(_read_matrix(given[i], states, f"transition={member_text([over], i)}") for i in range(count))


def _is_matrix(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return len(value) > 0 and pd.api.types.is_list_like(value[0])
    return getattr(value, "ndim", None) == 2


def _read_matrix(given: Any, states: Table, what: str) -> "csr_array":
    from scipy import sparse

    if isinstance(given, pd.DataFrame):
        given = given.iloc[tuple(positions_of(states.labels, axis, what, "the states") for axis in given.axes)]
    if not sparse.issparse(given):
        given = as_numbers(given, what)
    elif given.dtype.kind == "c":
        raise ModelError(f"{what} holds complex numbers.")
    if given.shape != (len(states), len(states)):
        raise ModelError(f"{what} has shape {given.shape}, but states × states is {(len(states), len(states))}.")
    matrix = sparse.csr_array(given, dtype=np.float64, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    origins = np.repeat(np.arange(len(states)), np.diff(matrix.indptr))
    if (bad := ~(np.isfinite(matrix.data) & (matrix.data > 0))).any():
        edge = int(bad.argmax())
        raise ModelError(
            f"{what} is {plain(matrix.data[edge])} from state {origins[edge]} to state {matrix.indices[edge]}. "
            "A probability must be finite and not negative."
        )
    sums = np.bincount(origins, matrix.data, len(states))
    if (bad := np.abs(sums - 1) > _ROW_SUM_TOL).any():
        is_turned = np.abs(matrix.sum(axis=0) - 1).max() <= _ROW_SUM_TOL
        raise ModelError(
            f"Row {bad.argmax()} of {what} sums to {sums[bad][0]:.9g}, not 1. A row holds the probabilities of "
            f"leaving that state for each next one{'; the columns sum to 1, so transpose it' if is_turned else ''}."
        )
    matrix.data /= sums[origins]
    return matrix
