"""Give each pupil one school near home, within its seats and with a balanced intake. The town is invented.

Siblings stay together: a row is a family, and its weight is its number of pupils.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import mcot_cvx as mc

# Homes in km from the centre. Families in the west are likelier to have a low income.
rng = np.random.default_rng(0)
families = pd.DataFrame(rng.normal(0, [1.6, 1.1], (900, 2)), columns=["east", "north"])
families["pupils"] = rng.choice([1, 2, 3], len(families), p=[0.6, 0.3, 0.1])
families["low_income"] = rng.random(len(families)) < 0.7 / (1 + np.exp(1.2 * families.east))
schools = pd.DataFrame(
    {
        "name": ["Alder", "Birch", "Cedar", "Elm", "Hazel", "Maple"],
        "east": [-2.2, -1.0, -0.6, 0.7, 1.1, 2.3],
        "north": [0.2, -1.1, 1.2, -0.9, 1.0, -0.1],
        "seats": [260, 220, 220, 220, 220, 260],
    }
)

x = mc.Source(families, weights="pupils")
y = mc.Choice(schools)
school = mc.Index("school", schools["name"])
attends = y["name"] == school
distance = np.hypot(x.east - y.east, x.north - y.north)
pupils = mc.total(attends)
low_income = mc.total(attends * x.low_income)
problem = mc.Problem(
    x,
    y,
    cost=distance**2,
    constraints={
        "seats": pupils <= schools.set_index("name").seats,
        "at least 25%": low_income >= 0.25 * pupils,
        "at most 45%": low_income <= 0.45 * pupils,
    },
    epsilon=0,
)
nearest = problem.replace(constraints={}).assign()
balanced = problem.assign(gap=0.002)
print(balanced)
assert (balanced.evaluate(pupils).to_numpy() <= schools.seats + 1e-9).all()

figure, axes = plt.subplot_mosaic(
    [["a", "b"], ["A", "B"]], figsize=(10, 6.4), height_ratios=[2, 1], layout="constrained"
)
colours = np.array([f"C{number}" for number in range(len(schools))])
for key, title, assignment in [("a", "Nearest school", nearest), ("b", "Within the limits", balanced)]:
    town = axes[key]
    intake = axes[key.upper()]
    town.scatter(families.east, families.north, 8 * families.pupils, colours[assignment.choice], linewidths=0)
    town.scatter(schools.east, schools.north, 110, colours, marker="s", edgecolors="black")
    town.set(title=f"{title}: {assignment.evaluate(mc.E(distance)):.2f} km on average", xlabel="km", aspect="equal")
    enrolled = assignment.evaluate(pupils)
    share = assignment.evaluate(low_income) / assignment.evaluate(pupils)
    intake.bar(schools["name"], enrolled, color=colours, alpha=0.4)
    intake.bar_label(intake.bar(schools["name"], share * enrolled, color=colours), [f"{each:.0%}" for each in share])
    intake.hlines(schools.seats, schools.index - 0.45, schools.index + 0.45, "black")
    intake.set(ylabel="pupils", ylim=(0, 300), xlabel="dark: low income; line: seats")
figure.savefig("schools.png", dpi=80)
