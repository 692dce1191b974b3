"""The default method at epsilon 0: a vertex of the linear programme and its multipliers, or a proof that it has none.

A transportation problem is first tried as a flow. Otherwise, or if that fails, column generation runs on the declared
problem. If its box keeps widening, phase one minimises the largest miss of the hard rows, which gives either a Farkas
proof or a plan to go on from. With convex terms the optimum is an interior point, so a last
linear programme finds a vertex with the same moments.
"""

from dataclasses import replace

import numpy as np

from mcot_cvx.dual.solve import fitted_to_sets, solve_dual
from mcot_cvx.linear.exact.generation import STALLED, Iterations, PricedPlan, Start, generate
from mcot_cvx.linear.exact.master import Master
from mcot_cvx.linear.exact.pricing import Cores, VertexKernel
from mcot_cvx.linear.exact.start import (
    EntropicSolver,
    estimated_multipliers,
    has_few_cells,
    start_from_dual,
    start_on_all_cells,
)
from mcot_cvx.linear.exact.transportation.solve import solve_transportation
from mcot_cvx.lowering.answer import Answer, Infeasible, changeable_penalty, relative_gap
from mcot_cvx.lowering.chunk import Chunk
from mcot_cvx.lowering.network import key_of
from mcot_cvx.lowering.program import Limits
from mcot_cvx.lowering.rows import ScaledRows
from mcot_cvx.model.data import Array
from mcot_cvx.options import Options
from mcot_cvx.spaces.kinds import network_of

_PATIENCE = 2  # widenings of the box before phase one asks whether the rows can be met at all
_FORGIVEN = 0.9  # of the tolerance: rows that can be met only this nearly are moved, not refused
_PHASE_ONE_RADIUS = 1e3  # times the largest feature: its multipliers sum to about 1, so this box does not bind


def solve_exact(limits: Limits, options: Options, start: Array | None = None) -> Answer:
    """The linear programme's optimum, as a vertex. Raises `Infeasible` on a proof.

    `start` holds multipliers to begin from, in the user's units.
    """
    limits = fitted_to_sets(limits, options)
    program = limits.program
    iterations = Iterations(options)

    def solve_entropic(epsilon: float, options: Options) -> tuple[Answer, Array]:
        answer = solve_dual(limits, epsilon, options, start)
        return answer, ScaledRows.of(limits).from_user_units(answer.multipliers)

    answer = solve_transportation(
        limits, iterations, start, lambda: estimated_multipliers(program, solve_entropic, iterations)
    )
    if answer is None:
        answer = _by_generation(limits, solve_entropic, iterations)
    details = {
        "dual_steps": iterations.dual_steps,
        "rounds": iterations.count - iterations.dual_steps,
        **answer.details,
    }
    return replace(answer, iterations=iterations.count, details=details)


def _by_generation(limits: Limits, solve_entropic: EntropicSolver, iterations: Iterations) -> Answer:
    program = limits.program
    rows = ScaledRows.of(limits)
    master = Master.of(rows, iterations.options)
    if not len(master):
        first = Start({}, np.zeros(0), 0.0, 0.0, 0.0)
    elif has_few_cells(program.summary.cells):
        first = start_on_all_cells(master, program.costs.usual)
    else:
        first = start_from_dual(master, solve_entropic, program.costs.usual, iterations)
    answer = _optimum(rows, master, first, iterations)
    # Where the value is tiny beside the usual cost, the multipliers can drift, or their box be so wide, that their
    # differences are lost to rounding. A second start, from zero and in a box to suit the value, keeps them small.
    narrowing = program.least_value / program.small_cost
    if answer.failure and (first.multipliers.any() or narrowing < 1) and not iterations.limit_reached():
        cold = replace(start_on_all_cells(master, narrowing * program.costs.usual), quota=first.quota)
        again = _optimum(rows, master, cold, iterations)
        answer = min(answer, again, key=lambda each: max(each.gap, each.violation))
    return answer


