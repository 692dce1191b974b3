"""Ctrl-C, `max_cells` and `time_limit`, at epsilon 0 and in `assign`."""

import signal
import threading
import time

import numpy as np
import pytest

import mcot_cvx as mc
from mcot_cvx.backends.highs import LinearProgram
from mcot_cvx.linear.assignment import annealing, pool
from mcot_cvx.linear.exact.transportation import flow
from tests.linear.exact.cases import charging, pinned, tables

CALLS = pytest.mark.parametrize("call", [mc.Problem.solve, mc.Problem.assign])


@pytest.fixture
def ctrl_c_at(monkeypatch):
    """Sends a real SIGINT when a function is first called. Gives the list of that function's calls."""

    def arm(owner, name):
        real = getattr(owner, name)
        calls = []

        def interrupted(*arguments, **options):
            calls.append(arguments)
            if len(calls) == 1:
                signal.raise_signal(signal.SIGINT)
            return real(*arguments, **options)

        monkeypatch.setattr(owner, name, interrupted)
        return calls

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield arm
    signal.signal(signal.SIGINT, before)


@CALLS
@pytest.mark.parametrize("is_flow", [False, True])
def test_ctrl_c_in_the_linear_programme_ends_the_call_and_spoils_no_later_one(call, is_flow, ctrl_c_at):
    cost = np.random.default_rng(0).random((12, 12))
    problem = pinned(cost)
    if not is_flow:
        problem = problem.replace(constraints={**problem.constraints, "mean": mc.E(problem.y.j) <= 9})
    calls = ctrl_c_at(flow, "min_cost_flow") if is_flow else ctrl_c_at(LinearProgram, "solve")
    with pytest.raises(KeyboardInterrupt):
        call(problem)
    assert len(calls) == 1
    assert call(problem).transport_cost == pytest.approx(pinned(cost).solve("conic").value)


def test_ctrl_c_ends_annealing_at_the_next_stage(ctrl_c_at):
    calls = ctrl_c_at(annealing, "run_stage")
    with pytest.raises(KeyboardInterrupt):
        charging(1000)[0].assign(gap=0, time_limit=600)
    assert len(calls) == 1


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs POSIX signals")
def test_ctrl_c_ends_an_integer_programme_that_would_run_for_long(ctrl_c_at, monkeypatch):
    sizes = np.random.default_rng(0).integers(0, 100, (50, 6))  # a market split, which defeats branch and bound
    x, y = mc.Source({f"size{k}": sizes[:, k] for k in range(6)}), mc.Choice({"side": [0, 1]})
    halves = {f"half{k}": mc.total(x[f"size{k}"] * y.side) == sizes[:, k].sum() // 2 for k in range(6)}
    real, finished = LinearProgram.solve, []
    timer = threading.Timer(0.05, signal.pthread_kill, [threading.main_thread().ident, signal.SIGINT])

    def solve(program, seconds, max_iter=None):
        if max_iter is None:  # only the integer programmes have no limit on pivots
            timer.start()
            finished.append(real(program, seconds))
        return real(program, seconds, max_iter)

    monkeypatch.setattr(LinearProgram, "solve", solve)
    with pytest.raises(KeyboardInterrupt):
        mc.Problem(x, y, cost=0, constraints=halves, epsilon=0).assign()
    timer.join()
    assert not finished
    assert "mcot_cvx solver" not in str(threading.enumerate())


@CALLS
@pytest.mark.parametrize("has_steps", [False, True])
def test_too_many_cells_are_refused_before_any_is_visited(call, has_steps):
    visited = []

    def cost(first, second):
        visited.append(np.broadcast(first, second).size)
        return first * second

    if has_steps:
        t, x = mc.Index("t", range(20)), mc.Source({"i": np.arange(100.0), "first": np.zeros(100, dtype=int)})
        y = mc.Chain({"j": np.arange(5.0)}, transition=np.full((5, 5), 0.2), over=t, start="first")
        problem = mc.Problem(x, y, cost=mc.apply(cost, x.i, y.j).sum(t), epsilon=0)
    else:
        x, y, _ = tables(100, 100)
        problem = mc.Problem(x, y, cost=mc.apply(cost, x.i, y.j), epsilon=0)
    visited.clear()
    with mc.settings.override(max_cells=1000), pytest.raises(mc.TooLargeError, match="max_cells"):
        call(problem)
    assert sum(visited) < 100
    assert call(problem).transport_cost == 0


def test_the_time_limit_cuts_the_pass_of_the_pool_short(monkeypatch):
    real, clock, chunks = pool.reduced_costs, time.perf_counter, []

    def slow(*arguments):
        chunks.append(arguments)
        return real(*arguments)

    monkeypatch.setattr(pool, "reduced_costs", slow)
    monkeypatch.setattr(time, "perf_counter", lambda: clock() + 1000 * len(chunks))
    with (
        mc.settings.override(memory_limit=2e7, threads=1),
        pytest.raises(mc.NotConvergedError, match="within time_limit: the search had not been through"),
    ):
        charging(30_000)[0].assign(time_limit=600)
    assert len(chunks) == 1
