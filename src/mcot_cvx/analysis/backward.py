"""The reverse pass: from the cotangents of an optimum to those of the Parameters.

Let `μ` be the plan's mass on the arcs, `λ` the multipliers and `v` the cotangent of the value. Let `r = g - u · f` be
the feature of what is differentiated, less its projection on the binding rows. Let `δ` be how the plan would move if
`r` were added to the cost: `-μ (r - mean of r given the row) / ε`. Then the cotangents are

    of the cost          v μ + δ
    of a constraint row  (v λ - u) μ + λ δ   for its feature,  and  u - v λ  for its bound
    of `g`               μ
    of log q             -ε (v μ + δ)

On a chain or a process, `δ` takes one backward and one forward recursion. Each cotangent then goes back through its
expression (`model.differentiation`), on the points that the kind of choice gives (`lowering.sites`).
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from operator import iadd, is_
from typing import NamedTuple

import numpy as np

from mcot_cvx.errors import ModelError
from mcot_cvx.lowering.answer import TiltedKernel
from mcot_cvx.lowering.chunk import Chunk, Recipe
from mcot_cvx.lowering.features import scale_of, slopes_of
from mcot_cvx.lowering.merging import smallest
from mcot_cvx.lowering.population import LocalPopulation
from mcot_cvx.lowering.sites import Sites, Term
from mcot_cvx.model.data import Array, as_numbers, is_sparse
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.differentiation import Points, Share, Variables, has_conditions, moving_nodes, pulled_back
from mcot_cvx.model.evaluation import evaluate
from mcot_cvx.model.expressions import Constant, Expr, Placeholder
from mcot_cvx.model.labels import arrange, shape_of, size_of
from mcot_cvx.model.moment_values import Rescaled, constant_term, filled_moment, means_in
from mcot_cvx.model.moments import Known, Mean, Moment, Plus, Scaled
from mcot_cvx.model.parameters import Quantity, Values
from mcot_cvx.model.parts import JointDeclaration
from mcot_cvx.model.ratios import Divided
from mcot_cvx.model.templates import CvxpyParameter
from mcot_cvx.model.tree import fold, walk
from mcot_cvx.results.plan import Plan
from mcot_cvx.runtime import exact_kernel
from mcot_cvx.spaces.kinds import network_of, sites_of
from mcot_cvx.spaces.parts.lowering import JointProgram

PartName = str | None  # None for a Problem, which is its own only part
Scores = Mapping[PartName, Sequence[Term | Array]]  # summands on the cells of some parts, each under its own mass of 1


@dataclass(frozen=True, eq=False)
class Cotangents:
    """Those of several outputs, with a column for each. `value` and `scores` are the same for all."""

    bounds: Array  # `u - v λ`, for all rows: see `Optimum`
    residual: Array | None = None  # the coefficients of `r` on the features
    members: Array | None = None  # of the moments, end to end
    value: Mapping[PartName, float] = field(default_factory=dict)  # `v`, for the rows of each part
    scores: Scores = field(default_factory=dict)  # what `r` has beside features
    response: Array | None = None  # the features' means under `δ`, if a factor of a moment moves


class Part(NamedTuple):
    plan: Plan
    share: float
    features: slice

    @property
    def has_cells(self) -> bool:
        """Whether the solver visited every cell here, and did not merge them or go along the axes of a grid."""
        return type(self.plan.program.population) is LocalPopulation


def parts_of(plan: Plan) -> dict[PartName, Part]:
    program = plan.program
    if not isinstance(program, JointProgram):
        return {None: Part(plan, 1.0, slice(None))}
    return {name: Part(plan.parts[name], place.share, place.features) for name, place in program.places.items()}


def stated_parts(declaration: Declaration) -> Mapping[PartName, Declaration]:
    return dict(declaration.stated.items()) if isinstance(declaration, JointDeclaration) else {None: declaration}


class Offset(Mean):
    """A constant term that holds a Variable, as the mean of itself."""


class Factor(Mean):
    """A zero that is added to a moment whose factor moves, as a ratio's bound does, and so finds its cotangent."""

    scaled: Moment  # the moment without its factor
    operand: Moment  # of which the factor is a function
    slope: Array  # of that function

    def __init__(self, node: Rescaled, scaled: Moment, operand: Moment) -> None:
        super().__init__(Constant(np.zeros(shape_of(node.indexes)), node.indexes), None, False)
        slope = -(node.factor**2) if isinstance(node, Divided) else np.ones(node.factor.shape)
        self._set(scaled=scaled, operand=operand, slope=arrange(slope, operand.indexes, node.indexes))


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
        self._values = values
        self.factors: list[Factor] = []
        self.sides = [self._varied(side) for entry in declaration.requirements for side in entry.sides]
        self.moments = [self._varied(moment) for moment in moments]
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
        means = moving_means([*self.sides, *self.moments, *(factor.operand for factor in self.factors)])
        return bool(self.costs or self.references) or not all(isinstance(mean, Offset | Factor) for mean in means)

    @cached_property
    def _can_merge(self) -> bool:
        """Rows that are merged agree on each comparison but not on how near it is to a jump, nor on a denominator."""
        means = moving_means([*self.sides, *self.moments])
        nodes = walk(*self.costs.values(), *self.references.values(), *(mean.expression for mean in means))
        return not (self.factors or has_conditions(nodes))

    def _varied(self, moment: Moment) -> Moment:
        """With Variables in its means, and with an `Offset` or a `Factor` for each other place that has one."""

        def rule(node: Moment, *children: Moment) -> Moment:
            if not children:
                return self._varied_leaf(node)
            if not isinstance(node, Rescaled) or not node.parameters:
                return node if all(map(is_, children, node.children)) else node.with_children(children)
            filled = node.at(self._values)
            varied = filled.with_children(children)
            operand = self._varied(node.operand)
            if not moving_means([operand]):
                return varied
            self.factors.append(Factor(filled, filled_moment(node.children[0], self._values), operand))
            return Plus(varied, self.factors[-1])

        return fold(moment, rule)

    def _varied_leaf(self, leaf: Moment) -> Moment:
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
        weighted = weighted_means(self.sides, on_rows)
        if cotangents.members is not None:
            weighted += weighted_means(self.moments, np.eye(flows, 1) * cotangents.members[:, column])
        shares: list[Share] = []
        by_part: dict[PartName, list[Term]] = {}
        while weighted:
            mean, weights = weighted.pop()
            if isinstance(mean, Factor):
                response = None if cotangents.response is None else cotangents.response[:, column]
                weighted += self._through_factor(mean, weights, plan, response)
            elif isinstance(mean, Offset):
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
                given = _Pass.of(part, residual, cotangents.scores.get(name, ()))
                if self._can_merge and isinstance(given.kernel, TiltedKernel) and not given.scores:
                    program = smallest(program)
                found = program.population.map(_shares, given._replace(recipe=program.recipe), terms, reference)
                shares += [share for own in found for share in own]
        return self.variables.gradients(shares)

    def _through_factor(
        self, factor: Factor, weights: Array, plan: Plan, response: Array | None
    ) -> list[tuple[Mean, Array]]:
        """The product rule. No plan changes the factor, so only the first flow is left."""
        scaled = factor.scaled
        program = plan.program
        sums = [plan.linear_part(scaled) + constant_term(scaled, self._values).ravel()]
        if response is not None and weights[1:].any():
            sums.append(program.recipe.features.linear_map([scaled], program.declaration.source) @ response)
        cotangent = np.zeros(shape_of(factor.indexes))
        for own, values in zip(weights, sums, strict=False):
            values = arrange(values.reshape(shape_of(scaled.indexes)), scaled.indexes, factor.indexes)
            cotangent += own * np.where(own != 0, values, 0.0)
        weighted = Scaled(factor.operand, cotangent * factor.slope, factor.indexes)
        return weighted_means([weighted], np.eye(len(weights), 1) * np.ones(cotangent.size))


