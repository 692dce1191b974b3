"""A Wasserstein barycentre: the distribution that is nearest, on average, to several others.

Each distribution is a part of a Joint and moves to the same grid. The shared constraint says that they arrive as one.
"""

import matplotlib.pyplot as plt
import numpy as np

import mcot_cvx as mc

grid = np.linspace(0, 1, 100)
site = mc.Index("site", np.arange(len(grid)))


def bump(centre, width):
    return np.exp(-(((grid - centre) / width) ** 2) / 2)


shapes = {"narrow": bump(0.15, 0.035), "twin": bump(0.65, 0.04) + 0.7 * bump(0.85, 0.04)}
shapes = {name: shape / shape.sum() for name, shape in shapes.items()}


def barycentre(coefficients):
    """A part counts by the sum of its source's weights, so each shape is scaled to its coefficient."""
    parts, marginals = {}, {}
    for name, coefficient in coefficients.items():
        x = mc.Source({"at": grid}, weights=coefficient * shapes[name])
        y = mc.Choice({"at": grid, "site": site.labels})
        parts[name] = mc.Problem(x, y, cost=(x.at - y.at) ** 2, epsilon=3e-4)
        marginals[name] = mc.E(y.site == site)
    joint = mc.Joint(parts, constraints={"equal": marginals["narrow"] == marginals["twin"]})
    return joint, marginals["narrow"]


figure, axes = plt.subplots(1, 2, figsize=(11, 3.5), sharey=True, layout="constrained")
for share in (0.25, 0.5, 0.75):
    joint, marginal = barycentre({"narrow": 1 - share, "twin": share})
    solution = joint.solve()
    found = solution.evaluate(marginal).to_numpy()
    mixture = (1 - share) * shapes["narrow"] + share * shapes["twin"]
    print(f"At {share:.0%} twin: mean {found @ grid:.4f}, and the mixture's {mixture @ grid:.4f}")
    assert abs(found @ grid - mixture @ grid) < 1e-4  # under the squared distance, the means are averaged
    for ax, shape in zip(axes, (found, mixture), strict=True):
        ax.plot(grid, shape, color=plt.cm.viridis(share), label=f"{share:.0%} twin")
assert mc.verify(joint, solution).ok

for ax, title in zip(axes, ("Barycentres move the mass", "Plain averages do not"), strict=True):
    for (name, shape), colour in zip(shapes.items(), plt.cm.viridis([0.0, 1.0]), strict=True):
        ax.fill_between(grid, shape, color=colour, alpha=0.3, label=name)
    ax.set(title=title, xlabel="position")
axes[0].set(ylabel="mass")
axes[1].legend()
figure.savefig("barycentre.png", dpi=80)
