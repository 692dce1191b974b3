"""Right answers pass, however awkward their numbers."""

import ast
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import mcot_cvx as mc
from mcot_cvx import verification


def names(report, method):
    return [check.name for check in report if check.method == method]


def test_both_compilers_are_certified_and_compared(charging):
    report = mc.verify(charging)
    assert report.status == "verified"
    expected = ["marginal", "support", "constraint 'cap'", "constraint 'ramp'", "reported moments", "reported value"]
    expected += ["reported cost", "reported KL", "reported duals", "multiplier signs", "complementary slackness"]
    expected += ["duality gap", "kernel()"]
    assert names(report, "conic") == [*expected, "reported settings"]
    expected += ["policy()", "to_frame()", "sample()", "policy(new rows)", "evaluate(new moment)"]
    assert names(report, "dual") == [*expected, "reported settings"]
    assert names(report, "both") == ["same value", "same plan"]
    assert [solution.stats.method for solution in report.solutions.values()] == ["dual", "conic"]


def test_the_linear_programme_is_solved_both_ways_too(charging):
    report = mc.verify(charging.replace(epsilon=0))
    assert report.ok, report
    assert (list(report.solutions), names(report, "both")) == (["dual", "conic"], ["same value"])
    alone = mc.verify(charging.replace(epsilon=0), max_conic_cells=0)
    assert (alone.outcome, list(alone.solutions)) == ("proved", ["dual"])
    assert "the certificate alone" in str(alone)


def test_the_checker_imports_neither_lowering_nor_a_compiler():
    imported, package = set(), Path(verification.__file__).parents[1]
    for file in [
        *package.glob("verification/*.py"),
        *package.glob("spaces/*/certificate.py"),
        *package.glob("spaces/*/certificate/*.py"),
    ]:
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                imported |= {f"{getattr(node, 'module', '')}.{alias.name}" for alias in node.names}
    assert "mcot_cvx.model.evaluation.evaluate" in imported
    assert not [name for name in imported if {"lowering", "dual", "conic", "feasibility"} & set(name.split("."))]


AWKWARD = {
    "no constraints": lambda x, y: {"constraints": {}},
    "no cost": lambda x, y: {"cost": 0},
    "a cost offset of 1e12": lambda x, y: {"cost": 1e12 + (x.p - y.p) ** 2},
    "some costs of 1e12": lambda x, y: {"cost": mc.where(y.p > 0.8, 1e12, (x.p - y.p) ** 2)},
    "infinite costs": lambda x, y: {"cost": mc.where(y.p > 0.8, np.inf, (x.p - y.p) ** 2)},
    "NaN in forbidden cells": lambda x, y: {
        "cost": np.sqrt(x.p - y.p),
        "allowed": y.p <= x.p,
        "reference": np.sqrt(x.p - y.p + 0.01),
        "constraint": mc.E(np.log(x.p - y.p + 0.01)) >= -1.7,
    },
    "a tiny feature": lambda x, y: {"constraint": mc.E(1e-30 * y.p) <= 0.25e-30},
    "a huge feature": lambda x, y: {"constraint": mc.E(1e30 * y.p) == 0.25e30},
    "a feature offset": lambda x, y: {"constraint": mc.E(y.p + 1e9) == 0.25 + 1e9},
    "features over 40 orders and a bound of zero": lambda x, y: {
        "constraint": mc.E(np.exp(-99 * y.p**2)) == 2 * mc.E(np.exp(-99 * (y.p - 1) ** 2))
    },
    "a constant feature": lambda x, y: {"constraint": mc.E(x.p + 0 * y.p) == 0.5},
    "a zero feature": lambda x, y: {"constraint": mc.E(0 * y.p) <= 0},
    "an infinite bound": lambda x, y: {"constraint": abs(mc.E(y.p)) <= np.inf},
    "a bound on the edge": lambda x, y: {"constraint": mc.E(y.p > 0.6) <= 0},
    "a float32 bound": lambda x, y: {"constraint": mc.E(y.p) == np.float32(0.3)},
    "a soft bound that is paid for": lambda x, y: {"constraint": mc.Soft(mc.E(y.p) <= -1, 0.2)},
    "a parameter": lambda x, y: {"constraint": mc.E(y.p) <= mc.Parameter("b", 0.5) / 2},
}


@pytest.mark.parametrize("strength", [{"epsilon": 0.1}, {"epsilon": 0}, {"kl_budget": 0.9}], ids=str)
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_numbers(line, name, strength):
    x, y, declare = line
    report = mc.verify(declare(**AWKWARD[name](x, y), **strength))
    assert report.ok, report


@pytest.mark.parametrize("strength", [{"epsilon": 1e-6}, {"epsilon": 1e3}, {"kl_budget": 50}], ids=str)
def test_extreme_strengths(line, strength):
    report = mc.verify(line[2](**strength))
    assert report.ok, report


def test_a_budget_of_zero(line):
    _, y, declare = line
    report = mc.verify(declare(mc.E(y.p) <= 0.6, kl_budget=0))
    assert report.ok, report


def test_weights_over_twelve_orders_and_zero():
    x = mc.Source({"p": np.linspace(0, 1, 6), "kind": list("aabbcc")}, weights=[1e6, 0, 1, 1e-3, 1e-6, 2e-6])
    y = mc.Choice({"p": np.linspace(0, 1, 5)}, weights=[1, 1e-6, 0, 1e6, 1])
    constraints = {"each": mc.E(y.p, by="kind") == pd.Series({"c": 0.3, "a": 0.4, "b": 0.5})}
    report = mc.verify(mc.Problem(x, y, cost=(x.p - y.p) ** 2, constraints=constraints, epsilon=0.1))
    assert report.ok, report


