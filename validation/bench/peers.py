"""What a capable user would write without this package. Each function goes from raw data to the value."""

import numpy as np
from scipy import sparse

SLOTS = 96


def _cells(sessions):
    """Each allowed (vehicle, start) pair, listed directly: no vehicles × slots array is formed."""
    arrival, need, power = (sessions[name].to_numpy() for name in ("arrival", "need", "power"))
    counts = np.minimum(sessions.departure.to_numpy() - need, SLOTS - 1) - arrival + 1
    firsts = np.cumsum(counts) - counts
    delay = np.arange(counts.sum()) - np.repeat(firsts, counts)
    start = np.repeat(arrival, counts) + delay
    stop = np.minimum(start + np.repeat(need, counts), SLOTS)
    return counts, firsts, start, stop, np.repeat(power, counts), (delay / 4) ** 2


def cvxpy_fleet(sessions, cap, ramp, epsilon, tolerance):
    """The sparse exponential-cone primal, with the scaling and settings at which Clarabel was fastest on it."""
    import cvxpy as cp

    counts, _, start, stop, power, cost = _cells(sessions)
    vehicles, cells = len(counts), np.arange(len(cost))
    rows = sparse.csr_array((np.ones(len(cost)), (np.repeat(np.arange(vehicles), counts), cells)))
    steps = sparse.csr_array(
        (np.r_[power, -power] / cap, (np.r_[start, stop], np.r_[cells, cells])), (SLOTS + 1, len(cost))
    )
    kernel, load = cp.Variable(len(cost)), cp.Variable(SLOTS)
    linear = cost + epsilon * np.repeat(np.log(counts), counts)
    constraints = [
        rows @ kernel == 1,
        steps[:SLOTS] @ kernel == cp.hstack([load[:1], cp.diff(load)]),
        load <= 1,
        cp.diff(load) <= ramp / cap,
        cp.diff(load) >= -ramp / cap,
    ]
    problem = cp.Problem(cp.Minimize(linear @ kernel - epsilon * cp.sum(cp.entr(kernel))), constraints)
    tolerances = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], tolerance)
    steps = {"max_step_fraction": 0.8, "min_switch_step_length": 1e-3, "iterative_refinement_enable": False}
    problem.solve(solver="CLARABEL", **steps, **tolerances)
    return problem.solution.opt_val / vehicles


def numpy_fleet(sessions, cap, ramp, epsilon, ftol):
    """The dual with prefix sums, under SciPy's L-BFGS-B."""
    from scipy.optimize import Bounds, minimize

    counts, firsts, start, stop, power, cost = _cells(sessions)
    vehicles, base, log_norm = len(counts), -cost / epsilon, np.log(counts).mean()
    difference = np.diff(np.eye(SLOTS), axis=0)
    matrix = np.vstack([np.eye(SLOTS), difference, -difference])
    bounds = np.r_[np.full(SLOTS, cap), np.full(2 * (SLOTS - 1), ramp)] / vehicles
    span = start * (SLOTS + 1) + stop  # one gather and one scatter a cell, through a table of all windows

    def dual(z):
        prefix = np.r_[0, np.cumsum(z @ matrix)]
        logits = np.subtract.outer(prefix, prefix).take(span)
        logits *= power
        logits += base
        top = np.maximum.reduceat(logits, firsts)
        logits -= np.repeat(top, counts)
        np.exp(logits, out=logits)
        sums = np.add.reduceat(logits, firsts)
        logits *= np.repeat(power[firsts] / (sums * vehicles), counts)
        table = np.bincount(span, logits, (SLOTS + 1) ** 2).reshape(SLOTS + 1, SLOTS + 1)
        load = np.cumsum(table.sum(axis=1) - table.sum(axis=0))[:SLOTS]
        return (top + np.log(sums)).mean() - log_norm + z @ bounds, bounds - matrix @ load

    options = {"ftol": ftol, "gtol": 0, "maxcor": 30, "maxiter": 5000}
    result = minimize(dual, np.zeros(len(bounds)), jac=True, method="L-BFGS-B", bounds=Bounds(0), options=options)
    return -epsilon * result.fun


def pot_sinkhorn(points, sites, epsilon, method, threshold):
    import ot

    rows, columns = ot.unif(len(points)), ot.unif(len(sites))
    cost = ot.dist(points, sites)
    plan = ot.sinkhorn(rows, columns, cost, epsilon, method=method, stopThr=threshold, numItermax=20_000, warn=False)
    kl = np.vdot(plan, np.log(np.maximum(plan, 1e-300))) + np.log(plan.size)
    return np.vdot(plan, cost) + epsilon * kl
