"""A row of a Process, followed through its actions and nature's declared answers."""

from collections.abc import Mapping
from functools import cached_property
from typing import Protocol

import numpy as np

from mcot_cvx.model.data import Array
from mcot_cvx.spaces.process.model.table import ProcessTable
from mcot_cvx.spaces.stepwise.certificate.views import Shown, StepwiseViews


class ShownPolicy(Shown, Protocol):
    def __getitem__(self, row: int) -> Array: ...


class ProcessViews(StepwiseViews[ShownPolicy]):
    _states: ProcessTable

    @cached_property
    def _blocks(self) -> Array:
        """For each row that is followed and each step, the first line of its transitions."""
        return self._states.blocks[self._states.blocks_of(self._followed)]

    def _apart(self, shown: ShownPolicy, number: int) -> float:
        policy = shown[self._rows[number]]
        if policy.shape != self._shape:
            return np.inf
        return float(np.abs(policy - self._plan[self._certified[number]]).max())

    def _visits_of(self, number: int) -> Array:
        process, nature = self._states, self._states.transitions
        visits = np.array(self._plan[self._certified[number]])
        mass = 1.0 * (np.arange(len(process)) == self._starts[number])
        for t, first in enumerate(self._blocks[number]):
            visits[t] *= mass[:, None]
            pointers = nature.indptr[first : first + process.pairs + 1]
            answers = slice(pointers[0], pointers[-1])
            flows = np.repeat(visits[t].ravel(), np.diff(pointers)) * nature.data[answers]
            mass = np.bincount(nature.indices[answers], flows, len(process))
        return visits

    def _is_possible(self, number: int, path: Mapping[str, Array]) -> bool:
        states, actions, reached = path["state"], path["action"], path["next_state"]
        is_joined = states == np.append(self._starts[number], reached[:-1])
        chosen = self._plan[self._certified[number]][np.arange(len(states)), states, actions]
        lines = self._blocks[number] + states * len(self._states.actions) + actions
        return bool((is_joined & (chosen > 0) & (self._states.transitions[lines, reached] > 0)).all())
