"""Random `Joint` problems, and the ways to state a `Problem` as one."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import partial, reduce
from operator import add

import numpy as np
from hypothesis import strategies as st

from mcot_cvx.certificate.sums import shares_of
from mcot_cvx.joint import Joint
from mcot_cvx.model.constraints import Penalty
from mcot_cvx.model.data import Array
from mcot_cvx.model.labels import shape_of
from mcot_cvx.model.moment_values import means_in
from mcot_cvx.model.moments import Mean, Moment, Scaled, stack
from mcot_cvx.model.tree import rewritten
from mcot_cvx.problem import Problem, declaration_of
from mcot_cvx.testing.case import (
    TOL,
    BaseCase,
    Case,
    Term,
    certified,
    picked,
    problem_with,
    require,
    require_optimal,
    restated,
)
from mcot_cvx.testing.forms import FORMS, LINEAR_FORMS, SLACKS, bounded, pick
from mcot_cvx.testing.strategies import EPSILONS, random_case, seeds
from mcot_cvx.testing.trajectory_strategies import random_chain_case, random_process_case

_KINDS: dict[str, Callable[..., Case]] = {
    "table": partial(random_case, max_terms=2),
    "chain": random_chain_case,
    "process": random_process_case,
}
_WEIGHT_DECADES = 1.5  # either way, by which each part's weights are scaled
_HAS_OWN_TERMS = 0.6  # of the parts
_LEAST_FRACTION = 0.05  # of a row's weight, that each of two parts gets


@dataclass(frozen=True, eq=False, repr=False)
class JointCase(BaseCase[Joint]):
    """A feasible Joint."""

    joint: Joint
    epsilon: float
    seed: int

    def declare(self) -> Joint:
        return self.joint


def joint_cases(*, forms: Collection[str] = LINEAR_FORMS, max_parts: int = 3) -> st.SearchStrategy[JointCase]:
    """Feasible Joints of tables, chains and processes, with shared terms and terms of their own.

    Of `PROPERTIES`, `no_duality_gap`, `weak_duality` and `vanishing_epsilon` apply.

    Parameters
    ----------
    forms
        As for `cases`.
    max_parts
        The most parts. There are two at least.
    """
    return seeds.map(partial(random_joint_case, forms=picked(forms, FORMS, "forms"), max_parts=max_parts))


def random_joint_case(seed: int, *, forms: Collection[str] = LINEAR_FORMS, max_parts: int = 3) -> JointCase:
    """The one of `joint_cases` that has this seed. The parts' witnesses together meet the shared terms."""
    rng = np.random.default_rng(seed)
    epsilon = pick(rng, EPSILONS)
    unnamed = [form for form in forms if form != "parameter"] or ["<="]  # two parts' Parameters would share a name
    parts = {}
    offers = []  # of each part: its features, each with its value under the witness and its width
    for number in range(rng.integers(2, max(max_parts, 2), endpoint=True)):
        kind = pick(rng, _KINDS)
        case = _KINDS[kind](int(rng.integers(2**32)), forms=unnamed if number else forms)
        x, y, setting, witness = case.scene(shares=10 ** rng.uniform(-_WEIGHT_DECADES, _WEIGHT_DECADES))
        problem = problem_with(x, y, case.terms(x, y, witness), setting, epsilon)
        members = [_some_member(rng, mean) for mean in _means_of(problem)]
        offers.append([_Feature(m, float(witness.evaluate(m)), float(witness.width(m))) for m in members])
        parts[f"{kind} {number}"] = problem if rng.random() < _HAS_OWN_TERMS else _without_terms(problem)

    shared = {}
    for number in range(rng.integers(1, 2, endpoint=True)):
        sums = [_Feature.mixed(rng, [pick(rng, own) for own in offers]) for _ in range(rng.integers(1, 3))]
        moment = stack([each.moment for each in sums])
        value = np.array([each.value for each in sums])
        width = np.array([each.width for each in sums])
        name = f"shared {number}"
        shared[name] = bounded(f"{name} bound", moment, pick(rng, forms), pick(rng, SLACKS), value, width)
    return JointCase(_joint_with(parts, shared), epsilon, seed)


