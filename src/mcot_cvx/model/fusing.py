"""A ratio's row, with its bound taken off on each cell and not after the sums.

In `E(f c) - b E(c)`, a large constant part of `f` and `b` makes two large terms that cancel. The same row is

    E((f - b) c),

which such a constant does not change. A declaration keeps the two terms, since a signal serves a device with any bound.
Lowering and the certificate read the one.

A row is `Σ_k A_k m_k` in its means `m_k = E(f_k)`. Where `A_k = A_1 diag(a_k)`, that is `A_1 E(f_1 + Σ_k a_k f_k)`.
"""

from collections.abc import Iterator, Sequence
from functools import partial, reduce
from operator import is_
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mcot_cvx.errors import ModelError
from mcot_cvx.model import expressions
from mcot_cvx.model import moments as nodes
from mcot_cvx.model.data import Array
from mcot_cvx.model.dtypes import BOOL, FLOAT, ValueType
from mcot_cvx.model.expressions import Constant, Expr, Index, Ufunc, Where
from mcot_cvx.model.grouping import keys_of
from mcot_cvx.model.labels import arrange, shape_of, size_of
from mcot_cvx.model.moment_values import means_in
from mcot_cvx.model.moments import Known, Mapped, Mean, Moment, Plus
from mcot_cvx.model.operations import ufunc_node, where_node
from mcot_cvx.model.populations import StepsTable
from mcot_cvx.model.ratios import Cleared
from mcot_cvx.model.symbols import Text, call_text
from mcot_cvx.model.tree import fold, rewritten

_ZERO = expressions.as_expression(0.0)
_ROUNDING = expressions.as_expression(4 * float(np.finfo(float).eps))  # what a few operations leave in a bound
_SCALED_OPERANDS: dict[np.ufunc, tuple[int, ...]] = {np.multiply: (0, 1), np.divide: (0,)}  # each is linear in these


class Fused(Cleared):
    """A side whose terms are restated. Those that were declared stay in it with weight zero."""

    def __init__(self, terms: Moment, side: Cleared) -> None:
        excess = side.children[0]
        constant = rewritten(excess, lambda leaf: _zeros(leaf) if isinstance(leaf, Mean) else leaf)
        declared = rewritten(excess, lambda leaf: leaf if isinstance(leaf, Mean) else _zeros(leaf))
        super().__init__(Plus(Plus(terms, declared * 0.0), constant), side.denominator)

    @property
    def terms(self) -> Moment:
        return self.children[0].children[0].children[0]

    @property
    def declared_terms(self) -> Moment:
        return self.children[0].children[0].children[1].children[0]


class _Term(NamedTuple):
    mean: Mean
    matrix: sparse.csr_array  # members of the side × members of the mean


def fused(side: Moment) -> Moment:
    """Any side, with the same value under every plan. The Parameters of its features must have been filled in."""
    if type(side) is not Cleared:
        return side
    children, result = vars(side).get("_fused", ((), None))  # a copy with other children inherits this
    if not children or not all(map(is_, children, side.children)):
        result = _fuse(side)
        vars(side)["_fused"] = (side.children, result)
    return side if result is None else result


def _fuse(side: Cleared) -> Fused | None:
    alike = _grouped_alike(_summed_inside(side))
    below = set(map(_identity, means_in(alike.children[1])))
    # The mean that reads the most can take in the others.
    means = {_identity(mean): mean for mean in sorted(means_in(alike), key=_breadth, reverse=True)}
    # A condition has no constant part to cancel, and is far cheaper by itself.
    numerators = [key for key, mean in means.items() if key not in below and mean.expression.value_type.dtype != BOOL]
    if not numerators:
        return None
    matrices = _matrices(alike.children[0], means)
    if not all(np.isfinite(matrix.data).all() for matrix in matrices.values()):
        return None  # a bound that is NaN is refused by name elsewhere
    terms = []
    for key in numerators:
        own = _Term(means[key], matrices.pop(key))
        others = [other for other in matrices if _can_join(own.mean, means[other])]
        for term, taken in _joined(own, [_Term(means[other], matrices[other]) for other in others]):
            terms.append(term)
            for other, matrix in zip(others, taken, strict=True):
                matrices[other] = matrices[other] - matrix
    terms += [_Term(means[key], matrix) for key, matrix in matrices.items()]
    mapped: list[Moment] = [Mapped(mean, matrix, side.indexes, "fused") for mean, matrix in terms if matrix.nnz]
    return Fused(reduce(Plus, mapped), side) if mapped else None


def _summed_inside(side: Cleared) -> Moment:
    """A sum of means along an index that the denominator lacks is the mean of the sum. Totals add up over groups."""
    below = {index.name for mean in means_in(side.denominator) for index in mean.indexes}

    def inner(node: Moment) -> Moment:
        mean = node.children[0]
        if not (isinstance(node, nodes.Summed) and isinstance(mean, Mean)):
            return node
        index = mean.indexes[node.axis]
        if mean.by is not None and node.axis == 0:
            return Mean(mean.expression, None, True, mean.part) if mean.is_total else node
        if index.name in below:
            return node
        return Mean(expressions.Sum(mean.expression, index), mean.by, mean.is_total, mean.part)

    whole: Moment = side
    return rewritten(whole, lambda leaf: leaf, inner)


