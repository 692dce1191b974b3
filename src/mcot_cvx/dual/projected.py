"""Roughly minimising a convex quadratic over a box, with nothing but products with its Hessian."""

import numpy as np
from scipy import sparse

from mcot_cvx.dual.hessian import Hessian
from mcot_cvx.dual.hessians.dense import DenseCovariance
from mcot_cvx.dual.hessians.products import ProductCovariance
from mcot_cvx.dual.quadratic import box_minimum
from mcot_cvx.model.data import Array

_COLLINEAR = 30  # times the diagonal's curvature: the violated rows then mostly say the same thing
_FEWEST_ENTERING = 8
_FEW_ROWS = 40  # a product for each gives their whole Hessian, for about what conjugate gradients would take
_MOST_COLLINEAR_ROWS = 400  # the same where conjugate gradients would crawl
_MOST_ROUNDS = 10
_AFTER_CLIPPING = 0.2  # accuracy, while the rows on their bounds still change
_SUFFICIENT = 0.1  # of the fall that the slope promises
_MOST_HALVINGS = 30


def projected_minimum(hessian: Hessian, gradient: Array, lower: Array, upper: Array, accuracy: float) -> Array:
    """As `box_minimum`, until the projected gradient is `accuracy` times what it was.

    Conjugate gradients on the rows that are off their bounds take turns with a search along the projected step.
    """
    covariance, diagonal = hessian.covariance, hessian.diagonal
    assert isinstance(covariance, ProductCovariance)
    is_working, is_collinear = _working_set(hessian, gradient, lower, upper)
    if is_working.sum() <= (_MOST_COLLINEAR_ROWS if is_collinear else _FEW_ROWS):
        return _on_few_rows(hessian, np.flatnonzero(is_working), gradient, lower, upper)
    if is_collinear:
        lower, upper = np.where(is_working, lower, 0), np.where(is_working, upper, 0)
    step, slope, enough = np.zeros(len(gradient)), gradient, None
    was_clipped = bool(((lower >= 0) | (upper <= 0))[is_working].any())
    for _ in range(_MOST_ROUNDS):
        is_free = ~(((step <= lower) & (slope >= 0)) | ((step >= upper) & (slope <= 0)))
        size = float(np.sqrt(slope @ (is_free * slope / diagonal)))
        enough = accuracy * size if enough is None else enough
        if size <= enough:
            break
        wanted = max(enough / size, _AFTER_CLIPPING * was_clipped)
        precondition = covariance.preconditioner(is_free, hessian.damping)
        move, left = covariance.conjugate_gradients(hessian.damping, precondition, -slope, wanted)
        if was_clipped := bool(((step + move < lower) | (step + move > upper)).any()):
            step, slope = _projected_search(hessian, step, slope, move, lower, upper)
        else:
            step, slope = step + move, -left
            if wanted <= enough / size and is_free.all():
                break
        if covariance.products >= covariance.most_products:
            break
    return step


def _working_set(hessian: Hessian, gradient: Array, lower: Array, upper: Array) -> tuple[Array, bool]:
    """The rows that may move. Of many violated rows that are nearly collinear, only the worst few come in."""
    is_inside = (lower < 0) & (upper > 0)
    is_entering = ~is_inside & np.where(gradient < 0, upper > 0, (lower < 0) & (gradient > 0))
    if is_entering.sum() <= _FEWEST_ENTERING:
        return is_inside | is_entering, False
    alone = is_entering * gradient / hessian.diagonal
    overlap = alone @ hessian.times(alone) / (alone @ gradient)
    if not overlap > _COLLINEAR:
        return is_inside | is_entering, False
    count = min(max(_FEWEST_ENTERING, int(is_entering.sum() / overlap), is_inside.sum() // 2), is_entering.sum())
    # The worst, and others spread over the rest, since the worst are as like as not each other's neighbours.
    ranked = np.argsort(-alone * gradient)[: is_entering.sum()]
    is_inside[ranked[np.geomspace(1, len(ranked), 2 * count).astype(int) - 1]] = True
    return is_inside, True


def _on_few_rows(hessian: Hessian, rows: Array, gradient: Array, lower: Array, upper: Array) -> Array:
    step = np.zeros(len(gradient))
    if len(rows):
        part = DenseCovariance(sparse.eye_array(len(rows), format="csr"), hessian.covariance.part(rows))
        step[rows] = box_minimum(Hessian(part, hessian.damping[rows]), gradient[rows], lower[rows], upper[rows])
    return step


def _projected_search(
    hessian: Hessian, step: Array, slope: Array, move: Array, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """The step and the slope after as much of `move`, clipped to the box, as makes the quadratic fall."""
    for halvings in range(_MOST_HALVINGS):
        trial = np.clip(step + move / 2**halvings, lower, upper)
        if (promised := slope @ (trial - step)) < 0:
            change = hessian.times(trial - step)
            if promised + change @ (trial - step) / 2 <= _SUFFICIENT * promised:
                return trial, slope + change
    return step, slope
