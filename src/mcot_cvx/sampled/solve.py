"""Rounds of ever larger samples, until the estimate meets the tolerance."""

import math
from dataclasses import replace

import numpy as np

from mcot_cvx.config import settings
from mcot_cvx.errors import TooLargeError
from mcot_cvx.lowering.program import Limits
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.parameters import Values
from mcot_cvx.options import Options
from mcot_cvx.sampled import evidence
from mcot_cvx.sampled.batches import FOLDS, Dealer, Sample, Size, TooFewChoices, TooFewRows
from mcot_cvx.sampled.estimate import LEAST_EFFECTIVE, Collapsed, Estimate, Unsolved, estimate, on_every_row
from mcot_cvx.sampled.model import Sampler

_ROUNDS = 30
_BATCH_ROWS = 256
_MOST_BATCH_ROWS = 1 << 14
_ROWS_SHARING_CHOICES = 128
_LEAST_FOLD = 64  # rows; a smaller fold's estimate is far from normal
_FIRST_CHOICES = 1024
_MOST_CHOICES = 1 << 16
_MOST_DRAWS = 1e18  # from a table, where they are only counts
_PATIENCE = 3e7  # cells, and rows, of a sample that has no optimum, beyond which no larger one is tried
_PATIENCE_ROWS = 1e6
_AIM = 0.8  # of the tolerance, so that the next round is usually the last


