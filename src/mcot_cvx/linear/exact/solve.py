"""The default method at epsilon 0."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from mcot_cvx.dual.solve import fitted_to_sets, solve_dual
from mcot_cvx.linear.exact.core import Cores, Pricing, final_policy
from mcot_cvx.linear.exact.generation import Iterate, Rounds, Start, generate
from mcot_cvx.linear.exact.master import Master
from mcot_cvx.linear.exact.start import WHOLE_BELOW, follow_dual, whole
from mcot_cvx.lowering.answer import Answer, Infeasible, changeable_penalty, relative_gap
from mcot_cvx.lowering.chunk import Chunk
from mcot_cvx.lowering.network import key_of
from mcot_cvx.lowering.program import Limits
from mcot_cvx.model.data import Array
from mcot_cvx.options import Options
from mcot_cvx.spaces.kinds import network_of

_PATIENCE = 2  # widenings of the box before phase one asks whether the rows can be met at all
_FORGIVEN = 0.9  # of the tolerance: rows that can be met only this nearly are moved, not refused


def solve_exact(limits: Limits, options: Options, start: Array | None = None) -> Answer:
    """The linear programme's optimum, as a vertex. Raises `Infeasible` on a proof.

    `start` holds multipliers to begin from, in the user's units.
    """
    limits = fitted_to_sets(limits, options)
    program, master, rounds = limits.program, Master.of(limits, options), Rounds(options)
    to_user = sparse.diags_array(1 / limits.scale, format="csc")[:, limits.is_live]

    def smoothed(epsilon: float, options: Options, multipliers: Array | None) -> tuple[Answer, Array]:
        answer = solve_dual(limits, epsilon, options, start if multipliers is None else to_user @ multipliers)
        return answer, (answer.multipliers * limits.scale)[limits.is_live]

    if not len(master):
        first = Start({}, np.zeros(0), 0.0, 0.0, 0.0)
    elif program.summary.cells < WHOLE_BELOW:
        first = whole(master, program.costs.usual)
    else:
        first = follow_dual(master, smoothed, program.costs.usual, rounds)
    dual_steps, answer = rounds.count, _optimum(limits, master, first, rounds, to_user)
    # Among bans the multipliers can drift, or their box be so wide, that their differences are lost.
    narrowing = program.least_value / program.small_cost
    if answer.failure and (first.multipliers.any() or narrowing < 1) and not rounds.limit_reached():
        cold = replace(whole(master, narrowing * program.costs.usual), quota=first.quota)
        again = _optimum(limits, master, cold, rounds, to_user)
        answer = min(answer, again, key=lambda each: max(each.gap, each.violation))
    details = {"dual_steps": dual_steps, "rounds": rounds.count - dual_steps, **answer.details}
    return replace(answer, iterations=rounds.count, details=details)


def _optimum(limits: Limits, master: Master, first: Start, rounds: Rounds, to_user: sparse.csc_array) -> Answer:
    iterate = generate(master, first, rounds, _PATIENCE)
    if iterate.is_blocked:
        iterate = _unblocked(iterate, first, rounds, to_user)
    if master.convex is not None and not iterate.failure:
        iterate = _vertex(iterate, rounds)
    answer = _answer(limits, iterate, to_user)
    if max(answer.gap, answer.violation) <= rounds.options.tol:
        return answer
    return replace(answer, failure=iterate.failure or "rounding errors stopped its progress")


def _unblocked(blocked: Iterate, first: Start, rounds: Rounds, to_user: sparse.csc_array) -> Iterate:
    """Go on after phase one, with the rows moved by what little they must be missed by."""
    master, sizes = blocked.master, blocked.sizes
    allowance = master.rounding + _FORGIVEN * rounds.options.tol * sizes
    unit = float(allowance.min())
    relaxed, sides = master.phase_one(allowance / unit)
    start = replace(blocked.start, multipliers=np.zeros(len(relaxed)), radius=1e3 * relaxed.heights.max(), margin=0.0)
    found = generate(relaxed, start, rounds)
    if found.failure:
        return replace(blocked, failure=found.failure)
    if found.position.slacks[0] > unit:
        raise Infeasible(to_user @ (found.position.multipliers @ sides))
    excess = master.excess(found.means, blocked.position.slacks, found.position.point)
    if not (master.misses(excess) > found.accuracy * sizes).any():
        return generate(master, replace(blocked.start, cores=found.start.cores), rounds)
    moved = replace(master, bounds=master.bounds + np.sign(excess) * master.misses(excess))
    return generate(moved, replace(first, cores=found.start.cores), rounds)


def _vertex(interior: Iterate, rounds: Rounds) -> Iterate:
    """The cheapest vertex with the same argument of the convex terms as this optimum."""
    master = interior.master
    bounds = master.bounds + master.tie @ interior.position.point
    bounds += np.sign(interior.excess) * master.misses(interior.excess)
    linear = replace(master, bounds=bounds, convex=None, tie=master.tie[:, :0])
    vertex = generate(linear, interior.start, rounds, _PATIENCE)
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


def _answer(limits: Limits, iterate: Iterate, to_user: sparse.csc_array) -> Answer:
    program, master, means, multipliers = limits.program, iterate.master, iterate.means, iterate.position.multipliers
    kernel = VertexKernel(iterate.start.cores, iterate.pricing)
    penalty, gap = limits.soft_penalty(means), iterate.reduced_cost + iterate.rounding + float(iterate.slackness.sum())
    violation = limits.violation(means, lambda: program.population.sum(_magnitudes, kernel))
    if (convex := master.convex) is not None:
        point, own = (master.matrix @ means) @ master.tie, multipliers @ master.tie
        value = convex.value(point)
        gap += abs(value + convex.conjugate(own, point) - own @ point)
        penalty, violation = penalty + value, max(violation, convex.distance(point))
    changeable = changeable_penalty(limits, to_user @ multipliers, penalty)
    primal = iterate.cost + changeable
    return Answer(
        epsilon=0.0,
        multipliers=to_user @ multipliers,
        means=means,
        transport_cost=program.summary.least_cost + iterate.cost,
        kl=max(program.population.sum(_divergence, iterate.start.cores), 0.0),
        penalty=penalty,
        gap=min(relative_gap(program, primal, primal - gap, 0.0, changeable), np.finfo(float).max),
        violation=violation,
        kernel=kernel,
        iterations=0,
        details={"core_cells": sum(len(core.arcs) for core in kernel.cores.values())},
    )


@dataclass(frozen=True, eq=False)
class VertexKernel:
    """An `Answer.kernel` that stores one arc a node, and the few that share a node."""

    cores: Cores
    pricing: Pricing

    def __call__(self, chunk: Chunk) -> Array:
        network = network_of(chunk)
        return network.kernel(final_policy(network, self.cores[key_of(chunk)], self.pricing))


def _magnitudes(chunk: Chunk, kernel: VertexKernel) -> Array:
    network = network_of(chunk)
    return network.magnitudes(network.flow(kernel.cores[key_of(chunk)].full_policy(network.fans.size)))


def _divergence(chunk: Chunk, cores: Cores) -> float:
    network = network_of(chunk)
    policy = cores[key_of(chunk)].full_policy(network.fans.size)
    flow = network.flow(policy)
    used = np.flatnonzero(flow)
    return float(flow[used] @ (np.log(policy[used]) - network.log_reference()[used]))
