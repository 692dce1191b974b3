"""The dual against the conic method on water heaters whose thermostats are a Chain."""

from functools import partial

import numpy as np
from scipy import sparse, special

import mcot_cvx as mc
from validation.bench.timing import Line, duration, race, seconds_for

LEVELS = 50
TEMPERATURE, IS_ON = np.tile(42 + 0.5 * np.arange(LEVELS), 2), np.repeat([0, 1], LEVELS)
COLDEST, HOTTEST = 46, 64  # °C


def thermostat(hour):
    """Ten minutes of a tank. Hot water is drawn faster in the morning and in the evening."""
    loss = 2 if 6 <= hour < 9 or 18 <= hour < 21 else 1
    level = np.clip(np.arange(2 * LEVELS) % LEVELS + 5 * IS_ON - loss, 0, LEVELS - 1)
    heats = special.expit((np.where(IS_ON, 59, 50) - TEMPERATURE[level]) / 1.5)
    origins, targets = np.tile(np.arange(2 * LEVELS), 2), np.concatenate([level, level + LEVELS])
    return sparse.csr_array((np.concatenate([1 - heats, heats]), (origins, targets)), shape=(2 * LEVELS,) * 2)


def declare(heaters=10_000, steps=144, ratings=(2.0, 2.5, 3.0)):
    """The problem with no signal to follow, and the fleet's load in MW."""
    rng, t = np.random.default_rng(0), mc.Index("hour", np.arange(steps) / 6)
    state = rng.integers(14, 36, heaters) + LEVELS * (rng.random(heaters) < 0.2)
    x = mc.Source({"state": state, "kw": rng.choice(ratings, heaters)})
    transition = [thermostat(hour % 24) for hour in t.values]
    y = mc.Chain({"temperature": TEMPERATURE, "on": IS_ON}, transition=transition, over=t, start="state")
    problem = mc.Problem(
        x,
        y,
        cost=(((y.temperature - 55) / 10) ** 2).sum(t) / 6,
        allowed=(y.temperature >= COLDEST) & (y.temperature <= HOTTEST),
        epsilon=0.1,
    )
    return problem, mc.total(x.kw * y.on) / 1000


def signal_for(baseline):
    """The operator asks for a smoothed load, with swings of up to a third around it."""
    hours = baseline.index.to_numpy()
    swing = 0.2 * np.sin(2 * np.pi * hours / 4) + 0.13 * np.sin(2 * np.pi * hours / 1.5)
    return baseline.rolling(19, center=True, min_periods=1).mean() * (1 + swing)


def chain():
    """Heaters of one rating share their work in both methods, so the number of ratings sets the size."""

    def solution(ratings, signal, method, steps=144):
        free, load = declare(steps=steps, ratings=np.linspace(2, 3, ratings))
        constraints = {} if signal is None else {"signal": load == signal}
        return free.replace(constraints=constraints).solve(method, progress=False)

    def value(*arguments, **options):
        return solution(*arguments, **options).value

    for ratings in (3, 8, 200):
        free, load = declare(ratings=np.linspace(2, 3, ratings))
        signal = signal_for(free.solve(progress=False).evaluate(load))
        flows, solve = solution(ratings, signal, "dual").stats.cells, partial(value, ratings, signal)
        work = f"10,000 water heaters of {ratings} distinct ratings ({flows:,} flows)"
        if ratings == 200:  # the conic method would take many minutes
            yield Line(work, duration(*seconds_for(partial(solve, "dual"))))
        else:
            warm_up = partial(value, 1, None, "conic", steps=6)
            yield race(work, partial(solve, "dual"), "our conic method", partial(solve, "conic"), 50, warm_up)


CASES = [chain]
