import numpy as np
import pytest

import mcot_cvx as mc
from mcot_cvx import fleet


@pytest.fixture
def line():
    """Builds the paper's uniform example on a coarse grid; keywords replace parts of it, as functions of x and y."""

    def build(points=12, weights=None, **parts):
        grid = np.linspace(0, 1, points)
        x, y = mc.Source({"p": grid}, weights=weights), mc.Choice({"p": grid})
        given = {"cost": (x.p - y.p) ** 2, "constraints": {"mean": mc.E(y.p) == 0.25}}
        given |= {} if "kl_budget" in parts else {"epsilon": 0.01}
        return mc.Problem(
            x, y, **given | {name: part(x, y) if callable(part) else part for name, part in parts.items()}
        )

    return build


@pytest.fixture
def small_fleet():
    """Builds 40 vehicles on 24 slots with no constraints: the problem, its load and the load on arrival."""

    def build(epsilon=0.1, unit=1.0):
        sessions = fleet.generate_sessions(40, seed=1, slots=24)
        sessions["power"] *= unit
        problem, load = fleet.charging_problem(sessions, np.inf, epsilon=epsilon, slots=24)
        return problem.replace(constraints={}), load, fleet.load_on_arrival(sessions, 24)

    return build


@pytest.fixture
def assert_same_plan():
    """By Pinsker's inequality, a plan within g of the optimal value is within sqrt(g / (2 epsilon)) of the optimum.

    That, in total variation, is all that a solver's accuracy in the value says of its plan. Each of the two plans
    may be off by 1e-8 of `value`, the accuracy that the conic method aims for.
    """

    def check(plan, other, value, epsilon):
        assert abs(plan - other).sum() / 2 <= 2 * np.sqrt(1e-8 * value / (2 * epsilon))

    return check
