"""Long running sums as features of their own.

Written into the linear map, the running sums of `n` members are a triangle of `n² / 2` entries. But a running sum
commutes with the mean under the plan, and with all that treats the members along its index alike. So it moves down to
the leaves, where a `RunningOperator` takes it at O(n) a pass. That needs each term of the feature to be a window or an
indicator along the index, for all rows together. Any other running sum stays in the map.
"""

from collections.abc import Sequence
from dataclasses import replace

from mcot_cvx.model import moments as nodes
from mcot_cvx.model.data import Array
from mcot_cvx.model.expressions import Index
from mcot_cvx.model.labels import axis_of, size_of
from mcot_cvx.model.tree import fold, walk
from mcot_cvx.spaces.table.lowering.blocks import BlockInput, FeatureBlock, OneHotBlock, WindowBlock
from mcot_cvx.spaces.table.lowering.operators import Operator, RunningOperator
from mcot_cvx.spaces.table.lowering.terms import FeatureTerm, terms_of

_LARGE = 250_000  # members of a moment × the length of a sum in it. Less is written out in a few milliseconds.


class RunningMean(nodes.Mean):
    """`mean.cumsum(along)`."""

    terms: list[FeatureTerm]

    def __init__(self, mean: nodes.Mean, along: Index) -> None:
        super().__init__(mean.expression, mean.by, mean.is_total)
        terms = [replace(term, running=along) for term in terms_of(mean, is_cellwise=True)]
        self._set(terms=terms, indexes=mean.indexes, key=(mean.key[0] + along.key, mean.key[1]))

    @property
    def has_operator(self) -> bool:
        return all(map(_has_operator, self.terms))


def _has_operator(term: FeatureTerm) -> bool:
    assert term.running is not None
    is_plain = term.kind in ("window", "one-hot") and not term.row_selectors and not term.height.indexes
    return (
        is_plain
        and _ranges_over(term.indexes, term.running)
        and not _ranges_over(term.coefficient.indexes, term.running)
    )


def _ranges_over(indexes: Sequence[Index], along: Index) -> bool:
    return any(index.name == along.name for index in indexes)


class RunningBlock(FeatureBlock):
    def __init__(self, terms: Sequence[FeatureTerm]) -> None:
        super().__init__(terms)
        (term,) = terms
        assert term.running is not None
        self._inner = WindowBlock(terms) if term.kind == "window" else OneHotBlock(terms)
        self._numbers = self._inner.numbering(term)
        self._axis = axis_of(term.indexes, term.running)

    def numbers_per_row(self) -> int:
        return 0

    def build(self, chunk: BlockInput) -> tuple[Operator, Array]:
        inner, offset = self._inner.build(chunk)  # neither block centres its features, so the offset is zero
        return RunningOperator(chunk.cells, inner, self._numbers, self._axis), offset


def with_running_means(moment: nodes.Moment) -> nodes.Moment:
    """The same moment but for its constant term, with long running sums moved to the leaves where they can be."""
    sums = [node for node in walk(moment) if isinstance(node, nodes.Cumulative)]
    long = {id(node) for node in sums if size_of(moment.indexes) * len(node.indexes[node.axis]) > _LARGE}
    if not long:
        return moment

    def rule(node: nodes.Moment, *children: nodes.Moment) -> nodes.Moment:
        if isinstance(node, nodes.Cumulative) and id(node) in long:
            moved = _moved_down(children[0], node.indexes[node.axis])
            if moved is not None:
                return moved
        return node.with_children(children) if children else node

    return fold(moment, rule)


def _moved_down(moment: nodes.Moment, along: Index) -> nodes.Moment | None:
    def rule(node: nodes.Moment, *children: nodes.Moment | None) -> nodes.Moment | None:
        if isinstance(node, nodes.Mean):
            running = RunningMean(node, along)
            return running if running.has_operator and not isinstance(node, RunningMean) else None
        moved = [child for child in children if child is not None]
        if len(moved) < len(children):
            return None
        if all(new is old for new, old in zip(moved, node.children, strict=True)):
            return node  # a constant
        return node.with_children(moved) if _commutes(node, along) else None

    return fold(moment, rule)


def _commutes(node: nodes.Moment, along: Index) -> bool:
    if isinstance(node, nodes.Scaled):
        return not _ranges_over(node.factor_indexes, along)
    if isinstance(node, nodes.Summed | nodes.Cumulative | nodes.Difference | nodes.Selected):
        return node.children[0].indexes[node.axis].name != along.name
    if isinstance(node, nodes.Stacked):
        return node.indexes[-1].name != along.name
    return isinstance(node, nodes.Plus)
