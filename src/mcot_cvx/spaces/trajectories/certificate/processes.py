"""The certificate's sums on a Process, in plain NumPy. Of a solution they take only the actions' probabilities.

Every state and action is listed, in reach or not: both places and moves are the pairs of `ProcessTable`.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple, Protocol, cast

import numpy as np
from scipy import sparse

from mcot_cvx.certificate.sums import LARGEST_COST
from mcot_cvx.certificate.views import Views
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.evaluation import matrix_rows
from mcot_cvx.model.expressions import Index
from mcot_cvx.model.table import Table
from mcot_cvx.spaces.trajectories.certificate.space import Grouped, TrajectorySpace
from mcot_cvx.spaces.trajectories.certificate.views import Shown, TrajectoryViews
from mcot_cvx.spaces.trajectories.steps import Piece, entries, factors, summands
from mcot_cvx.spaces.trajectories.tables import ProcessTable


class Answers(NamedTuple):
    """Nature's declared answers at one step, for all the rows."""

    matrix: sparse.csr_array  # (rows × pairs) × (rows × states)
    row: Array  # per entry
    transition: Array  # per entry, its number among the declared ones

    @classmethod
    def of(cls, process: ProcessTable, blocks: Array) -> "Answers":
        declared = process.transitions
        lines = (blocks[:, None] + np.arange(process.pairs)).ravel()
        counts = declared.indptr[lines + 1] - declared.indptr[lines]
        pointers = np.concatenate([[0], np.cumsum(counts)])
        transition = np.repeat(declared.indptr[lines] - pointers[:-1], counts) + np.arange(pointers[-1])
        row = np.repeat(np.arange(len(lines)) // process.pairs, counts)
        parts = (declared.data[transition], row * len(process) + declared.indices[transition], pointers)
        return cls(sparse.csr_array(parts, shape=(len(lines), len(blocks) * len(process))), row, transition)

    def expected(self, by_state: Array) -> Array:
        return (self.matrix @ by_state.ravel()).reshape(len(by_state), -1)

    def arriving(self, by_pair: Array) -> Array:
        return (by_pair.ravel() @ self.matrix).reshape(len(by_pair), -1)

    def mean(self, by_entry: Array) -> Array:
        """Per pair. It is held within the range of what it averages, so that a constant picks up no rounding."""
        firsts = self.matrix.indptr[:-1]
        low = np.minimum.reduceat(by_entry, firsts)
        high = np.maximum.reduceat(by_entry, firsts)
        return np.clip(np.add.reduceat(by_entry * self.matrix.data, firsts), low, high)


class Actions:
    """The `Recursions` of a Process. `is_start` marks, for each row, the states of the agents that it stands for."""

    def __init__(self, declaration: Declaration, rows: Table, is_start: Array) -> None:
        self._process = process = cast(ProcessTable, declaration.choice)
        self.rows = rows
        self.is_start = is_start
        distinct, which = np.unique(process.blocks[process.blocks_of(rows)].T, axis=0, return_inverse=True)
        steps = [Answers.of(process, blocks) for blocks in distinct]
        self.steps = [steps[number] for number in which.ravel()]
        log_weight = np.log(np.tile(process.actions.weights, len(process)))
        is_open = np.broadcast_to(log_weight > -np.inf, (len(self.steps), len(rows), process.pairs))
        for name, part in (("allowed", declaration.allowed), ("reference", declaration.reference)):
            if part is not None:
                pieces = factors(part, name, is_condition=name == "allowed")
                is_open = is_open & (self._summed(pieces, part.indexes, lambda values: values == 0) == 0)
                if name == "reference":
                    log_weight = log_weight + self._summed(pieces, part.indexes, np.log)
        is_open = self._viable(is_open)
        log_reference = self._shares(np.where(is_open, log_weight, -np.inf))[1]
        pieces = summands(declaration.cost, "cost")
        self.is_open = self._viable(is_open & (self._summed(pieces, (), np.isposinf) == 0))
        self.log_reference = list(np.where(self.is_open, log_reference, -np.inf))
        cost = np.minimum(self._summed(pieces, ()), LARGEST_COST)
        least = np.where(self.is_open, cost, np.inf).min(axis=2, keepdims=True)
        self.cost = np.where(self.is_open, cost - least, 0.0)
        self.fixed = least[..., 0]

    def terms(
        self, pieces: list[Piece], indexes: Sequence[Index], change: Callable[[Array], Array] = np.asarray
    ) -> Iterator[tuple[Array, Array, Array]]:
        """What reads the state reached is changed first, and then counts by its expectation."""
        for piece in pieces:
            cases, outcome = self._process.outcomes if "next" in piece.reads else (self._process.on_pairs, None)
            for members, steps, found in entries([piece], indexes, self.rows, cases):
                values = np.asarray(change(found), dtype=float)
                if outcome is not None:
                    answers = zip(values, (self.steps[t] for t in steps), strict=True)
                    means = [step.mean(term[step.row % len(term), outcome[step.transition]]) for term, step in answers]
                    values = np.reshape(means, (len(steps), len(self.rows), -1))
                yield members, steps, values

    def _summed(
        self, pieces: list[Piece], indexes: Sequence[Index], change: Callable[[Array], Array] = np.asarray
    ) -> Array:
        total = np.zeros((len(self.steps), len(self.rows), self._process.pairs))
        for _, steps, values in self.terms(pieces, indexes, change):
            for t, term in zip(steps, values, strict=True):
                total[t] += term
        return total

    def by_state(self, reduction: np.ufunc, by_pair: Array) -> Array:
        count = len(self._process.actions)
        return reduction.reduce([by_pair[..., action::count] for action in range(count)])

    def on_pairs(self, by_state: Array) -> Array:
        return np.repeat(by_state, len(self._process.actions), axis=-1)

    def _viable(self, is_open: Array) -> Array:
        """The open actions that lead to no dead end, in the states to which such actions lead."""
        is_open = is_open.copy()
        is_there = self.is_start
        for t in range(len(self.steps) - 2, -1, -1):
            is_open[t] &= self.steps[t].expected(~self.by_state(np.logical_or, is_open[t + 1])) == 0
        for t, step in enumerate(self.steps):
            is_open[t] &= self.on_pairs(is_there)
            is_there = step.arriving(is_open[t]) > 0
        return is_open

    def _shares(self, logits: Array) -> tuple[Array, Array]:
        """The log of each state's sum of exponentials, or 0 if it has none, and the log of each action's share."""
        top = self.by_state(np.maximum, logits)
        top = np.where(top > -np.inf, top, 0.0)
        logits = logits - self.on_pairs(top)
        rest = np.log(np.maximum(self.by_state(np.add, np.exp(logits)), 1.0))
        return top + rest, logits - self.on_pairs(rest)

    def reduced(self, on_places: Array, on_moves: list[Array] | None = None) -> tuple[Array, list[Array]]:
        least = np.zeros(self.is_start.shape)
        extras = []
        for t, step in reversed(list(enumerate(self.steps))):
            to_go = on_places[t] + step.expected(least) + (0.0 if on_moves is None else on_moves[t])
            least = self.by_state(np.minimum, np.where(self.is_open[t], to_go, np.inf))
            least[least == np.inf] = 0.0
            extras.append(np.where(self.is_open[t], to_go - self.on_pairs(least), 0.0))
        return least, extras[::-1]

    def normalised(self, on_moves: list[Array]) -> tuple[Array, list[Array]]:
        log_total = np.zeros(self.is_start.shape)
        shares = []
        for step, logits in zip(self.steps[::-1], on_moves[::-1], strict=True):
            log_total, share = self._shares(logits + step.expected(log_total))
            shares.append(share)
        return log_total, shares[::-1]

    def flows(self, mix: Array, kernel: list[Array]) -> tuple[Array, list[Array]]:
        flows = []
        for step, policy in zip(self.steps, kernel, strict=True):
            flows.append(self.on_pairs(mix) * policy)
            mix = step.arriving(flows[-1])
        return np.array(flows), flows


class ShownProbabilities(Shown, Protocol):
    def __getitem__(self, row: int) -> Array: ...


class ProcessViews(TrajectoryViews[ShownProbabilities]):
    _states: ProcessTable

    @cached_property
    def _blocks(self) -> Array:
        """For each row that is followed and each step, the first line of its transitions."""
        return self._states.blocks[self._states.blocks_of(self._followed)]

    def _apart(self, shown: ShownProbabilities, number: int) -> float:
        policy = shown[self._rows[number]]
        if policy.shape != self._shape:
            return np.inf
        return float(np.abs(policy - self._plan[self._certified[number]]).max())

    def _visits_of(self, number: int) -> Array:
        process = self._states
        nature = self._states.transitions
        visits = np.array(self._plan[self._certified[number]])
        mass = 1.0 * (np.arange(len(process)) == self._starts[number])
        for t, first in enumerate(self._blocks[number]):
            visits[t] *= mass[:, None]
            pointers = nature.indptr[first : first + process.pairs + 1]
            answers = slice(pointers[0], pointers[-1])
            flows = np.repeat(visits[t].ravel(), np.diff(pointers)) * nature.data[answers]
            mass = np.bincount(nature.indices[answers], flows, len(process))
        return visits

    def _is_possible(self, number: int, path: Mapping[str, Array]) -> bool:
        states = path["state"]
        actions = path["action"]
        reached = path["next_state"]
        is_joined = states == np.append(self._starts[number], reached[:-1])
        chosen = self._plan[self._certified[number]][np.arange(len(states)), states, actions]
        lines = self._blocks[number] + states * len(self._states.actions) + actions
        return bool((is_joined & (chosen > 0) & (self._states.transitions[lines, reached] > 0)).all())


class Probabilities(Grouped, Protocol):
    """A plan on a Process."""

    def __getitem__(self, row: int) -> Array:
        """A row's probabilities, shaped steps × states × actions."""


class ProcessSpace(TrajectorySpace[Actions, Probabilities]):
    """The `Space` of a problem on a Process."""

    def __init__(self, declaration: Declaration) -> None:
        super().__init__(declaration)
        self._process = cast(ProcessTable, declaration.choice)

    def views(self, plan: ShownProbabilities, kernel: object) -> Views[object]:
        return cast(Views[object], ProcessViews(self._declaration, plan))

    def _open_to(self, rows: Table, is_start: Array) -> Actions:
        return Actions(self._declaration, rows, is_start)

    def _numbers(self, terms: int) -> int:
        matrix = self._process.transitions
        return terms * matrix.nnz * self._process.pairs // matrix.shape[0]

    def _checked(self, paths: Actions, plan: Probabilities) -> tuple[list[Array], Array]:
        given = np.stack([plan[int(row)].reshape(len(paths.steps), -1) for row in matrix_rows(paths.rows)], axis=1)
        kept = np.where(paths.is_open & (given >= 0), given, 0.0)
        is_there = paths.by_state(np.logical_or, paths.is_open)
        total = paths.by_state(np.add, kept)
        stray = paths.by_state(np.add, np.abs(given - kept))
        faults = np.array([np.abs(paths.by_state(np.add, given) - 1)[is_there].max(), stray[is_there].max()])
        return list(np.nan_to_num(kept / paths.on_pairs(total))), faults
