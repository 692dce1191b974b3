import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import sparse

from mcot_cvx.backends.highs import LinearProgram

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs signals and fork")


def market_split(rows=6, seed=0):
    """Whole-number equations that branch and bound cannot finish in hours."""
    matrix = np.random.default_rng(seed).integers(100, size=(rows, 10 * rows)).astype(float)
    return LinearProgram(0.0, matrix, matrix.sum(axis=1) // 2, matrix.sum(axis=1) // 2, 0, 1, True)


def covering(size, **settings):
    rng = np.random.default_rng(0)
    matrix = sparse.random_array((size, 2 * size), density=20 / size, rng=rng)
    return LinearProgram(1 + rng.random(2 * size), matrix, 1.0, np.inf, **settings)


def test_a_programme_is_changed_and_solved_again():
    program = LinearProgram([1, 3], np.array([[1.0, 1], [1, 0]]), [2, -np.inf], [2, 0.5])
    first = program.solve()
    assert (first.status, first.value) == ("optimal", 5)
    assert (first.x.tolist(), first.multipliers.tolist()) == ([0.5, 1.5], [-3, 2])
    program.add_rows(np.array([[0.0, 1]]), 1.75, np.inf)
    assert program.solve().value == 5.5
    program.add_rows(np.array([[0.0, 1]]), 0, 0.5)
    assert program.solve().status == "infeasible"


def test_a_basis_is_carried_to_another_programme():
    first = covering(100).solve()
    second = covering(100)
    second.set_basis((first.x > 0).astype(int), (first.multipliers == 0).astype(int))
    assert (second.solve().iterations, second.solve().value) == (0, pytest.approx(first.value))


def test_a_quadratic_cost():
    program = LinearProgram([0, 0], np.ones((1, 2)), 1, 1)
    program.set_quadratic(np.array([[2.0, 1], [1, 4]]))
    assert program.solve().x == pytest.approx([0.75, 0.25], abs=1e-6)


def test_whole_numbers():
    result = LinearProgram([-3, -2], np.array([[2.0, 2]]), -np.inf, 5, integer=[True, False]).solve()
    assert (result.x.tolist(), result.value, result.multipliers) == ([2, 0.5], -7, None)


def test_limits_hold_for_each_run():
    assert market_split().solve(seconds=0.05).status == "limit"
    program = covering(100)
    assert program.solve(seconds=-1).status == "limit"
    assert program.solve(max_iter=3).iterations == 3
    assert program.solve().status == "optimal"
    assert program.solve().iterations == 0


@pytest.mark.parametrize("fault", [{"cost": np.nan}, {"matrix": np.array([[np.inf]])}, {"no_such_option": 1}])
def test_bad_input_is_refused(fault):
    with pytest.raises(ValueError, match=r"NaN|not finite|no_such_option"):
        LinearProgram(**{"cost": 1, "matrix": np.eye(1), "row_lower": 0, "row_upper": 1} | fault)


def test_threads_get_their_own_answers():
    sizes = range(30, 46)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda size: covering(size).solve().value, sizes))
    assert found == [covering(size).solve().value for size in sizes]


def script(body):
    command = [sys.executable, "-c", f"import runpy; globals().update(runpy.run_path({__file__!r}))\n{body}"]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True)


@posix_only
def test_ctrl_c_stops_each_algorithm_and_the_process_exits_cleanly():
    body = """
import threading, time
signal.signal(signal.SIGINT, signal.default_int_handler)
def announce(start):
    while time.process_time() < start + 0.2:
        time.sleep(0.01)
    print("running", flush=True)
for program in (market_split(), covering(5000, solver="simplex"), covering(2500, solver="ipm")):
    threading.Thread(target=announce, args=[time.process_time()]).start()
    try:
        program.solve()
    except KeyboardInterrupt:
        print(program._highs.getModelStatus().name, "mcot_cvx solver" in str(threading.enumerate()), flush=True)
"""
    with script(body) as process:
        try:
            for _ in range(3):
                assert process.stdout.readline() == "running\n"
                process.send_signal(signal.SIGINT)
                # No time limit is set, but HiGHS now and then gives that name to an interruption.
                assert process.stdout.readline() in ("kInterrupt False\n", "kTimeLimit False\n")
            assert process.wait(60) == 0
        finally:
            process.kill()


@posix_only
def test_a_forked_child_does_not_wait_for_its_parents_workers():
    body = """
import highspy
def run():
    program = market_split(1)
    program.configure(threads=4)
    return program.solve().status
theirs = highspy.Highs()  # the user's own, which leaves a pool behind
theirs.silent(), theirs.setOptionValue("threads", 3), theirs.addVariable(), theirs.run()
expected = run()
if (child := os.fork()) == 0:
    signal.alarm(60)
    os._exit(run() != expected)
print(expected, os.waitpid(child, 0)[1])
"""
    with script(body) as process:
        assert process.stdout.read() == "optimal 0\n"


def test_new_bounds_and_the_ray_of_an_infeasible_programme():
    program = LinearProgram([1, 2], np.array([[1.0, 1], [1, 0]]), [1, -np.inf], [np.inf, 5], presolve="off")
    assert program.solve().value == 1
    assert program.ray() is None
    program.set_bounds([3, -np.inf], [np.inf, 1], 0, [np.inf, 1])
    assert program.solve().status == "infeasible"
    assert np.sign(program.ray()).tolist() == [-1, 1]
