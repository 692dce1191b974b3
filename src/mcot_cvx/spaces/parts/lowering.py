"""Lowering a joint problem: each part by its own recipe, and then all end to end.

The mean of a joint feature is the part's share times its mean in the part. So the joint matrix is the parts' side by
side, each over its share, and a part's coefficients on its features need no scaling at all.
"""

import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NoReturn, TypeVar, cast

import numpy as np
from scipy import sparse

from mcot_cvx.errors import naming_part
from mcot_cvx.lowering.chunk import Chunk, Recipe
from mcot_cvx.lowering.features import Features, MapEntries
from mcot_cvx.lowering.merging import Mergeable, smallest
from mcot_cvx.lowering.population import Population, beside
from mcot_cvx.lowering.program import Program, assemble
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.expressions import Expr
from mcot_cvx.model.labels import size_of
from mcot_cvx.model.moments import Mean, Moment, require_affine
from mcot_cvx.model.parts import ByPart, JointDeclaration
from mcot_cvx.model.table import Table
from mcot_cvx.runtime import Total
from mcot_cvx.spaces.interfaces import Kind
from mcot_cvx.spaces.parts.chunk import PartChunk, Place
from mcot_cvx.spaces.parts.layout import layout_of

T = TypeVar("T")

_KEPT_COVARIANCE = 1000  # features: a part with steps keeps its covariance in place of its plan, up to this many
_LARGEST_SAMPLE = 1 / 4  # of a part's rows: lowering a larger one costs more than it saves


class JointFeatures(Features):
    def __init__(self, recipe: "JointRecipe", places: Mapping[str, Place], members: Array) -> None:
        self._declaration = recipe.declaration
        self._recipes = recipe.recipes
        self._places = places
        self.size = next(iter(places.values())).width
        self.members = members

    def covers(self, moment: Moment) -> bool:
        return all(self._recipes[name].features.covers(own) for name, own in self._declaration.split(moment).items())

    def linear_map(self, moments: Sequence[Moment], source: Table) -> sparse.csr_array:
        """Each part maps its own terms whole, since it may have restated a stack or a running sum in them."""
        terms: dict[str, list[tuple[Moment, Array]]] = {}
        height = 0
        for moment in moments:
            require_affine(moment)
            rows = height + np.arange(size_of(moment.indexes))
            for name, own in self._declaration.split(moment).items():
                terms.setdefault(name, []).append((own, rows))
            height += len(rows)
        found = [MapEntries(np.zeros(0, dtype=int), np.zeros(0, dtype=int), np.zeros(0))]
        for name, own_terms in terms.items():
            recipe = self._recipes[name]
            place = self._places[name]
            matrix = recipe.features.linear_map([own for own, _ in own_terms], recipe.declaration.source)
            rows = np.concatenate([own_rows for _, own_rows in own_terms]).repeat(np.diff(matrix.indptr))
            found.append(MapEntries(rows, matrix.indices + place.features.start, matrix.data / place.share))
        return MapEntries(*map(np.concatenate, zip(*found, strict=True))).matrix(height, self.size)

    def form_of(self, mean: Mean, source: Table) -> NoReturn:
        raise TypeError("Only the features of a part have a form for each mean.")


class JointRecipe(Recipe):
    """It has no rows of its own to lower, and it has `features` only once the parts are lowered: see `joined`."""

    declaration: JointDeclaration

    def __init__(self, kind_of: Callable[[str], Kind], declaration: Declaration) -> None:
        self.declaration = cast(JointDeclaration, declaration)
        self.kind_of = kind_of
        self.kinds = {name: kind_of(part.choice.space) for name, part in self.declaration.stated.items()}

    @cached_property
    def recipes(self) -> dict[str, Recipe]:
        recipes = {}
        for name, part in self.declaration.parts.items():
            with naming_part(name):
                recipes[name] = self.kinds[name].recipe(part.declaration)
        return recipes

    def partition(self, rows: Table) -> NoReturn:
        raise TypeError("Only the recipe of a part lowers rows.")

    def lower(self, rows: Table, total_weight: float) -> NoReturn:
        self.partition(rows)

    def cost_terms(self, chunk: Chunk) -> Iterable[Array]:
        assert isinstance(chunk, PartChunk)
        return self.recipes[chunk.place.name].cost_terms(chunk.own)

    def changed_cost(self, change: Callable[[Array], Array]) -> Expr:
        return ByPart({name: recipe.changed_cost(change) for name, recipe in self.recipes.items()})

    def estimated_cells(self) -> float:
        return sum(recipe.estimated_cells() for recipe in self.recipes.values())


