"""The dual against the conic method on the water heaters of the example."""

import runpy
from functools import partial
from pathlib import Path

import numpy as np

from validation.bench.timing import race

_EXAMPLE = Path(__file__).parents[2] / "examples" / "water_heaters.py"


def chain():
    """Heaters of one rating share their work in both methods, so the number of ratings sets the size."""
    example = runpy.run_path(str(_EXAMPLE))

    def value(ratings, signal, method, steps=144):
        free, load, _ = example["declare"](steps=steps, ratings=np.linspace(2, 3, ratings))
        constraints = {} if signal is None else {"signal": load == signal}
        return free.replace(constraints=constraints).solve(method, progress=False).value

    for ratings in (3, 24):
        free, load, _ = example["declare"](ratings=np.linspace(2, 3, ratings))
        signal = example["signal_for"](free.solve(progress=False).evaluate(load))
        flows = free.replace(constraints={"signal": load == signal}).solve(progress=False).stats.cells
        solve, work = partial(value, ratings, signal), f"10,000 water heaters of {ratings} ratings ({flows:,} flows)"
        warm_up = partial(value, 1, None, "conic", steps=6)
        yield race(work, partial(solve, "dual"), "our conic method", partial(solve, "conic"), 50, warm_up)
