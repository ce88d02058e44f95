"""The network, written once as routines for numba, for C and for training.

It works beside an observer, whose own state it never changes. It reads the slots "u", "y" and "x",
which is x[k] less the operating point. It corrects "x_now", "x_next" and "deviations" in place,
and keeps these, for which zeros are a fresh start:

    begun        1 once this sample has had an update
    prior        x[k], as it was then
    innovations  the last of each output, scaled; and `before`, those of the sample before
    inputs       the last, scaled. An update need not be given this sample's
    signals      all of them, clipped; and `means`, their running means up to the sample before
    distance     the square of how far they were clipped
    age          the share of the first samples that have passed
    correction   of each state
"""

import math
from functools import partial
from typing import Any

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.formulas.routines import Block, Values, Writer, written
from qnnobs.runtime.model import conditions, constraints, dynamics, linearisation
from qnnobs.runtime.model.model import Model
from qnnobs.runtime.network.network import (
    INNOVATION_SPANS,
    INPUT_SPANS,
    Network,
    Signals,
    fade,
    sizes,
)

FADE_IN = max(INNOVATION_SPANS)  # samples, by when the running means have filled
_CLIPPED = 4.0  # the distance of a signal that is half its range beyond it


class Parts:
    """Writes the routines. An innovation from its `limits` (p,) up counts as missing."""

    def __init__(self, model: Model, signals: Signals, limits: Array) -> None:
        self.model, self._signals, self._limits = model, signals, limits
        self._s, _ = sizes(model, signals.states)
        p, m = model.p, model.m
        pairs = [(i, span) for span in INNOVATION_SPANS for i in range(p)]
        pairs += [(p + j, span) for span in INPUT_SPANS for j in range(m)]
        self._averaged, self._spans = np.transpose(pairs)

    def routines(self, network: Network | None) -> dict[str, Block]:
        """Each invokes only those before it. With no network, they keep the "features" instead."""
        model, n, p = self.model, self.model.n, self.model.p

        def evaluate(w: Writer) -> None:
            features = self._features(w)
            if network is None:
                w.store("features", features)
                return
            z = (features - network.mean) * network.weight
            distance = w.load("distance")[0] + z @ z
            share = fade(distance, partial(w.call, "min"), partial(w.call, "max"))
            neurons = network.W @ np.append(z, 1.0)
            w.store("correction", network.V @ (neurons * neurons) * (share * w.load("age")[0]))

        def begin(w: Writer) -> None:
            w.store("prior", w.load("x", n))
            w.store("before", w.load("innovations", p))
            w.store("begun", 1.0)

        def read(w: Writer) -> None:
            with w.below(w.load("begun")[0], 0.5):
                w.invoke("begin")
            self._take_readings(w)
            w.invoke("evaluate")

        def read_afresh(w: Writer) -> None:
            with w.unless_below(w.load("begun")[0], 0.5):
                w.store("innovations", w.load("before", p))
            w.invoke("read")

        def advance(w: Writer) -> None:
            with w.below(w.load("begun")[0], 0.5):
                w.invoke("begin")
                w.invoke("evaluate")
            w.store("means", self._means(w))
            w.store("inputs", self._scaled(w.given("u", model.m), p))
            w.store("age", w.call("min", w.load("age")[0] + 1 / FADE_IN, 1.0))
            w.store("begun", 0.0)

        def correct_now(w: Writer) -> None:
            self._correct(w, network, "x_now")

        def correct_next(w: Writer) -> None:
            self._correct(w, network, "x_next")

        def narrow(w: Writer) -> None:
            now, later = network.narrowing if network else np.ones((2, n))
            factors = later + (now - later) * w.load("begun")[0]
            w.store("deviations", w.load("deviations", n) * factors)

        parts = (evaluate, begin, read, read_afresh, advance, correct_now, correct_next, narrow)
        return written(*parts)

    def _take_readings(self, w: Writer) -> None:
        model, x = self.model, w.load("prior", self.model.n)
        if sensor := dynamics.sensor_program(model):
            expected = linearisation.linearised(w, sensor, x)[0]
        else:
            expected = model.C @ x + model.D @ (w.given("u", model.m) - model.u0) + model.y0
        for i, e in enumerate(w.given("y", model.p) - expected):
            with w.below(e, dynamics.error_limits(model, 24)[i]), conditions.if_usable(w, model, i):
                short = w.shortest(e, model.output_periods[i])
                with w.below(short, self._limits[i]):
                    w.store("innovations", self._scaled(np.array([short]), i), i)

    def _features(self, w: Writer) -> Values:
        model, x, states = self.model, w.load("prior", self.model.n) + self.model.x0, []
        for i in np.flatnonzero(self._signals.states).tolist():
            turn = model.state_periods[i] / math.tau
            states += [w.call(wave, x[i] / turn) for wave in ("sin", "cos")] if turn else [x[i]]
        own = self._scaled(np.array(states, object), model.p + model.m)
        w.store("distance", 0.0)
        held = [*w.load("innovations", model.p), *w.load("inputs", model.m)]
        for i, value in enumerate([*held, *own]):
            self._clip(w, value, i)
        signals, means = w.load("signals", self._s), self._means(w)
        inputs = self._averaged >= model.p  # whose features are their distances from their means
        return np.append(signals, np.where(inputs, signals[self._averaged] - means, means))

    def _clip(self, w: Writer, value: Any, place: int) -> None:
        with w.below(value, 1.0):
            w.store("signals", value, place)
        with w.otherwise():
            value = w.call("finite", value)  # zero, if it is not, which counts as far too
            beyond = w.call("min", abs(value) - 1, 1.0)
            w.store("signals", w.call("sign", value), place)
            w.store("distance", w.load("distance")[0] + _CLIPPED * beyond * beyond)

    def _means(self, w: Writer) -> Values:
        """They pass over what is far out of range, so as not to remember a cold start."""
        means, signals = w.load("means", len(self._spans)), w.load("signals", self._s)
        trust = w.call("max", 1 - w.load("distance")[0], 0.0)
        return np.asarray(means + (signals[self._averaged] - means) * (trust / self._spans))

    def _scaled(self, values: Values, first: int) -> Values:
        part = slice(first, first + len(values))
        return np.asarray((values - self._signals.middle[part]) * self._signals.scale[part])

    def _correct(self, w: Writer, network: Network | None, slot: str) -> None:
        for i in np.flatnonzero(network.V.any(axis=1)).tolist() if network else []:
            x = w.load(slot, 1, i)[0] + w.load("correction", 1, i)[0]
            centre, period = self.model.x0[i], self.model.state_periods[i]
            w.store(slot, w.shortest(x - centre, period) + centre if period else x, i)
        if network and (self.model.bounds or self.model.unit_length):
            w.store(slot, constraints.confined(self.model, w.load(slot, self.model.n), w.call))
