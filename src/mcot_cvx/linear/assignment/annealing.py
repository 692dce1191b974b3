"""Simulated annealing on the best arcs of the pool, with adaptive penalties on the limits.

A move that changes the energy by `d` is accepted with probability `min(1, exp(-d / temperature))`, where

    energy = cost + sum over rows of penalty × miss + the quadratic model of the convex terms.

The temperature falls geometrically. A row's penalty rises while its limit is broken, and falls while it holds.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mcot_cvx.linear.assignment.moves import RISE, AnnealingState, MoveOrigins, OpenArcs, PenalisedLimits, run_stage
from mcot_cvx.linear.assignment.pool import Pool, RowLimits
from mcot_cvx.model.data import Array

_STAGES = 40  # temperatures, at least
_MOVES_A_STAGE = 200_000  # at most: between stages the clock is read, and Ctrl-C is heard
_FEWEST_MOVES = 1000  # in a stage, however short the time
_PERIODS = 10  # changes of the penalties in a stage, at least
_TIME_SHARE = 0.8  # of the time left, that the stages to come may take
_SWAPS = 2  # trades that are tried for the second half of a move, where there are any
_LARGEST_PENALTY = 1e12  # times the first. It keeps sums finite where a limit cannot be met


class CoolingSchedule(NamedTuple):
    """How a run weighs cost against the limits."""

    temperatures: tuple[float, float]  # the first and the last, as shares of the costs in `_scales`
    falls: tuple[float, float]  # of a penalty, beside its rise, at first and at last: about the odds of a broken limit
    period: float  # moves between changes of the penalties, for each open arc
    jump: float  # units that any miss of a hard limit counts extra, so that a tiny one is not next to free
    width: float  # units below a hard upper limit at which its penalty sets in


# From the one that finds the least cost to the one that meets the tightest limits, as measured on fleets.
SCHEDULES = (
    CoolingSchedule((0.2, 0.03), (1.0, 0.01), period=1.0, jump=0.05, width=0.0),
    CoolingSchedule((0.1, 0.02), (0.5, 0.02), period=0.1, jump=0.3, width=0.3),
    CoolingSchedule((0.03, 0.01), (0.3, 0.03), period=0.1, jump=1.0, width=0.4),
)


class SeparableModel(NamedTuple):
    """What stands in for the convex terms: `slopes · totals + curvatures · (totals - centre)²`."""

    slopes: Array
    curvatures: Array
    centre: Array


def anneal(
    pool: Pool,
    rows: RowLimits,
    model: SeparableModel,
    paths: Array,
    is_open: Array,
    schedule: CoolingSchedule,
    moves: int,
    trades: bool,
    rng: np.random.Generator,
    seconds_left: Callable[[], float],
) -> tuple[Array, Array]:
    """The best paths that met the limits, or else the last; and per arc, the last stage that ended on it, or 0.

    A node's open arcs must be its first. With `trades`, two rows of a table may also trade their choices.
    """
    others = np.flatnonzero(is_open & (pool.ranks >= 0))
    if not len(others):
        return paths, np.zeros(len(pool.heads), dtype=int)
    hot, cold = np.multiply(schedule.temperatures, _scales(pool, rows, others))
    entries = pool.entries
    is_soft = rows.prices < np.inf
    graph = OpenArcs(
        pool.starts,
        np.bincount(pool.tails[is_open], minlength=len(pool.groups)),
        pool.heads,
        pool.choices.astype(np.int64),
        pool.costs + entries @ model.slopes,
        entries.indptr.astype(np.int64),
        entries.indices.astype(np.int64),
        entries.data,
        pool.origins.astype(np.int64),
        pool.weights,
    )
    first_penalties = np.minimum(np.abs(rows.multipliers) + hot / rows.units, rows.prices)
    limits = PenalisedLimits(
        rows.lower,
        rows.upper,
        rows.prices,
        np.where(is_soft, 0.0, schedule.jump * rows.units),
        np.where(is_soft | (rows.lower > -np.inf), 0.0, schedule.width * rows.units),
        np.minimum(np.abs(rows.multipliers) + cold / rows.units, rows.prices),
        np.minimum(_LARGEST_PENALTY * first_penalties, rows.prices),
        model.curvatures,
        model.centre,
    )
    state = AnnealingState(paths.copy(), pool.totals(paths), first_penalties, paths.copy(), np.array([0.0, np.inf]))
    draws = _draws(pool, others)
    stages = max(_STAGES, moves // _MOVES_A_STAGE)
    period = max(int(schedule.period * len(others)), len(rows.lower))
    visits = np.zeros(len(pool.heads), dtype=int)
    is_any_best = not (graph.costs.any() or is_soft.any() or model.curvatures.any())
    swaps = _SWAPS if trades and pool.steps == 1 else 0
    count = moves // stages
    left = seconds_left()
    for stage, fall in enumerate(1 - RISE * np.geomspace(*schedule.falls, stages)):
        temperature = hot * (cold / hot) ** (stage / (stages - 1))
        run_stage(graph, draws, limits, state, count, temperature, min(period, count // _PERIODS), fall, swaps, rng)
        visits[state.paths] = stage + 1
        before = left
        left = seconds_left()
        if left <= 0:
            break
        if state.values[1] < np.inf and is_any_best:
            break
        if left < before:  # a run that is cut off while hot has nothing to show, so it cools faster instead
            affordable = count / (before - left) * _TIME_SHARE * left / (stages - stage)
            count = int(min(moves // stages, max(affordable, _FEWEST_MOVES)))
    return state.best if state.values[1] < np.inf else state.paths, visits


def _scales(pool: Pool, rows: RowLimits, arcs: Array) -> tuple[float, float]:
    """What one agent's part in a binding limit is worth on average; and usually, or an arc's usual loss if less."""
    worths = np.abs(rows.multipliers) * rows.units
    losses = np.nan_to_num(pool.losses[arcs], posinf=0.0)
    scales = [each[each > 1e-9 * each.max()] for each in (worths, losses) if each.any()] or [np.ones(1)]
    return float(scales[0].mean()), min(float(np.median(each)) for each in scales)


def _draws(pool: Pool, arcs: Array) -> MoveOrigins:
    members = np.flatnonzero(pool.weights > 0)
    members = members[np.argsort(pool.groups[pool.origins[members]], kind="stable")]
    groups = pool.groups[pool.origins[members]]
    wanted = pool.groups[pool.tails[arcs]]
    by_row = sparse.csc_array(abs(pool.entries[arcs]) + abs(pool.entries[pool.starts[pool.tails[arcs]]]))
    return MoveOrigins(
        pool.layers[pool.tails[arcs]],
        np.searchsorted(groups, wanted),
        np.searchsorted(groups, wanted, side="right"),
        members,
        by_row.indptr.astype(np.int64),
        by_row.indices.astype(np.int64),
    )