def _grouped_alike(side: Moment) -> Moment:
    """Beside totals whose groups are summed away, a total of all rows is the sum over the same groups."""
    kept = {index.name for index in side.indexes}
    totals = [mean for mean in means_in(side) if mean.is_total]
    groupings = {mean.part: mean.by for mean in totals if mean.by is not None and mean.by.index.name not in kept}

    def leaf(node: Moment) -> Moment:
        if not (isinstance(node, Mean) and node.is_total and node.by is None and node.part in groupings):
            return node
        by = groupings[node.part]
        if {by.index.name, *keys_of(by.index)} & {index.name for index in node.indexes}:
            return node
        return nodes.Summed(Mean(node.expression, by, True, node.part), by.index)

    return rewritten(side, leaf) if groupings else side


def _breadth(mean: Mean) -> tuple[int, int]:
    expression = mean.expression
    return (expression.source is not None) + (expression.choice is not None), len(expression.indexes)


def _identity(mean: Mean) -> object:
    return mean.key, mean.is_total, mean.part


def _can_join(mean: Mean, other: Mean) -> bool:
    """Whether both sum the same cells, and `mean` can hold a multiple of `other` as a part of itself."""
    ours = mean.expression
    theirs = other.expression
    is_alike = (mean.key[1], mean.is_total, mean.part) == (other.key[1], other.is_total, other.part)
    has_tables = (theirs.source is None or ours.source is not None) and (
        theirs.choice is None or ours.choice is not None
    )
    return is_alike and has_tables and {index.key for index in theirs.indexes} <= {index.key for index in ours.indexes}


def _joined(own: _Term, others: Sequence[_Term]) -> Iterator[tuple[_Term, list[sparse.csr_array]]]:
    """Terms that replace `own`, each with the parts of the others' matrices that it has taken in.

    There are several if a member of the mean meets several bounds.
    """
    mean = own.mean
    entries = own.matrix.tocoo()
    if not entries.nnz:
        return
    spreads = [_broadcast(other.mean.indexes, mean.indexes) for other in others]
    factors = np.zeros((len(others), entries.nnz))
    for line, other, spread in zip(factors, others, spreads, strict=True):
        places = (entries.row, spread.indices[entries.col])
        ours = (own.matrix @ spread)[places]
        np.divide(other.matrix[places], ours, out=line, where=ours != 0)
    distinct, numbers = np.unique(np.vstack([entries.col, factors]), axis=1, return_inverse=True)
    ranks = (np.arange(distinct.shape[1]) - distinct[0].searchsorted(distinct[0]))[numbers.ravel()]
    for rank in range(ranks.max() + 1):
        is_taken = ranks == rank
        columns = entries.col[is_taken]
        matrix = sparse.csr_array((entries.data[is_taken], (entries.row[is_taken], columns)), shape=entries.shape)
        expression = mean.expression
        taken = []
        for line, other, spread in zip(factors[:, is_taken], others, spreads, strict=True):
            by_member = np.full(size_of(mean.indexes), line[0])
            by_member[columns] = line
            if line.any():
                expression = _plus(expression, _on_cells(by_member, mean), other.mean.expression)
            taken.append(matrix @ sparse.diags_array(by_member) @ spread)
        joined = Mean(expression, mean.by, mean.is_total, mean.part)
        yield _Term(joined, matrix @ _broadcast(joined.indexes, mean.indexes)), taken


def _plus(value: Expr, factor: Expr, other: Expr) -> Expr:
    """`value + factor * other`. A common factor, or a sum over steps, stays outside, where lowering finds it.

    The nodes are made directly, since the operators would take a vector as long as the horizon for a path.
    """
    children = value.children
    if isinstance(value, Where) and children[0].key == other.key and children[2].key == _ZERO.key:
        return where_node(other, _whole_sum(children[1], factor), _ZERO)
    if isinstance(value, Ufunc) and value.function is np.multiply:
        for common, rest in (children[::-1], children):
            if common.key == other.key:
                return ufunc_node(np.multiply, [_whole_sum(rest, factor), other])
    if isinstance(value, Ufunc) and isinstance(other, Ufunc) and value.function is other.function:
        for place in _SCALED_OPERANDS.get(value.function, ()):
            scale = children[1 - place]
            if scale.choice is None and scale.key == other.children[1 - place].key:
                inner = _plus(children[place], factor, other.children[place])
                return ufunc_node(value.function, [inner, scale])
    if isinstance(value, expressions.Sum) and isinstance(other, expressions.Sum):
        index = children[0].indexes[value.axis]
        if index.key == other.children[0].indexes[other.axis].key:
            return expressions.Sum(_plus(children[0], factor, other.children[0]), index)
    return _whole_sum(value, ufunc_node(np.multiply, [factor, other]))


