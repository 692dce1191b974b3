"""Running the properties on a family of random problems, and making sure that those were worth running."""

from itertools import cycle, islice

import numpy as np
from hypothesis import Phase, given, settings

from mcot_cvx.testing import PROPERTIES


def check_family(strategy, examples, each, always=()):
    """Every example is verified and has `each` of the other properties, in turn."""
    seen, others = [], cycle(name for name in PROPERTIES if name != "no_duality_gap")

    @settings(max_examples=examples, phases=[Phase.generate], report_multiple_bugs=False)
    @given(strategy)
    def run(case):
        for check in (*always, *(PROPERTIES[name] for name in ("no_duality_gap", *islice(others, each)))):
            check(case)
        seen.append((case.seed, case.binds, case.cost_unit, case.unit))

    run()
    seeds, binds, *units = np.array(seen).T
    assert len(set(seeds)) == examples >= 25
    assert binds.mean() >= 0.6
    assert np.min(units) <= 1e-6 < 1e6 <= np.max(units)
