import numpy as np
import pandas as pd
import pytest
from scipy import special

import mcot_cvx as mc
from mcot_cvx.model.evaluation import evaluate
from mcot_cvx.model.populations import table_of

P, Q = np.arange(6.0).reshape(3, 2), np.array([[1.0, -1.0], [0.5, 2.0]])
x = mc.Source({"a": [1, 2, 3], "p": P, "kind": ["car", "van", "car"], "odd name": [0, 1, 0]})
y = mc.Choice({"b": [0.5, 2.0], "p": Q, "kind": ["van", "bus"]})
a, b = np.array([[1.0], [2.0], [3.0]]), np.array([[0.5, 2.0]])
k, i = mc.Index("k", [1, 2, 3]), mc.Index("i", ["east", "north"])


def values(expression):
    found = evaluate(expression, table_of(x), table_of(y))
    return np.broadcast_to(found, (*found.shape[:-2], 3, 2))


@pytest.mark.parametrize(
    ("expression", "expected", "text"),
    [
        (2 - x.a / y.b, 2 - a / b, "2 - x.a / y.b"),
        (x.a - (y.b - 1), a - b + 1, "x.a - (y.b - 1)"),
        ((-x.a) ** 2 % 3 // 1, a**2 % 3, "(-x.a) ** 2 % 3 // 1"),
        (2**-y.b, 2**-b, "2 ** (-y.b)"),
        ((x.a > 1) + (x.a > y.b), 1.0 * (a > 1) + (a > b), "(x.a > 1) + (x.a > y.b)"),
        (~(x.a > 1) | (y.b == 2) & (x.a != 3), (a <= 1) | (b == 2) & (a != 3), "~(x.a > 1) | (y.b == 2) & (x.a != 3)"),
        (np.maximum(abs(y.b - x.a), 1), np.maximum(abs(b - a), 1), "maximum(abs(y.b - x.a), 1)"),
        (special.erf(y.b), special.erf(b), "erf(y.b)"),
        (np.float64(2) * x["odd name"], 2.0 * (a == 2), "2 * x['odd name']"),
        (mc.where(x.a > 2, np.log(x.a - 2), y.b), np.where(a > 2, 0, b), "where(x.a > 2, log(x.a - 2), y.b)"),
        (x.kind == y.kind, (a == 2) & (b == 0.5), "x.kind == y.kind"),
        (y.kind != "bus", b == 0.5, "y.kind != 'bus'"),
        ((y.b**k).sum(k), b + b**2 + b**3, "(y.b ** k).sum(k)"),
        ((y.b**k).sel(k=3), b**3, "(y.b ** k).sel(k=3)"),
        (x.p[1] * y.p[-2], P[:, 1:] * Q[:, 0], "x.p[1] * y.p[0]"),
        (np.clip(x.p[:, 1], 2, y.b + 2), np.clip(P[:, 1:], 2, b + 2), "minimum(maximum(x.p[1], 2), y.b + 2)"),
        (np.where(x.a > 1, np.round(y.b), 7), np.where(a > 1, b.round(), 7), "where(x.a > 1, rint(y.b), 7)"),
        (np.linalg.norm(y.p), np.hypot(*Q.T), "sqrt((y.p ** 2).sum(component))"),
        (x.p @ y.p, P @ Q.T, "x.p @ y.p"),
        (mc.sqdist(x.p, y.p), ((P[:, None] - Q) ** 2).sum(-1), "((x.p - y.p) ** 2).sum(component)"),
        (mc.sqdist(y.p, [1, 0]), ((Q - [1, 0]) ** 2).sum(-1), "((y.p - array[component]) ** 2).sum(component)"),
        ((y.p[i] * pd.Series({"north": 1, "east": 10})).sum(), Q @ [10, 1], "(y.p[i] * array[i]).sum(i)"),
        (mc.apply(np.hypot, x.a, y.b), np.hypot(a, b), "hypot(x.a, y.b)"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_value_and_text(expression, expected, text):
    np.testing.assert_allclose(values(expression), np.broadcast_to(expected, (3, 2)))
    assert repr(expression) == text


def test_apply_takes_vectors_and_labels():
    distance = mc.apply(lambda p, q: np.abs(p - q).sum(axis=1), x.p, y.p)
    np.testing.assert_allclose(values(distance), np.abs(P[:, None] - Q).sum(-1))
    stacked = mc.apply(lambda p, s: np.c_[p, s], x.p, y.b)
    np.testing.assert_allclose(values(stacked[2] + stacked[0]), b + P[:, :1])
    np.testing.assert_allclose(values(mc.apply(lambda kind: kind == "van", x.kind)), values(x.kind.isin(["van"])))


@pytest.mark.parametrize("kind", [np.float64, np.float32])
def test_rounding_noise_does_not_move_a_window_edge(kind):
    steps = np.arange(240)
    t = mc.Index("t", steps * 0.1)
    starts = mc.Choice({"start": np.cumsum(np.full(200, 0.1)).astype(kind)})
    inside = evaluate(mc.window(t, starts.start, starts.start + 0.3), None, table_of(starts))[:, 0, :]
    np.testing.assert_array_equal(inside, (steps[:, None] >= steps[1:201]) & (steps[:, None] < steps[4:204]))


def test_a_real_offset_does_move_a_window_edge():
    t = mc.Index("t", [0.0, 1.0, 2.0])
    assert evaluate(mc.window(t, 1e-7, 2 + 1e-7)).ravel().tolist() == [0, 1, 1]


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda: 0 <= y.b <= 1, "chained comparison"),
        (lambda: max(x.a, y.b), "np.maximum"),
        (lambda: x.kind + 1, "holds labels"),
        (lambda: x.a == "car", "never be equal"),
        (lambda: x.a * np.ones(3), "rows, choices or an index"),
        (lambda: k * np.ones(2), r"shape \(2,\)"),
        (lambda: np.cumsum(x.a), "mcot_cvx.apply"),
        (lambda: x.p - [y.b, y.b], "2-D column"),
        (lambda: mc.Problem(x, y, cost=None, epsilon=1), "NoneType"),
        (lambda: x.a.sum(k), "does not range over 'k'"),
        (lambda: x.a / x.a.sum(), "no index to sum over"),
        (lambda: np.linalg.norm(x.a), "no index to sum over"),
        (lambda: mc.Choice.grid(a=range(10**4), b=range(10**4), c=range(10**4)), "memory_limit"),
        (lambda: x.p[2], "2 components"),
        (lambda: k + mc.Index("k", [1, 2]), "different labels"),
        (lambda: mc.Index("k", [1, 1]), "repeated"),
        (lambda: mc.window(x.a, 0, 1), "must be an Index"),
        (lambda: mc.matrix(np.ones((2, 3)), x, y), r"\(2, 3\).*\(3, 2\)"),
        (lambda: values(mc.apply(np.sum, x.a)), "one value per point"),
        (lambda: mc.Source({"a": [1, 2], "b": [1]}), "'b' of the Source has 1 entries"),
        (lambda: mc.Source({"a": []}), "no rows"),
        (lambda: mc.Source(np.ones(3)), "DataFrame or a mapping"),
        (lambda: mc.Source({"a": [1j]}).a, "complex"),
    ],
)
def test_mistakes_raise_where_they_are_written(mistake, cause):
    with pytest.raises(mc.ModelError, match=cause):
        mistake()


def test_data_is_copied_and_symbols_are_immutable():
    frame = pd.DataFrame({"a": [1.0, 2.0]})
    source = mc.Source(frame)
    frame.loc[0, "a"] = 9
    assert source.a.values.tolist() == [1, 2]
    for target in (source, source.a, mc.E(source.a)):
        with pytest.raises(AttributeError, match="immutable"):
            target.a = 1


def test_a_grid_varies_its_last_axis_fastest():
    grid = mc.Choice.grid(a=[1, 2], b=["u", "v"])
    assert list(zip(grid.a.values, grid.b.values, strict=True)) == [(1, "u"), (1, "v"), (2, "u"), (2, "v")]
