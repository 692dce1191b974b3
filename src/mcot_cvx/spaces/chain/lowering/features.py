"""The features of moments of a path, as a sparse matrix over the nodes (step, state)."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from mcot_cvx.errors import ModelError
from mcot_cvx.lowering.features import Features, Form, scale_of
from mcot_cvx.model.data import Array
from mcot_cvx.model.labels import member_text, shape_of, size_of
from mcot_cvx.model.moment_values import means_in
from mcot_cvx.model.moments import Mean, Moment
from mcot_cvx.model.table import Table
from mcot_cvx.model.tree import children_first, walk
from mcot_cvx.spaces.chain.lowering.groups import Reading
from mcot_cvx.spaces.chain.model.steps import Piece, entries, summands


class ChainFeatures(Features):
    """One feature for each member of each distinct mean. A path's value is the sum over its nodes."""

    def __init__(self, moments: Mapping[str, Sequence[Moment]]) -> None:
        self.size = 0
        self._owners: dict[Any, tuple[str, Mean]] = {}
        self._numbers: dict[Any, Array] = {}
        self._pieces: dict[Any, list[Piece]] = {}
        for title, sides in moments.items():
            for mean in means_in(*sides):
                if mean.key not in self._owners:
                    self._owners[mean.key], self._pieces[mean.key] = (title, mean), summands(mean.expression, title)
                    self._numbers[mean.key] = self.size + np.arange(size_of(mean.indexes))
                    self.size += size_of(mean.indexes)
        means = [mean for _, mean in self._owners.values()]
        self.reading = Reading(part for mean in means for part in (mean.expression, mean.by))
        self.terms = sum(terms_in(self._pieces[mean.key], mean.expression.indexes) for mean in means)

    def __reduce__(self) -> Any:
        pieces = [piece.expression for group in self._pieces.values() for piece in group]
        return children_first(self, [*(mean.expression for _, mean in self._owners.values()), *pieces])

    def covers(self, moment: Moment) -> bool:
        return all(mean.key in self._owners for mean in means_in(moment))

    def form_of(self, mean: Mean, source: Table) -> Form:
        columns = self._numbers[mean.key].reshape(shape_of(mean.indexes))
        return Form(columns[..., None], np.broadcast_to(scale_of(mean, source), columns.shape)[..., None])

    def on_nodes(self, rows: Table, chain: Table, is_used: Array, weights: Array) -> tuple[Any, Array]:
        """The centred features as (rows, steps, states) × features, and the mean of what centring took off.

        `is_used` marks the nodes that each row can visit. A term that keeps one sign over those counts from its
        value nearest to zero, so an offset costs no digits and a sparse feature stays sparse.
        """
        count, horizon, states = is_used.shape
        offset = np.zeros(self.size)
        data, nodes, columns = [np.zeros(0)], [np.zeros(0, dtype=np.int64)], [np.zeros(0, dtype=np.int64)]
        for key, (title, mean) in self._owners.items():
            indexes = mean.expression.indexes
            first = self._numbers[key][0] + _group_numbers(mean, rows) * size_of(indexes)
            for members, steps, values in entries(self._pieces[key], indexes, rows, chain):
                if not (is_needed := values.any(axis=(1, 2))).all():
                    members, steps, values = members[is_needed], steps[is_needed], values[is_needed]
                used = np.moveaxis(is_used, 1, 0)[steps]
                lowest = np.where(used, values, np.inf).min(axis=2)
                highest = np.where(used, values, -np.inf).max(axis=2)
                if not (np.isfinite(lowest) & np.isfinite(highest)).all():
                    term, row, state = np.argwhere(used & ~np.isfinite(values))[0]
                    raise ModelError(
                        f"In {title}, `{mean.expression}` is {np.broadcast_to(values, used.shape)[term, row, state]}"
                        f"{member_text(indexes, members[term])} for {rows.describe(row)} in {chain.describe(state)}"
                        f"{member_text(chain.axes, steps[term])}. A feature must be finite on every allowed path: "
                        "mend the data, or forbid the state with allowed=."
                    )
                base, numbers = np.clip(0, lowest, highest), members[:, None] + first
                offset += np.bincount(numbers.ravel(), (base * weights).ravel(), self.size)
                rest = values - base[..., None]
                term, row, state = np.nonzero(used & (rest != 0))
                data.append(rest[term, row, state])
                nodes.append((row * horizon + steps[term]) * states + state)
                columns.append(numbers[term, row])
        places = (np.concatenate(nodes), np.concatenate(columns))
        matrix = sparse.csr_array((np.concatenate(data), places), shape=(count * horizon * states, self.size))
        matrix.eliminate_zeros()
        return matrix, offset


def terms_in(pieces: Sequence[Piece], indexes: Sequence[Any]) -> int:
    """About how many numbers per row and state it takes to evaluate the pieces."""
    below = walk(*(piece.expression for piece in pieces))
    widest = max(size_of(node.indexes) for node in below)
    return max(widest, sum(size_of((*indexes, *piece.inner)) for piece in pieces))


def _group_numbers(mean: Mean, rows: Table) -> Array:
    if mean.by is None:
        return np.zeros(len(rows), dtype=np.int64)
    numbers = mean.indexes[0].labels.get_indexer(rows.raw(mean.by.name))
    if (numbers < 0).any():
        raise ModelError(f"`{mean}` has no group for {rows.describe(int(numbers.argmin()))}.")
    return numbers
