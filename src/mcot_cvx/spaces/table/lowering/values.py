"""Evaluating expressions on a chunk of rows, each part in the smallest space that holds it.

A subtree that reads only the choice is evaluated once per problem, and one that reads only the source once
per chunk. The rest is evaluated on the allowed cells alone, in batches that stay in the processor's cache.

The squared distance or the inner product of a row's and a choice's vector needs no array over the components. For
long vectors the distance is `|x|² + |y|² - 2 x·y` about the choices' mean, and is summed directly where that cancels.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, NoReturn

import numpy as np

from mcot_cvx.errors import ModelError
from mcot_cvx.lowering.cells import Cells
from mcot_cvx.model import expressions as nodes
from mcot_cvx.model.data import Array, ListedValues, read_only_in
from mcot_cvx.model.evaluation import combine, evaluate, matrix_rows
from mcot_cvx.model.labels import arrange, member_text, shape_of, size_of
from mcot_cvx.model.table import Table
from mcot_cvx.model.tree import fold, walk
from mcot_cvx.spaces.table.lowering import kernels
from mcot_cvx.spaces.table.lowering.listed import listed_on

_BATCH = 1 << 16  # numbers in an intermediate array, so that a few stay in the second-level cache
_LONE_BATCH = 1 << 17  # where there are none, as for a ready matrix, so that Python takes less of the time
_PRODUCT_ROWS = 128  # with fewer, a matrix product waits for memory


_TWO = nodes.as_expression(2)
_MANY_COMPONENTS = 12  # from here on a matrix product is faster than differences


def is_square(node: nodes.Expr) -> bool:
    if not isinstance(node, nodes.Ufunc):
        return False
    return node.function is np.square or (node.function is np.power and node.children[1].key == _TWO.key)


class Vectors(NamedTuple):
    of_source: nodes.Expr
    of_choice: nodes.Expr
    is_distance: bool  # and otherwise an inner product

    @property
    def is_long(self) -> bool:
        return len(self.of_source.indexes[0]) >= _MANY_COMPONENTS


def vectors_in(node: nodes.Expr) -> Vectors | None:
    """The two vectors, if the node is the squared distance or the inner product of a source's and a choice's."""
    if not isinstance(node, nodes.Sum) or node.indexes:
        return None
    is_distance = is_square(node.children[0])
    pair = node.children[0].children[0] if is_distance else node.children[0]
    if not isinstance(pair, nodes.Ufunc) or pair.function is not (np.subtract if is_distance else np.multiply):
        return None
    if any(is_mixed(vector) or not vector.indexes for vector in pair.children):
        return None
    for of_source, of_choice in (pair.children, pair.children[::-1]):
        if of_source.source is not None and of_choice.choice is not None:
            return Vectors(of_source, of_choice, is_distance)
    return None


class Targets:
    """The choices' vectors, components × choices, with what a matrix product needs of them."""

    def __init__(self, vectors: Array) -> None:
        self._vectors = np.array(vectors, dtype=float, order="C")
        self._lines = np.array(vectors.T, dtype=float, order="C")
        if len(vectors) >= _MANY_COMPONENTS:
            self._middle = self._lines.mean(axis=0)
            self._centred = self._lines - self._middle
            self._norms = np.einsum("jk,jk->j", self._centred, self._centred)

    def paired_with(self, points: Array, cells: Cells, is_distance: bool) -> Array:
        """On each cell, from rows × components."""
        points = np.array(points, dtype=float, order="C")
        result = np.empty(cells.size)
        if cells.columns is not None:
            kernels.pairs_on_cells(points, self._lines, cells.starts, cells.columns, is_distance, result)
        elif not is_distance:
            np.matmul(points, self._vectors, out=cells.grid(result))
        elif points.shape[1] < _MANY_COMPONENTS:
            kernels.distances_on_grid(points, self._vectors, cells.grid(result))
        else:
            centred = points - self._middle
            np.matmul(centred, self._centred.T, out=cells.grid(result))
            norms = np.einsum("ik,ik->i", centred, centred)
            kernels.distances_from_products(points, self._lines, norms, self._norms, cells.grid(result))
        return result


def is_mixed(node: nodes.Expr) -> bool:
    return node.source is not None and node.choice is not None


def _is_leaf(node: nodes.Expr) -> bool:
    return not is_mixed(node) or vectors_in(node) is not None


def widest(expression: nodes.Expr) -> int:
    """The most numbers per cell that evaluating the expression holds at once."""
    return max(size_of(node.indexes) for node in walk(expression, is_leaf=_is_leaf))


@dataclass(frozen=True, eq=False)
class ChoiceCache:
    """What depends on the choices alone, kept from one chunk to the next by the key of its expression."""

    values: dict[bytes, Array] = field(default_factory=dict)
    targets: dict[bytes, Targets] = field(default_factory=dict)


