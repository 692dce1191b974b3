"""The claims about a Joint, on random declarations."""

from itertools import cycle

import numpy as np
import pytest
from hypothesis import Phase, given, settings

from mcot_cvx.spaces.parts.lowering import JointFeatures
from mcot_cvx.testing import FORMS, PROPERTIES, cases, chain_cases, joint_cases, one_part, process_cases, split_source
from mcot_cvx.testing.strategies import random_case
from tests.properties.test_mutations import after


def examples(count):
    return settings(max_examples=count, phases=[Phase.generate], report_multiple_bugs=False)


@pytest.mark.parametrize("claim", [one_part, split_source])
@pytest.mark.parametrize("family", [cases, chain_cases, process_cases])
def test_a_problem_stated_as_a_joint_has_the_same_answer(claim, family):
    examples(2)(given(family(forms=FORMS))(claim))()


@pytest.mark.parametrize("claim", [one_part, split_source])
def test_those_claims_fail_on_a_fault_that_only_a_joint_has(claim, monkeypatch):
    after(JointFeatures, "linear_map", lambda matrix: 1.001 * matrix).plant(monkeypatch)
    with pytest.raises(AssertionError, match="Joint"):
        claim(random_case(1, features=["choice"], forms=["=="]))


def test_no_duality_gap_and_the_bound_as_epsilon_vanishes():
    seen, others = [], cycle(["vanishing_epsilon", "weak_duality"])

    @examples(6)
    @given(joint_cases())
    def run(case):
        PROPERTIES["no_duality_gap"](case)
        PROPERTIES[next(others)](case)
        seen.append((case.binds, {name.split()[0] for name in case.problem.parts}))

    run()
    binds, kinds = zip(*seen, strict=True)
    assert np.mean(binds) >= 0.6
    assert set().union(*kinds) == {"table", "chain", "process"}
    assert any(len(mix) > 1 for mix in kinds)
