import os
import subprocess
import sys

import pytest

_SCRIPT = """
import os, signal, threading
from threadpoolctl import threadpool_info, threadpool_limits
import mcot_cvx as mc
from mcot_cvx.runtime import parallel_map, serial_blas
import scipy.linalg

mc.settings.threads = 2
threadpool_limits(2, "blas")
blas = lambda: [pool["num_threads"] for pool in threadpool_info()]
before, inside, done, both = blas(), threading.Event(), threading.Event(), threading.Barrier(2)

def hold():
    with serial_blas():
        inside.set()
        done.wait()

parallel_map(lambda _: both.wait(), range(2))
threading.Thread(target=hold).start()
inside.wait()
if not (child := os.fork()):
    signal.alarm(60)
    with serial_blas():
        parallel_map(lambda _: both.wait(), range(2))  # which needs a live second thread
    os._exit(blas() != before)
done.set()
print(os.waitpid(child, 0)[1])
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork here")
def test_a_child_forked_during_another_threads_solve_has_its_threads_and_its_blas():
    assert subprocess.run([sys.executable, "-c", _SCRIPT], capture_output=True, text=True).stdout.strip() == "0"
