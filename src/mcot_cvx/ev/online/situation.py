"""What a policy is shown, and what it must answer."""

from dataclasses import dataclass
from typing import Protocol

from mcot_cvx.ev.checks import Array
from mcot_cvx.ev.slots import Fleet


@dataclass(frozen=True)
class Situation:
    """All that is known in slot `now`. Other times count from it, so 0 is now and arrivals are 0 or less."""

    now: int
    waiting: Fleet
    tickets: Array  # a number for each waiting vehicle that stays the same from slot to slot
    committed: Array  # kW from vehicles that have started, at least until after the last waiting one leaves
    before: float | None  # kW in the last slot, if there was one


class Policy(Protocol):
    def choose(self, situation: Situation) -> Array:
        """The positions of the waiting vehicles to start now, the first having priority under a hard cap.

        Unless vehicles may be turned away, they include all that can wait no longer.
        """
        ...
