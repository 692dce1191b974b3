"""The compiled loop of annealing, and the arrays that it works on.

A move gives one row another path. Where that breaks a limit, a second row that has a part in the limit moves with
it, since an exchange often gains where neither half would. With `swaps`, that second row is first looked for
among those that can trade choices with the first, which leaves every count as it was.
"""

from typing import NamedTuple

import numpy as np

from mcot_cvx.model.data import Array
from mcot_cvx.runtime import exact_kernel

RISE = 0.05  # of a penalty, in each period that ends with its limit broken
_PARTNERS = 4  # rows that are tried as the second half of a move
_LOOKS = 64  # rows that are looked at for one that has the wanted choice


class OpenArcs(NamedTuple):
    starts: Array
    counts: Array  # per node, how many of its first arcs are open
    heads: Array
    choices: Array
    costs: Array
    pointers: Array  # with `columns` and `entries`, arcs × constraint rows
    columns: Array
    entries: Array
    origins: Array
    weights: Array


class MoveOrigins(NamedTuple):
    """Where moves begin: at the step of an open arc, with one of the `members` from `firsts` to `ends`."""

    steps: Array
    firsts: Array
    ends: Array
    members: Array
    pointers: Array  # with `touching`, the open arcs that have a part in each constraint row
    touching: Array


class PenalisedLimits(NamedTuple):
    lower: Array
    upper: Array
    prices: Array
    jumps: Array
    widths: Array  # within so much of an upper limit, its penalty already sets in
    least_penalties: Array
    most_penalties: Array
    curvatures: Array
    centre: Array


class AnnealingState(NamedTuple):
    paths: Array
    totals: Array
    penalties: Array
    best: Array  # the paths of the best state that met the limits
    values: Array  # of the present state and of that one, counted from the first


