"""A policy as one C header."""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.common.errors import InputError, warn
from qnnobs.runtime.common.templating import render
from qnnobs.runtime.formulas.linear import window_of
from qnnobs.runtime.formulas.program import LARGEST, Program
from qnnobs.runtime.model import conditions, dynamics
from qnnobs.runtime.model.model import Model
from qnnobs.runtime.policy import prior
from qnnobs.runtime.policy.error_bars import UNCALIBRATED
from qnnobs.runtime.policy.gate import OPENING, closing_rate
from qnnobs.runtime.policy.implausible import SURPRISE_CAP, SURPRISE_POLE
from qnnobs.runtime.policy.policy import Policy, with_constant_gain, with_network
from qnnobs.trainer.export.arithmetic import OWN_FUNCTIONS, Arithmetic, Term
from qnnobs.trainer.export.opening import TEMPLATES, harmless, opening
from qnnobs.trainer.export.precision import check_float
from qnnobs.trainer.export.printer import network_in_c, varying_parts
from qnnobs.trainer.replay.gains import trimmed
from qnnobs.trainer.review import provenance

if TYPE_CHECKING:
    from qnnobs.trainer.export.fixed.choice import Choice


class Export(NamedTuple):
    text: str
    fixed: "Choice | None"


def c_header(
    policy: Policy,
    *,
    type: str = "float",
    prefix: str = "obs",
    ranges: Mapping[str, float] | None = None,
    gain: str | None = None,
    network: str = "auto",
) -> str:
    """The text of a C99 and C++11 header that computes what Observer does.

    Args:
        type: "float", "double", or "fixed" for integers alone.
        prefix: begins every name, as in obs_state, obs_reset and obs_step.
        ranges: for fixed point, the largest size of inputs, outputs or states, by name. The
            others' come from the training record.
        gain: "constant" exports the constant gain that a varying policy keeps, as fixed point
            always does. A warning says what that costs in accuracy.
        network: "off" leaves out the policy's network. So does fixed point, or a `gain` other than
            the one that it was fitted to, and a warning then says what that costs.

    Raises:
        InputError: the prefix is no C name, or rounding to float would make the observer unstable
            or let it drift by over 1 %, or a signal lies too far from zero for a float. Lesser
            losses are warned of. In fixed point: the policy has equations, a range is wrong or
            lacking, or no width is stable and fine enough. The policy has no gain of that kind.
    """
    return exported(policy, type, prefix, ranges, gain, network).text


def exported(
    policy: Policy,
    type: str,
    prefix: str,
    ranges: Mapping[str, float] | None,
    gain: str | None = None,
    network: str = "auto",
) -> Export:
    """`c_header`, with the words that were chosen for it."""
    if type not in ("float", "double", "fixed"):
        raise InputError(f"unknown type {type!r}. Use float, double or fixed")
    if ranges and type != "fixed":
        raise InputError("only fixed point takes ranges. Add --type fixed, or leave them out")
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9]*(_[A-Za-z0-9]+)*", prefix) or len(prefix) > 40:
        raise InputError(
            f"the prefix {prefix!r} is not a C name. Use up to 40 letters, digits and single "
            "underscores, beginning with a letter"
        )
    policy = as_exported(policy, type, gain, network)
    if type == "fixed":  # slow to import
        from qnnobs.trainer.export.fixed.c_source import fixed_header
        from qnnobs.trainer.export.fixed.choice import choose

        choice = choose(policy, ranges)
        return Export(fixed_header(choice, prefix), choice)
    if type == "float":
        check_float(policy)
    return Export(_floating_header(policy, type, prefix), None)


