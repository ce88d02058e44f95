"""A policy as one C header."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from qnnobs.runtime.arrays import Array
from qnnobs.runtime.errors import InputError, warn
from qnnobs.runtime.linear import observer_radius, window_of
from qnnobs.runtime.policy import Policy
from qnnobs.runtime.templating import render
from qnnobs.trainer.replay.gains import trimmed
from qnnobs.trainer.review import provenance

_TEMPLATE = Path(__file__).parent / "templates" / "observer.h.jinja"
_USE_DOUBLE = "Export with --type double"
_ROUNDING = 2.0**-24  # the most by which a float's rounding changes a number, relatively


def c_header(policy: Policy, *, type: str = "float", prefix: str = "obs") -> str:
    """The text of a C99 and C++11 header that computes what Observer does.

    Args:
        type: "float" or "double".
        prefix: begins every name, as in obs_state, obs_reset and obs_step.

    Raises:
        InputError: the prefix is no C name, or rounding to float would make the observer unstable
            or let it drift by over 1 %. Lesser losses are warned of.
    """
    if type not in ("float", "double"):
        raise InputError(f"unknown type {type!r}. Use float or double")
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9]*(_[A-Za-z0-9]+)*", prefix) or len(prefix) > 40:
        raise InputError(
            f"the prefix {prefix!r} is not a C name. Use up to 40 letters, digits and single "
            "underscores, beginning with a letter"
        )
    if type == "float":
        _check_float(policy)
    model, code = policy.model, _Arithmetic(type)
    K = trimmed(policy.K, model.p)
    n, m, p, past = model.n, model.m, model.p, window_of(K, model.p) - 1
    x, u, w, e = (
        [f"{v}{i}" for i in range(size)] for v, size in zip("xuwe", (n, m, n, p), strict=True)
    )
    old_w, old_e = (
        [f"s->{v}[{i}]" for i in range(past * size)] for v, size in (("w", n), ("e", p))
    )
    used = np.vstack([code.rounded(model.B), code.rounded(model.D)]).any(axis=0)

    def about(signal: str, offset: float) -> str:
        return code.sum([(1, signal), (offset, "")])

    return render(
        _TEMPLATE,
        obs=prefix,
        type=type,
        hash=policy.hash,
        dt=repr(model.dt),
        dt_literal=code.literal(model.dt),
        window=past + 1,
        names={
            kind: [_harmless(s) for s in getattr(model, kind)]
            for kind in ("states", "inputs", "outputs")
        },
        inputs={u[j]: about(f"u[{j}]", -model.u0[j]) for j in np.flatnonzero(used)},
        errors=[
            code.sum(
                [
                    (1, f"y[{i}]"),
                    (-model.y0[i], ""),
                    *zip(-model.D[i], u, strict=True),
                    *zip(-model.C[i], x, strict=True),
                ]
            )
            for i in range(p)
        ],
        # The newest error comes last, so that the processor can sum the rest while it waits.
        corrections=[
            code.sum(_newest_last(zip(row, old_w + e + old_e, strict=True), e)) for row in K
        ],
        predictions=[
            code.sum(
                [*zip(model.B[i], u, strict=True), *zip(model.A[i], x, strict=True), (1, w[i])]
            )
            for i in range(n)
        ],
        shifts=[*zip(old_w, w + old_w, strict=False), *zip(old_e, e + old_e, strict=False)][::-1],
        read_states=[
            i for i in range(n) if code.rounded(np.vstack([model.A, model.C]))[:, i].any()
        ],
        unused_errors=np.flatnonzero(~code.rounded(K[:, -p:]).any(axis=0)),
        estimates=[about(f"next{i}", model.x0[i]) for i in range(n)],
        starts=[about(f"x[{i}]", -model.x0[i]) for i in range(n)],
    )


class _Arithmetic:
    """C expressions in one precision, without the terms that multiply by zero or one."""

    def __init__(self, kind: str) -> None:
        self._real: Any = np.float32 if kind == "float" else np.float64
        self._suffix = "f" * (kind == "float")

    def rounded(self, values: Array) -> Array:
        return values.astype(self._real).astype(np.float64)

    def literal(self, value: float) -> str:
        """The shortest text that a compiler reads back as exactly this number."""
        return f"{self._real(value)!s}{self._suffix}"

    def sum(self, terms: Iterable[tuple[float, str]]) -> str:
        parts = []
        for factor, name in terms:
            if size := abs(self._real(factor)):
                product = [self.literal(float(size))] * bool(size != 1 or not name) + [name] * bool(
                    name
                )
                parts.append(f"{'-' if factor < 0 else '+'} {' * '.join(product)}")
        length = 4 if len(parts) == 4 else 3
        lines = [" ".join(parts[i : i + length]) for i in range(0, len(parts), length)]
        text = "\n            ".join(lines).removeprefix("+ ")
        return re.sub("^- ", "-", text) or "0"


def _newest_last(terms: Iterable[tuple[float, str]], newest: list[str]) -> list[tuple[float, str]]:
    return sorted(terms, key=lambda term: term[1] in newest)


def _harmless(name: str) -> str:
    """A name that cannot end a comment, continue a line or form a trigraph."""
    return re.sub(r"[^ -~]|[*?\\]", lambda found: f"<U+{ord(found[0]):04X}>", name)


def _check_float(policy: Policy) -> None:
    model = policy.model
    with np.errstate(over="ignore"):
        A, C, K = map(_Arithmetic("float").rounded, (model.A, model.C, policy.K))
    radius = observer_radius(A, C, K)
    if radius >= 1:
        raise InputError(
            f"rounded to float, the observer is unstable (radius {radius:.9g}). {_USE_DOUBLE}"
        )
    # Each step's rounding lingers for about 1 / (1 - radius) steps.
    drift = _ROUNDING / (1 - radius)
    slow = (
        f"the observer settles so slowly that, in float, it may drift by {drift:.2%}. {_USE_DOUBLE}"
    )
    if drift > 1e-2:
        raise InputError(slow)
    if drift > 1e-4:
        warn(slow)

    trained = provenance.read(policy)
    spans = np.diff(trained.range, axis=0)[0] if trained else np.zeros(model.m + model.p)
    spans = np.append(spans, np.zeros(model.n))
    names = (*model.inputs, *model.outputs, *model.states)
    for name, offset, span in zip(
        names, np.concatenate([model.u0, model.y0, model.x0]), spans, strict=True
    ):
        if (step := float(np.spacing(np.float32(abs(offset))))) > 1e-4 * (span or 1):
            warn(
                f"near {offset:g}, a float holds {name!r} only in steps of {step:.2g}, so the "
                f"estimates lose accuracy. {_USE_DOUBLE}, or measure it from its operating point"
            )
