"""The proof can fail: a fault is planted in each layer, and `verify` or a property must catch it.

A mutant wraps one function at a seam between the layers. If that function is gone or no longer called, its test fails.
"""

from dataclasses import replace
from functools import cache, cached_property, partial
from inspect import getattr_static
from typing import NamedTuple

import clarabel
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import mcot_cvx as mc
from mcot_cvx import fleet
from mcot_cvx.conic.flows import Flows
from mcot_cvx.lowering.network import JoinedNetwork
from mcot_cvx.lowering.program import Program
from mcot_cvx.model import moment_values
from mcot_cvx.model import parameters as filling
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.expressions import Window
from mcot_cvx.model.moments import Mean
from mcot_cvx.model.table import Table
from mcot_cvx.model.tree import fold, rewritten
from mcot_cvx.problem import problem_of, program_of
from mcot_cvx.results.plan import Plan
from mcot_cvx.results.solution import amended, record_of
from mcot_cvx.solving import lowered, methods
from mcot_cvx.spaces.kinds import kind_of
from mcot_cvx.spaces.table import results as table_results
from mcot_cvx.spaces.table.lowering.recipe import TableRecipe
from mcot_cvx.spaces.trajectories import steps
from mcot_cvx.spaces.trajectories.lowering import TrajectoryRecipe
from mcot_cvx.spaces.trajectories.policy import ChainPolicy, ProcessPolicy
from mcot_cvx.spaces.trajectories.tables import TrajectoryTable
from mcot_cvx.testing import PROPERTIES
from mcot_cvx.testing.strategies import random_case
from mcot_cvx.testing.trajectory_strategies import random_chain_case, random_process_case

SCALE = 1.001


def table(epsilon=0.1):
    """A fleet of uneven weights, whose cap and ramp limit both bind."""
    sessions = fleet.generate_sessions(24, slots=24)
    x = mc.Source(sessions, weights := np.tile([0.5, 1.5], 12))
    y, t = mc.Choice({"start": np.arange(24)}), mc.Index("t", np.arange(24))
    load = mc.total(x.power * mc.window(t, y.start, y.start + x.need))
    allowed = (y.start >= x.arrival) & (y.start + x.need <= x.departure)
    cap, ramp = fleet.usual_limits(sessions.assign(power=sessions.power * weights), 24)
    constraints = {"cap": load <= cap, "ramp": abs(load.diff(t)) <= ramp}
    return mc.Problem(x, y, cost=(y.start - x.arrival) ** 2, allowed=allowed, constraints=constraints, epsilon=epsilon)


def chain():
    """Heaters that would all be on, under a cap on the power that they draw within their own windows."""
    x = mc.Source({"first": [0, 2, 1], "power": [1.0, 2.0, 3.0], "until": [2, 4, 3]}, weights=[1, 2, 4])
    t, moves = mc.Index("t", range(5)), [[0.6, 0.3, 0.1], [0.3, 0.4, 0.3], [0.2, 0.3, 0.5]]
    y = mc.Chain({"on": [0.0, 0.5, 1.0]}, transition=moves, over=t, start=x.first)
    load = mc.total(x.power * y.on * mc.window(t, 0, x.until))
    constraints = {"cap": load <= 5 + t / 2, "end": mc.E(y.on.sel(t=4)) <= 0.5}
    return mc.Problem(x, y, cost=(x.power * (1 - y.on) ** 2).sum(t), constraints=constraints, epsilon=0.5)


class Mutant(NamedTuple):
    """`fault(original, *arguments)` runs in place of `owner.name`."""

    owner: object
    name: str
    fault: object

    def plant(self, monkeypatch):
        calls, original = [], getattr(self.owner, self.name)

        def mutated(*arguments, **options):
            calls.append(self.name)
            return self.fault(partial(original, **options), *arguments)

        kind = type(getattr_static(self.owner, self.name))
        if kind in (property, cached_property):
            original = original.fget if kind is property else original.func
            mutated = property(mutated)
        monkeypatch.setattr(self.owner, self.name, staticmethod(mutated) if kind is classmethod else mutated)
        return calls


def after(owner, name, change):
    """Pass what a function returns through `change`."""
    return Mutant(owner, name, lambda original, *arguments: change(original(*arguments)))


def in_matrix(change):
    """Of the lowered map from features to constraint rows."""

    def fault(limits, program, *rest):
        return limits(replace(program, matrix=sparse.csr_array(change(program.matrix.toarray()))), *rest)

    return Mutant(Program, "limits", fault)


