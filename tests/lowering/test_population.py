import threading

import numpy as np
import pytest

import mcot_cvx as mc
from mcot_cvx.fleet import charging_problem, generate_sessions, usual_limits
from mcot_cvx.problem import program_of
from mcot_cvx.runtime import parallel_map

SESSIONS = generate_sessions(6000, seed=1)


def solve_fleet(**settings):
    with mc.settings.override(**settings):
        problem, load = charging_problem(SESSIONS, *usual_limits(SESSIONS))
        solution = problem.solve()
        return solution, solution.evaluate(load), program_of(problem).population


@pytest.mark.parametrize("threads", [2, 3])
def test_the_thread_count_changes_only_rounding(threads):
    (one, load, _), (many, other_load, population) = solve_fleet(threads=1), solve_fleet(threads=threads)
    assert len(population._parts) == threads
    assert many.value == pytest.approx(one.value, rel=1e-12)
    np.testing.assert_allclose(other_load, load, atol=1e-7)
    assert many.sample(5).equals(one.sample(5))


def test_what_does_not_fit_is_recomputed():
    (roomy, *_), (tight, _, population) = solve_fleet(), solve_fleet(memory_limit=2e6, threads=1)
    assert 0 < len(population._kept) < len(population._parts)
    assert sum(chunk.nbytes for chunk in population._kept.values()) < 2e6
    assert tight.value == pytest.approx(roomy.value, rel=1e-9)


def test_the_plan_is_built_only_if_it_fits():
    solution = solve_fleet()[0]
    with mc.settings.override(memory_limit=1e6), pytest.raises(mc.TooLargeError, match=r"GB.*memory_limit"):
        solution.plan()


def test_an_interrupt_stops_the_remaining_work():
    done = []

    def work(item):
        if threading.current_thread() is threading.main_thread():
            raise KeyboardInterrupt
        done.append(threading.Event().wait(0.001))

    with mc.settings.override(threads=2), pytest.raises(KeyboardInterrupt):
        parallel_map(work, range(5000))
    assert len(done) < 2500


def test_settings_are_checked():
    with pytest.raises(mc.ModelError, match="no setting 'thread'"):
        mc.settings.thread = 2
    with pytest.raises(mc.ModelError, match="at least 1"):
        mc.settings.threads = 0
