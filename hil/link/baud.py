"""Whether a serial line is fast enough for a rig's samples."""

from typing import NamedTuple

from qnnobs.hil.link import wire
from qnnobs.runtime.common.errors import InputError
from qnnobs.runtime.model.model import Model

DEFAULT = 115200
_FASTER = (250_000, 500_000, 1_000_000)  # which a 16 MHz AVR makes exactly
_BITS = 10  # to a byte, at 8N1
_USABLE = 0.95  # of a line: two clocks never quite agree
_ROOM = 1.5  # for the board and the host to think in, between a sample and its reply


class Traffic(NamedTuple):
    """The bytes that one sample puts on the line, each way."""

    sample: int
    reply: int
    dt: float

    @property
    def lossless(self) -> float:
        """The baud rate below which samples or replies are lost."""
        return max(self.sample, self.reply) * _BITS / self.dt / _USABLE

    @property
    def punctual(self) -> float:
        """The baud rate below which a reply cannot be back before the next sample."""
        return (self.sample + self.reply) * _BITS / self.dt / _USABLE


def binary_traffic(model: Model, with_estimates: bool = True) -> Traffic:
    sample = wire.SAMPLE.size + 4 * (model.m + model.p)
    reply = wire.REPLY.size + 4 * (model.m + model.n * with_estimates)
    return Traffic(wire.frame_size(sample), wire.frame_size(reply), model.dt)


def fitting(traffic: Traffic) -> int | None:
    """The default if it loses nothing; else the slowest that is punctual, or the fastest."""
    if traffic.lossless <= DEFAULT:
        return DEFAULT
    rate = next((rate for rate in _FASTER if rate >= _ROOM * traffic.punctual), _FASTER[-1])
    return rate if rate >= traffic.lossless else None


def for_firmware(traffic: Traffic, asked: int | None) -> int:
    """The rate asked for, or one that fits. Raises InputError if it would lose samples."""
    rate = asked or fitting(traffic) or _FASTER[-1]
    if rate < traffic.lossless:
        raise InputError(
            f"a sample every {traffic.dt:g} s needs {traffic.lossless:.0f} baud, and {rate} would "
            "lose samples. Pass a higher --baud that the board can make, or lengthen dt"
        )
    return rate


def shortfall(traffic: Traffic, baud: int, lost: float, late: float) -> str | None:
    """Why the line explains these shares of samples lost and late, if it does.

    A native USB port ignores its baud rate, so the sums alone prove nothing.
    """
    excess = 1 - baud / traffic.lossless  # the share that the line has no room for
    if not (0 < excess < 2 * lost or (baud < traffic.punctual and late > 0.5)):
        return None
    return (
        f"{baud} baud is too slow: a sample every {traffic.dt:g} s needs over "
        f"{traffic.punctual:.0f} to keep time. Raise the rate on the board and with --baud, "
        "or lengthen dt"
    )
