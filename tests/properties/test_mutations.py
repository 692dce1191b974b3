"""The proof can fail: a fault is planted in each layer, and `verify` or a property must catch it.

A mutant wraps one function at a seam between the layers. If that function is gone or no longer called, its test fails.
"""

from dataclasses import replace
from functools import partial
from inspect import getattr_static
from typing import NamedTuple

import clarabel
import numpy as np
import pytest
from scipy import sparse

import mcot_cvx as mc
from mcot_cvx import fleet, methods
from mcot_cvx.conic.flows import Flows
from mcot_cvx.lowering.network import JoinedNetwork
from mcot_cvx.lowering.program import Program
from mcot_cvx.model.expressions import Window
from mcot_cvx.model.moments import Mean
from mcot_cvx.model.space import part
from mcot_cvx.model.tree import fold, rewritten
from mcot_cvx.results.solution import amended, record_of
from mcot_cvx.spaces.chain.results.policy import ChainPolicy
from mcot_cvx.testing import PROPERTIES
from mcot_cvx.testing.strategies import random_case

SCALE = 1.001


def table(epsilon=0.1):
    """A fleet of uneven weights, whose cap and ramp limit both bind."""
    sessions = fleet.generate_sessions(24, slots=24)
    x = mc.Source(sessions, weights := np.tile([0.5, 1.5], 12))
    y, t = mc.Choice({"start": np.arange(24)}), mc.Index("t", np.arange(24))
    load = mc.total(x.power * mc.window(t, y.start, y.start + x.need))
    allowed = (y.start >= x.arrival) & (y.start + x.need <= x.departure)
    cap, ramp = fleet.usual_limits(sessions.assign(power=sessions.power * weights), 24)
    constraints = {"cap": load <= cap, "ramp": abs(load.diff(t)) <= ramp}
    return mc.Problem(x, y, cost=(y.start - x.arrival) ** 2, allowed=allowed, constraints=constraints, epsilon=epsilon)


def chain():
    """Heaters that would all be on, under a cap on the power that they draw within their own windows."""
    x = mc.Source({"first": [0, 2, 1], "power": [1.0, 2.0, 3.0], "until": [2, 4, 3]}, weights=[1, 2, 4])
    t, moves = mc.Index("t", range(5)), [[0.6, 0.3, 0.1], [0.3, 0.4, 0.3], [0.2, 0.3, 0.5]]
    y = mc.Chain({"on": [0.0, 0.5, 1.0]}, transition=moves, over=t, start=x.first)
    load = mc.total(x.power * y.on * mc.window(t, 0, x.until))
    constraints = {"cap": load <= 5 + t / 2, "end": mc.E(y.on.sel(t=4)) <= 0.5}
    return mc.Problem(x, y, cost=(x.power * (1 - y.on) ** 2).sum(t), constraints=constraints, epsilon=0.5)


class Mutant(NamedTuple):
    """`fault(original, *arguments)` runs in place of `owner.name`."""

    owner: object
    name: str
    fault: object

    def plant(self, monkeypatch):
        calls, original = [], getattr(self.owner, self.name)

        def mutated(*arguments, **options):
            calls.append(self.name)
            return self.fault(partial(original, **options), *arguments)

        kind = type(getattr_static(self.owner, self.name))
        if kind is property:
            original, mutated = original.fget, property(mutated)
        monkeypatch.setattr(self.owner, self.name, staticmethod(mutated) if kind is classmethod else mutated)
        return calls


def after(owner, name, change):
    """Pass what a function returns through `change`."""
    return Mutant(owner, name, lambda original, *arguments: change(original(*arguments)))


def in_matrix(change):
    """Of the lowered map from features to constraint rows."""

    def fault(limits, program, *rest):
        return limits(replace(program, matrix=sparse.csr_array(change(program.matrix.toarray()))), *rest)

    return Mutant(Program, "limits", fault)


def in_method(name, change):
    """Of what one method is asked: `change` maps the method and the limits to others."""
    return Mutant(
        methods.Method,
        "run",
        lambda run, *given: run(*(change(*given[:2]) if given[0].name == name else given[:2]), *given[2:]),
    )


