"""The numeric problem that both compilers read.

With `m` the means of the features under a plan, a `Program` is

    minimise  E[cost] + epsilon KL   subject to   matrix @ m <= bounds   (or ==, or in a convex set).

The bounds are apart from it, in `Limits`, because a Parameter can change them without lowering anything again.
What either derives from the rows alone is `cost_free`, and is shared with the programs of later costs.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from operator import methodcaller
from typing import TypeVar, cast

import numpy as np
from scipy import sparse

from mcot_cvx.errors import ModelError
from mcot_cvx.lowering.chunk import Recipe, Summary
from mcot_cvx.lowering.cost_scales import CostSizes
from mcot_cvx.lowering.csr import times, with_entries
from mcot_cvx.lowering.population import LocalPopulation, Population, RemotePopulation
from mcot_cvx.lowering.sharing import Shared, Sharing, cost_free
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration, Requirement
from mcot_cvx.model.labels import member_text, size_of
from mcot_cvx.model.moment_values import constant_rounding, constant_term, parameters_in
from mcot_cvx.model.parameters import Values
from mcot_cvx.model.partitioned import PartitionedTable

T = TypeVar("T")

_COST_PICKS = 2000  # cells, at least, from which the typical cost is taken
_ROUNDING = 1e-14  # relative: what a few operations in float64 leave in a bound
_OPERATIONS = 4  # roundings in a bound of lower precision, such as a histogram that was summed and divided
_HEADROOM = 10  # a row is held to this many times its bound or its terms, if that is less than its scale
_UNSIZED = 1e-2  # of its scale: the least size of a row whose bound says nothing of it
_SQUARE_FITS = 1e140  # features whose squares stay well inside float64


def held_sizes(least_size: Array, terms: Array) -> Array:
    """What the excess of each scaled row is measured against: `min(1, 10 max(least_size, terms))`.

    `terms` is the mean absolute value of the row's terms under the plan. So a limit on a rare event is held to its
    own size, and one huge value on a cell that the plan avoids cannot make a constraint vacuous.
    """
    return np.minimum(1.0, _HEADROOM * np.maximum(least_size, terms))


@dataclass(frozen=True, eq=False)
class Program(Sharing):
    """A declaration in numbers. Nothing in it depends on epsilon or on a Parameter's value.

    With `m` the means of the centred features, constraint row `r` reads `matrix[r] @ m <= bounds[r]`, or `==`.
    For a convex constraint or a penalty, `matrix[r] @ m - bounds[r]` is the moment handed to its function.
    """

    recipe: Recipe
    population: Population
    summary: Summary
    matrix: sparse.csr_array  # constraint rows × features, CSR
    constants: Array  # per row, what centring took off
    constant_sizes: Array  # per row, the size of the numbers that make up `constants`

    @property
    def declaration(self) -> Declaration:
        return self.recipe.declaration

    @cost_free
    def spans(self) -> dict[str, slice]:
        """Each constraint's rows, by name."""
        ends = list(accumulate((entry.size for entry in self.declaration.requirements), initial=0))
        return {entry.name: slice(*ends[i : i + 2]) for i, entry in enumerate(self.declaration.requirements)}

    def _by_row(self, attribute: Callable[[Requirement], object], kind: type) -> Array:
        requirements = self.declaration.requirements
        return np.array([attribute(e) for e in requirements], dtype=kind).repeat([e.size for e in requirements])

    @cost_free
    def is_equality(self) -> Array:
        return self._by_row(lambda entry: entry.kind == "equality", bool)

    @cost_free
    def is_linear(self) -> Array:
        return self._by_row(lambda entry: entry.function is None, bool)

    @cost_free
    def has_functions(self) -> bool:
        """Whether any row is an argument of a convex set or of a penalty."""
        return bool(np.count_nonzero(~self.is_linear))

    @cost_free
    def has_soft_rows(self) -> bool:
        return bool(np.count_nonzero(self.prices < np.inf))

    @cost_free
    def prices(self) -> Array:
        """Per row, what a unit of excess costs: infinite unless the constraint is soft."""
        return self._by_row(lambda entry: entry.price, float)

    def term_sizes(self, magnitudes: Array) -> Array:
        """Per row, the mean absolute value of its terms, from that of each feature."""
        return times(self.matrix, magnitudes, self._absolute_entries)

    @cost_free
    def _absolute_entries(self) -> Array:
        return np.abs(self.matrix.data)

    @cost_free
    def spread(self) -> Array:
        """Per row, the usual size of what the plan can change. Zero for a row that it cannot change."""
        return self.term_sizes(self.summary.magnitudes[0])

    @cached_property
    def costs(self) -> CostSizes:
        return CostSizes(self.population, self.summary)

    @property
    def small_cost(self) -> float:
        return self.costs.small

    @property
    def least_value(self) -> float:
        return self.costs.least_value

    @cost_free
    def _fixed_terms(self) -> dict[str, Array]:
        entries = self.declaration.requirements
        if self.declaration.parameters:
            entries = tuple(entry for entry in entries if not parameters_in(*entry.sides))
        return {entry.name: _constant_terms(entry, {}) for entry in entries}

    @cost_free
    def scaled_matrix(self) -> sparse.csr_array:
        """`matrix` with each row divided by its spread."""
        matrix = self.matrix
        counts = matrix.indptr[1:] - matrix.indptr[:-1]
        return with_entries(matrix, matrix.data * (1 / self.spread.repeat(counts)))

    @cost_free
    def mean_squares(self) -> Array:
        """Per scaled row, the usual size of its feature's square."""
        return times(self.scaled_matrix, self.summary.magnitudes[1], self.scaled_matrix.data**2)

    def limits(self, parameters: Values) -> "Limits":
        fixed = self._fixed_terms
        entries = self.declaration.requirements
        if len(fixed) == len(entries):
            limits = Limits(self, *self._fixed_sides)
        else:
            terms = [fixed[each.name] if each.name in fixed else _constant_terms(each, parameters) for each in entries]
            limits = Limits(self, *self._sides(terms))
        key = limits.bounds.tobytes() + limits.rounding.tobytes()
        last_key, shared = cast("tuple[bytes | None, Shared]", self.shared.get("_last_limits", (None, {})))
        if key == last_key:
            return limits.sharing(shared)
        self.shared["_last_limits"] = (key, limits.shared)
        return limits

    @cost_free
    def _fixed_sides(self) -> tuple[Array, Array]:
        return self._sides(list(self._fixed_terms.values()))

    def _sides(self, terms: list[Array]) -> tuple[Array, Array]:
        """The bounds and their rounding, from each requirement's constant terms."""
        both = np.concatenate([np.zeros((2, 0)), *terms], axis=1)
        return -(both[0] + self.constants), both[1] + _ROUNDING * self.constant_sizes

    def with_cost_of(self, recipe: Recipe) -> "Program | None":
        """The program of a recipe that was `revised` from this one's in its cost alone, if the chunks can be kept."""
        population = self.population.with_cost_of(recipe)
        if population is None:
            return None
        costs = population.sum(methodcaller("cost_summary", _picks(recipe)))
        summary = costs.with_features(self.summary.offset, self.summary.magnitudes)
        return replace(self, recipe=recipe, population=population, summary=summary).sharing(self.shared)


