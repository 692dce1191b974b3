"""Running every property on a user's own class of constraints."""

import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias, cast

import hypothesis
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mcot_cvx.certificate.feasibility import MeasuredBlock
from mcot_cvx.certificate.lagrangian import Lagrangian
from mcot_cvx.certificate.moments import Measured
from mcot_cvx.errors import ModelError
from mcot_cvx.model.constraints import Requirement
from mcot_cvx.model.data import Array
from mcot_cvx.model.expressions import Expr
from mcot_cvx.model.labels import families_of, labelled
from mcot_cvx.model.moments import Moment
from mcot_cvx.model.populations import Choice, Source
from mcot_cvx.model.ratios import Cleared, ZeroDenominator
from mcot_cvx.model.table import read_table
from mcot_cvx.problem import declaration_of
from mcot_cvx.testing.case import Case, Columns, Term, Witness, picked, problem_with, restated
from mcot_cvx.testing.forms import random_choice, random_source
from mcot_cvx.testing.properties import PROPERTIES
from mcot_cvx.testing.strategies import case_around, in_random_units, seeds
from mcot_cvx.verification.verifier import statement_of

TableData: TypeAlias = pd.DataFrame | Mapping[str, ArrayLike]
DrawnData: TypeAlias = TableData | Callable[[np.random.Generator], TableData] | None

_INSIDE = 1e-8  # sizes: a witness this near a convex set is in it
_ROOM = 0.02  # of a moment's width, left between the witness and a bound that was moved
_KEPT = 0.1  # of the witness's denominator


@dataclass(frozen=True)
class Tally:
    """How many random problems passed, and in how many of them the class changed the optimal plan.

    Attributes
    ----------
    examples, binding
        Those two counts.
    """

    examples: int
    binding: int


def check_moment_class(
    build: Callable[..., object],
    *,
    source: DrawnData = None,
    choice: DrawnData = None,
    cost: Callable[[Source, Choice], Expr] | None = None,
    allowed: Callable[[Source, Choice], Expr] | None = None,
    properties: Collection[str] = tuple(PROPERTIES),
    max_examples: int = 10,
    seed: int = 0,
    in_turn: bool = False,
) -> Tally:
    """Run the paper's claims on random problems that use a class of constraints. A failure is an AssertionError.

    Write any bounds. Each problem has a *witness*, a plan with mass on every allowed cell, and a constraint
    that the witness breaks is moved by a constant until it holds. In most of the problems loose bounds are moved
    in as well, so that they bind, and half are restated in units from 1e-8 to 1e8. The denominator of a ratio is kept
    above a tenth of the witness's, so that no optimum leaves the ratio without a value.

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
    max_examples, seed
        How many problems to try, and which.
    in_turn
        Run only the first property on every problem, and the others in turn, one on each. It is several times quicker.

    Examples
    --------
    >>> import mcot_cvx as mc
    >>> from mcot_cvx.testing import check_moment_class
    >>> check_moment_class(lambda x, y: mc.E(y.p) == 0.3, max_examples=2, in_turn=True).examples
    2
    """
    if not callable(build):
        raise ModelError("check_moment_class() takes a function of x and y, as in lambda x, y: E(y.p) <= 0.3.")
    properties = picked(properties, PROPERTIES, "properties")
    terms = _terms_of(build)
    binding: list[bool] = []

    def fitted_case(data_seed: int) -> Case:
        rng = np.random.default_rng(data_seed)
        rows = _columns("x", source, rng) or random_source(rng, int(rng.integers(4, 9)))
        choices = _columns("y", choice, rng) or random_choice(rng, int(rng.integers(5, 9)))
        case = case_around(rows, choices, terms, data_seed, cost=cost, allowed=allowed)
        tighten = rng.random() < 0.75
        # The more demanding of two witnesses gives bounds that bind more often.
        candidates = [case, replace(case, tilt=1 / case.tilt)] if tighten else [case]
        try:
            at_witness = {each: _at_witness(each) for each in candidates}
        except ZeroDenominator:  # no row of these data meets a condition
            hypothesis.reject()
        case = min(candidates, key=lambda each: _room_needed(at_witness[each]))
        return in_random_units(_fitted(case, at_witness[case], tighten))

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
    @hypothesis.given(seeds.map(fitted_case))
    def run(case: Case) -> None:
        first, *others = properties
        if in_turn and others:
            others = [others[len(binding) % len(others)]]
        for name in [first, *others]:
            try:
                PROPERTIES[name](case)
            except Exception as error:
                error.add_note(f"In the property {name!r}: {PROPERTIES[name].__doc__}")
                raise
        binding.append(case.binds)

    run()
    return Tally(len(binding), int(sum(binding)))


