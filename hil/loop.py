"""The loop: the device's samples in, estimates and commands out. The device sets the pace."""

import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from qnnobs.hil.command import Command
from qnnobs.hil.estimator import Estimator
from qnnobs.hil.link import Link, Sample
from qnnobs.hil.ports import Port
from qnnobs.hil.recorder import Recorder
from qnnobs.hil.stats import Statistics
from qnnobs.runtime.common.errors import RunError

PROMPT_EVERY = 0.25  # seconds


class Loop:
    """Inside `running`, call `take` and then `answer` for each sample; or just call `run`.

    It ends after `wanted` samples, and sits out `wait` seconds of silence, as while a board boots.
    """

    def __init__(
        self,
        port: Port,
        link: Link,
        statistics: Statistics,
        command: Command,
        estimator: Estimator | None,
        recorder: Recorder | None,
        wanted: float,
        wait: float,
    ) -> None:
        self.port, self.link, self.statistics, self.command = port, link, statistics, command
        self.estimator, self.recorder = estimator, recorder
        self.estimate: list[float] = []  # x[k+1]
        dt = statistics.model.dt
        self._wanted, self._patience = wanted, max(wait, 5 * dt)
        self._quiet = max(PROMPT_EVERY, 3 * dt)  # seconds without a sample, before a prompt
        self._backlog = deque[Sample]()
        self._sample: Sample | None = None  # taken, and not yet counted
        self._counted: Sample | None = None  # the one before
        self._latency: float | None = None  # of its first answer
        self._arrived = self._next_prompt = 0.0

    @property
    def finished(self) -> bool:
        return self.statistics.samples >= self._wanted

    def run(self, stopped: Callable[[], bool]) -> None:
        """Answer every sample until `stopped`. Raises RunError as `running` does."""
        with self.running():
            while self.take(stopped):
                self.answer()

    @contextmanager
    def running(self) -> Iterator[None]:
        """However the block ends, the device is stopped and then the recording is closed.

        Raises RunError if the device is lost or silent, or the recording cannot be written.
        """
        try:
            with ExitStack() as ending:
                if self.recorder:
                    ending.callback(self.recorder.close)
                ending.callback(self._count)  # it did arrive, even if the device has gone since
                ending.callback(self._stop_device)
                yield
        except RunError as error:
            if self.recorder and self.recorder.rows:
                raise RunError(
                    f"{error}. {self.recorder.path} holds the {self.recorder.rows} rows so far"
                ) from None
            raise

    def take(self, stopped: Callable[[], bool]) -> Sample | None:
        """Wait for the next sample and step the observer; None at the end, or once `stopped`."""
        if self._sample and self._latency is None:
            self.answer()
        self._count()
        if self.finished or not self._fill(stopped):
            return None
        sample = self._backlog.popleft()
        self.estimate = self.estimator.step(sample) if self.estimator else []
        self._sample, self._latency = sample, None
        if sample.restarted:
            self.command.drop()
        self.command.advance()
        return sample

    def answer(self) -> None:
        """Send the estimate and the command. A second answer to a sample replaces the first."""
        if self._sample:
            self._reply(self._sample, self.command.value(self.estimate))

    def zero(self) -> None:
        """Send zeros in place of the command, but leave the device streaming."""
        self.command.drop()
        if sample := self._sample or self._counted:
            with suppress(RunError):  # it is gone, and its watchdog does the same
                self._reply(sample, [0.0] * len(sample.u) if self.command.driving else None)

    def pause(self) -> None:
        """Zero the command, and send no other until the next sample is taken."""
        self.zero()
        self._count()

    def summary(self) -> dict[str, Any]:
        facts = self.statistics.summary()
        if self.estimator:
            counts = self.estimator.rejected.tolist()
            facts["rejected"] = dict(zip(self.statistics.model.outputs, counts, strict=True))
        return facts

    def trouble(self) -> str | None:
        """Why samples were lost or late, where that can be told."""
        return (
            self.statistics.about_the_line(self.link.traffic(), self.port.baud)
            or self.statistics.about_deadlines()
        )

    def _fill(self, stopped: Callable[[], bool]) -> bool:
        began = time.perf_counter()
        while not self._backlog:
            if self.recorder:
                self.recorder.flush_if_due()
            if stopped():
                return False
            if (now := time.perf_counter()) >= self._next_prompt:
                self.link.prompt()
                self._next_prompt = now + PROMPT_EVERY
            data = self.port.read()
            self._arrived = time.perf_counter()
            self._backlog.extend(self.link.samples(data))
            if self._backlog:
                self._next_prompt = self._arrived + self._quiet
            elif self._arrived - began > self._patience:
                raise RunError(
                    f"no sample came from the device for {self._patience:g} s. {self.link.hint()}"
                )
        return True

    def _reply(self, sample: Sample, u: Sequence[float] | None) -> None:
        self.link.reply(sample, self.estimate, u)
        if self._latency is None:
            self._latency = time.perf_counter() - self._arrived

    def _count(self) -> None:
        """Kept until after the answer, which should not wait for it."""
        sample, estimator, self._sample = self._sample, self.estimator, None
        if not sample:
            return
        self._counted = sample
        latency = self._latency or time.perf_counter() - self._arrived
        error = estimator.error(sample) if estimator else []
        self.statistics.add(sample, latency, self.estimate, error)
        if self.recorder:
            before = estimator.before if estimator else ()
            self.recorder.add(sample.time, (*sample.u, *sample.y, *before))

    def _stop_device(self) -> None:
        with suppress(RunError):  # it is gone, and its watchdog does the same
            self.link.stop()
