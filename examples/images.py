"""Transport between two images, pixel by pixel.

Nothing here says that the pixels lie on a grid. The solver sees it in the cost, and works one axis at a time, so it
never visits the 268 million pairs of pixels.
"""

import matplotlib.pyplot as plt
import numpy as np

import mcot_cvx as mc

# Two generated images on a black ground: a ring, and three spots of unlike sizes.
side = 128
east, north = np.meshgrid(*2 * [np.linspace(0, 1, side)])
ring = 1.0 * (np.abs(np.hypot(east - 0.5, north - 0.5) - 0.28) < 0.07)
spots = sum(
    np.maximum(1 - (np.hypot(east - a, north - b) / radius) ** 2, 0)
    for a, b, radius in [(0.22, 0.25, 0.18), (0.82, 0.35, 0.12), (0.55, 0.82, 0.15)]
)

at = np.column_stack([east.ravel(), north.ravel()])
pixel = np.arange(side**2)
x = mc.Source({"at": at, "pixel": pixel}, weights=ring.ravel())
y = mc.Choice({"at": at, "pixel": pixel})
image = mc.E(y.pixel == mc.Index("pixel", pixel))
wanted = spots.ravel() / spots.sum()
solution = mc.Problem(x, y, cost=mc.sqdist(x.at, y.at), constraints={"image": image == wanted}, epsilon=0.001).solve()
print(f"Mean squared distance {solution.transport_cost:.5f}, in {solution.stats.seconds:.1f} s")
assert np.abs(solution.evaluate(image) - wanted).sum() < 1e-7

# The barycentric map: where each lit pixel goes on average.
is_lit = ring.ravel() > 0
starts = at[is_lit]
ends = solution.evaluate(mc.total(y.at, by=x.pixel)).unstack().to_numpy()[is_lit] / ring.reshape(-1, 1)[is_lit]
assert np.allclose(ends.mean(axis=0), wanted @ at)

# On the way, each pixel's light moves in straight lines to its draws.
draws = np.vstack([at[solution.sample(seed)["pixel"]][is_lit] for seed in range(12)])
origins = np.tile(starts, (12, 1))

figure, axes = plt.subplots(1, 5, figsize=(12.5, 2.8), layout="constrained")
shown = {"From": ring}
for share, title in ((1 / 3, "A third of the way"), (2 / 3, "Two thirds")):
    places = (1 - share) * origins + share * draws
    shown[title] = np.histogram2d(places[:, 1], places[:, 0], bins=64, range=[(0, 1), (0, 1)])[0]
shown["To"] = spots
for ax, (title, picture) in zip(axes, shown.items(), strict=False):
    ax.imshow(picture, origin="lower", extent=(0, 1, 0, 1), cmap="magma")
    ax.set(title=title, xticks=[], yticks=[])
some = (pixel[is_lit] % 7 == 0) & (pixel[is_lit] // side % 7 == 0)
axes[4].contour(east, north, spots, [1e-3], colors="C1", linewidths=1)
axes[4].quiver(*starts[some].T, *(ends - starts)[some].T, angles="xy", scale_units="xy", scale=1, width=0.004)
axes[4].set(title="Mean moves", xticks=[], yticks=[], xlim=(0, 1), ylim=(0, 1), aspect="equal")
figure.savefig("images.png", dpi=80)
