"""Vehicles, water heaters and batteries under one cap: against the three solved apart, and against CVXPY.

There are 10 heaters and one battery for every 100 vehicles. Times run from declaring to the value.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

import mcot_cvx as mc
from mcot_cvx.config import thread_count
from mcot_cvx.fleet import generate_sessions, load_on_arrival
from validation.bench import peers
from validation.bench.timing import faster, once, require_equal, side_by_side, slower

SLOTS, EPSILON = 96, 0.1
CVXPY_VEHICLES = 8000  # about the most that Clarabel solves in a minute. At 12,000 it ends with a numerical error.
CVXPY_TOLERANCE = 1e-7  # the loosest at which it reaches our value


class Device(NamedTuple):
    """A decision process whose units differ in their rating and their start. Tables are actions × states."""

    moves: list  # a transition matrix for each action
    power: np.ndarray  # of each action, in units of the rating
    state_cost: np.ndarray
    action_cost: np.ndarray
    is_allowed: np.ndarray
    ratings: tuple  # kW


def _moves(states, changes, chances):
    origins = np.repeat(np.arange(states), len(changes))
    targets = np.clip(origins + np.tile(changes, states), 0, states - 1)
    return sparse.csr_array((np.tile(chances, states), (origins, targets)), shape=(states, states))


_DEGREES, _LEVELS = np.arange(42, 67), np.arange(9)
DEVICES = {
    # In a quarter of an hour there is no draw, a tap or a shower, and the element adds 3 °C.
    "heaters": Device(
        [_moves(len(_DEGREES), 3 * on - np.array([0, 1, 5]), [0.6, 0.32, 0.08]) for on in (0, 1)],
        np.array([0, 1]),
        ((_DEGREES - 55) / 10) ** 2 / 4,
        np.zeros(2),
        np.array([_DEGREES > 46, _DEGREES <= 63]),
        (2, 2.5, 3),
    ),
    "batteries": Device(
        [_moves(len(_LEVELS), [change], [1.0]) for change in (-1, 0, 1)],
        np.array([-1, 0, 1]),
        (_LEVELS - 4) ** 2 / 400,
        np.array([0.2, 0, 0.2]),
        np.array([_LEVELS > 0, _LEVELS >= 0, _LEVELS < 8]),
        (5, 10, 15),
    ),
}


def town(vehicles):
    """Each part's rows, and a cap at three quarters of the vehicles' peak if they charged on arrival."""
    rng = np.random.default_rng(0)
    rows = {"vehicles": generate_sessions(vehicles)}
    for (name, device), count in zip(DEVICES.items(), (vehicles // 10, vehicles // 100), strict=True):
        states = len(device.state_cost)
        first = rng.integers(states // 3, 2 * states // 3, count)
        rows[name] = pd.DataFrame({"first": first, "kw": rng.choice(device.ratings, count)})
    return rows, 0.75 * load_on_arrival(rows["vehicles"]).max()


def _vehicles(sessions, t):
    x, y = mc.Source(sessions), mc.Choice({"start": np.arange(SLOTS)})
    allowed = (y.start >= x.arrival) & (y.start + x.need <= x.departure)
    setting = {"cost": ((y.start - x.arrival) / 4) ** 2, "allowed": allowed}
    return partial(mc.Problem, x, y, **setting), mc.total(x.power * mc.window(t, y.start, y.start + x.need))


def _devices(device, units, t):
    x = mc.Source(units)
    states = {"stay": device.state_cost, "may": device.is_allowed.T @ 2 ** np.arange(len(device.power))}
    actions = {"power": device.power, "act": device.action_cost, "bit": 2 ** np.arange(len(device.power))}
    y = mc.Process(states, actions, transition=device.moves, over=t, start="first")
    setting = {"cost": (y.stay + y.act).sum(t), "allowed": y.may // y.bit % 2 == 1}
    return partial(mc.Problem, x, y, **setting), mc.total(x.kw * y.power)


def declared(rows):
    """By name, a function that completes the part's Problem, and its load."""
    t = mc.Index("t", np.arange(SLOTS))
    others = {name: _devices(device, rows[name], t) for name, device in DEVICES.items()}
    return {"vehicles": _vehicles(rows["vehicles"], t), **others}


def solved_together(rows, cap):
    """The solution, and each part's load."""
    parts = declared(rows)
    loads = {name: load for name, (_, load) in parts.items()}
    problems = {name: problem(epsilon=EPSILON) for name, (problem, _) in parts.items()}
    return mc.Joint(problems, constraints={"cap": sum(loads.values()) <= cap}).solve(progress=False), loads


def together(rows, cap):
    return solved_together(rows, cap)[0].value


def best_split(rows, cap):
    """Caps under which the parts, each on its own, reach the joint optimum: their loads there, and the spare room."""
    solution, loads = solved_together(rows, cap)
    used = {name: solution.evaluate(load).to_numpy() for name, load in loads.items()}
    spare = np.maximum(cap - sum(used.values()), 0)
    return {name: load + spare / len(used) for name, load in used.items()}


