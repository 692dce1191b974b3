"""Flexible charging inside ACN-Sim.

Caltech's simulator (`acnportal`) runs its own least laxity first (LLF) and earliest deadline first (EDF), and our
`Scheduler` through an adapter, on the busiest days of three files. The simulator measures the energy and the load.
Each session has a charger of its own and an ideal battery, and its stay is cut to whole periods.
"""

import warnings
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd

from mcot_cvx import ev
from validation.charging import (
    AFTERNOON_PEAK,
    EVENING_PEAK,
    busiest_days,
    optimum,
    peak_on_arrival,
    tariff_until,
    value_at,
    vehicles_of,
)
from validation.findings import Claim, Findings, Skipped, held

try:
    with warnings.catch_warnings(action="ignore"):  # it imports pkg_resources, which is deprecated
        from acnportal import acnsim, algorithms
except ImportError as error:
    acnsim, MISSING = None, str(error)

FILES = {
    "elaadnl_2019.csv": (EVENING_PEAK, 2),
    "acn_office1.json": (AFTERNOON_PEAK, 12),
    "norway_residential.csv": (EVENING_PEAK, 1),
}
SHARES = (0.3, 0.7)  # of the peak on arrival
MINUTES, VOLTS = 15, 208
PERIOD, KW_PER_AMP = MINUTES / 60, VOLTS / 1000
LONGEST = 72  # hours from midnight: a later departure only makes the simulation longer
ROUNDING = 1e-3  # kWh a session: the simulator counts one that lacks less as full


def _adapter(scheduler: ev.Scheduler) -> "algorithms.BaseAlgorithm":
    class Adapter(algorithms.BaseAlgorithm):
        def __init__(self):
            super().__init__()
            self.max_recompute, self.seen = 1, set()

        def schedule(self, sessions):
            arrivals = [
                {
                    "session": each.session_id,
                    "departure": each.estimated_departure * PERIOD,
                    "energy": each.requested_energy,
                    "power": self.interface.max_pilot_signal(each.station_id) * KW_PER_AMP,
                }
                for each in sessions
                if each.session_id not in self.seen
            ]
            metered = {each.session_id: each.energy_delivered for each in sessions if each.session_id in self.seen}
            self.seen.update(each.session_id for each in sessions)
            # The simulator takes one current a period, so each session gets the mean of its setpoints.
            amps = dict.fromkeys((each.session_id for each in sessions), 0.0)
            for point in scheduler.step(arrivals, metered=metered).setpoints:
                if point.session in amps:
                    amps[point.session] += point.kw * (point.end - point.start) / PERIOD / KW_PER_AMP
            return {each.station_id: [amps[each.session_id]] for each in sessions}

    return Adapter()


def _simulate(vehicles: pd.DataFrame, cap: float, algorithm: "algorithms.BaseAlgorithm") -> np.ndarray:
    """The site's kW in each period."""
    network, events = acnsim.ChargingNetwork(), []
    for name, row in zip(map(str, vehicles.index), vehicles.itertuples(), strict=True):
        network.register_evse(acnsim.EVSE(name, max_rate=row.power / KW_PER_AMP), VOLTS, 0)
        arrival, departure = round(row.arrival / PERIOD), round(row.departure / PERIOD)
        battery = acnsim.Battery(row.energy, 0, row.power)
        events.append(acnsim.PluginEvent(arrival, acnsim.EV(arrival, departure, row.energy, name, name, battery)))
    network.add_constraint(acnsim.Current(list(network.station_ids)), cap / KW_PER_AMP, name="cap")
    simulator = acnsim.Simulator(
        network, algorithm, acnsim.EventQueue(events), datetime(2019, 1, 1), period=MINUTES, verbose=False
    )
    simulator.run()
    return acnsim.aggregate_power(simulator)


def _day(day: ev.Day, daily: dict[int, float]) -> dict[str, float]:
    vehicles = vehicles_of(day)
    vehicles["arrival"] = PERIOD * np.ceil(vehicles.arrival / PERIOD)
    vehicles["departure"] = PERIOD * np.floor(vehicles.departure.clip(upper=LONGEST) / PERIOD)
    vehicles = vehicles[(vehicles.departure > vehicles.arrival) & (vehicles.energy > 0)]
    tariff, row = tariff_until(LONGEST + 24, daily), {"sessions": len(vehicles), "over": -np.inf}
    for share in SHARES:
        cap = share * peak_on_arrival(vehicles)
        site = {"cap": cap, "slot_minutes": MINUTES, "flexible": True}
        rivals = {
            "LLF": algorithms.SortedSchedulingAlgo(algorithms.least_laxity_first),
            "EDF": algorithms.SortedSchedulingAlgo(algorithms.earliest_deadline_first),
            "ours": _adapter(ev.Scheduler(day.forecast, **site)),
        }
        if share == SHARES[-1]:
            rivals["priced"] = _adapter(ev.Scheduler(day.forecast, tariff=tariff, **site))
        for name, algorithm in rivals.items():
            load = _simulate(vehicles, cap, algorithm)
            row[f"{name} {share}"] = energy = PERIOD * load.sum()
            if name in ("ours", "priced"):
                row["over"] = max(row["over"], load.max() - cap)
            if share == SHARES[-1] and name in ("LLF", "priced"):
                least = optimum(vehicles, "bill", cap, tariff=tariff, energy=energy - ROUNDING)
                row[f"{name} regret"] = PERIOD * load @ value_at(tariff, PERIOD * np.arange(len(load))) - least
    return row


def run(folder: Path) -> Findings:
    if acnsim is None:
        raise Skipped(f"ACN-Sim cannot be imported ({MISSING}); `make validate` installs it")
    claims = []
    for name, (daily, count) in FILES.items():
        days = pd.DataFrame([_day(day, daily) for day in busiest_days(name, count)])
        total, where = days.sum(), f"{name}, {count} day{'s' * (count > 1)}"
        slack, over = ROUNDING * total["sessions"], days["over"].max()
        for share in SHARES:
            ours, llf, edf = (total[f"{rival} {share}"] for rival in ("ours", "LLF", "EDF"))
            claims.append(
                Claim(
                    f"{where}: at {share:.0%} of the peak, at least the energy of LLF and of EDF",
                    "",
                    f"{ours:,.2f} kWh against {llf:,.2f} and {edf:,.2f}",
                    held(ours >= max(llf, edf) - slack),
                )
            )
        priced, taken = total[f"priced {SHARES[-1]}"], 1 - total["priced regret"] / total["LLF regret"]
        claims += [
            Claim(
                f"{where}: with a tariff, LLF's energy and 90% of the saving that perfect foresight has over it",
                "",
                f"{priced:,.2f} kWh; {taken:.1%} of {total['LLF regret']:.2f}",
                held(priced >= llf - slack and taken >= 0.9),
            ),
            Claim(f"{where}: the simulator's load never passes the cap", "", f"{over:.0e} kW", held(over < 1e-6)),
        ]
    return Findings(claims)
