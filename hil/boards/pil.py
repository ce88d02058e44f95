"""Processor in the loop: the board runs the exported header, and the host checks every estimate."""

import time
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from qnnobs.hil.link import wire
from qnnobs.hil.link.binary import checked_info
from qnnobs.hil.link.link import prompt_gap
from qnnobs.hil.link.ports import Port
from qnnobs.hil.link.wire import Kind, Message
from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.common.errors import InputError, RunError
from qnnobs.runtime.model.wrapping import shortest
from qnnobs.runtime.observer.observer import Observer
from qnnobs.runtime.policy.policy import Policy, with_constant_gain, with_network

_REBUILD = "Run `qnnobs firmware` with this policy, then build and flash it"


class Exchange(NamedTuple):
    """What a board made of some runs, each of which began at the operating point."""

    policy: Policy
    samples: list[Array]  # u and y (N, m + p), as the floats that were sent
    estimates: Array  # x[k+1] from the board, for all the runs
    retries: int

    def compared(self, replay: Callable[[Array], Array] | None = None) -> dict[str, Any]:
        """Against `Observer`, or a `replay` that gives x[k+1] (N, n) for one run's samples.

        A state's relative difference is its largest one over the largest size that it reaches on
        the host. That of a wrapped state is taken the short way round.
        """
        model = self.policy.model
        ours = np.vstack(list(map(replay or self._exactly, self.samples)))
        _check_finite(ours, 0)
        largest = np.abs(shortest(ours - self.estimates, model.state_periods)).max(axis=0)
        peak = np.maximum(np.abs(ours).max(axis=0), 1e-30)
        return {
            "policy": self.policy.hash,
            "samples": len(ours),
            "retries": self.retries,
            "largest_difference": dict(zip(model.states, largest.tolist(), strict=True)),
            "relative_difference": float(np.max(largest / peak)),
        }

    def _exactly(self, samples: Array) -> Array:
        observer = Observer(self.policy)
        before = observer.run(*np.hsplit(samples, [self.policy.model.m]))
        return np.vstack([before[1:], observer.x])


def exchange(
    policy: Policy,
    port: Port,
    runs: Iterable[tuple[Array, Array]],
    wait: float,
    progress: Callable[[int], None],
) -> Exchange:
    """Feed each run's u (N, m) and y (N, p) to the board in lock-step.

    The board may hold the policy without its network, or its constant gain, as in fixed point.
    Raises InputError if the board holds another policy, and RunError if it stops answering.
    """
    model, board = policy.model, _Board(port, wait)
    hello = wire.frame(Kind.HELLO, 0, wire.HELLO.pack(wire.VERSION, 0))
    info = checked_info(board.ask(hello, Kind.INFO, 0), model)
    if not info.states:
        raise InputError(f"the board holds no observer. {_REBUILD}")
    held = info.policy_hash.decode("ascii", "replace")
    forms = [policy, with_network(policy, None)]
    forms += [] if policy.K is None else [with_constant_gain(policy)]
    policy = next((form for form in forms if form.hash == held), policy)
    if held != policy.hash:
        raise InputError(
            f"the board holds a different policy: {held}, not {policy.hash}. {_REBUILD}"
        )

    board.retries, samples, estimates = 0, [], list[list[float]]()
    for us, ys in runs:
        sent = []
        for k, (u, y) in enumerate(zip(us, ys, strict=True)):
            body, done = bytes([k == 0]) + wire.pack_floats([*u, *y]), len(estimates)
            answer = board.ask(wire.frame(Kind.STEP, done, body), Kind.ESTIMATE, done)
            theirs = list(wire.unpack_floats(answer))
            _check_finite(np.array([theirs if len(theirs) == model.n else [np.nan]]), done)
            sent.append(wire.unpack_floats(body[1:]))
            estimates.append(theirs)
            progress(done + 1)
        samples.append(np.array(sent))
    return Exchange(policy, samples, np.array(estimates), board.retries)


def _check_finite(estimates: Array, done: int) -> None:
    for k in np.flatnonzero(~np.isfinite(estimates).all(axis=1)):
        raise RunError(
            f"sample {done + k + 1} gave no finite estimate. Look for huge values in the log"
        )


class _Board:
    def __init__(self, port: Port, wait: float) -> None:
        self._port, self._wait, self._decoder, self.retries = port, wait, wire.Decoder(), 0

    def ask(self, request: bytes, kind: Kind, sequence: int) -> bytes:
        """Send until answered. The board answers a repeated step from memory."""
        began = time.monotonic()
        while True:
            self._port.write(request)
            now = time.monotonic()
            again = now + prompt_gap(now - began, self._wait)
            while time.monotonic() < again:
                for item in self._decoder.feed(self._port.read()):
                    if isinstance(item, Message) and (item.kind, item.sequence) == (kind, sequence):
                        return item.body
            if time.monotonic() - began > self._wait:
                raise RunError(
                    f"the board gave no answer for {self._wait:g} s. Check --baud, "
                    "its power and its firmware"
                )
            self.retries += 1
