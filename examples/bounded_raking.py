"""Rake a survey to known totals, with each weight within a factor of its design weight.

In plain raking the respondents are the choices. Here they are the source, and each one mixes the lowest factor with the
highest, so its mean factor cannot leave the bounds. This is the logit calibration of Deville and Särndal.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import mcot_cvx as mc

LOW = 0.5
HIGH = 2.5

# A generated population, in which the old, the rural and graduates are likelier to answer.
rng = np.random.default_rng(0)
people = pd.DataFrame(
    {
        "age": rng.choice(["18-29", "30-44", "45-59", "60-74", "75+"], 400_000, p=[0.2, 0.25, 0.25, 0.2, 0.1]),
        "area": rng.choice(["city", "town", "country"], 400_000, p=[0.45, 0.35, 0.2]),
        "school": rng.choice(["primary", "secondary", "degree"], 400_000, p=[0.2, 0.5, 0.3]),
    }
)
eagerness = (
    people.age.map({"18-29": 0.55, "30-44": 0.8, "45-59": 1.0, "60-74": 1.25, "75+": 1.1})
    * people.area.map({"city": 0.8, "town": 1.0, "country": 1.25})
    * people.school.map({"primary": 0.65, "secondary": 1.0, "degree": 1.4})
)
survey = people[rng.random(len(people)) < 0.1 * eagerness].copy()
survey["design"] = len(people) / len(survey)
totals = {name: people[name].value_counts() for name in people}

# With these weights on the two factors, the mean factor is 1 until a margin moves it.
x = mc.Source(survey, weights="design")
y = mc.Choice({"factor": [LOW, HIGH]}, weights=[HIGH - 1, 1 - LOW])
margins = {name: mc.total(y.factor, by=x[name]) == counts for name, counts in totals.items()}
problem = mc.Problem(x, y, cost=0, constraints=margins, epsilon=1)
solution = problem.solve()
survey["bounded"] = solution.kernel() @ [LOW, HIGH]

# Plain raking, for comparison.
respondent = mc.Choice(survey, weights="design")
shares = {name: mc.classes.marginal(respondent[name], counts / len(people)) for name, counts in totals.items()}
plain = mc.Problem(mc.Source({"population": [1]}), respondent, cost=0, constraints=shares, epsilon=1).solve()
survey["plain"] = plain.plan().toarray()[0] * len(people) / survey.design

for kind in ("plain", "bounded"):
    print(f"{kind:>7} raking of {len(survey):,}: factors from {survey[kind].min():.2f} to {survey[kind].max():.2f}")
assert mc.verify(problem, solution).ok
assert survey.bounded.between(LOW, HIGH).all()

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
kinds = survey.groupby(list(totals)).agg(plain=("plain", "first"), bounded=("bounded", "first"), n=("plain", "size"))
left.axhspan(LOW, HIGH, color="0.92", label="bounds")
left.axline((1, 1), slope=1, color="0.6", lw=1)
left.scatter(kinds.plain, kinds.bounded, s=10 + kinds.n / 25, alpha=0.7, label="respondents who answered alike")
left.set(xlabel="factor in plain raking", ylabel="factor in bounded raking", ylim=(0, 3.2), title="The factors")
left.legend(loc="lower right")

wanted = pd.concat([counts.sort_index() for counts in totals.values()])
for label, weights, colour in [
    ("design weights", survey.design, "C1"),
    ("raked", survey.design * survey.bounded, "C0"),
]:
    found = pd.concat([weights.groupby(survey[name]).sum() for name in totals])
    right.plot(100 * (found / wanted - 1), wanted.index, "o", color=colour, label=label)
right.axvline(0, color="0.6", lw=1, zorder=0)
right.invert_yaxis()
right.set(xlabel="error in the total (%)", title="The margins")
right.legend()
figure.savefig("bounded_raking.png", dpi=80)