def _whole_sum(left: Expr, right: Expr) -> Expr:
    """Their sum, as a `where` that nothing multiplies out into its terms again.

    It is zero where they cancel but for rounding, which would otherwise be held to its own size.
    """
    value = ufunc_node(np.add, [left, right])
    rounding = ufunc_node(np.multiply, [_ROUNDING, ufunc_node(np.absolute, [right])])
    is_rounding = ufunc_node(np.less, [ufunc_node(np.absolute, [value]), rounding])
    whole = where_node(is_rounding, _ZERO, value)
    if isinstance(value.choice, StepsTable):
        try:
            value.choice.require_sum(whole, "")
        except ModelError:
            return value
    return whole


def _on_cells(by_member: Array, mean: Mean) -> Expr:
    """A number for each member of the mean. Along its groups, each row reads its own."""
    if (by_member == by_member[0]).all():
        return expressions.as_expression(float(by_member[0]))
    indexes = mean.expression.indexes
    by_group = by_member.reshape(-1, *shape_of(indexes))
    if mean.by is None or (by_group == by_group[0]).all():
        return Constant(by_group[0], indexes)
    members = np.arange(size_of(indexes), dtype=float)
    return _Lookup(
        by_member, mean.by.number * float(len(members)) + Constant(members.reshape(shape_of(indexes)), indexes)
    )


class _Lookup(Ufunc):
    """`table[position]`."""

    def __init__(self, table: Array, position: Expr) -> None:
        self._set(function=partial(_look_up, table), keeps_finite=True)
        Expr.__init__(self, [position], table.tobytes(), value_type=ValueType(FLOAT))

    def text(self, *parts: Text) -> Text:
        return call_text("bound", *parts)

    def rebuilt(self, children: Sequence[Expr]) -> Expr:
        return self.with_children(children)


def _look_up(table: Array, positions: Array) -> Array:
    return table.take(positions.astype(np.intp), mode="clip")  # a row in no group adds to no member


def _zeros(leaf: Moment) -> Moment:
    return Known(np.zeros(shape_of(leaf.indexes)), leaf.indexes)


def _matrices(moment: Moment, means: dict[object, Mean]) -> dict[object, sparse.csr_array]:
    """The `A_k`, by the keys of `means`."""
    ends = np.cumsum([size_of(mean.indexes) for mean in means.values()])
    firsts = dict(zip(means, [0, *ends[:-1]], strict=True))

    def rule(node: Moment, *operands: sparse.csr_array) -> sparse.csr_array:
        if isinstance(node, Mean):
            return sparse.eye_array(size_of(node.indexes), ends[-1], k=firsts[_identity(node)], format="csr")
        if isinstance(node, Known):
            return sparse.csr_array((size_of(node.indexes), ends[-1]))
        return _combined(node, operands)

    whole = fold(moment, rule)
    whole.eliminate_zeros()
    return {key: whole[:, firsts[key] : end] for key, end in zip(means, ends, strict=True)}


def _combined(node: Moment, operands: Sequence[sparse.csr_array]) -> sparse.csr_array:
    """An inner node's matrix from those of its children."""
    first = operands[0]
    if isinstance(node, Mapped):
        return node.matrix @ first
    members = _members(node.children[0].indexes)
    if isinstance(node, nodes.Stacked):
        return sparse.vstack(operands, format="csr")[
            (members[..., None] + members.size * np.arange(len(operands))).ravel()
        ]
    if isinstance(node, nodes.Selected):
        return first[members.take(node.positions, node.axis).ravel()]
    if isinstance(node, nodes.Difference):
        return first[np.delete(members, 0, node.axis).ravel()] - first[np.delete(members, -1, node.axis).ravel()]
    if isinstance(node, nodes.Summed | nodes.Cumulative):
        length = members.shape[node.axis]
        along = np.ones((1, length)) if isinstance(node, nodes.Summed) else np.tri(length)
        before = sparse.eye_array(size_of(node.children[0].indexes[: node.axis]))
        after = sparse.eye_array(size_of(node.children[0].indexes[node.axis + 1 :]))
        return sparse.csr_array(sparse.kron(sparse.kron(before, along), after, format="csr") @ first)
    spread = [
        _broadcast(child.indexes, node.indexes) @ matrix if node.indexes else matrix
        for matrix, child in zip(operands, node.children, strict=True)
    ]
    if not isinstance(node, nodes.Scaled):
        return spread[0] + spread[1]
    factors = np.broadcast_to(arrange(node.factor, node.factor_indexes, node.indexes), shape_of(node.indexes))
    matrix = spread[0]
    return sparse.csr_array(
        (matrix.data * factors.ravel().repeat(np.diff(matrix.indptr)), matrix.indices, matrix.indptr), matrix.shape
    )


def _members(indexes: Sequence[Index]) -> Array:
    return np.arange(size_of(indexes)).reshape(shape_of(indexes))


def _broadcast(have: Sequence[Index], want: Sequence[Index]) -> sparse.csr_array:
    """The matrix that repeats a family along further indexes."""
    columns = np.broadcast_to(arrange(_members(have), have, want), shape_of(want)).flatten()
    return sparse.csr_array(
        (np.ones(len(columns)), columns, np.arange(len(columns) + 1)), (len(columns), size_of(have))
    )