def as_exported(policy: Policy, type: str, gain: str | None, network: str = "auto") -> Policy:
    """The policy with the kind of gain, and the network, that a header of this type will have."""
    if network not in ("auto", "off"):
        raise InputError(f"unknown network {network!r}. Use auto or off")
    if gain not in (None, "auto", "constant", "varying"):
        raise InputError(f"unknown gain {gain!r}. Use constant or varying")
    if gain == "varying" and type == "fixed":
        raise InputError("fixed point takes only a constant gain. Leave out --gain, or use float")
    if gain == "varying" and not policy.variances:
        raise InputError("this policy has only a constant gain. Train with --gain varying")
    falls_back = policy.variances and (gain == "constant" or type == "fixed")
    kept = with_constant_gain(policy) if falls_back else policy
    if policy.network and network == "auto" and (falls_back or type == "fixed"):
        warn(f"this leaves out the policy's network, {_without_network(policy)}")
    if not falls_back:
        return with_network(policy, None) if network == "off" or type == "fixed" else policy
    trained = provenance.read(policy)
    compared = trained and trained.decision and trained.decision.comparison
    cost = f" In training, {compared}" if compared else ""
    warn(f"this exports the policy's constant gain, and not its varying one.{cost}".rstrip("."))
    return kept


def _without_network(policy: Policy) -> str:
    assert policy.network
    pairs = zip(policy.model.states, policy.network.ratios, strict=True)
    costs = [f"{1 / ratio:.2f} times as large in {name!r}" for name, ratio in pairs if ratio != 1]
    return f"without which the error was {' and '.join(costs)}" if costs else "which corrects it"


def _floating_header(policy: Policy, type: str, prefix: str) -> str:
    model, code = policy.model, Arithmetic(type, prefix)
    search = prior.search_for(model, policy.prior)
    values: dict[str, Any] = {
        "obs": prefix,
        "real": f"{prefix}_real",
        "type": type,
        "hash": policy.hash,
        "code": code,
        "policy": policy,
        "model": model,
        "varying": policy.variances is not None,
        "infinity": np.inf,
        **_errors(policy, search.sensor, code),
        **_start(model, search, code),
        **_error_bars(policy, code),
    }
    templates = {name: name for name in ("errors", "start", "calls", "numbers")}
    templates["fields"] = f"{policy.gain}-fields"
    if policy.variances:
        values |= varying_parts(policy, code) | {"gate": policy.gate, "window": 1}
    else:
        values |= _corrections(policy, code) | _prediction(model, code)
        sizes = policy.error_bars and policy.error_bars.innovations
        values |= {
            "innovations": sizes is not None and [*sizes],
            "pole": SURPRISE_POLE,
            "cap": SURPRISE_CAP,
        }
        values["gate"], templates["recursion"] = _gate(policy, code), "recursion"
    values["network"] = policy.network and network_in_c(policy, code)
    values["needs_math"] = bool(code.functions - OWN_FUNCTIONS)  # known once all is printed
    values["opening"] = opening(policy, prefix, values["window"])
    for part, template in templates.items():
        values[part] = render(TEMPLATES / f"{template}.h.jinja", **values).strip()
    return render(TEMPLATES / "observer.h.jinja", **values)


def _error_bars(policy: Policy, code: Arithmetic) -> dict[str, Any]:
    bars, states = policy.error_bars, policy.model.states
    unchecked = [
        harmless(name) for i, name in enumerate(states) if not (bars and bars.calibrated[i])
    ]
    trust = [f"For {', '.join(unchecked)} it is {UNCALIBRATED}."] * bool(unchecked)
    if not bars or bars.constant is None or bars.predicted is None:
        return {"trust": trust, "figures": None}
    growth = [""] * len(states)
    for i, (_, slope, centre) in enumerate([] if bars.lasting is None else bars.lasting.T):
        if slope:
            apart = code.sum([(1, f"s->x[{i}]"), (policy.model.x0[i] - centre, "")])
            growth[i] = f"{code.literal(slope)} * {code.applied('abs', [apart])}"
    return {"trust": trust, "figures": [*zip(bars.constant, bars.predicted, growth, strict=True)]}


