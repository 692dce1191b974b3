"""A `Case` on a Chain or a Process, and other ways to its optimum."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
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
from mcot_cvx.model.populations import Choice, Source, table_of
from mcot_cvx.model.tree import fold, rewritten
from mcot_cvx.problem import Problem, declaration_of
from mcot_cvx.results.solution import Solution
from mcot_cvx.spaces.trajectories.certificate.chains import Matrices
from mcot_cvx.spaces.trajectories.certificate.processes import Probabilities
from mcot_cvx.spaces.trajectories.model import Chain, Process, Trajectory
from mcot_cvx.spaces.trajectories.tables import ChainTable, ProcessTable
from mcot_cvx.testing.case import (
    TOL,
    Case,
    Columns,
    Ready,
    Setting,
    Witness,
    certified,
    problem_with,
    require,
    restated,
)


@dataclass(frozen=True, eq=False, repr=False)
class TrajectoryCase(Case):
    """`choice` holds the states, and the source's column "first" the starts."""

    transition: Array  # its last two axes are the states
    over: Index

    def _declared(self, x: Source, states: Columns, transition: Array) -> Choice:
        raise NotImplementedError

    def _tilt_of(self, y: Choice, ready: Ready) -> Expr:
        """What the witness multiplies the reference by."""
        raise NotImplementedError

    def scene(
        self, rows: Array | None = None, choices: Array | None = None, shares: Array | float = 1.0
    ) -> tuple[Source, Choice, Setting, Witness]:
        rows = np.arange(len(self.source_weights)) if rows is None else rows
        choices = np.arange(len(self.choice_weights)) if choices is None else choices
        columns = {name: column[rows] for name, column in self.source.items()}
        x = Source(columns | {"first": np.argsort(choices)[columns["first"]]}, self.source_weights[rows] * shares)
        states = {name: column[choices] for name, column in self.choice.items()}
        y = self._declared(x, states, self.transition[..., choices, :][..., choices])

        def ready(values: ArrayLike, *indexes: Index) -> Expr:
            return matrix(np.asarray(values)[np.ix_(rows, choices)], x, y, *indexes)

        setting = self.setting(x, y, ready)
        reference = self._tilt_of(y, ready)
        if "reference" in setting:
            reference = reference * setting["reference"]
        bare = declare(x, y, setting["cost"], setting.get("allowed"), reference, None, None)
        return x, y, setting, Witness(bare, None, ready)

    def restored(self, solution: Solution, rows: Array, choices: Array) -> "_Renumbered":
        return _Renumbered(solution.policy(), np.unique(rows, return_index=True)[1], np.argsort(choices))


@dataclass(frozen=True, eq=False, repr=False)
class ChainCase(TrajectoryCase):
    """`transition` has a matrix for each step, or one for all. `tilt` is states × steps."""

    def _declared(self, x: Source, states: Columns, transition: Array) -> Choice:
        given = transition[0] if len(transition) == 1 else transition
        return Chain(states, transition=given, over=self.over, start=x.first)

    def _tilt_of(self, y: Choice, ready: Ready) -> Expr:
        return ready(np.broadcast_to(self.tilt, (len(self.source_weights), *self.tilt.shape)), self.over)


@dataclass(frozen=True, eq=False, repr=False)
class ProcessCase(TrajectoryCase):
    """`transition` has a matrix for each "kind" of row, step and action. `tilt` has a weight for each action."""

    actions: Columns

    def _declared(self, x: Source, states: Columns, transition: Array) -> Choice:
        has_kinds = len(transition) > 1
        return Process(
            states,
            {**self.actions, "tilt": self.tilt},
            transition=dict(enumerate(transition)) if has_kinds else transition[0],
            over=self.over,
            start=x.first,
            by=x.kind if has_kinds else None,
            weights="weight",
        )

    def _tilt_of(self, y: Choice, ready: Ready) -> Expr:
        return y.tilt


@dataclass(frozen=True, eq=False)
class _Renumbered:
    """A policy whose rows and states are in another order."""

    policy: Matrices | Probabilities
    rows: Array
    states: Array

    @property
    def groups(self) -> Array:
        return self.policy.groups[self.rows]

    def __getitem__(self, row: int) -> Array:
        return cast(Probabilities, self.policy)[self.rows[row]][:, self.states]

    def stacked(self, row: int) -> sparse.csr_array:
        given = cast(Matrices, self.policy).stacked(self.rows[row])
        firsts = np.arange(0, given.shape[0], len(self.states))
        return given[(firsts[:, None] + self.states).ravel()][:, self.states]


