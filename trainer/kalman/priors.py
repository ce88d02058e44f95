"""What a search believes before it sees the logs. The worse a model fits, the more that counts.

A wrong model's likelihood can be raised by bending its states, and by about as much as its misfit.
"""

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.trainer.fit.adjustable import PRIOR_SHARE
from qnnobs.trainer.fit.levenberg_marquardt import Block, Point
from qnnobs.trainer.kalman import whiteness
from qnnobs.trainer.kalman.initial_state import is_hidden
from qnnobs.trainer.kalman.space import NO_OUTLIER, Space
from qnnobs.trainer.loss.objective import slopes
from qnnobs.trainer.replay import varying

TRUST = 1e-3  # the least loss that a move of one prior deviation must gain
_BY_MISFIT = 0.03  # and the share of the misfit
_ANY_MOVE = 0.03  # of that charge, for a move that leaves the hidden states where they were
_DEAF = 10.0  # added to the sensors' log variances, so that the model alone moves the states
_TIED = 100.0  # the charge that holds variances together


def on_parameters(space: Space, point: Point) -> Block:
    """Of parameters that explain the outputs alike, it favours those that spare hidden states."""
    if not len(point["parameters"]):
        return Block()
    J, misfit = _hidden_slopes(space, point), whiteness.misfit(space, point)
    own = np.diag(np.where(space.adjustable.stated, 1, _ANY_MOVE))
    return space.adjustable.prior((TRUST + _BY_MISFIT * misfit) * (J @ J.T + own))


def on_noise(space: Space, point: Point, precision: float) -> dict[str, Block]:
    """About the log variances of a point. Outputs that are tied move together."""
    same = np.eye(space.model.p)
    outputs = precision * same + _TIED * (same - space.sharing)
    return {
        name: block._replace(
            centre=point[name], precision=outputs if name == "outputs" else precision
        )
        for name, block in space.noise.items()
    }


def _hidden_slopes(space: Space, point: Point) -> Array:
    """(q, rows), of the hidden states by each parameter. One that scales them has length one."""
    q, hidden = len(point["parameters"]), is_hidden(space.model)
    if not hidden.any():
        return np.eye(q)
    deaf = point | {"outputs": point["outputs"] + _DEAF, "outlier": NO_OUTLIER}
    moved = (deaf | {"parameters": point["parameters"] + d} for d in 1e-4 * np.eye(q + 1, q, -1))
    filters = [space.member(each).with_variances(lost=None) for each in moved]
    x = varying.run(filters, space.data.signals, "now")[0][:, space.data.fitted][:, :, hidden]
    J = slopes(x / (x[0].std(axis=0) + 1e-300), np.full(q, 1e-4 * PRIOR_SHARE * len(x[0]) ** 0.5))
    return np.asarray(J / np.maximum(np.linalg.norm(J, axis=1, keepdims=True), 1))
