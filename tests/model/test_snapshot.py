import pickle
from functools import partial

import numpy as np
import pytest

import mcot_cvx as mc
from mcot_cvx.model.snapshot import Snapshot
from tests.problems import UNIFORM_ANSWERS, uniform

VALUE = UNIFORM_ANSWERS[0.01][0]


@pytest.mark.parametrize("method", ["dual", "conic"])
def test_functions_made_in_a_loop_keep_their_own_bounds(method):
    problem, constraints = uniform(), {}
    for bound in (0.25, 0.9):
        constraints[str(bound)] = mc.Convex([mc.E(problem.y.v)], lambda m: [m <= bound])  # noqa: B023
    solution = problem.replace(constraints=constraints).solve(method)
    assert solution.value == pytest.approx(VALUE, abs=1e-7)
    assert pickle.loads(pickle.dumps(solution)).duals["0.25"].equals(solution.duals["0.25"])


def test_data_changed_after_declaring_does_not_change_the_problem():
    problem, scale = uniform(), np.ones(1)
    changed = problem.replace(cost=mc.apply(lambda a, b: scale * (a - b) ** 2, problem.x.v, problem.y.v))
    scale[0] = 5
    assert changed.solve().value == pytest.approx(VALUE)


def test_globals_inner_functions_containers_and_partials_are_fixed_too():
    script = {"__name__": "script", "rates": {"a": [1.0]}, "shift": 1}
    exec("def inner(v): return v * rates['a'][0]\ndef outer(v, more): return inner(v) + shift + more[0]", script)
    more = np.ones(1)
    fixed = Snapshot(partial(script["outer"], more=more))
    script["rates"]["a"][0] = script["shift"] = more[0] = 100
    assert fixed(2) == 4


def test_what_a_function_writes_to_is_still_shared():
    calls, tally, count = [], {"n": 0}, 0

    def counting(value):
        nonlocal count
        count += 1
        tally["n"] += 1
        calls.append(value)

    Snapshot(counting)(7)
    assert (calls, tally, count) == ([7], {"n": 1}, 1)
