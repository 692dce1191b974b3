"""Timing two ways to the same value, side by side."""

import math
import time
from dataclasses import dataclass

EQUAL = 1e-6  # two values that differ by more were not computed to the same accuracy


@dataclass(frozen=True)
class Line:
    work: str
    ours: str
    peer: str = ""
    result: str = ""
    target: str = ""
    is_met: bool | None = None


def once(function):
    started = time.perf_counter()
    value = function()
    return time.perf_counter() - started, value


def side_by_side(*functions, warm_ups=None):
    """Each function's best time and its value, after one warm-up.

    The functions take turns, so that a slow spell of the machine falls on all of them. There are up to five
    rounds, and no new one after 20 s.
    """
    for function in warm_ups or functions:
        function()
    best, started = [(math.inf, None)] * len(functions), time.perf_counter()
    for _ in range(5):
        for number, function in enumerate(functions):
            turn = time.perf_counter()
            while time.perf_counter() - turn < 0.4:
                best[number] = min(best[number], once(function), key=lambda run: run[0])
        if time.perf_counter() - started > 20:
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


def faster(work, ours, peer_name, peer, target):
    ratio = peer / ours
    shown = f"{ratio:.0f}× faster" if ratio >= 20 else f"{ratio:.1f}× faster"
    if target is None:
        return Line(work, duration(ours), f"{peer_name}: {duration(peer)}", shown)
    return Line(work, duration(ours), f"{peer_name}: {duration(peer)}", shown, f"{target}×", ratio >= target)


def slower(work, ours, peer_name, peer, target):
    shown, peer_text = f"{ours / peer:.2f}× the time", f"{peer_name}: {duration(peer)}"
    return Line(work, duration(ours), peer_text, shown, f"at most {target}×", ours / peer <= target)


def race(work, ours, peer_name, peer, target, peer_warm_up=None):
    (our_seconds, our_value), (peer_seconds, peer_value) = side_by_side(
        ours, peer, warm_ups=[ours, peer_warm_up or peer]
    )
    require_equal(our_value, peer_value)
    return faster(work, our_seconds, peer_name, peer_seconds, target)
