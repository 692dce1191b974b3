"""One start a vehicle as an integer programme, for what local moves cannot decide. HiGHS solves it."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from mcot_cvx.backends.highs import LinearProgram
from mcot_cvx.ev.ahead.relaxed import Job
from mcot_cvx.ev.checks import Array
from mcot_cvx.ev.slots import Fleet

Goal = Literal["delay", "cap", "ramp"]

_GAPS = {"delay": 0.01, "cap": 1e-4, "ramp": 1e-4}
_SECONDS = 10.0
# Past this many starts to choose from, HiGHS found nothing in that time that local moves had missed.
_MOST_STARTS = 5000


@dataclass(frozen=True)
class Outcome:
    starts: Array | None  # the best schedule found
    bound: float  # no schedule does better on the goal; infinite if there is none at all


def search(job: Job, goal: Goal, known: Array | None = None) -> Outcome:
    """Minimise the squared delay, the peak or the steepest step, within the limits that are not the goal.

    `known` is a schedule to improve on. A day that is too large is not searched.
    """
    kinds, counts, kind_of = job.fleet.merged(np.ones(len(job.fleet)))
    sizes = kinds.latest - kinds.arrival + 1
    if sizes.sum() > _MOST_STARTS:
        return Outcome(known, 0.0)
    first, row = np.cumsum(sizes) - sizes, np.repeat(np.arange(len(kinds)), sizes)
    start = np.arange(len(row)) + (kinds.arrival - first)[row]
    cells, slots, unit = len(row), len(job.base), job.unit
    matrix, lower, upper = _rows(job, goal, unit or 1.0, row, start, kinds, counts)

    # The columns: how many of each kind take each start; each slot's load; the limit that is the goal.
    costs = np.zeros(cells + slots + 1)
    if goal == "delay":
        costs[:cells] = (start - kinds.arrival[row]) ** 2
    else:
        costs[-1] = 1.0
    cap = np.inf if goal == "cap" else _down(job.site.cap, unit)
    highest = np.concatenate([counts[row], np.full(slots, cap), [np.inf]])
    is_whole = np.concatenate([np.ones(cells), np.zeros(slots), [unit is not None]])

    settings = {"mip_rel_gap": _GAPS[goal], "mip_feasibility_tolerance": 1e-8}
    program = LinearProgram(costs, matrix, lower, upper, 0.0, highest, is_whole, **settings)
    if known is not None:
        program.start_from(np.bincount(first[kind_of] + known - job.fleet.arrival, minlength=cells))
    result, starts = program.solve(_SECONDS), known
    if result.status == "infeasible":
        return Outcome(None, np.inf)
    if result.x is not None:
        starts = np.empty(len(job.fleet), int)
        starts[np.argsort(kind_of, kind="stable")] = np.repeat(start, np.rint(result.x[:cells]).astype(int))
    return Outcome(starts, max(result.lower_bound, 0.0) * (1.0 if goal == "delay" else unit or 1.0))


def _rows(
    job: Job, goal: Goal, unit: float, row: Array, start: Array, kinds: Fleet, counts: Array
) -> tuple[sparse.csr_array, Array, Array]:
    """The constraints' matrix and bounds. A start enters only the two changes of load that it makes."""
    cells, slots = np.arange(len(row)), len(job.base)
    power, shape = kinds.power[row], (slots, len(row))
    switches = sparse.coo_array((power, (start, cells)), shape)
    switches -= sparse.coo_array((power, (start + kinds.need[row], cells)), shape)
    load = sparse.eye_array(slots, format="csr")
    change, limit = load - sparse.eye_array(slots, k=-1), sparse.csr_array(np.full((slots, 1), -unit))
    base_change = np.diff(job.base, prepend=0)
    blocks: list[tuple[list[sparse.sparray | None], ArrayLike, ArrayLike]] = [
        (
            [sparse.coo_array((np.ones(len(row)), (row, cells))), None, sparse.csr_array((len(counts), 1))],
            counts,
            counts,
        ),
        ([-switches, change, None], base_change, base_change),
    ]
    if goal == "cap":
        blocks.append(([None, load, limit], -np.inf, 0.0))
    if goal == "ramp":
        blocks += [([None, sign * change[1:], limit[1:]], -np.inf, 0.0) for sign in (1, -1)]
    elif job.site.step is not None:
        step = _down(job.site.step, job.unit)
        blocks.append(([None, change[1:], None], -step, step))
    heights = [next(part for part in parts if part is not None).shape[0] for parts, _, _ in blocks]
    parts, *sides = zip(*blocks, strict=True)
    lower, upper = (np.concatenate(list(map(np.broadcast_to, side, heights))) for side in sides)
    return sparse.block_array(parts, format="csr"), lower, upper


def _down(limit: float, unit: float | None) -> float:
    return limit if unit is None else float(np.floor(limit / unit + 1e-9) * unit)
