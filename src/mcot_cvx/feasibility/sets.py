"""Convex constraints: their sets in cone form, and the Newton step that respects them."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg, sparse

from mcot_cvx.errors import NotConvergedError
from mcot_cvx.feasibility.rows import Rows
from mcot_cvx.feasibility.stage import Move, Stage
from mcot_cvx.lowering.convex.balance import balanced
from mcot_cvx.lowering.convex.cones import Cone, ConeForm, Found
from mcot_cvx.model.convex import state
from mcot_cvx.model.data import Array

_SOFTNESS = 1e-2
_FAR = 1e6  # times its size: a bound further off than this would only cost the step digits


class Sets:
    """The sets behind some rows. `form` has their members first, less `_origin` and divided by their spread."""

    def __init__(self, rows: Rows) -> None:
        owners = rows.take(rows.is_convex).owners
        entries = [rows.requirements[owner] for owner in owners]
        firsts = np.zeros(len(rows.requirements), dtype=int)
        firsts[owners] = np.cumsum([0, *(entry.size for entry in entries[:-1])])
        own, stated = np.flatnonzero(rows.is_convex), state(entries)
        member, sign, self._size = firsts[rows.owner[own]] + rows.member[own], rows.sign[own], stated.moments.size
        form = ConeForm.of(stated.penalty, stated.rules, stated.moments)
        origin, scale = np.zeros(len(form.linear)), np.ones(len(form.linear))
        origin[member], scale[member] = -sign * rows.bounds[own], rows.spread[own]
        matrix, offsets = sparse.csr_array(form.matrix @ sparse.diags_array(scale)), form.offsets - form.matrix @ origin
        self.form = balanced(replace(form, matrix=matrix, offsets=offsets), self._size)
        self._origin, shape = np.zeros(len(rows)), (len(rows), len(self.form.linear))
        self._origin[own] = sign * origin[member]
        self._to_rows = sparse.csr_array((sign * scale[member], (own, member)), shape=shape)
        shares = sign / scale[member] / np.bincount(member)[member]
        self._to_members = sparse.csr_array((shares, (own, member)), shape=shape).T

    def is_empty(self) -> bool:
        return self._project(self._origin).status == "PrimalInfeasible"

    def nearest(self, shifts: Array) -> Array:
        """What the point of the sets that is nearest to these shifts adds to each row's bound."""
        found = self._project(shifts)
        if not found.error <= 1e-8:
            raise NotConvergedError(f"Clarabel found no point in the Convex sets; its status was {found.status}.")
        return self._origin + self._to_rows @ found.x

    def _project(self, shifts: Array, push: Array | float = 0.0) -> Found:
        """Minimise `_SOFTNESS / 2` times the squared distance from these shifts, less `push · members`."""
        pull = sparse.diags_array(_SOFTNESS * (np.arange(len(self.form.linear)) < self._size))
        linear = -_SOFTNESS * (self._to_members @ (shifts - self._origin)) - push
        return replace(self.form, quadratic=pull, linear=linear).solve()

    def support(self, multipliers: Array, shifts: Array) -> tuple[Array, float]:
        """Nearby multipliers along which the sets are bounded, and the most that the sets add to the weighted bounds.

        The slightest error can make that infinite for an unbounded set, so the multipliers are bent to the
        normal at a point of the sets near `shifts`.
        """
        push = multipliers @ self._to_rows
        unit = float(np.abs(push).max()) or 1.0
        found = self._project(shifts, push / unit)
        bend = unit * _SOFTNESS * (self._to_members @ (shifts - self._origin) - found.x)
        bent = multipliers + np.maximum(2 * bend @ self._to_members, 0)  # half of a member's rows have each sign
        most = bent @ (self._origin + self._to_rows @ found.x) + unit * found.gap
        return bent, float(most) if found.error <= 1e-9 else np.inf

    def step(self, stage: Stage, move: Move, covariance: Array, damping: Array, moments: Array) -> Move | None:
        """The Newton step, as the multipliers of the rows in its primal. None if Clarabel cannot find it.

        The features fall by `root @ tilt` at the cost `|tilt|² / 2`, and damping lets each row give way likewise.
        A row's room and overrun cost what its multiplier is above its floor and below its ceiling.
        """
        form, size, count = self.form, len(moments), self._to_rows.shape[0]
        # Each feature is measured by the most that it adds to a row.
        units = abs(stage.matrix).max(axis=0).toarray().ravel()
        used = np.flatnonzero(units)
        matrix = stage.matrix[:, used] @ sparse.diags_array(1 / units[used])
        root = _root(covariance[np.ix_(used, used)] * np.outer(units[used], units[used]))
        is_capped = stage.highest < np.inf
        features, rank, capped = *root.shape, int(is_capped.sum())
        to_rows = self._to_rows.copy()
        to_rows.resize(size, len(form.linear))
        to_rows = sparse.diags_array(1 / stage.sizes) @ to_rows
        centre = self._to_members @ ((move.shifts * stage.sizes)[:count] - self._origin)
        above, below = move.step - stage.lowest, (stage.highest - move.step)[is_capped]
        eye = sparse.eye_array(size, format="csc")
        blocks: list[list[Any]] = [
            [None, -sparse.diags_array(np.sqrt(damping)), -matrix, sparse.hstack([eye, -eye[:, is_capped]]), -to_rows],
            [sparse.csr_array(root), None, -sparse.eye_array(features), None, None],
            [None, None, None, -sparse.eye_array(size + capped), None],
            [None, None, None, None, form.matrix],
        ]
        room = np.minimum(stage.bounds + move.shifts - moments, _FAR)
        linear = np.concatenate([np.zeros(rank + size + features), above, below, -(above @ to_rows)])
        unit = np.sqrt(max(above.max(), 1.0))
        found = ConeForm(
            sparse.diags_array((np.arange(len(linear)) < rank + size) / unit),
            linear / unit,
            0.0,
            sparse.block_array(blocks, format="csc"),
            np.concatenate([room, np.zeros(features + size + capped), form.offsets - form.matrix @ centre]),
            [Cone("zero", size + features), Cone("nonneg", size + capped), *form.cones],
        ).solve(1e-9)
        if not found.error <= 1e-7:
            return None
        step = np.clip(move.step + unit * found.z[:size], stage.lowest, stage.highest)
        has_room = step - stage.lowest < 1e-6 * np.minimum(found.x[rank + size + features :][:size], 1)
        return Move(np.where(has_room, stage.lowest, step), move.shifts + to_rows @ found.x[-len(form.linear) :])


def empty_sets(rows: Rows) -> list[int]:
    """Convex constraints that no moment at all satisfies: one, unless some share a variable. Usually none."""

    def is_empty(owners: list[int]) -> bool:
        return bool(owners) and Sets(rows.only(owners)).is_empty()

    owners = rows.take(rows.is_convex).owners
    if not is_empty(owners):
        return []
    for owner in owners.copy():
        if is_empty(rest := [other for other in owners if other != owner]):
            owners = rest
    return owners


def _root(covariance: Array) -> Array:
    """A triangular `root` with `root @ root.T == covariance`, and no more columns than the rank."""
    factor, order, rank, _ = linalg.lapack.dpstrf(covariance, tol=1e-15, lower=1)
    return np.tril(factor)[np.argsort(order), : max(rank, 1)] * (rank > 0)
