"""What is drawn is read back from the Axes. Rendering once more checks that users' text is only text."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import mcot_cvx as mc

ODD = r"_$\oops^$"
x = mc.Source(pd.DataFrame({"team": [ODD, "red", "red", ODD], "at": [3.0, 0, 1, 1]}, index=list("wxyz")))
y = mc.Choice({"site": ["mill", ODD, "dock"], "at": [3.0, 0, 1.5]})
site, k = mc.Index("site", y.site.values), mc.Index("k", [3, 1, 2])
room, powers = mc.total(y.site == site), mc.E((y.at / 3) ** k, by="team")
PROBLEM = mc.Problem(
    x,
    y,
    cost=(x.at - y.at) ** 2,
    constraints={
        ODD: room <= [1, np.inf, 2],
        "floor": mc.Soft(mc.E(y.at) >= mc.Parameter("least", 1.3), 10),
        "band": abs(powers - 0.3) <= k / 4,
        "grid": mc.E(y.site == site, by="team") >= 0.01,
    },
    epsilon=0.5,
)


@pytest.fixture(scope="module")
def solution():
    return PROBLEM.solve()


@pytest.fixture
def ax():
    return Figure(figsize=(3, 2), dpi=30).subplots()


def line(ax, label):
    return next(line for line in ax.lines if line.get_label() == label).get_xydata()


def test_a_plan_in_the_user_s_order_or_added_up_by_columns(solution, ax):
    mass = solution.plan().toarray()
    assert mc.plot.plan(solution, y="site", ax=ax) is ax
    assert ax.collections[0].get_array().data == pytest.approx(mass.T)
    assert [label.get_text() for label in ax.get_xticklabels()] == list("wxyz")
    ax.figure.draw_without_rendering()
    mesh = mc.plot.plan(solution, x.at, 2 * y.at, ax=ax).collections[1]
    by_place = np.array([mass[1], mass[2] + mass[3], np.zeros(3), mass[0]])
    assert mesh.get_array().data == pytest.approx(by_place[:, [1, 2, 0]].T)
    assert mesh.get_coordinates()[0, :, 0].tolist() == [-0.5, 0.5, 1.5, 2.5, 3.5]


@pytest.mark.parametrize("by", [None, "p", "name", "same"])
def test_a_large_plan_is_binned_and_keeps_its_mass(by, ax):
    rows = mc.Source(
        {"p": np.random.default_rng(0).random(1001), "name": [f"r{i}" for i in range(1001)], "same": [5] * 1001}
    )
    grid = mc.Choice({"p": np.linspace(0, 1, 450)})
    solved = mc.Problem(rows, grid, cost=(rows.p - grid.p) ** 2, epsilon=0.1).solve()
    image = mc.plot.plan(solved, by, ax=ax).collections[0].get_array().data
    assert max(image.shape) <= 200
    assert image.sum(axis=1) == pytest.approx(solved.plan().sum(axis=0).reshape(150, 3).sum(axis=1))


def test_text_labels_are_points_and_an_infinite_bound_is_left_out(solution, ax):
    mc.plot.moments(solution, ODD, ax=ax).figure.draw_without_rendering()
    assert line(ax, "plan")[:, 1] == pytest.approx(solution.evaluate(room).to_numpy())
    assert [segment[0, 1] for segment in ax.collections[0].get_segments() if len(segment)] == pytest.approx([1, 2])


def test_a_single_lower_bound(solution, ax):
    mc.plot.moments(solution, "floor", ax=ax)
    assert line(ax, "plan")[0, 1] == pytest.approx(solution.evaluate(mc.E(y.at)))
    assert ax.collections[0].get_label() == "lower bound"
    assert ax.collections[0].get_segments()[0][0, 1] == pytest.approx(1.3)


def test_two_indexes_give_a_line_each_between_both_bounds(solution, ax):
    mc.plot.moments(solution, "band", ax=ax).figure.draw_without_rendering()
    red = solution.evaluate(powers)["red"].sort_index() - 0.3
    assert line(ax, "team = red") == pytest.approx(np.c_[red.index, red])
    assert [bound.get_ydata() for bound in ax.lines[2:]] == pytest.approx(np.outer([1, -1], [0.25, 0.5, 0.75]))


def test_two_text_indexes_many_lines_and_terms_without_a_bound(solution, ax):
    assert len(line(mc.plot.moments(solution, "grid", ax=ax), "plan")) == 6
    ax.clear()
    mc.plot.moments(solution, mc.E(y.at * mc.Index("a", range(12)) + mc.Index("b", range(20))), ax=ax)
    assert (len(ax.lines), len(ax.get_legend().texts)) == (12, 5)
    ax.clear()
    pulled = PROBLEM.replace(constraints={}, penalties={"pull": mc.Penalty(room, cp.sum_squares)}).solve()
    assert line(mc.plot.moments(pulled, ax=ax), "plan")[:, 1] == pytest.approx(pulled.evaluate(room).to_numpy())
    assert not ax.collections


def test_steps_go_across_and_are_named_by_their_clock(ax):
    t = mc.Index("t", pd.date_range("2024-03-31 01:00", periods=2, freq="h", tz="Europe/Paris"))
    chain = mc.Chain({"on": [0, 1]}, transition=np.full((2, 2), 0.5), over=t, start="first")
    solution = mc.Problem(mc.Source({"first": [0]}), chain, cost=chain.on.sum(t), epsilon=1).solve()
    ticks = mc.plot.plan(solution, ax=ax).get_xticklabels()
    assert [tick.get_text() for tick in ticks] == ["2024-03-31 01:00", "2024-03-31 03:00"]
    with pytest.raises(mc.ModelError, match="pass y=, not x="):
        mc.plot.plan(solution, "on")


def test_convergence_on_a_new_figure(solution):
    ax = mc.plot.convergence(solution)
    plt.close(ax.figure)
    history = np.array(solution.stats.details["history"])
    assert line(ax, "residual")[:, 1] == pytest.approx(history[:, 2])
    assert line(ax, "gap")[-1].tolist() == [solution.stats.iterations, solution.gap]
    assert line(ax, "epsilon")[-1, 1] == 0.5


def test_an_unfinished_solve_says_so(ax):
    with pytest.raises(mc.NotConvergedError) as stopped:
        PROBLEM.solve(max_iter=0)
    for draw in (mc.plot.convergence, mc.plot.plan):
        assert draw(stopped.value.solution, ax=ax).get_title().endswith("(NOT CONVERGED)")


def test_the_epsilon_path_and_its_limit(ax):
    table = mc.sweep(PROBLEM, "epsilon", [1, 0.1, 0], moments={"room": room})
    mc.plot.sweep(table, ["value", "room"], ax=ax).figure.draw_without_rendering()
    assert ax.get_xscale() == "log"
    assert line(ax, "value").tolist() == [[0.1, table.value[0.1]], [1, table.value[1]]]
    assert line(ax, "at epsilon = 0")[0, 1] == table.value[0]
    assert line(ax, "room[dock]")[1, 1] == table["room[dock]"][1]


def test_a_value_that_was_not_solved_is_a_cross(ax):
    table = mc.sweep(PROBLEM, "least", {"low": 1, ODD: 2})
    table.loc["high"] = ["infeasible", *[np.nan] * 6]
    mc.plot.sweep(table, "kl", ax=ax).figure.draw_without_rendering()
    assert np.isnan(line(ax, "kl")[:, 1]).tolist() == [False, False, True]
    assert line(ax, "infeasible")[:, 0].tolist() == [2]


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda s: mc.plot.plan(PROBLEM), "takes what"),
        (lambda s: mc.plot.plan(s, "teams"), "Did you mean 'team'"),
        (lambda s: mc.plot.plan(s, y.at), "each row of this problem's Source"),
        (lambda s: mc.plot.plan(s, np.log(x.at)), "infinite at row 'x'"),
        (lambda s: mc.plot.plan(s, ax=Figure()), "one Matplotlib Axes"),
        (lambda s: mc.plot.moments(s), "by name"),
        (lambda s: mc.plot.moments(s, "flor"), "Did you mean 'floor'"),
        (lambda s: mc.plot.convergence(PROBLEM.solve("conic")), "no history"),
        (lambda s: mc.plot.sweep(s), "takes the table"),
        (lambda s: mc.plot.sweep(mc.sweep(PROBLEM, "epsilon", [1]), "cost"), "no figures named 'cost'"),
    ],
)
def test_a_bad_argument_leaves_no_figure_open(solution, draw, message):
    before = plt.get_fignums()
    with pytest.raises(mc.ModelError, match=message):
        draw(solution)
    assert plt.get_fignums() == before
