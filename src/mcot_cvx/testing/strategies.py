"""Random declarations. Hypothesis draws their structure, and a seed from which the numbers follow."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from hypothesis import strategies as st

from mcot_cvx.model.constraints import Convex, Penalty, Soft
from mcot_cvx.model.data import Array
from mcot_cvx.model.functions import sqdist, where
from mcot_cvx.model.labels import shape_of
from mcot_cvx.model.moments import Moment, bind
from mcot_cvx.model.parameters import Parameter
from mcot_cvx.model.populations import table_of
from mcot_cvx.problem import Problem
from mcot_cvx.testing.case import Case, Ready, Witness
from mcot_cvx.testing.features import ALGEBRA, FEATURES, Feature, random_choice, random_source
from mcot_cvx.testing.judging import picked

LINEAR_FORMS = ("<=", ">=", "==", "abs", "parameter", "partly bounded", "soft <=", "soft ==", "soft abs")
FORMS = (*LINEAR_FORMS, "ball", "box", "quadratic penalty", "absolute penalty")

seeds = st.integers(0, 2**32 - 1)
epsilons = st.sampled_from([0.1, 1.0, 0.02, 10.0])


@dataclass(frozen=True)
class _Term:
    """One constraint or penalty. `slack` is the witness's room, as a share of the moment's width."""

    feature: Feature
    other: Feature
    algebra: str
    form: str
    slack: float


@st.composite
def cases(
    draw: st.DrawFn,
    *,
    features: Collection[str] = tuple(FEATURES),
    forms: Collection[str] = LINEAR_FORMS,
    epsilon: st.SearchStrategy[float] = epsilons,
    max_rows: int = 8,
    max_choices: int = 8,
    max_terms: int = 3,
) -> Case:
    """Random problems that are feasible by construction, each with the recipe that declared it.

    Parameters
    ----------
    features
        Names from `FEATURES`.
    forms
        Names from `FORMS`. The default leaves out `Convex` and `Penalty`, which are slower.
    """
    features, forms = picked(features, FEATURES, "features"), picked(forms, FORMS, "forms")
    feature = st.sampled_from([variant for name in features for variant in FEATURES[name]])
    algebra = st.just("plain") | st.sampled_from(list(ALGEBRA))
    term = st.builds(_Term, feature, feature, algebra, st.sampled_from(list(forms)), st.sampled_from([0.01, 0.1]))
    drawn, seed = draw(st.lists(term, min_size=1, max_size=max_terms)), draw(seeds)
    rng = np.random.default_rng(seed)
    rows, choices = int(rng.integers(1, max_rows + 1)), int(rng.integers(min(3, max_choices), max_choices + 1))
    source, choice = random_source(rng, rows), random_choice(rng, choices)

    def terms(x: Any, y: Any, witness: Witness) -> dict[str, Any]:
        numbers = np.random.default_rng(seed)

        def random(*indexes: Any) -> Any:
            return witness.matrix(numbers.normal(size=(rows, choices, *shape_of(indexes))), *indexes)

        moments = [
            ALGEBRA[t.algebra](*(bind(f(x, y, random), table_of(x)) for f in (t.feature, t.other))) for t in drawn
        ]
        return {f"c{i}": _bounded(f"p{i}", moments[i], t.form, t.slack, witness) for i, t in enumerate(drawn)}

    cost = draw(st.sampled_from([lambda x, y: (x.p - y.p) ** 2, lambda x, y: sqdist(x.pos, y.pos) / 2, None]))
    case = draw(settings_for(source, choice, terms, seed, cost=cost, epsilon=epsilon))
    if draw(st.booleans()):  # a row may have no weight if that leaves every group some
        twins = [np.sum(source["group"] == source["group"][0]), np.sum(source["need"] == source["need"][0])]
        case = replace(case, source_weights=case.source_weights * ((np.arange(rows) > 0) | (min(twins) < 2)))
    return case


def problems(**options: Any) -> st.SearchStrategy[Problem]:
    """The problems of `cases(**options)`."""
    return cases(**options).map(lambda case: case.problem)


@st.composite
def settings_for(
    draw: st.DrawFn,
    source: Mapping[Any, Any],
    choice: Mapping[Any, Any],
    terms: Callable[..., Mapping[str, Any]],
    seed: int,
    *,
    cost: Callable[[Any, Any], Any] | None = None,
    allowed: Callable[[Any, Any], Any] | None = None,
    epsilon: st.SearchStrategy[float] = epsilons,
) -> Case:
    """Random weights, masks, references and +inf costs around some data and terms. A cost of None is random."""
    rng = np.random.default_rng([seed, 1])
    shape = _, choices = tuple(len(next(iter(table.values()))) for table in (source, choice))
    costs, references, tilt = rng.uniform(0, 1, shape), rng.lognormal(size=shape), rng.lognormal(size=shape)
    weights = [_weights(draw(st.sampled_from(["equal", "counts", "uneven"])), rng, size) for size in shape]

    def given(x: Any, y: Any, ready: Ready) -> dict[str, Any]:
        return {"cost": ready(costs) if cost is None else cost(x, y), "allowed": allowed and allowed(x, y)}

    case = Case(source, choice, weights[0], weights[1], given, terms, tilt, draw(epsilon), seed)
    is_open = case.scene()[3].plan > 0
    is_safe = np.arange(choices) == (rng.random(shape) * is_open).argmax(axis=1)[:, None]  # one cell a row
    masks = {way: is_safe | (rng.random(shape) < 0.8) for way in ("allowed", "reference", "cost")}
    is_spared = is_safe.any(axis=0) | (rng.random(choices) < 0.7)
    ways = {way for way in (*masks, "choice weight") if draw(st.booleans())}

    def setting(x: Any, y: Any, ready: Ready) -> dict[str, Any]:
        parts = given(x, y, ready)
        if "cost" in ways:
            parts["cost"] = where(ready(masks["cost"]), parts["cost"], np.inf)
        if "allowed" in ways:  # what a forbidden cell holds must not matter
            mask = ready(masks["allowed"])
            parts["cost"] = where(mask, parts["cost"], np.nan)
            parts["allowed"] = mask if parts["allowed"] is None else mask & parts["allowed"]
        return parts | ({"reference": ready(references * masks["reference"])} if "reference" in ways else {})

    return replace(case, setting=setting, choice_weights=weights[1] * (is_spared | ("choice weight" not in ways)))


def _weights(kind: str, rng: np.random.Generator, size: int) -> Array:
    if kind == "equal":
        return np.ones(size)
    return rng.integers(1, 20, size).astype(float) if kind == "counts" else rng.lognormal(-2, 1.5, size)


def _bounded(name: str, moment: Moment, form: str, slack: float, witness: Witness) -> Any:
    value, width = witness.evaluate(moment), witness.width(moment)
    size = float(np.max(width)) or 1.0
    room = slack * (width + 1e-3 * size)
    if form.startswith("soft"):  # may be out of reach, so that the price is paid
        target = value - 2 * slack * size
        kept = {"soft <=": moment <= target, "soft ==": moment == target, "soft abs": abs(moment - target) <= room}
        return Soft(kept[form], 0.5 / size)
    if form == "parameter":
        return moment <= 2 * Parameter(name, (value + room) / 2)
    if form == "partly bounded":
        is_free = np.arange(np.size(value)).reshape(np.shape(value)) % 2 == 1
        return moment <= value + room + np.where(is_free, np.inf, 0.0)
    if form in LINEAR_FORMS:
        return {
            "<=": moment <= value + room,
            ">=": moment >= value - room,
            "==": moment == value,
            "abs": abs(moment - value) <= room,
        }[form]
    return _curved((moment - value) / size, form, slack)


def _curved(miss: Moment, form: str, slack: float) -> Any:
    import cvxpy as cp

    if form == "ball":
        return Convex(miss, lambda m: [cp.norm(cp.vec(m, order="C")) <= slack])
    if form == "box":
        return Convex(miss, lambda m: [m <= slack, m >= -2 * slack])
    if form == "quadratic penalty":
        return Penalty(miss, lambda m: cp.sum_squares(m - slack) / slack)
    return Penalty(miss, lambda m: cp.sum(cp.abs(m - slack)) / 2)
