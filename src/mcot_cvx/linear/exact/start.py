"""The first columns of the restricted master, from the entropic problem at a small epsilon.

As epsilon falls, the Gibbs kernel `q exp(-reduced cost / epsilon)` gathers on the arcs of the linear programme's
optimum. So the dual is solved at an epsilon that leaves few rows undecided, and the core is drawn there.

Gumbel noise on the kernel's logits ranks a node's arcs as draws without replacement would. The first is the node's
default, and the runners-up that came closest make the core. Where arcs tie, the defaults thus keep the kernel's
proportions, and meet the constraints up to sampling error.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mcot_cvx.linear.exact.generation import Iterations, Start, pricing_at
from mcot_cvx.linear.exact.master import Master
from mcot_cvx.linear.exact.pricing import Core, PricingPass, group_supply, reduced_costs, share_of, smallest
from mcot_cvx.lowering.answer import Answer
from mcot_cvx.lowering.chunk import Chunk
from mcot_cvx.lowering.network import Network, key_of
from mcot_cvx.lowering.program import Program
from mcot_cvx.model.data import Array
from mcot_cvx.options import Options
from mcot_cvx.spaces.kinds import network_of

# Solves at a positive epsilon, and returns the multipliers in the master's units too.
EntropicSolver = Callable[[float, Options], tuple[Answer, Array]]

FEW_CELLS = 2000  # HiGHS takes so few whole in less time than the dual takes to start
_RADIUS = 30.0  # epsilons: an arc of the core is seldom further than this from the best one
_FLOW_CORE = 8.0  # times the core that HiGHS is given: a flow takes so many more cells in the same time
_TIED = 3.0  # epsilons: a difference in cost that leaves a cell a fair share of its row
_MISPRICING = 5.0  # epsilons: the usual error of the multipliers. A flow widens its box at little cost
_MOST_DUAL_STEPS = 300  # column generation makes up for whatever the dual leaves undone
_EPSILON_SHARE = 0.1  # of that at which evenly spread costs would fill the core; they crowd at the least

_NEVER = 25.0  # an arc whose log probability is below minus this is never drawn
_STEP_EPSILON = 1e-3  # of the largest term from a step on: the most that its epsilon may be


def has_few_cells(cells: int) -> bool:
    """Whether the restricted master had better have every column from the start."""
    return cells < FEW_CELLS


def start_on_all_cells(master: Master, unit: float) -> Start:
    """Every arc in the core, and no multipliers. `unit` is a cost that they may well reach."""
    return Start({}, np.zeros(len(master)), _RADIUS * unit, 1.0, np.inf)


def start_from_dual(master: Master, solve: EntropicSolver, unit: float, iterations: Iterations) -> Start:
    """A core at an epsilon that leaves HiGHS a modest task. `unit` is the usual difference in cost between cells."""
    program = master.program
    cells = program.summary.cells
    expected_share = _core_size(cells, len(master) // 2) / cells
    answer, multipliers, epsilon = _near_optimum(expected_share, solve, unit, iterations)
    # Multipliers no larger than epsilon met the rows among cells that tie at it. Their smaller differences then decide.
    is_tied = master.has_cost and (np.abs(multipliers) * master.feature_sizes).max() <= _TIED * epsilon
    if is_tied and _RADIUS * program.costs.cheap < unit and not iterations.limit_reached():
        answer, multipliers, epsilon = _near_optimum(expected_share, solve, program.costs.cheap, iterations)
    if iterations.options.seconds_left() <= 0 and program.declaration.choice.axes:  # a pass over steps is slow
        return Start({}, multipliers, _RADIUS * epsilon, 0.0, 0.0)

    epsilon = max(epsilon, answer.epsilon)
    share = _core_size(cells, int(np.count_nonzero(multipliers))) / cells
    cores = program.population.map(_draw_core, pricing_at(master, multipliers, share), epsilon)
    return Start(dict(cores), multipliers, _RADIUS * epsilon, share, epsilon)


def estimated_multipliers(program: Program, solve: EntropicSolver, iterations: Iterations) -> tuple[Array, float]:
    """Rougher multipliers for a flow, in the user's units, and how much they may misprice a cell by."""
    cells = program.summary.cells
    share = _FLOW_CORE * _core_size(cells, program.matrix.shape[0] // 2) / cells
    answer, _, epsilon = _near_optimum(share, solve, program.costs.usual, iterations)
    return answer.multipliers, _MISPRICING * max(epsilon, answer.epsilon)


def _near_optimum(
    expected_share: float, solve: EntropicSolver, unit: float, iterations: Iterations
) -> tuple[Answer, Array, float]:
    """What `solve` gives at an epsilon that leaves this share of the cells in doubt, and that epsilon."""
    epsilon = unit * min(_EPSILON_SHARE * expected_share, 1 / _RADIUS)
    tol = float(np.clip(0.2 * expected_share, 1e-6, 1e-2))  # the dual must miss by much less than the core can mend
    options = replace(iterations.options.after(iterations.count), tol=tol)
    if options.max_iter is None or options.max_iter > _MOST_DUAL_STEPS:
        options = replace(options, max_iter=_MOST_DUAL_STEPS)
    answer, multipliers = solve(epsilon, options)
    iterations.count += answer.iterations
    iterations.dual_steps += answer.iterations
    return answer, multipliers, epsilon


def _core_size(cells: int, active: int) -> float:
    """A vertex splits a node for each active row, and a draw misses the rows by the root of the number of nodes."""
    return 200 + 6 * active + 1.5 * float(np.sqrt(cells))


def _draw_core(chunk: Chunk, pricing: PricingPass, epsilon: float) -> tuple[int, Core]:
    """A chunk's key, and its core."""
    network = network_of(chunk)
    key = key_of(chunk)
    fans = network.fans
    _, reduced = reduced_costs(network, pricing.coefficients, pricing.has_cost)
    with np.errstate(over="ignore", invalid="ignore"):
        _, logs = network.normalised(network.log_reference() - reduced / _epsilons(network, pricing, epsilon))
    likely = np.flatnonzero(logs > -_NEVER)  # the arrays below are over these arcs
    logs = logs[likely]
    firsts = np.searchsorted(likely, fans.starts[:-1])
    node = np.repeat(np.arange(fans.rows), np.diff(firsts, append=len(likely)))

    rarity = np.zeros(fans.rows)  # minus the log probability of a visit: a node that is seldom visited comes last
    if len(network.layers) > 1:
        policy = np.zeros(fans.size)
        policy[likely] = np.exp(logs)
        visits = network.masses(policy) / np.maximum(group_supply(network), np.finfo(float).tiny)
        rarity = -np.log(np.maximum(visits, np.exp(-_NEVER)))

    draws = logs + np.random.default_rng(key).gumbel(size=len(likely))
    is_winner = draws == np.maximum.reduceat(draws, firsts)[node]
    winners = np.flatnonzero(is_winner)
    others = np.flatnonzero(~is_winner)
    default = likely[winners[np.searchsorted(winners, firsts)]]
    quota = share_of(pricing.quota, fans.size)
    chosen = others[smallest((rarity[node] - draws)[others], quota)]
    arcs = np.union1d(likely[chosen], default[node[chosen]])
    return key, Core(default, arcs, np.isin(arcs, default[node[chosen]]).astype(float))


def _epsilons(network: Network, pricing: PricingPass, epsilon: float) -> Array | float:
    """Per arc, the epsilon of its draw: less at the steps from which on all terms are small, as under a discount.

    Their arcs are all within epsilon of each other, and yet do not tie. Drawn at random, they would fill the core.
    """
    if len(network.layers) == 1:
        return epsilon
    starts = network.fans.starts[network.layer_starts]
    terms = np.maximum.reduceat(network.cost + np.abs(network.scores(pricing.coefficients)), starts[:-1])
    ahead = np.maximum.accumulate(terms[::-1])[::-1]
    return np.repeat(np.where(ahead > 0, np.minimum(_STEP_EPSILON * ahead, epsilon), epsilon), np.diff(starts))
