"""Random declarations. All of one follows from a seed, which Hypothesis draws or the soak counts up.

Were Hypothesis to draw each part, its first examples would all be the simplest problem.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import TypedDict, TypeVar, Unpack

import numpy as np
from hypothesis import strategies as st

from mcot_cvx.model.data import Array
from mcot_cvx.model.expressions import Expr, Index, where
from mcot_cvx.model.functions import sqdist
from mcot_cvx.model.labels import shape_of
from mcot_cvx.model.populations import Choice, Source
from mcot_cvx.problem import Problem
from mcot_cvx.testing.case import Case, Columns, Ready, Setting, Term, Witness, picked
from mcot_cvx.testing.forms import ALL_FORMS, FEATURES, LINEAR_FORMS, TermRecipe, pick, random_choice, random_source

CaseType = TypeVar("CaseType", bound=Case)

EPSILONS = (0.1, 1.0, 0.02, 10.0)  # beside costs of about 1
_LARGEST_EXPONENT = 8  # of ten, in the units of the cost and of the features

# Bit by bit, since Hypothesis mixes the constants of all imported source into its integers: any edit would change them.
seeds = st.tuples(*[st.booleans()] * 32).map(lambda bits: sum(bit << place for place, bit in enumerate(bits)))


class CaseOptions(TypedDict, total=False):
    """The arguments of `cases`."""

    features: Collection[str]
    forms: Collection[str]
    epsilon: st.SearchStrategy[float] | None
    max_rows: int
    max_choices: int
    max_terms: int


def cases(
    *,
    features: Collection[str] = tuple(FEATURES),
    forms: Collection[str] = LINEAR_FORMS,
    epsilon: st.SearchStrategy[float] | None = None,
    max_rows: int = 8,
    max_choices: int = 8,
    max_terms: int = 3,
) -> st.SearchStrategy[Case]:
    """Random problems that are feasible by construction, each with the recipe that declared it.

    Parameters
    ----------
    features
        Names from `FEATURES`.
    forms
        Names from `FORMS`. The default leaves out `Convex` and `Penalty`, which are slower. For a ratio, put
        "ratio " before a hard linear form, as in "ratio <=".
    epsilon
        A strategy for it, beside costs of about 1. By default it follows the cost's unit, which in half of the
        problems is anything from 1e-8 to 1e8, as is that of the features.
    max_rows, max_choices, max_terms
        The most rows, choices, and constraints or penalties.

    Examples
    --------
    >>> from hypothesis import given, settings
    >>> from mcot_cvx.testing import PROPERTIES, cases
    >>> settings(max_examples=2, deadline=None, database=None)(given(cases())(PROPERTIES["weak_duality"]))()
    """
    features = picked(features, FEATURES, "features")
    forms = picked(forms, ALL_FORMS, "forms")
    sizes = {"max_rows": max_rows, "max_choices": max_choices, "max_terms": max_terms}
    return seeded(partial(random_case, features=features, forms=forms, **sizes), epsilon)


def problems(**options: Unpack[CaseOptions]) -> st.SearchStrategy[Problem]:
    """The problems of `cases`.

    Parameters
    ----------
    **options
        As for `cases`.
    """
    return cases(**options).map(lambda case: case.problem)


def seeded(make: Callable[[int], CaseType], epsilon: st.SearchStrategy[float] | None) -> st.SearchStrategy[CaseType]:
    """The cases that a function makes from seeds, with an epsilon from this strategy if there is one."""
    if epsilon is None:
        return seeds.map(make)
    return st.builds(lambda seed, value: replace(make(seed), epsilon=value, cost_unit=1.0), seeds, epsilon)


def random_case(
    seed: int,
    *,
    features: Collection[str] = tuple(FEATURES),
    forms: Collection[str] = LINEAR_FORMS,
    max_rows: int = 8,
    max_choices: int = 8,
    max_terms: int = 3,
) -> Case:
    """The one of `cases` that has this seed."""
    rng = np.random.default_rng(seed)
    variants = [variant for name in features for variant in FEATURES[name]]
    recipes = TermRecipe.several(rng, variants, forms, max_terms)
    rows = int(rng.integers(1, max_rows + 1))
    choices = int(rng.integers(min(3, max_choices), max_choices + 1))
    source = random_source(rng, rows)
    choice = random_choice(rng, choices)

    def terms(x: Source, y: Choice, witness: Witness) -> dict[str, Term]:
        numbers = np.random.default_rng(seed)

        def random(*indexes: Index) -> Expr:
            return witness.matrix(numbers.normal(size=(rows, choices, *shape_of(indexes))), *indexes)

        return {recipe.name: recipe.build(witness, x, y, random) for recipe in recipes}

    cost = pick(rng, [lambda x, y: (x.p - y.p) ** 2, lambda x, y: sqdist(x.pos, y.pos) / 2, None])
    case = case_around(source, choice, terms, seed, cost=cost)
    # The first row may have no weight, if that leaves each of its groups some.
    has_company = all(np.sum(source[name] == source[name][0]) > 1 for name in ("group", "need"))
    if rng.random() < 0.5 and has_company:
        case = replace(case, source_weights=case.source_weights * (np.arange(rows) > 0))
    return in_random_units(case)


def case_around(
    source: Columns,
    choice: Columns,
    terms: Callable[[Source, Choice, Witness], Mapping[str, Term]],
    seed: int,
    *,
    cost: Callable[[Source, Choice], Expr] | None = None,
    allowed: Callable[[Source, Choice], Expr] | None = None,
) -> Case:
    """Random weights, masks, references and +inf costs around some data and terms. A cost of None is random."""
    rng = np.random.default_rng([seed, 1])
    rows = len(next(iter(source.values())))
    choices = len(next(iter(choice.values())))
    shape = (rows, choices)
    costs = rng.uniform(0, 1, shape)
    references = rng.lognormal(size=shape)
    tilt = rng.lognormal(size=shape)
    source_weights = random_weights(rng, rows)
    choice_weights = random_weights(rng, choices)

    def given(x: Source, y: Choice, ready: Ready) -> dict[str, Expr | None]:
        return {"cost": ready(costs) if cost is None else cost(x, y), "allowed": allowed(x, y) if allowed else None}

    case = Case(source, choice, source_weights, choice_weights, given, terms, tilt, pick(rng, EPSILONS), seed)

    # Forbid cells in some of the four ways that there are.
    is_open = True if cost is None and allowed is None else np.asarray(case.scene()[3].plan) > 0
    is_safe = np.arange(choices) == (rng.random(shape) * is_open).argmax(axis=1)[:, None]  # one cell a row
    masks = {way: is_safe | (rng.random(shape) < 0.8) for way in ("allowed", "reference", "cost")}
    is_spared = is_safe.any(axis=0) | (rng.random(choices) < 0.7)
    ways = {way for way in (*masks, "choice weight") if rng.random() < 0.5}

    def setting(x: Source, y: Choice, ready: Ready) -> Setting:
        parts = given(x, y, ready)
        if "cost" in ways:
            parts["cost"] = where(ready(masks["cost"]), parts["cost"], np.inf)
        if "allowed" in ways:  # what a forbidden cell holds must not matter
            mask = ready(masks["allowed"])
            parts["cost"] = where(mask, parts["cost"], np.nan)
            parts["allowed"] = mask if parts["allowed"] is None else mask & parts["allowed"]
        if "reference" in ways:
            parts["reference"] = ready(references * masks["reference"])
        return parts

    if "choice weight" in ways:
        choice_weights = choice_weights * is_spared
    return replace(case, setting=setting, choice_weights=choice_weights)


def in_random_units(case: CaseType) -> CaseType:
    """Half of the cases stay as they are, so that their constraints are also tried in the form they were written."""
    rng = np.random.default_rng([case.seed, 2])
    cost_unit, unit = 10.0 ** rng.integers(-_LARGEST_EXPONENT, _LARGEST_EXPONENT, 2, endpoint=True)
    if rng.random() < 0.5:
        return case
    return replace(case, epsilon=case.epsilon * cost_unit, cost_unit=cost_unit, unit=unit)


def random_weights(rng: np.random.Generator, size: int) -> Array:
    """Equal ones, counts, or weights over several orders of magnitude."""
    return pick(rng, [np.ones(size), rng.integers(1, 20, size).astype(float), rng.lognormal(-2, 1.5, size)])
