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

from mcot_cvx.backends.highs import LinearProgram, Setting
from mcot_cvx.config import require_memory
from mcot_cvx.linear.exact.core import CORE, WAY_OUT, Columns
from mcot_cvx.linear.exact.master import Master
from mcot_cvx.model.data import Array
from mcot_cvx.options import Options

Box = tuple[Array, Array]

_SOLVE_WITH_CONES = "mcot_cvx.linear.exact.cones:solve_with_cones"  # imported on use, because it loads CVXPY
_HIGHS: dict[str, Setting] = {
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
}
# The form is scaled already, and the tiny entries that rare events leave would mislead HiGHS's own scaling.
_ATTEMPTS: list[dict[str, Setting]] = [{"simplex_scale_strategy": 0}, {"small_matrix_value": 1e-9}, {"solver": "ipm"}]
_PIVOTS = 5  # for each row and column. An attempt that needs more has lost its way
_DUST = 1e-11  # of a column's unit: HiGHS cannot tell this from zero
_BOX_ABOVE_ARCS = 1e3  # the price at the box's edge is usually this far above the costs that decide a round
_LARGEST_MISS_COST = 1e6  # in units of the objective. Larger costs would take the digits of the small ones
_LARGEST_ARC_COST = 1e10  # an arc that costs more is held at zero for this round
_CONIC_UNIT = 0.1  # of the largest multiplier: the least unit of the objective with convex terms
_LARGEST_ENTRY = 1e3  # a column with an outsized feature gets a smaller unit
_LEAST_UNIT = 1e-9  # of a row's size, however little mass the core can bring to it. HiGHS refuses entries of 1e15
_FAR = 1e10  # units of a row: room beyond this is as good as no bound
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


