"""The command that judges a policy, and how an evaluation is printed."""

import math
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

import qnnobs
from qnnobs.cli import options
from qnnobs.cli.options import AsJson, LogFiles, PolicyFile, Report, Resample, TimeUnit
from qnnobs.cli.terminal import say, say_json, say_table, say_wrapped
from qnnobs.runtime.common.errors import InputError, RunError

if TYPE_CHECKING:
    from qnnobs.trainer.review.evaluation import Evaluation

_LABELS = 10  # columns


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
    against: Annotated[
        list[str] | None,
        Option(
            metavar="POLICY|STATE=COLUMN",
            help="What runs today: a policy, or the column where a filter logged its estimate. "
            "It may be repeated.",
        ),
    ] = None,
    fail_above: Annotated[
        list[str] | None,
        Option(
            metavar="surprise=N|STATE=RMS", help="Exit with 1 past this figure. It may be repeated."
        ),
    ] = None,
) -> None:
    """Check a policy on other logs, and compare it with other filters."""
    from qnnobs.runtime.common.files import check_outputs

    files = [text for text in against or [] if "=" not in text or Path(text).is_file()]
    check_outputs([report], [policy, *logs, *files])
    states = (loaded := qnnobs.Policy.load(policy)).model.states
    truth = options.columns("--reference", reference or [], states)
    logged = options.columns("--against", [t for t in against or [] if t not in files], states)
    limits = dict(_limit(text, states) for text in fail_above or [])
    evaluation = qnnobs.evaluate(
        loaded,
        logs,
        references=truth,
        time_unit=time_unit,
        resample=resample,
        against=[*files, logged] if logged else files,
    )
    present(evaluation, policy, report, as_json)
    _check_limits(evaluation, limits)


def _limit(text: str, states: tuple[str, ...]) -> tuple[str, float]:
    name, _, size = (part.strip() for part in text.rpartition("="))
    with suppress(ValueError):
        if name in ("surprise", *states) and float(size) >= 0:
            return name, float(size)
    raise InputError(
        f"--fail-above takes surprise=2 or an RMS error, as in {states[0]}=0.1, not {text!r}"
    )


def _check_limits(evaluation: "Evaluation", limits: dict[str, float]) -> None:
    *_, ours = evaluation.stages.values()
    found = dict(ours.state_error)
    if evaluation.surprise is not None:
        found["surprise"] = evaluation.surprise
    if unknown := [name for name in limits if name not in found]:
        remedy = "Train again" if unknown[0] == "surprise" else "Give it a --reference"
        raise InputError(f"--fail-above: there is no figure for {unknown[0]!r}. {remedy}")
    sizes = {name: math.inf if size is None else size for name, size in found.items()}
    if over := [name for name in limits if sizes[name] > limits[name]]:
        raise RunError("; ".join(f"{k} is {sizes[k]:.3g}, above {limits[k]:g}" for k in over))


def present(evaluation: "Evaluation", policy: Path, report: Path | None, as_json: bool) -> None:
    from qnnobs.trainer.review.summary import Summary

    if report:
        evaluation.write_report(report)
    if as_json:
        say_json(evaluation.as_dict())
        return
    summary = Summary(evaluation.as_dict(), evaluation._evidence)
    say_wrapped(summary.headline())
    for label, text in summary.findings().items():
        say_wrapped(text, label.ljust(_LABELS))
    for i, step in enumerate(summary.next_steps(str(policy))):
        say_wrapped(step.advice, ("" if i else "Next").ljust(_LABELS), step.command)
    brief = evaluation._evidence.training
    for table in summary.tables(brief):
        say()
        say_table(table.rows)
        say_wrapped(table.note)
    if evaluation.recovery and not brief:
        say()
        say_wrapped(evaluation.recovery)
    if report:
        say(f"Wrote {report}.")
