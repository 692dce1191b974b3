"""Learn what commuters value from where they park, when the best car parks are full. The town is invented.

A full car park turns people away, so a plain logit takes it for one that they dislike. A layer that knows the
capacities recovers the true costs. It needs PyTorch.
"""

import matplotlib.pyplot as plt
import numpy as np
import torch

import mcot_cvx as mc
from mcot_cvx.torch import Layer

rng = np.random.default_rng(0)
count = 2000
x = mc.Source({"office": rng.normal(0, 0.6, (count, 2))})  # km from the centre
parks = {
    "name": list("ABCDEFGH"),
    "at": [[0, 0.2], [0.5, -0.4], [-0.6, -0.3], [0.9, 0.7], [-0.9, 0.8], [0, -1.2], [1.4, -0.3], [-1.4, 0]],
    "fee": [2.0, 1.0, 3.0, 0.5, 2.5, 1.5, 3.0, 0.5],
    "covered": [1, 1, 0, 0, 1, 0, 0, 1],
}
spaces = np.array([240, 200, 500, 220, 500, 500, 500, 200])
y = mc.Choice(parks)

theta = mc.Parameter("theta", np.zeros(3))
cost = theta[0] * np.sqrt(mc.sqdist(x.office, y.at)) + theta[1] * y.fee + theta[2] * y.covered
parked = mc.total(y["name"] == mc.Index("park", parks["name"]))
limited = mc.Problem(x, y, cost=cost, constraints={"spaces": parked <= spaces}, epsilon=1)

truth = np.array([3.0, 0.8, -1.0])
observed = limited.solve(parameters={theta: truth}).sample(rng)["name"].map(parks["name"].index).to_numpy()


def fit(problem):
    """By maximum likelihood. Returns the estimate, and the cars that it predicts in each park."""
    layer = Layer(problem, [theta], ["plan", parked])
    estimate = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    optimiser = torch.optim.LBFGS([estimate], max_iter=30, line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        plan, _ = layer(estimate)
        surprise = -torch.log(count * plan[range(count), observed.tolist()]).mean()
        surprise.backward()
        return surprise

    optimiser.step(loss)
    return estimate.detach().numpy(), layer(estimate.detach())[1].numpy()


fits = {"with the capacities": fit(limited), "plain logit": fit(limited.replace(constraints={}))}
for name, (estimate, _) in fits.items():
    print(f"{name}: {estimate.round(2)}, against {truth}")
assert np.abs(fits["with the capacities"][0] - truth).max() < 0.25

figure, (costs, cars) = plt.subplots(1, 2, figsize=(10, 3.8), width_ratios=[2, 3], layout="constrained")
bars = {"true or observed": (truth, np.bincount(observed, minlength=len(spaces))), **fits}
for shift, colour, (name, (estimate, taken)) in zip([-0.27, 0, 0.27], ["0.6", "C0", "C1"], bars.items(), strict=True):
    costs.bar(np.arange(3) + shift, estimate, 0.27, color=colour, label=name)
    cars.bar(np.arange(len(spaces)) + shift, taken, 0.27, color=colour)
costs.axhline(0, color="black", linewidth=0.8)
costs.set(title="Learned costs", xticks=range(3), xticklabels=["a km of walking", "a unit of fee", "a roof"])
costs.legend()
cars.hlines(spaces, np.arange(len(spaces)) - 0.45, np.arange(len(spaces)) + 0.45, "black")
cars.set(title="Cars in each park (line: spaces)", xticks=range(len(spaces)), xticklabels=parks["name"])
figure.savefig("learning_costs.png", dpi=80)
