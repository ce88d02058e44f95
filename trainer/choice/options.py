"""The options of `train`, checked before any log is read."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from qnnobs.runtime.common.arrays import Array, Mask, finite, numbers, vector
from qnnobs.runtime.common.errors import InputError
from qnnobs.runtime.common.limits import MAX_HORIZON, check_window
from qnnobs.runtime.common.text import suggestion
from qnnobs.runtime.model.conditions import check_constant_gain
from qnnobs.runtime.model.model import Model
from qnnobs.trainer.iteration.closed_form import check_reveals_state
from qnnobs.trainer.iteration.window import default_window
from qnnobs.trainer.qnn.sdp import Fit
from qnnobs.trainer.replay.dataset import Dataset

GAINS = ("auto", "constant", "varying")
METHODS = ("plain", "guarded", "refined")


@dataclass(frozen=True, eq=False)
class Options:
    method: str
    window: int | None
    fit: Fit
    probing: Array | None  # (n,), standard deviations
    seed: int
    max_rows: int
    horizon: int | None
    gate: bool | None  # None for a gate only if the logs have false readings
    gain: str
    constant_by: str  # what the user gave that holds the gain constant, if anything
    network: bool

    @property
    def to_vary(self) -> str:
        """How to lift what holds the gain constant."""
        return f"Leave out {self.constant_by}, so that the gain may vary"

    def scored_rows(self, data: Dataset) -> Mask:
        """Those held out, except by the plain method, which fits to every row."""
        return data.scored if self.method == "plain" else data.held_out

    def window_for(self, model: Model, data: Dataset) -> int:
        """The given window or the default. Raises InputError if it is too short for the method."""
        plain = self.method == "plain"
        window = self.window or default_window(model, len(data.scored), exact=plain)
        if plain:
            check_reveals_state(model, window)
        return window


def checked_options(
    model: Model,
    method: str,
    window: int | None,
    fit: Fit,
    probing: ArrayLike | None,
    seed: int,
    max_rows: int,
    horizon: int | None,
    gate: bool | None,
    gain: str,
    network: str = "auto",
) -> Options:
    """Raises InputError for an option that `train` cannot use with this model."""
    if not isinstance(model, Model):
        raise InputError("train takes a Model. For a plant file, pass Model.load(path)")
    if method not in METHODS:
        raise InputError(f"unknown method {method!r}. {suggestion(str(method), METHODS)}")
    if window is not None:
        window = check_window(_whole("window", window, 1), model.n, model.p)
    seed, max_rows = _whole("seed", seed, 0), _whole("max_rows", max_rows, 1000)
    horizon = None if horizon is None else _whole("horizon", horizon, 1)
    if horizon and horizon > MAX_HORIZON:
        raise InputError(
            f"horizon is {horizon}, and the limit is {MAX_HORIZON}. Give fewer samples"
        )
    if gate not in (None, True, False):
        raise InputError(f"gate must be True, False or None, not {gate!r:.40}")
    if gain not in GAINS:
        raise InputError(f"unknown gain {gain!r}. {suggestion(str(gain), GAINS)}")
    if network not in ("auto", "off"):
        raise InputError(f"unknown network {network!r}. Use auto or off")
    own_cost = model.Q is not None or model.R is not None
    papers = [f"--method {method}"] * (method != "refined") + ["Q and R"] * own_cost
    if papers and gain == "varying":
        raise InputError(f"a varying gain does not go with {' or '.join(papers)}. Leave out either")
    constant_by = " and ".join(["--gain constant"] * (gain == "constant") + papers)
    if constant_by:
        check_constant_gain(model, f"Leave out {constant_by}")
    probed, gain = _deviations(probing, model.n), "constant" if constant_by else gain
    corrects = network == "auto" and not (own_cost or method == "plain")  # which aim at no state
    return Options(
        method, window, fit, probed, seed, max_rows, horizon, gate, gain, constant_by, corrects
    )


def _deviations(probing: ArrayLike | None, n: int) -> Array | None:
    if probing is None:
        return None
    given = finite("probing", numbers("probing", probing))
    sizes = np.full(n, given.item()) if given.size == 1 else vector("probing", given, n)
    if (sizes <= 0).any():
        raise InputError("probing must be above zero. Leave it out to have it chosen")
    return sizes


def _whole(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}")
    return int(value)
