import pytest

from mcot_cvx import ModelError
from mcot_cvx.ev import Layout
from tests.ev.reading.samples import (
    ARRIVALS,
    DEPARTURES,
    ENERGIES,
    NEEDS,
    POWERS,
    as_csv,
    assert_times,
    note,
    stays,
)


def with_times(columns):
    return as_csv({"Start": ARRIVALS, "End": DEPARTURES} | columns, ";")


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("Energy", ["9,25", "33", "5,5"]),
        ("Energy", ["9250", "33000", "5500"]),
        ("Energy", ["9,250", "33,000", "5,500"]),
        ("Energy", ["9 250", "33\u202f000", "5'500"]),
        ("Energy (kWh)", ["9.250", "33.000", "5.500"]),
        ("Energy (Wh)", ["9.250", "33.000", "5.500"]),
        ("energy_wh", ["9.250,0", "33.000", "5.500"]),
        ("energy_k_wh", ["9.25", "33", "5.5"]),
        ("EnergyWh", ["9,250.00", "33,000.00", "5,500.00"]),
        ("Energy [MWh]", ["0.00925", "0.033", "5.5e-3"]),
        ("Énergie (kW·h)", ["9.25", "33", "5.5"]),
        ("Delivered", ["9,25 kWh", "33000 Wh", "5,5kwh"]),
        ("Amount", ["9.25 kWh", "33 kWh", "5.5 kWh"]),
    ],
)
def test_energy_spellings(read, name, cells):
    sessions = read(with_times({name: cells}))
    assert sessions.table["energy"].tolist() == pytest.approx(ENERGIES)
    assert "power" not in sessions.columns


def test_units_in_their_own_column(read):
    sessions = read(with_times({"Quantity": [9.25, 33000, 5.5], "Unit": ["kWh", "Wh", "kWh"]}))
    assert sessions.table["energy"].tolist() == ENERGIES


def test_watts_that_no_charger_gives_as_kilowatts_are_reported_and_can_be_overridden(read):
    sessions = read(with_times({"Energy": [9250, 33000, 5500], "Power": [3700, 11000, 7400]}))
    assert sessions.table["power"].tolist() == POWERS
    assert note(sessions, "is in Wh, as no other unit fits").option == "units={'energy': ...} (--unit energy=...)"
    small = with_times({"Energy": [90, 330, 55]})
    assert read(small, units={"energy": "wh"}).table["energy"].tolist() == [0.09, 0.33, 0.055]


def test_a_header_with_the_wrong_unit_is_refused(read):
    with pytest.raises(ModelError, match=r"says kWh, but a median of 9250.*--unit energy="):
        read(with_times({"Energy (kWh)": [9250, 33000, 5500]}))


def test_a_mark_that_nothing_settles_needs_the_option(read):
    text = "Start;Duration (h);kWh\n2024-05-14 08:00;20;1,200"
    with pytest.raises(ModelError, match=r"'1,200' in row 2 of column 'kWh'.*--decimal"):
        read(text)
    assert read(text, layout=Layout(decimal=".")).table["energy"][0] == 1200
    assert read(text.replace(";20;", ";20,5;")).table["energy"][0] == 1.2
    assert read(text.replace(";20;", ";0:30:00;")).table["energy"][0] == 1.2


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("Duration", ["4", "9,5", "1,25"]),
        ("Duration", ["240", "570", "75"]),
        ("Duration", ["14400", "34200", "4500"]),
        ("Duration", ["14400000", "34200000", "4500000"]),
        ("Dauer (Min.)", ["240", "570", "75"]),
        ("duration_s", ["14,400", "34,200", "4,500"]),
        ("Varighet", ["4:00", "9:30", "1:15"]),
        ("Duration (mm:ss)", ["240:00", "570:00", "75:00"]),
        ("Duration (d:hh:mm)", ["0:04:00", "0:09:30", "0:01:15"]),
        ("Duration (h.mm)", ["4", "9.3", "1.15"]),
        ("Connection time", ["04:00:00", "09:30:00", "01:15:00"]),
        ("Plug-in duration", ["0 days 04:00:00", "0.09:30:00", "0:01:15:00"]),
        ("Durée", ["4h", "9h30", "1 h 15 min"]),
        ("Standzeit", ["4 Std.", "9 Std. 30 Min.", "75 Minuten"]),
        ("Total time", ["PT4H", "PT9H30M", "PT4500S"]),
        ("Czas trwania w minutach", ["240", "570", "75"]),
    ],
)
def test_departure_from_a_duration(read, name, cells):
    assert_times(read(as_csv({"Start": ARRIVALS, name: cells, "kWh": ENERGIES}, ";")))


