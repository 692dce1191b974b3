"""The paper's claims on random chains."""

from mcot_cvx.testing import FORMS, all_paths, chain_cases
from tests.properties.families import check_family


def test_a_chain_is_its_paths():
    check_family(chain_cases(forms=FORMS), examples=36, each=0, always=[all_paths])


def test_every_property():
    check_family(chain_cases(), examples=36, each=1)
