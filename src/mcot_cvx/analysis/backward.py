"""The reverse pass: from the cotangents of an optimum to those of the Parameters.

Let `μ` be the plan's mass on the arcs, `λ` the multipliers and `v` the cotangent of the value. Let `r = g - u · f` be the
feature of what is differentiated, less its projection on the binding rows, and `ν = -μ (r - mean of r given the row) / ε`.
Then the cotangents are

    of the cost          v μ + ν
    of a constraint row  (v λ - u) μ + λ ν   for its feature,  and  u - v λ  for its bound
    of `g`               μ
    of log q             -ε (v μ + ν)

On a chain or a process, `ν` takes one backward and one forward recursion. Each cotangent then goes back through its
expression (`model.differentiation`), on the points that the kind of choice gives (`lowering.sites`).
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from mcot_cvx.errors import ModelError
from mcot_cvx.lowering.chunk import Chunk, Recipe
from mcot_cvx.lowering.features import scale_of, slopes_of
from mcot_cvx.lowering.sites import Term
from mcot_cvx.model.data import Array, as_numbers, is_sparse
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.differentiation import Points, Share, Variables, moving_nodes, pulled_back
from mcot_cvx.model.evaluation import evaluate
from mcot_cvx.model.expressions import Expr, Placeholder
from mcot_cvx.model.labels import shape_of, size_of
from mcot_cvx.model.moment_values import means_in
from mcot_cvx.model.moments import Known, Mean, Moment
from mcot_cvx.model.parameters import Quantity, Values
from mcot_cvx.model.parts import JointDeclaration
from mcot_cvx.model.templates import CvxpyParameter
from mcot_cvx.model.tree import rewritten
from mcot_cvx.results.plan import Plan
from mcot_cvx.spaces.kinds import network_of, sites_of
from mcot_cvx.spaces.parts.lowering import JointProgram

PartName = str | None  # None for a Problem, which is its own only part


@dataclass(frozen=True, eq=False)
class Cotangents:
    """Those of several outputs, with a column for each. `value` and `plans` are the same for all."""

    bounds: Array  # `u - v λ`, for all rows: see `Optimum`
    residual: Array | None = None  # the coefficients of `r` on the features
    members: Array | None = None  # of the moments, end to end
    value: Mapping[PartName, float] = field(default_factory=dict)  # `v`, for the rows of each part
    plans: Mapping[PartName, Array] = field(default_factory=dict)  # rows × choices: what `r` has beside features


class Part(NamedTuple):
    plan: Plan
    share: float
    features: slice


def parts_of(plan: Plan) -> dict[PartName, Part]:
    program = plan.program
    if not isinstance(program, JointProgram):
        return {None: Part(plan, 1.0, slice(None))}
    return {name: Part(plan.parts[name], place.share, place.features) for name, place in program.places.items()}


def stated_parts(declaration: Declaration) -> Mapping[PartName, Declaration]:
    return dict(declaration.stated.items()) if isinstance(declaration, JointDeclaration) else {None: declaration}


class Offset(Mean):
    """A constant term that holds a Variable, as the mean of itself."""


class Dependence:
    """Where some Parameters stand in a problem, and in some moments of its plan."""

    def __init__(
        self, declaration: Declaration, values: Values, names: Collection[str], moments: Sequence[Moment]
    ) -> None:
        for name in names:
            if isinstance(declaration.parameters.get(name), CvxpyParameter):
                raise ModelError(
                    f"sensitivity() does not follow the {name} into the function of a Convex or a Penalty. Take "
                    "differences along a sweep(), or move it into the moment as a mcot_cvx.Parameter."
                )
            if is_sparse(values[name]):
                raise ModelError(
                    f"Parameter {name!r} is sparse, so not every member can move. Take differences along a sweep()."
                )
            if not isinstance(values[name], np.ndarray) or values[name].dtype == object:  # type: ignore[union-attr]
                as_numbers(values[name], f"Parameter {name!r}")
        self.variables = Variables(values, names)
        self.sides = [rewritten(side, self._varied) for entry in declaration.requirements for side in entry.sides]
        self.moments = [rewritten(moment, self._varied) for moment in moments]
        self.costs: dict[PartName, Expr] = {}
        self.references: dict[PartName, Expr] = {}
        for part, stated in stated_parts(declaration).items():
            if stated.allowed is not None and self.variables.inside(stated.allowed).has_parameter:
                raise ModelError(
                    f"A Parameter among {list(names)} stands in allowed=, which opens or closes a choice at a stroke. "
                    "Take differences along a sweep()."
                )
            for found, expression in ((self.costs, stated.cost), (self.references, stated.reference)):
                varied = None if expression is None else self.variables.inside(expression)
                if varied is not None and varied.has_parameter:
                    found[part] = varied

    @cached_property
    def moves_rows(self) -> bool:
        """Whether a constraint's bound or feature moves."""
        return bool(moving_means(self.sides))

    @cached_property
    def is_inside(self) -> bool:
        """Whether anything on the cells moves."""
        means = moving_means([*self.sides, *self.moments])
        return bool(self.costs or self.references) or not all(isinstance(mean, Offset) for mean in means)

    def _varied(self, leaf: Moment) -> Moment:
        if isinstance(leaf, Mean) and leaf.expression.has_parameter:
            return Mean(self.variables.inside(leaf.expression), leaf.by, leaf.is_total, leaf.part)
        if not isinstance(leaf, Known) or isinstance(leaf.value, np.ndarray):
            return leaf
        expression = Placeholder(leaf.value, leaf.indexes) if isinstance(leaf.value, Quantity) else leaf.value
        varied = self.variables.inside(expression)
        return Offset(varied, None, False) if varied.has_parameter else leaf

    def gradients(self, plan: Plan, cotangents: Cotangents, column: int) -> dict[str, Array]:
        """By name, with NaN where an expression has no derivative."""
        bounds = cotangents.bounds[:, column]
        residual = None if cotangents.residual is None else cotangents.residual[:, column]
        flows = 1 if residual is None else 2
        on_rows = np.array([-bounds[:-1], plan.answer.multipliers[: len(bounds) - 1]])[:flows]
        weighted = _weighted_means(self.sides, on_rows)
        if cotangents.members is not None:
            weighted += _weighted_means(self.moments, np.eye(flows, 1) * cotangents.members[:, column])
        shares: list[Share] = []
        by_part: dict[PartName, list[Term]] = {}
        for mean, weights in weighted:
            if isinstance(mean, Offset):
                shares += pulled_back(moving_nodes(mean.expression), weights[0][..., None, None], Points(evaluate))
            else:
                by_part.setdefault(mean.part, []).append(Term(mean, weights))
        for name, part in parts_of(plan).items() if self.is_inside else ():
            program = part.plan.program
            value = cotangents.value.get(name, 0.0)
            source = program.declaration.source
            terms = [Term(mean, weights * scale_of(mean, source)) for mean, weights in by_part.get(name, [])]
            if name in self.costs:
                terms.append(Term(Mean(self.costs[name], None, False), part.share * np.array([value, 1.0])[:flows]))
            reference = None
            if name in self.references:
                on_mass = bounds[-1] if name is None else value  # a KL budget's row adds its `u`
                weights = -plan.answer.epsilon * part.share * np.array([on_mass, 1.0])
                reference = (self.references[name], weights[:flows])
            terms = [term for term in terms if term.weights.any()]
            if terms or reference:
                scores = None
                if residual is not None:
                    grid = cotangents.plans.get(name)
                    scores = (residual[part.features], None if grid is None else grid / part.share)
                answer = part.plan.answer
                arguments = (answer.kernel, answer.epsilon, program.recipe, scores, terms, reference)
                shares += [share for own in program.population.map(_shares, *arguments) for share in own]
        return self.variables.gradients(shares)


