"""The features of moments on a table, gathered into blocks by their structure."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from scipy import sparse

from mcot_cvx.errors import ModelError
from mcot_cvx.lowering.features import Features, Form, scale_of
from mcot_cvx.lowering.scattered import Span, span_of
from mcot_cvx.model import moments as nodes
from mcot_cvx.model.data import Array, read_only_in
from mcot_cvx.model.evaluation import evaluate
from mcot_cvx.model.fusing import fused
from mcot_cvx.model.labels import arrange, shape_of, size_of
from mcot_cvx.model.moment_values import means_in
from mcot_cvx.model.table import Table
from mcot_cvx.model.tree import children_first, walk
from mcot_cvx.spaces.table.lowering.blocks import (
    BlockInput,
    FeatureBlock,
    GeneralBlock,
    NotFinite,
    OneHotBlock,
    WindowBlock,
    at_levels,
    members_by_level,
)
from mcot_cvx.spaces.table.lowering.choice_blocks import (
    MarginalBlock,
    MarginalsBlock,
    MatrixBlock,
    ProductBlock,
    ThresholdBlock,
)
from mcot_cvx.spaces.table.lowering.chunk import FeatureLayout
from mcot_cvx.spaces.table.lowering.families import with_families
from mcot_cvx.spaces.table.lowering.operators import GroupedOperator, Operator
from mcot_cvx.spaces.table.lowering.running import RunningBlock, RunningMean, with_running_means
from mcot_cvx.spaces.table.lowering.terms import FeatureTerm, Key, as_threshold, terms_of

_OWN_BLOCK = 32  # members from which a family of the choice repays an operator of its own
_MANY_CHOICES = 1000  # from which several marginals of any size repay one together

# For each kind of term: its block, and whether all terms of the kind share one.
_BLOCKS: dict[str, tuple[Callable[[list[FeatureTerm]], FeatureBlock], bool]] = {
    "choice": (MatrixBlock, True),
    "large choice": (MatrixBlock, False),
    "marginal": (MarginalBlock, False),
    "marginals": (MarginalsBlock, True),
    "threshold": (ThresholdBlock, False),
    "product": (ProductBlock, True),
    "general": (GeneralBlock, True),
    "one-hot": (OneHotBlock, False),
    "window": (WindowBlock, False),
    "running": (RunningBlock, False),
}


class TableFeatures(Features):
    """The distinct terms of a problem's moments, and the numbers of their features.

    Equal terms share their features, wherever they appear. A term that is also taken `by=` a column has no features
    of its own: it is the sum of its groups'.
    """

    def __init__(self, moments: Mapping[str, Sequence[nodes.Moment]]) -> None:
        """`moments` has the sides of each constraint or penalty, by its title."""
        self._terms: dict[object, list[FeatureTerm]] = {}  # by the key of a mean
        self._owners: dict[Key, tuple[str, nodes.Mean]] = {}  # where each term first appears
        moments = {title: [_restated(side) for side in sides] for title, sides in moments.items()}
        distinct = self._find_terms(moments)
        grouping = _largest_grouping(distinct)
        self._sums = self._find_sums([side for sides in moments.values() for side in sides], grouping)
        blocks = _blocks_of([term for term in distinct if term.key not in self._sums])
        self._grouped = [block for block in blocks if grouping and block.terms[0].grouping == grouping]
        self.blocks = [block for block in blocks if block not in self._grouped] + self._grouped
        self._number_features()

    def _find_terms(self, moments: Mapping[str, Sequence[nodes.Moment]]) -> list[FeatureTerm]:
        """Split each mean into terms, and list those that differ."""
        distinct = []
        for title, sides in moments.items():
            for mean in means_in(*sides):
                if mean.key not in self._terms:
                    self._terms[mean.key] = mean.terms if isinstance(mean, RunningMean) else terms_of(mean)
                for term in self._terms[mean.key]:
                    if term.key not in self._owners:
                        self._owners[term.key] = title, mean
                        distinct.append(term)
        return distinct

    def _number_features(self) -> None:
        self.size = 0
        self._numbers: dict[Key, Array] = {}
        for block in self.blocks:
            for term in block.terms:
                self._numbers[term.key] = self.size + block.numbering(term)
                self.size += size_of(term.indexes)
        if self._grouped:
            terms = [block.terms[0] for block in self._grouped]
            self.members = np.hstack([np.sort(self._numbers[term.key].reshape(term.groups, -1)) for term in terms])
        groups, width = self.members.shape
        self.layout = FeatureLayout(self.size, self.size - groups * width, groups, width, len(self._grouped))

    def __reduce__(self) -> tuple[object, ...]:
        return children_first(self, [mean.expression for _, mean in self._owners.values()])

    def _find_sums(self, sides: Sequence[nodes.Moment], grouping: bytes) -> dict[Key, FeatureTerm]:
        """For each term that is to be a sum over groups, the term whose groups those are."""
        grouped = [term for mean in means_in(*sides) if mean.by is not None for term in self._terms[mean.key]]
        sums = {t.ungrouped_key: t for t in grouped if t.grouping == grouping and len(t.row_selectors) == 1}
        for key in self._repeated(sides) if sums else ():
            sums.pop(key, None)
        return sums

    def _repeated(self, sides: Sequence[nodes.Moment]) -> set[Key]:
        """Terms that these moments may repeat along a further index, as in `E(f, by=g) <= E(f)`. A sum over groups
        would there be written out for each group.
        """
        repeated = set()
        for side in sides:
            widest = max(size_of(node.indexes) for node in walk(side))
            for mean in means_in(side):
                repeated |= {term.key for term in self._terms[mean.key] if size_of(term.indexes) < widest}
        return repeated

    def prepare(self, table: Table) -> None:
        """Do the work on the choices before the chunks, each of which would otherwise begin it."""
        with np.errstate(over="ignore", invalid="ignore"):
            for block in self.blocks:
                block.prepare(table)

    def group_numbers(self, rows: Table) -> Array:
        """Each row's line of `members`, or -1."""
        selectors = self._grouped[0].terms[0].row_selectors
        members, _, levels = members_by_level(selectors, rows, lambda value: evaluate(value, rows)[:, 0])
        return at_levels(members, levels)

    def build(self, chunk: BlockInput) -> tuple[list[Operator], list[Span], Array]:
        """A chunk's operators, the features that each covers, and its share of the constant part of their means."""
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                built = [block.build(chunk) for block in self.blocks]
        except NotFinite as fault:
            title, mean = self._owners[fault.term.key]
            values = chunk.values.on_cells(mean.expression, chunk.cells)
            advice = "A feature must be finite on every allowed cell: mend the data, or forbid the cell with allowed=."
            if not np.isfinite(values).all():
                chunk.values.refuse(f"In {title},", mean.expression, chunk.cells, values, ~np.isfinite(values), advice)
            culprit = f"its group `{mean.by}` or a factor" if mean.by is not None else "a factor"
            raise ModelError(
                f"In {title}, {culprit} of `{mean.expression}` is missing or overflows. {advice}"
            ) from None
        operators = [operator for operator, _ in built]
        spans = []
        first = 0
        for block, operator in zip(self.blocks, operators, strict=True):
            if isinstance(operator, GroupedOperator):
                firsts = first + operator.width * operator.groups.numbers.astype(np.int64)
                spans.append(span_of((firsts[:, None] + np.arange(operator.width)).reshape(-1)))
            else:
                spans.append(slice(first, first + block.size))
            first += block.size
        return operators, spans, np.concatenate([np.zeros((2, 0)), *(offset for _, offset in built)], axis=1)

    def linear_map(self, moments: Sequence[nodes.Moment], source: Table) -> sparse.csr_array:
        return super().linear_map([_restated(moment) for moment in moments], source)

    def values(self, moment: nodes.Moment, source: Table, means: Array) -> Array:
        return super().values(_restated(moment), source, means)

    def covers(self, moment: nodes.Moment) -> bool:
        moment = _restated(moment)
        is_known = all(mean.key in self._terms for mean in means_in(moment))
        return is_known and not (self._sums and self._repeated([moment]) & self._sums.keys())

    def form_of(self, mean: nodes.Mean, source: Table) -> Form:
        shape = shape_of(mean.indexes)
        scale = scale_of(mean, source)
        columns = []
        weights = []
        for term in self._terms[mean.key]:
            if term.key in self._sums:
                numbers = np.moveaxis(self._numbers[self._sums[term.key].key], 0, -1)
            else:
                numbers = self._numbers[term.key][..., None]
            coefficient = arrange(evaluate(term.coefficient)[..., 0, 0], term.coefficient.indexes, mean.indexes)
            entries = (*shape, numbers.shape[-1])
            columns.append(read_only_in(arrange(numbers, term.indexes, mean.indexes), entries))
            weights.append(read_only_in(np.asarray(coefficient * scale)[..., None], entries))
        return Form(np.concatenate(columns, axis=-1), np.concatenate(weights, axis=-1))


