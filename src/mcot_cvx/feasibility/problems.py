"""The plain problems from which every explanation is built. None of them has a cost.

`least_slack` and `least_overrun` are linear programmes, which the exact method solves. `nearest_plan` minimises the
divergence, which is the dual's own problem at epsilon 1.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from mcot_cvx.backends.highs import LinearProgram
from mcot_cvx.dual.solve import solve_dual
from mcot_cvx.errors import NotConvergedError
from mcot_cvx.exact.generation import CONIC_ACCURACY, LINEAR_ACCURACY, Rounds, Start, generate
from mcot_cvx.exact.master import Master, Slacks, convex_terms, least_size
from mcot_cvx.exact.start import WHOLE_BELOW, follow_dual, whole
from mcot_cvx.feasibility.costless import costless
from mcot_cvx.feasibility.rows import Rows
from mcot_cvx.lowering.answer import Answer, Infeasible
from mcot_cvx.lowering.chunk import Chunk
from mcot_cvx.lowering.network import network_of
from mcot_cvx.model.data import Array
from mcot_cvx.options import Options

TIE_BREAK = 1e-3  # costs differ by up to this, so that a tie goes to one side rather than to all
_ROUGHEST = 1e-6  # error at which an answer that rounding has stopped short is still used
_HARD = 30.0  # times the dearest slack: the price that stands in for infinity while the dual only looks for a start
_FINER = 0.03  # times the exact method's tolerance for the dual: without a cost, a rough start misleads the core
_MOST_CUTS = 12  # at one epsilon. One slack needs two or three
_PATIENCE = 5  # widenings of the box, after which rows that must hold are missed by rounding, not for want of a price


@dataclass(frozen=True, eq=False)
class Optimum:
    """The plan and the multipliers that solve one of the problems, per row and in the user's units."""

    rows: Rows
    means: Array
    excess: Array  # over each bound, before any slack
    sizes: Array  # what those are measured against
    multipliers: Array
    kl: float = 0.0  # for `nearest_plan`: the least divergence, free of the first-order error of the plan's own

    @property
    def accuracy(self) -> float:
        """Of the rows, relative to their sizes."""
        return CONIC_ACCURACY if self.rows.is_convex.any() else LINEAR_ACCURACY

    @property
    def margin(self) -> Array:
        """Per row, an addition to the bound that outweighs the errors of this optimum."""
        return np.where(self.rows.is_constant, 0.0, self.accuracy * self.sizes)

    def widened(self) -> Rows:
        """The rows, loosened by the errors of the plan so that they can truly be met."""
        return self.rows.loosened(np.maximum(self.excess, 0))


def least_slack(rows: Rows, group: Array, reach: Array, lowest: float = 0.0) -> Optimum:
    """Minimise the sum of slacks, where a row may exceed its bound by `reach` times that of its group.

    A row of group -1 must hold, and must be able to. A tie goes to the last group.
    """
    shared, count = np.flatnonzero(group >= 0), group.max(initial=-1) + 1
    columns = sparse.csr_array(((reach / rows.spread)[shared], (shared, group[shared])), shape=(len(rows), count))
    return _solve(rows, Slacks(columns, 1 + TIE_BREAK * np.linspace(0, -1, count), lowest), np.full(len(rows), np.inf))


def least_overrun(rows: Rows, prices: Array) -> Optimum:
    """Minimise the sum of each row's excess times its price. A row with an infinite price must be able to hold."""
    return _solve(rows, Slacks(sparse.csr_array((len(rows), 0)), np.zeros(0)), prices * rows.spread)


def nearest_plan(rows: Rows, start: Array | None = None) -> Optimum:
    """The plan of least divergence that meets rows which can be met. `start` holds multipliers to begin from."""
    try:
        return nearest_plan_if_any(rows, start)
    except Infeasible:
        raise _stopped("the constraints leave no room for the plan nearest to the reference") from None


def nearest_plan_if_any(rows: Rows, start: Array | None = None, max_iter: int | None = None) -> Optimum:
    """`nearest_plan`, but raises `Infeasible`, with weights on these rows, if the dual proves that there is none."""
    limits, to_rows = costless(rows)
    options = replace(rows.options, tol=CONIC_ACCURACY if rows.is_convex.any() else LINEAR_ACCURACY, max_iter=max_iter)
    try:
        answer = solve_dual(limits, 1.0, options, None if start is None else start @ to_rows)
    except Infeasible as proof:
        raise Infeasible(None if proof.direction is None else np.maximum(to_rows @ proof.direction, 0)) from None
    if answer.failure and (max_iter is not None or not max(answer.gap, answer.violation) <= _ROUGHEST):
        raise _stopped(answer.failure)
    multipliers = np.maximum(to_rows @ answer.multipliers, 0)
    excess = np.where(rows.is_convex, 0.0, rows.matrix @ answer.means - rows.bounds)
    return Optimum(rows, answer.means, excess, rows.spread, multipliers, max(answer.kl + multipliers @ excess, 0.0))