def in_method(name, change):
    """Of what one method is asked: `change` maps the method and the limits to others."""
    return Mutant(
        methods.Method,
        "run",
        lambda run, *given: run(*(change(*given[:2]) if given[0].name == name else given[:2]), *given[2:]),
    )


def in_kernel(space, change):
    """Of the coefficients from which the dual builds its plan, though not those on which it iterates."""

    def fault(kernel, self, *rest):
        return kernel(type(self)(self.chunk, replace(self.tilt, coefficients=change(self.tilt.coefficients))), *rest)

    return Mutant(kind_of(space).gibbs, "kernel", fault)


def in_network(name, change):
    def fault(init, self, *rest):
        init(self, *rest)
        setattr(self, name, change(getattr(self, name)))

    return Mutant(JoinedNetwork, "__init__", fault)


def in_multipliers(change):
    def changed(solution):
        return amended(solution, multipliers={name: change(m) for name, m in record_of(solution).multipliers.items()})

    return after(methods, "solution_of", changed)


def without_the_cap(limits):
    bounds = limits.bounds.copy()
    bounds[limits.program.spans["cap"]] = np.inf
    return replace(limits, bounds=bounds)


def with_windows_shifted(recipe_of, declaration):
    def shifted(node, *children):
        if isinstance(node, Window):
            return Window(children[0], children[1] + 1, children[2] + 1, node.slack)
        return node.with_children(children) if children else node

    def leaf(node):  # it keeps its key, so that lowering takes it for the declared one
        if isinstance(node, Mean):
            expression, node = fold(node.expression, shifted), node.with_children(())
            vars(node)["expression"] = expression
        return node

    entries = (replace(e, sides=tuple(rewritten(side, leaf) for side in e.sides)) for e in declaration.requirements)
    return recipe_of(replace(declaration, requirements=tuple(entries)))


def with_weights_swapped(lower, recipe, rows, *rest):
    return lower(recipe, rows.reweighted(np.roll(rows.weights, 1)), *rest)


def with_a_wrong_objective(solver, squares, linear, *rest):
    return solver(squares, linear * np.random.default_rng(0).uniform(1, 1.3, len(linear)), *rest)


def first_two_swapped(values):
    return values[np.r_[1, 0, 2 : values.shape[0]]]


def plan_class(space):
    return table_results.TablePlan if space == "table" else kind_of(space).plan


def lowering(space):
    recipe = TableRecipe if space == "table" else TrajectoryRecipe
    return {
        "a sign": in_matrix(lambda matrix: matrix * np.where(np.arange(len(matrix)) % 2, -1, 1)[:, None]),
        "a scale of the features": in_matrix(lambda matrix: matrix / SCALE),
        "a scale of the cost": after(recipe, "lower", lambda chunk: replace(chunk, cost=SCALE * chunk.cost)),
        "a dropped constraint": after(Program, "limits", without_the_cap),
        "a shifted window": Mutant(lowered, "lower", with_windows_shifted),
        "a permuted row": Mutant(recipe, "lower", with_weights_swapped),
    }


def dual(space):
    return {
        "a sign": in_kernel(space, np.negative),
        "a scale": in_kernel(space, lambda coefficients: SCALE * coefficients),
        "a dropped constraint": in_method("dual", lambda method, limits: (method, without_the_cap(limits))),
        "a shifted window": in_kernel(space, lambda coefficients: np.roll(coefficients, 1)),
        "a permuted row": after(kind_of(space).gibbs, "kernel", first_two_swapped),
        "a doubled epsilon": in_method("dual", lambda m, limits: (replace(m, epsilon=2 * m.epsilon), limits)),
    }


def conic(space):
    return {
        "a sign": after(JoinedNetwork, "log_reference", np.negative),
        "a scale": in_network("cost", lambda cost: SCALE * cost),
        "a dropped constraint": in_method("conic", lambda method, limits: (method, without_the_cap(limits))),
        "a shifted window": after(
            JoinedNetwork, "factors", lambda pair: (pair[0], pair[1][:, np.roll(np.arange(pair[1].shape[1]), 1)])
        ),
        "a permuted row": in_network("supply", first_two_swapped),
        "a wrong objective in Clarabel": Mutant(clarabel, "DefaultSolver", with_a_wrong_objective),
        "a doubled epsilon in the cones": after(Flows, "divergence", lambda divergence: 2 * divergence),
        "a doubled epsilon throughout": in_method(
            "conic", lambda m, limits: (replace(m, epsilon=2 * m.epsilon), limits)
        ),
    }


