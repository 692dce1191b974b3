"""The same questions as linear programmes over the cells, for many moments on few cells.

Newton's step costs the cube of the number of features, while such a programme is sparse. Nothing else in this
package reads cells, and nothing depends on this: the answer is checked by the usual sums, and may be declined.
"""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from mcot_cvx.feasibility.question import Finding, Proof, Question
from mcot_cvx.lowering.program import Program
from mcot_cvx.model.data import Array
from mcot_cvx.spaces.table.lowering.chunk import TableChunk

_FEWEST_FEATURES = 700
_CELLS_A_FEATURE = 300
_MOST_ENTRIES = 1e7
_ACCURACY = 1e-10
_TABLES: "WeakKeyDictionary[Program, tuple[Any, Any, Array] | None]" = WeakKeyDictionary()


def vertex_finding(question: Question) -> Finding | None:
    """HiGHS's answer, if the question suits it and the answer is right."""
    rows = question.rows
    program, features = rows.program, rows.matrix.shape[1]
    is_suited = _FEWEST_FEATURES < features and program.summary.cells < _CELLS_A_FEATURE * features
    if not is_suited or rows.is_convex.any() or question.must_hold.all():
        return None
    if program not in _TABLES:
        _TABLES[program] = _table(program)
    if (table := _TABLES[program]) is None or (found := _optimum(question, *table)) is None:
        return None
    (mass, multipliers), matrix = found, table[0]
    means = mass @ matrix
    shortfall = rows.plans.least(rows.matrix.T @ multipliers) - multipliers @ rows.bounds
    proof = question.normalised(Proof(multipliers, float(shortfall))) or Proof(np.zeros(len(rows)), 0.0)
    excess, sizes = rows.matrix @ means - rows.bounds, rows.sizes(mass @ abs(matrix))
    finding = Finding(question, means, excess, sizes, np.inf, multipliers, proof, _ACCURACY)
    return finding if finding.is_optimal(10 * _ACCURACY) else None


def _optimum(question: Question, features: Any, summation: Any, weights: Array) -> tuple[Array, Array] | None:
    """The mass on each cell and the rows' multipliers. The variables are the kernel, the slacks and the overruns."""
    from scipy.optimize import linprog

    rows, cells, groups = question.rows, len(weights), len(question.slack_prices)
    shares, priced = np.flatnonzero(question.group >= 0), np.flatnonzero(question.row_prices < np.inf)
    # A row counts in one agent's share of it, which keeps the entries near 1.
    scale = rows.spread / summation.shape[0]
    slack = sparse.csr_array((-question.reach[shares], (shares, question.group[shares])), shape=(len(rows), groups))
    overrun = sparse.diags_array(-rows.spread).tocsc()[:, priced]
    terms = rows.matrix @ (sparse.diags_array(weights) @ features).T
    upper = sparse.diags_array(1 / scale) @ sparse.hstack([terms, slack, overrun])
    prices = np.concatenate([np.zeros(cells), question.slack_prices, (question.row_prices * rows.spread)[priced]])
    lowest = np.zeros(len(prices))
    lowest[cells : cells + groups] = -np.inf if question.signed else 0.0
    result = linprog(
        prices * summation.shape[0],
        upper,
        rows.bounds / scale,
        sparse.hstack([summation, sparse.csr_array((summation.shape[0], len(prices) - cells))]),
        np.ones(summation.shape[0]),
        np.column_stack([lowest, np.full(len(prices), np.inf)]),
        method="highs-ipm",
        options={"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9},
    )
    if result.status != 0:
        return None
    kernel = np.maximum(result.x[:cells], 0)
    return weights * kernel / ((summation @ kernel) @ summation), np.maximum(-result.ineqlin.marginals, 0) / scale


def _table(program: Program) -> tuple[Any, Any, Array] | None:
    """The cells × features matrix, the matrix that sums each row's cells, and each cell's row's weight."""
    parts = program.population.map(_chunk_table, _MOST_ENTRIES / program.summary.cells)
    if any(part is None for part in parts):
        return None
    features, summations, weights = zip(*parts, strict=True)
    return sparse.vstack(features, format="csr"), sparse.block_diag(summations, format="csr"), np.concatenate(weights)


def _chunk_table(chunk: Any, entries_a_cell: float) -> tuple[Any, Any, Array] | None:
    if not isinstance(chunk, TableChunk):
        return None
    cells, blocks, room = chunk.cells, [], entries_a_cell * chunk.cells.size
    for operator in chunk.operators:
        (thin, basis), pieces, step = operator.factors(), [], 1 + 4_000_000 // operator.size
        for first in range(0, cells.size, step):
            pieces.append(sparse.csr_array(thin[first : first + step] @ basis))
            if (room := room - pieces[-1].nnz) < 0:
                return None
        blocks.append(sparse.vstack(pieces))
    return sparse.hstack(blocks), cells.summation(np.ones(cells.size)), cells.from_rows(chunk.weights)
