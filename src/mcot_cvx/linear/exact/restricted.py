"""The restricted master: the master problem on the core's columns, for HiGHS or, with convex terms, for Clarabel.

With the present multipliers `y`, the columns' reduced costs `r` at those, and a box `low <= multipliers <= high`:

    minimise    (r · x + (high - y) · over + (y - low) · under) / unit
    subject to  A means(x) - over + under = b,  mass is conserved at the open nodes,  x, over, under >= 0

The master's slacks and convex terms enter as they do there. Each row may be missed at the price that the edge of the
box sets, so the problem is always feasible, and the multipliers stay near those that chose the core (the boxstep
method). Its own multipliers are a correction to `y`, and `unit` is the largest error that is left. Each round thus
gains the solver's digits afresh (iterative refinement), which is how a group of weight 1e-12 gets its optimum beside
heavy ones.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mcot_cvx.backends.highs import LinearProgram, Setting
from mcot_cvx.linear.exact.master import Master, Position
from mcot_cvx.linear.exact.pricing import Columns, require_core_memory
from mcot_cvx.model.data import Array
from mcot_cvx.options import Options

_HIGHS: dict[str, Setting] = {
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
}
# The form is scaled already, and the tiny entries that rare events leave would mislead HiGHS's own scaling.
_ATTEMPTS: list[dict[str, Setting]] = [{"simplex_scale_strategy": 0}, {"small_matrix_value": 1e-9}, {"solver": "ipm"}]
_PIVOTS = 5  # for each row and column. An attempt that needs more has stalled
_ZERO = 1e-11  # of a column's unit: HiGHS cannot tell this from zero
_LARGEST_CONIC_ERROR = 1e-4  # of an answer that is still of use, since the next round corrects it

_BOX_ABOVE_ARCS = 1e3  # the price at the box's edge is usually this far above the costs that decide a round
_LARGEST_MISS_COST = 1e6  # in units of the objective. Larger costs would take the digits of the small ones
_LARGEST_ARC_COST = 1e10  # an arc that costs more gains no mass in this round
_CONIC_UNIT = 0.1  # of the largest multiplier: the least unit of the objective with convex terms
_LARGEST_ENTRY = 1e3  # a column with an outsized feature gets a smaller unit
_LEAST_UNIT = 1e-9  # of a row's size, however little mass the core can bring to it. HiGHS refuses entries of 1e15
_LARGEST_ROOM = 1e10  # units of a row: room beyond this is as good as no bound
_BYTES_AN_ENTRY = 200  # our copies, and the solver's with its factors


class SolverFailure(Exception):
    """The solver gave no answer. The argument says why."""


@dataclass(frozen=True, eq=False)
class _StandardForm:
    """Minimise `costs · x` with `matrix @ x == sides` and `lower <= x <= upper`. The master's rows come first."""

    costs: Array
    matrix: sparse.csc_array
    sides: Array
    lower: Array
    upper: Array
    unit: float  # of the objective


