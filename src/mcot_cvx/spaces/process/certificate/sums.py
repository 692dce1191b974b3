"""Sums over a plan on a Process. Of a solution it takes only the actions' probabilities: nature is as declared."""

from typing import Protocol, cast

import numpy as np

from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.evaluation import matrix_rows
from mcot_cvx.model.expressions import Column
from mcot_cvx.model.table import Table
from mcot_cvx.spaces.process.certificate.actions import Actions
from mcot_cvx.spaces.process.certificate.views import ProcessViews, ShownPolicy
from mcot_cvx.spaces.process.model.table import ProcessTable
from mcot_cvx.spaces.stepwise.certificate.space import Grouped, StepwiseSpace
from mcot_cvx.spaces.stepwise.model.table import name_of


class Policy(Grouped, Protocol):
    """A plan on a Process."""

    def __getitem__(self, row: int) -> Array:
        """A row's probabilities, shaped steps × states × actions."""


class Decisions(StepwiseSpace[Actions, Policy]):
    """The `Space` of a problem on a Process."""

    def __init__(self, declaration: Declaration) -> None:
        self._process = process = cast(ProcessTable, declaration.choice)
        super().__init__(
            declaration, *([] if process.by is None else [Column(declaration.source, name_of(process.by))])
        )

    def views(self, plan: ShownPolicy, kernel: ShownPolicy) -> ProcessViews:
        return ProcessViews(self._declaration, plan)

    @property
    def _cases(self) -> Table:
        return self._process.outcomes[0]

    def _open_to(self, rows: Table, is_start: Array) -> Actions:
        return Actions(self._declaration, rows, is_start)

    def _numbers(self, terms: int) -> int:
        matrix = self._process.transitions
        return terms * matrix.nnz * self._process.pairs // matrix.shape[0]

    def _checked(self, paths: Actions, plan: Policy) -> tuple[list[Array], Array]:
        given = np.stack([plan[int(row)].reshape(len(paths.steps), -1) for row in matrix_rows(paths.rows)], axis=1)
        kept, is_there = (
            np.where(paths.is_open & (given >= 0), given, 0.0),
            paths.by_state(np.logical_or, paths.is_open),
        )
        total, stray = paths.by_state(np.add, kept), paths.by_state(np.add, np.abs(given - kept))
        faults = np.array([np.abs(paths.by_state(np.add, given) - 1)[is_there].max(), stray[is_there].max()])
        return list(np.nan_to_num(kept / paths.on_pairs(total))), faults
