"""Column generation: price every arc, add those that improve to the core, solve the restricted master, and repeat.

For a plan with excesses `e` over the rows, and multipliers `y`, the duality gap is

    sum over arcs of flow × reduced cost  +  sum over rows of |y - price paid| × |e|,

so the loop ends when no mass takes an arc of positive reduced cost and complementary slackness holds. The multipliers
are kept in a box, which is moved and widened whenever they end on its edge with no column left to add.
"""

import time
from dataclasses import dataclass, replace

import numpy as np

from mcot_cvx.linear.exact.master import Master, Position
from mcot_cvx.linear.exact.pricing import Cores, Priced, PricingPass, columns_of, price
from mcot_cvx.linear.exact.restricted import RestrictedMaster, SolverFailure, slack_errors
from mcot_cvx.model.data import Array
from mcot_cvx.options import Options

STALLED = "rounding errors stopped its progress"

_NEGLIGIBLE = 1e-14  # of a row's size: what a node may add to it and still choose as if it weighed nothing
_NOISE = 0.1  # of the master's accuracy: a smaller reduced cost counts as zero
_SMALL_ROW = 1e-3  # of its scale: a row that may be held to less needs the size of its terms under the plan
_LENIENCE = 100.0  # on the rows of a solve, or once a round has only refined: HiGHS's own tolerance is 1e-10
_MOST_IDLE_ROUNDS = 6  # without a new arc or a wider box. Each gains nine digits, if any are to be had
_MOST_ROUNDS = 500  # the core doubles while arcs are waiting, so this many mean a cycle
_WIDENINGS = (10.0, 1e2, 1e3, 1e4, 1e5)  # of the box, in turn. A larger leap would hide the costs that it passes
_EDGE = 0.99  # of the box's radius
_LARGEST_RADIUS = 1e301  # one more widening, and sums of multipliers could overflow


@dataclass
class Iterations:
    """The steps of the dual and the rounds of column generation that one solve has made."""

    options: Options
    count: int = 0
    dual_steps: int = 0  # among them

    def limit_reached(self) -> str | None:
        return self.options.limit_reached(self.count)


@dataclass(frozen=True, eq=False)
class Start:
    """Where column generation begins."""

    cores: Cores  # a chunk that has none starts on its best arcs
    multipliers: Array
    radius: float  # of the box: how much the multipliers may change a cell's cost
    quota: float  # the share of all arcs that a round may add
    margin: float  # an arc this close to improving may be added


@dataclass(frozen=True, eq=False)
class PricedPlan:
    """A plan and multipliers, measured over all cells."""

    master: Master
    start: Start  # to go on from here
    position: Position
    pricing: PricingPass
    cost: float  # above `Summary.least_cost`
    reduced_cost: float  # of the plan, at these multipliers
    means: Array
    magnitudes: Array  # the mean of each |feature|, or a lower bound where that is as good
    excess: Array
    failure: str | None = None
    is_blocked: bool = False  # hard rows are still missed, and may be infeasible

    @property
    def sizes(self) -> Array:
        return self.master.sizes(self.magnitudes)

    @property
    def slackness(self) -> Array:
        """Per row, its share of the duality gap. A soft row's excess is paid for at its price."""
        master = self.master
        paid = np.where(self.excess > 0, master.price, master.floor)
        paid[master.is_hard] = 0.0
        return np.abs((self.position.multipliers - paid) * self.excess)

    @property
    def residual(self) -> float:
        """The largest relative excess, of either sign, that a bound on its multiplier does not account for."""
        master = self.master
        if master.convex is not None:  # an interior-point method leaves no multiplier exactly on its bound
            slackness = float(self.slackness.sum()) / _term_size(master, self.position, self.sizes)
            return float((master.misses(self.excess) / self.sizes).max(initial=slackness))
        multipliers = self.position.multipliers
        room = np.where(self.excess > 0, master.price - multipliers, multipliers - master.floor)
        return float((np.abs(self.excess) / self.sizes).max(initial=0, where=room > 0))

    @property
    def gap(self) -> float:
        """The duality gap of the linear part, with as much as could hide in the rounding of the reduced costs."""
        rounding = np.finfo(float).eps * np.abs(self.position.multipliers) @ self.sizes
        return self.reduced_cost + float(rounding) + float(self.slackness.sum())

    @property
    def error(self) -> float:
        """The larger of the residual and the reduced cost, which is measured against its terms."""
        return max(self.residual, self.reduced_cost / _term_size(self.master, self.position, self.sizes))


