"""polars and Arrow data give what the same data gives in pandas."""

import datetime as dt
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import mcot_cvx as mc
from mcot_cvx import classes, ev, fleet

LONG = 2**53
DAYS = [dt.date(2024, 3, day) for day in (30, 31, 29)]
TIMES = [dt.datetime.combine(day, dt.time(), ZoneInfo("Europe/Paris")) for day in DAYS]
LEVELS = ["low", "mid", "high"]
DECIMALS = [Decimal("0.10"), Decimal("0.25"), Decimal("0.30")]
COSTS = np.array([[0.0, 1, 4], [2, 0, 1]])


@pytest.fixture(params=["polars", "pyarrow"])
def table(request):
    return pl.DataFrame if request.param == "polars" else lambda data: pl.DataFrame(data).to_arrow()


@pytest.fixture(params=[pl.Series, pa.array, lambda values: pa.chunked_array([values[:1], values[1:]])])
def column(request):
    return request.param


def by_row(data, feature):
    x = mc.Source(data)
    solution = mc.Problem(x, mc.Choice({"p": [0]}), cost=0, epsilon=1).solve()
    return solution.evaluate(mc.E(feature(x.c), by=x.row)).tolist()


@pytest.mark.parametrize(
    ("values", "dtype", "pandas_dtype", "feature", "expected"),
    [
        (["b", "a", "b"], pl.String, "str", lambda c: c == "b", [1, 0, 1]),
        (["b", "a", "b"], pl.Categorical, "category", lambda c: c.isin(["a"]), [0, 1, 0]),
        (LEVELS, pl.Enum(LEVELS), pd.CategoricalDtype(LEVELS, True), lambda c: c >= "mid", [0, 1, 1]),
        (DAYS, pl.Date, object, lambda c: c >= DAYS[0], [1, 1, 0]),
        (TIMES, pl.Datetime("us", "Europe/Paris"), None, lambda c: c >= "2024-03-30", [1, 1, 0]),
        ([LONG, LONG + 1, 0], pl.Int64, "int64", lambda c: c == LONG + 1, [0, 1, 0]),
        ([0.1, 0.2, 0.3], pl.Float32, "float32", lambda c: c <= 0.1, [1, 0, 0]),
        (DECIMALS, pl.Decimal(9, 2), object, lambda c: 4 * c, [0.4, 1, 1.2]),
        ([[1, 2], [3, 4], [0, 1]], pl.List(pl.Int8), object, lambda c: c @ c, [5, 25, 1]),
        ([[1, 2], [3, 4], [0, 1]], pl.Array(pl.Float32, 2), object, lambda c: c @ c, [5, 25, 1]),
    ],
)
def test_a_column_means_what_it_does_in_pandas(table, values, dtype, pandas_dtype, feature, expected):
    ours = by_row(table({"row": [0, 1, 2], "c": pl.Series(values, dtype=dtype)}), feature)
    assert ours == by_row(pd.DataFrame({"row": [0, 1, 2], "c": pd.Series(values, dtype=pandas_dtype)}), feature)
    assert ours == pytest.approx(expected)


def test_nulls_stay_missing_and_long_integers_beside_them_stay_whole(table):
    data = {"id": [LONG, LONG + 1, None], "flag": [True, False, None], "tags": [["a"], [], None]}
    x = mc.Source({"p": [0]})
    y = mc.Choice(table(data), weights=[1, 1, 0])
    for condition in (y.id == LONG + 1, ~y.flag):
        drawn = mc.Problem(x, y, cost=0, allowed=condition, epsilon=1).solve().sample(0)
        assert drawn["id"].tolist() == [LONG + 1]
    y = mc.Choice(table(data))
    with pytest.raises(mc.ModelError, match="is nan"):
        mc.Problem(x, y, cost=y.id, epsilon=1).solve()


