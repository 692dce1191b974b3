"""An expression means what NumPy and pandas make of it, with a Parameter and on Dask too, or it is refused."""

import datetime
import decimal
import math
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from scipy import sparse

import mcot_cvx as mc
from mcot_cvx.model import dtypes, expressions, operations, parameters, partitioned
from mcot_cvx.testing.meaning import (
    TYPES,
    MeaningCase,
    dask_means_the_same,
    local_client,
    meaning_cases,
    means_what_pandas_does,
    parameter_means_its_value,
)

DAYS = pd.date_range("2026-03-02", periods=3)
IDS = 202603020000000001 + np.arange(3)
x = mc.Source({"id": IDS, "free": [0b110, 0b100, 0b011], "w": [1.0, 2, 4], "half": np.ones(3, "float16")})
y = mc.Choice({"j": [0, 1, 2], "id": IDS, "day": DAYS, "kw": np.array([3.7, 7.4, 11], "float32")})
j = mc.Index("j", [0, 1, 2])


def solved(source=x, choice=y, **arguments):
    return mc.Problem(source, choice, **{"cost": 0, "epsilon": 1, **arguments}).solve()


def open_cells(allowed):
    return solved(allowed=allowed).kernel().toarray() > 0


@pytest.fixture(scope="module")
def cluster():
    pytest.importorskip("distributed")
    with local_client():
        yield


@settings(max_examples=100)
@given(meaning_cases())
def test_an_expression_means_what_pandas_makes_of_it(case):
    means_what_pandas_does(case)


@settings(max_examples=40)
@given(meaning_cases())
def test_a_parameter_means_its_value(case):
    parameter_means_its_value(case)


@settings(max_examples=8)
@given(case=meaning_cases())
def test_dask_means_what_memory_does(cluster, case):
    dask_means_the_same(case)


@pytest.mark.parametrize("name", TYPES)
def test_every_type_is_accepted_beside_itself(name):
    case = MeaningCase(EQUALS, "index", name, name, "table")
    assert means_what_pandas_does(case) or not case.must_be_accepted


EQUALS = next(seed for seed in range(99) if MeaningCase(seed, "", "", "", "").relation.__name__ == "eq")


def cases(form, name):
    return [MeaningCase(seed, form, name, name, "table") for seed in range(8)]


def refuse(*_, **__):
    raise mc.ModelError("refused")


@pytest.mark.parametrize(
    ("module", "name", "fault", "form", "column"),
    [
        (dtypes, "rounded_to", lambda dtype, values: values, "choice", "float32"),
        (dtypes, "parse_time", lambda text, stored: pd.Timestamp(text, tz="UTC"), "index", "zoned"),
        (operations, "with_exact_integers", lambda operand: operand, "columns", "long int64"),
        (operations, "compare", refuse, "source", "text object"),
    ],
    ids=["float32 widened", "text read as UTC", "identifiers rounded", "everything refused"],
)
def test_the_first_property_catches_a_planted_fault(monkeypatch, module, name, fault, form, column):
    monkeypatch.setattr(module, name, fault)
    with pytest.raises(AssertionError, match=r"MeaningCase"):
        list(map(means_what_pandas_does, cases(form, column)))


def test_the_second_property_catches_a_parameter_that_forgets_its_type(monkeypatch):
    monkeypatch.setattr(parameters, "constant", lambda value, *rest: expressions.constant(np.float64(value), *rest))
    with pytest.raises(AssertionError, match="With a Parameter"):
        list(map(parameter_means_its_value, cases("source", "float32")))


def test_the_third_property_catches_partitions_that_forget_their_categories(cluster, monkeypatch):
    monkeypatch.setattr(partitioned, "read_table", forgetful(partitioned.read_table))
    with pytest.raises(AssertionError, match="On Dask"):
        list(map(dask_means_the_same, cases("groups", "ordered text")))


def forgetful(read):
    return lambda symbol, frame, *rest: read(symbol, frame.astype({"c": object}), *rest)


