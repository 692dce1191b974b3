"""The harness can fail: real faults are put into the package, and each must be caught."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import Phase, given, settings

import mcot_cvx as mc
from mcot_cvx import fleet
from mcot_cvx.lowering import features
from mcot_cvx.lowering.program import Program
from mcot_cvx.methods import Method
from mcot_cvx.spaces.table.lowering import features as table_features
from mcot_cvx.spaces.table.lowering import kernels
from mcot_cvx.spaces.table.lowering.chunk import TableChunk
from mcot_cvx.spaces.table.lowering.recipe import TableRecipe
from mcot_cvx.testing import PROPERTIES, cases


def spoil(monkeypatch, owner, name, change):
    """Pass what a function returns through `change`."""
    original = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *arguments, **options: change(original(*arguments, **options)))


def without_the_first_constraint(limits):
    bounds = limits.bounds.copy()
    bounds[next(iter(limits.program.spans.values()))] = np.inf
    return replace(limits, bounds=bounds)


def flip_differences(monkeypatch):
    original = features._combine

    def combine(node, operands):
        form = original(node, operands)
        return form._replace(weights=-form.weights) if type(node).__name__ == "Difference" else form

    monkeypatch.setattr(features, "_combine", combine)


def close_windows_on_the_right(monkeypatch):
    """`start < t <= stop` in place of `start <= t < stop`."""
    find = kernels.first_at_or_after
    monkeypatch.setattr(kernels, "first_at_or_after", lambda grid, *rest: find(grid - 1, *rest))


# Each fault, and a check that must catch it.
IN_LOWERING = {
    "a flipped sign in a difference": (flip_differences, "duality gap"),
    "a window off by one": (close_windows_on_the_right, "reported moments"),
    "an unnormalised reference": (
        lambda m: spoil(m, TableRecipe, "lower", lambda chunk: replace(chunk, row_log_norm=0 * chunk.row_log_norm)),
        "reported value",
    ),
    "a dropped constraint": (lambda m: spoil(m, Program, "limits", without_the_first_constraint), "constraint 'cap'"),
    "a total that is 0.1% short": (
        lambda m: spoil(m, table_features, "scale_of", lambda scale: 0.999 * scale),
        "constraint 'cap'",
    ),
    "a cost that is 1% high": (
        lambda m: spoil(m, TableRecipe, "lower", lambda chunk: replace(chunk, cost=1.01 * chunk.cost)),
        "reported cost",
    ),
}


def charging():
    sessions = fleet.generate_sessions(40, slots=24)
    return fleet.charging_problem(sessions, *fleet.usual_limits(sessions, 24), slots=24)[0]


def failures():
    return {(check.method, check.name) for check in mc.verify(charging()).failures}


def test_with_no_fault_nothing_fails():
    assert not failures()


@pytest.mark.parametrize("name", IN_LOWERING)
def test_a_fault_in_lowering_fools_both_compilers_but_not_the_certificate(name, monkeypatch):
    seed, check = IN_LOWERING[name]
    seed(monkeypatch)
    found = failures()
    assert ("dual", check) in found
    assert "conic" in {method for method, _ in found}
    if name != "an unnormalised reference":  # the compilers reach the divergence by different routes
        assert ("both", "same value") not in found


def test_a_flipped_sign_of_the_multipliers(monkeypatch):
    spoil(monkeypatch, Method, "run", lambda answer: replace(answer, multipliers=-answer.multipliers))
    assert {("dual", "multiplier signs"), ("conic", "multiplier signs"), ("dual", "duality gap")} <= failures()


def test_a_solver_that_uses_the_wrong_epsilon(monkeypatch):
    run = Method.run
    monkeypatch.setattr(
        Method, "run", lambda self, *rest: run(replace(self, epsilon=0.11) if self.name == "dual" else self, *rest)
    )
    found = failures()
    assert {("dual", "duality gap"), ("both", "same value")} <= found
    assert "conic" not in {method for method, _ in found}


def random_search(name, **options):
    @settings(max_examples=25, phases=[Phase.generate], report_multiple_bugs=False)
    @given(cases(**options))
    def search(case):
        PROPERTIES[name](case)

    search()


def test_random_declarations_find_a_window_off_by_one(monkeypatch):
    close_windows_on_the_right(monkeypatch)
    with pytest.raises(AssertionError, match="does not verify"):
        random_search("no_duality_gap", features=["window"], forms=["soft <="])


@pytest.mark.parametrize(("name", "message"), [("derivatives", "The Hessian"), ("newton_convergence", "Newton step")])
def test_a_wrong_hessian_leaves_the_answer_right_but_is_caught(name, message, monkeypatch):
    spoil(monkeypatch, TableChunk, "covariance", lambda covariance: 1.01 * covariance)
    assert not failures()
    with pytest.raises(AssertionError, match=message):
        random_search(name)
