"""Column generation for the transportation problem.

Each round solves the flow on the listed cells, and prices all cells at its multipliers. The *regret* of a row is the
largest reduced cost among the cells that it uses. The plan is optimal once no row has any, and the box holds no
multiplier back. The box widens while it does, and otherwise narrows to suit the regret that is left.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from mcot_cvx.config import memory_budget
from mcot_cvx.linear.exact.generation import Iterations
from mcot_cvx.linear.exact.pricing import Core, PricingPass, VertexKernel
from mcot_cvx.linear.exact.transportation.destinations import Destinations
from mcot_cvx.linear.exact.transportation.flow import Amounts, Flow, best_flow
from mcot_cvx.linear.exact.transportation.pricing import Listed, Quota, has_indicators, list_cells
from mcot_cvx.lowering.answer import Answer, changeable_penalty, relative_gap
from mcot_cvx.lowering.cost_scales import count_sizes, scales_in
from mcot_cvx.lowering.program import Limits, Program
from mcot_cvx.model.data import Array

# Gives multipliers of the constraint rows from a solve at a small epsilon, and how far off they may be.
Estimate = Callable[[], tuple[Array, float]]

_LISTED = 10  # cells of each row and destination. Random matchings seldom use one beyond the tenth best
_LEAST_LISTED = 4  # on the side that has more members
_MOST_NODES = 200_000  # of a flow, which cannot be interrupted: LEMON takes seconds for so many
_NODES_A_SECOND = 20_000  # so that a flow passes a time limit by little
_TALL = 20  # rows a destination, from which good multipliers settle most rows, and so repay their cost
_FEW_ROWS = 2000  # whose flow takes less time than the dual takes to start
_FAR = 0.05  # of the mass: if the first flow misses the limits by more, the multipliers have far to go
_PROGRESS = 2.0  # and so they have unless each later flow misses by this many times less
_FEW_CELLS = 40_000  # whose flow takes less time than choosing among them
_ORDINARY = 0.1  # of the listed costs: a scale with fewer holds only near ties
_HEADROOM = 2.0  # of the first box over the cheaper half of all costs. A wider one would cost the flow digits
_WIDENING = 4.0  # of a box that holds the multipliers back while cells are missing
_LEAP = 1e3  # of a box that holds them back again though no cell is missing. It costs digits, and so a further round
_MOST_LEAPS = 5  # in a row. The limits are then likely infeasible, or need a ban
_REACH = 16.0  # regrets: mending one row moves the multipliers along a path of several
_LARGEST_RADIUS = 1e300  # sums of larger multipliers could overflow
_BYTES_A_CELL = 300  # that is listed: our copies, and LEMON's
_MOST_ROUNDS = 100  # a guard against cycling, after which the general method takes over
_FORGIVEN = 0.5  # of the tolerance: limits that the whole mass misses by less are moved
_NOISE = 2e-13  # of the plan's cost: a smaller regret counts as none. `assign` tells costs apart down to 1e-12
_FLOAT_ERROR = 2e-15  # of a reduced cost, beside its terms
_DUST = 1e-12  # of a row: what the rounding of the masses to whole units leaves on a cell


class _Cells(NamedTuple):
    """Cells of all chunks. Rows are numbered chunk after chunk, and `numbers` are each chunk's own."""

    rows: Array
    numbers: Array
    features: Array
    costs: Array

    def take(self, which: Array) -> "_Cells":
        return _Cells(*(field[which] for field in self))