def moving_means(moments: Sequence[Moment]) -> list[Mean]:
    return [mean for mean in means_in(*moments) if mean.expression.has_parameter]


def split(values: Array, moments: Sequence[Moment]) -> list[Array]:
    """Values for the members of some moments, end to end along the last axis, by moment."""
    ends = np.cumsum([size_of(moment.indexes) for moment in moments], dtype=int)
    return np.split(values, ends, axis=-1)[:-1]


def _weighted_means(moments: Sequence[Moment], weights: Array) -> list[tuple[Mean, Array]]:
    """Each mean that moves, with the slope of each weighted sum of the moments' members in its own."""
    means = moving_means(moments)
    if not means:
        return []
    slopes = [slopes_of(moments, split(line, moments)) for line in weights]  # type: ignore[arg-type]
    return [(mean, np.array([own[id(mean)].reshape(shape_of(mean.indexes)) for own in slopes])) for mean in means]


class Flows:
    """A plan on one chunk's network."""

    def __init__(self, chunk: Chunk, kernel: Callable[[Chunk], Array]) -> None:
        self.network = network = network_of(chunk)
        self.policy = kernel(chunk)
        if network.has_states:
            policy = np.empty(len(self.policy))
            policy[network.kernel(np.arange(len(policy)))] = self.policy
            self.policy = policy
        self.mass = network.flow(self.policy)

    def shifted(self, scores: Array) -> Array:
        """How fast the mass on each arc rises when the logits do at these speeds."""
        network = self.network
        policy = self.policy
        expected, to_go = network.backward(
            scores, lambda layer, own: layer.fans.by_row(np.add, policy[layer.arcs] * own)
        )
        to_go -= network.fans.from_rows(expected)
        to_go *= self.mass
        if network.has_states:
            to_go += network.fans.from_rows(network.masses(policy, to_go @ network.kept_arrivals)) * policy
        return to_go