def test_what_only_a_later_partition_holds_counts(cluster):
    import dask.dataframe as dd

    parts = [
        pd.DataFrame({"id": np.arange(20), "kind": pd.Categorical(["b"] * 20), "day": pd.NaT}),
        pd.DataFrame({"id": np.r_[0, IDS[0], :18], "kind": pd.Categorical(["a"] * 20), "day": DAYS[0]}),
    ]
    parts[0]["day"] = parts[0]["day"].astype(DAYS.dtype)
    frame = dd.from_map(lambda part: part, parts, meta=parts[1].iloc[:0], enforce_metadata=False)
    found = []
    for source in (mc.Source(frame), mc.Source(frame.compute())):
        solution = solved(source, cost=(source.id == y.id) + 2 * ((source.kind == "a") & (source.day == "2026-03-02")))
        found.append((solution.value, solution.evaluate(mc.E(y.j, by=source.kind))))
    assert found[0][0] == pytest.approx(found[1][0])
    pd.testing.assert_series_equal(found[0][1], found[1][1])


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda: y.day == datetime.date(2026, 3, 2), "never be equal"),
        (lambda: y.day == mc.Index("day", DAYS.tz_localize("UTC")), "zone"),
        (lambda: y.day == "soon", "cannot be read as datetime"),
        (lambda: y.day.isin(["2026-03-02"]), "never be equal"),
        (lambda: y.day.isin("2026-03-02"), "list of values"),
        (lambda: y.kw == mc.Index("kw", [3.7, 7.4]), "float32"),
        (lambda: y.kw.isin([3.7]), "float32"),
        (lambda: x.id - y.id == 0, r"2\*\*53"),
        (lambda: x.id % 10, r"2\*\*53"),
        (lambda: ~x.free, "not a logical not"),
        (lambda: x.w & (y.j > 0), "floats"),
        (lambda: np.gcd(x.free, 2), "apply"),
        (lambda: mc.E(y.j, by=x.half), "float16"),
        (lambda: mc.E(y.j, by=mc.Source({"a": [{}]}).a), "cannot group"),
        (lambda: x[["w"]], "one column"),
        (lambda: mc.E(y.j, by=mc.Source({"b": [True, False]}).b)[True], "goes by label"),
        (lambda: y.day.dt.hour, "not a Series"),
        (lambda: math.exp(y.j), "math module"),
        (lambda: np.sum([mc.E(y.j == j)] * 2), "list of families"),
        (lambda: mc.E(y.day == mc.Index("day", DAYS))["2026-03-03":], "goes by label"),
        (lambda: mc.Choice({"band": pd.cut([1, 2, 3], 2)}).band < 2, "no place among the ordered categories"),
        (lambda: mc.Choice.grid(a=[[1], [1, 2]]), "ragged"),
        (lambda: solved(cost=[[1], [1, 2]]), "ragged"),
        (lambda: solved(cost=sparse.eye_array(3)), "sparse"),
        (lambda: solved(cost=mc.Parameter("cost", sparse.eye_array(3))), "sparse"),
        (lambda: solved(cost=y.day == mc.Parameter("day", 3)), "never be equal"),
        (lambda: mc.apply(lambda v: v / v.max(), x.w), "point by point"),
        (lambda: mc.apply(np.cumsum, x.w), "point by point"),
        (lambda: mc.apply(lambda v: np.minimum(v, np.quantile(v, 0.9)), x.w), "point by point"),
    ],
)
def test_what_has_no_one_meaning_is_refused(mistake, cause):
    with pytest.raises(mc.ModelError, match=cause):
        mistake()


@pytest.mark.parametrize(
    ("column", "values"),
    [
        ([decimal.Decimal("0.1"), decimal.Decimal("0.5"), decimal.Decimal(1)], [0.1, 0.5]),
        (IDS, [float(IDS[0]), 1]),
        (IDS.astype("uint64"), [int(IDS[1]), -1]),
        (DAYS.date, [np.datetime64("2026-03-02"), DAYS.date[1]]),
        (np.array([1, 2, 3], "float16"), [2]),
    ],
)
def test_isin_is_that_of_pandas(column, values):
    choice = mc.Choice({"c": column, "j": range(3)})
    found = solved(choice=choice).evaluate(mc.E(choice.c.isin(values) * (choice.j == j)))
    np.testing.assert_allclose(3 * found, pd.Series(column).isin(values))


@pytest.mark.parametrize("vectors", [np.array([[1, 2], [2, 3]]), pd.Series([[1, 2], [2, 3]])])
def test_isin_takes_a_vector_component_by_component(vectors):
    choice = mc.Choice({"c": vectors})
    np.testing.assert_allclose(solved(choice=choice).evaluate(mc.E(choice.c.isin([1, 2]))), [1, 0.5])


@pytest.mark.parametrize("rounded", [round, np.round])
@pytest.mark.parametrize("digits", [-1, 0, 1])
def test_rounding_is_that_of_numpy(rounded, digits):
    expected = np.round(np.arange(3) * 7.77, digits).mean()
    assert solved().evaluate(mc.E(rounded(y.j * 7.77, digits))) == pytest.approx(expected)