@exact_kernel
def run_stage(
    graph: OpenArcs,
    draws: MoveOrigins,
    limits: PenalisedLimits,
    state: AnnealingState,
    moves: int,
    temperature: float,
    period: int,
    fall: float,
    swaps: int,
    rng: np.random.Generator,
) -> None:
    """Metropolis's rule at one temperature. The helpers are closures, which Numba inlines.

    `swaps` is how many trades are tried for the second half of a move. It must be 0 unless a path is one arc.
    """
    starts, counts, heads, choices, costs, pointers, columns, entries, origins, weights = graph
    steps, firsts, ends, members, row_pointers, touching = draws
    lower, upper, prices, jumps, widths, least_penalties, most_penalties, curvatures, centre = limits
    paths, totals, penalties, best, values = state
    size = len(totals)
    horizon = paths.shape[1]
    # For each of a move's two halves: its row, its span of steps, its arcs, and the constraint rows that it changes.
    spans = np.zeros((2, 3), np.int64)
    detours = np.zeros((2, horizon), np.int64)
    changes = np.zeros((2, size))
    is_changed = np.zeros((2, size), np.bool_)
    changed = np.zeros((2, size), np.int64)
    lengths = np.zeros(2, np.int64)
    # The rows that may differ from `best` are the first `pending` of `moved`.
    moved = members.copy()
    has_moved = np.ones(len(paths), np.bool_)
    pending = len(members)

    def below(count: int) -> int:
        return int(rng.random() * count)

    def miss(row: int, total: float) -> float:
        return max(total - upper[row], lower[row] - total, 0.0)

    def energy(row: int, total: float) -> float:
        beyond = miss(row, total)
        near = min(max(total - upper[row] + widths[row], 0.0), widths[row])
        beyond += jumps[row] * (beyond > 0) + (near * near / (2 * widths[row]) if near > 0 else 0.0)
        return penalties[row] * beyond + curvatures[row] * (total - centre[row]) ** 2

    def clear(half: int) -> None:
        for place in range(lengths[half]):
            changes[half, changed[half, place]] = 0.0
            is_changed[half, changed[half, place]] = False
        lengths[half] = 0

    def add(half: int, arc: int, weight: float) -> float:
        for entry in range(pointers[arc], pointers[arc + 1]):
            row = columns[entry]
            if not is_changed[half, row]:
                is_changed[half, row] = True
                changed[half, lengths[half]] = row
                lengths[half] += 1
            changes[half, row] += weight * entries[entry]
        return weight * costs[arc]

    def propose(half: int, draw: int) -> float:
        """Leave a path at one step, and rejoin it at random. Returns the change in cost, or infinity for no move."""
        agent = members[firsts[draw] + below(ends[draw] - firsts[draw])]
        step = steps[draw]
        node = origins[agent] if step == 0 else heads[paths[agent, step - 1]]
        cost = 0.0
        is_among = paths[agent, step] - starts[node] < counts[node]
        if (half == 1 and agent == spans[0, 0]) or counts[node] == is_among:
            return np.inf
        arc = starts[node] + below(counts[node] - is_among)
        arc += arc >= paths[agent, step]
        spans[half, 0] = agent
        spans[half, 1] = step
        while True:
            cost += add(half, arc, weights[agent]) + add(half, paths[agent, step], -weights[agent])
            detours[half, step] = arc
            node = heads[arc]
            step += 1
            if node == heads[paths[agent, step - 1]]:
                spans[half, 2] = step
                return cost
            arc = starts[node] + below(counts[node]) * below(2)

    def trade() -> float:
        """As `propose`, for a second row that has the first one's new choice and takes its old one."""
        given = choices[detours[0, 0]]
        wanted = choices[paths[spans[0, 0], 0]]
        agent = members[0]
        for _ in range(_LOOKS):
            agent = members[below(len(members))]
            if choices[paths[agent, 0]] == given:
                break
        if choices[paths[agent, 0]] == given:
            for arc in range(starts[origins[agent]], starts[origins[agent]] + counts[origins[agent]]):
                if choices[arc] == wanted:
                    spans[1, 0] = agent
                    spans[1, 1] = 0
                    spans[1, 2] = 1
                    detours[1, 0] = arc
                    return add(1, arc, weights[agent]) + add(1, paths[agent, 0], -weights[agent])
        return np.inf

    broken = 0
    for row in range(size):
        broken += prices[row] == np.inf and miss(row, totals[row]) > 0
    wait = period
    for _ in range(moves):
        if broken == 0 and values[0] < values[1]:
            for place in range(pending):
                agent = moved[place]
                for step in range(horizon):
                    best[agent, step] = paths[agent, step]
                has_moved[agent] = False
            values[1] = values[0]
            pending = 0
        wait -= 1
        if wait <= 0:
            wait = period
            for row in range(size):
                penalty = penalties[row] * (1 + RISE if miss(row, totals[row]) > 0 else fall)
                penalties[row] = min(max(penalty, least_penalties[row]), most_penalties[row])

        clear(0)
        cost = propose(0, below(len(steps)))
        allowed = temperature * rng.standard_exponential()
        halves = 1
        if cost == np.inf:
            continue
        change = cost
        worst = np.int64(0)
        most = 0.0
        for place in range(lengths[0]):
            row = changed[0, place]
            added = energy(row, totals[row] + changes[0, row]) - energy(row, totals[row])
            change += added
            if added > 0:  # one of the rows that suffer, at odds by how much
                most += added
                if rng.random() * most < added:
                    worst = row
        if change > allowed:
            count = row_pointers[worst + 1] - row_pointers[worst]
            if most == 0 or count == 0:
                continue
            for partner in range(swaps + _PARTNERS):
                clear(1)
                second = trade() if partner < swaps else propose(1, touching[row_pointers[worst] + below(count)])
                if second == np.inf or changes[1, worst] * changes[0, worst] >= 0:
                    continue
                both = change + second
                for place in range(lengths[1]):
                    row = changed[1, place]
                    total = totals[row] + changes[0, row]
                    both += energy(row, total + changes[1, row]) - energy(row, total)
                if both <= allowed:
                    cost += second
                    halves = 2
                    break
            if halves == 1:
                continue

        values[0] += cost
        for half in range(halves):
            agent = spans[half, 0]
            for step in range(spans[half, 1], spans[half, 2]):
                paths[agent, step] = detours[half, step]
            if not has_moved[agent]:
                has_moved[agent] = True
                moved[pending] = agent
                pending += 1
            for place in range(lengths[half]):
                row = changed[half, place]
                before = totals[row]
                after = totals[row] + changes[half, row]
                totals[row] = after
                values[0] += curvatures[row] * (after - before) * (after + before - 2 * centre[row])
                if prices[row] < np.inf:
                    values[0] += prices[row] * (miss(row, after) - miss(row, before))
                else:
                    broken += int(miss(row, after) > 0) - int(miss(row, before) > 0)
