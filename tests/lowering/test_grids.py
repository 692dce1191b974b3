"""Product grids, against the same cost as a ready matrix, in which no structure can be seen."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.special import logsumexp

import mcot_cvx as mc
from mcot_cvx.spaces.table.dual.axes import AxisKernel


def points(rng, shape):
    """An uneven grid in the unit cube, in shuffled order."""
    axes = [(np.arange(size) + rng.uniform(0.2, 0.8, size)) / size for size in shape]
    return rng.permutation(np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(shape)))


class Images:
    """Under `by_axes`, a solve that visits the cells is refused."""

    def __init__(self, rows=(24, 21), choices=(20, 23), change=lambda at: at, seed=0):
        rng = np.random.default_rng(seed)
        self.p = change(points(rng, rows))
        self.q = change(points(rng, choices))
        self.weights = rng.random(len(self.p)) * (rng.random(len(self.p)) > 0.2)
        self.fee = rng.random(len(self.q))
        self.shares = rng.dirichlet(np.full(len(self.q), 5))
        self.x = mc.Source(self.columns(self.p) | {"team": rng.choice(["a", "b"], len(self.p))}, weights=self.weights)
        self.y = mc.Choice(self.columns(self.q) | {"fee": self.fee}, weights=1 + self.fee)
        self.marginal = mc.E(self.y.id == mc.Index("id", range(len(self.q))))
        self.cost = mc.sqdist(self.x.at, self.y.at)
        self.matrix = ((self.p[:, None] - self.q) ** 2).sum(axis=2)

    @staticmethod
    def columns(at):
        return {"at": at, "u": at[:, 0], "v": at[:, 1], "id": np.arange(len(at))}

    def by_axes(self):
        return mc.settings.override(max_cells=self.matrix.size / 2)

    def both(self, cost=None, matrix=None, epsilon=0.02, **more):
        if not {"constraints", "penalties"} & set(more):
            more["constraints"] = {"image": self.marginal == self.shares}
        with self.by_axes():
            found = mc.Problem(
                self.x, self.y, cost=self.cost if cost is None else cost, epsilon=epsilon, **more
            ).solve()
        matrix = self.matrix if matrix is None else matrix
        expected = mc.Problem(self.x, self.y, cost=matrix, epsilon=epsilon, **more).solve()
        assert found.value == pytest.approx(expected.value, abs=1e-8)
        assert found.transport_cost == pytest.approx(expected.transport_cost, abs=1e-7)
        return found, expected


@pytest.fixture(scope="module")
def images():
    return Images()


@pytest.fixture(scope="module")
def solved(images):
    return images.both()


SPELLINGS = {
    "columns": lambda x, y: (x.u - y.u) ** 2 + np.square(y.v - x.v),
    "expanded": lambda x, y: (x.at**2).sum() + y.at @ y.at - 2 * (x.at @ y.at),
    "products": lambda x, y: (x.at - y.at) @ (x.at - y.at),
    "components": lambda x, y: (x.at - y.at)[0] ** 2 - -((x.at[1] - y.v) ** 2),
    "norm": lambda x, y: np.linalg.norm(x.at - y.at) ** 2,
    "hypot": lambda x, y: np.hypot(x.u - y.u, x.v - y.v) ** 2,
    "scaled": lambda x, y: 3 * (([2, 2] * (x.at - y.at) ** 2).sum() / 6),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_of_the_squared_distance_goes_by_axes(images, solved, spelling):
    cost = SPELLINGS[spelling](images.x, images.y)
    constraints = {"image": images.marginal == images.shares}
    with images.by_axes():
        found = mc.Problem(images.x, images.y, cost=cost, constraints=constraints, epsilon=0.02).solve()
    assert found.value == pytest.approx(solved[1].value, abs=1e-8)


def test_any_terms_along_the_axes_and_on_one_side(images):
    def cost(xu, xv, yu, yv, fee):
        return abs(xu - yu) + (xu > 0.5) * yu**2 + np.cos(xv * yv) / 2 + fee / 3 - xu * xv + 7

    x, y, p, q = images.x, images.y, images.p, images.q
    images.both(cost(x.u, x.v, y.u, y.v, y.fee), cost(p[:, :1], p[:, 1:], *q.T, images.fee))


@pytest.mark.parametrize(
    "made",
    [
        lambda: Images((8, 7, 9), (9, 8, 6)),
        lambda: Images((28, 28), (27, 29), lambda at: at[((at - 0.5) ** 2).sum(axis=1) < 0.2]),
        lambda: Images((20, 20), (20, 20), lambda at: np.vstack([at, at[:70]])),
    ],
    ids=["three axes", "discs", "repeats"],
)
def test_other_grids(made):
    found, expected = made().both()
    assert abs(found.plan() - expected.plan()).max() < 1e-9


def test_zeros_of_either_sign_are_told_apart():
    images = Images(change=lambda at: np.where(at < 0.2, np.copysign(0, np.sin(99 * at[:, ::-1])), at))
    x, y, p, q = images.x, images.y, images.p, images.q
    images.both(images.cost + np.copysign(x.u, y.u), images.matrix + np.copysign(p[:, :1], q[:, 0]))


def test_any_features_of_the_choice(images):
    y, marginal, shares = images.y, images.marginal, images.shares
    few = {"mean": mc.E(y.at) == [0.3, 0.6], "spread": mc.E((y.u - y.v) ** 2) <= 0.12}
    found, expected = images.both(constraints=few, allowed=(y.fee > 0.2) & (y.u < 0.9), reference=1 + y.v)
    assert found.duals["mean"].to_numpy() == pytest.approx(expected.duals["mean"].to_numpy(), abs=1e-6)
    images.both(constraints={})
    images.both(constraints={"room": marginal <= 1.5 * shares, "east": mc.E(y.u) >= 0.55})
    images.both(constraints={"image": mc.Soft(marginal == shares, 0.02)})
    images.both(penalties={"image": mc.Penalty(marginal, lambda m: 0.3 * cp.sum(cp.kl_div(m, shares)))})


@pytest.mark.parametrize("epsilon", [1e-3, 1e-4])
def test_a_sharp_plan_with_empty_pixels(images, epsilon):
    shares = images.shares * (images.q.sum(axis=1) > 0.9)
    images.both(epsilon=epsilon, constraints={"image": images.marginal == shares / shares.sum()})


@pytest.mark.parametrize("size", [1, 1e3, 1e5])
def test_the_kernel_is_that_of_the_log_domain_however_rough_the_logits(size):
    rng = np.random.default_rng(1)
    costs = [size * rng.random((5, 7)), size * rng.random((6, 11))]
    logits = np.where(rng.random((7, 11)) < 0.3, -np.inf, size * rng.normal(size=(7, 11)))
    logits[2] = logits[:, 3] = -np.inf
    whole = (logits - costs[0][:, None, :, None] - costs[1][:, None, :]).reshape(30, 77)
    log_sums = logsumexp(whole, axis=1)
    expected = np.exp(whole - log_sums[:, None])
    kernel = AxisKernel(costs, 1.0, logits.ravel())
    values, mass = rng.random(77), rng.random(30)
    assert kernel.log_sums == pytest.approx(log_sums, abs=1e-14 * size)
    assert kernel.mean(values) == pytest.approx(expected @ values, abs=1e-9)
    assert kernel.marginal(mass) == pytest.approx(mass @ expected, abs=1e-9)
    counts = np.bincount(kernel.draw(np.full(20_000, 13), rng), minlength=77)
    assert counts / 20_000 == pytest.approx(expected[13], abs=0.01)
    assert not counts[expected[13] == 0].any()


def test_moments_and_draws_need_no_cells(images):
    x, y = images.x, images.y
    found, expected = images.both()
    moments = [
        mc.E(y.fee > mc.Index("level", np.linspace(0, 1, 40))) + mc.E(x.u),
        mc.total(y.at - x.at, by=x.id),
        mc.E(x.u * y.fee * abs(x.v - y.v), by=x.team),
        mc.E(images.cost),
        mc.E((x.team == mc.Index("team", ["a", "b"])) * y.at),
    ]
    with images.by_axes():
        values = [found.evaluate(moment) for moment in moments]
        drawn = found.sample(0)
        policy = found.policy({"at": [[0.1, 0.2]]})
        with pytest.raises(mc.TooLargeError, match="every pair"):
            found.evaluate(mc.E(np.sqrt(images.cost)))
    for value, moment in zip(values, moments, strict=True):
        assert np.asarray(value) == pytest.approx(np.asarray(expected.evaluate(moment)), abs=1e-7)
    assert found.evaluate(mc.E(np.sqrt(images.cost))) == pytest.approx(expected.evaluate(mc.E(np.sqrt(images.cost))))
    logits = np.log(1 + images.fee) - (((images.q - [0.1, 0.2]) ** 2).sum(axis=1) + expected.duals["image"]) / 0.02
    assert policy.toarray()[0] == pytest.approx(np.exp(logits - logsumexp(logits)).to_numpy(), abs=1e-7)
    paid = images.matrix[np.arange(len(drawn)), drawn["id"]]
    assert np.average(paid, weights=images.weights) == pytest.approx(found.transport_cost, rel=0.15)


@pytest.mark.parametrize(
    "cost",
    [
        lambda xu, xv, yu, yv: np.hypot(xu - yu, xv - yv),
        lambda xu, xv, yu, yv: (xu - yu) ** 2 + (xv - yv) ** 2 + (xu - yu) * (xv - yv),
        lambda xu, xv, yu, yv: (1 + xu * xv) * ((xu - yu) ** 2 + (xv - yv) ** 2),
        lambda xu, xv, yu, yv: np.where(abs(xu - yu) < 0.3, 0, np.inf) + (xv - yv) ** 2,
        lambda xu, xv, yu, yv: 1e12 * (abs(xu - yu) > 0.3) + (xv - yv) ** 2,
    ],
    ids=["distance", "cross term", "scaled by row", "forbidden", "banned"],
)
def test_what_does_not_split_is_solved_on_the_cells(images, cost):
    x, y, p, q = images.x, images.y, images.p, images.q
    more = {"constraints": {"mean": mc.E(y.u + y.v) == 0.9}, "epsilon": 0.02}
    found = mc.Problem(x, y, cost=cost(x.u, x.v, y.u, y.v), **more).solve()
    assert found.value == pytest.approx(mc.Problem(x, y, cost=cost(p[:, :1], p[:, 1:], *q.T), **more).solve().value)


def test_new_values_of_parameters_go_by_axes_too(images):
    weight, level = mc.Parameter("weight", 1.0), mc.Parameter("level", 0.0)
    more = {"constraints": {"mean": mc.E(images.y.u) == 0.4}, "allowed": images.y.fee >= level, "epsilon": 0.02}
    problem = mc.Problem(images.x, images.y, cost=weight * images.cost, **more)
    for values in ({}, {"weight": 2}, {"weight": 2, "level": 0.3}):
        with images.by_axes():
            found = problem.solve(parameters=values)
        plain = problem.replace(cost=values.get("weight", 1) * images.matrix)
        assert found.value == pytest.approx(plain.solve(parameters={"level": values.get("level", 0)}).value)


def test_the_certificate_accepts_it():
    images = Images((32, 32), (32, 32))
    constraints = {"image": images.marginal == images.shares}
    problem = mc.Problem(images.x, images.y, cost=images.cost, constraints=constraints, epsilon=0.01)
    with images.by_axes():
        solution = problem.solve()
    assert mc.verify(problem, solution).ok


def test_a_warm_start_on_a_horizon_that_has_moved_on_needs_no_cells(images):
    def declared(first):
        edge = mc.Index("edge", np.arange(first, first + 4))
        caps = {"beyond": mc.E(images.y.u > edge / 10) <= 0.5 - np.arange(first, first + 4) / 15}
        return mc.Problem(images.x, images.y, cost=images.cost, constraints=caps, epsilon=0.02)

    with images.by_axes():
        warm = declared(2).solve(warm_start=declared(1).solve())
    assert warm.value == pytest.approx(declared(2).solve().value, abs=1e-8)


def test_refusals(images):
    constraints = {"image": images.marginal == images.shares}
    problem = mc.Problem(images.x, images.y, cost=images.cost, constraints=constraints, epsilon=0.02)
    with mc.settings.override(max_cells=1e4), pytest.raises(mc.TooLargeError, match="one axis at a time"):
        problem.solve()
    with images.by_axes():
        for epsilon in (0, 1e-7):
            with pytest.raises(mc.TooLargeError, match="epsilon of at least"):
                problem.replace(epsilon=epsilon).solve()
        with pytest.raises(mc.TooLargeError, match="certificate visits every cell"):
            mc.verify(problem)
        with pytest.raises(mc.TooLargeError, match="max_cells"):
            problem.solve("sampled")
        with pytest.raises(mc.InfeasibleError, match="image"):
            problem.replace(constraints={"image": images.marginal == 1.2 * images.shares}).solve()
    with pytest.raises(mc.ModelError, match=r"The cost .* is nan"):
        problem.replace(cost=images.cost + np.sqrt(images.y.fee - 0.5)).solve()


def test_more_cells_than_are_ever_visited():
    """With a mean along each axis, the problem is two that have a line of pixels each."""
    rng = np.random.default_rng(2)
    line, (first, second) = np.linspace(0, 1, 300), rng.random((2, 300))
    at = np.stack(np.meshgrid(line, line, indexing="ij"), axis=-1).reshape(-1, 2)

    def solved(at, weights, mean):
        x, y = mc.Source({"at": at}, weights=weights), mc.Choice({"at": at})
        cost = mc.sqdist(x.at, y.at) + 1e4
        solution = mc.Problem(x, y, cost=cost, constraints={"mean": mc.E(y.at) == mean}, epsilon=1e-3).solve()
        return solution.value - 1e4, np.asarray(mc.sensitivity(solution, "mean", mc.E((y.at**2).sum())))

    value, rates = solved(at, np.outer(first, second).ravel(), [0.3, 0.6])
    values, each = zip(solved(line[:, None], first, [0.3]), solved(line[:, None], second, [0.6]), strict=True)
    assert value == pytest.approx(sum(values), abs=1e-9)
    assert rates == pytest.approx(np.concatenate(each))
