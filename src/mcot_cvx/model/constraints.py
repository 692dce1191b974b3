"""Soft constraints, convex sets and penalties, and the one form in which every kind is handed on."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np
import pandas as pd

from mcot_cvx.errors import ModelError
from mcot_cvx.model.expressions import Index
from mcot_cvx.model.labels import shape_of, size_of
from mcot_cvx.model.moments import Constraint, Moment, Pending, require_affine, stack
from mcot_cvx.model.snapshot import Snapshot
from mcot_cvx.model.templates import Template
from mcot_cvx.model.tree import Frozen

if TYPE_CHECKING:
    import cvxpy as cp

Function: TypeAlias = Callable[["cp.Expression"], object]
Moments: TypeAlias = Moment | Sequence[Moment] | Mapping[str, Moment]


class Soft(Frozen):
    """A linear constraint that may be broken, at a price. It goes in `constraints`, like the hard one.

    Parameters
    ----------
    constraint
        Made with <=, >= or ==.
    price
        Added to the value for each unit of excess, summed over the members of a family. No multiplier then
        exceeds it, and where the hard constraint's multipliers are all below it the two have the same optimum.
    """

    constraint: Constraint
    price: float

    def __init__(self, constraint: Constraint, price: float) -> None:
        if not isinstance(constraint, Constraint):
            raise ModelError(f"Soft takes a constraint made with <=, >= or ==, not `{constraint}`.")
        if not (isinstance(price, Real) and 0 < price < math.inf):
            raise ModelError(f"The price of a Soft constraint must be a positive, finite number, not {price!r}.")
        for side in constraint.sides:
            require_priceable(side)
        self._set(constraint=constraint, price=float(price))

    def __repr__(self) -> str:
        return f"Soft({self.constraint}, price={self.price:g})"


def require_priceable(side: Moment) -> None:
    require_affine(side, "a price on each unit of its excess, as in Soft, would not be convex")


class _OnMoment(Frozen):
    moment: Moment
    function: Function

    def __init__(self, moment: Moments, function: Function) -> None:
        if isinstance(moment, list | tuple | dict | pd.Series):
            moment = stack(moment)
        if not isinstance(moment, Moment) or not callable(function):
            raise ModelError(
                f"{type(self).__name__} takes a moment, made with E() or total(), and then a function of its "
                f"CVXPY expression; got {type(moment).__name__} and {type(function).__name__}."
            )
        if isinstance(moment, Pending):  # its shape, and so the call, must wait for the Problem
            self._set(moment=moment, function=Snapshot(function))
        else:
            self._set(moment=moment, function=Template(function, shape_of(moment.indexes)))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.moment}, {getattr(self.function, '__name__', 'function')})"


class Convex(_OnMoment):
    """A constraint that keeps a moment inside a convex set, stated in CVXPY.

    Parameters
    ----------
    moment
        Any moment, or a list of them to `stack`.
    rules
        Maps a CVXPY expression for the moment, with one axis per index, to a list of DCP constraints. It is
        called once, now.

    Examples
    --------
    >>> import cvxpy as cp
    >>> y = mc.Choice({"at": [[0, 0], [1, 0], [0, 1]]})
    >>> mc.Convex(mc.E(y.at), lambda m: [cp.norm(m) <= 0.5])
    Convex(E(y.at), <lambda>)
    """

    def __init__(self, moment: Moments, rules: Function) -> None:
        super().__init__(moment, rules)


class Penalty(_OnMoment):
    """A convex function of a moment that is added to the value.

    Parameters
    ----------
    moment
        Any moment, or a list of them to `stack`.
    function
        Maps a CVXPY expression for the moment, with one axis per index, to a convex scalar. It is called once, now.
    """


@dataclass(frozen=True, eq=False)
class Requirement:
    """A named constraint or penalty, in the one form that everything downstream reads.

    Each of `sides` is at most zero ("inequality"), is zero ("equality"), satisfies the CVXPY rules in
    `function` ("convex"), or is priced by `function` ("penalty"). Only `abs(m) <= b` has two sides.
    A linear one with a finite `price` is soft: it adds `price` × its excess to the value instead.
    """

    name: str
    kind: Literal["inequality", "equality", "convex", "penalty"]
    sides: tuple[Moment, ...]
    function: Function | None = None
    price: float = np.inf

    @property
    def indexes(self) -> tuple[Index, ...]:
        return self.sides[0].indexes

    @property
    def size(self) -> int:
        return len(self.sides) * size_of(self.indexes)

    @property
    def title(self) -> str:
        return f"{'penalty' if self.kind == 'penalty' else 'constraint'} {self.name!r}"