def mapping(space):
    plan = plan_class(space)
    permuted = {
        "table": after(plan, "joint", first_two_swapped),
        "chain": Mutant(ChainPolicy, "stacked", lambda stacked, policy, row: stacked(policy, row - 1)),
    }
    return {
        "a sign": in_multipliers(np.negative),
        "a scale of the value": after(methods, "solution_of", lambda found: replace(found, value=SCALE * found.value)),
        "a scale of the moments": after(plan, "linear_part", lambda values: SCALE * values),
        "a dropped constraint": in_multipliers(lambda values: values * (values.size not in (5, 24))),
        "a shifted window": in_multipliers(lambda values: np.roll(values, 1, axis=-1)),
        "a permuted row": permuted[space],
    }


PROBLEMS = {"table": table, "chain": chain}
BLAMED = {lowering: {"dual", "conic"}, dual: {"dual"}, conic: {"conic"}, mapping: {"dual", "conic"}}
MUTANTS = [
    pytest.param(space, mutant, blamed, id=f"{space}, {layer.__name__}: {name}")
    for space in PROBLEMS
    for layer, blamed in BLAMED.items()
    for name, mutant in layer(space).items()
]


@pytest.mark.parametrize("declare", [table, partial(table, epsilon=0), chain], ids=["table", "epsilon 0", "chain"])
def test_with_no_fault_nothing_fails_and_every_constraint_binds(declare):
    report = mc.verify(declare())
    assert report.ok, report
    assert all(np.max(duals) > 1e-3 for duals in report.solutions["dual"].duals.values())


@pytest.mark.parametrize(("space", "mutant", "blamed"), MUTANTS)
def test_verify_catches_the_fault_and_blames_the_right_methods(space, mutant, blamed, monkeypatch):
    calls = mutant.plant(monkeypatch)
    report = mc.verify(PROBLEMS[space]())
    assert calls, f"nothing calls {mutant.name} any more, so this mutant must move"
    assert {check.method for check in report.failures} - {"both"} == blamed, report
    # The conic method measures its own point, so it may refuse it before the certificate can.
    assert report.outcome == "refuted" or (blamed == {"conic"} and "ground truth is missing" in report.reason), report


@pytest.mark.parametrize("name", ["a scale of the features", "a dropped constraint", "a shifted window"])
def test_a_fault_in_lowering_fools_both_compilers_but_not_the_certificate(name, monkeypatch):
    lowering("table")[name].plant(monkeypatch)
    checks = mc.verify(table(epsilon=0)).checks
    assert {check.method for check in checks if check.outcome == "refuted"} == {"dual", "conic"}
    assert (checks[-1].name, checks[-1].outcome) == ("same value", "proved")


def with_a_wrong_covariance(sums):
    return sums if sums.covariance is None else replace(sums, covariance=1.01 * sums.covariance)


ONLY_A_PROPERTY = {
    "derivatives": (after(kind_of("table").gibbs, "sums", with_a_wrong_covariance), "The Hessian"),
    "newton_convergence": (after(kind_of("table").gibbs, "sums", with_a_wrong_covariance), "Newton step"),
}


@pytest.mark.parametrize("name", ONLY_A_PROPERTY)
def test_a_fault_that_leaves_the_answer_right_is_caught_by_a_property(name, monkeypatch):
    case, (mutant, message) = partial(random_case, 1, features=["choice"], forms=["=="]), ONLY_A_PROPERTY[name]
    PROPERTIES[name](case())
    mutant.plant(monkeypatch)
    assert mc.verify(case().problem).ok
    with pytest.raises(AssertionError, match=message):
        PROPERTIES[name](case())


def test_random_declarations_find_a_shifted_window(monkeypatch):
    lowering("table")["a shifted window"].plant(monkeypatch)
    with pytest.raises(AssertionError, match="does not verify"):
        PROPERTIES["no_duality_gap"](random_case(0, features=["window"], forms=["soft <="]))


# What the user reads, and the model code that the solvers and the certificate could share.

SPACES = ("table", "chain", "process")
STRENGTHS = {"epsilon": {"epsilon": 0.5}, "epsilon 0": {"epsilon": 0}, "budget": {"kl_budget": 0.6}}
TODAY = {"rate": 1.5, "profile": [1.0, 1.2, 0.9, 1.1], "cap": [9.0, 11.0, 8.0, 10.0]}  # unlike the declared values


