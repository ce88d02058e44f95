"""Following the times that a board prints, one at a time."""

import math
import statistics

from qnnobs.runtime.common.errors import InputError, warn
from qnnobs.runtime.common.limits import DT_TOLERANCE

_PACE_SAMPLES = 20  # over which the board's sample time is checked
_SUSPECT_GAP = 10  # samples; a longer jump is believed only once the next time agrees with it
_WRAP = 2.0**32


class BoardClock:
    def __init__(self, dt: float) -> None:
        self._dt, self._elapsed, self._steps = dt, -dt, list[float]()
        self._scale: float | None = None
        self._last: float | None = None
        self._suspect: float | None = None

    def tick(
        self, stamp: float | None, scale: float | None, damaged: int
    ) -> tuple[float, int, bool] | None:
        """Seconds elapsed, samples lost and whether the board restarted; None for a doubtful time.

        `scale` is seconds to a count, or None to take s, ms or us, whichever fits. Without a
        stamp, each of the `damaged` lines is taken to be one lost sample. Raises InputError if the
        board's pace is far from the model's.
        """
        if stamp is None or self._last is None:
            lost = damaged if stamp is None and self._elapsed >= 0 else 0
            self._last, self._elapsed = stamp, self._elapsed + (1 + lost) * self._dt
            return self._elapsed, lost, False

        step, restarted = self._since(self._last, stamp, scale), False
        if not 0 < step < _SUSPECT_GAP * self._dt:
            suspect, self._suspect = self._suspect, stamp
            if suspect is None or (pace := self._since(suspect, stamp, scale)) <= 0:
                return None
            if pace >= _SUSPECT_GAP * self._dt:
                self._check_pace(pace)
                return None
            restarted = step <= 0
        else:
            self._check_pace(step)
        self._last, self._suspect = stamp, None
        self._elapsed = 0.0 if restarted else self._elapsed + step
        return self._elapsed, 0 if restarted else max(round(step / self._dt) - 1, 0), restarted

    def _since(self, earlier: float, later: float, scale: float | None) -> float:
        counts = later - earlier + (_WRAP if earlier - later > 0.999 * _WRAP else 0)
        scale = scale or self._scale
        if scale is None and counts > 0:
            scale = min((1, 1e-3, 1e-6), key=lambda s: abs(math.log(counts * s / self._dt)))
            self._scale = scale if len(self._steps) > 2 else None
        return counts * (scale or 1)

    def _check_pace(self, step: float) -> None:
        if len(self._steps) == _PACE_SAMPLES:
            return
        self._steps.append(step)
        if len(self._steps) < _PACE_SAMPLES:
            return
        typical = statistics.median(self._steps)
        pace = statistics.fmean(step for step in self._steps if step < 1.6 * typical)
        message = (
            f"the board's sample time is {pace:.4g} s, but the model's is {self._dt:.4g} s. "
            "Change the board's rate, or dt in the plant file"
        )
        if abs(pace / self._dt - 1) > 5 * DT_TOLERANCE:
            raise InputError(message)
        if abs(pace / self._dt - 1) > DT_TOLERANCE:
            warn(message)
