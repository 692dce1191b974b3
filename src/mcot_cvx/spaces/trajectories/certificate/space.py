"""Sums over a plan of trajectories, from the declared expressions and the solution's policy alone."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Generic, Protocol, TypeVar, cast

import numpy as np
import pandas as pd

from mcot_cvx.certificate.checks import Error
from mcot_cvx.certificate.sums import TIE, Coefficients, PlanSums, Totals, key_of, most_numbers, outlier_cuts
from mcot_cvx.certificate.views import spread_rows
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.evaluation import combine, evaluate
from mcot_cvx.model.expressions import ColumnLeaf, Expr, Index, Matrix
from mcot_cvx.model.labels import shape_of, size_of
from mcot_cvx.model.moments import Mean
from mcot_cvx.model.table import Table
from mcot_cvx.model.tree import fold, walk
from mcot_cvx.results.solution import Solution
from mcot_cvx.spaces.trajectories.certificate.views import starts_of
from mcot_cvx.spaces.trajectories.steps import Piece, changed_sum, entries, factors, summands
from mcot_cvx.spaces.trajectories.tables import TrajectoryTable

CHUNK_BYTES = 128e6  # a recursion takes a NumPy call a step, so batches of rows must be large
_ROWS = 8  # on which the split into steps is tried. It is the same for every row.
_MOST_PATHS = 32
_UNDERFLOW = 1e-290  # a smaller product has lost digits


class Grouped(Protocol):
    @property
    def groups(self) -> Array:
        """A number for each row, equal for rows with the same policy."""


class Recursions(Protocol):
    """All that is open to a batch of rows. Costs and features lie on *places*, and agents pick *moves*.

    Arrays over places are shaped (steps, rows, places), and a list over moves has one (rows, moves) array a step.
    """

    rows: Table
    is_start: Array  # (rows, states)
    is_open: Array  # per place
    cost: Array  # per place, less `fixed`
    fixed: Array  # (steps, rows)
    log_reference: list[Array]  # per move; -inf where it is closed

    def terms(self, pieces: list[Piece], indexes: Sequence[Index]) -> Iterator[tuple[Array, Array, Array]]:
        """As `steps.entries`, on the places."""

    def reduced(self, on_places: Array, on_moves: list[Array] | None = None, /) -> tuple[Array, list[Array]]:
        """The least sum from each start, and what each move adds to the least from its state."""

    def normalised(self, on_moves: list[Array], /) -> tuple[Array, list[Array]]:
        """The soft maximum of the sum from each start, and the log of the policy that has it."""

    def flows(self, mix: Array, kernel: list[Array], /) -> tuple[Array, list[Array]]:
        """The mass on the places and on the moves."""


R = TypeVar("R", bound=Recursions)
P = TypeVar("P", bound=Grouped)


class TrajectorySpace(ABC, Generic[R, P]):
    """A `Space` whose plans are policies `P`."""

    def __init__(self, declaration: Declaration) -> None:
        self._declaration = declaration
        self._states = cast(TrajectoryTable, declaration.choice)
        self._total_weight = float(declaration.source.weights.sum())

    @abstractmethod
    def _open_to(self, rows: Table, is_start: Array) -> R: ...

    @abstractmethod
    def _numbers(self, terms: int) -> int:
        """The size, for one row, of the largest array that expressions with this many terms need."""

    @abstractmethod
    def _checked(self, paths: R, plan: P) -> tuple[list[Array], Array]:
        """The plan's probabilities on the open moves, its largest error in a state's mass and its stray mass."""

    @property
    def _cases(self) -> Table:
        """All that can happen at a step."""
        return self._states.outcomes[0]

    def _kernel(self, paths: R, plan: P | None) -> tuple[list[Array], Array]:
        if plan is None:
            return [np.exp(logs) for logs in paths.normalised(paths.log_reference)[1]], np.zeros(2)
        return self._checked(paths, plan)

    def size(self) -> int:
        means = [node for entry in self._declaration.requirements for node in walk(*entry.sides)]
        with np.errstate(all="ignore"):
            batches = self._batches([node for node in means if isinstance(node, Mean)], [], weighed_only=False)
            return sum(int((logs > -np.inf).sum()) for paths, _, _ in batches for logs in paths.log_reference)

    def plan_of(self, solution: Solution) -> P:
        return solution.kernel()

    def plan_from(self, kernel: object) -> P:
        return cast(P, kernel)

    def split_error(self, means: Sequence[Mean]) -> Error:
        """Whether the pieces that the solvers and these sums read make up the declared expressions."""
        declaration = self._declaration
        source = self._declaration.source
        summed = [declaration.cost, *{mean.expression.key: mean.expression for mean in means}.values()]
        splits: list[tuple[Expr, list[Piece], np.ufunc]] = [
            (whole, summands(whole, "A moment"), np.add) for whole in summed
        ]
        for name, whole in (("allowed", declaration.allowed), ("reference", declaration.reference)):
            if whole is not None:
                splits.append((whole, factors(whole, name, is_condition=name == "allowed"), np.multiply))
        paths = random_paths(len(self._states.over), len(self._cases))
        errors = []
        for whole, pieces, join in splits:
            widest = max(size_of(node.indexes) for node in walk(whole)) * max(len(self._cases), paths.shape[1])
            rows = source.take(spread_rows(len(source), int(np.clip(most_numbers(CHUNK_BYTES) // widest, 1, _ROWS))))
            with np.errstate(all="ignore"):
                errors.append(Error.exact(split_error(whole, pieces, join, rows, self._cases, paths), f"in `{whole}`"))
        return Error.worst(errors)

    def distance(self, first: P, second: P) -> float:
        """The largest over steps of the total variation between the flows."""
        apart = np.zeros(len(self._states.over))
        with np.errstate(all="ignore"):
            for paths, weights, mix in self._batches([], [first, second]):
                flows = (paths.flows(mix, self._kernel(paths, plan)[0])[1] for plan in (first, second))
                apart += [weights @ np.abs(a - b).sum(axis=1) for a, b in zip(*flows, strict=True)]
        return float(apart.max()) / 2

    def cost_terms(self) -> Iterator[Array]:
        cost = self._declaration.cost
        source = self._declaration.source
        heads = alike_rows(source, np.arange(len(source)), walk(cost), [])[0]
        widest = max(size_of(node.indexes) for node in walk(cost))
        count = max(1, most_numbers(CHUNK_BYTES) // (widest * len(self._cases)))
        for first in range(0, len(heads), count):
            rows = source.take(heads[first : first + count])
            yield from (values for *_, values in entries(summands(cost, "cost"), (), rows, self._cases))

    def changed_cost(self, change: Callable[[Array], Array]) -> Expr:
        return changed_sum(summands(self._declaration.cost, "cost"), change)

    def most_divergence(self) -> float:
        with np.errstate(all="ignore"):
            return -sum(
                float(weights @ (mix * paths.reduced(0 * paths.cost, paths.log_reference)[0]).sum(axis=1))
                for paths, weights, mix in self._batches([], [])
            )

    def sums(
        self,
        means: Sequence[Mean],
        plan: P | None,
        coefficients: Coefficients,
        epsilon: float,
        *,
        with_cost: bool = True,
    ) -> PlanSums:
        totals = Totals(means)
        with np.errstate(all="ignore"):
            for paths, weights, mix in self._batches(list(totals.means.values()), [] if plan is None else [plan]):
                kernel, faults = self._kernel(paths, plan)
                mass, flows = paths.flows(mix, kernel)
                scores = np.zeros(mass.shape)
                for key, mean in totals.means.items():
                    self._add_mean(totals, scores, mean, paths, weights, mass, coefficients.get(key))
                totals.add_faults(*faults)
                totals.add_rows(weights, **_row_figures(paths, mix, kernel, flows, scores, epsilon, with_cost))
        return totals.result()

    def _batches(
        self, means: list[Mean], plans: list[P], weighed_only: bool = True
    ) -> Iterator[tuple[R, Array, Array]]:
        """Rows that nothing here tells apart but their start are taken together: their paths, weight and starts."""
        declaration = self._declaration
        source = self._declaration.source
        states = self._states
        parts = [declaration.cost, declaration.allowed, declaration.reference, states.by_column(source)]
        parts += [part for mean in means for part in (mean.expression, mean.by)]
        read = walk(*(part for part in parts if part is not None))
        rows = np.flatnonzero((source.weights > 0) | (not weighed_only))
        heads, alike = alike_rows(source, rows, read, plans)
        widest = max(len(states.over), *(size_of(node.indexes) for node in read))
        count = max(1, most_numbers(CHUNK_BYTES) // self._numbers(widest))
        starts = starts_of(states, source)[rows]
        for first in range(0, len(heads), count):
            own = (alike >= first) & (alike < first + count)
            batch = rows[heads[first : first + count]]
            mix = np.zeros((len(batch), len(states)))
            is_start = np.zeros((len(batch), len(states)), dtype=bool)
            np.add.at(mix, (alike[own] - first, starts[own]), source.weights[rows[own]])
            is_start[alike[own] - first, starts[own]] = True
            weights = mix.sum(axis=1)
            paths = self._open_to(source.take(batch), is_start)
            yield paths, weights / self._total_weight, mix / weights[:, None]

    def _groups(self, mean: Mean, rows: Table) -> tuple[Array, Array]:
        """For each row, the first member of its group in the flat mean, and what scales its share of the weight."""
        source = self._declaration.source
        group = np.zeros(len(rows), dtype=int)
        scale = np.ones(1)
        if mean.by is not None:
            labels = mean.indexes[0].labels
            group = labels.get_indexer(mean.by.labels_on(rows))
            scale = self._total_weight / np.bincount(labels.get_indexer(mean.by.labels_on(source)), source.weights)
        scale = np.full(len(group), self._total_weight) if mean.is_total else scale[group]
        return group * size_of(mean.expression.indexes), scale

    def _add_mean(
        self,
        totals: Totals,
        scores: Array,
        mean: Mean,
        paths: Recursions,
        weights: Array,
        mass: Array,
        coefficient: Array | None,
    ) -> None:
        """Add these rows to a mean's sums, and what its coefficient adds to the cost of each place to `scores`."""
        firsts, scale = self._groups(mean, paths.rows)
        pieces = summands(mean.expression, "A moment")
        for members, steps, values in paths.terms(pieces, mean.expression.indexes):
            places = firsts + members[:, None]
            rest = totals.add_terms(key_of(mean), places, weights * scale, values, paths.is_open[steps], mass[steps])
            if coefficient is not None and coefficient.any():
                for t, term in zip(steps, rest * (coefficient.ravel()[places] * scale)[..., None], strict=True):
                    scores[t] += term