def all_paths(case: Case) -> None:
    """A problem on a Chain has the optimum of the ordinary problem whose choices are all of its paths.

    Parameters
    ----------
    case
        From `chain_cases`.
    """
    optimum = case.optimum
    listed = with_paths_listed(case.problem)
    truth = certified(listed, listed.solve()).solution
    error = abs(truth.value - case.solution.value)
    require(error <= TOL * optimum.value_unit, f"The value is {case.solution.value}, but {truth.value} by listing.")


def with_paths_listed(problem: Problem) -> Problem:
    """The declared trees are evaluated on whole paths, so nothing here relies on their being sums over steps."""
    declaration = declaration_of(problem)
    x = problem.x
    source = declaration.source
    chain = cast(ChainTable, declaration.choice)
    horizon = len(chain.axes[0])
    states = len(chain)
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
        found = optimum.solution.value
        truth = float(np.average(values, weights=case.source_weights))
        require(abs(found - truth) <= TOL * optimum.value_unit, f"The value is {found}, but {truth} by recursion.")


def _least_from_starts(case: ProcessCase, epsilon: float) -> Array:
    declaration = declaration_of(case.problem)
    _, steps, actions, states, _ = case.transition.shape
    shape = (len(declaration.source), states, *(actions, states) * steps)  # row, state, action, state, ...
    on_histories = _on_histories(case, np.indices(shape[1:]).reshape(2 * steps + 1, -1))

    def table(expression: Expr | None, *first: int) -> Array:
        values = np.ones(1) if expression is None else on_histories(expression)
        return np.broadcast_to(values, (*first, shape[0], int(np.prod(shape[1:])))).reshape(*first, *shape)

    value = table(declaration.cost)
    weights = table(declaration.reference, steps)
    is_viable = (table(declaration.allowed, steps) != 0).all(axis=0)
    for t in reversed(range(steps)):
        law = np.moveaxis(case.transition[case.source["kind"], t], 1, 2)
        law = law.reshape(shape[0], *[1] * (2 * t), states, actions, states)
        q = weights[t][(..., *[0] * (2 * (steps - t) - 1))] * case.actions["weight"]
        q = np.where((is_viable | (law == 0)).all(axis=-1), q, 0.0)
        to_go = np.where(q > 0, np.where(law > 0, law * value, 0).sum(axis=-1), np.inf)
        is_viable = q.any(axis=-1)
        value = to_go.min(axis=-1)
        if epsilon:
            shares = q / q.sum(axis=-1, keepdims=True) * np.exp((value[..., None] - to_go) / epsilon)
            value = np.where(value < np.inf, value - epsilon * np.log(shares.sum(axis=-1)), np.inf)
    return value[np.arange(shape[0]), case.source["first"]]


def _on_histories(case: ProcessCase, histories: Array) -> Callable[[Expr], Array]:
    """Evaluates an expression on rows × histories, which list the state, the action, the next state and so on."""
    declaration = declaration_of(case.problem)
    process = cast(ProcessTable, declaration.choice)
    steps = range(len(case.over))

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
    problem = case.problem
    _, _, actions, states, _ = case.transition.shape
    process = cast(ProcessTable, declaration_of(problem).choice)
    state, action, reached = np.array(list(itertools.product(range(states), range(actions), range(states)))).T
    q = case.actions["weight"] / case.actions["weight"].sum()
    law = (q[action] * case.transition[0][:, action, state, reached])[:, None] * (reached[:, None] == state)
    # State number s of the chain has reached the Process's state s, so it serves as the start.
    table = table_of(Chain(process.at(state, action, reached).columns, transition=law, over=case.over, start="first"))
    y = Trajectory(replace(cast(ChainTable, table), token=process.token))  # so that the same expressions read it

    def on_chain(node: Expr) -> Expr:
        return matrix(node.values[:, state], problem.x, y, *node.indexes) if isinstance(node, Matrix) else node

    terms = problem.constraints | problem.penalties
    cost = rewritten(problem.cost, on_chain)
    chain = problem_with(problem.x, y, terms, {"cost": cost}, problem.epsilon)
    found = case.solution.value
    truth = certified(chain, chain.solve()).solution.value
    require(abs(found - truth) <= TOL * case.optimum.value_unit, f"The value is {found}, but {truth} on a Chain.")
