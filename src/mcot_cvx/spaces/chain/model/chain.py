"""Chain: a choice that is a whole path of a Markov chain."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

from mcot_cvx.config import require_memory
from mcot_cvx.errors import ModelError
from mcot_cvx.model.expressions import Column, Index
from mcot_cvx.model.labels import member_text
from mcot_cvx.model.table import Table, read_table
from mcot_cvx.spaces.stepwise.model.matrices import BYTES_A_TRANSITION, dimensions, items, read_matrices
from mcot_cvx.spaces.stepwise.model.table import Stepwise, StepwiseTable, require_source_column, require_steps

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ChainTable(StepwiseTable):
    """The states of a chain, with how agents move between them."""

    space = "chain"

    matrices: "csr_array"  # one, or one per step, one below the other

    @property
    def kind(self) -> str:
        return "Chain"

    @cached_property
    def transitions(self) -> tuple["csr_array", ...]:
        """One matrix, or one per step."""
        return tuple(self.matrices[first : first + len(self)] for first in range(0, self.matrices.shape[0], len(self)))

    @cached_property
    def stacked(self) -> "csr_array":
        """Every step's transition matrix, one below the other."""
        from scipy import sparse

        if self.matrices.shape[0] == len(self.over) * len(self):
            return self.matrices
        edges = self.matrices.nnz * len(self.over)
        work = f"A chain with {edges:,} transitions in all"
        require_memory(BYTES_A_TRANSITION * edges, work, "make the transitions sparser")
        return sparse.vstack([self.matrices] * len(self.over), format="csr")


class Chain(Stepwise):
    """Stands in for a `Choice` when an agent chooses a whole path. The reference is the chain's law of that path.

    Every transition is the agent's to twist. Where nature decides some of them, use a `Process`.

    A column has a value at every step, so `y.name` ranges over the index `over`. A cost or a moment must be a sum
    of terms that each read the state at one step, such as `(price * y.power).sum(over)` or `y.level.sel(t=23)`.

    Parameters
    ----------
    data
        One row per state, as for `Source`. States are numbered from 0 in this order.
    transition
        A states × states matrix, dense or sparse, whose rows sum to 1; or a list with one for each step.
    over
        The Index of the steps. One transition leads to the state at each of its labels, the first included.
    start
        The column of the Source, or its name, that holds the number of the state before the first step.

    Examples
    --------
    >>> import mcot_cvx as mc
    >>> x, t = mc.Source({"first": [0, 1]}), mc.Index("t", range(3))
    >>> y = mc.Chain({"on": [0, 1]}, transition=[[0.5, 0.5], [0.5, 0.5]], over=t, start="first")
    >>> solution = mc.Problem(x, y, cost=0, constraints={"cap": mc.E(y.on) <= 0.2}, epsilon=1).solve()
    >>> solution.policy()[0][0].toarray()[0].round(3).tolist()
    [0.8, 0.2]
    """

    def __init__(self, data: object, *, transition: object, over: Index, start: Hashable | Column) -> None:
        require_steps(over)
        require_source_column(start, "start")
        states = read_table("y", data, kind="Chain")
        shared = (states.symbol, states.columns, states.labels, states.weights, states.positions)
        super().__init__(ChainTable(*shared, over=over, start=start, matrices=_read(transition, states, over)))


def _read(given: object, states: Table, over: Index) -> "csr_array":
    if dimensions(given) != 3:
        return read_matrices([given], states, lambda _: "transition=")
    if len(matrices := items(given)) != len(over):
        raise ModelError(
            f"transition= has {len(matrices)} matrices, but index {over.name!r} has {len(over)} steps. Give one "
            "matrix, or one for each step: the first leads from the start to the first step."
        )
    return read_matrices(matrices, states, lambda step: f"transition={member_text([over], step)}")