class RestrictedMaster:
    """Its columns are the core's arcs, `over`, `under` and the changes in the slacks, each in a unit of its own.

    `excess` and `sizes` are those of the present plan, and `box` bounds the multipliers.
    """

    def __init__(
        self,
        master: Master,
        parts: Sequence[Columns],
        position: Position,
        excess: Array,
        sizes: Array,
        box: tuple[Array, Array],
    ) -> None:
        require_core_memory(_BYTES_AN_ENTRY * sum(part.features.nnz + part.balance.nnz for part in parts))
        self._master = master
        self._parts = parts
        self._position = position
        self._low, self._high = box

        terms = sparse.csr_array(master.matrix @ sparse.vstack([part.features for part in parts], format="csr").T)
        largest = _largest(terms, axis=1)
        self._row_units = np.where(largest > 0, np.clip(largest, _LEAST_UNIT * sizes, sizes), sizes)
        self._excess = excess / self._row_units
        per_unit = sparse.diags_array(1 / self._row_units)

        terms = per_unit @ terms
        self._arc_units = 1 / np.maximum(_largest(terms, axis=0) / _LARGEST_ENTRY, 1)
        self._terms = (terms * self._arc_units).tocsr()
        self._values = np.concatenate([part.values for part in parts]) / self._arc_units

        loosening = per_unit @ master.slacks.columns
        self._slack_units = np.sqrt(_largest(loosening.power(-1.0), axis=0) / _largest(loosening, axis=0))
        self._loosening = loosening * self._slack_units

        self._arcs = slice(0, len(self._values))
        self._misses = slice(self._arcs.stop, self._arcs.stop + 2 * len(master))
        self._slacks = slice(self._misses.stop, None)

    def solve(self, options: Options) -> tuple[list[Array], Position]:
        """The best policy on each chunk's core, and the position that goes with it."""
        master = self._master
        before = self._position
        form = self._form()
        if master.convex is None:
            x, duals = _solve_linear(form, options)
            point = before.point
        else:
            x, duals, point = self._solve_conic(form, options)

        multipliers = before.multipliers + duals[: len(master)] * form.unit / self._row_units
        multipliers[np.abs(multipliers) <= _ZERO * np.abs(before.multipliers)] = 0.0
        multipliers = np.clip(multipliers, self._low, self._high)
        if master.convex is None:  # a vertex that misses a row has that multiplier on the edge, not a rounding away
            is_missed = (x[self._misses] > _ZERO) & (form.costs[self._misses] < _LARGEST_MISS_COST)
            is_over, is_under = np.split(is_missed, 2)
            multipliers[is_under] = self._low[is_under]
            multipliers[is_over] = self._high[is_over]
        slacks = np.maximum(before.slacks + x[self._slacks] * self._slack_units, master.slacks.lowest)

        flows = np.where(x[self._arcs] > _ZERO, x[self._arcs] * self._arc_units, 0.0)
        by_chunk = np.split(flows, np.cumsum([len(part.values) for part in self._parts])[:-1])
        policies = [_policy(part.node, own) for part, own in zip(self._parts, by_chunk, strict=True)]
        return policies, Position(multipliers, slacks, point)

    def _form(self) -> _StandardForm:
        master = self._master
        costs, unit = self._costs()
        balance = (sparse.block_diag([part.balance for part in self._parts], format="csr") * self._arc_units).tocsr()
        eye = sparse.eye_array(len(master))
        blocks = [[self._terms, -eye, eye, -self._loosening], [balance, None, None, None]]

        lower = np.zeros(len(costs))
        lower[self._slacks] = (master.slacks.lowest - self._position.slacks) / self._slack_units
        upper = np.full(len(costs), np.inf)
        if master.convex is None:  # no arc can pass its unit, but saying so lets the simplex method flip it, not pivot
            upper[self._arcs][self._arc_units == 1] = 1.0
        upper[self._arcs] = np.where(costs[self._arcs] < _LARGEST_ARC_COST, upper[self._arcs], self._values)

        # A bound far beyond what the variables can reach would only cost the solver digits.
        reach = 1 + 2 * abs(self._terms) @ (1 / self._arc_units)
        excess = np.where(
            master.slacks.is_loosened | master.is_tied,
            np.maximum(self._excess, -_LARGEST_ROOM - reach),
            np.clip(self._excess, -reach, reach),
        )
        sides = np.concatenate([self._terms @ self._values - excess, balance @ self._values])
        return _StandardForm(costs, sparse.block_array(blocks, format="csc"), sides, lower, upper, unit)

    def _costs(self) -> tuple[Array, float]:
        """The columns' reduced costs, and the unit that they are stated in."""
        multipliers = self._position.multipliers
        arcs = np.concatenate([part.costs for part in self._parts])
        arcs = np.minimum(arcs, np.finfo(float).max) * self._arc_units
        misses = np.concatenate([self._high - multipliers, multipliers - self._low]) * np.tile(self._row_units, 2)
        slacks = _slack_reduced_costs(self._master, self._position) * self._slack_units
        unit = self._unit(arcs, misses)
        with np.errstate(over="ignore"):
            arcs = np.minimum(arcs / unit, _LARGEST_ARC_COST)
            misses = np.minimum(misses / unit, _LARGEST_MISS_COST)
        return np.concatenate([arcs, misses, slacks / unit]), unit

    def _unit(self, arc_costs: Array, miss_costs: Array) -> float:
        """The largest error among the arcs and the slacks or, if they have none, among the rows."""
        master = self._master
        arc_errors = arc_costs * np.minimum(self._values, 1)
        errors = np.append(arc_errors, slack_errors(master, self._position) * self._slack_units)
        unit = np.abs(errors).max(initial=0)
        if not unit:
            is_missed = np.concatenate([self._excess, -self._excess]) > _ZERO
            unit = (miss_costs[is_missed].max(initial=0) or miss_costs.max()) / _BOX_ABOVE_ARCS
        if master.convex is not None:  # the convex terms' own costs do not shrink with the error
            largest = np.abs(self._position.multipliers * self._row_units).max()
            unit = max(unit, _CONIC_UNIT * largest, master.has_cost * master.convex.steepness / _LARGEST_MISS_COST)
        return float(unit) or 1.0

    def _solve_conic(self, form: _StandardForm, options: Options) -> tuple[Array, Array, Array]:
        """The form's variables and the multipliers of its rows, and the new argument of the convex terms."""
        from mcot_cvx.backends.clarabel import Cone
        from mcot_cvx.lowering.convex.cones import ConeForm  # loads CVXPY

        master = self._master
        position = self._position
        convex = master.convex
        assert convex is not None
        # An arc that is held at zero leaves the programme no interior, and its cost may be a ban's.
        kept = np.flatnonzero((form.lower != 0) | (form.upper != 0))
        rows = len(form.sides)
        columns = len(kept)
        lower = form.lower[kept]
        upper = form.upper[kept]
        eye = sparse.eye_array(columns, format="csr")
        bounds = sparse.vstack([-eye[lower > -np.inf], eye[upper < np.inf]])

        terms = convex.form.counted_from(convex.padded(position.point))
        tie = sparse.csr_array(sparse.diags_array(1 / self._row_units) @ master.tie)
        tie.resize((rows, len(terms.linear)))
        linear = terms.linear * master.has_cost - convex.padded(position.multipliers @ master.tie)
        found = ConeForm(
            sparse.block_diag([sparse.csr_array((columns, columns)), terms.quadratic * (master.has_cost / form.unit)]),
            np.concatenate([form.costs[kept], linear / form.unit]),
            0.0,
            sparse.block_array([[form.matrix[:, kept], -tie], [bounds, None], [None, terms.matrix]], format="csc"),
            np.concatenate([form.sides, -lower[lower > -np.inf], upper[upper < np.inf], terms.offsets]),
            [Cone("zero", rows), Cone("nonneg", bounds.shape[0]), *terms.cones],
        ).solve(seconds=options.seconds_left())
        if not found.error <= _LARGEST_CONIC_ERROR:
            raise SolverFailure(f"Clarabel ended with the status {found.status}")
        x = np.zeros(len(form.costs))
        x[kept] = found.x[:columns]
        return x, found.z[:rows], position.point + found.x[columns : columns + convex.size]


