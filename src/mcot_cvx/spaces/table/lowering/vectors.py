"""Squared distances and inner products of the rows' and the choices' vectors, with no array over the components."""

from typing import NamedTuple

import numpy as np

from mcot_cvx.lowering.cells import Cells
from mcot_cvx.model import expressions as nodes
from mcot_cvx.model.data import Array
from mcot_cvx.runtime import exact_kernel

_TWO = nodes.as_expression(2)
_MANY_COMPONENTS = 12  # from here on a matrix product is faster than differences
_CANCELLED = 1e-2  # of the squared norms: a product that comes out smaller has lost digits, and is redone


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
    if isinstance(pair, nodes.Ufunc) and pair.function is (np.subtract if is_distance else np.multiply):
        for ours, theirs in (pair.children, pair.children[::-1]):
            if ours.choice is None and theirs.source is None and ours.source is not None and theirs.choice is not None:
                return Vectors(ours, theirs, is_distance) if ours.indexes and theirs.indexes else None
    return None


class Targets:
    """The choices' vectors, components × choices, with what a matrix product needs of them."""

    def __init__(self, vectors: Array) -> None:
        self._vectors, self._lines = np.array(vectors, dtype=float, order="C"), np.array(vectors.T, float, order="C")
        self._middle = self._lines.mean(axis=0)
        self._centred = self._lines - self._middle
        self._norms = np.einsum("jk,jk->j", self._centred, self._centred)

    def paired_with(self, points: Array, cells: Cells, is_distance: bool) -> Array:
        """On each cell, from rows × components."""
        points, result = np.array(points, dtype=float, order="C"), np.empty(cells.size)
        if cells.columns is not None:
            _on_cells(points, self._lines, cells.starts, cells.columns, is_distance, result)
        elif not is_distance:
            np.matmul(points, self._vectors, out=cells.grid(result))
        elif points.shape[1] < _MANY_COMPONENTS:
            _on_grid(points, self._vectors, cells.grid(result))
        else:
            centred = points - self._middle
            np.matmul(centred, self._centred.T, out=cells.grid(result))
            norms = np.einsum("ik,ik->i", centred, centred)
            _from_products(points, self._lines, norms, self._norms, cells.grid(result))
        return result


@exact_kernel
def _on_grid(points: Array, vectors: Array, result: Array) -> None:
    for row in range(len(points)):
        at = points[row, 0]
        for j in range(result.shape[1]):
            result[row, j] = (at - vectors[0, j]) ** 2
        for k in range(1, len(vectors)):
            at = points[row, k]
            for j in range(result.shape[1]):
                result[row, j] += (at - vectors[k, j]) ** 2


@exact_kernel
def _on_cells(points: Array, lines: Array, starts: Array, columns: Array, is_distance: bool, result: Array) -> None:
    for row in range(len(points)):
        for cell in range(starts[row], starts[row + 1]):
            total = 0.0
            for k in range(points.shape[1]):
                ours, theirs = points[row, k], lines[columns[cell], k]
                total += (ours - theirs) ** 2 if is_distance else ours * theirs
            result[cell] = total


@exact_kernel
def _from_products(points: Array, lines: Array, row_norms: Array, choice_norms: Array, result: Array) -> None:
    for row in range(len(points)):
        for j in range(len(lines)):
            norms = row_norms[row] + choice_norms[j]
            total = norms - 2 * result[row, j]
            if not _CANCELLED * norms < total < np.inf:
                total = 0.0
                for k in range(points.shape[1]):
                    total += (points[row, k] - lines[j, k]) ** 2
            result[row, j] = total
