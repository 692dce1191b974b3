"""The distinct features behind some moments, and each moment as a linear map of them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mcot_cvx.errors import ModelError
from mcot_cvx.lowering import blocks
from mcot_cvx.lowering.operators import Operator
from mcot_cvx.lowering.terms import Term, terms_of
from mcot_cvx.model import moments as nodes
from mcot_cvx.model.data import Array
from mcot_cvx.model.evaluation import evaluate
from mcot_cvx.model.labels import arrange, member_text, shape_of, size_of
from mcot_cvx.model.moment_values import means_in
from mcot_cvx.model.table import Table
from mcot_cvx.model.tree import children_first, fold

# For each kind of term: its block, and whether all terms of the kind share one.
_BLOCKS: dict[str, tuple[Callable[[list[Term]], blocks.Block], bool]] = {
    "choice": (blocks.ChoiceBlock, True),
    "product": (blocks.ProductBlock, True),
    "general": (blocks.GeneralBlock, True),
    "one-hot": (blocks.OneHotBlock, False),
    "window": (blocks.WindowBlock, False),
}


class _Form(NamedTuple):
    """Each member of a family as sum(weights * features[columns]). Both are shaped (*indexes, entries)."""

    columns: Array
    weights: Array

    def map(self, function: Any) -> "_Form":
        return _Form(function(self.columns), function(self.weights))


class Features:
    """Numbers the features of the given moments. Equal terms share their features, wherever they appear.

    Parameters
    ----------
    moments
        By the words that name them in an error, such as "constraint 'cap'".
    """

    def __init__(self, moments: Mapping[str, Sequence[nodes.Moment]]) -> None:
        self._terms: dict[Any, list[Term]] = {}
        self._owners: dict[Any, tuple[str, nodes.Mean]] = {}
        by_kind: dict[str, list[Term]] = {kind: [] for kind in _BLOCKS}
        for title, sides in moments.items():
            for mean in means_in(*sides):
                if mean.key not in self._terms:
                    self._terms[mean.key] = terms_of(mean)
                for term in self._terms[mean.key]:
                    if term.key not in self._owners:
                        self._owners[term.key] = title, mean
                        by_kind[term.kind].append(term)
        self.blocks: list[blocks.Block] = []
        for kind, (make, is_merged) in _BLOCKS.items():
            groups = [by_kind[kind]] if is_merged else [[term] for term in by_kind[kind]]
            self.blocks += [make(terms) for terms in groups if terms]
        self.size = 0
        self._numbers: dict[Any, Array] = {}
        for block in self.blocks:
            for term in block.terms:
                self._numbers[term.key] = self.size + block.numbering(term)
                self.size += size_of(term.indexes)

    def __reduce__(self) -> Any:
        return children_first(self, [mean.expression for _, mean in self._owners.values()])

    def build(self, site: blocks.Site) -> tuple[list[Operator], Array]:
        """A chunk's operators, and its share of the constant part of the feature means."""
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                built = [block.build(site) for block in self.blocks]
        except blocks.NotFinite as fault:
            title, mean = self._owners[fault.term.key]
            values = site.values.on_cells(mean.expression, site.cells)
            advice = "A feature must be finite on every allowed cell: mend the data, or forbid the cell with allowed=."
            if not np.isfinite(values).all():
                site.values.refuse(f"In {title},", mean.expression, site.cells, values, ~np.isfinite(values), advice)
            culprit = f"its group `{mean.by}` or a factor" if mean.by is not None else "a factor"
            raise ModelError(
                f"In {title}, {culprit} of `{mean.expression}` is missing or overflows. {advice}"
            ) from None
        return [operator for operator, _ in built], np.concatenate([np.zeros(0), *(offset for _, offset in built)])

    def covers(self, moment: nodes.Moment) -> bool:
        return all(mean.key in self._terms for mean in means_in(moment))

    def linear_map(self, moments: Sequence[nodes.Moment], source: Table) -> Any:
        """The sparse matrix from feature means to the moments' members, stacked, less their constant terms."""
        means: dict[int, _Form] = {}

        def rule(node: Any, *operands: _Form) -> _Form:
            if isinstance(node, nodes.Mean):
                if id(node) not in means:
                    means[id(node)] = self._mean_form(node, source)
                return means[id(node)]
            return self._compact(_combine(node, operands))

        return self._matrix([fold(moment, rule) for moment in moments])

    def _matrix(self, forms: Sequence[_Form]) -> Any:
        counts = [np.full(np.prod(form.columns.shape[:-1], dtype=int), form.columns.shape[-1]) for form in forms]
        pointers = np.cumsum(np.concatenate([[0], *counts]))
        weights = np.concatenate([np.zeros(0), *(form.weights.ravel() for form in forms)])
        columns = np.concatenate([np.zeros(0, dtype=int), *(form.columns.ravel() for form in forms)])
        matrix = sparse.csr_array((weights, columns, pointers), shape=(len(pointers) - 1, self.size))
        matrix.sum_duplicates()
        return matrix

    def _compact(self, form: _Form) -> _Form:
        """Merge repeated columns once there are more entries than features."""
        if form.columns.shape[-1] <= 2 * self.size:
            return form
        weights = self._matrix([form]).toarray().reshape(*form.columns.shape[:-1], self.size)
        return _Form(np.broadcast_to(np.arange(self.size), weights.shape), weights)

    def _mean_form(self, mean: nodes.Mean, source: Table) -> _Form:
        shape, scale = shape_of(mean.indexes), _scale(mean, source)
        columns, weights = [], []
        for term in self._terms[mean.key]:
            coefficient = arrange(evaluate(term.coefficient)[..., 0, 0], term.coefficient.indexes, mean.indexes)
            columns.append(np.broadcast_to(arrange(self._numbers[term.key], term.indexes, mean.indexes), shape))
            weights.append(np.broadcast_to(coefficient * scale, shape))
        return _Form(np.stack(columns, axis=-1), np.stack(weights, axis=-1))


def _scale(mean: nodes.Mean, source: Table) -> Any:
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


def _combine(node: Any, operands: Sequence[_Form]) -> _Form:
    shape = shape_of(node.indexes)
    if isinstance(node, nodes.Known):
        return _Form(np.zeros((*shape, 0), dtype=int), np.zeros((*shape, 0)))
    if isinstance(node, nodes.Selected):
        return operands[0].map(lambda part: np.take(part, node.positions, axis=node.axis))
    if isinstance(node, nodes.Summed):
        return operands[0].map(
            lambda part: np.moveaxis(part, node.axis, -1).reshape(*shape, part.shape[-1] * part.shape[node.axis])
        )
    if isinstance(node, nodes.Difference):
        later, earlier = (operands[0].map(lambda part, end=end: np.delete(part, end, node.axis)) for end in (0, -1))
        return _joined(later, _Form(earlier.columns, -earlier.weights))
    forms = [
        form.map(
            lambda part, have=child.indexes: np.broadcast_to(
                arrange(part, have, node.indexes), (*shape, part.shape[-1])
            )
        )
        for form, child in zip(operands, node.children, strict=True)
    ]
    if isinstance(node, nodes.Scaled):
        factor = arrange(node.factor, node.factor_indexes, node.indexes)
        return _Form(forms[0].columns, forms[0].weights * factor[..., None])
    return _joined(*forms)


def _joined(first: _Form, second: _Form) -> _Form:
    return _Form(*(np.concatenate(pair, axis=-1) for pair in zip(first, second, strict=True)))
