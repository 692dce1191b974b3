"""The distinct features behind some moments, and each moment as a linear map of them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mcot_cvx.config import require_memory
from mcot_cvx.errors import ModelError
from mcot_cvx.model import moments as nodes
from mcot_cvx.model.data import Array
from mcot_cvx.model.labels import arrange, member_text, shape_of, size_of
from mcot_cvx.model.table import Table
from mcot_cvx.model.tree import fold

_ENTRY_BYTES = 64  # a column and a weight, in the few copies made on the way to the sparse matrix
_FEW_ENTRIES = 100_000  # which any memory limit leaves room for


class Form(NamedTuple):
    """Each member of a family as sum(weights * features[columns]). Both are shaped (*indexes, entries)."""

    columns: Array
    weights: Array

    def map(self, function: Callable[[Array], Array]) -> "Form":
        return Form(function(self.columns), function(self.weights))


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
        means: dict[int, Form] = {}

        def rule(node: nodes.Moment, *operands: Form) -> Form:
            if isinstance(node, nodes.Mean):
                if id(node) not in means:
                    means[id(node)] = self.form_of(node, source)
                return means[id(node)]
            return self._compact(_combine(node, operands))

        return self._matrix([fold(moment, rule) for moment in moments])

    def _matrix(self, forms: Sequence[Form]) -> sparse.csr_array:
        counts = [np.full(np.prod(form.columns.shape[:-1], dtype=int), form.columns.shape[-1]) for form in forms]
        pointers = np.cumsum(np.concatenate([[0], *counts]))
        weights = np.concatenate([np.zeros(0), *(form.weights.ravel() for form in forms)])
        columns = np.concatenate([np.zeros(0, dtype=int), *(form.columns.ravel() for form in forms)])
        matrix = sparse.csr_array((weights, columns, pointers), shape=(len(pointers) - 1, self.size))
        matrix.sum_duplicates()
        return matrix

    def _compact(self, form: Form) -> Form:
        """Merge repeated columns once there are more entries than features."""
        if form.columns.shape[-1] <= 2 * self.size:
            return form
        weights = self._matrix([form]).toarray().reshape(*form.columns.shape[:-1], self.size)
        return Form(np.broadcast_to(np.arange(self.size), weights.shape), weights)


def scale_of(mean: nodes.Mean, source: Table) -> float | Array:
    """What turns a mean over the whole population into this moment."""
    if mean.is_total:
        return source.total_weight
    if mean.by is None:
        return 1.0
    weights = source.group_weights(mean.by.name, mean.indexes[0].labels)
    if not weights.all():
        raise ModelError(
            f"`{mean}` has no value{member_text(mean.indexes[:1], int(weights.argmin()))}: that group has no weight."
        )
    return arrange(source.total_weight / weights, mean.indexes[:1], mean.indexes)


def _combine(node: nodes.Moment, operands: Sequence[Form]) -> Form:
    shape = shape_of(node.indexes)
    if isinstance(node, nodes.Known):
        return Form(np.zeros((*shape, 0), dtype=int), np.zeros((*shape, 0)))
    if isinstance(node, nodes.Selected):
        return operands[0].map(lambda part: np.take(part, node.positions, axis=node.axis))
    if isinstance(node, nodes.Summed):
        return operands[0].map(
            lambda part: np.moveaxis(part, node.axis, -1).reshape(*shape, part.shape[-1] * part.shape[node.axis])
        )
    if isinstance(node, nodes.Difference):
        later, earlier = (Form(*(np.delete(part, end, node.axis) for part in operands[0])) for end in (0, -1))
        return _joined(later, Form(earlier.columns, -earlier.weights))
    if (entries := size_of(node.indexes) * sum(form.columns.shape[-1] for form in operands)) > _FEW_ENTRIES:
        way_out = "declare a sum that many members repeat as a moment of its own: total(f), not total(f, by=g).sum()"
        require_memory(_ENTRY_BYTES * entries, f"Writing out the {entries:,} terms of `{node}`", way_out)
    forms = [
        Form(*(np.broadcast_to(arrange(part, child.indexes, node.indexes), (*shape, part.shape[-1])) for part in form))
        for form, child in zip(operands, node.children, strict=True)
    ]
    if isinstance(node, nodes.Scaled):
        factor = arrange(node.factor, node.factor_indexes, node.indexes)
        return Form(forms[0].columns, forms[0].weights * factor[..., None])
    return _joined(*forms)


def _joined(first: Form, second: Form) -> Form:
    return Form(*(np.concatenate(pair, axis=-1) for pair in zip(first, second, strict=True)))
