"""The tests of whether an optimum has a sampling error.

The spread of a group shows only in two rows or more. And the optimum must be smooth in the rows' weights. It is not
where the sample moves constraint rows that the plan cannot move (a tie) nor, but for the value, where it moves a
weakly active row (a kink). See `optimum` for both.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy import sparse

from mcot_cvx.analysis.covariances import feature_covariance
from mcot_cvx.analysis.influences import Lines, columns_of
from mcot_cvx.analysis.optimum import LEAK, Optimum
from mcot_cvx.analysis.spreads import Samples, groups_key
from mcot_cvx.errors import ModelError
from mcot_cvx.lowering.answer import Answer
from mcot_cvx.lowering.gibbs import Tilt
from mcot_cvx.lowering.merging import merged_limits, smallest
from mcot_cvx.lowering.program import Limits, Program
from mcot_cvx.model.data import Array
from mcot_cvx.model.expressions import Constant, Index, Ufunc, as_expression
from mcot_cvx.model.grouping import Grouping
from mcot_cvx.model.labels import member_text
from mcot_cvx.model.moment_values import means_in
from mcot_cvx.model.moments import Mean, Moment
from mcot_cvx.model.tree import walk
from mcot_cvx.spaces.kinds import tilted_sums

STILL = 1e-5  # of a constraint row's size: a smaller spread over the rows of the source is the solver's tolerance
_ON_BOUND = 10  # tolerances, within which a row of a solution that was not sharpened is on its bound
_FLAT_DUAL = 1e-3  # of the value's error: a dual that falls by less, as that doubles, does not fix the multipliers
_MOST_TIES = 8  # the flattest directions, along which the dual is tried
_VAGUE = 0.75  # a denominator's error over its value: it is about 1 if one row meets a condition, and 0.71 if two do


def sides_of(limits: Limits) -> list[Moment]:
    return [side for entry in limits.program.declaration.requirements for side in entry.sides]


def checked_samples(program: Program, tilt: Tilt, limits: Limits, lines: Lines) -> Samples:
    """Refuses a group of one row, in a constraint or in any mean, and a condition that only one row meets."""
    checked: list[tuple[str, Mean, Array | bool]] = []
    for entry in limits.program.declaration.requirements:
        checked += [(entry.title, *found) for mean in means_in(*entry.sides) for found in _groups_in(mean)]
    checked += [(f"`{mean}`", mean, True) for mean in lines.quotients.means]
    samples = Samples(program, tilt, [mean for _, mean, _ in checked])
    for title, mean, is_used in checked:
        is_alone = (samples.group_sizes[groups_key(mean)] == 1) & is_used
        if is_alone.any():
            raise ModelError(
                f"There is no sampling error: {title} has a group of one row"
                f"{member_text(mean.indexes[:1], int(is_alone.argmax()))}, and one row shows nothing of its group's "
                "spread. Merge small groups. What must hold for each row belongs in allowed= or in the cost."
            )
    for node, (numbers, values) in zip(lines.quotients.divided, lines.denominators, strict=True):
        for members in lines.batches(numbers.size):
            weights = columns_of(lines.height, numbers.ravel()[members], 1 / values.ravel()[members])
            is_vague = samples.errors(lines.influence(weights, samples), numbers.size) > _VAGUE
            if is_vague.any():
                raise ModelError(
                    f"There is no sampling error: the denominator of `{node}` is about as small as its own error"
                    f"{member_text(node.factor_indexes, int(members[is_vague.argmax()]))}, as when only one row meets "
                    "a condition. Merge small groups, or widen the condition."
                )
    return samples


def _groups_in(mean: Mean) -> Iterator[tuple[Mean, Array | bool]]:
    """A mean on the groups of its `by=`, and on those of each `x.team == index` in it; and which of them it reads."""
    if mean.by is not None:
        yield mean, True
    for node in walk(mean.expression):
        if not (isinstance(node, Ufunc) and node.function is np.equal and node.indexes):
            continue
        for key, labels in (node.children, node.children[::-1]):
            if (
                key.source is not None
                and key.choice is None
                and not key.indexes
                and isinstance(labels, Index | Constant)
            ):
                with suppress(ModelError):  # a key that is missing in some rows
                    grouping = Grouping([key])
                    is_used = grouping.index.labels.isin(labels.values.ravel())
                    yield Mean(as_expression(1.0), grouping, True, mean.part), is_used


def _treats_rows_unlike(limits: Limits) -> bool:
    """Otherwise every row can give the constraints the same means, and what one sample can meet, any can."""
    declaration = limits.program.declaration
    if declaration.choice.space != "table":
        return bool(declaration.requirements)
    if any(mean.by is not None or mean.expression.source is not None for mean in means_in(*sides_of(limits))):
        return True
    return limits.program.summary.cells < len(declaration.source) * len(declaration.choice)


def require_fixed_multipliers(
    answer: Answer, limits: Limits, lines: Lines, wider: Program, error: float, tol: float
) -> None:
    """Refuse if the multipliers can move, at no loss in the dual, so far that the value's error is another.

    At a small epsilon the covariance is flat in many directions that the dual rules out within a short step. At zero
    there is no covariance, and that of a wide kernel shows the rows that depend on each other.
    """
    if not _treats_rows_unlike(limits):
        return
    program = limits.program
    slack = limits.bounds - program.matrix @ answer.means
    sizes = _row_sizes(limits)
    rows = np.flatnonzero(program.is_linear & (np.abs(slack) <= _ON_BOUND * tol * sizes + limits.rounding))
    if not len(rows):
        return
    left = slack[rows] / sizes[rows]
    multipliers = answer.multipliers if answer.epsilon else np.zeros(len(sizes))
    tilt = Tilt(multipliers @ program.matrix, answer.epsilon or program.summary.largest_cost or 1.0)
    picks = sparse.csr_array((1 / sizes[rows], rows, np.arange(len(rows) + 1)), shape=(len(rows), len(sizes)))
    with feature_covariance(merged_limits(limits), tilt, True) as covariance:
        flat = covariance.inverse(picks @ program.matrix, left, np.zeros(len(rows))).flat()
    directions = picks.T @ flat
    if not flat.size:
        return
    samples = checked_samples(wider, Tilt(lines.matrix.T @ lines.padded(multipliers), tilt.epsilon), limits, lines)
    moves = _moves(lines, samples, directions)
    population = smallest(program).population.for_passes(tilt.epsilon)

    def dual(change: Array) -> float:
        moved = Tilt(tilt.coefficients + change @ program.matrix, tilt.epsilon)
        log_partition = population.sum(tilted_sums, moved, False).log_partition
        return float(-tilt.epsilon * log_partition - change[rows] @ limits.bounds[rows])

    unit = max(error, _FLAT_DUAL * min(tilt.epsilon, program.small_cost))
    for tie in np.flatnonzero(moves)[:_MOST_TIES]:
        step = directions[:, tie] * unit / moves[tie]
        if dual(0 * step) - max(dual(step), dual(-step)) < _FLAT_DUAL * unit:
            raise _tied(titles_in(limits, directions[:, tie] * sizes))


def require_no_tie(optimum: Optimum, limits: Limits, lines: Lines, samples: Samples) -> None:
    """Refuse if the sample moves a combination of the binding rows that the plan cannot move."""
    is_binding = np.ones(len(optimum.side), dtype=bool)
    if not len(is_binding) or not _treats_rows_unlike(limits):
        return
    directions = (optimum.picks.T @ optimum.inverse(is_binding).flat())[:-1]
    # A row that no plan can change has no size of its own in the optimum.
    sizes = np.where(limits.program.spread > 0, optimum.sizes[:-1], _row_sizes(limits))
    lengths = np.linalg.norm(directions * sizes[:, None], axis=0)
    moves = _moves(lines, samples, directions / np.maximum(lengths, 1.0))
    if moves.any():
        more = " If the plan is all but a linear programme's, a larger epsilon may do."
        raise _tied(titles_in(limits, directions[:, moves.argmax()] * sizes), more)


def _row_sizes(limits: Limits) -> Array:
    """Of what the plan can change in each constraint row or, where that is nothing, of what the sample can."""
    program = limits.program
    sizes = np.where(program.spread > 0, program.spread, program.constant_sizes)
    return np.where(sizes > 0, sizes, 1.0)


def _moves(lines: Lines, samples: Samples, directions: Array) -> Array:
    """The standard error of some combinations of the constraint rows under a kernel that stays, or 0 if it is none."""
    if not directions.shape[1]:
        return np.zeros(0)
    errors = samples.errors(lines.influence(directions, samples), directions.shape[1])
    return np.where(errors * samples.size**0.5 > STILL, errors, 0.0)


def titles_in(limits: Limits, weights: Array) -> str:
    """The constraints that take part in a combination of the rows."""
    program = limits.program
    is_part = np.abs(weights) > 1e-3 * np.abs(weights).max()
    entries = [entry for entry in program.declaration.requirements if is_part[program.spans[entry.name]].any()]
    return " and ".join(entry.title for entry in entries[:3])


def _tied(names: str, more: str = "") -> ModelError:
    return ModelError(
        f"There is no sampling error, since another sample could break {names} in a way that no plan can mend. "
        "Bounds depend on each other through the source, or one is on the edge of what these rows can do. Bound means "
        f"in place of totals, write a bound that comes from the source as a moment, or make it Soft and move it.{more}"
    )


def require_no_force(optimum: Optimum, own: Array, pushed: Array, adjoint: Array) -> None:
    """Refuse if a weakly active row would change the solution, were it held: if the adjoint leaves it a residual."""
    times = optimum.covariance.times
    moved = times(own)
    forces = (optimum.active @ (moved - times(optimum.active.T @ adjoint)) - pushed) * ~optimum.is_held[:, None]
    sizes = np.sqrt(np.abs(np.einsum("fk,fk->k", own, moved))) + np.abs(pushed).max(axis=0)
    is_felt = (np.abs(forces) > LEAK * sizes).any(axis=0)
    if is_felt.any():
        raise kinked(optimum.names(forces[:, is_felt.argmax()]))


def kinked(names: str) -> ModelError:
    return ModelError(
        f"There is no sampling error: {names} is on the point of binding, so it would bind in some samples and not in "
        "others. Move its bound to the side that you mean, or make it an equality. The value still has its error."
    )
