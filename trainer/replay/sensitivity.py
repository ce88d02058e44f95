"""How a replay changes with the gains and with the model's adjustable values."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.trainer.replay import kernels
from qnnobs.trainer.replay.dynamics import Dynamics
from qnnobs.trainer.replay.gains import Candidate
from qnnobs.trainer.replay.kernels import Rows
from qnnobs.trainer.replay.replay import Signals, Trace

STEP = 1e-6  # of a finite difference, in units of the size of what is moved
_CHUNK = 1024  # rows at a time, so that memory does not grow with the log


class Perturbations(NamedTuple):
    """What finite differences need."""

    x: Array  # (n,), a step for each state
    models: list[Dynamics]  # with each adjustable value moved by STEP units in turn


def jacobian(
    function: Callable[[Dynamics, Array], Array],
    dynamics: Dynamics,
    x: Array,
    perturbations: Perturbations,
) -> Array:
    """The derivatives (S, c, n + q) by [x, theta] of function(dynamics, x) (S, c), for x (S, n)."""
    base = function(dynamics, x)
    moves = zip(np.diag(perturbations.x), perturbations.x, strict=True)
    by_x = [(function(dynamics, x + move) - base) / step for move, step in moves]
    by_theta = [(function(other, x) - base) / STEP for other in perturbations.models]
    return np.asarray(np.nan_to_num(np.stack(by_x + by_theta, axis=-1), posinf=0, neginf=0))


def sensitivities(
    candidate: Candidate,
    signals: Signals,
    trace: Trace,
    rows: Rows,
    perturbations: Perturbations,
    of_cost: bool,
) -> Iterator[tuple[slice, Array]]:
    """Yield parts of `rows`, and on them the derivatives (part, d, P) by K's rows and then theta.

    They are of [w[k], e[k]] if `of_cost`. Otherwise they are of x[k] + w[k], which is x[k|k] for a
    candidate that corrects first.
    """
    dynamics, n, p = candidate.dynamics, trace.n, signals.y.shape[1]
    corrects_first, size = candidate.M is None, candidate.K.size + len(perturbations.models)
    ring = np.zeros(((candidate.window + 1) * (2 * n + p), size))
    (K, y), ages = kernels.plain(candidate.K, signals.y), signals.age
    stepped = trace.current if corrects_first else trace.x
    for first in range(0, rows[-1] + 1, _CHUNK):
        chunk = slice(first, first + _CHUNK)
        F, h = model_jacobians(
            dynamics, stepped[chunk], trace.x[chunk], signals.u[chunk], perturbations
        )
        part = slice(*np.searchsorted(rows, [chunk.start, chunk.stop]))
        out = np.empty((len(rows[part]), n + p if of_cost else n, size))
        kernels.differentiate(
            K, corrects_first, F, h, y, trace.table, first, ages[chunk], ring, rows[part], out
        )
        yield part, out


def model_jacobians(
    dynamics: Dynamics, stepped: Array, measured: Array, u: Array, perturbations: Perturbations
) -> list[Array]:
    """The slopes of F at `stepped` and of h at `measured`; one row of each if they never vary."""
    if not (dynamics.equations or perturbations.models):
        return kernels.plain(dynamics.A[None], dynamics.C[None])
    return kernels.plain(
        jacobian(lambda d, x: d.advance(x, u), dynamics, stepped, perturbations),
        jacobian(lambda d, x: d.measure(x, u), dynamics, measured, perturbations),
    )
