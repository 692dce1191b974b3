"""The distinct features behind some moments, and each moment as a linear map of them.

The map is found from the top of a moment's tree down. Each node receives `MapEntries`, which say how much of each of
its members every row of the map takes, and hands them on to its children. So only what the result needs is ever
written out: the last member of a running sum costs one line, not a triangle.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mcot_cvx.config import require_memory
from mcot_cvx.errors import ModelError
from mcot_cvx.model import moments as nodes
from mcot_cvx.model.data import Array
from mcot_cvx.model.labels import Axis, arrange, member_text, shape_of, size_of
from mcot_cvx.model.moment_values import linear_value
from mcot_cvx.model.table import Table
from mcot_cvx.model.tree import walk

_ENTRY_BYTES = 64  # a row, a column and a weight, in the few copies made on the way to the sparse matrix
_FEW_ENTRIES = 100_000  # which any memory limit leaves room for


class Form(NamedTuple):
    """Each member of a family as sum(weights * features[columns]). Both are shaped (*indexes, entries)."""

    columns: Array
    weights: Array


class MapEntries(NamedTuple):
    """Row `rows[i]` of the map takes `weights[i]` of member `members[i]` of a node, counted flat. Repeats add up."""

    rows: Array
    members: Array
    weights: Array

    def take(self, which: Array) -> "MapEntries":
        return MapEntries(self.rows[which], self.members[which], self.weights[which])

    def matrix(self, height: int, width: int) -> sparse.csr_array:
        places = self.rows * np.int64(width) + self.members
        if len(places) <= _FEW_ENTRIES:
            order = places.argsort(kind="stable")
            places = places[order]
            if not np.count_nonzero(places[1:] == places[:-1]):  # with no repeats to add up, this is the CSR form
                starts = self.rows[order].searchsorted(np.arange(height + 1))
                return sparse.csr_array((self.weights[order], self.members[order], starts), shape=(height, width))
        return sparse.csr_array((self.weights, (self.rows, self.members)), shape=(height, width))


class Features(ABC):
    """Numbers the distinct features of some moments, which are given by the words that name them in an error."""

    size: int
    # Groups of rows × the features that only that group's rows have. The others have the lowest numbers.
    members: Array = np.zeros((0, 0), dtype=int)

    @abstractmethod
    def covers(self, moment: nodes.Moment) -> bool:
        """Whether the moment is a linear map of these features."""

    @abstractmethod
    def form_of(self, mean: nodes.Mean, source: Table) -> Form: ...

    def linear_map(self, moments: Sequence[nodes.Moment], source: Table) -> sparse.csr_array:
        """The sparse matrix from feature means to the moments' members, stacked, less their constant terms."""
        waiting: dict[int, list[MapEntries]] = {}
        height = 0
        for moment in moments:
            nodes.require_affine(moment)
            members = np.arange(size_of(moment.indexes))
            waiting.setdefault(id(moment), []).append(MapEntries(height + members, members, np.ones(len(members))))
            height += len(members)
        found = []
        for node in reversed(walk(*moments)):  # parents first
            if isinstance(node, nodes.Known):
                continue
            terms = _joined(waiting.pop(id(node)))
            if isinstance(node, nodes.Mean):
                found.append(_of_features(node, terms, self.form_of(node, source)))
                continue
            for child, handed in _handed_down(node, terms):
                waiting.setdefault(id(child), []).append(handed)
        return _joined(found).matrix(height, self.size)

    def values(self, moment: nodes.Moment, source: Table, means: Array) -> Array:
        """`linear_map([moment]) @ means`, without the matrix."""

        def value(mean: nodes.Mean) -> Array:
            form = self.form_of(mean, source)
            return np.asarray((form.weights * means[form.columns]).sum(axis=-1))

        return linear_value(moment, value).ravel()


def slopes_of(moments: Sequence[nodes.Moment], weights: Array) -> dict[int, Array]:
    """The derivative of `Σ_k weights[k] · moments[k]` in the members of each mean, flat, by the mean's `id`.

    It is one row of the map, so a running sum need not be written out.
    """
    slopes: dict[int, Array] = {}
    for moment, own in zip(moments, weights, strict=True):
        nodes.require_affine(moment)
        slopes[id(moment)] = slopes.get(id(moment), 0) + np.ravel(own)
    for node in reversed(walk(*moments)):  # parents first
        if not node.children:
            continue
        own = slopes.pop(id(node))
        members = np.arange(len(own))
        if isinstance(node, nodes.Cumulative):
            backwards = np.flip(own.reshape(shape_of(node.indexes)), node.axis)
            sums = np.flip(backwards.cumsum(node.axis), node.axis).ravel()
            handed = [(node.children[0], MapEntries(0 * members, members, sums))]
        else:
            handed = list(_handed_down(node, MapEntries(0 * members, members, own)))
        for child, terms in handed:
            more = np.bincount(terms.members, terms.weights, size_of(child.indexes)).astype(float, copy=False)
            slopes[id(child)] = slopes.get(id(child), 0) + more
    return slopes


def scale_of(mean: nodes.Mean, source: Table) -> float | Array:
    """What turns a mean over the whole population into this moment."""
    if mean.is_total:
        return source.total_weight
    if mean.by is None:
        return 1.0
    weights = source.group_weights(mean.by.numbers, len(mean.by.index))
    if not weights.all():
        raise ModelError(
            f"`{mean}` has no value{member_text(mean.indexes[:1], int(weights.argmin()))}: that group has no weight."
        )
    return arrange(source.total_weight / weights, mean.indexes[:1], mean.indexes)