def moving_means(moments: Sequence[Moment]) -> list[Mean]:
    return [mean for mean in means_in(*moments) if mean.expression.has_parameter or isinstance(mean, Factor)]


def split(values: Array, moments: Sequence[Moment]) -> list[Array]:
    """Values for the members of some moments, end to end along the last axis, by moment."""
    ends = np.cumsum([size_of(moment.indexes) for moment in moments], dtype=int)
    return np.split(values, ends, axis=-1)[:-1]


def weighted_means(
    moments: Sequence[Moment], weights: Array, means: Sequence[Mean] | None = None
) -> list[tuple[Mean, Array]]:
    """Some means, by default those that move, with the slope in each of each weighted sum of the moments' members."""
    if means is None:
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

    @cached_property
    def mass(self) -> Array:
        return self.network.flow(self.policy)

    def shifted(self, scores: Array) -> Array:
        """How fast the mass on each arc rises when the logits do at these speeds, which may be overwritten."""
        network = self.network
        fans = network.fans
        policy = self.policy
        if not network.has_states:
            _shift_rows(fans.starts, policy, network.supply, scores)
            return scores
        means, shift = network.backward(scores, lambda layer, own: layer.fans.by_row(np.add, policy[layer.arcs] * own))
        shift -= fans.from_rows(means)
        shift *= self.mass
        return shift + fans.from_rows(network.masses(policy, shift @ network.kept_arrivals)) * policy

    def log_ratio(self) -> Array:
        logs = np.log(np.maximum(self.policy, np.finfo(float).tiny))
        logs -= self.network.log_reference()
        return logs


