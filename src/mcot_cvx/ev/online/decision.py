"""What a scheduler tells its controller."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple


class Setpoint(NamedTuple):
    """A session draws `kw` from `start` to `end`, in hours from the scheduler's midnight."""

    session: Hashable
    start: float
    end: float
    kw: float


@dataclass(frozen=True)
class Decision:
    """What happens in one slot.

    Attributes
    ----------
    time
        When it takes effect, in hours from midnight.
    started, rejected
        The sessions that begin to charge in this slot, and those that are turned away.
    load
        The site's kW at `time`, with the vehicles that started earlier and the base load.
    over_cap, over_ramp
        How far the load is above the cap (kW), and its change above the ramp limit (kW/h). Otherwise 0.
    setpoints
        With flexible charging, what to draw until the slot ends. A session draws nothing outside its setpoints.
    power
        With flexible charging, the kW at `time` of every session that is plugged in. The setpoints may change it
        within the slot.
    """

    time: float
    started: tuple[Hashable, ...]
    rejected: tuple[Hashable, ...]
    load: float
    over_cap: float
    over_ramp: float
    power: Mapping[Hashable, float] = field(default_factory=dict, hash=False)
    setpoints: tuple[Setpoint, ...] = ()