def _errors(policy: Policy, sensor: Program | None, code: Arithmetic) -> dict[str, Any]:
    model = policy.model
    limits = dynamics.error_limits(model, code.digits)
    if code.digits < 53 and not policy.variances:
        # Leave a float room for what the gains make of an error.
        on_errors = np.vstack([policy.K, policy.M])[:, -policy.window * model.p :]
        gains = np.abs(on_errors).reshape(-1, model.p).max(axis=0, initial=1)
        limits = np.minimum(limits, LARGEST / 2 ** np.floor(np.log2(gains)))
    statements, outputs = code.program(sensor) if sensor else ([], [])
    errors = [f"y[{i}] - {output}" for i, output in enumerate(outputs)] or [
        code.sum([(1, f"y[{i}]"), (-model.y0[i], ""), *_product(model, -D, -C, code)])
        for i, (C, D) in enumerate(zip(model.C, model.D, strict=True))
    ]
    return {
        "sensor": statements,
        "output_errors": errors,
        "limits": limits,
        "needs_u": conditions.needs_u(model),
    }


def _corrections(policy: Policy, code: Arithmetic) -> dict[str, Any]:
    n, p = policy.model.n, policy.model.p
    past = window_of(trimmed(np.abs(policy.K) + np.abs(policy.M), p), p) - 1
    old_w = [f"s->w[{i}]" for i in range((policy.window - 1) * n)]
    old_e = [f"s->e[{i}]" for i in range((policy.window - 1) * p)]
    w, e = [f"w[{i}]" for i in range(n)], [f"e[{i}]" for i in range(p)]

    def times_window(row: Array) -> str:
        # The newest error comes last, so that the processor can sum the rest while it waits.
        terms = zip(row, old_w + e + old_e, strict=True)
        return code.sum(sorted(terms, key=lambda term: term[1] in e))

    shifts = [
        *zip(old_w[: past * n], w + old_w, strict=False),
        *zip(old_e[: past * p], e + old_e, strict=False),
    ]
    return {
        "window": past + 1,
        "corrections": [times_window(row) for row in policy.K],
        "updates": [times_window(row) for row in policy.M],
        "shifts": shifts[::-1],
    }


def _prediction(model: Model, code: Arithmetic) -> dict[str, Any]:
    if model.equations:
        program = dynamics.advance_program(model)
        statements, results = code.program(program)
        return {"integration": statements, "predictions": results, "substeps": program.repeats}
    rows = enumerate(zip(model.A, model.B, strict=True))
    terms = ([*_product(model, B, A, code), (1, f"w[{i}]")] for i, (A, B) in rows)
    return {"integration": [], "predictions": [code.sum(row) for row in terms], "substeps": 1}


def _product(model: Model, on_u: Array, on_x: Array, code: Arithmetic) -> list[Term]:
    """The terms of on_u (u - u0) + on_x x."""
    u = [code.sum([(1, f"u[{j}]"), (-offset, "")]) for j, offset in enumerate(model.u0)]
    signals = [f"({text})" if " " in text else text for text in u]
    signals += [f"x[{j}]" for j in range(model.n)]
    return list(zip([*on_u, *on_x], signals, strict=True))


def _start(model: Model, search: prior.Search, code: Arithmetic) -> dict[str, Any]:
    statements, slopes = code.program(search.jacobian) if search.jacobian else ([], [])
    a = [f"a[{j}]" for j in range(model.n)]
    return {
        "search": search,
        "tries": prior.TRIES,
        "slack": prior.SLACK,
        "largest": LARGEST,
        "likely_states": [
            code.sum([(offset, ""), *zip(row, a, strict=True)])
            for offset, row in zip(search.mean - model.x0, search.root, strict=True)
        ],
        "slope_statements": statements,
        "slopes": slopes or (model.C @ search.root / search.unit[:, None]).ravel(),
    }


def _gate(policy: Policy, code: Arithmetic) -> dict[str, Any] | None:
    if policy.gate is None:
        return None
    return {
        "thresholds": list(map(code.literal, np.minimum(policy.gate.threshold, LARGEST))),
        "patience": policy.gate.patience,
        "opening": code.literal(OPENING),
        "closing": code.literal(closing_rate(policy.spectral_radius)),
    }
