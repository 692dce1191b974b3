"""Covariances between the features `F` and `G` of different operators.

    C = F' diag(mass) G - Σ_i (row i's sums of F)' (row i's sums of G) / w_i

If `F` is narrow it is cheaper to take, for each of its features, the means of `G` under `mass × (F - its row's mean)`.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from mcot_cvx.model.data import Array
from mcot_cvx.spaces.table.lowering import kernels
from mcot_cvx.spaces.table.lowering.operators.base import Operator
from mcot_cvx.spaces.table.lowering.operators.choice import ChoiceOperator
from mcot_cvx.spaces.table.lowering.operators.grouped import FeatureGroups, GroupedOperator, OneHotOperator
from mcot_cvx.spaces.table.lowering.operators.matrices import dense, reciprocal, scale_rows

_FEW_PASSES = 8  # cost less than a product of sparse matrices over the cells


def joint_covariance(operators: Sequence[Operator], mass: Array, weights: Array) -> Array:
    """The covariance of several blocks side by side."""
    if len(operators) == 1:
        return operators[0].covariance(mass, weights)
    edges = np.cumsum([0, *(operator.size for operator in operators)])
    result = np.empty((edges[-1], edges[-1]))
    for a, operator in enumerate(operators):
        own = slice(edges[a], edges[a + 1])
        result[own, own] = operator.covariance(mass, weights)
        for b in range(a):
            other = slice(edges[b], edges[b + 1])
            result[own, other] = cross_covariance(operator, operators[b], mass, weights)
            result[other, own] = result[own, other].T
    return result


def cross_covariance(first: Operator, second: Operator, mass: Array, weights: Array) -> Array:
    """The first's features × the second's."""
    if _width(second) < _width(first):
        return cross_covariance(second, first, mass, weights).T
    if isinstance(first, ChoiceOperator) and isinstance(second, ChoiceOperator) and first.size > _FEW_PASSES:
        products = scale_rows(first.matrix, first.cells.by_choice(mass)).T @ second.matrix
    elif _width(first) <= _FEW_PASSES:
        if isinstance(first, GroupedOperator) and len(first.groups) > 1:
            columns = [_sums_by(first.groups, second, moved) for moved in _deviations(first, mass)]
        else:
            columns = [second.means(moved)[None] for moved in _deviations(first, mass)]
        return np.stack(columns, axis=1).reshape(first.size, second.size)
    else:
        thin, basis = first.factors()
        other_thin, other_basis = second.factors()
        products = basis.T @ (thin.T @ scale_rows(other_thin, mass)) @ other_basis
    return dense(products) - dense(scale_rows(first.row_sums(mass), reciprocal(weights)).T @ second.row_sums(mass))


def paired_blocks(first: GroupedOperator, second: GroupedOperator, mass: Array) -> Array:
    """For two operators on the same groups: groups × the first's width × the second's."""
    if second.width < first.width:
        return paired_blocks(second, first, mass).transpose(0, 2, 1)
    return np.stack([second.means(moved).reshape(-1, second.width) for moved in _deviations(first, mass)], axis=1)


def _sums_by(groups: FeatureGroups, operator: Operator, mass: Array) -> Array:
    if isinstance(operator, OneHotOperator):
        return operator.sums_by(groups, mass)
    return groups.sums(operator.row_sums(mass))


def _width(operator: Operator) -> int:
    return operator.width if isinstance(operator, GroupedOperator) else operator.size


def _deviations(operator: Operator, mass: Array) -> Iterator[Array]:
    """For each feature, in all groups at once: the mass times the feature's distance from its row's mean."""
    width = _width(operator)
    for k in range(width):
        scores = operator.scores((np.arange(operator.size) % width == k).astype(float))
        kernels.weigh_deviations(operator.cells.starts, mass, scores)
        yield scores
