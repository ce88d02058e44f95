"""The host's side of the binary protocol."""

import re
from collections.abc import Sequence

from qnnobs.hil.link import baud, wire
from qnnobs.hil.link.link import Sample
from qnnobs.hil.link.ports import Port
from qnnobs.hil.link.wire import Info, Kind, Message
from qnnobs.runtime.common.errors import InputError
from qnnobs.runtime.common.limits import DT_TOLERANCE
from qnnobs.runtime.model.model import Model


def checked_info(body: bytes, model: Model) -> Info:
    """Read a device's INFO. Raises InputError if its version, signals or pace do not fit."""
    if body[:1] != bytes([wire.VERSION]) or len(body) < wire.INFO.size:
        raise InputError(
            f"the device speaks protocol version {int.from_bytes(body[:1])}, and this release "
            f"speaks {wire.VERSION}. Upgrade qnnobs, or rebuild with `qnnobs firmware`"
        )
    info = Info(*wire.INFO.unpack_from(body))
    remedy = "Use the plant file or policy for this rig, or rebuild with `qnnobs firmware`"
    if (info.inputs, info.outputs) != (model.m, model.p):
        raise InputError(
            f"the device has {info.inputs} input(s) and {info.outputs} output(s), but the model "
            f"has {model.m} and {model.p}. {remedy}"
        )
    if abs(info.period_us / 1e6 / model.dt - 1) > DT_TOLERANCE:
        raise InputError(
            f"the device's sample time is {info.period_us / 1e6:g} s, but the model's is "
            f"{model.dt:g} s. {remedy}"
        )
    return info


class BinaryLink:
    def __init__(self, port: Port, model: Model) -> None:
        self._port, self._model, self._decoder = port, model, wire.Decoder()
        self._body_size = wire.SAMPLE.size + 4 * (model.m + model.p)
        self._frame_size = wire.frame_size(self._body_size) - 2  # without its delimiters
        self._undriven = wire.REPLY.pack(0) + bytes(4 * model.m)
        self._greeted, self._heard, self._with_estimates = False, b"", False
        self._last: tuple[int, int] | None = None  # sequence number and device time
        self._elapsed_us = self._rejected = 0
        self.prompted = False

    def samples(self, data: bytes) -> list[Sample]:
        if not self._greeted:
            self._heard = (self._heard + data)[-300:]
        found = []
        for item in self._decoder.feed(data):
            if isinstance(item, int):
                self._rejected += item
            elif item.kind == Kind.INFO:
                checked_info(item.body, self._model)
                self._greeted, self.prompted = True, False
            elif item.kind == Kind.SAMPLE and self._greeted:
                if len(item.body) != self._body_size:
                    self._rejected += self._frame_size
                elif sample := self._sample(item):
                    found.append(sample)
        return found

    def prompt(self) -> None:
        self.prompted = True
        self._port.write(wire.frame(Kind.HELLO, 0, wire.HELLO.pack(wire.VERSION, 1)))

    def reply(
        self, sample: Sample, estimate: Sequence[float], drive: Sequence[float] | None
    ) -> None:
        self._with_estimates |= bool(estimate)
        inputs = self._undriven if drive is None else wire.REPLY.pack(1) + wire.pack_floats(drive)
        self._port.write(
            wire.frame(Kind.REPLY, sample.sequence, inputs + wire.pack_floats(estimate))
        )

    def stop(self) -> None:
        self._port.discard()
        self._port.write(wire.frame(Kind.STOP) * 3)  # in case the line damages one

    def traffic(self) -> baud.Traffic:
        return baud.binary_traffic(self._model, self._with_estimates)

    def hint(self) -> str:
        if self._greeted:
            return "Check the board's power and cable"
        if len(re.findall(rb"\d\s*\n", self._heard)) > 2:
            return "It is printing lines of text, so pass --protocol text"
        hint = "Check --baud, and that the board runs the code from `qnnobs firmware`"
        rate = baud.fitting(baud.binary_traffic(self._model))
        return hint if rate in (None, baud.DEFAULT) else f"{hint}, which picks {rate} for this dt"

    def _sample(self, message: Message) -> Sample | None:
        clock, answered = wire.SAMPLE.unpack_from(message.body)
        lost, restarted, late = 0, False, False
        if self._last:
            ahead = (message.sequence - self._last[0]) % wire.WRAP
            if not ahead and clock == self._last[1]:
                return None
            restarted = not 0 < ahead < wire.WRAP // 2
            if not restarted:
                lost = ahead - 1
            elif message.sequence <= self._last[0]:  # it has numbered them from 0 again
                lost = message.sequence
            late = not (answered or lost or restarted)
            self._elapsed_us = (
                0 if restarted else self._elapsed_us + (clock - self._last[1]) % wire.WRAP
            )
        # Counted by length, because a byte that turns into a delimiter splits one frame in two.
        corrupt = min(lost, max(bool(self._rejected), round(self._rejected / self._frame_size)))
        self._last, self._rejected = (message.sequence, clock), 0
        values, m = wire.unpack_floats(message.body[wire.SAMPLE.size :]), self._model.m
        return Sample(
            self._elapsed_us / 1e6,
            values[:m],
            values[m:],
            message.sequence,
            lost,
            corrupt,
            restarted,
            late,
        )
