"""Linear programmes of several shapes, small enough for the plain programme to check."""

import cvxpy as cp
import numpy as np

import mcot_cvx as mc
from mcot_cvx import fleet


def tables(rows, choices, weights=None, **columns):
    x, y = mc.Source({"i": np.arange(rows), **columns}, weights=weights), mc.Choice({"j": np.arange(choices)})
    return x, y, mc.E(y.j == mc.Index("j", np.arange(choices)))


def pinned(cost, target=None, weights=None):
    x, y, marginal = tables(*cost.shape, weights)
    target = np.full(cost.shape[1], 1 / cost.shape[1]) if target is None else target
    return mc.Problem(x, y, cost=cost, constraints={"marginal": marginal == target}, epsilon=0)


def charging(vehicles, seed=0, slots=24):
    sessions = fleet.generate_sessions(vehicles, seed, slots)
    cap, ramp = fleet.usual_limits(sessions, slots)
    return *fleet.charging_problem(sessions, 1.1 * cap, 1.3 * ramp, 0, slots), cap


def heaters(rows, seed=0, states=12, steps=10, kinds=3):
    rng, t = np.random.default_rng(seed), mc.Index("t", np.arange(steps))
    x = mc.Source({"start": rng.integers(states, size=rows), "rating": 1.0 + rng.integers(kinds, size=rows)})
    transition = rng.random((states, states)) * (np.abs(np.subtract.outer(*[np.arange(states)] * 2)) <= 2)
    y = mc.Chain(
        {"level": np.arange(states), "fee": rng.random(states)},
        transition=transition / transition.sum(axis=1, keepdims=True),
        over=t,
        start=x.start,
    )
    signal = mc.E(x.rating * y.level) == (kinds + 1) * states * (0.25 + 0.02 * np.sin(np.arange(steps)))
    return mc.Problem(x, y, cost=y.fee.sum(t), constraints={"signal": signal}, epsilon=0)


def shops(rows, seed=0, states=8, steps=12, kinds=3):
    """Stocks that random demand draws down, with a cap on the mean order at each step."""
    rng, t, levels = np.random.default_rng(seed), mc.Index("t", np.arange(steps)), np.arange(states)
    x = mc.Source(
        {"start": rng.integers(states, size=rows), "aim": states * (0.4 + rng.integers(kinds, size=rows) / kinds / 2)}
    )
    transition = np.zeros((3, states, states))
    for order in range(3):
        for demand, probability in enumerate((0.3, 0.4, 0.3)):
            np.add.at(transition[order], (levels, np.clip(levels + order - demand, 0, states - 1)), probability)
    y = mc.Process({"level": levels}, {"order": np.arange(3)}, transition=list(transition), over=t, start=x.start)
    cost = ((y.level - x.aim) ** 2 + y.order / 2).sum(t)
    return mc.Problem(x, y, cost=cost, constraints={"orders": mc.E(y.order) <= 0.9}, epsilon=0)


def _points(size, rng):
    return pinned(((rng.random((size, 1, 2)) - rng.random((size // 2, 2))) ** 2).sum(axis=2))


def _sites(size, rng):
    x, y, _ = tables(10 * size, 8, 10.0 ** rng.uniform(-2, 0, 10 * size), site=rng.integers(5, size=10 * size))
    constraints = {"mean": mc.E(y.j, by="site") == np.linspace(1, 6, 5), "spread": mc.E(y.j**2) <= 19}
    return mc.Problem(x, y, cost=rng.random((10 * size, 8)), constraints=constraints, epsilon=0)


def _one_row(size, rng):
    x, y = mc.Source({"i": [0]}), mc.Choice({"v": rng.normal(size=60 * size)})
    powers = mc.E(y.v ** mc.Index("k", [1, 2, 3]))
    return mc.Problem(x, y, cost=np.abs(y.v - 0.5), constraints={"powers": powers == [0.1, 1.2, 0.3]}, epsilon=0)


def _on_fleet(change):
    def build(size, rng):
        problem, load, cap = charging(15 * size, int(rng.integers(1000)))
        return problem.replace(**change(load, cap, problem))

    return build


SHAPES = {
    "fleet": _on_fleet(lambda load, cap, problem: {"epsilon": 0}),
    "no cost": _on_fleet(lambda load, cap, problem: {"cost": 0}),
    "delay in slots": _on_fleet(lambda load, cap, problem: {"cost": problem.y.start - problem.x.arrival}),
    "soft": _on_fleet(lambda load, cap, _: {"constraints": {"cap": mc.Soft(load <= 0.7 * cap, price=2 / cap)}}),
    "soft equality": _on_fleet(lambda load, cap, _: {"constraints": {"flat": mc.Soft(load == cap / 2, price=1 / cap)}}),
    "points": _points,
    "integer costs": lambda size, rng: pinned(rng.integers(4, size=(size, size)).astype(float)),
    "sites": _sites,
    "one row": _one_row,
    "chain": lambda size, rng: heaters(10 * size, int(rng.integers(1000)), states=12, kinds=max(3, size // 10)),
    "process": lambda size, rng: shops(10 * size, int(rng.integers(1000)), kinds=max(3, size // 8)),
    "squares": _on_fleet(lambda load, cap, _: {"penalties": {"flat": mc.Penalty(load / cap, cp.sum_squares)}}),
    "peak": _on_fleet(lambda load, cap, _: {"constraints": {}, "penalties": {"peak": mc.Penalty(load / cap, cp.max)}}),
    "ball": _on_fleet(
        lambda load, cap, _: {"constraints": {"ball": mc.Convex(load, lambda m: [cp.norm(m) <= 2.95 * cap])}}
    ),
}
