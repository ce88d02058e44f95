"""What is wrong with a set of logs, or worth a warning."""

from collections.abc import Iterator

import numpy as np

from qnnobs.runtime.common.arrays import Mask
from qnnobs.runtime.common.errors import InputError
from qnnobs.runtime.formulas.linear import observability, settling_samples
from qnnobs.runtime.formulas.tables import entry
from qnnobs.runtime.model.conditions import optional_inputs
from qnnobs.runtime.model.dynamics import hidden_states, is_nonlinear
from qnnobs.runtime.model.model import Model
from qnnobs.runtime.model.saving import as_key
from qnnobs.runtime.policy.policy import Policy
from qnnobs.trainer.iteration.window import MIN_ROWS, rows_needed
from qnnobs.trainer.kalman.tuner import Tuned
from qnnobs.trainer.replay import varying
from qnnobs.trainer.replay.dataset import Dataset
from qnnobs.trainer.replay.filters import trace_of
from qnnobs.trainer.replay.forecast import forecaster, horizons_up_to, useful_horizon
from qnnobs.trainer.review.diagnosis.failures import about_failures
from qnnobs.trainer.review.diagnosis.held_readings import about_held_readings
from qnnobs.trainer.review.diagnosis.lags import about_lags
from qnnobs.trainer.review.diagnosis.loose_parameters import about_parameters
from qnnobs.trainer.review.outcome import Outcome
from qnnobs.trainer.review.scoring import rms

_EXCITE = "Log the rig while it moves: drive its inputs, or release it far from rest"
_LASTING = 5  # times an output's white noise
_NAMED = 10  # places in one warning


def check_trainable(model: Model, data: Dataset, window: int) -> None:
    """Raise InputError for logs that are too short, constant or out of range."""
    y = data.signals.y
    for name, column in zip(model.outputs, y.T, strict=True):
        if name in model.valid and np.isfinite(column).sum() < 10:
            raise InputError(
                f"{entry('valid', name)}: {model.valid[name]!r:.80} holds for only "
                f"{np.isfinite(column).sum()} reading(s) in the logs. Check it against their values"
            )
    rows, needed = len(y) * np.isfinite(y).any(), rows_needed(model, window)
    if rows < needed or data.scored.sum() < MIN_ROWS / 2:
        raise InputError(
            f"too few rows: {rows}, of which {data.scored.sum()} are past the start of a run, and "
            f"window {window} needs {needed}. Log for longer without a break, "
            "or use a smaller window"
        )
    if any((np.abs(values) > 1e30).any() for values in (y, data.signals.u, data.references)):
        raise InputError("the logs hold values beyond 1e30. Leave such cells empty")
    for name, column, drift in zip(model.outputs, y[data.fitted].T, data.drifts, strict=True):
        values = column[np.isfinite(column)]
        if len(values) < 10:
            raise InputError(
                f"the output {name!r} has too few rows with a value. Log it for longer"
            )
        is_a_number = name in model.formulas and not model.formulas[name].sources
        meant = is_a_number or name in model.valid or name in model.noise
        if np.ptp(values) <= 1e-13 * np.abs(values).max() + 1e-30 and not (meant and drift):
            raise InputError(
                f"too little excitation: the output {name!r} is constant. {_EXCITE}. If it is "
                "meant to be, give how closely it holds under [noise]"
            )


def about_training(policy: Policy, outcome: Outcome) -> Iterator[str]:
    given, _, _, tuned, learned, choice, posterior = outcome
    model, data = policy.model, tuned.data
    yield from about_unchecked_states(model, data)
    if learned and learned.papers_cost and data.referenced.any():
        yield (
            "under the paper's cost the references only tune the Kalman filter and score the "
            "result. To train the gain on them, leave out Q, R and the plain method"
        )
    yield from _about_excitation(tuned)
    yield from about_held_readings(given, data)
    yield from about_failures(tuned)
    yield from about_lags(given, tuned.filter, data)
    in_use = (
        "The policy has a gate against more"
        if policy.gate
        else "With no gate, it will believe more"
    )
    for found in about_readings("training found and left out", model, data, tuned.false):
        yield f"{found}. {in_use}"
    yield from about_parameters(given, tuned, posterior)
    for name in sorted(model.wrap.keys() - given.wrap.keys()):
        yield (
            f"no sensor can tell {name!r} from itself plus a turn, and a wrong start can end a "
            'turn away. So the policy wraps it, as if [wrap] gave it "2*pi"'
        )
    if policy.variances:
        yield from _about_unrevealed_states(tuned)
    elif (settling := settling_samples(policy.spectral_radius)) > data.signals.age.max() / 4:
        yield (
            f"the observer takes {settling * model.dt:.3g} s to forget a wrong start, which is "
            "over a quarter of the longest log. A slower one might be more accurate: log for "
            "longer, or use --gain varying, which starts quickly and then slows down"
        )
    if not choice.winner.follows:
        yield (
            "the estimates do not follow the logs, so do not rely on this policy. Check the model, "
            f"its signs and its units{'' if policy.variances else ', or let the gain vary'}"
        )
    elif (starts := choice.winner.recovery).failures > starts.tried / 4:
        yield (
            f"{starts.failures} of {starts.tried} wrong starts had not come back after "
            f"{starts.rows * model.dt:.3g} s. Start it at rest, or from a known state with reset"
        )