def _optimum(rows: ScaledRows, master: Master, first: Start, iterations: Iterations) -> Answer:
    plan = generate(master, first, iterations, _PATIENCE)
    if plan.is_blocked:
        plan = _after_phase_one(rows, plan, first, iterations)
    if master.convex is not None and not plan.failure:
        plan = _vertex(plan, iterations)
    answer = _answer(rows, plan)
    if max(answer.gap, answer.violation) <= iterations.options.tol:
        return answer
    return replace(answer, failure=plan.failure or STALLED)


def _after_phase_one(rows: ScaledRows, blocked: PricedPlan, first: Start, iterations: Iterations) -> PricedPlan:
    """Prove the rows infeasible, or go on with them moved by what little they must be missed by."""
    master = blocked.master
    allowance = master.rounding + _FORGIVEN * iterations.options.tol * blocked.sizes
    unit = float(allowance.min())
    relaxed, sides = master.phase_one(allowance / unit)
    radius = _PHASE_ONE_RADIUS * relaxed.feature_sizes.max()
    start = replace(blocked.start, multipliers=np.zeros(len(relaxed)), radius=radius, margin=0.0)
    found = generate(relaxed, start, iterations)
    if found.failure:
        return replace(blocked, failure=found.failure)
    if found.position.slacks[0] > unit:
        raise Infeasible(rows.in_user_units(found.position.multipliers @ sides))
    excess = master.excess(found.means, blocked.position.slacks, found.position.point)
    if (master.misses(excess) > master.accuracy * blocked.sizes).any():
        return generate(master.moved_to_meet(excess), replace(first, cores=found.start.cores), iterations)
    return generate(master, replace(blocked.start, cores=found.start.cores), iterations)


def _vertex(interior: PricedPlan, iterations: Iterations) -> PricedPlan:
    """The cheapest vertex with the same argument of the convex terms as this optimum."""
    master = interior.master
    bounds = master.bounds + master.tie @ interior.position.point
    linear = replace(master, bounds=bounds, convex=None, tie=master.tie[:, :0]).moved_to_meet(interior.excess)
    vertex = generate(linear, interior.start, iterations, _PATIENCE)
    if vertex.failure:
        return interior
    # Its own multipliers need not suit the convex terms. The plan's reduced cost at those that do is a difference.
    multipliers = interior.position.multipliers
    change = vertex.cost - interior.cost + multipliers @ (master.matrix @ (vertex.means - interior.means))
    position = replace(interior.position, point=(master.matrix @ vertex.means) @ master.tie)
    return replace(
        vertex,
        master=master,
        position=position,
        pricing=interior.pricing,
        reduced_cost=abs(interior.reduced_cost + change),
        excess=master.excess(vertex.means, position.slacks, position.point),
    )


def _answer(rows: ScaledRows, plan: PricedPlan) -> Answer:
    limits = rows.limits
    program = limits.program
    master = plan.master
    cores = plan.start.cores
    penalty = limits.soft_penalty(plan.means)
    gap = plan.gap
    violation = limits.violation(plan.means, lambda: program.population.sum(_magnitudes, cores))
    if master.convex is not None:  # the Fenchel-Young gap, h(v) + h*(y) - y · v, joins that of the linear part
        point = (master.matrix @ plan.means) @ master.tie
        slopes = plan.position.multipliers @ master.tie
        value = master.convex.value(point)
        gap += abs(value + master.convex.conjugate(slopes, point) - slopes @ point)
        penalty += value
        violation = max(violation, master.convex.distance(point))
    multipliers = rows.in_user_units(plan.position.multipliers)
    changeable = changeable_penalty(limits, multipliers, penalty)
    primal = plan.cost + changeable
    kernel = VertexKernel(cores, plan.pricing)
    return Answer(
        epsilon=0.0,
        multipliers=multipliers,
        means=plan.means,
        transport_cost=program.summary.least_cost + plan.cost,
        kl=kernel.divergence(program.population),
        penalty=penalty,
        gap=min(relative_gap(program, primal, primal - gap, 0.0, changeable), np.finfo(float).max),
        violation=violation,
        kernel=kernel,
        iterations=0,
        details={"core_cells": sum(len(core.arcs) for core in cores.values())},
    )


def _magnitudes(chunk: Chunk, cores: Cores) -> Array:
    network = network_of(chunk)
    return network.magnitudes(network.flow(cores[key_of(chunk)].full_policy(network.fans.size)))
