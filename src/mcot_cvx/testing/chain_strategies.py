"""Random declarations on small chains."""

from collections.abc import Callable, Collection, Hashable
from functools import partial

import numpy as np
from hypothesis import strategies as st

from mcot_cvx.model.data import Array
from mcot_cvx.model.expressions import Expr, Index, where
from mcot_cvx.model.functions import apply, sqdist, window
from mcot_cvx.model.moments import E, Moment, total
from mcot_cvx.model.populations import Choice, Source
from mcot_cvx.testing.case import Case, Ready, Setting, Term, Witness, picked
from mcot_cvx.testing.chain_case import ChainCase
from mcot_cvx.testing.forms import FORMS, LINEAR_FORMS, TermRecipe, pick
from mcot_cvx.testing.strategies import EPSILONS, in_random_units, random_weights, seeded

_K, _H = Index("k", [1, 2]), Index("h", [0, 1])

# Each takes the source, the chain and the index of its steps.
_FEATURES: dict[str, Callable[[Source, Choice, Index], Moment]] = {
    "each step": lambda x, y, t: E(y.p),
    "load": lambda x, y, t: total(x.power * y.on),
    "sum": lambda x, y, t: E((y.p * (1 + t)).sum(t)),
    "last step": lambda x, y, t: E(np.exp(y.p.sel(t=len(t) - 1))),
    "two steps": lambda x, y, t: E(y.p.sel(t=0) - x.power * y.on.sel(t=len(t) - 1) + 100),
    "powers": lambda x, y, t: E((y.p**_K).sum(t)),
    "vector": lambda x, y, t: E(y.pos),
    "groups": lambda x, y, t: E(y.p * x.power, by="group"),
    "window": lambda x, y, t: total((y.on * window(t, _H, _H + x.power)).sum(t)),
    "one-hot": lambda x, y, t: E(y.on == _H),
    "nominal path": lambda x, y, t: E(apply(np.hypot, y.p, x.path[t])),
    "about the mean": lambda x, y, t: E(y.p - y.p.sum(t) / len(t)),
}
_COSTS: dict[str, Callable[[Source, Choice, Index], Expr]] = {
    "nominal path": lambda x, y, t: ((y.p - x.path) ** 2).sum(t),
    "states": lambda x, y, t: sqdist(y.pos, 0.5).sum(t) / 2,
    "terminal": lambda x, y, t: x.power * y.on.sum(t) / 4 - y.p.sel(t=len(t) - 1),
}


def chain_cases(
    *,
    forms: Collection[str] = LINEAR_FORMS,
    epsilon: st.SearchStrategy[float] | None = None,
    max_rows: int = 6,
    max_states: int = 4,
    max_steps: int = 4,
    max_terms: int = 2,
) -> st.SearchStrategy[Case]:
    """As `cases`, with a `Chain` for the choice. Every one of `PROPERTIES` applies, and so does `all_paths`.

    Parameters
    ----------
    forms, epsilon
        As for `cases`.
    max_rows, max_states, max_steps, max_terms
        The most rows, states, steps, and constraints or penalties.
    """
    sizes = {"max_rows": max_rows, "max_states": max_states, "max_steps": max_steps, "max_terms": max_terms}
    return seeded(partial(random_chain_case, forms=picked(forms, FORMS, "forms"), **sizes), epsilon)


def random_chain_case(
    seed: int,
    *,
    forms: Collection[str] = LINEAR_FORMS,
    max_rows: int = 6,
    max_states: int = 4,
    max_steps: int = 4,
    max_terms: int = 2,
) -> Case:
    """The one of `chain_cases` that has this seed."""
    rng = np.random.default_rng(seed)
    recipes, cost = TermRecipe.several(rng, _FEATURES.values(), forms, max_terms), pick(rng, [*_COSTS, "matrix"])
    ways = {way for way in ("allowed", "reference", "cost", "varying") if rng.random() < 0.5}
    rows, states, steps = rng.integers([1, min(2, max_states), 1], [max_rows, max_states, max_steps], endpoint=True)
    t = Index("t", range(steps))
    source: dict[Hashable, Array] = {
        "first": rng.integers(0, states, rows),
        "power": rng.integers(1, 3, rows),
        "group": rng.choice(["a", "b"], rows),
        "path": rng.random((2, steps))[rng.integers(0, 2, rows)],
    }
    choice: dict[Hashable, Array] = {
        "p": rng.random(states),
        "on": np.arange(states) % 2,
        "pos": rng.random((states, 2)),
    }
    choice["number"] = np.arange(states)
    # State 0 is always open and always within reach, so every row has a path.
    shape = (steps if "varying" in ways else 1, states, states)
    transition = rng.lognormal(size=shape) * ((rng.random(shape) < 0.7) | (np.arange(states) == 0))
    costs = rng.random((rows, states, steps))
    closing = {way: (rng.integers(1, max(states, 2)), rng.integers(steps)) for way in ("allowed", "reference", "cost")}

    def setting(x: Source, y: Choice, ready: Ready) -> Setting:
        is_closed = {way: (y.number == state) & (t + x.power > step + 1) for way, (state, step) in closing.items()}
        parts = {"cost": ready(costs, t).sum(t) if cost == "matrix" else _COSTS[cost](x, y, t)}
        if "cost" in ways:
            parts["cost"] = parts["cost"] + where(is_closed["cost"], np.inf, 0).sum(t)
        if "allowed" in ways:  # what a forbidden state holds must not matter
            parts = {"cost": parts["cost"] + where(is_closed["allowed"], np.nan, 0).sum(t)}
            parts["allowed"] = ~is_closed["allowed"]
        return parts | ({"reference": (y.p + x.power) * ~is_closed["reference"]} if "reference" in ways else {})

    def terms(x: Source, y: Choice, witness: Witness) -> dict[str, Term]:
        return {recipe.name: recipe.build(witness, x, y, t) for recipe in recipes}

    weights, epsilon = random_weights(rng, rows), pick(rng, EPSILONS)
    tilt, transition = rng.lognormal(size=(states, steps)), transition / transition.sum(axis=2, keepdims=True)
    case = ChainCase(source, choice, weights, np.ones(states), setting, terms, tilt, epsilon, seed, transition, t)
    return in_random_units(case)
