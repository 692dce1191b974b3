"""The plain problems from which every explanation is built. None of them has a cost.

With `e = matrix @ means - bounds`, the rows' excesses under a plan:

    least_slack     minimise  sum of s      subject to  e <= reach × s[group]
    least_overrun   minimise  prices · max(e, 0)
    nearest_plan    minimise  kl            subject to  e <= 0

The first two are linear programmes. Over many steps the dual tries them first, at a vanishing epsilon (see `central`);
otherwise column generation solves them. The last is the dual's own problem at epsilon 1.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from mcot_cvx.backends.highs import LinearProgram
from mcot_cvx.dual.solve import solve_dual
from mcot_cvx.errors import NotConvergedError
from mcot_cvx.linear.exact.generation import Iterations, Start, generate
from mcot_cvx.linear.exact.master import CONIC_ACCURACY, LINEAR_ACCURACY, Master, Slacks, convex_terms
from mcot_cvx.linear.exact.start import has_few_cells, start_from_dual, start_on_all_cells
from mcot_cvx.linear.feasibility.central import central_optimum
from mcot_cvx.linear.feasibility.costless import costless, penalised
from mcot_cvx.linear.feasibility.rows import OneSidedRows
from mcot_cvx.lowering.answer import Answer, Infeasible
from mcot_cvx.lowering.chunk import Chunk
from mcot_cvx.model.data import Array
from mcot_cvx.options import Options
from mcot_cvx.spaces.kinds import network_of

_TIE_BREAK = 1e-3  # far above the solvers' accuracy, and too little to change which loosening is the least
_LARGEST_ERROR = 1e-6  # at which an answer that rounding has stopped short is still used
_PATIENCE = 5  # widenings of the box, after which rows that must hold are missed by rounding, not for want of a price

_HARD_PRICE = 30.0  # times the usual price: what stands in for infinity while the dual only looks for a start
_TIGHTER = 0.03  # times the exact method's tolerance for the dual: without a cost, a loose start misleads the core
_ROUGH = 2e-2  # the epsilon, beside the usual cost, and the tolerance of a solve that only ranks the rows
_ROUGH_STEPS = 50
_MOST_CUTS = 12  # one slack needs two or three

_SECOND_AIM = 1e-4  # the weight of an overrun beside a slack. The gap then resolves it to within an amount's margin
_SECOND_AIM_UNDER_CHANCE = 1e-7  # rare events let a very small slack buy much of the overrun
_CLEARANCE = 1e-7  # of a row's scale: one that needs no overrun aims this far inside, or the dual's error would be one
_GIVE = 2e-9  # of a row's size: the most of that slack that may be used, which is less than an amount's margin


@dataclass(frozen=True, eq=False)
class Optimum:
    """The plan and the multipliers that solve one of the problems, per row and in the user's units."""

    rows: OneSidedRows
    means: Array
    excess: Array  # over each bound, before any slack
    sizes: Array  # what those are measured against
    multipliers: Array
    kl: float = 0.0  # for `nearest_plan`: the least divergence, free of the first-order error of the plan's own

    @property
    def accuracy(self) -> float:
        """Of the rows, relative to their sizes."""
        return _accuracy(self.rows)

    @property
    def margin(self) -> Array:
        """Per row, an addition to the bound that outweighs the errors of this optimum."""
        return np.where(self.rows.is_constant, 0.0, self.accuracy * self.sizes)

    def widened(self) -> OneSidedRows:
        """The rows, loosened by the errors of the plan so that they can truly be met."""
        return self.rows.loosened(np.maximum(self.excess, 0))


def tie_breaking(count: int) -> Array:
    """Costs of nearly 1 that fall a little, so that a tie goes to the last rather than to all."""
    return 1 - _TIE_BREAK * np.linspace(0, 1, count)


def least_slack(rows: OneSidedRows, group: Array, reach: Array, lowest: float = 0.0) -> Optimum:
    """Minimise the sum of slacks, where a row may exceed its bound by `reach` times that of its group.

    A row of group -1 must hold, and must be able to. A tie goes to the last group.
    """
    master = _master(rows, _slacks(rows, group, reach, lowest), np.full(len(rows), np.inf))
    if _suits_dual(rows, master):
        prices, scores = _soft_prices(master)
        unit = float(np.median(scores))
        options = replace(rows.options, tol=_ROUGH, max_iter=_ROUGH_STEPS)
        _, guess = _solve_by_benders(rows, master, prices, unit, _ROUGH * unit, options)
        optimum = _by_dual(rows, master, guess)
        if optimum is not None:
            return optimum
    return _by_generation(rows, master)


