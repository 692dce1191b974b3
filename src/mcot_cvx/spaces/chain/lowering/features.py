"""The features of moments of a path, as a sparse matrix over the nodes (step, state)."""

import numpy as np
from scipy import sparse

from mcot_cvx.lowering.chunk import with_sizes
from mcot_cvx.model.data import Array
from mcot_cvx.model.labels import member_text
from mcot_cvx.model.table import Table
from mcot_cvx.spaces.stepwise.lowering.features import StepwiseFeatures
from mcot_cvx.spaces.stepwise.model.steps import entries

BYTES_A_TERM = 48  # per row and state, while `on_nodes` runs


def on_nodes(
    features: StepwiseFeatures, rows: Table, chain: Table, is_used: Array, weights: Array
) -> tuple[sparse.csr_array, Array]:
    """The centred features as (rows, steps, states) × features, and their share of `Summary.offset`.

    `is_used` marks the nodes that each row can visit. A term that keeps one sign over those counts from its
    value nearest to zero, so an offset costs no digits and a sparse feature stays sparse.
    """
    count, horizon, states = is_used.shape
    offset = np.zeros((2, features.size))
    data, nodes, columns = [np.zeros(0)], [np.zeros(0, dtype=np.int64)], [np.zeros(0, dtype=np.int64)]
    for family in features.families.values():
        first = family.firsts(rows)
        for members, steps, values in entries(family.pieces, family.mean.expression.indexes, rows, chain):
            if not (is_needed := values.any(axis=(1, 2))).all():
                members, steps, values = members[is_needed], steps[is_needed], values[is_needed]
            used = np.moveaxis(is_used, 1, 0)[steps]
            lowest = np.where(used, values, np.inf).min(axis=2)
            highest = np.where(used, values, -np.inf).max(axis=2)
            if not (np.isfinite(lowest) & np.isfinite(highest)).all():
                term, row, state = np.argwhere(used & ~np.isfinite(values))[0]
                place = f"{rows.describe(row)} in {chain.describe(state)}{member_text(chain.axes, steps[term])}"
                raise family.not_finite(np.broadcast_to(values, used.shape)[term, row, state], members[term], place)
            base, numbers = np.clip(0, lowest, highest), members[:, None] + first
            offset += [np.bincount(numbers.ravel(), line.ravel(), features.size) for line in with_sizes(base * weights)]
            rest = values - base[..., None]
            term, row, state = np.nonzero(used & (rest != 0))
            data.append(rest[term, row, state])
            nodes.append((row * horizon + steps[term]) * states + state)
            columns.append(numbers[term, row])
    places = (np.concatenate(nodes), np.concatenate(columns))
    matrix = sparse.csr_array((np.concatenate(data), places), shape=(count * horizon * states, features.size))
    matrix.eliminate_zeros()
    return matrix, offset
