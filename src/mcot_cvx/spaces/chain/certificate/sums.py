"""Sums over a plan on a Chain, from the declared expressions and the solution's transition matrices alone."""

from collections.abc import Iterator
from typing import Protocol, cast

import numpy as np
from scipy import sparse

from mcot_cvx.certificate.sums import most_numbers
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.expressions import Expr
from mcot_cvx.model.labels import size_of
from mcot_cvx.model.moments import Mean
from mcot_cvx.model.table import Table
from mcot_cvx.model.tree import walk
from mcot_cvx.spaces.chain.certificate.paths import Paths, steps_of
from mcot_cvx.spaces.chain.certificate.views import ChainViews, ShownPolicy
from mcot_cvx.spaces.chain.model.chain import ChainTable
from mcot_cvx.spaces.stepwise.certificate.space import CHUNK_BYTES, Grouped, StepwiseSpace, alike_rows
from mcot_cvx.spaces.stepwise.certificate.views import starts_of
from mcot_cvx.spaces.stepwise.model.steps import Piece, entries, factors, summands


class Policy(Grouped, Protocol):
    """A plan on a Chain."""

    def stacked(self, row: int) -> sparse.csr_array:
        """A row's transition matrices, one below the other."""


class Trajectories(StepwiseSpace[Paths, Policy]):
    """The `Space` of a problem on a Chain. It is `Assignable`: a choice is a row's state at each step."""

    def __init__(self, declaration: Declaration) -> None:
        super().__init__(declaration)
        self._chain = cast(ChainTable, declaration.choice)
        self._steps = steps_of(self._chain)
        self._ends = np.cumsum([len(step.heads) for step in self._steps])

    def views(self, plan: ShownPolicy, kernel: ShownPolicy) -> ChainViews:
        return ChainViews(self._declaration, plan)

    def is_open(self, choices: Array) -> Array:
        declaration, source, chain = self._declaration, self._declaration.source, self._chain
        tails = np.column_stack([starts_of(chain, source), choices[:, :-1]]) + len(chain) * np.arange(len(self._steps))
        is_open = (chain.stacked[tails.ravel(), choices.ravel()].reshape(choices.shape) > 0).all(axis=1)
        everyone = np.arange(len(source))
        for name, part in (("allowed", declaration.allowed), ("reference", declaration.reference)):
            if part is not None:
                pieces = factors(part, name, is_condition=name == "allowed")
                for rows, _, values in self._along(pieces, part, everyone, choices):
                    is_open[rows] &= (values != 0).all(axis=0)
        for rows, _, values in self._along(summands(declaration.cost, "cost"), declaration.cost, everyone, choices):
            is_open[rows] &= (values != np.inf).all(axis=0)
        return is_open

    def values(self, mean: Mean, choices: Array) -> Array:
        source, total = self._declaration.source, np.zeros(size_of(mean.indexes))
        firsts, scale = self._groups(mean, source)
        shares, pieces = scale * source.weights / self._total_weight, summands(mean.expression, "A moment")
        for rows, members, values in self._along(pieces, mean.expression, np.flatnonzero(source.weights), choices):
            total += np.bincount((firsts[rows] + members[:, None]).ravel(), (values * shares[rows]).ravel(), len(total))
        return total

    def _along(
        self, pieces: list[Piece], whole: Expr, rows: Array, paths: Array
    ) -> Iterator[tuple[Array, Array, Array]]:
        """Batches of rows, with the members of an expression's terms and their values, terms × rows, on those paths."""
        source, read = self._declaration.source, walk(whole)
        heads, alike = alike_rows(source, rows, read, [])
        count = max(1, most_numbers(CHUNK_BYTES) // (max(size_of(node.indexes) for node in read) * len(self._chain)))
        for first in range(0, len(heads), count):
            own, batch = (alike >= first) & (alike < first + count), source.take(rows[heads[first : first + count]])
            for members, steps, values in entries(pieces, whole.indexes, batch, self._chain):
                places = (
                    np.arange(len(steps))[:, None],
                    (alike[own] - first) % values.shape[1],
                    paths[rows[own]].T[steps],
                )
                yield rows[own], members, values[places]

    def _open_to(self, rows: Table, is_start: Array) -> Paths:
        return Paths(self._declaration, self._steps, rows, is_start)

    def _numbers(self, terms: int) -> int:
        return max(terms * len(self._chain), int(self._ends[-1]))

    def _checked(self, paths: Paths, plan: Policy) -> tuple[list[Array], Array]:
        states, kernel, faults = len(self._chain), [], np.zeros(2)
        tails = np.concatenate([t * states + step.tails for t, step in enumerate(self._steps)])
        heads = np.concatenate([step.heads for step in self._steps])
        declared, undeclared = [], []
        for row in paths.rows.positions:  # type: ignore[union-attr]
            matrix = plan.stacked(int(row))
            declared.append(matrix[tails, heads])
            undeclared.append(np.diff(matrix.indptr) > np.bincount(tails, declared[-1] != 0, matrix.shape[0]))
        is_off_chain = np.reshape(undeclared, (len(undeclared), -1, states))
        for t, (step, given) in enumerate(
            zip(self._steps, np.split(np.array(declared), self._ends[:-1], 1), strict=True)
        ):
            is_there = paths.is_open[t - 1] if t else paths.is_start
            kept = np.where((paths.log_reference[t] > -np.inf) & (given >= 0), given, 0.0)
            total, stray = step.leaving(np.add, kept), step.leaving(np.add, np.abs(given - kept))
            stray += is_off_chain[:, t] * np.maximum(np.abs(1 - total), 1e-300)
            faults = np.maximum(
                faults, [np.abs(step.leaving(np.add, given) - 1)[is_there].max(), stray[is_there].max()]
            )
            kernel.append(np.nan_to_num(kept / total[:, step.tails]))
        return kernel, faults
