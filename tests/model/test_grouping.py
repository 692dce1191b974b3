"""Groups on several keys and on expressions, against pandas' `groupby`."""

import json

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_series_equal

import mcot_cvx as mc
from mcot_cvx.testing.trajectory_strategies import random_chain_case, random_process_case

rng = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "site": rng.choice(["north", "south", "east"], 60),
        "kind": rng.integers(0, 3, 60),
        "age": rng.integers(20, 60, 60),
        "wish": rng.random(60),
        "size": pd.Categorical(rng.choice(["S", "M", "L"], 60), ["S", "M", "L", "XL"]),
        "day": pd.Timestamp("2024-03-30", tz="Europe/Paris") + pd.to_timedelta(rng.integers(0, 2, 60), "D"),
        "id": 2**60 + rng.integers(0, 2, 60),
        "count": rng.integers(1, 4, 60),
    }
).query("not (site == 'east' and kind == 1)")
x = mc.Source(FRAME, weights="count")
y = mc.Choice({"p": np.linspace(0, 1, 5)})
k = mc.Index("k", [1, 2])
BOTH = ["site", "kind"]


def problem(source=x, epsilon=0.1, **constraints):
    return mc.Problem(source, y, cost=(source.wish - y.p) ** 2, constraints=constraints, epsilon=epsilon)


@pytest.fixture(scope="module")
def free():
    return problem().solve()


def by_pandas(solution, keys, is_total=False):
    weighted = FRAME["count"] * (solution.kernel() @ y.p.values)
    totals = weighted.groupby(keys, observed=True).sum()
    return totals if is_total else totals / FRAME["count"].groupby(keys, observed=True).sum()


