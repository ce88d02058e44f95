"""A policy beside its baselines, on the same rows, and the verdict."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from qnnobs.runtime.arrays import Mask
from qnnobs.runtime.errors import InputError, warn
from qnnobs.runtime.files import FilePath, write_text
from qnnobs.runtime.policy import Policy
from qnnobs.trainer.logs.loading import Logs, load_all
from qnnobs.trainer.replay import dataset
from qnnobs.trainer.replay.dataset import Dataset
from qnnobs.trainer.replay.gains import Candidate
from qnnobs.trainer.review import advice, provenance
from qnnobs.trainer.review.evidence import Evidence
from qnnobs.trainer.review.metrics import Metrics, error_ratio, metrics_of, verdict_on


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The outcome of `evaluate`, or of training.

    Attributes:
        verdict: how the policy compares with the tuned Kalman filter, in a sentence or three.
        basis: which rows the figures come from, and whether they were held out.
        held_out: True if the gains were fitted to none of those rows.
        rows: how many there are.
        ratio: the policy's RMS output error over the Kalman filter's (geometric mean of outputs).
        stages: Metrics for "start", "closed_form", "kalman", "qnn" and "refined", as far as they
            exist. The last one is the policy.
        warnings: what was also issued as QnnobsWarning.
    """

    verdict: str
    basis: str
    held_out: bool
    rows: int
    ratio: float | None
    stages: dict[str, Metrics]
    warnings: list[str]
    _evidence: Evidence = field(repr=False)

    def as_dict(self) -> dict[str, Any]:
        """The attributes as plain JSON values."""
        plain = {key: value for key, value in vars(self).items() if not key.startswith("_")}
        return plain | {"stages": {name: asdict(stage) for name, stage in self.stages.items()}}

    def write_report(self, path: FilePath) -> None:
        """Write one self-contained HTML page. Raises RunError if the disk refuses."""
        from qnnobs.trainer.review.report import page  # matplotlib is slow to import

        write_text(path, page(self._evidence, self.stages, self.as_dict()))


def evaluate(
    policy: Policy, logs: Logs, *, time_unit: str | None = None, resample: bool = False
) -> Evaluation:
    """Replay a policy and its baselines over logs, and compare their errors.

    Each run starts from the state nearest the operating point that explains its first sample. Its
    first 100 rows, or the first tenth of a short run, are left out. `logs`, `time_unit` and
    `resample` are as for `train`. Raises InputError if a log cannot be used.
    """
    model, trained = policy.model, provenance.read(policy)
    samples = load_all(logs, model, time_unit=time_unit, resample=resample, references="optional")
    data = dataset.build(model, samples)
    if not data.scored.any():
        raise InputError("too few rows: none is past the start of a run. Give a longer log")
    cold = dataset.cold_started(
        data.signals, data.signals.bounds, np.ones(model.n), np.ones(model.p)
    )
    data = replace(data, signals=cold)

    warnings = list(advice.about_hidden_states(model, data))
    reused = [log.name for log in samples if trained and provenance.digest(log) in trained.logs]
    if trained:
        warnings += (text for log in samples for text in trained.about_range(model, log))
    if reused:
        basis = f"Not held out: the policy was trained on {', '.join(reused)}."
    else:
        basis = "Held out: none of these logs is one that the policy was trained on."
    return compare(policy, data, data.scored, basis, not reused, warnings)


def compare(
    policy: Policy, data: Dataset, rows: Mask, basis: str, held_out: bool, warnings: list[str]
) -> Evaluation:
    """Figures for every stage on `rows`. Issues the warnings."""
    model, trained = policy.model, provenance.read(policy)
    stages = dict(trained.baselines) if trained else {}
    delivered = trained.delivered if trained else "policy"
    stages[delivered] = Candidate(model.A, model.B, policy.K)
    figures = {
        name: metrics_of(policy, stage, data, rows, trained) for name, stage in stages.items()
    }

    ratio, verdict = (
        None,
        "This policy has no training record, so there is nothing to compare with.",
    )
    if trained:
        ours, theirs = figures[delivered], figures["kalman"]
        floor = 1e-12 * float(np.nanmax(np.abs(data.signals.y))) + 1e-100
        ratio = error_ratio(ours.output_error, theirs.output_error, floor)
        verdict = verdict_on(ratio, error_ratio(ours.state_error, theirs.state_error, floor))
        if not trained.learned:
            verdict = f"Learning did not help, so the policy is the starting gain. {verdict}"
    for message in warnings:
        warn(message)
    evidence = Evidence(policy, data, rows, stages, trained.history if trained else {})
    return Evaluation(verdict, basis, held_out, int(rows.sum()), ratio, figures, warnings, evidence)
