"""The one seam between the solvers and the kinds of choice.

A kind of choice implements the interfaces that a `Kind` lists. Its tables and its chunks name it in `space`. No
solver asks which kind it has: it calls the functions here, which can also be sent to a Dask worker.
"""

from dataclasses import replace
from functools import cache, partial

from mcot_cvx.certificate.statement import Statement
from mcot_cvx.certificate.sums import Space
from mcot_cvx.lowering.answer import Answer
from mcot_cvx.lowering.chunk import Chunk, Recipe
from mcot_cvx.lowering.gibbs import Gibbs, Sums, Tilt
from mcot_cvx.lowering.network import ChunkNetwork
from mcot_cvx.lowering.program import Program, program_from
from mcot_cvx.lowering.rowwise import RowWise
from mcot_cvx.lowering.sites import Sites
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.parameters import Values
from mcot_cvx.model.table import Table
from mcot_cvx.results.plan import Plan, Response
from mcot_cvx.spaces.interfaces import Kind


@cache
def kind_of(space: str) -> Kind:
    """A kind's modules hold compiled kernels, so they are imported when it is first used."""
    if space == "grid":  # a table's rows, as the dual's passes see them on a product grid
        from mcot_cvx.spaces.table.dual.grid import GridGibbs
        from mcot_cvx.spaces.table.rowwise import GridRowWise

        return replace(kind_of("table"), gibbs=GridGibbs, rowwise=GridRowWise)
    if space == "table":
        from mcot_cvx.spaces.table.certificate.grid import Grid
        from mcot_cvx.spaces.table.dual.gibbs import TableGibbs
        from mcot_cvx.spaces.table.grid_results import table_plan
        from mcot_cvx.spaces.table.lowering.grid import table_program
        from mcot_cvx.spaces.table.lowering.recipe import TableRecipe
        from mcot_cvx.spaces.table.network import TableNetwork
        from mcot_cvx.spaces.table.results import TableResponse
        from mcot_cvx.spaces.table.rowwise import TableRowWise
        from mcot_cvx.spaces.table.sites import TableSites

        return Kind(
            TableRecipe.of,
            TableGibbs,
            TableNetwork,
            table_plan,
            Grid,
            table_program,
            TableResponse,
            TableRowWise,
            TableSites,
        )
    if space == "parts":
        from mcot_cvx.certificate.parts import JoinedSpace
        from mcot_cvx.spaces.parts.dual import PartGibbs
        from mcot_cvx.spaces.parts.lowering import JointRecipe, lower_parts
        from mcot_cvx.spaces.parts.network import PartNetwork
        from mcot_cvx.spaces.parts.results import JointPlan

        certificate = partial(JoinedSpace, space_for)
        return Kind(partial(JointRecipe, kind_of), PartGibbs, PartNetwork, JointPlan, certificate, lower_parts)
    from mcot_cvx.spaces.trajectories.certificate import space_of
    from mcot_cvx.spaces.trajectories.dual import TrajectoryGibbs
    from mcot_cvx.spaces.trajectories.lowering import TrajectoryRecipe
    from mcot_cvx.spaces.trajectories.network import TrajectoryNetwork
    from mcot_cvx.spaces.trajectories.results import TrajectoryPlan, TrajectoryResponse
    from mcot_cvx.spaces.trajectories.rowwise import TrajectoryRowWise
    from mcot_cvx.spaces.trajectories.sites import TrajectorySites

    return Kind(
        TrajectoryRecipe.of,
        TrajectoryGibbs,
        TrajectoryNetwork,
        TrajectoryPlan,
        space_of,
        program_from,
        TrajectoryResponse,
        TrajectoryRowWise,
        TrajectorySites,
    )


def recipe_for(declaration: Declaration) -> Recipe:
    return kind_of(declaration.choice.space).recipe(declaration)


def program_for(recipe: Recipe) -> Program:
    return kind_of(recipe.declaration.choice.space).program(recipe)


def lower(declaration: Declaration) -> Program:
    return program_for(recipe_for(declaration))


def statement_for(
    declaration: Declaration, parameters: Values, epsilon: float | None = 0.0, kl_budget: float | None = None
) -> Statement:
    """The problem as the certificate reads it. The declaration may still hold Parameters."""
    return Statement.of(space_for, declaration, parameters, epsilon, kl_budget)


def space_for(declaration: Declaration) -> Space[object]:
    return kind_of(declaration.choice.space).certificate(declaration)


def plan_of(program: Program, answer: Answer) -> Plan:
    return kind_of(program.declaration.choice.space).plan(program, replace(answer, state=None))


def response_of(recipe: Recipe, rows: Table) -> Response:
    response = kind_of(recipe.declaration.choice.space).response
    assert response is not None
    return response(recipe, rows)


def rowwise_of(recipe: Recipe, chunk: Chunk, tilt: Tilt) -> RowWise:
    rowwise = kind_of(chunk.space).rowwise
    assert rowwise is not None
    return rowwise(recipe, chunk, tilt)


def network_of(chunk: Chunk) -> ChunkNetwork:
    return kind_of(chunk.space).network(chunk)


def sites_of(recipe: Recipe, chunk: Chunk) -> Sites:
    sites = kind_of(chunk.space).sites
    assert sites is not None
    return sites(recipe, chunk)


def gibbs_of(chunk: Chunk, tilt: Tilt) -> Gibbs:
    return kind_of(chunk.space).gibbs(chunk, tilt)


def tilted_sums(chunk: Chunk, tilt: Tilt, with_covariance: bool) -> Sums:
    return gibbs_of(chunk, tilt).sums(with_covariance)


def tilted_kernel(chunk: Chunk, tilt: Tilt) -> Array:
    return gibbs_of(chunk, tilt).kernel()


def tilted_magnitudes(chunk: Chunk, tilt: Tilt) -> Array:
    return gibbs_of(chunk, tilt).magnitudes()
