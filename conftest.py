"""What the examples in docstrings take as imported."""

from importlib.util import find_spec

import numpy as np
import pandas as pd
import pytest

import mcot_cvx as mc

collect_ignore = [] if find_spec("torch") else ["src/mcot_cvx/torch.py"]  # `make test-lowest` has PyTorch


@pytest.fixture(autouse=True)
def usual_imports(doctest_namespace):
    doctest_namespace.update(mc=mc, np=np, pd=pd)