def in_kernel(space, change):
    """Of the coefficients from which the dual builds its plan, though not those on which it iterates."""

    def fault(kernel, self, *rest):
        return kernel(type(self)(self.chunk, replace(self.tilt, coefficients=change(self.tilt.coefficients))), *rest)

    return Mutant(part(space, "dual"), "kernel", fault)


def in_network(name, change):
    def fault(init, self, *rest):
        init(self, *rest)
        setattr(self, name, change(getattr(self, name)))

    return Mutant(JoinedNetwork, "__init__", fault)


def in_multipliers(change):
    def changed(solution):
        return amended(solution, multipliers={name: change(m) for name, m in record_of(solution).multipliers.items()})

    return after(methods, "solution_of", changed)


def without_the_cap(limits):
    bounds = limits.bounds.copy()
    bounds[limits.program.spans["cap"]] = np.inf
    return replace(limits, bounds=bounds)


def with_windows_shifted(recipe_of, declaration):
    def shifted(node, *children):
        if isinstance(node, Window):
            return Window(children[0], children[1] + 1, children[2] + 1, node.slack)
        return node.with_children(children) if children else node

    def leaf(node):  # it keeps its key, so that lowering takes it for the declared one
        if isinstance(node, Mean):
            expression, node = fold(node.expression, shifted), node.with_children(())
            vars(node)["expression"] = expression
        return node

    entries = (replace(e, sides=tuple(rewritten(side, leaf) for side in e.sides)) for e in declaration.requirements)
    return recipe_of(replace(declaration, requirements=tuple(entries)))


def with_weights_swapped(lower, recipe, rows, *rest):
    return lower(recipe, rows.reweighted(np.roll(rows.weights, 1)), *rest)


def with_a_wrong_objective(solver, squares, linear, *rest):
    return solver(squares, linear * np.random.default_rng(0).uniform(1, 1.3, len(linear)), *rest)


def first_two_swapped(values):
    return values[np.r_[1, 0, 2 : values.shape[0]]]


def lowering(space):
    recipe = part(space, "lowering")
    return {
        "a sign": in_matrix(lambda matrix: matrix * np.where(np.arange(len(matrix)) % 2, -1, 1)[:, None]),
        "a scale of the features": in_matrix(lambda matrix: matrix / SCALE),
        "a scale of the cost": after(recipe, "lower", lambda chunk: replace(chunk, cost=SCALE * chunk.cost)),
        "a dropped constraint": after(Program, "limits", without_the_cap),
        "a shifted window": Mutant(recipe, "of", with_windows_shifted),
        "a permuted row": Mutant(recipe, "lower", with_weights_swapped),
    }


def dual(space):
    return {
        "a sign": in_kernel(space, np.negative),
        "a scale": in_kernel(space, lambda coefficients: SCALE * coefficients),
        "a dropped constraint": in_method("dual", lambda method, limits: (method, without_the_cap(limits))),
        "a shifted window": in_kernel(space, lambda coefficients: np.roll(coefficients, 1)),
        "a permuted row": after(part(space, "dual"), "kernel", first_two_swapped),
        "a doubled epsilon": in_method("dual", lambda m, limits: (replace(m, epsilon=2 * m.epsilon), limits)),
    }


def conic(space):
    return {
        "a sign": after(JoinedNetwork, "log_reference", np.negative),
        "a scale": in_network("cost", lambda cost: SCALE * cost),
        "a dropped constraint": in_method("conic", lambda method, limits: (method, without_the_cap(limits))),
        "a shifted window": after(
            JoinedNetwork, "factors", lambda pair: (pair[0], pair[1][:, np.roll(np.arange(pair[1].shape[1]), 1)])
        ),
        "a permuted row": in_network("supply", first_two_swapped),
        "a wrong objective in Clarabel": Mutant(clarabel, "DefaultSolver", with_a_wrong_objective),
        "a doubled epsilon in the cones": after(Flows, "divergence", lambda divergence: 2 * divergence),
        "a doubled epsilon throughout": in_method(
            "conic", lambda m, limits: (replace(m, epsilon=2 * m.epsilon), limits)
        ),
    }


