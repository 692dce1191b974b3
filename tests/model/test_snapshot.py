"""A user's function means what it meant when it was declared."""

import pickle
import threading
from functools import partial
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest

import mcot_cvx as mc
from mcot_cvx.model.snapshot import Snapshot
from mcot_cvx.model.templates import Template
from tests.problems import UNIFORM_ANSWERS, uniform

VALUE = UNIFORM_ANSWERS[0.01][0]
calls, limit = 0, 0.0


@pytest.mark.parametrize("method", ["dual", "conic"])
def test_functions_made_in_a_loop_keep_their_own_bounds(method):
    problem, constraints = uniform(), {}
    for bound in (0.25, 0.9):
        constraints[str(bound)] = mc.Convex([mc.E(problem.y.v)], lambda m: [m <= bound])  # noqa: B023
    solution = problem.replace(constraints=constraints).solve(method)
    assert solution.value == pytest.approx(VALUE, abs=1e-7)
    assert pickle.loads(pickle.dumps(solution)).duals["0.25"].equals(solution.duals["0.25"])


def test_rules_are_called_once_whatever_they_read_and_write():
    global calls, limit
    problem, settings, calls, limit = uniform(), SimpleNamespace(share=np.ones(1)), 0, 0.25

    def rules(m):
        global calls
        calls += 1
        return [m <= limit * settings.share]

    low = mc.Convex(mc.E(problem.y.v), rules)
    limit, settings.share[0] = 0.9, 2
    problem = problem.replace(constraints={"low": low})
    assert problem.solve().value == pytest.approx(VALUE, abs=1e-7)
    assert mc.verify(problem, problem.solve()).ok
    assert calls == 1


ATOMS = [
    lambda m: cp.geo_mean(m, approx=False),
    lambda m: cp.pnorm(m[::-1], 3),
    lambda m: cp.sum(cp.huber(m[[0, 2]], 0.3)),
    lambda m: cp.quad_form(m, np.diag([1.0, 2, 3])),
    lambda m: cp.sum_largest(cp.cumsum(m), 2),
    lambda m: cp.log_sum_exp(cp.hstack([m, 1])),
    lambda m: cp.sum(cp.kl_div(m, [1, 2, 3])) + cp.sum(cp.power(m, 1.5)),
    lambda m: cp.lambda_max(cp.diag(m)),
]


@pytest.mark.parametrize("function", ATOMS)
def test_a_template_gives_what_its_function_gives(function):
    point = cp.Variable(3, value=[0.2, 0.9, 0.5])
    assert Template(function, (3,))(2 * point).value == pytest.approx(function(2 * point).value, rel=1e-12)


def test_an_atom_that_hides_its_variables_still_gets_the_moment():
    def function(m):
        inner = cp.Variable()
        return cp.transforms.partial_optimize.partial_optimize(
            cp.Problem(cp.Minimize(cp.square(inner - m))), opt_vars=[inner]
        )

    point = cp.Variable()
    assert point.id in {variable.id for variable in Template(function, ())(point).variables()}


def test_a_cvxpy_parameter_is_read_at_each_solve_and_stays_with_its_solution():
    problem, bound = uniform(), cp.Parameter(value=0.25)
    problem = problem.replace(constraints={"low": mc.Convex(mc.E(problem.y.v), lambda m: [m <= bound])})
    first, bound.value = problem.solve(), 0.1
    assert problem.solve().evaluate(mc.E(problem.y.v)) == pytest.approx(0.1)
    assert first.value == pytest.approx(VALUE, abs=1e-7)
    assert problem.solve(parameters=first.parameters).value == pytest.approx(VALUE, abs=1e-7)


class Rates:
    scale = 1.0


@pytest.mark.parametrize("size", [100, 400], ids=["recorded", "too many to record"])
def test_data_changed_after_declaring_does_not_change_the_problem(size):
    x, y = mc.Source({"v": np.linspace(0, 1, size)}), mc.Choice({"v": np.linspace(0, 1, size)})
    scale, holder, lock, seen = np.ones(1), SimpleNamespace(power=2), threading.Lock(), []

    def cost(a, b):
        with lock:
            seen.append(len(a))
        return scale * (a - b) ** holder.power

    problem = mc.Problem(x, y, cost=mc.apply(cost, x.v, y.v), epsilon=0.1)
    scale[0], holder.power = 5, 4
    plain, solution = problem.replace(cost=(x.v - y.v) ** 2).solve(), problem.solve()
    assert seen
    assert solution.value == pytest.approx(plain.value, rel=1e-12)
    assert abs(solution.policy({"v": [0.123]}) - plain.policy({"v": [0.123]})).max() < 1e-12


def test_what_cannot_be_copied_is_answered_from_the_record_or_refused(monkeypatch):
    problem = uniform()
    problem = problem.replace(cost=mc.apply(lambda a, b: Rates.scale * (a - b) ** 2, problem.x.v, problem.y.v))
    monkeypatch.setattr(Rates, "scale", 2.0)
    solution = problem.solve()
    assert solution.value == pytest.approx(VALUE)
    with pytest.raises(mc.ModelError, match="no longer gives the values"):
        solution.policy({"v": [0.123]})


def test_globals_inner_functions_containers_and_partials_are_fixed_too():
    script = {"__name__": "script", "rates": {"a": [1.0]}, "shift": 1}
    exec("def inner(v): return v * rates['a'][0]\ndef outer(v, more): return inner(v) + shift + more[0]", script)
    more = np.ones(1)
    fixed = Snapshot(partial(script["outer"], more=more))
    script["rates"]["a"][0] = script["shift"] = more[0] = 100
    assert fixed(2) == 4


def countdown(steps):
    return limit if steps == 0 else countdown(steps - 1)


def test_a_function_of_a_module_is_copied_too_even_if_it_calls_itself():
    global limit
    limit = 3
    fixed, limit = Snapshot(countdown), 4
    assert pickle.loads(pickle.dumps(fixed))(2) == 3


def test_an_unpickled_variable_keeps_a_number_of_its_own(monkeypatch):
    shift = cp.Variable()
    parcel = pickle.dumps(mc.Penalty(mc.E(1), lambda m: cp.square(m - shift)))
    monkeypatch.setattr("cvxpy.lin_ops.lin_utils.ID_COUNTER.count", shift.id)  # as in another process
    penalty = pickle.loads(parcel)
    assert len(penalty.function(cp.Variable()).variables()) == 2