class JointPopulation(Population):
    """One more level of the sum: over the parts in turn, each with its own threads or workers."""

    def __init__(self, parts: Iterable[tuple[Place, Population, int]]) -> None:
        self._parts = list(parts)  # each with its number of rows

    @classmethod
    def of(cls, places: Mapping[str, Place], programs: Mapping[str, Program]) -> "JointPopulation":
        return cls((places[name], own.population, len(own.declaration.source)) for name, own in programs.items())

    def map(self, function: Callable[..., T], *arguments: object) -> list[T]:
        return [result for place, own, _ in self._parts for result in own.map(_placed, place, function, *arguments)]

    def sum(self, function: Callable[..., Total], *arguments: object) -> Total:
        sums: Iterator[Total] = (own.sum(_placed, place, function, *arguments) for place, own, _ in self._parts)
        return sum(sums, next(sums))

    def for_passes(self, epsilon: float) -> Population:
        parts = [(place, own.for_passes(epsilon), size) for place, own, size in self._parts]
        return self if parts == self._parts else JointPopulation(parts)

    def thinned(self, rows: int) -> Population | None:
        """Each part gets as many of the rows as it has of the weight, but never very few. A small one stays whole."""
        parts = []
        for place, own, size in self._parts:
            wanted = max(int(place.share * rows), rows // (2 * len(self._parts)), 1)
            sample = own.thinned(wanted) if wanted <= _LARGEST_SAMPLE * size else None
            parts.append((place, own, size) if sample is None else (place, sample, wanted))
        return None if parts == self._parts else JointPopulation(parts)


def _placed(chunk: Chunk, place: Place, function: Callable[..., T], *arguments: object) -> T:
    return function(place.wrapped(chunk), *arguments)


@dataclass(frozen=True, eq=False)
class JointProgram(Mergeable):
    """With each part's own program, and by name the joint row of each of that one's constraint rows."""

    recipe: JointRecipe
    parts: Mapping[str, Program]
    places: Mapping[str, Place]
    rows: Mapping[str, Array]
    merged: Program | None = None


def lower_parts(recipe: Recipe) -> Program:
    assert isinstance(recipe, JointRecipe)
    recipes = recipe.recipes
    return joined(recipe, lambda name: recipe.kinds[name].program(recipes[name]))


def joined(recipe: Recipe, program_of: Callable[[str], Program]) -> JointProgram:
    """The joint program, given how to lower each part. Parts whose rows are merged stay so in `merged`."""
    assert isinstance(recipe, JointRecipe)
    programs: dict[str, Program] = {}
    taken = 0
    for name in recipe.kinds:
        with naming_part(name), beside(taken):
            programs[name] = program_of(name)
        taken += sys.getsizeof(smallest(programs[name]).population)
    least = {name: smallest(program) for name, program in programs.items()}
    merged = _assembled(recipe, least)
    if least == programs:
        return merged
    declared = copy(recipe)
    declared.recipes = {name: program.recipe for name, program in programs.items()}
    summary = replace(merged.summary, cells=sum(program.summary.cells for program in programs.values()))
    population = JointPopulation.of(merged.places, programs)
    return replace(merged, recipe=declared, population=population, summary=summary, parts=programs, merged=merged)


def _assembled(recipe: JointRecipe, programs: Mapping[str, Program]) -> JointProgram:
    parts = recipe.declaration.parts
    rows = _joint_rows(recipe.declaration)
    layout = layout_of(list(programs.values()), list(rows.values()))
    has_products = all(
        program.matrix.shape[1] <= _KEPT_COVARIANCE or not program.declaration.choice.axes
        for program in programs.values()
    )
    places = {}
    first = 0
    for (name, program), slot in zip(programs.items(), layout.slots, strict=True):
        features = slice(first, first + program.matrix.shape[1])
        part = parts[name]
        places[name] = Place(
            name, part.share, part.rows.start, features, layout.size, slot, has_products, recipe.kind_of
        )
        first = features.stop
    recipe.recipes = {name: program.recipe for name, program in programs.items()}
    recipe.features = JointFeatures(recipe, places, layout.members)
    summaries = (places[name].joint_summary(program.summary) for name, program in programs.items())
    whole = assemble(recipe, JointPopulation.of(places, programs), sum(summaries, next(summaries)))
    given = {field.name: getattr(whole, field.name) for field in fields(whole) if field.init}
    return JointProgram(**given, parts=programs, places=places, rows=rows)


def _joint_rows(declaration: JointDeclaration) -> dict[str, Array]:
    rows = {}
    first = 0
    for entry in declaration.requirements:
        rows[entry.name] = first + np.arange(entry.size)
        first += entry.size
    none = np.zeros(0, dtype=int)
    return {
        name: np.concatenate([none, *map(rows.__getitem__, part.names)]) for name, part in declaration.parts.items()
    }
