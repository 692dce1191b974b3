"""Process and after: a choice that is a policy in a Markov decision process."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mcot_cvx.errors import ModelError
from mcot_cvx.model.data import Array, plain
from mcot_cvx.model.expressions import Column, Expr, Index
from mcot_cvx.model.labels import member_text
from mcot_cvx.model.populations import Choice, table_of
from mcot_cvx.model.table import Table, read_table
from mcot_cvx.spaces.process.model.table import After, ProcessTable, action_text
from mcot_cvx.spaces.stepwise.model.matrices import dimensions, items, read_matrices
from mcot_cvx.spaces.stepwise.model.table import Stepwise, require_source_column, require_steps

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Process(Stepwise):
    """Stands in for a `Choice` when agents act and nature answers. Only the actions are the agents' to choose.

    At each label of `over` an agent is in a state, picks an action, and moves by that action's matrix. The problem
    is to find the policies `pi` that minimise

        E[ sum_t cost(t, s_t, a_t, s_t+1) + epsilon * KL(pi_t(. | s_t) || q_t(. | s_t)) ]

    under the constraints. An action is *viable* if it is allowed for every state that it can reach, and each of
    those has a viable action in turn. `q` is the action's weight × `reference`, scaled to sum to 1 over a state's
    viable actions.

    The columns of both tables range over `over`, and `after(y.name)` is a state's column at the state reached. A cost
    or a moment must be a sum of terms that each read one step, such as `(price * y.power).sum(over)`.

    Parameters
    ----------
    states, actions
        One row per state and one per action, each as for `Source`. Both are numbered from 0 in this order.
    transition
        One states × states matrix for each action, dense or sparse, whose rows sum to 1; or such a list for each
        step. With `by`, a mapping from that column's values to either.
    over
        The Index of the steps.
    start
        The column of the Source, or its name, that holds the number of the state at the first step.
    by
        The column of the Source, or its name, that picks each row's entry of `transition`.
    weights
        The reference distribution over actions, up to scale: an array or a column of `actions`. An action of
        weight 0 is never taken.

    Examples
    --------
    A machine breaks down one day in five, and at most a tenth of them can be repaired on any day.

    >>> import mcot_cvx as mc
    >>> x, t = mc.Source({"first": [0]}), mc.Index("day", range(5))
    >>> wait, repair = [[0.8, 0.2], [0, 1]], [[1, 0], [1, 0]]
    >>> y = mc.Process({"broken": [0, 1]}, {"repair": [0, 1]}, transition=[wait, repair], over=t, start="first")
    >>> crews = {"crews": mc.E(y.repair) <= 0.1}
    >>> solution = mc.Problem(x, y, cost=mc.after(y.broken).sum(t), constraints=crews, epsilon=0.01).solve()
    >>> solution.evaluate(mc.E(y.broken)).round(2).tolist()
    [0.0, 0.18, 0.24, 0.3, 0.34]
    >>> solution.policy()[0].shape  # steps × states × actions
    (5, 2, 2)
    """

    def __init__(
        self,
        states: object,
        actions: object,
        *,
        transition: object,
        over: Index,
        start: Hashable | Column,
        by: Hashable | Column | None = None,
        weights: ArrayLike | None = None,
    ) -> None:
        require_steps(over)
        require_source_column(start, "start")
        if by is not None:
            require_source_column(by, "by")
        rows, moves = read_table("y", states, kind="table of states"), _read_actions(actions, weights)
        if shared := [name for name in moves.columns if name in rows.columns]:
            raise ModelError(f"The states and the actions both have a column {shared[0]!r}; rename one.")
        keys, transitions, blocks = _read_transitions(transition, by is not None, rows, moves, over)
        own = (rows.symbol, {**rows.columns, **moves.columns}, rows.labels, rows.weights, rows.positions)
        super().__init__(
            ProcessTable(
                *own,
                over=over,
                start=start,
                states=rows,
                actions=moves,
                by=by,
                keys=keys,
                transitions=transitions,
                blocks=blocks,
            )
        )


def after(column: Expr) -> Expr:
    """A state's column at the state that a step of a `Process` reaches.

    In a cost or a moment it counts by its expectation. In `allowed`, an action must meet the condition in every
    state that it can reach.

    Parameters
    ----------
    column
        A column of the states, such as `y.level`.

    Examples
    --------
    >>> import mcot_cvx as mc
    >>> t = mc.Index("t", range(2))
    >>> y = mc.Process({"level": [0, 1]}, {"fill": [1]}, transition=[[[0, 1], [0, 1]]], over=t, start="first")
    >>> mc.after(y.level) - y.level
    after(y.level) - y.level
    """
    if not isinstance(column, Column) or not isinstance(column.table, ProcessTable):
        raise ModelError(
            f"after() takes a column of the states of a Process, not `{column}`. "
            "Apply it to the column first, as in after(y.level) > 0."
        )
    if (part := column.table.part_of(column.name)) != "state":
        reason = "belongs to the actions" if part == "action" else "already looks one step ahead"
        raise ModelError(f"after() takes a column of the states, but `{column}` {reason}.")
    return Column(column.table, After(column.name))


def _read_actions(actions: object, weights: ArrayLike | None) -> Table:
    if type(actions) is Choice and weights is None:
        return table_of(actions)
    return read_table("y", actions, weights, kind="table of actions")


def _read_transitions(
    given: object, is_keyed: bool, states: Table, actions: Table, over: Index
) -> tuple[pd.Index, "csr_array", Array]:
    """The fields `keys`, `transitions` and `blocks` of a `ProcessTable`. A list that recurs is read once."""
    if is_keyed != isinstance(given, Mapping) or (isinstance(given, Mapping) and not given):
        raise ModelError(
            "With by=, transition= maps each value of that column to its matrices. Without by=, it lists one matrix "
            "for each action, in the order of the actions."
        )
    by_key = given if isinstance(given, Mapping) else {None: given}
    numbers: dict[tuple[int, ...], int] = {}
    matrices: list[object] = []  # which also keeps alive what `numbers` knows by identity
    names: list[tuple[str, int | None]] = []
    blocks = np.empty((len(by_key), len(over)), dtype=np.int64)

    def where(title: str, step: int | None) -> str:
        return title if step is None else f"{title}{member_text([over], step)}"

    for line, (key, value) in enumerate(by_key.items()):
        title = f"transition[{plain(key)!r}]" if is_keyed else "transition="
        for step, entry in _by_step(value, title, over):
            if len(listed := items(entry) if dimensions(entry) == 3 else []) != len(actions):
                found = f"has {len(listed)}" if listed else "is not such a list"
                raise ModelError(
                    f"{where(title, step)} needs one states × states matrix for each of the {len(actions)} actions, "
                    f"but {found}."
                )
            number = numbers.setdefault(tuple(map(id, listed)), len(numbers))
            if number == len(names):
                matrices += listed
                names.append((title, step))
            blocks[line, slice(None) if step is None else step] = number * len(states) * len(actions)

    def name(matrix: int) -> str:
        block, action = divmod(matrix, len(actions))
        return f"{where(*names[block])} for {action_text(actions, action)}"

    stack = read_matrices(matrices, states, name)
    by_pair = np.arange(stack.shape[0]).reshape(-1, len(actions), len(states)).transpose(0, 2, 1).ravel()
    return pd.Index(list(by_key), tupleize_cols=False), stack[by_pair], blocks


def _by_step(given: object, title: str, over: Index) -> list[tuple[int | None, object]]:
    if dimensions(given) != 4:
        return [(None, given)]
    if len(steps := items(given)) != len(over):
        raise ModelError(
            f"{title} has matrices for {len(steps)} steps, but index {over.name!r} has {len(over)}. "
            "Give one matrix for each action, or such a list for each step."
        )
    return list(enumerate(steps))
