"""Each rule of training earns its place: a random rig of its family is clearly worse without it.

`python -m benchmarks.accuracy rules` runs the whole family, and names these seeds.
"""

import pytest

from benchmarks.rules import RULES, without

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
    "cold starts count in the choice": 501,
}


@pytest.mark.parametrize("name", RULES)
def test_a_rig_is_worse_without_the_rule(name):
    assert without(name, SEEDS[name]) > 1.2
