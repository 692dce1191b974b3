"""The restricted master with convex sets and penalties, for Clarabel. This imports CVXPY."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from mcot_cvx.backends.clarabel import Cone
from mcot_cvx.linear.exact.master import Master
from mcot_cvx.linear.exact.restricted import Form, Position, Unsolved
from mcot_cvx.lowering.convex.cones import ConeForm
from mcot_cvx.model.data import Array

_ROUGHEST = 1e-4  # error of an answer that is still of use, since the next round corrects it


def solve_with_cones(form: Form, master: Master, position: Position, seconds: float) -> tuple[Array, Array, Array]:
    """The form's variables and the multipliers of its rows, and the new argument of the convex terms."""
    assert master.convex is not None
    # An arc that is held at zero leaves the programme no interior, and its cost may be a ban's.
    x, kept = np.zeros(len(form.costs)), np.flatnonzero((form.lower != 0) | (form.upper != 0))
    form = replace(
        form, costs=form.costs[kept], matrix=form.matrix[:, kept], lower=form.lower[kept], upper=form.upper[kept]
    )
    convex, (rows, columns), size = master.convex, form.matrix.shape, master.convex.size
    terms = convex.form.counted_from(convex.padded(position.point))
    width = len(terms.linear)
    tie = sparse.csr_array(sparse.diags_array(1 / form.row_units) @ master.tie)
    tie.resize((rows, width))
    linear = terms.linear * master.has_cost - convex.padded(position.multipliers @ master.tie)
    eye = sparse.eye_array(columns, format="csr")
    has_lower, has_upper = form.lower > -np.inf, form.upper < np.inf
    bounds = sparse.vstack([-eye[has_lower], eye[has_upper]])
    found = ConeForm(
        sparse.block_diag([sparse.csr_array((columns, columns)), terms.quadratic * (master.has_cost / form.unit)]),
        np.concatenate([form.costs, linear / form.unit]),
        0.0,
        sparse.block_array([[form.matrix, -tie], [bounds, None], [None, terms.matrix]], format="csc"),
        np.concatenate([form.sides, -form.lower[has_lower], form.upper[has_upper], terms.offsets]),
        [Cone("zero", rows), Cone("nonneg", bounds.shape[0]), *terms.cones],
    ).solve(seconds=seconds)
    if not found.error <= _ROUGHEST:
        raise Unsolved(f"Clarabel ended with the status {found.status}")
    x[kept] = found.x[:columns]
    return x, found.z[:rows], position.point + found.x[columns : columns + size]
