"""Expressions of a Process as `Terms`: each evaluated only over the steps, rows, states and actions that it reads."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mcot_cvx.model.data import Array
from mcot_cvx.model.evaluation import combine, leaf_values
from mcot_cvx.model.expressions import COMPARISONS, LOGICAL, ColumnLeaf, Expr, Index, Sum, Take, Ufunc
from mcot_cvx.model.labels import arrange, shape_of
from mcot_cvx.model.table import Table
from mcot_cvx.model.tree import fold
from mcot_cvx.spaces.process.model.table import ProcessTable
from mcot_cvx.spaces.stepwise.lowering.features import terms_in
from mcot_cvx.spaces.stepwise.model.steps import Piece, places_of

# What a term's values run along. The first four are rows of `Terms.by_pair`.
NOTHING, STATE, ACTION, PAIR, NEXT, OUTCOME = range(6)
_SUPPORTS: dict[frozenset[str], int] = {
    frozenset(): NOTHING,
    frozenset(["state"]): STATE,
    frozenset(["action"]): ACTION,
    frozenset(["state", "action"]): PAIR,
    frozenset(["next"]): NEXT,
}


class Terms(NamedTuple):
    """Terms in the order of their steps and then of their members.

    For group `g`, term `k` has its values from `offsets[k] + g * strides[k]`, one for each case of its support.
    """

    steps: Array  # the first term of each step, and then the number of terms
    members: Array
    offsets: Array
    strides: Array
    supports: Array
    values: Array
    by_pair: Array  # (4, pairs): a pair's case in each support that does not look ahead
    by_transition: Array  # each transition's outcome; empty unless a term needs it

    def changed(self, change: Callable[[Array], Array]) -> "Terms":
        return self._replace(values=np.asarray(change(self.values), dtype=float))

    def of_group(self, group: int) -> "Terms":
        """The same for a graph whose only group is this one."""
        return self._replace(offsets=self.offsets + group * self.strides)


class Evaluator:
    """Makes `Terms` for one Process."""

    def __init__(self, process: ProcessTable) -> None:
        self._process, pairs = process, np.arange(process.pairs)
        self._by_pair = np.array([0 * pairs, *np.divmod(pairs, len(process.actions)), pairs], dtype=np.uint32)

    def numbers(self, pieces: Sequence[Piece], indexes: Sequence[Index]) -> int:
        """About how many numbers it takes to evaluate the pieces for one row."""
        return sum(terms_in([piece], indexes) * len(self._cases(_support(piece))) for piece in pieces)

    def terms(
        self, parts: Iterable[tuple[Piece, Sequence[Index], int]], rows: Table, keeps_zeros: bool = False
    ) -> Terms:
        """Each part is a piece, the indexes whose members it adds to, and the number of the first of those."""
        listed = []
        for piece, indexes, first in parts:
            support, axes, (members, steps) = _support(piece), (*indexes, *piece.inner), places_of(piece, indexes)
            found = arrange(_evaluate(piece.expression, rows, self._cases(support)), piece.expression.indexes, axes)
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

    def on_actions(self, values: Array) -> Terms:
        """One value for each action, at every step."""
        own = np.broadcast_arrays(np.arange(len(self._process.over)), 0, 0, 0, ACTION)
        return self._packed([(np.array(own), values)])

    def joined(self, parts: Sequence[Terms]) -> Terms:
        if len(parts) == 1:
            return parts[0]
        steps = np.arange(len(self._process.over))
        return self._packed([(np.array([np.repeat(steps, np.diff(p.steps)), *p[1:5]]), p.values) for p in parts])

    def _packed(self, listed: list[tuple[Array, Array]]) -> Terms:
        """From tables with the lines step, member, offset, stride and support, each beside its own values."""
        table, values = np.zeros((5, 0), dtype=np.int64), [np.zeros(0)]
        for own, more in listed:
            own[2] += sum(map(len, values))
            table, values = np.hstack([table, own]), [*values, more]
        steps, members, offsets, strides, supports = np.ascontiguousarray(table[:, np.lexsort(table[1::-1])])
        pointers = np.searchsorted(steps, np.arange(len(self._process.over) + 1))
        outcomes = self._by_transition if (supports == OUTCOME).any() else np.zeros(0, dtype=np.uint32)
        return Terms(pointers, members, offsets, strides, supports, np.concatenate(values), self._by_pair, outcomes)

    def _cases(self, support: int) -> Table:
        if support in (PAIR, OUTCOME):
            return self._process.on_pairs if support == PAIR else self._process.outcomes[0]
        return self._on_states if support in (STATE, NEXT) else self._on_actions

    @cached_property
    def _on_states(self) -> Table:
        states = np.arange(len(self._process))
        return self._process.at(states, 0 * states, states)

    @cached_property
    def _on_actions(self) -> Table:
        actions = np.arange(len(self._process.actions))
        return self._process.at(0 * actions, actions)

    @cached_property
    def _by_transition(self) -> Array:
        return self._process.outcomes[1].astype(np.uint32)


def _support(piece: Piece) -> int:
    return _SUPPORTS.get(piece.reads, OUTCOME)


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
