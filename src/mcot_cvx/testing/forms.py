"""Every form of constraint and penalty, placed around what a witness makes of a moment."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from mcot_cvx.model.constraints import Convex, Penalty, Soft
from mcot_cvx.model.moments import Moment, bind
from mcot_cvx.model.parameters import Parameter
from mcot_cvx.model.populations import Choice, Source, table_of
from mcot_cvx.testing.case import Witness
from mcot_cvx.testing.features import ALGEBRA
from mcot_cvx.testing.rewriting import Term

T = TypeVar("T")

LINEAR_FORMS = ("<=", ">=", "==", "abs", "parameter", "partly bounded", "soft <=", "soft ==", "soft abs")
FORMS = (*LINEAR_FORMS, "ball", "box", "quadratic penalty", "absolute penalty", "divergence penalty", "norm penalty")

_SLACKS = (0.01, 0.1)  # the witness's room, as a share of the moment's width


def pick(rng: np.random.Generator, options: Iterable[T]) -> T:
    listed = list(options)
    return listed[rng.integers(len(listed))]


@dataclass(frozen=True)
class TermRecipe:
    """One constraint or penalty: two features, the algebra that makes one moment of them, and its form."""

    name: str
    features: tuple[Callable[..., Moment], ...]
    algebra: str
    form: str
    slack: float

    @classmethod
    def several(
        cls, rng: np.random.Generator, features: Collection[Callable[..., Moment]], forms: Collection[str], most: int
    ) -> list["TermRecipe"]:
        def one(name: str) -> TermRecipe:
            algebra = "plain" if rng.random() < 0.5 else pick(rng, ALGEBRA)
            return cls(name, (pick(rng, features), pick(rng, features)), algebra, pick(rng, forms), pick(rng, _SLACKS))

        return [one(f"c{number}") for number in range(rng.integers(1, most, endpoint=True))]

    def build(self, witness: Witness, x: Source, y: Choice, *more: object) -> Term:
        """The features are called with `x`, `y` and `more`."""
        moment = ALGEBRA[self.algebra](*(bind(feature(x, y, *more), table_of(x)) for feature in self.features))
        return bounded(f"{self.name} bound", moment, self.form, self.slack, witness)


def bounded(name: str, moment: Moment, form: str, slack: float, witness: Witness) -> Term:
    """A term that the witness meets. `name` is for a Parameter, if the form has one."""
    value, width = witness.evaluate(moment), witness.width(moment)
    size = float(np.max(width)) or 1.0
    room = slack * (width + 1e-3 * size)
    target = value - 2 * slack * size  # of a soft constraint; it may be out of reach, so that the price is paid
    is_free = np.arange(np.size(value)).reshape(np.shape(value)) % 2 == 1
    linear: dict[str, Callable[[], Term]] = {
        "<=": lambda: moment <= value + room,
        ">=": lambda: moment >= value - room,
        "==": lambda: moment == value,
        "abs": lambda: abs(moment - value) <= room,
        "parameter": lambda: moment <= 2 * Parameter(name, (value + room) / 2),
        "partly bounded": lambda: moment <= value + room + np.where(is_free, np.inf, 0.0),
        "soft <=": lambda: Soft(moment <= target, 0.5 / size),
        "soft ==": lambda: Soft(moment == target, 0.5 / size),
        "soft abs": lambda: Soft(abs(moment - target) <= room, 0.5 / size),
    }
    return linear[form]() if form in linear else _curved((moment - value) / size, form, slack)


def _curved(miss: Moment, form: str, slack: float) -> Term:
    """No plan takes a member of `miss` beyond ±1."""
    import cvxpy as cp

    sets = {
        "ball": lambda m: [cp.norm(cp.vec(m, order="C")) <= slack],
        "box": lambda m: [m <= slack, m >= -2 * slack],
    }
    penalties = {
        "quadratic penalty": lambda m: cp.sum_squares(m - slack) / slack,
        "absolute penalty": lambda m: cp.sum(cp.abs(m - slack)) / 2,
        "divergence penalty": lambda m: cp.sum(cp.kl_div(1 + m, 1 + slack)) / slack**2,
        "norm penalty": lambda m: cp.norm(cp.vec(m, order="C") - slack),
    }
    return Convex(miss, sets[form]) if form in sets else Penalty(miss, penalties[form])
