"""What the loop needs from a protocol."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from qnnobs.hil.baud import Traffic
from qnnobs.runtime.common.errors import InputError

PROTOCOLS = ("binary", "text")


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
    def samples(self, data: bytes) -> list[Sample]:
        """The samples that these bytes complete. Raises InputError if the device does not fit."""

    def prompt(self) -> None:
        """Called now and then while no samples come."""

    def reply(
        self, sample: Sample, estimate: Sequence[float], drive: Sequence[float] | None
    ) -> None: ...

    def stop(self) -> None:
        """Tell the device to zero its output."""

    def traffic(self) -> Traffic:
        """What a sample has been putting on the line."""

    def hint(self) -> str:
        """What to try when no samples come."""


def check_protocol(protocol: str) -> None:
    if protocol not in PROTOCOLS:
        raise InputError(f"unknown protocol {protocol!r}. Use binary or text")
