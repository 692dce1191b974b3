"""The best assignment so far, and what is proved about the best that there is."""

from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np

from mcot_cvx.certificate.evaluation import Evaluation
from mcot_cvx.model.data import Array
from mcot_cvx.options import Options

DEFAULT_GAP = 1e-4  # of the cost that choices can change. A small problem goes on to its optimum
_FLOAT_ERROR = 1e-12  # of a cost and its bound
_NEGLIGIBLE = 1e-3  # of a small cost. A larger difference counts, however huge the sum that it is part of
_SUM_ERROR = 1e-15  # that a few float64 operations leave in a cost


class Incumbent:
    """Only the certificate's evaluation admits an assignment, and says what it costs.

    Attributes
    ----------
    paths, evaluation
        Of the best assignment that meets the constraints.
    latest
        The evaluation of the last paths that were offered.
    bound, search_bound
        No assignment costs less: by the linear programme's multipliers, and by branch and bound too.
    least_cost
        With every row on its cheapest choice.
    small_cost, usual_cost
        See `CostSizes`.
    bound_error
        What was taken off the bound for its own rounding, where the multipliers may be far above the cost.
    """

    def __init__(
        self,
        evaluate: Callable[[Array], Evaluation],
        bound: float,
        least_cost: float,
        small_cost: float,
        usual_cost: float,
        gap: float | None,
        options: Options,
        drowns: Callable[[float], bool] | None = None,
        bound_error: float = 0.0,
    ) -> None:
        self._bound_error = bound_error
        self._drowns = drowns
        self._evaluate = evaluate
        self._gap = gap
        self._options = options
        self._reports = 0
        self.bound = self.search_bound = bound - _SUM_ERROR * max(abs(bound), abs(least_cost))
        self.least_cost = least_cost
        self.small_cost = small_cost
        self.usual_cost = usual_cost
        self.paths: Array | None = None
        self.evaluation: Evaluation | None = None
        self.latest: Evaluation | None = None
        self.cost = np.inf

    def offer(self, paths: Array) -> bool:
        """Keep these paths if they are the best so far, and say whether they meet the constraints."""
        self.latest = found = self._evaluate(paths)
        is_ok = found.ok and bool(np.isfinite(found.cost))
        if is_ok and self._is_better(found):
            self.paths = paths.copy()
            self.evaluation = found
            self.cost = found.cost
        self.report()
        return is_ok

    def _is_better(self, found: Evaluation) -> bool:
        """Part by part, since a huge penalty that both pay would hide the rest."""
        if self.evaluation is None:
            return True
        return found.transport_cost - self.evaluation.transport_cost < self.evaluation.penalty - found.penalty

    def held_to(self, names: Collection[str]) -> "Incumbent":
        """One with no assignment yet, on the same clock, that takes any which meets these constraints as the best."""

        def evaluate(paths: Array) -> Evaluation:
            found = self._evaluate(paths)
            checks = {name: check for name, check in found.constraints.items() if name in names}
            return Evaluation(self.least_cost, 0.0, found.forbidden, checks)

        options = replace(self._options, report=None)
        return Incumbent(evaluate, self.least_cost, self.least_cost, self.small_cost, self.usual_cost, None, options)

    def prove(self, bound: float) -> None:
        """No assignment that is better than the incumbent costs less than this."""
        self.search_bound = max(self.search_bound, min(bound, self.cost))

    def report(self) -> None:
        self._reports += 1
        if self._options.report is not None:
            self._options.report(self._reports, self.gap)

    @property
    def broken(self) -> list[str]:
        """The constraints that the last offer breaks."""
        return [] if self.latest is None else self.latest.broken

    @property
    def gap(self) -> float:
        return np.inf if self.paths is None else self.gap_of(self.cost)

    def gap_of(self, cost: float) -> float:
        """How far a cost is above `bound`, relative to the larger of the two."""
        if cost - self.bound <= self._rounding:
            return 0.0
        return (cost - self.bound) / max(abs(cost), abs(self.bound))

    @property
    def _rounding(self) -> float:
        cost = 0.0 if self.paths is None else self.cost
        size = max(abs(cost), abs(self.bound), abs(self.least_cost), self.small_cost)
        return max(_FLOAT_ERROR * size, 2 * self._bound_error)

    @property
    def _tie(self) -> float:
        """Costs that differ by no more count as equal."""
        if self._drowns is not None and self.evaluation is not None and self._drowns(self.evaluation.transport_cost):
            return self._rounding  # a second search tells the small costs apart
        return min(self._rounding, _NEGLIGIBLE * self.small_cost)

    @property
    def reach(self) -> float:
        """The most loss that an arc of a better assignment can have."""
        return self.cost - self.bound + self._rounding

    @property
    def unit(self) -> float:
        """The size of the differences in cost that matter now."""
        return max(self.bound - self.least_cost, self.small_cost) if self.paths is None else self.reach

    @property
    def allowed_gap(self) -> float:
        """How far above the best the caller lets the cost be."""
        return self._tie + (self._gap or 0.0) * min(abs(self.search_bound), abs(self.cost))

    @property
    def is_optimal(self) -> bool:
        return self.paths is not None and self.cost - self.search_bound <= self._tie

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