def homes(space, strength="epsilon"):
    """Labelled rows, one of no weight, with Parameters in the cost, a feature and a bound."""
    columns = {"first": [0, 2, 1, 0, 1, 1], "power": [1.0, 2.0, 3.0, 1.5, 2.5, 1.0], "team": list("rbrbrr")}
    x = mc.Source(pd.DataFrame(columns, index=list("uvwxyz")), weights=[1, 2, 4, 3, 0, 2])
    t, levels = mc.Index("t", [10, 11, 12, 13]), pd.DataFrame({"on": [0.0, 0.5, 1.0]}, index=["off", "low", "high"])
    moves = np.array([[0.6, 0.4, 0.0], [0.3, 0.4, 0.3], [0.0, 0.5, 0.5]])
    if space == "table":
        y = mc.Choice.grid(on=[0.0, 0.5, 1.0], start=[10, 11, 12])
        on = y.on * mc.window(t, y.start, y.start + 3)
        setting = {"allowed": y.start >= 10 + x.first}
    elif space == "chain":
        y = mc.Chain(levels, transition=moves, over=t, start=x.first)
        on = y.on
        setting = {"allowed": (on < 1) | (t != 11), "reference": np.exp(-0.2 * on.sum(t))}
    else:
        down = [[1, 0, 0], [0.9, 0.1, 0], [0.5, 0.5, 0]]
        y = mc.Process(levels, {"heat": [0.0, 1.0]}, transition=[down, moves], over=t, start=x.first)
        on = (y.heat + mc.after(y.on)) / 2
        setting = {"allowed": (y.heat == 0) | (y.on < 1), "reference": np.exp(-0.2 * y.heat.sum(t))}
    signs = np.array([1.0, -1.0])  # so that the multipliers have both
    profile = mc.array(mc.Parameter("profile", np.ones(4)), t)
    constraints = {
        "cap": mc.total(x.power * on * profile) <= mc.Parameter("cap", np.full(4, 12.0)),
        "teams": signs * mc.E(on.sum(t) - on.sel(t=13), by=x.team) == signs * [0.8, 0.9],
    }
    cost = (mc.Parameter("rate", 1.0) * x.power * (1 - on) ** 2).sum(t)
    return mc.Problem(x, y, cost=cost, constraints=constraints, **setting, **STRENGTHS[strength])


lowered_homes = cache(homes)  # a fault in a reading leaves nothing behind in the problem, nor in its solutions


@cache
def solved(problem, is_today):
    return problem.solve(parameters=TODAY if is_today else None)


def stale(name):
    """A reading of the solve at the declared values of the Parameters."""
    return Mutant(mc.Solution, name, lambda read, solution, *rest: read(solved(problem_of(solution), False), *rest))


def rolled(values):
    """The rows of a matrix, or the values of a Series or a column, each in the next one's place."""
    if isinstance(values, pd.Series):
        return pd.Series(np.roll(values, 1), values.index)
    return values[np.roll(np.arange(values.shape[0]), 1)] if np.ndim(values) else values


def relabelled(shown):
    return shown.set_axis(shown.index[np.roll(np.arange(len(shown)), 1)])


def in_column(reading, name, change):
    return after(mc.Solution, reading, lambda frame: frame.assign(**{name: change(frame[name])}))


def in_duals(change):
    return after(mc.Solution, "duals", lambda duals: {name: change(series) for name, series in duals.items()})


def in_tilt(change):
    return after(Plan, "tilt", lambda tilt: replace(tilt, coefficients=change(tilt.coefficients)))


def in_new_rows(change):
    return after(mc.Solution, "_read_rows", change)


def for_no_weight(change):
    """Of the kernel where no mass goes, so that the plan stays as it is."""

    def fault(kernel_of, plan):
        def kernel(chunk):
            network, right = kind_of(chunk.space).network(chunk), kernel_of(plan)(chunk)
            wrong = change(right, network.kernel(1 / network.fans.from_rows(1.0 * network.fans.counts)))
            is_reached = network.masses(np.ones(network.fans.size)) > 0
            return np.where(network.kernel(network.fans.from_rows(1.0 * is_reached)) > 0, right, wrong)

        return kernel

    return Mutant(Plan, "kernel", fault)


