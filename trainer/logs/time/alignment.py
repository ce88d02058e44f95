"""The offset between two clocks, from a signal on each that move together."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import fftconvolve

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.common.errors import InputError
from qnnobs.trainer.logs.table import check_size
from qnnobs.trainer.logs.time.gridding import interpolated
from qnnobs.trainer.logs.time.timing import median_step

_SMOOTHING = (1, 3, 9)  # standard deviations, in steps of the slower signal
_RELATIONS = ((0, 0), (0, 1), (1, 0))  # how often each signal is differentiated
_MIN_OVERLAP = 1 / 3  # of the shorter signal
_MIN_CORRELATION = 0.6
_MIN_MARGIN = 1.5
_SIGMAS = 3.5  # the log of a ratio of two variances of n samples scatters by 2 / sqrt(n)
_BLOCKS = 12  # stretches of the overlap that are taken to err independently


class Alignment(NamedTuple):
    offset: float  # seconds to add to the second clock
    error: float  # its standard error
    correlation: float  # negative if the two move oppositely
    rate: int | None  # which of the two, 0 or 1, is the rate of the other
    rival: float  # the next best offset
    margin: float  # how many times as much the rival leaves unexplained
    drift: float  # the offset in the second half of the overlap, less that in the first
    chance: float  # the margin that luck alone could give


def align(first: tuple[Array, Array], second: tuple[Array, Array]) -> Alignment:
    """Match two signals, each as rising times (N,) and finite values (N,).

    The offset d maximises |corr(a(t), b(t - d))|, where either may be replaced by its rate, and
    both are smoothed alike. Of several smoothings, the one with the least standard error is used.
    Raises InputError if they do not move together, or do so nearly as well at another offset.
    """
    steps = [median_step(time) for time, _ in (first, second)]
    step = max(min(steps), max(steps) / 4)
    a, b = (_even(*signal, step, own) for signal, own in zip((first, second), steps, strict=True))
    origin = float(first[0][0] - second[0][0])
    matches = (_match(a, b, width * max(steps) / step, step, origin) for width in _SMOOTHING)
    found = [match for match in matches if match]
    strong = [match for match in found if abs(match.correlation) >= _MIN_CORRELATION]
    if not strong:
        best = max((abs(match.correlation) for match in found), default=0)
        raise InputError(
            f"they do not move together (the best correlation is {best:.2f}). Choose two that "
            "measure one movement or its rate, in logs that overlap by a third or more"
        )
    clear = [match for match in strong if match.margin >= match.chance]
    surest = min(clear or strong, key=lambda match: match.error)
    rivals = [m.offset for m in clear if abs(m.offset - surest.offset) > 5 * (m.error + step)]
    if rivals or not clear:
        rates = {0: "the rate of the second", 1: "the integral of the second", None: "the second"}
        raise InputError(
            f"the first follows {rates[surest.rate]} best at an offset of {surest.offset:.4f} s, "
            f"but {(rivals or [surest.rival])[0]:.4f} s fits about as well, as when a movement "
            "repeats. Record an irregular movement too, or pass --offset if you know which is right"
        )
    return surest


def _even(time: Array, values: Array, step: float, own: float) -> Array:
    """The signal at even steps, NaN in its gaps, unwound if it is an angle that wraps."""
    for turn in (2 * np.pi, 360.0):
        middling = np.abs(values - (values.min() + values.max()) / 2) < turn / 4
        if 0.9 < np.ptp(values) / turn < 1.01 and middling.any():
            values = np.unwrap(values, period=turn)
    count = int((time[-1] - time[0]) / step) + 1
    check_size(count, 40)  # the transforms take about that many arrays
    scaled = values / (np.abs(values).max() or 1)
    return interpolated(time - time[0], scaled, step * np.arange(count), step, 4.5 * own)


def _match(a: Array, b: Array, width: float, step: float, origin: float) -> Alignment | None:
    """The best match of evenly spaced signals under one smoothing; None if nothing varies."""
    forms = [
        [
            gaussian_filter1d(x - np.nanmean(x), width, order=k, mode="constant", cval=np.nan)
            for k in (0, 1)
        ]
        for x in (a, b)
    ]
    correlations = np.array([_correlations(forms[0][i], forms[1][j]) for i, j in _RELATIONS])
    fits = correlations**2
    if not fits.any():
        return None
    relation, peak = np.unravel_index(fits.argmax(), fits.shape)
    around = fits[relation, max(peak - 1, 0) : peak + 2]
    if len(around) < 3 or not around.all():  # at the edge of what was tried, so no true peak
        return None
    shift = (around[0] - around[2]) / (2 * (around[0] - 2 * around[1] + around[2]) - 1e-300)
    lag = int(peak) - (len(b) - 1)
    orders = _RELATIONS[relation]
    error, drift, independent = _scatter(forms[0][orders[0]], forms[1][orders[1]], lag)

    padded = np.pad(fits, ((0, 0), (1, 1)))
    tops = np.where((fits >= padded[:, :-2]) & (fits >= padded[:, 2:]), fits, 0).max(axis=0)
    tops[max(peak - 2, 0) : peak + 3] = 0
    # Less than a step's worth of misfit tells nothing, since the peaks fall between steps.
    floor = (2 * around[1] - around[0] - around[2]) / 8 + 1e-9
    return Alignment(
        origin + float(lag + shift) * step,
        float(np.hypot(error, 0.02)) * step,  # interpolation itself is good to about that
        float(correlations[relation, peak]),
        {(0, 1): 0, (1, 0): 1}.get(orders),
        origin + float(tops.argmax() - (len(b) - 1)) * step,
        float((1 - tops.max() + floor) / (1 - around[1] + floor)),
        drift * step,
        max(_MIN_MARGIN, float(np.exp(_SIGMAS * 2 / np.sqrt(independent)))),
    )


def _correlations(a: Array, b: Array) -> Array:
    """Pearson's r of a[k] with b[k - lag] where both are known, from lag 1 - len(b) upwards.

    It is zero where they overlap too little, or either is flat.
    """
    (wa, a), (wb, b) = ((np.isfinite(x).astype(np.float64), np.nan_to_num(x)) for x in (a, b))

    def summed(x: Array, y: Array) -> Array:
        return np.asarray(fftconvolve(x, y[::-1]), np.float64)

    count = np.rint(summed(wa, wb)).clip(1)
    sum_a, sum_b = summed(a, wb), summed(wa, b)
    spread_a = summed(a * a, wb) - sum_a**2 / count
    spread_b = summed(wa, b * b) - sum_b**2 / count
    usable = count >= max(_MIN_OVERLAP * min(wa.sum(), wb.sum()), 2 * _BLOCKS)
    usable &= (spread_a > 1e-9 * (a @ a) + 1e-20) & (spread_b > 1e-9 * (b @ b) + 1e-20)
    together = summed(a, b) - sum_a * sum_b / count
    return np.where(usable, together / np.sqrt(np.where(usable, spread_a * spread_b, 1)), 0).clip(
        -1, 1
    )


def _scatter(a: Array, b: Array, lag: int) -> tuple[float, float, float]:
    """A lag's standard error and drift, in steps, and the independent samples in its misfit.

    To first order a = c0 + c1 b - c1 d b', so each stretch's residuals vote for a change d. The
    votes are weighed by a' b', in which the two sensors' noises average out.
    """
    places = np.arange(max(lag, 0), min(len(a), len(b) + lag))
    rows = np.array(
        [a[places], np.gradient(a)[places], b[places - lag], np.gradient(b)[places - lag]]
    )
    rows = rows[:, np.isfinite(rows).all(axis=0)]
    a, a_slope, b, b_slope = rows - rows.mean(axis=1, keepdims=True)
    gain = (a @ b) / (b @ b)
    residuals = a - gain * b
    votes, weights = (
        np.array([part.sum() for part in np.array_split(x * np.sign(gain), _BLOCKS)])
        for x in (-residuals * b_slope, a_slope * b_slope)
    )
    halves = np.abs(weights.reshape(2, -1).sum(axis=1)) + 1e-300
    early, late = votes.reshape(2, -1).sum(axis=1) / halves
    error = np.std(votes, ddof=1) * np.sqrt(_BLOCKS) / halves.sum()
    echoes = fftconvolve(residuals, residuals[::-1]) / (residuals @ residuals + 1e-300)
    drift = (late - early) * (halves.min() > 0.1 * halves.max())  # a still half shows none
    return float(error), float(drift), float(len(a) / max(echoes @ echoes, 1))
