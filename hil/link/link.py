"""What the loop needs from a protocol."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from qnnobs.hil.link.baud import Traffic
from qnnobs.runtime.common.errors import InputError

PROTOCOLS = ("binary", "text")
PROMPT_EVERY = 0.25  # seconds
_PROMPTING, _ROUND = 2.5, 8.0  # seconds: prompts fill only the start of each round


class Sample(NamedTuple):
    time: float  # by the device's clock, in seconds since its first sample or reset
    u: Sequence[float]
    y: Sequence[float]
    sequence: int = 0
    lost: int = 0  # samples missing just before this one
    corrupt: int = 0  # how many of those came, but damaged
    restarted: bool = False
    late: bool = False  # the sample before this one was not answered in time


class Link(Protocol):
    prompted: bool  # the device has yet to answer a prompt, so the samples that come are older

    def samples(self, data: bytes) -> list[Sample]:
        """The samples that these bytes complete. Raises InputError if the device does not fit."""

    def prompt(self) -> None:
        """Called now and then while no samples come."""

    def reply(
        self, sample: Sample, estimate: Sequence[float], drive: Sequence[float] | None
    ) -> None: ...

    def stop(self) -> None:
        """Tell the device to zero its output, ahead of anything that waits to be sent."""

    def traffic(self) -> Traffic:
        """What a sample has been putting on the line."""

    def hint(self) -> str:
        """What to try when no samples come."""


def prompt_gap(waited: float, patience: float) -> float:
    """Seconds until the next request to a device that has been silent for `waited` seconds.

    An Arduino Mega's bootloader that has heard a byte leaves only after 4.5 s of quiet, so the
    host leaves long gaps. They are cut short to ask again just before its `patience` ends.
    """
    into = waited % _ROUND
    quiet = min(_ROUND - into, patience - waited - 2 * PROMPT_EVERY)
    return PROMPT_EVERY if into < _PROMPTING else max(quiet, PROMPT_EVERY)


def check_protocol(protocol: str) -> None:
    if protocol not in PROTOCOLS:
        raise InputError(f"unknown protocol {protocol!r}. Use binary or text")
