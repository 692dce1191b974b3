"""Expressions as `StepTerms`, and the compiled loops that find a `Graph` from them and put their values on it.

A term is one member of a piece (see `steps`) at one step. It is evaluated only over the rows, states and actions that
it reads. On an arc it counts by its expectation over nature's answers.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numba
import numpy as np

from mcot_cvx.model.data import Array
from mcot_cvx.model.evaluation import combine, leaf_values
from mcot_cvx.model.expressions import COMPARISONS, LOGICAL, ColumnLeaf, Expr, Index, Sum, Take, Ufunc
from mcot_cvx.model.labels import arrange, shape_of
from mcot_cvx.model.table import Table
from mcot_cvx.model.tree import fold
from mcot_cvx.runtime import exact_kernel
from mcot_cvx.spaces.trajectories.features import terms_in
from mcot_cvx.spaces.trajectories.graph import Dynamics, Graph
from mcot_cvx.spaces.trajectories.steps import Piece, places_of
from mcot_cvx.spaces.trajectories.tables import ProcessTable, TrajectoryTable

# A term's *support* is what its values run along. The first four are rows of `StepTerms.by_move`. The STATE of a
# Chain's move is the one that it reaches.
NOTHING, STATE, ACTION, PAIR, NEXT, OUTCOME = range(6)
_SUPPORTS: dict[frozenset[str], int] = {
    frozenset(): NOTHING,
    frozenset(["state"]): STATE,
    frozenset(["action"]): ACTION,
    frozenset(["state", "action"]): PAIR,
    frozenset(["next"]): NEXT,
}


class StepTerms(NamedTuple):
    """Terms in the order of their steps and then of their members.

    For group `g`, term `k` has its values from `offsets[k] + g * strides[k]`, one for each case of its support.
    """

    steps: Array  # the first term of each step, and then the number of terms
    members: Array
    offsets: Array
    strides: Array
    supports: Array
    values: Array
    by_move: Array  # a move's case in each support that nature has no part in
    by_transition: Array  # each transition's outcome; empty unless a term needs it

    def changed(self, change: Callable[[Array], Array]) -> "StepTerms":
        return self._replace(values=np.asarray(change(self.values), dtype=float))

    def of_group(self, group: int) -> "StepTerms":
        """The same for a graph whose only group is this one."""
        return self._replace(offsets=self.offsets + group * self.strides)


class StepEvaluator:
    """Makes `StepTerms` for one Chain or Process."""

    def __init__(self, table: TrajectoryTable, dynamics: Dynamics) -> None:
        self._table = table
        if isinstance(table, ProcessTable):
            pair = np.arange(len(dynamics.pointers) - 1) % table.pairs
            state, action = np.divmod(pair, len(table.actions))
            self._by_move = np.array([0 * pair, state, action, pair], dtype=np.uint32)
        else:
            self._by_move = np.array([0 * dynamics.targets, dynamics.targets])
        self._cases: dict[int, Table] = {}

    def numbers(self, pieces: Sequence[Piece], indexes: Sequence[Index]) -> int:
        """About how many numbers it takes to evaluate the pieces for one row."""
        return sum(terms_in([piece], indexes) * len(self._cases_of(self._support(piece))) for piece in pieces)

    def terms(
        self, parts: Iterable[tuple[Piece, Sequence[Index], int]], rows: Table, keeps_zeros: bool = False
    ) -> StepTerms:
        """Each part is a piece, the indexes whose members it adds to, and the number of the first of those."""
        listed = []
        for piece, indexes, first in parts:
            support = self._support(piece)
            axes = (*indexes, *piece.inner)
            members, steps = places_of(piece, indexes)
            found = arrange(_evaluate(piece.expression, rows, self._cases_of(support)), piece.expression.indexes, axes)
            *family, count, width = found.shape
            blocks = np.arange(int(np.prod(family))).reshape(family)
            own = np.broadcast_arrays(
                steps,
                first + members,
                count * width * np.broadcast_to(blocks, shape_of(axes)).ravel(),
                width * (count > 1),
                support if width > 1 else NOTHING,
            )
            is_needed = np.broadcast_to(keeps_zeros or found.any(axis=(-2, -1)), shape_of(axes)).ravel()
            listed.append((np.array(own)[:, is_needed], found.ravel()))
        return self._packed(listed)

    def on_actions(self, values: Array) -> StepTerms:
        """One value for each action of a Process, at every step."""
        own = np.broadcast_arrays(np.arange(len(self._table.over)), 0, 0, 0, ACTION)
        return self._packed([(np.array(own), values)])

    def joined(self, parts: Sequence[StepTerms]) -> StepTerms:
        if len(parts) == 1:
            return parts[0]
        steps = np.arange(len(self._table.over))
        return self._packed([(np.array([np.repeat(steps, np.diff(p.steps)), *p[1:5]]), p.values) for p in parts])

    def _packed(self, listed: list[tuple[Array, Array]]) -> StepTerms:
        """From tables with the lines step, member, offset, stride and support, each beside its own values."""
        table = np.zeros((5, 0), dtype=np.int64)
        values = [np.zeros(0)]
        for own, more in listed:
            own[2] += sum(map(len, values))
            table = np.hstack([table, own])
            values.append(more)
        steps, members, offsets, strides, supports = np.ascontiguousarray(table[:, np.lexsort(table[1::-1])])
        pointers = np.searchsorted(steps, np.arange(len(self._table.over) + 1))
        outcomes = self._by_transition if (supports == OUTCOME).any() else np.zeros(0, dtype=np.uint32)
        return StepTerms(pointers, members, offsets, strides, supports, np.concatenate(values), self._by_move, outcomes)

    def _support(self, piece: Piece) -> int:
        if isinstance(self._table, ProcessTable):
            return _SUPPORTS.get(piece.reads, OUTCOME)
        return STATE if piece.reads else NOTHING

    def _cases_of(self, support: int) -> Table:
        table = self._table
        if not isinstance(table, ProcessTable) or support == OUTCOME:
            return table.outcomes[0]
        if support == PAIR:
            return table.on_pairs
        if support not in self._cases:
            if support in (STATE, NEXT):
                states = np.arange(len(table))
                self._cases[support] = table.at(states, 0 * states, states)
            else:
                actions = np.arange(len(table.actions))
                self._cases[support] = table.at(0 * actions, actions)
        return self._cases[support]

    @cached_property
    def _by_transition(self) -> Array:
        return self._table.outcomes[1].astype(np.uint32)


def _evaluate(expression: Expr, rows: Table, cases: Table) -> Array:
    """As `model.evaluation.evaluate`, but an axis along which nothing changes keeps a length of 1."""

    def rule(node: Expr, *operands: Array) -> Array:
        if not operands:
            values = leaf_values(node, rows, cases)
            return values[:1] if isinstance(node, ColumnLeaf) and node.choice is not None else values
        if isinstance(node, Sum | Take) and operands[0].shape[node.axis] == 1:
            if isinstance(node, Sum):
                return operands[0].squeeze(node.axis) * len(node.children[0].indexes[node.axis])
            return operands[0].squeeze(node.axis) if node.into is None else operands[0]
        if isinstance(node, Ufunc) and node.is_finite and node.function in COMPARISONS | LOGICAL:  # nothing is missing
            aligned = (arrange(v, each.indexes, node.indexes) for v, each in zip(operands, node.children, strict=True))
            return node.function(*aligned).astype(float)
        return combine(node, operands)

    with np.errstate(all="ignore"):
        return fold(expression, rule)


@numba.njit(inline="always")
def _add_term(terms: StepTerms, k: int, g: int, dynamics: Dynamics, moves: Array, total: Array) -> None:
    """Add to `total` the expectation of term `k` of group `g` after each of these moves."""
    offset = np.uint64(terms.offsets[k] + g * terms.strides[k])
    support = terms.supports[k]
    if support < NEXT:
        for i in range(np.uint64(len(moves))):
            total[i] += terms.values[offset + terms.by_move[np.uint64(support), moves[i]]]
        return
    cases = dynamics.targets if support == NEXT else terms.by_transition
    for i in range(np.uint64(len(moves))):
        first = dynamics.pointers[moves[i]]
        some = terms.values[offset + cases[first]]
        mean = 0.0
        is_constant = True
        for entry in range(first, dynamics.pointers[moves[i] + 1]):
            value = terms.values[offset + cases[entry]]
            mean += dynamics.probabilities[entry] * value
            is_constant &= value == some
        total[i] += some if is_constant else mean  # a constant must not pick up rounding


@exact_kernel
def explore(
    dynamics: Dynamics, blocks: Array, most: int, is_start: Array, barred: StepTerms, is_everywhere: bool
) -> tuple[Array, ...]:
    """The arrays of the `Graph` of the viable moves that can follow these starts. A start with none has no node.

    A move is viable if no term of `barred` is positive on it, and every state that it can reach has a viable move.
    `blocks` holds where in `dynamics.fans` the block of each group and step begins, and a group's blocks have at
    `most` so many moves in all. With `is_everywhere`, every state at every step counts as a start.
    """
    offered, pointers, targets, _, count, widest, _ = dynamics
    groups, steps = blocks.shape
    # The memory beyond what is used is never touched.
    layers = np.zeros(groups * steps + 1, np.uint32)
    fans = np.empty(groups * steps * count + 1, np.uint32)
    states = np.empty(len(fans), np.uint32)
    moves = np.empty(groups * most, np.uint32)
    tails = np.empty(len(moves), np.uint32)
    # One group's allowed moves, step by step.
    found = np.empty(most, np.uint32)
    origins = np.empty(most, np.uint32)
    is_open = np.empty(most, np.bool_)
    ends = np.zeros(steps + 1, np.int64)
    is_reached = np.empty((steps + 1, count), np.bool_)
    is_viable = np.empty((steps + 1, count), np.bool_)
    bars = np.empty(widest)
    nodes = arcs = 0
    for g in range(groups):
        is_reached[:] = is_everywhere
        for state in range(count):
            is_reached[0, state] |= is_start[g, state]
        for t in range(steps):  # what allowed moves can reach
            first = beyond = kept = ends[t]
            for state in range(count):
                if is_reached[t, state]:
                    for move in range(offered[blocks[g, t] + state], offered[blocks[g, t] + state + 1]):
                        found[beyond] = move
                        origins[beyond] = state
                        bars[beyond - first] = 0.0
                        beyond += 1
            for k in range(barred.steps[t], barred.steps[t + 1]):
                _add_term(barred, k, g, dynamics, found[first:beyond], bars)
            for i in range(first, beyond):
                if bars[i - first] == 0:
                    found[kept] = found[i]
                    origins[kept] = origins[i]
                    kept += 1
                    for entry in range(pointers[found[i]], pointers[found[i] + 1]):
                        is_reached[t + 1, targets[entry]] = True
            ends[t + 1] = kept
        is_viable[:] = False
        is_viable[steps] = True
        has_dead_end = False
        for t in range(steps - 1, -1, -1):  # which of them are viable
            for i in range(ends[t], ends[t + 1]):
                goes_on = True
                for entry in range(pointers[found[i]], pointers[found[i] + 1]):
                    goes_on &= is_viable[t + 1, targets[entry]]
                is_open[i] = goes_on
                is_viable[t, origins[i]] |= goes_on
                has_dead_end |= not goes_on
        if has_dead_end:
            is_reached[1:] = is_everywhere
        for t in range(steps):  # what the viable ones can reach
            last = -1
            for i in range(ends[t], ends[t + 1]):
                if is_open[i] and is_reached[t, origins[i]]:
                    if origins[i] != last:
                        last = origins[i]
                        states[nodes] = last
                        fans[nodes] = arcs
                        nodes += 1
                    moves[arcs] = found[i]
                    tails[arcs] = nodes - 1 - layers[g * steps + t]
                    arcs += 1
                    if has_dead_end:
                        for entry in range(pointers[found[i]], pointers[found[i] + 1]):
                            is_reached[t + 1, targets[entry]] = True
            layers[g * steps + t + 1] = nodes
    fans[nodes] = arcs
    return layers, fans[: nodes + 1].copy(), states[:nodes].copy(), moves[:arcs].copy(), tails[:arcs].copy()


@exact_kernel
def summed(graph: Graph, dynamics: Dynamics, terms: StepTerms) -> Array:
    """On each arc, the expected sum of the terms of its step."""
    steps, layers, fans, _, moves, _ = graph
    total = np.zeros(len(moves))
    for layer in range(len(layers) - 1):
        g, t = divmod(layer, steps)
        first = fans[layers[layer]]
        for k in range(terms.steps[t], terms.steps[t + 1]):
            _add_term(terms, k, g, dynamics, moves[first : fans[layers[layer + 1]]], total[first:])
    return total


@exact_kernel
def centred(
    graph: Graph,
    dynamics: Dynamics,
    terms: StepTerms,
    shifts: tuple[Array, Array],
    weights: Array,
    sums: Array,
    room: int,
) -> tuple[Array, Array, Array, Array]:
    """The arrays of `Entries`, if there are at most `room` entries; otherwise only the first array is right.

    The graph has a group for each weight, or one for all. `shifts` holds each term's family, and how far on each
    group's own features of each family are. In each layer, a feature that keeps one sign counts from its value
    nearest to zero, so an offset costs no digits and a sparse feature stays sparse. `sums` gets, per feature, the
    weighted sums of those values and their sizes, and of |rest| and rest² with equal mass on a layer's places.
    """
    steps, layers, fans, _, moves, _ = graph
    family, by_group = shifts
    pointers = np.zeros(len(weights) * steps + 1, np.int64)
    places = np.empty(room, np.uint32)
    columns = np.empty(room, np.uint32)
    rests = np.empty(room)
    values = np.zeros(dynamics.widest)
    into = np.empty(dynamics.states, np.uint32)  # on a Chain, one move into each state that the layer reaches
    last_reached = np.full(dynamics.states, -1)
    size = 0
    for g in range(len(weights)):
        for t in range(steps):
            layer = (g * steps + t) % (len(layers) - 1)
            first = np.int64(fans[layers[layer]])
            listed = moves[first : fans[layers[layer + 1]]]
            if dynamics.is_chain:
                count = 0
                for move in listed:
                    if last_reached[dynamics.targets[move]] < g * steps + t:
                        last_reached[dynamics.targets[move]] = g * steps + t
                        into[count] = move
                        count += 1
                listed = into[:count]
            for k in range(terms.steps[t], terms.steps[t + 1]):
                _add_term(terms, k, g, dynamics, listed, values)
                if k + 1 < terms.steps[t + 1] and terms.members[k + 1] == terms.members[k]:
                    continue
                low = np.inf
                high = -np.inf
                for i in range(len(listed)):
                    low = min(low, values[i])
                    high = max(high, values[i])
                base = min(max(0.0, low), high)
                if not np.isfinite(base):
                    base = 0.0
                column = terms.members[k] + by_group[family[k], g]
                absolute = square = 0.0
                for i in range(len(listed)):
                    rest = values[i] - base
                    values[i] = 0.0
                    if rest == 0:
                        continue
                    if size < room:
                        if dynamics.is_chain:
                            places[size] = layer * dynamics.states + dynamics.targets[listed[i]]
                        else:
                            places[size] = first + i
                        columns[size] = column
                        rests[size] = rest
                    size += 1
                    absolute += abs(rest)
                    square += rest * rest
                sums[0, column] += weights[g] * base
                sums[1, column] += weights[g] * abs(base)
                sums[2, column] += weights[g] * absolute / len(listed)
                sums[3, column] += weights[g] * square / len(listed)
            pointers[g * steps + t + 1] = size
    size = min(size, room)
    return pointers, places[:size].copy(), columns[:size].copy(), rests[:size].copy()
