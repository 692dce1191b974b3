"""Where column generation begins on a problem with slacks and no cost: at a smooth plan that is nearly optimal."""

from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from mcot_cvx.backends.highs import LinearProgram
from mcot_cvx.dual.solve import solve_dual
from mcot_cvx.linear.exact.generation import Rounds, Start
from mcot_cvx.linear.exact.master import Master
from mcot_cvx.linear.exact.start import WHOLE_BELOW, Smoothed, follow_dual, whole
from mcot_cvx.linear.feasibility.costless import costless, penalised
from mcot_cvx.linear.feasibility.rows import Rows
from mcot_cvx.lowering.answer import Answer
from mcot_cvx.model.data import Array
from mcot_cvx.options import Options

if TYPE_CHECKING:
    import cvxpy as cp

_HARD = 30.0  # times the usual price: what stands in for infinity while the dual only looks for a start
_FINER = 0.03  # times the exact method's tolerance for the dual: without a cost, a rough start misleads the core
_MOST_CUTS = 12  # at one epsilon. One slack needs two or three


def start_for(rows: Rows, master: Master, rounds: Rounds) -> Start:
    """All cells if they are few. Otherwise every row is made soft, at a price that is enough to stand for its slack."""
    slacks, prices, entries = master.slacks, master.price.copy(), master.slacks.columns.tocoo()
    prices[entries.row] = slacks.costs[entries.col] / entries.data
    scores = (prices * master.heights)[prices < np.inf]  # what each price adds to a cell's cost
    if master.program.summary.cells < WHOLE_BELOW or rows.is_constant.all():
        return whole(master, float(scores.max()))
    unit = float(np.median(scores))
    prices = np.where(prices < np.inf, prices, _HARD * unit / master.heights)
    smoothed = (_by_cuts if master.convex is None else _by_penalty)(rows, master, prices, unit)
    start = follow_dual(master, smoothed, unit, rounds)
    # Soft rows charge a multiple of the optimal multipliers, at which a slack in use pays exactly its cost.
    paid = (start.multipliers @ slacks.columns / slacks.costs).max(initial=0)
    factor = 1 / paid if paid > 1 or (paid > 0 and slacks.lowest < 0) else 1.0
    return Start(start.cores, factor * start.multipliers, factor * start.radius, start.quota, factor * start.margin)


def _by_cuts(rows: Rows, master: Master, prices: Array, unit: float) -> Smoothed:
    """With the slacks fixed the dual solves the rest, and its multipliers bound them from below: Benders' method."""
    slacks, cuts, sides = master.slacks, [], []

    def room_after(multipliers: Array) -> Array:
        """What the least slacks add to the bounds, once the cut from these multipliers is among the others."""
        if (cut := multipliers @ slacks.columns).any():
            cuts.append(cut / cut.max())
            sides.append((rows.least_sum(multipliers / rows.spread) - multipliers @ master.bounds) / cut.max())
        least = None
        if cuts:
            with suppress(ValueError):  # numbers beyond the range of HiGHS; this is only a first guess
                least = LinearProgram(slacks.costs, np.array(cuts), sides, np.inf, slacks.lowest).solve().x
        return np.zeros(len(rows)) if least is None else slacks.columns @ least

    room = room_after(prices * (np.diff(slacks.columns.indptr) > 0))

    def smoothed(epsilon: float, options: Options, multipliers: Array | None) -> tuple[Answer, Array]:
        nonlocal room
        options, start = replace(options, tol=_FINER * options.tol), _per_unit(rows, multipliers)
        for _ in range(_MOST_CUTS):
            limits, _ = costless(rows.loosened(room * rows.spread), prices / rows.spread, unit)
            answer = solve_dual(limits, epsilon, options, start)
            before, room, start = room, room_after(answer.multipliers * rows.spread), answer.multipliers
            if np.abs(room - before).max() <= options.tol or answer.failure:
                break
        return answer, answer.multipliers * rows.spread

    return smoothed


def _by_penalty(rows: Rows, master: Master, prices: Array, unit: float) -> Smoothed:
    """With sets, the slacks and the sets' point are the auxiliary variables of one penalty on all the rows."""
    slacks, convex = master.slacks, master.convex
    assert convex is not None

    def penalty(excess: "cp.Expression") -> "cp.Expression":
        import cvxpy as cp

        point, total = cp.Variable(convex.size), cp.Constant(0.0)
        left, rules = excess / rows.spread - master.tie @ point, convex.inline(point)[1]
        if len(slacks.costs):
            values = cp.Variable(len(slacks.costs), nonneg=slacks.lowest == 0)
            left, total = left - slacks.columns @ values, slacks.costs @ values
        return total + prices @ cp.pos(left) + cp.transforms.indicator(rules)

    limits = penalised(rows, penalty, unit)

    def smoothed(epsilon: float, options: Options, multipliers: Array | None) -> tuple[Answer, Array]:
        answer = solve_dual(limits, epsilon, replace(options, tol=_FINER * options.tol), _per_unit(rows, multipliers))
        return answer, np.maximum(answer.multipliers * rows.spread, 0)

    return smoothed


def _per_unit(rows: Rows, multipliers: Array | None) -> Array | None:
    return None if multipliers is None else multipliers / rows.spread
