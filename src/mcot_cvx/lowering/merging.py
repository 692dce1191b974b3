"""Merging the rows, and the choices, that agree on all that a problem reads.

Such rows have one kernel, and such choices share their mass in proportion to their weights. So a table with one of each
stratum, which carries the weight of them all, has the same dual function: a million respondents raked to six margins
are a few thousand cells of a cross-tabulation. The features are numbered and centred alike, so the multipliers of the
merged problem give the plan of the declared one.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from mcot_cvx.lowering.cells import Cells
from mcot_cvx.lowering.chunk import Recipe
from mcot_cvx.lowering.cost_scales import CostSizes
from mcot_cvx.lowering.population import DeferredPopulation, LocalPopulation
from mcot_cvx.lowering.program import Limits, Program
from mcot_cvx.lowering.strata import Strata
from mcot_cvx.model.coding import row_of_each
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.evaluation import evaluate
from mcot_cvx.model.expressions import COMPARISONS, Column, ColumnLeaf, Expr, Matrix, Ufunc
from mcot_cvx.model.moment_values import means_in
from mcot_cvx.model.table import Table
from mcot_cvx.model.tree import walk

_LEAST_ROWS = 10_000  # with fewer, looking for repeats would be felt in a solve that has none
_MOST_STRATA = 1 / 2  # of the rows: with more, merging saves less than it costs
_SAMPLE = 8  # times the root of the rows: it then holds about 32 pairs for each further copy of a row
_HASHED_A_CELL = 4  # values of a row: finding the repeats among so many takes as long as the passes over one cell


class Merged(NamedTuple):
    table: Table
    members: Array  # how many of the declared table's each stands for; of choices, those with weight
    steps: list[tuple[Array, Array]]  # for each merging: the rows' codes before it, and the codes that occur

    def places(self) -> Array:
        """Where each of the declared table's is in the merged one."""
        places = np.arange(len(self.table))
        for codes, occurring in reversed(self.steps):
            by_code = np.zeros(occurring.max() + 1, np.intp)
            by_code[occurring] = places
            places = by_code.take(codes)
        return places


class _TableChunk(Protocol):
    rows: Table
    cells: Cells
    weights: Array

    def magnitudes(self, mass: Array) -> Array: ...


class Mergeable(Program):
    """A program that may stand for a smaller one with the same dual function."""

    merged: Program | None


@dataclass(frozen=True, eq=False)
class MergedProgram(Mergeable):
    """A program whose figures are those of the merged problem. Its own cells are lowered only if they are asked for."""

    merged: Program
    rows: Merged

    @cached_property
    def costs(self) -> CostSizes:
        return self.merged.costs


def merged_limits(limits: Limits) -> Limits:
    """The same bounds on the smallest program that has the same dual function."""
    program = smallest(limits.program)
    return limits if program is limits.program else replace(limits, program=program)


def smallest(program: Program) -> Program:
    if isinstance(program, Mergeable) and program.merged is not None:
        return program.merged
    return program


def merged_program(
    declaration: Declaration, lower: Callable[[Declaration], Program], recipe_for: Callable[[Declaration], Recipe]
) -> MergedProgram | None:
    """None unless one of the tables shrinks to half or less."""
    source = declaration.source
    choice = declaration.choice
    if type(source) is not Table or type(choice) is not Table or max(len(source), len(choice)) < _LEAST_ROWS:
        return None
    means = means_in(*(side for entry in declaration.requirements for side in entry.sides))
    parts = [declaration.cost, declaration.allowed, declaration.reference]
    parts += [mean.expression for mean in means]
    parts += [key for mean in means if mean.by is not None for key in mean.by.children]
    roots = [part for part in parts if part is not None]
    nodes = walk(*roots)
    if any(isinstance(node, Matrix) for node in nodes):
        return None
    columns = [node for node in nodes if isinstance(node, ColumnLeaf)]
    readings = [node for node in walk(*roots, is_leaf=_is_reading) if _is_reading(node)]
    rows = _merged(source, columns, readings, len(choice))
    choices = _merged(choice, columns, readings, len(source))
    if rows.table is source and choices.table is choice:
        return None
    merged = lower(replace(declaration, source=rows.table, choice=choices.table))
    if not isinstance(merged.population, LocalPopulation):  # a product grid, which has no need of merging
        return None
    if choices.table is not choice:  # so that each constraint is held to the size that it has on the declared cells
        magnitudes = merged.population.sum(_declared_magnitudes, choices.members)
        merged = replace(merged, summary=replace(merged.summary, magnitudes=magnitudes))
    cells = merged.population.sum(_declared_cells, rows.members, choices.members)
    recipe = recipe_for(declaration)
    summary = replace(merged.summary, cells=int(cells))
    return MergedProgram(
        recipe,
        DeferredPopulation(recipe),
        summary,
        merged.matrix,
        merged.constants,
        merged.constant_sizes,
        merged,
        rows,
    )


