"""A tuple of moments, as the arguments of a `Convex` or a `Penalty`.

Their members lie end to end in one family, and the user's function is turned into one of that family. So no solver
knows of tuples. The family's index remembers their own indexes, by which results are labelled.
"""

import inspect
import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np

from mcot_cvx.errors import ModelError
from mcot_cvx.model.expressions import Index
from mcot_cvx.model.labels import EndToEnd, labels_of, shape_of, size_of
from mcot_cvx.model.moments import Mapped, Moment, Pending, Plus
from mcot_cvx.model.symbols import Text
from mcot_cvx.model.table import Table

if TYPE_CHECKING:
    import cvxpy as cp


class _Members(Index, EndToEnd):
    """Its labels are `(argument, *labels there)`, by which warm starts and signals match the members."""

    def __init__(self, moments: Sequence[Moment]) -> None:
        labels: list[tuple[object, ...]] = []
        for number, moment in enumerate(moments):
            if not moment.indexes:
                labels.append((number,))
                continue
            own = labels_of(moment.indexes)
            labels += [(number, *label) if own.nlevels > 1 else (number, label) for label in own]
        super().__init__("arguments", labels)
        self._set(families=tuple(moment.indexes for moment in moments))


class _Placed(Mapped):
    """One argument in its place among the members of all, and zero elsewhere."""

    number: int
    count: int

    def __init__(self, moment: Moment, members: _Members, number: int, first: int) -> None:
        from scipy import sparse

        matrix = sparse.eye_array(len(members), size_of(moment.indexes), k=-first, format="csr")
        super().__init__(moment, matrix, [members], "placed")
        self._set(number=number, count=len(members.families))

    def text(self, *parts: Text) -> Text:
        if self.count == 1:
            return Text(f"({parts[0].text},)")
        opening = ", " if self.number else "("
        return Text(opening + parts[0].text + ")" * (self.number == self.count - 1))


class _Beside(Plus):
    def text(self, *parts: Text) -> Text:
        return Text(parts[0].text + parts[1].text)


def end_to_end(moments: Sequence[Moment]) -> Moment:
    """The members of each moment in turn, as one family."""
    if any(isinstance(moment, Pending) for moment in moments):
        return Pending(_once_grouped, moments, "")
    members = _Members(moments)
    firsts = np.cumsum([0, *(size_of(moment.indexes) for moment in moments)]).tolist()
    placed: list[Moment] = [_Placed(moment, members, number, firsts[number]) for number, moment in enumerate(moments)]
    return reduce(_Beside, placed)


def _once_grouped(_: Table, *moments: Moment) -> Moment:
    return end_to_end(moments)


def require_argument_for_each(function: Callable[..., object], count: int) -> None:
    """A moment must not be taken for an option, as the second would be for the `axis` of `cp.sum`."""
    try:
        declared = inspect.signature(function)
    except (TypeError, ValueError):  # a compiled function may have none
        return
    try:
        taken = declared.bind(*range(count)).arguments
        fits = all(declared.parameters[name].default is inspect.Parameter.empty for name in taken)
    except TypeError:
        fits = False
    if not fits:
        raise ModelError(
            f"A tuple of {count} moments needs a function with one argument for each, none with a default, but "
            f"{getattr(function, '__name__', 'this one')} takes ({', '.join(declared.parameters)}). To stack the "
            "moments into one argument, pass a list."
        )


class OfOneFamily:
    """A function of several moments, as one of the family that `end_to_end` made of them."""

    def __init__(self, function: Callable[..., object], family: Moment) -> None:
        members = family.indexes[0]
        assert isinstance(members, EndToEnd)
        self.__name__ = getattr(function, "__name__", "function")
        self._function = function
        self._shapes = [shape_of(indexes) for indexes in members.families]

    def __call__(self, members: "cp.Expression") -> object:
        import cvxpy as cp

        arguments = []
        first = 0
        for shape in self._shapes:
            stop = first + math.prod(shape)
            own = members[first:stop] if shape else members[first]
            arguments.append(cp.reshape(own, shape, order="C") if len(shape) > 1 else own)
            first = stop
        return self._function(*arguments)
