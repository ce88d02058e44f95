"""What rounding to float would cost a policy."""

import numpy as np

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.runtime.common.errors import InputError, warn
from qnnobs.runtime.formulas.linear import error_dynamics, observer_radius
from qnnobs.runtime.policy.policy import Policy
from qnnobs.trainer.export.arithmetic import USE_DOUBLE, Arithmetic
from qnnobs.trainer.review import provenance

_ROUNDING = 2.0**-24  # the most by which a float's rounding changes a number, relatively
_NOTICEABLE = 0.02  # of an output's error: a float's steps then begin to add to it
_HARMFUL, _RUINOUS = 0.01, 0.1  # of a state's span in training
_FAR = 10  # spans from zero, where subtracting an origin gains a digit


def check_float(policy: Policy) -> None:
    """Raise InputError if rounding would ruin the estimates. Warn of lesser losses."""
    if not policy.variances:
        _check_drift(policy)
    trained = provenance.read(policy)
    if trained:
        _check_origin(policy, trained)
    _check_operating_point(policy, trained)
    if trained:
        _check_growth(policy, trained)


def _check_drift(policy: Policy) -> None:
    model = policy.model
    A, C, K = map(Arithmetic("float").rounded, (model.A, model.C, policy.K))
    radius = observer_radius(A, C, K, current=model.equations is not None)
    if radius >= 1:
        raise InputError(
            f"rounded to float, the observer is unstable (radius {radius:.9g}). {USE_DOUBLE}"
        )
    # Each step's rounding lingers for about 1 / (1 - radius) steps.
    drift = _ROUNDING / (1 - radius)
    slow = (
        f"the observer settles so slowly that, in float, it may drift by {drift:.2%}. {USE_DOUBLE}"
    )
    if drift > 1e-2:
        raise InputError(slow)
    if drift > 1e-4:
        warn(slow)


@np.errstate(all="ignore")  # a damaged record may hold any number
def _check_origin(policy: Policy, trained: provenance.Provenance) -> None:
    """Refuse signals so far from zero, as map coordinates are, that rounding spoils a state."""
    model, states = policy.model, trained.state_range
    if states is None:
        return
    outputs = trained.range[:, model.m :]
    x_steps, y_steps = _steps_if_far(states - model.x0), _steps_if_far(outputs)
    coarseness = np.maximum(y_steps, np.abs(model.C) @ x_steps) / np.maximum(trained.error, 1e-100)
    if coarseness.max() <= _NOTICEABLE:
        return
    # A slow state rounds the same way at each step, which acts as a steady push.
    pushed, newest = _responses(policy)
    errors = (np.abs(pushed) @ x_steps + np.abs(newest) @ y_steps) / 2
    spans = np.ptp(states, axis=0)
    shares = np.divide(errors, spans, out=np.zeros(model.n), where=spans > 0)
    if not shares[worst := shares.argmax()] > _HARMFUL:
        return
    if y_steps[i := coarseness.argmax()]:
        name, middle = model.outputs[i], outputs[:, i].mean()
        shifted = f"{name} {'-' if middle > 0 else '+'} {abs(middle):.7g}"
        remedy = f'Subtract an origin under [signals], as in {name} = "{shifted}"'
    else:
        name, middle = model.states[x_steps.argmax()], states[:, x_steps.argmax()].mean()
        remedy = "Subtract an origin from it in the model, and from its readings under [signals]"
    loss = (
        f"near {middle:.7g}, a float holds {name!r} only in steps of {_float_step(middle):.2g}, "
        f"which can put {model.states[worst]!r} out by {errors[worst]:.2g}. {remedy}, move any "
        "operating point with it, and train again"
    )
    if shares[worst] > _RUINOUS or coarseness.max() > 12**0.5:  # more rounding than noise
        raise InputError(loss)
    warn(loss)


def _responses(policy: Policy) -> tuple[Array, Array]:
    """How the estimate answers a steady push (n, n) on the state, and one reading (n, p)."""
    model, n = policy.model, policy.model.n
    F: Array
    if policy.variances:
        newest = _gain_at_operating_point(policy)
        F = model.A @ (np.eye(n) - newest @ model.C) / 1.001  # which keeps an unseen state finite
    else:
        F = error_dynamics(model.A, model.C, policy.K, current=model.equations is not None)
        newest = policy.M[:, -policy.window * model.p :][:, : model.p]
    return np.linalg.inv(np.eye(len(F)) - F)[:n, :n], newest


