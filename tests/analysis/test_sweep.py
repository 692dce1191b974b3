import numpy as np
import pytest

import mcot_cvx as mc

GRID = np.linspace(0, 1, 100)
x, y = mc.Source({"p": GRID}), mc.Choice({"p": GRID})
powers = mc.E(y.p ** mc.Index("k", [1, 2]))


def uniform(target=0.25):
    constraints = {"mean": mc.E(y.p) == mc.Parameter("target", target)}
    return mc.Problem(x, y, cost=(x.p - y.p) ** 2, constraints=constraints, epsilon=0.01)


def test_the_epsilon_path_has_the_known_values_and_shares_the_problem_s_lowering():
    problem = uniform()
    table = mc.sweep(problem, "epsilon", [1, 0.01, 0, 0.001], moments={"m": powers, "mean": mc.E(y.p)})
    assert problem.solve().stats.lowering_seconds == 0
    assert table.index.name == "epsilon"
    assert table.value.tolist() == pytest.approx([0.5876566059, 0.0918938998, 0.06939598, 0.072744278])
    assert (table.transport_cost + table.index * table.kl).tolist() == pytest.approx(table.value.tolist())
    assert list(table.columns[-3:]) == ["m[1]", "m[2]", "mean"]
    assert table[["m[1]", "mean"]].to_numpy() == pytest.approx(0.25)
    assert (table.status == "solved").all()


def test_each_solve_starts_from_the_last():
    problem, targets = uniform(), np.linspace(0.25, 0.26, 5)
    cold = [problem.solve(parameters={"target": value}, warm_start=False) for value in targets]
    table = mc.sweep(problem, problem.parameters["target"], targets)
    assert table.value.tolist() == pytest.approx([solution.value for solution in cold])
    assert table.iterations.iloc[1:].sum() < sum(solution.stats.iterations for solution in cold[1:])
    assert problem.parameters["target"].value == 0.25


def test_a_failure_is_marked_and_has_no_figures():
    table = mc.sweep(uniform(None), "target", [0.3, -1, 0.25], moments={"m": powers})
    assert table.status.tolist() == ["solved", "infeasible", "solved"]
    assert table.loc[-1].drop("status").isna().all()
    assert table.value[0.25] == pytest.approx(0.0918938998)
    stopped = mc.sweep(uniform(), "epsilon", [1e-3], max_iter=1)
    assert stopped.status.tolist() == ["not converged"]
    assert stopped.drop(columns="status").isna().all(axis=None)


def test_a_failure_can_raise_and_names_its_value():
    with pytest.raises(mc.InfeasibleError, match="at target = -1"):
        mc.sweep(uniform(), "target", [0.3, -1], errors="raise")


def test_budgets_arrays_and_other_methods():
    assert mc.sweep(uniform(), "kl_budget", [0.5, 1.0]).kl.tolist() == pytest.approx([0.5, 1.0])
    small = mc.Choice({"p": GRID[::11]})
    both = mc.E(small.p ** mc.Index("k", [1, 2]))
    constraints = {"c": both == mc.Parameter("b") + mc.Parameter("shift")}
    problem = mc.Problem(x, small, cost=(x.p - small.p) ** 2, constraints=constraints, epsilon=0.1)
    values = {"narrow": [0.5, 0.3], "wide": [0.5, 0.4]}
    table = mc.sweep(problem, "b", values, method="conic", moments={"m": both}, parameters={"shift": 0.01})
    assert table["m[2]"].to_dict() == pytest.approx({"narrow": 0.31, "wide": 0.41}, abs=1e-6)
    assert mc.sweep(problem, "b", np.array(list(values.values())), parameters={"shift": 0}).index.tolist() == [0, 1]
    assert (mc.sweep(uniform(), "epsilon", [1, 0.5], method="sampled").value_stderr > 0).all()


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("mean", [1]), {}, "make it a Parameter"),
        (("epsilon", 0.1), {}, "list of values"),
        (("epsilon", []), {}, "at least one"),
        (("epsilon", [1, -1]), {}, "not negative"),
        (("epsilon", [None]), {}, "not None"),
        (("target", [np.nan]), {}, "NaN"),
        (("target", [0.3]), {"parameters": {"target": 1}}, "cannot also fix"),
        (("epsilon", [1]), {"moments": {"value": mc.E(y.p)}}, "named 'value'"),
        (("epsilon", [1]), {"moments": [powers]}, "maps column names"),
        (("epsilon", [1]), {"errors": "ignore"}, "'mark' or 'raise'"),
        (("epsilon", [1]), {"warm_start": False}, "warm_start"),
    ],
)
def test_bad_arguments(arguments, options, message):
    with pytest.raises(mc.ModelError, match=message):
        mc.sweep(uniform(), *arguments, **options)
