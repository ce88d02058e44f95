"""One interface to serial devices, pyserial URLs and the simulator."""

import errno
import os
import re
import socket
import sys
import threading
import time
from contextlib import suppress
from typing import Protocol

import serial

from qnnobs.runtime.common.errors import InputError, RunError

POLL = 0.02  # seconds that a read waits for its first byte
_MAX_READ = 1 << 16
_BOOT = 1.5  # seconds; a Mega's bootloader leaves after 0.83 s, unless it hears a byte
_DRAIN = 0.5  # seconds that closing waits for the last bytes to leave
# pyserial gives Windows' error only as text, whose class and errno stand for many causes.
_WINDOWS_ERROR = re.compile(r"""Error\(\d+, ['"](.*)['"], None, (\d+)\)""")
_WINDOWS_CODES = {2: errno.ENOENT, 3: errno.ENOENT, 5: errno.EBUSY}  # a port in use is "denied"

if sys.platform == "win32":
    _PORT_ERRORS: tuple[type[Exception], ...] = (OSError,)
else:
    import termios

    _PORT_ERRORS = (OSError, termios.error)


class Port(Protocol):
    """`read` and `write` raise RunError once the device is gone."""

    baud: int | None  # None where the bytes cross no serial line that we set

    def read(self) -> bytes:
        """What has arrived; nothing, after a short wait, if nothing has."""

    def write(self, data: bytes) -> None: ...

    def discard(self) -> None:
        """Drop what was written and still waits to be sent, where the port can."""

    def close(self) -> None: ...


class SerialPort:
    """A device path or pyserial URL. Raises InputError or RunError if it cannot be opened.

    A read stays awake for `spin` seconds before it sleeps, since waking can take a millisecond.
    """

    def __init__(self, name: str, baud: int, spin: float = 0.0) -> None:
        self._name, self._spin = name, spin
        try:
            # The timeout is set once, since changing it over rfc2217 takes 50 ms.
            self._serial = serial.serial_for_url(name, baud, timeout=POLL, do_not_open=True)
            if not name.lower().startswith("rfc2217:"):  # which refuses write timeouts
                self._serial.write_timeout = 1.0
            self._serial.exclusive = True
            self._serial.open()
        except _PORT_ERRORS as error:
            raise _cannot_open(name, error) from None
        except (ValueError, KeyError, OverflowError, TypeError) as error:
            raise InputError(f"cannot use {name}: {error}. Check --port and --baud") from None
        with suppress(AttributeError, NotImplementedError, ValueError):  # only some Linux drivers
            self._serial.set_low_latency_mode(True)
        self.baud = None if name.lower().startswith("socket:") else baud
        if connection := getattr(self._serial, "_socket", None):
            # pyserial lets TCP hold a reply back until the one before it is acknowledged.
            with suppress(OSError):
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._descriptor: int | None = None if "://" in name else getattr(self._serial, "fd", None)

    def wait_for_boot(self) -> None:
        """Opening a port raises DTR, which resets an Arduino. Not so a URL or a pseudo-terminal."""
        with suppress(*_PORT_ERRORS):
            if "://" not in self._name and self._serial.dsr is not None:  # fails without such lines
                time.sleep(_BOOT)

    def read(self) -> bytes:
        try:
            awake_until = time.perf_counter() + self._spin
            while time.perf_counter() < awake_until and not self._serial.in_waiting:
                pass
            data = self._serial.read(1)
            # A loop, because a socket only ever admits to one waiting byte.
            while data and len(data) < _MAX_READ and (waiting := self._serial.in_waiting):
                try:
                    data += self._serial.read(waiting)
                except _PORT_ERRORS:
                    break  # hand over what came; the next read meets the error again
            return data
        except _PORT_ERRORS:
            raise self._lost() from None

    def write(self, data: bytes) -> None:
        try:
            if self._descriptor is not None:  # pyserial's own write waits again after it is done
                with suppress(BlockingIOError):
                    data = data[os.write(self._descriptor, data) :]
            if data:
                self._serial.write(data)
        except serial.SerialTimeoutException:
            raise RunError(f"{self._name} has stopped reading. Reset the board") from None
        except _PORT_ERRORS:
            raise self._lost() from None

    def discard(self) -> None:
        with suppress(*_PORT_ERRORS):
            if getattr(self._serial, "out_waiting", 0):  # a network's queue is out of reach
                self._serial.reset_output_buffer()

    def close(self) -> None:
        """Drains first, since macOS drops unsent bytes, and the last of them are STOP."""
        try:
            # In a thread, because the system's own wait has no time limit.
            draining = threading.Thread(target=self._drain, daemon=True)
            with suppress(RuntimeError):  # no thread can start while Python exits
                draining.start()
                draining.join(_DRAIN)
            if draining.is_alive():
                self.discard()  # or Linux would wait for them again, for 30 s
        finally:
            with suppress(*_PORT_ERRORS):
                self._serial.close()

    def _drain(self) -> None:
        with suppress(*_PORT_ERRORS):
            self._serial.flush()

    def _lost(self) -> RunError:
        return RunError(f"lost the device on {self._name}. Check the cable and the board's power")


def _cannot_open(name: str, error: Exception) -> InputError | RunError:
    code, text = getattr(error, "errno", None), str(error)
    if windows := _WINDOWS_ERROR.search(text):
        code = _WINDOWS_CODES.get(int(windows[2]))
        if code is None:
            return RunError(
                f"cannot open {name}: {windows[1].rstrip('.')} (Windows error {windows[2]}). "
                "Plug the board in again, and check its driver and --baud"
            )
    if code == errno.ENOENT:
        return InputError(f"there is no port {name}. Plug the board in; `qnnobs ports` lists them")
    if code in (errno.EBUSY, errno.EAGAIN):
        return RunError(f"{name} is busy. Close the serial monitor or other program that has it")
    if code in (errno.EACCES, errno.EPERM):
        return RunError(
            f"no permission to use {name}. Join the group that owns it, as with "
            "`sudo usermod -aG dialout $USER`, and log in again"
        )
    if "://" in name:
        return RunError(f"cannot open {name}: {text}. Check the address, and that it is served")
    cause = os.strerror(code) if code else "it is not a serial port"
    return InputError(f"cannot open {name}: {cause}. `qnnobs ports` lists the devices")


def list_ports() -> list[dict[str, str]]:
    from serial.tools.list_ports import comports

    return [
        {"port": found.device, "description": found.description} for found in sorted(comports())
    ]