def _shared_peak(moment):
    peak = cp.Variable()
    rule = mc.Convex(moment, lambda m: [m <= peak])
    return {"constraint": rule, "penalties": {"peak": mc.Penalty(moment, lambda m: 2 * peak)}}


CURVED = {
    "a ball": lambda m: {"constraint": mc.Convex(m, lambda v: [cp.norm(v - [0.3, 0.2]) <= 0.05])},
    "a tiny ball": lambda m: {"constraint": mc.Convex(1e-9 * m, lambda v: [cp.norm(v - [3e-10, 2e-10]) <= 5e-11])},
    "a half-space": lambda m: {"constraint": mc.Convex(m, lambda v: [v[0] + 2 * v[1] <= 0.6])},
    "a semidefinite rule": lambda m: {
        "constraint": mc.Convex(m, lambda v: [cp.bmat([[0.05, v[0]], [v[0], 1]]) >> 0]),
    },
    "a quadratic penalty": lambda m: {"penalties": {"track": mc.Penalty(m, lambda v: 5 * cp.sum_squares(v - 0.1))}},
    "a penalty with a domain": lambda m: {"penalties": {"log": mc.Penalty(m, lambda v: -cp.sum(cp.log(v)) / 50)}},
    "a shared variable": _shared_peak,
}


@pytest.mark.parametrize("epsilon", [0.1, 0])
@pytest.mark.parametrize("name", CURVED)
def test_convex_sets_and_penalties(line, name, epsilon):
    _, y, declare = line
    report = mc.verify(declare(**CURVED[name](mc.E(y.p ** mc.Index("k", [1, 2]))), epsilon=epsilon))
    assert report.ok, report


def test_chunks_change_nothing(charging):
    solution = charging.solve()
    whole = mc.verify(charging, solution)
    with mc.settings.override(memory_limit=20_000):
        chunked = mc.verify(charging, solution)
    assert chunked.ok
    first, second = (next(check for check in report if check.name == "duality gap") for report in (whole, chunked))
    assert first.detail == second.detail


def test_a_plan_that_does_not_fit_in_memory_is_read_by_rows():
    rng = np.random.default_rng(0)
    x, y = mc.Source({"p": rng.random(200)}, np.arange(200) >= 50), mc.Choice({"p": rng.random(50)})
    problem = mc.Problem(x, y, cost=rng.random((200, 50)), constraints={"c": mc.E(x.p * y.p) <= 0.1}, epsilon=0.01)
    with mc.settings.override(memory_limit=200_000):
        report = mc.verify(problem)
        with pytest.raises(mc.TooLargeError):
            report.solutions["dual"].plan()
    assert report.ok, report
    assert report.checks[-1].verdict == "skipped"


def test_too_large_for_the_conic_method_is_decided_before_trying(charging, monkeypatch):
    cells = charging.solve().stats.cells
    assert "conic" in mc.verify(charging, max_conic_cells=cells).solutions
    monkeypatch.setattr("mcot_cvx.conic.solve.solve_conic", None)
    report = mc.verify(charging, max_conic_cells=cells - 1)
    assert report.ok
    assert "duality gap" in names(report, "dual")
    assert (report.checks[-1].method, report.checks[-1].verdict) == ("conic", "skipped")
    assert f"too large: {cells} cells" in str(report)


def test_not_converging_is_a_failed_row(charging):
    report = mc.verify(charging, time_limit=0)
    assert report.status == "failed"
    assert [(check.method, check.name) for check in report.failures] == [("dual", "converged"), ("conic", "converged")]


def test_a_solution_is_certified_at_its_own_parameters(line):
    _, y, declare = line
    problem = declare(mc.E(y.p) <= (bound := mc.Parameter("b", 0.4)))
    solution = problem.solve("gradient", parameters={"b": 0.3})
    assert mc.verify(problem, solution).ok
    assert mc.verify(problem, solution, parameters={bound: 0.2}).failures[0].name == "constraint 'mean'"
    assert mc.verify(problem, parameters={"b": 0.3}).solutions["conic"].value == pytest.approx(solution.value)


def test_bad_arguments(line, charging):
    problem = line[2]()
    solution = problem.solve()
    for call, message in [
        (lambda: mc.verify(solution), "takes a Problem"),
        (lambda: mc.verify(problem, "dual"), "is a Solution"),
        (lambda: mc.verify(charging, solution), "another Source"),
        (lambda: mc.verify(problem, tol=0), "tol must"),
        (lambda: mc.verify(problem, max_conic_cells=-1), "max_conic_cells must"),
        (lambda: mc.verify(problem, solution, time_limit=1), "solves nothing"),
        (lambda: mc.verify(problem, solution, parameters={"b": 1}), "does not use this Parameter"),
    ]:
        with pytest.raises(mc.ModelError, match=message):
            call()


def test_a_sampled_source_has_no_rows_to_check(line):
    _, y, _ = line
    x = mc.SampledSource(lambda rng, count: {"p": rng.random(count)})
    with pytest.raises(mc.ModelError, match=r"verify\(\)"):
        mc.verify(mc.Problem(x, y, cost=(x.p - y.p) ** 2, epsilon=0.1))
