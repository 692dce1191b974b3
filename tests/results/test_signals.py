"""A device with its own row and the broadcast JSON finds the kernel that the central solve gives it."""

import json
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import mcot_cvx as mc

T = mc.Index("t", range(6))
RNG = np.random.default_rng(0)
CARS = pd.DataFrame(
    {
        "power": RNG.choice([3.0, 7.0, 11.0], 24),
        "arrive": RNG.integers(0, 2, 24),
        "need": RNG.integers(1, 3, 24),
        "site": np.resize(["north", "east", "south"], 24),
        "weight": RNG.uniform(0.5, 2, 24),
    }
)
MIXING = np.array([[1.0, 1, 0, 0, 0, -1], [0, 2, 1, 0, 0, 0]])
SITE_CAPS = pd.Series({"south": 22.0, "north": 25.0, "east": 28.0})


def charging(cars, constraints, epsilon=0.3, t=T, **options):
    """`constraints` is a function of the source, the choice and each vehicle's draw."""
    x, y = mc.Source(cars, weights="weight"), mc.Choice({"start": np.arange(5)})
    entries = constraints(x, y, x.power * mc.window(t, y.start, y.start + x.need))
    entries = entries if isinstance(entries, dict) else {"grid": entries}
    penalties = {name: entries.pop(name) for name in list(entries) if isinstance(entries[name], mc.Penalty)}
    return mc.Problem(
        x,
        y,
        cost=y.start - x.arrive,
        allowed=y.start >= x.arrive,
        constraints=entries,
        penalties=penalties,
        epsilon=epsilon,
        **options,
    )


def capped(x, y, draw):
    return mc.total(draw) <= 70


def sent(solution):
    return json.loads(json.dumps(solution.signal(), allow_nan=False))


def alone(rows, row):
    return rows.iloc[[row]].assign(weight=37.0)


def assert_devices_agree(central, device=None, cars=CARS, rows=(0, 1, 23), **options):
    solution = charging(cars, central, **options).solve()
    assert max(np.abs(dual).max() for dual in map(np.ravel, solution.duals.values())) > 1e-4
    signal = sent(solution)
    for row in rows:
        found = charging(alone(cars, row), device or central, **options).respond(signal)
        np.testing.assert_allclose(found.toarray(), solution.policy(cars.iloc[[row]]).toarray(), rtol=0, atol=1e-12)
        if options.get("epsilon") != 0:
            np.testing.assert_allclose(found.toarray(), solution.kernel()[[row]].toarray(), rtol=0, atol=1e-9)


