"""Setting up a loop from a command's options."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from qnnobs.hil.binary import BinaryLink
from qnnobs.hil.estimator import Estimator
from qnnobs.hil.excitation import excitation
from qnnobs.hil.link import check_protocol
from qnnobs.hil.loop import Loop
from qnnobs.hil.ports import Port, SerialPort
from qnnobs.hil.recorder import Recorder
from qnnobs.hil.simulator import SCHEME, SimulatedPort
from qnnobs.hil.stats import Statistics
from qnnobs.hil.text import TextLink
from qnnobs.runtime.errors import InputError
from qnnobs.runtime.model import Model
from qnnobs.runtime.policy import Policy

FAST_SIMULATION_SAMPLES = 1000  # by default, since nobody could stop it in time
_BUSY_DT = 0.002  # seconds; a loop this fast keeps a core busy rather than sleep between samples


@dataclass(frozen=True)
class Drive:
    """A request to move the rig. Nothing is driven without both a kind and a limit."""

    kind: str | None = None
    limit: float | None = None
    bandwidth: float | None = None

    def signal(self, model: Model, protocol: str) -> Iterator[tuple[float, ...]] | None:
        if self.kind is None:
            if self.limit is not None or self.bandwidth is not None:
                raise InputError(
                    "--limit and --bandwidth go with --drive. Add --drive prbs or chirp"
                )
            return None
        if self.limit is None:
            raise InputError("--drive needs --limit, the largest input that is safe for the rig")
        if protocol != "binary" or not model.m:
            raise InputError("--drive needs a model with inputs, and the binary protocol")
        return excitation(self.kind, self.limit, model.dt, model.m, self.bandwidth)


def open_port(name: str, baud: int, model: Model, protocol: str) -> Port:
    if name.startswith(SCHEME):
        return SimulatedPort(name, model, protocol)
    return SerialPort(name, baud, spin=1.5 * model.dt if model.dt <= _BUSY_DT else 0.0)


@contextmanager
def open_loop(
    source: Policy | Model,
    port: str,
    protocol: str,
    baud: int,
    wait: float,
    record: Path | None,
    drive: Drive,
) -> Iterator[Loop]:
    """A loop that runs a policy's observer, or with only a model just records."""
    check_protocol(protocol)
    model = source.model if isinstance(source, Policy) else source
    inputs = drive.signal(model, protocol)
    estimator = (
        Estimator(source) if isinstance(source, Policy) else None
    )  # compiled before any sample
    recorder = Recorder(record, model, estimator is not None) if record else None
    with closing(open_port(port, baud, model, protocol)) as opened:
        link = BinaryLink(opened, model) if protocol == "binary" else TextLink(model)
        yield Loop(opened, link, Statistics(model), estimator, recorder, inputs, wait)


def default_samples(loop: Loop) -> int | None:
    fast = isinstance(loop.port, SimulatedPort) and not loop.port.realtime
    return FAST_SIMULATION_SAMPLES if fast else None
