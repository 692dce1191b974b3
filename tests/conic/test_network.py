"""Each kind of choice's network, held against the dual's own recursions."""

import numpy as np
import pytest

import mcot_cvx as mc
from mcot_cvx.lowering.network import JoinedNetwork
from mcot_cvx.problem import program_of
from mcot_cvx.spaces.kinds import network_of


def table(rng, x):
    y, t = mc.Choice({"start": np.arange(5)}), mc.Index("t", np.arange(6))
    return y, (y.start - x.size) ** 2, y.start >= x.start, x.size * mc.window(t, y.start, y.start + 2)


def chain(rng, x):
    t, moves = mc.Index("t", np.arange(4)), rng.random((3, 3)) * (1 - np.eye(3))
    y = mc.Chain({"heat": np.arange(3)}, transition=moves / moves.sum(axis=1)[:, None], over=t, start=x.start)
    return y, ((y.heat - x.size) ** 2).sum(t), (y.heat > 0) | (t != 2), x.size * y.heat


@pytest.mark.parametrize("space", [table, chain])
def test_joined_chunks_give_the_optimum_and_its_moments(space):
    rng = np.random.default_rng(0)
    x = mc.Source({"size": rng.integers(1, 5, 9), "start": rng.integers(3, size=9)}, weights=rng.random(9))
    y, cost, allowed, feature = space(rng, x)
    problem = mc.Problem(x, y, cost=cost, allowed=allowed, constraints={"far": mc.E(feature) <= 99}, epsilon=0.7)
    program, solution, rows = program_of(problem), problem.solve(), program_of(problem).declaration.source
    chunks = [program.recipe.lower(rows.take(np.array(some)), rows.total_weight) for some in ([0, 1, 2], range(3, 9))]
    network, least = JoinedNetwork(chunks, network_of), program.summary.least_cost
    assert least + network.supply @ network.soft_minimum(network.cost, 0.7) == pytest.approx(solution.value)
    policy = np.exp(network.normalised(network.log_reference() - network.cost / 0.7)[1])
    flow = network.flow(policy)
    assert least + flow @ network.cost == pytest.approx(solution.transport_cost)
    moments = program.matrix @ (network.means(flow) + program.summary.offset[0])
    assert moments == pytest.approx(solution.evaluate(mc.E(feature)).to_numpy())
    coefficients = rng.normal(size=program.matrix.shape[1])
    for chunk, nodes, arcs in zip(chunks, network.nodes, network.arcs, strict=True):
        own = network_of(chunk)
        assert own.scores(coefficients) == pytest.approx(network.scores(coefficients)[arcs])
        assert own.supply @ own.reduced(own.scores(coefficients))[0] == pytest.approx(chunk.least_score(coefficients))
        shares = np.bincount(own.row_nodes, chunk.rows.weights / rows.total_weight, len(nodes))
        assert network.supply[nodes] == pytest.approx(shares)
