"""Vehicles, water heaters and batteries share one transformer, and each device decides for itself.

The operator solves one Joint and broadcasts a signal to each fleet. A device then declares a problem of its own single
row, responds to the JSON, and draws its own day. The cap is tightened by `std`, so that those draws stay under it.
"""

import json

import numpy as np
import pandas as pd
from scipy.stats import norm

import mcot_cvx as mc

HOURS = np.arange(12, 36, 0.5)  # from noon to noon
T = mc.Index("hour", HOURS)
EPSILON = 0.02
CAP = 900  # kW
HOMES = (
    250 + 330 * np.exp(-(((HOURS - 19) / 2.2) ** 2)) + 170 * np.exp(-(((HOURS - 31.5) / 1.5) ** 2))
)  # not controlled

TANK = np.arange(12)  # steps of heat above the least that will do
HEATING = 3  # steps gained in half an hour
DRAWS = np.array([0, 1, 3])  # and lost: to nothing, a tap, a shower
CHANCES = [[0.35, 0.4, 0.25] if 18 <= hour < 21 or 30 <= hour < 33 else [0.7, 0.27, 0.03] for hour in HOURS]
CHARGE = np.arange(9)  # half-hours at full power
FLOWS = np.array([-1, 0, 1])


def tank_after(heat, on, draw):
    return np.clip(heat + HEATING * on - draw, TANK[0], TANK[-1])


# Steps × actions × states × next states, and for a battery the same at every step.
TANK_MOVES = np.einsum("td,sadn->tasn", CHANCES, np.eye(len(TANK))[tank_after(*np.ix_(TANK, [0, 1], DRAWS))])
BATTERY_MOVES = np.eye(len(CHARGE))[np.clip(CHARGE + FLOWS[:, None], CHARGE[0], CHARGE[-1])]
HEATER = mc.Process({"heat": TANK}, {"on": [0, 1]}, transition=TANK_MOVES, over=T, start="heat")
BATTERY = mc.Process({"charge": CHARGE}, {"flow": FLOWS}, transition=BATTERY_MOVES, over=T, start="charge")


# Each model gives the Problem of some rows, and their load in kW. The operator and the devices run the same code.
def vehicles(rows):
    x = mc.Source(rows)
    y = mc.Choice({"start": HOURS})
    is_in_time = (y.start >= x.arrives) & (y.start + x.needs <= x.leaves)
    problem = mc.Problem(x, y, cost=x.haste * (y.start - x.arrives), allowed=is_in_time, epsilon=EPSILON)
    return problem, mc.total(x.kw * mc.window(T, y.start, y.start + x.needs))


def heaters(rows):
    x = mc.Source(rows)
    y = HEATER
    discomfort = (((mc.after(y.heat) - 8) / 8) ** 2).sum(T)
    problem = mc.Problem(x, y, cost=discomfort, allowed=(y.on == 1) | (y.heat >= 3), epsilon=EPSILON)
    return problem, mc.total(x.kw * y.on)


def batteries(rows):
    x = mc.Source(rows)
    y = BATTERY
    wear = 0.1 * abs(y.flow).sum(T) + abs(mc.after(y.charge).sel(hour=HOURS[-1]) - 4)  # and end half full
    problem = mc.Problem(x, y, cost=wear, allowed=mc.after(y.charge) == y.charge + y.flow, epsilon=EPSILON)
    return problem, mc.total(x.kw * y.flow)


# Each device lives its day by its own policy, and returns its load.
def drive(row, kernel, rng):
    start = rng.choice(HOURS, p=kernel.toarray()[0])
    return row.kw * ((start <= HOURS) & (start + row.needs > HOURS))


def heat(row, policy, rng):
    state = row.heat
    load = []
    for chances, step in zip(CHANCES, policy[0], strict=True):
        on = rng.random() < step[state, 1]
        load.append(row.kw * on)
        state = tank_after(state, on, rng.choice(DRAWS, p=chances))
    return load


def store(row, policy, rng):
    return row.kw * policy.sample(rng).flow.to_numpy()


FLEETS = {"heaters": (heaters, heat), "vehicles": (vehicles, drive), "batteries": (batteries, store)}


def neighbourhood(rng):
    cars = {
        "kw": rng.choice([3.7, 7.4, 11], 240, p=[0.2, 0.6, 0.2]),
        "arrives": np.round(2 * rng.normal(18.5, 1.5, 240).clip(13, 23)) / 2,
        "needs": rng.integers(2, 9, 240) / 2,
        "leaves": rng.integers(60, 66, 240) / 2,
        "haste": rng.lognormal(-1.5, 0.7, 240),
    }
    return {
        "heaters": pd.DataFrame({"kw": rng.choice([2.0, 3.0], 120), "heat": rng.integers(5, 11, 120)}),
        "vehicles": pd.DataFrame(cars),
        "batteries": pd.DataFrame({"kw": rng.choice([3.0, 5.0], 40), "charge": rng.integers(2, 7, 40)}),
    }


