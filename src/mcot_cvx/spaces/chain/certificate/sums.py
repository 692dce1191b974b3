"""Sums over a plan on a Chain, from the declared expressions and the solution's transition matrices alone."""

from collections.abc import Iterator, Sequence
from typing import Protocol, cast

import numpy as np
import pandas as pd
from scipy import sparse

from mcot_cvx.errors import ModelError
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.expressions import Column, Expr, Matrix
from mcot_cvx.model.labels import size_of
from mcot_cvx.model.moments import Mean
from mcot_cvx.model.table import Table
from mcot_cvx.model.tree import walk
from mcot_cvx.results.solution import Solution
from mcot_cvx.spaces.chain.certificate.paths import Paths, steps_of
from mcot_cvx.spaces.chain.model.chain import ChainTable
from mcot_cvx.spaces.chain.model.steps import Piece, entries, factors, summands
from mcot_cvx.verification.sums import TIE, Coefficients, Sums, Totals, key_of, most_numbers, outlier_cuts

_CHUNK_BYTES = 128e6  # a recursion takes a NumPy call a step, so batches of rows must be large


class Policy(Protocol):
    """A plan on a Chain."""

    @property
    def groups(self) -> Array:
        """A number for each row, equal for rows with the same matrices."""

    def stacked(self, row: int) -> sparse.csr_array:
        """A row's transition matrices, one below the other."""


