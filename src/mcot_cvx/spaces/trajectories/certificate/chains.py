"""The certificate's sums on a Chain, in plain NumPy, from the declaration and a solution's transition matrices.

Arrays over nodes are shaped (steps, rows, states), and a list over edges has one (rows, transitions) array a step.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple, Protocol, cast

import numpy as np
from scipy import sparse

from mcot_cvx.certificate.sums import LARGEST_COST, check_deadline, most_numbers
from mcot_cvx.certificate.views import Views
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.expressions import Expr, Index
from mcot_cvx.model.labels import size_of
from mcot_cvx.model.moments import Mean
from mcot_cvx.model.table import Table
from mcot_cvx.model.tree import walk
from mcot_cvx.spaces.trajectories.certificate.space import CHUNK_BYTES, Grouped, TrajectorySpace, alike_rows
from mcot_cvx.spaces.trajectories.certificate.views import Shown, TrajectoryViews, starts_of
from mcot_cvx.spaces.trajectories.steps import Piece, entries, factors, summands
from mcot_cvx.spaces.trajectories.tables import ChainTable


class Edges(NamedTuple):
    """The declared transitions into one step, by the state that they leave. Every state has one."""

    tails: Array
    heads: Array
    firsts: Array
    log_p: Array

    def leaving(self, reduction: np.ufunc, values: Array) -> Array:
        return reduction.reduceat(values, self.firsts, axis=1)

    def arriving(self, values: Array) -> Array:
        rows = len(values)
        states = len(self.firsts)
        places = states * np.arange(rows)[:, None] + self.heads
        return np.bincount(places.ravel(), values.ravel(), rows * states).reshape(rows, states)


def steps_of(chain: ChainTable) -> list[Edges]:
    tails = [np.repeat(np.arange(len(chain)), np.diff(matrix.indptr)) for matrix in chain.transitions]
    steps = [Edges(t, m.indices, m.indptr[:-1], np.log(m.data)) for t, m in zip(tails, chain.transitions, strict=True)]
    return steps * (len(chain.over) // len(steps))


def _with_bans_cut(cost: Array) -> Array:
    return np.where(cost == np.inf, np.inf, np.minimum(cost, LARGEST_COST))


class Paths:
    """`is_start` marks, for each row, the states from which the agents that it stands for set out.

    Attributes
    ----------
    is_open
        The nodes on some allowed path of finite cost.
    cost
        Per node, less `fixed`, the least at each step.
    log_reference
        Per edge, such that its sum along a path is the log of `q`; -inf on an edge that no such path takes.
    """

    def __init__(self, declaration: Declaration, steps: list[Edges], rows: Table, is_start: Array) -> None:
        check_deadline()
        self.steps = steps
        self.rows = rows
        self.is_start = is_start
        self._chain = declaration.choice
        is_open = np.ones((len(steps), *is_start.shape), dtype=bool)
        log_weight = np.zeros(())
        for name, part in (("allowed", declaration.allowed), ("reference", declaration.reference)):
            if part is not None:
                pieces = factors(part, name, is_condition=name == "allowed")
                is_open &= self._on_nodes(pieces, part.indexes, lambda values: values == 0) == 0
                log_weight = self._on_nodes(pieces, part.indexes, np.log) if name == "reference" else log_weight
        is_open = self._on_a_path(is_open)
        self.log_reference = self.normalised([s.log_p for s in steps], np.where(is_open, log_weight, -np.inf))[1]
        cost = self._on_nodes(summands(declaration.cost, "cost"), (), _with_bans_cut)
        self.is_open = self._on_a_path(is_open & (cost != np.inf))
        for t, step in enumerate(steps):
            is_edge = (self.is_open[t - 1] if t else is_start)[:, step.tails] & self.is_open[t][:, step.heads]
            self.log_reference[t] = np.where(is_edge, self.log_reference[t], -np.inf)
        least = np.where(self.is_open, cost, np.inf).min(axis=2, keepdims=True)
        self.cost = np.where(self.is_open, cost - least, 0.0)
        self.fixed = least[..., 0]

    def terms(self, pieces: list[Piece], indexes: Sequence[Index]) -> Iterator[tuple[Array, Array, Array]]:
        return entries(pieces, indexes, self.rows, self._chain)

    def _on_nodes(
        self, pieces: list[Piece], indexes: Sequence[Index], change: Callable[[Array], Array] = np.asarray
    ) -> Array:
        total = np.zeros((len(self.steps), *self.is_start.shape))
        for _, steps, values in self.terms(pieces, indexes):
            for t, term in zip(steps, change(values), strict=True):
                total[t] += term
        return total

    def _on_a_path(self, is_open: Array) -> Array:
        is_open = is_open.copy()
        for t, step in enumerate(self.steps):
            is_open[t] &= step.arriving((is_open[t - 1] if t else self.is_start)[:, step.tails]) > 0
        for t in range(len(self.steps) - 1, 0, -1):
            is_open[t - 1] &= self.steps[t].leaving(np.logical_or, is_open[t][:, self.steps[t].heads])
        return is_open

    def reduced(self, on_nodes: Array, on_edges: list[Array] | None = None) -> tuple[Array, list[Array]]:
        """The least sum along a path from each start, and what each edge adds to the least from its state."""
        least = np.zeros(self.is_start.shape)
        extras = []
        for t, step in reversed(list(enumerate(self.steps))):
            is_edge = self.log_reference[t] > -np.inf
            to_go = (on_nodes[t] + least)[:, step.heads] + (0.0 if on_edges is None else on_edges[t])
            least = step.leaving(np.minimum, np.where(is_edge, to_go, np.inf))
            least[least == np.inf] = 0.0
            extras.append(np.where(is_edge, to_go - least[:, step.tails], 0.0))
        return least, extras[::-1]

    def normalised(self, on_edges: list[Array], on_nodes: Array | None = None) -> tuple[Array, list[Array]]:
        """With paths weighted by exp(these sums): the log of the total from each start, and of each edge's share."""
        log_total = np.zeros(self.is_start.shape)
        shares = []
        for t, step in reversed(list(enumerate(self.steps))):
            logits = on_edges[t] + (log_total if on_nodes is None else log_total + on_nodes[t])[:, step.heads]
            top = step.leaving(np.maximum, logits)
            logits -= np.where(top > -np.inf, top, 0.0)[:, step.tails]
            rest = np.log(np.maximum(step.leaving(np.add, np.exp(logits)), 1.0))
            log_total = top + rest
            shares.append(logits - rest[:, step.tails])
        return log_total, shares[::-1]

    def flows(self, mix: Array, kernel: list[Array]) -> tuple[Array, list[Array]]:
        """The mass on the nodes and on the edges."""
        masses = [mix]
        flows = []
        for step, probability in zip(self.steps, kernel, strict=True):
            flows.append(masses[-1][:, step.tails] * probability)
            masses.append(step.arriving(flows[-1]))
        return np.array(masses[1:]), flows


