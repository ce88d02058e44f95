"""What a run did, in memory that does not grow with it."""

import math
import time
from bisect import bisect_left
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

from qnnobs.hil.link.baud import Traffic, shortfall
from qnnobs.hil.link.link import Sample
from qnnobs.runtime.model.model import Model

_BINS_PER_E = 100  # latencies are binned to 1 %
_BINS = 2000


class Statistics:
    def __init__(self, model: Model) -> None:
        self.model, self.started = model, 0.0
        self.samples = self.dropped = self.corrupt = self.resets = self.missed_deadlines = 0
        self.missing_values = 0
        self.estimate: Sequence[float] = ()
        self.error: Sequence[float] = ()
        self._squares, self._counts = [0.0] * model.p, [0] * model.p
        self._latencies, self._slowest, self._seconds = [0] * _BINS, 0.0, 0.0

    def add(
        self, sample: Sample, latency: float, estimate: Sequence[float], error: Sequence[float]
    ) -> None:
        now = time.monotonic()
        self.started = self.started or now
        self._seconds = now - self.started
        self.samples += 1
        self.dropped += sample.lost - sample.corrupt
        self.corrupt += sample.corrupt
        self.resets += sample.restarted
        self.missed_deadlines += sample.late
        self.missing_values += sum(not math.isfinite(value) for value in (*sample.u, *sample.y))
        self.estimate, self.error = estimate, error
        for i, value in enumerate(error):
            if abs(value) < 1e100:
                self._squares[i] += value * value
                self._counts[i] += 1
        microseconds = max(latency * 1e6, 1)
        self._latencies[min(round(math.log(microseconds) * _BINS_PER_E), _BINS - 1)] += 1
        self._slowest = max(self._slowest, microseconds)

    @property
    def rate(self) -> float:
        """Samples a second, by the host's clock."""
        return (self.samples - 1) / self._seconds if self._seconds else 0.0

    def summary(self) -> dict[str, Any]:
        running = list(accumulate(self._latencies))
        latency = {
            f"p{share:g}": min(
                math.exp(bisect_left(running, share / 100 * self.samples) / _BINS_PER_E),
                self._slowest,
            )
            for share in (50, 90, 99, 99.9)
        }
        errors = zip(self.model.outputs, self._squares, self._counts, strict=True)
        counts = ("samples", "dropped", "corrupt", "resets", "missed_deadlines", "missing_values")
        return {name: getattr(self, name) for name in counts} | {
            "seconds": round(self._seconds, 3),
            "latency_us": {
                name: round(us, 1) for name, us in (latency | {"max": self._slowest}).items()
            },
            "output_error": {
                name: math.sqrt(total / count) for name, total, count in errors if count
            },
        }

    def about_the_line(self, traffic: Traffic, baud: int | None) -> str | None:
        """That the baud rate or the board is to blame for lost or late samples, if one is."""
        lost, late = self.dropped + self.corrupt, self.missed_deadlines
        if not (baud and self.samples):
            return None
        cause = shortfall(traffic, baud, lost / (lost + self.samples), late / self.samples)
        if not cause and self.dropped > 0.05 * self.samples:
            cause = (
                "The line has room for them, so the board may be skipping samples that it has no "
                "time for. Take delays out of its loop, or lengthen dt"
            )
        return cause and f"{lost} samples were lost and {late} answered late. {cause}"

    def about_deadlines(self, stalled: float = 0.0) -> str | None:
        """Why deadlines were missed, if any were, by a host that once `stalled` so many seconds."""
        if not self.missed_deadlines:
            return None
        lead = f"{self.missed_deadlines} of {self.samples} deadlines were missed"
        if stalled > max(self.missed_deadlines / 4, 2) * self.model.dt:
            return (
                f"{lead}, since the host stood still for {stalled:.2g} s. Give it less else to do"
            )
        if (
            self.missed_deadlines < 0.05 * self.samples
            or self.summary()["latency_us"]["p50"] > self.model.dt * 5e5
        ):
            return (
                f"{lead}. Python's timing is soft: for hard deadlines, "
                "run the C header on the board"
            )
        return (
            f"{lead}, though the host was quick, so the delay is in the link. USB serial adapters "
            "hold bytes for up to 16 ms: lower the adapter's latency timer, or raise --baud"
        )