@pytest.mark.parametrize("per_hour", [1, 60, 3600])
def test_charge_time_gets_the_unit_that_fits_the_stay(read, per_hour):
    sessions = read(with_times({"kWh": ENERGIES, "Charge time": [need * per_hour for need in NEEDS]}))
    assert sessions.table["need"].tolist() == pytest.approx(NEEDS)


def test_minutes_and_seconds_that_look_like_hours_and_minutes(read):
    assert read(with_times({"kWh": ENERGIES, "Charge time": ["45:00", "59:30", "30:00"]})).table["need"][0] == 0.75


def test_durations_past_a_day(read):
    text = "Start,Duration,kWh\n2024-05-14 08:00,49:30:00,5\n2024-05-14 08:00,2d 1h 30m,6"
    assert stays(read(text)) == [49.5, 49.5]


def test_a_duration_that_could_be_hours_or_minutes_needs_the_option(read):
    text = "Start,Duration,kWh\n2024-05-14 08:00,25,20"
    with pytest.raises(ModelError, match="--unit connected="):
        read(text)
    assert stays(read(text, units={"connected": "h"})) == [25]


def test_power_and_need_complete_each_other(read):
    sessions = read(
        "Start,End,kWh,kW,Charge time (h)\n"
        "2024-05-14 08:00,2024-05-14 12:00,10,5,\n"
        "2024-05-14 08:00,2024-05-14 12:00,9,,3\n"
        "2024-05-14 08:00,2024-05-14 12:00,8,,\n"
        "2024-05-14 08:00,2024-05-14 12:00,40,NA,NA\n"
    )
    assert sessions.table["power"].tolist() == [5, 3, 4, 10]
    assert sessions.table["need"].tolist() == [2, 3, 2, 4]
    assert note(sessions, "median of the other rows").rows == (4,)
    assert note(sessions, "power is energy / stay").rows == (5,)


def test_default_power(read):
    text = with_times({"kWh": ENERGIES})
    assert note(read(text), "7.4 kW (the default of --default-power)").warning
    assert read(text, default_power=11).table["need"].tolist() == [energy / 11 for energy in ENERGIES]


def test_energy_from_power_and_charge_time(read):
    assert read(with_times({"kW": POWERS, "Charge time": NEEDS})).table["energy"][1] == 33


def test_charge_time_alone_is_also_the_stay(read):
    sessions = read(as_csv({"Start": ARRIVALS, "Ladedauer": NEEDS, "kWh": ENERGIES}))
    assert stays(sessions) == NEEDS
    assert note(sessions, "leave when charging ends").warning


@pytest.mark.parametrize(
    "names", ["Energy (MJ),kW", "energy_joules,kW", "Energy [Ah],kW", "kWh,Power (A)", "Consumption (kW),x"]
)
def test_a_unit_that_is_not_read_is_refused(read, names):
    with pytest.raises(ModelError, match="which is not read"):
        read(f"start,end,{names}\n2024-05-14 08:00,2024-05-14 12:00,36,16")


@pytest.mark.parametrize("name", ["Geladen", "Elektriciteit", "Électricité"])
def test_plain_words_for_energy(read, name):
    assert read(f"start,end,{name}\n2024-05-14 08:00,2024-05-14 12:00,9.5").table["energy"].tolist() == [9.5]