def mapping(space):
    plan = part(space, "results")
    permuted = {
        "table": after(plan, "joint", first_two_swapped),
        "chain": Mutant(ChainPolicy, "stacked", lambda stacked, policy, row: stacked(policy, row - 1)),
    }
    return {
        "a sign": in_multipliers(np.negative),
        "a scale of the value": after(methods, "solution_of", lambda found: replace(found, value=SCALE * found.value)),
        "a scale of the moments": after(plan, "linear_part", lambda values: SCALE * values),
        "a dropped constraint": in_multipliers(lambda values: values * (values.size not in (5, 24))),
        "a shifted window": in_multipliers(lambda values: np.roll(values, 1, axis=-1)),
        "a permuted row": permuted[space],
    }


PROBLEMS = {"table": table, "chain": chain}
BLAMED = {lowering: {"dual", "conic"}, dual: {"dual"}, conic: {"conic"}, mapping: {"dual", "conic"}}
MUTANTS = [
    pytest.param(space, mutant, blamed, id=f"{space}, {layer.__name__}: {name}")
    for space in PROBLEMS
    for layer, blamed in BLAMED.items()
    for name, mutant in layer(space).items()
]


@pytest.mark.parametrize("declare", [table, partial(table, epsilon=0), chain], ids=["table", "epsilon 0", "chain"])
def test_with_no_fault_nothing_fails_and_every_constraint_binds(declare):
    report = mc.verify(declare())
    assert report.ok, report
    assert all(np.max(duals) > 1e-3 for duals in report.solutions["dual"].duals.values())


@pytest.mark.parametrize(("space", "mutant", "blamed"), MUTANTS)
def test_verify_catches_the_fault_and_blames_the_right_methods(space, mutant, blamed, monkeypatch):
    calls = mutant.plant(monkeypatch)
    report = mc.verify(PROBLEMS[space]())
    assert calls, f"nothing calls {mutant.name} any more, so this mutant must move"
    assert {check.method for check in report.failures} - {"both"} == blamed, report
    # The conic method measures its own point, so it may refuse it before the certificate can.
    assert report.outcome == "refuted" or (blamed == {"conic"} and "ground truth is missing" in report.reason), report


@pytest.mark.parametrize("name", ["a scale of the features", "a dropped constraint", "a shifted window"])
def test_a_fault_in_lowering_fools_both_compilers_but_not_the_certificate(name, monkeypatch):
    lowering("table")[name].plant(monkeypatch)
    checks = mc.verify(table(epsilon=0)).checks
    assert {check.method for check in checks if check.outcome == "refuted"} == {"dual", "conic"}
    assert (checks[-1].name, checks[-1].outcome) == ("same value", "proved")


def with_a_wrong_covariance(sums):
    return sums if sums.covariance is None else replace(sums, covariance=1.01 * sums.covariance)


ONLY_A_PROPERTY = {
    "derivatives": (after(part("table", "dual"), "sums", with_a_wrong_covariance), "The Hessian"),
    "newton_convergence": (after(part("table", "dual"), "sums", with_a_wrong_covariance), "Newton step"),
}


@pytest.mark.parametrize("name", ONLY_A_PROPERTY)
def test_a_fault_that_leaves_the_answer_right_is_caught_by_a_property(name, monkeypatch):
    case, (mutant, message) = partial(random_case, 1, features=["choice"], forms=["=="]), ONLY_A_PROPERTY[name]
    PROPERTIES[name](case())
    mutant.plant(monkeypatch)
    assert mc.verify(case().problem).ok
    with pytest.raises(AssertionError, match=message):
        PROPERTIES[name](case())


def test_random_declarations_find_a_shifted_window(monkeypatch):
    lowering("table")["a shifted window"].plant(monkeypatch)
    with pytest.raises(AssertionError, match="does not verify"):
        PROPERTIES["no_duality_gap"](random_case(0, features=["window"], forms=["soft <="]))