def simulate(name, rows, broadcast, rng):
    """A fleet's load, when each device knows only its own row and the broadcast text."""
    model, live = FLEETS[name]
    total = np.zeros(len(HOURS))
    for row in rows.itertuples():
        problem, load = model(rows.loc[[row.Index]])
        total += live(row, problem.replace(constraints={"grid": load <= CAP}).respond(broadcast), rng)
    return total


def main():
    rng = np.random.default_rng(0)
    fleets = neighbourhood(rng)
    models = {name: FLEETS[name][0](rows) for name, rows in fleets.items()}
    parts = {name: problem for name, (problem, _) in models.items()}
    load = sum(own for _, own in models.values()) + HOMES
    margin = mc.Parameter("margin", np.zeros(len(HOURS)))
    joint = mc.Joint(parts, constraints={"grid": load <= CAP - margin})

    # So many standard deviations keep all 48 steps under the cap on 95% of days.
    deviations = norm.ppf(1 - 0.05 / len(HOURS))
    for _ in range(20):
        solution = joint.solve()
        needed = deviations * solution.std(load).to_numpy()
        if (solution.evaluate(load) + needed <= CAP).all():
            break
        margin.value = np.maximum(margin.value, 1.02 * needed)
    print(solution)
    print("Certified:", mc.verify(joint, solution).ok)

    broadcasts = {name: json.dumps(part.signal()) for name, part in solution.parts.items()}
    drawn = {name: simulate(name, rows, broadcasts[name], rng) for name, rows in fleets.items()}
    free = {name: problem.solve().evaluate(own).to_numpy() for name, (problem, own) in models.items()}
    print(f"Each fleet's signal is at most {max(map(len, broadcasts.values())):,} bytes.")
    print(f"The peak falls from {max(HOMES + sum(free.values())):,.0f} to {max(HOMES + sum(drawn.values())):,.0f} kW.")
    draw(fleets, free, drawn, solution.evaluate(load), solution.duals["grid"])


def draw(fleets, free, drawn, planned, multipliers):
    import matplotlib.pyplot as plt

    edges = np.append(HOURS, 36)
    colours = {"heaters": "#e8a04c", "vehicles": "#5b9bd5", "batteries": "#59a869"}
    layout = [["free", "drawn"], ["legend", "signal"]]
    figure, axes = plt.subplot_mosaic(layout, figsize=(10, 5.6), height_ratios=[4, 1], layout="constrained")
    for panel, loads in {"free": free, "drawn": drawn}.items():
        ax = axes[panel]
        supplied = np.minimum(loads["batteries"], 0)  # the stack starts that far below zero
        below = supplied + HOMES
        ax.stairs(below, edges, baseline=supplied, fill=True, color="0.82", label="homes, not controlled")
        for name, load in loads.items():
            above = below + np.maximum(load, 0)
            ax.stairs(above, edges, baseline=below, fill=True, color=colours[name], label=f"{len(fleets[name])} {name}")
            below = above
        hatched = {"facecolor": "white", "edgecolor": colours["batteries"], "hatch": "/////", "linewidth": 0}
        ax.stairs(supplied, edges, fill=True, label="supplied by the batteries", **hatched)
        ax.stairs(below, edges, baseline=None, color="black", label="load on the transformer")
        ax.axhline(CAP, color="tab:red", label=f"cap of {CAP} kW")
        ax.set(ylim=(-200, 1.06 * max(HOMES + sum(free.values()))))
    axes["drawn"].stairs(planned, edges, baseline=None, color="black", linestyle=":", label="planned mean")
    axes["free"].set(title="Left alone", ylabel="kW")
    axes["drawn"].set(title="Each device decides from the signal", yticklabels=[])
    axes["signal"].stairs(multipliers, edges, fill=True, color="tab:red", alpha=0.6)
    axes["signal"].set(ylabel="signal", yticks=[])
    for panel in ("free", "drawn", "signal"):
        axes[panel].set(xlim=(12, 36), xticks=edges[::8], xticklabels=[f"{hour % 24:02.0f}:00" for hour in edges[::8]])
        axes[panel].spines[["top", "right"]].set_visible(False)
    axes["legend"].axis("off")
    axes["legend"].legend(*axes["drawn"].get_legend_handles_labels(), ncols=2, loc="center", frameon=False)
    figure.savefig("neighbourhood.png", dpi=110)
    plt.close(figure)


if __name__ == "__main__":
    main()