def generate(master: Master, start: Start, iterations: Iterations, patience: float = np.inf) -> PricedPlan:
    """The master's optimum, unless the result says otherwise. It is blocked after `patience` widenings of the box."""
    options = iterations.options
    centre = np.clip(start.multipliers, master.floor, master.price)
    position = Position(centre, np.zeros(len(master.slacks.costs)), np.zeros(master.tie.shape[1]))
    plan = None
    widenings = 0
    idle_rounds = 0
    for solves in range(_MOST_ROUNDS):
        is_on_edge = _is_on_edge(master, position, centre, start.radius)
        plan, parts = _price_all(master, start, position, plan, iterations, may_be_last=solves > 0 and not is_on_edge)
        start = plan.start
        if solves:
            iterations.count += 1
            if options.report is not None:
                options.report(iterations.count, plan.error)

        if (solves or master.convex is None) and _needs_no_slack(plan):  # the first point need not be in the sets
            return replace(plan, position=replace(plan.position, multipliers=np.zeros(len(master))), reduced_cost=0.0)
        tolerance = master.accuracy
        if idle_rounds or (solves and master.has_cost and master.convex is None):
            tolerance *= _LENIENCE
        is_met = plan.residual <= tolerance
        if is_met and _is_optimal(plan, parts, solves):
            return plan
        if failure := iterations.limit_reached():
            return replace(plan, failure=failure)

        improving = sum(part.improving for part in parts)
        added = sum(part.added for part in parts)
        if solves and improving > added:
            start = replace(start, quota=2 * start.quota)
        elif solves and not (is_met or improving) and is_on_edge:
            is_missed = (master.misses(plan.excess) > master.accuracy * plan.sizes).any()
            if (is_missed and widenings >= patience) or start.radius > _LARGEST_RADIUS:
                return replace(plan, failure="no multipliers in float64 meet the constraints", is_blocked=is_missed)
            centre = plan.position.multipliers
            start = replace(start, radius=start.radius * _WIDENINGS[min(widenings, len(_WIDENINGS) - 1)])
            widenings += 1
        elif solves and not added:
            idle_rounds += 1
            if idle_rounds > _MOST_IDLE_ROUNDS:
                break
        else:
            idle_rounds = 0

        try:
            cores, position = _solve_restricted(plan, parts, centre, start.radius, options)
        except SolverFailure as error:
            return replace(plan, failure=iterations.limit_reached() or str(error))
        start = replace(start, cores=cores)
    assert plan is not None
    return replace(plan, failure=STALLED)


def pricing_at(master: Master, multipliers: Array, quota: float) -> PricingPass:
    """A pass at these multipliers that takes no reduced cost for noise."""
    negligible = _NEGLIGIBLE / (master.feature_sizes / np.minimum(master.least_size, 1)).max(initial=1)
    return PricingPass(multipliers @ master.matrix, master.has_cost, 0.0, negligible, quota)


