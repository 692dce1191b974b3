"""A problem kept as a recipe, so that it can be declared again on reordered or split data."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mcot_cvx.model.constraints import Penalty
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration, declare
from mcot_cvx.model.expressions import Expr, Index
from mcot_cvx.model.functions import matrix
from mcot_cvx.model.labels import labelled
from mcot_cvx.model.moment_values import means_in, moment_value
from mcot_cvx.model.moments import Moment
from mcot_cvx.model.populations import Choice, Source
from mcot_cvx.problem import Problem
from mcot_cvx.spaces.table.certificate import Grid
from mcot_cvx.verification.moments import magnitudes
from mcot_cvx.verification.sums import Sums, key_of

Ready = Callable[..., Expr]  # as `mcot_cvx.matrix`, for an array in the order of the case's own data


class Witness:
    """A plan that puts mass on every allowed cell. Bounds that it meets are feasible, and strictly so.

    Attributes
    ----------
    plan
        Rows × choices, with total mass 1.
    matrix
        `matrix(values, *indexes)` is `mcot_cvx.matrix` for an array in the order of the data as it was given.
        It follows the rows and choices when a property reorders them.
    """

    def __init__(self, declaration: Declaration, tilt: Array, ready: Ready) -> None:
        self._declaration, self._grid, source = declaration, Grid(declaration), declaration.source
        kernel = tilt * self._grid.open_cells()
        shares = source.weights / source.total_weight / np.maximum(kernel.sum(axis=1), 1e-300)
        self.plan, self.matrix = kernel * shares[:, None], ready

    @property
    def marginal(self) -> Array:
        """The share of the population on each choice."""
        return self.plan.sum(axis=0)

    def evaluate(self, moment: Moment) -> Any:
        """As `Solution.evaluate`: a float, or a labelled Series."""
        moment, sums = self._sums(moment)
        values = moment_value(moment, lambda mean: (leaf := sums.means[key_of(mean)]).base + leaf.rest, {})
        return labelled(values, moment.indexes)

    def width(self, moment: Moment) -> Any:
        """How far plans can move each member of a moment, at most."""
        moment, sums = self._sums(moment)
        return labelled(magnitudes(moment, sums)[..., -2], moment.indexes)

    def _sums(self, moment: Moment) -> tuple[Moment, Sums]:
        moment = self._declaration.bind(moment, "What the witness evaluates")
        return moment, self._grid.sums(means_in(moment), self.plan, {}, 0.0)


@dataclass(frozen=True, eq=False, repr=False)
class Case:
    """A feasible problem, and the means to declare it again.

    Attributes
    ----------
    setting
        Gives the Problem's `cost`, `allowed` and `reference`.
    terms
        Gives its constraints and penalties, by name.
    tilt
        Positive, rows × choices: the witness's kernel before forbidden cells are taken out.
    seed
        For whatever a property draws.
    """

    source: Mapping[Any, Any]
    choice: Mapping[Any, Any]
    source_weights: Array
    choice_weights: Array
    setting: Callable[[Source, Choice, Ready], Mapping[str, Any]]
    terms: Callable[[Source, Choice, Witness], Mapping[str, Any]]
    tilt: Array
    epsilon: float
    seed: int

    @cached_property
    def problem(self) -> Problem:
        return self.declare()

    @cached_property
    def solution(self) -> Any:
        """By the dual method."""
        return self.problem.solve()

    def scene(
        self, rows: Array | None = None, choices: Array | None = None, shares: Array | float = 1.0
    ) -> tuple[Source, Choice, Mapping[str, Any], Witness]:
        """All but the constraints, on these rows and choices. `shares` multiplies each row's weight."""
        rows = np.arange(len(self.source_weights)) if rows is None else rows
        choices = np.arange(len(self.choice_weights)) if choices is None else choices
        x = Source({name: column[rows] for name, column in self.source.items()}, self.source_weights[rows] * shares)
        y = Choice({name: column[choices] for name, column in self.choice.items()}, self.choice_weights[choices])
        cells = np.ix_(rows, choices)

        def ready(values: Any, *indexes: Index) -> Expr:
            return matrix(np.asarray(values)[cells], x, y, *indexes)

        setting = self.setting(x, y, ready)
        bare = declare(x, y, setting["cost"], setting.get("allowed"), setting.get("reference"), None, None)
        return x, y, setting, Witness(bare, self.tilt[cells], ready)

    def declare(self, rows: Array | None = None, choices: Array | None = None, shares: Array | float = 1.0) -> Problem:
        x, y, setting, witness = self.scene(rows, choices, shares)
        return problem_with(x, y, self.terms(x, y, witness), epsilon=self.epsilon, **setting)

    def restored(self, solution: Any, rows: Array, choices: Array) -> Any:
        """The plan of a solution of `declare(rows, choices)`, in the order of the case's own data."""
        merge = np.arange(len(self.source_weights))[:, None] == rows
        return merge @ solution.plan().toarray()[:, np.argsort(choices)]

    def __repr__(self) -> str:
        try:
            return f"Case (seed {self.seed}) of {self.problem!r}"
        except Exception as error:  # Hypothesis prints the case of a test that failed for this very reason
            return f"Case (seed {self.seed}) that cannot be declared: {error!r}"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        """Hypothesis would otherwise print a dataclass field by field."""
        printer.text(repr(self))


def problem_with(x: Source, y: Choice, terms: Mapping[str, Any], **arguments: Any) -> Problem:
    """A Problem from one mapping that holds both its constraints and its penalties."""
    penalties = {name: term for name, term in terms.items() if isinstance(term, Penalty)}
    constraints = {name: term for name, term in terms.items() if name not in penalties}
    return Problem(x, y, constraints=constraints, penalties=penalties, **arguments)
