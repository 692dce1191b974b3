"""Finding structure: an expression as a sum of products, and what kind of operator each product needs."""

from dataclasses import dataclass
from functools import reduce
from typing import Literal

import numpy as np

from mcot_cvx.model import expressions as nodes
from mcot_cvx.model.evaluation import evaluate
from mcot_cvx.model.expressions import Expr, Index, as_expression, join_indexes
from mcot_cvx.model.moments import Mean
from mcot_cvx.spaces.table.lowering.values import is_mixed

_MOST_TERMS = 8
_MOST_FACTORS = 32


@dataclass(frozen=True, eq=False)
class Selector:
    """The factor `value == index`: one member of the family is 1."""

    value: Expr
    index: Index


@dataclass(frozen=True, eq=False)
class Term:
    """coefficient × selectors × window × the other factors. Its features run over `indexes`, in that order."""

    coefficient: Expr  # reads no column, so it joins the linear map
    selectors: tuple[Selector, ...]
    window: nodes.Window | None
    factors: tuple[Expr, ...]
    kind: Literal["choice", "product", "one-hot", "window", "general"]

    @property
    def height(self) -> Expr:
        return product(self.factors)

    @property
    def indexes(self) -> tuple[Index, ...]:
        along = () if self.window is None else self.window.indexes
        return join_indexes([[s.index for s in self.selectors], along, *(f.indexes for f in self.factors)])

    @property
    def key(self) -> tuple[bytes, ...]:
        """Equal for terms with the same features."""
        parts = [part for selector in self.selectors for part in (selector.value, selector.index)]
        window = () if self.window is None else (self.window,)
        return (bytes([len(parts)]), *(part.key for part in (*parts, *window, *self.factors)))


def product(factors: tuple[Expr, ...] | list[Expr]) -> Expr:
    return reduce(lambda a, b: a * b, factors) if factors else as_expression(1.0)


def terms_of(mean: Mean) -> list[Term]:
    """Terms whose sum is the mean's expression, times the indicator of its group if it has groups."""
    grouping = [] if mean.by is None else [mean.by == mean.indexes[0]]
    terms = [_classify(grouping + factors) for factors in _expand(mean.expression)]
    if len(terms) > 1 and any(term.kind == "general" and term.indexes for term in terms):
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
    is_truth = isinstance(node, nodes.Ufunc) and node.function in nodes.COMPARISONS | nodes.LOGICAL
    return node.is_finite and (is_truth or isinstance(node, nodes.Window))


def _classify(factors: list[Expr]) -> Term:
    constants = [f for f in factors if f.source is None and f.choice is None and np.isfinite(evaluate(f)).all()]
    factors = [f for f in factors if not any(f is constant for constant in constants)]
    reads_source = any(f.source is not None for f in factors)
    uses = [index.name for f in factors for index in f.indexes]
    selectors, windows, rest = [], [], []
    for factor in factors:
        has_own_index = len(factor.indexes) == 1 and uses.count(factor.indexes[0].name) == 1
        if has_own_index and (selector := _as_selector(factor)) is not None:
            selectors.append(selector)
        elif has_own_index and isinstance(factor, nodes.Window) and not any(e.indexes for e in factor.children[1:]):
            windows.append(factor)
        else:
            rest.append(factor)
    head = (product(constants), tuple(selectors))
    if reads_source and len(windows) == 1 and not any(f.indexes for f in rest):
        return Term(*head, windows[0], tuple(rest), "window")
    others = (*windows, *rest)
    if not reads_source:
        return Term(*head, None, others, "choice")
    if selectors:
        return Term(*head, None, others, "one-hot")
    return Term(*head, None, others, "general" if any(map(is_mixed, others)) else "product")


def _as_selector(factor: Expr) -> Selector | None:
    if isinstance(factor, nodes.Ufunc) and factor.function is np.equal:
        for value, index in (factor.children, factor.children[::-1]):
            if isinstance(index, Index) and not value.indexes:
                return Selector(value, index)
    return None