def _declared_magnitudes(chunk: _TableChunk, choices: Array) -> Array:
    """Under the plan that spreads each row evenly over its declared cells."""
    cells = chunk.cells
    counts = cells.from_choices(choices)
    return chunk.magnitudes(counts * cells.from_rows(chunk.weights / cells.by_row(np.add, counts)))


def _declared_cells(chunk: _TableChunk, rows: Array, choices: Array) -> Array:
    cells = chunk.cells
    counts = rows[chunk.rows.positions]
    if cells.columns is None:
        return counts.sum() * choices.sum()
    return counts @ cells.by_row(np.add, cells.from_choices(choices))


def _is_reading(node: Expr) -> bool:
    """Whether it reads one table and is taken whole. Any other family is known from the values that go into it."""
    if (node.source is None) == (node.choice is None):
        return False
    return not node.indexes or isinstance(node, ColumnLeaf) or _as_thresholds(node) is not None


def _as_thresholds(node: Expr) -> tuple[Expr, Expr] | None:
    """The number and the known family that it is ordered against, as at the edges of a histogram."""
    if isinstance(node, Ufunc) and node.indexes and node.function in COMPARISONS - {np.equal, np.not_equal}:
        for value, edges in (node.children, node.children[::-1]):
            if edges.is_known and not (value.indexes or value.is_label or edges.is_label):
                return value, edges
    return None


def _merged(table: Table, columns: Sequence[ColumnLeaf], readings: Sequence[Expr], partners: int) -> Merged:
    """By whole columns first, which is quick, and then by what is computed from them, such as `y.age >= 67`."""
    by_name = {node.name: node for node in columns if node.table.symbol == table.symbol}
    whole = [Column(node.table, name) for name, node in by_name.items()] if len(table) >= _LEAST_ROWS else []
    computed = {node.key: node for node in readings if (node.source is None) == (table.symbol == "y")}
    stages: list[Sequence[Expr]] = [whole]
    if len(by_name) > sum(isinstance(node, Column) for node in computed.values()):
        stages.append(list(computed.values()))
    members: Array | None = None
    steps = []
    for nodes in stages:
        if len(table) < _LEAST_ROWS or not _seems_to_repeat(table, nodes, partners):
            continue
        if members is None and table.symbol == "y" and not table.weights.min():
            members = table.weights > 0
        codes, count = Strata.crossed(_strata_by(table, nodes), len(table))
        codes = codes.astype(np.intp, copy=False)
        sizes = np.bincount(codes, minlength=count)
        occurring = np.flatnonzero(sizes)
        if len(occurring) > _MOST_STRATA * len(table):
            continue
        firsts = row_of_each(codes, count, len(occurring))
        occurring = occurring[np.argsort(firsts[occurring])]  # so that an error names the first row at fault
        members = (sizes if members is None else np.bincount(codes, members, count))[occurring]
        weights = np.bincount(codes, table.weights, count)[occurring]
        table = table.take(firsts[occurring]).renumbered(weights)
        steps.append((codes, occurring))
    return Merged(table, np.broadcast_to(1.0, len(table)) if members is None else members, steps)


def _seems_to_repeat(table: Table, nodes: Sequence[Expr], partners: int) -> bool:
    """From a sample, by Chao's estimate of the number of strata: those seen, plus `once² / (2 twice)`."""
    width = sum(len(node.indexes[0]) for node in nodes if isinstance(node, ColumnLeaf) and node.indexes)
    if width > _HASHED_A_CELL * partners:
        return False
    size = int(_SAMPLE * len(table) ** 0.5)
    sample = table.take(np.random.default_rng(0).choice(len(table), size, replace=False, shuffle=False))
    joint = Strata.crossed([], size)
    for strata in _strata_by(sample, nodes):
        joint = Strata.crossed([joint, strata], size)
        if joint.size**2 < size:
            continue
        sizes = np.bincount(joint.codes)
        unseen = np.count_nonzero(sizes == 1) ** 2 / (2 * np.count_nonzero(sizes == 2) + 1)
        if np.count_nonzero(sizes) + unseen > _MOST_STRATA * len(table):
            return False
    return True


def _strata_by(table: Table, nodes: Iterable[Expr]) -> Iterator[Strata]:
    """The rows' strata by each of these, and by each component of a vector."""
    for node in nodes:
        coded = table.coded(node.name) if isinstance(node, Column) else None
        thresholds = _as_thresholds(node)
        if coded is not None:
            yield Strata(coded.codes, len(coded.levels))
        elif thresholds is not None:
            yield Strata.by_rank(evaluate(thresholds[0], table, table).ravel(), np.unique(evaluate(thresholds[1])))
        elif isinstance(node, Column):
            yield from map(Strata.by_value, table.exact(node.name).reshape(len(table), -1).T)
        else:
            yield from map(Strata.by_value, evaluate(node, table, table).reshape(-1, len(table)))
