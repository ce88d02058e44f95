"""A trained observer's gains, and the JSON file that stores them."""

import copy
import hashlib
import json
import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qnnobs.runtime.common.arrays import Array, finite, matrix, numbers
from qnnobs.runtime.common.errors import InputError, located
from qnnobs.runtime.common.files import FilePath, read_text, write_text
from qnnobs.runtime.common.limits import MAX_POLICY_BYTES, check_window
from qnnobs.runtime.formulas.linear import STABLE_RADIUS, current_gains, observer_radius, window_of
from qnnobs.runtime.formulas.program import LARGEST
from qnnobs.runtime.model import declarations
from qnnobs.runtime.model.conditions import check_constant_gain, needing_a_varying_gain
from qnnobs.runtime.model.dynamics import check_detectable, is_nonlinear
from qnnobs.runtime.model.model import Model
from qnnobs.runtime.network.network import Network, checked_network
from qnnobs.runtime.network.routines import Parts
from qnnobs.runtime.policy.error_bars import ErrorBars, checked_error_bars
from qnnobs.runtime.policy.gate import Gate, checked_gate, for_faults
from qnnobs.runtime.policy.prior import Prior, checked_prior
from qnnobs.runtime.policy.variances import Variances, checked_variances

FORMAT = 5  # the newest. A policy is written in the oldest format that holds it
_EQUATIONS = ("derivatives", "measurements", "parameters", "integrator")
_TABLES = ("constants", "signals", "wrap")
_PARTS = ("definitions", "tables", "delays")  # of format 3, and only where there are any
_DECLARED = ("noise", *declarations.TITLES)  # of format 5, likewise
_RETRAIN = "Restore the file from a copy, or train again"