def about_unchecked_states(model: Model, data: Dataset) -> Iterator[str]:
    names = [model.states[i] for i in hidden_states(model) if not data.referenced[i]]
    if names:
        yield (
            f"no reference for {', '.join(map(repr, names))}: good forecasts do not prove "
            "a hidden state right"
        )


def about_readings(what: str, model: Model, data: Dataset, readings: Mask) -> Iterator[str]:
    """Name the places of `readings` (N, p), in one sentence for each log."""
    logs: dict[str, dict[str, list[str]]] = {}
    for output, row in np.argwhere(readings.T).tolist():
        log, place = data.where(row)
        logs.setdefault(log, {}).setdefault(model.outputs[output], []).append(place)
    for log, outputs in logs.items():
        most, parts = max(_NAMED // len(outputs), 1), []
        for name, places in outputs.items():
            more = f" and {len(places) - most} more" * (len(places) > most)
            parts.append(f"{len(places)} of {name!r}, at {', '.join(places[:most])}{more}")
        listed = "; ".join(parts).replace(" of ", " implausible reading(s) of ", 1)
        yield f"{log}: {what} {listed}"


def about_lasting_errors(
    policy: Policy, sensors: dict[str, dict[str, float | None]]
) -> Iterator[str]:
    """Say what was assumed where the estimate stays far from a sensor, with no truth to go by."""
    if policy.error_bars is None or policy.error_bars.calibrated.any():
        return
    stated = policy.training["settings"].get("stated_noise", ())
    far = {
        name: (white, residual)
        for name, figures in sensors.items()
        if (white := figures["white_noise"]) and (residual := figures["residual"])
        if residual > _LASTING * white and name not in stated
    }
    if far:
        distances = (
            f"{residual:.3g} from {name!r}, whose white noise is only {white:.3g}"
            for name, (white, residual) in far.items()
        )
        name, (white, _) = next(iter(far.items()))
        yield (
            f"the estimate stays {'; '.join(distances)}. The logs cannot tell a drifting sensor "
            "from a moving rig, and training took it for the sensor's error. If that is smaller, "
            f"give it under [noise], as in {as_key(name)} = {white:.2g}; or log a reference"
        )


def _about_unrevealed_states(tuned: Tuned) -> Iterator[str]:
    """Name the states whose variance at the end of every run still depends on that at its start."""
    member, signals, model = tuned.filter, tuned.data.signals, tuned.model
    initial = member.variances.initial
    wider = [
        member.with_variances(initial=initial * (1 + 99 * row), lost=None)
        for row in np.eye(model.n)
    ]
    (variances,) = varying.run([member.with_variances(lost=None), *wider], signals, "variances")
    ends = variances[:, signals.bounds[1:] - 1]
    unseen = np.diagonal(ends[1:] - ends[0], 0, 0, 2).min(axis=0) > 0.1 * initial
    if not is_nonlinear(model):
        unseen[observability(model.A, model.C)[1]] = True
    if names := [repr(model.states[i]) for i in np.flatnonzero(unseen)]:
        yield (
            f"the logs never reveal {', '.join(names)}, so the observer only carries on from where "
            "it is started, and may drift. Start it with reset, add a sensor, or log a motion that "
            "shows it"
        )


def _about_excitation(tuned: Tuned) -> Iterator[str]:
    model, data, starts = tuned.model, tuned.data, np.flatnonzero(tuned.data.scored)
    u, y, starts = data.signals.u, data.signals.y[data.scored], starts[:: len(starts) // 5000 | 1]
    innovations = rms(trace_of(tuned.filter, data.signals).e[data.scored], np.isfinite(y))
    # A controller may hold an output still while the rig works hard. Its inputs show that.
    dynamics, resting = tuned.filter.dynamics.linearised(), np.tile(model.x0, (len(starts), 1))
    forecasts = forecaster(dynamics, u, starts, horizons_up_to(useful_horizon(model)))(resting)
    spreads = np.fmax(np.nanstd(y, axis=0) + data.drifts, forecasts.std(axis=0).max(axis=0))
    noises = np.minimum(innovations, 2 * tuned.scales.noise)
    for name, moves, noise in zip(model.outputs, spreads, noises, strict=True):
        if moves < 2 * noise:
            yield f"poor excitation: the output {name!r} barely rises above its noise. {_EXCITE}"
    still = (np.ptp(u[data.scored], axis=0) == 0) & ~optional_inputs(model)
    for name in np.array(model.inputs, object)[still]:
        yield f"poor excitation: the input {name!r} never changes. Vary it as it will in use"
