"""What the host asks of the motor: state feedback, the caller's own input, and a shake."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from qnnobs.hil.simulation.excitation import excitation, wire_limit
from qnnobs.runtime.common.arrays import Array, matrix, vector
from qnnobs.runtime.common.errors import InputError, RunError, warn
from qnnobs.runtime.formulas.linear import spectral_radius
from qnnobs.runtime.model.model import Model
from qnnobs.runtime.model.plantfile import matlab_matrix
from qnnobs.runtime.model.wrapping import shortest

_SHAKE_SHARE = 0.2  # of the limit, beside a controller, which needs the rest


class Command:
    """u = clip(u0 - F (x[k+1] - x0) + held + shake), from those of the three that there are.

    Nothing is driven without a limit. Raises InputError for options that do not go together.
    """

    def __init__(
        self,
        model: Model,
        limit: float | None = None,
        drive: str | None = None,
        bandwidth: float | None = None,
        feedback: ArrayLike | None = None,
    ) -> None:
        if bandwidth is not None and drive is None:
            raise InputError("--bandwidth must go with --drive. Add --drive prbs or chirp")
        if limit is None and (drive is not None or feedback is not None):
            option = "--feedback" if drive is None else "--drive"
            raise InputError(f"{option} needs --limit, the largest input that is safe for the rig")
        if limit is not None and not model.m:
            raise InputError("the model has no inputs to drive. Name them in the plant file")
        self._model = model
        self.limit = 0.0 if limit is None else wire_limit(limit)
        self._F = None if feedback is None else _gain(feedback, model)
        self._shakes: Iterator[Sequence[float]] | None = (
            None if drive is None else excitation(drive, self.limit, model.dt, model.m, bandwidth)
        )
        self._shake: Sequence[float] | None = None
        self._held: Array | None = None

    @property
    def driving(self) -> bool:
        return not (self._held is None and self._F is None and self._shakes is None)

    def hold(self, u: ArrayLike) -> None:
        """Keep u (m,) until the next call. Raises InputError, holding zero, if it is unusable."""
        if not self.limit:
            raise InputError("drive needs a limit. Pass connect the largest safe input, as limit=")
        self._held = np.zeros(self._model.m)
        if not np.isfinite(given := vector("u", u, self._model.m)).all():
            raise InputError("u holds NaN or infinity, so zero was sent. Check the controller")
        self._held = given.copy()

    def drop(self) -> None:
        if self._held is not None:
            self._held = np.zeros(self._model.m)

    def advance(self) -> None:
        """Move on to the next sample."""
        if self._shakes:
            self._shake = next(self._shakes)

    def value(self, x_next: Sequence[float]) -> Sequence[float] | None:
        """u[k+1], or None if nothing drives. Raises RunError if the feedback overflows."""
        model, u = self._model, self._held
        if u is None and self._F is None:
            return self._shake
        with np.errstate(all="ignore"):
            if self._F is not None:
                away = x_next - model.x0
                away = shortest(away, model.state_periods) if model.wrap else away
                u = model.u0 - self._F @ away + (0 if u is None else u)
            assert u is not None
            total = (u + _SHAKE_SHARE * np.array(self._shake) if self._shake else u).tolist()
        if not all(map(math.isfinite, total)):
            raise RunError("the feedback is not finite, so the rig was stopped. Check its gain")
        return [min(max(value, -self.limit), self.limit) for value in total]


def _gain(given: ArrayLike, model: Model) -> Array:
    values = matlab_matrix("--feedback", given) if isinstance(given, str) else given
    F = matrix("--feedback", values, model.m, model.n, "inputs x states")
    with np.errstate(all="ignore"):
        closed = model.A - model.B @ F
    if not np.isfinite(closed).all() or spectral_radius(closed) > 1 + 1e-9:
        warn(
            "by the model, this feedback leaves the operating point unstable. The input is "
            "u0 - F (x - x0), so check the gain's signs and order, and [operating_point]"
        )
    return F
