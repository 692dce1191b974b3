"""Proofs of infeasibility. By Farkas's lemma no plan meets `A E[f] <= b` exactly when some weights `y >= 0` have

    shortfall = Σ_i w_i min_j y · A f_ij - y · b > 0.

On an infeasible problem the multipliers run off along such a `y`, so they are tried now and then. A shortfall within
the tolerance, as when a bound on the very edge was rounded, moves the bounds by just that much instead.
"""

from dataclasses import replace

import numpy as np

from mcot_cvx.dual.objective import Objective, Point
from mcot_cvx.dual.terms import ROW_ROUNDING
from mcot_cvx.lowering.answer import Infeasible
from mcot_cvx.lowering.gibbs import least_score
from mcot_cvx.lowering.program import Limits
from mcot_cvx.model.data import Array

_FIRST_LOOK = 4  # iterations
_LOOK_EVERY = 3  # later, every eighth of those done
_STUCK = 0.7  # of the residual at the last iteration
_MOST_MOVES = 3
_CONVERGING = 0.2  # of the residual at the last look
_SHORTFALL_ROUNDING = 1e-14
_NEAR_MISS = 1e-3  # a larger one is unlikely to be rounding, and the multipliers soon show it
_NO_VARIANCE = 1e-5  # of the members' own variances: what rounding in float32 may leave of their sum's
_NOTICED = 1e-10  # of a row's scale: less rounding than this is far inside any tolerance
_FORGIVEN = 0.9  # of the tolerance; the rest is left to the iterations


class BoundsMoved(Exception):
    """The bounds have moved within the tolerance (see `try_linear`), so the multipliers have overshot."""


