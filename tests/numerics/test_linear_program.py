import signal
import threading
import time

import numpy as np
import pytest

from distroute.numerics.linear_program import LinearProgram


def test_ctrl_c_interrupts_highs():
    """A market split problem, which branch and bound does not finish."""
    weights = np.random.default_rng(0).integers(100, size=(6, 50)).astype(float)
    half = weights.sum(axis=1) // 2
    program = LinearProgram(
        weights, (half, half), (np.zeros(50), np.ones(50)), np.ones(50, bool), time_limit=40.0
    )
    before, start = signal.signal(signal.SIGINT, signal.default_int_handler), time.monotonic()
    threading.Timer(0.3, signal.raise_signal, [signal.SIGINT]).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            program.minimise(np.zeros(50))
    finally:
        signal.signal(signal.SIGINT, before)
    for thread in threading.enumerate():
        if thread.name == "HiGHS":
            thread.join()
    assert time.monotonic() - start < 30, "the solver itself stops too, long before its time limit"
