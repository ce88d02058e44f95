"""A policy beside its baselines, on the same rows, and the verdict."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import Any

import numpy as np

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.runtime.common.columns import Column
from qnnobs.runtime.common.errors import InputError, warn
from qnnobs.runtime.common.files import FilePath, write_text
from qnnobs.runtime.formulas.routines import operations
from qnnobs.runtime.model.wrapping import shortest
from qnnobs.runtime.policy.policy import Policy, network_parts
from qnnobs.trainer.kalman.initial_state import started
from qnnobs.trainer.logs.loading import Logs, load_all
from qnnobs.trainer.loss.scales import roughness, white_noise
from qnnobs.trainer.replay import dataset
from qnnobs.trainer.replay.dataset import Dataset
from qnnobs.trainer.replay.filters import Estimator, estimator_of
from qnnobs.trainer.replay.forecast import HORIZON
from qnnobs.trainer.review import advice, provenance, rivals, smoothing
from qnnobs.trainer.review.diagnosis.staleness import likeness
from qnnobs.trainer.review.evidence import Evidence
from qnnobs.trainer.review.metrics import Metrics, metrics_of
from qnnobs.trainer.review.scoring import Score, Scoring, ratio
from qnnobs.trainer.review.verdict import about_recovery, verdict_on
from qnnobs.trainer.uncertainty import deviations
from qnnobs.trainer.uncertainty.parameter_estimate import Parameter

_PARTS = 5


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
        stages: Metrics for "start", "closed_form", "kalman", "qnn", "refined", "varying" and
            "network", as far as they exist. The last one is the policy.
        parameters: the guess, value and uncertainty of each. One that was held has no uncertainty.
        recovery: with equations, the range over which wrong starts were tried, in a sentence.
        warnings: what was also issued as QnnobsWarning.
        gain: the "kind" that training chose, "why" in words, and the "ratio" of the constant
            gain's state error to the varying one's. None for an older policy.
        ratio_range: the least and greatest of the verdict's ratio, over fifths of the rows.
        sensors: for each output, its "white_noise", the RMS "residual" that x[k|k] leaves, and its
            RMS innovation "over_training".
        coverage: for each state with a reference, the share of errors within two deviations.
        network: None, or its "neurons", the "operations" that it adds to a sample, and the
            "ratios" of each state's error to that without it, on rows left out of its fit.
        surprise: its mean over the readings, which was near one in training; or None.
        stale: some output's is plainly above that, so the logs are unlike those of training.
        against: by each rival's name, its "state_error" and "our_error" on the same rows, their
            "ratio", and how far "apart" the two are.
        against_ratio: the greatest of those ratios; None without a rival or a reference.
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
    gain: dict[str, Any] | None
    ratio_range: tuple[float, float] | None
    sensors: dict[str, dict[str, float | None]]
    coverage: dict[str, float]
    network: dict[str, Any] | None
    _evidence: Evidence = field(repr=False)
    surprise: float | None = None
    stale: bool = False
    against: dict[str, dict[str, Any]] = field(default_factory=dict)
    against_ratio: float | None = None

    def as_dict(self) -> dict[str, Any]:
        """The attributes as plain JSON values."""
        plain = {key: value for key, value in vars(self).items() if not key.startswith("_")}
        return plain | {
            "stages": {name: asdict(stage) for name, stage in self.stages.items()},
            "parameters": {name: found._asdict() for name, found in self.parameters.items()},
        }

    def write_report(self, path: FilePath) -> None:
        """Write one self-contained HTML page. Raises RunError if the disk refuses."""
        from qnnobs.trainer.review.pages.report import page  # matplotlib is slow to import

        write_text(path, page(self.as_dict(), self._evidence))


def evaluate(
    policy: Policy,
    logs: Logs,
    *,
    references: Mapping[str, Column] | None = None,
    time_unit: str | None = None,
    resample: bool = False,
    against: rivals.Against = None,
) -> Evaluation:
    """Replay a policy and its baselines over logs, and compare their errors.

    Each run begins as `Observer.start` would. Its first 100 rows, or the first tenth of a short
    run, are left out. `references` names the column with the truth of a state, in place of those
    that the policy was trained with. `logs`, `time_unit` and `resample` are as for `train`.
    `against` is what runs today: a policy or its file, a mapping from states to the columns where
    a filter logged its estimates, or a list of those.
    Raises InputError if a log cannot be used, or none has a column that `references` names.
    """
    model, trained = policy.model, provenance.read(policy)
    logs = [*logs] if isinstance(logs, Iterator) else logs  # a rival reads them again
    read = partial(load_all, logs, time_unit=time_unit, resample=resample, references="optional")
    samples = (
        read(model.replace(references=references), references="required")
        if references
        else read(model)
    )
    data = started(model, dataset.build(model, samples), policy.prior)
    if not (rows := data.scored).any():
        raise InputError("too few rows: none is past the start of a run. Give a longer log")

    warnings = list(advice.about_unchecked_states(model, data))
    rejected = smoothing.rejected(policy, data)
    if policy.gate:  # the baselines are spared the same readings
        warnings += advice.about_readings(
            "the gate rejected", model, data, rejected & rows[:, None]
        )
        data = data.without(rejected)
    reused = [log.name for log in samples if trained and provenance.digest(log) in trained.logs]
    if trained:
        warnings += (text for log in samples for text in trained.about_range(model, log))
    if reused:
        basis = f"Not held out: the policy was trained on {', '.join(reused)}."
    else:
        basis = "Held out: none of these logs is one that the policy was trained on."
    with np.errstate(all="ignore"):
        others = rivals.estimates_of(against, model, read, len(rows))
    return compare(policy, data, rows, basis, not reused, warnings, rejected, others)


def compare(
    policy: Policy,
    data: Dataset,
    rows: Mask,
    basis: str,
    held_out: bool,
    warnings: list[str],
    rejected: Mask,
    others: Mapping[str, Array] | None = None,
) -> Evaluation:
    """Metrics for every stage on `rows`, with the `rejected` readings gone. Issues the warnings.

    `others` has any rivals' estimates. In training it is None, and the verdict is on the figure
    that chose the gain.
    """
    training = others is None
    model, trained = policy.model, provenance.read(policy)
    stages: dict[str, Estimator] = dict(trained.baselines) if trained else {}
    delivered = trained.delivered if trained else "policy"
    stages[delivered] = estimator_of(policy)
    horizon = int(trained.settings.get("horizon", HORIZON)) if trained else HORIZON
    with np.errstate(all="ignore"):
        scoring = Scoring(data, rows, horizon)
        scores = {name: Score(stage, scoring) for name, stage in stages.items()}
        if policy.network:
            stages["network"] = stages[delivered]
            scores["network"] = scores[delivered].corrected_by(policy)
            delivered = "network"
        metrics = {
            k: metrics_of(model, v, scores[k], data, rows, trained) for k, v in stages.items()
        }
        ours, theirs = scores[delivered], scores.get("kalman")
        ratios, spread = _ratios(ours, theirs, data, rows)
        like = likeness(policy, trained, data, rows)
        sensors = _sensors(policy, ours, data, rows, like.ratios)
        coverage, stale = _coverage(policy, ours, data, rows), like.stale and not training
        against = {
            name: rivals.compared(ours.trace.current, x, model, data, rows)
            for name, x in (others or {}).items()
        }

    checked = [
        model.states[i] for i in np.flatnonzero(np.isfinite(data.references[rows]).any(axis=0))
    ]
    verdict = "This policy has no training record, so there is nothing to compare with."
    if trained:
        figure = (
            trained.decision.ratio
            if training and trained.decision and not (policy.variances or policy.network)
            else None
        )
        if figure:
            checked = [model.states[i] for i in np.flatnonzero(data.well_referenced)]
            ratios[0], spread = (figure, spread) if checked else (ratios[0], None)
        verdict = verdict_on(
            policy,
            trained,
            metrics[delivered],
            checked,
            figure or ratios[0 if checked else 1],
            spread,
            bool(figure),
            stale,
        )
        counts = zip(model.states, np.isfinite(data.references[rows]).sum(axis=0), strict=True)
        if few := [f"{count} of {name}" for name, count in counts if 0 < count < dataset.ENOUGH]:
            verdict += f" So few true values show little: only {' and '.join(few)}."
        warnings = [*warnings, *advice.about_lasting_errors(policy, {} if stale else sensors)]
    for message in warnings:
        warn(message)
    gain, history = None, trained.history if trained else {}
    if trained and (decision := trained.decision):
        gain = {
            "kind": decision.kind,
            "why": decision.told(trained.settings.get("made_by")),
            "ratio": decision.ratio,
        }
    return Evaluation(
        verdict,
        basis,
        held_out,
        int(rows.sum()),
        ratios[0],
        ratios[1],
        ratios[2],
        metrics,
        trained.parameters if trained else {},
        about_recovery(model, trained) if trained else None,
        warnings,
        gain,
        spread,
        sensors,
        coverage,
        _network(policy),
        Evidence(
            policy, data, rows, stages, history, rejected, held_out and not training, training
        ),
        like.surprise,
        stale,
        against,
        max((found["ratio"] for found in against.values() if found["ratio"]), default=None),
    )


def _ratios(
    ours: Score, theirs: Score | None, data: Dataset, rows: Mask
) -> tuple[list[float | None], tuple[float, float] | None]:
    """Of the states, forecasts and next readings; and the range of the verdict's."""
    if not theirs:
        return [None] * 3, None
    floor = 1e-12 * float(np.nanmax(np.abs(data.signals.y), initial=0)) + 1e-100

    def on(kind: str, part: Mask) -> float | None:
        found = ratio(getattr(ours, kind)(part), getattr(theirs, kind)(part), floor)
        return found if found and found < np.inf else None

    ratios = [on(kind, rows) for kind in ("states", "forecasts", "outputs")]
    fifths = (np.cumsum(rows) - 1) * _PARTS // rows.sum()
    kind = "states" if ratios[0] else "forecasts"
    parts = [found for i in range(_PARTS) if (found := on(kind, rows & (fifths == i)))]
    return ratios, (min(parts), max(parts)) if len(parts) > 1 else None


