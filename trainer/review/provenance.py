"""The record in a policy file of how it was trained: enough to compare it again on new logs."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qnnobs.runtime.common.arrays import Array, finite, matrix, numbers
from qnnobs.runtime.common.errors import InputError
from qnnobs.runtime.common.limits import MAX_HORIZON
from qnnobs.runtime.formulas.linear import current_gains
from qnnobs.runtime.model.model import Model
from qnnobs.runtime.policy.policy import Policy
from qnnobs.trainer.kalman.parameter_estimate import Parameter
from qnnobs.trainer.logs.log import Samples
from qnnobs.trainer.replay.dynamics import Dynamics
from qnnobs.trainer.replay.gains import Candidate, Estimator, Kalman, in_papers_form

_TITLES = {
    "start": "starting gain",
    "closed_form": "closed form",
    "kalman": "tuned Kalman",
    "qnn": "QNN policy",
    "refined": "refined policy",
    "policy": "policy",
}


def title(stage: str, model: Model) -> str:
    return "tuned EKF" if stage == "kalman" and model.equations else _TITLES[stage]


@dataclass(frozen=True, eq=False)
class Provenance:
    settings: dict[str, Any]  # the method, solver, seed and so on
    Q: Array
    R: Array
    baselines: dict[str, Estimator]  # every stage before the delivered one
    delivered: str  # the stage that the policy itself is
    learned: bool  # False if it is just the starting gain
    range: Array  # (2, m + p), of the inputs and outputs trained on
    error: Array  # (p,), the tuned Kalman filter's RMS output error
    logs: list[str]  # digests, to know a training log when it comes back
    history: dict[str, list[float]]
    state_range: Array | None  # (2, n), of the estimates on those logs
    parameters: dict[str, Parameter]

    def about_range(self, model: Model, log: Samples) -> Iterator[str]:
        """Name each signal that spends over 1 % of a log well outside the range trained on."""
        names, columns = (*model.inputs, *model.outputs), (*log.u.T, *log.y.T)
        wraps = (*[False] * model.m, *model.output_periods)
        for name, values, (low, high), period in zip(
            names, columns, self.range.T, wraps, strict=True
        ):
            far = np.abs(values - (low + high) / 2) > high - low + 1e-12 * abs(high)
            if far.mean() > 0.01 and not period:
                yield (
                    f"{log.name}: {name!r} spans {np.nanmin(values):.4g} to "
                    f"{np.nanmax(values):.4g}, far outside the {low:.4g} to {high:.4g} trained on. "
                    "Train on logs like this one too"
                )

    def to_json(self, original: Model | None) -> dict[str, Any]:
        """`original` is the model of the baselines, if training has changed it for the policy."""
        kalman = self.baselines["kalman"]
        gains = {
            name: in_papers_form(stage.steady if isinstance(stage, Kalman) else stage)
            for name, stage in self.baselines.items()
        }
        extended = isinstance(kalman, Kalman) and kalman.varying
        return {
            "settings": self.settings,
            "Q": self.Q.tolist(),
            "R": self.R.tolist(),
            "baselines": {name: stage.K.tolist() for name, stage in gains.items()},
            "current": {name: s.M.tolist() for name, s in gains.items() if s.M is not None},
            "ekf": {key: getattr(kalman, key).tolist() for key in _NOISE} if extended else None,
            "original_model": original
            and {key: getattr(original, key).tolist() for key in ("A", "B", "y0")},
            "delivered": self.delivered,
            "learned": self.learned,
            "range": self.range.tolist(),
            "state_range": None if self.state_range is None else self.state_range.tolist(),
            "error": self.error.tolist(),
            "parameters": {name: found._asdict() for name, found in self.parameters.items()},
            "logs": self.logs,
            "history": self.history,
        }


_NOISE = ("Q", "V", "P", "first")


def read(policy: Policy) -> Provenance | None:
    """None for a policy that was built by hand. Raises InputError for a damaged record."""
    stored, model = policy.training, policy.model
    if "baselines" not in stored:
        return None
    n, m, p = model.n, model.m, model.p
    try:
        baselines, states = _baselines(stored, model), stored.get("state_range")
        if not {"start", "kalman"} <= baselines.keys() or stored["delivered"] not in _TITLES:
            raise ValueError
        if stored["settings"].get("horizon", 1) not in range(1, MAX_HORIZON + 1):
            raise ValueError
        return Provenance(
            dict(stored["settings"]),
            matrix("Q", stored["Q"], p, p, "outputs"),
            matrix("R", stored["R"], n, n, "states"),
            baselines,
            stored["delivered"],
            bool(stored["learned"]),
            matrix("range", stored["range"], 2, m + p, "signals"),
            matrix("error", stored["error"], 1, p, "outputs")[0],
            list(stored["logs"]),
            {name: [*map(float, stored["history"].get(name, []))] for name in ("qnn", "refined")},
            None if states is None else matrix("state_range", states, 2, n, "states"),
            {name: _parameter(**found) for name, found in stored.get("parameters", {}).items()},
        )
    except (AttributeError, KeyError, OverflowError, TypeError, ValueError):
        raise InputError(
            "the policy's training record is damaged. Restore it, or train again"
        ) from None


def _baselines(stored: dict[str, Any], model: Model) -> dict[str, Estimator]:
    n, p, dynamics = model.n, model.p, Dynamics.of(model)
    if original := stored["original_model"]:
        changes = {"A": original["A"], "B": original["B"], "y0": original.get("y0", model.y0)}
        dynamics = Dynamics.of(model.replace(**changes))
    found = {}
    for name, gains in stored["baselines"].items():
        K = finite(_TITLES[name], numbers(name, gains))
        if K.ndim != 2 or len(K) != n or (K.shape[1] + n) % (n + p) or K.size > 1 << 14:
            raise ValueError
        M = stored.get("current", {}).get(name)
        M = (
            current_gains(dynamics.A, dynamics.C, K)
            if M is None
            else matrix("M", M, n, K.shape[1], "gains")
        )
        found[name] = Candidate(dynamics, K, None if dynamics.equations else M)
    if not dynamics.equations:
        return dict(found)
    Q, P, first = (matrix(key, stored["ekf"][key], n, n, "states") for key in ("Q", "P", "first"))
    V = matrix("V", stored["ekf"]["V"], 1, p, "outputs")[0]
    return {**found, "kalman": Kalman(found["kalman"], Q, V, P, first, varying=True)}


def _parameter(guess: float, value: float, uncertainty: float | None) -> Parameter:
    return Parameter(float(guess), float(value), uncertainty and float(uncertainty))


def signal_range(logs: Sequence[Samples]) -> Array:
    """The least and greatest value of each input and output; shape (2, m + p)."""
    ends = [
        [np.append(f.reduce(log.u), f.reduce(log.y)) for f in (np.fmin, np.fmax)] for log in logs
    ]
    lows, highs = np.swapaxes(ends, 0, 1)
    return np.array([np.fmin.reduce(lows), np.fmax.reduce(highs)])


def digest(log: Samples) -> str:
    return hashlib.sha256(np.ascontiguousarray(log.y).data).hexdigest()[:12]
