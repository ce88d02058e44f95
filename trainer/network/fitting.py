"""A QNN for each referenced state, on the error that the chosen gain leaves in x[k|k]."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.runtime.common.errors import RunError, warn
from qnnobs.runtime.model.conditions import optional_inputs
from qnnobs.runtime.model.dynamics import read_anywhere
from qnnobs.runtime.model.model import Model
from qnnobs.runtime.model.wrapping import shortest
from qnnobs.runtime.network.network import Network, Signals
from qnnobs.runtime.network.routines import FADE_IN, Parts
from qnnobs.trainer.network import validation
from qnnobs.trainer.network.replaying import through_network
from qnnobs.trainer.qnn.qnn import QNN
from qnnobs.trainer.replay.dataset import Dataset
from qnnobs.trainer.replay.kernels import Rows
from qnnobs.trainer.replay.replay import Trace

_FEWEST_ROWS, _MOST_ROWS = 200, 6000
_MOST_INPUTS = 24  # principal components. The SDP's unknowns grow with the square of their number
_RARE = 0.001  # the share of a signal's values that lie beyond each end of its range
_CONSTANT = 4.0  # the last input. Being large, it makes linear terms cheaper than squares
_IDLE = 1e-3  # a neuron's weight, below which it is the solver's rounding


class _Inputs(NamedTuple):
    """What the networks could be fitted on."""

    signals: Signals
    mean: Array  # (d,)
    weight: Array  # (d,), as in Network
    basis: Array  # (d + 1, inputs), from the network's [z; 1] to those of the fit
    Z: Array  # (N, inputs)
    clipped: Array  # (N,)


def fitted(model: Model, trace: Trace, data: Dataset, limits: Array, solver: str) -> Network | None:
    """With no narrowing yet; or None unless some state clearly gains. `limits` are as for `Parts`.

    The states are inputs too if that does better, but only where one run can check another.
    """
    errors = shortest(data.references - trace.current, data.state_periods)
    usable = data.fitted & (data.signals.age >= FADE_IN)
    known = np.isfinite(errors) & usable[:, None] & data.well_referenced
    known &= (known.sum(axis=0) >= _FEWEST_ROWS) & (np.where(known, errors, 0) != 0).any(axis=0)
    if not (rows := np.asarray(known.any(axis=1))).any():
        return None
    runs = np.searchsorted(data.signals.bounds, np.arange(len(rows)), "right")
    read = [np.zeros(model.n, bool), ~read_anywhere(model)]
    tried = []
    for states in read if np.ptp(runs[rows]) and read[1].any() else read[:1]:
        inputs = _inputs(model, trace, data, rows, states, limits)
        tried.append((inputs, _choice(inputs, errors, known, runs)))
    inputs, choice = min(tried, key=lambda pair: np.log(pair[1].scores).sum())

    W, V = np.empty((0, len(inputs.basis))), np.empty((model.n, 0))
    for i in np.flatnonzero(choice.betas):
        Z, y = inputs.Z[some := _thinned(known[:, i])], errors[some, i]
        size = np.sqrt(np.mean(y**2))
        taught = validation.labels(y / size, runs[some])
        try:
            qnn = QNN.fit(Z, taught, beta=choice.betas[i] * len(y), solver=solver)
        except RunError as error:
            warn(f"{model.states[i]!r} is left without a network: {error}")
            continue
        active = np.abs(qnn.v) > _IDLE / _CONSTANT**2
        W = np.vstack([W, qnn.W[active] @ inputs.basis.T])
        V = np.hstack([V, np.outer(np.arange(model.n) == i, size * qnn.v[active])])
    ratios = np.where(V.any(axis=1), choice.ratios, 1)
    return Network(*inputs[:3], W, V, ratios, np.ones((2, model.n))) if len(W) else None


def _choice(inputs: _Inputs, errors: Array, known: Mask, runs: Rows) -> validation.Choice:
    """For every state. Those that are known on the same rows share the work."""
    found = np.outer([0.0, 1, 1], np.ones(known.shape[1]))
    groups: dict[bytes, list[int]] = {}
    for i in np.flatnonzero(known.any(axis=0)).tolist():
        groups.setdefault(known[:, i].tobytes(), []).append(i)
    for states in groups.values():
        Y = errors[rows := _thinned(known[:, states[0]])][:, states]
        Y = Y / np.sqrt(np.mean(Y**2, axis=0))
        found[:, states] = validation.chosen(inputs.Z[rows], Y, inputs.clipped[rows], runs[rows])
    return validation.Choice(*found)


def _inputs(
    model: Model, trace: Trace, data: Dataset, rows: Mask, states: Mask, limits: Array
) -> _Inputs:
    """The features are the runtime's own, with each signal's range taken from the `rows`."""
    raw = [*np.where(np.isfinite(data.signals.y), trace.e, np.nan).T, *data.signals.u.T]
    for x, period in zip(trace.x.T[states], model.state_periods[states], strict=True):
        raw += [wave(2 * np.pi * x / period) for wave in (np.sin, np.cos)] if period else [x]
    seen = (values[rows & np.isfinite(values)] for values in raw)
    low, high = np.transpose(
        [np.quantile(v, [_RARE, 1 - _RARE]) if len(v) else (0, 0) for v in seen]
    )
    moves = high - low > 1e-9 * np.abs(high) + 1e-20
    moves[model.p : model.p + model.m] &= ~optional_inputs(model)  # which may be missing in use
    signals = Signals(states, (low + high) / 2, 2 / np.where(moves, high - low, np.inf))

    parts = Parts(model, signals, limits)
    found = through_network(parts, None, trace, data.signals, "features", "distance")
    mean, spread = found[rows, :-1].mean(axis=0), found[rows, :-1].std(axis=0)
    weight = 1 / np.where(spread > 1e-6, spread, np.inf)
    z = (found[:, :-1] - mean) * weight
    edge = np.sqrt(np.quantile(np.sum(z[rows] ** 2, axis=1), validation.EDGE)) or 1.0
    sizes, axes = np.linalg.eigh(z[rows].T @ z[rows])
    axes = axes[:, sizes > 1e-12 * sizes[-1]][:, -_MOST_INPUTS:]  # the SDP would scale up rounding
    basis = block_diag(axes * edge, _CONSTANT)
    Z = np.column_stack([z @ axes, np.full(len(z), _CONSTANT)])
    return _Inputs(signals, mean, weight / edge, basis, Z, found[:, -1])


def _thinned(rows: Mask) -> Rows:
    """An odd stride falls in with few sensors' rhythms."""
    return np.flatnonzero(rows)[:: -(-rows.sum() // _MOST_ROWS) | 1]