@dataclass(frozen=True, eq=False)
class Limits(Sharing):
    """A program's right-hand sides for one setting of its Parameters, and how violations are measured."""

    program: Program
    bounds: Array  # +inf where there is no bound
    rounding: Array  # per row, the error that the bound carries from float64, and from the dtypes of its own terms

    @cost_free
    def is_live(self) -> Array:
        """The rows that need a multiplier: all but those with no bound and hard ones that no plan can change."""
        program = self.program
        return (self.bounds < np.inf) & ((program.spread > 0) | ~program.is_linear | (program.prices < np.inf))

    @cost_free
    def scale(self) -> Array:
        """Per row, a positive size to divide it by: its spread, if a plan can change it."""
        if np.count_nonzero(self.program.spread) == len(self.bounds):
            return self.program.spread
        sizes = np.abs(self.bounds)
        # A function's argument may be nothing but what rounding left of its terms.
        sizes = np.where(self.program.is_linear, sizes, np.maximum(sizes, self.program.constant_sizes))
        fallback = np.where(np.isfinite(sizes) & (sizes != 0), sizes, 1.0)
        for entry in self.program.declaration.requirements:
            span = self.program.spans[entry.name]
            widest = self.program.spread[span].max(initial=0)
            if widest > 0:
                fallback[span] = widest  # a member that no plan can change still has the units of the others
        return np.where(self.program.spread > 0, self.program.spread, fallback)

    @cost_free
    def least_size(self) -> Array:
        """Per row, the size that it has from the bounds alone, as a share of its scale. See `held_sizes`.

        A limit stands by itself, and has the size of its bound. The members of an equality pin one vector, and none
        counts as less than 1% of the largest. A bound that is zero but for rounding counts as 1% of the scale.
        """
        program = self.program
        bounds = np.abs(self.bounds)
        shares = np.minimum(bounds / self.scale, 1.0)
        is_zero = (bounds <= _ROUNDING * self.scale + self.rounding) & (bounds < np.inf)
        for entry in program.declaration.requirements:
            if entry.kind == "equality" and entry.size > 1:
                span = program.spans[entry.name]
                shares[span] = np.maximum(shares[span], _UNSIZED * shares[span].max())
        shares[is_zero] = _UNSIZED
        return np.where(program.is_linear & (program.spread > 0), shares, 1.0)

    def derived(self, make: Callable[["Limits"], T]) -> T:
        """`make(self)`, kept as a `cost_free` property is, and under the same conditions."""
        name = f"_{make.__module__}.{make.__qualname__}"
        if name not in self.shared:
            self.shared[name] = make(self)
        return cast("T", self.shared[name])

    def is_hopeless(self) -> bool:
        """Whether a hard constraint that no plan can change is broken."""
        return self._is_hopeless

    @cost_free
    def _is_hopeless(self) -> bool:
        if not np.count_nonzero(~self.is_live):
            return False
        is_broken = self.excess(np.zeros(self.program.matrix.shape[1])) > self.rounding
        return bool(is_broken[~self.is_live].any())

    def soft_penalty(self, means: Array) -> float:
        if not self.program.has_soft_rows:
            return 0.0
        is_soft = self.program.prices < np.inf
        return float(self.program.prices[is_soft] @ self.excess(means)[is_soft])

    def excess(self, means: Array) -> Array:
        """Per row, how far the linear constraints are broken, in the user's units."""
        program = self.program
        excess = times(program.matrix, means) - self.bounds
        excess = np.where(program.is_equality, np.abs(excess), np.maximum(excess, 0.0))
        return np.where(program.is_linear, excess, 0.0) if program.has_functions else excess

    def violation(self, means: Array, magnitudes: Callable[[], Array] | None = None) -> float:
        """The largest excess of a hard constraint beyond rounding, relative to the size of its own row.

        `magnitudes` gives the mean of each |feature| under the plan. Without it, each row's size is its scale.
        """
        excess = self.excess(means) - self.rounding
        if self.program.has_soft_rows:
            excess[self.program.prices < np.inf] = 0
        sizes = self.scale
        if magnitudes is not None and np.count_nonzero(excess[self._small_rows] > 0):
            sizes = sizes * held_sizes(self.least_size, self.program.term_sizes(magnitudes()) / sizes)
        np.divide(excess, sizes, out=excess, where=excess > 0)
        return float(np.fmax.reduce(excess, initial=0.0))

    @cost_free
    def _small_rows(self) -> Array:
        """Those that may be held to less than their scale."""
        return (_HEADROOM * self.least_size < 1).nonzero()[0]


