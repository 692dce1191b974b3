"""Sampling errors, beside the solve."""

import numpy as np

import mcot_cvx as mc
from validation.bench.timing import Line, duration, seconds_for

_MOST_SOLVES = 3


def _declared(rows):
    x = mc.Source(rows)
    y = mc.Choice({"p": np.linspace(0, 1, 50)})
    constraints = {"cap": mc.E(y.p, by="team") <= 0.3, "load": mc.E(x.size * y.p**2) <= 0.18}
    return mc.Problem(x, y, cost=(x.p - y.p) ** 2, constraints=constraints, epsilon=0.02)


def sampling_errors():
    rng = np.random.default_rng(0)
    rows = {"p": rng.random(20_000), "size": rng.uniform(1, 2, 20_000), "team": rng.integers(10, size=20_000)}
    problem = _declared(rows)
    solution = problem.solve()
    asked = {"the value": None, "10 multipliers": "cap", "a new moment": mc.E(problem.x.p * problem.y.p)}
    calls = [lambda of=of: mc.sampling_error(solution, of) for of in asked.values()]
    solve, *times = seconds_for(lambda: _declared(rows).solve(), *calls)
    for name, seconds in zip(asked, times, strict=True):
        yield Line(
            f"Sampling error of {name}, 20,000 × 50 in 10 groups",
            duration(seconds),
            peer=f"our solve: {duration(solve)}",
            result=f"{seconds / solve:.1f} solves",
            target=f"under {_MOST_SOLVES} solves",
            is_met=seconds < _MOST_SOLVES * solve,
        )


CASES = [sampling_errors]
