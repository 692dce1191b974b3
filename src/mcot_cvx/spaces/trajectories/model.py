"""Chain, Process and after: choices that unfold over steps, and the reading of their transition matrices."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mcot_cvx.arrow import from_arrow
from mcot_cvx.config import require_memory
from mcot_cvx.errors import ModelError
from mcot_cvx.model.data import Array, as_numbers, is_xarray, listing, plain, precision_of
from mcot_cvx.model.expressions import COMPONENT, Column, Expr, Index
from mcot_cvx.model.labels import matched, member_text
from mcot_cvx.model.populations import Choice, table_of
from mcot_cvx.model.table import Table, read_table
from mcot_cvx.spaces.trajectories.tables import (
    BYTES_A_TRANSITION,
    After,
    ChainTable,
    ProcessTable,
    TrajectoryTable,
    action_text,
)

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_OPERATIONS = 8  # roundings, of the matrix's own dtype, that a sum and a division leave in a row's sum
_UNSEEN = 1e-9  # of a row's sum: below every method's default tolerance, whatever the dtype


class Trajectory(Choice):
    """The symbols of a `TrajectoryTable`."""

    def __init__(self, table: TrajectoryTable) -> None:
        self._set(_table=table)
        if "grid" in table.columns:
            self._set(grid=self["grid"])

    def __repr__(self) -> str:
        return f"{type(self).__name__}({table_of(self).size_text}: {listing(list(self))})"


class Chain(Trajectory):
    """Stands in for a `Choice` when an agent chooses a whole path. The reference is the chain's law of that path.

    Every transition is the agent's to twist. Where nature decides some of them, use a `Process`.

    A column has a value at every step, so `y.name` ranges over the index `over`. A cost or a moment must be a sum
    of terms that each read the state at one step, such as `(price * y.power).sum(over)` or `y.level.sel(t=23)`.

    Parameters
    ----------
    data
        One row per state, as for `Source`. States are numbered from 0 in this order.
    transition
        A states × states matrix, dense or sparse, whose rows sum to 1; or a list with one for each step.
    over
        The Index of the steps. One transition leads to the state at each of its labels, the first included.
    start
        The column of the Source, or its name, that holds the number of the state before the first step.

    Examples
    --------
    >>> import mcot_cvx as mc
    >>> x, t = mc.Source({"first": [0, 1]}), mc.Index("t", range(3))
    >>> y = mc.Chain({"on": [0, 1]}, transition=[[0.5, 0.5], [0.5, 0.5]], over=t, start="first")
    >>> solution = mc.Problem(x, y, cost=0, constraints={"cap": mc.E(y.on) <= 0.2}, epsilon=1).solve()
    >>> solution.policy()[0][0].toarray()[0].round(3).tolist()
    [0.8, 0.2]
    """

    def __init__(self, data: object, *, transition: object, over: Index, start: Hashable | Column) -> None:
        _require_steps(over)
        _require_source_column(start, "start")
        states = read_table("y", data, kind="Chain")
        shared = (states.symbol, states.columns, states.labels, states.weights, states.positions)
        super().__init__(ChainTable(*shared, over=over, start=start, matrices=_read_chain(transition, states, over)))


class Process(Trajectory):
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
        _require_steps(over)
        _require_source_column(start, "start")
        if by is not None:
            _require_source_column(by, "by")
        rows = read_table("y", states, kind="table of states")
        moves = _read_actions(actions, weights)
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
            if len(listed := _items(entry) if _dimensions(entry) == 3 else []) != len(actions):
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

    stack = _read_matrices(matrices, states, name)
    by_pair = np.arange(stack.shape[0]).reshape(-1, len(actions), len(states)).transpose(0, 2, 1).ravel()
    return pd.Index(list(by_key), tupleize_cols=False), stack[by_pair], blocks


def _by_step(given: object, title: str, over: Index) -> list[tuple[int | None, object]]:
    if _dimensions(given) != 4:
        return [(None, given)]
    if len(steps := _items(given)) != len(over):
        raise ModelError(
            f"{title} has matrices for {len(steps)} steps, but index {over.name!r} has {len(over)}. "
            "Give one matrix for each action, or such a list for each step."
        )
    return list(enumerate(steps))


def _read_chain(given: object, states: Table, over: Index) -> "csr_array":
    if _dimensions(given) != 3:
        return _read_matrices([given], states, lambda _: "transition=")
    if len(matrices := _items(given)) != len(over):
        raise ModelError(
            f"transition= has {len(matrices)} matrices, but index {over.name!r} has {len(over)} steps. Give one "
            "matrix, or one for each step: the first leads from the start to the first step."
        )
    return _read_matrices(matrices, states, lambda step: f"transition={member_text([over], step)}")


def _require_steps(over: object) -> None:
    if not isinstance(over, Index) or over.name == COMPONENT:
        raise ModelError(f"over= takes the Index of the steps, as in Index('t', range(96)), not {over!r:.60}.")


def _require_source_column(column: object, argument: str) -> None:
    is_name = isinstance(column, Hashable) and not isinstance(column, Expr | None)
    if not (is_name or (isinstance(column, Column) and column.source is not None)):
        raise ModelError(f"{argument}= takes a column of the Source, or its name, not `{column!r:.60}`.")


def _dimensions(value: object) -> int:
    """The number of axes of an array, or of nested lists of them."""
    if isinstance(value, list | tuple):
        return 1 + (_dimensions(value[0]) if value else 0)
    return getattr(from_arrow(value), "ndim", int(isinstance(value, range)))


def _items(value: object) -> list[object]:
    """What a list or an array holds along its first axis."""
    if isinstance(value, list | tuple):
        return list(value)
    array = cast(Array, value)
    return [array[i] for i in range(array.shape[0])]


def _read_matrices(given: Sequence[object], states: Table, name: Callable[[int], str]) -> "csr_array":
    """Stochastic states × states matrices, one below the other. `name` words a matrix, by number, in an error."""
    from scipy import sparse

    parts = [_as_sparse(matrix, states, name, number) for number, matrix in enumerate(given)]
    count = len(states)
    size = sum(part.nnz for part in parts)
    require_memory(BYTES_A_TRANSITION * size, f"Reading {size:,} transitions", "make the transitions sparser")
    pointers = np.cumsum(np.concatenate([[0], *(part.indptr[1:] - part.indptr[:-1] for part in parts)]))
    data = np.concatenate([part.data for part in parts], dtype=np.float64)
    matrix = sparse.csr_array((data, np.concatenate([p.indices for p in parts]), pointers), (len(pointers) - 1, count))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    origins = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    if (bad := ~(np.isfinite(matrix.data) & (matrix.data > 0))).any():
        entry = int(bad.argmax())
        number, state = divmod(int(origins[entry]), count)
        raise ModelError(
            f"{name(number)} is {plain(matrix.data[entry])} from state {state} to state {matrix.indices[entry]}. "
            "A probability must be finite and not negative."
        )
    sums = np.bincount(origins, matrix.data, matrix.shape[0])
    roundings = np.array([max(_UNSEEN, _OPERATIONS * precision_of(each)) for each in given])
    if (bad := np.abs(sums - 1) > np.repeat(roundings, count)).any():
        number, state = divmod(int(bad.argmax()), count)
        is_turned = np.abs(parts[number].sum(axis=0) - 1).max() <= roundings[number]
        way_out = "the columns sum to 1, so transpose it" if is_turned else "if it was rounded, divide it by its sum"
        raise ModelError(
            f"Row {state} of {name(number)} sums to {sums[bad][0]:.12g}, not 1. A row holds the probabilities of "
            f"leaving state{states.describe(state).removeprefix('choice')} for each next one; {way_out}."
        )
    matrix.data /= sums[origins]
    return matrix


def _as_sparse(given: object, states: Table, name: Callable[[int], str], number: int) -> "csr_array":
    from scipy import sparse

    given = from_arrow(given)
    if isinstance(given, pd.DataFrame) or (is_xarray(given) and _dimensions(given) == 2):
        given = matched(given, [(None, states.labels, "the states")] * 2, name(number))
    matrix = cast("csr_array", given) if sparse.issparse(given) else as_numbers(given, name(number))
    if matrix.dtype.kind == "c":
        raise ModelError(f"{name(number)} holds complex numbers.")
    if matrix.shape != (shape := (len(states), len(states))):
        raise ModelError(f"{name(number)} has shape {matrix.shape}, but states × states is {shape}.")
    return sparse.csr_array(matrix) if isinstance(matrix, np.ndarray) else matrix.tocsr()