def _sensors(
    policy: Policy, ours: Score, data: Dataset, rows: Mask, over_training: Array
) -> dict[str, dict[str, float | None]]:
    # A reading may change abruptly with an input, as a range does with its landmark.
    errors = np.where(np.isfinite(data.signals.y), ours.trace.e, np.nan)
    left = (roughness(e[np.isfinite(e)], 8) for e in errors[data.scored].T)
    white = np.fmin(white_noise(policy.model, data, data.scored, 8), [*left])
    figures = np.column_stack([white, ours.residuals(rows), over_training])
    return {
        name: {
            key: float(value) if np.isfinite(value) else None
            for key, value in zip(("white_noise", "residual", "over_training"), row, strict=True)
        }
        for name, row in zip(policy.model.outputs, figures, strict=True)
    }


def _network(policy: Policy) -> dict[str, Any] | None:
    if not (network := policy.network):
        return None
    routines = network_parts(policy).routines(network)
    pairs = zip(policy.model.states, network.ratios.tolist(), network.V, strict=True)
    return {
        "neurons": network.neurons,
        "operations": sum(
            operations(routines[k]) for k in ("evaluate", "read", "advance", "correct_now")
        ),
        "ratios": {name: ratio for name, ratio, corrects in pairs if corrects.any()},
    }


def _coverage(policy: Policy, ours: Score, data: Dataset, rows: Mask) -> dict[str, float]:
    known = np.isfinite(data.references) & rows[:, None]
    if not (known.any() and deviations.has_any(policy)):
        return {}
    errors = shortest(ours.trace.current - data.references, data.state_periods)
    within = known & (np.abs(errors) <= 2 * deviations.along(policy, data.signals, True))
    counts = zip(policy.model.states, within.sum(axis=0), known.sum(axis=0), strict=True)
    return {name: float(inside / total) for name, inside, total in counts if total}
