"""The master problem restricted to the core, for HiGHS or, with convex terms, for Clarabel.

It is stated as a correction to the present plan and multipliers: its costs are reduced costs, in units of the
largest error that is left. Each round thus gains the solver's own digits afresh, which is how a group of weight
1e-12 gets its optimum beside heavy ones. Each row may be missed at the price that the edge of a box sets for its
multiplier, so the problem is always feasible and the multipliers stay near those that chose the core.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pkgutil import resolve_name

import numpy as np
from scipy import sparse

from mcot_cvx.backends.highs import LinearProgram
from mcot_cvx.config import require_memory
from mcot_cvx.exact.core import Columns
from mcot_cvx.exact.master import Master
from mcot_cvx.model.data import Array

_SOLVE_WITH_CONES = "mcot_cvx.exact.cones:solve_with_cones"  # imported on use, because it loads CVXPY
_HIGHS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-9, "small_matrix_value": 1e-12}
_RETRIES: list[dict[str, str]] = [{}, {"solver": "ipm"}]
_DUST = 1e-11  # of a column's unit: HiGHS cannot tell this from zero
_BOX_ABOVE_ARCS = 1e3  # the price at the box's edge is usually this far above the costs that decide a round
_DEAREST_MISS = 1e6  # in units of the objective. Larger costs would take the digits of the small ones
_DEAREST_ARC = 1e10  # an arc that costs more is held at zero for this round
_CONIC_UNIT = 0.1  # of the largest multiplier: the least unit of the objective with convex terms
_LARGEST_ENTRY = 1e3  # a column with an outsized feature gets a smaller unit
_BYTES_AN_ENTRY = 200  # our copies, and the solver's with its factors


@dataclass(frozen=True, eq=False)
class Form:
    """Minimise `costs · x` with `matrix @ x == sides` and `lower <= x <= upper`. The master's rows come first."""

    costs: Array
    matrix: sparse.csc_array
    sides: Array
    lower: Array
    upper: Array
    unit: float  # of the objective
    row_units: Array


@dataclass(frozen=True, eq=False)
class Position:
    """The master's variables other than the plan."""

    multipliers: Array
    slacks: Array
    point: Array  # the argument of the convex terms


class Unsolved(Exception):
    """The solver gave no answer. The argument is its status."""


