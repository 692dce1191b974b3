"""Running every property on a user's own class of constraints."""

import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import hypothesis
import numpy as np
from hypothesis import strategies as st

from mcot_cvx.errors import ModelError
from mcot_cvx.model.constraints import Constraint, Convex, Penalty, Soft
from mcot_cvx.model.data import Array
from mcot_cvx.model.labels import labelled
from mcot_cvx.model.table import read_table
from mcot_cvx.problem import declaration_of
from mcot_cvx.testing.case import Case, Witness, problem_with
from mcot_cvx.testing.features import random_choice, random_source
from mcot_cvx.testing.judging import picked
from mcot_cvx.testing.properties import PROPERTIES
from mcot_cvx.testing.rewriting import restated
from mcot_cvx.testing.strategies import epsilons, seeds, settings_for
from mcot_cvx.verification.curved import Curved
from mcot_cvx.verification.lagrangian import Lagrangian
from mcot_cvx.verification.moments import Measured
from mcot_cvx.verification.statement import Statement

_ROOM = 0.02  # of a moment's width, left between the witness and a bound that was moved


@dataclass(frozen=True)
class Tally:
    """How many random problems passed, and in how many of them the class changed the optimal plan."""

    examples: int
    binding: int


def check_moment_class(
    build: Callable[..., Any],
    *,
    source: Any = None,
    choice: Any = None,
    cost: Callable[[Any, Any], Any] | None = None,
    allowed: Callable[[Any, Any], Any] | None = None,
    properties: Collection[str] = tuple(PROPERTIES),
    max_examples: int = 10,
    seed: int = 0,
) -> Tally:
    """Run the paper's claims on random problems that use a class of constraints. A failure is an AssertionError.

    Write any bounds. Each problem has a *witness*, a plan with mass on every allowed cell, and a constraint
    that the witness breaks is moved by a constant until it holds. In half of the problems loose bounds are moved
    in as well, so that they bind.

    Parameters
    ----------
    build
        `build(x, y)` returns a constraint, a `Soft`, a `Convex` or a `Penalty`, or a list or mapping of them.
        If it has a third required argument, that is the `Witness`, from which it can take its own targets.
    source, choice
        The class's own columns: a small DataFrame or mapping, or a function that draws one from a NumPy
        Generator. By default `x` has p, pos (a 2-vector), group, power, arrival and need, and `y` has p, pos,
        site and start. Weights are drawn at random.
    cost, allowed
        Functions of `x` and `y`. The default cost is a random matrix. Random cells are forbidden as well.
    properties
        Names from `PROPERTIES`.
    """
    if not callable(build):
        raise ModelError("check_moment_class() takes a function of x and y, as in lambda x, y: E(y.p) <= 0.3.")
    properties = picked(properties, PROPERTIES, "properties")
    terms, binding = _terms_of(build), []

    @st.composite
    def fitted_cases(draw: st.DrawFn) -> Case:
        rng = np.random.default_rng(data_seed := draw(seeds))
        rows = _columns("x", source, rng) or random_source(rng, int(rng.integers(4, 9)))
        choices = _columns("y", choice, rng) or random_choice(rng, int(rng.integers(5, 9)))
        case = draw(settings_for(rows, choices, terms, data_seed, cost=cost, allowed=allowed, epsilon=epsilons))
        return _fitted(case, tighten=not draw(st.booleans()))

    @hypothesis.seed(seed)
    @hypothesis.settings(
        max_examples=max_examples,
        deadline=None,
        database=None,
        derandomize=False,
        report_multiple_bugs=False,
        suppress_health_check=list(hypothesis.HealthCheck),
        phases=[hypothesis.Phase.generate],  # the problems are small already, and shrinking one takes minutes
    )
    @hypothesis.given(fitted_cases())
    def run(case: Case) -> None:
        for name in properties:
            try:
                PROPERTIES[name](case)
            except Exception as error:
                error.add_note(f"In the property {name!r}: {PROPERTIES[name].__doc__}")
                raise
        free = case.problem.replace(constraints={}, penalties={}).solve()
        binding.append(abs(free.plan() - case.solution.plan()).sum() > 1e-4)

    run()
    return Tally(len(binding), int(sum(binding)))


def _columns(symbol: Any, data: Any, rng: np.random.Generator) -> Mapping[Any, Any] | None:
    return None if data is None else read_table(symbol, data(rng) if callable(data) else data).columns


def _terms_of(build: Callable[..., Any]) -> Callable[[Any, Any, Witness], dict[str, Any]]:
    parameters = inspect.signature(build).parameters.values()
    required = [
        p for p in parameters if p.default is p.empty and p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)
    ]

    def terms(x: Any, y: Any, witness: Witness) -> dict[str, Any]:
        built = build(x, y, witness) if len(required) > 2 else build(x, y)
        if isinstance(built, list | tuple):
            built = {f"term {number}": term for number, term in enumerate(built)}
        named = dict(built) if isinstance(built, Mapping) else {"term": built}
        if not named or not all(isinstance(term, Constraint | Soft | Convex | Penalty) for term in named.values()):
            raise ModelError(
                f"The class must return a constraint, a Soft, a Convex or a Penalty, or several; it gave `{built}`."
            )
        return named

    return terms


def _fitted(case: Case, tighten: bool) -> Case:
    """The case with its hard constraints moved to where the witness meets them.

    The moves are worked out once. A class whose bounds depend on the order of the data therefore still fails.
    """
    plan = case.scene()[3].plan
    at_witness = Lagrangian(Statement.of(case.problem), plan, {}, 0.0)
    flat = {name: move for part in at_witness.curved for name, move in part.by_name(_move_inside(part)).items()}
    flat |= {m.entry.name: _linear_moves(m, tighten) for m in at_witness.moments if m.entry.function is None}
    moves = {
        entry.name: [labelled(move, entry.indexes) for move in flat[entry.name].reshape(len(entry.sides), -1)]
        for entry in declaration_of(case.problem).requirements
        if entry.price == np.inf and flat[entry.name].any()
    }

    def terms(x: Any, y: Any, witness: Witness) -> dict[str, Any]:
        given = case.terms(x, y, witness)
        for entry in declaration_of(problem_with(x, y, given, cost=0, epsilon=0)).requirements:
            if entry.name in moves:
                sides = [side - move for side, move in zip(entry.sides, moves[entry.name], strict=True)]
                given = {**given, entry.name: restated(entry, sides)}
        return dict(given)

    return replace(case, terms=terms)


def _linear_moves(moments: Measured, tighten: bool) -> Array:
    if moments.entry.kind == "equality":
        return moments.values
    moves = np.where(np.isfinite(moments.values), moments.values + _ROOM * moments.widths, 0.0)
    return moves if tighten else np.maximum(moves, 0)


def _move_inside(curved: Curved) -> Array:
    if (edge := curved.block.distance(curved.values, curved.unit).point) is None:
        raise ModelError("No moments at all satisfy the class's convex rules.")
    if (distance := np.linalg.norm((edge - curved.values) / curved.unit)) < 1e-8:
        return np.zeros_like(edge)
    # On the very edge of a curved set there may be no multiplier, so go on a little way inside.
    moves = curved.values - curved.block.distance(edge + (edge - curved.values) * _ROOM / distance, curved.unit).point
    return np.where(np.abs(moves) > 1e-12 * curved.unit, moves, 0.0)
