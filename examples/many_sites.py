"""6,000 vehicles at 12 sites: every site stays under its own cap in every slot, and all of them under the feeder's.

That is 1,248 limits. The solver sees that a site's limits concern only its own vehicles, so the work grows in
proportion to the fleet, however many sites there are.
"""

import matplotlib.pyplot as plt
import numpy as np

import mcot_cvx as mc
from mcot_cvx.fleet import generate_sessions, load_on_arrival

# Sites of unequal size. Offices fill in the morning and streets in the evening.
sessions = generate_sessions(6000)
rng = np.random.default_rng(1)
is_office = (sessions.arrival < 52) ^ (rng.random(len(sessions)) < 0.15)
number = rng.choice(np.arange(1, 7), len(sessions), p=np.arange(7, 1, -1) / 27)
sessions["site"] = np.char.add(np.where(is_office, "office ", "street "), number.astype(str))
on_arrival = sessions.groupby("site").apply(load_on_arrival, include_groups=False)
caps = 0.8 * on_arrival.map(np.max)
feeder = 0.74 * on_arrival.sum().max()

x = mc.Source(sessions)
y = mc.Choice({"start": np.arange(96)})
t = mc.Index("t", np.arange(96))
power = x.power * mc.window(t, y.start, y.start + x.need)
site_load = mc.total(power, by=x.site)
load = mc.total(power)
problem = mc.Problem(
    x,
    y,
    cost=((y.start - x.arrival) / 4) ** 2,
    allowed=(y.start >= x.arrival) & (y.start + x.need <= x.departure),
    constraints={"sites": site_load <= caps, "feeder": load <= feeder},
    epsilon=0.1,
)
solution = problem.solve()
print(solution)
assert mc.verify(problem, solution).ok

hours = t.values / 4
loads = solution.evaluate(site_load).unstack()
figure, axes = plt.subplot_mosaic([["feeder", "sites"], ["street 1", "sites"]], figsize=(10, 5), layout="constrained")
for name, before, after, cap in [
    ("feeder", on_arrival.sum(), solution.evaluate(load), feeder),
    ("street 1", on_arrival["street 1"], loads.loc["street 1"], caps["street 1"]),
]:
    axes[name].plot(hours, before, color="0.6", label="on arrival")
    axes[name].plot(hours, after, color="C0", label="planned")
    axes[name].axhline(cap, color="C3", linestyle="--", linewidth=1, label="cap")
    axes[name].set(title=name.capitalize(), ylabel="load (kW)", xlim=(0, 24), xticks=range(0, 25, 6))
axes["street 1"].set(xlabel="hour")
axes["street 1"].legend(frameon=False)
shares = axes["sites"].pcolormesh(hours, loads.index, loads.div(caps, axis=0), cmap="Blues", vmin=0, vmax=1)
axes["sites"].set(title="Every site", xlabel="hour", xticks=range(0, 24, 6))
axes["sites"].invert_yaxis()
figure.colorbar(shares, label="load as a share of the site's cap")
figure.savefig("many_sites.png", dpi=80)
