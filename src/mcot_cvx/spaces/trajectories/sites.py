"""Taking cotangents on the arcs of trajectories back through an expression.

Each piece of it reads one step, so its cotangent is the mass on each outcome of that step.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from mcot_cvx.lowering.sites import Sites, Term
from mcot_cvx.model.data import Array
from mcot_cvx.model.differentiation import Points, Share, Variable, moving_nodes, pulled_back
from mcot_cvx.model.evaluation import evaluate, matrix_rows
from mcot_cvx.model.expressions import Expr, Index, as_expression
from mcot_cvx.model.labels import arrange, shape_of
from mcot_cvx.model.table import Table
from mcot_cvx.model.tree import rewritten
from mcot_cvx.spaces.trajectories.chunk import TrajectoryChunk
from mcot_cvx.spaces.trajectories.features import firsts, terms_in
from mcot_cvx.spaces.trajectories.graph import Graph, flows
from mcot_cvx.spaces.trajectories.groups import Groups, Rules
from mcot_cvx.spaces.trajectories.lowering import TrajectoryRecipe
from mcot_cvx.spaces.trajectories.steps import Piece, factors, places_of, summands

_BATCH = 1 << 19  # numbers in an intermediate array


class TrajectorySites(Sites):
    def __init__(self, recipe: TrajectoryRecipe, chunk: TrajectoryChunk) -> None:
        self._recipe = recipe
        self._chunk = chunk.expanded()
        self._heads = chunk.rows.take(firsts(chunk.group))
        self._cases, outcome = recipe.table.outcomes
        answers = chunk.dynamics.matrix()
        self._outcomes = sparse.csr_array((answers.data, outcome, answers.indptr), (answers.shape[0], len(self._cases)))

    def of_term(self, term: Term, flows: list[Array]) -> Iterator[Share]:
        indexes = term.mean.expression.indexes
        pieces = [piece for piece in summands(term.mean.expression, "A moment") if piece.expression.has_parameter]
        for heads, masses in self._batches(self._chunk.graph, flows, pieces, indexes):
            weights = term.weights_of(heads)
            weights = weights.reshape(len(flows), -1, weights.shape[-1], 1)
            for piece in pieces:
                members, steps = places_of(piece, indexes)
                cotangent = sum(own[members] * mass[steps] for own, mass in zip(weights, masses, strict=True))
                yield from self._pulled_back(piece, indexes, np.asarray(cotangent), heads)

    def of_reference(self, reference: Expr, flow: Array, total: float) -> Iterator[Share]:
        """`q` is scaled over all viable moves, those of infinite cost too: at each node, or over a chain's paths."""
        chunk = self._chunk
        rules = Rules(replace(self._recipe.declaration, cost=as_expression(0.0)))
        graph, log_reference, _ = Groups(rules, chunk.rows, chunk.group, chunk.start).arcs()
        cotangent = np.zeros(len(log_reference))
        cotangent[graph.find(chunk.graph, np.arange(len(self._heads)))] = flow
        if chunk.dynamics.is_chain:
            cotangent -= total * flows(graph, chunk.dynamics, chunk.mix, np.exp(log_reference))
        else:
            fans = graph.fans.astype(np.int64)
            cotangent -= np.exp(log_reference) * np.add.reduceat(cotangent, fans[:-1]).repeat(np.diff(fans))
        pieces = [piece for piece in factors(reference, "reference", False) if piece.expression.has_parameter]
        for heads, (mass,) in self._batches(graph, [cotangent], pieces, reference.indexes):
            for piece in pieces:
                own = mass[places_of(piece, reference.indexes)[1]]
                weight = evaluate(rewritten(piece.expression, _leaf_of), heads, self._cases)
                yield from self._pulled_back(piece, reference.indexes, own, heads, weight)

    def _batches(
        self, graph: Graph, flows: list[Array], pieces: Sequence[Piece], indexes: Sequence[Index]
    ) -> Iterator[tuple[Table, list[Array]]]:
        """A row for each of some groups, and each flow's mass on steps × those groups × outcomes."""
        steps = graph.steps
        cases = len(self._cases)
        layout = (graph.moves.astype(np.int64), graph.layer_arcs())
        shape = (len(graph.layers) - 1, self._outcomes.shape[0])
        by_move = [sparse.csr_array((flow, *layout), shape) for flow in flows]
        count = max(1, _BATCH // (cases * max(steps, terms_in(pieces, indexes))))
        for first in range(0, len(self._heads), count):
            layers = slice(first * steps, (first + count) * steps)
            masses = [(each[layers] @ self._outcomes).toarray().reshape(-1, steps, cases) for each in by_move]
            yield self._heads.take(slice(first, first + count)), [mass.swapaxes(0, 1) for mass in masses]

    def _pulled_back(
        self, piece: Piece, indexes: Sequence[Index], cotangent: Array, heads: Table, divisor: Array | None = None
    ) -> Iterator[Share]:
        """From a cotangent on the piece's terms × groups × outcomes."""
        axes = (*indexes, *piece.inner)
        cases = self._cases
        columns = np.arange(len(cases)) if cases.positions is None else cases.positions
        places = (matrix_rows(heads)[:, None], columns[None])
        points = Points(partial(evaluate, source=heads, choice=cases), places, repeats=True)
        cotangent = cotangent.reshape(*shape_of(axes), *cotangent.shape[-2:])
        if divisor is not None:
            with np.errstate(all="ignore"):
                cotangent = cotangent / arrange(divisor, piece.expression.indexes, axes)
        return pulled_back(moving_nodes(piece.expression), cotangent, points, axes)


def _leaf_of(node: Expr) -> Expr:
    return node.leaf if isinstance(node, Variable) else node
