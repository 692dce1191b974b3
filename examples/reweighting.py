"""Reweight a biased survey so that it matches known figures, staying as close to equal weights as possible.

One source row stands for the whole population, and each respondent is a choice. With no cost, the plan is the
weighting of least divergence: raking, with inequalities too.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import mcot_cvx as mc

# A generated population, in which the young and the urban are likelier to answer.
rng = np.random.default_rng(0)
people = pd.DataFrame({"age": rng.uniform(18, 80, 200_000), "area": rng.choice(["city", "town", "country"], 200_000)})
people["income"] = 20 + 0.5 * people.age + 8 * (people.area == "country") + rng.normal(0, 5, len(people))
eagerness = np.exp(-people.age / 30) * np.where(people.area == "city", 3, 1)
survey = people.iloc[rng.choice(len(people), 3000, p=eagerness / eagerness.sum())]

x = mc.Source({"population": [1]})
y = mc.Choice(survey)
problem = mc.Problem(
    x,
    y,
    cost=0,
    constraints={
        "age": mc.classes.mean_and_covariance(y.age, people.age.mean(), people.age.var()),
        "area": mc.classes.marginal(y.area, people.area.value_counts(normalize=True)),
        "retired": mc.classes.chance(y.age >= 67, at_least=0.2),
    },
    epsilon=1,
)
solution = problem.solve()
weights = solution.plan().toarray()[0]

truth = people.income.mean()
raw = survey.income.mean()
reweighted = solution.evaluate(mc.E(y.income))
print(f"Mean income, which is not constrained: {truth:.2f}. Survey {raw:.2f}, reweighted {reweighted:.2f}")
print(f"Effective sample size {1 / (weights @ weights):.0f} of {len(survey)}")
assert mc.verify(problem, solution).ok
assert abs(reweighted - truth) < 0.1 * abs(raw - truth)

figure, axes = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
for ax, column, title in zip(axes, ["age", "income"], ["Constrained", "Not constrained"], strict=True):
    _, edges, _ = ax.hist(people[column], 20, density=True, color="0.85", label="population")
    ax.hist(survey[column], edges, density=True, histtype="step", color="C1", lw=1.5, label="survey")
    ax.hist(survey[column], edges, weights=weights, density=True, histtype="step", lw=2, color="C0", label="reweighted")
    ax.set(xlabel=column, ylabel="density", title=title)
axes[0].legend()
figure.savefig("reweighting.png", dpi=80)
