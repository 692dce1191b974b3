"""A problem's own rows at a signal: their kernel, with no solve.

Each `E` or `total` of the problem is matched to one of the signal's terms, by the constraint's name, the expression's
fingerprint and the labels. It then pays that term's `scale * slopes` (see `results.signals`), so neither the bounds nor
the weights of the rows play a part. An expression that is spelt otherwise than the signal's is taken for the same one,
provided that the constraint makes the same use of it. One that differs only in its numbers is another, and is refused.
"""

import math
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mcot_cvx.errors import ModelError
from mcot_cvx.lowering.features import scale_of
from mcot_cvx.lowering.gibbs import Tilt
from mcot_cvx.model.constraints import Requirement
from mcot_cvx.model.data import Array, listing, suggestion
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.moment_values import means_in
from mcot_cvx.model.parameters import Values, is_equal
from mcot_cvx.model.partitioned import PartitionedTable
from mcot_cvx.results.signals import (
    Fingerprint,
    Signal,
    SignalEntry,
    SignalIndex,
    SignalTerm,
    by_side,
    fingerprint,
    kind_in_signal,
    term_slopes,
    terms_of,
)
from mcot_cvx.spaces.kinds import recipe_for, response_of

_ROUNDING = 1e-11  # relative: two epsilons, or two sets of slopes, that are this close were computed in different ways


class Responder:
    """All that does not depend on the signal, for one setting of the Parameters."""

    def __init__(self, declaration: Declaration, values: Values) -> None:
        self._values = {name: values[name] for name in declaration.lowered_with}
        declaration = declaration.with_values(values)
        self._constraints = {entry.name: _Constraint(entry) for entry in declaration.requirements}
        self._rows = declaration.source
        if isinstance(self._rows, PartitionedTable) or not self._rows.weights.all():
            # The kernel is built here, and a group of no weight responds like any other.
            self._rows = self._rows.take(slice(None)).reweighted(np.ones(len(self._rows)))
        # The signal prices the terms themselves, so they are lowered without the algebra that joins them.
        bare = [replace(own.entry, sides=tuple(own.means)) for own in self._constraints.values() if own.means]
        recipe = recipe_for(replace(declaration, source=self._rows, requirements=tuple(bare)))
        self._response = response_of(recipe, self._rows)

    def is_for(self, values: Values) -> bool:
        return all(is_equal(values[name], value) for name, value in self._values.items())

    def policy(self, signal: Signal, epsilon: float | None) -> object:
        """`epsilon` is the problem's own, or None under a KL budget."""
        _require_epsilon(signal, epsilon)
        self._require_names(signal)
        features = self._response.recipe.features
        coefficients = np.zeros(features.size)
        for name, own in self._constraints.items():
            if not own.means and name not in signal.entries:
                continue
            for mean, rates in zip(own.means, own.rates(signal.entries[name]), strict=True):
                form = features.form_of(mean, self._rows)
                shares = form.weights * np.asarray(rates / scale_of(mean, self._rows))[..., None]
                coefficients += np.bincount(form.columns.ravel(), shares.ravel(), features.size)
        return self._response.policy(Tilt(coefficients, signal.epsilon))

    def _require_names(self, signal: Signal) -> None:
        known = list(signal.entries)
        for name, own in self._constraints.items():
            if own.means and name not in signal.entries:
                raise ModelError(
                    f"The signal has no multipliers for {own.entry.title}.{suggestion(name, known)} It has them for "
                    f"{known}. Use the names of the problem that was solved."
                )
        for name, entry in signal.entries.items():
            if entry.terms and name not in self._constraints:
                raise ModelError(
                    f"The signal has multipliers for {name!r}, which is not among this problem's constraints and "
                    f"penalties, {list(self._constraints)}. Declare it here too, with any bound."
                )


def _require_epsilon(signal: Signal, epsilon: float | None) -> None:
    if epsilon == signal.problem_epsilon:
        return
    if epsilon is not None and math.isclose(epsilon, signal.epsilon, rel_tol=_ROUNDING):
        return
    ours = "a kl_budget" if epsilon is None else f"epsilon={epsilon!r}"
    theirs = f"epsilon={signal.problem_epsilon!r}"
    if signal.problem_epsilon is None:
        theirs = f"a kl_budget, which it met at epsilon={signal.epsilon!r}"
    raise ModelError(f"This problem has {ours}, but the signal comes from one with {theirs}. Declare the same here.")