def readings(space):
    """By the check that must refute it, each fault."""
    plan, solution = plan_class(space), mc.Solution
    faults = {
        "reported duals": {
            "a sign": in_duals(np.negative),
            "no sign": in_duals(np.abs),
            "a scale": in_duals(lambda series: SCALE * series),
            "a permutation": in_duals(rolled),
            "a shifted label": in_duals(relabelled),
            "swapped names": after(
                solution, "duals", lambda duals: dict(zip(duals, list(duals.values())[::-1], strict=True))
            ),
            "a stale value": stale("duals"),
        },
        "reported moments": {
            "a sign": after(solution, "evaluate", np.negative),
            "a scale": after(plan, "linear_part", lambda values: SCALE * values),
            "a permutation": after(solution, "evaluate", rolled),
            "a shifted label": after(
                solution, "evaluate", lambda found: relabelled(found) if np.ndim(found) else found
            ),
            "a stale value": stale("evaluate"),
        },
        "evaluate(new moment)": {
            "a sign": after(plan, "_means_of", lambda found: (found[0], -found[1])),
            "a scale": after(plan, "_means_of", lambda found: (found[0], SCALE * found[1])),
        },
        "reported settings": {
            "stale Parameters": stale("parameters"),
        },
        "rows of no weight": {
            "no response": for_no_weight(lambda right, uniform: uniform),
            "no kernel": for_no_weight(lambda right, uniform: 0 * right),
            "a scale": for_no_weight(lambda right, uniform: SCALE * right),
            "a share of no response": for_no_weight(lambda right, uniform: 0.99 * right + 0.01 * uniform),
        },
        "policy()": {"a stale value": stale("policy")},
        "policy(new rows)": {
            "a sign": in_tilt(np.negative),
            "a scale": in_tilt(lambda coefficients: SCALE * coefficients),
            "a permutation": in_tilt(rolled),
            "a scale of epsilon": after(Plan, "tilt", lambda tilt: replace(tilt, epsilon=SCALE * tilt.epsilon)),
            "shifted rows": in_new_rows(lambda rows: rows.take(np.roll(np.arange(len(rows)), 1))),
            "a dropped row": in_new_rows(lambda rows: rows.take(slice(1, None))),
            "the source's rows": Mutant(solution, "policy", lambda policy, found, *_: policy(found)),
        },
        "to_frame()": {
            "a sign": in_column("to_frame", "mass", np.negative),
            "a scale": in_column("to_frame", "probability", lambda column: SCALE * column),
            "a scale of the mass": in_column("to_frame", "mass", lambda column: SCALE * column),
            "a permutation": in_column("to_frame", "probability", rolled),
            "a shifted label": in_column("to_frame", "row", rolled),
            "a shifted column of the source": in_column("to_frame", "power", rolled),
            "a shifted column of the choice": in_column("to_frame", "on", rolled),
            "a dropped line": after(solution, "to_frame", lambda frame: frame.iloc[1:]),
            "a stale value": stale("to_frame"),
        },
        "sample()": {
            "a sign": in_column("sample", "on", lambda column: -1 - column),
            "a scale": in_column("sample", "on", lambda column: SCALE * column),
            "a shifted label": after(solution, "sample", relabelled),
            "a permutation": after(
                solution, "sample", lambda drawn: drawn.sort_values(list(drawn)).set_axis(drawn.index)
            ),
        },
    }
    if space == "table":
        faults["kernel()"] = {
            "a sign": after(solution, "kernel", lambda kernel: -kernel),
            "a scale": after(solution, "kernel", lambda kernel: SCALE * kernel),
            "a permutation": after(solution, "kernel", rolled),
            "a shifted choice": after(solution, "kernel", lambda kernel: sparse.csr_array(rolled(kernel.T.tocsr()).T)),
            "a stale value": stale("kernel"),
        }
        faults["marginal"] = {
            "a sign of plan()": after(solution, "plan", lambda joint: -joint),
            "a scale of plan()": after(solution, "plan", lambda joint: SCALE * joint),
            "a permutation of plan()": after(solution, "plan", rolled),
        }
        faults["duality gap"] = {"a stale plan()": stale("plan")}
        faults["to_frame()"]["a shifted choice"] = in_column("to_frame", "choice", rolled)
        return faults
    policy = {"chain": ChainPolicy, "process": ProcessPolicy}[space]
    faults["kernel()"] = {
        "a scale of marginals()": after(policy, "marginals", lambda frame: SCALE * frame),
        "a shifted label of marginals()": after(policy, "marginals", relabelled),
        "another row's marginals()": Mutant(policy, "marginals", lambda read, found, row: read(found, row - 1)),
    }
    faults["duality gap"] = {"a stale kernel()": stale("kernel")}
    faults["to_frame()"]["a shifted step"] = in_column("to_frame", "t", rolled)
    if space == "chain":
        faults["kernel()"] |= {
            "a sign": after(policy, "__getitem__", lambda matrices: [-matrix for matrix in matrices]),
            "a scale": after(policy, "__getitem__", lambda matrices: [SCALE * matrix for matrix in matrices]),
            "a shifted step": after(policy, "__getitem__", lambda matrices: [*matrices[1:], matrices[0]]),
            "a permutation": Mutant(policy, "__getitem__", lambda read, found, row: read(found, row - 1)),
        }
    else:
        faults["support"] = {"a sign of the policy": after(policy, "__getitem__", np.negative)}
        faults["marginal"] = {"a scale of the policy": after(policy, "__getitem__", lambda array: SCALE * array)}
        faults["duality gap"] |= {
            "a shifted step of the policy": after(policy, "__getitem__", rolled),
            "a permuted policy": Mutant(policy, "__getitem__", lambda read, found, row: read(found, row - 1)),
        }
        faults["sample()"]["a shifted state reached"] = in_column("sample", "next_state", rolled)
    return faults


