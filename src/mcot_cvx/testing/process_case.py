"""A `Case` on a Process, and two other ways to its optimum."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import declare
from mcot_cvx.model.evaluation import combine, leaf_values
from mcot_cvx.model.expressions import Expr, Index, Matrix
from mcot_cvx.model.functions import matrix
from mcot_cvx.model.populations import Choice, Source, table_of
from mcot_cvx.model.tree import fold, rewritten
from mcot_cvx.problem import declaration_of
from mcot_cvx.results.solution import Solution
from mcot_cvx.spaces.chain.model.chain import Chain, ChainTable
from mcot_cvx.spaces.process.certificate.sums import Policy
from mcot_cvx.spaces.process.model.process import Process
from mcot_cvx.spaces.process.model.table import ProcessTable
from mcot_cvx.spaces.stepwise.model.table import Stepwise
from mcot_cvx.testing.case import TOL, Case, Columns, Setting, Witness, certified, problem_with, require


@dataclass(frozen=True, eq=False, repr=False)
class ProcessCase(Case):
    """`choice` holds the states and `tilt` a weight for each action, in the column "tilt" of `actions`.

    The source's column "first" holds the starts, and "kind" the number of each row's transitions.
    """

    actions: Columns
    transition: Array  # kinds × steps × actions × states × states
    over: Index

    def scene(
        self, rows: Array | None = None, choices: Array | None = None, shares: Array | float = 1.0
    ) -> tuple[Source, Choice, Setting, Witness]:
        rows = np.arange(len(self.source_weights)) if rows is None else rows
        choices = np.arange(len(self.choice_weights)) if choices is None else choices
        columns = {name: column[rows] for name, column in self.source.items()}
        x = Source(columns | {"first": np.argsort(choices)[columns["first"]]}, self.source_weights[rows] * shares)
        by_kind = dict(enumerate(self.transition[..., choices, :][..., choices]))
        y = Process(
            {name: column[choices] for name, column in self.choice.items()},
            {**self.actions, "tilt": self.tilt},
            transition=by_kind if len(by_kind) > 1 else by_kind[0],
            over=self.over,
            start=x.first,
            by=x.kind if len(by_kind) > 1 else None,
            weights="weight",
        )

        def ready(values: ArrayLike, *indexes: Index) -> Expr:
            return matrix(np.asarray(values)[np.ix_(rows, choices)], x, y, *indexes)

        setting = self.setting(x, y, ready)
        reference = y.tilt if (given := setting.get("reference")) is None else y.tilt * given
        bare = declare(x, y, setting["cost"], setting.get("allowed"), reference, None, None)
        return x, y, setting, Witness(bare, None, ready)

    def restored(self, solution: Solution, rows: Array, choices: Array) -> Policy:
        return _Renumbered(cast(Policy, solution.policy()), np.unique(rows, return_index=True)[1], np.argsort(choices))


@dataclass(frozen=True, eq=False)
class _Renumbered:
    """A policy whose rows and states are in another order."""

    policy: Policy
    rows: Array
    states: Array

    @property
    def groups(self) -> Array:
        return self.policy.groups[self.rows]

    def __getitem__(self, row: int) -> Array:
        return self.policy[self.rows[row]][:, self.states]


def all_histories(case: ProcessCase) -> None:
    """With no constraint, the optimum is that of plain dynamic programming, at the case's epsilon and at 0.

    The declared trees are evaluated on whole histories, and the recursion runs over the tree of those. It uses the
    case's own matrices, and does not rely on an expression's being a sum over steps.

    Parameters
    ----------
    case
        From `process_cases`.
    """
    free = case.problem.replace(constraints={}, penalties={})
    for problem in (free, free.replace(epsilon=0)):
        optimum = certified(problem, problem.solve())
        with np.errstate(all="ignore"):
            values = _least_from_starts(case, problem.epsilon or 0.0)
        found, truth = optimum.solution.value, float(np.average(values, weights=case.source_weights))
        require(abs(found - truth) <= TOL * optimum.value_unit, f"The value is {found}, but {truth} by recursion.")


def _least_from_starts(case: ProcessCase, epsilon: float) -> Array:
    declaration, (_, steps, actions, states, _) = declaration_of(case.problem), case.transition.shape
    shape = (len(declaration.source), states, *(actions, states) * steps)  # row, state, action, state, ...
    on_histories = _on_histories(case, np.indices(shape[1:]).reshape(2 * steps + 1, -1))

    def table(expression: Expr | None, *first: int) -> Array:
        values = np.ones(1) if expression is None else on_histories(expression)
        return np.broadcast_to(values, (*first, shape[0], int(np.prod(shape[1:])))).reshape(*first, *shape)

    value, weights = table(declaration.cost), table(declaration.reference, steps)
    is_viable = (table(declaration.allowed, steps) != 0).all(axis=0)
    for t in reversed(range(steps)):
        law = np.moveaxis(case.transition[case.source["kind"], t], 1, 2)
        law = law.reshape(shape[0], *[1] * (2 * t), states, actions, states)
        q = weights[t][(..., *[0] * (2 * (steps - t) - 1))] * case.actions["weight"]
        q = np.where((is_viable | (law == 0)).all(axis=-1), q, 0.0)
        to_go, is_viable = np.where(q > 0, np.where(law > 0, law * value, 0).sum(axis=-1), np.inf), q.any(axis=-1)
        value = to_go.min(axis=-1)
        if epsilon:
            shares = q / q.sum(axis=-1, keepdims=True) * np.exp((value[..., None] - to_go) / epsilon)
            value = np.where(value < np.inf, value - epsilon * np.log(shares.sum(axis=-1)), np.inf)
    return value[np.arange(shape[0]), case.source["first"]]


def _on_histories(case: ProcessCase, histories: Array) -> Callable[[Expr], Array]:
    """Evaluates an expression on rows × histories, which list the state, the action, the next state and so on."""
    declaration = declaration_of(case.problem)
    process, steps = cast(ProcessTable, declaration.choice), range(len(case.over))

    def rule(node: Expr, *operands: Array) -> Array:
        if operands:
            return combine(node, operands)
        if node.choice is None:
            return leaf_values(node, declaration.source, None)
        axis = [index.name for index in node.indexes].index(case.over.name)
        at_step = (leaf_values(node, declaration.source, process.at(*histories[2 * t : 2 * t + 3])) for t in steps)
        return np.stack([values.take(t, axis) for t, values in enumerate(at_step)], axis)

    return lambda expression: fold(expression, rule)


def same_as_chain(case: ProcessCase) -> None:
    """With deterministic transitions and every action allowed, a Process has the optimum of a Chain.

    The chain's states are the Process's states, actions and states reached.

    Parameters
    ----------
    case
        From `process_cases(is_chain=True)`.
    """
    problem, (_, _, actions, states, _) = case.problem, case.transition.shape
    process = cast(ProcessTable, declaration_of(problem).choice)
    state, action, reached = np.array(list(itertools.product(range(states), range(actions), range(states)))).T
    q = case.actions["weight"] / case.actions["weight"].sum()
    law = (q[action] * case.transition[0][:, action, state, reached])[:, None] * (reached[:, None] == state)
    # State number s of the chain has reached the Process's state s, so it serves as the start.
    table = table_of(Chain(process.at(state, action, reached).columns, transition=law, over=case.over, start="first"))
    y = Stepwise(replace(cast(ChainTable, table), token=process.token))  # so that the same expressions read it

    def on_chain(node: Expr) -> Expr:
        return matrix(node.values[:, state], problem.x, y, *node.indexes) if isinstance(node, Matrix) else node

    terms, cost = problem.constraints | problem.penalties, rewritten(problem.cost, on_chain)
    chain = problem_with(problem.x, y, terms, {"cost": cost}, problem.epsilon)
    found, truth = case.solution.value, certified(chain, chain.solve()).solution.value
    require(abs(found - truth) <= TOL * case.optimum.value_unit, f"The value is {found}, but {truth} on a Chain.")
