"""A policy beside its baselines, on the same rows, and the verdict."""

import math
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from qnnobs.runtime.arrays import Array, Mask
from qnnobs.runtime.errors import InputError, warn
from qnnobs.runtime.files import FilePath, write_text
from qnnobs.runtime.linear import observer_radius, settling_samples
from qnnobs.runtime.policy import Policy
from qnnobs.trainer import advice, dataset, record
from qnnobs.trainer.dataset import Dataset
from qnnobs.trainer.gains import Candidate
from qnnobs.trainer.logs.loading import Logs, load_all
from qnnobs.trainer.quadratic import quadratic_form
from qnnobs.trainer.replay import replay

_LEVEL = 0.02  # errors within this fraction of each other are called level


@dataclass(frozen=True)
class Figures:
    """How one observer did. A figure is None where the observer is unstable or diverged."""

    output_error: dict[str, float | None]  # RMS, by output
    state_error: dict[str, float | None]  # RMS, for each state with a reference
    cost: float | None  # the mean of e'Qe + w'Rw
    spectral_radius: float
    settling_time: float | None  # seconds until the slowest mode falls to 2 %


class Evidence(NamedTuple):
    """What the figures were computed from, for the report to draw."""

    policy: Policy
    data: Dataset
    rows: Mask
    stages: dict[str, Candidate]
    history: dict[str, list[float]]


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The outcome of `evaluate`, or of training.

    Attributes:
        verdict: how the policy compares with the tuned Kalman filter, in a sentence or three.
        basis: which rows the figures come from, and whether they were held out.
        held_out: True if the gains were fitted to none of those rows.
        rows: how many there are.
        ratio: the policy's RMS output error over the Kalman filter's (geometric mean of outputs).
        stages: Figures for "start", "closed_form", "kalman", "qnn" and "refined", as far as they
            exist. The last one is the policy.
        warnings: what was also issued as QnnobsWarning.
    """

    verdict: str
    basis: str
    held_out: bool
    rows: int
    ratio: float | None
    stages: dict[str, Figures]
    warnings: list[str]
    _evidence: Evidence = field(repr=False)

    def as_dict(self) -> dict[str, Any]:
        """The attributes as plain JSON values."""
        plain = {key: value for key, value in vars(self).items() if not key.startswith("_")}
        return plain | {"stages": {name: asdict(stage) for name, stage in self.stages.items()}}

    def write_report(self, path: FilePath) -> None:
        """Write one self-contained HTML page. Raises RunError if the disk refuses."""
        from qnnobs.trainer.report import page  # matplotlib is slow to import

        write_text(path, page(self, self._evidence))

    def _table(self) -> list[list[str]]:
        """The figures as text, under a row of headings."""
        first = next(iter(self.stages.values()))
        errors = [f"{name} error" for name in (*first.output_error, *first.state_error)]
        rows = [["", *errors, "cost", "spectral radius", "settles in"]]
        for name, stage in self.stages.items():
            values = (*stage.output_error.values(), *stage.state_error.values(), stage.cost)
            settling = "unstable" if stage.settling_time is None else f"{stage.settling_time:.3g} s"
            cells = ["-" if value is None else f"{value:#.3g}".rstrip(".") for value in values]
            rows.append([record.TITLES[name], *cells, f"{stage.spectral_radius:#.4g}", settling])
        return rows


def evaluate(
    policy: Policy, logs: Logs, *, time_unit: str | None = None, resample: bool = False
) -> Evaluation:
    """Replay a policy and its baselines over logs, and compare their errors.

    Each run starts from the state nearest the operating point that explains its first sample. Its
    first 100 rows, or the first tenth of a short run, are left out. `logs`, `time_unit` and
    `resample` are as for `train`. Raises InputError if a log cannot be used.
    """
    model, trained = policy.model, record.read(policy)
    samples = load_all(logs, model, time_unit=time_unit, resample=resample, references="optional")
    data = dataset.build(model, samples)
    if not data.scored.any():
        raise InputError("too few rows: none is past the start of a run. Give a longer log")
    cold = dataset.cold_started(
        data.signals, data.signals.bounds, np.ones(model.n), np.ones(model.p)
    )
    data = replace(data, signals=cold)

    warnings = list(advice.about_hidden_states(model, data))
    reused = [log.name for log in samples if trained and record.digest(log) in trained.logs]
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
    model, trained = policy.model, record.read(policy)
    stages = dict(trained.baselines) if trained else {}
    delivered = trained.delivered if trained else "policy"
    stages[delivered] = Candidate(model.A, model.B, policy.K)
    figures = {name: _figures(policy, stage, data, rows, trained) for name, stage in stages.items()}

    ratio, verdict = (
        None,
        "This policy has no training record, so there is nothing to compare with.",
    )
    if trained:
        ours, theirs = figures[delivered], figures["kalman"]
        ratio = _ratio(ours.output_error, theirs.output_error)
        verdict = _verdict(ratio, _ratio(ours.state_error, theirs.state_error))
        if not trained.learned:
            verdict = f"Learning did not help, so the policy is the starting gain. {verdict}"
    for message in warnings:
        warn(message)
    evidence = Evidence(policy, data, rows, stages, trained.history if trained else {})
    return Evaluation(verdict, basis, held_out, int(rows.sum()), ratio, figures, warnings, evidence)


def _figures(
    policy: Policy, stage: Candidate, data: Dataset, rows: Mask, trained: record.Record | None
) -> Figures:
    model = policy.model
    radius = observer_radius(stage.A, model.C, stage.K)
    trace = replay(stage, data.signals)
    x, w, e = trace.x[rows], trace.w[rows], trace.e[rows]

    def reported(value: float) -> float | None:
        return float(value) if radius < 1 and math.isfinite(value) else None

    def rms(errors: Array, measured: Array) -> float | None:
        known = np.isfinite(measured)
        return reported(np.sqrt(np.sum(errors[known] ** 2) / known.sum()))

    y, truth = data.signals.y[rows], data.references[rows]
    with np.errstate(all="ignore"):
        cost = (
            np.mean(quadratic_form(trained.Q, e) + quadratic_form(trained.R, w))
            if trained
            else np.nan
        )
        return Figures(
            {name: rms(e[:, i], y[:, i]) for i, name in enumerate(model.outputs)},
            {
                model.states[i]: rms(truth[:, i] - x[:, i], truth[:, i])
                for i in np.flatnonzero(data.referenced)
            },
            reported(float(cost)),
            min(radius, 1e300),
            reported(settling_samples(radius) * model.dt),
        )


def _ratio(ours: dict[str, float | None], theirs: dict[str, float | None]) -> float | None:
    """The geometric mean of the ratios; None if there are none, or if ours diverged."""
    pairs = [(ours[name], other) for name, other in theirs.items() if other is not None]
    if not pairs or any(mine is None for mine, _ in pairs):
        return None
    return float(np.exp(np.mean([np.log(((a or 0) + 1e-100) / (b + 1e-100)) for a, b in pairs])))


def _verdict(outputs: float | None, states: float | None) -> str:
    if outputs is None:
        return "No comparison is possible: the policy or the Kalman filter diverged on these logs."
    if states is None:
        return (
            f"{_standing(outputs).capitalize()} than the tuned Kalman filter: "
            f"{outputs:.2f} times its output error."
        )
    return (
        f"{_standing(states).capitalize()} than the tuned Kalman filter on the states with a "
        f"reference: {states:.2f} times its error. On the outputs it is {_standing(outputs)}: "
        f"{outputs:.2f} times."
    )


def _standing(ratio: float) -> str:
    if abs(ratio - 1) <= _LEVEL:
        return "no better"
    return "better" if ratio < 1 else "worse"
