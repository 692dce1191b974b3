"""Column generation: solve on the core, price every arc, add those that improve, and repeat."""

from dataclasses import dataclass, replace

import numpy as np

from mcot_cvx.linear.exact.core import Cores, Priced, Pricing, price
from mcot_cvx.linear.exact.master import Master
from mcot_cvx.linear.exact.restricted import Position, Restricted, Unsolved, slack_errors
from mcot_cvx.model.data import Array
from mcot_cvx.options import Options

LINEAR_ACCURACY = 1e-11  # of rows and reduced costs, beside their sizes: a little above what a simplex basis gives
CONIC_ACCURACY = 1e-8  # the same for an interior-point method
_NEGLIGIBLE = 1e-14  # of a row's size: what a node may add to it and still choose as if it weighed nothing
_LENIENCE = 100.0  # on the rows of a solve, or once a round has only polished: HiGHS's own tolerance is 1e-10
_MOST_IDLE_ROUNDS = 6  # without a new arc or a wider box. Each gains nine digits, if any are to be had
_MOST_ROUNDS = 500  # the core doubles while arcs are waiting, so this many mean a cycle
_WIDENINGS = (10.0, 1e2, 1e3, 1e4, 1e5)  # of the box, in turn. A larger leap would hide the costs that it passes
_LARGEST_RADIUS = 1e301  # one more widening, and sums of multipliers could overflow


class Rounds:
    """Counts iterations over all the parts of one solve, and keeps the caller's limits."""

    def __init__(self, options: Options) -> None:
        self.options, self.count = options, 0

    def limit_reached(self) -> str | None:
        return self.options.limit_reached(self.count)

    def deadline(self) -> float:
        """When work towards another round becomes useless, by `time.perf_counter`."""
        if self.limit_reached():
            return -np.inf
        return self.options.started + (self.options.time_limit or np.inf)

    def report(self, ahead: int, error: float) -> None:
        """Pass on the error of the iteration this far ahead of the count."""
        if self.options.report is not None:
            self.options.report(self.count + ahead, error)


@dataclass(frozen=True, eq=False)
class Start:
    """Where column generation begins."""

    cores: Cores  # a chunk that has none starts on its best arcs
    multipliers: Array
    radius: float  # how much the multipliers may change a cell's cost before the box is widened
    quota: float  # the share of all arcs that a round may add
    margin: float  # an arc this close to improving may be added


@dataclass(frozen=True, eq=False)
class Iterate:
    """A plan and multipliers, measured over all cells."""

    master: Master
    start: Start  # to go on from here
    position: Position
    pricing: Pricing
    cost: float  # above `Summary.least_cost`
    reduced_cost: float  # of the plan, at these multipliers
    means: Array
    magnitudes: Array  # the mean of each |feature|, or a lower bound where that is as good
    excess: Array
    failure: str | None = None
    is_blocked: bool = False  # hard rows are still missed, and may be infeasible

    @property
    def accuracy(self) -> float:
        return LINEAR_ACCURACY if self.master.convex is None else CONIC_ACCURACY

    @property
    def sizes(self) -> Array:
        return self.master.sizes(self.magnitudes)

    @property
    def slackness(self) -> Array:
        """Per row, its share of the duality gap. A soft row's excess is paid for at its price."""
        master = self.master
        paid = np.where(master.price < np.inf, np.where(self.excess > 0, master.price, master.floor), 0.0)
        return np.abs((self.position.multipliers - paid) * self.excess)

    @property
    def residual(self) -> float:
        """The largest relative excess, of either sign, that a bound on its multiplier does not account for."""
        master, multipliers = self.master, self.position.multipliers
        if master.convex is not None:  # an interior-point method leaves no multiplier exactly on its bound
            slackness = float(self.slackness.sum()) / _scale(master, self.position, self.sizes)
            return float((master.misses(self.excess) / self.sizes).max(initial=slackness))
        room = np.where(self.excess > 0, master.price - multipliers, multipliers - master.floor)
        return float((np.abs(self.excess) / self.sizes).max(initial=0, where=room > 0))

    @property
    def rounding(self) -> float:
        """How much of the duality gap could hide in the rounding of the reduced costs."""
        return float(np.finfo(float).eps * np.abs(self.position.multipliers) @ self.sizes)

    @property
    def error(self) -> float:
        """The larger of the residual and the reduced cost, which is measured against its terms."""
        return max(self.residual, self.reduced_cost / _scale(self.master, self.position, self.sizes))


