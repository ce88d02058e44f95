"""Keeping Ctrl-C from solvers that would swallow it.

SCS and OSQP put in a signal handler of their own, and forget a press that comes while they set up
or after their last look at it. A signal for which the main thread waits in `sigwait` runs no
handler. So the solver runs in another thread, and is told of a press until it has stopped.
"""

import signal
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack
from contextvars import copy_context


def run_interruptibly(solve: Callable[[], object]) -> None:
    """Call `solve`, and then pass any Ctrl-C to Python's handler. Windows has no `sigwait`."""
    main = threading.current_thread() is threading.main_thread()
    if sys.platform == "win32" or not main or not callable(signal.getsignal(signal.SIGINT)):
        solve()
        return
    ctrl_c, finished, caller = signal.SIGINT, signal.SIGUSR2, threading.get_ident()
    presses: list[int] = []

    def pass_on() -> None:
        if presses:
            signal.raise_signal(ctrl_c)

    def take_finished() -> None:
        if finished in signal.sigpending():
            signal.sigwait({finished})

    with ExitStack() as undo:
        undo.callback(pass_on)
        undo.callback(signal.signal, ctrl_c, signal.signal(ctrl_c, lambda *_: presses.append(1)))
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {ctrl_c, finished})
        undo.callback(signal.pthread_sigmask, signal.SIG_SETMASK, mask)
        undo.callback(take_finished)
        pool = undo.enter_context(ThreadPoolExecutor(1))
        worker = pool.submit(_listening_thread).result()
        solving = pool.submit(copy_context().run, solve)
        solving.add_done_callback(lambda _: signal.pthread_kill(caller, finished))
        if signal.sigwait({ctrl_c, finished}) == ctrl_c:
            presses.append(1)
            while not solving.done():
                signal.pthread_kill(worker, ctrl_c)
                wait([solving], timeout=0.02)
    solving.result()


def _listening_thread() -> int:
    signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGINT})
    return threading.get_ident()