def test_groups_follow_an_enum_and_not_the_order_of_appearance(table):
    data = {
        "kind": pl.Series(["z", "a"], dtype=pl.Categorical),
        "level": pl.Series(["high", "low"], dtype=pl.Enum(LEVELS)),
    }
    x = mc.Source(table(data))
    y = mc.Choice(table({"kind": pl.Series(["a", "z"], dtype=pl.Categorical), "p": [1, 2]}))
    solution = mc.Problem(x, y, cost=0, allowed=x.kind == y.kind, epsilon=1).solve()
    assert list(solution.evaluate(mc.E(y.p, by=x.kind)).items()) == [("a", 1), ("z", 2)]
    assert list(solution.evaluate(mc.E(y.p, by=x.level)).items()) == [("low", 1), ("high", 2)]


def test_columns_go_by_position_as_weights_bounds_labels_and_parameters(column):
    def solved(given):
        x = mc.Source(pd.DataFrame({"p": [0.0, 1.0]}, index=[1, 0]), weights=given([3, 1]))
        y = mc.Choice.grid(site=given([2, 0, 1]))
        k = mc.Index("k", given([2, 0, 1]))
        share = mc.E(y.site == k)
        price = mc.Parameter("price", given([0.3, 0.0, 0.1]))
        constraints = {
            "cap": share <= given([0.6, 0.3, 0.4]),
            "some": share.sel(k=given([2, 1])) @ given([1, 2]) >= 0.9,
            "near": classes.marginal(y.site, given([0.3, 0.3, 0.4]), within=given([0.1, 0.2, 0.3])),
        }
        cost = (x.p - y.site) ** 2 + (mc.array(price, k) * (y.site == k)).sum(k) + 0.1 * y.site.isin(given([0, 1]))
        problem = mc.Problem(x, y, cost=cost, constraints=constraints, epsilon=0.1)
        return mc.sweep(problem, "epsilon", given([0.1, 0.2]))["value"].tolist()

    assert solved(column) == solved(np.array)


def test_a_float32_bound_keeps_its_precision(column):
    y = mc.Choice({"site": [0, 1, 2]})
    pinned = mc.E(y.site == mc.Index("k", range(3))) == column(np.full(3, 1 / 3, np.float32))
    assert mc.verify(mc.Problem(mc.Source({"p": [0]}), y, cost=y.site, constraints={"b": pinned}, epsilon=1)).ok


def test_a_matrix_goes_by_its_column_names_if_they_name_the_choices(table):
    x = mc.Source(pd.DataFrame({"p": [0, 1]}, index=[1, 0]))
    y = mc.Choice({"site": ["a", "b", "c"]})

    def plan(cost):
        return mc.Problem(x, y, cost=cost, epsilon=1).solve().plan().toarray()

    pivoted = table({"c": COSTS[:, 2], "row": [7, 8], "a": COSTS[:, 0], "b": COSTS[:, 1]})
    for cost in (table(COSTS), pivoted, mc.matrix(pivoted, x, y), mc.matrix(mc.Parameter("c", pivoted), x, y)):
        assert np.array_equal(plan(cost), plan(COSTS))
    with pytest.raises(mc.ModelError, match="none named 'c'"):
        plan(table({"b": [0, 1], "a": [0, 1], "see": [0, 1]}))
    with pytest.raises(mc.ModelError, match=r"shape \(3, 2\)"):
        plan(table(COSTS.T))


def test_a_column_of_vectors_is_a_matrix(column):
    x = mc.Source({"p": [0, 1]})
    y = mc.Choice({"at": column(COSTS.T.tolist())})

    def value(given):
        near = classes.mmd(y.at, given(COSTS.T.tolist()), 0.1, bandwidth=1)
        return mc.Problem(x, y, cost=given(COSTS.tolist()), constraints={"near": near}, epsilon=1).solve().value

    assert value(column) == value(np.array)
    with pytest.raises(mc.ModelError, match="collect"):
        mc.Problem(x, y, cost=pl.LazyFrame(COSTS), epsilon=1)


