"""`method="sampled"`: rounds of ever larger samples, until the estimate meets the tolerance.

With `n` rows and `m` drawn choices for each, the error is about

    sqrt(noise² + bias²),    noise ∝ 1 / sqrt(n),    bias ∝ 1 / m.

Each round measures both parts, and so chooses `n` and `m` for the next. A round whose sample has no optimum measures
nothing: the next is a few times larger, until the problem is shown infeasible or the samples grow too large.
"""

import math
from dataclasses import replace

import numpy as np

from mcot_cvx.config import settings
from mcot_cvx.errors import InfeasibleError, TooLargeError
from mcot_cvx.linear.feasibility.explain import explain
from mcot_cvx.lowering.answer import Answer, Infeasible
from mcot_cvx.lowering.program import Limits
from mcot_cvx.model.data import Array
from mcot_cvx.results.mapping import Call, not_converged, solution_of
from mcot_cvx.results.solution import Solution, amended
from mcot_cvx.sampled.batches import FOLDS, Dealer, Sample, SampleSize, TooFewChoices, TooFewRows
from mcot_cvx.sampled.estimate import LEAST_EFFECTIVE, Collapsed, Estimate, Unsolved, estimate, on_every_row
from mcot_cvx.sampled.infeasibility import (
    Refuted,
    is_feasible,
    missed_rare_rows,
    require_no_shortfall,
    suspect_direction,
)
from mcot_cvx.sampled.plan import EstimatedPlan
from mcot_cvx.spaces.kinds import plan_of

_DEFAULT_ROUNDS = 30
_LEAST_FOLD = 64  # rows; a smaller fold's estimate is far from normal
_FIRST_BATCH_ROWS = 256
_MOST_BATCH_ROWS = 16_384
_ROWS_SHARING_CHOICES = 128
_FIRST_CHOICES = 1024
_MOST_CHOICES = 65_536
_MOST_DRAWS = 1e18  # from a table, where they are only counts, in 64 bits

_AIM = 0.8  # of the tolerance, so that the next round is usually the last
_BIAS_SHARE = 0.6  # of that aim, which leaves 0.8 of it for the noise

# After a sample of this size that has no optimum, no larger one is tried.
_LARGE_CELLS = 3e7
_LARGE_ROWS = 1e6

_TOO_TIGHT = "The constraints cannot be met, or leave too little room to tell"


class _GaveUp(Exception):
    """The solve ends short of its tolerance. The message says why."""


def run_sampled(call: Call, limits: Limits | None, start: Array | None) -> tuple[Solution, Answer]:
    """The solution, and the answer behind it. There are no `limits` if a side is a sampler."""
    rounds = _Rounds(call, limits, start)
    try:
        found = rounds.run()
    except Refuted as proof:
        error = explain(proof.limits, None, call.options, Infeasible())
        if proof.draws is not None and isinstance(error, InfeasibleError):
            error.args = (
                f"{error}\nThese figures are those of {proof.draws:,} drawn rows. Sampling noise cannot account for "
                "the conflict.",
            )
        raise error from None
    except _GaveUp as stop:
        last = rounds.unfinished(str(stop))
        raise not_converged("sampled", str(stop), None if last is None else _solution(call, last)) from None
    return _solution(call, found), found.answer


def _solution(call: Call, found: Estimate) -> Solution:
    program = found.limits.program
    is_whole = program.declaration is call.declaration
    plan = plan_of(program, found.answer) if is_whole else EstimatedPlan(call.declaration, found)
    solution = replace(solution_of(call, plan), value_stderr=found.value_stderr)
    return amended(solution, dual_stderrs=found.dual_stderrs)


