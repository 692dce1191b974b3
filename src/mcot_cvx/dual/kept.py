"""Plans that stay with their chunks between passes, on a worker if that is where the chunk lives."""

from dataclasses import dataclass, field
from uuid import uuid4
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from mcot_cvx.lowering.chunk import Chunk
from mcot_cvx.lowering.gibbs import KeptPlan, Sums, Tilt
from mcot_cvx.lowering.scattered import Scattered
from mcot_cvx.model.data import Array
from mcot_cvx.spaces.kinds import gibbs_of

# A chunk that is over the memory budget is dropped after each pass, and its plan with it.
_PLANS: WeakKeyDictionary[Chunk, dict[str, tuple[Tilt, KeptPlan]]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Keeper:
    """The plans of one solve. Each method is to be mapped over the chunks, and works a lost plan out again."""

    key: str = field(default_factory=lambda: uuid4().hex)

    def keep(self, chunk: Chunk, tilt: Tilt) -> Sums:
        plans = _PLANS.setdefault(chunk, {})
        sums, plan = gibbs_of(chunk, tilt).keep(plans.pop(self.key)[1] if self.key in plans else None)
        plans[self.key] = tilt, plan
        return sums

    def covariance_times(self, chunk: Chunk, tilt: Tilt, vector: Array) -> Scattered:
        return self._plan(chunk, tilt).covariance_times(chunk, vector)

    def scaled_means(self, chunk: Chunk, tilt: Tilt, logits: Array) -> Array:
        return self._plan(chunk, tilt).scaled_means(chunk, logits)

    def sparse_factors(
        self, chunk: Chunk, tilt: Tilt, least: float, means: Array
    ) -> tuple[sparse.csr_array, sparse.csr_array]:
        return self._plan(chunk, tilt).sparse_factors(chunk, least, means)

    def forget(self, chunk: Chunk) -> None:
        _PLANS.get(chunk, {}).pop(self.key, None)

    def _plan(self, chunk: Chunk, tilt: Tilt) -> KeptPlan:
        found = _PLANS.get(chunk, {}).get(self.key)
        if found is None or not (found[0] is tilt or _is_copy(found[0], tilt)):
            self.keep(chunk, tilt)
        return _PLANS[chunk][self.key][1]


def _is_copy(first: Tilt, second: Tilt) -> bool:
    return all(np.array_equal(a, b) for a, b in zip(vars(first).values(), vars(second).values(), strict=True))
