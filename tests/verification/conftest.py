import numpy as np
import pytest

import mcot_cvx as mc
from mcot_cvx import fleet


@pytest.fixture
def line():
    """A source and choices on [0, 1], and a function that declares a problem on them."""
    x, y = mc.Source({"p": np.linspace(0, 1, 7)}), mc.Choice({"p": np.linspace(0, 1, 9)})

    def declare(constraint=None, **changes):
        constraints = {"mean": mc.E(y.p) <= 0.25 if constraint is None else constraint}
        strength = {} if "kl_budget" in changes else {"epsilon": 0.1}
        return mc.Problem(x, y, **{"cost": (x.p - y.p) ** 2, "constraints": constraints, **strength, **changes})

    return x, y, declare


@pytest.fixture
def charging():
    """A small fleet whose cap and ramp limit both bind."""
    sessions = fleet.generate_sessions(40, slots=24)
    return fleet.charging_problem(sessions, *fleet.usual_limits(sessions, 24), slots=24)[0]
