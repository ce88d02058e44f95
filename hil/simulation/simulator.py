"""Two ways to reach a simulated device: a port in this process, and a pseudo-terminal."""

import os
import select
import sys
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from typing import Any
from urllib.parse import parse_qsl

from qnnobs.hil.link.ports import POLL
from qnnobs.hil.simulation.device import Device, Faults
from qnnobs.hil.simulation.plants import Rig, Scenario
from qnnobs.runtime.common.errors import InputError
from qnnobs.runtime.common.text import suggestion
from qnnobs.runtime.model.model import Model

SCHEME = "sim://"
_SPIN = 200e-6  # seconds: a sleep wakes late, so the end of each wait is spent awake


class SimulatedPort:
    """sim://pendulum?noise=0.01&realtime=1. The sample time and sensor default to the model's."""

    baud: int | None = None

    def __init__(self, url: str, model: Model, protocol: str) -> None:
        name, _, query = url.removeprefix(SCHEME).partition("?")
        if name.rstrip("/") != "pendulum":
            raise InputError(
                f"there is no simulator {name!r}. Use sim://pendulum, or `qnnobs device`"
            )
        sensor = "encoder" if model.C.tolist() == [[1, 0]] else "gyro"
        scenario, faults = asdict(Scenario(dt=model.dt, sensor=sensor)), asdict(Faults())
        pace: dict[str, Any] = {"realtime": 0}
        for key, text in parse_qsl(query, keep_blank_values=True):
            group = next((group for group in (scenario, faults, pace) if key in group), None)
            if group is None:
                known = suggestion(key, [*scenario, *faults, *pace])
                raise InputError(f"unknown setting {key!r} in {url}. {known}")
            try:
                group[key] = type(group[key])(text)
            except ValueError:
                raise InputError(
                    f"{key}={text} in {url} is not a number like {group[key]}"
                ) from None
        self.device = Device(
            Rig(Scenario(**scenario)), protocol, Faults(**faults), scenario["seed"], model
        )
        self.realtime, self._inbox, self._due = bool(pace["realtime"]), b"", 0.0

    def truth(self) -> dict[str, float]:
        """The pendulum's states at the last sample, by name."""
        return dict(zip(("angle", "rate"), self.device.truth, strict=False))

    def read(self) -> bytes:
        if self._inbox:
            data, self._inbox = self._inbox, b""
            return data
        now = time.monotonic()
        self._due = self._due or now
        wait = self._due - now if self.realtime else 0
        if wait > POLL or not self.device.streaming:
            time.sleep(POLL)
            return b""
        if wait > 0:
            time.sleep(wait)
        self._due += self.device.dt
        return self.device.tick()

    def write(self, data: bytes) -> None:
        self._inbox += self.device.receive(data)

    def discard(self) -> None:
        """Nothing waits: the device takes each byte as it is written."""

    def close(self) -> None:
        self.device.streaming = False


def serve(
    device: Device, delay: float, announce: Callable[[str], None], stopped: Callable[[], bool]
) -> None:
    """Run a device in real time on a new pseudo-terminal, whose path goes to `announce`.

    Bytes to the host are held back by `delay` seconds. Raises InputError on Windows.
    """
    if sys.platform == "win32":
        raise InputError("Windows has no pseudo-terminals. Use --port sim://pendulum instead")
    import tty

    ours, theirs = os.openpty()  # holding their end open too lets hosts come and go
    try:
        tty.setraw(theirs)
        os.set_blocking(ours, False)
        announce(os.ttyname(theirs))
        outbox, due = deque[tuple[float, bytes]](), time.monotonic()
        while not stopped():
            now = time.monotonic()
            wake = min(due, outbox[0][0]) if outbox else due
            ready = select.select([ours], [], [], min(max(wake - now - _SPIN, 0), POLL))[0]
            if ready and (answer := device.receive(os.read(ours, 4096))):
                outbox.append((time.monotonic() + delay, answer))
            now = time.monotonic()
            if now >= due:
                due += device.dt
                if device.streaming:
                    outbox.append((now + delay, device.tick()))
            while outbox and outbox[0][0] <= now:
                with suppress(BlockingIOError):  # nobody is reading, as with a real board
                    os.write(ours, outbox.popleft()[1])
    finally:
        os.close(ours)
        os.close(theirs)
