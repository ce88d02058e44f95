"""One observer's errors on a set of rows, and how they are put into words."""

import math
from dataclasses import dataclass

import numpy as np

from qnnobs.runtime.arrays import Array, Mask
from qnnobs.runtime.linear import observer_radius, settling_samples
from qnnobs.runtime.policy import Policy
from qnnobs.trainer.learn.cost import stage_costs
from qnnobs.trainer.replay.dataset import Dataset
from qnnobs.trainer.replay.gains import Candidate
from qnnobs.trainer.replay.replay import replay
from qnnobs.trainer.review import provenance

_LEVEL = 0.02  # errors within this fraction of each other are called level


@dataclass(frozen=True)
class Metrics:
    """How one observer did. A figure is None where the observer is unstable or diverged."""

    output_error: dict[str, float | None]  # RMS, by output
    state_error: dict[str, float | None]  # RMS, for each state with a reference
    cost: float | None  # the mean of e'Qe + w'Rw
    spectral_radius: float
    settling_time: float | None  # seconds until the slowest mode falls to 2 %


def metrics_of(
    policy: Policy,
    stage: Candidate,
    data: Dataset,
    rows: Mask,
    trained: provenance.Provenance | None,
) -> Metrics:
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
        cost = np.mean(stage_costs(trained.Q, trained.R, e, w)) if trained else np.nan
        return Metrics(
            {name: rms(e[:, i], y[:, i]) for i, name in enumerate(model.outputs)},
            {
                model.states[i]: rms(truth[:, i] - x[:, i], truth[:, i])
                for i in np.flatnonzero(data.referenced)
            },
            reported(float(cost)),
            min(radius, 1e300),
            reported(settling_samples(radius) * model.dt),
        )


def error_ratio(
    ours: dict[str, float | None], theirs: dict[str, float | None], floor: float
) -> float | None:
    """The geometric mean of the ratios; None if there are none, or if ours diverged.

    Errors below `floor` are rounding, and count as equal.
    """
    pairs = [(ours[name], other) for name, other in theirs.items() if other is not None]
    if not pairs or any(mine is None for mine, _ in pairs):
        return None
    return float(np.exp(np.mean([np.log(((a or 0) + floor) / (b + floor)) for a, b in pairs])))


def verdict_on(outputs: float | None, states: float | None) -> str:
    if outputs is None:
        return "No comparison is possible: the policy or the Kalman filter diverged on these logs."
    if states is None:
        return (
            f"{_standing(outputs).capitalize()} than the tuned Kalman filter: "
            f"{_times(outputs)} times its output error."
        )
    return (
        f"{_standing(states).capitalize()} than the tuned Kalman filter on the states with a "
        f"reference: {_times(states)} times its error. On the outputs it is {_standing(outputs)}: "
        f"{_times(outputs)} times."
    )


def _standing(ratio: float) -> str:
    if abs(ratio - 1) <= _LEVEL:
        return "no better"
    return "better" if ratio < 1 else "worse"


def _times(ratio: float) -> str:
    return f"{ratio:.2f}" if 0.01 <= ratio < 1000 else f"{ratio:.1g}"


def metric_table(stages: dict[str, Metrics]) -> list[list[str]]:
    """The figures as text, under a row of headings."""
    first = next(iter(stages.values()))
    errors = [f"{name} error" for name in (*first.output_error, *first.state_error)]
    rows = [["", *errors, "cost", "spectral radius", "settles in"]]
    for name, stage in stages.items():
        values = (*stage.output_error.values(), *stage.state_error.values(), stage.cost)
        settling = "unstable" if stage.settling_time is None else f"{stage.settling_time:.3g} s"
        cells = ["-" if value is None else f"{value:#.3g}".rstrip(".") for value in values]
        rows.append([provenance.TITLES[name], *cells, f"{stage.spectral_radius:#.4g}", settling])
    return rows
