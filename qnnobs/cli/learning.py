"""Commands that train, replay and export a policy."""

import re
from pathlib import Path
from typing import Annotated

from typer import Option

import qnnobs
from qnnobs.cli import options
from qnnobs.cli.evaluating import evaluate, present
from qnnobs.cli.options import (
    AsJson,
    LogFile,
    LogFiles,
    PolicyFile,
    Ranges,
    Report,
    Resample,
    Seed,
    TimeUnit,
)
from qnnobs.cli.terminal import progress_bar, say, say_table, say_wrapped
from qnnobs.runtime.common.errors import InputError, located

_NOT_C = r"\.(rs|py|m|jl|js|ts|go|java|kt|cs|swift|zig|lua|st|v|sv|vhd|json|toml)"


def train(
    logs: LogFiles,
    model: Annotated[
        Path, Option(metavar="PLANT", help="The plant file; or a policy, for its fitted model.")
    ],
    out: Annotated[Path, Option(metavar="POLICY", help="The policy file to write.")],
    method: Annotated[
        str, Option(metavar="plain|guarded|refined", help="plain is the paper's.")
    ] = "refined",
    window: Annotated[
        int | None,
        Option(metavar="L", help="Samples that a correction uses; from the data by default."),
    ] = None,
    gamma: Annotated[
        float | None, Option(metavar="G", help="The discount, in place of the plant file's.")
    ] = None,
    probing: Annotated[
        str | None, Option(metavar="SIZE,...", help="The probing noise, in the states' units.")
    ] = None,
    beta: Annotated[float, Option(metavar="B", help="The QNN's penalty on neurons.")] = 0.0,
    loss: Annotated[
        str, Option(metavar="squared|huber|absolute", help="The QNN's loss.")
    ] = "squared",
    solver: Annotated[
        str, Option(metavar="scs|osqp|clarabel|lstsq", help="The QNN's solver.")
    ] = "scs",
    seed: Seed = 0,
    max_rows: Annotated[
        int, Option(metavar="N", help="Past this many rows, train on excerpts.")
    ] = 100_000,
    horizon: Annotated[
        int | None,
        Option(metavar="N", help="The furthest forecast in the loss, in samples."),
    ] = None,
    gate: Annotated[
        bool | None,
        Option(
            "--gate/--no-gate",
            help="Reject implausible readings; by default if the logs have any.",
            show_default=False,
        ),
    ] = None,
    gain: Annotated[
        str,
        Option(
            metavar="auto|constant|varying", help="auto keeps a constant gain if it is as good."
        ),
    ] = "auto",
    network: Annotated[
        str, Option(metavar="auto|off", help="auto lets a QNN correct the referenced states.")
    ] = "auto",
    time_unit: TimeUnit = None,
    resample: Resample = False,
    report: Report = None,
    as_json: AsJson = False,
) -> None:
    """Learn an observer from logs."""
    from qnnobs.runtime.common.files import check_outputs
    from qnnobs.trainer.review.provenance import plant_of

    check_outputs([out, report], [model, *logs])
    plant = _model_or_policy(model)
    if gamma is not None:
        plant = (plant if isinstance(plant, qnnobs.Model) else plant_of(plant)).replace(gamma=gamma)
    with progress_bar() as progress:
        result = qnnobs.train(
            plant,
            logs,
            method=method,
            window=window,
            beta=beta,
            loss=loss,
            solver=solver,
            probing=options.numbers("--probing", probing),
            seed=seed,
            max_rows=max_rows,
            horizon=horizon,
            gate=gate,
            gain=gain,
            network=network,
            time_unit=time_unit,
            resample=resample,
            progress=progress,
        )
    result.policy.save(out)
    present(result.evaluation, out, report, as_json)
    if not as_json:
        detail = f", with window {result.policy.window}" * (result.policy.gain == "constant")
        say(f"Wrote {out}{detail}.")


def replay(
    policy: PolicyFile,
    log: LogFile,
    out: Annotated[Path, Option(metavar="CSV", help="The estimates to write.")],
    initial: Annotated[str | None, Option(metavar="X1,X2,...", help="The first estimate.")] = None,
    current: Annotated[
        bool, Option("--current", help="Give x[k|k], which has seen its own row, and not x[k].")
    ] = False,
    time_unit: TimeUnit = None,
    resample: Resample = False,
    smooth: Annotated[
        bool, Option("--smooth", help="Give x[k|N], which has seen the whole run.")
    ] = False,
    deviation: Annotated[
        bool, Option("--deviation", help="Add each state's standard deviation, as STATE_sd.")
    ] = False,
) -> None:
    """Write a policy's state estimates for each row of a log."""
    from qnnobs.runtime.common.arrays import finite, vector
    from qnnobs.runtime.common.files import check_outputs
    from qnnobs.trainer.logs.loading import load_all
    from qnnobs.trainer.review.estimates_csv import write_estimates

    if smooth and current:
        raise InputError("--smooth and --current are different estimates. Give one of them")
    check_outputs([out], [policy, log])
    loaded, given = qnnobs.Policy.load(policy), options.numbers("--initial", initial)
    start = (
        None if given is None else finite("--initial", vector("--initial", given, loaded.model.n))
    )
    (samples,) = load_all(log, loaded.model, time_unit=time_unit, resample=resample)
    kind = "smoothed" if smooth else "current" if current else "predicted"
    say_wrapped(samples.placing)
    say(f"Wrote {write_estimates(loaded, samples, out, start, kind, deviation):,} rows to {out}.")


def export(
    policy: PolicyFile,
    out: Annotated[Path, Option(metavar="FILE.h", help="The header to write.")],
    real: Annotated[
        str, Option("--type", metavar="float|double|fixed", help="The C type of numbers.")
    ] = "float",
    prefix: Annotated[str, Option(metavar="NAME", help="Begins every C name.")] = "obs",
    ranges: Ranges = None,
    gain: Annotated[
        str | None,
        Option(metavar="constant", help="Export the constant gain that a varying policy keeps."),
    ] = None,
    network: Annotated[
        str, Option(metavar="auto|off", help="off leaves out the policy's network.")
    ] = "auto",
) -> None:
    """Write a policy as a C header."""
    from qnnobs.runtime.common.files import check_outputs, write_text
    from qnnobs.trainer.export.cost import cost_of
    from qnnobs.trainer.export.header import exported

    check_outputs([out], [policy])
    if re.fullmatch(_NOT_C, out.suffix.lower()):
        raise InputError(
            f"export writes only C, which {out.name} is not named as. End it in .h, and call that"
        )
    loaded = qnnobs.Policy.load(policy)
    header, fixed = exported(loaded, real, prefix, options.ranges(ranges), gain, network)
    write_text(out, header)
    if fixed:
        say_table(fixed.table())
        say("", *fixed.remarks())
    say_wrapped(cost_of(header, prefix).told())
    calls = f"{prefix}_start once, then {prefix}_update and {prefix}_predict at each sample"
    say(f"Wrote {out}. Call {calls}.")


def _model_or_policy(path: Path) -> "qnnobs.Model | qnnobs.Policy":
    """No TOML begins with a brace."""
    from qnnobs.runtime.common.files import read_text
    from qnnobs.runtime.common.limits import MAX_POLICY_BYTES

    with located(path):
        is_policy = (
            path.is_file() and read_text(path, "plant file", MAX_POLICY_BYTES).lstrip()[:1] == "{"
        )
    return qnnobs.Policy.load(path) if is_policy else qnnobs.Model.load(path)


COMMANDS = [train, evaluate, replay, export]
