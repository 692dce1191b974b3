"""One step of the flexible scheduler at a large site, at its worst: everyone is new, and the cap binds."""

from functools import partial

import numpy as np
import pandas as pd

from mcot_cvx import ev
from validation.bench.timing import require_equal, seconds_for, within
from validation.charging import tariff_until

VEHICLES, TARGET_SECONDS = 1000, 1


def vehicles(count, seed):
    rng = np.random.default_rng(seed)
    stay, power = rng.uniform(1, 16, count), rng.uniform(3, 22, count)
    energy = np.minimum(stay * power * rng.uniform(0.1, 0.9, count), 60)
    return pd.DataFrame({"session": range(count), "departure": stay, "energy": energy, "power": power})


def step(present, forecast, cap, **options):
    decision = ev.Scheduler(forecast, cap=cap, flexible=True, **options).step(present)
    require_equal(decision.over_cap, 0)
    return decision


def flexible_step(count=VEHICLES):
    present, later = vehicles(count, 0), vehicles(5 * count, 1)
    arrival = np.linspace(0, 24, len(later))
    later = later.assign(arrival=arrival, departure=arrival + later.departure, need=later.energy / later.power)
    forecast, cap, tariff = ev.Forecast(later, 0.2), 0.3 * present.power.sum(), tariff_until(48)
    for text, options in {
        "a forecast": {},
        "a forecast and a tariff": {"tariff": tariff},
        "a forecast, a tariff and a least power": {"tariff": tariff, "min_power": 1.4},
        "a forecast, a tariff and a peak price": {"tariff": tariff, "peak_price": 0.5},
    }.items():
        (seconds,) = seconds_for(partial(step, present, forecast, cap, **options))
        yield within(f"A flexible step for {count:,} vehicles with {text}", seconds, TARGET_SECONDS)


CASES = [flexible_step]
