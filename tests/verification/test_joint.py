"""`verify` on a Joint: right answers are proved, and each planted fault is refuted."""

from dataclasses import replace
from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

import mcot_cvx as mc
from mcot_cvx.certificate.lagrangian import farkas_check
from mcot_cvx.model import parts as joining
from mcot_cvx.results.solution import amended, record_of
from mcot_cvx.spaces.parts.lowering import JointFeatures
from mcot_cvx.verification.script import verify_script
from mcot_cvx.verification.verifier import statement_of
from tests.properties.test_mutations import Mutant, after

T = mc.Index("t", range(3))


def fleet(weights, **terms):
    """Each of `terms` is a function of the load."""
    x, y = mc.Source({"kw": [1.0, 2.0, 3.0]}, weights), mc.Choice({"start": range(3)})
    load = mc.total(x.kw * (y.start == T))
    own = {argument: {"own": term(load)} for argument, term in terms.items()}
    return mc.Problem(x, y, cost=y.start**2 / x.kw, epsilon=0.3, **own), load


def two_fleets(cap=14):
    """Tables of one shape, so that one part's answer fits the other. Both pay for a term of their own."""
    cars, car_load = fleet([1, 2, 1], constraints=lambda load: mc.Soft(load[2] >= 3, 0.02))
    vans, van_load = fleet([4, 1, 3], penalties=lambda load: mc.Penalty(load[1], lambda m: 0.01 * cp.square(m)))
    return mc.Joint({"cars": cars, "vans": vans}, constraints={"grid": car_load + van_load <= cap})


def all_kinds():
    """With a Parameter in a part's cost and one in a shared moment, and a row of no weight."""
    cars, car_load = fleet([1, 0, 2], constraints=lambda load: abs(load.diff(T)) <= 3)
    x = mc.Source({"first": [0, 1], "kw": [1.0, 2.0]}, [2, 1])
    chain = mc.Chain({"on": [0, 1]}, transition=[[0.6, 0.4], [0.3, 0.7]], over=T, start="first")
    moves = [[[1, 0], [0.5, 0.5]], [[0.2, 0.8], [0, 1]]]
    process = mc.Process({"warm": [0, 1]}, {"on": [0, 1]}, transition=moves, over=T, start="first")
    heaters = mc.Problem(x, chain, cost=(mc.Parameter("comfort", 0.5) * (1 - chain.on)).sum(T), epsilon=0.3)
    pumps = mc.Problem(x, process, cost=(1 - process.warm).sum(T), epsilon=0.3)
    load = car_load + mc.total(x.kw * chain.on) + mc.total(mc.Parameter("loss", 1.5) * process.on)
    return mc.Joint(
        {"cars": cars, "heaters": heaters, "pumps": pumps},
        constraints={"grid": load <= 7, "ball": mc.Convex(load, lambda m: [cp.norm(m) <= 10.5])},
    )


def refuted(report):
    return {check.name: check.detail for check in report.checks if check.outcome == "refuted"}


@pytest.mark.parametrize("epsilon", [0.3, 0])
@pytest.mark.parametrize("declare", [two_fleets, all_kinds])
def test_right_answers_are_proved_with_all_that_the_parts_show(declare, epsilon):
    report = mc.verify(declare().replace(epsilon=epsilon))
    assert report.ok, report
    assert set(report.solutions) == {"dual", "conic"}
    assert report.solutions["dual"].duals["grid"].max() > 0
    readings = ["reported value", "reported duals", "kernel()", "to_frame()", "sample()", "evaluate(new moment)"]
    assert {f"parts: {name}" for name in readings} <= {check.name for check in report}


def test_parameters_of_parts_and_of_shared_moments_are_filled_in():
    joint = all_kinds()
    solution = joint.solve(parameters={"comfort": 0.8, "loss": 1.2})
    assert mc.verify(joint, solution).ok
    for other in ({"comfort": 0.7}, {"loss": 1.3}):
        assert mc.verify(joint, solution, parameters=other).outcome == "refuted"


def test_infeasibility_is_proved_and_a_proof_that_misses_a_part_is_not():
    cars, car_load = fleet([1, 1, 1])
    vans, van_load = fleet([1, 1, 1], constraints=lambda load: load[0] >= 5)
    joint = mc.Joint({"cars": cars, "vans": vans}, constraints={"grid": car_load + van_load <= 4.5})
    report = mc.verify(joint)
    assert (report.status, report.outcome) == ("infeasible", "proved")
    certificate = report.infeasibility.certificate
    assert set(certificate) == {"grid", "vans.own"}
    assert farkas_check(statement_of(joint), {"grid": certificate["grid"]}, "dual").outcome == "refuted"


def test_a_huge_cost_in_one_part_does_not_hide_the_small_costs_of_another():
    x, y = mc.Source({"p": [0.0, 1.0]}), mc.Choice({"p": [0.0, 1.0]})
    banned = mc.Problem(x, y, cost=1e12 * y.p + x.p * y.p, constraints={"some": mc.E(y.p) >= 0.25}, epsilon=0)
    cars, load = fleet([1, 2, 1])

    joint = mc.Joint({"banned": banned, "cars": cars.replace(epsilon=0)}, constraints={"grid": load <= 5})
    report = mc.verify(joint, joint.solve())
    assert report.ok
    assert "small costs" in {check.name for check in report}
    careless = joint.replace(constraints={"grid": load <= 4}).solve()
    assert "small costs" in refuted(mc.verify(joint, careless))


