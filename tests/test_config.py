import subprocess
import sys

import numpy as np
import pytest

import mcot_cvx as mc
from tests.problems import uniform


def printed(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the address space")
def test_the_limits_of_the_process_set_the_defaults():
    code = """
import os, resource, psutil
os.environ.pop("NUMBA_NUM_THREADS", None)
os.environ["LOKY_MAX_CPU_COUNT"] = "1"  # joblib counts this as it does a container's quota
from mcot_cvx.config import memory_budget, thread_count
limit = psutil.Process().memory_info().vms + 1_000_000_000
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
print(memory_budget(), thread_count())
"""
    budget, threads = printed(code)
    assert float(budget) == pytest.approx(5e8, rel=0.05)
    assert threads == "1"


@pytest.mark.parametrize("call", [mc.Problem.solve, mc.Problem.assign, mc.verify])
def test_running_out_of_memory_is_a_refusal(call, monkeypatch):
    problem = uniform()
    monkeypatch.setattr(np, "bincount", lambda *_, **__: np.empty(2**60, dtype=np.uint8))
    with pytest.raises(mc.TooLargeError, match="ran out of memory"):
        call(problem)