def slack_errors(master: Master, position: Position) -> Array:
    """The slacks' reduced costs, but zero for one that its lower bound holds back. All are zero at an optimum."""
    reduced = _slack_reduced_costs(master, position)
    is_held = (position.slacks <= master.slacks.lowest) & (reduced > 0)
    return np.where(is_held, 0.0, reduced)


def _slack_reduced_costs(master: Master, position: Position) -> Array:
    reduced = master.slacks.costs - position.multipliers @ master.slacks.columns
    return np.where(np.abs(reduced) <= _ZERO * master.slacks.costs, 0.0, reduced)


def _solve_linear(form: _StandardForm, options: Options) -> tuple[Array, Array]:
    """The form's variables, and the multipliers of its rows."""
    for settings in _ATTEMPTS:
        try:
            program = LinearProgram(
                form.costs, form.matrix, form.sides, form.sides, form.lower, form.upper, False, **_HIGHS | settings
            )
        except ValueError as error:
            raise SolverFailure("the core has numbers beyond the range of HiGHS") from error
        if settings is _ATTEMPTS[0]:
            # The columns of zero reduced cost are the last optimum's basis, with the improving arcs swapped in.
            program.set_basis((form.costs == 0).astype(np.int8), np.zeros(len(form.sides), dtype=np.int8))
        result = program.solve(options.seconds_left(), _PIVOTS * sum(form.matrix.shape))
        if result.status == "optimal" and result.x is not None and result.multipliers is not None:
            return result.x, result.multipliers
        if options.seconds_left() <= 0:
            break
    raise SolverFailure(f"HiGHS ended with the status {result.status!r}")


def _policy(node: Array, flows: Array) -> Array:
    totals = np.bincount(node, flows)[node]
    return np.divide(flows, totals, out=np.zeros(len(flows)), where=totals > 0)


def _largest(matrix: sparse.csr_array, axis: int) -> Array:
    """The largest |entry| along an axis, which may be empty."""
    entries = matrix.tocoo()
    largest = np.zeros(matrix.shape[1 - axis])
    np.maximum.at(largest, entries.coords[1 - axis], np.abs(entries.data))
    return largest
