"""Model-free bounds on the price of a forward-start straddle, which pays |S2 - S1|, by martingale transport.

The market gives the law of S1 and the prices of a few calls on S2. Any martingale on the grid that agrees with them
is a possible model. The cheapest and the most expensive bound the price; a positive epsilon gives smooth models in
between.
"""

import matplotlib.pyplot as plt
import numpy as np

import mcot_cvx as mc

# A made-up market: from 100, two steps that are each close to normal. It is one of the possible models.
first = np.arange(80.0, 121, 2)
second = np.arange(50.0, 151, 2)
strikes = np.arange(70, 131, 5)
law = np.exp(-(((first - 100) / 8) ** 2) / 2)
market = law[:, None] * np.exp(-(((second - first[:, None]) / 8) ** 2) / 2) * (abs(second - first[:, None]) <= 30)
market /= market.sum()
calls = market.sum(axis=0) @ np.maximum(second[:, None] - strikes, 0)
market_price = (market * abs(second - first[:, None])).sum()

x = mc.Source({"S1": first}, weights=market.sum(axis=1))
y = mc.Choice({"S2": second})
strike = mc.Index("strike", strikes)
payoff = abs(y.S2 - x.S1)
constraints = {
    "martingale": mc.classes.martingale(x.S1, y.S2),
    "calls": mc.E(np.maximum(y.S2 - strike, 0)) == calls,
}

figure, axes = plt.subplots(1, 3, figsize=(12, 3.7), layout="constrained")
bounds = []
for name, sign, ax in [("lowest", 1, axes[0]), ("highest", -1, axes[1])]:
    problem = mc.Problem(x, y, cost=sign * payoff, constraints=constraints, epsilon=0)
    solution = problem.solve()
    assert mc.verify(problem, solution).ok  # the multipliers are a hedge that proves the bound
    bounds.append(solution.evaluate(mc.E(payoff)))
    mc.plot.plan(solution, ax=ax).set_title(f"The {name} price, {bounds[-1]:.2f}")
    path = mc.sweep(problem, "epsilon", [*np.geomspace(100, 0.03, 8), 0], moments={name: mc.E(payoff)})
    mc.plot.sweep(path, name, ax=axes[2]).set(ylabel="price", title="The epsilon path")

print(f"The price lies between {bounds[0]:.3f} and {bounds[1]:.3f}. The market's own model gives {market_price:.3f}.")
assert bounds[0] < market_price < bounds[1]
figure.savefig("option_bounds.png", dpi=80)
