"""`policy()`, `to_frame()` and `sample()` on a Chain or a Process, held against the certified policy.

The proof reads one row of each of `policy.groups`. Here some rows are read for themselves, as a user reads them, and
followed from their own starts. Following every row would cost rows × steps × states, which solving does not.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Generic, Protocol, TypeVar, cast

import numpy as np
import pandas as pd

from mcot_cvx.certificate.checks import Error
from mcot_cvx.certificate.views import columns_of, has_labels, mismatch, spread_rows, worst_row, wrong_column
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.labels import shape_of
from mcot_cvx.model.table import Table
from mcot_cvx.spaces.trajectories.tables import TrajectoryTable, name_of

_ROWS = 8  # that are followed. A fault in reading a policy seldom spares that many.


class Shown(Protocol):
    """What the policies of a Chain and of a Process share."""

    @property
    def groups(self) -> Array: ...

    def __len__(self) -> int: ...

    def marginals(self, row: int) -> pd.DataFrame: ...


P = TypeVar("P", bound=Shown)


def starts_of(states: TrajectoryTable, rows: Table) -> Array:
    return np.asarray(rows.raw(name_of(states.start)), dtype=float).astype(np.intp)


class TrajectoryViews(ABC, Generic[P]):
    """The `Views` of a plan of trajectories."""

    def __init__(self, declaration: Declaration, plan: P) -> None:
        self._source = declaration.source
        self._states = cast(TrajectoryTable, declaration.choice)
        self._plan = plan
        self._rows = spread_rows(len(self._source), _ROWS)
        self._followed = self._source.take(self._rows)
        self._starts = starts_of(self._states, self._followed)
        self._shape = (len(self._states.over), *(len(table) for table in self._states.parts.values()))
        self.lines = len(self._source) * int(np.prod(self._shape))
        self.can_check_frame = len(self._states.over) > 1 or self._source.labels.is_unique  # see `_rows_of`

    @abstractmethod
    def _apart(self, shown: P, number: int) -> float:
        """The largest difference between the item of one of the rows that are followed, and its certified policy."""

    @abstractmethod
    def _visits_of(self, number: int) -> Array:
        """The mass of one of the rows that are followed, on steps × states, or on steps × states × actions."""

    @abstractmethod
    def _is_possible(self, number: int, path: Mapping[str, Array]) -> bool:
        """Whether one of the rows that are followed can take a path, given by the columns of a sample."""

    @cached_property
    def _visits(self) -> list[Array]:
        return [self._visits_of(number) for number in range(len(self._rows))]

    @cached_property
    def _certified(self) -> list[int]:
        """For each row that is followed, the one whose policy the proof read: the first of weight in its group."""
        groups = self._plan.groups
        has_weight = self._source.weights > 0
        peers = (np.flatnonzero((groups == groups[row]) & has_weight) for row in self._rows)
        return [int(found[0] if len(found) else row) for found, row in zip(peers, self._rows, strict=True)]

    def kernel_error(self, kernel: P) -> Error:
        if len(kernel) != len(self._source):
            return mismatch(f"it has {len(kernel):,} rows")
        errors = []
        for number, visits in enumerate(self._visits):
            marginals = kernel.marginals(self._rows[number])
            if not (marginals.index.equals(self._states.over.labels) and marginals.columns.equals(self._states.labels)):
                return mismatch("the labels of marginals() are wrong")
            by_state = visits.reshape(*self._shape[:2], -1).sum(axis=2)
            errors.append(self._apart(kernel, number) + np.abs(marginals.to_numpy() - by_state).max())
        return worst_row(np.array(errors), self._followed)

    def frame_error(self, frame: pd.DataFrame) -> Error:
        source = self._source
        over = self._states.over
        parts = list(self._states.parts)
        own = ["row", *parts, "probability", "mass"]
        step = "step" if over.name in own else over.name
        steps = over.labels.get_indexer(frame[step])
        if (steps < 0).any():
            return mismatch(f"column {step!r} is wrong")
        rows = self._rows_of(frame, steps)
        if not np.array_equal(np.unique(rows), np.arange(len(source))):
            return mismatch("it does not list each row of the source")
        ours = {name: column for name, column in source.columns.items() if column.ndim == 1}
        wrong = wrong_column(frame, {"row": source.labels.to_flat_index()}, rows, "x", ())
        wrong = wrong or wrong_column(frame, ours, rows, "x", [step, *own]) or self._wrong_column(frame, [step, *own])
        if wrong is not None:
            return mismatch(f"column {wrong!r} is wrong")
        places = (steps, *(frame[part].to_numpy() for part in parts))
        probability = frame["probability"].to_numpy()
        mass = frame["mass"].to_numpy()
        weights = source.weights[rows] / source.weights.sum()
        errors = []
        for row, visits in zip(self._rows, self._visits, strict=True):
            lines = np.flatnonzero(rows == row)
            shown = np.zeros(self._shape)
            np.add.at(shown, tuple(place[lines] for place in places), probability[lines])
            errors.append(np.abs(shown - visits).max())
        off = np.abs(mass - weights * probability) / np.maximum(weights, np.finfo(float).tiny)
        in_mass = Error.exact(float(off.max()), "in column 'mass'")
        return Error.worst([worst_row(np.array(errors), self._followed), in_mass])

    def _rows_of(self, frame: pd.DataFrame, steps: Array) -> Array:
        """The position in the source of each line's row. Rows that share a label are told apart by their steps."""
        labels = self._source.labels.to_flat_index()
        if labels.is_unique:
            return labels.get_indexer(frame["row"])
        return np.cumsum(np.diff(steps, prepend=0) < 0)

    def sample_error(self, drawn: pd.DataFrame) -> Error:
        if not has_labels(drawn.index, [self._source.labels.to_flat_index(), self._states.over.labels]):
            return mismatch("its labels are not the source's and the steps'")
        own = [*self._states.parts, *(["next_state"] if "action" in self._states.parts else [])]
        if (wrong := self._wrong_column(drawn, own)) is not None:
            return mismatch(f"column {wrong!r} is wrong")
        paths = {name: drawn[name].to_numpy().reshape(-1, *shape_of(self._states.axes)) for name in own}
        is_possible = [
            self._is_possible(number, {name: values[row] for name, values in paths.items()})
            for number, row in enumerate(self._rows)
        ]
        return worst_row(1.0 - np.array(is_possible), self._followed)

    def _wrong_column(self, frame: pd.DataFrame, own: list[str]) -> Hashable | None:
        for part, table in self._states.parts.items():
            if (wrong := wrong_column(frame, columns_of(table), frame[part].to_numpy(), "y", own)) is not None:
                return wrong
        return None