@dataclass(frozen=True, eq=False)
class _Priced:
    """What a pass at these multipliers found."""

    multipliers: Array
    parts: Sequence[Listed]
    firsts: Array  # each chunk's first row, and then the number of rows
    least: Array

    @classmethod
    def at(cls, program: Program, destinations: Destinations, multipliers: Array, quota: Quota | None) -> Self:
        parts = program.population.map(list_cells, destinations.of_feature, multipliers, quota)
        firsts = np.cumsum([0, *(len(part.least) for part in parts)])
        return cls(multipliers, parts, firsts, np.concatenate([part.least for part in parts]))

    def joined(self, kept: Sequence[_Cells], destinations: Destinations) -> _Cells:
        """The listed cells and those kept, by row and destination, with the cheapest one for each such pair."""
        listed = [
            _Cells(part.rows + first, part.cells, part.features, part.costs)
            for part, first in zip(self.parts, self.firsts, strict=False)
        ]
        cells = _Cells(*map(np.concatenate, zip(*kept, *listed, strict=True)))
        pairs = cells.rows * len(destinations) + destinations.of_feature[cells.features]
        if (pairs[1:] > pairs[:-1]).all():
            return cells
        order = np.argsort(pairs, kind="stable")
        starts = np.flatnonzero(np.diff(pairs[order], prepend=-1))
        costs = cells.costs[order]
        cheapest = np.flatnonzero(
            costs == np.repeat(np.minimum.reduceat(costs, starts), np.diff(starts, append=len(costs)))
        )
        return cells.take(order[cheapest[np.searchsorted(cheapest, starts)]])

    def reduced(self, cells: _Cells, destinations: Destinations) -> Array:
        with np.errstate(over="ignore"):
            return cells.costs + self.multipliers[destinations.of_feature[cells.features]] - self.least[cells.rows]

    def regret(self, cells: _Cells, destinations: Destinations, noise: float) -> float:
        """The largest reduced cost of these cells that is more than noise and rounding."""
        reduced = self.reduced(cells, destinations)
        terms = cells.costs + np.abs(self.least[cells.rows])  # they bound the multiplier too, where it matters
        return float(reduced.max(initial=0, where=reduced > noise + _FLOAT_ERROR * terms))


def solve_transportation(
    limits: Limits, iterations: Iterations, start: Array | None, estimate: Estimate
) -> Answer | None:
    """The optimum, if this is a transportation problem and flows find it. Nothing is proved by None."""
    program = limits.program
    destinations = Destinations.of(limits, _FORGIVEN * iterations.options.tol)
    if destinations is None or len(destinations) > _MOST_NODES or not all(program.population.map(has_indicators)):
        return None
    rows = len(program.declaration.source)
    cells = program.summary.cells
    ratio = np.sqrt(rows / len(destinations))  # the side that has more members needs fewer cells for each
    a_row, a_destination = np.clip([_LISTED / ratio, _LISTED * ratio], _LEAST_LISTED, _LISTED).round().astype(int)
    quota = Quota(rows, int(a_row), int(a_destination))
    listed = cells if cells <= _FEW_CELLS else min(cells, a_row * rows + a_destination * len(destinations))
    if _BYTES_A_CELL * listed > memory_budget():
        return None
    generation = _Generation(limits, destinations, iterations)

    if start is None:
        start = np.zeros(len(limits.bounds))
    if cells <= _FEW_CELLS:
        return generation.run(start, None)
    # The cheapest cells often hold the optimum. Where they do not, the dual tells where to look.
    if rows <= min(max(_FEW_ROWS, _TALL * len(destinations)), _MOST_NODES):
        answer = generation.run(start, quota, is_trial=True)
        if not generation.is_far:
            return answer
    multipliers, radius = estimate()
    return generation.run(multipliers, quota._replace(margin=_WIDENING * radius), radius)


@dataclass
class _Generation:
    limits: Limits
    destinations: Destinations
    iterations: Iterations
    is_far: bool = False  # whether a trial ended because the multipliers have far to go

    def run(self, start: Array, quota: Quota | None, radius: float = 0.0, is_trial: bool = False) -> Answer | None:
        """From these multipliers of the constraint rows. By default the box suits the cells that are listed."""
        program = self.limits.program
        destinations = self.destinations
        iterations = self.iterations
        options = iterations.options
        if iterations.limit_reached():
            return None
        priced = _Priced.at(program, destinations, destinations.from_row_multipliers(start), quota)
        weights = np.concatenate([part.weights for part in priced.parts])
        amounts = Amounts.of(weights, destinations)
        cells = priced.joined([], destinations)
        reduced = priced.reduced(cells, destinations)
        radius = radius or _first_radius(reduced, quota is None) or program.costs.usual
        if quota is None:  # the cheaper cells mostly suffice, though the multipliers may differ by more than they cost
            reduced[reduced > radius] = np.inf
            radius *= _HEADROOM
        leaps = 0
        for number in range(_MOST_ROUNDS):
            targets = destinations.of_feature[cells.features]
            most_nodes = min(_MOST_NODES, _NODES_A_SECOND * max(options.seconds_left(), 0.5))
            flow = best_flow(
                amounts, destinations, cells.rows, targets, reduced, priced.multipliers, radius, most_nodes
            )
            if flow is None:
                return None
            iterations.count += 1
            if is_trial and flow.missed > _FAR / _PROGRESS**number:
                self.is_far = True
                if options.report is not None:
                    options.report(iterations.count, flow.missed)
                return None

            if flow.missed or (flow.multipliers != priced.multipliers).any():
                nearby = quota and quota._replace(margin=radius / 2)
                priced = _Priced.at(program, destinations, flow.multipliers, nearby)
            in_use = np.flatnonzero(flow.amounts)
            used = cells.take(in_use)
            cost = float(flow.amounts[in_use] / amounts.supply.sum() @ used.costs)
            regret = priced.regret(used, destinations, _NOISE * cost)
            if options.report is not None:
                options.report(iterations.count, max(flow.missed, regret / (regret + cost or 1)))
            if not regret and not flow.missed:
                return _answer(self.limits, destinations, priced, cells, flow, weights, options.tol)

            is_held = flow.missed and regret <= _REACH * flow.resolution  # by the box alone: no cell is lacking
            leaps = leaps + 1 if is_held else 0
            if flow.missed:
                radius *= _LEAP if leaps > 1 else _WIDENING
            else:
                radius = _REACH * regret
            if leaps > _MOST_LEAPS or not radius < _LARGEST_RADIUS or iterations.limit_reached():
                return None
            if quota is not None:
                cells = priced.joined([cells], destinations)
            reduced = priced.reduced(cells, destinations)
        return None


