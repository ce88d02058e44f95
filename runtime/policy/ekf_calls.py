"""What a user may call on a varying gain, as routines that Python and C both run.

Beside the slots of `ekf`, they keep:

    updated    1 between an update and the prediction after it
    before     meanwhile, what the update changed, so that another can start afresh
    rejected   for each output, how many readings the gate has rejected

They read "u" and "y", and "h": the length of a part of an uneven step, and how many parts it has.
They write the caller's "x_now", "x_next" and "deviations".
"""

from itertools import accumulate

import numpy as np

from qnnobs.runtime.formulas.program import LARGEST, Variable
from qnnobs.runtime.formulas.routines import Block, Writer, written
from qnnobs.runtime.model.conditions import describing_inputs, if_usable
from qnnobs.runtime.policy import ekf
from qnnobs.runtime.policy.error_bars import ErrorBars
from qnnobs.runtime.policy.policy import Policy
from qnnobs.runtime.policy.system import System, matrices_of, takes_uneven_steps

MOST_SAMPLES = 10_000  # the longest uneven step, in units of dt
_MOST_UNROLLED = 6  # states. Written out, the code of a covariance grows as their cube


def filter_of(policy: Policy, digits: int = 53) -> ekf.Filter:
    assert policy.variances
    noise, gate = ekf.floored(policy.variances), policy.gate
    system = System(policy.model, lambda _: matrices_of(policy.model))
    bounded = gate and (lambda _: gate._replace(threshold=np.minimum(gate.threshold, LARGEST)))
    anneals = noise.annealing is not None
    compact = policy.model.n > _MOST_UNROLLED
    return ekf.Filter(
        system, lambda _: noise, bounded, anneals=anneals, digits=digits, compact=compact
    )


def routines(policy: Policy, parts: ekf.Filter) -> dict[str, Block]:
    """In an order in which each invokes only those before it."""
    model, sizes = policy.model, parts.belief
    n, p = model.n, model.p
    screened = describing_inputs(model).any(axis=1) | np.isin(model.outputs, [*model.valid])

    places = zip(sizes.items(), accumulate(sizes.values(), initial=0), strict=False)
    kept = [(Variable(name, 0), Variable("before", at), size) for (name, size), at in places]
    shared = n > _MOST_UNROLLED and model.equations is not None  # one long routine, and not two

    def carry(w: Writer) -> None:
        parts.propagate(w, *w.load("span", 2))

    def substep(w: Writer) -> None:
        if shared:
            w.store("span", [model.dt / parts.system.substeps, parts.system.substeps])
            w.invoke("carry")
        else:
            parts.propagate(w)

    def uneven_part(w: Writer) -> None:
        if shared:
            w.store("span", w.given("h", 2))
            w.invoke("carry")
        else:
            parts.propagate(w, *w.given("h", 2))

    def take_back(w: Writer) -> None:
        for own, before, size in kept:
            w.copy(own, before, size)

    def end_sample(w: Writer) -> None:
        for i in range(p if policy.gate else 0):
            with w.unless_below(w.load("refused", 1, i)[0], 0.5):
                w.count("rejected", i)
                w.store("refused", 0.0, i)
        w.store("updated", 0.0)
        w.store("x_next", parts.system.absolute(w, w.load("x", n)))

    def update(w: Writer) -> None:
        with w.below(w.load("updated")[0], 0.5):
            for own, before, size in kept:
                w.copy(before, own, size)
            w.store("readings", np.full(p, 2 * LARGEST))
        with w.otherwise():
            w.invoke("take_back")
        for i, (y, limit) in enumerate(zip(w.given("y", p), parts.limits, strict=True)):
            with w.below(y, limit), if_usable(w, model, i):
                w.store("readings", y, i)
        w.invoke("correct")
        w.store("updated", 1.0)
        w.store("x_now", parts.system.absolute(w, parts.system.wrapped(w, w.load("x", n))))

    def predict(w: Writer) -> None:
        w.invoke("substep", parts.system.substeps)
        w.invoke("end_sample")

    def screen(w: Writer) -> None:
        for i, y in enumerate(w.given("y", p)):
            if screened[i]:
                w.store("readings", 2 * LARGEST, i)
            with if_usable(w, model, i):
                w.store("readings", y, i)

    def step(w: Writer) -> None:
        with w.unless_below(w.load("updated")[0], 0.5):
            w.invoke("take_back")
        screen(w)
        w.invoke("correct")
        w.invoke("predict")

    def deviation(w: Writer) -> None:
        bars = policy.error_bars or ErrorBars(np.zeros(n, bool), np.ones(n))
        roots = np.array([w.call("sqrt", v) for v in bars.variances(parts.variances(w))])
        w.store("deviations", roots + bars.growth(w.load("x", n) + model.x0))

    ordered = (
        *parts.factors.routines(),
        *(parts.widen, parts.restart, parts.correct, carry, substep, screen, parts.confine),
        *(uneven_part, take_back, end_sample, update, predict, step, deviation),
    )
    needed = {
        "carry": shared,
        "screen": screened.any(),
        "confine": model.bounds or model.unit_length,
        "uneven_part": takes_uneven_steps(model),
    }
    return written(*(part for part in ordered if needed.get(part.__name__, True)))