def test_bit_masks_and_long_identifiers():
    expected = (np.array([[0b110], [0b100], [0b011]]) >> np.arange(3)) & 1
    for allowed in ((x.free >> y.j) & 1, (x.free & (1 << y.j)) != 0, (x.free >> y.j) & (y.j >= 0)):
        np.testing.assert_array_equal(open_cells(allowed), expected)
    for allowed in (x.id == y.id, mc.apply(np.equal, x.id, y.id), x.id.isin([IDS[0]]) == (y.j == 0)):
        np.testing.assert_array_equal(open_cells(allowed)[0], [1, 0, 0])
    np.testing.assert_array_equal(y.id.values, IDS)


def test_new_rows_are_compared_in_their_own_type_or_refused():
    source = mc.Source({"kw": [3.7, 11.0], "day": DAYS[:2], "id": [1, 2]})
    solution = solved(
        source, allowed=(source.kw <= 3.7) == (y.j == 0), cost=(source.day == y.day) + (source.id == y.id)
    )
    rows = {"kw": np.array([3.7], "float32"), "day": DAYS[:1], "id": [1]}
    assert solution.policy(rows).toarray().tolist() == [[1, 0, 0]]
    for other in ({"day": ["2026-03-02"]}, {"day": DAYS[:1].tz_localize("UTC")}, {"id": IDS[:1]}):
        with pytest.raises(mc.ModelError, match="another kind of value"):
            solution.policy(rows | other)


def test_a_function_that_only_new_rows_show_not_to_be_pointwise_is_refused():
    source = mc.Source({"w": [1.0, 1.0]})
    solution = solved(source, cost=y.j * mc.apply(lambda v: v / v.max(), source.w))
    with pytest.raises(mc.ModelError, match="depends on the other points"):
        solution.policy({"w": [1.5, 3.0]})


@pytest.mark.parametrize("as_parameter", [False, True])
def test_a_float32_term_of_an_edge_is_known_to_its_own_size(as_parameter):
    t, starts = mc.Index("t", 1.7e9 + 900 * np.arange(3)), mc.Choice({"start": [1.7e9]})
    for length, expected in ((905, [1, 1, 0]), (900.00006, [1, 0, 0])):
        need = mc.Parameter("need", np.float32(length)) if as_parameter else np.float32(length)
        load = mc.E(mc.window(t, starts.start, np.minimum(starts.start + need, 2e9)))
        assert solved(x, starts, constraints={"load": load <= 2}).evaluate(load).tolist() == pytest.approx(expected)


def test_named_axes_are_matched_by_name():
    xr = pytest.importorskip("xarray")
    workers, jobs = pd.Index(["a", "b"], name="worker"), pd.Index(["a", "b"], name="job")
    source, choice = mc.Source(pd.DataFrame(index=workers)), mc.Choice(pd.DataFrame(index=jobs))
    cost = pd.DataFrame([[1.0, 9], [2, 7]], workers, jobs)
    forms = [
        cost.T,
        cost.T.rename_axis(None),
        xr.DataArray(cost).T[::-1],
        xr.DataArray(cost.values.T, dims=["job", "w"]),
    ]
    for form in [*forms, mc.Parameter("cost", forms[2])]:
        assert solved(source, choice, cost=form).value == pytest.approx(solved(source, choice, cost=cost.values).value)


@pytest.mark.parametrize("coords", [None, {"j": [0, 1, 2]}])
def test_a_data_array_keeps_its_time_zone(coords):
    xr = pytest.importorskip("xarray")
    zoned = DAYS.tz_localize("Europe/Paris")
    times = xr.DataArray(zoned, dims="j", coords=coords or {})
    choice = mc.Choice({"at": times})
    solution = solved(choice=choice)
    assert solution.evaluate(mc.E(choice.at >= "2026-03-03")) == pytest.approx(2 / 3)
    assert solution.evaluate(mc.E(choice.at.isin(times[:1]))) == pytest.approx(1 / 3)
    for labels in (mc.Index("at", times), mc.array(times, j)):
        np.testing.assert_allclose(solution.evaluate(mc.E(choice.at == labels)), 1 / 3)


