"""A parameter's tolerance, min and max, in a plant file and from Python."""

import math
from pathlib import Path

import numpy as np
import pytest

from qnnobs import InputError, Model
from qnnobs.runtime.model.model import stated_of

FROZEN = Path(__file__).parents[2] / "frozen" / "plant-4.toml"


def lag(entry, **settings):
    equations = {"derivatives": {"x": "-a*x"}, "measurements": {"y": "x"}}
    return Model(dt=0.1, parameters={"a": entry}, **equations, **settings)


def priors(model):
    """The guess, its deviation, the min and the max."""
    pairs = zip(model.parameters.values(), stated_of(model).values(), strict=True)
    return [(guess, stated.deviation(guess), stated.min, stated.max) for guess, stated in pairs]


def test_the_frozen_plant_file_still_means_the_same_and_is_saved_whole(tmp_path):
    (model := Model.load(FROZEN)).save(tmp_path / "again.toml")
    assert model.parameters == {"R": 2.04, "k": 400, "c": 4, "offset": 0, "L": 0.04}
    expected = [(2.04, 0.051, -np.inf, np.inf), (400, 25, 100, 800), (4, np.nan, 0, np.inf)]
    expected += [(0, np.nan, -np.inf, np.inf), (0.04, np.nan, -np.inf, 0.1)]
    for each in (model, Model.load(tmp_path / "again.toml"), model.replace(gamma=0.5)):
        np.testing.assert_allclose(priors(each), expected)


@pytest.mark.parametrize(
    "tolerance", ["5%", " 5 %", "\N{PLUS-MINUS SIGN}5%", 0.1, "0.1", np.float32(0.1)]
)
def test_a_tolerance_is_two_deviations(tolerance):
    assert priors(lag({"guess": -2, "tolerance": tolerance}))[0][1] == pytest.approx(0.05)


def test_a_new_guess_keeps_what_was_stated_and_a_new_table_does_not():
    model = lag({"guess": 2, "tolerance": "10%", "max": 5})
    assert priors(model.replace(parameters={"a": 4})) == [(4, 0.2, -math.inf, 5)]
    assert priors(model.replace(parameters={"a": {"guess": 9, "min": 1}}))[0][2:] == (1, math.inf)
    with pytest.raises(InputError, match="the guess, 9, is outside -inf to 5"):
        model.replace(parameters={"a": 9})


def test_a_delay_is_never_negative():
    assert priors(lag(0.1, delays={"y": "a"}))[0][2] == 0


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"tolerance": "5%"}, "no guess"),
        ({"guess": 2, "tolerence": 1}, "unknown key 'tolerence'.*'tolerance'"),
        ({"guess": 2, "tolerance": 0}, r"above zero.*\[constants\]"),
        ({"guess": 2, "tolerance": "-5%"}, "above zero"),
        ({"guess": 2, "tolerance": "five%"}, "unknown name 'five'"),
        ({"guess": 2, "tolerance": "%"}, "%"),
        ({"guess": 2, "tolerance": [1]}, "number"),
        ({"guess": 2, "tolerance": math.nan}, "finite"),
        ({"guess": 0, "tolerance": "5%"}, "in its own unit"),
        ({"guess": 2, "min": 3, "max": 1}, "min below the max"),
        ({"guess": 2, "min": 2, "max": 2}, "nothing to fit"),
        ({"guess": 2, "min": 3}, "outside 3 to inf"),
    ],
)
def test_a_wrong_entry_is_named_with_its_remedy(entry, message):
    with pytest.raises(InputError, match=rf"^\[parameters\] a: .*{message}"):
        lag(entry)
