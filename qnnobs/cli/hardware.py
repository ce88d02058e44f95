"""Commands that talk to a rig."""

from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import qnnobs
from qnnobs.cli import options
from qnnobs.cli.options import AsJson, PlantFile, PolicyFile, Protocol, Ranges, Resample, TimeUnit
from qnnobs.cli.terminal import progress_bar, say, say_json, say_table
from qnnobs.runtime.common.errors import InputError, RunError

if TYPE_CHECKING:
    from qnnobs.hil.boards.pil import Exchange
    from qnnobs.trainer.export.fixed.choice import Choice

Port = Annotated[str, Option(metavar="PORT", help="A device, a pyserial URL, or sim://pendulum.")]
Baud = Annotated[int, Option(min=1, metavar="N", help="The serial speed.")]
Samples = Annotated[
    int | None,
    Option(min=1, metavar="N", help="Stop after this many; else at Ctrl-C, or 1000 of sim://."),
]
Wait = Annotated[float, Option(min=0, metavar="SECONDS", help="How long a board may stay silent.")]
DriveKind = Annotated[
    str | None, Option(metavar="prbs|chirp|steps", help="Move the rig. Needs --limit.")
]
Limit = Annotated[float | None, Option(metavar="SIZE", help="The largest input that is ever sent.")]
Bandwidth = Annotated[float | None, Option(metavar="HZ", help="Of --drive; 0.1 / dt by default.")]


def hil(
    policy: PolicyFile,
    port: Port,
    protocol: Protocol = "binary",
    baud: Baud = 115200,
    samples: Samples = None,
    record: Annotated[Path | None, Option(metavar="CSV", help="Also record a log.")] = None,
    feedback: Annotated[
        str | None,
        Option(metavar='"[F]"', help="Close the loop: u = u0 - F (x[k+1] - x0). Needs --limit."),
    ] = None,
    drive: DriveKind = None,
    limit: Limit = None,
    bandwidth: Bandwidth = None,
    wait: Wait = 10.0,
    as_json: AsJson = False,
    report: Annotated[
        Path | None, Option(metavar="FILE.html", help="Also write the run as a page.")
    ] = None,
) -> None:
    """Run a policy against a device or the simulator."""
    from qnnobs.cli.live import run_and_report
    from qnnobs.hil.loop.command import Command
    from qnnobs.hil.loop.session import open_loop
    from qnnobs.runtime.common.files import check_outputs

    check_outputs([record, report], [policy])
    if limit is not None and drive is None and feedback is None:
        raise InputError("--limit must go with --drive or --feedback. Add one of them")
    loaded = qnnobs.Policy.load(policy)
    command = Command(loaded.model, limit, drive, bandwidth, feedback)
    with open_loop(
        loaded,
        port,
        command,
        protocol=protocol,
        baud=baud,
        samples=samples,
        record=record,
        wait=wait,
    ) as loop:
        run_and_report(loop, as_json, report)


def record(
    model: PlantFile,
    port: Port,
    out: Annotated[Path, Option(metavar="CSV", help="The log to write.")],
    protocol: Protocol = "binary",
    baud: Baud = 115200,
    samples: Samples = None,
    drive: DriveKind = None,
    limit: Limit = None,
    bandwidth: Bandwidth = None,
    wait: Wait = 10.0,
    as_json: AsJson = False,
) -> None:
    """Record a log for training from a device."""
    from qnnobs.cli.live import run_and_report
    from qnnobs.hil.loop.command import Command
    from qnnobs.hil.loop.session import open_loop
    from qnnobs.runtime.common.files import check_outputs

    check_outputs([out], [model])
    if limit is not None and drive is None:
        raise InputError("--limit must go with --drive. Add --drive prbs or chirp")
    plant = qnnobs.Model.load(model)
    command = Command(plant, limit, drive, bandwidth)
    with open_loop(
        plant, port, command, protocol=protocol, baud=baud, samples=samples, record=out, wait=wait
    ) as loop:
        run_and_report(loop, as_json)


def ports(as_json: AsJson = False) -> None:
    """List the serial devices."""
    from qnnobs.hil.link.ports import list_ports

    found = list_ports()
    if as_json:
        say_json(found)
    elif found:
        say_table([list(port.values()) for port in found], left=2)
    else:
        say("No serial devices. Plug a board in, or use --port sim://pendulum.")


