"""The scheduler that a live controller drives: one front for the scheduler of start times and the flexible one."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from datetime import datetime
from numbers import Real
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from mcot_cvx import ModelError
from mcot_cvx.arrow import from_arrow
from mcot_cvx.ev.checks import amounts
from mcot_cvx.ev.control import Arrivals, Decision
from mcot_cvx.ev.flexible.scheduler import FlexibleScheduler
from mcot_cvx.ev.flexible.supply import Caps, FlexibleOptions, Supply, Varying, per_slot, refuse_flexible
from mcot_cvx.ev.forecast import Forecast
from mcot_cvx.ev.schedule import Schedule
from mcot_cvx.ev.slots import Site, slot_hours
from mcot_cvx.ev.starts.scheduler import StartOptions, StartScheduler


class Scheduler:
    """Decides in each slot, from midnight on, which vehicles start charging or, if `flexible`, what each draws.

    With start times, a vehicle charges without a break, and every vehicle that starts is full before it leaves.
    With flexible charging the cap is hard at every instant. The scheduler delivers the most energy that it can, then
    for the least bill, then as early as it can.

    Parameters
    ----------
    forecast
        The arrivals to expect, or None to expect none.
    cap, ramp
        The most load in kW, and its fastest rise or fall in kW/h. With flexible charging there is no `ramp`, and
        `cap` may vary like `tariff`, or be a list of caps that all apply.
    policy
        "guarded" (the default), "paper" (Algorithm 2 as published), or a baseline that ignores the forecast, only
        measures the ramp, and refuses `epsilon` and `kappa`: "on-arrival" or "iocs".
    reject
        Whether to turn vehicles away rather than pass the cap.
    base
        kW in each slot from midnight that cannot be moved, such as vehicles still charging from the day before.
        With flexible charging it may also vary like `tariff`, and then be negative for solar; or be a list of such
        loads, which add up.
    slot_minutes
        From 1 to 1440.
    epsilon
        The weight of the divergence, beside the squared delay in hours; 0.1 by default. "guarded" prices at ten
        times this.
    kappa
        Prices are kept while they are right to within this many kW: by default 10 for "paper", and 2.5% of the
        cap for "guarded".
    seed
        For the draws of "paper"; 0 by default. The other policies draw nothing.
    flexible
        Whether vehicles may pause and throttle. That refuses `ramp`, `policy`, `reject`, `epsilon`, `kappa` and
        `seed`, and the arguments below need it.
    min_power
        A vehicle draws either nothing or at least this many kW.
    tariff
        The price of a kWh: a number, a series from `read_series`, or a mapping from hours after midnight to the value
        that holds from then on.
    peak_price
        The price of each kW of the site's highest load.
    midnight
        The timestamp from which the hours count. A series with dates needs it.

    Examples
    --------
    >>> scheduler = mc.ev.Scheduler(cap=10, flexible=True)
    >>> van = {"session": "van", "departure": 8, "energy": 30, "power": 11}
    >>> taxi = {"session": "taxi", "departure": 1, "energy": 7, "power": 7}
    >>> scheduler.step([van, taxi]).power
    {'van': 3.0, 'taxi': 7.0}
    """

    def __init__(
        self,
        forecast: Forecast | None = None,
        *,
        cap: Caps,
        ramp: float | None = None,
        policy: str | None = None,
        reject: bool = False,
        base: ArrayLike | Varying | Sequence[Varying] = (),
        slot_minutes: float = 15,
        epsilon: float | None = None,
        kappa: float | None = None,
        seed: int | None = None,
        flexible: bool = False,
        min_power: float = 0.0,
        tariff: Varying | None = None,
        peak_price: float = 0.0,
        midnight: datetime | None = None,
    ) -> None:
        if not isinstance(forecast, Forecast | None):
            raise ModelError(f"The forecast must be a Forecast or None, not {type(forecast).__name__}.")
        start_options = StartOptions(ramp, policy, reject, epsilon, kappa, seed)
        flexible_options = FlexibleOptions(min_power, tariff, None, peak_price)
        self._chosen: StartScheduler | FlexibleScheduler
        if flexible:
            start_options.refuse()
            slot = slot_hours(slot_minutes)
            supply = Supply(cap, flexible_options._replace(base=_over_time(base, slot)), slot, midnight)
            self._chosen = FlexibleScheduler(forecast, supply)
        else:
            flexible_options.refuse(cap)
            refuse_flexible({"midnight": midnight is not None})
            site = Site.checked(cap, ramp, slot_minutes)
            self._chosen = StartScheduler(forecast, site, amounts(base, "The base load", "kW"), start_options)

    @property
    def time(self) -> float:
        """When the slot of the next `step` begins, in hours from midnight."""
        return self._chosen.time

    @property
    def waiting(self) -> tuple[Hashable, ...]:
        """The sessions that have neither started nor been turned away; if flexible, those that still lack energy."""
        return self._chosen.waiting

    def step(
        self,
        arrivals: Arrivals = (),
        *,
        at: float | None = None,
        unplugged: Iterable[Hashable] | None = None,
        metered: Mapping[Hashable, float] | None = None,
    ) -> Decision:
        """Take the vehicles that arrive in this slot, decide what happens in it, and move on to the next.

        Call it once for every slot, with or without arrivals. If it raises, the slot has not passed and none of
        the arrivals has been taken.

        Parameters
        ----------
        arrivals
            `Vehicle`s, or mappings or rows with the same fields. These may give ``energy`` in kWh in place of ``need``,
            and with start times the ``arrival`` within the slot, in hours from midnight.
        at
            With flexible charging, for news within the last step's slot: the time now, in hours from midnight. The
            decision replaces the last one for the rest of that slot.
        unplugged
            With flexible charging, the sessions that have left before their time.
        metered
            With flexible charging, the kWh that sessions have really had so far. The others are taken to have
            followed their setpoints.
        """
        if isinstance(self._chosen, FlexibleScheduler):
            return self._chosen.step(
                arrivals, at, () if unplugged is None else unplugged, {} if metered is None else metered
            )
        refuse_flexible({"at": at is not None, "unplugged": unplugged is not None, "metered": metered is not None})
        return self._chosen.step(arrivals)

    def finish(self) -> Schedule:
        """Step on with no arrivals until no one is waiting, and return the schedule of everyone so far."""
        return self._chosen.finish()

    def __repr__(self) -> str:
        return f"<Scheduler at {self.time:g} h: {len(self._chosen.sessions):,} arrived, {len(self.waiting):,} waiting>"


def _over_time(base: object, slot: float) -> Varying | Sequence[Varying]:
    """A list of numbers is a load for each slot. Any other list holds loads that add up."""
    base = from_arrow(base)
    if isinstance(base, list | tuple | np.ndarray) and all(isinstance(each, Real) for each in base):
        return per_slot(amounts(base, "The base load by slot", "kW"), slot)
    return cast("Varying | Sequence[Varying]", base)  # `Supply` checks it
