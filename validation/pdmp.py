"""The PDMP baseline for tracking a signal with a fleet, written after the published description.

Séguret, Le Corre and Oudjane, ESAIM: Probability and Statistics, 2024. A vehicle jumps between idle and charging at
rates that it chooses and pays for. In a stochastic Uzawa loop, the vehicles solve a backward HJB recursion for the
current price, their trajectories are simulated, and the price moves with the tracking error. No code was found, so
the costs and step sizes here are ours. The recursion and the simulation are compiled, as the dual solver's loops are.
"""

from dataclasses import dataclass

import numba
import numpy as np

RATE_COST = 0.05  # times the squared rate, over two
SHORTFALL_COST = 100.0  # times the squared share of the battery that is empty at the end
LEVELS = 41  # of the battery, for the value function
TRAJECTORIES = 1000
MOST_ITERATIONS = 2000


@dataclass(frozen=True)
class Result:
    load: np.ndarray  # the share of the fleet that is charging in each step
    shortfall: float  # the mean share of the battery that is empty at the end
    iterations: int


def track(
    signal: np.ndarray, battery: np.ndarray, hours: float, speed: float, tolerance: float, step: float, seed: int
) -> Result:
    """Follow `signal`, which is NaN where the load is free, until the root mean square error is within `tolerance`.

    `step` is how far the price first moves for a unit of error.
    """
    rng, dt = np.random.default_rng(seed), hours / len(signal)
    price, is_tracked = np.zeros(len(signal)), ~np.isnan(signal)
    for iteration in range(1, MOST_ITERATIONS + 1):
        load, shortfall = _simulate(_jump_chances(price, dt, speed), np.resize(battery, TRAJECTORIES), dt * speed, rng)
        error = (load - signal)[is_tracked]
        if np.sqrt(np.mean(error**2)) <= tolerance:
            return Result(load, shortfall, iteration)
        price[is_tracked] += step / (1 + iteration / 100) * error
    raise RuntimeError(f"The PDMP baseline did not track the signal in {MOST_ITERATIONS} iterations.")


@numba.njit
def _jump_chances(price, dt, speed):
    """The optimal chance of leaving each mode, by step, mode (idle, charging) and battery level."""
    levels = np.linspace(0, 1, LEVELS)
    idle = SHORTFALL_COST * (1 - levels) ** 2
    charging, chances = idle.copy(), np.empty((len(price), 2, LEVELS))
    for step in range(len(price) - 1, -1, -1):
        onward = np.interp(levels + dt * speed, levels, charging) + dt * price[step]
        onward[-1] = idle[-1]  # a full battery draws nothing
        for level in range(LEVELS):
            gain = idle[level] - onward[level]
            rate = min(abs(gain) / RATE_COST, 1 / dt)
            saving = dt * (rate * abs(gain) - RATE_COST * rate**2 / 2)
            chances[step, 0, level], chances[step, 1, level] = (rate * dt, 0.0) if gain > 0 else (0.0, rate * dt)
            charging[level] = onward[level] - (saving if gain < 0 else 0.0)
            idle[level] -= saving if gain > 0 else 0.0
    return chances


@numba.njit
def _simulate(chances, battery, gain, rng):
    load, shortfall = np.zeros(len(chances)), 0.0
    for level in battery:
        mode = 0
        for step in range(len(chances)):
            if level >= 1 - 1e-9:
                break
            place = level * (LEVELS - 1)
            below = int(place)
            chance = chances[step, mode, below]
            chance += (place - below) * (chances[step, mode, below + 1] - chance)
            if chance > 0 and rng.random() < chance:
                mode = 1 - mode
            level += mode * gain
            load[step] += mode
        shortfall += max(1 - level, 0.0)
    return load / len(battery), shortfall / len(battery)
