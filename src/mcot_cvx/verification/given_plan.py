"""A plan from another algorithm: reading it, and checking that its entries are a plan at all."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from mcot_cvx.arrow import from_arrow, with_labels
from mcot_cvx.certificate.checks import Error
from mcot_cvx.certificate.moments import ROUNDING
from mcot_cvx.certificate.statement import Statement
from mcot_cvx.errors import ModelError
from mcot_cvx.model.data import Array, Foreign, SparseValues, as_numbers, is_sparse, is_xarray, listing, plain, rank_of
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.labels import matched
from mcot_cvx.spaces.table.certificate.cells import LIGHTEST, CellList, CellSetting, row_sums, to_entries

_OBVIOUS = 1e-3  # a sum this close to 1 was meant to be 1, even by an algorithm that stopped early


class GivenPlan(NamedTuple):
    """The masses that were given for one source and its choices. `where` names a Joint's part in a message."""

    declaration: Declaration
    mass: sparse.csr_array
    where: str

    @property
    def weights(self) -> Array:
        return self.declaration.source.weights / self.declaration.source.weights.sum()

    def errors(self, rounding: float, tol: float) -> dict[str, Error]:
        """By the name of each check. An error is relative to its row's weight, but a mass of `rounding` is none."""
        mass = self.mass.data
        is_finite = np.isfinite(mass)
        unit = np.maximum(self.weights + rounding / tol, LIGHTEST)
        return {
            "finite entries": self._entry_error(1.0 * ~is_finite, np.ones(len(unit)), "not finite"),
            "negative entries": self._entry_error(np.where(is_finite & (mass < 0), -mass, 0), unit, "negative"),
            "support": self._entry_error(
                np.where(is_finite & (mass > 0) & ~self._is_open(), mass, 0), unit, "forbidden"
            ),
            "marginal": self._marginal_error(unit),
        }

    def _is_open(self) -> Array:
        counts = np.diff(self.mass.indptr)
        rows = np.flatnonzero(counts)
        if not len(rows):
            return np.zeros(0, dtype=bool)
        cells = CellList(self.declaration.source, self.declaration.choice, rows, counts[rows], self.mass.indices)
        return CellSetting.on(self.declaration, cells).is_open

    def _entry_error(self, amounts: Array, unit: Array, fault: str) -> Error:
        if not amounts.any():
            return Error.exact(0.0)
        entry = int((amounts / to_entries(self.mass, unit)).argmax())
        row = int(self.mass.indptr.searchsorted(entry, side="right")) - 1
        choice = plain(self.declaration.choice.labels[self.mass.indices[entry]])
        detail = (
            f"{self.where}{self.mass.data[entry]:.3g} at {self._row_text(row)}, choice {choice!r}; "
            f"{np.count_nonzero(amounts):,} {fault} in all"
        )
        return Error.exact((row_sums(self.mass, amounts) / unit).max(), detail)

    def _marginal_error(self, unit: Array) -> Error:
        sums = row_sums(self.mass, self.mass.data)
        errors = np.abs(sums - self.weights) / unit
        row = int(errors.argmax())  # a NaN counts as the largest
        detail = f"{self.where}{self._row_text(row)} has mass {sums[row]:.9g}, not {self.weights[row]:.9g}"
        if abs(sums.sum() - 1) > _OBVIOUS:
            detail += f"; the total mass is {sums.sum():.6g}, not 1"
        return Error.exact(errors[row], detail)

    def _row_text(self, row: int) -> str:
        return f"row {plain(self.declaration.source.labels[row])!r}"


def entry_errors(statement: Statement, plans: list[GivenPlan], tol: float) -> dict[str, Error]:
    """The worst of all parts.

    A network simplex drops the rows that are lost in the rounding of the total mass. That is excused, unless a moment
    is by group, where the lightest row may be a whole group.
    """
    rounding = ROUNDING if all(mean.by is None for mean in statement.means) else 0.0
    by_part = [plan.errors(rounding, tol) for plan in plans]
    return {name: Error.worst([errors[name] for errors in by_part]) for name in by_part[0]}


def read_plans(statement: Statement, given: object) -> list[GivenPlan]:
    """One for each of the statement's populations."""
    if not isinstance(given, Mapping) and not is_sparse(given) and not rank_of(given):
        raise ModelError(
            f"The second argument of verify() is a Solution or a rows × choices array, not a {type(given).__name__}."
        )
    if any(each.declaration.choice.space != "table" for each in statement.populations):
        raise ModelError(
            "A plan on a Chain or a Process is no rows × choices array, so verify() takes only its Solution."
        )
    if not statement.parts:
        return [GivenPlan(statement.declaration, _read(statement.declaration, given, "The plan"), "")]
    if not isinstance(given, Mapping) or set(given) != set(statement.parts):
        raise ModelError(
            f"The plan of a Joint is a dict with an array of total mass 1 for each of {listing(list(statement.parts))}."
        )
    return [
        GivenPlan(part.declaration, _read(part.declaration, given[name], f"The plan of {name!r}"), f"part {name!r}: ")
        for name, part in statement.parts.items()
    ]


def _read(declaration: Declaration, given: Foreign, what: str) -> sparse.csr_array:
    source = declaration.source
    choice = declaration.choice
    shape = (len(source), len(choice))
    given = from_arrow(given)
    if isinstance(given, Mapping):
        raise ModelError(f"{what} must be a rows × choices array. Only a Joint takes a dict.")
    is_labelled = isinstance(given, pd.DataFrame) or is_xarray(given)
    if not is_labelled and not is_sparse(given):
        given = as_numbers(given, what)
    if given.shape not in (shape, shape[::-1]):  # before matching, which would drop the mass under other labels
        raise ModelError(f"{what} has shape {given.shape}, but rows × choices is {shape}.")

    transposed = f"{what} has shape {given.shape}, which is choices × rows: it is transposed. Pass its transpose."
    if is_labelled:
        axes = [(table.labels.name, table.labels, f"the {table.kind}'s rows") for table in (source, choice)]
        try:
            given = with_labels(given, source.labels, choice.labels, choice.columns.values())
            given = as_numbers(matched(given, axes, what), what)
        except ModelError:
            if given.shape != shape:
                raise ModelError(transposed) from None
            raise
    if given.shape != shape:
        raise ModelError(transposed)

    mass = SparseValues(given, what).entries.astype(float)
    with np.errstate(all="ignore"):
        sums = row_sums(mass, mass.data)[source.weights > 0]
    if len(sums) > 1 and (np.abs(sums - 1) <= _OBVIOUS).all():
        raise ModelError(
            f"{what} has rows that each sum to 1, so it is a kernel. A plan has total mass 1: multiply each row by its "
            "share of the Source's weight."
        )
    return mass
