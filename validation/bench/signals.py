"""A device's answer to a signal."""

import json

import numpy as np

from mcot_cvx.fleet import charging_problem, generate_sessions, usual_limits
from validation.bench.timing import Line, duration, once, require_equal, seconds_for

_DEVICES = 200


def respond():
    sessions = generate_sessions(20_000)
    limits = usual_limits(sessions)
    solution = charging_problem(sessions, *limits)[0].solve()
    text = json.dumps(solution.signal())
    signal = json.loads(text)
    devices = [charging_problem(sessions.iloc[[row]], *limits)[0] for row in range(_DEVICES)]
    firsts, kernels = zip(*(once(lambda device=device: device.respond(signal)) for device in devices), strict=True)
    require_equal(np.abs(np.vstack([each.toarray() for each in kernels]) - solution.kernel()[:_DEVICES]).max(), 0.0)
    (seconds,) = seconds_for(lambda: devices[0].respond(signal))
    work = "One vehicle responds to a cap and a ramp limit over 96 slots"
    result = f"signal of {len(text) / 1000:.1f} kB; the first call, which lowers the row, takes {duration(min(firsts))}"
    yield Line(work, duration(seconds), result=result, target="under 1 ms", is_met=seconds < 1e-3, threads="1")


CASES = [respond]
