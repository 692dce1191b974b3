"""10,000 water heaters follow a grid operator's signal for a day, while people draw hot water at random.

A state is a tank's temperature and an action is its switch. The policy decides only the switch, so a fleet that is
simulated here, with its own random draws, follows the signal up to sampling noise.
"""

import numpy as np
from scipy import sparse

import mcot_cvx as mc

TEMPERATURE = 42 + 0.25 * np.arange(100)  # °C
HEATING = 8  # states gained in ten minutes
DRAWS = np.array([1, 4, 16])  # and lost: standing loss, a tap, a shower
MUST_HEAT = 46  # °C
MAY_HEAT = 64
HOURS = np.arange(144) / 6


def chances(hour):
    """Hot water is drawn more often in the morning and in the evening."""
    return [0.7, 0.22, 0.08] if 6 <= hour < 9 or 18 <= hour < 21 else [0.9, 0.08, 0.02]


def moved(state, on, draw):
    return np.clip(state + HEATING * on - draw, 0, len(TEMPERATURE) - 1)


def matrices(hour):
    """Ten minutes of a tank, with the heater off and with it on."""
    state, draw = np.meshgrid(np.arange(len(TEMPERATURE)), DRAWS, indexing="ij")
    entries = np.resize(chances(hour), state.size)
    return [sparse.coo_array((entries, (state.ravel(), moved(state, on, draw).ravel())), (100, 100)) for on in (0, 1)]


def simulate(policy, state, kw, rng):
    """Each heater follows its own policy, and nature answers. Returns the load in MW, and the temperatures."""
    _, leaders, group = np.unique(policy.groups, return_index=True, return_inverse=True)
    heats = np.array([policy[row][..., 1] for row in leaders])  # ratings × steps × states
    load = []
    temperatures = []
    for step, hour in enumerate(HOURS):
        on = rng.random(len(state)) < heats[group, step, state]
        load.append(kw @ on / 1000)
        temperatures.append(TEMPERATURE[state])
        state = moved(state, on, rng.choice(DRAWS, len(state), p=chances(hour)))
    return np.array(load), np.array(temperatures)


def main():
    import matplotlib.pyplot as plt

    rng = np.random.default_rng(0)
    t = mc.Index("hour", HOURS)
    state = rng.integers(40, 65, 10_000)
    kw = rng.choice([2.0, 2.5, 3.0], 10_000)
    x = mc.Source({"state": state, "kw": kw})
    transition = [matrices(hour) for hour in HOURS]
    y = mc.Process({"temperature": TEMPERATURE}, {"on": [0, 1]}, transition=transition, over=t, start="state")
    free = mc.Problem(
        x,
        y,
        cost=(((mc.after(y.temperature) - 55) / 10) ** 2).sum(t) / 6,
        allowed=mc.where(y.on, y.temperature <= MAY_HEAT, y.temperature > MUST_HEAT),
        epsilon=0.01,
    )
    load = mc.total(x.kw * y.on) / 1000
    baseline = free.solve().evaluate(load)
    # The operator asks for the same energy, with swings of up to a third.
    signal = baseline.mean() * (1 + 0.2 * np.sin(2 * np.pi * HOURS / 4) + 0.13 * np.sin(2 * np.pi * HOURS / 1.5))
    problem = free.replace(constraints={"signal": load == signal})
    solution = problem.solve()
    print(solution)
    print("Certified:", mc.verify(problem, solution).ok)

    drawn, temperatures = simulate(solution.policy(), state, kw, rng)
    print(f"The simulated fleet misses the signal by {np.abs(drawn / signal - 1).mean():.1%} on average.")

    figure, (top, bottom) = plt.subplots(2, 1, figsize=(8, 5.5), sharex=True, layout="constrained")
    top.plot(HOURS, baseline, color="0.6", label="without the signal")
    top.plot(HOURS, signal, color="black", label="signal")
    top.plot(HOURS, drawn, ".", color="tab:red", markersize=4, label="10,000 simulated heaters")
    top.set(ylabel="load (MW)", ylim=(0, None), title="Water heaters follow a signal under random draws")
    top.legend(ncols=3, loc="lower center", frameon=False)
    bottom.fill_between(HOURS, *np.quantile(temperatures, [0.05, 0.95], axis=1), alpha=0.15, label="nine tanks in ten")
    bottom.plot(HOURS, temperatures[:, 0], color="tab:blue", linewidth=1, label="one tank")
    bottom.plot(HOURS, solution.evaluate(mc.E(y.temperature)), color="black", label="planned mean")
    bottom.set(xlabel="hour", ylabel="temperature (°C)", xlim=(0, 24), ylim=(46, 63), xticks=range(0, 25, 3))
    bottom.legend(ncols=3, loc="lower center", frameon=False)
    figure.savefig("water_heaters.png", dpi=110)
    plt.close(figure)


if __name__ == "__main__":
    main()
