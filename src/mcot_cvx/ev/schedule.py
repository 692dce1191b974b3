"""A finished schedule and the figures that judge it, or the error that there is none."""

import datetime as dt
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mcot_cvx import InfeasibleError
from mcot_cvx.ev.checks import Array
from mcot_cvx.ev.clock import midnights

ROUNDING = 1e-5  # kWh that a solver's tolerance may leave undelivered. It is no shortfall


class LimitsError(InfeasibleError):
    """No schedule meets a day's limits.

    Attributes
    ----------
    cap, ramp
        Limits in kW and kW/h that a schedule was found for, raised no more than was needed. One that need not
        change is as it was given. `cap` is None if no cap would do.
    """

    cap: float | None
    ramp: float | None


@dataclass(frozen=True)
class Summary:
    """A schedule in figures. Those from `shortfall_kwh` on are None where they are not known: start times have
    shortfalls only on a real day, and no bills.

    Attributes
    ----------
    vehicles, served, rejected
        How many came or were carried over, were filled, and were turned away.
    energy_kwh, energy_on_arrival_kwh
        What the vehicles get, and what they would get on arrival with no cap.
    cap_kw, ramp_kw_per_h, within_limits
        The limits, and whether they hold. Of a cap that varies, this is the highest.
    peak_kw, peak_on_arrival_kw
        The site's highest load, and the same if all charge on arrival.
    over_cap_kwh, over_cap_hours
        By how much the load passes the cap, and for how long.
    firm_over_cap_kwh
        The overload from the base load and from the slots in which a vehicle charges whatever its start. No policy
        that serves everyone has less.
    steepest_kw_per_h, over_ramp_slots
        The fastest change from one slot to the next, and how many pass the ramp limit.
    mean_delay_minutes, longest_delay_minutes
        How much later the served vehicles are full than if they had charged on arrival.
    shortfall_kwh, unreachable_kwh
        The energy that is not delivered, and the part of it that no cap would mend.
    carry_over_cut_kwh
        The part of the shortfall that falls on vehicles from the night before.
    bill, bill_on_arrival, peak_charge, peak_charge_on_arrival
        The vehicles' energy at the tariff plus the charge for the peak, and that charge. None with neither price.
    """

    vehicles: int
    served: int
    rejected: int
    energy_kwh: float
    cap_kw: float
    peak_kw: float
    peak_on_arrival_kw: float
    over_cap_kwh: float
    over_cap_hours: float
    firm_over_cap_kwh: float
    ramp_kw_per_h: float | None
    steepest_kw_per_h: float
    over_ramp_slots: int
    mean_delay_minutes: float
    longest_delay_minutes: float
    within_limits: bool
    shortfall_kwh: float | None = None
    unreachable_kwh: float | None = None
    energy_on_arrival_kwh: float | None = None
    carry_over_cut_kwh: float | None = None
    bill: float | None = None
    bill_on_arrival: float | None = None
    peak_charge: float | None = None
    peak_charge_on_arrival: float | None = None

    def beside_on_arrival(self) -> list[tuple[str, float, float, int]]:
        """The figures that charging on arrival has too: a name, this schedule's, that one's, and decimals to show."""
        figures = [
            ("Energy (kWh)", self.energy_kwh, self.energy_on_arrival_kwh, 1),
            ("Peak (kW)", self.peak_kw, self.peak_on_arrival_kw, 1),
            ("Bill", self.bill, self.bill_on_arrival, 2),
            ("  for the peak", self.peak_charge or None, self.peak_charge_on_arrival, 2),
        ]
        return [(name, ours, theirs, n) for name, ours, theirs, n in figures if ours is not None and theirs is not None]


@dataclass(frozen=True, eq=False, repr=False)
class Schedule:
    """When each vehicle charges, and the load that follows. Times are hours from midnight, and may pass 24.

    Attributes
    ----------
    table
        ``session``, ``arrival``, ``departure``, ``need``, ``power`` and ``start``, which is NaN for a vehicle
        that does not charge. A day from a file adds ``charger`` and the timestamps ``plug_in``, ``unplug``,
        ``start_time`` and ``end_time``. A real day, or flexible charging, adds ``energy``, ``delivered`` and
        ``shortfall`` in kWh. A real day adds ``energy_before``, which a vehicle had by midnight and which those three
        leave out. Its last rows are the vehicles from the night before.
    load
        ``time``, ``base`` (the fixed load) and ``load`` (which includes it) in kW, for each slot from midnight
        until the day is over and all charging has ended. With flexible charging these are means, until the last
        vehicle leaves, beside each slot's ``peak``, lowest ``cap`` and, with a tariff, mean ``price``.
    on_arrival
        The load if every vehicle had started on arrival, aligned with `load`.
    summary
        The figures.
    slot_minutes
        The length of a slot.
    prices
        For a day-ahead plan, ``time``, ``price``, ``cap_price`` and ``ramp_price``: what one more kWh in that
        slot would add to the fleet's total cost, in squared hours of delay, and each limit's part in that.
    power
        With flexible charging, ``session``, ``charger``, ``from``, ``to`` and ``kw``. The times are timestamps if
        there is a `midnight`.
    steps
        With flexible charging, the site at every instant: ``from``, ``to``, ``base``, ``load``, ``on_arrival``,
        ``cap`` and, with a tariff, ``price``.
    midnight
        The instant from which the hours count, if that is known.
    dates, sites, night_before
        Those of its `Day`.
    """

    table: pd.DataFrame
    load: pd.DataFrame
    on_arrival: pd.Series
    summary: Summary
    slot_minutes: float
    prices: pd.DataFrame | None = None
    power: pd.DataFrame | None = None
    steps: pd.DataFrame | None = None
    midnight: pd.Timestamp | None = None
    dates: tuple[dt.date, ...] = ()
    sites: tuple[str, ...] = ()
    night_before: str = ""

    def __repr__(self) -> str:
        lines = _start_lines(self) if self.steps is None else _flexible_lines(self.summary, self.steps["cap"].min())
        if unreachable := self.summary.unreachable_kwh:
            lines.append(f"{_amount(unreachable)} kWh is beyond the vehicles' own power and stay, at any cap")
        if cut := self.summary.carry_over_cut_kwh:
            lines.append(f"{_amount(cut)} kWh of the shortfall is that of vehicles from the night before")
        if self.night_before:
            lines.append(self.night_before)
        return "\n".join(lines)


