"""The result of `assign`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import cloudpickle
import numpy as np
import pandas as pd

from mcot_cvx.errors import ModelError
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.labels import labelled, shape_of, size_of
from mcot_cvx.model.moments import Mean, Moment
from mcot_cvx.model.parts import JointDeclaration, of_part
from mcot_cvx.results.plan import Columns, columns_at, joined_frame

_NO_STEP = -1  # in a Joint's `choice`, after a row's last step


@dataclass(frozen=True, eq=False, repr=False)
class Assignment:
    """One choice for each row, which together meet every constraint. `Problem.assign` makes it.

    Parameters
    ----------
    choice
        Each row's choice number, in the source's order. With a Chain it is rows × steps of state numbers. A Joint has
        its parts' rows end to end, with -1 after a row's last step; `parts` gives each its own.
    cost
        `transport_cost + penalty`.
    transport_cost, penalty
        The weighted mean cost, and what penalties and soft constraints add.
    bound
        The optimum at epsilon 0, where rows may be split. The certificate has proved that no assignment costs less.
    gap
        `cost - bound`, relative to the larger of the two in size.
    search_bound
        No assignment costs less than this either, by our own branch and bound. It lies between `bound` and `cost`.
    seconds
        The whole call.
    """

    choice: Array
    cost: float
    transport_cost: float
    penalty: float
    bound: float
    gap: float
    search_bound: float
    seconds: float
    _declaration: Declaration
    _moment: Callable[[Moment, Array], Array]

    def __post_init__(self) -> None:
        if isinstance(self._declaration, JointDeclaration):
            padded = np.full(self.choice.shape, _NO_STEP)
            views = choices_by_part(self._declaration.stated, padded)
            for name, own in choices_by_part(self._declaration.stated, self.choice).items():
                views[name][...] = own
            vars(self).update(choice=padded)
        self.choice.flags.writeable = False

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(vars(self))  # the certificate keeps a convex term as lambdas, which pickle refuses

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(cloudpickle.loads(state))
        self.__post_init__()

    @property
    def is_optimal(self) -> bool:
        """Whether it is proved that no assignment is better. The `gap` of a small problem can be wide even so."""
        return bool(self.search_bound == self.cost)

    @property
    def parts(self) -> dict[str, "PartAssignment"]:
        """For a Joint, by name, each part's `choice`, `transport_cost`, `evaluate` and `to_frame`."""
        if not isinstance(self._declaration, JointDeclaration):
            raise ModelError("Only the assignment of a Joint has parts. This one's choices are in .choice.")
        stated = self._declaration.stated
        by_part = choices_by_part(stated, self.choice)
        return {name: PartAssignment(own, name, stated[name], self) for name, own in by_part.items()}

    def evaluate(self, moment: Moment) -> "float | pd.Series[float]":
        """The value of a moment under these choices: a float, or a labelled Series.

        Parameters
        ----------
        moment
            Any moment of this problem's tables, constrained or not. Parameters have the values of this call.
        """
        moment = self._declaration.bind(moment, "The argument of evaluate()")
        return labelled(self._moment(moment, np.maximum(self.choice, 0)), moment.indexes)

    def to_frame(self) -> pd.DataFrame:
        """One line for each row: the `row` and `choice` labels, and both tables' columns.

        With a Chain there is a line for each row and step, with the step's label and the `state`.
        A column name that would clash gets the prefix `x.` or `y.`.
        """
        if isinstance(self._declaration, JointDeclaration):
            raise ModelError(
                f"Each part of a Joint has columns of its own. Use .parts[{next(iter(self.parts))!r}].to_frame()."
            )
        return _frame(self._declaration, self.choice)

    def __repr__(self) -> str:
        figures = {"cost": self.cost, "penalties": self.penalty, "bound": self.bound}
        lines = [f"  {name:<9}  {value:.9g}" for name, value in figures.items() if value or name != "penalties"]
        verdict = "proved optimal" if self.is_optimal else "the best found"
        head = f"Assignment of {len(self.choice):,} row{'s' * (len(self.choice) > 1)}, {verdict} ({self.seconds:.3g} s)"
        return "\n".join([head, *lines, f"  {'gap':<9}  {self.gap:.3%}"])


@dataclass(frozen=True, eq=False, repr=False)
class PartAssignment:
    """One part's choices in the `Assignment` of a Joint. The bound and the gap belong to the whole."""

    choice: Array
    _name: str
    _declaration: Declaration
    _whole: Assignment

    @property
    def transport_cost(self) -> float:
        """The weighted mean cost of this part's rows."""
        return float(self.evaluate(Mean(self._declaration.cost, None, False)))  # type: ignore[arg-type]

    def evaluate(self, moment: Moment) -> "float | pd.Series[float]":
        """As `Assignment.evaluate`, for a moment of this part's tables."""
        moment = self._declaration.bind(moment, "The argument of evaluate()")
        return self._whole.evaluate(of_part(moment, self._name))

    def to_frame(self) -> pd.DataFrame:
        """As `Assignment.to_frame`."""
        return _frame(self._declaration, self.choice)

    def __repr__(self) -> str:
        return f"Part {self._name!r} of an assignment: {len(self.choice):,} row{'s' * (len(self.choice) > 1)}"


def choices_by_part(parts: Mapping[str, Declaration], choices: Array) -> dict[str, Array]:
    """Views of the choices of all rows end to end, which have as many steps as the longest."""
    ends = np.cumsum([len(part.source) for part in parts.values()])
    blocks = np.split(choices.reshape(len(choices), -1), ends[:-1])
    return {
        name: block[:, : size_of(part.choice.axes)].reshape(-1, *shape_of(part.choice.axes))
        for (name, part), block in zip(parts.items(), blocks, strict=True)
    }


def _frame(declaration: Declaration, choices: Array) -> pd.DataFrame:
    source = declaration.source
    choice = declaration.choice
    picked = choices.ravel()
    rows, steps = np.divmod(np.arange(len(picked)), len(picked) // len(source))
    own: Columns = {"row": source.labels.to_flat_index()[rows]}
    for over in choice.axes:
        own["step" if over.name in ("row", "state") else over.name] = over.labels[steps]
    own["state" if choice.axes else "choice"] = choice.labels.to_flat_index()[picked]
    return joined_frame(own, columns_at(source, rows), columns_at(choice, picked))
