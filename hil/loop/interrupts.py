"""Ctrl-C, SIGTERM, a closed terminal and their like, kept from cutting a row or a STOP in half."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from types import FrameType
from typing import Any


class Interrupts:
    """While `held`, a signal is only noted. Otherwise it does what it did before.

    One that would have killed the process raises SystemExit, so that `with` blocks end properly.
    Windows' Ctrl-Break raises KeyboardInterrupt instead, as Ctrl-C does.
    """

    def __init__(self) -> None:
        self.held = False
        self._caught: list[int] = []
        self._before: dict[int, Any] = {}

    def caught(self) -> bool:
        return bool(self._caught)

    def let_through(self) -> None:
        """Stop holding signals, and act on any that was noted."""
        self.held = False
        while self._caught:
            self._handle(self._caught.pop(), None)

    @contextmanager
    def holding(self) -> Iterator[None]:
        self.held = True
        try:
            yield
        finally:
            self.let_through()

    @contextmanager
    def installed(self) -> Iterator[None]:
        main = threading.current_thread() is threading.main_thread()
        names = ("SIGINT", "SIGBREAK", "SIGTERM", "SIGHUP", "SIGQUIT") if main else ()
        with ExitStack() as restore:
            for number in (getattr(signal, name) for name in names if hasattr(signal, name)):
                before = self._before[number] = signal.getsignal(number)
                under_nohup = number.name in ("SIGHUP", "SIGQUIT") and before == signal.SIG_IGN
                if before is not None and not under_nohup:  # None is a handler set from C
                    signal.signal(number, self._handle)
                    restore.callback(signal.signal, number, before)
            yield

    def _handle(self, number: int, frame: FrameType | None) -> None:
        before = self._before[number]
        if self.held:
            self._caught = [number]
        elif callable(before):
            before(number, frame)
        elif before == signal.SIG_DFL:
            pressed = number == getattr(signal, "SIGBREAK", None)
            raise KeyboardInterrupt() if pressed else SystemExit(128 + number)


@contextmanager
def stop_on_signals() -> Iterator[Callable[[], bool]]:
    """Turn the signals into a flag."""
    interrupts = Interrupts()
    interrupts.held = True
    with interrupts.installed():
        yield interrupts.caught
