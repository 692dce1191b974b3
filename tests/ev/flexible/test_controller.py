"""A flexible Scheduler, driven as a site's controller would."""

import numpy as np
import pandas as pd
import pytest

import mcot_cvx as mc
from mcot_cvx import ev
from tests.ev.examples import delivered_by, random_stays

VAN = {"session": "van", "departure": 8, "energy": 30, "power": 11}


def test_the_setpoints_that_were_sent_are_the_schedule_and_the_replay():
    table, options = random_stays(6, 0).sort_values("arrival"), {"cap": 12, "base": {0: 1, 12.4: 3}, "flexible": True}
    scheduler, sent = ev.Scheduler(slot_minutes=60, **options), []
    for row in table.reset_index(names="session").to_dict("records"):
        while scheduler.time < row["arrival"]:
            sent += scheduler.step().setpoints
        decision = scheduler.step([row], at=row["arrival"])
        sent = [point._replace(end=min(point.end, decision.time)) for point in sent if point.start < decision.time]
        sent += decision.setpoints
    while scheduler.waiting:
        sent += scheduler.step().setpoints
    energy = delivered_by(pd.DataFrame(sent, columns=["session", "from", "to", "kw"]), table, 12, options["base"])
    np.testing.assert_allclose(scheduler.finish().table.delivered, energy, atol=1e-5)
    np.testing.assert_allclose(ev.replay(ev.Day(table, slot_minutes=60), **options).table.delivered, energy, atol=1e-5)


def test_a_vehicle_that_leaves_early_frees_its_room_and_is_short():
    scheduler = ev.Scheduler(cap=10, flexible=True, base=[2] * 8)
    first = scheduler.step([VAN, ev.Vehicle("taxi", departure=1, need=1, power=8)])
    assert (first.power, first.load, first.started) == ({"van": 0, "taxi": 8}, 10, ("taxi",))
    assert scheduler.step(at=0.1, unplugged=["taxi"]).power == pytest.approx({"van": 8})
    assert scheduler.time == 0.25
    assert scheduler.finish().table.shortfall.tolist() == pytest.approx([0, 7.2])


def test_a_meter_corrects_the_books():
    scheduler = ev.Scheduler(cap=10, flexible=True, slot_minutes=60)
    assert scheduler.step([VAN | {"energy": 10}]).power == {"van": 10}
    assert scheduler.waiting == ()
    setpoints = scheduler.step(metered={"van": 6}).setpoints
    assert sum(point.kw * (point.end - point.start) for point in setpoints) == pytest.approx(4)
    assert scheduler.finish().table.delivered.tolist() == [10]


def test_a_refused_step_changes_nothing(tmp_path):
    (path := tmp_path / "tariff.csv").write_text("start,price/kWh\n2024-03-04 00:00,0.2\n2024-03-04 06:00,0.1")
    tariff = ev.read_series(path, "price")
    with pytest.raises(mc.ModelError, match="needs a real day"):
        ev.Scheduler(cap=10, flexible=True, tariff=tariff)
    with pytest.raises(mc.ModelError, match="must be kW"):
        ev.Scheduler(cap=10, flexible=True, base=tariff)
    scheduler = ev.Scheduler(cap=10, flexible=True, tariff=tariff, midnight=pd.Timestamp("2024-03-04"))
    for arguments, message in [
        ({"arrivals": [VAN | {"departure": 13}]}, "does not cover"),
        ({"arrivals": [VAN, VAN]}, "arrived before"),
        ({"arrivals": [VAN | {"arrival": 0.1}]}, "with at="),
        ({"arrivals": [VAN], "at": 3}, "last step's slot"),
        ({"arrivals": [VAN], "unplugged": ["bus"]}, "not reported"),
        ({"metered": {"van": np.nan}}, "must be finite"),
    ]:
        with pytest.raises(mc.ModelError, match=message):
            scheduler.step(**arguments)
    assert scheduler.step([VAN]).time == 0
    assert scheduler.finish().summary.bill == pytest.approx(0.2 * 10 + 0.1 * 20)


def test_each_mode_refuses_the_other_s_arguments():
    with pytest.raises(mc.ModelError, match="reject is for choosing"):
        ev.Scheduler(cap=10, flexible=True, reject=True)
    with pytest.raises(mc.ModelError, match="metered needs flexible"):
        ev.Scheduler(cap=10).step(metered={})
    assert ev.Scheduler(cap=10, flexible=True).finish().summary.vehicles == 0
