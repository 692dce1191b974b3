"""A small neighbourhood: vehicles on a table, heaters on a Process and batteries on a Chain."""

from types import SimpleNamespace

import numpy as np

import mcot_cvx as mc

T = mc.Index("t", range(6))


def vehicles(rows=12, seed=0, t=T, sites="ab"):
    rng = np.random.default_rng(seed)
    data = {
        "arrival": rng.integers(0, 2, rows),
        "need": rng.integers(1, 3, rows),
        "power": rng.choice([3.0, 7.0], rows),
        "site": np.resize(list(sites), rows),
    }
    x = mc.Source(data, weights=rng.integers(1, 3, rows))
    y = mc.Choice({"start": np.arange(len(t) - 1)})
    power = x.power * mc.window(t, y.start, y.start + x.need)
    return _fleet(x, y, power, cost=(y.start - x.arrival) ** 2, allowed=y.start >= x.arrival)


def heaters(t=T, sites="bc", rows=4):
    x = mc.Source(
        {"first": np.resize([0, 1, 2], rows), "kw": np.resize([2.0, 3.0], rows), "site": np.resize(list(sites), rows)}
    )
    off = [[1, 0, 0], [0.6, 0.4, 0], [0, 0.6, 0.4]]
    on = [[0.2, 0.8, 0], [0, 0.2, 0.8], [0, 0, 1]]
    y = mc.Process({"level": range(3)}, {"on": [0, 1]}, transition=[off, on], over=t, start="first")
    return _fleet(x, y, x.kw * y.on, cost=((y.level - 2) ** 2).sum(t) / 2)


def batteries(t=T):
    x = mc.Source({"first": [0, 1], "site": ["a", "c"]}, weights=[2, 1])
    y = mc.Chain({"flow": [0.0, 2.0]}, transition=[[0.5, 0.5], [0.3, 0.7]], over=t, start="first")
    return _fleet(x, y, y.flow, cost=(2 - y.flow).sum(t) / 4)


def _fleet(x, y, power, **stated):
    def problem(**arguments):
        return mc.Problem(x, y, **stated | {"epsilon": 0.3} | arguments)

    return SimpleNamespace(x=x, y=y, power=power, load=mc.total(power), problem=problem, **stated)


def neighbourhood():
    fleets = {"vehicles": vehicles(), "heaters": heaters(), "batteries": batteries()}
    return fleets, sum(fleet.load for fleet in fleets.values())


def joint(fleets, constraints=None, penalties=None, own=None, **arguments):
    parts = {name: fleet.problem(**arguments | (own or {}).get(name, {})) for name, fleet in fleets.items()}
    return mc.Joint(parts, constraints=constraints, penalties=penalties)
