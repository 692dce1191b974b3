"""Finding structure: an expression as a sum of products, and what kind of operator each product needs.

With `x` a row, `y` a choice and `k` a member of the family, the kinds are

    choice    g_k(y)
    product   f_k(x) g_k(y)
    one-hot   h(x, y) [code(x, y) == k]
    window    h(x, y) [start(x, y) <= t_k < stop(x, y)]
    general   h_k(x, y)

Only the last needs a number for each cell and member.
"""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from mcot_cvx.model import expressions as nodes
from mcot_cvx.model.data import Array
from mcot_cvx.model.evaluation import evaluate
from mcot_cvx.model.expressions import Expr, Index, as_expression
from mcot_cvx.model.labels import join_indexes, size_of
from mcot_cvx.model.moments import Mean
from mcot_cvx.model.operations import ufunc_node
from mcot_cvx.spaces.table.lowering.values import is_mixed

# An expression that multiplies out to more than this is left whole: the operators would cost more than they save.
_MOST_TERMS = 8
_MOST_FACTORS = 32

# For each comparison: whether the left side is the smaller one, and whether it is strict.
ORDERS: dict[np.ufunc, tuple[bool, bool]] = {
    np.less: (True, True),
    np.less_equal: (True, False),
    np.greater: (False, True),
    np.greater_equal: (False, False),
}

_ONE = as_expression(1.0)

Key: TypeAlias = tuple[bytes, ...]


@dataclass(frozen=True, eq=False)
class Selector:
    """The factor `value == index`: one member of the family is 1."""

    value: Expr
    labels: Index | nodes.Constant  # the index, or its labels as the comparison reads them

    @property
    def index(self) -> Index:
        return self.labels.indexes[0]

    @property
    def is_by_row(self) -> bool:
        return self.value.source is not None and self.value.choice is None

    def positions(self, values: Array) -> Array:
        """Where each value stands in the index, or -1."""
        if self.labels.is_label or self.value.is_label:
            codes, distinct = pd.factorize(values)
            return np.array([*(self._by_label.get(label, -1) for label in distinct), -1], dtype=np.int32)[codes]
        rising, order, is_consecutive = self._sorted
        if is_consecutive:
            places = np.fmin(np.fmax(values - rising[0], 0), len(rising) - 1).astype(np.intp)
        else:
            places = np.minimum(np.searchsorted(rising, values), len(rising) - 1)
        return np.where(rising[places] == values, order[places], np.int32(-1))

    @cached_property
    def _by_label(self) -> dict[object, int]:
        return {label: position for position, label in enumerate(self.labels.values)}

    @cached_property
    def _sorted(self) -> tuple[Array, Array, bool]:
        """The labels in rising order, their positions, and whether they are consecutive integers."""
        order = self.labels.values.argsort().astype(np.int32)
        rising = self.labels.values[order]
        first = float(rising[0])
        is_consecutive = first.is_integer() and not np.count_nonzero(rising - first != np.arange(len(rising)))
        return rising, order, is_consecutive


@dataclass(frozen=True, eq=False)
class FeatureTerm:
    """coefficient × selectors × window × the other factors. Its features run over `indexes`, in that order."""

    coefficient: Expr  # reads no column, so it joins the linear map
    selectors: tuple[Selector, ...]  # those that read only the source come first
    window: nodes.Window | None
    factors: tuple[Expr, ...]
    kind: Literal["choice", "product", "one-hot", "window", "general"]
    running: Index | None = None  # the features are the term's running sums along this index

    @cached_property
    def height(self) -> Expr:
        return product(self.factors)

    @cached_property
    def indexes(self) -> tuple[Index, ...]:
        along = () if self.window is None else self.window.indexes
        return join_indexes([[s.index for s in self.selectors], along, *(f.indexes for f in self.factors)])

    @property
    def row_selectors(self) -> tuple[Selector, ...]:
        return tuple(selector for selector in self.selectors if selector.is_by_row)

    @property
    def groups(self) -> int:
        """How many groups of rows have their own features."""
        return size_of([selector.index for selector in self.row_selectors])

    @property
    def grouping(self) -> bytes:
        """Equal for terms with the same groups, and empty for a term with none."""
        return b"".join(selector.value.key + selector.labels.key for selector in self.row_selectors)

    @cached_property
    def key(self) -> Key:
        """Equal for terms with the same features."""
        return self._key(self.selectors)

    @property
    def ungrouped_key(self) -> Key:
        return self._key(self.selectors[len(self.row_selectors) :])

    def _key(self, selectors: tuple[Selector, ...]) -> Key:
        parts = [part for selector in selectors for part in (selector.value, selector.labels)]
        window = () if self.window is None else (self.window,)
        running = b"" if self.running is None else self.running.key
        return (bytes([len(parts)]) + running, *(part.key for part in (*parts, *window, *self.factors)))


