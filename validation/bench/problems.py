"""Problems with thousands of moments. Each `*_data` makes raw arrays, which its problem and its peer both take."""

import numpy as np

import mcot_cvx as mc
from mcot_cvx.fleet import generate_sessions, load_on_arrival

SLOTS = 96


def sites_data(vehicles=24_000, sites=30, seed=0):
    """Sessions in no order, each site's cap at 0.8 of its plug-on-arrival peak, and the feeder's at 0.78."""
    sessions = generate_sessions(vehicles, seed)
    sessions["site"] = np.random.default_rng(seed + 1).permutation(vehicles) % sites
    peaks = np.array([load_on_arrival(part).max() for _, part in sessions.groupby("site")])
    return sessions, 0.8 * peaks, 0.78 * load_on_arrival(sessions).max(), 0.1


def sites(sessions, caps, feeder, epsilon):
    x, y, t = mc.Source(sessions), mc.Choice({"start": np.arange(SLOTS)}), mc.Index("t", np.arange(SLOTS))
    power = x.power * mc.window(t, y.start, y.start + x.need)
    return mc.Problem(
        x,
        y,
        cost=((y.start - x.arrival) / 4) ** 2,
        allowed=(y.start >= x.arrival) & (y.start + x.need <= x.departure),
        constraints={
            "sites": mc.total(power, by=x.site) <= np.repeat(caps[:, None], SLOTS, axis=1),
            "feeder": mc.total(power) <= feeder,
        },
        epsilon=epsilon,
    )


def square_data(rows=2000, choices=2000, epsilon=0.05, seed=0):
    """Two clouds of points in the unit square."""
    rng = np.random.default_rng(seed)
    return rng.random((rows, 2)), rng.random((choices, 2)), epsilon


def _transport(points, sites):
    x, y = mc.Source({"at": points}), mc.Choice({"at": sites, "site": np.arange(len(sites))})
    return x, y, mc.E(y.site == mc.Index("k", range(len(sites))))


def pinned(points, sites, epsilon):
    x, y, marginal = _transport(points, sites)
    constraints = {"marginal": marginal == 1 / len(sites)}
    return mc.Problem(x, y, cost=mc.sqdist(x.at, y.at), constraints=constraints, epsilon=epsilon)


def unbalanced_data(size=1000, seed=0):
    """The same clouds, and the weight of the marginal's divergence from even shares."""
    return *square_data(size, size, 0.02, seed), 1.0


def unbalanced(points, sites, epsilon, weight):
    import cvxpy as cp

    x, y, marginal = _transport(points, sites)
    penalty = mc.Penalty(marginal, lambda shares: weight * cp.sum(cp.kl_div(shares, 1 / len(sites))))
    return mc.Problem(x, y, cost=mc.sqdist(x.at, y.at), penalties={"marginal": penalty}, epsilon=epsilon)


def martingale_data(size=500, seed=0):
    """Prices today, and more widely spread prices tomorrow with the same mean."""
    rng = np.random.default_rng(seed)
    today, tomorrow = np.sort(rng.uniform(-1, 1, size)), np.sort(rng.uniform(-2, 2, size))
    return today - today.mean(), tomorrow - tomorrow.mean(), 0.05


def martingale(today, tomorrow, epsilon):
    x = mc.Source({"price": today, "i": np.arange(len(today))})
    y = mc.Choice({"price": tomorrow, "j": np.arange(len(tomorrow))})
    constraints = {
        "martingale": mc.E(y.price - x.price, by=x.i) == 0,
        "marginal": mc.E(y.j == mc.Index("k", range(len(tomorrow)))) == 1 / len(tomorrow),
    }
    return mc.Problem(x, y, cost=abs(y.price - x.price), constraints=constraints, epsilon=epsilon)


def reweighting_data(choices=500_000, moments=100, seed=0):
    """Standard normal features, each correlated with one common factor, and means to move them to."""
    rng = np.random.default_rng(seed)
    features = rng.standard_normal((choices, moments))
    features += rng.standard_normal((choices, 1)) / 2
    return features, rng.normal(0, 0.05, moments)


def reweighting(features, targets):
    x, y = mc.Source({"population": [0]}), mc.Choice({"features": features})
    return mc.Problem(x, y, cost=0, constraints={"means": mc.E(y.features) == targets}, epsilon=1)


def cvar_data(scenarios=8312, seed=0):
    """Daily losses with heavy tails, and a view that the mean of the worst 5% is a fifth higher than it was."""
    losses = 0.01 * np.random.default_rng(seed).standard_t(4, scenarios)
    return losses, 1.2 * np.sort(losses)[-scenarios // 20 :].mean()


def cvar(losses, view):
    x, y = mc.Source({"investor": [0]}), mc.Choice({"loss": losses})
    return mc.Problem(x, y, cost=0, constraints={"view": mc.classes.cvar_at_least(y.loss, 0.95, view)}, epsilon=1)
