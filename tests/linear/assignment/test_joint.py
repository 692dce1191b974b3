"""`Joint.assign` on parts with different numbers of steps, against a list of all assignments."""

import itertools
import pickle

import cvxpy as cp
import numpy as np
import pytest

import mcot_cvx as mc

T = mc.Index("t", range(3))


def declare(seed):
    """The Joint, its load, and for each part every assignment with its weighted cost and its load."""
    rng = np.random.default_rng(seed)
    parts, load, listed = {}, 0, {}
    for name, steps in rng.permutation(np.array([("table", 0), ("short", 2), ("long", 3)], dtype=object)):
        weights, kw = rng.integers(1, 4, 2), rng.integers(1, 4, 2)
        x, prices = mc.Source({"kw": kw, "first": [0, 1]}, weights), rng.random(steps or 3)
        if steps:
            over = mc.Index(name, range(steps))
            y = mc.Chain({"on": [0, 1]}, transition=np.full((2, 2), 0.5), over=over, start="first")
            cost = (x.kw * (1 - y.on) * mc.array(prices, over)).sum(over)
            own = mc.total((x.kw * y.on * (over == T)).sum(over))
            options = {
                p: (prices @ (1 - np.array(p)), np.r_[p, 0][:3]) for p in itertools.product((0, 1), repeat=steps)
            }
        else:
            y = mc.Choice({"slot": range(3), "price": prices})
            cost, own = x.kw * y.price, mc.total(x.kw * (y.slot == T))
            options = {slot: (prices[slot], np.eye(3)[slot]) for slot in range(3)}
        parts[name] = mc.Problem(x, y, cost=cost, constraints={"own": mc.Soft(own[0] <= 2, 0.05)}, epsilon=0.1)
        load = load + own
        listed[name] = {}
        for pair in itertools.product(options, repeat=2):
            paid, used = (sum(w * options[p][k] for w, p in zip(weights * kw, pair, strict=True)) for k in (0, 1))
            listed[name][pair] = paid + weights.sum() * 0.05 * max(used[0] - 2, 0), used, weights.sum()
    return parts, load, listed


@pytest.mark.parametrize("seed", range(4))
def test_the_best_of_all_assignments_is_found_and_proved(seed):
    parts, load, listed = declare(seed)
    penalties = {"even": mc.Penalty(load, lambda m: 1e-3 * cp.sum_squares(m))} if seed == 3 else {}
    assignment = mc.Joint(parts, constraints={"grid": load <= 9.5}, penalties=penalties).assign()

    def cost_of(picked):
        paid, used, weight = (sum(each) for each in zip(*picked, strict=True))
        return paid / weight + 1e-3 * len(penalties) * used @ used if used.max() <= 9.5 else np.inf

    best = min(map(cost_of, itertools.product(*(each.values() for each in listed.values()))))
    assert assignment.is_optimal
    assert assignment.cost == pytest.approx(best, rel=1e-9)
    picked = [
        listed[name][tuple(row if name == "table" else tuple(row) for row in part.choice.tolist())]
        for name, part in assignment.parts.items()
    ]
    assert cost_of(picked) == pytest.approx(best, rel=1e-9)
    assert assignment.evaluate(load).to_numpy() == pytest.approx(sum(used for _, used, _ in picked))


def test_each_part_reads_like_an_assignment_of_its_own():
    parts, load, _ = declare(0)
    assignment = pickle.loads(pickle.dumps(mc.Joint(parts, constraints={"grid": load <= 9.5}).assign()))
    table, short = assignment.parts["table"], assignment.parts["short"]
    assert table.to_frame()["slot"].tolist() == table.choice.tolist()
    assert short.to_frame()["on"].tolist() == short.choice.ravel().tolist()
    assert short.evaluate(mc.E(1.0)) == pytest.approx(1)
    assert (assignment.choice < 0).sum() == 2 * 2 + 2 * 1
    weights = [assignment.parts[name].evaluate(mc.total(1.0)) for name in parts]
    costs = [assignment.parts[name].transport_cost for name in parts]
    assert np.average(costs, weights=weights) == pytest.approx(assignment.transport_cost)
    with pytest.raises(mc.ModelError, match=r"\.parts\["):
        assignment.to_frame()
    with pytest.raises(mc.ModelError, match="Only the assignment of a Joint"):
        _ = parts["table"].assign().parts


def test_whole_rows_that_do_not_fit_get_a_loosening_that_works():
    parts, load = {}, 0
    for name, sizes in {"cars": [2, 2], "vans": [2]}.items():
        x, y = mc.Source({"size": sizes}), mc.Choice({"day": [0, 1]})
        parts[name] = mc.Problem(x, y, cost=y.day, epsilon=0)
        load = load + mc.total(x["size"] * (y.day == mc.Index("day", [0, 1])))
    with pytest.raises(mc.InfeasibleError, match="though rows that are split could") as caught:
        mc.Joint(parts, constraints={"room": load <= 3}).assign()
    loosened = load <= 3 + caught.value.relaxation["room"]
    assert sorted(mc.Joint(parts, constraints={"room": loosened}).assign().evaluate(load)) == [2, 4]


def test_a_part_that_chance_moves_is_refused_by_name():
    parts, _, _ = declare(0)
    x = mc.Source({"first": [0]})
    y = mc.Process({"warm": [0, 1]}, {"on": [0]}, transition=[np.full((2, 2), 0.5)], over=T, start="first")
    with pytest.raises(mc.ModelError, match="Part 'pumps' cannot be assigned"):
        mc.Joint(parts | {"pumps": mc.Problem(x, y, cost=0, epsilon=0.1)}).assign()