class ShownMatrices(Shown, Protocol):
    def __getitem__(self, row: int) -> list[sparse.csr_array]: ...

    def stacked(self, row: int) -> sparse.csr_array: ...


class ChainViews(TrajectoryViews[ShownMatrices]):
    @cached_property
    def _matrices(self) -> dict[int, sparse.csr_array]:
        """By the number of a certified row, its matrices one below the other."""
        return {row: self._plan.stacked(row) for row in set(self._certified)}

    def _apart(self, shown: ShownMatrices, number: int) -> float:
        matrices = shown[self._rows[number]]
        states = len(self._states)
        if [matrix.shape for matrix in matrices] != [(states, states)] * len(self._states.over):
            return np.inf
        difference = sparse.vstack(matrices, format="csr") - self._matrices[self._certified[number]]
        return float(np.abs(difference.data).max(initial=0.0))

    def _visits_of(self, number: int) -> Array:
        stacked = self._matrices[self._certified[number]]
        states = len(self._states)
        tails = np.repeat(np.arange(stacked.shape[0]) % states, np.diff(stacked.indptr))
        visits = np.zeros(self._shape)
        mass = 1.0 * (np.arange(states) == self._starts[number])
        for t in range(len(visits)):
            edges = slice(stacked.indptr[t * states], stacked.indptr[(t + 1) * states])
            mass = np.bincount(stacked.indices[edges], mass[tails[edges]] * stacked.data[edges], states)
            visits[t] = mass
        return visits

    def _is_possible(self, number: int, path: Mapping[str, Array]) -> bool:
        heads = path["state"]
        tails = np.append(self._starts[number], heads[:-1]) + len(self._states) * np.arange(len(heads))
        return bool((self._matrices[self._certified[number]][tails, heads] > 0).all())


class Matrices(Grouped, Protocol):
    """A plan on a Chain."""

    def stacked(self, row: int) -> sparse.csr_array:
        """A row's transition matrices, one below the other."""


class ChainSpace(TrajectorySpace[Paths, Matrices]):
    """The `Space` of a problem on a Chain. It is `Assignable`: a choice is a row's state at each step."""

    def __init__(self, declaration: Declaration) -> None:
        super().__init__(declaration)
        self._chain = cast(ChainTable, declaration.choice)
        self._steps = steps_of(self._chain)
        self._ends = np.cumsum([len(step.heads) for step in self._steps])

    def views(self, plan: ShownMatrices, kernel: object) -> Views[object]:
        return cast(Views[object], ChainViews(self._declaration, plan))

    def is_open(self, choices: Array) -> Array:
        declaration = self._declaration
        source = self._declaration.source
        chain = self._chain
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
        source = self._declaration.source
        total = np.zeros(size_of(mean.indexes))
        firsts, scale = self._groups(mean, source)
        shares = scale * source.weights / self._total_weight
        pieces = summands(mean.expression, "A moment")
        for rows, members, values in self._along(pieces, mean.expression, np.flatnonzero(source.weights), choices):
            total += np.bincount((firsts[rows] + members[:, None]).ravel(), (values * shares[rows]).ravel(), len(total))
        return total

    def _along(
        self, pieces: list[Piece], whole: Expr, rows: Array, paths: Array
    ) -> Iterator[tuple[Array, Array, Array]]:
        """Batches of rows, with the members of an expression's terms and their values, terms × rows, on those paths."""
        source = self._declaration.source
        read = walk(whole)
        heads, alike = alike_rows(source, rows, read, [])
        count = max(1, most_numbers(CHUNK_BYTES) // (max(size_of(node.indexes) for node in read) * len(self._chain)))
        for first in range(0, len(heads), count):
            own = (alike >= first) & (alike < first + count)
            batch = source.take(rows[heads[first : first + count]])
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

    def _checked(self, paths: Paths, plan: Matrices) -> tuple[list[Array], Array]:
        states = len(self._chain)
        kernel = []
        faults = np.zeros(2)
        tails = np.concatenate([t * states + step.tails for t, step in enumerate(self._steps)])
        heads = np.concatenate([step.heads for step in self._steps])
        declared = []
        undeclared = []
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
            total = step.leaving(np.add, kept)
            stray = step.leaving(np.add, np.abs(given - kept))
            stray += is_off_chain[:, t] * np.maximum(np.abs(1 - total), 1e-300)
            faults = np.maximum(
                faults, [np.abs(step.leaving(np.add, given) - 1)[is_there].max(), stray[is_there].max()]
            )
            kernel.append(np.nan_to_num(kept / total[:, step.tails]))
        return kernel, faults
