"""Processor in the loop: the board runs the exported header, and the host checks every estimate."""

import time
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from qnnobs.hil import wire
from qnnobs.hil.binary import checked_info
from qnnobs.hil.loop import PROMPT_EVERY
from qnnobs.hil.ports import Port
from qnnobs.hil.wire import Kind, Message
from qnnobs.runtime.arrays import Array
from qnnobs.runtime.errors import InputError, RunError
from qnnobs.runtime.observer import Observer
from qnnobs.runtime.policy import Policy
from qnnobs.runtime.wrapping import shortest

_REBUILD = "Run `qnnobs firmware` with this policy, then build and flash it"


def compare(
    policy: Policy,
    port: Port,
    runs: Iterable[tuple[Array, Array]],
    wait: float,
    progress: Callable[[int], None],
) -> dict[str, Any]:
    """Feed each run's u (N, m) and y (N, p) to the board in lock-step, and compare x[k+1].

    Both sides start each run from the operating point, and see the samples as floats. A state's
    relative difference is its largest one over the largest size that it reaches on the host.
    That of a wrapped state is taken the short way round.
    Raises InputError if the board holds another policy, and RunError if it stops answering.
    """
    model, observer, board = policy.model, Observer(policy), _Board(port, wait)
    hello = wire.frame(Kind.HELLO, 0, wire.HELLO.pack(wire.VERSION, 0))
    info = checked_info(board.ask(hello, Kind.INFO, 0), model)
    if not info.states:
        raise InputError(f"the board holds no observer. {_REBUILD}")
    if (held := info.policy_hash.decode("ascii", "replace")) != policy.hash:
        raise InputError(
            f"the board holds a different policy: {held}, not {policy.hash}. {_REBUILD}"
        )

    board.retries, done = 0, 0
    largest, peak = np.zeros(model.n), np.zeros(model.n)
    for us, ys in runs:
        observer.reset()
        for k, (u, y) in enumerate(zip(us, ys, strict=True)):
            body = bytes([k == 0]) + wire.pack_floats([*u, *y])
            theirs = wire.unpack_floats(
                board.ask(wire.frame(Kind.STEP, done, body), Kind.ESTIMATE, done)
            )
            sent = wire.unpack_floats(body[1:])
            ours = observer.step(sent[: model.m], sent[model.m :])
            if len(theirs) != model.n or not np.isfinite([*theirs, *ours]).all():
                raise RunError(
                    f"sample {done + 1} gave no finite estimate. Look for huge values in the log"
                )
            largest = np.maximum(largest, np.abs(shortest(ours - theirs, model.state_periods)))
            peak = np.maximum(peak, np.abs(ours))
            progress(done := done + 1)
    return {
        "policy": policy.hash,
        "samples": done,
        "retries": board.retries,
        "largest_difference": dict(zip(model.states, largest.tolist(), strict=True)),
        "relative_difference": float(np.max(largest / np.maximum(peak, 1e-30))),
    }


class _Board:
    def __init__(self, port: Port, wait: float) -> None:
        self._port, self._wait, self._decoder, self.retries = port, wait, wire.Decoder(), 0

    def ask(self, request: bytes, kind: Kind, sequence: int) -> bytes:
        """Send until answered. The board answers a repeated step from memory."""
        deadline = time.monotonic() + self._wait
        while True:
            self._port.write(request)
            again = time.monotonic() + PROMPT_EVERY
            while time.monotonic() < again:
                for item in self._decoder.feed(self._port.read()):
                    if isinstance(item, Message) and (item.kind, item.sequence) == (kind, sequence):
                        return item.body
            if time.monotonic() > deadline:
                raise RunError(
                    f"the board gave no answer for {self._wait:g} s. Check --baud, "
                    "its power and its firmware"
                )
            self.retries += 1