def _gain_at_operating_point(policy: Policy) -> Array:
    """Of a varying gain, after many samples with every reading."""
    assert policy.variances
    (A, B, C), noise = (getattr(policy.model, key) for key in "ABC"), policy.variances
    P, Q = np.diag(noise.initial), np.diag(noise.states) + B * noise.inputs @ B.T
    for _ in range(1000):
        gain = np.linalg.solve(C @ P @ C.T + np.diag(noise.outputs), C @ P).T
        kept = np.eye(len(A)) - gain @ C
        P = A @ (kept @ P @ kept.T + gain * noise.outputs @ gain.T) @ A.T + Q
    return gain


def _steps_if_far(ends: Array) -> Array:
    """A float's step over each range (2, k) that is far from zero, and 0 for the others."""
    sizes = np.abs(ends).max(axis=0)
    return np.where(sizes > _FAR * np.ptp(ends, axis=0), [*map(_float_step, sizes)], 0.0)


def _check_operating_point(policy: Policy, trained: provenance.Provenance | None) -> None:
    model = policy.model
    spans = np.diff(trained.range, axis=0)[0] if trained else np.zeros(model.m + model.p)
    spans = np.append(spans, np.zeros(model.n))
    names = (*model.inputs, *model.outputs, *model.states)
    for name, offset, span in zip(
        names, np.concatenate([model.u0, model.y0, model.x0]), spans, strict=True
    ):
        if (step := _float_step(offset)) > 1e-4 * (span or 1):
            warn(
                f"near {offset:g}, a float holds {name!r} only in steps of {step:.2g}, so the "
                f"estimates lose accuracy. {USE_DOUBLE}, or measure it from its operating point"
            )


def _check_growth(policy: Policy, trained: provenance.Provenance) -> None:
    """Warn of a state that nothing pulls back, if in training it ran one way or was far out."""
    model = policy.model
    inputs, outputs = np.hsplit(trained.range, [model.m])
    free = np.isclose(model.A, np.eye(model.n), rtol=0, atol=1e-12).all(axis=0)
    one_way = runs_one_way(policy, inputs)
    for j in np.flatnonzero(free & (model.state_periods == 0)):
        for i in np.flatnonzero(model.C[:, j]):
            low, high = outputs[:, i]
            large = _float_step(max(-low, high)) > _NOTICEABLE * trained.error[i]
            if large or one_way[j]:
                warn(
                    f"{model.states[j]!r} can grow without bound, and in training "
                    f"{model.outputs[i]!r} spanned {low:.6g} to {high:.6g}. A float loses accuracy "
                    "as it grows. If it comes round again, give the period of both under [wrap] "
                    "and train again. If not, export with --type double"
                )
                break


def runs_one_way(policy: Policy, inputs: Array) -> Mask:
    """Whether each state's mean move in training stands out from the spread of its moves.

    The inputs may have been anywhere in their range (2, m).
    """
    model = policy.model
    if policy.prior is None:
        return np.zeros(model.n, bool)
    (mean, covariance, _), u = policy.prior, inputs.mean(axis=0)
    if model.equations:  # over many states, since a robot at its mean heading does run one way
        x = np.random.default_rng(0).multivariate_normal(mean, covariance, 256, "ignore")
        steps = np.nan_to_num(model.equations.advance(x, u) - x)
        drift, spread = steps.mean(axis=0), steps.std(axis=0)
    else:
        moves = model.A - np.eye(model.n)
        drift = moves @ (mean - model.x0) + model.B @ (u - model.u0)
        spread = np.sqrt(np.abs(np.diag(moves @ covariance @ moves.T)))
    return np.asarray(np.abs(drift) > spread / 2 + np.abs(model.B) @ (inputs[1] - u))


def _float_step(value: float) -> float:
    return float(np.spacing(np.float32(min(abs(value), 1e38))))