@dataclass(frozen=True, eq=False)
class _Feature:
    """A single moment, its value under the witnesses, and the most by which plans can move it."""

    moment: Moment
    value: float
    width: float

    @classmethod
    def mixed(cls, rng: np.random.Generator, features: list["_Feature"]) -> "_Feature":
        """A sum in which each has about the same say, of either sign."""
        widths = np.array([feature.width for feature in features])
        values = np.array([feature.value for feature in features])
        factors = rng.normal(size=len(features)) / np.where(widths > 0, widths, 1)
        moment = reduce(add, [feature.moment * factor for feature, factor in zip(features, factors, strict=True)])
        return cls(moment, float(factors @ values), float(np.abs(factors) @ widths))


def _some_member(rng: np.random.Generator, moment: Moment) -> Moment:
    return moment[tuple(int(rng.integers(length)) for length in shape_of(moment.indexes))]


def _means_of(problem: Problem) -> list[Mean]:
    return means_in(*(side for entry in declaration_of(problem).requirements for side in entry.sides))


def _without_terms(problem: Problem) -> Problem:
    return problem.replace(constraints={}, penalties={})


def _joint_with(parts: Mapping[str, Problem], terms: Mapping[str, Term]) -> Joint:
    return Joint(
        parts,
        constraints={name: term for name, term in terms.items() if not isinstance(term, Penalty)},
        penalties={name: term for name, term in terms.items() if isinstance(term, Penalty)},
    )


def one_part(case: Case) -> None:
    """A Joint of one part is that Problem, whether each term is shared or the part's own.

    Parameters
    ----------
    case
        From `cases`, `chain_cases` or `process_cases`.
    """
    problem = case.problem
    rng = np.random.default_rng(case.seed)
    shared = {name: term for name, term in (problem.constraints | problem.penalties).items() if rng.random() < 0.5}
    part = problem.replace(
        constraints={name: term for name, term in problem.constraints.items() if name not in shared},
        penalties={name: term for name, term in problem.penalties.items() if name not in shared},
    )
    joint = _joint_with({"only": part}, shared)
    optimum = case.optimum
    for method in ("dual", "conic"):
        solution = certified(joint, joint.solve(method)).solution
        plan = optimum.statement.space.plan_of(solution.parts["only"])
        require_optimal(optimum, solution.value - optimum.sums.least_cost, plan, f"one part ({method})", 2 * TOL)


def split_source(case: Case) -> None:
    """A source may be split into two parts, with each moment added up over them.

    Parameters
    ----------
    case
        As for `one_part`.
    """
    whole = declaration_of(case.problem)
    means = _means_of(case.problem)
    halves = {name: case.declare(rows, shares=shares) for name, (rows, shares) in _halves(case).items()}
    leaves = {name: dict(zip(map(id, means), _means_of(half), strict=True)) for name, half in halves.items()}

    def own_term(mean: Mean, name: str) -> Moment:
        own = leaves[name][id(mean)]
        if mean.is_total:
            return own
        shares = _group_weights(own, halves[name]) / _group_weights(mean, case.problem)
        return own * float(shares[0]) if mean.by is None else Scaled(own, shares, own.indexes[:1])

    def added_up(node: Moment) -> Moment:
        return reduce(add, [own_term(node, name) for name in halves]) if isinstance(node, Mean) else node

    terms = {e.name: restated(e, [rewritten(side, added_up) for side in e.sides]) for e in whole.requirements}
    joint = _joint_with({name: _without_terms(half) for name, half in halves.items()}, terms)
    optimum = case.optimum
    for method in ("dual", "conic"):
        found = certified(joint, joint.solve(method)).solution.value
        require(
            abs(found - case.solution.value) <= 2 * TOL * optimum.value_unit,
            f"With the source in two parts ({method}), the value is {found} instead of {case.solution.value}.",
        )


def _halves(case: Case) -> dict[str, tuple[Array, Array]]:
    """Each part's rows, and its fraction of their weights. Rows are shared if a part would else lack a group."""
    rng = np.random.default_rng(case.seed)
    rows = rng.permutation(np.flatnonzero(case.source_weights))
    if len(rows) > 1 and all(mean.by is None for mean in _means_of(case.problem)):
        first, second = np.split(rows, [rng.integers(1, len(rows))])
        return {"first": (first, np.ones(len(first))), "second": (second, np.ones(len(second)))}
    rows = np.arange(len(case.source_weights))
    fractions = rng.uniform(_LEAST_FRACTION, 1 - _LEAST_FRACTION, len(rows))
    return {"first": (rows, fractions), "second": (rows, 1 - fractions)}


def _group_weights(mean: Mean, problem: Problem) -> Array:
    source = declaration_of(problem).source
    return np.bincount(shares_of(mean, source)[0], source.weights)