FORMS = {
    "total": capped,
    "mean": lambda x, y, draw: mc.E(draw) <= 2.4,
    "floor": lambda x, y, draw: mc.total(draw)[3] >= 40,
    "equality": lambda x, y, draw: mc.E(y.start) == 1.5,
    "both sides": lambda x, y, draw: {"cap": mc.total(draw) <= 70, "floor": mc.total(draw) >= 8},
    "abs": lambda x, y, draw: abs(mc.total(draw).diff()) <= 15,
    "abs within a moment": lambda x, y, draw: abs(mc.E(draw).diff()) <= 0.4 * mc.E(y.start),
    "totals by site": lambda x, y, draw: mc.total(draw, by=x.site) <= SITE_CAPS,
    "means by site": lambda x, y, draw: mc.E(draw, by="site") <= 2.6,
    "by a name alone": lambda x, y, draw: mc.E(y.start, by="site") >= 1.2,
    "mean over sites": lambda x, y, draw: mc.E(draw, by=x.site).mean("site") <= 2.4,
    "running sum over sites": lambda x, y, draw: mc.E(y.start, by=x.site).cumsum("site") >= 1.5,
    "flattened sites": lambda x, y, draw: np.ravel(mc.E(draw, by=x.site)) <= 2.6,
    "sites against all": lambda x, y, draw: abs(mc.E(y.start, by=x.site) - mc.E(y.start)) <= 0.01,
    "a factor from the rows": lambda x, y, draw: mc.total(draw) / len(x) <= 3,
    "a bound from the rows": lambda x, y, draw: mc.total(draw) <= 0.3 * mc.total(x.power),
    "running sum": lambda x, y, draw: mc.total(draw).cumsum() <= 65 * np.arange(1, 7),
    "matrix": lambda x, y, draw: MIXING @ mc.total(draw) <= 150,
    "stack": lambda x, y, draw: mc.stack([mc.E(y.start), mc.E(y.start**2), mc.total(y.start) / 20]) >= 1.6,
    "mean and total": lambda x, y, draw: mc.total(draw) + 10 * mc.E(draw) <= 95,
    "soft": lambda x, y, draw: mc.Soft(mc.total(draw) <= 40, price=0.02),
    "convex": lambda x, y, draw: mc.Convex(mc.total(draw), lambda m: [cp.norm(m) <= 156]),
    "penalty": lambda x, y, draw: mc.Penalty(mc.E(draw, by=x.site), lambda m: 0.05 * cp.sum_squares(m)),
    "no bound at some steps": lambda x, y, draw: mc.total(draw) <= np.array([np.inf, 70, 70, np.inf, 70, 70]),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_device_finds_the_central_kernel(form):
    assert_devices_agree(FORMS[form])


RESPELT = {
    "another bound": (capped, lambda x, y, draw: mc.total(draw) <= np.inf),
    "a bound with no value": (capped, lambda x, y, draw: mc.total(draw) <= mc.Parameter("cap")),
    "turned round": (capped, lambda x, y, draw: 70 - mc.total(draw) >= 0),
    "other units": (capped, lambda x, y, draw: mc.total(draw) / 1000 <= 0.07),
    "a mean for a total": (capped, lambda x, y, draw: mc.E(draw) <= 1),
    "another spelling": (capped, lambda x, y, draw: mc.total(draw * 1.0) <= 1),
    "an equality turned round": (FORMS["equality"], lambda x, y, draw: 1.5 - mc.E(y.start) == 0),
    "one side for two": (FORMS["abs"], lambda x, y, draw: mc.total(draw).diff() <= 0),
    "two sides spelt otherwise": (FORMS["abs"], lambda x, y, draw: abs(mc.total(1.0 * draw).diff()) <= 0),
    "a limit for a set": (FORMS["convex"], capped),
    "a limit for a penalty": (FORMS["penalty"], FORMS["means by site"]),
    "no bound from the rows": (FORMS["a bound from the rows"], capped),
    "terms exchanged": (
        lambda x, y, draw: mc.E(y.start**2) == 3 * mc.E(y.start),
        lambda x, y, draw: 3 * mc.E(y.start) == mc.E(y.start**2),
    ),
    "terms that differ only in an array": (
        lambda x, y, draw: (
            mc.total(draw * mc.array(MIXING[0], T)).sum() == mc.total(draw * mc.array(MIXING[1], T)).sum()
        ),
        lambda x, y, draw: (
            mc.total(draw * mc.array(MIXING[1], T)).sum() == mc.total(draw * mc.array(MIXING[0], T)).sum()
        ),
    ),
    "labels in another order": (
        capped,
        lambda x, y, draw: (
            mc.total(x.power * mc.window(mc.Index("t", T.labels[::-1] * 1.0), y.start, y.start + x.need)) <= 0
        ),
    ),
    "a difference of sites": (
        lambda x, y, draw: mc.E(y.start, by=x.site).diff() >= 0.3,
        lambda x, y, draw: mc.E(y.start, by=x.site) >= 0,
    ),
    "one site of many": (
        lambda x, y, draw: mc.total(draw, by=x.site).sel(site="east") <= 24,
        lambda x, y, draw: mc.total(draw, by=x.site) <= 0,
    ),
}


@pytest.mark.parametrize("case", RESPELT)
def test_a_constraint_that_is_written_otherwise_gives_the_central_kernel(case):
    assert_devices_agree(*RESPELT[case])


DAYS = pd.date_range("2027-03-01", periods=3)
LABELS = {
    "numbers": np.array([0.1, 2.0, -np.inf]),
    "long integers": np.array([2**62, 2**62 + 1, 5]),
    "dates": DAYS,
    "zoned times": DAYS.tz_localize("Europe/Paris"),
    "days": DAYS.date,
    "durations": DAYS - DAYS[0],
    "periods": DAYS.to_period(),
    "categories": pd.Categorical(["low", "high", "mid"], ["low", "mid", "high", "unused"], ordered=True),
    "intervals": pd.cut([1, 5, 9], 3),
    "truth values": np.array([True, False, True]),
    "odd text": np.array(["1", "", "é\n"], dtype=object),
    "tuples": pd.Series([("a", 1), ("a", 2), ("b", DAYS[0])]).to_numpy(),
}


@pytest.mark.parametrize("kind", LABELS)
def test_the_labels_of_groups_survive_json(kind):
    cars = CARS.assign(site=LABELS[kind][np.arange(24) % 3])
    assert_devices_agree(FORMS["means by site"], cars=cars)


def test_a_time_is_the_same_label_in_any_zone_and_unit():
    cars = CARS.assign(site=LABELS["zoned times"][np.arange(24) % 3])
    solution = charging(cars, FORMS["means by site"]).solve()
    device = alone(cars, 4).assign(site=lambda rows: rows.site.dt.tz_convert("Asia/Tokyo").dt.as_unit("s"))
    found = charging(device, FORMS["means by site"]).respond(sent(solution))
    np.testing.assert_allclose(found.toarray(), solution.kernel()[[4]].toarray(), atol=1e-12)


def test_many_rows_respond_together_also_those_of_no_weight():
    solution = charging(CARS, FORMS["means by site"]).solve()
    rows = CARS.assign(weight=1.0 * (CARS.site == "east"))
    found = charging(rows, FORMS["means by site"]).respond(json.dumps(solution.signal()))
    np.testing.assert_allclose(found.toarray(), solution.kernel().toarray(), atol=1e-12)


@pytest.mark.parametrize("strength", [{"epsilon": 0}, {"kl_budget": 0.3}, {"kl_budget": 50}])
def test_a_problem_with_no_epsilon_sends_that_of_its_policy(strength):
    solution = charging(CARS, capped).replace(**strength).solve()
    signal = sent(solution)
    device = charging(alone(CARS, 3), capped)
    for own in (strength, {"epsilon": signal["epsilon"]}):
        found = device.replace(**own).respond(signal)
        np.testing.assert_allclose(found.toarray(), solution.policy(CARS.iloc[[3]]).toarray(), atol=1e-9)
    with pytest.raises(mc.ModelError, match=r"epsilon=0\.3, but the signal comes from one with"):
        device.respond(signal)


@pytest.mark.parametrize("method", ["dual", "conic"])
def test_a_budget_of_nothing_sends_the_reference(method):
    def loose(x, y, draw):
        return mc.total(draw) <= 1000

    signal = sent(charging(CARS, loose, None, kl_budget=0).solve(method))
    found = charging(alone(CARS, 0), loose, None, kl_budget=0).respond(signal)
    np.testing.assert_allclose(found.data, 1 / found.nnz, atol=1e-4)


def test_a_parameter_inside_a_term_must_have_the_value_of_the_solve():
    def priced(x, y, draw):
        return mc.total(draw + mc.Parameter("standby", 0.0) * (y.start > T)) <= mc.Parameter("cap", 200)

    solution = charging(CARS, priced).solve(parameters={"cap": 80, "standby": 0.5})
    device = charging(alone(CARS, 2), priced)
    found = device.respond(sent(solution), parameters={"standby": 0.5}).toarray()
    np.testing.assert_allclose(found, solution.kernel()[[2]].toarray(), atol=1e-12)
    with pytest.raises(mc.ModelError, match=r"'grid'.*other numbers in it"):
        device.respond(sent(solution))


@pytest.mark.parametrize(
    ("feature", "theirs", "ours"),
    [
        (lambda y, k: 1 * y.p + k * y.p**2, 1, 2),
        (lambda y, k: 2 * y.p + 3 * y.p + k * y.p, 2, 3),
        (lambda y, k: y.time > k, 1_700_000_000, 1_700_000_060),
    ],
    ids=["a number that stands elsewhere too", "a part that stands elsewhere too", "a minute later"],
)
def test_a_term_with_another_number_is_refused(feature, theirs, ours):
    def declared(number):
        x, y = mc.Source({"p": [2]}), mc.Choice({"p": range(3), "time": 1_700_000_000 + 60 * np.arange(3)})
        return mc.Problem(x, y, cost=abs(x.p - y.p), constraints={"cap": mc.E(feature(y, number)) <= 0.5}, epsilon=1)

    solution = declared(theirs).solve()
    np.testing.assert_allclose(declared(theirs).respond(sent(solution)).toarray(), solution.kernel().toarray())
    with pytest.raises(mc.ModelError, match="other numbers in it"):
        declared(ours).respond(sent(solution))


def test_one_device_answers_one_signal_after_another():
    device = charging(alone(CARS, 2), capped)
    for cap in (70, 80):
        solution = charging(CARS, lambda x, y, draw, cap=cap: mc.total(draw) <= cap).solve()
        np.testing.assert_allclose(device.respond(sent(solution)).toarray(), solution.kernel()[[2]].toarray())


def test_a_sampled_source_sends_the_signal_of_its_policy():
    def on(x):
        y = mc.Choice({"p": np.linspace(0, 1, 5)})
        return mc.Problem(x, y, cost=(x.p - y.p) ** 2, constraints={"cap": mc.total(y.p, by=x.team) <= 15}, epsilon=0.1)

    x = mc.SampledSource(lambda rng, n: {"p": rng.random(n), "team": rng.integers(0, 2, n)}, size=100)
    solution = on(x).solve("sampled", tol=0.1)
    row = {"p": [0.7], "team": [1]}
    found = on(mc.Source(row)).respond(sent(solution))
    np.testing.assert_allclose(found.toarray(), solution.policy(row).toarray(), atol=1e-12)
    with pytest.raises(mc.ModelError, match=r"respond\(\) needs"):
        on(x).respond(sent(solution))


def stepping(kind, rows):
    x = mc.Source(rows, weights="weight")
    if kind == "chain":
        y = mc.Chain({"on": [0, 1]}, transition=[[0.8, 0.2], [0.4, 0.6]], over=T, start="arrive")
        cost = -y.on.sum(T)
    else:
        moves = [[[1, 0], [0.5, 0.5]], [[0.1, 0.9], [0, 1]]]
        y = mc.Process({"warm": [0, 1]}, {"on": [0, 1]}, transition=moves, over=T, start="arrive")
        cost = -mc.after(y.warm).sum(T)
    constraints = {
        "cap": mc.E(x.power * y.on, by=x.site) <= 3.5,
        "ramp": abs(mc.total(x.power * y.on).diff()) <= 4,
    }
    return mc.Problem(x, y, cost=cost, constraints=constraints, epsilon=0.3)


@pytest.mark.parametrize("kind", ["chain", "process"])
def test_trajectories(kind):
    solution = stepping(kind, CARS).solve()
    for row in (0, 4):
        found = stepping(kind, alone(CARS, row)).respond(sent(solution))
        central = solution.policy()
        np.testing.assert_allclose(found.marginals(0), central.marginals(row), atol=1e-9)
        if kind == "process":
            np.testing.assert_allclose(found[0], central[row], atol=1e-9)
        else:
            np.testing.assert_allclose(sparse.vstack(found[0][1:]).toarray(), central.stacked(row)[2:].toarray())


@pytest.fixture(scope="module")
def signal():
    return sent(charging(CARS, FORMS["totals by site"]).solve())


def by_site(x, y, draw):
    return mc.total(draw, by=x.site) <= 0


MISMATCHES = {
    "no multipliers for constraint 'gird'. Did you mean 'grid'": (lambda *a: {"gird": by_site(*a)}, {}),
    "multipliers for 'grid', which is not among": (lambda *a: {}, {}),
    r"epsilon=0\.2, but .* epsilon=0\.3": (by_site, {"epsilon": 0.2}),
    r"a kl_budget, but .* epsilon=0\.3": (by_site, {"epsilon": None, "kl_budget": 1}),
    "no multiplier for constraint 'grid' at t=6": (by_site, {"t": mc.Index("t", range(1, 7))}),
    "constraint 'grid' at t=5, which this problem lacks": (by_site, {"t": mc.Index("t", range(5))}),
    r"'grid' a moment ranges over \['site', 'hour'\]": (by_site, {"t": mc.Index("hour", range(6))}),
    r"ranges over \['t'\], but in the signal over \['site', 't'\]": (capped, {}),
    "at t=2, which this problem lacks": (lambda x, y, draw: mc.total(draw, by=x.site)[:, :2] <= 0, {}),
    r"over no index, but in the signal over \['t'\]": (lambda x, y, draw: mc.total(draw, by=x.site).sum(T) <= 0, {}),
    "'grid' bounds its moment from the other side": (lambda x, y, draw: mc.total(draw, by=x.site) >= 0, {}),
    "made of 1 .* of 2": (lambda x, y, draw: mc.total(draw, by=x.site) <= mc.E(draw), {}),
    "neither spelt like the signal's total": (lambda x, y, draw: 2 * mc.total(draw / 2, by=x.site) <= 0, {}),
    r"`E\(.*neither spelt": (lambda x, y, draw: mc.E(draw * 24, by=x.site) <= 0, {}),
}


@pytest.mark.parametrize("message", MISMATCHES)
def test_a_mismatch_is_refused_by_name(signal, message):
    constraints, options = MISMATCHES[message]
    with pytest.raises(mc.ModelError, match=message):
        charging(alone(CARS, 0), constraints, **options).respond(signal)


def test_a_group_that_the_signal_lacks_is_refused(signal):
    with pytest.raises(mc.ModelError, match=r"'grid' at site='west'.*'east', 'north', 'south'"):
        charging(alone(CARS, 0).assign(site="west"), by_site).respond(signal)


def test_a_plan_that_pays_a_ban_has_no_signal():
    x, y = mc.Source({"p": [0.0, 1.0]}), mc.Choice({"p": [0.0, 1.0, 2.0]})
    cost = (x.p - y.p) ** 2 + 1e18 * (y.p == 2)
    solution = mc.Problem(x, y, cost=cost, constraints={"far": mc.E(y.p == 2) >= 0.25}, epsilon=0.1).solve()
    with pytest.raises(mc.ModelError, match="huge cost"):
        solution.signal()


def spoilt(value):
    """Each way to change or drop one part of some JSON."""
    yield from (other for other in (None, "x", [], {}, -1.5, float("nan"), 10**400, [[1]]) if other != value)
    if isinstance(value, dict):
        for key in value:
            yield {name: part for name, part in value.items() if name != key}
            yield from (value | {key: other} for other in spoilt(value[key]))
    elif isinstance(value, list) and value:
        yield value[1:]
        yield from ([other, *value[1:]] for other in spoilt(value[0]))
    elif isinstance(value, int | float):
        yield value + 1


def test_any_damage_is_refused(signal):
    device = charging(alone(CARS, 0), by_site)
    for other in [*spoilt(signal), json.dumps(signal)[:-20], b"\xff\xfe\x00", "[" * 100_000]:
        with pytest.raises(mc.ModelError, match=r"signal is damaged|is not a signal|is newer"):
            device.respond(other)


def test_a_refusal_says_what_is_wrong_with_the_signal(signal):
    device = charging(alone(CARS, 0), by_site)
    short = {"grid": signal["constraints"]["grid"] | {"multipliers": [0.0]}}
    faults = {
        "format 2, which is newer": {"type": signal["type"], "format": 2},
        "This dict is not a signal": {"format": 1, "grid": [0.0]},
        "This Solution is not a signal": device.replace(constraints={}).solve(),
        "'multipliers' of 'grid' are not a list of 18": signal | {"constraints": short},
        "'checksum' does not fit": signal | {"epsilon": 0.31},
    }
    for message, other in faults.items():
        with pytest.raises(mc.ModelError, match=message):
            device.respond(other)
    with pytest.raises(mc.ModelError, match="newer"):
        device.solve(warm_start=signal | {"format": 2})


def test_another_writer_of_json_may_reorder_keys_and_respell_numbers(signal):
    device = charging(alone(CARS, 0), by_site)
    text = json.dumps(signal, sort_keys=True, indent=1)
    as_floats = json.loads(text, parse_int=float)
    as_integers = json.loads(
        text, parse_float=lambda digits: int(float(digits)) if digits[-2:] == ".0" else float(digits)
    )
    for other in (text.encode("utf-8-sig"), as_floats, as_integers):
        assert (device.respond(other) != device.respond(signal)).nnz == 0


def test_a_signal_follows_the_moments_and_not_the_rows():
    def leaves(value):
        parts = value.values() if isinstance(value, dict) else value
        return sum(map(leaves, parts)) if isinstance(value, dict | list) else 1

    crowd = pd.concat([CARS] * 50, ignore_index=True).assign(weight=lambda rows: rows.weight / 50)
    small, large = (charging(cars, capped).solve().signal() for cars in (CARS, crowd))
    assert leaves(small) == leaves(large) < 30


@pytest.mark.parametrize("form", ["total", "abs", "means by site", "soft"])
def test_a_signal_is_a_warm_start(form):
    cold = charging(CARS, FORMS[form]).solve()
    warm = charging(CARS, FORMS[form]).solve(warm_start=sent(cold))
    assert warm.stats.warm_started
    assert warm.stats.iterations <= 1 < cold.stats.iterations
    assert warm.value == pytest.approx(cold.value, rel=1e-8)


def test_the_stored_sample_of_format_1_gives_the_kernels_that_were_stored_with_it():
    folder = Path(__file__).with_name("signals")
    cars = CARS.assign(site=LABELS["zoned times"][np.arange(24) % 3])
    for row, kernel in enumerate(json.loads((folder / "format1-kernels.json").read_text())):
        found = charging(alone(cars, row), sample_constraints).respond((folder / "format1.json").read_text())
        np.testing.assert_allclose(found.toarray()[0], kernel, atol=1e-9)


def sample_constraints(x, y, draw):
    return {name: FORMS[name](x, y, draw) for name in ("total", "abs", "sites against all")}


DEVICE = """
import sys
import mcot_cvx as mc
x, y = mc.Source({"power": [7.0], "need": [2]}), mc.Choice({"start": range(5)})
load = mc.total(x.power * mc.window(mc.Index("t", range(6)), y.start, y.start + x.need))
kernel = mc.Problem(x, y, cost=y.start, constraints={"grid": load <= 0}, epsilon=0.3).respond(sys.stdin.read())
print(kernel.shape, "cvxpy" in sys.modules)
"""


def test_a_device_imports_no_cvxpy_even_for_a_convex_set():
    text = json.dumps(charging(CARS, FORMS["convex"]).solve().signal())
    done = subprocess.run([sys.executable, "-c", DEVICE], input=text, capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "(1, 5) False"
