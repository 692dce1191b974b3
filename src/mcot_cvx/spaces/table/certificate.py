"""Sums over a rows × choices plan, from the declared expressions and in plain NumPy."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from mcot_cvx.config import memory_budget
from mcot_cvx.errors import TooLargeError
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.evaluation import evaluate
from mcot_cvx.model.expressions import Expr
from mcot_cvx.model.labels import shape_of, size_of
from mcot_cvx.model.moments import Mean
from mcot_cvx.model.table import Table
from mcot_cvx.model.tree import walk
from mcot_cvx.results.solution import record_of
from mcot_cvx.verification.sums import Coefficients, MeanSums, Sums, key_of

_CHUNK_BYTES = 64e6
_BYTES_PER_NUMBER = 80  # with the copies that evaluation and the sums make
_OUTLIER = 100  # times the lower quartile


class Grid:
    """The `Space` of a problem whose choices are the rows of a table."""

    def __init__(self, declaration: Declaration) -> None:
        self._declaration = declaration

    def size(self) -> int:
        return sum(int(np.isfinite(self.cost_and_reference(rows)[0]).sum()) for rows in self._blocks())

    def plan_of(self, solution: Any) -> Any:
        """An array or, if that would not fit in memory, a function that gives some rows of the kernel."""
        try:
            return sparse.csr_array(solution.plan())
        except TooLargeError:
            if not solution.epsilon:
                raise
            return record_of(solution).plan.policy

    def distance(self, first: Any, second: Any) -> float:
        parts = (np.abs(self._mass(first, rows) - self._mass(second, rows)).sum() for rows in self._blocks())
        return float(sum(parts)) / 2

    def most_divergence(self) -> float:
        total = 0.0
        for rows in self._blocks():
            cost, log_reference = self.cost_and_reference(rows)
            total += rows.weights @ np.where(cost < np.inf, -log_reference, 0).max(axis=1)
        return total / self._declaration.source.total_weight

    def cost_and_reference(self, rows: Table) -> tuple[Array, Array]:
        """The cost, which is +inf on every forbidden cell, and the log of `q`. Both are rows × choices."""
        declaration, choice = self._declaration, self._declaration.choice

        def grid(expression: Expr) -> Array:
            return np.broadcast_to(evaluate(expression, rows, choice), (len(rows), len(choice)))

        with np.errstate(all="ignore"):
            logs = np.broadcast_to(np.log(choice.weights), (len(rows), len(choice)))
            if declaration.reference is not None:
                logs = np.where(choice.weights > 0, logs + np.log(grid(declaration.reference)), -np.inf)
            if declaration.allowed is not None:
                logs = np.where(grid(declaration.allowed) == 1, logs, -np.inf)
            cost = np.where(logs == -np.inf, np.inf, grid(declaration.cost))
            logs = logs - logs.max(axis=1, keepdims=True)
            return cost, logs - np.log(np.exp(logs).sum(axis=1, keepdims=True))

    def sums(
        self, means: Sequence[Mean], plan: Any, coefficients: Coefficients, epsilon: float, *, with_cost: bool = True
    ) -> Sums:
        source = self._declaration.source
        distinct = {key_of(mean): mean for mean in means}
        shares = {key: _shares(mean, source) for key, mean in distinct.items()}
        by_mean = {key: np.zeros((len(MeanSums._fields), size_of(mean.indexes))) for key, mean in distinct.items()}
        totals: dict[str, float] = defaultdict(float)
        faults = np.zeros(2)
        width = _widest([mean.expression for mean in distinct.values()])
        for rows in self._blocks():
            cost, log_reference = self.cost_and_reference(rows)
            weights, is_open = rows.weights / source.total_weight, cost != np.inf
            with np.errstate(all="ignore"):
                if plan is None:
                    mass = np.exp(log_reference)
                else:
                    mass = self._mass(plan, rows)
                    faults = np.maximum(faults, _plan_faults(mass, weights, is_open))
                for part in _alike_rows(is_open, weights > 0, _most_numbers() // width):
                    cells = _Cells(rows.take(part), self._declaration.choice, is_open[part], mass[part])
                    scores = np.zeros(len(cells.row))
                    for key, mean in distinct.items():
                        scores += _add_mean(
                            by_mean[key], mean, cells, shares[key], coefficients.get(key), weights[part]
                        )
                    on_cells = (grid[part][is_open[part]] for grid in (cost, log_reference))
                    for name, values in _row_figures(cells, *on_cells, scores, epsilon, with_cost).items():  # type: ignore[call-arg]
                        totals[name] += float(weights[part] @ values)
        shaped: dict[Hashable, MeanSums] = {
            key: MeanSums(*by_mean[key].reshape(-1, *shape_of(mean.indexes))) for key, mean in distinct.items()
        }
        return Sums(shaped, marginal_error=float(faults[0]), stray_mass=float(faults[1]), **totals)

    def _mass(self, plan: Any, rows: Table) -> Array:
        if callable(plan):
            counted = rows.reweighted(np.ones(len(rows)))  # these rows may have no weight at all
            return plan(counted).toarray() * (rows.weights / self._declaration.source.total_weight)[:, None]
        return plan[rows.positions].toarray() if sparse.issparse(plan) else plan[rows.positions]

    def _blocks(self) -> Iterator[Table]:
        declaration = self._declaration
        parts = [part for part in (declaration.cost, declaration.allowed, declaration.reference) if part is not None]
        step = max(1, _most_numbers() // (_widest(parts) * len(declaration.choice)))
        for first in range(0, len(declaration.source), step):
            yield declaration.source.take(slice(first, first + step))


class _Cells:
    """The open cells of some rows, row after row, and the plan's kernel on them."""

    def __init__(self, rows: Table, choice: Table, is_open: Array, mass: Array) -> None:
        used = np.flatnonzero(is_open.any(axis=0))
        self.rows, self.choice = rows, choice if len(used) == len(choice) else choice.take(used)
        self.row, self.column = np.nonzero(is_open[:, used])
        self.counts = is_open.sum(axis=1)
        self._starts = np.cumsum(self.counts) - self.counts
        mass = np.maximum(mass[is_open], 0)
        self.kernel = np.nan_to_num(mass / self.spread(self.by_row(np.add, mass)))

    def values(self, expression: Expr) -> Array:
        """Members × cells."""
        values = evaluate(expression, self.rows, self.choice)
        rows, columns = values.shape[-2:]
        return values.reshape(-1, rows * columns).take(self.row % rows * columns + self.column % columns, axis=1)

    def by_row(self, reduction: np.ufunc, values: Array) -> Array:
        return reduction.reduceat(values, self._starts, axis=-1)

    def spread(self, values: Array) -> Array:
        return np.repeat(values, self.counts, axis=-1)

    def mean(self, values: Array) -> Array:
        return self.by_row(np.add, values * self.kernel)

    def usual(self, sizes: Array) -> Array:
        """Each row's mean over its cells, once sizes far above most of the others have been cut down."""
        sample = sizes[..., :: 1 + 2 * (sizes.shape[-1] // 1024)]
        ordered = np.sort(np.where(sample > 0, sample, np.inf), axis=-1)
        quartile = np.take_along_axis(ordered, (sample > 0).sum(axis=-1, keepdims=True) // 4, axis=-1)
        return self.by_row(np.add, np.minimum(sizes, _OUTLIER * quartile)) / self.counts


def _add_mean(
    into: Array, mean: Mean, cells: _Cells, shares: tuple[Array, Array], price: Array | None, weights: Array
) -> Array | float:
    """Add these rows to a mean's sums. Returns what its price adds to the cost of each cell."""
    group, share = (by_row[cells.rows.positions] for by_row in shares)
    values = cells.values(mean.expression)
    lowest, highest = cells.by_row(np.minimum, values), cells.by_row(np.maximum, values)
    base = np.clip(0, lowest, highest)
    rest = values - cells.spread(base)
    sizes = np.abs(rest)
    by_row = MeanSums(base, cells.mean(rest), np.abs(base), cells.mean(sizes), cells.usual(sizes), highest - lowest)
    present, place = np.unique(group, return_inverse=True)
    membership = np.zeros((len(present), len(group)))
    membership[place, np.arange(len(group))] = share
    into.reshape(len(into), -1, len(values))[:, present] += membership @ np.swapaxes(by_row, 1, 2)
    if price is None or not price.any():
        return 0.0
    row_coefficients = price.reshape(-1, len(values))[group].T * (share / weights)
    return np.einsum("mc,mc->c", cells.spread(row_coefficients), rest)


def _row_figures(
    cells: _Cells, cost: Array, log_reference: Array, scores: Array, epsilon: float, with_cost: bool
) -> dict[str, Array]:
    cost = cost if with_cost else np.zeros_like(cost)
    least = cells.by_row(np.minimum, cost)
    extra = cost - cells.spread(least)
    return {
        "least_cost": least,
        "least_cost_size": np.abs(least),
        "extra_cost": cells.mean(extra),
        "usual_cost": cells.usual(extra),
        "kl": cells.mean(np.where(cells.kernel > 0, np.log(cells.kernel) - log_reference, 0)),
        "soft_minimum": _soft_minimum(cells, extra + scores, log_reference, epsilon),
    }


def _soft_minimum(cells: _Cells, costs: Array, log_reference: Array, epsilon: float) -> Array:
    """Per row, `-epsilon log sum q exp(-costs / epsilon)`, or its limit at an epsilon of 0 or infinity."""
    if epsilon == np.inf:
        return cells.by_row(np.add, costs * np.exp(log_reference))
    least = cells.by_row(np.minimum, costs)
    if epsilon == 0:
        return least
    logits = log_reference - (costs - cells.spread(least)) / epsilon
    top = cells.by_row(np.maximum, logits)
    return least - epsilon * (top + np.log(cells.by_row(np.add, np.exp(logits - cells.spread(top)))))


def _shares(mean: Mean, source: Table) -> tuple[Array, Array]:
    """Each row's group, and how much the row counts towards that group's mean or total."""
    group = np.zeros(len(source), dtype=int)
    if mean.by is not None:
        group = mean.indexes[0].labels.get_indexer(source.raw(mean.by.name))
    if mean.is_total:
        return group, source.weights
    with np.errstate(invalid="ignore"):
        return group, source.weights / np.bincount(group, source.weights)[group]


def _plan_faults(mass: Array, weights: Array, is_open: Array) -> Array:
    """The marginal's error and the stray mass. Each row is held to its own weight, however small."""
    stray = np.abs(np.where(is_open & (mass >= 0), 0, mass)).sum(axis=1)
    return (np.array([np.abs(mass.sum(axis=1) - weights), stray]) / np.maximum(weights, 1e-290)).max(axis=1)


def _alike_rows(is_open: Array, has_weight: Array, most_cells: int) -> Iterator[Array]:
    """The rows that count, in runs that open much the same choices, so that the others need no evaluating."""
    rows = np.flatnonzero(has_weight & is_open.any(axis=1))
    rows = rows[np.argsort(is_open[rows].argmax(axis=1), kind="stable")]
    step = min(max(1, most_cells // is_open.shape[1]), 1024)
    return (rows[first : first + step] for first in range(0, len(rows), step))


def _widest(expressions: Sequence[Expr]) -> int:
    """The most numbers that one cell needs at any step of the evaluation."""
    per_cell = [node for node in walk(*expressions) if node.source is not None or node.choice is not None]
    return max((size_of(node.indexes) for node in (*expressions, *per_cell)), default=1)


def _most_numbers() -> int:
    return int(min(_CHUNK_BYTES, memory_budget() / 4) // _BYTES_PER_NUMBER)


PART = Grid
