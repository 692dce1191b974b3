"""A row of a Chain, followed through its transition matrices."""

from collections.abc import Mapping
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from mcot_cvx.model.data import Array
from mcot_cvx.spaces.stepwise.certificate.views import Shown, StepwiseViews


class ShownPolicy(Shown, Protocol):
    def __getitem__(self, row: int) -> list[sparse.csr_array]: ...

    def stacked(self, row: int) -> sparse.csr_array: ...


class ChainViews(StepwiseViews[ShownPolicy]):
    @cached_property
    def _matrices(self) -> dict[int, sparse.csr_array]:
        """By the number of a certified row, its matrices one below the other."""
        return {row: self._plan.stacked(row) for row in set(self._certified)}

    def _apart(self, shown: ShownPolicy, number: int) -> float:
        matrices, states = shown[self._rows[number]], len(self._states)
        if [matrix.shape for matrix in matrices] != [(states, states)] * len(self._states.over):
            return np.inf
        difference = sparse.vstack(matrices, format="csr") - self._matrices[self._certified[number]]
        return float(np.abs(difference.data).max(initial=0.0))

    def _visits_of(self, number: int) -> Array:
        stacked, states = self._matrices[self._certified[number]], len(self._states)
        tails = np.repeat(np.arange(stacked.shape[0]) % states, np.diff(stacked.indptr))
        visits = np.zeros(self._shape)
        mass = 1.0 * (np.arange(states) == self._starts[number])
        for t in range(len(visits)):
            edges = slice(stacked.indptr[t * states], stacked.indptr[(t + 1) * states])
            mass = np.bincount(stacked.indices[edges], mass[tails[edges]] * stacked.data[edges], states)
            visits[t] = mass
        return visits

    def _is_possible(self, number: int, path: Mapping[str, Array]) -> bool:
        heads = path["state"]
        tails = np.append(self._starts[number], heads[:-1]) + len(self._states) * np.arange(len(heads))
        return bool((self._matrices[self._certified[number]][tails, heads] > 0).all())