def _shares(
    chunk: Chunk,
    kernel: Callable[[Chunk], Array],
    epsilon: float,
    recipe: Recipe,
    scores: tuple[Array, Array | None] | None,
    terms: Sequence[Term],
    reference: tuple[Expr, Array] | None,
) -> list[Share]:
    sites = sites_of(recipe, chunk)
    plan = Flows(chunk, kernel)
    flows = [plan.mass]
    if scores is not None:
        coefficients, grid = scores
        logits = plan.network.scores(coefficients / -epsilon)
        if grid is not None:
            logits -= sites.on_arcs(grid) / epsilon
        flows.append(plan.shifted(logits))
    flows = [plan.network.kernel(flow) for flow in flows]
    shares = [share for term in terms for share in sites.of_term(term, flows)]
    if reference is not None:
        expression, weights = reference
        shares += sites.of_reference(expression, weights @ np.array(flows), weights[0])
    return shares


def covariances_with(plan: Plan, grids: Mapping[PartName, Array]) -> Array:
    """The mean conditional covariance of each feature with values on the cells of some parts, summed over those."""
    found = np.zeros(plan.program.matrix.shape[1])
    for name, part in parts_of(plan).items():
        if name in grids:
            program = part.plan.program
            scores = partial(_on_arcs, program.recipe, grids[name])
            found[part.features] = program.population.sum(_covariances, part.plan.answer.kernel, scores)
    return found


def covariances_with_divergence(plan: Plan) -> Array:
    """The same with the log of the kernel over the reference."""
    return plan.program.population.sum(_covariances, plan.answer.kernel, _log_ratio)


def _covariances(chunk: Chunk, kernel: Callable[[Chunk], Array], scores: Callable[[Chunk, Flows], Array]) -> Array:
    plan = Flows(chunk, kernel)
    return plan.network.means(plan.shifted(scores(chunk, plan)))


def _on_arcs(recipe: Recipe, grid: Array, chunk: Chunk, _: Flows) -> Array:
    return sites_of(recipe, chunk).on_arcs(grid)


def _log_ratio(_: Chunk, plan: Flows) -> Array:
    return np.log(np.where(plan.policy > 0, plan.policy, 1.0)) - plan.network.log_reference()