def alike_rows(source: Table, rows: Array, read: list[Expr], plans: Sequence[Grouped]) -> tuple[Array, Array]:
    """The first of each set of rows that agree, and each row's set. They go in the order of the plans' groups."""
    names = {node.name for node in read if isinstance(node, ColumnLeaf) and node.source is not None}
    keys = [*(plan.groups for plan in plans), *(source.exact(name) for name in names), np.zeros(len(source))]
    if any(isinstance(node, Matrix) for node in read):
        keys.append(np.arange(len(source)))
    codes = [pd.factorize(key[rows].ravel(), sort=key.dtype != object)[0].reshape(len(rows), -1) for key in keys]
    table = np.hstack(codes).astype(">i8", order="C")  # whose bytes sort as its numbers do
    return np.unique(table.view(f"V{table[0].nbytes}").ravel(), return_index=True, return_inverse=True)[1:]


def _row_figures(
    paths: Recursions,
    mix: Array,
    kernel: list[Array],
    flows: list[Array],
    scores: Array,
    epsilon: float,
    with_cost: bool,
) -> dict[str, Array]:
    def from_starts(values: Array) -> Array:
        return np.where(paths.is_start, mix * values, 0.0).sum(axis=1)

    def along(flows: list[Array], values: list[Array]) -> Array:
        return np.sum([np.where(f > 0, f * v, 0.0).sum(axis=1) for f, v in zip(flows, values, strict=True)], axis=0)

    least, extra = paths.reduced(paths.cost * with_cost)
    fixed = paths.fixed * with_cost
    log_reference = paths.log_reference
    soft_minimum, charged = paths.reduced(scores, extra)
    soft_minimum = from_starts(soft_minimum)
    if epsilon == np.inf:
        soft_minimum += along(
            paths.flows(mix, [np.exp(logs) for logs in paths.normalised(log_reference)[1]])[1], charged
        )
    elif epsilon > 0:
        logits = [logs - values / epsilon for logs, values in zip(log_reference, charged, strict=True)]
        soft_minimum -= epsilon * from_starts(paths.normalised(logits)[0])
    moves = np.hstack(extra)
    edges = sum((logs > -np.inf).sum(axis=1) for logs in log_reference)
    is_move = moves > TIE * np.where(paths.is_start, np.abs(least), np.inf).min(axis=1, keepdims=True)
    return {
        "least_cost": from_starts(least) + fixed.sum(axis=0),
        "least_cost_size": from_starts(least) + np.abs(fixed).sum(axis=0),
        "carried_cost": from_starts(least),
        "extra_cost": along(flows, extra),
        "usual_cost": np.minimum(moves, outlier_cuts((moves * is_move).ravel())[0]).sum(axis=1) / edges,
        "next_best": np.where(is_move, moves, np.inf).min(axis=1),
        "kl": along(flows, [np.log(p) - logs for p, logs in zip(kernel, log_reference, strict=True)]),
        "soft_minimum": soft_minimum,
    }


