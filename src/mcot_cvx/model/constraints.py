"""Constraints and penalties on moments."""

import math
from collections.abc import Callable, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal, NoReturn

from mcot_cvx.errors import ModelError
from mcot_cvx.model.snapshot import Snapshot
from mcot_cvx.model.tree import Frozen

if TYPE_CHECKING:
    from mcot_cvx.model.moments import Moment


class Constraint(Frozen):
    """A linear constraint, made by comparing a moment with <=, >= or ==.

    It says that each of `sides` is at most zero, or equal to zero. `abs(m) <= b` has two sides:
    `m - b` and `-m - b`.
    """

    left: Any
    relation: Literal["<=", ">=", "=="]
    right: Any
    sides: tuple["Moment", ...]

    def __init__(self, left: Any, relation: Literal["<=", ">=", "=="], right: Any, sides: Sequence["Moment"]) -> None:
        self._set(left=left, relation=relation, right=right, sides=tuple(sides))

    def __bool__(self) -> NoReturn:
        raise ModelError(
            f"`{self}` is a constraint, not a truth value. Write a chained comparison such as a <= m <= b as "
            "two named constraints."
        )

    def __repr__(self) -> str:
        from mcot_cvx.model.printing import operand_text

        return f"{self.left} {self.relation} {operand_text(self.right)}"


class Absolute(Frozen):
    """`abs(moment)`, which can only be bounded from above."""

    outranks_expressions = outranks_quantities = True
    __array_ufunc__ = None
    moment: "Moment"

    def __init__(self, moment: "Moment") -> None:
        self._set(moment=moment)

    def __le__(self, bound: Any) -> Constraint:
        return Constraint(self, "<=", bound, [self.moment - bound, -self.moment - bound])

    def __mul__(self, factor: Any) -> "Absolute":
        return Absolute(self.moment * factor) if isinstance(factor, Real) and not factor < 0 else self._refuse()

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "Absolute":
        return Absolute(self.moment / divisor) if isinstance(divisor, Real) and not divisor < 0 else self._refuse()

    def _refuse(self, *_: Any) -> NoReturn:
        raise ModelError(
            f"`{self}` can only be bounded from above, as in abs(moment) <= bound: a lower bound or an equality "
            "is not convex. For other convex functions of moments use Convex or Penalty."
        )

    __ge__ = __gt__ = __lt__ = __eq__ = __ne__ = __bool__ = __neg__ = __pow__ = _refuse
    __add__ = __radd__ = __sub__ = __rsub__ = _refuse
    __hash__ = object.__hash__

    def __repr__(self) -> str:
        return f"abs({self.moment})"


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
        self._set(constraint=constraint, price=float(price))

    def __repr__(self) -> str:
        return f"Soft({self.constraint}, price={self.price:g})"


class _OnMoment(Frozen):
    moment: "Moment"
    function: Callable[[Any], Any]

    def __init__(self, moment: "Moment", function: Callable[[Any], Any]) -> None:
        from mcot_cvx.model.moments import Moment
        from mcot_cvx.model.stacking import stack

        moment = stack(moment) if isinstance(moment, list | tuple | dict) else moment
        if not isinstance(moment, Moment) or not callable(function):
            raise ModelError(
                f"{type(self).__name__} takes a moment, made with E() or total(), and then a function of its "
                f"CVXPY expression; got {type(moment).__name__} and {type(function).__name__}."
            )
        self._set(moment=moment, function=Snapshot(function))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.moment}, {getattr(self.function, '__name__', 'function')})"


class Convex(_OnMoment):
    """A constraint that keeps a moment inside a convex set, stated in CVXPY.

    Parameters
    ----------
    moment
        Any moment, or a list of them to `stack`.
    rules
        Maps a CVXPY expression for the moment, with one axis per index, to a list of DCP constraints.
    """

    def __init__(self, moment: "Moment", rules: Callable[[Any], Any]) -> None:
        super().__init__(moment, rules)


class Penalty(_OnMoment):
    """A convex function of a moment that is added to the value.

    Parameters
    ----------
    moment
        Any moment, or a list of them to `stack`.
    function
        Maps a CVXPY expression for the moment, with one axis per index, to a convex scalar.
    """
