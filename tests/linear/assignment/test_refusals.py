"""The relaxation in an error from `assign` is one for whole rows, and the limits hold in all its phases."""

import time

import cvxpy as cp
import numpy as np
import pytest

import mcot_cvx as mc


def rooms(people, count):
    x, y = mc.Source({"size": 1 + np.arange(people) % 3}), mc.Choice({"room": range(count)})
    return x, y, y.room == mc.Index("room", range(count))


def relaxation_of(x, y, **constraints):
    with pytest.raises(mc.InfeasibleError, match="An assignment exists if you loosen") as caught:
        mc.Problem(x, y, cost=y.room, constraints=constraints, epsilon=0).assign()
    assert "least change" not in str(caught.value)
    return caught.value.relaxation


@pytest.mark.parametrize(("people", "count", "seats", "lacking"), [(10, 3, 3, 1), (10, 3, 3.4, 0.6), (203, 10, 20, 3)])
def test_seats_are_added_for_whole_people(people, count, seats, lacking):
    x, y, inside = rooms(people, count)
    extra = relaxation_of(x, y, seats=mc.total(inside) <= seats)["seats"]
    assert extra.sum() == pytest.approx(lacking)
    found = mc.Problem(x, y, cost=y.room, constraints={"seats": mc.total(inside) <= seats + extra}, epsilon=0).assign()
    assert (np.bincount(found.choice) <= seats + extra + 1e-12).all()


def test_an_equality_is_widened_to_the_nearest_sum():
    x, y, _ = rooms(3, 2)
    assert relaxation_of(x, y, sum=mc.total(x["size"] * y.room) == 3.25) == {"sum": pytest.approx(0.25)}


def test_a_convex_set_gives_way_if_it_must():
    x, y, inside = rooms(3, 2)
    even = mc.Convex(mc.total(inside), lambda m: [cp.norm(m - 1.5) <= 0.1])
    extra = relaxation_of(x, y, even=even)["even"].to_numpy()

    def near(m):
        point = cp.Variable(2)
        return [cp.norm(point - 1.5) <= 0.1, cp.abs(m - point) <= extra]

    assert (
        mc.Problem(x, y, cost=0, constraints={"even": mc.Convex(mc.total(inside), near)}, epsilon=0).assign().cost == 0
    )


def test_a_forbidden_choice_stays_closed_in_the_relaxation():
    x, y, inside = rooms(4, 2)
    cost = mc.where(y.room == 1, np.inf, 0)
    with pytest.raises(mc.InfeasibleError) as caught:
        mc.Problem(x, y, cost=cost, constraints={"seats": mc.total(inside) <= 3}, epsilon=0).assign()
    assert caught.value.relaxation["seats"].tolist() == [1, 0]


def test_the_relaxation_can_be_skipped():
    x, y, inside = rooms(10, 3)
    with pytest.raises(mc.InfeasibleError) as caught:
        mc.Problem(x, y, cost=0, constraints={"seats": mc.total(inside) <= 3}, epsilon=0).assign(relax=False)
    assert (caught.value.conflict, caught.value.relaxation) == ({"seats"}, {})


def test_a_search_that_cannot_fit_in_memory_is_refused():
    x, y, _ = rooms(20_000, 2)
    problem = mc.Problem(
        x, y, cost=x["size"] * y.room, constraints={"c": mc.total(x["size"] * y.room) >= 0.5}, epsilon=0
    )
    with mc.settings.override(memory_limit=2e6), pytest.raises(mc.TooLargeError, match="memory_limit"):
        problem.assign()


def test_the_certificate_keeps_to_the_time_limit(monkeypatch):
    x, y, inside = rooms(10, 3)
    problem = mc.Problem(x, y, cost=y.room, constraints={"seats": mc.total(inside) <= 4}, epsilon=0)
    clock, ticks = time.perf_counter, iter(range(0, 10**9, 100))
    monkeypatch.setattr(time, "perf_counter", lambda: clock() + next(ticks))
    with pytest.raises(mc.NotConvergedError, match="within time_limit: the certificate"):
        problem.assign(time_limit=5)