class ChunkEvaluator:
    """Values of expressions on some rows."""

    def __init__(self, rows: Table, choice: Table, shared: ChoiceCache) -> None:
        self.rows = rows
        self.choice = choice
        self.is_known = rows.positions is not None  # `Expr.is_finite` says nothing about new rows
        self._shared = shared
        self._own: dict[bytes, Array] = {}

    def one_sided(self, expression: nodes.Expr) -> Array:
        """Shaped (*indexes, rows or 1, choices or 1)."""
        known = self._shared.values if expression.source is None else self._own
        if expression.key not in known:
            # In C order, so that NumPy's inner loops run along choices and not along a vector's few components.
            known[expression.key] = np.ascontiguousarray(evaluate(expression, self.rows, self.choice))
        return known[expression.key]

    def batches(self, expression: nodes.Expr, cells: Cells) -> Iterator[tuple[slice, slice, Cells, Array]]:
        """For each batch: its rows, its span of cells, its layout, and read-only values shaped (*indexes, cells)."""
        shape = shape_of(expression.indexes)
        steps = walk(expression, is_leaf=_is_leaf)
        pairs = {id(node): pair for node, pair in zip(steps, map(vectors_in, steps), strict=True) if pair is not None}
        most = _BATCH if len(steps) > 1 else _LONE_BATCH
        most //= max(size_of(node.indexes) for node in steps)
        if cells.columns is None and not shape and any(pair.is_long for pair in pairs.values()):
            most = max(most, _PRODUCT_ROWS * cells.choices)
        for rows, span, part in cells.batches(max(most, 1)):
            values = self._batch(expression, pairs, rows, part)
            if part.columns is None:
                values = read_only_in(values, (*shape, part.rows, part.choices)).reshape(*shape, -1)
            else:
                values = read_only_in(_spread(expression, values, part), (*shape, part.size, 1))[..., 0]
            yield rows, span, part, values

    def on_cells(self, expression: nodes.Expr, cells: Cells) -> Array:
        """A new array shaped (cells, *indexes)."""
        result = np.empty((cells.size, *shape_of(expression.indexes)), object if expression.is_label else float)
        for _, span, _, values in self.batches(expression, cells):
            result[span] = np.moveaxis(values, -1, 0) if expression.indexes else values
        return result

    def refuse(
        self, what: str, expression: nodes.Expr, cells: Cells, values: Array, bad: Array, advice: str
    ) -> NoReturn:
        """Name the first cell at fault. `values` and `bad` are shaped (cells, *indexes)."""
        cell, member = divmod(int(np.argmax(bad)), size_of(expression.indexes))
        row, choice = cells.locate(cell)
        for node in walk(expression):
            if isinstance(node, nodes.PairColumn) and not node.listed.values[matrix_rows(self.rows)[[row]]][0, choice]:
                advice = (
                    f"That pair is not listed, so `{node}` has no value there. Forbid such pairs with allowed=pairs, "
                    f"or write where(pairs, {node}, value)."
                )
        raise ModelError(
            f"{what} `{expression}` is {values.flat[np.argmax(bad)]}{member_text(expression.indexes, member)} for "
            f"{self.rows.describe(row)} and {self.choice.describe(choice)}. {advice}"
        )

    def _targets(self, vectors: nodes.Expr) -> Targets:
        if vectors.key not in self._shared.targets:
            self._shared.targets[vectors.key] = Targets(evaluate(vectors, None, self.choice)[:, 0])
        return self._shared.targets[vectors.key]

    def _batch(self, expression: nodes.Expr, pairs: dict[int, Vectors], rows: slice, cells: Cells) -> Array:
        def rule(node: nodes.Expr, *operands: Array) -> Array:
            if not is_mixed(node):
                values = self.one_sided(node)
                return values if node.source is None else values[..., rows, :]
            if isinstance(node, nodes.Matrix):
                return _matrix_on(node, matrix_rows(self.rows)[rows], cells)
            if id(node) in pairs:
                pair = pairs[id(node)]
                points = self.one_sided(pair.of_source)[:, rows, 0].T
                found = self._targets(pair.of_choice).paired_with(points, cells, pair.is_distance)
                return cells.grid(found) if cells.columns is None else found[:, None]
            if cells.columns is not None:
                operands = tuple(_spread(*pair, cells) for pair in zip(node.children, operands, strict=True))
            return _combine(node, operands, self.is_known)

        if isinstance(expression, nodes.Matrix):  # which takes no arithmetic
            return rule(expression)
        with np.errstate(all="ignore"):
            return fold(expression, rule, is_leaf=lambda node: id(node) in pairs or not is_mixed(node))


def _matrix_on(node: nodes.Matrix, positions: Array, cells: Cells) -> Array:
    """A ready matrix on the cells of the rows at these positions."""
    if cells.columns is not None:
        if isinstance(node.values, ListedValues):
            return np.moveaxis(listed_on(node.values, positions, cells), 0, -1)[..., None]
        return np.moveaxis(node.values[cells.from_rows(positions), cells.columns], 0, -1)[..., None]
    is_run = not np.count_nonzero(positions[1:] - positions[:-1] != 1)  # whose values need no copy
    if is_run and isinstance(node.values, np.ndarray):
        lines = node.values[positions[0] : positions[-1] + 1]
    else:
        lines = node.values[positions]
    return lines.transpose(*range(2, lines.ndim), 0, 1)


def _spread(node: nodes.Expr, values: Array, cells: Cells) -> Array:
    """One-sided values on sparse cells, shaped (*indexes, cells, 1) as the mixed ones are."""
    if is_mixed(node) or (node.source is None and node.choice is None):
        return values
    if node.choice is None:
        return cells.from_rows(values[..., 0], axis=-1)[..., None]
    return cells.from_choices(values[..., 0, :], axis=-1)[..., None]


def _combine(node: nodes.Expr, operands: tuple[Array, ...], is_known: bool) -> Array:
    """As the definition does, but truth values stay Boolean while nothing is missing."""
    if isinstance(node, nodes.Ufunc):
        pairs = list(zip(operands, node.children, strict=True))
        is_truth = node.function in nodes.COMPARISONS or node.function in nodes.LOGICAL
        if is_truth and all((is_known and child.is_finite) or _is_complete(values) for values, child in pairs):
            return node.function(*(arrange(values, child.indexes, node.indexes) for values, child in pairs))
        if is_square(node):
            return np.square(operands[0], dtype=float)
    return combine(node, [values.astype(float) if values.dtype == bool else values for values in operands])


def _is_complete(values: Array) -> bool:
    return values.dtype == bool or (values.dtype != object and not np.isnan(values.min(initial=0)))
