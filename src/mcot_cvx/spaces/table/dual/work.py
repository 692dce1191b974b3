"""Estimates of what the dual's operations take on a chunk of a table, in nanoseconds of one thread."""

import math

from scipy import sparse

from mcot_cvx.lowering.gibbs import Work
from mcot_cvx.spaces.table.lowering.chunk import TableChunk
from mcot_cvx.spaces.table.lowering.operators import (
    ChoiceOperator,
    GeneralOperator,
    GroupedOperator,
    MarginalOperator,
    MatrixOperator,
    OneHotOperator,
    Operator,
    ProductOperator,
    WindowOperator,
)
from mcot_cvx.spaces.table.lowering.operators.matrices import Matrix

_EXPONENTIAL = 1.5  # a cell
_DENSE_SWEEP, _SPARSE_SWEEP = 0.2, 1.5  # a cell of a kept plan
_READ = 0.5  # a number of a matrix, there and back
_MULTIPLICATION = 0.02  # in a large matrix product
_SPARSE_MULTIPLICATION = 4.0
_WINDOW_REACH = 0.25  # of the slots: about how many a row's windows cover
_MOST_ROOT_NUMBERS = 2e7


def work_on(chunk: TableChunk) -> Work:
    cells, operators = chunk.cells, chunk.operators
    products = sum(_products(operator) for operator in operators)
    only_choice = all(isinstance(operator, ChoiceOperator) for operator in operators)
    sweep = cells.size * (_DENSE_SWEEP if only_choice and cells.columns is None else _SPARSE_SWEEP)
    grouped = operators[len(operators) - chunk.layout.grouped :]
    features, members = sum(operator.size for operator in operators), sum(operator.size for operator in grouped)
    covariance = cells.size * _EXPONENTIAL + sum(_covariance(operator) for operator in operators)
    widths = [_width(operator) for operator in operators]
    for a, first in enumerate(widths):  # between operators: passes for the narrower, or a product of sparse matrices
        for second in widths[:a]:
            covariance += _SPARSE_MULTIPLICATION * cells.size * min(first, second, 10)
            covariance += _MULTIPLICATION * cells.rows * first * second
    numbers = float(cells.size) * chunk.layout.size
    return Work(
        one_pass=cells.size * _EXPONENTIAL + products,
        dense=covariance + features**2,
        blocks=covariance + (features - members) * features if grouped else math.inf,
        root=numbers * (20 + 0.1 * chunk.layout.size) if numbers < _MOST_ROOT_NUMBERS else math.inf,
        product=sweep + products,
        other_features=0 if len(operators) == 1 and isinstance(operators[0], MarginalOperator) else 1,
        entries=cells.size * sum(_entries(operator) for operator in operators),
    )


def _width(operator: Operator) -> int:
    return operator.width if isinstance(operator, GroupedOperator) else operator.size


def _entries(operator: Operator) -> float:
    """How many of its features a cell has."""
    if isinstance(operator, OneHotOperator):
        return operator.height.shape[1]
    if isinstance(operator, WindowOperator):
        return operator.width * _WINDOW_REACH
    matrix = _stored(operator)
    if matrix is not None and sparse.issparse(matrix):
        return matrix.size / matrix.shape[0]
    return 1 if isinstance(operator, MarginalOperator) else operator.size


def _stored(operator: Operator) -> Matrix | None:
    if isinstance(operator, GeneralOperator):
        return operator.matrix
    return operator.values if isinstance(operator, MatrixOperator) else None


def _products(operator: Operator) -> float:
    """Scores and means."""
    cells, matrix = operator.cells, _stored(operator)
    if matrix is not None:
        return matrix.size * (_SPARSE_MULTIPLICATION if sparse.issparse(matrix) else _READ)
    if isinstance(operator, ChoiceOperator):
        return 10.0 * (cells.choices + operator.size)
    if isinstance(operator, ProductOperator):
        return cells.size * (3 + 4 * _MULTIPLICATION * operator.right.shape[1])
    return cells.size * (1.0 * _entries(operator) if isinstance(operator, OneHotOperator) else 3.0) + 10 * operator.size


def _covariance(operator: Operator) -> float:
    cells, width = operator.cells, _width(operator)
    if isinstance(operator, WindowOperator):
        return 5.0 * cells.size + 0.1 * cells.rows * (width * _WINDOW_REACH) ** 2 + operator.size * width
    touched = min(width, _entries(operator) * cells.size / cells.rows)  # features, by one row
    outer = cells.rows * min(_MULTIPLICATION * width**2, _SPARSE_MULTIPLICATION * touched**2)
    lines = cells.choices if isinstance(operator, ChoiceOperator) else cells.size
    second = lines * min(_MULTIPLICATION * width**2, _SPARSE_MULTIPLICATION * _entries(operator) ** 2)
    return outer + second + _products(operator) + 2 * _MULTIPLICATION * cells.size * _entries(operator)
