"""A policy beside its baselines, on the same rows, and the verdict."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from qnnobs.runtime.common.arrays import Mask
from qnnobs.runtime.common.columns import Column
from qnnobs.runtime.common.errors import InputError, warn
from qnnobs.runtime.common.files import FilePath, write_text
from qnnobs.runtime.observer.observer import rejections
from qnnobs.runtime.policy.policy import Policy
from qnnobs.trainer.kalman.initial_state import started
from qnnobs.trainer.kalman.parameter_estimate import Parameter
from qnnobs.trainer.logs.loading import Logs, load_all
from qnnobs.trainer.replay import dataset
from qnnobs.trainer.replay.dataset import Dataset
from qnnobs.trainer.replay.dynamics import Dynamics
from qnnobs.trainer.replay.gains import Candidate
from qnnobs.trainer.review import advice, provenance, summary
from qnnobs.trainer.review.evidence import Evidence
from qnnobs.trainer.review.metrics import Metrics, error_ratio, metrics_of


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The outcome of `evaluate`, or of training.

    Each ratio is of the policy's RMS error to the tuned Kalman filter's, as a geometric mean over
    the signals. With equations that filter is an EKF.

    Attributes:
        verdict: how the two compare, in a sentence or three.
        basis: which rows the figures come from, and whether they were held out.
        held_out: True if the gains were fitted to none of those rows.
        rows: how many there are.
        state_ratio: for x[k|k] against the references; None without any. The verdict is on this.
        forecast_ratio: for forecasts of the outputs. Without references, the verdict is on this.
        ratio: for the outputs one sample ahead, which training does not aim at.
        stages: Metrics for "start", "closed_form", "kalman", "qnn" and "refined", as far as they
            exist. The last one is the policy.
        parameters: the guess, value and uncertainty of each. One that was held has no uncertainty.
        recovery: with equations, the range over which wrong starts were tried, in a sentence.
        warnings: what was also issued as QnnobsWarning.
    """

    verdict: str
    basis: str
    held_out: bool
    rows: int
    state_ratio: float | None
    forecast_ratio: float | None
    ratio: float | None
    stages: dict[str, Metrics]
    parameters: dict[str, Parameter]
    recovery: str | None
    warnings: list[str]
    _evidence: Evidence = field(repr=False)

    def as_dict(self) -> dict[str, Any]:
        """The attributes as plain JSON values."""
        plain = {key: value for key, value in vars(self).items() if not key.startswith("_")}
        return plain | {
            "stages": {name: asdict(stage) for name, stage in self.stages.items()},
            "parameters": {name: found._asdict() for name, found in self.parameters.items()},
        }

    def write_report(self, path: FilePath) -> None:
        """Write one self-contained HTML page. Raises RunError if the disk refuses."""
        from qnnobs.trainer.review.report import page  # matplotlib is slow to import

        write_text(path, page(self._evidence, tables(self), self.as_dict()))


def tables(evaluation: Evaluation) -> list[summary.Table]:
    """The stages' errors, and the parameters if there are any."""
    policy = evaluation._evidence.policy
    own_cost = bool(policy.training.get("settings", {}).get("papers_cost", True))
    stages = summary.stage_table(
        policy.model, evaluation.stages, own_cost and len(evaluation.stages) > 1
    )
    return [stages] + [summary.parameter_table(evaluation.parameters)] * bool(evaluation.parameters)


def evaluate(
    policy: Policy,
    logs: Logs,
    *,
    references: Mapping[str, Column] | None = None,
    time_unit: str | None = None,
    resample: bool = False,
) -> Evaluation:
    """Replay a policy and its baselines over logs, and compare their errors.

    Each run begins as `Observer.start` would. Its first 100 rows, or the first tenth of a short
    run, are left out. `references` names the column with the truth of a state, in place of those
    that the policy was trained with. `logs`, `time_unit` and `resample` are as for `train`.
    Raises InputError if a log cannot be used, or none has a column that `references` names.
    """
    model, trained = policy.model, provenance.read(policy)
    samples = load_all(
        logs,
        model.replace(references=references) if references else model,
        time_unit=time_unit,
        resample=resample,
        references="required" if references else "optional",
    )
    data = started(model, dataset.build(model, samples), policy.prior)
    if not (rows := data.scored).any():
        raise InputError("too few rows: none is past the start of a run. Give a longer log")

    warnings = list(advice.about_unchecked_states(model, data))
    if policy.gate:  # the baselines are spared the same readings
        runs = ((log.u[run], log.y[run]) for log, run in data.pieces)
        rejected = np.vstack([rejections(policy, *run) for run in runs])
        warnings += advice.about_readings(
            "the gate rejected", model, data, rejected & rows[:, None]
        )
        data = dataset.without(data, rejected)
    reused = [log.name for log in samples if trained and provenance.digest(log) in trained.logs]
    if trained:
        warnings += (text for log in samples for text in trained.about_range(model, log))
    if reused:
        basis = f"Not held out: the policy was trained on {', '.join(reused)}."
    else:
        basis = "Held out: none of these logs is one that the policy was trained on."
    return compare(policy, data, rows, basis, not reused, warnings)


def compare(
    policy: Policy, data: Dataset, rows: Mask, basis: str, held_out: bool, warnings: list[str]
) -> Evaluation:
    """Metrics for every stage on `rows`. Issues the warnings."""
    model, trained = policy.model, provenance.read(policy)
    stages = dict(trained.baselines) if trained else {}
    delivered = trained.delivered if trained else "policy"
    stages[delivered] = Candidate(
        Dynamics.of(model), policy.K, None if model.equations else policy.M
    )
    metrics = metrics_of(model, stages, data, rows, trained)

    states = forecasts = outputs = recovery = None
    verdict = "This policy has no training record, so there is nothing to compare with."
    if trained:
        ours, theirs = metrics[delivered], metrics["kalman"]
        floor = 1e-12 * float(np.nanmax(np.abs(data.signals.y), initial=0)) + 1e-100
        states, forecasts, outputs = (
            error_ratio(getattr(ours, kind), getattr(theirs, kind), floor)
            for kind in ("state_error", "forecast_error", "output_error")
        )
        checked = [
            name
            for name in ours.state_error
            if np.isfinite(data.references[rows, model.states.index(name)]).any()
        ]
        verdict = summary.verdict_on(model, checked, states, forecasts)
        if not (trained.learned or trained.parameters):
            verdict = f"Learning did not help, so the policy is the starting gain. {verdict}"
        if model.equations and trained.state_range is not None:
            recovery = summary.about_recovery(model, trained.state_range)
    for message in warnings:
        warn(message)
    evidence = Evidence(policy, data, rows, stages, trained.history if trained else {})
    parameters = trained.parameters if trained else {}
    return Evaluation(
        verdict,
        basis,
        held_out,
        int(rows.sum()),
        states,
        forecasts,
        outputs,
        metrics,
        parameters,
        recovery,
        warnings,
        evidence,
    )
