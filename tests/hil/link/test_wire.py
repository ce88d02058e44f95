import re
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qnnobs.hil.link import wire
from qnnobs.hil.link.binary import BinaryLink
from qnnobs.hil.link.text import TextLink
from qnnobs.hil.link.wire import Kind, Message
from tests.support import pendulum

MESSAGES = st.builds(
    Message, st.sampled_from(Kind), st.integers(0, 2**32 - 1), st.binary(max_size=257)
)


def messages(data, size=10**9):
    decoder = wire.Decoder()
    found = (item for i in range(0, len(data), size) for item in decoder.feed(data[i : i + size]))
    return [item for item in found if isinstance(item, Message)]


@given(st.lists(st.tuples(st.binary(max_size=400), MESSAGES), max_size=5), st.integers(1, 50))
def test_messages_survive_any_noise_between_and_any_chunking(items, size):
    data = b"".join(noise + wire.frame(*message) for noise, message in items)
    assert messages(data, size) == [message for _, message in items]


def test_no_change_of_one_byte_is_accepted_or_harms_a_neighbour():
    sent = [
        Message(Kind.SAMPLE, k, bytes([0, 7, 0, 0, k]) + wire.pack_floats([0.5, -2]))
        for k in range(3)
    ]
    before, middle, after = (wire.frame(*message) for message in sent)
    for at in range(len(middle)):
        for value in set(range(256)) - {middle[at]}:
            assert (
                messages(before + middle[:at] + bytes([value]) + middle[at + 1 :] + after)
                == sent[::2]
            )


def test_the_documented_frames():
    page = (Path(__file__).parents[3] / "docs" / "protocol.md").read_text("utf-8")
    hello, sample = (bytes.fromhex(text) for text in re.findall(r"`(00(?: \w\w)+ 00)`", page))
    assert messages(hello) == [(Kind.HELLO, 0, b"\1\1")]
    assert messages(sample) == [
        (
            Kind.SAMPLE,
            7,
            (700_000).to_bytes(4, "little") + b"\1" + np.array([0.5, -2], "<f4").tobytes(),
        )
    ]


def test_the_sequence_and_the_clock_may_wrap():
    link = BinaryLink(None, pendulum())
    link.samples(wire.frame(Kind.INFO, 0, wire.INFO.pack(1, 1, 1, 0, 100_000, b"")))
    frames = [
        wire.frame(Kind.SAMPLE, k, wire.SAMPLE.pack(k * 100_000 % 2**32, 1) + bytes(8))
        for k in (-2, -1, -1, 1)
    ]
    found = link.samples(b"".join(frames))
    assert [(s.time, s.lost, s.restarted) for s in found] == [
        (0, 0, False),
        (0.1, 0, False),
        (0.3, 1, False),
    ]


@pytest.mark.parametrize("link", [BinaryLink(None, pendulum()), TextLink(pendulum())])
def test_bytes_that_never_end_take_bounded_memory(link):
    tracemalloc.start()
    for _ in range(300):
        assert link.samples(b"1" * 10_000) == []
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 500_000
