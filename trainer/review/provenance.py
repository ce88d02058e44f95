"""The record in a policy file of how it was trained: enough to compare it again on new logs."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qnnobs.runtime.common.arrays import Array, Mask, finite, matrix, numbers
from qnnobs.runtime.common.errors import InputError
from qnnobs.runtime.common.limits import MAX_HORIZON
from qnnobs.runtime.formulas.expressions import names
from qnnobs.runtime.formulas.linear import current_gains
from qnnobs.runtime.model.model import Model
from qnnobs.runtime.policy.policy import Policy
from qnnobs.runtime.policy.variances import Variances, checked_variances
from qnnobs.trainer.choice.decision import Decision
from qnnobs.trainer.logs.log import Samples
from qnnobs.trainer.replay.dynamics import Dynamics
from qnnobs.trainer.replay.gains import Candidate, Varying, in_papers_form
from qnnobs.trainer.uncertainty.parameter_estimate import Parameter

_TITLES = {
    "start": "starting gain",
    "closed_form": "closed form",
    "kalman": "tuned Kalman",
    "qnn": "QNN policy",
    "refined": "refined policy",
    "varying": "varying gain",
    "network": "with network",
    "policy": "policy",
}
_DAMAGED = "the policy's training record is damaged. Restore it, or train again"


def titles(model: Model) -> dict[str, str]:
    """What each stage is called."""
    return _TITLES | {"kalman": "tuned EKF"} if model.equations else _TITLES


@dataclass(frozen=True, eq=False)
class Provenance:
    settings: dict[str, Any]  # the method, solver, seed and so on
    Q: Array
    R: Array
    baselines: dict[str, Candidate | Varying]  # every stage before the delivered one
    delivered: str  # the stage that the policy itself is
    learned: bool  # False if it is just the starting gain
    range: Array  # (2, m + p), of the inputs and outputs trained on
    error: Array  # (p,), the tuned Kalman filter's RMS output error
    logs: list[str]  # digests, to know a training log when it comes back
    history: dict[str, list[float]]
    state_range: Array | None  # (2, n), of the estimates on those logs
    parameters: dict[str, Parameter]
    variances: Variances | None  # of the Kalman filter on the policy's model, for its smoother
    decision: Decision | None
    follows: bool  # whether the estimates followed the logs, so that recovery means something
    cold_starts: tuple[int, int, int] | None  # of a varying gain: found, tried, rows allowed
    surprise: Array  # (p,), each output's mean under a varying gain; or ones
    plant: dict[str, Any] | None  # the arguments of the fitted model, with all that a policy drops

    def about_range(self, model: Model, log: Samples) -> Iterator[str]:
        """Name each signal that spends over 1 % of a log well outside the range trained on."""
        signals, columns = (*model.inputs, *model.outputs), (*log.u.T, *log.y.T)
        anywhere = (*[False] * model.m, *_alike_anywhere(model))
        for name, values, (low, high), exempt in zip(
            signals, columns, self.range.T, anywhere, strict=True
        ):
            far = np.abs(values - (low + high) / 2) > high - low + 1e-12 * abs(high)
            if far.mean() > 0.01 and not exempt:
                ends = (np.nanmin(values), np.nanmax(values), low, high)
                texts = ([f"{end:.{digits}g}" for end in ends] for digits in range(4, 18))
                a, b, c, d = next(text for text in texts if len({*text}) == len({*ends}))
                yield (
                    f"{log.name}: {name!r} spans {a} to {b}, far outside the {c} to {d} trained "
                    "on. Train on logs like this one too"
                )

    def to_json(self) -> dict[str, Any]:
        kalman = self.baselines["kalman"]
        # Earlier releases want a gain for every baseline, and then take an EKF from "ekf".
        constant = {
            k: v if isinstance(v, Candidate) else self.baselines.get("start")
            for k, v in self.baselines.items()
        }
        gains = {k: in_papers_form(v) for k, v in constant.items() if isinstance(v, Candidate)}
        return {
            "settings": self.settings,
            "Q": self.Q.tolist(),
            "R": self.R.tolist(),
            "baselines": {name: stage.K.tolist() for name, stage in gains.items()},
            "current": {name: s.M.tolist() for name, s in gains.items() if s.M is not None},
            "ekf": _as_covariances(kalman) if isinstance(kalman, Varying) else None,
            "variances": self.variances and _listed(self.variances),
            "decision": self.decision and self.decision._asdict(),
            "follows": self.follows,
            "cold_starts": self.cold_starts,
            "surprise": self.surprise.tolist(),
            "plant": self.plant,
            "original_model": None,  # an earlier release kept the baselines' matrices here
            "delivered": self.delivered,
            "learned": self.learned,
            "range": self.range.tolist(),
            "state_range": None if self.state_range is None else self.state_range.tolist(),
            "error": self.error.tolist(),
            "parameters": {name: found._asdict() for name, found in self.parameters.items()},
            "logs": self.logs,
            "history": self.history,
        }


def _alike_anywhere(model: Model) -> Mask:
    """(p,), the outputs whose size says nothing: angles that wrap, and a robot's position."""
    wraps = model.output_periods > 0
    if not model.equations:
        return wraps
    trees = model.equations.derivatives
    felt = [any(state in names(tree) for tree in trees) for state in model.states]
    return np.asarray(wraps | ~(model.C[:, felt].any(axis=1) | model.equations.curved_outputs()))


