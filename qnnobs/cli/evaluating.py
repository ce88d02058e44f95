"""The command that judges a policy, and how an evaluation is printed."""

import math
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

import qnnobs
from qnnobs.cli.options import (
    AsJson,
    LogFiles,
    PolicyFile,
    Report,
    Resample,
    TimeUnit,
)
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
    truth = dict(_state_and_column("--reference", text, states) for text in reference or [])
    logged = dict(
        _state_and_column("--against", t, states) for t in against or [] if t not in files
    )
    limits = dict(_limit(text, states) for text in fail_above or [])
    evaluation = qnnobs.evaluate(
        loaded,
        logs,
        references=truth,
        time_unit=time_unit,
        resample=resample,
        against=[*files, *[logged] * bool(logged)],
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
    found = ours.state_error | (
        {"surprise": evaluation.surprise} if evaluation.surprise is not None else {}
    )
    if unknown := [name for name in limits if name not in found]:
        remedy = "Train again" if unknown[0] == "surprise" else "Give it a --reference"
        raise InputError(f"--fail-above: there is no figure for {unknown[0]!r}. {remedy}")
    sizes = {name: math.inf if size is None else size for name, size in found.items()}
    if over := [
        f"{k} is {sizes[k]:.3g}, above {limits[k]:g}" for k in limits if sizes[k] > limits[k]
    ]:
        raise RunError("; ".join(over))


def _state_and_column(option: str, text: str, states: tuple[str, ...]) -> tuple[str, str | int]:
    """Either may hold an equals sign, so a known state is looked for first."""
    state = next((name for name in states if text.startswith(f"{name}=")), text.split("=")[0])
    if not (column := text[len(state) + 1 :].strip()):
        raise InputError(f"{option} takes STATE=COLUMN, such as {states[0]}=truth, not {text!r}")
    return state.strip(), int(column) if column.isdecimal() and len(column) < 9 else column


def present(evaluation: "Evaluation", policy: Path, report: Path | None, as_json: bool) -> None:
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