class Policy:
    """A model and gains that make a stable observer of it.

        z[k]   = [w[k-1] ... w[k-L+1], e[k] ... e[k-L+1]]
        w[k]   = K z[k]
        x[k|k] = x[k] + M z[k]

    With matrices, x[k+1] = A x[k] + B u[k] + w[k]. With equations, M is K and x[k+1] follows from
    x[k|k]; they must be stable at the operating point. Linear equations become matrices.

    With `variances` the gain varies instead, as an extended Kalman filter's does. K may then be
    None, or a constant gain to fall back on.

    Args:
        model: the model that the observer runs.
        K: (n, (L - 1) n + L p). Its width sets the window L; a Luenberger gain is L = 1.
        H: (L (n + p), L (n + p)), the last value matrix, if there is one.
        training: a record of how the gains were found, as plain JSON values.
        M: of K's shape, with K = A M. By default it is worked out from K. Not for equations.
        prior: the states seen in training, from which `Observer.start` picks the likeliest.
        gate: takes an implausible reading for a missing one.
        variances: (states, inputs, outputs, initial), each a vector, for a varying gain.
        error_bars: what training measured of the estimates' errors, before any network.
        network: corrects the estimates that are returned. Its `neurons` counts them.

    Attributes:
        gain: "constant" or "varying".
        window, spectral_radius: L, and the magnitude of K's slowest pole. Without K, 1 and NaN.

    Raises:
        InputError: a shape is wrong, an entry is not finite, or the observer is unstable.
    """

    def __init__(
        self,
        model: Model,
        K: ArrayLike | None,
        H: ArrayLike | None = None,
        training: Mapping[str, Any] | None = None,
        *,
        M: ArrayLike | None = None,
        prior: Prior | None = None,
        gate: Gate | None = None,
        variances: Variances | None = None,
        error_bars: ErrorBars | None = None,
        network: Network | None = None,
    ) -> None:
        n, p = model.n, model.p
        self.model = model if is_nonlinear(model) else model.linearised()
        self.training = dict(training or {})
        self.prior = None if prior is None else checked_prior(prior, n, p)
        self.gate = for_faults(model) if gate is None else checked_gate(gate, p)
        self.variances = variances and checked_variances(variances, n, model.m, p)
        self.error_bars = None if error_bars is None else checked_error_bars(error_bars, n, p)
        self.network = None if network is None else checked_network(network, self.model)
        self.gain = "varying" if self.variances else "constant"
        if self.variances:
            check_detectable(self.model)
        self.K: Array | Any = None  # an array, unless the gain varies
        self.H: Array | None = None
        self._given_M: Array | None = None
        self.window, self.spectral_radius = 1, math.nan
        if K is not None or not self.variances:
            check_constant_gain(model, "Give variances, and None for K")
            self._take_gains(numbers("K", K), H, M)

    def _take_gains(self, gains: Array, H: ArrayLike | None, M: ArrayLike | None) -> None:
        model, nonlinear = self.model, self.model.equations is not None
        n, p = model.n, model.p
        self.window = check_window(max(window_of(gains, p), 1) if gains.ndim == 2 else 1, n, p)
        size = self.window * (n + p)
        self.K = matrix("K", gains, n, size - n, f"for window {self.window}")
        self.H = None if H is None else matrix("H", H, size, size, f"for window {self.window}")
        if nonlinear and M is not None:
            raise InputError("with equations, K itself gives the current estimate. Leave M out")
        self._given_M = None if M is None else _checked_current(M, model.A, self.K)
        self.spectral_radius = observer_radius(model.A, model.C, self.K, current=nonlinear)
        if self.spectral_radius >= STABLE_RADIUS:
            raise InputError(
                f"the observer is unstable{' at the operating point' * nonlinear}: "
                f"its spectral radius is {self.spectral_radius:.6g}. "
                "Use gains that bring it below 1, or train again"
            )

    @cached_property
    def M(self) -> Array:
        """The gains of the current estimate."""
        if self.model.equations or self.K is None:
            return self.K
        if self._given_M is not None:
            return self._given_M
        return finite("M", current_gains(self.model.A, self.model.C, self.K))

    @classmethod
    def load(cls, path: FilePath) -> "Policy":
        """Read a policy file. Raises InputError if it is damaged, unstable or of a newer format."""
        with located(path):
            document = _parse(read_text(path, "policy file", MAX_POLICY_BYTES))
            try:
                return _from_document(document)
            except KeyError as error:
                raise InputError(f"the policy has no {error}. {_RETRAIN}") from None

    def save(self, path: FilePath) -> None:
        """Write compact JSON, whole or not at all. Raises RunError if the disk refuses."""
        model, newer = self.model, self._format_2_keys()
        third = self._format_3_keys() or any(s.fresh for s in model.formulas.values())
        needs = {2: newer, 3: third, 4: self.network, 5: needing_a_varying_gain(model)}
        document = {
            "format": max((number for number, used in needs.items() if used), default=1),
            "window": self.window,
            "dt": model.dt,
            "states": model.states,
            "inputs": model.inputs,
            "outputs": model.outputs,
            "K": self.K,
            "H": self.H,
            "model": {"A": model.A, "B": model.B, "C": model.C, "D": model.D},
            "operating_point": {"x": model.x0, "u": model.u0, "y": model.y0},
            "columns": model.columns,
            "references": model.references,
            **self._extras(),
            **newer,
            **self._format_3_keys(),
            **self._format_5_keys(),
            **({"error_bars": _fields(self.error_bars, "lasting")} if self.error_bars else {}),
            **({"network": self.network.as_json()} if self.network else {}),
            "training": self.training,
        }
        write_text(path, _compact(document) + "\n")

    @property
    def hash(self) -> str:
        """Sixteen hex digits that change with any number that the observer uses."""
        m = self.model
        # The slopes of equations are worked out afresh, and their last digits vary by machine.
        formulas = [m.constants, *(getattr(m, key) for key in _EQUATIONS), m.x0, m.u0]
        rig = formulas if m.equations else [m.A, m.B, m.C, m.D, m.x0, m.u0, m.y0]
        used = [m.dt, *rig, self.K, *self._extras().items(), *self._format_3_keys().items()]
        if m.wrap or self.gate:
            used += [m.state_periods, m.output_periods, self.gate]
        if declared := self._format_5_keys():
            used += [*declared.items(), m.constants]
        used += [self.network[:-2]] if self.network else []  # less what was measured of it
        return hashlib.sha256(_compact(used).encode()).hexdigest()[:16]

    def __repr__(self) -> str:
        return f"Policy({self.model}, window={self.window}, hash={self.hash!r})"

    def _extras(self) -> dict[str, Any]:
        """The keys that a file has only where they were given."""
        extras = {"M": self._given_M, "prior": self.prior and self.prior._asdict()}
        return {key: value for key, value in extras.items() if value is not None}

    def _format_2_keys(self) -> dict[str, Any]:
        """Nothing, if a reader of format 1 would run this policy rightly."""
        m = self.model
        later = self._format_3_keys() or self.network
        if not (m.equations or m.signals or m.wrap or self.gate or later):
            return {}
        return {
            "equations": {key: getattr(m, key) for key in _EQUATIONS} if m.equations else None,
            **{key: getattr(m, key) for key in _TABLES},
            "gate": self.gate and self.gate._asdict(),
        }

    def _format_3_keys(self) -> dict[str, Any]:
        model = self.model
        # Matrices have their delays in C and D already.
        parts = _PARTS if model.equations else ("tables",)
        keys = {key: getattr(model, key) for key in parts if getattr(model, key)}
        if self.variances:
            keys |= {"variances": self.variances._asdict(), "continuous": model.continuous_form}
        return keys

    def _format_5_keys(self) -> dict[str, Any]:
        """A noise that is only a number is in the variances."""
        keys = {key: getattr(self.model, key) for key in _DECLARED}
        keys["noise"] = {k: size for k, size in keys["noise"].items() if isinstance(size, str)}
        return {key: table for key, table in keys.items() if table}


def prior_in_loop(policy: Policy) -> Prior | None:
    """A linear constant gain starts from the nearest state, so that recordings replay exactly."""
    return policy.prior if policy.model.equations or policy.variances else None


