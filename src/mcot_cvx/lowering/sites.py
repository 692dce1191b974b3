"""What a gradient asks of a kind of choice: where the values of an expression lie, and how much mass lies on each.

Arrays over arcs are laid out as `Answer.kernel`.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mcot_cvx.lowering.chunk import Chunk, Recipe
from mcot_cvx.model.data import Array
from mcot_cvx.model.differentiation import Share
from mcot_cvx.model.expressions import Expr
from mcot_cvx.model.moments import Mean
from mcot_cvx.model.table import Table


class Term(NamedTuple):
    """The sum over some flows of `weights[flow] · Σ_arcs flow × expression`."""

    mean: Mean
    weights: Array  # (flows, *the mean's indexes)

    def weights_of(self, rows: Table) -> Array:
        """Shaped (flows, *the expression's indexes, rows or 1)."""
        mean = self.mean
        if mean.by is None:
            return self.weights[..., None]
        return np.moveaxis(self.weights[:, mean.by.numbers(rows)], 1, -1)


class Sites(ABC):
    """Those of one chunk."""

    @abstractmethod
    def __init__(self, recipe: Recipe, chunk: Chunk) -> None: ...

    @abstractmethod
    def of_term(self, term: Term, flows: list[Array]) -> Iterator[Share]:
        """The term's gradient in its Variables."""

    @abstractmethod
    def of_reference(self, reference: Expr, flow: Array, total: float) -> Iterator[Share]:
        """The gradient of `Σ_arcs flow × log q`, for a signed flow that starts with `total` times each row's weight."""

    def on_arcs(self, score: "Term | Array") -> Array:
        """A term with no Variable, or a rows × choices array, as a new array. Only tables offer it."""
        raise NotImplementedError