def _restated(moment: nodes.Moment) -> nodes.Moment:
    return with_running_means(with_families(fused(moment)))


def _largest_grouping(terms: Sequence[FeatureTerm]) -> bytes:
    """The grouping of the rows that has the most features. Its groups are the blocks of the covariance."""
    sizes = Counter[bytes]()
    for term in terms:
        if term.row_selectors:
            sizes[term.grouping] += size_of(term.indexes)
    return max(sizes, key=sizes.__getitem__, default=b"")


def _blocks_of(terms: Sequence[FeatureTerm]) -> list[FeatureBlock]:
    by_kind: dict[str, list[FeatureTerm]] = {kind: [] for kind in _BLOCKS}
    marginals = {term.key for term in terms if _is_long_marginal(term)}
    for term in terms:
        kind = "marginals" if len(marginals) > 1 and term.key in marginals else _kind_of(term)
        by_kind[kind].append(term)
    if len(by_kind["choice"]) == 1 and _is_marginal(by_kind["choice"][0]):  # it has nothing to share a matrix with
        by_kind["marginal"].append(by_kind["choice"].pop())
    blocks: list[FeatureBlock] = []
    for kind, (make, is_merged) in _BLOCKS.items():
        if not is_merged:
            blocks += [make([term]) for term in by_kind[kind]]
        elif by_kind[kind]:
            blocks.append(make(by_kind[kind]))
    return blocks


def _is_long_marginal(term: FeatureTerm) -> bool:
    """It goes by the declared table, so that a part of that table has the same features."""
    if term.kind != "choice" or term.running is not None or term.factors or not term.selectors:
        return False
    choice = term.selectors[0].value.choice
    return choice is not None and choice.has_rows and len(choice) >= _MANY_CHOICES


def _is_marginal(term: FeatureTerm) -> bool:
    """Of a term that reads only the choice."""
    return bool(term.selectors) and not term.factors


def _kind_of(term: FeatureTerm) -> str:
    if term.running is not None:
        return "running"
    if term.kind != "choice" or size_of(term.indexes) < _OWN_BLOCK:
        return term.kind
    if _is_marginal(term):
        return "marginal"
    return "large choice" if as_threshold(term) is None else "threshold"