def apart(rows, caps):
    total = 0.0
    for name, (problem, load) in declared(rows).items():
        solution = problem(constraints={"cap": load <= caps[name]}, epsilon=EPSILON).solve(progress=False)
        total += len(rows[name]) * solution.value
    return total / sum(map(len, rows.values()))


def _cvxpy_devices(device, units):
    """The objective, the rules and the load of the flows on all that can be reached. Like units share their flows."""
    import cvxpy as cp

    action, state = np.nonzero(device.is_allowed)
    states = device.is_allowed.shape[1]
    leaves = sparse.csr_array((np.ones(len(state)), (state, np.arange(len(state)))))
    arrives = sparse.vstack(device.moves, format="csr")[action * states + state].T
    balance = sparse.kron(sparse.eye(SLOTS), leaves) - sparse.kron(sparse.eye(SLOTS, k=-1), arrives)
    objective, rules, load = 0, [], 0
    for kw, alike in units.groupby("kw"):
        supply = np.bincount(alike["first"], minlength=SLOTS * states) / len(alike)
        is_reached = [supply[:states] > 0]
        for _ in range(SLOTS - 1):
            is_reached.append(arrives @ is_reached[-1][state] > 0)
        nodes, (step, arc) = np.flatnonzero(is_reached), np.nonzero(np.array(is_reached)[:, state])
        flow, mass = cp.Variable(len(arc)), cp.Variable(len(nodes))
        tails = np.searchsorted(nodes, step * states + state[arc])
        own_balance = balance.tocsr()[nodes][:, step * len(state) + arc]
        leaving = sparse.csr_array((np.ones(len(arc)), (tails, np.arange(len(arc)))))
        rules += [own_balance @ flow == supply[nodes], leaving @ flow == mass]
        cost = device.state_cost[state] + device.action_cost[action] + EPSILON * np.log(leaves.sum(axis=1))[state]
        objective += len(alike) * (cost[arc] @ flow + EPSILON * cp.sum(cp.rel_entr(flow, mass[tails])))
        power = sparse.csr_array((device.power[action[arc]], (step, np.arange(len(arc)))))
        load += len(alike) * kw * power @ flow
    return objective, rules, load


def cvxpy_town(rows, cap, tolerance=CVXPY_TOLERANCE):
    """The sparse exponential-cone primal, with the scaling and settings of `peers.cvxpy_fleet`."""
    import cvxpy as cp

    counts, _, start, stop, power, cost = peers._cells(rows["vehicles"])
    cells = np.arange(len(cost))
    each = sparse.csr_array((np.ones(len(cost)), (np.repeat(np.arange(len(counts)), counts), cells)))
    steps = sparse.csr_array(
        (np.r_[power, -power] / cap, (np.r_[start, stop], np.r_[cells, cells])), (SLOTS + 1, len(cost))
    )
    kernel, charging = cp.Variable(len(cost)), cp.Variable(SLOTS)
    objective = (cost + EPSILON * np.repeat(np.log(counts), counts)) @ kernel - EPSILON * cp.sum(cp.entr(kernel))
    rules, load = [each @ kernel == 1, steps[:SLOTS] @ kernel == cp.hstack([charging[:1], cp.diff(charging)])], charging
    for name, device in DEVICES.items():
        own_objective, own_rules, own_load = _cvxpy_devices(device, rows[name])
        objective, rules, load = objective + own_objective, rules + own_rules, load + own_load / cap
    problem = cp.Problem(cp.Minimize(objective), [*rules, load <= 1])
    tolerances = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], tolerance)
    settings = {"max_step_fraction": 0.8, "min_switch_step_length": 1e-3, "iterative_refinement_enable": False}
    problem.solve(solver="CLARABEL", **settings, **tolerances)
    return problem.solution.opt_val / sum(map(len, rows.values()))


def joint_apart():
    rows, cap = town(100_000)
    ours, peer = partial(together, rows, cap), partial(apart, rows, best_split(rows, cap))
    (our_seconds, our_value), (peer_seconds, peer_value) = side_by_side(ours, peer)
    require_equal(our_value, peer_value)
    work = "100,000 vehicles, 10,000 heaters and 1,000 batteries under one cap"
    yield slower(work, our_seconds, "the three apart, given the best split", peer_seconds, 2, thread_count())


def joint_cvxpy():
    """CVXPY runs once, and is imported beforehand."""
    import cvxpy  # noqa: F401

    rows, cap = town(CVXPY_VEHICLES)
    ((our_seconds, our_value),) = side_by_side(partial(together, rows, cap))
    peer_seconds, peer_value = once(partial(cvxpy_town, rows, cap))
    require_equal(our_value, peer_value)
    yield faster(
        f"The same with {CVXPY_VEHICLES:,} vehicles", our_seconds, "sparse CVXPY + Clarabel", peer_seconds, 100
    )


CASES = [joint_apart, joint_cvxpy]
