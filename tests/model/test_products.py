"""`[]`, `.T` and `@` mean on a Parameter and on a vector column what they mean in NumPy."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import mcot_cvx as mc

rng = np.random.default_rng(0)
U, V = rng.random((6, 3)), rng.random((5, 2))
x, y = mc.Source({"v": U, "start": [0] * 6}), mc.Choice({"v": V})
VALUES = {"theta": rng.random(3), "A": rng.random((3, 2)), "S": rng.random((3, 3))}
FORMULAS = [
    "x.v @ A @ y.v",
    "x.v @ (A @ y.v)",
    "y.v @ A.T @ x.v",
    "x.v @ S.T @ (A @ y.v)",
    "x.v @ (S @ A) @ y.v",
    "x.v @ theta * y.v[0]",
    "theta[0] * y.v[1] + theta[-1] * x.v[2] * y.v[0]",
    "theta[1:] @ y.v",
    "y.v @ theta[::2]",
    "y.v @ theta[[2, 0]]",
    "x.v @ A[:, 1] * y.v[0]",
    "x.v @ S[..., :2] @ y.v",
    "(theta[0] + A[2, 1]) * y.v[0]",
    "y.v @ (theta @ A)",
]


def by_numpy(formula):
    cells = [[{"x": SimpleNamespace(v=u), "y": SimpleNamespace(v=v)} for v in V] for u in U]
    return np.array([[eval(formula, VALUES | cell) for cell in row] for row in cells])


def declare(expression):
    """With the expression as a cost and in a feature."""
    limit = mc.Soft(mc.E(expression * y.v[1]) >= 5, price=0.3)
    return mc.Problem(x, y, cost=expression, constraints={"c": limit}, epsilon=0.2)


@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.parametrize("kind", ["data", "parameter"])
def test_as_in_numpy(formula, kind):
    names = VALUES if kind == "data" else {name: mc.Parameter(name, 0 * value) for name, value in VALUES.items()}
    expression = eval(formula, names | {"x": x, "y": y})
    problem = declare(expression)
    solution = problem.solve(parameters={name: VALUES[name] for name in problem.parameters})
    assert solution.value == pytest.approx(declare(mc.matrix(by_numpy(formula), x, y)).solve().value, abs=1e-8)
    assert kind == "data" or repr(expression) == formula


@pytest.mark.parametrize("formula", ["x.v @ A @ y.v", "x.v @ (A @ y.v)", "y.v @ A.T @ x.v", "theta[1:] @ y.v"])
def test_the_value_may_wait_for_the_solve(formula):
    expression = eval(formula, {name: mc.Parameter(name) for name in VALUES} | {"x": x, "y": y})
    problem = declare(mc.apply(np.positive, expression))
    solution = problem.solve(parameters={name: VALUES[name] for name in problem.parameters})
    assert solution.value == pytest.approx(declare(mc.matrix(by_numpy(formula), x, y)).solve().value, abs=1e-8)
    assert mc.verify(problem, solution).ok


def test_in_a_bound():
    theta, A = mc.Parameter("theta", [0.2, 0.5, 0.3]), mc.Parameter("A", V[:3])
    solution = mc.Problem(x, y, cost=0, constraints={"c": mc.E(y.v) == A.T @ theta}, epsilon=1).solve()
    assert solution.evaluate(mc.E(y.v)).to_numpy() == pytest.approx(theta.value @ V[:3])


def test_labels_are_matched_by_label_and_components_by_position():
    i, j = mc.Index("i", list("abc")), mc.Index("j", list("pq"))
    frame = pd.DataFrame(VALUES["A"], list("abc"), list("pq")).iloc[::-1, ::-1]
    solution = declare(x.v @ VALUES["A"] @ y.v).solve()
    for matrix in (frame, mc.Parameter("A", frame)):
        assert declare(x.v[i] @ matrix @ y.v[j]).solve().value == pytest.approx(solution.value)
    assert solution.evaluate(mc.E(x.v @ mc.array([1, 2, 3], i))) == pytest.approx(U.mean(0) @ [1, 2, 3])


def test_the_steps_of_a_chain_broadcast():
    t = mc.Index("t", range(2))
    chain = mc.Chain({"v": V[:2]}, transition=[[0.7, 0.3], [0.4, 0.6]], over=t, start=x.start)
    costs = [x.v @ mc.Parameter("A", VALUES["A"]) @ chain.v]
    costs.append(sum(VALUES["A"][k, m] * x.v[k] * chain.v[m] for k in range(3) for m in range(2)))
    ours, written_out = (mc.Problem(x, chain, cost=cost.sum(t), epsilon=0.3).solve().value for cost in costs)
    assert ours == pytest.approx(written_out)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y.v @ theta", r"`y.v` has 2 entries.*`theta` has shape \(3,\)"),
        ("A @ x.v", r"3 columns, but `A` has shape \(3, 2\)"),
        ("x.v @ S @ y.v", "`x.v @ S` has 3 entries and `y.v` has 2"),
        ("x.v @ theta[0]", r"`theta\[0\]` has shape \(\)"),
        ("x.v @ theta @ y.v", "is a single number"),
        ("x.v @ theta[3]", r"`theta\[3\]` fails.*out of bounds"),
        ("declare(x.v @ A @ y.v).solve(parameters={'A': [1, 2]})", r"`A` has shape \(2,\).*\(3, 2\)"),
        ("declare(x.v @ theta).solve(parameters={'theta': 1})", r"`theta` has shape \(\).*\(3,\)"),
    ],
)
def test_shapes_that_do_not_fit(formula, message):
    with pytest.raises(mc.ModelError, match=message):
        eval(formula, globals() | {name: mc.Parameter(name, value) for name, value in VALUES.items()})
