import os
import signal
import time

import numpy as np
import pytest
from scipy import sparse

from mcot_cvx.backends.clarabel import Cone, solve_cones


def softmax(should_stop, size=2000):
    """The least of `sum(t - c x)` with `t >= exp(x)`."""
    picks = sparse.kron(sparse.eye_array(size), -np.array([[1.0, 0], [0, 0], [0, 1]]), format="csc")
    linear = np.column_stack([-np.linspace(1, 2, size), np.ones(size)]).ravel()
    cones = [Cone("exp", 3)] * size
    offsets = np.tile([0.0, 1, 0], size)
    return solve_cones(sparse.csc_array((2 * size, 2 * size)), linear, picks, offsets, cones, {}, should_stop)


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_ctrl_c_is_raised_and_ends_the_solve():
    heard = []

    def interrupt_once(info):
        heard.append(info.iterations)
        if info.iterations == 1:
            os.kill(os.getpid(), signal.SIGINT)
        time.sleep(0.1)  # a slow iteration, in which the waiting thread wakes

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            softmax(interrupt_once)
    finally:
        signal.signal(signal.SIGINT, before)
    assert max(heard) < softmax(None).iterations


def test_an_error_in_the_callback_is_raised():
    with pytest.raises(ZeroDivisionError):
        softmax(lambda info: 1 / 0)
