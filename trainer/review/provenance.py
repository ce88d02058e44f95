"""The record in a policy file of how it was trained: enough to compare it again on new logs."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qnnobs.runtime.arrays import Array, finite, matrix, numbers
from qnnobs.runtime.errors import InputError
from qnnobs.runtime.model import Model
from qnnobs.runtime.policy import Policy
from qnnobs.trainer.logs.log import Samples
from qnnobs.trainer.replay.gains import Candidate

TITLES = {
    "start": "starting gain",
    "closed_form": "closed form",
    "kalman": "tuned Kalman",
    "qnn": "QNN policy",
    "refined": "refined policy",
    "policy": "policy",
}


@dataclass(frozen=True, eq=False)
class Provenance:
    settings: dict[str, Any]  # the method, solver, seed and so on
    Q: Array
    R: Array
    baselines: dict[str, Candidate]  # every stage before the delivered one
    delivered: str  # the stage that the policy itself is
    learned: bool  # False if it is just the starting gain
    range: Array  # (2, m + p), of the inputs and outputs trained on
    error: Array  # (p,), the tuned Kalman filter's RMS output error
    logs: list[str]  # digests, to know a training log when it comes back
    history: dict[str, list[float]]

    def about_range(self, model: Model, log: Samples) -> Iterator[str]:
        """Name each signal that spends over 1 % of a log well outside the range trained on."""
        names, columns = (*model.inputs, *model.outputs), (*log.u.T, *log.y.T)
        for name, values, (low, high) in zip(names, columns, self.range.T, strict=True):
            if np.mean(np.abs(values - (low + high) / 2) > high - low + 1e-12 * abs(high)) > 0.01:
                yield (
                    f"{log.name}: {name!r} spans {np.nanmin(values):.4g} to "
                    f"{np.nanmax(values):.4g}, far "
                    f"outside the {low:.4g} to {high:.4g} trained on. "
                    "Train on logs like this one too"
                )

    def to_json(self, policy: Candidate) -> dict[str, Any]:
        A, B, _ = self.baselines["start"]
        adjusted = not (np.array_equal(A, policy.A) and np.array_equal(B, policy.B))
        return {
            "settings": self.settings,
            "Q": self.Q.tolist(),
            "R": self.R.tolist(),
            "baselines": {name: stage.K.tolist() for name, stage in self.baselines.items()},
            "original_model": {"A": A.tolist(), "B": B.tolist()} if adjusted else None,
            "delivered": self.delivered,
            "learned": self.learned,
            "range": self.range.tolist(),
            "error": self.error.tolist(),
            "logs": self.logs,
            "history": self.history,
        }


def read(policy: Policy) -> Provenance | None:
    """None for a policy that was built by hand. Raises InputError for a damaged record."""
    stored, model = policy.training, policy.model
    if "baselines" not in stored:
        return None
    n, m, p = model.n, model.m, model.p
    try:
        original = stored["original_model"] or {"A": model.A, "B": model.B}
        A, B = (
            matrix("A", original["A"], n, n, "states"),
            matrix("B", original["B"], n, m, "inputs"),
        )
        baselines = {}
        for name, gains in stored["baselines"].items():
            K = finite(TITLES[name], numbers(name, gains))
            if K.ndim != 2 or len(K) != n or (K.shape[1] + n) % (n + p) or K.size > 1 << 14:
                raise ValueError
            baselines[name] = Candidate(A, B, K)
        if not {"start", "kalman"} <= baselines.keys() or stored["delivered"] not in TITLES:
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
        )
    except (AttributeError, KeyError, OverflowError, TypeError, ValueError):
        raise InputError(
            "the policy's training record is damaged. Restore it, or train again"
        ) from None


def signal_range(logs: Sequence[Samples]) -> Array:
    """The least and greatest value of each input and output; shape (2, m + p)."""
    ends = [
        [np.append(f.reduce(log.u), f.reduce(log.y)) for f in (np.fmin, np.fmax)] for log in logs
    ]
    lows, highs = np.swapaxes(ends, 0, 1)
    return np.array([np.fmin.reduce(lows), np.fmax.reduce(highs)])


def digest(log: Samples) -> str:
    return hashlib.sha256(np.ascontiguousarray(log.y).data).hexdigest()[:12]