class Threshold(NamedTuple):
    """With `d = sign * (value - grid)`: the hinge `max(d, 0)`, or the step `d > 0` or, unless strict, `d >= 0`."""

    value: Expr
    grid: Expr
    sign: float
    is_hinge: bool
    is_strict: bool


def as_threshold(term: FeatureTerm) -> Threshold | None:
    """The term as one number of the choice set against each of a list of thresholds, if it is that."""
    if term.selectors or len(term.factors) != 1:
        return None
    node = term.factors[0]
    if not isinstance(node, nodes.Ufunc) or any(child.is_label for child in node.children):
        return None
    if node.function in ORDERS:
        is_below, is_strict = ORDERS[node.function]
        larger, smaller = node.children[::-1] if is_below else node.children
        return _threshold_between(larger, smaller, is_hinge=False, is_strict=is_strict)
    others = [child for child in node.children if not _is_zero(child)]
    if node.function is not np.maximum or len(others) != 1:
        return None
    if isinstance(others[0], nodes.Ufunc) and others[0].function is np.subtract:
        larger, smaller = others[0].children
        return _threshold_between(larger, smaller, is_hinge=True, is_strict=True)
    return None


def _threshold_between(larger: Expr, smaller: Expr, is_hinge: bool, is_strict: bool) -> Threshold | None:
    for value, grid, sign in ((larger, smaller, 1.0), (smaller, larger, -1.0)):
        if not value.indexes and grid.choice is None and len(grid.indexes) == 1 and np.isfinite(evaluate(grid)).all():
            return Threshold(value, grid, sign, is_hinge, is_strict)
    return None


def _is_zero(node: Expr) -> bool:
    return isinstance(node, nodes.Constant) and not node.indexes and bool(node.values == 0)


def product(factors: Sequence[Expr]) -> Expr:
    return reduce(operator.mul, factors) if factors else _ONE


def terms_of(mean: Mean, is_cellwise: bool = False) -> list[FeatureTerm]:
    """Terms whose sum is the mean's expression, times the indicator of its group if it has groups.

    With `is_cellwise`, a term that reads only the choice is classed as if it read the source too.
    """
    grouping = [] if mean.by is None else [mean.by.indicator]
    terms = [_classify(grouping + factors, is_cellwise) for factors in _expand(mean.expression)]
    is_dense = all(term.kind == "one-hot" and len(term.selectors) == len(grouping) for term in terms)
    is_dense = is_dense and any(size_of(term.indexes) == size_of(mean.indexes) for term in terms)
    if len(terms) > 1 and (is_dense or any(term.kind == "general" and term.indexes for term in terms)):
        return [_classify([*grouping, mean.expression])]  # splitting would gain nothing
    return terms


def _expand(expression: Expr) -> list[list[Expr]]:
    """Multiply out sums that range over an index. Gives up, harmlessly, on a long expansion."""
    done: list[list[Expr]] = []
    work: list[tuple[list[Expr], list[Expr]]] = [([], [expression])]
    while work:
        factors, pending = work.pop()
        while pending:
            if len(done) + len(work) >= _MOST_TERMS or len(factors) + len(pending) > _MOST_FACTORS:
                return [[expression]]
            node = pending.pop()
            function = node.function if isinstance(node, nodes.Ufunc) else None
            if node.source is None and node.choice is None:
                factors.append(node)
            elif function is np.multiply or (function is np.logical_and and all(map(_is_indicator, node.children))):
                pending.extend(reversed(node.children))
            elif function is np.divide and not isinstance(node.children[0], nodes.Constant):
                pending.append(node.children[0])
                factors.append(1 / node.children[1])
            elif function is np.negative:
                pending.extend([as_expression(-1.0), node.children[0]])
            elif function in (np.add, np.subtract) and is_mixed(node) and node.indexes:
                second = node.children[1] if function is np.add else -node.children[1]
                work.append((list(factors), [*pending, second]))
                pending.append(node.children[0])
            else:
                factors.append(node)
        done.append(factors)
    return done