def in_pieces(change):
    """Of the split of each expression into steps."""
    return after(steps, "_split", lambda split: split._replace(pieces=change(split.pieces)))


def a_step_later(piece):
    return piece if piece.steps is None else replace(piece, steps=(piece.steps + 1) % 4)


def at_declared_values(original, declaration, *_):
    return original(declaration, {name: parameter.value for name, parameter in declaration.parameters.items()})


def model(space):
    faults = {
        "overrides are ignored": Mutant(Declaration, "parameter_values", lambda values, found, *_: values(found)),
        "a scale of every Parameter": after(
            Declaration, "parameter_values", lambda values: {name: SCALE * value for name, value in values.items()}
        ),
        "stale values are filled in": Mutant(Declaration, "with_values", at_declared_values),
        "a stale lowering": after(lowered, "is_equal", lambda _: True),
        "a sign of a filled value": after(filling, "quantity_value", lambda value: value if np.ndim(value) else -value),
        "a scale of a filled value": after(filling, "quantity_value", lambda value: SCALE * value),
        "a permuted filled value": after(filling, "quantity_value", rolled),
        "a scale of a bound": after(moment_values, "quantity_value", lambda value: SCALE * value),
        "a permuted bound": after(moment_values, "quantity_value", rolled),
        "a stale bound": Mutant(moment_values, "quantity_value", lambda value, quantity, *_: value(quantity, {})),
        "a scale of the total weight": after(Table, "total_weight", lambda weight: SCALE * weight),
        "a count for the total weight": Mutant(Table, "total_weight", lambda _, table: float(len(table))),
        "a scale of the groups' weights": after(Table, "group_weights", lambda weights: SCALE * weights),
        "permuted weights of groups": after(Table, "group_weights", rolled),
    }
    if space == "table":
        return faults
    return faults | {
        "a scale of a piece": in_pieces(lambda pieces: [replace(p, expression=SCALE * p.expression) for p in pieces]),
        "a lost sign of a piece": Mutant(steps, "_wrapped", without_negation),
        "a shifted step": in_pieces(lambda pieces: [*pieces[:-1], a_step_later(pieces[-1])]),
        "a dropped piece": in_pieces(lambda pieces: pieces[:1]),
        "a repeated piece": in_pieces(lambda pieces: [*pieces, *pieces[1:]]),
        "a shifted condition": after(steps, "_split", lambda s: s._replace(whole=s.whole and a_step_later(s.whole))),
        "shifted starts": after(TrajectoryTable, "starts", rolled),
    }


def without_negation(wrapped, piece, wrap, *rest):
    return piece if getattr(wrap, "__name__", "") == "__neg__" else wrapped(piece, wrap, *rest)