def _columns(symbol: Literal["x", "y"], data: DrawnData, rng: np.random.Generator) -> Columns | None:
    if data is None:
        return None
    return read_table(symbol, data(rng) if callable(data) else data).columns


def _terms_of(build: Callable[..., object]) -> Callable[[Source, Choice, Witness], dict[str, Term]]:
    parameters = inspect.signature(build).parameters.values()
    required = [
        p for p in parameters if p.default is p.empty and p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)
    ]

    def terms(x: Source, y: Choice, witness: Witness) -> dict[str, Term]:
        built = build(x, y, witness) if len(required) > 2 else build(x, y)
        if isinstance(built, list | tuple):
            built = {f"term {number}": term for number, term in enumerate(built)}
        named = dict(built) if isinstance(built, Mapping) else {"term": built}
        if not named or not all(isinstance(term, Term) for term in named.values()):
            raise ModelError(
                f"The class must return a constraint, a Soft, a Convex or a Penalty, or several; it gave `{built}`."
            )
        return cast(dict[str, Term], named)

    return terms


def _at_witness(case: Case) -> Lagrangian:
    return Lagrangian(statement_of(case.problem), case.scene()[3].plan, {}, 0.0)


def _room_needed(at_witness: Lagrangian) -> float:
    """How far up its ranges the witness is, over all members of the inequalities."""
    room = 0.0
    for moments in at_witness.moments:
        if moments.entry.kind == "inequality":
            movable = np.isfinite(moments.values) & (moments.widths > 0)
            room += float((moments.values[movable] / moments.widths[movable]).sum())
    return room


def _fitted(case: Case, at_witness: Lagrangian, tighten: bool) -> Case:
    """The case with its hard constraints moved to where the witness meets them.

    The moves are worked out once. A class whose bounds depend on the order of the data therefore still fails.
    """
    flat = {name: move for part in at_witness.convex_blocks for name, move in part.by_name(_move_inside(part)).items()}
    flat |= {m.entry.name: _linear_moves(m, tighten) for m in at_witness.moments if m.entry.function is None}
    denominators = {
        m.entry.name: labelled(m.denominators[0], m.entry.indexes) for m in at_witness.moments if m.denominators
    }
    moves = {
        entry.name: [_as_data(move, entry) for move in flat[entry.name].reshape(len(entry.sides), -1)]
        for entry in declaration_of(case.problem).requirements
        if entry.price == np.inf and (flat[entry.name].any() or entry.name in denominators)
    }

    def terms(x: Source, y: Choice, witness: Witness) -> dict[str, Term]:
        given = case.terms(x, y, witness)
        for entry in declaration_of(problem_with(x, y, given, {"cost": None}, 0)).requirements:
            if entry.name in moves:
                denominator = denominators.get(entry.name)
                sides = [_moved(*pair, denominator) for pair in zip(entry.sides, moves[entry.name], strict=True)]
                given = {**given, entry.name: restated(entry, sides)}
                if isinstance(sides[0], Cleared):
                    given[f"{entry.name} (denominator)"] = sides[0].denominator >= _KEPT * denominators[entry.name]
        return dict(given)

    return replace(case, terms=terms)


def _moved(side: Moment, move: float | pd.Series, denominator: float | pd.Series | None) -> Moment:
    """A ratio's bound moves in its own units. If the open cells leave it no value, only its linear row is tried."""
    if isinstance(side, Cleared) and denominator is not None and np.all(np.asarray(denominator) > 0):
        return side.loosened(move / denominator)
    return side - move


def _as_data(move: Array, entry: Requirement) -> float | pd.Series | Array:
    """The moments of a tuple are moved as the one family that they make."""
    return move if families_of(entry.indexes) else labelled(move, entry.indexes)


def _linear_moves(moments: Measured, tighten: bool) -> Array:
    if moments.entry.kind == "equality":
        return moments.values
    moves = np.where(np.isfinite(moments.values), moments.values + _ROOM * moments.widths, 0.0)
    return moves if tighten else np.maximum(moves, 0)


def _move_inside(measured: MeasuredBlock) -> Array:
    """The members share a unit, so that one which no plan can change is moved like the others."""
    values = measured.values
    unit = np.full_like(measured.unit, measured.unit.max())
    found = measured.block.distance(values, unit)
    if found.point is None:
        raise ModelError("No moments at all satisfy the class's convex rules.")
    if found.upper < _INSIDE:
        return np.zeros_like(values)
    # On the very edge of a curved set there may be no multiplier, so take the middle of a chord.
    edge = found.point
    beyond = measured.block.distance(edge + (edge - values) * 2 * _ROOM / found.upper, unit).point
    return values - (edge if beyond is None else (edge + beyond) / 2)