def _is_indicator(node: Expr) -> bool:
    return node.is_finite and node.value_type.dtype == bool


def _classify(factors: list[Expr], is_cellwise: bool = False) -> FeatureTerm:
    """Sort the factors of one product into the parts of a term."""
    constants = [factor for factor in factors if _is_finite_constant(factor)]
    factors = [factor for factor in factors if not any(factor is constant for constant in constants)]
    factors = _with_comparisons_as_window(factors)
    reads_source = is_cellwise or any(factor.source is not None for factor in factors)
    uses = [index.name for factor in factors for index in factor.indexes]
    selectors = []
    windows = []
    rest = []
    for factor in factors:
        has_own_index = len(factor.indexes) == 1 and uses.count(factor.indexes[0].name) == 1
        selector = _as_selector(factor) if has_own_index else None
        if selector is not None:
            selectors.append(selector)
        elif has_own_index and isinstance(factor, nodes.Window) and not any(e.indexes for e in factor.children[1:]):
            windows.append(factor)
        else:
            rest.append(factor)
    selectors.sort(key=lambda selector: not selector.is_by_row)
    term = partial(FeatureTerm, product(constants), tuple(selectors))
    if reads_source and len(windows) == 1 and not any(factor.indexes for factor in rest):
        return term(windows[0], tuple(rest), "window")
    others = (*windows, *rest)
    if not reads_source:
        return term(None, others, "choice")
    if selectors:
        return term(None, others, "one-hot")
    return term(None, others, "general" if any(map(is_mixed, others)) else "product")


class _Edge(NamedTuple):
    """The factor `value <= along` if it is a start, and otherwise `along < value`."""

    along: Expr
    value: Expr
    is_start: bool


def _with_comparisons_as_window(factors: list[Expr]) -> list[Expr]:
    """Bounds on one index, such as `(y.start <= t) & (t < y.start + x.need)`, are a window that allows no rounding."""
    edges = [_as_edge(factor) for factor in factors]
    found = [edge for edge in edges if edge is not None]
    if not any(is_mixed(edge.value) for edge in found) or len({edge.along.key for edge in found}) > 1:
        return factors
    along = found[0].along
    grid = evaluate(along)
    if not np.isfinite(grid).all():
        return factors
    starts = [edge.value for edge in found if edge.is_start] or [as_expression(float(grid.min()))]
    stops = [edge.value for edge in found if not edge.is_start] or [as_expression(np.nextafter(grid.max(), np.inf))]
    start = reduce(partial(nodes.elementwise, np.maximum), starts)
    stop = reduce(partial(nodes.elementwise, np.minimum), stops)
    others = [factor for factor, edge in zip(factors, edges, strict=True) if edge is None]
    return [*others, nodes.Window(along, start, stop, 0.0)]


def _as_edge(factor: Expr) -> _Edge | None:
    if not (isinstance(factor, nodes.Ufunc) and factor.function in ORDERS and len(factor.indexes) == 1):
        return None
    if any(child.is_label or child.value_type.is_long or not child.is_finite for child in factor.children):
        return None
    is_below, is_strict = ORDERS[factor.function]
    smaller, larger = factor.children if is_below else factor.children[::-1]
    for along, value, is_start in ((larger, smaller, True), (smaller, larger, False)):
        if along.source is None and along.choice is None and not value.indexes:
            if is_strict == is_start:  # between floats, `a < b` is `nextafter(a) <= b`
                value = ufunc_node(np.nextafter, [value, as_expression(np.inf)])
            return _Edge(along, value, is_start)
    return None


def _is_finite_constant(factor: Expr) -> bool:
    return factor.source is None and factor.choice is None and bool(np.isfinite(evaluate(factor)).all())


def _as_selector(factor: Expr) -> Selector | None:
    if isinstance(factor, nodes.Ufunc) and factor.function is np.equal:
        for value, labels in (factor.children, factor.children[::-1]):
            if isinstance(labels, Index | nodes.Constant) and not value.indexes and _are_distinct(labels):
                return Selector(value, labels)
    return None


def _are_distinct(labels: Index | nodes.Constant) -> bool:
    if isinstance(labels, Index) and not labels.value_type.is_long:
        return True
    return labels.is_finite and len(pd.unique(labels.values)) == len(labels.values)
