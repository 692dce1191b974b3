"""Water heaters under random draws, as a Process: against the conic method, a NumPy recursion and a cold solve."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import optimize, sparse

import mcot_cvx as mc
from validation.bench.timing import Line, duration, loosest, race, seconds_for

HEATERS, STEPS, EPSILON = 10_000, 144, 0.01
CONIC_STEPS = 72
TEMPERATURE = 42 + 0.25 * np.arange(100)
DISCOMFORT = ((TEMPERATURE - 55) / 10) ** 2 / 6
MUST_HEAT, MAY_HEAT = 46, 64  # °C


def tank(is_busy):
    """Ten minutes with the heater off and on. There is no draw, a tap or a shower."""
    draws, chances = np.array([1, 4, 16]), [0.7, 0.22, 0.08] if is_busy else [0.9, 0.08, 0.02]
    origins = np.repeat(np.arange(100), 3)
    targets = [np.clip(origins + 8 * on - np.tile(draws, 100), 0, 99) for on in (0, 1)]
    return [sparse.csr_array((np.tile(chances, 100), (origins, each)), shape=(100, 100)) for each in targets]


_TANKS = tank(False), tank(True)


def transitions(steps):
    hours = steps / 6 % 24
    return [_TANKS[int(6 <= hour < 9 or 18 <= hour < 21)] for hour in hours]


def fleet(ratings):
    rng = np.random.default_rng(0)
    return {"state": rng.integers(35, 70, HEATERS), "kw": rng.choice(np.linspace(2, 3, ratings), HEATERS)}


def signal(steps):
    """In MW: about what the draws need, with swings of up to a third."""
    hours = steps / 6
    swing = 0.2 * np.sin(2 * np.pi * hours / 4) + 0.13 * np.sin(2 * np.pi * hours / 1.5)
    return pd.Series(6 * (1 + swing), index=steps)


def declare(heaters, steps):
    x, t = mc.Source(heaters), mc.Index("step", steps)
    y = mc.Process({"temperature": TEMPERATURE}, {"on": [0, 1]}, transition=transitions(steps), over=t, start="state")
    return mc.Problem(
        x,
        y,
        cost=(((y.temperature - 55) / 10) ** 2 / 6).sum(t),
        allowed=mc.where(y.on, y.temperature <= MAY_HEAT, y.temperature > MUST_HEAT),
        constraints={"signal": mc.total(x.kw * y.on) / 1000 == signal(steps)},
        epsilon=EPSILON,
    )


def value(heaters, steps, method="dual", **options):
    return declare(heaters, steps).solve(method, progress=False, **options).value


def numpy_recursion(heaters, steps, ftol):
    """The soft Bellman recursion on arrays of states × ratings, with sparse transitions, under L-BFGS-B."""
    kw, rating = np.unique(heaters["kw"], return_inverse=True)
    start = np.zeros((100, len(kw)))
    np.add.at(start, (heaters["state"], rating), 1 / HEATERS)
    stacked = {id(pair): (moves := sparse.vstack(pair, format="csr"), moves.T.tocsr()) for pair in _TANKS}
    matrices = [stacked[id(pair)] for pair in transitions(steps)]
    is_open = np.array([TEMPERATURE > MUST_HEAT, TEMPERATURE <= MAY_HEAT])
    base = (np.where(is_open, -np.log(is_open.sum(axis=0)), -1e3) - DISCOMFORT / EPSILON)[..., None]
    wanted, heats = 1000 * signal(steps).to_numpy() / HEATERS, np.empty((len(steps), *start.shape))

    def dual(z):
        log_sum, mass, load = np.zeros(start.shape), start, np.empty(len(steps))
        for t in reversed(range(len(steps))):
            off, on = (matrices[t][0] @ log_sum).reshape(2, *start.shape) + base
            on -= z[t] * kw
            lesser = np.exp(-np.minimum(np.abs(on - off), 300))
            log_sum = np.maximum(on, off) + np.log1p(lesser)
            heats[t] = np.where(on > off, 1, lesser) / (1 + lesser)
        for t in range(len(steps)):
            heating = mass * heats[t]
            load[t] = heating.sum(axis=0) @ kw
            mass = matrices[t][1] @ np.vstack([mass - heating, heating])
        return np.vdot(start, log_sum) + z @ wanted, wanted - load

    options = {"ftol": ftol, "gtol": 0, "maxiter": 10_000, "maxcor": 30}
    return -EPSILON * optimize.minimize(dual, np.zeros(len(steps)), jac=True, method="L-BFGS-B", options=options).fun


def process_conic():
    """The conic method's time grows faster than the horizon, so it gets the half day that it solves in a minute."""
    heaters, day = fleet(3), np.arange(CONIC_STEPS)
    work = f"10,000 water heaters of 3 ratings under random draws, {CONIC_STEPS} steps"
    conic, warm_up = partial(value, heaters, day, "conic"), partial(value, heaters, day[:3], "conic")
    yield race(work, partial(value, heaters, day), "our conic method", conic, 50, warm_up)
    yield Line(f"The same over {STEPS} steps", duration(*seconds_for(partial(value, heaters, np.arange(STEPS)))))


def process_numpy():
    heaters, day = fleet(200), np.arange(STEPS)
    ours, peer = partial(value, heaters, day), partial(numpy_recursion, heaters, day)
    ftol = loosest(peer, (1e-9, 1e-10, 1e-11, 1e-13), ours()) or 0
    warm_up = partial(numpy_recursion, heaters, day[:3], 1e-3)
    yield race("The same with 200 distinct ratings", ours, "NumPy + L-BFGS-B", partial(peer, ftol), 5, warm_up)


def process_horizon():
    """The heaters have drawn their actions, nature has answered, and the horizon has moved on by a step."""
    for ratings in (3, 200):
        heaters, day = fleet(ratings), np.arange(STEPS)
        last = declare(heaters, day).solve(progress=False)
        heaters["state"] = last.sample(0)["next_state"].xs(0, level="step").to_numpy()
        cold = partial(value, heaters, day + 1)
        work = f"The next step of a receding horizon, with {ratings} ratings"
        yield race(work, partial(cold, warm_start=last), "a cold solve", cold, 3)


CASES = [process_conic, process_numpy, process_horizon]