def assert_same(found, expected):
    assert found.index.tolist() == expected.index.tolist()
    np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize(
    ("by", "keys"),
    [
        (BOTH, [FRAME.site, FRAME.kind]),
        (("site", "kind"), [FRAME.site, FRAME.kind]),
        ([x.kind, "site"], [FRAME.kind, FRAME.site]),
        (["site"], [FRAME.site]),
        (["size", "day", "id"], [FRAME["size"], FRAME.day, FRAME.id]),
        (x.age // 10, FRAME.age // 10),
        (np.floor(3 * x.wish) / 3, np.floor(3 * FRAME.wish) / 3),
        ([x.site == "east", x.age >= 40, "kind"], [FRAME.site == "east", FRAME.age >= 40, FRAME.kind]),
    ],
)
def test_the_groups_are_those_of_pandas(free, by, keys):
    assert_same(free.evaluate(mc.total(y.p, by=by)), by_pandas(free, keys, is_total=True))
    capped = problem(cap=mc.E(y.p, by=by) <= 0.4)
    solution = capped.solve()
    expected = by_pandas(solution, keys)
    assert_same(solution.evaluate(mc.E(y.p, by=by)), expected)
    assert solution.duals["cap"].index.tolist() == expected.index.tolist()
    assert expected.max() == pytest.approx(0.4)
    assert mc.verify(capped, solution).ok


@pytest.mark.parametrize(("epsilon", "method"), [(0.1, "dual"), (0.1, "conic"), (0, "dual")])
def test_several_keys_are_one_column_that_joins_them(epsilon, method):
    joined = mc.Source(FRAME.assign(both=FRAME.site + FRAME.kind.astype(str)), weights="count")
    capped = problem(x, epsilon, cap=mc.E(y.p**k, by=BOTH) <= 0.3)
    found = capped.solve(method)
    expected = problem(joined, epsilon, cap=mc.E(y.p**k, by="both") <= 0.3).solve(method)
    assert found.value == pytest.approx(expected.value)
    assert found.duals["cap"].index.names == [*BOTH, "k"]
    np.testing.assert_allclose(found.duals["cap"], expected.duals["cap"], atol=1e-6)
    np.testing.assert_allclose(found.std(mc.E(y.p, by=BOTH)), expected.std(mc.E(y.p, by="both")), atol=1e-6)
    assert mc.verify(capped, found).ok


def test_bounds_are_matched_by_label(free):
    moment = mc.E(y.p, by=[x.site, x.kind])
    values = free.evaluate(moment)
    bound = pd.Series(np.arange(8.0), values.index)
    flat = bound.set_axis(bound.index.to_flat_index())
    for given in (bound[::-1], bound.swaplevel(), bound.to_dict(), bound.unstack(), bound.unstack().T, flat):
        assert_series_equal(free.evaluate(moment - given), values - bound, check_names=False)
    assert free.evaluate(np.dot(bound[::-1].swaplevel().to_frame().T, moment)).item() == pytest.approx(bound @ values)
    assert_same(free.evaluate(moment[bound[::-1] > 3]), values[4:])
    by_site = pd.Series({"south": 1.0, "north": 2.0, "east": 3.0})
    site = mc.Index("site", by_site.index)
    for given in (by_site, by_site.to_dict(), by_site.rename_axis("site"), mc.array(by_site, site)):
        assert_same(free.evaluate(moment - given), values.sub(by_site, level="site"))
        assert_same(free.evaluate(moment * given), values.mul(by_site, level="site"))
    family = mc.E(y.p**k, by=[x.site, x.kind])
    shown = free.evaluate(family)
    for given in (shown[::-1], shown.reorder_levels([2, 0, 1]), shown.unstack("k"), shown.unstack("site")):
        np.testing.assert_allclose(free.evaluate(family - given), 0, atol=1e-12)
    with pytest.raises(mc.ModelError, match=r"no entry for \('east', 0\)"):
        _ = moment <= bound[1:]


def test_one_key_is_selected_summed_and_aligned_as_in_pandas(free):
    moment = mc.E(y.p**k, by=BOTH)
    values = free.evaluate(moment)
    assert_same(free.evaluate(moment.sel(kind=1)), values.xs(1, level="kind"))
    assert_same(free.evaluate(moment.sel(site=["south", "east"])), values.loc[["south", "east"]])
    assert free.evaluate(moment.sel(site="east", kind=2, k=1)) == pytest.approx(values["east", 2, 1])
    assert_same(free.evaluate(moment.sum(x.site)), values.groupby(["kind", "k"]).sum())
    assert_same(free.evaluate(moment.mean("kind", "k")), values.groupby("site").mean())
    assert_same(free.evaluate(moment - mc.E(y.p**k, by=BOTH[::-1])), 0 * values)
    plain = free.evaluate(mc.E(y.p, by=BOTH))
    coarse = free.evaluate(mc.E(y.p, by="kind"))
    assert_same(free.evaluate(mc.E(y.p, by="kind") - mc.E(y.p, by=BOTH)), -plain.sub(coarse, level="kind"))
    fair = problem(fair=abs(mc.E(y.p, by=BOTH) - mc.E(y.p, by="kind")) <= 0.01)
    assert mc.verify(fair, fair.solve()).ok


def test_a_ratio_takes_keys(free):
    share = mc.total(y.p, by=BOTH) / mc.total(y.p, by="site")
    totals = free.evaluate(mc.total(y.p, by=BOTH))
    expected = totals / totals.groupby("site").transform("sum")
    assert_same(free.evaluate(share), expected)
    assert_same(free.evaluate(share.sel(kind=2)), expected.xs(2, level="kind"))
    high = mc.E(y.p, by=[x.site, x.age >= 40], given=y.p > 0)
    assert problem(cap=high <= 0.5).solve().evaluate(high).max() == pytest.approx(0.5)


def test_they_print_as_written():
    moment = mc.total(y.p, by=[x.site, x.age // 10])
    assert repr(moment.sel(site="east")) == "total(y.p, by=[x.site, x.age // 10]).sel(site='east')"
    assert repr(moment.sum("site")) == "total(y.p, by=[x.site, x.age // 10]).sum(site)"


def test_new_rows_and_a_device_with_one_group_get_their_own_price():
    def declared(source):
        return problem(source, cap=mc.E(y.p, by=["site", source.age >= 40]) <= 0.3)

    solution = declared(x).solve()
    signal = json.dumps(solution.signal())
    np.testing.assert_allclose(solution.policy(FRAME[5:9]).toarray(), solution.kernel().toarray()[5:9])
    np.testing.assert_allclose(
        declared(mc.Source(FRAME[7:8])).respond(signal).toarray(), solution.kernel().toarray()[7:8]
    )
    with pytest.raises(mc.ModelError, match="that the Source lacks"):
        problem(cap=mc.E(y.p, by=BOTH) <= 0.3).solve().policy(FRAME[:1].assign(site="east", kind=1))


def test_totals_of_a_joint_meet_on_the_groups_of_all_parts():
    sources = {"a": mc.Source(FRAME[FRAME.kind < 2]), "b": mc.Source(FRAME[FRAME.kind > 0])}
    load = sum(mc.total(y.p, by=[source.site, source.kind]) for source in sources.values())
    joint = mc.Joint({name: problem(source) for name, source in sources.items()}, constraints={"cap": load <= 2})
    whole = mc.Source(pd.concat([FRAME[FRAME.kind < 2], FRAME[FRAME.kind > 0]]))
    expected = problem(whole, cap=mc.total(y.p, by=BOTH) <= 2).solve()
    assert_series_equal(joint.solve().duals["cap"], expected.duals["cap"], atol=1e-6)


@pytest.mark.parametrize("case", [random_chain_case(6, forms=["=="]), random_process_case(2, forms=["=="])])
def test_trajectories_take_keys(case):
    free = case.problem.replace(constraints={})
    rows = free.x
    moment = mc.E(free.y.p, by=["group", rows.power > 1]).sum("t")
    target = free.replace(epsilon=10 * free.epsilon).solve().evaluate(moment)
    pinned = free.replace(constraints={"pin": moment == target})
    solution = pinned.solve()
    assert solution.duals["pin"].abs().max() > 1e-3 * free.epsilon
    for (group, is_strong), value in target.items():
        is_member = (rows.group == group) & ((rows.power > 1) == is_strong)
        share = solution.evaluate(mc.E(1.0 * is_member))
        assert solution.evaluate(mc.E(free.y.p * is_member).sum("t")) / share == pytest.approx(value)
    assert mc.verify(pinned, solution).ok


def test_memory_follows_the_groups_that_occur():
    keys = {name: np.arange(3000) for name in "abcdefg"}
    assert len(mc.E(y.p, by=[*"abcdef", mc.Source(keys).g]).indexes[0]) == 3000


gappy = mc.Source({"a": [1.0, np.nan], "b": ["u", None], "c": [1, 2], "v": [[1, 2], [3, 4]]})


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda: mc.E(y.p, by=[x.site, y.p > 0]), "given="),
        (lambda: mc.E(y.p, by=x.age > mc.Parameter("limit", 3)), "cannot read a Parameter"),
        (lambda: mc.E(y.p, by=[x.site, "knid"]), "Did you mean 'kind'"),
        (lambda: mc.E(y.p, by=[x.site, "site"]), "two keys"),
        (lambda: mc.E(y.p, by=[]), "no key"),
        (lambda: mc.E(y.p, by=FRAME.site), "make it a column"),
        (lambda: mc.E(y.p, by=x.id + 1), r"beyond 2\*\*53"),
        (lambda: mc.E(y.p, by=[x.site, gappy.c]), "two different Sources"),
        (lambda: mc.E(y.p, by=[gappy.c, "b"]), "'b' is missing at row 1"),
        (lambda: mc.E(y.p, by=gappy.a > 0), "`x.a > 0` is missing at row 1"),
        (lambda: mc.E(y.p, by=[gappy.c, "v"]), "holds vectors"),
        (lambda: mc.E(y.p, by=[x.site, x.kind]).diff("kind"), "one key of the groups"),
        (lambda: mc.E(y.p, by=[x.site, x.kind])["east"], r"\.sel\(site="),
        (lambda: mc.E(y.p, by=[x.site, x.kind]) - mc.E(y.p, by=[x.kind, x.age]), "share only some"),
    ],
)
def test_refusals(write, message):
    with pytest.raises(mc.ModelError, match=message):
        write()
