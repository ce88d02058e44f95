"""The compiled link code, against "When the motor may be on" in docs/hardware.md."""

import ctypes
import random
from collections import Counter

import pytest

import qnnobs
from qnnobs.hil.boards.scaffold import write_firmware
from qnnobs.hil.link import wire
from qnnobs.hil.link.wire import Kind
from tests.hil.emulators import HERE
from tests.support import pendulum, run

HELLO = wire.frame(Kind.HELLO, 0, b"\1\1")
ENDINGS = [
    wire.frame(Kind.STOP),
    wire.frame(Kind.HELLO, 0, b"\1\0"),
    wire.frame(Kind.HELLO, 0, b"\2\1"),
]
STEP = wire.frame(Kind.STEP, 0, bytes(9))
EVENTS = {"nothing": 30, "reply": 30, "late": 20, "hello": 8, "damaged": 5, "end": 3, "reset": 2}


class Rule:
    """The manual's states, in microseconds that never wrap."""

    def __init__(self, period, alone, now):
        self.period, self.limit, self.alone = period, max(250_000, 5 * period), alone
        self.grid = now if alone else None  # the time of a sample, while it takes them
        self.first = None  # the time of sample 0, while it streams
        self.heard, self.command, self.due = None, 0, 0

    def hello(self, now):
        if self.first is None:
            self.grid = now if self.grid is None else self.grid
            self.first, self.heard = self.grid + self.due * self.period, now

    def end(self):
        self.grid = self.first = self.heard = None
        self.command = self.due = 0

    def number(self):
        """Of the next sample in the stream."""
        return 0 if self.first is None else self.due - (self.first - self.grid) // self.period

    def reply(self, now, k, command):
        """Whether it counts."""
        if self.first is None or k > self.number():
            return False
        if counts := 0 <= now - (self.first + k * self.period) <= self.limit:
            self.heard, self.command = now, command
        return counts

    def poll(self, now):
        """Whether a sample is due."""
        if self.heard is not None and now - self.heard > self.limit:
            self.heard, self.command = None, 0
        before = self.due
        self.due = 0 if self.grid is None else (now - self.grid) // self.period + 1
        return self.due > before

    @property
    def may_be_on(self):
        return self.heard is not None or (self.alone and self.grid is not None)


@pytest.mark.parametrize(("period", "observer"), [(5_000, True), (100_000, False)])
def test_random_frames_silences_resets_and_late_replies(require, tmp_path, period, observer):
    require("gcc")
    policy = qnnobs.Policy(pendulum(period / 1e6), [0, 0.5])
    header = qnnobs.c_header(policy) if observer else None
    write_firmware(tmp_path, "cortex-m4f", policy.model, header)
    sources = (HERE / "desk_motor.c", "qnnobs_link.c")
    run("gcc", "-O1", "-shared", "-fPIC", "-I.", *sources, "-o", "desk.so", cwd=tmp_path)
    board, seen = ctypes.CDLL(tmp_path / "desk.so"), Counter()
    for seed in range(200):
        play(board, seed, period, ENDINGS + [STEP] * observer, seen)
    assert len(seen) == 6 and min(seen.values()) > 1000, seen


def play(board, seed, period, endings, seen):
    rng = random.Random(seed)
    has_off, alone = rng.random() < 0.7, rng.random() < 0.3
    enabled, switched_on, samples = (
        ctypes.c_int.in_dll(board, name) for name in ("enabled", "switched_on", "samples")
    )
    applied = ctypes.c_float.in_dll(board, "input")
    now, rule = 2**32 - rng.randrange(100 * period), None  # the board's clock wraps on the way
    for step, event in enumerate(["reset", *rng.choices([*EVENTS], [*EVENTS.values()], k=300)]):
        data, switched_on.value, samples.value = b"", 0, 0
        if event == "reset":
            board.reset(has_off, alone)
            rule, asked, was_on = Rule(period, alone, now), alone, False
        elif event == "hello":
            data, asked = HELLO, True
            rule.hello(now)
        elif event == "end":
            data = rng.choice(endings)
            rule.end()
        elif event == "damaged":
            data = rng.choice([HELLO[:-2] + b"\0", rng.randbytes(30) + b"\0"])
        elif event != "nothing":
            window = rule.limit // period
            back = rng.choice([rng.randrange(3 * window), window, window - 1, -2, -5000])
            k, drive = rule.number() - 1 - back * (event == "late"), rng.random() < 0.9
            data = wire.frame(Kind.REPLY, k, bytes([drive]) + wire.pack_floats([step * drive]))
            seen["reply", rule.reply(now, k, step * drive)] += 1
        board.hear(data, len(data), ctypes.c_uint32(now))

        where, sampled = f"seed {seed}, step {step}: {event}", rule.poll(now)
        seen["on", rule.may_be_on] += 1
        seen["sampled", sampled] += 1
        assert samples.value == sampled, where
        if not rule.may_be_on:
            assert applied.value == 0, where
            if has_off or not asked:  # otherwise it is given zeros, which must mean off
                assert not enabled.value and (was_on or not switched_on.value), where
        elif sampled:
            assert (enabled.value, applied.value) == (1, rule.command), where
        was_on = rule.may_be_on
        # Mostly it polls often. Sometimes the sketch is busy until about the limit, or far past it.
        gaps = [rng.randrange(period), period, rule.limit + rng.randrange(-1, 2), 3_000_000]
        now += rng.choices(gaps, [60, 34, 4, 2])[0]
