"""Online MCOT-C as published: Algorithm 2 of Le Corre, Bušić and Meyn."""

import numpy as np

from mcot_cvx.ev.checks import Array
from mcot_cvx.ev.online.outlook import Outlook
from mcot_cvx.ev.online.pricing import Pricing, Task, look_ahead
from mcot_cvx.ev.online.situation import Situation
from mcot_cvx.ev.slots import Site

KAPPA = 10.0  # kW


class Paper:
    """Each waiting vehicle draws its start from the optimal kernel, independently and afresh in every slot."""

    def __init__(self, site: Site, outlook: Outlook, epsilon: float, kappa: float | None, seed: int) -> None:
        self._site, self._outlook, self._epsilon = site, outlook, epsilon
        self._pricing = Pricing(KAPPA if kappa is None else kappa)
        # A stream of its own, unrelated to the one that picks the test days from the same seed.
        self._rng = np.random.default_rng([seed, 1])

    def choose(self, situation: Situation) -> Array:
        waiting = situation.waiting
        if not waiting.latest.any():
            return np.arange(len(waiting))
        prospect = self._outlook.after(situation.now, look_ahead(self._site))
        response = self._pricing.respond(Task.of(situation, prospect, self._site, self._epsilon), situation.now)
        drawn = np.flatnonzero(self._rng.random(len(waiting)) < response.chance[response.first[: len(waiting)]])
        return drawn[np.argsort(waiting.latest[drawn], kind="stable")]
