"""10,000 water heaters follow a grid operator's signal for a day, and every tank stays comfortable.

A state is a tank's temperature and whether it is heating. Temperature moves deterministically and only the switch
is random, so the twisted chain is a control law that a thermostat can follow.
"""

import numpy as np
from scipy import sparse, special

import mcot_cvx as mc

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
    """The problem with no signal to follow, the fleet's load in MW, and the heaters' chain."""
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
    return problem, mc.total(x.kw * y.on) / 1000, y


def signal_for(baseline):
    """The operator asks for a smoothed load, with swings of up to a third around it."""
    hours = baseline.index.to_numpy()
    swing = 0.2 * np.sin(2 * np.pi * hours / 4) + 0.13 * np.sin(2 * np.pi * hours / 1.5)
    return baseline.rolling(19, center=True, min_periods=1).mean() * (1 + swing)


def main():
    import matplotlib.pyplot as plt

    free, load, y = declare()
    baseline = free.solve().evaluate(load)
    signal = signal_for(baseline)
    problem = free.replace(constraints={"signal": load == signal})
    solution = problem.solve()
    print(solution)
    print("Certified:", mc.verify(problem, solution).ok)

    paths = solution.sample(rng=1)  # one line per heater and step
    drawn = free.x.kw.values @ paths["on"].unstack().to_numpy() / 1000
    temperatures, hours = paths["temperature"].unstack(), signal.index

    figure, (top, bottom) = plt.subplots(2, 1, figsize=(8, 5.5), sharex=True, layout="constrained")
    top.plot(hours, baseline, color="0.6", label="without the signal")
    top.plot(hours, signal, color="black", label="signal")
    top.plot(hours, drawn, ".", color="tab:red", markersize=4, label="10,000 sampled heaters")
    top.set(ylabel="load (MW)", ylim=(0, None), title="Water heaters follow a signal")
    top.legend(ncols=3, loc="lower center", frameon=False)
    bottom.fill_between(hours, temperatures.min(), temperatures.max(), color="tab:blue", alpha=0.15, label="all tanks")
    bottom.plot(hours, temperatures.iloc[0], color="tab:blue", linewidth=1, label="one tank")
    bottom.plot(hours, solution.evaluate(mc.E(y.temperature)), color="black", label="mean")
    bottom.hlines([COLDEST, HOTTEST], 0, 24, color="tab:red", linestyle="--", linewidth=1, label="comfort limits")
    bottom.set(xlabel="hour", ylabel="temperature (°C)", xlim=(0, 24), ylim=(41, 66), xticks=range(0, 25, 3))
    bottom.legend(ncols=4, loc="lower center", frameon=False)
    figure.savefig("water_heaters.png", dpi=110)
    plt.close(figure)


if __name__ == "__main__":
    main()