class GaveUp(Exception):
    """The solve ends short of its tolerance. `last` is the latest estimate, if there was one."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.last: Estimate | None = None


def solve_sampled(
    declaration: Declaration,
    parameters: Values,
    whole: Limits | None,
    epsilon: float,
    options: Options,
    start: Array | None,
) -> Estimate:
    """Raises `GaveUp` or `evidence.Refuted`. `whole` is the lowered problem, unless it has a sampler."""
    rounds = _Rounds(Dealer(declaration, parameters, whole), epsilon, options, start)
    try:
        return rounds.run()
    except GaveUp as stop:
        stop.last = rounds.unfinished(str(stop))
        raise


class _Rounds:
    def __init__(self, dealer: Dealer, epsilon: float, options: Options, start: Array | None) -> None:
        self._dealer, self._whole, self._epsilon, self._options = dealer, dealer.whole, epsilon, options
        self._rng = np.random.default_rng(0 if options.seed is None else options.seed)
        self._start, self._count = start, 0
        self._last: Estimate | None = None
        self._suspect: Array | None = None  # a direction of infeasibility, for the next sample to test
        self._is_known_feasible = False
        self._unsolved = 0

    def run(self) -> Estimate:
        options, draws_choices = self._options, isinstance(self._dealer.declaration.choice, Sampler)
        rows = options.batch_size or (_ROWS_SHARING_CHOICES if draws_choices else _BATCH_ROWS)
        size = Size(math.ceil(_LEAST_FOLD / rows), int(rows), _FIRST_CHOICES if draws_choices else 0)
        if self._whole is not None and self._whole.is_hopeless():
            raise evidence.Refuted(self._whole)
        most = _ROUNDS if options.max_iter is None else options.max_iter
        while self._count < most:
            self._check_time()
            self._check_size(size)
            self._count += 1
            outcome = self._round(size)
            if options.report is not None:
                options.report(self._count, 1.0 if self._last is None else self._last.error)
            if isinstance(outcome, Estimate):
                return outcome
            size = outcome if options.batch_size or draws_choices else _in_fewer_batches(outcome)
        raise GaveUp(f"it reached max_iter={most} before its sample was large enough")

    def unfinished(self, reason: str) -> Estimate | None:
        found = self._last
        if found is not None and self._whole is not None and found.limits is not self._whole:
            found = on_every_row(found, self._whole, self._epsilon)
        return found and replace(found, answer=replace(found.answer, failure=reason, iterations=self._count))

    def _round(self, size: Size) -> Estimate | Size:
        """The final estimate, or the size to try next."""
        tol = self._options.tol
        try:
            sample = self._dealer.deal(self._rng, size, self._check_time)
            if self._suspect is not None:
                evidence.require_no_shortfall(sample, self._suspect)
            found = estimate(sample, self._epsilon, self._options, self._start, self._whole, self._check_time)
        except TooFewRows as fault:
            return self._with_more_rows(size, str(fault))
        except TooFewChoices as fault:
            return self._with_more_choices(size, fault)
        except Unsolved as fault:
            self._check_time()
            return self._after_no_optimum(sample, fault.is_pool)
        details = {"draws": size.draws, "batches": FOLDS * size.batches, "batch_size": size.rows, "folds": FOLDS}
        details |= {"choices_per_batch": size.choices} if size.choices else {}
        answer = replace(found.answer, iterations=self._count, details={**details, **found.answer.details})
        self._last = found = replace(found, answer=answer)
        self._start, self._suspect = answer.multipliers, None
        if found.error > tol:
            return self._to_meet_tolerance(size, found)
        if self._whole is None:
            return found
        self._last = found = on_every_row(found, self._whole, self._epsilon)
        if evidence.is_surprising(found):
            self._decide_feasibility(self._whole)
            return _grown(size, 8)
        return found if found.error <= tol else _grown(size, min(2 * (found.error / tol) ** 2, 100))

    def _to_meet_tolerance(self, size: Size, found: Estimate) -> Size:
        """Noise falls as the root of the rows, and bias about as the choices. They add in squares."""
        aim = _AIM * self._options.tol
        if size.choices and found.bias > 0.6 * aim:
            if size.choices >= _MOST_CHOICES:
                raise GaveUp(f"the bias of {size.choices:,} drawn choices a row is still too large; raise tol")
            factor = min(found.bias / (0.5 * aim), 8)
            size = replace(size, choices=min(math.ceil(size.choices * factor), _MOST_CHOICES))
        left = math.sqrt(aim**2 - min(found.bias, 0.6 * aim) ** 2)
        wanted = _grown(size, max((found.noise / left) ** 2, 1.0 if found.bias > 0.6 * aim else 1.5))
        self._check_size(_grown(size, max(1.0, (found.noise / self._options.tol) ** 2 / 2)))
        # An error measured on few rows is itself rough, so a long way is gone in two steps.
        return wanted if wanted.batches <= 200 * size.batches else _grown(size, wanted.batches / size.batches / 20)

    def _after_no_optimum(self, sample: Sample, is_pool: bool) -> Size:
        size, whole = sample.size, self._whole
        self._unsolved += 1
        if whole is not None:
            if (is_pool and self._unsolved > 1) or size.draws > 4 * FOLDS * len(whole.program.declaration.source):
                self._decide_feasibility(whole)
            return _grown(size, 256 if self._is_known_feasible and self._unsolved > 3 else 4)
        edge = "The constraints cannot be met, or leave too little room to tell"
        if size.choices:
            # No number of draws shows what the reference cannot reach, so this never proves infeasibility.
            larger = replace(_grown(size, 2), choices=min(2 * size.choices, _MOST_CHOICES))
            if self._unsolved > (2 if self._dealer.cells(size) > _PATIENCE / 2 else 3):
                raise GaveUp(
                    f"not every fold can meet the constraints with {size.choices:,} drawn choices a row. {edge}, or "
                    "need choices that the SampledChoice seldom draws. Loosen them, or make them Soft"
                )
            return larger
        if is_pool:
            self._suspect = evidence.suspect_direction(sample.pool, self._epsilon, self._options)
        return self._with_more_rows(
            size, f"not every fold can meet the constraints. {edge}. Loosen them, or make them Soft"
        )

    def _decide_feasibility(self, whole: Limits) -> None:
        if not self._is_known_feasible:
            if not evidence.require_feasible(whole, self._epsilon, self._options):
                self._check_time()
                raise evidence.Refuted(whole)  # only a suspicion, but the explanation checks every claim
            self._is_known_feasible = True

    def _with_more_rows(self, size: Size, trouble: str) -> Size:
        is_large = self._dealer.cells(size) > _PATIENCE or size.draws > _PATIENCE_ROWS
        if is_large and self._count > 2:
            raise GaveUp(f"with {size.draws:,} rows drawn, {trouble}")
        return _grown(size, 1 if is_large else 4)

    def _with_more_choices(self, size: Size, fault: TooFewChoices) -> Size:
        factor = 4.0
        if isinstance(fault, Collapsed):
            self._start, factor = fault.multipliers, min(2 * LEAST_EFFECTIVE / fault.effective, 8)
        # Even if the effective size grew in proportion to the draws, the limit would be far from enough.
        is_hopeless = isinstance(fault, Collapsed) and size.choices > _FIRST_CHOICES
        if isinstance(fault, Collapsed):
            is_hopeless &= fault.effective * _MOST_CHOICES / size.choices < LEAST_EFFECTIVE
        if size.choices >= _MOST_CHOICES or is_hopeless:
            raise GaveUp(
                f"too few of {size.choices:,} drawn choices suit the rows. {fault} Raise epsilon, or draw choices "
                "nearer to where the plan goes and put the ratio of the densities in reference="
            )
        return replace(size, choices=min(math.ceil(size.choices * factor), _MOST_CHOICES))

    def _check_time(self) -> None:
        if self._options.seconds_left() <= 0:
            raise GaveUp(f"it reached time_limit={self._options.time_limit:g} s")

    def _check_size(self, size: Size) -> None:
        cells, is_table = self._dealer.cells(size), self._whole is not None
        if size.draws > _MOST_DRAWS:
            raise GaveUp(f"it would need over {_MOST_DRAWS:.0e} draws; raise tol" + is_table * ", or use method='dual'")
        if not is_table and cells > settings.max_cells:
            trouble = (
                f"it needs {size.draws:.2g} rows or more, which is {cells:.2g} cells, over the limit of "
                f"{settings.max_cells:.3g}. Raise tol or mcot_cvx.settings.max_cells"
            )
            raise GaveUp(trouble) if self._count else TooLargeError(f"The sampled method cannot start: {trouble}.")


def _in_fewer_batches(size: Size) -> Size:
    """The same rows in larger batches, which spares calls of the user's function."""
    rows = size.batches * size.rows
    batches = -(-rows // _MOST_BATCH_ROWS)
    return replace(size, batches=batches, rows=-(-rows // batches))


def _grown(size: Size, factor: float) -> Size:
    return replace(size, batches=math.ceil(size.batches * factor))
