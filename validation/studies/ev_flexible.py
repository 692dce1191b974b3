"""Flexible charging on real days.

The busiest days of three files, at their true times, against a linear programme with perfect foresight and against
least laxity first (LLF), both written apart from the package. The scheduler's constants were chosen on the 13th to
24th busiest days, which are not among these. Caps are shares of each day's peak on arrival.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from mcot_cvx import ev
from validation.charging import (
    AFTERNOON_PEAK,
    EVENING_PEAK,
    busiest_days,
    least_laxity_first,
    optimum,
    peak_on_arrival,
    tariff_until,
    vehicles_of,
)
from validation.findings import Claim, Findings, held

# The tariff, and how many days.
FILES = {
    "elaadnl_2019.csv": (EVENING_PEAK, 4),
    "acn_office1.json": (AFTERNOON_PEAK, 12),
    "norway_residential.csv": (EVENING_PEAK, 3),
}
TIGHT, LOOSE = 0.3, 0.7
# LLF's own energy moves by about this share with the minutes between its decisions.
SAME_ENERGY = 1e-4


def _day(day: ev.Day, daily: dict[int, float]) -> dict[str, float]:
    vehicles, day = vehicles_of(day), replace(day, carried=None)
    tariff, peak = tariff_until(vehicles.departure.max() + 24, daily), peak_on_arrival(vehicles)
    cap = 1.002 * optimum(vehicles, "cap")
    planned = ev.plan(day, cap=cap, tariff=tariff, soft=True, flexible=True).summary
    row = {
        "short": planned.shortfall_kwh - planned.unreachable_kwh,
        "excess": abs(planned.bill / optimum(vehicles, "bill", cap, tariff=tariff) - 1),
        "over": planned.peak_kw - cap,
    }
    for name, share, prices in (("tight", TIGHT, None), ("loose", LOOSE, None), ("priced", LOOSE, tariff)):
        ours = ev.replay(day, cap=(cap := share * peak), tariff=prices, flexible=True).summary
        energy, bill = least_laxity_first(vehicles, cap, tariff=tariff)
        row |= {name: ours.energy_kwh, f"{name} LLF": energy, f"{name} most": optimum(vehicles, "energy", cap)}
        row["over"] = max(row["over"], ours.peak_kw - cap)
    # Each bill is set against the least for its own energy, so that delivering less is no saving.
    least = [optimum(vehicles, "bill", cap, tariff=tariff, energy=kwh - 1e-6) for kwh in (ours.energy_kwh, energy)]
    return row | {"regret": ours.bill - least[0], "saving": bill - least[1]}


def run(folder: Path) -> Findings:
    claims = []
    for name, (daily, count) in FILES.items():
        days = pd.DataFrame([_day(day, daily) for day in busiest_days(name, count)])
        total, where = days.sum(), f"{name}, {count} days"
        claims += [
            Claim(
                f"{where}: `plan` fills everyone at 0.2% above the lowest cap, for a bill within 0.1% of the least",
                "",
                f"{total['short']:.1g} kWh short; bills within {days['excess'].max():.0e}",
                held(total["short"] < 1e-4 and days["excess"].max() <= 1e-3),
            ),
            Claim(f"{where}: no cap is passed", "", f"{days['over'].max():.0e} kW", held(days["over"].max() < 1e-6)),
        ]
        for case, text in (
            ("tight", f"{TIGHT:.0%}"),
            ("loose", f"{LOOSE:.0%}"),
            ("priced", f"{LOOSE:.0%} with a tariff"),
        ):
            gain = days[case] - days[f"{case} LLF"]
            claims.append(
                Claim(
                    f"{where}: `replay` delivers LLF's energy, to within {SAME_ENERGY:.2%}, at {text}",
                    "",
                    f"{total[case]:,.2f} kWh against {total[f'{case} LLF']:,.2f}, of at most "
                    f"{total[f'{case} most']:,.2f}; {np.round(gain.min(), 2) + 0:+.2f} on the worst day",
                    held(total[case] >= (1 - SAME_ENERGY) * total[f"{case} LLF"]),
                )
            )
        taken = 1 - total["regret"] / total["saving"]
        claims.append(
            Claim(
                f"{where}: `replay` takes 90% of the saving that perfect foresight has over LLF",
                "",
                f"{taken:.1%} of {total['saving']:.2f}",
                held(taken >= 0.9),
            )
        )
    return Findings(claims)
