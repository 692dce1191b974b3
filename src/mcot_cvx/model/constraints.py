"""Soft constraints, convex sets and penalties, and the one form in which every kind is handed on."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Literal, TypeAlias, cast

import numpy as np
import pandas as pd

from mcot_cvx.errors import ModelError
from mcot_cvx.model.arguments import OfOneFamily, end_to_end, require_argument_for_each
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
    is_tuple: bool  # whether several moments were given, and lie end to end in `moment`

    def __init__(self, moment: Moments | tuple[Moments, ...], function: Callable[..., object]) -> None:
        given = moment if isinstance(moment, tuple) and moment else (moment,)
        moments = [stack(each) if isinstance(each, list | dict | pd.Series) else each for each in given]
        for each in moments:
            if not isinstance(each, Moment) or not callable(function):
                raise ModelError(
                    f"{type(self).__name__} takes a moment, made with E() or total(), or a tuple of them, and then a "
                    f"function of a CVXPY expression for each; got {type(each).__name__} and {type(function).__name__}."
                )
        checked = cast(list[Moment], moments)
        is_tuple = isinstance(moment, tuple)
        if is_tuple:
            require_argument_for_each(function, len(moments))
        self._set(moment=end_to_end(checked) if is_tuple else checked[0], function=function, is_tuple=is_tuple)
        if isinstance(self.moment, Pending):  # its shape, and so the call, must wait for the Problem
            self._set(function=Snapshot(function))
        else:
            self._set(function=_template(function, self.moment, is_tuple))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.moment}, {getattr(self.function, '__name__', 'function')})"


def function_of(entry: _OnMoment, bound: Moment) -> Function:
    """The entry's function, of one expression for its moment. `bound` is that moment with its groups known."""
    return _template(entry.function, bound, entry.is_tuple) if isinstance(entry.moment, Pending) else entry.function


def _template(function: Callable[..., object], moment: Moment, is_tuple: bool) -> Template:
    return Template(OfOneFamily(function, moment) if is_tuple else function, shape_of(moment.indexes))


class Convex(_OnMoment):
    """A constraint that keeps a moment inside a convex set, stated in CVXPY.

    Parameters
    ----------
    moment
        Any moment, a list of them to `stack`, or a tuple of moments of any shapes.
    rules
        Maps a CVXPY expression for the moment, with one axis per index, to a list of DCP constraints. A tuple
        gives it one argument for each moment. It is called once, now.

    Examples
    --------
    >>> import cvxpy as cp
    >>> y = mc.Choice({"at": [[0, 0], [1, 0], [0, 1]]})
    >>> mc.Convex(mc.E(y.at), lambda m: [cp.norm(m) <= 0.5])
    Convex(E(y.at), <lambda>)
    >>> mc.Convex((mc.E(y.at), mc.E(y.at[0] > 0)), lambda mean, share: [cp.norm(mean) <= share])
    Convex((E(y.at), E(y.at[0] > 0)), <lambda>)
    """

    def __init__(self, moment: Moments | tuple[Moments, ...], rules: Callable[..., object]) -> None:
        super().__init__(moment, rules)


class Penalty(_OnMoment):
    """A convex function of a moment that is added to the value.

    Parameters
    ----------
    moment
        Any moment, a list of them to `stack`, or a tuple of moments of any shapes.
    function
        Maps a CVXPY expression for the moment, with one axis per index, to a convex scalar. A tuple gives it one
        argument for each moment. It is called once, now.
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