def least_overrun(rows: OneSidedRows, prices: Array, reach: Array, proof: Array) -> Optimum:
    """Minimise the sum of each row's excess times its price. A row with an infinite price must be able to hold.

    Those with a positive `reach` have just been loosened by the least that they need, as the multipliers `proof` show.
    That leaves the dual no interior. So it gives them a slack, which costs so much more that next to none is used.
    """
    master = _master(rows, Slacks.none(len(rows)), prices * rows.scale)
    if _suits_dual(rows, master):
        is_random = rows.limits.program.population.sum(_random_arrivals) > 0
        weight = _SECOND_AIM_UNDER_CHANCE if is_random else _SECOND_AIM
        cleared = rows.loosened(np.where(master.is_hard, 0.0, -_CLEARANCE * rows.scale))
        elastic = _master(cleared, _slacks(rows, (reach > 0) - 1, reach, -np.inf), weight * master.price)
        optimum = _by_dual(cleared, elastic, proof * rows.scale)
        if optimum is not None and (optimum.excess <= _GIVE * optimum.sizes)[master.is_hard].all():
            return optimum
    return _by_generation(rows, master)


def nearest_plan(rows: OneSidedRows, start: Array | None = None) -> Optimum:
    """The plan of least divergence that meets rows which can be met. `start` holds multipliers to begin from."""
    try:
        return nearest_plan_if_any(rows, start)
    except Infeasible:
        raise _stopped("the constraints leave no room for the plan nearest to the reference") from None


def nearest_plan_if_any(rows: OneSidedRows, start: Array | None = None, max_iter: int | None = None) -> Optimum:
    """`nearest_plan`, but raises `Infeasible`, with weights on these rows, if the dual proves that there is none."""
    limits, to_rows = costless(rows)
    options = replace(rows.options, tol=_accuracy(rows), max_iter=max_iter)
    try:
        answer = solve_dual(limits, 1.0, options, None if start is None else start @ to_rows)
    except Infeasible as proof:
        raise Infeasible(None if proof.direction is None else np.maximum(to_rows @ proof.direction, 0)) from None
    if answer.failure and (max_iter is not None or not max(answer.gap, answer.violation) <= _LARGEST_ERROR):
        raise _stopped(answer.failure)
    multipliers = np.maximum(to_rows @ answer.multipliers, 0)
    excess = np.where(rows.is_convex, 0.0, rows.matrix @ answer.means - rows.bounds)
    return Optimum(rows, answer.means, excess, rows.scale, multipliers, max(answer.kl + multipliers @ excess, 0.0))


def _accuracy(rows: OneSidedRows) -> float:
    return CONIC_ACCURACY if rows.is_convex.any() else LINEAR_ACCURACY


def _stopped(reason: str | None) -> NotConvergedError:
    return NotConvergedError(f"The analysis of whether the constraints can be met stopped because {reason}.")


def _slacks(rows: OneSidedRows, group: Array, reach: Array, lowest: float) -> Slacks:
    shared = np.flatnonzero(group >= 0)
    count = group.max(initial=-1) + 1
    columns = sparse.csr_array(((reach / rows.scale)[shared], (shared, group[shared])), shape=(len(rows), count))
    return Slacks(columns, tie_breaking(count), lowest)


def _master(rows: OneSidedRows, slacks: Slacks, prices: Array) -> Master:
    """`slacks` and `prices` are for the scaled rows."""
    scaled = rows.scaled
    sets, to_rows = costless(replace(rows, bounds=np.zeros(len(rows))))
    tie = sparse.diags_array(1 / rows.scale) @ to_rows @ sparse.diags_array(sets.scale)
    return Master(
        program=rows.limits.program,
        matrix=rows.flipped(scaled.matrix),
        bounds=rows.bounds / rows.scale,
        rounding=scaled.rounding,
        least_size=scaled.least_size,
        floor=np.zeros(len(rows)),
        price=prices,
        slacks=slacks,
        convex=convex_terms(sets, rows.options),
        tie=sparse.csr_array(tie[:, ~sets.program.is_linear]),
        has_cost=False,
    )


def _suits_dual(rows: OneSidedRows, master: Master) -> bool:
    """Whether the problem is linear and runs over many steps, so that its vertices are expensive."""
    program = master.program
    if master.convex is not None or rows.is_constant.all():
        return False
    return bool(program.declaration.choice.axes) and not has_few_cells(program.summary.cells)


def _random_arrivals(chunk: Chunk) -> int:
    network = network_of(chunk)
    return int(np.count_nonzero(network.kept_arrivals.data < 1)) if network.has_states else 0


def _by_dual(rows: OneSidedRows, master: Master, guess: Array) -> Optimum | None:
    """`guess` holds rough multipliers of the scaled rows."""
    _, scores = _soft_prices(replace(master, price=np.full(len(rows), np.inf)))
    found = central_optimum(rows, master, guess, float(np.median(scores)))
    if found is None:
        return None
    sizes = master.sizes(np.abs(found.means)) * rows.scale
    return Optimum(rows, found.means, rows.matrix @ found.means - rows.bounds, sizes, found.multipliers / rows.scale)