def _price_all(
    master: Master,
    start: Start,
    position: Position,
    before: PricedPlan | None,
    iterations: Iterations,
    may_be_last: bool,
) -> tuple[PricedPlan, list[Priced]]:
    sizes = np.minimum(master.least_size, 1) if before is None else before.sizes
    is_given = before is None and bool(start.cores)  # a core that was chosen beforehand is first solved as it is
    seconds = -np.inf if iterations.limit_reached() else iterations.options.seconds_left()
    pricing = replace(
        pricing_at(master, position.multipliers, 0.0 if is_given else start.quota),
        noise=_NOISE * master.accuracy * _term_size(master, position, sizes),
        margin=start.margin,
        may_be_last=may_be_last,
        deadline=time.time() + seconds,
        needs_magnitudes=bool((master.least_size < _SMALL_ROW).any()),
    )
    parts = master.program.population.map(price, start.cores, pricing)
    assert len({part.key for part in parts}) == len(parts), "each chunk has its own core"
    means = np.sum([part.means for part in parts], axis=0)
    if before is None:
        position = _fitted(master, position, means)
    plan = PricedPlan(
        master,
        replace(start, cores={part.key: part.core for part in parts}, multipliers=position.multipliers),
        position,
        pricing,
        cost=sum(part.cost for part in parts),
        reduced_cost=sum(part.reduced_cost for part in parts),
        means=means,
        magnitudes=np.sum([part.magnitudes for part in parts], axis=0),
        excess=master.excess(means, position.slacks, position.point),
    )
    return plan, parts


def _solve_restricted(
    plan: PricedPlan, parts: list[Priced], centre: Array, radius: float, options: Options
) -> tuple[Cores, Position]:
    """The best plan on the core, with its multipliers in the box around `centre`."""
    master = plan.master
    found = [part.columns for part in parts]
    untraced = {part.key: part.core for part in parts if part.columns is None}
    if untraced:
        late = master.program.population.map(columns_of, untraced, plan.pricing)
        found = [first or second for first, second in zip(found, late, strict=True)]
    columns = [each for each in found if each is not None]
    if len(columns) < len(parts):
        raise SolverFailure("it ran out of time")
    reach = radius / master.feature_sizes
    low = np.maximum(centre - reach, master.floor)
    high = np.minimum(centre + reach, master.price)
    restricted = RestrictedMaster(master, columns, plan.position, plan.excess, plan.sizes, (low, high))
    policies, position = restricted.solve(options)
    return {part.key: replace(part.core, policy=own) for part, own in zip(parts, policies, strict=True)}, position


def _fitted(master: Master, position: Position, means: Array) -> Position:
    """With the convex terms' argument at the plan's own moments, and slacks that cover the rows."""
    excess = master.matrix @ means - master.bounds
    point = (excess @ master.tie) / master.tie.power(2).sum(axis=0)
    return Position(position.multipliers, master.slacks.covering(excess - master.tie @ point), point)


def _term_size(master: Master, position: Position, sizes: Array) -> float:
    """The usual size of the terms of a reduced cost."""
    own = master.program.least_value if master.has_cost else np.finfo(float).tiny
    return float(np.abs(position.multipliers) @ sizes + own)


def _needs_no_slack(plan: PricedPlan) -> bool:
    """Without a cost, a plan that meets every row unaided is optimal, and the multipliers are only noise."""
    master = plan.master
    if master.has_cost or master.slacks.lowest < 0:
        return False
    unaided = plan.excess + master.slacks.columns @ plan.position.slacks
    return bool((unaided <= master.accuracy * plan.sizes).all())


def _is_optimal(plan: PricedPlan, parts: list[Priced], solves: int) -> bool:
    if not solves and any((part.core.policy % 1).any() for part in parts):
        return False  # the plan that it started from need not be a vertex
    if plan.master.convex is None:
        return all(part.is_optimal for part in parts) and not slack_errors(plan.master, plan.position).any()
    # An interior-point method leaves a little mass on every arc, so only the sum of reduced costs can be small.
    return solves > 0 and plan.reduced_cost <= plan.pricing.noise and not any(part.improving for part in parts)


def _is_on_edge(master: Master, position: Position, centre: Array, radius: float) -> bool:
    """Whether the box, or else the solver's own limit on prices, may be what leaves a row unmet."""
    moved = np.abs(position.multipliers - centre) * master.feature_sizes
    return bool((moved > _EDGE * radius).any())