class _Constraint:
    """One of the responding problem's constraints or penalties."""

    def __init__(self, entry: Requirement) -> None:
        self.entry = entry
        self._terms = terms_of(entry)
        self.means = [term[0] for term in self._terms]
        self._fingerprints = [fingerprint(mean) for mean in self.means]
        indexes = [entry.indexes, *(mean.indexes for mean in self.means)]
        distinct = {index.key: index for each in indexes for index in each}
        written = {key: SignalIndex.of(index) for key, index in distinct.items()}
        self._indexes, *self._term_indexes = [[written[index.key] for index in each] for each in indexes]
        self._names = {index.name for index in distinct.values()}
        self._whole = {index.name for mean in self.means for index in mean.expression.indexes}  # unlike groups
        # The signal has no term for a mean of the source alone, so it does not say which groups that has.
        means = means_in(*entry.sides)
        self._has_unpriced_groups = any(mean.by is not None and mean.expression.choice is None for mean in means)

    def rates(self, theirs: SignalEntry) -> list[Array]:
        """What a unit of each mean's expression costs a row, with an axis for each of the mean's indexes."""
        terms = self._paired(theirs.terms)
        slopes = []
        rates = []
        has_all_groups = not self._has_unpriced_groups
        for mean, term, indexes in zip(self.means, terms, self._term_indexes, strict=True):
            groups = [index.name for index in mean.indexes[: len(mean.indexes) - len(mean.expression.indexes)]]
            pair = self._aligned(np.array([term.slopes, term.scale * term.slopes]), term.indexes, indexes, groups)
            has_all_groups &= pair[0].size == term.slopes.size
            slopes.append(pair[0])
            rates.append(pair[1])
        if terms:
            self._require_same_use(theirs, terms, slopes, self._own_multipliers(theirs, has_all_groups))
        return rates

    def _paired(self, terms: Sequence[SignalTerm]) -> list[SignalTerm]:
        """The signal's term for each mean: one that is spelt alike, or else the next that is left."""
        if len(terms) != len(self.means):
            raise ModelError(
                f"The signal's {self.entry.name!r} is made of {len(terms)} E() or total() that read the choice, but "
                f"{self.entry.title} of {len(self.means)}: `{self.entry.sides[0]}`. Write it as it was solved."
            )
        waiting: dict[Fingerprint, list[SignalTerm]] = {}
        for term in terms:
            waiting.setdefault(term.fingerprint, []).append(term)
        alike = [waiting[own].pop(0) if waiting.get(own) else None for own in self._fingerprints]
        taken = set(alike)
        others = (term for term in terms if term not in taken)
        return [term or next(others) for term in alike]

    def _own_multipliers(self, theirs: SignalEntry, has_all_groups: bool) -> Array | None:
        """The signal's, at this constraint's labels. None if those differ because it lacks some groups."""
        if has_all_groups:
            return self._multipliers(theirs, self._indexes, self._names, ())
        whole = [index for index in self._indexes if index.name in self._whole]
        self._multipliers(theirs, whole, self._whole, ())  # which refuses other labels along these
        try:
            return self._multipliers(theirs, self._indexes, self._names, self._names - self._whole)
        except ModelError:
            return None

    def _multipliers(
        self, theirs: SignalEntry, ours: Sequence[SignalIndex], names: Collection[str], partial: Collection[str]
    ) -> Array:
        """At our labels, and summed over any index not in `names`, such as one that only the bound ranges over."""
        others = tuple(axis for axis, index in enumerate(theirs.indexes) if index.name not in names)
        kept = [index for index in theirs.indexes if index.name in names]
        return self._aligned(theirs.multipliers.sum(axis=others)[None], kept, ours, partial)[0]

    def _aligned(
        self, values: Array, theirs: Sequence[SignalIndex], ours: Sequence[SignalIndex], partial: Collection[str]
    ) -> Array:
        """A stack of the signal's arrays, at our labels. Only an index in `partial` may lack some of the signal's."""
        if list(theirs) == list(ours):
            return values
        title = self.entry.title
        their_names = [index.name for index in theirs]
        our_names = [index.name for index in ours]
        if sorted(their_names) != sorted(our_names):
            raise ModelError(
                f"In {title} a moment ranges over {our_names or 'no index'}, but in the signal over "
                f"{their_names or 'no index'}. Write it as it was solved, with the same names of indexes and groups."
            )
        order = [their_names.index(name) for name in our_names]
        values = values.transpose(0, *(1 + axis for axis in order))
        for axis, index in enumerate(ours):
            given = theirs[order[axis]]
            places = given.places(index)
            if (places < 0).any():
                raise ModelError(
                    f"The signal has no multiplier for {title} at {index.name}={index.labels[places.argmin()]!r}. "
                    f"Its labels for {index.name!r} are {listing(given.labels)}."
                )
            if len(places) < len(given.labels) and index.name not in partial:
                missing = np.setdiff1d(np.arange(len(given.labels)), places)[0]
                raise ModelError(
                    f"The signal has a multiplier for {title} at {index.name}={given.labels[missing]!r}, which this "
                    f"problem lacks: its labels are {listing(index.labels)}. Declare all {len(given.labels):,}."
                )
            values = values.take(places, axis=1 + axis)
        return values

    def _require_same_use(
        self, theirs: SignalEntry, terms: Sequence[SignalTerm], given: Sequence[Array], signed: Array | None
    ) -> None:
        """The signal's slopes are `given`. Its multipliers should have the same on this constraint's own algebra."""
        is_limit = theirs.kind == kind_in_signal(self.entry) == "inequality"
        if not is_limit and self._fingerprints == [term.fingerprint for term in terms]:
            return
        found = None
        if signed is not None:
            with suppress(ModelError):  # a ratio's bound may have no value here, or its condition no row
                found = term_slopes(self.entry, self._terms, by_side(signed, len(self.entry.sides)))
        tolerance = _ROUNDING * max(np.abs(slopes).max() for slopes in given)

        def agrees(number: int, sign: int) -> bool:
            return found is not None and np.abs(given[number] - sign * found[number]).max() <= tolerance

        if is_limit and tolerance and all(agrees(number, -1) for number in range(len(terms))):
            raise ModelError(
                f"The {self.entry.title} bounds its moment from the other side than the signal's does. "
                "Exchange <= and >=."
            )
        for number, (mean, term) in enumerate(zip(self.means, terms, strict=True)):
            if self._fingerprints[number] == term.fingerprint:
                continue
            if self._fingerprints[number].spelling == term.fingerprint.spelling:
                raise ModelError(
                    f"In {self.entry.title}, `{mean}` has other numbers in it than when it was solved. Give its "
                    "constants and Parameters the values of that solve. What differs between rows must be a column."
                )
            if mean.is_total != term.is_total or not agrees(number, 1):
                raise ModelError(
                    f"In {self.entry.title}, `{mean}` is neither spelt like the signal's "
                    f"{'total' if term.is_total else 'E'}() nor used in the same way, with the same sign and factors, "
                    "so it is not known what it should pay. Write it as it was solved."
                )
