"""The loop: the device's samples in, estimates out. The device's clock sets the pace."""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass

from qnnobs.hil.estimator import Estimator
from qnnobs.hil.link import Link, Sample
from qnnobs.hil.ports import Port
from qnnobs.hil.recorder import Recorder
from qnnobs.hil.stats import Statistics
from qnnobs.runtime.errors import RunError

PROMPT_EVERY = 0.25  # seconds


@dataclass
class Loop:
    port: Port
    link: Link
    statistics: Statistics
    estimator: Estimator | None = None
    recorder: Recorder | None = None
    drive: Iterator[Sequence[float]] | None = None
    wait: float = 10.0  # seconds of silence to sit out, as while a board boots

    def run(self, samples: int | None, stopped: Callable[[], bool]) -> None:
        """Run for `samples`, or until `stopped`. The output is zeroed however it ends.

        Raises RunError if the device is lost or silent, or the recording cannot be written.
        """
        try:
            with ExitStack() as ending:
                if self.recorder:
                    ending.callback(self.recorder.close)
                ending.callback(self._stop_device)
                self._serve(math.inf if samples is None else samples, stopped)
        except RunError as error:
            if self.recorder and self.recorder.rows:
                raise RunError(
                    f"{error}. {self.recorder.path} holds the {self.recorder.rows} rows so far"
                ) from None
            raise

    def _serve(self, wanted: float, stopped: Callable[[], bool]) -> None:
        dt = self.statistics.model.dt
        heard, next_prompt, patience = time.perf_counter(), 0.0, max(self.wait, 5 * dt)
        while self.statistics.samples < wanted and not stopped():
            if (now := time.perf_counter()) >= next_prompt:
                self.link.prompt()
                next_prompt = now + PROMPT_EVERY
            data = self.port.read()
            arrived = time.perf_counter()
            for sample in self.link.samples(data):
                if self.statistics.samples < wanted:
                    self._answer(sample, arrived)
                heard, next_prompt = arrived, arrived + max(PROMPT_EVERY, 3 * dt)
            if arrived - heard > patience:
                raise RunError(
                    f"no sample came from the device for {patience:g} s. {self.link.hint()}"
                )
            if self.recorder:
                self.recorder.flush_if_due()

    def _answer(self, sample: Sample, arrived: float) -> None:
        estimator = self.estimator
        estimate = estimator.step(sample) if estimator else []
        try:
            self.link.reply(sample, estimate, next(self.drive) if self.drive else None)
        finally:  # the sample did arrive, so it is kept even if the device has gone since
            latency = time.perf_counter() - arrived
            self.statistics.add(
                sample, latency, estimate, estimator.error(sample) if estimator else []
            )
            if self.recorder:
                self.recorder.add(
                    sample.time, (*sample.u, *sample.y, *(estimator.before if estimator else ()))
                )

    def _stop_device(self) -> None:
        with suppress(RunError):  # it is gone, and its watchdog does the same
            self.link.stop()


@contextmanager
def stop_on_signals() -> Iterator[Callable[[], bool]]:
    """Turn Ctrl-C, SIGTERM and a closed terminal into a flag, so that no row is cut in half."""
    caught: list[int] = []
    names = (
        ("SIGINT", "SIGTERM", "SIGHUP")
        if threading.current_thread() is threading.main_thread()
        else ()
    )
    with ExitStack() as restore:
        for number in (getattr(signal, name) for name in names if hasattr(signal, name)):
            if number.name != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN:  # under nohup
                restore.callback(
                    signal.signal, number, signal.signal(number, lambda n, _: caught.append(n))
                )
        yield lambda: bool(caught)
