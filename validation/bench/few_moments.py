"""Up to a few hundred moments, and starting up. Times run from declaring to the value."""

import itertools
import os
import subprocess
import sys
import tempfile
from functools import partial

import numpy as np
from scipy.special import softmax

import mcot_cvx as mc
from mcot_cvx.config import thread_count
from mcot_cvx.fleet import charging_problem, generate_sessions, load_on_arrival, usual_limits
from mcot_cvx.problem import program_of
from validation.bench import peers
from validation.bench.timing import (
    Line,
    blas_threads,
    duration,
    faster,
    in_new_process,
    loosest,
    memory,
    race,
    require_equal,
    seconds_for,
    side_by_side,
    slower,
    within,
)
from validation.real_data import elaadnl_file, real_day


def _fleet(vehicles, slots=96):
    sessions = generate_sessions(vehicles, slots=slots)
    return sessions, *usual_limits(sessions, slots)


def _value(sessions, cap, ramp, epsilon=0.1, slots=96, **options):
    return charging_problem(sessions, cap, ramp, epsilon, slots)[0].solve(progress=False, **options).value


def _python(code, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True, env=os.environ | environment
    )
    return float(done.stdout)


def day():
    ours = partial(_value, real_day(), 450, 40)
    yield race("The real day (5,618 cells)", ours, "our conic method", partial(ours, method="conic"), 30)


def fleet_5000():
    fleet = _fleet(5000)
    ours, peer = partial(_value, *fleet), partial(peers.cvxpy_fleet, *fleet, 0.1)
    tolerance = loosest(peer, [1e-6, 1e-7, 1e-8], ours())
    warm_up = partial(peers.cvxpy_fleet, *_fleet(200), 0.1, tolerance)
    yield race("Fleet of 5,000", ours, "sparse CVXPY + Clarabel", partial(peer, tolerance), 200, warm_up)


def fleet_100000():
    fleet = _fleet(100_000)
    ours, peer = partial(_value, *fleet), partial(peers.numpy_fleet, *fleet, 0.1)
    tolerance = loosest(peer, np.logspace(-5, -11, 13), ours())
    yield race("Fleet of 100,000", ours, "NumPy prefix sums + L-BFGS-B", partial(peer, tolerance), 8)
    with mc.settings.override(threads=1):
        yield race("The same, thread for thread", ours, "NumPy prefix sums + L-BFGS-B", partial(peer, tolerance), None)


def pinned_marginal():
    rng = np.random.default_rng(0)
    clouds = {"Gaussian": rng.normal(size=(10_200, 2)), "unit square": rng.random((10_200, 2))}
    for name, cloud in clouds.items():
        points, sites = cloud[:10_000], cloud[10_000:]

        def ours(points=points, sites=sites):
            x, y = mc.Source({"at": points}), mc.Choice({"at": sites, "site": np.arange(200)})
            pinned = {"marginal": mc.E(y.site == mc.Index("k", range(200))) == 1 / 200}
            problem = mc.Problem(x, y, cost=mc.sqdist(x.at, y.at), constraints=pinned, epsilon=0.05)
            return problem.solve(progress=False).value

        value = ours()
        for method in ("sinkhorn", "sinkhorn_stabilized", "sinkhorn_log"):  # from its fastest to its safest
            peer = partial(peers.pot_sinkhorn, points, sites, 0.05, method)
            if (threshold := loosest(peer, np.logspace(-4, -10, 13), value)) is not None:
                work = f"10,000 points to 200 sites, {name}"
                yield race(work, ours, f"POT `{method}`", partial(peer, threshold), 3, peer_threads=blas_threads())
                break
        else:
            raise AssertionError(f"no method of POT reaches our value on the {name} points")


def dense_pass():
    from mcot_cvx.dual.objective import Objective

    rng = np.random.default_rng(0)
    x, y = mc.Source({"v": rng.random(10_000)}), mc.Choice({"v": rng.random(1000)})
    moments = {"moments": mc.E(y.v ** mc.Index("k", range(1, 5))) == 0.3}
    problem = mc.Problem(x, y, cost=(x.v - y.v) ** 2, constraints=moments, epsilon=0.05)
    objective = Objective(program_of(problem).limits({}))
    candidate, numbers, results = objective.candidate(rng.normal(size=4) / 10), -rng.random(10**7), np.empty(10**7)
    ours, peer = seconds_for(lambda: objective.at(candidate, 0.05), lambda: np.exp(numbers, out=results))
    yield slower("One value-and-gradient pass, 1e7 dense cells", ours, "`np.exp`", peer, 1.5)


def resolve():
    sessions, cap, ramp = _fleet(5000)
    problem, caps = charging_problem(sessions, mc.Parameter("cap"), ramp)[0], itertools.cycle([cap, 0.99 * cap])

    def warm():
        return problem.solve(parameters={"cap": next(caps)}, progress=False)

    (seconds, solution), (cold_seconds, _) = side_by_side(warm, partial(_value, sessions, 0.99 * cap, ramp))
    require_equal(solution.value, _value(sessions, solution.parameters["cap"], ramp))
    yield faster(
        "Fleet of 5,000 after a 1% change of the cap", seconds, "our cold solve", cold_seconds, 4, thread_count()
    )


def million():
    large, small = seconds_for(partial(_value, *_fleet(10**6)), partial(_value, *_fleet(10**5)))
    yield slower("Fleet of 1,000,000", large, "our fleet of 100,000", small, 12, thread_count())
    peak = in_new_process(_peak_of_a_fleet, 10**6)
    yield Line("Fleet of 1,000,000: peak memory", f"{peak:.2f} GB", target="under 2 GB", is_met=peak < 2)


