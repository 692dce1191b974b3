"""The features of moments of a Process, as sparse entries on the arcs."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mcot_cvx.config import require_memory
from mcot_cvx.model.data import Array
from mcot_cvx.model.labels import size_of
from mcot_cvx.model.table import Table
from mcot_cvx.spaces.process.lowering import kernels
from mcot_cvx.spaces.process.lowering.graph import Graph, Nature
from mcot_cvx.spaces.process.lowering.terms import Evaluator
from mcot_cvx.spaces.stepwise.lowering.features import StepwiseFeatures

_ENTRIES_AN_ARC = 2  # for which there is room at the first try
_BYTES_AN_ENTRY = 32  # an arc, a column and a value, and their copies


class Entries(NamedTuple):
    """An arcs × features matrix in coordinate form, layer by layer."""

    layers: Array  # the first entry of each layer, and then the number of entries
    arcs: Array
    columns: Array
    values: Array

    def scores(self, coefficients: Array, arcs: int) -> Array:
        return np.bincount(self.arcs, self.values * coefficients[self.columns], arcs).astype(float, copy=False)

    def means(self, flows: Array, size: int, change: Callable[[Array], Array] = np.asarray) -> Array:
        return np.bincount(self.columns, change(self.values) * flows[self.arcs], size)


def on_arcs(
    features: StepwiseFeatures,
    evaluator: Evaluator,
    graph: Graph,
    nature: Nature,
    heads: Table,
    weights: Array,
    place: Callable[[int], str],
) -> tuple[Entries, Array]:
    """The centred features and the `sums` of `kernels.centred`. `heads` has a row of each group.

    `place` words an arc in an error.
    """
    families = list(features.families.values())
    parts = [(piece, family.mean.expression.indexes, family.first) for family in families for piece in family.pieces]
    terms, firsts = evaluator.terms(parts, heads), np.array([family.first for family in families], dtype=np.int64)
    by_group = np.array([family.firsts(heads) - family.first for family in families], dtype=np.int64)
    shifts = np.searchsorted(firsts, terms.members, "right") - 1, by_group.reshape(-1, len(heads))
    room = _ENTRIES_AN_ARC * len(graph.pairs) * len(heads) // len(graph.blocks)
    while True:
        sums = np.zeros((4, features.size))
        entries = Entries(*kernels.centred(graph, nature, terms, shifts, weights, sums, room))
        if entries.layers[-1] <= room:
            break
        room = int(entries.layers[-1])
        require_memory(_BYTES_AN_ENTRY * room, f"Lowering {room:,} values of features")
    if not (is_finite := np.isfinite(entries.values)).all():
        entry = int(is_finite.argmin())
        family = families[int(np.searchsorted(firsts, entries.columns[entry], "right")) - 1]
        member = (int(entries.columns[entry]) - family.first) % size_of(family.mean.expression.indexes)
        raise family.not_finite(entries.values[entry], member, place(int(entries.arcs[entry])))
    return entries, sums