def test_a_data_array_keeps_its_labels_wherever_an_array_can_go():
    xr = pytest.importorskip("xarray")
    shares, backwards = mc.E(y.j == j), xr.DataArray([0.5, 0.3, 0.2], coords={"j": [2, 1, 0]})
    limits = [shares == backwards, shares == mc.Parameter("b", backwards), mc.classes.marginal(y.j, backwards)]
    for limit in limits:
        solution = solved(constraints={"shares": limit})
        np.testing.assert_allclose(solution.evaluate(shares), [0.2, 0.3, 0.5], atol=1e-7)
    square = xr.DataArray([[1.0, 0, 0], [1, 1, 0], [0, 0, 0]], coords={"j": [0, 1, 2], "to": [2, 1, 0]})
    for moment, expected in (
        (shares @ backwards, 0.38),
        (np.average(shares, weights=backwards), 0.38),
        (mc.E(np.dot(backwards.to_series(), y.j == j)), 0.38),
        (shares[backwards > 0.4].sum(), 0.5),
        (np.dot(square, shares), [0.5, 0.8, 0]),
        (np.dot(square.to_pandas(), shares), [0.5, 0.8, 0]),
    ):
        np.testing.assert_allclose(solution.evaluate(moment), expected, atol=1e-7)
    assert mc.Source({"a": backwards, "b": backwards[::-1]}).b.values.tolist() == [0.5, 0.3, 0.2]
    for symbol in (shares, mc.Parameter("b", 1), 2 * mc.Parameter("b", 1)):
        with pytest.raises(mc.ModelError, match="on the right"):
            backwards * symbol


@pytest.mark.parametrize("role", ["allowed", "reference"])
def test_sparse_input_gives_what_dense_does_in_linear_memory(role):
    def declare(size, form):
        source, choice = mc.Source({"i": range(size)}), mc.Choice({"i": range(size)})
        band = sparse.diags_array([np.ones(size), np.full(size - 1, 2.0)], offsets=[0, 1], format="csr")
        stays = {"stays": mc.E(mc.matrix(form(sparse.eye_array(size)), source, choice)) <= 0.3}
        given = {"allowed": form(band != 0)} if role == "allowed" else {"reference": form(band), "allowed": True}
        return mc.Problem(source, choice, cost=form(band), constraints=stays, epsilon=0.5, **given)

    small, dense = declare(8, lambda matrix: matrix), declare(8, lambda matrix: matrix.toarray())
    np.testing.assert_allclose(small.solve().kernel().toarray(), dense.solve().kernel().toarray(), atol=1e-8)
    assert mc.verify(small, small.solve()).ok
    assert small.assign().cost == pytest.approx(dense.assign().cost)
    tracemalloc.start()
    try:
        declare(100_000, lambda matrix: matrix).solve()
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()


def test_a_chain_takes_a_sparse_matrix():
    source, t = mc.Source({"first": [0, 1, 2]}), mc.Index("t", range(2))
    chain = mc.Chain({"s": range(3)}, transition=np.full((3, 3), 1 / 3), over=t, start="first")
    forms = (sparse.eye_array(3), np.eye(3))
    values = [solved(source, chain, cost=mc.matrix(form, source, chain).sum(t)).value for form in forms]
    assert values[0] == pytest.approx(values[1])


@pytest.mark.parametrize("dtype", ["int64", "Int64", "int64[pyarrow]", "uint64"])
def test_isin_finds_long_identifiers_of_mixed_types(dtype):
    choice = mc.Choice({"id": pd.Series(IDS, dtype=dtype)})
    listed = choice.id.isin([np.uint64(IDS[0]), np.int64(IDS[1])])
    assert solved(choice=choice).evaluate(mc.E(listed)) == pytest.approx(2 / len(IDS))


THREE_DAYS = pd.date_range("2026-03-02", periods=3, unit="us")


@pytest.mark.parametrize(
    ("ours", "theirs", "write", "words"),
    [
        (pd.Series([2, 1, 0]), pd.Series([True, True, False], dtype="boolean"), np.bitwise_and, "bit by bit"),
        (pd.Series([2, 1, 0]), pd.Series([True, True, False], dtype="bool[pyarrow]"), np.equal, "True is not 1"),
        (pd.Series([2, 1, 0], dtype="int64[pyarrow]"), pd.Series([True, True, False]), np.equal, "True is not 1"),
        (pd.Series([3.7, 1, 0], dtype="Sparse[float]"), pd.Series([3.7, 1, 0], dtype="float32"), np.less, "one type"),
        (pd.Series([3.7, 1], dtype="float[pyarrow]"), pd.Series([3.7, 1], dtype="float16"), np.less, "one type"),
        (pd.Series([3.7, 1], dtype="double[pyarrow]"), pd.Series([3.7, 1], dtype="float16"), np.equal, "one type"),
        (pd.Series(THREE_DAYS, dtype="category"), pd.Series(THREE_DAYS.as_unit("s")), np.equal, "its categories"),
    ],
)
def test_columns_on_which_pandas_and_numpy_disagree_are_refused(ours, theirs, write, words):
    columns = mc.Source({"c": ours}).c, mc.Choice({"c": theirs}).c
    for pair in (columns, columns[::-1]):
        with pytest.raises(mc.ModelError, match=words):
            write(*pair)
