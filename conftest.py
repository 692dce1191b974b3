"""What the examples in docstrings take as imported."""

import numpy as np
import pandas as pd
import pytest

import mcot_cvx as mc


@pytest.fixture(autouse=True)
def usual_imports(doctest_namespace):
    doctest_namespace.update(mc=mc, np=np, pd=pd)
