"""Timing two ways to the same value, side by side."""

import math
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

from threadpoolctl import threadpool_info

from mcot_cvx.config import thread_count
from validation.findings import Skipped

EQUAL = 1e-6  # two values that differ by more were not computed to the same accuracy
_TURN, _ROUNDS, _ENOUGH = 0.25, 4, 5  # seconds a turn, rounds at most, and seconds after which no round starts


@dataclass(frozen=True)
class Line:
    work: str
    ours: str
    peer: str = ""
    result: str = ""
    target: str = ""
    is_met: bool | None = None
    threads: str | None = None  # ours and the peer's; by default, ours alone


def blas_threads():
    """The threads of a peer whose work is in matrix products."""
    return max((pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"), default=1)


def blas_kernel():
    """NumPy's BLAS, and the processor that it has chosen its kernels for."""
    pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    return ", ".join(sorted({f"{pool['internal_api']} ({pool.get('architecture', 'default')})" for pool in pools}))


def in_new_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def memory(field="VmHWM"):
    """This process's peak, or with "VmRSS" its present size, in GB. getrusage would count its parent's too."""
    if not (status := Path("/proc/self/status")).exists():
        raise Skipped("memory is measured on Linux only")
    return int(status.read_text().split(f"{field}:")[1].split()[0]) * 1024 / 1e9


def once(function):
    started = time.perf_counter()
    value = function()
    return time.perf_counter() - started, value


def side_by_side(*functions, warm_ups=None):
    """Each function's best time and its value, after one warm-up.

    The functions take turns, so that a slow spell of the machine falls on all of them.
    """
    for function in warm_ups or functions:
        function()
    best, started = [(math.inf, None)] * len(functions), time.perf_counter()
    for _ in range(_ROUNDS):
        for number, function in enumerate(functions):
            turn = time.perf_counter()
            while time.perf_counter() - turn < _TURN:
                best[number] = min(best[number], once(function), key=lambda run: run[0])
        if time.perf_counter() - started > _ENOUGH:
            break
    return best


def seconds_for(*functions):
    return [seconds for seconds, _ in side_by_side(*functions)]


def require_equal(ours, theirs):
    if not abs(ours - theirs) <= EQUAL:
        raise AssertionError(f"the values differ: ours is {ours!r} and the peer's {theirs!r}")


def loosest(function, tolerances, value):
    """The first tolerance at which a peer reaches the value, so that it does no more work than it must."""
    for tolerance in tolerances:
        if abs(function(tolerance) - value) <= EQUAL:
            return tolerance
    return None


def duration(seconds):
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1000 * seconds:.3g} ms"


def within(work, seconds, most, result=""):
    return Line(work, duration(seconds), result=result, target=f"under {most:g} s", is_met=seconds < most)


def _beside(work, ours, peer_name, peer, result, peer_threads):
    threads = f"{thread_count()}, {peer_threads}"
    return Line(work, duration(ours), f"{peer_name}: {duration(peer)}", result, threads=threads)


def faster(work, ours, peer_name, peer, target, peer_threads=1):
    ratio = peer / ours
    times = max(ratio, 1 / ratio)
    shown = f"{times:.{0 if times >= 20 else 1}f}× {'faster' if ratio >= 1 else 'slower'}"
    line = _beside(work, ours, peer_name, peer, shown, peer_threads)
    return line if target is None else replace(line, target=f"{target}× faster", is_met=ratio >= target)


def slower(work, ours, peer_name, peer, target, peer_threads=1):
    line = _beside(work, ours, peer_name, peer, f"{ours / peer:.2f}× the time", peer_threads)
    return replace(line, target=f"at most {target}×", is_met=ours / peer <= target)


def race(work, ours, peer_name, peer, target, peer_warm_up=None, peer_threads=1):
    (our_seconds, our_value), (peer_seconds, peer_value) = side_by_side(
        ours, peer, warm_ups=[ours, peer_warm_up or peer]
    )
    require_equal(our_value, peer_value)
    return faster(work, our_seconds, peer_name, peer_seconds, target, peer_threads)