def least_sum(rows: Rows, weights: Array, epsilon: float = 0.0) -> float:
    """The least that any plan can make of `weights · (matrix @ means) + epsilon * kl`."""
    return float(rows.limits.program.population.sum(_least_sum, weights @ rows.matrix, epsilon))


def _least_sum(chunk: Chunk, coefficients: Array, epsilon: float) -> float:
    if not epsilon:
        return chunk.least_score(coefficients)
    network = network_of(chunk)
    return float(network.supply @ network.soft_minimum(network.scores(coefficients), epsilon))


def _solve(rows: Rows, slacks: Slacks, prices: Array) -> Optimum:
    """`slacks` and `prices` are for the rows divided by their spreads."""
    program, per_spread = rows.limits.program, sparse.diags_array(1 / rows.spread)
    sets, to_rows = costless(replace(rows, bounds=np.zeros(len(rows))))
    declared, rounding = rows.limits.bounds[rows.row] / rows.spread, rows.rounding / rows.spread
    master = Master(
        program,
        sparse.csr_array(per_spread @ rows.matrix),
        rows.bounds / rows.spread,
        rounding,
        np.where(rows.is_convex | rows.is_constant, 1.0, least_size(declared, rounding)),
        np.zeros(len(rows)),
        prices,
        slacks,
        convex_terms(sets, rows.options),
        sparse.csr_array((per_spread @ to_rows @ sparse.diags_array(sets.scale))[:, ~sets.program.is_linear]),
        has_cost=False,
    )
    rounds = Rounds(rows.options)
    found = generate(master, _start(rows, master, rounds), rounds, _PATIENCE)
    multipliers, sizes = found.position.multipliers, found.sizes
    if found.failure and (rounds.limit_reached() or found.error > _ROUGHEST):
        raise _stopped(found.failure)
    excess = rows.matrix @ found.means - rows.bounds - rows.spread * (master.tie @ found.position.point)
    return Optimum(rows, found.means, excess, sizes * rows.spread, multipliers / rows.spread)


def _start(rows: Rows, master: Master, rounds: Rounds) -> Start:
    """For many cells, a draw from a smooth plan that is nearly optimal.

    With the slacks fixed and every row soft, the problem is one for the dual, whose multipliers bound the slacks from
    below. A few such cutting planes find the slacks.
    """
    slacks, prices = master.slacks, master.price.copy()
    entries = slacks.columns.tocoo()
    prices[entries.row] = slacks.costs[entries.col] / entries.data
    is_priced = prices < np.inf
    tilts = (prices * master.heights)[is_priced] if is_priced.any() else np.ones(1)  # what each adds to a cell's cost
    unit = float(np.median(tilts))
    if master.program.summary.cells < WHOLE_BELOW or rows.is_constant.all():
        return whole(master, float(tilts.max()))
    prices = np.where(is_priced, prices, _HARD * unit / master.heights)
    linear, cuts, sides = np.flatnonzero(~rows.is_convex), [], []

    def bounded(multipliers: Array) -> Array:
        """What the least slacks add to the bounds, once the cut from these multipliers is among the others."""
        if (cut := multipliers @ slacks.columns).any():
            cuts.append(cut / cut.max())
            sides.append((least_sum(rows, multipliers / rows.spread) - multipliers @ master.bounds) / cut.max())
        planes = np.reshape(cuts, (len(cuts), len(slacks.costs)))
        least = LinearProgram(slacks.costs, planes, sides, np.inf, slacks.lowest).solve().x
        return np.zeros(len(rows)) if least is None or not len(least) else slacks.columns @ least

    room = bounded(np.where(is_priced & ~rows.is_convex, prices, 0.0))

    def smoothed(epsilon: float, options: Options, multipliers: Array | None) -> tuple[Answer, Array]:
        nonlocal room
        options = replace(options, tol=_FINER * options.tol)
        found = np.zeros(len(rows)) if multipliers is None else multipliers.copy()
        for _ in range(_MOST_CUTS):
            limits, _ = costless(rows.loosened(room * rows.spread).take(linear), (prices / rows.spread)[linear], unit)
            answer = solve_dual(limits, epsilon, options, (found / rows.spread)[linear] if found.any() else None)
            found[linear] = answer.multipliers * rows.spread[linear]
            before, room = room, bounded(found)
            if np.abs(room - before).max() <= options.tol or answer.failure:
                break
        return answer, found

    start = follow_dual(master, smoothed, unit, rounds)
    # Soft rows charge a multiple of the optimal multipliers, for which a slack in use pays exactly its cost.
    paid = (start.multipliers @ slacks.columns / slacks.costs).max(initial=0)
    factor = 1 / paid if paid > 1 or (paid > 0 and room.any()) else 1.0
    return Start(start.cores, factor * start.multipliers, factor * start.radius, start.quota, factor * start.margin)


def _stopped(reason: str | None) -> NotConvergedError:
    return NotConvergedError(f"The analysis of whether the constraints can be met stopped because {reason}.")
