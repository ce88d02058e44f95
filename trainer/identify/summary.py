"""An identified model with its evidence, in words, tables and JSON."""

import cmath
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.model.model import Model
from qnnobs.trainer.identify.records import Records

Table = list[list[str]]
_POOR = 0.5  # a held-out RMS error, over the signal's standard deviation
_CURVED = 0.25  # the share of a mean square error that a cubic removes
_NEGLIGIBLE = 1e-4  # an error, likewise, whose shape no longer matters
_REMEDY = (
    "If you know the physics, write it as equations; `qnnobs init --template pendulum` shows how"
)


@dataclass(frozen=True, eq=False)
class Identified:
    model: Model
    records: Records
    errors: Array  # (N, p + r) in standard units, before the held-out rows were fitted too
    squares: dict[int, Array]  # by order, (p + r,) held-out mean squares in standard units
    nonlinear_shares: Array  # (p + r,)
    placing: str = ""  # how the first log's streams were put on its rows

    @property
    def names(self) -> list[str]:
        """Of the outputs, and then the references."""
        return [*self.model.outputs, *self.model.references]

    @property
    def titles(self) -> list[str]:
        return [f"next {name}" for name in self.model.outputs] + list(self.model.references)

    def held_out_errors(self, order: int) -> Array:
        """(p + r,), RMS in the user's units."""
        return np.asarray(np.sqrt(self.squares[order]) * self.records.spread[self.model.m :])

    def cautions(self) -> list[str]:
        errors, found = np.sqrt(self.squares[self.model.n]), []
        curved = np.where(errors > _NEGLIGIBLE, self.nonlinear_shares, 0)
        if curved[i := curved.argmax()] > _CURVED:
            found.append(
                f"the rig is not linear: a cubic in its state and inputs explains {curved[i]:.0%} "
                f"of the squared error in {self.names[i]!r}, so expect this model to hold only "
                f"for motion like that in the logs. {_REMEDY}"
            )
        if errors[i := errors.argmax()] > _POOR:
            found.append(
                f"a linear model explains {self.names[i]!r} badly: its held-out error is "
                f"{errors[i]:.0%} of its standard deviation. It is mostly noise, or an input is "
                f"missing, or the rig is not linear. {_REMEDY}"
            )
        return found

    def about_states(self) -> str:
        spare = self.model.states[self.records.r :]
        if not self.records.r:
            return (
                "With no reference, the states have no physical meaning. "
                "The model still serves for filtering the outputs, and for control."
            )
        named = f"The references are states: {', '.join(self.model.references)}."
        return named + f" The rest have no physical meaning: {', '.join(spare)}." * bool(spare)

    def about_errors(self) -> str:
        references = ", and of each reference as estimated without it" * bool(self.records.r)
        return (
            f"RMS errors over {self.records.held_out.sum():,} held-out rows, of each output one "
            f"sample ahead{references}."
        )

    def order_table(self) -> Table:
        rows = {
            f"{n}{' (chosen)' * (n == self.model.n)}": self.held_out_errors(n) for n in self.squares
        }
        rows["standard deviation"] = self.records.spread[self.model.m :]
        body = [[title, *(f"{value:.4g}" for value in row)] for title, row in rows.items()]
        return [["order", *self.titles], *body]

    def pole_table(self) -> Table:
        keys = ("time_constant", "frequency", "damping")
        body = [
            [pole["kind"], *("-" if pole[key] is None else f"{pole[key]:.4g}" for key in keys)]
            for pole in poles(self.model.A, self.model.dt)
        ]
        return [["pole", "time constant (s)", "frequency (Hz)", "damping ratio"], *body]

    def comment(self) -> str:
        """For the top of the plant file."""
        errors = zip(self.titles, self.held_out_errors(self.model.n), strict=True)
        return "\n".join(
            [
                f"Identified from {len(self.errors):,} logged rows by `qnnobs identify`.",
                self.about_states(),
                self.about_errors(),
                *(f"  {title}: {error:.4g}" for title, error in errors),
                *(f"Warning: {caution}." for caution in self.cautions()),
            ]
        )

    def as_dict(self) -> dict[str, Any]:
        def by_name(order: int) -> dict[str, Any]:
            outputs, references = np.split(self.held_out_errors(order), [self.model.p])
            return {
                "order": order,
                "outputs": dict(zip(self.model.outputs, outputs.tolist(), strict=True)),
                "references": dict(zip(self.model.references, references.tolist(), strict=True)),
            }

        return {
            "order": self.model.n,
            "dt": self.model.dt,
            "states": list(self.model.states),
            "held_out_errors": [by_name(order) for order in self.squares],
            "poles": poles(self.model.A, self.model.dt),
            "warnings": self.cautions(),
        }


def poles(A: Array, dt: float) -> list[dict[str, Any]]:
    """Slowest first, one for each pair. With s = log(z) / dt, the time constant is 1 / |Re s|.

    One that oscillates also has its natural frequency |s| / 2 pi, and damping ratio -Re s / |s|.
    """
    found = []
    rates = (cmath.log(z or 1e-300) for z in np.linalg.eigvals(A).tolist() if z.imag >= 0)
    for s in sorted(rates, key=abs):
        steady = abs(s.real) < 1e-12
        kind = "undamped" if steady else "grows" if s.real > 0 else "decays"
        found.append(
            {
                "kind": "integrator" if steady and not s.imag else kind,
                "time_constant": None if steady else dt / abs(s.real),
                "frequency": abs(s) / math.tau / dt if s.imag else None,
                "damping": -s.real / abs(s) if s.imag else None,
            }
        )
    return found
