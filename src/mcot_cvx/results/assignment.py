"""The result of `Problem.assign`."""

from collections.abc import Callable
from dataclasses import dataclass

import cloudpickle
import numpy as np
import pandas as pd

from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.labels import labelled
from mcot_cvx.model.moments import Moment
from mcot_cvx.results.plan import Columns, columns_at, joined_frame


@dataclass(frozen=True, eq=False, repr=False)
class Assignment:
    """One choice for each row, which together meet every constraint. `Problem.assign` makes it.

    Parameters
    ----------
    choice
        Each row's choice number, in the source's order. With a Chain it is rows × steps of state numbers.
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

    def evaluate(self, moment: Moment) -> "float | pd.Series[float]":
        """The value of a moment under these choices: a float, or a labelled Series.

        Parameters
        ----------
        moment
            Any moment of this problem's tables, constrained or not. Parameters have the values of this call.
        """
        moment = self._declaration.bind(moment, "The argument of evaluate()")
        return labelled(self._moment(moment, self.choice), moment.indexes)

    def to_frame(self) -> pd.DataFrame:
        """One line for each row: the `row` and `choice` labels, and both tables' columns.

        With a Chain there is a line for each row and step, with the step's label and the `state`.
        A column name that would clash gets the prefix `x.` or `y.`.
        """
        source = self._declaration.source
        choice = self._declaration.choice
        picked = self.choice.ravel()
        rows, steps = np.divmod(np.arange(len(picked)), len(picked) // len(source))
        own: Columns = {"row": source.labels.to_flat_index()[rows]}
        for over in choice.axes:
            own["step" if over.name in ("row", "state") else over.name] = over.labels[steps]
        own["state" if choice.axes else "choice"] = choice.labels.to_flat_index()[picked]
        return joined_frame(own, columns_at(source, rows), columns_at(choice, picked))

    def __repr__(self) -> str:
        figures = {"cost": self.cost, "penalties": self.penalty, "bound": self.bound}
        lines = [f"  {name:<9}  {value:.9g}" for name, value in figures.items() if value or name != "penalties"]
        verdict = "proved optimal" if self.is_optimal else "the best found"
        head = f"Assignment of {len(self.choice):,} row{'s' * (len(self.choice) > 1)}, {verdict} ({self.seconds:.3g} s)"
        return "\n".join([head, *lines, f"  {'gap':<9}  {self.gap:.3%}"])
