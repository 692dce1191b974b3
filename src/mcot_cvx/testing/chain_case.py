"""A `Case` on a Chain, and the same problem with every path listed."""

import itertools
from dataclasses import dataclass
from typing import cast

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import declare
from mcot_cvx.model.evaluation import combine, leaf_values
from mcot_cvx.model.expressions import ColumnLeaf, Expr, Index, Matrix
from mcot_cvx.model.functions import matrix
from mcot_cvx.model.labels import shape_of
from mcot_cvx.model.moments import Mean, Moment
from mcot_cvx.model.populations import Choice, Source
from mcot_cvx.model.tree import fold
from mcot_cvx.problem import Problem, declaration_of
from mcot_cvx.results.solution import Solution
from mcot_cvx.spaces.chain.certificate.sums import Policy
from mcot_cvx.spaces.chain.model.chain import Chain, ChainTable
from mcot_cvx.testing.case import TOL, Case, Setting, Witness, certified, problem_with, require, restated


@dataclass(frozen=True, eq=False, repr=False)
class ChainCase(Case):
    """`choice` holds the states, `tilt` is states × steps, and the source's column "first" holds the starts."""

    transition: Array  # steps, or 1, × states × states
    over: Index

    def scene(
        self, rows: Array | None = None, choices: Array | None = None, shares: Array | float = 1.0
    ) -> tuple[Source, Choice, Setting, Witness]:
        rows = np.arange(len(self.source_weights)) if rows is None else rows
        choices = np.arange(len(self.choice_weights)) if choices is None else choices
        columns = {name: column[rows] for name, column in self.source.items()}
        x = Source(columns | {"first": np.argsort(choices)[columns["first"]]}, self.source_weights[rows] * shares)
        transition = self.transition[:, choices][:, :, choices]
        y = Chain(
            {name: column[choices] for name, column in self.choice.items()},
            transition=transition[0] if len(transition) == 1 else transition,
            over=self.over,
            start=x.first,
        )

        def ready(values: ArrayLike, *indexes: Index) -> Expr:
            return matrix(np.asarray(values)[np.ix_(rows, choices)], x, y, *indexes)

        setting = self.setting(x, y, ready)
        tilt = ready(np.broadcast_to(self.tilt, (len(self.source_weights), *self.tilt.shape)), self.over)
        bare = declare(
            x,
            y,
            setting["cost"],
            setting.get("allowed"),
            tilt if (given := setting.get("reference")) is None else tilt * given,
            None,
            None,
        )
        return x, y, setting, Witness(bare, None, ready)

    def restored(self, solution: Solution, rows: Array, choices: Array) -> Policy:
        return _Renumbered(solution.policy(), np.unique(rows, return_index=True)[1], np.argsort(choices))


@dataclass(frozen=True, eq=False)
class _Renumbered:
    """A policy whose rows and states are in another order."""

    policy: Policy
    rows: Array
    states: Array

    @property
    def groups(self) -> Array:
        return self.policy.groups[self.rows]

    def stacked(self, row: int) -> sparse.csr_array:
        given = self.policy.stacked(self.rows[row])
        firsts = np.arange(0, given.shape[0], len(self.states))
        return given[(firsts[:, None] + self.states).ravel()][:, self.states]


def all_paths(case: Case) -> None:
    """A problem on a Chain has the optimum of the ordinary problem whose choices are all of its paths.

    Parameters
    ----------
    case
        From `chain_cases`.
    """
    optimum, listed = case.optimum, with_paths_listed(case.problem)
    truth = certified(listed, listed.solve()).solution
    error = abs(truth.value - case.solution.value)
    require(error <= TOL * optimum.value_unit, f"The value is {case.solution.value}, but {truth.value} by listing.")


def with_paths_listed(problem: Problem) -> Problem:
    """The declared trees are evaluated on whole paths, so nothing here relies on their being sums over steps."""
    declaration, x = declaration_of(problem), problem.x
    source, chain = declaration.source, cast(ChainTable, declaration.choice)
    horizon, states = len(chain.axes[0]), len(chain)
    paths = np.array(list(itertools.product(range(states), repeat=horizon)))
    y = Choice({"path": paths})

    def on_paths(node: Expr, *operands: Array) -> Array:
        if operands:
            return combine(node, operands)
        values = leaf_values(node, source, chain)
        if not (isinstance(node, ColumnLeaf | Matrix) and node.choice is not None):
            return values
        axis = [index.name for index in node.indexes].index(chain.axes[0].name)
        return np.stack([values.take(t, axis)[..., paths[:, t]] for t in range(horizon)], axis)

    def table(expression: Expr) -> Array:
        with np.errstate(all="ignore"):
            values = fold(expression, on_paths)
        shape = (*shape_of(expression.indexes), len(x), len(y))
        return np.moveaxis(np.broadcast_to(values, shape), (-2, -1), (0, 1))

    def again(node: Moment, *children: Moment) -> Moment:
        if isinstance(node, Mean):
            return Mean(matrix(table(node.expression), x, y, *node.expression.indexes), node.by, node.is_total)
        return node.with_children(children)

    matrices = chain.stacked.toarray().reshape(horizon, states, states)
    law = matrices[0][chain.starts(source)][:, paths[:, 0]]
    law = law * matrices[np.arange(1, horizon), paths[:, :-1], paths[:, 1:]].prod(axis=1)
    for part in (problem.allowed, problem.reference):
        if part is not None:
            weights = table(part).reshape(*law.shape, -1)
            law = np.where((law == 0) | (weights == 0).any(axis=2), 0.0, law * weights.prod(axis=2))
    terms = {e.name: restated(e, [fold(side, again) for side in e.sides]) for e in declaration.requirements}
    setting = {"cost": matrix(table(problem.cost), x, y), "reference": matrix(law, x, y)}
    return problem_with(x, y, terms, setting, problem.epsilon, problem.kl_budget)