class Restricted:
    """The form's columns are the core's arcs, each row's excess, each row's room, and the changes in the slacks.

    `excess` and `sizes` are those of the present plan, and `box` bounds the multipliers.
    """

    def __init__(
        self, master: Master, parts: Sequence[Columns], position: Position, excess: Array, sizes: Array, box: Box
    ) -> None:
        entries = sum(part.features.nnz + part.balance.nnz for part in parts)
        require_memory(_BYTES_AN_ENTRY * entries, CORE, WAY_OUT)
        self._master, self._parts, self._position, self._box = master, parts, position, box
        terms = sparse.csr_array(master.matrix @ sparse.vstack([part.features for part in parts], format="csr").T)
        largest = _largest(terms, axis=1)
        self._row_units = np.where(largest > 0, np.clip(largest, _LEAST_UNIT * sizes, sizes), sizes)
        per_unit = sparse.diags_array(1 / self._row_units)
        terms, loosening = per_unit @ terms, per_unit @ master.slacks.columns
        self._arc_units = 1 / np.maximum(_largest(terms, axis=0) / _LARGEST_ENTRY, 1)
        self._slack_units = np.sqrt(_largest(loosening.power(-1.0), axis=0) / _largest(loosening, axis=0))
        self._terms, self._loosening = (terms * self._arc_units).tocsr(), loosening * self._slack_units
        self._values = np.concatenate([part.values for part in parts]) / self._arc_units
        self._excess = excess / self._row_units

    def solve(self, options: Options) -> tuple[list[Array], Position]:
        """The best policy on each chunk's core, and the position that goes with it."""
        master, position, form, arcs = self._master, self._position, self._form(), len(self._values)
        if master.convex is None:
            (x, duals), point = _solve_linear(form, options), position.point
        else:
            x, duals, point = resolve_name(_SOLVE_WITH_CONES)(form, master, position, options.seconds_left())
        misses, (low, high) = slice(arcs, arcs + 2 * len(master)), self._box
        moved = position.multipliers + duals[: len(master)] * form.unit / self._row_units
        multipliers = np.clip(np.where(np.abs(moved) > _DUST * np.abs(position.multipliers), moved, 0.0), low, high)
        if master.convex is None:  # a vertex that misses a row has that multiplier on the edge, not a rounding away
            is_over, is_under = np.split((x[misses] > _DUST) & (form.costs[misses] < _LARGEST_MISS_COST), 2)
            multipliers = np.where(is_over, high, np.where(is_under, low, multipliers))
        slacks = np.maximum(position.slacks + x[misses.stop :] * self._slack_units, master.slacks.lowest)
        flows = np.where(x[:arcs] > _DUST, x[:arcs] * self._arc_units, 0.0)
        by_chunk = np.split(flows, np.cumsum([len(part.values) for part in self._parts])[:-1])
        policies = [_policy(part.node, own) for part, own in zip(self._parts, by_chunk, strict=True)]
        return policies, Position(multipliers, slacks, point)

    def _form(self) -> Form:
        master, terms, values, rows = self._master, self._terms, self._values, len(self._master)
        balance = (sparse.block_diag([part.balance for part in self._parts], format="csr") * self._arc_units).tocsr()
        eye, (costs, unit) = sparse.eye_array(rows), self._costs()
        matrix = sparse.block_array([[terms, -eye, eye, -self._loosening], [balance, None, None, None]], format="csc")
        lower, upper = np.zeros(len(costs)), np.full(len(costs), np.inf)
        lower[len(values) + 2 * rows :] = (master.slacks.lowest - self._position.slacks) / self._slack_units
        if master.convex is None:  # no arc can pass its unit, but saying so lets the simplex method flip it, not pivot
            upper[: len(values)][self._arc_units == 1] = 1.0
        upper[: len(values)] = np.where(costs[: len(values)] < _LARGEST_ARC_COST, upper[: len(values)], values)
        # A bound far beyond what the variables can reach would only cost the solver digits.
        is_free = (np.diff(master.slacks.columns.indptr) > 0) | (np.diff(master.tie.indptr) > 0)
        reach = 1 + 2 * abs(terms) @ (1 / self._arc_units)
        excess = np.where(is_free, np.maximum(self._excess, -_FAR - reach), np.clip(self._excess, -reach, reach))
        sides = np.concatenate([terms @ values - excess, balance @ values])
        return Form(costs, matrix, sides, lower, upper, unit, self._row_units)

    def _costs(self) -> tuple[Array, float]:
        """The columns' reduced costs, and their unit: the largest error among the arcs and slacks, or else the rows."""
        master, position, (low, high) = self._master, self._position, self._box
        arcs = np.minimum(np.concatenate([part.costs for part in self._parts]), np.finfo(float).max) * self._arc_units
        misses = np.concatenate([high - position.multipliers, position.multipliers - low]) * np.tile(self._row_units, 2)
        is_missed = np.concatenate([self._excess, -self._excess]) > _DUST
        errors = np.append(arcs * np.minimum(self._values, 1), slack_errors(master, position) * self._slack_units)
        unit = np.abs(errors).max(initial=0) or (misses[is_missed].max(initial=0) or misses.max()) / _BOX_ABOVE_ARCS
        if master.convex is not None:  # the convex terms' own costs do not shrink with the error
            largest = np.abs(position.multipliers * self._row_units).max()
            unit = max(unit, _CONIC_UNIT * largest, master.has_cost * master.convex.steepness / _LARGEST_MISS_COST)
        unit, slacks = float(unit) or 1.0, slack_errors(master, position, both_ways=True) * self._slack_units
        with np.errstate(over="ignore"):
            capped = np.minimum(arcs / unit, _LARGEST_ARC_COST), np.minimum(misses / unit, _LARGEST_MISS_COST)
        return np.concatenate([*capped, slacks / unit]), unit


def slack_errors(master: Master, position: Position, both_ways: bool = False) -> Array:
    """The slacks' reduced costs beyond rounding. Unless `both_ways`, one that its bound holds back counts as zero."""
    slacks = master.slacks
    reduced = slacks.costs - position.multipliers @ slacks.columns
    is_held = (position.slacks <= slacks.lowest) & (reduced > 0) & (not both_ways)
    return np.where(is_held | (np.abs(reduced) <= _DUST * slacks.costs), 0.0, reduced)


def _solve_linear(form: Form, options: Options) -> tuple[Array, Array]:
    for settings in _ATTEMPTS:
        arrays = form.costs, form.matrix, form.sides, form.sides, form.lower, form.upper
        try:
            program = LinearProgram(*arrays, False, **_HIGHS | settings)
        except ValueError as error:
            raise Unsolved("the core has numbers beyond the range of HiGHS") from error
        if settings is _ATTEMPTS[0]:
            # The columns of zero reduced cost are the last optimum's basis, with the improving arcs swapped in.
            program.set_basis((form.costs == 0).astype(np.int8), np.zeros(len(form.sides), dtype=np.int8))
        result = program.solve(options.seconds_left(), _PIVOTS * sum(form.matrix.shape))
        if result.status == "optimal" and result.x is not None and result.multipliers is not None:
            return result.x, result.multipliers
        if options.seconds_left() <= 0:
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