@pytest.mark.parametrize("strength", STRENGTHS)
@pytest.mark.parametrize("space", SPACES)
def test_with_no_fault_every_reading_is_checked_and_proved(space, strength):
    problem = lowered_homes(space, strength)
    report = mc.verify(problem, parameters=TODAY)
    assert report.ok, report
    assert mc.verify(problem, solved(problem, True)).ok
    unaffordable = {"policy(new rows)"} if strength == "epsilon 0" else set()
    assert set(readings(space)) - {check.name for check in report} == unaffordable


def reading_faults():
    """Every fault at a positive epsilon, and the first of each check at the other strengths."""
    for space in SPACES:
        for check, faults in readings(space).items():
            for number, (name, mutant) in enumerate(faults.items()):
                for strength in ["epsilon"] if number else STRENGTHS:
                    if (check, strength) != ("policy(new rows)", "epsilon 0"):
                        yield pytest.param(space, strength, check, mutant, id=f"{space}, {strength}, {check}: {name}")


@pytest.mark.parametrize(("space", "strength", "check", "mutant"), list(reading_faults()))
def test_verify_catches_a_fault_in_what_the_user_reads(space, strength, check, mutant, monkeypatch):
    problem = lowered_homes(space, strength)
    solution = solved(problem, True)
    mutant.plant(monkeypatch)
    if check == "reported settings":  # which only a solution that `verify` asked for must show
        report = mc.verify(problem, parameters=TODAY, max_conic_cells=0)
    else:
        report = mc.verify(problem, solution)
    assert check in {each.name for each in report if each.outcome == "refuted"}, report


@pytest.mark.parametrize(("space", "name"), [(space, name) for space in SPACES for name in model(space)])
def test_verify_catches_a_fault_in_the_model_code_that_the_solvers_use(space, name, monkeypatch):
    calls = model(space)[name].plant(monkeypatch)
    problem = homes(space)
    program_of(problem)  # at the declared values, which leaves something to be stale
    report = mc.verify(problem, parameters=TODAY, max_conic_cells=0)
    assert calls
    assert report.outcome == "refuted", report


def with_draws(change):
    """Of the uniform numbers from which a Chain or a Process picks."""
    return lambda walk, policy, chunk, probabilities, draws: walk(policy, chunk, probabilities, change(draws))


def draw_faults(space):
    """They leave every draw possible, or lie in the solve that `policy` needs at epsilon 0."""
    solution = mc.Solution
    faults = {
        "the seed is ignored": Mutant(solution, "sample", lambda sample, found, _, *rest: sample(found, 0, *rest)),
        "new rows draw with no prices": Mutant(solution, "sample", without_prices),
        "ties are broken by a large epsilon": Mutant(solution, "_responsive_plan", with_a_large_epsilon),
    }
    changes = {"biased draws": np.square, "one draw for all rows": lambda draws: 0 * draws + draws[:1]}
    for name, change in changes.items():
        if space == "table":
            faults[name] = Mutant(
                table_results,
                "_draw",
                lambda draw, chunk, kernel, draws, change=change: draw(chunk, kernel, change(draws)),
            )
        else:
            faults[name] = Mutant({"chain": ChainPolicy, "process": ProcessPolicy}[space], "_walk", with_draws(change))
    if space == "table":
        faults["biased draws for new rows"] = Mutant(
            table_results, "draw_cells", lambda draw, p, *rest: draw(np.sqrt(p), *rest)
        )
    return faults


def with_a_large_epsilon(responsive_plan, solution):
    plan_at = record_of(solution).plan_at
    return (
        responsive_plan(solution)
        if plan_at is None
        else plan_at(10 * record_of(solution).plan.program.summary.typical_cost)
    )


def without_prices(sample, solution, seed, *rows):
    return sample(problem_of(solution).replace(constraints={}).solve() if rows else solution, seed, *rows)


CASES = {
    "table": partial(random_case, 1, features=["choice"], forms=["=="]),
    "chain": partial(random_chain_case, 6, forms=["=="]),
    "process": partial(random_process_case, 2, forms=["=="]),
}


@pytest.mark.parametrize("space", SPACES)
def test_with_no_fault_the_draws_and_the_policy_pass(space):
    PROPERTIES["readings"](CASES[space]())


@pytest.mark.parametrize(("space", "name"), [(space, name) for space in SPACES for name in draw_faults(space)])
def test_a_fault_that_verify_cannot_afford_to_see_is_caught_by_a_property(space, name, monkeypatch):
    draw_faults(space)[name].plant(monkeypatch)
    with pytest.raises(AssertionError, match=r"draws|At epsilon 0"):
        PROPERTIES["readings"](CASES[space]())