def _listed(variances: Variances) -> dict[str, Any]:
    return {key: np.asarray(value).tolist() for key, value in variances._asdict().items()}


def _as_covariances(kalman: Varying) -> dict[str, Any]:
    states, inputs, outputs, initial, *_ = kalman.variances
    B, first = kalman.dynamics.B, np.diag(initial).tolist()
    Q = np.diag(states) + B * inputs @ B.T
    return {"Q": Q.tolist(), "V": outputs.tolist(), "P": first, "first": first} | {
        "variances": _listed(kalman.variances)
    }


def read(policy: Policy) -> Provenance | None:
    """None for a policy that was built by hand. Raises InputError for a damaged record."""
    stored, model = policy.training, policy.model
    if "baselines" not in stored:
        return None
    n, m, p = model.n, model.m, model.p
    try:
        baselines, states = _baselines(stored, model), stored.get("state_range")
        if "kalman" not in baselines or stored["delivered"] not in _TITLES:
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
            {
                name: [*map(float, stored["history"].get(name, []))]
                for name in ("qnn", "refined", "H")
            },
            None if states is None else matrix("state_range", states, 2, n, "states"),
            {name: _parameter(**found) for name, found in stored.get("parameters", {}).items()},
            stored.get("variances") and _variances(stored["variances"], model),
            stored.get("decision") and _decision(**stored["decision"]),
            bool(stored.get("follows", True)),
            stored.get("cold_starts") and _three_counts(*stored["cold_starts"]),
            matrix("surprise", stored.get("surprise", np.ones(p)), 1, p, "outputs")[0],
            stored.get("plant"),
        )
    except (AttributeError, KeyError, OverflowError, TypeError, ValueError):
        raise InputError(_DAMAGED) from None


def plant_of(policy: Policy) -> Model:
    """Its fitted model, to train again from. Raises InputError for a damaged record."""
    trained = read(policy)
    try:
        if trained and trained.plant:
            return Model(**trained.plant)
        stated = trained.settings.get("stated_noise", {}) if trained else {}
        return policy.model.replace(noise=stated | policy.model.noise)
    except TypeError:
        raise InputError(_DAMAGED) from None


def _baselines(stored: dict[str, Any], model: Model) -> dict[str, Candidate | Varying]:
    n, p, own = model.n, model.p, Dynamics.of(model)
    if original := stored["original_model"]:
        model = model.replace(A=original["A"], B=original["B"], y0=original.get("y0", model.y0))
    found: dict[str, Candidate | Varying] = {}
    for name, gains in stored["baselines"].items():
        dynamics = own if name == "refined" or not original else Dynamics.of(model)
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
    if ekf := stored.get("ekf"):
        given = ekf.get("variances") or _from_covariances(ekf, model)
        found["kalman"] = Varying(model, _variances(given, model))
    return found


def _from_covariances(ekf: dict[str, Any], model: Model) -> dict[str, Any]:
    """An earlier release kept Q = diag(states) + B diag(inputs) B', and not its parts."""
    Q, first = (matrix(key, ekf[key], model.n, model.n, "states") for key in ("Q", "first"))
    above, sizes = np.triu_indices(model.n, 1), np.sqrt(np.diag(Q))
    B = model.B / sizes[:, None]
    shared = (Q / sizes / sizes[:, None])[above]
    inputs = np.linalg.lstsq(B[above[0]] * B[above[1]], shared, 1e-12)[0].clip(0, 1e30)
    states = (np.diag(Q) - model.B**2 @ inputs).clip(0, 1e30)
    outputs, initial = (np.clip(v, 1e-30, 1e30) for v in (ekf["V"], np.diag(first)))
    return {"states": states, "inputs": inputs, "outputs": outputs, "initial": initial}


def _variances(given: dict[str, Any], model: Model) -> Variances:
    return checked_variances(Variances(**given), model.n, model.m, model.p)


def _decision(kind: str, reason: str, ratio: float | None, measured: bool) -> Decision:
    decision = Decision(str(kind), reason, ratio and float(ratio), bool(measured))
    decision.told()  # which raises for a reason that is unknown
    return decision


def _three_counts(found: int, tried: int, rows: int) -> tuple[int, int, int]:
    return int(found), int(tried), int(rows)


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
