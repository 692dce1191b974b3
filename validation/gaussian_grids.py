"""The Gaussian example on a grid, where the compilers can be held against the closed form."""

import itertools
from dataclasses import dataclass

import numpy as np

import mcot_cvx as mc


@dataclass(frozen=True)
class GaussianOnGrid:
    """A discrete source (points × dimensions, with weights) and Y's pinned mean and covariance."""

    points: np.ndarray
    weights: np.ndarray
    mean_y: np.ndarray
    cov_y: np.ndarray
    axis: np.ndarray  # the grid of choices along each dimension

    @property
    def choices(self) -> np.ndarray:
        return np.array(list(itertools.product(self.axis, repeat=len(self.mean_y))))

    def exact(self, epsilon: float):
        mean = np.average(self.points, axis=0, weights=self.weights)
        cov = np.cov(self.points.T, aweights=self.weights, ddof=0)
        return mc.gaussian_closed_form(mean, cov, self.mean_y, self.cov_y, epsilon=epsilon)

    def problem(self, epsilon: float) -> mc.Problem:
        x = mc.Source({"at": self.points}, self.weights)
        y = mc.Choice({"at": self.choices}, np.exp(-(self.choices**2).sum(axis=1) / 2))
        i, j = (mc.Index(name, range(len(self.mean_y))) for name in "ij")
        second = self.cov_y + np.outer(self.mean_y, self.mean_y)
        constraints = {"mean": mc.E(y.at) == self.mean_y, "second": mc.E(y.at[i] * y.at[j]) == second}
        return mc.Problem(x, y, cost=mc.sqdist(x.at, y.at) / 2, constraints=constraints, epsilon=epsilon)

    def errors(self, solution: mc.Solution) -> dict[str, float]:
        """The largest differences from the closed form. Those of the kernel are averaged over the source."""
        exact, kernel, choices = self.exact(solution.epsilon), solution.kernel().toarray(), self.choices
        means = kernel @ choices
        covs = np.einsum("ij,ja,jb->iab", kernel, choices, choices) - np.einsum("ia,ib->iab", means, means)
        second = solution.duals["second"].to_numpy().reshape(exact.gain.shape)
        differences = {
            "value": solution.value - exact.value,
            "kernel mean": np.average(np.abs(means - exact.kernel_mean(self.points)), 0, self.weights),
            "kernel covariance": np.average(np.abs(covs - exact.kernel_cov), 0, self.weights),
            # E[y_i y_j] is stated twice, so only the symmetric part of its multipliers is determined.
            "multipliers": np.r_[
                solution.duals["mean"].to_numpy() - exact.mean_multiplier,
                ((second + second.T) / 2 - exact.second_moment_multiplier).ravel(),
            ],
        }
        return {name: float(np.abs(difference).max()) for name, difference in differences.items()}


def gaussian_source(mean, cov, points_per_axis: int = 3) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Hermite nodes and weights, which have this mean and covariance exactly."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(points_per_axis)
    picks = np.array(list(itertools.product(range(points_per_axis), repeat=len(mean))))
    return mean + nodes[picks] @ np.linalg.cholesky(cov).T, weights[picks].prod(axis=1)
