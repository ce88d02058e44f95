"""An Arduino under simavr whose clock is the host's too, so that no test waits or races."""

import errno
import subprocess
from contextlib import contextmanager
from typing import NamedTuple

import serial

from qnnobs.hil.boards import pil
from qnnobs.hil.link import ports
from qnnobs.hil.loop import loop
from tests.hil.scripted import background

_CHUNK = 4096  # bytes: Linux hands a backlog over in such pieces, and admits to none in between


class Pins(NamedTuple):
    time: float
    duty: int
    direction: int  # -1 while its pin floats


class SteppedBoard:
    """Stands in for pyserial's port and for `time`, which passes only in a sleep or an idle read.

    As over a network, what was written cannot be called back.
    """

    def __init__(self, stepper):
        self._stepper, self._to_board, self._to_host, self._chunk = stepper, b"", bytearray(), b""
        self.now, self.changes, self.last_byte, self.modem_lines = 0.0, [], 0.0, False

    def monotonic(self):
        return self.now

    perf_counter = monotonic

    def sleep(self, seconds):
        self.now += seconds
        words = [str(round(self.now * 1e6)), *self._to_board.hex(" ").split()]
        print(*words, file=self._stepper.stdin, flush=True)
        self._to_board = b""
        for line in self._stepper.stdout:
            match line.split():
                case ["byte", time, value]:
                    self._to_host.append(int(value))
                    self.last_byte = float(time)
                case ["pins", time, duty, direction]:
                    self.changes.append(Pins(float(time), int(duty), int(direction)))
                case ["done"]:
                    return
        raise AssertionError("the emulated chip crashed")

    @property
    def dsr(self):
        if not self.modem_lines:
            raise OSError(errno.ENOTTY, "as on a pseudo-terminal")
        return False

    @property
    def in_waiting(self):
        return len(self._chunk)

    def read(self, size=_CHUNK):
        if not self._chunk:
            give_up = self.now + ports.POLL
            while not self._to_host and self.now < give_up:
                self.sleep(0.001)
            self._chunk, self._to_host = bytes(self._to_host[:_CHUNK]), self._to_host[_CHUNK:]
        data, self._chunk = self._chunk[:size], self._chunk[size:]
        return data

    def write(self, data):
        self._to_board += data

    def open(self):
        pass

    flush = close = open

    def duties(self, start=0.0):
        """Each duty that the pin has had since then."""
        before = [0, *(pins.duty for pins in self.changes if pins.time <= start)]
        return [before[-1], *(pins.duty for pins in self.changes if pins.time > start)]


@contextmanager
def stepped(monkeypatch, *command):
    """Run simavr_stepper.c, and make it the board behind any port's name."""
    with background(*command, stdin=subprocess.PIPE, stderr=subprocess.DEVNULL) as stepper:
        board = SteppedBoard(stepper)
        monkeypatch.setattr(serial, "serial_for_url", lambda *_, **__: board)
        for module in (loop, pil, ports):
            monkeypatch.setattr(module, "time", board)
        yield board
