"""Following the dual down to an epsilon at which few arcs are still in the running, and drawing a core there."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mcot_cvx.linear.exact.draw import drawn_core
from mcot_cvx.linear.exact.generation import Rounds, Start, pricing_at
from mcot_cvx.linear.exact.master import Master
from mcot_cvx.lowering.answer import Answer
from mcot_cvx.model.data import Array
from mcot_cvx.options import Options

# Solves at a positive epsilon, from given multipliers in the master's units, and returns those that it found.
Smoothed = Callable[[float, Options, Array | None], tuple[Answer, Array]]

WHOLE_BELOW = 2000  # cells: on so few, HiGHS takes the whole programme in less time than the dual takes to start
_RADIUS = 30.0  # epsilons: an arc of the core is seldom further than this from the best one
_MOST_DUAL_STEPS = 300  # at one epsilon. Column generation makes up for whatever the dual leaves undone
_SHRINK = (0.03, 0.3)  # of epsilon, at least and at most
_RUNNING_SHARE = 0.5  # of the core. With more arcs in the running, another epsilon costs less than the rounds would
_FIRST_EPSILON = 0.1  # of that at which evenly spread costs would fill the core; they crowd at the least
_MOST_EPSILONS = 8


def whole(master: Master, unit: float) -> Start:
    """Every arc in the core, and no multipliers. `unit` is a cost that they may well reach."""
    return Start({}, np.zeros(len(master)), _RADIUS * unit, 1.0, np.inf)


def follow_dual(master: Master, smoothed: Smoothed, unit: float, rounds: Rounds) -> Start:
    """A core at an epsilon that leaves HiGHS a modest task. `unit` is the usual difference in cost between cells."""
    program, cells, multipliers, before = master.program, master.program.summary.cells, None, None
    epsilon = unit * min(_FIRST_EPSILON * _core_size(master, len(master) // 2) / cells, 1 / _RADIUS)
    for _ in range(_MOST_EPSILONS):
        # The dual must miss the rows by much less than the core can mend.
        tol = float(np.clip(0.2 * _core_size(master, len(master) // 2) / cells, 1e-6, 1e-2))
        left = _MOST_DUAL_STEPS if rounds.options.max_iter is None else rounds.options.max_iter - rounds.count
        options = replace(rounds.options, tol=tol, max_iter=min(left, _MOST_DUAL_STEPS), report=rounds.report)
        answer, multipliers = smoothed(epsilon, options, multipliers)
        rounds.count += answer.iterations
        if rounds.options.seconds_left() <= 0 and program.declaration.choice.axes:  # a pass over steps is slow
            return Start({}, multipliers, _RADIUS * epsilon, 0.0, 0.0)
        size = _core_size(master, int(np.count_nonzero(multipliers)))
        pricing, epsilon = pricing_at(master, multipliers, size / cells), max(epsilon, answer.epsilon)
        drawn = program.population.map(drawn_core, pricing, epsilon, program.summary.magnitudes[1])
        keys, cores, counts = zip(*drawn, strict=True)
        start = Start(dict(zip(keys, cores, strict=True)), multipliers, _RADIUS * epsilon, size / cells, epsilon)
        running = count = sum(counts)
        if before is not None:  # the number of arcs that do not tie falls in proportion to epsilon
            running = (before[0] - count) * epsilon / (before[1] - epsilon) if before[1] > epsilon else 0
        if running <= _RUNNING_SHARE * size or answer.failure or rounds.limit_reached():
            break
        before, epsilon = (count, epsilon), epsilon * float(np.clip(0.5 * _RUNNING_SHARE * size / running, *_SHRINK))
    return start


def _core_size(master: Master, active: int) -> float:
    """A vertex splits a node for each active row, and a draw misses the rows by the root of the number of nodes."""
    return 200 + 6 * active + 1.5 * float(np.sqrt(master.program.summary.cells))