class _Rounds:
    """The state of one solve. `whole` is the lowered problem, unless it has a sampler."""

    def __init__(self, call: Call, whole: Limits | None, start: Array | None) -> None:
        self._dealer = Dealer(call.declaration, call.parameters, whole)
        self._draws_choices = not call.declaration.choice.has_rows
        self._whole = whole
        self._epsilon = call.epsilon or 0.0
        self._options = call.options
        self._rng = np.random.default_rng(0 if call.options.seed is None else call.options.seed)

        self._start = start
        self._rounds = 0
        self._unsolved_rounds = 0
        self._last: Estimate | None = None
        self._suspect: Array | None = None  # a direction of infeasibility, for the next sample to test
        self._is_known_feasible = False

    def run(self) -> Estimate:
        if self._whole is not None and self._whole.is_hopeless():
            raise Refuted(self._whole)
        options = self._options
        most_rounds = _DEFAULT_ROUNDS if options.max_iter is None else options.max_iter
        size = self._first_size()
        while self._rounds < most_rounds:
            self._check_time()
            self._check_size(size)
            self._rounds += 1
            outcome = self._round(size)
            if options.report is not None:
                options.report(self._rounds, 1.0 if self._last is None else self._last.error)
            if isinstance(outcome, Estimate):
                return outcome
            size = outcome
            if not (options.batch_size or self._draws_choices):
                size = _in_fewer_batches(size)
        raise _GaveUp(f"it reached max_iter={most_rounds} before its sample was large enough")

    def unfinished(self, reason: str) -> Estimate | None:
        """The latest estimate, marked as a failure."""
        found = self._last
        if found is None:
            return None
        if self._whole is not None and found.limits is not self._whole:
            found = on_every_row(found, self._whole, self._epsilon)
        return replace(found, answer=replace(found.answer, failure=reason, iterations=self._rounds))

    def _first_size(self) -> SampleSize:
        usual_rows = _ROWS_SHARING_CHOICES if self._draws_choices else _FIRST_BATCH_ROWS
        rows = int(self._options.batch_size or usual_rows)
        return SampleSize(math.ceil(_LEAST_FOLD / rows), rows, _FIRST_CHOICES if self._draws_choices else 0)

    def _round(self, size: SampleSize) -> Estimate | SampleSize:
        """The final estimate, or the size to try next."""
        whole = self._whole
        try:
            sample = self._dealer.deal(self._rng, size, self._check_time)
            if self._suspect is not None:
                require_no_shortfall(sample, self._suspect)
            found = estimate(sample, self._epsilon, self._options, self._start, whole is not None, self._check_time)
        except TooFewRows as fault:
            return self._with_more_rows(size, str(fault))
        except TooFewChoices as fault:
            return self._with_more_choices(size, fault)
        except Unsolved as fault:
            self._check_time()
            return self._after_no_optimum(sample, fault.is_pool)

        found = self._last = replace(found, answer=replace(found.answer, iterations=self._rounds))
        self._start = found.answer.multipliers
        self._suspect = None
        tol = self._options.tol
        if found.error > tol:
            return self._to_meet_tolerance(size, found)
        if whole is None:
            return found

        # On tables, the plan must meet the tolerance on every row too.
        found = self._last = on_every_row(found, whole, self._epsilon)
        if missed_rare_rows(found):
            self._require_feasible(whole)
            return size.times(8)
        if found.error > tol:
            return size.times(min(2 * (found.error / tol) ** 2, 100))
        return found

    def _to_meet_tolerance(self, size: SampleSize, found: Estimate) -> SampleSize:
        tol = self._options.tol
        aim = _AIM * tol
        most_bias = _BIAS_SHARE * aim
        least_growth = 1.5
        if size.choices and found.bias > most_bias:
            if size.choices >= _MOST_CHOICES:
                raise _GaveUp(f"the bias of {size.choices:,} drawn choices a row is still too large; raise tol")
            size = _times_choices(size, found.bias / (0.5 * aim))
            least_growth = 1.0
        # Stop now if even half of the rows that the noise asks for are too many.
        self._check_size(size.times(max(1.0, (found.noise / tol) ** 2 / 2)))
        most_noise = math.sqrt(aim**2 - min(found.bias, most_bias) ** 2)
        wanted = size.times(max((found.noise / most_noise) ** 2, least_growth))
        # An error measured on few rows is itself uncertain, so a long way is gone in two steps.
        if wanted.batches > 200 * size.batches:
            return size.times(wanted.batches / size.batches / 20)
        return wanted

    def _after_no_optimum(self, sample: Sample, is_pool: bool) -> SampleSize:
        size = sample.size
        self._unsolved_rounds += 1
        if self._whole is not None:
            covers_table = size.draws > 4 * FOLDS * len(self._whole.program.declaration.source)
            if covers_table or (is_pool and self._unsolved_rounds > 1):
                self._require_feasible(self._whole)
            needs_rare_rows = self._is_known_feasible and self._unsolved_rounds > 3
            return size.times(256 if needs_rare_rows else 4)
        if self._draws_choices:
            # No number of draws shows what the reference cannot reach, so this never proves infeasibility.
            attempts = 2 if self._dealer.cells(size) > _LARGE_CELLS / 2 else 3
            if self._unsolved_rounds > attempts:
                raise _GaveUp(
                    f"not every fold can meet the constraints with {size.choices:,} drawn choices a row. {_TOO_TIGHT}, "
                    "or need choices that the SampledChoice seldom draws. Loosen them, or make them Soft"
                )
            return _times_choices(size.times(2), 2)
        if is_pool:
            self._suspect = suspect_direction(sample.pool, self._epsilon, self._options)
        trouble = f"not every fold can meet the constraints. {_TOO_TIGHT}. Loosen them, or make them Soft"
        return self._with_more_rows(size, trouble)

    def _require_feasible(self, whole: Limits) -> None:
        if not (self._is_known_feasible or is_feasible(whole, self._epsilon, self._options)):
            self._check_time()
            raise Refuted(whole)  # only a suspicion, but the explanation checks every claim
        self._is_known_feasible = True

    def _with_more_rows(self, size: SampleSize, trouble: str) -> SampleSize:
        if self._dealer.cells(size) <= _LARGE_CELLS and size.draws <= _LARGE_ROWS:
            return size.times(4)
        if self._rounds > 2:
            raise _GaveUp(f"with {size.draws:,} rows drawn, {trouble}")
        return size

    def _with_more_choices(self, size: SampleSize, fault: TooFewChoices) -> SampleSize:
        factor = 4.0
        is_hopeless = size.choices >= _MOST_CHOICES
        if isinstance(fault, Collapsed):
            self._start = fault.multipliers
            factor = 2 * LEAST_EFFECTIVE / fault.effective
            # At best the effective size grows in proportion to the draws. The first draw is too small to tell.
            best_effective = fault.effective * _MOST_CHOICES / size.choices
            is_hopeless |= size.choices > _FIRST_CHOICES and best_effective < LEAST_EFFECTIVE
        if is_hopeless:
            raise _GaveUp(
                f"too few of {size.choices:,} drawn choices suit the rows. {fault} Raise epsilon, or draw choices "
                "nearer to where the plan goes and put the ratio of the densities in reference="
            )
        return _times_choices(size, factor)

    def _check_time(self) -> None:
        if self._options.seconds_left() <= 0:
            raise _GaveUp(f"it reached time_limit={self._options.time_limit:g} s")

    def _check_size(self, size: SampleSize) -> None:
        if size.draws > _MOST_DRAWS:
            way_out = "raise tol" if self._whole is None else "raise tol, or use method='dual'"
            raise _GaveUp(f"it would need over {_MOST_DRAWS:.0e} draws; {way_out}")
        cells = self._dealer.cells(size)
        if self._whole is None and cells > settings.max_cells:
            trouble = (
                f"it needs {size.draws:.2g} rows or more, which is {cells:.2g} cells, over the limit of "
                f"{settings.max_cells:.3g}. Raise tol or mcot_cvx.settings.max_cells"
            )
            if self._rounds:
                raise _GaveUp(trouble)
            raise TooLargeError(f"The sampled method cannot start: {trouble}.")


def _times_choices(size: SampleSize, factor: float) -> SampleSize:
    """By at most 8 at a time, since what asks for more was measured on too few."""
    return replace(size, choices=min(math.ceil(size.choices * min(factor, 8)), _MOST_CHOICES))


def _in_fewer_batches(size: SampleSize) -> SampleSize:
    """The same rows in larger batches, which spares calls of the user's function."""
    rows = size.batches * size.rows
    batches = -(-rows // _MOST_BATCH_ROWS)
    return replace(size, batches=batches, rows=-(-rows // batches))
