import ctypes
import os
import signal
import threading
import time
from contextlib import suppress

import numpy as np
import pytest
import scs

from qnnobs import QNN
from qnnobs.trainer.qnn.sdp import Program


@pytest.mark.parametrize(("solver", "limit"), [("scs", "max_iters"), ("osqp", "max_iter")])
def test_ctrl_c_inside_a_solver_is_not_taken_for_a_breakdown(monkeypatch, solver, limit):
    endless = {"solver": solver.upper(), "eps_abs": 1e-30, "eps_rel": 1e-30, limit: 10**6}
    monkeypatch.setattr(Program, "_attempts", lambda self: [endless])
    rng, done = np.random.default_rng(0), threading.Event()

    def press():
        while not done.wait(0.05):
            os.kill(os.getpid(), signal.SIGINT)

    # Python ignores the signal here, so only the solver can have seen it.
    before, finger = signal.signal(signal.SIGINT, lambda *_: None), threading.Thread(target=press)
    finger.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            QNN.fit(rng.normal(size=(200, 4)), rng.normal(size=200), solver=solver, loss="absolute")
    finally:
        done.set()
        finger.join()
        signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("presses", [0, 1, 3])
def test_ctrl_c_that_a_solver_forgets_still_reaches_python(monkeypatch, presses):
    libc, solve, seen = ctypes.CDLL(None), scs.solve, []

    def forgetful(*arguments, **options):
        """As SCS is while it sets up: under a handler of its own, whose flag it never reads."""
        saved = ctypes.create_string_buffer(1024)
        libc.sigaction(signal.SIGINT, None, saved)
        libc.signal(signal.SIGINT, libc.getpid)
        for _ in range(presses):
            time.sleep(0.02)
            os.kill(os.getpid(), signal.SIGINT)
        time.sleep(0.02)
        libc.sigaction(signal.SIGINT, saved, None)
        return solve(*arguments, **options)

    def handler(*_):
        seen.append(True)
        raise KeyboardInterrupt

    monkeypatch.setattr(scs, "solve", forgetful)
    X, before = np.random.default_rng(0).normal(size=(40, 2)), signal.signal(signal.SIGINT, handler)
    try:
        with suppress(KeyboardInterrupt):
            QNN.fit(X, X[:, 0] ** 2, solver="scs")
    finally:
        assert signal.signal(signal.SIGINT, before) is handler
    assert len(seen) == min(presses, 1)
    assert not signal.pthread_sigmask(signal.SIG_BLOCK, []) | signal.sigpending()


def test_a_solvers_remarks_go_to_standard_error(monkeypatch, capsys):
    solve, X = scs.solve, np.random.default_rng(0).normal(size=(40, 2))
    monkeypatch.setattr(scs, "solve", lambda *a, **k: print("WARNING") or solve(*a, **k))
    QNN.fit(X, X[:, 0] ** 2, solver="scs")
    print("ours")
    assert capsys.readouterr() == ("ours\n", "WARNING\n")
