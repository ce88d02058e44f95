"""The rules of training that could be left out, each with a family of rigs that then does worse."""

from typing import NamedTuple
from unittest import mock

import numpy as np

from benchmarks.families import FAMILIES, judged


class Rule(NamedTuple):
    name: str  # of what is replaced to switch it off, within qnnobs.trainer
    off: object
    family: str
    references: str = "none"


def _none(model):
    return np.zeros(model.n, bool)


def _alike(space, point):
    return np.eye(len(point["parameters"]))


RULES = {
    "fitted starts": Rule("kalman.initial_state._LOST_START", np.inf, "blind start"),
    "no noise on kinematic states": Rule("fit.adjustable.kinematic", _none, "barometer"),
    "unless they wander": Rule("kalman.likeliest._WORTH_NOISE", np.inf, "exact matrices"),
    "hidden states are spared": Rule("kalman.priors._hidden_slopes", _alike, "coil"),
    "a slower filter": Rule("kalman.lasting_errors._CLEARLY", np.inf, "shaken imu"),
    "like sensors are tied": Rule("kalman.lasting_errors._ALIKE", 0.5, "shaken imu"),
    "forecasts": Rule("kalman.least_error._WORTH_A_CHANGE", np.inf, "slipping robot"),
    "guesses of zero are shrunk": Rule(
        "kalman.least_error.shrunk", lambda fit: fit.point, "true gyro"
    ),
    "annealing": Rule("kalman.wrong_starts._annealings", lambda _: (None,), "blind start"),
    "a misfit firms the prior": Rule("kalman.priors._BY_MISFIT", 0, "shaken base"),
    "more starts": Rule("kalman.references._FEW", 0, "flat cell", "full"),
    "a gain with a memory": Rule(
        "choice.learner.usable_gains", lambda _: np.False_, "linearised swing"
    ),
    "a steady push": Rule("choice.starting_point._HEDGE", 0, "linearised swing", "full"),
    "a finer integrator": Rule("kalman.likeliest._STEP_ERROR", np.inf, "rotor"),
    "rows near a singularity are dropped": Rule("loss.terms._STEEPEST", np.inf, "empty tank"),
    "no gain dies away": Rule("kalman.tuner._still_learning", lambda own, _: own, "warming bias"),
    "a gain must bear lost samples": Rule(
        "choice.learner._Learner._harm_of_losses", lambda *_: 0.0, "lossy link"
    ),
    "lost restarts are fitted": Rule(
        "kalman.references.never_lost", lambda _, data: data, "ranged robot", "full"
    ),
    "cold starts count in the choice": Rule(
        "choice.contest._slower", lambda *_: 0, "drifting tilt"
    ),
}


def without(name, seed):
    """The state error with a rule switched off, over that with it."""
    rule = RULES[name]
    trial = FAMILIES[rule.family](seed)
    with mock.patch(f"qnnobs.trainer.{rule.name}", rule.off):
        worse = judged(trial, rule.references).ratio
    return worse / judged(trial, rule.references).ratio
