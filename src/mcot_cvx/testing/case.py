"""A problem kept as a recipe, so that it can be declared again: on reordered or split data, or in other units."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from operator import mul
from typing import TYPE_CHECKING, Generic, TypeAlias, TypeVar, cast

import numpy as np
import pandas as pd
from hypothesis.vendor.pretty import RepresentationPrinter
from numpy.typing import ArrayLike

from mcot_cvx.certificate.lagrangian import Lagrangian
from mcot_cvx.certificate.moments import magnitudes
from mcot_cvx.certificate.optimality import Certificate
from mcot_cvx.certificate.part_figures import part_checks
from mcot_cvx.certificate.sums import PlanSums, key_of
from mcot_cvx.errors import ModelError
from mcot_cvx.model.constraints import Convex, Penalty, Requirement, Soft
from mcot_cvx.model.data import Array, suggestion
from mcot_cvx.model.declaration import Declaration, declare
from mcot_cvx.model.expressions import Expr, Index
from mcot_cvx.model.functions import matrix
from mcot_cvx.model.labels import labelled
from mcot_cvx.model.moment_values import means_in, moment_value
from mcot_cvx.model.moments import Constraint, Mean, Moment, require_affine
from mcot_cvx.model.populations import Choice, Source
from mcot_cvx.model.ratios import Cleared
from mcot_cvx.model.tree import rewritten
from mcot_cvx.problem import BaseProblem, Problem, declaration_of
from mcot_cvx.results.solution import Solution
from mcot_cvx.spaces.kinds import statement_for
from mcot_cvx.spaces.table.certificate.grid import Grid
from mcot_cvx.verification.report import Report
from mcot_cvx.verification.verifier import statement_of

if TYPE_CHECKING:
    import cvxpy as cp

Term: TypeAlias = Constraint | Soft | Convex | Penalty
Setting: TypeAlias = Mapping[str, Expr | None]  # a Problem's `cost`, and perhaps its `allowed` and `reference`

Ready: TypeAlias = Callable[..., Expr]  # as `mcot_cvx.matrix`, for an array in the order of the case's own data
Columns: TypeAlias = Mapping[Hashable, Array]
Declared = TypeVar("Declared", bound=BaseProblem)

TOL = 1e-6  # of the certificate
_BINDING = 1e-5  # of the value's size: terms that add more than this to the free optimum have changed the plan


def require(condition: object, message: str) -> None:
    """An `assert` that `python -O` does not remove."""
    if not condition:
        raise AssertionError(message)


def picked(wanted: Collection[str], known: Collection[str], argument: str) -> list[str]:
    """The names that an argument lists, of which there must be one at least."""
    names = [wanted] if isinstance(wanted, str) else list(wanted)
    for name in names or [""]:
        if name not in known:
            raise ModelError(f"{argument}= takes some of {list(known)}, not {name!r}.{suggestion(name, list(known))}")
    return names


def certified(problem: BaseProblem, solution: Solution) -> Certificate:
    certificate = Certificate(statement_of(problem), solution, TOL)
    method = solution.stats.method
    report = Report("", (*certificate.checks(method), *part_checks(certificate, method)))
    if not report.ok:
        raise AssertionError(f"The certificate fails for {problem!r}{report}")
    return certificate


def require_optimal(optimum: Certificate, value: float, plan: object, change: str, tol: float) -> None:
    """That a value, counted from the least cost, and a plan are the optimal ones, after some change."""
    least = optimum.sums.least_cost
    require(
        abs(value - optimum.value) <= tol * optimum.value_unit,
        f"With {change}, the value is {least + value} instead of {least + optimum.value}.",
    )
    moved = optimum.statement.space.distance(optimum.plan, plan)
    # Pinsker's inequality turns a tolerance on the value into one on the plan.
    require(moved <= np.sqrt(tol * optimum.unit / optimum.epsilon), f"With {change}, {moved:.3g} of the plan moves.")


def problem_with(
    x: Source,
    y: Choice,
    terms: Mapping[str, Term],
    setting: Setting,
    epsilon: float | None,
    kl_budget: float | None = None,
) -> Problem:
    """A Problem from one mapping that holds both its constraints and its penalties."""
    cost = setting["cost"]
    return Problem(
        x,
        y,
        cost=0 if cost is None else cost,
        allowed=setting.get("allowed"),
        reference=setting.get("reference"),
        constraints={name: term for name, term in terms.items() if not isinstance(term, Penalty)},
        penalties={name: term for name, term in terms.items() if isinstance(term, Penalty)},
        epsilon=epsilon,
        kl_budget=kl_budget,
    )


def restated(entry: Requirement, sides: Sequence[Moment], unit: float = 1.0, cost_unit: float = 1.0) -> Term:
    """The term with other sides, which are `unit` times larger, for a cost that is `cost_unit` times larger."""
    function = entry.function
    if function is None:
        left = sides[0] if len(sides) == 1 else f"both of {list(sides)}"
        constraint = Constraint(left, "==" if entry.kind == "equality" else "<=", 0, sides)
        return constraint if entry.price == np.inf else Soft(constraint, entry.price * cost_unit / unit)
    if entry.kind != "penalty":
        return Convex(sides[0], function if unit == 1 else lambda m: function(m / unit))
    if unit == cost_unit == 1:
        return Penalty(sides[0], function)
    return Penalty(sides[0], lambda m: cost_unit * cast("cp.Expression", function(m / unit)))


def in_other_units(
    problem: Problem, cost_unit: float, units: Sequence[float], scaled: Callable[[Expr, float], Expr] = mul
) -> Problem:
    """The problem with its cost and epsilon, and the features and bounds of each term, that many times larger."""

    def side_in(side: Moment, unit: float) -> Moment:
        def leaf(node: Moment) -> Moment:
            if isinstance(node, Mean):
                return Mean(scaled(node.expression, unit), node.by, node.is_total) / unit
            return node

        changed = rewritten(side, leaf)
        if isinstance(changed, Cleared):
            return Cleared(changed.children[0] * unit, changed.denominator)
        return changed * unit

    terms = {}
    for entry, unit in zip(declaration_of(problem).requirements, units, strict=True):
        terms[entry.name] = restated(entry, [side_in(side, unit) for side in entry.sides], unit, cost_unit)
    setting = {"cost": problem.cost * cost_unit, "allowed": problem.allowed, "reference": problem.reference}
    epsilon = None if problem.epsilon is None else problem.epsilon * cost_unit
    return problem_with(problem.x, problem.y, terms, setting, epsilon, problem.kl_budget)


class Witness:
    """A plan that puts mass on every allowed cell. Bounds that it meets are feasible, and strictly so.

    Attributes
    ----------
    plan
        Rows × choices, with total mass 1. Where the choice unfolds over steps it is None, for the reference.
    matrix
        `matrix(values, *indexes)` is `mcot_cvx.matrix` for an array in the order of the data as it was given.
        It follows the rows and choices when a property reorders them.
    """

    def __init__(self, declaration: Declaration, plan: Array | None, ready: Ready) -> None:
        self.plan = plan
        self.matrix = ready
        self._declaration = declaration
        self._space = statement_for(declaration, {}).space
        self._known: dict[Moment, tuple[Moment, PlanSums]] = {}

    @property
    def marginal(self) -> Array:
        """The share of the population on each choice."""
        if self.plan is None:
            raise ModelError("A choice that unfolds over steps has no one marginal; use evaluate().")
        return self.plan.sum(axis=0)

    def evaluate(self, moment: Moment) -> float | pd.Series:
        """As `Solution.evaluate`: a float, or a labelled Series.

        Parameters
        ----------
        moment
            Any moment of the case's source and choice.
        """
        moment, sums = self._sums(moment)

        def value_of(mean: Mean) -> Array:
            parts = sums.means[key_of(mean)]
            return parts.base + parts.rest

        return labelled(moment_value(moment, value_of, {}), moment.indexes)

    def width(self, moment: Moment) -> float | pd.Series:
        """How far plans can move each member of a moment, at most.

        Parameters
        ----------
        moment
            Any moment of the case's source and choice.
        """
        moment, sums = self._sums(moment)
        require_affine(moment, "its width is not known")
        return labelled(magnitudes(moment, sums)[..., -2], moment.indexes)

    def _sums(self, moment: Moment) -> tuple[Moment, PlanSums]:
        if moment not in self._known:
            bound = self._declaration.bind(moment, "What the witness evaluates")
            self._known[moment] = bound, self._space.sums(means_in(bound), self.plan, {}, 0.0)
        return self._known[moment]


class BaseCase(ABC, Generic[Declared]):
    """A feasible Problem or Joint, which is solved and certified once for all properties."""

    epsilon: float
    seed: int

    @abstractmethod
    def declare(self) -> Declared:
        """The problem."""

    @cached_property
    def problem(self) -> Declared:
        return self.declare()

    @cached_property
    def solution(self) -> Solution:
        """By the dual method."""
        return self.problem.solve()

    @cached_property
    def optimum(self) -> Certificate:
        """The certificate of that solution. An AssertionError says if it fails."""
        return certified(self.problem, self.solution)

    @property
    def binds(self) -> bool:
        """Whether the constraints and penalties change the optimal plan."""
        optimum = self.optimum
        free = Lagrangian(optimum.statement, optimum.plan, {}, self.epsilon).sums.soft_minimum
        return optimum.linear_value - optimum.soft_penalty - free > _BINDING * optimum.unit

    def __repr__(self) -> str:
        try:
            return f"Case (seed {self.seed}) of {self.problem!r}"
        except Exception as error:  # Hypothesis prints the case of a test that failed for this very reason
            return f"Case (seed {self.seed}) that cannot be declared: {error!r}"

    def _repr_pretty_(self, printer: RepresentationPrinter, cycle: bool) -> None:
        """Hypothesis would otherwise print a dataclass field by field."""
        printer.text(repr(self))


@dataclass(frozen=True, eq=False, repr=False)
class Case(BaseCase[Problem]):
    """A feasible problem, and the means to declare it again.

    Attributes
    ----------
    source, choice, source_weights, choice_weights
        The data of the two tables.
    setting
        Gives the Problem's `cost`, `allowed` and `reference`.
    terms
        Gives its constraints and penalties, by name.
    tilt
        Positive, rows × choices: the witness's kernel before forbidden cells are taken out.
    epsilon
        The problem's.
    seed
        For whatever a property draws.
    cost_unit, unit
        The problem's cost and its features are this many times what `setting` and `terms` give.
    problem, solution, optimum
        The Problem, its solution by the dual method, and the certificate of that. An AssertionError says if it fails.
    binds
        Whether the constraints and penalties change the optimal plan.
    """

    source: Columns
    choice: Columns
    source_weights: Array
    choice_weights: Array
    setting: Callable[[Source, Choice, Ready], Setting]
    terms: Callable[[Source, Choice, Witness], Mapping[str, Term]]
    tilt: Array
    epsilon: float
    seed: int
    cost_unit: float = field(default=1.0, kw_only=True)
    unit: float = field(default=1.0, kw_only=True)

    def scene(
        self, rows: Array | None = None, choices: Array | None = None, shares: Array | float = 1.0
    ) -> tuple[Source, Choice, Setting, Witness]:
        """All but the constraints: the source, the choice, the `setting` and the witness.

        Parameters
        ----------
        rows, choices
            Positions in the case's own data. By default all of them, in order.
        shares
            Multiplies each row's weight.
        """
        rows = np.arange(len(self.source_weights)) if rows is None else rows
        choices = np.arange(len(self.choice_weights)) if choices is None else choices
        x = Source({name: column[rows] for name, column in self.source.items()}, self.source_weights[rows] * shares)
        y = Choice({name: column[choices] for name, column in self.choice.items()}, self.choice_weights[choices])
        cells = np.ix_(rows, choices)

        def ready(values: ArrayLike, *indexes: Index) -> Expr:
            return matrix(np.asarray(values)[cells], x, y, *indexes)

        setting = self.setting(x, y, ready)
        bare = declare(x, y, setting["cost"], setting.get("allowed"), setting.get("reference"), None, None)
        kernel = self.tilt[cells] * Grid(bare).open_cells()
        weights = bare.source.weights / bare.source.total_weight / np.maximum(kernel.sum(axis=1), np.finfo(float).tiny)
        return x, y, setting, Witness(bare, kernel * weights[:, None], ready)

    def declare(self, rows: Array | None = None, choices: Array | None = None, shares: Array | float = 1.0) -> Problem:
        """The problem, on reordered or split data.

        Parameters
        ----------
        rows, choices, shares
            As for `scene`.
        """
        x, y, setting, witness = self.scene(rows, choices, shares)
        terms = self.terms(x, y, witness)
        problem = problem_with(x, y, terms, setting, self.epsilon)
        if self.cost_unit == self.unit == 1:
            return problem
        return in_other_units(problem, self.cost_unit, [self.unit] * len(terms)).replace(epsilon=self.epsilon)

    def restored(self, solution: Solution, rows: Array, choices: Array) -> object:
        """A solution's plan, in the order of the case's own data.

        Parameters
        ----------
        solution, rows, choices
            A solution of `declare(rows, choices)`, and those arguments.
        """
        merge = np.arange(len(self.source_weights))[:, None] == rows
        return merge @ solution.plan().toarray()[:, np.argsort(choices)]