def solve_restricted(
    master: Master,
    parts: Sequence[Columns],
    position: Position,
    excess: Array,
    sizes: Array,
    box: tuple[Array, Array],
    seconds: float,
) -> tuple[list[Array], Position]:
    """The best policy on each chunk's core, and the position that goes with it. `box` bounds the multipliers."""
    entries = sum(part.features.nnz + part.balance.nnz for part in parts)
    require_memory(_BYTES_AN_ENTRY * entries, "The core of the linear programme", "use a positive epsilon")
    (low, high), multipliers, slacks, rows = box, position.multipliers, master.slacks, len(master)
    terms = sparse.csr_array(master.matrix @ sparse.vstack([part.features for part in parts], format="csr").T)
    balance = sparse.block_diag([part.balance for part in parts], format="csr")
    values = np.concatenate([part.values for part in parts])

    largest = _largest(terms, axis=1)
    row_units = np.where(largest > 0, np.minimum(largest, sizes), sizes)
    per_unit = sparse.diags_array(1 / row_units)
    terms, loosening = per_unit @ terms, per_unit @ slacks.columns
    arc_units = 1 / np.maximum(_largest(terms, axis=0) / _LARGEST_ENTRY, 1)
    inverse = sparse.csr_array((1 / loosening.data, loosening.indices, loosening.indptr), shape=loosening.shape)
    slack_units = np.sqrt(_largest(inverse, axis=0) / _largest(loosening, axis=0))
    terms, balance, values = (terms * arc_units).tocsr(), (balance * arc_units).tocsr(), values / arc_units

    arc_costs = np.concatenate([part.costs for part in parts]) * arc_units
    slack_costs = slack_errors(master, position, both_ways=True) * slack_units
    miss_costs = np.concatenate([high - multipliers, multipliers - low]) * np.tile(row_units, 2)
    misses = np.concatenate([np.maximum(excess, 0), np.maximum(-excess, 0)]) / np.tile(row_units, 2)
    errors = np.concatenate([(arc_costs * np.minimum(values, 1)), np.abs(slack_errors(master, position)) * slack_units])
    unit = float(errors.max(initial=0) or miss_costs[misses > _DUST].max(initial=0) / _BOX_ABOVE_ARCS)
    unit = unit or float(miss_costs.max() / _BOX_ABOVE_ARCS) or 1.0
    if master.convex is not None:  # the convex terms' own costs do not shrink with the error
        unit = max(unit, _CONIC_UNIT * float(np.abs(multipliers * row_units).max()))
        unit = max(unit, master.has_cost * master.convex.steepness / _DEAREST_MISS)

    # A bound far beyond what the core can reach would only cost the solver digits.
    is_free = (np.diff(slacks.columns.indptr) > 0) | (np.diff(master.tie.indptr) > 0)
    far = np.where(
        is_free & (excess > 0), np.inf, np.where(is_free, _DEAREST_ARC, 1) + 2 * abs(terms) @ (1 / arc_units)
    )
    # No column can pass its own unit, but saying so lets the dual simplex method flip it rather than pivot.
    most, eye = np.where((arc_units == 1) & (master.convex is None), 1.0, np.inf), sparse.eye_array(rows)
    with np.errstate(over="ignore"):
        arc_costs, is_exact = arc_costs / unit, miss_costs / unit <= _DEAREST_MISS
        costs = [np.minimum(arc_costs, _DEAREST_ARC), np.minimum(miss_costs / unit, _DEAREST_MISS), slack_costs / unit]
    form = Form(
        np.concatenate(costs),
        sparse.csc_array(
            sparse.block_array([[terms, -eye, eye, -loosening * slack_units], [balance, None, None, None]])
        ),
        np.concatenate([terms @ values - np.clip(excess / row_units, -far, far), balance @ values]),
        np.concatenate([np.zeros(len(values) + 2 * rows), (slacks.lowest - position.slacks) / slack_units]),
        np.concatenate(
            [np.where(arc_costs < _DEAREST_ARC, most, values), np.full(2 * rows + len(slack_units), np.inf)]
        ),
        unit,
        row_units,
    )
    if master.convex is None:
        (x, duals), point = _solve_linear(form, seconds), position.point
    else:
        x, duals, point = resolve_name(_SOLVE_WITH_CONES)(form, master, position, seconds)
    flows, misses, moves = np.split(x, [len(values), len(values) + 2 * rows])

    moved = multipliers + duals[:rows] * unit / row_units
    multipliers = np.clip(np.where(np.abs(moved) > _DUST * np.abs(multipliers), moved, 0.0), low, high)
    if master.convex is None:  # a vertex that misses a row has that multiplier on the edge, not a rounding away
        is_over, is_under = np.split((misses > _DUST) & is_exact, 2)
        multipliers = np.where(is_over, high, np.where(is_under, low, multipliers))
    flows = np.where(flows > _DUST, flows * arc_units, 0.0)
    ends = np.cumsum([len(part.values) for part in parts])[:-1]
    policies = [_policy(part.node, own) for part, own in zip(parts, np.split(flows, ends), strict=True)]
    return policies, Position(multipliers, np.maximum(position.slacks + moves * slack_units, slacks.lowest), point)


def slack_errors(master: Master, position: Position, both_ways: bool = False) -> Array:
    """The slacks' reduced costs beyond rounding. Unless `both_ways`, one that its bound holds back counts as zero."""
    slacks = master.slacks
    reduced = slacks.costs - position.multipliers @ slacks.columns
    is_held = (position.slacks <= slacks.lowest) & (reduced > 0) & (not both_ways)
    return np.where(is_held | (np.abs(reduced) <= _DUST * slacks.costs), 0.0, reduced)


def _solve_linear(form: Form, seconds: float) -> tuple[Array, Array]:
    program = LinearProgram(form.costs, form.matrix, form.sides, form.sides, form.lower, form.upper, False, **_HIGHS)
    # The columns of zero reduced cost are the last optimum's basis, with the arcs that improve on it swapped in.
    program.set_basis((form.costs == 0).astype(np.int8), np.zeros(len(form.sides), dtype=np.int8))
    for settings in _RETRIES:
        program.configure(**settings)
        result = program.solve(seconds)
        if result.status == "optimal" and result.x is not None and result.multipliers is not None:
            return result.x, result.multipliers
        if result.status == "limit":
            break
    raise Unsolved(f"HiGHS ended with the status {result.status!r}")


def _policy(node: Array, flows: Array) -> Array:
    totals = np.bincount(node, flows)[node]
    return np.divide(flows, totals, out=np.zeros(len(flows)), where=totals > 0)


def _largest(matrix: sparse.csr_array, axis: int) -> Array:
    """The largest |entry| along an axis, which may be empty."""
    entries, largest = matrix.tocoo(), np.zeros(matrix.shape[1 - axis])
    np.maximum.at(largest, entries.coords[1 - axis], np.abs(entries.data))
    return largest
