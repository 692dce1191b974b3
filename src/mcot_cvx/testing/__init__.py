"""Hypothesis strategies for random declarations, and the paper's claims as properties that any of them must have.

It needs Hypothesis, which the `testing` extra brings.
"""

from importlib.util import find_spec

if find_spec("hypothesis") is None:
    raise ModuleNotFoundError(
        "mcot_cvx.testing needs Hypothesis. Install the `testing` extra, or: pip install hypothesis", name="hypothesis"
    )

from mcot_cvx.testing.case import Case, Witness
from mcot_cvx.testing.forms import FEATURES, FORMS, LINEAR_FORMS
from mcot_cvx.testing.joints import joint_cases, one_part, split_source
from mcot_cvx.testing.moment_class import Tally, check_moment_class
from mcot_cvx.testing.properties import PROPERTIES
from mcot_cvx.testing.strategies import cases, problems
from mcot_cvx.testing.trajectories import all_histories, all_paths, same_as_chain
from mcot_cvx.testing.trajectory_strategies import chain_cases, process_cases

__all__ = [
    "FEATURES",
    "FORMS",
    "LINEAR_FORMS",
    "PROPERTIES",
    "Case",
    "Tally",
    "Witness",
    "all_histories",
    "all_paths",
    "cases",
    "chain_cases",
    "check_moment_class",
    "joint_cases",
    "one_part",
    "problems",
    "process_cases",
    "same_as_chain",
    "split_source",
]