class Watch:
    """Looks for a proof in the points of one solve."""

    def __init__(self, objective: Objective, tol: float) -> None:
        self._objective = objective
        self._tol = tol
        self._has_begun = False
        self._latest = np.inf  # the residual at the last iteration
        self._moves = 0  # of the bounds onto the moments
        self._next = _FIRST_LOOK
        # At the last look.
        self._multipliers = np.zeros(objective.size)
        self._residual = np.inf

    def look_first(self, point: Point) -> None:
        """Once, try each constraint's members with equal weights, as for shares that do not quite sum to 1."""
        if self._has_begun:
            return
        self._has_begun = True
        objective = self._objective
        terms = objective.terms
        # From a warm start every miss is near, and most are not worth a pass.
        if point.largest_score and not objective.has_coarse:
            return
        spans = [span for span in objective.limits.program.spans.values() if span.stop - span.start > 1]
        if objective.has_coarse:  # if the shares are cumulative, their sum is the last member
            coarse = terms.rows[objective.is_coarse]
            spans += [slice(span.stop - 1, span.stop) for span in spans if span.stop - 1 in coarse]
        for span in spans:
            direction = terms.scale * ((span.start <= terms.rows) & (terms.rows < span.stop) & terms.is_linear)
            # If their sum is the same for all plans, this is the shortfall itself.
            miss = -float(direction @ point.gradient)
            total = direction.sum()
            is_near = _SHORTFALL_ROUNDING * total < abs(miss) < _NEAR_MISS * total
            is_near = is_near and _may_be_constant(objective.coefficients(direction), point.sums.covariance)
            if is_near and try_linear(objective, np.sign(miss) * direction, self._tol):
                raise BoundsMoved

    def look(self, point: Point, iteration: int) -> None:
        """Now and then, raises `Infeasible` or `BoundsMoved` if the multipliers hold a proof."""
        is_stuck = point.residual > _STUCK * self._latest
        self._latest = point.residual
        if is_stuck and self._moves < _MOST_MOVES and self._move_onto(point):
            raise BoundsMoved
        if iteration < self._next:
            return
        self._next = iteration + max(_LOOK_EVERY, iteration // 8)
        if point.residual > _CONVERGING * self._residual and self._try(point):
            raise BoundsMoved
        self._multipliers = self._objective.absorbed + point.multipliers
        self._residual = point.residual

    def look_last(self, point: Point) -> None:
        """Raises `Infeasible` if the last point holds a proof, so that no limit hides one."""
        bounds = self._objective.bounds
        self._try(point)
        self._objective.bounds = bounds

    def _move_onto(self, point: Point) -> bool:
        """Rounded bounds may contradict each other in many ways. Take the moments for them, if those are as near.

        That is done for bounds rounded in float32, and for others once the multipliers have run off.
        """
        objective = self._objective
        if objective.has_coarse:
            is_due = point.residual >= self._tol / 100
            allowed = self._tol / 10
        else:
            is_due = point.residual <= ROW_ROUNDING and objective.has_lost_digits(point, self._tol)
            allowed = ROW_ROUNDING
        if not is_due:
            return False
        is_off = objective.terms.is_linear & (point.residuals > 0)
        is_near = np.abs(point.moments - objective.terms.bounds) <= _allowance(objective, allowed)
        if not (is_off.any() and is_near[is_off].all()):
            return False
        if objective.limits.violation(point.sums.means, lambda: np.abs(point.sums.means)) > _FORGIVEN * self._tol:
            return False
        objective.bounds = np.where(is_off, point.moments, objective.bounds)
        self._moves += 1
        return True

    def _try(self, point: Point) -> bool:
        """Try the multipliers' move since the last look, and the multipliers themselves."""
        objective = self._objective
        terms = objective.terms
        multipliers = objective.absorbed + point.multipliers
        directions = (multipliers - self._multipliers, multipliers) if self._multipliers.any() else (multipliers,)
        if objective.convex is not None:
            for direction in directions:
                bent, most = objective.convex.normal(_hard_part(objective, direction), point.moments)
                most += float(bent[terms.is_linear] @ objective.bounds[terms.is_linear])
                if _least(objective, bent) - most > np.abs(bent) @ _allowance(objective, self._tol):
                    raise Infeasible(terms.by_row(bent))
        return any(try_linear(objective, direction, self._tol) for direction in directions)


def try_linear(objective: Objective, direction: Array, tol: float) -> bool:
    """Raise `Infeasible` if these weights on the linear constraints are a proof. Returns whether the bounds moved."""
    terms = objective.terms
    direction = _hard_part(objective, direction) * terms.is_linear
    if not direction.any():
        return False
    direction /= np.abs(direction).sum()
    shortfall = _least(objective, direction) - direction @ objective.bounds
    if shortfall <= _SHORTFALL_ROUNDING * (1 + np.abs(direction) @ np.abs(objective.bounds)):
        return False
    moved = (objective.bounds - terms.bounds) * (direction != 0)
    # The bounds' own rounding goes first, since using it breaks no constraint at all. A small bound is held to
    # its own size, so it goes last.
    sizes = np.minimum(np.abs(terms.bounds), 1)
    rooms = [np.sign(direction) * _allowance(objective, allowed) - moved for allowed in (0.0, tol * sizes, tol)]
    room = next((room for room in rooms if shortfall <= direction @ room), None)
    if room is None:
        raise Infeasible(terms.by_row(direction))
    # Room to spare keeps an inequality's multiplier finite; an equality has none to spare.
    share = shortfall / (direction @ room)
    objective.bounds = objective.bounds + room * np.where(terms.lower == 0, min(2 * share, 1), share)
    return True


def sets_within_rounding(objective: Objective) -> Limits:
    """The limits, with the argument of each convex set moved within its rounding if that lets its members' sum fit.

    It is `Watch.look_first` for a float32 histogram in `Convex(shares - histogram, ...)`. It comes before the solve,
    because the steps on a set keep their own copy of the bounds.
    """
    limits = objective.limits
    terms = objective.terms
    assert objective.convex is not None
    bounds = limits.bounds.copy()
    for span in coarse_sets(limits):
        together = terms.scale * ((span.start <= terms.rows) & (terms.rows < span.stop))
        sides = [objective.convex.normal(sign * together, terms.bounds) for sign in (1, -1)]
        misses = [_least(objective, bent) - most if bent.any() else -np.inf for bent, most in sides]
        weights = terms.by_row(sides[int(np.argmax(misses))][0])
        room = np.abs(weights) @ limits.rounding
        if 0 < max(misses) <= room:
            # Halfway to the set's other side: an equality has no room to spare, and anything else needs some.
            bounds += np.sign(weights) * limits.rounding * min((max(misses) - min(misses)) / (2 * room), 1)
    return replace(limits, bounds=bounds)


def coarse_sets(limits: Limits) -> list[slice]:
    """The rows of each convex set whose argument has a term of a type such as float32."""
    program = limits.program
    spans = [program.spans[entry.name] for entry in program.declaration.requirements if entry.kind == "convex"]
    return [span for span in spans if (limits.rounding[span] > _NOTICED * limits.scale[span]).any()]


def _may_be_constant(coefficients: Array, covariance: Array | None) -> bool:
    """Whether this sum of features can be the same for all plans. A covariance that is at hand may show otherwise."""
    if covariance is None:
        return True
    return bool(coefficients @ covariance @ coefficients <= _NO_VARIANCE * coefficients**2 @ covariance.diagonal())


def _hard_part(objective: Objective, direction: Array) -> Array:
    """The weights that a proof may use: those along which a multiplier can grow for ever."""
    terms = objective.terms
    return np.where(np.where(direction > 0, terms.upper, -terms.lower) == np.inf, direction, 0.0)


def _least(objective: Objective, direction: Array) -> float:
    return objective.population.for_passes(np.inf).sum(least_score, objective.coefficients(direction))


def _allowance(objective: Objective, tol: float | Array) -> Array:
    return _FORGIVEN * tol + objective.bound_rounding