def _joined(parts: Sequence[MapEntries]) -> MapEntries:
    if len(parts) == 1:
        return parts[0]
    nothing = MapEntries(np.zeros(0, dtype=int), np.zeros(0, dtype=int), np.zeros(0))
    terms = MapEntries(*map(np.concatenate, zip(nothing, *parts, strict=True)))
    return _merged(terms) if len(terms.rows) > _FEW_ENTRIES else terms


def _merged(terms: MapEntries) -> MapEntries:
    """With repeats added up."""
    return _terms_of(terms.matrix(terms.rows.max() + 1, terms.members.max() + 1))


def _terms_of(matrix: sparse.csr_array) -> MapEntries:
    entries = matrix.tocoo()
    return MapEntries(entries.row.astype(int), entries.col.astype(int), entries.data)


def _require_room(node: nodes.Moment, entries: int) -> None:
    if entries <= _FEW_ENTRIES:
        return
    way_out = "declare a sum that many members repeat as a moment of its own: total(f), not total(f, by=g).sum()"
    if isinstance(node, nodes.Cumulative):
        way_out = "bound fewer members of the running sum, or write it inside the moment, as in total(y.start <= t)"
    require_memory(_ENTRY_BYTES * entries, f"Writing out the {entries:,} terms of `{node}`", way_out)


def _with_room(node: nodes.Moment, terms: MapEntries, growth: int) -> MapEntries:
    """The same terms, of which each is about to become `growth` many."""
    if growth > 1 and len(terms.rows) * growth > _FEW_ENTRIES:
        terms = _merged(terms)
        _require_room(node, len(terms.rows) * growth)
    return terms


def _of_features(mean: nodes.Mean, terms: MapEntries, form: Form) -> MapEntries:
    entries = form.columns.shape[-1]
    terms = _with_room(mean, terms, entries)
    shape = (size_of(mean.indexes), entries)
    columns, weights = (part.reshape(shape)[terms.members] for part in form)
    return MapEntries(terms.rows.repeat(entries), columns.ravel(), (terms.weights[:, None] * weights).ravel())


def _handed_down(node: nodes.Moment, terms: MapEntries) -> Iterator[tuple[nodes.Moment, MapEntries]]:
    """Each child that depends on the plan, and the terms in its members."""
    if isinstance(node, nodes.Stacked):
        members, places = np.divmod(terms.members, len(node.children))
        ends = np.cumsum(np.bincount(places, minlength=len(node.children)))
        for child, own in zip(node.children, np.split(np.argsort(places, kind="stable"), ends[:-1]), strict=True):
            yield child, MapEntries(terms.rows[own], members[own], terms.weights[own])
    elif isinstance(node, nodes.Mapped):
        yield node.children[0], _through_matrix(node, terms)
    elif isinstance(node, nodes.Summed | nodes.Cumulative | nodes.Difference | nodes.Selected):
        yield node.children[0], _along_axis(node, terms)
    else:
        if isinstance(node, nodes.Scaled):
            factors = node.factor.ravel()[_broadcast_from(node.factor_indexes, node, terms.members)]
            terms = terms._replace(weights=terms.weights * factors).take(factors != 0)
        for child in node.children:
            if not isinstance(child, nodes.Known):
                yield child, terms._replace(members=_broadcast_from(child.indexes, node, terms.members))


def _broadcast_from(indexes: Sequence[Axis], node: nodes.Moment, members: Array) -> Array:
    """For some members of the node, the member of an operand with these indexes that each reads."""
    names = [index.name for index in node.indexes]
    if [index.name for index in indexes] == names:
        return members
    if not indexes:
        return np.zeros_like(members)
    places = dict(zip(names, np.unravel_index(members, shape_of(node.indexes)), strict=True))
    return np.asarray(np.ravel_multi_index([places[index.name] for index in indexes], shape_of(indexes)))


def _through_matrix(node: nodes.Mapped, terms: MapEntries) -> MapEntries:
    height = terms.rows.max(initial=0) + 1
    by_row = np.bincount(terms.rows, np.diff(node.matrix.indptr)[terms.members])
    _require_room(node, int(np.minimum(by_row, node.matrix.shape[1]).sum()))
    return _terms_of(terms.matrix(height, node.matrix.shape[0]) @ node.matrix)


def _along_axis(
    node: nodes.Summed | nodes.Cumulative | nodes.Difference | nodes.Selected, terms: MapEntries
) -> MapEntries:
    """Through an operation on one axis. A sum, running or whole, reads a run of members from the first on."""
    shape = shape_of(node.children[0].indexes)
    length = shape[node.axis]
    stride = math.prod(shape[node.axis + 1 :])
    if isinstance(node, nodes.Summed | nodes.Cumulative) and len(terms.rows) * length > _FEW_ENTRIES:
        terms = _merged(terms)
    own_length = len(node.indexes[node.axis]) if len(node.indexes) == len(shape) else 1
    before, places, after = np.unravel_index(terms.members, (math.prod(shape[: node.axis]), own_length, stride))
    if isinstance(node, nodes.Selected):
        return terms._replace(members=(before * length + np.ravel(node.positions)[places]) * stride + after)
    if isinstance(node, nodes.Difference):
        earlier = (before * length + places) * stride + after
        return _joined([terms._replace(members=earlier + stride), MapEntries(terms.rows, earlier, -terms.weights)])
    counts = places + 1 if isinstance(node, nodes.Cumulative) else np.full(len(places), length)
    _require_room(node, int(counts.sum()))
    starts = MapEntries(terms.rows, before * length * stride + after, terms.weights)
    runs = MapEntries(*(np.repeat(part, counts) for part in starts))
    steps = np.arange(len(runs.rows)) - np.repeat(np.cumsum(counts) - counts, counts)
    return runs._replace(members=runs.members + stride * steps)
