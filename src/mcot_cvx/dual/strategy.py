"""Which structure serves Newton's method, by estimated time, and when another takes over."""

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from mcot_cvx.config import memory_budget, require_memory, thread_count
from mcot_cvx.dual.hessians.blocks import GroupedRows
from mcot_cvx.dual.objective import Objective
from mcot_cvx.dual.structures import Blocks, Dense, Products, Root, Structure
from mcot_cvx.lowering.chunk import Chunk
from mcot_cvx.lowering.gibbs import Tilt, Work
from mcot_cvx.lowering.population import RemotePopulation
from mcot_cvx.spaces.kinds import gibbs_of

# Times are in nanoseconds. Only their ratios matter, and a factor of two changes little.
_MULTIPLICATION = 0.03  # in a large matrix product or factorisation
_SMALL_MULTIPLICATION = 0.3  # in a group's own block
_COPY = 1.0  # of a number that is not in the cache
_CALL, _REMOTE_CALL = 50_000, 20_000_000  # of a function on every chunk
_PRODUCTS_A_STEP = {True: 12, False: 120}  # by whether a cell has few features, which the diagonal then describes well
_FEW_ENTRIES = 4
_PASSES_A_STEP = 30  # that quasi-Newton takes for the progress of one Newton step
_DEAR = 4  # passes
_SOLVES_A_PROXIMAL_STEP = 5
_DENSE_COPIES = 3  # a chunk's covariance is cleared, filled and added
_SWAPS = 3  # factorisations a step, where there are inequalities
_NEGLIGIBLE = 1e6  # for a step: a direct solve is the sturdier, so it is taken whenever it costs no more
_CHEAP_ROOT_TIME, _MOST_ROOT_TIME = 3e6, 1e9  # for a square-root step: at once, and after `_ROUNDED_STEPS`
_ROUNDED_STEPS = 6  # that rounding held back; well within Newton's patience
_ALWAYS_FITS = 1e8  # bytes
_FEW_FEATURES = 24


class Strategy:
    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self._rows, self._features = objective.matrix.shape
        self._rounded_steps = 0

    @cached_property
    def work(self) -> Work:
        return self._objective.population.sum(_work, Tilt(np.zeros(self._features), 1.0))

    @property
    def is_marginal(self) -> bool:
        return not self.work.other_features

    def is_dear(self, structure: Structure) -> bool:
        """Whether a covariance takes so many passes' time that it is worth a pass to see if the last will do."""
        if self._features <= _FEW_FEATURES or not isinstance(structure, Dense) or self._objective.proximal:
            return False
        return self.work.dense > max(_DEAR * self.work.one_pass, _NEGLIGIBLE)

    def first(self) -> Structure | None:
        """None if no Hessian is worth its time."""
        objective = self._objective
        if self._features <= _FEW_FEATURES:
            return Dense(objective)
        (direct_time, make), work = self._direct, self.work
        if work.product < math.inf:
            products = _PRODUCTS_A_STEP[work.entries <= _FEW_ENTRIES * objective.limits.program.summary.cells]
            products *= 1 if objective.proximal is None else _SOLVES_A_PROXIMAL_STEP
            if direct_time > max(_NEGLIGIBLE, products * self._time(work.product)):
                return Products(objective, work, self._time(work.product))
        elif objective.proximal is not None:
            require_memory(self._dense_bytes, f"The Hessian of {self._features:,} features and {self._rows:,} rows")
        elif direct_time > max(1e3 * _NEGLIGIBLE, 10 * _PASSES_A_STEP * self._time(work.one_pass)):
            return None
        return make()

    def instead(self, structure: Structure, is_slow: bool, is_rounded: bool) -> Structure:
        """The structure for the next step.

        `is_slow`: near the optimum, a step did not do what Newton's should. `is_rounded`: the damping has fallen to
        the rounding of the covariance, and that is what holds the steps back.
        """
        following, self._rounded_steps = structure, self._rounded_steps + is_rounded
        # Such steps are often only the last few on the edge of the feasible set, which a dear root would not repay.
        most = _MOST_ROOT_TIME if self._rounded_steps > _ROUNDED_STEPS else _CHEAP_ROOT_TIME
        if isinstance(structure, Dense) and structure.is_rough and is_slow:
            structure.make_exact()
        elif is_rounded and not isinstance(structure, Root) and self.work.root < most:
            following = Root(self._objective)
        elif isinstance(structure, Products) and structure.time_spent > 2 * self._direct[0]:
            following = self._direct[1]()
        if following is not structure:
            structure.close()
        return following

    @cached_property
    def _direct(self) -> tuple[float, Callable[[], Structure]]:
        """The faster of the structures that factorise, and the time that it adds to a step."""
        objective, work, terms = self._objective, self.work, self._objective.terms
        # About a third of the inequalities bind.
        free = np.where((terms.lower < 0) & (terms.upper > 0), 1, 1 / 3)
        swaps, room = (1 if free.min(initial=1) == 1 else _SWAPS), max(memory_budget() / 3, _ALWAYS_FITS)
        size = min(free.sum(), 2 * self._features)
        time = self._time(work.dense + _DENSE_COPIES * _COPY * work.chunks * self._features**2) + swaps * _factor_time(
            size
        )
        best: tuple[float, Callable[[], Structure]] = (
            time if self._dense_bytes <= 3 * room else math.inf,
            partial(Dense, objective),
        )
        members = objective.limits.program.recipe.features.members
        if work.blocks == math.inf or len(members) < 2 or time < _NEGLIGIBLE:
            return best
        rows = GroupedRows(objective.matrix, members)
        border, counts = free[rows.border].sum(), np.bincount(rows.group[rows.local], free[rows.local])
        numbers = members.size * (rows.width + rows.shared) + counts.sum() * border + 3 * border**2
        elimination = _SMALL_MULTIPLICATION * (counts**2 @ (counts / 3 + border) + members.size * border)
        solve = elimination + _MULTIPLICATION * counts.sum() * border**2 + _factor_time(border)
        folded = min(work.folded, work.chunks * rows.groups) * (rows.shared + rows.width) ** 2
        numbers += folded / work.chunks * thread_count() / 3
        time = (
            self._time(work.blocks + _COPY * (work.chunks * rows.shared**2 + folded)) + _COPY * numbers + swaps * solve
        )
        fits = 8 * (3 * numbers + rows.shared**2 * min(work.chunks, 10 * thread_count())) <= 3 * room
        return (time, partial(Blocks, objective, rows)) if fits and time < best[0] else best

    @property
    def _dense_bytes(self) -> float:
        copies = 4 + min(self.work.chunks, 10 * thread_count())
        return 8.0 * (self._features**2 * copies + 2 * min(self._rows, 3 * self._features) ** 2)

    def _time(self, work: float) -> float:
        """Of something that every chunk does."""
        is_remote = isinstance(self._objective.population, RemotePopulation)
        return work / min(thread_count(), self.work.chunks) + (_REMOTE_CALL if is_remote else _CALL)


def _factor_time(size: float) -> float:
    return _MULTIPLICATION * size**3 / 3 + 3 * _COPY * size**2


def _work(chunk: Chunk, tilt: Tilt) -> Work:
    return gibbs_of(chunk, tilt).work()
