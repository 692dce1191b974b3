"""The paper's claims on random chains."""

import pytest
from hypothesis import given, settings

from mcot_cvx.testing import FORMS, PROPERTIES, all_paths, chain_cases


@settings(max_examples=25)
@given(chain_cases(forms=FORMS))
def test_a_chain_is_its_paths(case):
    all_paths(case)


@pytest.mark.parametrize("name", PROPERTIES)
@settings(max_examples=3)
@given(case=chain_cases())
def test_property(name, case):
    PROPERTIES[name](case)