def _peak_of_a_fleet(vehicles):
    _value(*_fleet(vehicles))
    return memory()


def small_epsilon():
    sharp, usual = seconds_for(*(partial(_value, *_fleet(5000), epsilon) for epsilon in (1e-4, 0.1)))
    yield slower("Fleet of 5,000 at epsilon 1e-4", sharp, "our solve at 0.1", usual, 5, thread_count())


def norm_ball():
    import cvxpy as cp

    def value(sessions, method):
        problem, load = charging_problem(sessions, np.inf)
        nominal = load_on_arrival(sessions)
        centre = np.full(96, nominal.mean())
        ball = mc.Convex(load, lambda v: [cp.norm(v - centre) <= 0.8 * np.linalg.norm(nominal - centre)])
        return problem.replace(constraints={"ball": ball}).solve(method, progress=False).value

    sessions, warm_up = generate_sessions(5000), partial(value, generate_sessions(200), "conic")
    ours, peer = (partial(value, sessions, method) for method in ("dual", "conic"))
    yield race("A norm ball around the load of 5,000", ours, "our conic method", peer, 30, warm_up)


def other_steps():
    newton = partial(_value, *_fleet(5000))
    gradient = partial(newton, method="gradient")
    yield race("Fleet of 5,000, default method", newton, "Algorithm 1", gradient, None, peer_threads=thread_count())


def slots():
    for count in (96, 288, 720, 1440):
        yield Line(
            f"Fleet of 5,000 on {count:,} slots",
            duration(*seconds_for(partial(_value, *_fleet(5000, count), 0.1, count))),
        )


def moments():
    rng = np.random.default_rng(0)
    rows, choices = rng.normal(size=1000), np.linspace(-3, 3, 50)

    kernel = softmax(-((0.7 * rows[:, None] - choices) ** 2), axis=1)  # a plan that meets the constraints

    def value(rates, targets):
        x, y, k = mc.Source({"v": rows}), mc.Choice({"v": choices}), mc.Index("k", rates)
        near = abs(mc.E(np.cos(k * x.v * y.v + k * k)) - targets) <= 0.01
        problem = mc.Problem(x, y, cost=(x.v - y.v) ** 2, constraints={"near": near}, epsilon=0.1)
        return problem.solve(progress=False).value

    for count in (10, 100, 1000):
        rates = np.linspace(0.5, 10, count)
        targets = [np.vdot(kernel, np.cos(k * rows[:, None] * choices + k * k)) / len(rows) for k in rates]
        (seconds,) = seconds_for(partial(value, rates, targets))
        yield Line(f"{count:,} general moments on 50,000 cells", duration(seconds))


def replayed_day():
    from mcot_cvx import ev

    sessions = ev.read_sessions(elaadnl_file())
    days = [ev.stacked_day(sessions, seed) for seed in range(5)]
    seconds = seconds_for(*(partial(ev.replay, day, cap=650) for day in days))
    work, mean = "A replayed day at 650 kW, `guarded`, mean of 5 seeds", float(np.mean(seconds))
    yield within(work, mean, 1, f"slowest {duration(max(seconds))}")


# The uniform example. Each ends by checking its value.
_OUR_SCRIPT = (
    "import numpy as np, mcot_cvx as mc; p = np.linspace(0, 1, 100); x, y = mc.Source({'p': p}), mc.Choice({'p': p}); "
    "problem = mc.Problem(x, y, cost=(x.p - y.p) ** 2, constraints={'mean': mc.E(y.p) == 0.25}, epsilon=0.01); "
    "assert abs(problem.solve().value - 0.0918939) < 1e-6"
)
_CVXPY_SCRIPT = (
    "import numpy as np, cvxpy as cp; p = np.linspace(0, 1, 100); T = cp.Variable((100, 100)); "
    "cost = cp.sum(cp.multiply((p[:, None] - p) ** 2, T) + 0.01 * cp.rel_entr(T, 0.01)); "
    "problem = cp.Problem(cp.Minimize(cost), [cp.sum(T, axis=1) == 1, cp.sum(T @ p) == 25]); problem.solve(); "
    "assert abs(problem.solution.opt_val / 100 - 0.0918939) < 1e-6"
)


def start_up():
    clock = "import time; started = time.perf_counter(); {}; print(time.perf_counter() - started)".format
    seconds = float(np.median([_python(clock("import mcot_cvx")) for _ in range(5)]))
    yield within("`import mcot_cvx`", seconds, 0.6)
    solve = (
        "from mcot_cvx.fleet import *; s = generate_sessions(5000); charging_problem(s, *usual_limits(s))[0].solve()"
    )
    with tempfile.TemporaryDirectory() as cache:
        first, later = (_python(clock(solve), NUMBA_CACHE_DIR=cache) for _ in range(2))
    yield within("The very first solve, with compilation", first, 15)
    yield Line("The first solve of a later process, with imports", duration(later))
    turns = [[_python(clock(script)) for script in (_OUR_SCRIPT, _CVXPY_SCRIPT)] for _ in range(4)]
    ours, peer = np.min(turns, axis=0)
    yield faster("A script that solves one 100 × 100 problem, with imports", ours, "plain CVXPY", peer, 1)


CASES = [
    day,
    fleet_5000,
    fleet_100000,
    pinned_marginal,
    dense_pass,
    resolve,
    million,
    small_epsilon,
    norm_ball,
    other_steps,
    slots,
    moments,
    replayed_day,
    start_up,
]
