"""Unbalanced transport: serve demand from depots whose shares are a wish and not a rule.

A divergence from the wished shares is added to the cost. A light weight sends everyone to the nearest depot, and a
heavy one pins the shares.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import mcot_cvx as mc

# Generated customers, four in five of them in the western town, and depots spread evenly.
rng = np.random.default_rng(0)
homes = np.vstack([rng.normal((0.25, 0.4), 0.11, (1600, 2)), rng.normal((0.78, 0.68), 0.08, (400, 2))])
depots = np.array([(east, north) for east in (0.15, 0.5, 0.85) for north in (0.25, 0.7)])
wished = np.full(len(depots), 1 / len(depots))

x = mc.Source({"at": homes})
y = mc.Choice({"at": depots, "depot": np.arange(len(depots))})
shares = mc.E(y.depot == mc.Index("depot", np.arange(len(depots))))


def unbalanced(weight):
    penalty = mc.Penalty(shares, lambda m: weight * cp.sum(cp.kl_div(m, wished)))
    return mc.Problem(x, y, cost=mc.sqdist(x.at, y.at), penalties={"shares": penalty}, epsilon=0.002)


weights = np.logspace(-3, 2, 21)
solutions = [unbalanced(weight).solve() for weight in weights]
found = np.array([solution.evaluate(shares) for solution in solutions])
pinned = mc.Problem(x, y, cost=mc.sqdist(x.at, y.at), constraints={"shares": shares == wished}, epsilon=0.002).solve()
print(f"Value {solutions[0].value:.4f} at the lightest weight, {solutions[-1].value:.4f} at the heaviest")
print(f"Value {pinned.value:.4f} with the shares pinned")
assert mc.verify(unbalanced(weights[10]), solutions[10]).ok
assert 0 < pinned.value - solutions[-1].value < 1e-3

figure, axes = plt.subplots(1, 3, figsize=(11, 3.7), layout="constrained")
colours = np.array([f"C{depot}" for depot in range(len(depots))])
for ax, at in zip(axes, (0, -1), strict=False):
    ax.scatter(*homes.T, s=4, c=colours[solutions[at].plan().toarray().argmax(axis=1)], alpha=0.6)
    ax.scatter(*depots.T, s=90, c=colours, marker="s", edgecolors="black")
    ax.set(title=f"Likeliest depot at weight {weights[at]:g}", xticks=[], yticks=[], aspect="equal")
axes[2].semilogx(weights, found)
axes[2].axhline(wished[0], color="0.4", ls=":", label="wished share")
axes[2].set(xlabel="weight of the divergence", ylabel="share of the customers", title="Each depot's share")
axes[2].legend()
figure.savefig("unbalanced_transport.png", dpi=80)
