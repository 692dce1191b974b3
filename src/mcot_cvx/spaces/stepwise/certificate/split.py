"""The split of an expression into steps, which the solvers share, held against the expression as it was written.

On a path `s`, the declared tree `f` must equal the sum (or the product) of its pieces: `f(s) = sum_k f_k(s[t_k])`.
That holds for any sequence of cases, possible or not, so the paths are drawn at random.
"""

import numpy as np

from mcot_cvx.model.data import Array
from mcot_cvx.model.evaluation import combine, evaluate
from mcot_cvx.model.expressions import Expr
from mcot_cvx.model.labels import shape_of, size_of
from mcot_cvx.model.table import Table
from mcot_cvx.model.tree import fold
from mcot_cvx.spaces.stepwise.model.steps import Piece, entries

_MOST_PATHS = 32
_UNDERFLOW = 1e-290  # a smaller product has lost digits


def random_paths(steps: int, cases: int) -> Array:
    """Steps × paths of case numbers. With few cases, each of them is met at each step."""
    count = min(max(cases, 4), _MOST_PATHS)
    rng = np.random.default_rng(0)
    if cases > count:
        return rng.integers(cases, size=(steps, count))
    return rng.permuted(np.tile(np.arange(count) % cases, (steps, 1)), axis=1)


def split_error(whole: Expr, pieces: list[Piece], join: np.ufunc, rows: Table, cases: Table, paths: Array) -> float:
    """The largest difference, relative to the size of the terms. `join` is `np.add` or `np.multiply`."""
    shape = (size_of(whole.indexes), len(rows), paths.shape[1])
    joined = np.full(shape, join.identity, dtype=float)
    sizes = joined.copy()
    for members, steps, values in entries(pieces, whole.indexes, rows, cases):
        terms = np.take_along_axis(values, paths[steps][:, None, :], axis=2)
        terms = np.broadcast_to(terms, (len(steps), *shape[1:]))
        join.at(joined, members, terms)
        join.at(sizes, members, np.abs(terms))
    declared = _on_paths(whole, rows, cases, paths)
    declared = np.broadcast_to(declared, (*shape_of(whole.indexes), *shape[1:])).reshape(shape)
    # Missing data may spread differently through the two. On a path that is open it is refused.
    is_compared = (declared != joined) & ~np.isnan(declared) & ~np.isnan(joined)
    errors = np.abs(declared - joined) / np.maximum(sizes, _UNDERFLOW)
    return float(errors[is_compared].max(initial=0.0))


def _on_paths(expression: Expr, rows: Table, cases: Table, paths: Array) -> Array:
    """Values shaped (*indexes, rows, paths): at each step, a column of the choice reads that step's case."""
    over = cases.axes[0]

    def rule(node: Expr, *operands: Array) -> Array:
        if operands:
            return combine(node, operands)
        values = evaluate(node, rows, cases)
        if node.choice is None:
            return values
        shape = [len(over) if index.name == over.name else 1 for index in node.indexes]
        return np.take_along_axis(values, paths.reshape(*shape, 1, -1), axis=-1)

    return fold(expression, rule, is_leaf=lambda node: node.choice is None)
