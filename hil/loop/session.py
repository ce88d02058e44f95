"""Setting up a loop from the options of a command, or of `connect`."""

import math
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from qnnobs.hil.link.binary import BinaryLink
from qnnobs.hil.link.link import check_protocol
from qnnobs.hil.link.ports import Port, SerialPort
from qnnobs.hil.link.text import TextLink
from qnnobs.hil.loop.command import Command
from qnnobs.hil.loop.estimator import Estimator
from qnnobs.hil.loop.loop import Loop
from qnnobs.hil.loop.recorder import Recorder
from qnnobs.hil.loop.statistics import Statistics
from qnnobs.hil.simulation.simulator import SCHEME, SimulatedPort
from qnnobs.runtime.common.errors import InputError
from qnnobs.runtime.model.model import Model
from qnnobs.runtime.policy.policy import Policy

FAST_SIMULATION_SAMPLES = 1000  # by default, since nobody could stop it in time
_BUSY_DT = 0.002  # seconds; a loop this fast keeps a core busy rather than sleep between samples


def open_port(name: str, baud: int, model: Model, protocol: str) -> Port:
    if name.startswith(SCHEME):
        return SimulatedPort(name, model, protocol)
    port = SerialPort(name, baud, spin=1.5 * model.dt if model.dt <= _BUSY_DT else 0.0)
    if protocol == "binary":  # a board that prints is sent nothing
        port.wait_for_boot()
    return port


@contextmanager
def open_loop(
    source: Policy | Model,
    port: str,
    command: Command,
    *,
    protocol: str,
    baud: int,
    samples: int | None,
    record: Path | None,
    wait: float,
    current: bool = False,
) -> Iterator[Loop]:
    """A loop that runs a policy's observer, or with only a model just records.

    With `current`, the estimator also gives x[k|k].
    """
    check_protocol(protocol)
    if command.limit and protocol != "binary":
        raise InputError("a board that prints text takes no input. Use the binary protocol")
    model = source.model if isinstance(source, Policy) else source
    # Compiled before any sample.
    estimator = Estimator(source, current) if isinstance(source, Policy) else None
    recorder = Recorder(record, model, estimator is not None) if record else None
    with closing(open_port(port, baud, model, protocol)) as opened:
        link = BinaryLink(opened, model) if protocol == "binary" else TextLink(model)
        fast = isinstance(opened, SimulatedPort) and not opened.realtime
        wanted = samples or (FAST_SIMULATION_SAMPLES if fast else math.inf)
        statistics = Statistics(model)
        yield Loop(opened, link, statistics, command, estimator, recorder, wanted, wait, not fast)