def random_paths(steps: int, cases: int) -> Array:
    """Steps × paths of case numbers. With few cases, each of them is met at each step."""
    count = min(max(cases, 4), _MOST_PATHS)
    rng = np.random.default_rng(0)
    if cases > count:
        return rng.integers(cases, size=(steps, count))
    return rng.permuted(np.tile(np.arange(count) % cases, (steps, 1)), axis=1)


def split_error(whole: Expr, pieces: list[Piece], join: np.ufunc, rows: Table, cases: Table, paths: Array) -> float:
    """The largest difference, relative to the size of the terms. `join` is `np.add` or `np.multiply`.

    The split into steps is all that the solvers share with these sums. On a path `s`, the declared tree `f` must equal
    the sum (or the product) of its pieces: `f(s) = sum_k f_k(s[t_k])`. That holds for any sequence of cases, possible
    or not, so the paths are drawn at random.
    """
    shape = (size_of(whole.indexes), len(rows), paths.shape[1])
    joined = np.full(shape, join.identity, dtype=float)
    sizes = joined.copy()
    for members, steps, values in entries(pieces, whole.indexes, rows, cases):
        terms = np.take_along_axis(values, paths[steps][:, None, :], axis=2)
        terms = np.broadcast_to(terms, (len(steps), *shape[1:]))
        join.at(joined, members, terms)
        join.at(sizes, members, np.abs(terms))
    declared = _on_paths(whole, rows, cases, paths)
    declared = np.broadcast_to(declared, (*shape_of(whole.indexes), *shape[1:])).reshape(shape)
    # Missing data may spread differently through the two. On a path that is open it is refused.
    is_compared = (declared != joined) & ~np.isnan(declared) & ~np.isnan(joined)
    errors = np.abs(declared - joined) / np.maximum(sizes, _UNDERFLOW)
    return float(errors[is_compared].max(initial=0.0))


def _on_paths(expression: Expr, rows: Table, cases: Table, paths: Array) -> Array:
    """Values shaped (*indexes, rows, paths): at each step, a column of the choice reads that step's case."""
    over = cases.axes[0]

    def rule(node: Expr, *operands: Array) -> Array:
        if operands:
            return combine(node, operands)
        values = evaluate(node, rows, cases)
        if node.choice is None:
            return values
        shape = [len(over) if index.name == over.name else 1 for index in node.indexes]
        return np.take_along_axis(values, paths.reshape(*shape, 1, -1), axis=-1)

    return fold(expression, rule, is_leaf=lambda node: node.choice is None)