@exact_kernel
def _shift_rows(starts: Array, policy: Array, weights: Array, scores: Array) -> None:
    for row in range(len(weights)):
        probabilities = policy[starts[row] : starts[row + 1]]
        own = scores[starts[row] : starts[row + 1]]
        mean = 0.0
        for cell in range(len(own)):
            mean += probabilities[cell] * own[cell]
        for cell in range(len(own)):
            own[cell] = weights[row] * probabilities[cell] * (own[cell] - mean)


class _Pass(NamedTuple):
    """What a pass over one part needs, to find `μ` and `δ`. With no coefficients there is no `δ`."""

    recipe: Recipe
    kernel: Callable[[Chunk], Array]
    epsilon: float
    coefficients: Array | None
    scores: Sequence[Term | Array]
    share: float

    @classmethod
    def of(cls, part: Part, residual: Array | None, scores: Sequence[Term | Array]) -> "_Pass":
        answer = part.plan.answer
        coefficients = None if residual is None else residual[part.features]
        return cls(part.plan.program.recipe, answer.kernel, answer.epsilon, coefficients, scores, part.share)

    def shift(self, plan: Flows, sites: Sites) -> Array:
        """`δ`, for the part's own mass of 1."""
        assert self.coefficients is not None
        logits = plan.network.scores(self.coefficients / -self.epsilon)
        for score in self.scores:
            values = sites.on_arcs(score)
            values *= -1 / (self.epsilon * self.share)
            logits += values
        return plan.shifted(logits)


def _shares(chunk: Chunk, given: _Pass, terms: Sequence[Term], reference: tuple[Expr, Array] | None) -> list[Share]:
    sites = sites_of(given.recipe, chunk)
    plan = Flows(chunk, given.kernel)
    flows = []
    if reference is not None or any(term.weights[0].any() for term in terms):
        flows.append(plan.network.kernel(plan.mass))
    else:
        terms = [Term(mean, weights[1:]) for mean, weights in terms]
    if given.coefficients is not None:
        flows.append(plan.network.kernel(given.shift(plan, sites)))
    shares = [share for term in terms for share in sites.of_term(term, flows)]
    if reference is not None:
        expression, weights = reference
        shares += sites.of_reference(expression, weights @ np.array(flows), weights[0])
    return shares


def covariances_with(plan: Plan, scores: Scores) -> Array:
    """The mean conditional covariance of each feature with these scores."""
    found = np.zeros(plan.program.matrix.shape[1])
    for name, part in parts_of(plan).items():
        if name in scores:
            given = _Pass.of(part, None, scores[name])
            found[part.features] = part.plan.program.population.sum(_covariances, given)
    return found


def _covariances(chunk: Chunk, given: _Pass) -> Array:
    plan = Flows(chunk, given.kernel)
    values = reduce(iadd, map(sites_of(given.recipe, chunk).on_arcs, given.scores))
    with np.errstate(invalid="ignore"):
        shift = plan.shifted(values)
    if not np.isfinite(shift.sum()):
        raise ModelError("What is differentiated, or its weight, is not finite on some allowed cell.")
    return plan.network.means(shift)


def covariances_with_divergence(plan: Plan) -> Array:
    """The mean conditional covariance of each feature with the log of the kernel over the reference."""
    return plan.program.population.sum(_with_divergence, plan.answer.kernel)


def _with_divergence(chunk: Chunk, kernel: Callable[[Chunk], Array]) -> Array:
    plan = Flows(chunk, kernel)
    return plan.network.means(plan.shifted(plan.log_ratio()))


def divergence_under_shift(plan: Plan, residual: Array, scores: Scores) -> float:
    """The sum of that log under `δ`."""
    total = 0.0
    for name, part in parts_of(plan).items():
        given = _Pass.of(part, residual, scores.get(name, ()))
        total += part.share * part.plan.program.population.sum(_divergence, given)[0]
    return total


def _divergence(chunk: Chunk, given: _Pass) -> Array:
    plan = Flows(chunk, given.kernel)
    return plan.log_ratio() @ given.shift(plan, sites_of(given.recipe, chunk))[:, None]
