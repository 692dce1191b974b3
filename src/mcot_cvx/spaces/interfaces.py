"""What a kind of choice implements. `kinds` lists those that there are."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mcot_cvx.certificate.sums import Space
from mcot_cvx.lowering.answer import Answer
from mcot_cvx.lowering.chunk import Recipe
from mcot_cvx.lowering.gibbs import Gibbs
from mcot_cvx.lowering.network import ChunkNetwork
from mcot_cvx.lowering.program import Program
from mcot_cvx.lowering.rowwise import RowWise
from mcot_cvx.lowering.sites import Sites
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.table import Table
from mcot_cvx.results.plan import Plan, Response


@dataclass(frozen=True)
class Kind:
    """The classes that serve one kind of choice."""

    recipe: Callable[[Declaration], Recipe]  # lowers rows to chunks
    gibbs: type[Gibbs]  # a chunk's optimal kernel at given multipliers, for the dual
    network: type[ChunkNetwork]  # a chunk as a graph of decisions, for the conic and the linear programmes
    plan: Callable[[Program, Answer], Plan]  # what a `Solution` reads
    certificate: Callable[[Declaration], Space[Any]]  # sums from the declaration alone
    program: Callable[[Recipe], Program]  # lowers all the rows
    response: Callable[[Recipe, Table], Response] | None = None  # any rows at any tilt; a Joint leaves it to its parts
    rowwise: Callable[..., RowWise] | None = None  # each row's own figures, which a Joint leaves to them too
    sites: type[Sites] | None = None  # the way back from its arcs through an expression, for gradients; likewise
