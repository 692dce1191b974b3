"""The arrivals that a scheduler expects."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mcot_cvx import ModelError
from mcot_cvx.arrow import from_arrow
from mcot_cvx.ev.checks import Array, amounts, positive, whole
from mcot_cvx.ev.clock import on_the_clock
from mcot_cvx.ev.reading.result import Sessions
from mcot_cvx.ev.slots import Fleet


class Forecast:
    """Kinds of vehicle, and how many of each to expect.

    Parameters
    ----------
    sessions
        Columns ``arrival`` and ``departure`` in hours from midnight, ``need`` in hours and ``power`` in kW.
        Flexible charging expects ``energy`` in kWh if there is that column, and otherwise need × power.
    weights
        How many vehicles each row stands for: one number, or one a row. For a day like the mean of 20 past
        days, give their sessions and 1 / 20.
    """

    def __init__(self, sessions: pd.DataFrame, weights: ArrayLike = 1.0) -> None:
        sessions = from_arrow(sessions)
        Fleet.from_hours(sessions, 1.0, "The forecast")
        given = amounts([weights] * len(sessions) if np.ndim(weights) == 0 else weights, "The weights", "vehicles")
        if len(given) != len(sessions):
            raise ModelError(f"The forecast has {len(sessions):,} rows but {len(given):,} weights.")
        self._sessions = sessions[["arrival", "departure", "need", "power"]].astype(float).reset_index(drop=True)
        energy = sessions.get("energy", sessions["need"] * sessions["power"])
        self._weights = given
        self._energy = amounts(energy, "The forecast's 'energy'", "kWh")

    @classmethod
    def from_history(cls, history: Sessions | pd.DataFrame, scale: float = 1.0) -> "Forecast":
        """The mean of the days that have arrivals, as a forecast of one day.

        Parameters
        ----------
        history
            From `read_sessions`, or rows of its table.
        scale
            By what to multiply the number of arrivals.
        """
        records = on_the_clock(history)
        return cls(records, positive(scale, "The scale") / max(records["date"].nunique(), 1))

    @property
    def sessions(self) -> pd.DataFrame:
        return self._sessions.copy()

    @property
    def weights(self) -> Array:
        return self._weights.copy()

    @property
    def energy(self) -> Array:
        """The kWh of each row."""
        return self._energy.copy()

    @property
    def vehicles(self) -> float:
        """How many are expected in all."""
        return float(self._weights.sum())

    def repeated(self, days: int) -> "Forecast":
        """The same arrivals every 24 hours.

        Parameters
        ----------
        days
            For how many the scheduler runs.
        """
        shift = np.repeat(24.0 * np.arange(whole(days, "The number of days", least=1)), len(self._sessions))
        tiled = pd.concat([self._sessions.assign(energy=self._energy)] * days, ignore_index=True)
        tiled[["arrival", "departure"]] += shift[:, None]
        return Forecast(tiled, np.tile(self._weights, days))

    def __repr__(self) -> str:
        return f"<Forecast: {self.vehicles:,.1f} vehicles, from {len(self._sessions):,} sessions>"
