"""The loop: the device's samples in, estimates and commands out. The device sets the pace."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from qnnobs.hil.link.link import PROMPT_EVERY, Link, Sample, prompt_gap
from qnnobs.hil.link.ports import POLL, Port
from qnnobs.hil.link.wire import watchdog
from qnnobs.hil.loop.command import Command
from qnnobs.hil.loop.estimator import Estimator
from qnnobs.hil.loop.history import History
from qnnobs.hil.loop.recorder import Recorder
from qnnobs.hil.loop.statistics import Statistics
from qnnobs.runtime.common.errors import RunError


class Loop:
    """Inside `running`, call `take` and then `answer` for each sample; or just call `run`.

    It ends after `wanted` samples, and sits out `wait` seconds of silence, as while a board boots.
    If `timed`, the device does not wait for the host, so a command can come too late to be sent.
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
        timed: bool,
    ) -> None:
        self.port, self.link, self.statistics, self.command = port, link, statistics, command
        self.estimator, self.recorder = estimator, recorder
        self.estimate: list[float] = []  # x[k+1]
        self.history: History | None = None  # which whoever shows the run may set
        self._deviations: list[float] = []  # of x[k]
        dt = statistics.model.dt
        self._wanted, self._patience = wanted, max(wait, 5 * dt)
        self._quiet = max(PROMPT_EVERY, 3 * dt)  # seconds without a sample, before a prompt
        self._too_late = watchdog(dt) if timed else math.inf
        self._in_touch = math.inf  # when the last samples came that were not `_behind`
        self._behind = False  # the samples in hand may have waited in a buffer for any time
        self._withheld = False  # a command came too late
        self._backlog = deque[Sample]()
        self._sample: Sample | None = None  # taken, and not yet counted
        self._counted: Sample | None = None  # the one before
        self._latency: float | None = None  # of its first answer
        self._arrived = self._next_prompt = 0.0
        self._stalled = 0.0  # the longest that the host has been away
        self._surprises = 0.0  # their sum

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
        """Send the estimate and the command, if this sample is the newest and is not overdue.

        A second answer to a sample replaces the first.
        """
        if not self._sample:
            return
        if overdue := self._overdue():
            self._withheld |= self.command.driving
            self.command.drop()
        if self._backlog:
            return
        if overdue:
            self._reply(self._sample, [], self._zeros())
        else:
            self._reply(self._sample, self.estimate, self.command.value(self.estimate))

    def zero(self) -> None:
        """Send zeros in place of the command, but leave the device streaming."""
        self.command.drop()
        if sample := self._sample or self._counted:
            with suppress(RunError):  # it is gone, and its watchdog does the same
                self._reply(sample, [] if self._overdue() else self.estimate, self._zeros())

    def pause(self) -> None:
        """Zero the command, and send no other until the next sample is taken."""
        self.zero()
        self._count()

    def summary(self) -> dict[str, Any]:
        facts = self.statistics.summary()
        if self.estimator:
            counts = self.estimator.rejected.tolist()
            facts["rejected"] = dict(zip(self.statistics.model.outputs, counts, strict=True))
            mean = self._surprises / (self.statistics.samples or math.nan)
            facts["surprise"] = mean if math.isfinite(mean) else None
        return facts

    def trouble(self) -> str | None:
        """Why samples were lost or late, where that can be told."""
        if self._withheld:
            return (
                f"the host fell over {self._too_late:g} s behind the device, so its command was "
                "zero until it had caught up. Move slow work out of the loop, or lengthen dt"
            )
        return self.statistics.about_the_line(
            self.link.traffic(), self.port.baud
        ) or self.statistics.about_deadlines(self._stalled)

    def _fill(self, stopped: Callable[[], bool]) -> bool:
        began = time.perf_counter()
        while not self._backlog:
            if self.recorder:
                self.recorder.flush_if_due()
            if stopped():
                return False
            data = self.port.read()
            before, self._arrived = self._arrived, time.perf_counter()
            # A read returns within POLL, so whatever else lies between two is the host's doing.
            self._stalled = (
                max(self._stalled, self._arrived - before - POLL) if self._counted else 0
            )
            self._backlog.extend(self.link.samples(data))
            self._keep_in_touch(self._arrived - began)
            if not self._backlog and self._arrived - began > self._patience:
                raise RunError(
                    f"no sample came from the device for {self._patience:g} s. {self.link.hint()}"
                )
        return True

    def _keep_in_touch(self, waited: float) -> None:
        """Prompt after a gap, whoever caused it. The answer marks the end of what was buffered."""
        now = self._arrived
        if now >= self._next_prompt:
            self.link.prompt()
            self._next_prompt = now + prompt_gap(waited, self._patience)
        self._behind = self.link.prompted and now - self._in_touch > self._too_late
        if self._backlog and self._behind:  # ask again soon, in case the answer is lost
            self._next_prompt = min(self._next_prompt, now + PROMPT_EVERY)
        elif self._backlog:
            self._in_touch, self._next_prompt = now, now + self._quiet

    def _overdue(self) -> bool:
        return self._behind or time.perf_counter() - self._arrived > self._too_late

    def _zeros(self) -> Sequence[float] | None:
        return [0.0] * self.statistics.model.m if self.command.driving else None

    def _reply(self, sample: Sample, estimate: list[float], u: Sequence[float] | None) -> None:
        self.link.reply(sample, estimate, u)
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
        self._surprises += estimator.surprise if estimator else 0
        before = estimator.before if estimator else ()
        if self.history:
            self.history.add(sample, before, self._deviations)
            self._deviations = estimator.deviations() if estimator else []
        if self.recorder:
            self.recorder.add(sample.time, (*sample.u, *sample.y, *before))

    def _stop_device(self) -> None:
        with suppress(RunError):  # it is gone, and its watchdog does the same
            self.link.stop()
