"""Reading a plan off the lowered chunks, only when it is asked for."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from mcot_cvx.lowering.answer import Answer
from mcot_cvx.lowering.chunk import Chunk, Recipe
from mcot_cvx.lowering.features import Features
from mcot_cvx.lowering.gibbs import Gibbs, Tilt
from mcot_cvx.lowering.network import ChunkNetwork
from mcot_cvx.lowering.population import LocalPopulation
from mcot_cvx.lowering.program import Program
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.moments import Moment
from mcot_cvx.model.parameters import Values
from mcot_cvx.model.table import Table

Columns = dict[Hashable, ArrayLike]


class Response(ABC):
    """Any rows of a declaration, lowered once, which then answer to any coefficients on its features."""

    def __init__(self, recipe: Recipe, rows: Table) -> None:
        self.recipe = recipe
        self.rows = rows
        self.population = LocalPopulation(recipe, rows, rows.total_weight)

    @abstractmethod
    def policy(self, tilt: Tilt) -> object:
        """Their Gibbs kernel, in the form that `Solution.policy` gives."""


class Plan(ABC):
    """What a `Solution` asks of a kind of choice. Nothing is computed before it is asked for."""

    gibbs: ClassVar[type[Gibbs]]
    network: ClassVar[type[ChunkNetwork]]

    def __init__(self, program: Program, answer: Answer) -> None:
        self.program = program
        self.answer = answer

    def linear_part(self, moment: Moment) -> Array:
        """A moment's members, flat, without its constant term."""
        program = self.program
        features = program.recipe.features
        means = self.answer.means + program.summary.offset[0]
        if not features.covers(moment):
            features, means = self._means_of(moment)
        return features.values(moment, program.declaration.source, means)

    @cached_property
    def parts(self) -> "dict[str, Plan]":
        """The plan of each part, if it is a joint one."""
        return {}

    def require_one_part(self, method: str) -> None:  # noqa: B027
        """Refuse a method of `Solution` that reads one source and one choice, if there are several."""

    def measured_parts(self, declaration: Declaration, parameters: Values) -> "dict[str, Plan]":
        """The plan of each part of a joint declaration, with the figures that the part would have alone."""
        return {}

    @abstractmethod
    def _means_of(self, moment: Moment) -> tuple[Features, Array]:
        """The features of a moment that the problem does not have, and their means."""

    @abstractmethod
    def variances(self, moment: Moment) -> Array:
        """Those of a moment's members, flat, when each row draws once."""

    @abstractmethod
    def joint(self) -> sparse.csr_array:
        """See `Solution.plan`."""

    def dense(self) -> Array:
        """`joint`, with its zeros."""
        return self.joint().toarray()

    @abstractmethod
    def policy(self, rows: Table | None = None) -> Any:
        """The kernel of the source's own rows or, at the same multipliers, of new ones."""

    @abstractmethod
    def frame(self) -> pd.DataFrame:
        """See `Solution.to_frame`."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, rows: Table | None = None) -> pd.DataFrame:
        """One draw for each of the source's own rows, or of new ones."""

    def heat_map(self) -> tuple[sparse.csr_array, Table, Table]:
        """The mass that `plot.plan` draws, with the tables that describe its rows and its columns."""
        return self.joint(), self.program.declaration.source, self.program.declaration.choice

    @cached_property
    def tilt(self) -> Tilt:
        """What gives the kernel of new rows.

        The program's matrix leaves out the features that no row of weight can change. Other rows can, and pay for them.
        """
        program = self.program
        matrix = program.matrix
        if not program.summary.magnitudes[0].all():
            sides = [side for entry in program.declaration.requirements for side in entry.sides]
            matrix = program.recipe.features.linear_map(sides, program.declaration.source)
        answer = self.answer
        multipliers = answer.multipliers if answer.kernel_multipliers is None else answer.kernel_multipliers
        return Tilt(matrix.T @ multipliers, answer.epsilon)

    @cached_property
    def kernel(self) -> Callable[[Chunk], Array]:
        """The answer's kernel, in which the rows of no weight pay for those features too. See `tilt`."""
        program = self.program
        if isinstance(program.population, LocalPopulation) and program.declaration.source.weights.all():
            return self.answer.kernel
        is_left_out = program.summary.magnitudes[0] == 0
        if self.answer.epsilon == np.inf or not self.tilt.coefficients[is_left_out].any():
            return self.answer.kernel
        return partial(_with_best_responses, type(self), self.answer.kernel, self.tilt)

    @classmethod
    def tilted_kernel(cls, chunk: Chunk, tilt: Tilt) -> Array:
        return cls.gibbs(chunk, tilt).kernel()


def _with_best_responses(plan: type[Plan], kernel: Callable[[Chunk], Array], tilt: Tilt, chunk: Chunk) -> Array:
    """The kernel, with the best response to a tilt at the nodes that no row of weight can reach."""
    if chunk.rows.weights.all():
        return kernel(chunk)
    network = plan.network(chunk)
    fans = network.fans
    with np.errstate(over="ignore"):
        is_reached = network.masses(np.ones(fans.size)) > 0
    if tilt.epsilon:
        best = plan.tilted_kernel(chunk, tilt)
    else:
        _, reduced_costs = network.reduced(network.cost + network.scores(tilt.coefficients))
        is_best = 1.0 * (reduced_costs == 0)
        best = network.kernel(is_best / fans.from_rows(fans.by_row(np.add, is_best)))
    leaves_a_reached_node = network.kernel(fans.from_rows(1.0 * is_reached)) > 0
    return np.where(leaves_a_reached_node, kernel(chunk), best)


def joined_frame(own: Columns, ours: Columns, theirs: Columns) -> pd.DataFrame:
    """Our own columns, then the source's and the choice's, with a prefix where a name would clash.

    The frame takes the arrays over, so nothing else may hold them.
    """
    taken = (set(ours) & set(theirs)) | set(own)
    for symbol, columns in (("x", ours), ("y", theirs)):
        own |= {f"{symbol}.{name}" if name in taken else name: column for name, column in columns.items()}
    return pd.DataFrame(own, copy=False)


def columns_at(table: Table, rows: Array) -> Columns:
    """A table's columns at some rows, in their own types. A vector gives one column per component."""
    columns: Columns = {}
    for name, column in table.columns.items():
        if column.ndim == 1:
            columns[name] = column[rows]
        else:
            columns |= {f"{name}[{i}]": column[rows, i] for i in range(column.shape[1])}
    return columns