def with_constant_gain(policy: Policy) -> Policy:
    """The policy that its gains K make, with no network. Raises InputError if it has none."""
    check_constant_gain(policy.model, "Export in float or double, without --gain constant")
    if policy.K is None:
        raise InputError(
            "training found no constant gain that follows this rig, so the policy has only a "
            "varying one. Export it in float or double, without --gain constant"
        )
    kept = {key: getattr(policy, key) for key in ("prior", "gate", "error_bars")}
    return Policy(policy.model, policy.K, policy.H, policy.training, M=policy._given_M, **kept)


def with_network(policy: Policy, network: Network | None) -> Policy:
    """A copy with another network, or with none."""
    other = copy.copy(policy)
    other.network = network and checked_network(network, policy.model)
    return other


def network_parts(policy: Policy) -> Parts:
    assert policy.network
    return Parts(policy.model, policy.network.signals, innovation_limits(policy))


def innovation_limits(policy: Policy) -> Array:
    """(p,). A network passes over any reading that the gate might reject."""
    return np.minimum(
        policy.gate.threshold if policy.gate else np.full(policy.model.p, np.inf), LARGEST
    )


def _checked_current(given: ArrayLike, A: Array, K: Array) -> Array:
    M = matrix("M", given, len(K), K.shape[1], "as K is")
    with np.errstate(all="ignore"):
        sizes = np.abs(A) @ np.abs(M)
        agree = np.abs(A @ M - K) <= 1e-8 * sizes + 1e-14 * sizes.max(axis=0)
    if not (agree.all() and np.isfinite(sizes).all()):
        raise InputError("K is not A M. Give K = A @ M, or leave M out to have it worked out")
    return M


def _compact(value: object) -> str:
    return json.dumps(value, separators=(",", ":"), allow_nan=False, default=np.ndarray.tolist)


def _parse(text: str) -> dict[str, Any]:
    try:
        document = json.loads(text)
        json.dumps(document, allow_nan=False)
    except json.JSONDecodeError as error:
        where = f"line {error.lineno}, column {error.colno}"
        raise InputError(f"{where}: not a whole JSON policy ({error.msg}). {_RETRAIN}") from None
    except (ValueError, RecursionError):
        raise InputError(f"the policy holds a value that is not finite. {_RETRAIN}") from None
    version = document.get("format") if isinstance(document, dict) else None
    if type(version) is not int or version < 1:
        raise InputError('there is no "format" number. Give a policy file from `qnnobs train`')
    if version > FORMAT:
        raise InputError(
            f"the policy has format {version}, newer than format {FORMAT}, which this release "
            "reads. Upgrade qnnobs"
        )
    return dict(document)


def _from_document(document: dict[str, Any]) -> Policy:
    newer = document["format"] >= 2
    point = _object(document, "operating_point")
    arguments = {"x0": point["x"], "u0": point["u"]}
    if newer and document["equations"] is not None:
        arguments |= {key: _object(document, "equations")[key] for key in _EQUATIONS}
    else:
        arguments |= {key: _object(document, "model")[key] for key in "ABCD"} | {"y0": point["y"]}
    plain = ("dt", "states", "inputs", "outputs", "columns", "references", *_TABLES * newer)
    arguments |= {key: document[key] for key in plain}
    arguments |= {key: document[key] for key in (*_PARTS, *_DECLARED) if key in document}
    if empty := [key for key, value in arguments.items() if value is None]:
        raise InputError(f"{empty[0]!r} is null. {_RETRAIN}")
    model, varying = Model(**arguments), "variances" in document or "continuous" in document
    if varying and document["continuous"] is not None:
        size = model.n, model.n + model.m
        model.continuous_form = matrix("continuous", document["continuous"], *size, "[A, B]")
    policy = Policy(
        model,
        document["K"],
        document["H"],
        _object(document, "training"),
        M=document.get("M"),
        prior=None if document.get("prior") is None else _record(Prior, document, "prior"),
        gate=_record(Gate, document, "gate") if newer and document["gate"] is not None else None,
        variances=_record(Variances, document, "variances") if varying else None,
        error_bars=_record(ErrorBars, document, "error_bars", "lasting")
        if "error_bars" in document
        else None,
        network=_network(document),
    )
    if document["window"] != policy.window:
        stated = f"{document['window']!r:.20}"
        raise InputError(f"window is {stated}, but K is for window {policy.window}. {_RETRAIN}")
    return policy


def _network(document: dict[str, Any]) -> Any:
    if document["format"] == 4 or (document["format"] > 4 and "network" in document):
        return _object(document, "network")
    if "network" in document:
        raise InputError(f"a policy of format {document['format']} has no network. {_RETRAIN}")
    return None


def _object(document: dict[str, Any], key: str) -> dict[str, Any]:
    if not isinstance(found := document[key], dict):
        raise InputError(f"{key!r} must be a JSON object. {_RETRAIN}")
    return found


def _record(kind: Any, document: dict[str, Any], key: str, *optional: str) -> Any:
    """The named tuple that a key holds."""
    found = dict.fromkeys(optional) | _object(document, key)
    return kind(*(found[name] for name in kind._fields))


def _fields(record: Any, *optional: str) -> dict[str, Any]:
    return {k: v for k, v in record._asdict().items() if v is not None or k not in optional}
