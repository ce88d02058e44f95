"""Each rule of training earns its place: a random rig of its family is clearly worse without it.

`python -m benchmarks.accuracy rules` runs the whole family, and names these seeds.
"""

from unittest import mock

import numpy as np
import pytest

from benchmarks.families import FAMILIES, judged, logs_of
from benchmarks.rules import RULES, without
from qnnobs import train

pytestmark = pytest.mark.usefixtures("interpreted")
SEEDS = {
    "fitted starts": 505,
    "no noise on kinematic states": 505,
    "unless they wander": 504,
    "hidden states are spared": 503,
    "a slower filter": 504,
    "like sensors are tied": 502,
    "forecasts": 501,
    "guesses of zero are shrunk": 507,
    "more starts": 503,
    "annealing": 500,
    "a misfit firms the prior": 502,
    "a gain with a memory": 500,
    "a steady push": 507,
    "a finer integrator": 501,
    "rows near a singularity are dropped": 502,
    "no gain dies away": 505,
    "a gain must bear lost samples": 505,
    "lost restarts are fitted": 501,
    "cold starts count in the choice": 501,
}


@pytest.mark.parametrize("name", RULES)
def test_a_rig_is_worse_without_the_rule(name):
    assert without(name, SEEDS[name]) > 1.2


def test_spot_checks_overrule_a_smoother_that_favours_the_constant_gain():
    trial = FAMILIES["shaken base"](501)
    with mock.patch("qnnobs.trainer.choice.contest._at_checks", lambda *_: np.ones(trial.model.n)):
        blind = judged(trial, 20)
    assert judged(trial, 20).ratio < 0.9 * blind.ratio


def test_an_inputs_noise_that_the_first_search_left_at_zero_is_found():
    trial = FAMILIES["spinning wheel"](502)
    (run,) = trial.runs
    true = np.std(run.u[:-1, 0] - run.x[:-1, 1] - np.diff(run.x[:, 0]) / trial.model.dt)

    def found():
        return np.sqrt(train(trial.model, logs_of(trial, "none")).policy.variances.inputs[0])

    assert found() == pytest.approx(true, rel=0.5)
    with mock.patch("qnnobs.trainer.kalman.likeliest._revived", lambda _, point: point):
        assert found() < true / 100
