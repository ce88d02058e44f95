"""Stand-ins for a board on the far side of a real pseudo-terminal."""

import os
import select
import subprocess
import threading
import time
import tty
from contextlib import contextmanager

from qnnobs.hil.link import wire
from qnnobs.hil.simulation.device import Device, Faults
from qnnobs.hil.simulation.plants import Rig, Scenario


def pendulum_device(faults=None, **scenario):
    return Device(Rig(Scenario(**scenario)), "binary", faults or Faults())


class Line:
    """The board's end of the cable. `heard` keeps every message from the host."""

    def __init__(self):
        self._ours, self._theirs = os.openpty()
        tty.setraw(self._theirs)
        self.path, self.heard, self.done = os.ttyname(self._theirs), [], threading.Event()
        self._decoder, self._plugged = wire.Decoder(), True

    def send(self, data):
        os.write(self._ours, data)

    def receive(self, timeout=0.01):
        data = (
            os.read(self._ours, 65536) if select.select([self._ours], [], [], timeout)[0] else b""
        )
        self.heard += self._decoder.feed(data)
        return data

    def shake_hands(self, device):
        while not device.streaming and not self.done.is_set():
            self.send(device.receive(self.receive()))

    def stream(self, device, samples):
        """In lock-step, so that nothing depends on the clock."""
        for _ in range(samples):
            since, spoiled = len(self.heard), device.counts["dropped"] + device.counts["corrupt"]
            self.send(device.tick())
            if spoiled == device.counts["dropped"] + device.counts["corrupt"]:
                while self._only_prompts(since) and not self.done.is_set():
                    self.send(device.receive(self.receive()))
            if self.done.is_set() or not device.streaming:
                return

    def _only_prompts(self, since):
        return all(message.kind == wire.Kind.HELLO for message in self.heard[since:])

    def wait_for_host(self):
        """Opening a port empties it, so a board that only prints must wait for that."""
        self.send(b"\n")
        while not select.select([self._theirs], [], [], 0.01)[0] and not self.done.is_set():
            self.send(b"\n")
        while select.select([self._theirs], [], [], 0)[0] and not self.done.is_set():
            time.sleep(0.005)
        time.sleep(0.05)

    def unplug(self):
        if self._plugged:
            self._plugged = False
            os.close(self._ours)
            os.close(self._theirs)

    def drain(self):
        while self._plugged and self.receive(0.05):
            pass


@contextmanager
def board(script):
    """Run `script(line)` in a thread while the host uses `line.path`."""
    line = Line()
    thread = threading.Thread(target=script, args=[line], daemon=True)
    thread.start()
    try:
        yield line
    finally:
        line.done.set()
        thread.join(10)
        line.drain()
        line.unplug()


@contextmanager
def background(*command, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "stdin": subprocess.DEVNULL}
    with subprocess.Popen([*map(str, command)], text=True, **pipes | options) as process:
        try:
            yield process
        finally:
            process.kill()
