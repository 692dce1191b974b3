"""What the loop asks of a direction. Each is a module of `directions`."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from mcot_cvx.dual.objective import Objective, Pass
from mcot_cvx.dual.point import Candidate, Point

SMALL = 20_000  # cells: a pass over fewer takes no longer than the Python around it
_COARSE = 1e-2  # the residual at which an epsilon on the way is left


class Direction(ABC):
    name: str  # for `stats.details`
    max_iter: int  # unless the caller sets one
    boldness = 1.0  # by how much less than the usual its first epsilon may be
    patience: int  # iterations without progress, after which rounding is to blame

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self.is_late: Callable[[], bool] = lambda: False  # the loop's clock, for a proposal that takes many passes

    def start(self, candidate: Candidate, epsilon: float) -> Point:
        """Evaluate the first point at an epsilon."""
        return self.objective.at(candidate, epsilon)

    @abstractmethod
    def propose(self, point: Point, goal: float | None) -> Candidate:
        """Where a full step would lead. A residual of `goal` is enough; with none, this epsilon is on the way."""

    def evaluation(self, point: Point) -> Pass | None:
        """What to gather at the end of the step from `point`, if more than the value and the gradient."""
        return None

    @abstractmethod
    def update(self, point: Point, proposal: Candidate, reached: Point, length: float) -> Point:
        """Learn from a step, of which the share `length` was taken. Returns `reached`, perhaps evaluated anew."""

    def is_near(self, point: Point, proposal: Candidate) -> bool:
        """Whether the point is close enough to the optimum to move on to a smaller epsilon."""
        return point.residual <= _COARSE

    def predict(self, point: Point, epsilon: float) -> Candidate:
        """A guess at the optimum for a smaller epsilon."""
        return point.candidate

    def close(self) -> None:  # noqa: B027
        """Free what the chunks hold for it."""
