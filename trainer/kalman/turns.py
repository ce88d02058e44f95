"""Angles that no sensor can tell from themselves plus a turn."""

from contextlib import suppress

import numpy as np

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.runtime.common.errors import InputError
from qnnobs.runtime.formulas.expressions import names
from qnnobs.runtime.model.model import Model

TURN = "2*pi"


def periods_with_unseen_turns(model: Model) -> Array:
    """(n,), the states' periods; and a turn for any that no equation or sensor can tell apart."""
    periods, equations = model.state_periods.copy(), model.equations
    trees = (*equations.derivatives, *equations.measurements) if equations else ()
    used = {name for tree in trees for name in names(tree)}  # any other has no period at all
    for i, name in enumerate(model.states):
        if name in used and not periods[i] and name not in model.outputs:
            with suppress(InputError):
                periods[i] = model.replace(wrap=model.wrap | {name: TURN}).state_periods[i]
    return periods


def with_turns(model: Model, slipped: Mask) -> Model:
    """The model, wrapping each of those states (n,) that it does not wrap already."""
    turns = {model.states[i]: TURN for i in np.flatnonzero(slipped & (model.state_periods == 0))}
    return model.replace(wrap=model.wrap | turns) if turns else model
