"""The paths open to some rows on a Chain, and recursions over them in plain NumPy.

Arrays over nodes are shaped (steps, rows, states), and a list over edges has one (rows, transitions) array a step.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mcot_cvx.certificate.sums import LARGEST_COST, check_deadline
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.expressions import Index
from mcot_cvx.model.table import Table
from mcot_cvx.spaces.chain.model.chain import ChainTable
from mcot_cvx.spaces.stepwise.model.steps import Piece, entries, factors, summands


class Step(NamedTuple):
    """The declared transitions into one step, by the state that they leave. Every state has one."""

    tails: Array
    heads: Array
    firsts: Array
    log_p: Array

    def leaving(self, reduction: np.ufunc, values: Array) -> Array:
        return reduction.reduceat(values, self.firsts, axis=1)

    def arriving(self, values: Array) -> Array:
        rows, states = len(values), len(self.firsts)
        places = states * np.arange(rows)[:, None] + self.heads
        return np.bincount(places.ravel(), values.ravel(), rows * states).reshape(rows, states)


def steps_of(chain: ChainTable) -> list[Step]:
    tails = [np.repeat(np.arange(len(chain)), np.diff(matrix.indptr)) for matrix in chain.transitions]
    steps = [Step(t, m.indices, m.indptr[:-1], np.log(m.data)) for t, m in zip(tails, chain.transitions, strict=True)]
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

    def __init__(self, declaration: Declaration, steps: list[Step], rows: Table, is_start: Array) -> None:
        check_deadline()
        self.steps, self.rows, self.is_start, self._chain = steps, rows, is_start, declaration.choice
        is_open, log_weight = np.ones((len(steps), *is_start.shape), dtype=bool), np.zeros(())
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
        self.cost, self.fixed = np.where(self.is_open, cost - least, 0.0), least[..., 0]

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
        least, extras = np.zeros(self.is_start.shape), []
        for t, step in reversed(list(enumerate(self.steps))):
            is_edge = self.log_reference[t] > -np.inf
            to_go = (on_nodes[t] + least)[:, step.heads] + (0.0 if on_edges is None else on_edges[t])
            least = step.leaving(np.minimum, np.where(is_edge, to_go, np.inf))
            least[least == np.inf] = 0.0
            extras.append(np.where(is_edge, to_go - least[:, step.tails], 0.0))
        return least, extras[::-1]

    def normalised(self, on_edges: list[Array], on_nodes: Array | None = None) -> tuple[Array, list[Array]]:
        """With paths weighted by exp(these sums): the log of the total from each start, and of each edge's share."""
        log_total, shares = np.zeros(self.is_start.shape), []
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
        masses, flows = [mix], []
        for step, probability in zip(self.steps, kernel, strict=True):
            flows.append(masses[-1][:, step.tails] * probability)
            masses.append(step.arriving(flows[-1]))
        return np.array(masses[1:]), flows
