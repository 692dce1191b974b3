"""A limit cuts the analysis short, but never hides what has been proved."""

import numpy as np
import pytest

import mcot_cvx as mc
from mcot_cvx import fleet
from mcot_cvx.linear.feasibility import explain as explaining
from mcot_cvx.lowering.answer import Infeasible
from mcot_cvx.options import Options
from mcot_cvx.problem import program_of
from tests.linear.feasibility.common import declared, failure, mean, powers

CONSTRAINTS = {"low": powers >= [0.7, 0.0], "idle": mean <= 0.9, "high": mean <= 0.3}


def time_runs_out_at(step, monkeypatch):
    real = getattr(explaining, step)

    def late(*arguments):
        monkeypatch.setattr(Options, "seconds_left", lambda self: 0.0 if self.time_limit == 60 else np.inf)
        return real(*arguments)

    monkeypatch.setattr(explaining, step, late)


@pytest.mark.parametrize(("step", "is_minimal"), [("detect", False), ("narrowed", False), ("relax", True)])
def test_what_is_known_is_reported(step, is_minimal, monkeypatch):
    time_runs_out_at(step, monkeypatch)
    error = failure(declared(CONSTRAINTS), time_limit=60)
    assert error.conflict >= {"low", "high"}
    assert error.relaxation == {}
    assert "time_limit=60" in str(error)
    assert ("may not be minimal" in str(error)) != is_minimal
    # Weighted by the certificate, the excesses have a positive sum wherever the mass goes.
    grid, weights = np.linspace(0, 1, 21), {"idle": 0.0} | error.certificate
    low = weights["low"].to_numpy() @ (np.array([[0.7], [0.0]]) - [grid, grid**2])
    assert (low + weights["idle"] * (grid - 0.9) + weights["high"] * (grid - 0.3)).min() > 0


def test_a_proof_without_multipliers_still_stands():
    limits = program_of(declared(CONSTRAINTS)).limits({})
    error = explaining.explain(limits, None, Options(1e-8, time_limit=0), Infeasible())
    assert type(error) is mc.InfeasibleError
    assert error.conflict == set(CONSTRAINTS)
    assert "neither a relaxation nor a certificate" in str(error)
    assert type(explaining.explain(limits, None, Options(1e-8, time_limit=0))) is mc.NotConvergedError


def test_max_iter_does_not_bind_the_analysis():
    assert failure(declared(CONSTRAINTS), max_iter=8).relaxation["high"] == pytest.approx(0.4)


def test_many_tied_cells_are_explained_from_a_core():
    sessions = fleet.generate_sessions(6000, slots=24)
    cap = 0.6 * fleet.usual_limits(sessions, 24)[0]
    problem, _ = fleet.charging_problem(sessions, cap, slots=24)
    lowest, amounts = problem.tightest_bound("cap"), failure(problem).relaxation["cap"]
    assert cap + amounts.max() == pytest.approx(lowest, rel=1e-7)
    assert fleet.charging_problem(sessions, cap + amounts, epsilon=0, slots=24)[0].solve().violation <= 1e-9
    assert mc.verify(problem, max_conic_cells=0).status == "infeasible"