def _by_generation(rows: OneSidedRows, master: Master) -> Optimum:
    iterations = Iterations(rows.options)
    found = generate(master, _start(rows, master, iterations), iterations, _PATIENCE)
    if found.failure and (iterations.limit_reached() or found.error > _LARGEST_ERROR):
        raise _stopped(found.failure)
    excess = rows.matrix @ found.means - rows.bounds - rows.scale * (master.tie @ found.position.point)
    return Optimum(rows, found.means, excess, found.sizes * rows.scale, found.position.multipliers / rows.scale)


def _soft_prices(master: Master) -> tuple[Array, Array]:
    """Per row, a price that is enough to stand for its slack; and what the finite ones add to a cell's cost."""
    slacks = master.slacks
    entries = slacks.columns.tocoo()
    prices = master.price.copy()
    prices[entries.row] = slacks.costs[entries.col] / entries.data
    scores = (prices * master.feature_sizes)[prices < np.inf]
    return np.where(prices < np.inf, prices, _HARD_PRICE * np.median(scores) / master.feature_sizes), scores


def _start(rows: OneSidedRows, master: Master, iterations: Iterations) -> Start:
    """All cells if they are few. Otherwise every row is made soft."""
    slacks = master.slacks
    prices, scores = _soft_prices(master)
    if has_few_cells(master.program.summary.cells) or rows.is_constant.all():
        return start_on_all_cells(master, float(scores.max()))
    unit = float(np.median(scores))
    solve = _solve_by_benders if master.convex is None else _solve_with_penalty
    start = start_from_dual(master, partial(solve, rows, master, prices, unit), unit, iterations)
    # Soft rows charge a multiple of the optimal multipliers, at which a slack in use pays exactly its cost.
    paid = (start.multipliers @ slacks.columns / slacks.costs).max(initial=0)
    if paid > 1 or (paid > 0 and slacks.lowest < 0):
        return Start(start.cores, start.multipliers / paid, start.radius / paid, start.quota, start.margin / paid)
    return start


def _solve_by_benders(
    rows: OneSidedRows, master: Master, prices: Array, unit: float, epsilon: float, options: Options
) -> tuple[Answer, Array]:
    """With the slacks fixed the dual solves the rest. Its multipliers `y` then give a Benders cut on the slacks,

    y · S s  >=  min over plans of y · (A means - b).
    """
    slacks = master.slacks
    options = replace(options, tol=_TIGHTER * options.tol)
    cuts = []
    sides = []

    def room_after(multipliers: Array) -> Array:
        """What the least slacks add to the bounds, once the cut from these multipliers is among the others."""
        cut = multipliers @ slacks.columns
        if cut.any():
            cuts.append(cut / cut.max())
            sides.append((rows.least_sum(multipliers / rows.scale) - multipliers @ master.bounds) / cut.max())
        least = None
        if cuts:
            with suppress(ValueError):  # numbers beyond the range of HiGHS; this is only a first guess
                least = LinearProgram(slacks.costs, np.array(cuts), sides, np.inf, slacks.lowest).solve().x
        return np.zeros(len(rows)) if least is None else slacks.columns @ least

    room = room_after(prices * slacks.is_loosened)
    start = None
    for _ in range(_MOST_CUTS):
        limits, _ = costless(rows.loosened(room * rows.scale), prices / rows.scale, unit)
        answer = solve_dual(limits, epsilon, options, start)
        start = answer.multipliers
        before = room
        room = room_after(answer.multipliers * rows.scale)
        if np.abs(room - before).max() <= options.tol or answer.failure:
            break
    return answer, answer.multipliers * rows.scale


def _solve_with_penalty(
    rows: OneSidedRows, master: Master, prices: Array, unit: float, epsilon: float, options: Options
) -> tuple[Answer, Array]:
    """With sets, the slacks and the sets' point are the auxiliary variables of one penalty on all the rows."""
    import cvxpy as cp

    slacks = master.slacks
    convex = master.convex
    assert convex is not None

    def penalty(excess: cp.Expression) -> cp.Expression:
        point = cp.Variable(convex.size)
        left = excess / rows.scale - master.tie @ point
        total = cp.Constant(0.0)
        if len(slacks.costs):
            values = cp.Variable(len(slacks.costs), nonneg=slacks.lowest == 0)
            left -= slacks.columns @ values
            total = slacks.costs @ values
        return total + prices @ cp.pos(left) + cp.transforms.indicator(convex.inline(point)[1])

    answer = solve_dual(penalised(rows, penalty, unit), epsilon, replace(options, tol=_TIGHTER * options.tol))
    return answer, np.maximum(answer.multipliers * rows.scale, 0)
