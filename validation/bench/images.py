"""Two images, against a Sinkhorn that works one axis at a time. Times run from declaring to the value."""

from functools import partial

import numpy as np

import mcot_cvx as mc
from validation.bench.timing import Line, blas_threads, duration, in_new_process, loosest, memory, once, race

_TOLERANCES = np.logspace(-2, -12, 21)
_EPSILON = 0.01


def images_data(side, seed=0):
    """Two generated images of mass 1: a few bright spots on a dim ground."""
    rng = np.random.default_rng(seed)
    axis = np.linspace(0, 1, side)

    def image():
        spots = [
            np.outer(*np.exp(-((axis - centre[:, None]) ** 2) / 0.02)) for centre in rng.uniform(0.15, 0.85, (4, 2))
        ]
        brightness = 0.02 + sum(spots)
        return brightness / brightness.sum()

    return axis, image(), image()


def transport(axis, first, second, epsilon=_EPSILON):
    down, across = (part.ravel() for part in np.meshgrid(axis, axis, indexing="ij"))
    pixels = np.arange(second.size)
    x = mc.Source({"down": down, "across": across}, weights=first.ravel())
    y = mc.Choice({"down": down, "across": across, "pixel": pixels})
    cost = (x.down - y.down) ** 2 + (x.across - y.across) ** 2
    constraints = {"image": mc.E(y.pixel == mc.Index("pixel", pixels)) == second.ravel()}
    return mc.Problem(x, y, cost=cost, constraints=constraints, epsilon=epsilon)


def numpy_sinkhorn(axis, first, second, tolerance):
    """The mean cost of the plan. It stops once the second marginal is out by `tolerance` in all."""
    cost = (axis[:, None] - axis) ** 2
    kernel = np.exp(-cost / _EPSILON)
    v = np.ones_like(second)
    while True:
        u = first / (kernel @ v @ kernel)
        arriving = kernel @ u @ kernel
        if np.abs(v * arriving - second).sum() <= tolerance:
            weighted = kernel * cost
            return float(np.vdot(u, weighted @ v @ kernel + kernel @ v @ weighted))
        v = second / arriving


def images():
    data = images_data(128)

    def ours():
        return transport(*data).solve(progress=False).transport_cost

    peer = partial(numpy_sinkhorn, *data, loosest(partial(numpy_sinkhorn, *data), _TOLERANCES, ours()))
    work = "Two 128 × 128 images, epsilon 0.01"
    yield race(work, ours, "NumPy Sinkhorn, one axis at a time", peer, 1.5, peer_threads=blas_threads())
    # The line above lets the peer stop with its marginal out by about 1e-5. Ours is within the default `tol`.
    peer = partial(numpy_sinkhorn, *data, 1e-8)
    yield race(f"{work}, the marginal to 1e-8", ours, "the same", peer, None, peer_threads=blas_threads())
    seconds, peak = in_new_process(_large)
    yield Line("Two 512 × 512 images", f"{duration(seconds)}, {peak:.2f} GB", target="under 1 GB", is_met=peak < 1)


def _large():
    transport(*images_data(32)).solve(progress=False)  # loads the libraries
    data = images_data(512)
    return once(lambda: transport(*data).solve(progress=False))[0], memory()


CASES = [images]
