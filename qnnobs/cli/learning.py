"""Commands that train, judge and export a policy."""

import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

import qnnobs
from qnnobs.cli import options
from qnnobs.cli.options import (
    AsJson,
    LogFile,
    LogFiles,
    PlantFile,
    PolicyFile,
    Ranges,
    Resample,
    Seed,
    TimeUnit,
)
from qnnobs.cli.terminal import progress_bar, say, say_json, say_table, say_wrapped
from qnnobs.runtime.common.errors import InputError

if TYPE_CHECKING:
    from qnnobs.trainer.review.evaluation import Evaluation

Report = Annotated[Path | None, Option(metavar="FILE.html", help="Also write a report.")]
_LABELS = 10  # columns


def train(
    logs: LogFiles,
    model: PlantFile,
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

    check_outputs([out, report], [model, *logs])
    plant = qnnobs.Model.load(model)
    # SCS prints some remarks even when told to be quiet, and they must not get into the JSON.
    with progress_bar() as progress, redirect_stdout(sys.stderr):
        result = qnnobs.train(
            plant if gamma is None else plant.replace(gamma=gamma),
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
    _present(result.evaluation, out, report, as_json)
    if not as_json:
        detail = f", with window {result.policy.window}" * (result.policy.gain == "constant")
        say(f"Wrote {out}{detail}.")


def evaluate(
    policy: PolicyFile,
    logs: LogFiles,
    reference: Annotated[
        list[str] | None,
        Option(metavar="STATE=COLUMN", help="The column with a state's truth. It may be repeated."),
    ] = None,
    time_unit: TimeUnit = None,
    resample: Resample = False,
    report: Report = None,
    as_json: AsJson = False,
) -> None:
    """Compare a policy with a tuned Kalman filter on other logs."""
    from qnnobs.runtime.common.files import check_outputs

    check_outputs([report], [policy, *logs])
    loaded = qnnobs.Policy.load(policy)
    truth = dict(_state_and_column(text, loaded.model.states) for text in reference or [])
    evaluation = qnnobs.evaluate(
        loaded, logs, references=truth, time_unit=time_unit, resample=resample
    )
    _present(evaluation, policy, report, as_json)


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
    from qnnobs.trainer.export.header import exported

    check_outputs([out], [policy])
    loaded = qnnobs.Policy.load(policy)
    header, fixed = exported(loaded, real, prefix, options.ranges(ranges), gain, network)
    write_text(out, header)
    if fixed:
        say_table(fixed.table())
        say("", *fixed.remarks())
    calls = f"{prefix}_start once, then {prefix}_update and {prefix}_predict at each sample"
    say(f"Wrote {out}. Call {calls}.")


def _state_and_column(text: str, states: tuple[str, ...]) -> tuple[str, str | int]:
    """Either may hold an equals sign, so a known state is looked for first."""
    state = next((name for name in states if text.startswith(f"{name}=")), text.split("=")[0])
    if not (column := text[len(state) + 1 :].strip()):
        raise InputError(f"--reference takes STATE=COLUMN, such as {states[0]}=truth, not {text!r}")
    return state.strip(), int(column) if column.isdecimal() and len(column) < 9 else column


def _present(evaluation: "Evaluation", policy: Path, report: Path | None, as_json: bool) -> None:
    from qnnobs.trainer.review.summary import Summary

    if report:
        evaluation.write_report(report)
    if as_json:
        say_json(evaluation.as_dict())
        return
    summary = Summary(evaluation.as_dict(), evaluation._evidence)
    say_wrapped(summary.headline())
    say()
    for label, text in summary.findings().items():
        say_wrapped(text, label.ljust(_LABELS))
    for i, step in enumerate(summary.next_steps(str(policy))):
        say_wrapped(step.advice, ("" if i else "Next").ljust(_LABELS))
        if step.command:
            say(" " * (_LABELS + 2) + step.command)
    for table in summary.tables():
        say()
        say_table(table.rows)
        say_wrapped(table.note)
    say()
    say_wrapped(evaluation.recovery or "")
    if report:
        say(f"Wrote {report}.")


COMMANDS = [train, evaluate, replay, export]
