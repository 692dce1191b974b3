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


def pot_transport_cost(points, sites, epsilon, threshold):
    import ot

    rows, columns = ot.unif(len(points)), ot.unif(len(sites))
    return ot.sinkhorn2(rows, columns, ot.dist(points, sites), epsilon, stopThr=threshold, numItermax=10**5, warn=False)


def _least(dual, size, ftol, bounds=None):
    from scipy.optimize import minimize

    options = {"ftol": ftol, "gtol": 0, "maxiter": 20_000}
    return minimize(dual, np.zeros(size), jac=True, method="L-BFGS-B", bounds=bounds, options=options).fun


def _normalise(logits):
    """Turn each row of logits into probabilities in place, and return the mean log of their mean exponential."""
    top = logits.max(axis=1, keepdims=True)
    logits -= top
    np.exp(logits, out=logits)
    sums = logits.sum(axis=1, keepdims=True)
    logits /= sums
    return (top + np.log(sums / logits.shape[1])).mean()


def numpy_sites(sessions, caps, feeder, epsilon, ftol):
    """The dual with prefix sums for each site, under L-BFGS-B."""
    from scipy.optimize import Bounds

    counts, firsts, start, stop, power, cost = _cells(sessions)
    vehicles, sites, base, log_norm = len(counts), len(caps), -cost / epsilon, np.log(counts).mean()
    line, size = np.repeat(sessions.site.to_numpy() * (SLOTS + 1), counts), sites * (SLOTS + 1)
    start, stop = start + line, stop + line
    bounds = np.repeat(np.r_[caps, feeder], SLOTS) / vehicles
    # Without this scaling a site's multipliers, which move few vehicles, would take many times the iterations.
    scale = np.repeat(np.sqrt(feeder / np.r_[caps, feeder]), SLOTS)

    def dual(scaled):
        z, prefix = (scale * scaled).reshape(sites + 1, SLOTS), np.zeros((sites, SLOTS + 1))
        np.cumsum(z[:-1] + z[-1], axis=1, out=prefix[:, 1:])
        logits = prefix.take(start) - prefix.take(stop)
        logits *= power
        logits += base
        top = np.maximum.reduceat(logits, firsts)
        logits -= np.repeat(top, counts)
        np.exp(logits, out=logits)
        sums = np.add.reduceat(logits, firsts)
        logits *= np.repeat(power[firsts] / (sums * vehicles), counts)
        steps = np.bincount(start, logits, size) - np.bincount(stop, logits, size)
        load = np.cumsum(steps.reshape(sites, -1), axis=1)[:, :SLOTS]
        gradient = bounds - np.r_[load.ravel(), load.sum(axis=0)]
        return (top + np.log(sums)).mean() - log_norm + z.ravel() @ bounds, scale * gradient

    return -epsilon * _least(dual, len(bounds), ftol, Bounds(0))


def numpy_unbalanced(points, sites, epsilon, weight, ftol):
    """The dual in the log domain, with the penalty's conjugate, under L-BFGS-B."""
    from scipy.spatial.distance import cdist

    base, share = cdist(points, sites, "sqeuclidean") / -epsilon, 1 / len(sites)

    def dual(z):
        kernel, growth = base - z, np.expm1(z * (epsilon / weight))
        value = _normalise(kernel) + weight / epsilon * share * growth.sum()
        return value, share * (growth + 1) - kernel.mean(axis=0)

    return -epsilon * _least(dual, len(sites), ftol)


def numpy_martingale(today, tomorrow, epsilon, ftol):
    """The dual, with a multiplier for each row and each choice, under L-BFGS-B."""
    moves, (rows, choices) = tomorrow - today[:, None], (len(today), len(tomorrow))
    base = np.abs(moves) / -epsilon

    def dual(z):
        kernel = base - z[:rows, None] * moves - z[rows:]
        value = _normalise(kernel) + z[rows:].mean()
        return value, np.r_[np.einsum("ij,ij->i", kernel, moves) / -rows, 1 / choices - kernel.mean(axis=0)]

    return -epsilon * _least(dual, rows + choices, ftol)


def numpy_reweighting(features, targets, ftol):
    """The dual under L-BFGS-B: two matrix-vector products an iteration, and no copy of the data."""

    def dual(z):
        weights = (features @ -z)[None]
        return _normalise(weights) + z @ targets, targets - weights[0] @ features

    return -_least(dual, len(targets), ftol)
