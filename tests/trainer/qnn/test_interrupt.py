import os
import signal
import threading

import numpy as np
import pytest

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
