"""The paper's claims on random problems with ratios."""

import pytest
from hypothesis import Phase, given, settings

import mcot_cvx as mc
from mcot_cvx.testing import PROPERTIES, all_histories, all_paths, cases, chain_cases, check_moment_class, process_cases
from mcot_cvx.testing.forms import RATIO_FORMS


@pytest.mark.parametrize(
    ("family", "claim"), [(cases, PROPERTIES["units"]), (chain_cases, all_paths), (process_cases, all_histories)]
)
def test_on_each_kind_of_choice(family, claim):
    @settings(max_examples=3, phases=[Phase.generate])
    @given(family(forms=RATIO_FORMS))
    def run(case):
        claim(case)
        PROPERTIES["no_duality_gap"](case)

    run()


@pytest.mark.parametrize("condition", [lambda x, y: y.p > 0.5, lambda x, y: x.p > 0.8])
def test_a_class_whose_condition_a_plan_or_the_data_may_leave_empty(condition):
    tally = check_moment_class(lambda x, y: mc.E(y.p, given=condition(x, y)) == 0.9, max_examples=4, in_turn=True)
    assert tally.binding