def firmware(
    out: Annotated[Path, Option(metavar="DIR", help="The project's folder.")],
    policy: Annotated[
        Path | None, Argument(metavar="[POLICY]", help="The observer to put on the board.")
    ] = None,
    model: Annotated[
        Path | None, Option(metavar="PLANT", help="In place of POLICY, to record a first log.")
    ] = None,
    board: Annotated[
        str, Option(metavar="arduino|mega|cortex-m4f", help="arduino is an Uno.")
    ] = "arduino",
    baud: Annotated[
        int | None,
        Option(min=1, max=10**9 - 1, metavar="N", help="The serial speed; else one that fits dt."),
    ] = None,
    real: Annotated[
        str, Option("--type", metavar="float|fixed", help="The observer's arithmetic.")
    ] = "float",
    ranges: Ranges = None,
) -> None:
    """Write firmware that streams a rig and runs the observer."""
    from qnnobs.hil.boards.scaffold import check_fits, write_firmware
    from qnnobs.hil.link.baud import DEFAULT
    from qnnobs.trainer.export.cost import cost_of
    from qnnobs.trainer.export.header import exported

    _check_type(real, ranges)
    if policy and not model:
        loaded = qnnobs.Policy.load(policy)
        header, fixed = exported(loaded, real, "obs", options.ranges(ranges))
        cost = cost_of(header, "obs")
        check_fits(out, board, loaded, cost.flash, cost.state + max(cost.stack.values()))
        written, baud = write_firmware(out, board, loaded.model, header, baud)
        if fixed:
            say_table(fixed.table())
            say("", *fixed.remarks(), "")
    elif model and not policy:
        written, baud = write_firmware(out, board, qnnobs.Model.load(model), None, baud)
    else:
        raise InputError("give either a policy file or --model PLANT")
    say_table([["wrote" if new else "kept", str(out / name)] for name, new in written.items()], 2)
    say(f"Edit the two marked parts for your rig, then run `make -C {out}`.")
    if baud != DEFAULT:
        say(f"The line runs at {baud} baud, so pass --baud {baud} to record, hil and pil.")


def pil(
    policy: PolicyFile,
    port: Annotated[str, Option(metavar="PORT", help="A device or a pyserial URL.")],
    log: Annotated[
        Path | None, Argument(metavar="[LOG]", help="The samples to feed; simulated by default.")
    ] = None,
    samples: Annotated[
        int, Option(min=1, max=10**7, metavar="N", help="How many to simulate.")
    ] = 1000,
    tolerance: Annotated[
        float, Option(min=0, metavar="SHARE", help="Of each state's largest size.")
    ] = 1e-4,
    baud: Baud = 115200,
    wait: Wait = 10.0,
    time_unit: TimeUnit = None,
    resample: Resample = False,
    as_json: AsJson = False,
    real: Annotated[
        str | None,
        Option("--type", metavar="float|fixed", help="As given to firmware; else either will do."),
    ] = None,
    ranges: Ranges = None,
) -> None:
    """Check that a board computes the same estimates as the host."""
    from qnnobs.hil.boards.pil import exchange
    from qnnobs.hil.loop.session import open_port
    from qnnobs.hil.simulation.plants import Rig, Scenario, simulate
    from qnnobs.trainer.logs.loading import load_all

    real = real or ("fixed" if ranges else None)
    _check_type(real or "float", ranges)
    loaded = qnnobs.Policy.load(policy)
    fixed = _in_fixed_point(loaded, ranges) if real == "fixed" else None
    if log:
        (read,) = load_all(log, loaded.model, time_unit=time_unit, resample=resample)
        runs = [(read.u[run], read.y[run]) for run in read.runs()]
    else:
        runs = [simulate(Rig(Scenario(), loaded.model), samples)[:2]]
    total = sum(len(y) for _, y in runs)
    with closing(open_port(port, baud, loaded.model, "binary")) as board, progress_bar() as show:
        answers = exchange(loaded, board, runs, wait, lambda done: show("Comparing", done / total))

    result = _compared(answers, fixed)
    if real is None and result["relative_difference"] > tolerance:
        with suppress(InputError):  # then the board cannot be in fixed point
            other = _compared(answers, _in_fixed_point(loaded, None))
            result = other if other["relative_difference"] <= tolerance else result
    relative = result["relative_difference"]
    if as_json:
        say_json(result | {"matches": relative <= tolerance})
    else:
        keys = [key for key in ("largest_difference", "largest_rounding") if key in result]
        rows = [[x, *(f"{result[key][x]:.2g}" for key in keys)] for x in loaded.model.states]
        say_table([["state", *(key.replace("_", " ") for key in keys)], *rows])
    if not relative <= tolerance:
        raise RunError(
            f"the board differs from the host by {relative:.2g} of a state's size, over the "
            f"tolerance of {tolerance:g}. Check that it was not reset, "
            "that --type and --range are as given to firmware, and that float suits this policy"
        )
    if not as_json:
        say(
            f"The board matches the host on {total:,} samples, to {relative:.2g} of a state's size."
        )


def _check_type(real: str, ranges: list[str] | None) -> None:
    if real not in ("float", "fixed"):
        raise InputError(f"unknown type {real!r} for a board. Use float or fixed")
    if ranges and real != "fixed":
        raise InputError("only fixed point takes --range. Add --type fixed, or leave it out")


def _in_fixed_point(policy: "qnnobs.Policy", ranges: list[str] | None) -> "Choice":
    from qnnobs.runtime.policy.policy import with_constant_gain
    from qnnobs.trainer.export.fixed.choice import choose

    return choose(with_constant_gain(policy), options.ranges(ranges))


def _compared(answers: "Exchange", fixed: "Choice | None") -> dict[str, Any]:
    """A board in fixed point is held to the same integers, and its distance from exact is noted."""
    from qnnobs.trainer.export.fixed.conversion import as_on_a_board

    exact = answers.compared()
    if fixed is None:
        return exact | {"type": "float"}
    result = answers.compared(partial(as_on_a_board, fixed.design))
    return result | {"type": "fixed", "largest_rounding": exact["largest_difference"]}


COMMANDS = [hil, record, ports, firmware, pil]