def stamped(table: pd.DataFrame, labels: pd.DataFrame, end: Array, midnight: pd.Timestamp | None) -> pd.DataFrame:
    """A schedule's table with the chargers and timestamps that `labels` has. `end` is when charging ends, in hours.

    A slot may begin before the plug-in or end after the unplugging. The timestamps never do.
    """
    table = table.join(labels.filter(["charger", "plug_in", "unplug"]).reset_index(drop=True))
    if "plug_in" in table and "unplug" in table:
        origin = midnights(table["plug_in"], midnight)
        for name, hours in (("start_time", table["start"].to_numpy()), ("end_time", end)):
            time = origin + pd.to_timedelta(np.rint(3600 * hours), unit="s")
            table[name] = time.mask(time < table["plug_in"], table["plug_in"]).mask(
                time > table["unplug"], table["unplug"]
            )
    return table


def _start_lines(schedule: Schedule) -> list[str]:
    summary = schedule.summary
    served = f"{summary.served:,} of {summary.vehicles:,} vehicles served, {summary.energy_kwh:,.1f} kWh"
    if summary.rejected:
        served += f"; {summary.rejected:,} turned away ({summary.rejected / summary.vehicles:.1%})"
    lines = [
        served + _short_in_all(summary),
        f"Delay {summary.mean_delay_minutes:,.1f} min on average, {summary.longest_delay_minutes:,.0f} at most",
        f"Peak {summary.peak_kw:,.1f} kW, against {summary.peak_on_arrival_kw:,.1f} if all start on arrival",
    ]
    state = "met"
    if summary.over_cap_kwh:
        state = f"exceeded for {summary.over_cap_hours:.4g} h, by {_amount(summary.over_cap_kwh)} kWh in all; "
        if np.array_equal(*(np.maximum(schedule.load[name], summary.cap_kw) for name in ("load", "base"))):
            state += "the carry-over alone is above it"
        else:
            state += f"{_amount(summary.firm_over_cap_kwh)} kWh of that is load that cannot be moved"
    lines.append(f"The cap of {summary.cap_kw:,.10g} kW is {state}")
    if summary.ramp_kw_per_h is not None:
        state = f"exceeded in {summary.over_ramp_slots:,} of {len(schedule.load):,} slots"
        lines.append(
            f"The ramp limit of {summary.ramp_kw_per_h:,.10g} kW/h is {state if summary.over_ramp_slots else 'met'}"
            f"; the steepest change is {summary.steepest_kw_per_h:,.1f} kW/h"
        )
    return lines


def _flexible_lines(summary: Summary, lowest_cap: float) -> list[str]:
    figures = summary.beside_on_arrival()
    lines = [
        f"{summary.served:,} of {summary.vehicles:,} vehicles filled" + _short_in_all(summary),
        f"{'':14}{'scheduled':>12}{'on arrival':>12}",
        *(f"{name:14}{ours:12,.{n}f}{theirs:12,.{n}f}" for name, ours, theirs, n in figures),
    ]
    lowest = f"{lowest_cap:,.6g} to " if lowest_cap < summary.cap_kw else ""
    state = "met at every instant"
    if not summary.within_limits:
        state = f"exceeded by the base load alone for {summary.over_cap_hours:.4g} h, when no one charges"
    return [*lines, f"The cap of {lowest}{summary.cap_kw:,.6g} kW is {state}"]


def _short_in_all(summary: Summary) -> str:
    return f"; {_amount(summary.shortfall_kwh)} kWh short in all" if summary.shortfall_kwh else ""


def _amount(value: float) -> str:
    """One decimal, unless that would show a small overload as none."""
    return f"{value:,.1f}" if value >= 0.1 else f"{value:.2g}"