class Trajectories:
    """The `Space` of a problem on a Chain. It is `Assignable`: a choice is a row's state at each step."""

    def __init__(self, declaration: Declaration) -> None:
        self._declaration, self._chain = declaration, cast(ChainTable, declaration.choice)
        self._steps = steps_of(self._chain)
        self._ends = np.cumsum([len(step.heads) for step in self._steps])

    def size(self) -> int:
        means = [node for entry in self._declaration.requirements for node in walk(*entry.sides)]
        with np.errstate(all="ignore"):
            batches = self._batches([node for node in means if isinstance(node, Mean)], [], weighed_only=False)
            return sum(int((logs > -np.inf).sum()) for paths, _, _ in batches for logs in paths.log_reference)

    def plan_of(self, solution: Solution) -> Policy:
        return solution.kernel()

    def distance(self, first: Policy, second: Policy) -> float:
        """The largest over steps of the total variation between the flows."""
        apart = np.zeros(len(self._steps))
        with np.errstate(all="ignore"):
            for paths, weights, mix in self._batches([], [first, second]):
                flows = (paths.flows(mix, self._kernel(paths, plan)[0])[1] for plan in (first, second))
                apart += [weights @ np.abs(a - b).sum(axis=1) for a, b in zip(*flows, strict=True)]
        return float(apart.max()) / 2

    def most_divergence(self) -> float:
        with np.errstate(all="ignore"):
            return -sum(
                float(weights @ (mix * paths.reduced(0 * paths.cost, paths.log_reference)[0]).sum(axis=1))
                for paths, weights, mix in self._batches([], [])
            )

    def sums(
        self,
        means: Sequence[Mean],
        plan: Policy | None,
        coefficients: Coefficients,
        epsilon: float,
        *,
        with_cost: bool = True,
    ) -> Sums:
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

    def is_open(self, choices: Array) -> Array:
        declaration, source, chain = self._declaration, self._declaration.source, self._chain
        if choices.shape != (len(source), len(self._steps)):
            raise ModelError(f"An assignment needs a state for each row and step of the Chain, not {choices.shape}.")
        tails = np.column_stack([chain.starts(source), choices[:, :-1]]) + len(chain) * np.arange(len(self._steps))
        is_open = (chain.stacked[tails.ravel(), choices.ravel()].reshape(choices.shape) > 0).all(axis=1)
        everyone = np.arange(len(source))
        for name, part in (("allowed", declaration.allowed), ("reference", declaration.reference)):
            if part is not None:
                pieces = factors(part, name, is_condition=name == "allowed")
                for rows, _, values in self._along(pieces, part, everyone, choices):
                    is_open[rows] &= (values != 0).all(axis=0)
        for rows, _, values in self._along(summands(declaration.cost, "cost"), declaration.cost, everyone, choices):
            is_open[rows] &= (values != np.inf).all(axis=0)
        return is_open

    def values(self, mean: Mean, choices: Array) -> Array:
        source, total = self._declaration.source, np.zeros(size_of(mean.indexes))
        firsts, scale = self._groups(mean, source)
        shares, pieces = scale * source.weights / source.total_weight, summands(mean.expression, "A moment")
        for rows, members, values in self._along(pieces, mean.expression, np.flatnonzero(source.weights), choices):
            total += np.bincount((firsts[rows] + members[:, None]).ravel(), (values * shares[rows]).ravel(), len(total))
        return total

    def _along(
        self, pieces: list[Piece], whole: Expr, rows: Array, paths: Array
    ) -> Iterator[tuple[Array, Array, Array]]:
        """Batches of rows, with the members of an expression's terms and their values, terms × rows, on those paths."""
        source, read = self._declaration.source, walk(whole)
        heads, alike = _alike(source, rows, read, [])
        count = max(1, most_numbers(_CHUNK_BYTES) // (max(size_of(node.indexes) for node in read) * len(self._chain)))
        for first in range(0, len(heads), count):
            own, batch = (alike >= first) & (alike < first + count), source.take(rows[heads[first : first + count]])
            for members, steps, values in entries(pieces, whole.indexes, batch, self._chain):
                places = (
                    np.arange(len(steps))[:, None],
                    (alike[own] - first) % values.shape[1],
                    paths[rows[own]].T[steps],
                )
                yield rows[own], members, values[places]

    def _batches(
        self, means: list[Mean], plans: list[Policy], weighed_only: bool = True
    ) -> Iterator[tuple[Paths, Array, Array]]:
        """Rows that nothing here tells apart but their start are taken together: their paths, weight and starts."""
        declaration, source, chain = self._declaration, self._declaration.source, self._chain
        parts = [declaration.cost, declaration.allowed, declaration.reference]
        parts += [part for mean in means for part in (mean.expression, mean.by)]
        read = walk(*(part for part in parts if part is not None))
        rows = np.flatnonzero((source.weights > 0) | (not weighed_only))
        heads, alike = _alike(source, rows, read, plans)
        widest = max(len(self._steps), *(size_of(node.indexes) for node in read))
        numbers = most_numbers(_CHUNK_BYTES)
        count, starts = max(1, numbers // max(widest * len(chain), self._ends[-1])), chain.starts(source)[rows]
        for first in range(0, len(heads), count):
            own, batch = (alike >= first) & (alike < first + count), rows[heads[first : first + count]]
            mix, is_start = np.zeros((len(batch), len(chain))), np.zeros((len(batch), len(chain)), dtype=bool)
            np.add.at(mix, (alike[own] - first, starts[own]), source.weights[rows[own]])
            is_start[alike[own] - first, starts[own]] = True
            weights, paths = mix.sum(axis=1), Paths(declaration, self._steps, source.take(batch), is_start)
            yield paths, weights / source.total_weight, mix / weights[:, None]

    def _kernel(self, paths: Paths, plan: Policy | None) -> tuple[list[Array], Array]:
        """The plan's probabilities on the open edges, its largest error in a state's mass and its stray mass."""
        if plan is None:
            return [np.exp(logs) for logs in paths.normalised(paths.log_reference)[1]], np.zeros(2)
        states, kernel, faults = len(self._chain), [], np.zeros(2)
        tails = np.concatenate([t * states + step.tails for t, step in enumerate(self._steps)])
        heads = np.concatenate([step.heads for step in self._steps])
        declared, undeclared = [], []
        for row in paths.rows.positions:  # type: ignore[union-attr]
            matrix = plan.stacked(int(row))
            declared.append(matrix[tails, heads])
            undeclared.append(np.diff(matrix.indptr) > np.bincount(tails, declared[-1] != 0, matrix.shape[0]))
        is_off_chain = np.reshape(undeclared, (len(undeclared), -1, states))
        for t, (step, given) in enumerate(
            zip(self._steps, np.split(np.array(declared), self._ends[:-1], 1), strict=True)
        ):
            is_there = paths.is_open[t - 1] if t else paths.is_start
            kept = np.where((paths.log_reference[t] > -np.inf) & (given >= 0), given, 0.0)
            total, stray = step.leaving(np.add, kept), step.leaving(np.add, np.abs(given - kept))
            stray += is_off_chain[:, t] * np.maximum(np.abs(1 - total), 1e-300)
            faults = np.maximum(
                faults, [np.abs(step.leaving(np.add, given) - 1)[is_there].max(), stray[is_there].max()]
            )
            kernel.append(np.nan_to_num(kept / total[:, step.tails]))
        return kernel, faults

    def _groups(self, mean: Mean, rows: Table) -> tuple[Array, Array]:
        """For each row, the first member of its group in the flat mean, and what scales its share of the weight."""
        source = self._declaration.source
        group, scale = np.zeros(len(rows), dtype=int), np.ones(1)
        if mean.by is not None:
            labels = mean.indexes[0].labels
            group = labels.get_indexer(rows.raw(mean.by.name))
            scale = source.total_weight / np.bincount(labels.get_indexer(source.raw(mean.by.name)), source.weights)
        scale = np.full(len(group), source.total_weight) if mean.is_total else scale[group]
        return group * size_of(mean.expression.indexes), scale

    def _add_mean(
        self,
        totals: Totals,
        scores: Array,
        mean: Mean,
        paths: Paths,
        weights: Array,
        mass: Array,
        coefficient: Array | None,
    ) -> None:
        """Add these rows to a mean's sums, and what its coefficient adds to the cost of each node to `scores`."""
        (firsts, scale), pieces = self._groups(mean, paths.rows), summands(mean.expression, "A moment")
        for members, steps, values in entries(pieces, mean.expression.indexes, paths.rows, self._chain):
            places = firsts + members[:, None]
            rest = totals.add_terms(key_of(mean), places, weights * scale, values, paths.is_open[steps], mass[steps])
            if coefficient is not None and coefficient.any():
                for t, term in zip(steps, rest * (coefficient.ravel()[places] * scale)[..., None], strict=True):
                    scores[t] += term


def _alike(source: Table, rows: Array, read: list[Expr], plans: list[Policy]) -> tuple[Array, Array]:
    """The first of each set of rows that agree, and each row's set. They go in the order of the plans' groups."""
    names = {node.name for node in read if isinstance(node, Column) and node.source is not None}
    keys = [*(plan.groups for plan in plans), *(source.values(name) for name in names), np.zeros(len(source))]
    if any(isinstance(node, Matrix) for node in read):
        keys.append(np.arange(len(source)))
    codes = [pd.factorize(key[rows].ravel(), sort=key.dtype != object)[0].reshape(len(rows), -1) for key in keys]
    table = np.hstack(codes).astype(">i8", order="C")  # whose bytes sort as its numbers do
    return np.unique(table.view(f"V{table[0].nbytes}").ravel(), return_index=True, return_inverse=True)[1:]


def _row_figures(
    paths: Paths, mix: Array, kernel: list[Array], flows: list[Array], scores: Array, epsilon: float, with_cost: bool
) -> dict[str, Array]:
    def from_starts(values: Array) -> Array:
        return np.where(paths.is_start, mix * values, 0.0).sum(axis=1)

    def along(flows: list[Array], values: list[Array]) -> Array:
        return np.sum([np.where(f > 0, f * v, 0.0).sum(axis=1) for f, v in zip(flows, values, strict=True)], axis=0)

    least, extra = paths.reduced(paths.cost * with_cost)
    fixed, log_reference = paths.fixed * with_cost, paths.log_reference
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
        "extra_cost": along(flows, extra),
        "usual_cost": np.minimum(moves, outlier_cuts((moves * is_move).ravel())[0]).sum(axis=1) / edges,
        "next_best": np.where(is_move, moves, np.inf).min(axis=1),
        "kl": along(flows, [np.log(p) - logs for p, logs in zip(kernel, log_reference, strict=True)]),
        "soft_minimum": soft_minimum,
    }
