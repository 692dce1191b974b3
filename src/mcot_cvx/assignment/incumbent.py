"""The best assignment so far, and what is proved about the best that there is."""

from collections.abc import Callable

import numpy as np

from mcot_cvx.model.data import Array
from mcot_cvx.options import Options
from mcot_cvx.verification.evaluation import Evaluation

DEFAULT_GAP = 1e-4  # of the cost that choices can change. A small problem goes on to its optimum
_FLOAT_ERROR = 1e-12  # of a cost and its bound


class Incumbent:
    """Only the certificate's evaluation admits an assignment, and says what it costs.

    Attributes
    ----------
    paths, evaluation
        Of the best assignment that meets the constraints. Until there is one, `evaluation` is that of the last miss.
    bound, search_bound
        No assignment costs less: by the linear programme's multipliers, and by branching too.
    least_cost
        With every row on its cheapest choice.
    """

    def __init__(
        self,
        evaluate: Callable[[Array], Evaluation],
        bound: float,
        least_cost: float,
        least_value: float,
        gap: float | None,
        options: Options,
    ) -> None:
        self._evaluate, self._least_value, self._gap, self._options = evaluate, least_value, gap, options
        self.bound, self.search_bound, self.least_cost = bound, bound, least_cost
        self.paths: Array | None = None
        self.evaluation: Evaluation | None = None
        self.cost, self._reports, self._resolution = np.inf, 0, 0.0

    def offer(self, paths: Array) -> bool:
        """Keep these paths if they are the best so far, and say whether they meet the constraints."""
        evaluation = self._evaluate(paths)
        is_ok = evaluation.ok and bool(np.isfinite(evaluation.cost))
        if is_ok and evaluation.cost < self.cost:
            self.paths, self.evaluation, self.cost = paths.copy(), evaluation, evaluation.cost
        elif self.paths is None:
            self.evaluation = evaluation
        self.report()
        return is_ok

    def prove(self, bound: float, resolution: float = 0.0) -> None:
        """No assignment that is better than the incumbent costs less than this, which may be low by `resolution`."""
        is_in_scale = self.paths is not None or bound == np.inf  # without an incumbent the unit was only a guess
        if is_in_scale and min(bound, self.cost) > self.search_bound:
            self.search_bound, self._resolution = min(bound, self.cost), resolution

    def report(self) -> None:
        self._reports += 1
        if self._options.report is not None:
            self._options.report(self._reports, self.gap)

    @property
    def broken(self) -> list[str]:
        """The constraints that the last miss breaks."""
        return [] if self.evaluation is None else self.evaluation.broken

    @property
    def gap(self) -> float:
        if self.cost - self.bound <= self._noise:
            return 0.0
        return np.inf if self.paths is None else (self.cost - self.bound) / max(abs(self.cost), abs(self.bound))

    @property
    def _noise(self) -> float:
        return _FLOAT_ERROR * max(abs(self.bound), abs(self.least_cost), self._least_value)

    @property
    def reach(self) -> float:
        """The most loss that an arc of a better assignment can have."""
        return self.cost - self.bound + self._noise

    @property
    def unit(self) -> float:
        """The size of the differences in cost that matter now."""
        return max(self.bound - self.least_cost, self._least_value) if self.paths is None else self.reach

    @property
    def allowed_gap(self) -> float:
        """How far above the best the caller lets the cost be."""
        return self._noise + (self._gap or 0.0) * min(abs(self.search_bound), abs(self.cost))

    @property
    def is_optimal(self) -> bool:
        return self.paths is not None and self.cost - self.search_bound <= self._noise + 2 * self._resolution

    @property
    def is_impossible(self) -> bool:
        return self.search_bound == np.inf

    @property
    def is_enough(self) -> bool:
        """Whether nothing is left to search for."""
        return self.is_impossible or self.is_optimal or self.cost - self.search_bound <= self.allowed_gap

    @property
    def is_near(self) -> bool:
        """Whether the caller named no gap, and the cost is so near the bound that more search is not worth its time."""
        return self._gap is None and self.cost - self.bound <= DEFAULT_GAP * abs(self.bound - self.least_cost)

    @property
    def seconds_left(self) -> float:
        return self._options.seconds_left()

    @property
    def has_time(self) -> bool:
        return self.seconds_left > 0

    @property
    def is_worth_all_time(self) -> bool:
        """Whether the caller gave a time limit, and has not got what they asked for."""
        return self._options.time_limit not in (None, np.inf) and (self.paths is None or self._gap is not None)
