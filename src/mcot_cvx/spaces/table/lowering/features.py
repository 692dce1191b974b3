"""The features of moments on a table, gathered into blocks by their structure."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from mcot_cvx.errors import ModelError
from mcot_cvx.lowering.features import Features, Form, scale_of
from mcot_cvx.model import moments as nodes
from mcot_cvx.model.data import Array
from mcot_cvx.model.evaluation import evaluate
from mcot_cvx.model.labels import arrange, shape_of, size_of
from mcot_cvx.model.moment_values import means_in
from mcot_cvx.model.table import Table
from mcot_cvx.model.tree import children_first
from mcot_cvx.spaces.table.lowering import blocks
from mcot_cvx.spaces.table.lowering.operators import Operator
from mcot_cvx.spaces.table.lowering.terms import Term, terms_of

# For each kind of term: its block, and whether all terms of the kind share one.
_BLOCKS: dict[str, tuple[Callable[[list[Term]], blocks.Block], bool]] = {
    "choice": (blocks.ChoiceBlock, True),
    "product": (blocks.ProductBlock, True),
    "general": (blocks.GeneralBlock, True),
    "one-hot": (blocks.OneHotBlock, False),
    "window": (blocks.WindowBlock, False),
}


class TableFeatures(Features):
    """Equal terms share their features, wherever they appear."""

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

    def form_of(self, mean: nodes.Mean, source: Table) -> Form:
        shape, scale = shape_of(mean.indexes), scale_of(mean, source)
        columns, weights = [], []
        for term in self._terms[mean.key]:
            coefficient = arrange(evaluate(term.coefficient)[..., 0, 0], term.coefficient.indexes, mean.indexes)
            columns.append(np.broadcast_to(arrange(self._numbers[term.key], term.indexes, mean.indexes), shape))
            weights.append(np.broadcast_to(coefficient * scale, shape))
        return Form(np.stack(columns, axis=-1), np.stack(weights, axis=-1))
