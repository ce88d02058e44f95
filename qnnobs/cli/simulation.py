"""Commands that stand in for a rig."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import qnnobs
from qnnobs.cli.options import Protocol, Seed
from qnnobs.cli.terminal import complain, progress_bar, say
from qnnobs.runtime.common.errors import InputError

Dt = Annotated[float, Option(metavar="SECONDS", help="The pendulum's sample time.")]
Angle = Annotated[float, Option(metavar="RAD", help="Where the pendulum is released.")]
Sensor = Annotated[str, Option(metavar="gyro|encoder", help="Measure its rate, or its angle.")]
Input = Annotated[str, Option(metavar="none|prbs|chirp|steps", help="What drives it.")]
Amplitude = Annotated[float, Option(metavar="SIZE", help="The largest input.")]
Noise = Annotated[float, Option(metavar="SIZE", help="The sensor noise's standard deviation.")]
Quantum = Annotated[float, Option(metavar="SIZE", help="The sensor's step; 0 for none.")]


def simulate(
    plant: Annotated[str, Argument(metavar="pendulum", help="What to simulate.")],
    out: Annotated[Path, Option(metavar="LOG", help="The CSV file to write.")],
    samples: Annotated[int, Option(min=1, max=10**7, metavar="N", help="Rows to write.")] = 1000,
    dt: Dt = 0.1,
    angle: Angle = 2.0,
    sensor: Sensor = "gyro",
    stiffness: Annotated[
        float, Option(metavar="K", help="Of angle'' + D angle' + K sin(angle) = torque.")
    ] = 10.0,
    damping: Annotated[float, Option(metavar="D", help="As above.")] = 0.1,
    input: Input = "prbs",
    amplitude: Amplitude = 0.5,
    noise: Noise = 0.005,
    quantum: Quantum = 0.0,
    seed: Seed = 0,
    friction: Annotated[float, Option(metavar="TORQUE", help="Dry friction.")] = 0.0,
) -> None:
    """Write a log of a nonlinear pendulum, with its true states."""
    from qnnobs.hil.simulation import plants
    from qnnobs.runtime.common.files import check_outputs

    if plant != "pendulum":
        raise InputError(f"there is no simulator {plant!r}. Use pendulum")
    check_outputs([out], [])
    scenario = plants.Scenario(
        dt, angle, sensor, stiffness, damping, input, amplitude, noise, quantum, seed, friction
    )
    with progress_bar() as show:
        plants.write_log(out, [scenario], samples, lambda done: show("Simulating", done))
    say(f"Wrote {samples:,} simulated rows to {out}.")


def device(
    model: Annotated[
        Path | None, Option(metavar="PLANT", help="Serve this model, not the pendulum.")
    ] = None,
    protocol: Protocol = "binary",
    dt: Dt = 0.1,
    angle: Annotated[
        float | None,
        Option(metavar="RAD", help="Where the pendulum (2), or the equations' `angle`, starts."),
    ] = None,
    sensor: Sensor = "gyro",
    input: Input = "prbs",
    amplitude: Amplitude = 0.5,
    noise: Noise = 0.005,
    quantum: Quantum = 0.0,
    delay: Annotated[
        float, Option(min=0, max=60, metavar="SECONDS", help="Hold back what it sends.")
    ] = 0.0,
    drop: Annotated[float, Option(metavar="CHANCE", help="That a sample is dropped.")] = 0.0,
    corrupt: Annotated[
        float, Option(metavar="CHANCE", help="That a sample has a byte changed.")
    ] = 0.0,
    drop_byte: Annotated[float, Option(metavar="CHANCE", help="That a sample loses a byte.")] = 0.0,
    reset: Annotated[
        float, Option(metavar="CHANCE", help="That the board resets after a sample.")
    ] = 0.0,
    seed: Seed = 0,
) -> None:
    """Serve a simulated rig on a pseudo-terminal, until Ctrl-C."""
    from qnnobs.hil.link.link import check_protocol
    from qnnobs.hil.loop.interrupts import stop_on_signals
    from qnnobs.hil.simulation.device import Device, Faults
    from qnnobs.hil.simulation.plants import Rig, Scenario
    from qnnobs.hil.simulation.simulator import serve

    check_protocol(protocol)
    scenario = Scenario(
        dt,
        Scenario.angle if angle is None else angle,
        sensor,
        input=input,
        amplitude=amplitude,
        noise=noise,
        quantum=quantum,
        seed=seed,
    )
    plant = qnnobs.Model.load(model) if model else None
    rig = Rig(scenario, plant)
    if plant and plant.equations and angle is not None:
        if "angle" not in plant.states:
            raise InputError(f"{model} has no state called angle. Leave --angle out")
        rig.plant.x = list(
            (dict(zip(plant.states, rig.plant.x, strict=True)) | {"angle": angle}).values()
        )
    board = Device(rig, protocol, Faults(drop, corrupt, drop_byte, reset), seed, plant)

    def announce(path: str) -> None:
        say(path)
        complain("serving", f"pass --port {path} from another terminal. Ctrl-C stops")

    with stop_on_signals() as stopped:
        serve(board, delay, announce, stopped)
    counted = ["samples", "dropped", "corrupt", *["resets"] * bool(reset)]
    say(", ".join(f"{board.counts[what]} {what}" for what in counted))


COMMANDS = [simulate, device]