def with_wrong_shares(parts):
    return {name: part._replace(share=share) for (name, part), share in zip(parts.items(), (0.34, 0.66), strict=True)}


def without_the_cars(linear_map, features, moments, source):
    is_kept = np.ones(features.size)
    is_kept[features._places["cars"].features] = 0
    return linear_map(features, moments, source) @ sparse.diags_array(is_kept, format="csr")


SOLVER_FAULTS = {
    "a wrong share": after(joining.JointDeclaration, "parts", with_wrong_shares),
    "a price that is not weighed": Mutant(
        joining, "_scaled", lambda scaled, entry, part, share: scaled(entry, part, 1 if part == "cars" else share)
    ),
    "a penalty that is not weighed": Mutant(
        joining, "_scaled", lambda scaled, entry, part, share: scaled(entry, part, 1 if part == "vans" else share)
    ),
    "a moment that misses a part": Mutant(JointFeatures, "linear_map", without_the_cars),
}


@pytest.mark.parametrize("fault", SOLVER_FAULTS)
def test_a_fault_that_both_compilers_share_is_refuted(fault, monkeypatch):
    calls = SOLVER_FAULTS[fault].plant(monkeypatch)
    report = mc.verify(two_fleets())
    assert calls
    for method in ("dual", "conic"):
        blamed = {check.name for check in report if check.method == method and check.outcome == "refuted"}
        assert blamed & {"duality gap", "constraint 'grid'", "marginal"}, report


@cache
def solved():
    joint = two_fleets()
    return joint, joint.solve()


def with_parts(solution, **changed):
    class Shown(mc.Solution):
        parts = solution.parts | changed

    return Shown(**{name: getattr(solution, name) for name in solution.__dataclass_fields__})


def test_swapped_parts_are_refuted():
    joint, solution = solved()
    assert mc.verify(joint, with_parts(solution)).ok
    swapped = with_parts(solution, cars=solution.parts["vans"], vans=solution.parts["cars"])
    assert "'cars'" in refuted(mc.verify(joint, swapped))["parts"]
    with_the_vans_plan = misreading("plan", lambda plan, _: plan(solution.parts["vans"]))(solution.parts["cars"])
    assert "marginal" in refuted(mc.verify(joint, with_parts(solution, cars=with_the_vans_plan)))


def misreading(name, change):
    def fault(part):
        def read(self, *arguments):
            return change(getattr(mc.Solution, name), self, *arguments)

        return type("Shown", (mc.Solution,), {name: read})(**{f: getattr(part, f) for f in part.__dataclass_fields__})

    return fault


def at_the_joints_multipliers(part):
    return amended(part, multipliers={name: 2 / 3 * each for name, each in record_of(part).multipliers.items()})


def as_if_alone(policy, part, *rows):
    return policy(solved()[0].parts["vans"].solve() if rows else part, *rows)


PART_FAULTS = {
    "reported value": lambda part: replace(part, value=part.value * 1.001),
    "reported cost": lambda part: replace(part, transport_cost=part.transport_cost * 1.001),
    "reported KL": lambda part: replace(part, kl=part.kl * 1.001),
    "reported penalty": lambda part: replace(part, penalty=part.penalty * 2 / 3),
    "reported duals": at_the_joints_multipliers,
    "reported moments": misreading("evaluate", lambda evaluate, *given: 1.001 * evaluate(*given)),
    "kernel()": misreading("kernel", lambda kernel, part: kernel(part)[::-1]),
    "policy(new rows)": misreading("policy", as_if_alone),
}


@pytest.mark.parametrize("check", PART_FAULTS)
def test_a_fault_in_what_one_part_shows_is_refuted_and_the_part_is_named(check):
    joint, solution = solved()
    report = mc.verify(joint, with_parts(solution, vans=PART_FAULTS[check](solution.parts["vans"])))
    assert refuted(report)[f"parts: {check}"].startswith("in part 'vans'")


def test_solutions_of_other_problems_are_refused():
    joint, solution = solved()
    cars = joint.parts["cars"]
    for problem, given in [(cars, solution.parts["cars"]), (joint, solution.parts["cars"]), (cars, solution)]:
        with pytest.raises(mc.ModelError, match="verified as a whole"):
            mc.verify(problem, given)
    with pytest.raises(mc.ModelError, match="another part name"):
        mc.verify(joint.replace(parts={"cars": cars, "lorries": joint.parts["vans"]}), solution)


def test_the_order_of_the_parts_does_not_matter():
    joint, solution = solved()
    assert mc.verify(joint.replace(parts=dict(reversed(joint.parts.items()))), solution).ok


def test_a_scripts_joint_is_verified_and_its_parts_only_if_they_are_solved_alone(tmp_path):
    (script := tmp_path / "model.py").write_text(
        "import mcot_cvx as mc\n"
        "x, y, z = mc.Source({'p': [0.0, 1.0]}), mc.Choice({'p': [0.0, 1.0]}), mc.Choice({'p': [0.0, 2.0]})\n"
        "first = mc.Problem(x, y, cost=-y.p, epsilon=1)\n"
        "second = mc.Problem(x, z, cost=-z.p, epsilon=1)\n"
        "joint = mc.Joint({'a': first, 'b': second}, constraints={'sum': mc.E(y.p) + mc.E(z.p) <= 1})\n"
        "second.solve()\n"
    )
    results = verify_script(str(script), [])
    assert [(each["declared"], each["ok"]) for each in results["problems"]] == [
        ("model.py:4", True),
        ("model.py:5", True),
    ]