def _first_radius(reduced: Array, is_every_cell: bool) -> float:
    """The largest of these costs, bans apart, or of the cheaper half if none was left out. Zero if nearly all are."""
    if is_every_cell:
        reduced = np.partition(reduced, len(reduced) // 2)[: len(reduced) // 2 + 1]
    reduced = reduced[reduced < _LARGEST_RADIUS]
    scales = scales_in(count_sizes(reduced))
    largest = next((scale.largest for scale in scales if scale.members >= _ORDINARY * len(reduced)), 0.0)
    return min(largest, reduced.max(initial=0))


def _answer(
    limits: Limits, destinations: Destinations, priced: _Priced, cells: _Cells, flow: Flow, weights: Array, tol: float
) -> Answer | None:
    """The flow as a plan, measured in float64. None if it misses the tolerance there."""
    program = limits.program
    in_use = np.flatnonzero(flow.amounts)
    senders = cells.rows[in_use]
    in_use = in_use[flow.amounts[in_use] > _DUST * np.bincount(senders, flow.amounts[in_use])[senders]]
    cells = cells.take(in_use)
    policy = flow.amounts[in_use] / np.bincount(cells.rows, flow.amounts[in_use])[cells.rows]
    mass = policy * weights[cells.rows]
    means = np.bincount(cells.features + 1, mass, len(destinations.of_feature))[1:]
    arrived = np.bincount(destinations.of_feature[cells.features], mass, len(destinations))
    cost = float(mass @ cells.costs)
    gap = float(mass @ priced.reduced(cells, destinations)) + destinations.slackness(arrived, priced.multipliers)
    gap += np.finfo(float).eps * float(np.abs(priced.multipliers) @ arrived)

    cores = {}
    ends = np.searchsorted(cells.rows, priced.firsts)
    for part, first, begin, end in zip(priced.parts, priced.firsts, ends, ends[1:], strict=False):
        order = begin + np.argsort(cells.numbers[begin:end])
        default = part.best.copy()  # which a row keeps if it is too light to send anything
        default[cells.rows[order] - first] = cells.numbers[order]
        order = order[policy[order] < 1]
        cores[part.key] = Core(default, cells.numbers[order], policy[order])
    multipliers = destinations.row_multipliers(priced.multipliers)
    kernel = VertexKernel(cores, PricingPass(priced.multipliers[destinations.of_feature[:-1]], True, 0.0, 0.0))
    penalty = limits.soft_penalty(means)
    changeable = changeable_penalty(limits, multipliers, penalty) if penalty else 0.0
    primal = cost + changeable
    if gap <= _NOISE * primal:  # the floor of a relative gap takes passes over all cells
        gap = gap and gap / primal
    else:
        gap = relative_gap(program, primal, primal - gap, 0.0, changeable)
    violation = limits.violation(means, lambda: means)
    if not max(gap, violation) <= tol:
        return None
    return Answer(
        epsilon=0.0,
        multipliers=multipliers,
        means=means,
        transport_cost=program.summary.least_cost + cost,
        kl=kernel.divergence(program.population),
        penalty=penalty,
        gap=gap,
        violation=violation,
        kernel=kernel,
        iterations=0,
        details={"core_cells": flow.cells},
    )
