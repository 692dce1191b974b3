import numpy as np
import pytest

from mcot_cvx import ev
from tests.ev.examples import random_day, read_once, vehicles


def hourly(*rows, **options):
    return ev.replay(ev.Day(vehicles(*rows), slot_minutes=60), **options)


def test_on_arrival_never_waits():
    table = hourly((0, 9, 2, 8), (1, 9, 1, 8), (2, 9, 1, 8), cap=10, policy="on-arrival", reject=True).table
    np.testing.assert_array_equal(table.start, [0, np.nan, 2])


def test_iocs_admits_the_least_energy_first():
    table = hourly((0, 3, 3, 8), (0, 1, 1, 8), cap=10, policy="iocs", reject=True).table
    np.testing.assert_array_equal(table.start, [np.nan, 0])


def test_iocs_frees_a_reservation_only_to_admit_more():
    running, reserved = (0, 2, 2, 8), (0, 9, 3, 8)
    fits_later, fits_only_first = (1, 9, 1, 8), (1, 3, 1, 8)
    assert hourly(running, reserved, fits_later, cap=10, policy="iocs", reject=True).table.start.tolist() == [0, 2, 5]
    assert hourly(running, reserved, fits_only_first, cap=10, policy="iocs").table.start.tolist() == [0, 3, 2]


def test_iocs_lets_no_one_take_a_reservation():
    table = hourly((0, 1, 1, 4), (0, 2, 1, 8), (0, 2, 2, 5), cap=10, policy="iocs", reject=True).table
    np.testing.assert_array_equal(table.start, [0, 1, np.nan])


def test_iocs_without_rejection_overloads_least():
    assert hourly((0, 2, 2, 8), (0, 4, 3, 8), cap=10, policy="iocs").table.start.tolist() == [0, 1]


def test_paper_draws_independently_from_the_gibbs_kernel():
    day = ev.Day(vehicles(*[(0, 1.25, 1, 4)] * 4000))
    one, same, other = (ev.replay(day, cap=1e6, policy="paper", seed=seed).table.start for seed in (1, 1, 2))
    assert (one == 0).mean() == pytest.approx(1 / (1 + np.exp(-(0.25**2) / 0.1)), abs=0.025)
    assert one.equals(same)
    assert not one.equals(other)


def test_guarded_delays_no_one_under_a_loose_cap():
    assert ev.replay(random_day(60, seed=4), cap=2000).summary.longest_delay_minutes == 0


@pytest.mark.parametrize("seed", range(8))
def test_guarded_packs_vehicles_that_just_fit(seed):
    rng = np.random.default_rng(seed)
    start, need, power = rng.integers(0, 10, 7), rng.integers(1, 6, 7), rng.choice([4, 7.5, 12], 7)
    cap = max(power[(start <= hour) & (hour < start + need)].sum() for hour in range(16))
    assert hourly(*zip(0 * start, start + need, need, power, strict=True), cap=cap).load.load.max() <= cap


def test_guarded_overloads_as_little_as_it_can():
    # 3 × 16 kWh must go into 4 hours at 8 kW.
    assert hourly(*[(0, 4, 2, 8)] * 3, cap=8).summary.over_cap_kwh == 16


def test_guarded_holds_a_ramp_that_can_be_held():
    load = ev.replay(ev.Day(vehicles(*[(1, 14, 2, 4)] * 12)), cap=100, ramp=32).load.load
    assert load.diff().abs().max() == 8


@pytest.mark.parametrize("policy", ["guarded", "paper"])
def test_the_forecast_keeps_room_for_vehicles_that_cannot_wait(policy):
    firm = [(1, 3, 2, 10)] * 10
    sessions = vehicles(*[(0, 12, 2, 10)] * 10, *firm)
    seeing, blind = (
        ev.Day(sessions, forecast=known, slot_minutes=60) for known in (ev.Forecast(vehicles(*firm)), None)
    )
    assert ev.replay(seeing, cap=100, policy=policy).summary.over_cap_kwh == 0
    assert ev.replay(blind, cap=100, policy=policy).summary.over_cap_kwh == 100


def test_guarded_beats_the_paper_on_real_days(data_folder):
    """Two days; the validation report has the target itself, over twenty."""
    sessions = read_once(data_folder / "elaadnl_2019.csv")
    days = [ev.stacked_day(sessions, seed) for seed in range(2)]
    assert len(days[0].sessions) + days[0].counts["history"] == 7253
    assert days[0].overstatement == pytest.approx(0.28, abs=0.005)
    figures = {
        policy: [ev.replay(day, cap=650, policy=policy, seed=seed).summary for seed, day in enumerate(days)]
        for policy in ("guarded", "paper")
    }
    for name, most in {"over_cap_kwh": 0.35, "mean_delay_minutes": 1.3}.items():
        ours, theirs = (sum(getattr(summary, name) for summary in each) for each in figures.values())
        assert ours <= most * theirs
