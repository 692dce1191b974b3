"""The paper's claims on random decision processes."""

from hypothesis import given, settings

from mcot_cvx.testing import FORMS, PROPERTIES, all_histories, process_cases, same_as_chain
from tests.properties.families import check_family


def test_a_process_is_its_histories_and_has_every_property():
    check_family(process_cases(forms=FORMS), examples=27, each=1, always=[all_histories])


@settings(max_examples=25)
@given(process_cases())
def test_vanishing_epsilon(case):
    PROPERTIES["vanishing_epsilon"](case)


@settings(max_examples=25)
@given(process_cases(is_chain=True))
def test_without_nature_it_is_a_chain(case):
    same_as_chain(case)