def test_a_table_multiplies_a_moment(table):
    y = mc.Choice({"site": ["a", "b"]})
    share = mc.E(y.site == mc.Index("k", ["a", "b"]))
    solution = mc.Problem(mc.Source({"p": [0]}), y, cost=0, epsilon=1).solve()
    assert solution.evaluate(share @ table(COSTS)).tolist() == pytest.approx([1, 0.5, 2.5])


def test_pairs_and_new_rows(table):
    x = mc.Source(table({"pupil": ["Ann", "Bo"], "p": [0, 1]}))
    y = mc.Choice(table({"school": ["Elm", "Oak"], "p": [0, 1]}))
    pairs = mc.Pairs(table({"pupil": ["Ann", "Bo", "Bo"], "school": ["Oak", "Oak", "Elm"], "km": [0, 1, 4]}), x, y)
    assert mc.Problem(x, y, cost=pairs.km, allowed=pairs, epsilon=0).solve().value == 0.5
    solution = mc.Problem(x, y, cost=(x.p - y.p) ** 2, epsilon=1).solve()
    rows = {"p": [0.2, 0.9, 3.0]}
    assert np.array_equal(solution.policy(table(rows)).toarray(), solution.policy(rows).toarray())
    assert solution.sample(0, rows=table(rows)).equals(solution.sample(0, rows=rows))


def test_chains_and_processes(table):
    x = mc.Source({"first": [0, 1]})
    t = mc.Index("t", range(3))
    moves = np.array([[0.9, 0.1], [0.3, 0.7]])

    def values(given, matrix):
        chain = mc.Chain(given({"on": [0, 1]}), transition=matrix(moves), over=t, start="first")
        both = [matrix(moves), matrix(np.eye(2))]
        process = mc.Process(given({"on": [0, 1]}), given({"hold": [0, 1]}), transition=both, over=t, start="first")
        return [mc.Problem(x, y, cost=y.on.sum(t), epsilon=1).solve().value for y in (chain, process)]

    assert values(table, table) == values(dict, np.array)


def test_fleets_and_charging(table):
    sessions = fleet.generate_sessions(20)
    assert fleet.usual_limits(table(sessions.to_dict("list"))) == fleet.usual_limits(sessions)

    hours = {"session": ["a", "b"], "arrival": [8, 9], "departure": [12, 11], "need": [1, 1], "power": [11, 11]}
    stamps = {name: [TIMES[2] + dt.timedelta(hours=hour) for hour in hours[name]] for name in ("arrival", "departure")}

    def results(given):
        scheduler = ev.Scheduler(cap=15, flexible=True, forecast=ev.Forecast(given(hours)))
        return (
            ev.replay(ev.Day(given(hours)), cap=8, flexible=True).table.to_dict(),
            ev.real_day(given(hours | stamps)).sessions.to_dict(),
            ev.Forecast.from_history(given(hours | stamps)).sessions.to_dict(),
            repr(scheduler.step(given(hours | {"arrival": [0, 0]}))),
        )

    assert repr(results(table)) == repr(results(pd.DataFrame))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (pl.LazyFrame({"p": [0]}), r"\.collect\(\)"),
        (pl.DataFrame({"p": [object()]}), "Column 'p' holds Python objects"),
        (pl.DataFrame({"p": pl.Series([1], dtype=pl.Int128)}), "Int128"),
        (pa.table([[0], [1]], names=["p", "p"]), "two columns named 'p'"),
        (pl.DataFrame({"p": []}), "no rows"),
        (pl.DataFrame(), "no rows"),
    ],
)
def test_what_cannot_be_read_is_refused(data, message):
    with pytest.raises(mc.ModelError, match=message):
        mc.Source(data)


def test_numpy_s_isin_takes_an_arrow_array_as_the_method_does():
    y = mc.Choice({"site": [0, 1, 2]})
    solution = mc.Problem(mc.Source({"p": [0]}), y, cost=0, epsilon=1).solve()
    assert solution.evaluate(mc.E(np.isin(y.site, pa.array([0, 1])))) == pytest.approx(2 / 3)