def program_from(recipe: Recipe) -> Program:
    """Lower all the rows of the recipe's source."""
    source = recipe.declaration.source
    population: Population
    if isinstance(source, PartitionedTable):
        population = RemotePopulation(recipe, source)
    else:
        population = LocalPopulation(recipe, source, source.total_weight)
    summary = population.sum(methodcaller("summary_part", _picks(recipe))).whole()
    return assemble(recipe, population, summary)


def _picks(recipe: Recipe) -> int:
    return 1 + _COST_PICKS // len(recipe.declaration.source)


def assemble(recipe: Recipe, population: Population, summary: Summary) -> Program:
    declaration = recipe.declaration
    sides = [side for entry in declaration.requirements for side in entry.sides]
    matrix = recipe.features.linear_map(sides, declaration.source)
    constants = times(matrix, summary.offset[0])
    constant_sizes = times(matrix, summary.offset[1], np.abs(matrix.data))
    size = summary.magnitudes[0]
    matrix.data[size[matrix.indices] == 0] = 0
    if np.count_nonzero(matrix.data) < len(matrix.data):
        matrix.eliminate_zeros()
    program = Program(recipe, population, summary, matrix, constants, constant_sizes)
    is_extreme = ~((size == 0) | ((size > 1 / _SQUARE_FITS) & (size < _SQUARE_FITS)))
    if np.count_nonzero(is_extreme):
        _refuse_extreme(program, is_extreme)
    return program


def _refuse_extreme(program: Program, is_extreme: Array) -> None:
    """Raise if a constraint has one of these features, whose mean size is too large or too small to be squared."""
    for entry in program.declaration.requirements:
        features = program.matrix[program.spans[entry.name]].indices
        sizes, squares = program.summary.magnitudes[:, features[is_extreme[features]]]
        if not len(sizes):
            continue
        if (sizes < 1).all() and (squares * _SQUARE_FITS > sizes).all():  # their values are not tiny, only their mass
            raise ModelError(
                f"A member of {entry.title} has a mean size of {sizes.max():.0e}, which is too small for float64, "
                "because only source rows of almost no weight can reach it. Leave out the rows with less than 1e-100 "
                "of the weight, and the members that only they can reach."
            )
        raise ModelError(f"The features of {entry.title} are beyond 1e±140 in size. Change their units.")


def _constant_terms(entry: Requirement, parameters: Values) -> Array:
    """Per row, the constant term and its rounding, stacked."""
    terms = np.concatenate([constant_term(side, parameters).ravel() for side in entry.sides])
    bad = ~np.isfinite(terms) & ~((terms == -np.inf) & (entry.kind == "inequality"))
    if np.count_nonzero(bad):
        member = int(bad.argmax())
        cause = "is NaN" if np.isnan(terms[member]) else "is infinite in a way that no plan can meet"
        raise ModelError(
            f"The bound of {entry.title}{member_text(entry.indexes, member % size_of(entry.indexes))} {cause}."
        )
    typed = np.concatenate([constant_rounding(side, parameters).ravel() for side in entry.sides])
    rounding = np.maximum(_ROUNDING * np.abs(terms), _OPERATIONS * typed)
    return np.array([terms, np.where(terms > -np.inf, rounding, 0.0)])
