"""Give a crescent of points a new mean and covariance, and compare the plan with the closed form."""

import matplotlib.pyplot as plt
import numpy as np

import mcot_cvx as mc

rng = np.random.default_rng(0)
angle = rng.uniform(0, np.pi, 400)
points = np.c_[1.5 * np.cos(angle) - 1, np.sin(angle) + 0.5] + rng.normal(0, 0.1, (400, 2))
mean = np.array([1.0, -1.0])
covariance = np.array([[0.5, 0.3], [0.3, 0.6]])
epsilon = 0.05

axis = np.linspace(-5, 5, 81)
grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
x = mc.Source({"pos": points})
y = mc.Choice({"pos": grid}, weights=np.exp(-(grid**2).sum(axis=1) / 2))  # the reference is N(0, I)
problem = mc.Problem(
    x,
    y,
    cost=mc.sqdist(x.pos, y.pos) / 2,
    constraints={"moments": mc.classes.mean_and_covariance(y.pos, mean, covariance)},
    epsilon=epsilon,
)
solution = problem.solve()
epsilons = np.geomspace(3, epsilon, 6)
path = mc.sweep(problem, "epsilon", epsilons)

# The closed form needs only the source's mean and covariance, whatever its shape.
source_moments = points.mean(axis=0), np.cov(points.T, bias=True)
exact = [mc.gaussian_closed_form(*source_moments, mean, covariance, epsilon=e).value for e in epsilons]
print(f"On the grid {solution.value:.8f}, in closed form {exact[-1]:.8f}")
assert np.allclose(path["value"], exact, rtol=1e-5)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
moved = solution.plan().sum(axis=0).reshape(81, 81)
left.contourf(axis, axis, moved, levels=np.linspace(0.03, 1, 9) * moved.max(), cmap="Blues")
left.plot(*points.T, ".", color="C1", ms=3)
left.set(title="The source (dots) and where it goes", xlim=(-3, 3.5), ylim=(-3, 2), aspect="equal")
right.plot(epsilons, exact, "o", color="black", ms=9, fillstyle="none", label="closed form")
mc.plot.sweep(path, ax=right).set_title("The epsilon path")
figure.savefig("gaussian.png", dpi=80)
