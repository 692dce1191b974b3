"""Delay 2,000 charging sessions as little as a cap and a ramp limit allow, and ask what a higher cap is worth."""

import matplotlib.pyplot as plt
import numpy as np

import mcot_cvx as mc
from mcot_cvx import fleet

sessions = fleet.generate_sessions(2000)  # arrival, departure and need in quarter hours; power in kW
x = mc.Source(sessions)
y = mc.Choice({"start": np.arange(96)})
t = mc.Index("t", np.arange(96))

cap = mc.Parameter("cap", 2600)
load = mc.total(x.power * mc.window(t, y.start, y.start + x.need))
problem = mc.Problem(
    x,
    y,
    cost=((y.start - x.arrival) / 4) ** 2,
    allowed=(y.start >= x.arrival) & (y.start + x.need <= x.departure),
    constraints={"cap": load <= cap, "ramp": abs(load.diff(t)) <= 200},
    epsilon=0.1,
)
solution = problem.solve()
print(solution)
print(f"Each further kW of cap changes the value by {mc.sensitivity(solution, cap):.3g}")
caps = mc.sweep(problem, cap, np.arange(3600, 1999, -200))

assert mc.verify(problem, solution).ok
assert solution.evaluate(load).max() <= 2600.001 < fleet.load_on_arrival(sessions).max()

figure, axes = plt.subplots(2, 2, figsize=(10, 6.5), layout="constrained")
axes[0, 0].plot(fleet.load_on_arrival(sessions), color="0.7", label="on arrival")
mc.plot.moments(solution, "cap", ax=axes[0, 0]).set(xlabel="quarter hour", ylabel="load (kW)", ylim=(0, 5200))
mc.plot.moments(solution, "ramp", ax=axes[0, 1]).set(xlabel="quarter hour", ylabel="change (kW)", ylim=(-220, 330))
mc.plot.plan(solution, x.arrival, y.start, ax=axes[1, 0])
mc.plot.sweep(caps, "transport_cost", ax=axes[1, 1]).set(xlabel="cap (kW)", ylabel="mean squared delay (h²)")
figure.savefig("ev_fleet.png", dpi=80)