def generate(master: Master, start: Start, rounds: Rounds, patience: float = np.inf) -> Iterate:
    """The master's optimum, unless the iterate says otherwise. It is blocked after `patience` widenings of the box."""
    multipliers = np.clip(start.multipliers, master.floor, master.price)
    centre, widenings, idle, iterate = multipliers, 0, 0, None
    position = Position(multipliers, np.zeros(len(master.slacks.costs)), np.zeros(master.tie.shape[1]))
    for number in range(_MOST_ROUNDS):
        iterate, parts = _priced(master, start, position, iterate, rounds.deadline())
        start, position = iterate.start, iterate.position
        improving, added = sum(part.improving for part in parts), sum(part.added for part in parts)
        if number:
            rounds.count += 1
            rounds.report(0, iterate.error)
        if (number or master.convex is None) and _needs_no_slack(iterate):  # the first point need not be in the sets
            return replace(iterate, position=replace(position, multipliers=np.zeros(len(master))), reduced_cost=0.0)
        is_lenient = idle or (number and master.has_cost and master.convex is None)
        is_met = iterate.residual <= iterate.accuracy * (_LENIENCE if is_lenient else 1)
        if is_met and _is_optimal(iterate, parts, number):
            return iterate
        if failure := rounds.limit_reached():
            return replace(iterate, failure=failure)
        if number and improving > added:
            start = replace(start, quota=2 * start.quota)
        elif number and not (is_met or improving) and _is_on_edge(iterate, centre, start.radius):
            factor = _WIDENINGS[min(widenings, len(_WIDENINGS) - 1)]
            is_missed = (master.misses(iterate.excess) > iterate.accuracy * iterate.sizes).any()
            if (is_missed and widenings >= patience) or start.radius > _LARGEST_RADIUS:
                return replace(iterate, failure="no multipliers in float64 meet the constraints", is_blocked=is_missed)
            centre, widenings, start = position.multipliers, widenings + 1, replace(start, radius=factor * start.radius)
        elif (idle := 0 if added or not number else idle + 1) > _MOST_IDLE_ROUNDS:
            break
        try:
            start, position = _solved(iterate, parts, replace(start, multipliers=centre), rounds.options)
        except Unsolved as error:
            return replace(iterate, failure=rounds.limit_reached() or str(error))
    assert iterate is not None
    return replace(iterate, failure="rounding errors stopped its progress")


def pricing_at(master: Master, multipliers: Array, quota: float) -> Pricing:
    """A pass at these multipliers that takes no reduced cost for noise."""
    negligible = _NEGLIGIBLE / (master.heights / np.minimum(master.least_size, 1)).max(initial=1)
    return Pricing(multipliers @ master.matrix, master.has_cost, 0.0, negligible, quota)


def _priced(
    master: Master, start: Start, position: Position, before: Iterate | None, deadline: float
) -> tuple[Iterate, list[Priced]]:
    accuracy = LINEAR_ACCURACY if master.convex is None else CONIC_ACCURACY
    sizes = np.minimum(master.least_size, 1) if before is None else before.sizes
    pricing = replace(
        pricing_at(master, position.multipliers, 0.0 if before is None and start.cores else start.quota),
        noise=0.1 * accuracy * _scale(master, position, sizes),
        margin=start.margin,
        deadline=deadline,
        needs_magnitudes=bool((master.least_size < 1e-3).any()),
    )
    parts = master.program.population.map(price, start.cores, pricing)
    assert len({part.key for part in parts}) == len(parts), "each chunk has its own core"
    means = np.sum([part.means for part in parts], axis=0)
    if before is None:
        position = _fitted(master, position, means)
    iterate = Iterate(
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
    return iterate, parts


def _solved(iterate: Iterate, parts: list[Priced], start: Start, options: Options) -> tuple[Start, Position]:
    """The best plan on the core, with its multipliers in the box around those of `start`."""
    master, reach = iterate.master, start.radius / iterate.master.heights
    box = np.maximum(start.multipliers - reach, master.floor), np.minimum(start.multipliers + reach, master.price)
    columns = [part.columns for part in parts if part.columns is not None]
    if len(columns) < len(parts):
        raise Unsolved("it ran out of time")
    policies, position = Restricted(master, columns, iterate.position, iterate.excess, iterate.sizes, box).solve(
        options
    )
    cores = {part.key: replace(part.core, policy=policy) for part, policy in zip(parts, policies, strict=True)}
    return replace(start, cores=cores), position


def _fitted(master: Master, position: Position, means: Array) -> Position:
    """With the convex terms' argument at the plan's own moments, and slacks that cover the rows."""
    excess = master.matrix @ means - master.bounds
    point = (excess @ master.tie) / master.tie.power(2).sum(axis=0)
    return Position(position.multipliers, master.slacks.covering(excess - master.tie @ point), point)


def _scale(master: Master, position: Position, sizes: Array) -> float:
    """The usual size of the terms of a reduced cost."""
    own = master.program.least_value if master.has_cost else np.finfo(float).tiny
    return float(np.abs(position.multipliers) @ sizes + own)


def _needs_no_slack(iterate: Iterate) -> bool:
    """Without a cost, a plan that meets every row unaided is optimal, and the multipliers are only noise."""
    master = iterate.master
    if master.has_cost or master.slacks.lowest < 0:
        return False
    unaided = iterate.excess + master.slacks.columns @ iterate.position.slacks
    return bool((unaided <= iterate.accuracy * iterate.sizes).all())


def _is_optimal(iterate: Iterate, parts: list[Priced], solves: int) -> bool:
    master = iterate.master
    if not solves and any((part.core.policy % 1).any() for part in parts):
        return False  # the plan that it started from need not be a vertex
    if master.convex is None:
        return all(part.is_optimal for part in parts) and not slack_errors(master, iterate.position).any()
    # An interior-point method leaves a little mass on every arc, so only the sum of reduced costs can be small.
    return solves > 0 and iterate.reduced_cost <= iterate.pricing.noise and not any(part.improving for part in parts)


def _is_on_edge(iterate: Iterate, centre: Array, radius: float) -> bool:
    """Whether the box, or else the solver's own limit on prices, may be what leaves a row unmet."""
    moved = np.abs(iterate.position.multipliers - centre) * iterate.master.heights
    return bool((moved > 0.99 * radius).any())
